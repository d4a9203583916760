/* Named threads. With them come their locks and the ways to wait for each other. */
#pragma once

#include "base/completion.h"
#include "base/lock.h"

struct thread {
    union {
        pthread_t system;
        struct fiber *simulated;
    };
};

/* Starts a thread that takes no signals. Aborts if the system has none to give. */
struct thread thread_start(const char *name, void *(*run)(void *), void *argument);
void thread_join(struct thread thread);
/* Nobody will join it. */
void thread_detach(struct thread thread);
void thread_sleep(uint64_t duration_ns);

unsigned cpu_count(void);

/*
 * Counters and locks on hot paths are kept once per slot, so that threads share no cache line.
 * Each thread keeps the slot that it gets first; threads beyond thread_slot_count() share.
 */
#define THREAD_SLOTS_MAX 64U
unsigned thread_slot_count(void);
unsigned thread_slot(void);
