/*
 * Locks, and waits on the monotonic clock. All calls abort on failure, which only a bug can cause.
 *
 * In tests and in the simulator these rules are checked, and a breach aborts:
 *  - Locks are taken in one order. All that are set up by one line of code count as one class;
 *    within a class the lower address comes first.
 *  - A lock is brief unless it is set up as long. Whoever holds a brief lock does not sleep, wait
 *    for I/O or for another thread, or take a long lock. So an event loop may take a brief lock.
 */
#pragma once

#include <pthread.h>

#include "base/runtime.h"

struct lock_class {
    const char *name, *file;
    bool is_long;
    _Atomic unsigned number; /* 0 until the checks have met it */
};

#define LOCK_CLASS(text, long_held)                                                                \
    ({                                                                                             \
        static struct lock_class class_of_site = {text, __FILE__, long_held, 0};                   \
        &class_of_site;                                                                            \
    })

/* The simulator's view of a lock or condition. All zeros is free, with nobody waiting. */
struct simulated_queue {
    struct fiber *waiters;
    int holders; /* -1 for one who holds it alone */
};

struct mutex {
    union {
        pthread_mutex_t system;
        struct simulated_queue simulated;
    };
    struct lock_class *class;
};

/* For a static mutex. No other lock may be taken while it is held. */
#define MUTEX_INITIALIZER                                                                          \
    {                                                                                              \
        .system = PTHREAD_MUTEX_INITIALIZER                                                        \
    }

#define mutex_init(mutex) mutex_init_in(mutex, LOCK_CLASS(#mutex, false))
#define mutex_init_long(mutex) mutex_init_in(mutex, LOCK_CLASS(#mutex, true))
void mutex_init_in(struct mutex *mutex, struct lock_class *class);
void mutex_destroy(struct mutex *mutex);

void mutex_lock_checked(struct mutex *mutex);
void mutex_unlock_checked(struct mutex *mutex);
/* For the calls of pthread.h, which return an errno. */
_Noreturn void thread_call_failed(int code);

static inline void thread_call(int code)
{
    if (__builtin_expect(code, 0))
        thread_call_failed(code);
}

static inline void mutex_lock(struct mutex *mutex)
{
    if (runtime_is_checked())
        mutex_lock_checked(mutex);
    else
        thread_call(pthread_mutex_lock(&mutex->system));
}

static inline void mutex_unlock(struct mutex *mutex)
{
    if (runtime_is_checked())
        mutex_unlock_checked(mutex);
    else
        thread_call(pthread_mutex_unlock(&mutex->system));
}

static inline void mutex_unlock_pointee(struct mutex **mutex)
{
    mutex_unlock(*mutex);
}

/* Holds `target` until the end of the enclosing block. */
#define SCOPED_LOCK(target)                                                                        \
    struct mutex *CONCATENATE(held_, __LINE__)                                                     \
        __attribute__((cleanup(mutex_unlock_pointee), unused)) = (target);                         \
    mutex_lock(CONCATENATE(held_, __LINE__))

/* Many readers or one writer. A waiting writer keeps new readers out, so nobody takes it twice. */
struct rwlock {
    union {
        pthread_rwlock_t system;
        struct simulated_queue simulated;
    };
    struct lock_class *class;
};

#define rwlock_init(lock) rwlock_init_in(lock, LOCK_CLASS(#lock, false))
#define rwlock_init_long(lock) rwlock_init_in(lock, LOCK_CLASS(#lock, true))
void rwlock_init_in(struct rwlock *lock, struct lock_class *class);
void rwlock_lock_checked(struct rwlock *lock, bool shared);
void rwlock_unlock_checked(struct rwlock *lock);

static inline void rwlock_lock_shared(struct rwlock *lock)
{
    if (runtime_is_checked())
        rwlock_lock_checked(lock, true);
    else
        thread_call(pthread_rwlock_rdlock(&lock->system));
}

static inline void rwlock_lock_alone(struct rwlock *lock)
{
    if (runtime_is_checked())
        rwlock_lock_checked(lock, false);
    else
        thread_call(pthread_rwlock_wrlock(&lock->system));
}

static inline void rwlock_unlock(struct rwlock *lock)
{
    if (runtime_is_checked())
        rwlock_unlock_checked(lock);
    else
        thread_call(pthread_rwlock_unlock(&lock->system));
}

struct condition {
    union {
        pthread_cond_t system;
        struct simulated_queue simulated;
    };
};

void condition_init(struct condition *condition);
void condition_destroy(struct condition *condition);
/* Both may return for no reason. */
void condition_wait(struct condition *condition, struct mutex *mutex);
/* False once clock_now_ns() has reached the deadline. */
bool condition_wait_until(struct condition *condition, struct mutex *mutex, uint64_t deadline_ns);
void condition_signal(struct condition *condition);
void condition_broadcast(struct condition *condition);

/* Turns the checks on for real threads. Call it before any thread starts or any lock is held. */
void locks_check(void);

enum lock_claim {
    CLAIM_HELD,
    CLAIM_HELD_ALONE,
    CLAIM_NOT_HELD,
    CLAIM_NONE_HELD,
    CLAIM_MAY_BLOCK,
};

void lock_claim_check(enum lock_claim claim, const void *lock, const char *file, int line);

#define LOCK_CLAIM(claim, lock)                                                                    \
    (runtime_is_checked() ? lock_claim_check(claim, lock, __FILE__, __LINE__) : (void)0)

/* What the calling thread holds. The first three take a mutex or an rwlock. */
#define assert_locked(lock) LOCK_CLAIM(CLAIM_HELD, lock)
#define assert_locked_alone(lock) LOCK_CLAIM(CLAIM_HELD_ALONE, lock)
#define assert_not_locked(lock) LOCK_CLAIM(CLAIM_NOT_HELD, lock)
#define assert_no_locks() LOCK_CLAIM(CLAIM_NONE_HELD, NULL)
/* It holds no brief lock. */
#define assert_may_block() LOCK_CLAIM(CLAIM_MAY_BLOCK, NULL)
