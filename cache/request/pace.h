/*
 * Spaces a volume's requests out to its limits. They pass in order of arrival: the first waits for
 * its time, and the others wait behind it. A request is charged only as it passes. So one that is
 * cancelled before then costs nothing, and a new limit holds for all that wait.
 */
#pragma once

#include "cache/scheduler.h"

struct pace_limit {
    uint64_t per_s;  /* 0 for none */
    uint64_t due_ns; /* when all that has passed is paid for */
};

struct pace {
    struct scheduler *scheduler;
    _Atomic bool limited;

    struct mutex lock; /* guards the rest; only the scheduler's is taken under it */
    struct pace_limit requests, bytes;
    struct waiter *first;
    struct list others;
};

void pace_init(struct pace *pace, struct scheduler *scheduler);
void pace_set_limits(struct pace *pace, uint64_t requests_per_s, uint64_t bytes_per_s);
/* 0, -ECANCELED, or -EINPROGRESS: the waiter completes when it should ask again. */
int pace_admit(struct pace *pace, struct waiter *waiter, uint64_t requests, uint64_t bytes);
/* For each waiter that had to wait, once it has been admitted or has given up. */
void pace_leave(struct pace *pace, const struct waiter *waiter);
