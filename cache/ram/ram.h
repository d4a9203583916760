/*
 * One shard of an instance's RAM. It holds only copies, so any track may leave at any time. Every
 * call needs the shard's lock, and those that can demote need the catalog's lock, too.
 */
#pragma once

#include <sys/uio.h>

#include "base/sectors.h"
#include "base/table.h"
#include "cache/policy/log_offer.h"
#include "cache/policy/read_lists.h"
#include "cache/policy/stage_size.h"
#include "cache/ram/pages.h"

struct ram_track {
    struct table_entry by_id;
    sector_mask valid;
    struct read_node node;
    bool bypasses_log;
    uint8_t *pages[TRACK_SEGMENTS];
};

/* Marks a track that is being staged. The stage owns it. */
struct staging {
    struct table_entry by_id;
    sector_mask outdated; /* written since the stage began, so what it brings for these is old */
};

struct ram_counts {
    uint64_t ram_hit_bytes, ssd_hit_bytes, miss_bytes, staged_bytes;
    uint64_t journal_hit_bytes; /* of `ssd_hit_bytes` */
    uint64_t prestaged_bytes;   /* of `staged_bytes` */
};

struct ram_shard;

/* Hears of each track that is demoted, under the shard's lock and while its pages are still there.
 */
struct ram_outlet {
    void (*take)(void *context, struct ram_shard *shard, const struct ram_track *track,
                 bool forced);
    void *context;
};

struct ram_shard {
    _Alignas(CACHE_LINE_BYTES) struct mutex lock; /* guards the rest */
    struct table tracks, staging;
    struct ram_counts counts;
    struct ram_outlet outlet;
    uint64_t capacity_segments;
    struct read_lists lists;
    struct page_pool pages;
    struct stage_size stage_size;
    struct log_offer offer;
};

void ram_init(struct ram_shard *shard, struct ram_outlet outlet, uint64_t ram_bytes);
void ram_destroy(struct ram_shard *shard);
void ram_configure(struct ram_shard *shard, uint64_t ram_bytes, uint64_t log_bytes,
                   const struct policy_choice *policies);

static inline struct ram_track *ram_find(const struct ram_shard *shard, uint64_t id)
{
    assert_locked(&shard->lock);
    return (struct ram_track *)table_find(&shard->tracks, id);
}

static inline struct staging *ram_find_staging(const struct ram_shard *shard, uint64_t id)
{
    assert_locked(&shard->lock);
    return (struct staging *)table_find(&shard->staging, id);
}

/* NULL unless it has all those sectors. */
static inline struct ram_track *ram_find_whole(const struct ram_shard *shard, uint64_t id,
                                               sector_mask sectors)
{
    struct ram_track *track = ram_find(shard, id);
    return track && !(sectors & ~track->valid) ? track : NULL;
}

/* `offset` counts within the track, here and below. */
void ram_copy_bytes(const struct ram_track *track, size_t offset, size_t length, uint8_t *to);
/* `to` stands for the whole track. */
void ram_copy_sectors(const struct ram_track *track, sector_mask sectors, uint8_t *to);
/* Returns the number of parts. */
size_t ram_pin(const struct ram_track *track, size_t offset, size_t length, struct iovec *parts);

/* Takes a client's write, and makes room for it. */
void ram_write(struct ram_shard *shard, uint64_t id, struct sector_run run, const uint8_t *data,
               bool bypasses_log);
/*
 * Takes those sectors that it lacks from `data`, which stands for the whole track. `arrival` counts
 * for a new track only. The caller makes room afterwards.
 */
struct ram_track *ram_fill(struct ram_shard *shard, uint64_t id, sector_mask sectors,
                           const uint8_t *data, enum arrival arrival);
void ram_make_room(struct ram_shard *shard);
/* `forced` is for the outlet. False if the shard is empty. */
bool ram_demote_one(struct ram_shard *shard, bool forced);

/* The track has been destaged, and joins a read list. */
void ram_mark_clean(struct ram_shard *shard, uint64_t id, bool sequential);
/* Drops the track, and voids a stage of it. */
void ram_forget(struct ram_shard *shard, uint64_t id);
void ram_drop_clean(struct ram_shard *shard);

struct ram_figures {
    uint64_t used_bytes, tracks;
    struct ram_counts counts;
    struct read_lists_figures lists;
    struct stage_size_figures stage_size;
    struct log_offer_figures offer;
};

void ram_add_figures(const struct ram_shard *shard, struct ram_figures *sum);
