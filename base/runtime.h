/*
 * Where time, threads, waits and randomness come from: the system, or the simulator in sim/. Only
 * base/ and the simulator include this file; all other code uses thread.h, clock.h and random.h.
 */
#pragma once

#include "base/util.h"

#define DEADLINE_NEVER UINT64_MAX
#define HELD_LOCKS_MAX 128

struct condition;
struct lock_class;
struct mutex;
struct rwlock;
struct thread;

struct held_lock {
    const void *lock;
    const struct lock_class *class;
    bool shared;
};

/* What each thread has of its own. Simulated threads share one thread of the system. */
struct thread_locals {
    unsigned slot_plus_one;
    unsigned held_count;
    struct held_lock held[HELD_LOCKS_MAX];
};

struct runtime {
    bool is_simulated;
    uint64_t (*now_ns)(void);
    uint64_t (*unix_s)(void);
    void (*random_bytes)(void *to, size_t length);
    unsigned (*cpu_count)(void);
    struct thread_locals *(*locals)(void);

    struct thread (*start)(const char *name, void *(*run)(void *), void *argument);
    void (*join)(struct thread thread);
    void (*detach)(struct thread thread);
    void (*sleep)(uint64_t duration_ns);

    void (*lock)(struct mutex *mutex);
    void (*unlock)(struct mutex *mutex);
    void (*lock_rw)(struct rwlock *lock, bool shared);
    void (*unlock_rw)(struct rwlock *lock);
    /* False once the deadline has passed. */
    bool (*wait)(struct condition *condition, struct mutex *mutex, uint64_t deadline_ns);
    void (*wake)(struct condition *condition, bool all);
};

extern const struct runtime system_runtime;

/*
 * NULL in a server, whose locks and clock go straight to the system. Otherwise every call goes
 * through it, and the lock rules are checked. Set once, before any thread starts.
 */
extern const struct runtime *checked_runtime;

static inline bool runtime_is_checked(void)
{
    return __builtin_expect(checked_runtime != NULL, 0);
}

static inline const struct runtime *runtime(void)
{
    return runtime_is_checked() ? checked_runtime : &system_runtime;
}
