/* The scheduler's core, for the files that build locks and processes on it. */
#pragma once

#include "base/list.h"
#include "base/random.h"
#include "base/thread.h"
#include "sim/fiber.h"

/* A simulated thread. */
struct fiber {
    struct list link; /* among all */
    uint64_t number;
    char name[16];
    bool in_process;
    struct fiber_stack stack;
    struct thread_locals locals;

    void *(*run)(void *);
    void *argument;
    bool has_ended, is_detached;
    struct simulated_queue joiner;

    /* It runs, or is ready, or is blocked. */
    struct list ready_link;
    struct simulated_queue *queue; /* that it is blocked on, if any */
    struct fiber *next_waiter;
    const char *waits_for;
    uint64_t deadline_ns; /* DEADLINE_NEVER unless it has a timer */
    size_t timer_index;
    bool timed_out;

    unsigned sloth; /* multiplies its share of the pauses */
};

struct fiber *fiber_current(void);
/* Lets the scheduler run others first, or kill the process. */
void fiber_step(void);
/* Until fiber_wake(), or false at the deadline. `queue` may be NULL. */
bool fiber_block(struct simulated_queue *queue, uint64_t deadline_ns, const char *waits_for);
/* It is no step: the caller goes on. */
void fiber_wake(struct simulated_queue *queue, bool all);
/* Whether a wait should return for no reason, as the system's may. */
bool fiber_wakes_idly(void);

/* These complete the runtime. */
void sim_mutex_lock(struct mutex *mutex);
void sim_mutex_unlock(struct mutex *mutex);
void sim_rwlock_lock(struct rwlock *lock, bool shared);
void sim_rwlock_unlock(struct rwlock *lock);
bool sim_condition_wait(struct condition *condition, struct mutex *mutex, uint64_t deadline_ns);
void sim_condition_wake(struct condition *condition, bool all);

/* Runs `run` on a thread of a new process until that ends. True unless it was killed. */
bool fibers_run_process(void (*run)(void *argument), void *argument);
