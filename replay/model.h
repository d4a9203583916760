/*
 * The cache without its data: which sectors are where. It makes no choice of its own, but asks the
 * policies as the server does. RAM and the SSDs take no time; only the disk does.
 */
#pragma once

#include "base/table.h"
#include "cache/policy/destage_rate.h"
#include "cache/policy/log_offer.h"
#include "cache/policy/read_lists.h"
#include "cache/policy/stage_size.h"
#include "cache/policy/streams.h"
#include "cache/policy/write_order.h"
#include "cache/policy/write_runs.h"
#include "cache/policy/write_throttle.h"
#include "cache/sectors.h"
#include "cache/stride/policy.h"
#include "replay/hdd.h"
#include "replay/player.h"

#define MODEL_LANES 2U

/* It exists while any of its masks is not empty. */
struct model_track {
    struct table_entry entry;
    sector_mask in_ram;    /* if not empty, `read_node` is listed */
    sector_mask staging;   /* on their way from the disk */
    sector_mask modified;  /* if not empty, `write_node` is queued or picked */
    sector_mask destaging; /* of those, on their way to the disk and not written since */
    bool awaited;          /* a client has asked for what is staging */
    struct read_node read_node;
    struct write_node write_node;
};

struct model_shard {
    struct read_lists lists;
    struct stage_size stage_size;
    struct log_offer offer;
};

struct model_lane {
    struct model *model;
    struct model_track *tracks[DESTAGE_BATCH_GROUPS_MAX];
    unsigned track_count, writes_left, depth;
    uint64_t started_ns;
};

struct model {
    const struct play_setup *setup;
    struct play_result *result;
    uint64_t track_count; /* on the disk */
    struct hdd hdd;
    struct table tracks;

    struct model_shard *shards;
    unsigned shard_count;
    struct streams *streams;
    struct stride_layout layout;
    struct stride_policy *log; /* or NULL */
    uint64_t stages_done;
    unsigned prestaging_tracks;

    uint64_t modified_bytes, modified_limit_bytes, last_write_ns, last_batch_ns;
    struct write_runs write_runs;
    struct write_order order;
    struct destage_rate rate;
    struct write_throttle throttle;
    struct model_lane lanes[MODEL_LANES];
};

/* model.c */
int model_create(const struct play_setup *setup, uint64_t span_bytes, struct play_result *result,
                 struct model **created, struct error *error);
/* The disk must be idle. Completes the result. */
void model_destroy(struct model *model);

struct model_shard *model_shard(const struct model *model, uint64_t number);
struct model_track *model_find(const struct model *model, uint64_t number);
struct model_track *model_find_or_add(struct model *model, uint64_t number);
void model_release(struct model *model, struct model_track *track);
/* Adds sectors to RAM and makes room, which may free any track. A listed one keeps its list. */
void model_keep(struct model *model, struct model_track *track, sector_mask sectors,
                enum arrival arrival);
/* Moves a track that is in RAM to the list that `arrival` calls for. */
void model_relist(struct model *model, struct model_track *track, enum arrival arrival);

/* model_read.c */
void model_read(struct model *model, const struct trace_request *request);
bool model_read_is_done(const struct model *model, const struct trace_request *request);

/* model_write.c */
bool model_has_room(const struct model *model, const struct trace_request *request);
/* Returns how long the answer is held back. */
uint64_t model_write(struct model *model, const struct trace_request *request);
/* Starts the batches that are due, and tells when to call again at the latest. */
uint64_t model_destage(struct model *model, bool urgent);

static inline uint64_t first_track_of(const struct trace_request *request)
{
    return request->offset / TRACK_BYTES;
}

static inline uint64_t last_track_of(const struct trace_request *request)
{
    return (request->offset + request->length - 1) / TRACK_BYTES;
}

static inline sector_mask sectors_of_request(const struct trace_request *request, uint64_t track)
{
    uint64_t start = max_u64(request->offset, track * TRACK_BYTES);
    uint64_t end = min_u64(request->offset + request->length, (track + 1) * TRACK_BYTES);
    return sectors_of_bytes(start, end - start);
}

static inline uint64_t sectors_bytes(sector_mask sectors)
{
    int count = __builtin_popcountll((uint64_t)sectors) + __builtin_popcountll(sectors >> 64);
    return (uint64_t)count * SECTOR_BYTES;
}
