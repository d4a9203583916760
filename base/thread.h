/* Locks that release at scope exit, waits on the monotonic clock, and named threads. */
#pragma once

#include <pthread.h>

#include "base/util.h"

/* These abort on failure, which only a bug can cause. */
void mutex_init(pthread_mutex_t *mutex);
void mutex_lock(pthread_mutex_t *mutex);
void mutex_unlock(pthread_mutex_t *mutex);
void mutex_destroy(pthread_mutex_t *mutex);

static inline void mutex_unlock_pointee(pthread_mutex_t **mutex)
{
    mutex_unlock(*mutex);
}

/* Holds `mutex` until the end of the enclosing block. */
#define SCOPED_LOCK(mutex)                                                                         \
    pthread_mutex_t *CONCATENATE(held_, __LINE__)                                                  \
        __attribute__((cleanup(mutex_unlock_pointee), unused)) = (mutex);                          \
    mutex_lock(CONCATENATE(held_, __LINE__))

void condition_init(pthread_cond_t *condition);
void condition_wait(pthread_cond_t *condition, pthread_mutex_t *mutex);
/* False once clock_now_ns() has reached the deadline. */
bool condition_wait_until(pthread_cond_t *condition, pthread_mutex_t *mutex, uint64_t deadline_ns);
void condition_signal(pthread_cond_t *condition);
void condition_broadcast(pthread_cond_t *condition);
void condition_destroy(pthread_cond_t *condition);

/* Starts a thread that takes no signals. Aborts if the system has none to give. */
pthread_t thread_start(const char *name, void *(*run)(void *), void *argument);
void thread_join(pthread_t thread);

unsigned cpu_count(void);

/*
 * Counters and locks on hot paths are kept once per slot, so that threads share no cache line.
 * Each thread keeps the slot that it gets first; threads beyond thread_slot_count() share.
 */
#define THREAD_SLOTS_MAX 64U
unsigned thread_slot_count(void);
unsigned thread_slot(void);

/* Lets one thread wait for several operations, and keeps the first error among them. */
struct latch {
    pthread_mutex_t lock;
    pthread_cond_t opened;
    unsigned pending;
    int error;
};

void latch_init(struct latch *latch);
void latch_add(struct latch *latch);
void latch_done(struct latch *latch, int error);
/* Waits for all that were added, destroys the latch, and returns the first error. */
int latch_finish(struct latch *latch);
