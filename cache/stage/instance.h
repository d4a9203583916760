/* A cache instance: some RAM, the streams that read through it, and perhaps a stride log. */
#pragma once

#include "cache/policy/sharding.h"
#include "cache/policy/streams.h"
#include "cache/ram/ram.h"
#include "cache/stage/tiers.h"
#include "cache/stride/stride_log.h"

struct instance_settings {
    uint64_t ram_bytes, ssd_write_bytes_per_s;
    bool admit_sequential;
    struct policy_choice policies;
};

/* Bounds the buffers of one kind of stage. Each rank has its own, as its reads may hang. */
struct stage_gates {
    uint64_t limit_tracks; /* shared out among the ranks */
    struct stage_gate {
        uint64_t running_tracks, waiting_tracks;
        struct list waiting;
    } of_rank[POOL_RANKS_MAX];
};

struct stream_lock {
    _Alignas(CACHE_LINE_BYTES) struct mutex lock;
};

struct instance {
    struct tiers *tiers;
    char name[NAME_BYTES];
    unsigned slot;
    struct list retired;
    struct ram_shard *shards;
    unsigned shard_count;
    struct streams *streams;

    struct stride_log *log; /* or NULL; guarded like `tiers.instances` */
    _Atomic bool admit_sequential;
    _Atomic uint64_t ram_bytes;

    struct stream_lock stream_locks[STREAM_PARTS];

    struct mutex gate_lock; /* guards the rest; no other lock is taken under it */
    struct condition stages_ended;
    uint64_t running_stages;
    struct stage_gates demand, prestage;
};

static inline struct ram_shard *instance_shard_of(const struct instance *instance, uint64_t id)
{
    return &instance->shards[shard_hash_of(id) % instance->shard_count];
}

struct instance *instance_create(struct tiers *tiers, const char *name, unsigned slot,
                                 const struct instance_settings *settings);
/* Nothing may be pinned. */
void instance_destroy(struct instance *instance);
void instance_wait_for_stages(struct instance *instance);

/* These need `logs_lock`, and take the catalog's lock themselves. */
void instance_configure(struct instance *instance, const struct instance_settings *settings);
/* Opens the log that the pool's labels give it, if any. */
void instance_open_log(struct instance *instance, const struct instance_settings *settings,
                       bool start_empty);
/* Returns the log, which nobody uses any longer, for the caller to close. */
struct stride_log *instance_detach_log(struct instance *instance);
/* Forgets all clean data, and what the policies have learnt. */
void instance_drop(struct instance *instance);
/* Moves what RAM holds to the stride log, before a stop. */
void instance_demote_all(struct instance *instance);

/* These need the catalog's read lock. */
void instance_get_status(struct instance *instance, struct cache_status *status);
void instance_report(struct instance *instance, struct stats_sink *sink);
