/* The system's threads, clocks and randomness. */
#include "base/runtime.h"

#include <errno.h>
#include <openssl/rand.h>
#include <sched.h>
#include <signal.h>
#include <stdio.h>
#include <string.h>

#include "base/clock.h"
#include "base/log.h"
#include "base/thread.h"

const struct runtime *checked_runtime;

static struct timespec timespec_of(uint64_t time_ns)
{
    return (struct timespec){(time_t)(time_ns / NS_PER_S), (long)(time_ns % NS_PER_S)};
}

static uint64_t system_unix_s(void)
{
    return (uint64_t)time(NULL);
}

static void system_random_bytes(void *to, size_t length)
{
    if (RAND_bytes(to, (int)length) != 1)
        log_fatal("OpenSSL cannot supply random numbers");
}

static unsigned system_cpu_count(void)
{
    cpu_set_t allowed;
    return sched_getaffinity(0, sizeof allowed, &allowed) ? 1 : (unsigned)CPU_COUNT(&allowed);
}

static struct thread_locals *system_locals(void)
{
    static _Thread_local struct thread_locals locals;
    return &locals;
}

static struct thread system_start(const char *name, void *(*run)(void *), void *argument)
{
    sigset_t all, before;
    struct thread thread;
    char short_name[16];

    sigfillset(&all);
    thread_call(pthread_sigmask(SIG_BLOCK, &all, &before));
    int code = pthread_create(&thread.system, NULL, run, argument);
    if (code)
        log_fatal("cannot start a thread: %s", strerror(code));
    thread_call(pthread_sigmask(SIG_SETMASK, &before, NULL));
    snprintf(short_name, sizeof short_name, "%s", name);
    (void)pthread_setname_np(thread.system, short_name); /* only a help to the eye */
    return thread;
}

static void system_join(struct thread thread)
{
    thread_call(pthread_join(thread.system, NULL));
}

static void system_detach(struct thread thread)
{
    thread_call(pthread_detach(thread.system));
}

static void system_sleep(uint64_t duration_ns)
{
    struct timespec left = timespec_of(duration_ns);
    while (nanosleep(&left, &left) && errno == EINTR)
        continue;
}

static void system_lock(struct mutex *mutex)
{
    thread_call(pthread_mutex_lock(&mutex->system));
}

static void system_unlock(struct mutex *mutex)
{
    thread_call(pthread_mutex_unlock(&mutex->system));
}

static void system_lock_rw(struct rwlock *lock, bool shared)
{
    thread_call(shared ? pthread_rwlock_rdlock(&lock->system)
                       : pthread_rwlock_wrlock(&lock->system));
}

static void system_unlock_rw(struct rwlock *lock)
{
    thread_call(pthread_rwlock_unlock(&lock->system));
}

static bool system_wait(struct condition *condition, struct mutex *mutex, uint64_t deadline_ns)
{
    struct timespec deadline = timespec_of(deadline_ns);
    int code = deadline_ns == DEADLINE_NEVER
                   ? pthread_cond_wait(&condition->system, &mutex->system)
                   : pthread_cond_timedwait(&condition->system, &mutex->system, &deadline);
    if (code == ETIMEDOUT)
        return false;
    thread_call(code);
    return true;
}

static void system_wake(struct condition *condition, bool all)
{
    thread_call(all ? pthread_cond_broadcast(&condition->system)
                    : pthread_cond_signal(&condition->system));
}

const struct runtime system_runtime = {
    .now_ns = clock_system_ns,
    .unix_s = system_unix_s,
    .random_bytes = system_random_bytes,
    .cpu_count = system_cpu_count,
    .locals = system_locals,
    .start = system_start,
    .join = system_join,
    .detach = system_detach,
    .sleep = system_sleep,
    .lock = system_lock,
    .unlock = system_unlock,
    .lock_rw = system_lock_rw,
    .unlock_rw = system_unlock_rw,
    .wait = system_wait,
    .wake = system_wake,
};
