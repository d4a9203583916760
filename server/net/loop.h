/* An event loop on a thread of its own, and the way in for other threads. */
#pragma once

#include "base/error.h"

struct loop;

/* Lives in the poster's own structure, and may be posted again once it runs. */
struct loop_task {
    struct loop_task *next;
    void (*run)(struct loop_task *task);
};

/*
 * Runs `task` on the loop, in order of posting, and never before this returns if the caller is the
 * loop itself. Any thread may post. It takes no lock, and makes a system call only if the loop
 * sleeps; the replies of all tasks that run together leave in one send.
 */
void loop_post(struct loop *loop, struct loop_task *task, void (*run)(struct loop_task *task));

/* The rest is for the network core. */

struct event_base;

enum loop_outcome {
    LOOP_FOUND_NOTHING,
    LOOP_WORKED,
    LOOP_AWAITS_STORAGE, /* it worked, and other threads have requests of its connections */
    LOOP_HAS_MORE,       /* the loop looks for events, but does not sleep */
};

struct loop_options {
    const char *name;
    enum loop_outcome (*work)(void *context); /* after each round of events and tasks; or NULL */
    void *context;
};

int loop_start(const struct loop_options *options, struct loop **started, struct error *error);
/* Has no lock: use it only on the loop, or once the loop has stopped. */
struct event_base *loop_events(struct loop *loop);
/* Runs the tasks posted so far and ends the thread. */
void loop_stop(struct loop *loop);
void loop_destroy(struct loop *loop);
