/*
 * The second implementation of base/runtime.h: one seeded scheduler runs one thread at a time, in
 * virtual time. The same options give the same run, whatever else the machine is doing.
 *
 * A thread may lose the processor at each *step*: before it takes a lock, and when it waits, sleeps
 * or starts a thread. All I/O takes a lock. Between two steps nothing else runs, so code that is
 * written for the simulator alone needs no locks. When no thread can run, the clock leaps ahead.
 */
#pragma once

#include "base/util.h"

struct sim_options {
    uint64_t seed;
    unsigned cpu_count; /* what cpu_count() says; 0 is 1 */
    uint64_t step_ns;   /* what a step costs */
    /* With both 0, threads run until they wait, in the order in which they became ready. */
    unsigned switches_per_1000; /* steps at which a random other thread goes on */
    unsigned pauses_per_100000; /* steps at which a thread is held up, as on a busy machine */
};

/* Makes the caller the first simulated thread. No other thread may exist. There is no way back. */
void sim_begin(const struct sim_options *options);

/* The digest sums up every switch between threads, its time, and all that was noted. */
void sim_note(uint64_t value);
uint64_t sim_digest(void);
void sim_shift_calendar(int64_t seconds);
/* Logs what each thread waits for, and where. */
void sim_describe_threads(void);

/*
 * Runs a process: a thread and all that it starts. True if `run` returned, false if the process was
 * killed. Either way its threads stop where they are, its files are closed and unmapped, and its
 * memory is never freed. There is one process at a time.
 */
bool sim_process_run(void (*run)(void *argument), void *argument);
/* Runs in the parent as each process ends, while its memory is still there for I/O in flight. */
void sim_process_on_end(void (*ended)(void));
/* Kills it, if there is one, at the Nth step from now. 1 is the next, and 0 takes the order back.
 */
void sim_process_kill_at(uint64_t nth_step);
/* From one of its threads. */
_Noreturn void sim_process_die(void);
