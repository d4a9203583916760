/*
 * Keeps a volume's overlapping writes in order. A write that cannot finish inside volume_submit()
 * is listed here, with a rising number, before that call returns. It stays listed until it can
 * change nothing more. A write starts only when no older one that is listed overlaps it.
 *
 * While nothing is listed, which is the usual state, a write pays for all this with one load.
 */
#pragma once

#include "cache/scheduler.h"
#include "cache/volume.h"

struct overlaps {
    struct scheduler *scheduler;
    _Atomic size_t count; /* changes under the lock */

    struct mutex lock; /* guards the rest and every claim; only the scheduler's is taken under it */
    uint64_t last_number;
    /* Each has the oldest first. */
    struct list *buckets; /* short claims, by where they begin; made on first use */
    struct list long_claims;
};

void overlaps_init(struct overlaps *overlaps, struct scheduler *scheduler);
void overlaps_destroy(struct overlaps *overlaps);

/* The claim has its range, and is not listed. */
void overlaps_list(struct overlaps *overlaps, struct volume_claim *claim);
/* Lets those that waited for it ask again. */
void overlaps_unlist(struct overlaps *overlaps, struct volume_claim *claim);

/*
 * 0 if the write may start, -ECANCELED, or -EINPROGRESS: the waiter completes when it should ask
 * again. `own` has the write's range. The write is as old as `cover`, a listed claim that holds
 * that range. If that is NULL, `own` is listed as soon as it has to wait.
 */
int overlaps_admit(struct overlaps *overlaps, struct volume_claim *own,
                   const struct volume_claim *cover, struct waiter *waiter);
