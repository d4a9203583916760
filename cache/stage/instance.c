#include "cache/stage/instance.h"

#include <stdio.h>

#include "base/bytes.h"
#include "base/memory.h"

#define SHARD_BYTES (32 * MIB)
#define SHARDS_MAX 64
/* Buffers of stages in flight lie outside `ram`. These bound them, as shares of it. */
#define DEMAND_SHARE 16
#define PRESTAGE_SHARE 4
#define GATE_BYTES_MAX (128 * MIB)

/* What leaves RAM is offered to the stride log. */
static void on_demotion(void *context, struct ram_shard *shard, const struct ram_track *track,
                        bool forced)
{
    const struct instance *instance = context;
    const struct read_node *node = &track->node;
    uint16_t segments = 0;

    if (node->unread)
        streams_note_loss(instance->streams, node->stream);
    if (instance->log && !track->bypasses_log &&
        read_node_is_for_log(node, instance->admit_sequential))
        segments = log_offer_choose(&shard->offer, track->by_id.key, segments_covered(track->valid),
                                    node->used);
    if (segments)
        stride_log_admit(instance->log, track->by_id.key, segments, node->used,
                         (const void *const *)track->pages,
                         forced         ? STRIDE_CLAIM_FORCED
                         : node->reused ? STRIDE_CLAIM_REUSED
                                        : STRIDE_CLAIM_NONE);
}

struct instance *instance_create(struct tiers *tiers, const char *name, unsigned slot,
                                 const struct instance_settings *settings)
{
    struct instance *instance = must_calloc_lines(1, sizeof *instance);
    instance->tiers = tiers;
    instance->slot = slot;
    snprintf(instance->name, sizeof instance->name, "%s", name);
    instance->shard_count = (unsigned)clamp_u64(settings->ram_bytes / SHARD_BYTES, 1, SHARDS_MAX);
    instance->shards = must_calloc_lines(instance->shard_count, sizeof *instance->shards);
    for (unsigned i = 0; i < instance->shard_count; i++)
        ram_init(&instance->shards[i], (struct ram_outlet){on_demotion, instance},
                 settings->ram_bytes / instance->shard_count);
    instance->streams =
        streams_create(settings->policies.variants[POLICY_PRESTAGE], settings->ram_bytes);
    for (unsigned part = 0; part < STREAM_PARTS; part++)
        mutex_init(&instance->stream_locks[part].lock);
    mutex_init(&instance->gate_lock);
    condition_init(&instance->stages_ended);
    for (unsigned rank = 0; rank < POOL_RANKS_MAX; rank++) {
        list_init(&instance->demand.of_rank[rank].waiting);
        list_init(&instance->prestage.of_rank[rank].waiting);
    }
    list_init(&instance->retired);
    return instance;
}

void instance_destroy(struct instance *instance)
{
    for (unsigned i = 0; i < instance->shard_count; i++)
        ram_destroy(&instance->shards[i]);
    streams_destroy(instance->streams);
    condition_destroy(&instance->stages_ended);
    free(instance->shards);
    free(instance);
}

void instance_wait_for_stages(struct instance *instance)
{
    SCOPED_LOCK(&instance->gate_lock);
    while (instance->running_stages)
        condition_wait(&instance->stages_ended, &instance->gate_lock);
}

static uint64_t gate_tracks(uint64_t bytes)
{
    return min_u64(bytes, GATE_BYTES_MAX) / TRACK_BYTES;
}

void instance_configure(struct instance *instance, const struct instance_settings *settings)
{
    assert_locked(&instance->tiers->logs_lock);
    struct stride_log_status log = {0};
    if (instance->log) {
        stride_log_set_write_rate(instance->log, settings->ssd_write_bytes_per_s);
        struct stride_rules rules = policy_stride_rules(&settings->policies);
        stride_log_set_rules(instance->log, &rules);
        stride_log_get_status(instance->log, &log);
    }
    instance->ram_bytes = settings->ram_bytes;
    instance->admit_sequential = settings->admit_sequential;
    streams_configure(instance->streams, settings->policies.variants[POLICY_PRESTAGE],
                      max_u64(settings->ram_bytes, CACHE_RAM_BYTES_MIN));
    for (unsigned i = 0; i < instance->shard_count; i++) {
        struct ram_shard *shard = &instance->shards[i];
        SCOPED_CATALOG_READ(instance->tiers->catalog);
        SCOPED_LOCK(&shard->lock);
        ram_configure(shard, settings->ram_bytes / instance->shard_count,
                      log.size_bytes / instance->shard_count, &settings->policies);
    }
    SCOPED_LOCK(&instance->gate_lock);
    instance->demand.limit_tracks = gate_tracks(settings->ram_bytes / DEMAND_SHARE);
    instance->prestage.limit_tracks = gate_tracks(settings->ram_bytes / PRESTAGE_SHARE);
}

static struct stride_log *swap_log(struct instance *instance, struct stride_log *log)
{
    assert_locked(&instance->tiers->logs_lock);
    catalog_write_lock(instance->tiers->catalog);
    struct stride_log *old = instance->log;
    instance->log = log;
    catalog_write_unlock(instance->tiers->catalog);
    return old;
}

void instance_open_log(struct instance *instance, const struct instance_settings *settings,
                       bool start_empty)
{
    struct tiers *tiers = instance->tiers;
    AUTO_FREE struct log_space *space = must_calloc(1, sizeof *space);

    pool_get_log(tiers->pool, instance->name, space);
    if (space->count == 0)
        return;
    /* Positions run on across a drained stop, and a lost journal renews each space's identity. */
    struct stride_log_options options = {
        .name = instance->name,
        .history = load_le64(pool_uuid(tiers->pool)),
        .start_empty = start_empty,
        .write_bytes_per_s = settings->ssd_write_bytes_per_s,
        .rules = policy_stride_rules(&settings->policies),
    };
    swap_log(instance, stride_log_open(space, journal_get_state(tiers->journal).tail, &options));
}

struct stride_log *instance_detach_log(struct instance *instance)
{
    return swap_log(instance, NULL);
}

void instance_drop(struct instance *instance)
{
    assert_locked(&instance->tiers->logs_lock);
    for (unsigned i = 0; i < instance->shard_count; i++) {
        SCOPED_LOCK(&instance->shards[i].lock);
        ram_drop_clean(&instance->shards[i]);
    }
    for (unsigned part = 0; part < STREAM_PARTS; part++) {
        SCOPED_LOCK(&instance->stream_locks[part].lock);
        streams_reset(instance->streams, part);
    }
    if (instance->log)
        stride_log_drop(instance->log);
}

void instance_demote_all(struct instance *instance)
{
    /* One track from each shard at a time, so that the hottest of all end up the most recent. */
    for (bool any = instance->log != NULL; any;) {
        any = false;
        for (unsigned i = 0; i < instance->shard_count; i++) {
            if (!stride_log_wait_for_room(instance->log))
                return;
            SCOPED_LOCK(&instance->shards[i].lock);
            any |= ram_demote_one(&instance->shards[i], true);
        }
    }
}

static struct ram_figures sum_shards(struct instance *instance)
{
    struct ram_figures sum = {0};
    for (unsigned i = 0; i < instance->shard_count; i++) {
        SCOPED_LOCK(&instance->shards[i].lock);
        ram_add_figures(&instance->shards[i], &sum);
    }
    return sum;
}

void instance_get_status(struct instance *instance, struct cache_status *status)
{
    catalog_assert_readable(instance->tiers->catalog);
    struct ram_figures ram = sum_shards(instance);
    struct stride_log_status log = {0};

    if (instance->log)
        stride_log_get_status(instance->log, &log);
    *status = (struct cache_status){
        .ram_bytes = instance->ram_bytes,
        .ram_used_bytes = ram.used_bytes,
        .ram_hit_bytes = ram.counts.ram_hit_bytes,
        .ssd_hit_bytes = ram.counts.ssd_hit_bytes,
        .miss_bytes = ram.counts.miss_bytes,
        .log_level = log.level,
        .log_bytes = log.size_bytes,
        .log_used_bytes = log.used_bytes,
        .log_errors = log.errors,
        .log_device_count = log.device_count,
    };
    memcpy(status->name, instance->name, sizeof status->name);
    memcpy(status->log_devices, log.devices, sizeof status->log_devices);
}

void instance_report(struct instance *instance, struct stats_sink *sink)
{
    catalog_assert_readable(instance->tiers->catalog);
    struct ram_figures ram = sum_shards(instance);
    struct streams_figures streams = {0};

    for (unsigned part = 0; part < STREAM_PARTS; part++) {
        SCOPED_LOCK(&instance->stream_locks[part].lock);
        streams_add_figures(instance->streams, part, &streams);
    }
    stats_begin(sink, "cache", instance->name);
    stats_gauge(sink, "ram_bytes", instance->ram_bytes);
    stats_gauge(sink, "ram_used_bytes", ram.used_bytes);
    stats_gauge(sink, "ram_tracks", ram.tracks);
    stats_counter(sink, "ram_hit_bytes", ram.counts.ram_hit_bytes);
    stats_counter(sink, "ssd_hit_bytes", ram.counts.ssd_hit_bytes);
    stats_counter(sink, "journal_hit_bytes", ram.counts.journal_hit_bytes);
    stats_counter(sink, "miss_bytes", ram.counts.miss_bytes);
    stats_counter(sink, "staged_bytes", ram.counts.staged_bytes);
    stats_counter(sink, "prestaged_bytes", ram.counts.prestaged_bytes);
    read_lists_report(&ram.lists, sink);
    stage_size_report(&ram.stage_size, sink);
    log_offer_report(&ram.offer, sink);
    streams_report(&streams, sink);
    if (instance->log)
        stride_log_report(instance->log, sink);
}
