#include "base/lock.h"

#include <string.h>

#include "base/lock_rules.h"
#include "base/log.h"

void thread_call_failed(int code)
{
    log_fatal("a call on a thread or a lock has failed: %s", strerror(code));
}

void locks_check(void)
{
    checked_runtime = runtime();
}

void mutex_init_in(struct mutex *mutex, struct lock_class *class)
{
    *mutex = (struct mutex){.class = class};
    /* Most locks are held for well under a context switch, so a short spin beats sleeping. */
    if (!runtime()->is_simulated)
        mutex->system = (pthread_mutex_t)PTHREAD_ADAPTIVE_MUTEX_INITIALIZER_NP;
}

void mutex_destroy(struct mutex *mutex)
{
    if (!runtime()->is_simulated)
        thread_call(pthread_mutex_destroy(&mutex->system));
    else if (mutex->simulated.holders || mutex->simulated.waiters)
        log_fatal("the lock %s is destroyed while in use", mutex->class->name);
}

void mutex_lock_checked(struct mutex *mutex)
{
    lock_rules_take(mutex, mutex->class, false);
    checked_runtime->lock(mutex);
}

void mutex_unlock_checked(struct mutex *mutex)
{
    lock_rules_release(mutex);
    checked_runtime->unlock(mutex);
}

void rwlock_init_in(struct rwlock *lock, struct lock_class *class)
{
    *lock = (struct rwlock){.class = class};
    if (!runtime()->is_simulated)
        lock->system = (pthread_rwlock_t)PTHREAD_RWLOCK_WRITER_NONRECURSIVE_INITIALIZER_NP;
}

void rwlock_lock_checked(struct rwlock *lock, bool shared)
{
    lock_rules_take(lock, lock->class, shared);
    checked_runtime->lock_rw(lock, shared);
}

void rwlock_unlock_checked(struct rwlock *lock)
{
    lock_rules_release(lock);
    checked_runtime->unlock_rw(lock);
}

void condition_init(struct condition *condition)
{
    *condition = (struct condition){0};
    if (runtime()->is_simulated)
        return;
    pthread_condattr_t attributes;
    thread_call(pthread_condattr_init(&attributes));
    thread_call(pthread_condattr_setclock(&attributes, CLOCK_MONOTONIC));
    thread_call(pthread_cond_init(&condition->system, &attributes));
    thread_call(pthread_condattr_destroy(&attributes));
}

void condition_destroy(struct condition *condition)
{
    if (!runtime()->is_simulated)
        thread_call(pthread_cond_destroy(&condition->system));
    else if (condition->simulated.waiters)
        log_fatal("a condition is destroyed while somebody waits on it");
}

void condition_wait(struct condition *condition, struct mutex *mutex)
{
    condition_wait_until(condition, mutex, DEADLINE_NEVER);
}

bool condition_wait_until(struct condition *condition, struct mutex *mutex, uint64_t deadline_ns)
{
    if (!runtime_is_checked())
        return system_runtime.wait(condition, mutex, deadline_ns);
    lock_rules_release(mutex);
    assert_may_block();
    lock_rules_take(mutex, mutex->class, false);
    return checked_runtime->wait(condition, mutex, deadline_ns);
}

void condition_signal(struct condition *condition)
{
    runtime()->wake(condition, false);
}

void condition_broadcast(struct condition *condition)
{
    runtime()->wake(condition, true);
}
