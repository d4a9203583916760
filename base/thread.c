#include "base/thread.h"

#include <errno.h>
#include <sched.h>
#include <signal.h>
#include <stdio.h>
#include <string.h>

#include "base/clock.h"
#include "base/log.h"

static void must_succeed(int code, const char *what)
{
    if (code)
        log_fatal("cannot %s: %s", what, strerror(code));
}

void mutex_init(pthread_mutex_t *mutex)
{
    /* Locks here are held for well under a context switch, so a short spin beats sleeping. */
    *mutex = (pthread_mutex_t)PTHREAD_ADAPTIVE_MUTEX_INITIALIZER_NP;
}

void mutex_lock(pthread_mutex_t *mutex)
{
    must_succeed(pthread_mutex_lock(mutex), "take a lock");
}

void mutex_unlock(pthread_mutex_t *mutex)
{
    must_succeed(pthread_mutex_unlock(mutex), "release a lock");
}

void mutex_destroy(pthread_mutex_t *mutex)
{
    must_succeed(pthread_mutex_destroy(mutex), "destroy a lock");
}

void condition_init(pthread_cond_t *condition)
{
    pthread_condattr_t attributes;
    must_succeed(pthread_condattr_init(&attributes), "set up a condition");
    must_succeed(pthread_condattr_setclock(&attributes, CLOCK_MONOTONIC), "set up a condition");
    must_succeed(pthread_cond_init(condition, &attributes), "set up a condition");
    pthread_condattr_destroy(&attributes);
}

void condition_wait(pthread_cond_t *condition, pthread_mutex_t *mutex)
{
    must_succeed(pthread_cond_wait(condition, mutex), "wait");
}

bool condition_wait_until(pthread_cond_t *condition, pthread_mutex_t *mutex, uint64_t deadline_ns)
{
    struct timespec deadline = {(time_t)(deadline_ns / NS_PER_S), (long)(deadline_ns % NS_PER_S)};
    int code = pthread_cond_timedwait(condition, mutex, &deadline);
    if (code == ETIMEDOUT)
        return false;
    must_succeed(code, "wait");
    return true;
}

void condition_signal(pthread_cond_t *condition)
{
    must_succeed(pthread_cond_signal(condition), "wake a thread");
}

void condition_broadcast(pthread_cond_t *condition)
{
    must_succeed(pthread_cond_broadcast(condition), "wake threads");
}

void condition_destroy(pthread_cond_t *condition)
{
    must_succeed(pthread_cond_destroy(condition), "destroy a condition");
}

pthread_t thread_start(const char *name, void *(*run)(void *), void *argument)
{
    sigset_t all, before;
    pthread_t thread;
    char short_name[16];

    sigfillset(&all);
    must_succeed(pthread_sigmask(SIG_BLOCK, &all, &before), "block signals");
    must_succeed(pthread_create(&thread, NULL, run, argument), "start a thread");
    must_succeed(pthread_sigmask(SIG_SETMASK, &before, NULL), "unblock signals");
    snprintf(short_name, sizeof short_name, "%s", name);
    (void)pthread_setname_np(thread, short_name); /* only a help to the eye */
    return thread;
}

void thread_join(pthread_t thread)
{
    must_succeed(pthread_join(thread, NULL), "join a thread");
}

unsigned cpu_count(void)
{
    cpu_set_t allowed;
    return sched_getaffinity(0, sizeof allowed, &allowed) ? 1 : (unsigned)CPU_COUNT(&allowed);
}

unsigned thread_slot_count(void)
{
    static _Atomic unsigned known;
    unsigned unknown = 0;
    if (!known)
        atomic_compare_exchange_strong(&known, &unknown,
                                       (unsigned)clamp_u64(2 * cpu_count(), 8, THREAD_SLOTS_MAX));
    return known;
}

unsigned thread_slot(void)
{
    static _Atomic unsigned taken;
    static _Thread_local unsigned slot_plus_one;
    if (!slot_plus_one)
        slot_plus_one = taken++ % thread_slot_count() + 1;
    return slot_plus_one - 1;
}

void latch_init(struct latch *latch)
{
    mutex_init(&latch->lock);
    condition_init(&latch->opened);
    latch->pending = 0;
    latch->error = 0;
}

void latch_add(struct latch *latch)
{
    SCOPED_LOCK(&latch->lock);
    latch->pending++;
}

void latch_done(struct latch *latch, int error)
{
    SCOPED_LOCK(&latch->lock);
    if (!latch->error)
        latch->error = error;
    if (--latch->pending == 0)
        condition_signal(&latch->opened);
}

int latch_finish(struct latch *latch)
{
    mutex_lock(&latch->lock);
    while (latch->pending)
        condition_wait(&latch->opened, &latch->lock);
    mutex_unlock(&latch->lock);
    condition_destroy(&latch->opened);
    mutex_destroy(&latch->lock);
    return latch->error;
}
