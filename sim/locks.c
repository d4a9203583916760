/* Locks and conditions for simulated threads. Like the system's, they promise no fairness. */
#include "sim/threads.h"

#define ALONE (-1)

static const char *name_of(const struct lock_class *class)
{
    return class ? class->name : "a static mutex";
}

static void acquire(struct mutex *mutex)
{
    while (mutex->simulated.holders)
        fiber_block(&mutex->simulated, DEADLINE_NEVER, name_of(mutex->class));
    mutex->simulated.holders = ALONE;
}

void sim_mutex_lock(struct mutex *mutex)
{
    fiber_step();
    acquire(mutex);
}

void sim_mutex_unlock(struct mutex *mutex)
{
    mutex->simulated.holders = 0;
    fiber_wake(&mutex->simulated, true);
}

void sim_rwlock_lock(struct rwlock *lock, bool shared)
{
    struct simulated_queue *queue = &lock->simulated;
    fiber_step();
    /* While readers hold it, anybody who waits is a writer or stands behind one. */
    while (queue->holders == ALONE || (queue->holders && (!shared || queue->waiters)))
        fiber_block(queue, DEADLINE_NEVER, name_of(lock->class));
    queue->holders = shared ? queue->holders + 1 : ALONE;
}

void sim_rwlock_unlock(struct rwlock *lock)
{
    struct simulated_queue *queue = &lock->simulated;
    queue->holders = queue->holders == ALONE ? 0 : queue->holders - 1;
    if (!queue->holders)
        fiber_wake(queue, true);
}

bool sim_condition_wait(struct condition *condition, struct mutex *mutex, uint64_t deadline_ns)
{
    sim_mutex_unlock(mutex);
    bool in_time =
        fiber_wakes_idly() || fiber_block(&condition->simulated, deadline_ns, "a condition");
    sim_mutex_lock(mutex);
    return in_time;
}

void sim_condition_wake(struct condition *condition, bool all)
{
    fiber_wake(&condition->simulated, all);
}
