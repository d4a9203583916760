/*
 * The write cache: the index of all data that is in the journal and not yet on a rank.
 *
 * A modified track is a set of pieces, each naming the journal record that has the newest contents
 * of a run of sectors. Pieces are also listed by age, which tells how far the journal's tail may
 * move. There is one index for the pool, cut into shards that share nothing but the fill.
 */
#pragma once

#include "backend/journal/journal.h"
#include "backend/pool/pool.h"
#include "base/sectors.h"
#include "base/table.h"
#include "cache/policy/sharding.h"

#define WRITE_SHARDS 64U

struct piece {
    struct list by_age;
    struct piece *next;
    struct modified_track *track;
    uint64_t position; /* of the record */
    uint8_t first, count;
    uint8_t record_first, record_count;
    bool destaging; /* the batch under way has it */
};

static inline sector_mask piece_sectors(const struct piece *piece)
{
    return sectors_of_run((struct sector_run){piece->first, piece->count});
}

/* The journal could not read it back, so its record says only that these sectors are gone. */
static inline bool piece_is_lost(const struct piece *piece)
{
    return piece->record_count == 0;
}

/* Guarded by its shard's lock. Once it is in a write group, only the destager frees it. */
struct modified_track {
    struct table_entry by_id;
    struct piece *pieces;
    uint64_t since;  /* the rank has what was written before this journal position */
    uint32_t charge; /* its part of the fill */
    uint16_t rank;
    uint8_t instance_slot; /* where RAM is likeliest to have it */
    bool reserved;         /* it holds packed space for its next destage */
    bool failed;           /* its last destage did */
    bool voided;           /* its id was born again, and it is out of the index */

    /* Guarded by the write queue's lock. */
    struct list in_group;
    struct write_group *group;
    bool stranded; /* see write_queue.h; it changes only under both locks */
};

struct write_shard {
    _Alignas(CACHE_LINE_BYTES) struct mutex lock; /* guards the rest */
    struct table tracks;
    struct list pieces; /* the oldest first */
};

struct write_cache {
    struct write_queue *_Atomic queues[POOL_RANKS_MAX];
    _Atomic unsigned queue_count;
    _Atomic uint64_t limit_bytes;
    struct mutex drain_lock; /* one drain at a time, or each would lengthen the other */
    _Alignas(CACHE_LINE_BYTES) _Atomic uint64_t modified_bytes;
    _Atomic uint64_t stranded_bytes; /* a part of that */
    struct write_shard shards[WRITE_SHARDS];
};

struct write_cache *write_cache_create(void);
void write_cache_destroy(struct write_cache *cache);
/* A limit of 0 is as much as the journal's ring allows. */
void write_cache_set_limit(struct write_cache *cache, uint64_t ring_bytes, uint64_t limit_bytes);

static inline struct write_shard *write_cache_shard_of(struct write_cache *cache, uint64_t id)
{
    return &cache->shards[shard_hash_of(id) % WRITE_SHARDS];
}

/* What a JOURNAL_DATA record says. */
struct logged_write {
    uint64_t id;
    struct sector_run run;
    uint64_t position;
    bool lost; /* it has no data, and says only that these sectors are gone */
};

/* False if it is no such record, or is malformed. */
bool write_cache_decode(const struct journal_record *record, struct logged_write *write);

/* These need the shard's lock. */

static inline struct modified_track *write_cache_find(const struct write_shard *shard, uint64_t id)
{
    assert_locked(&shard->lock);
    struct table_entry *entry = table_find(&shard->tracks, id);
    return entry ? container_of(entry, struct modified_track, by_id) : NULL;
}

struct modified_track *write_cache_add(struct write_cache *cache, uint64_t id, uint64_t since);
/* Appends a record of the run; `data` NULL says that it is lost. Gives the record's position. */
int write_cache_log(struct write_cache *cache, struct journal *journal, enum journal_claim claim,
                    uint64_t id, struct sector_run run, const void *data, uint64_t *position);
/* That record now has the newest contents of the run. */
void write_cache_add_piece(struct write_cache *cache, struct modified_track *track,
                           struct sector_run run, uint64_t position, bool lost);
/* Drops the pieces that `is_done` picks, or all if it is NULL. */
void write_cache_drop_pieces(struct write_cache *cache, struct modified_track *track,
                             bool (*is_done)(const struct piece *piece, uint64_t argument),
                             uint64_t argument);
/* Brings the track's charge up to date, in the pool's fill and in its rank's. */
void write_cache_recharge(struct write_cache *cache, struct modified_track *track);
sector_mask modified_track_sectors(const struct modified_track *track);
/* The track has no pieces, and is in no group. */
void write_cache_free(struct write_cache *cache, struct modified_track *track);
/* The id is born again, so its track leaves the index. A batch that has it sees `voided`. */
void write_cache_void(struct write_cache *cache, uint64_t id);

/* These take the locks themselves. */

sector_mask write_cache_modified_sectors(struct write_cache *cache, uint64_t id);
/* The position of the oldest record that holds modified data, or the journal's head. */
uint64_t write_cache_oldest(struct write_cache *cache, struct journal *journal);

/* A destaged track, in a JOURNAL_CLEAN record: its id, then the position of its last piece. */
#define CLEAN_ENTRY_BYTES 16

/* Applies a JOURNAL_CLEAN record, before any track is queued. False if it is malformed. */
bool write_cache_replay_clean(struct write_cache *cache, const struct journal_record *record);
