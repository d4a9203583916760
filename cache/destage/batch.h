/* One batch of destages. docs/architecture.md gives its steps, and the reason for their order. */
#pragma once

#include "cache/modified/write_queue.h"
#include "cache/stage/fetch.h"

/* Beside those that were picked: clean tracks of the same stripes, which may spare reads. */
#define BATCH_TRACKS_MAX (PICK_TRACKS_MAX + 64)

/* A track's error if it needs old contents from another rank, and that does not answer. */
#define POSTPONED (-ETIMEDOUT)

/* The cache's side of a track, and the `owner` of the store's. */
struct batch_track {
    struct modified_track *modified; /* NULL for a clean one */
    struct instance *instance;
    sector_mask dirty;
    uint64_t last_position; /* of its pieces */
    unsigned source_rank;   /* whose old contents it needs; its own if none */
    bool sequential;
    bool reserved; /* the batch holds its reservation */
};

struct batch {
    struct tiers *tiers;
    struct write_queue *queue;
    struct pick pick;
    uint64_t head; /* of the journal, just before the tracks were claimed */
    struct store_batch writes;
    struct batch_track tracks[BATCH_TRACKS_MAX];  /* in the order in which they joined */
    struct fetch_track fetches[BATCH_TRACKS_MAX]; /* in the order of `writes` */
    struct batch_result result;
};

/* Readies `writes` for store_batch_write(). Needs the queue's `gathering`. */
void batch_gather(struct batch *batch);
/* Fills in `fetches`. It does not wait for another rank that hangs. */
void batch_fetch(struct batch *batch);
void batch_finish(struct batch *batch);

/* Starts the destager of each queue that has none. */
void destagers_start(struct tiers *tiers);
/* Lets the batches under way end, and their reads. */
void destagers_stop(struct write_cache *cache);
