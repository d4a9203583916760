/* A rank's write groups, in the order in which they will be destaged, and how hard that goes. */
#pragma once

#include "backend/store/store.h"
#include "base/thread.h"
#include "cache/modified/write_cache.h"
#include "cache/policy/destage_rate.h"
#include "cache/policy/write_order.h"
#include "cache/policy/write_runs.h"
#include "cache/policy/write_throttle.h"
#include "cache/scheduler.h"

#define DESTAGE_LANES 2

/* The modified tracks of one of the store's groups, such as a stripe. */
struct write_group {
    struct table_entry by_number;
    struct write_node node;
    struct list tracks;
    struct list expedited;
    uint64_t generation; /* the queue's, when its oldest write came */
    bool in_order;       /* `node` is in use */
    bool picked, wanted_again;
};

struct write_queue {
    struct write_cache *cache;
    const struct store *store;
    struct rank *rank;
    unsigned number;
    _Atomic uint64_t modified_bytes;

    /* The destager's. */
    struct thread lanes[DESTAGE_LANES];
    unsigned lane_count;
    struct mutex gathering; /* one lane gathers at a time, so their writes follow in order */

    _Alignas(CACHE_LINE_BYTES) struct mutex lock; /* guards the rest */
    struct condition work, batch_ended;
    struct table groups;
    struct list expedited; /* groups that somebody waits for */
    struct write_order order;
    struct write_runs runs;
    struct destage_rate rate;
    struct write_throttle throttle;
    uint64_t last_write_ns, last_batch_ns, retry_ns;
    uint64_t wake_bytes;         /* the fill at which the waiting lane wants to look again */
    uint64_t generation, behind; /* a drain raises the first; the second counts older groups */
    bool pressed, stopping;
    uint64_t failures, destaged_tracks, destaged_bytes, slowed_writes;
};

/* Makes the queue of the next rank. */
void write_queue_add(struct write_cache *cache, const struct store *store, struct rank *rank);
void write_queue_destroy(struct write_queue *queue);
void write_queue_configure(struct write_queue *queue, const struct policy_choice *policies);

static inline struct write_queue *write_queue_of(struct write_cache *cache, unsigned rank)
{
    return cache->queues[rank];
}

/* This rank's part of the write cache. It leaves room for the others, whatever becomes of it. */
uint64_t write_queue_limit(const struct write_queue *queue);

/*
 * These need the track's shard lock. The first files the track in its group if it is not yet, and
 * returns how long the write's answer should be held back. An empty run is no client's write.
 */
uint64_t write_queue_note_write(struct write_queue *queue, struct modified_track *track,
                                const struct track_site *site, struct sector_run run,
                                bool overwrites, uint64_t now_ns);
void write_queue_remove(struct write_queue *queue, struct modified_track *track);

/*
 * 0 if the rank has all that was written to the id before that journal position. Otherwise puts its
 * group at the front and gives -EAGAIN, or -EIO if its destage cannot succeed.
 */
int write_queue_hurry(struct write_cache *cache, uint64_t id, uint64_t position);

/* Somebody waits for room, so the next batch does not wait for a threshold. */
void write_queue_press(struct write_queue *queue);

#define PICK_TRACKS_MAX 256U

struct pick {
    struct write_group *groups[PICK_TRACKS_MAX];
    struct modified_track *tracks[PICK_TRACKS_MAX];
    bool sequential[PICK_TRACKS_MAX];
    size_t group_count, track_count;
    bool last_is_partial;
    unsigned depth;
    uint64_t generation;
};

/* Blocks until there is a batch to destage. False once the queue stops. */
bool write_queue_pick(struct write_queue *queue, struct pick *pick);

struct batch_result {
    uint64_t began_ns; /* when it went to the rank */
    uint64_t tracks, written_bytes, freed_bytes;
    bool failed; /* some track of it did */
};

void write_queue_end_batch(struct write_queue *queue, const struct pick *pick,
                           const struct batch_result *result);

/* Blocks until all that was modified before the call is on the ranks. */
int write_queues_drain(struct write_cache *cache, const struct scheduler *scheduler,
                       struct error *error);
void write_queue_report(struct write_queue *queue, struct stats_sink *sink);
