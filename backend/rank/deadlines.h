/* Watches reads in flight, and gives up on those that one member keeps waiting. */
#pragma once

#include "backend/rank/internal.h"

/* A read whose parts go to memory of their own, so that they may end after it was given up. */
struct watched_read {
    struct list link;
    uint64_t began_ns;
    bool is_urgent;           /* a client waits for it */
    _Atomic uint32_t awaited; /* the members that have not answered */
    bool given_up;            /* under the lock of `struct deadlines` */
    /* Is to get the data without the `late` members. Runs under that lock, and must not wait. */
    void (*give_up)(struct watched_read *read, uint32_t late);
};

struct deadlines *deadlines_create(struct rank *rank);
/* Waits for every read that it watches or has given up. */
void deadlines_destroy(struct deadlines *deadlines);

/* A read that is given up from the start is only waited for. */
void deadlines_watch(struct deadlines *deadlines, struct watched_read *read);
/* Once all its parts have ended. False if it was given up; the rank may then be gone on return. */
bool deadlines_end(struct deadlines *deadlines, struct watched_read *read);
