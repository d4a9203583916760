/*
 * A rank's write groups, in the order in which they will be destaged, and how hard that goes.
 *
 * A track is *stranded* when its destage has failed although its rank works. Mostly it needs old
 * contents that are damaged, or lie on another rank that has failed or hangs. Stranded tracks are
 * not part of their rank's fill. A group that has no others is *parked*: it leaves the order, and
 * is tried again now and then.
 */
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
    struct list expedited, parked;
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
    _Atomic uint64_t stranded_bytes; /* a part of that */

    /* The destager's. */
    struct thread lanes[DESTAGE_LANES];
    unsigned lane_count;
    struct mutex gathering; /* one lane gathers at a time, so their writes follow in order */

    _Alignas(CACHE_LINE_BYTES) struct mutex lock; /* guards the rest */
    struct condition work, batch_ended;
    struct table groups;
    struct list expedited; /* groups that somebody waits for */
    struct list parked;    /* the next to be tried comes first */
    struct write_order order;
    struct write_runs runs;
    struct destage_rate rate;
    struct write_throttle throttle;
    uint64_t last_write_ns, last_batch_ns, retry_ns, parked_retry_ns;
    uint64_t wake_bytes;         /* the fill at which the waiting lane wants to look again */
    uint64_t generation, behind; /* a drain raises the first; the second counts older groups */
    bool drain_left_some;        /* the latest drain has had to park some of those */
    uint64_t setbacks;           /* batches with a failure that stranded no track */
    unsigned forsaken_reads;     /* of this rank, for which another's destager no longer waits */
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
/* 0 if there is room for a write, -EAGAIN if a destage will make some, or else -EIO. */
int write_queue_admit(struct write_queue *queue);
/*
 * So much is stranded that no more may be: a write must then bring along all that its destage will
 * need. In return, the write cache may exceed its limit a little.
 */
bool write_cache_is_wary(const struct write_cache *cache);
/* For how long a member of the rank has kept a command waiting. */
uint64_t write_queue_silence_ms(const struct write_queue *queue);
/* Whether a rank that its tracks may be waiting for has been silent for so long. */
bool write_queue_is_held_up(const struct write_queue *queue, uint64_t patience_ms);

/*
 * These need the track's shard lock. The first files the track in its group if it is not yet, and
 * returns how long the write's answer should be held back. An empty run is no client's write.
 */
uint64_t write_queue_note_write(struct write_queue *queue, struct modified_track *track,
                                const struct track_site *site, struct sector_run run,
                                bool overwrites, uint64_t now_ns);
void write_queue_set_stranded(struct write_queue *queue, struct modified_track *track,
                              bool stranded);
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
    uint64_t retry_began_ns; /* 0 unless it has parked groups */
    uint64_t generation;
};

/* Blocks until there is a batch to destage. False once the queue stops. */
bool write_queue_pick(struct write_queue *queue, struct pick *pick);

struct batch_result {
    uint64_t began_ns; /* when it went to the rank */
    uint64_t tracks, written_bytes, freed_bytes;
    bool failed;        /* some track of it did */
    bool has_setback;   /* and was not stranded */
    bool has_postponed; /* some track was stranded with no failure, as another rank hangs */
    bool has_rescued;   /* a stranded track is no longer so */
};

void write_queue_end_batch(struct write_queue *queue, const struct pick *pick,
                           const struct batch_result *result);

/*
 * Blocks until all that was modified before the call is on the ranks, or is stranded. With a
 * `patience_ms` other than 0, it gives up on a rank that has been silent for so long.
 */
int write_queues_drain(struct write_cache *cache, const struct scheduler *scheduler,
                       uint64_t patience_ms, struct error *error);
void write_queue_report(struct write_queue *queue, struct stats_sink *sink);
