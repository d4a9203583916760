/* Status and figures. Nothing here waits for a device. */
#include "base/memory.h"
#include "cache/admin/admin.h"
#include "cache/admin/damage.h"
#include "cache/destage/reclaim.h"
#include "cache/destage/tail.h"
#include "cache/modified/write_queue.h"
#include "cache/scheduler.h"

void storage_get_status(struct storage *storage, struct storage_status *status)
{
    struct catalog_space space = catalog_get_space(storage->catalog);
    *status = (struct storage_status){
        .size_bytes = space.size_bytes,
        .used_bytes = space.used_bytes,
        .metadata_bytes = space.metadata_bytes,
        .metadata_limit_bytes = space.metadata_limit_bytes,
        .journal_bytes = journal_area_size(pool_journal_area(storage->pool)),
        .modified_bytes = storage->tiers.write_cache->modified_bytes,
        .modified_limit_bytes = storage->tiers.write_cache->limit_bytes,
        .journal_failed = journal_get_state(storage->journal).failed,
    };
    status->drained = status->modified_bytes == 0 && !status->journal_failed;

    SCOPED_LOCK(&storage->volumes_lock);
    for (size_t i = 0; i < storage->volume_count; i++)
        ++*(volume_is_snapshot(storage->volumes[i]) ? &status->snapshot_count
                                                    : &status->volume_count);
}

uint64_t storage_rank_used_bytes(struct storage *storage, unsigned rank_number)
{
    return catalog_rank_used_bytes(storage->catalog, rank_number);
}

size_t storage_list_caches(struct storage *storage, struct cache_status **statuses)
{
    size_t count = 0;

    *statuses = must_calloc(STORAGE_CACHES_MAX, sizeof **statuses);
    SCOPED_LOCK(&storage->volumes_lock);
    SCOPED_CATALOG_READ(storage->catalog);
    instances_for_each (instance, &storage->tiers) {
        struct cache_status *status = &(*statuses)[count++];
        instance_get_status(instance, status);
        for (size_t i = 0; i < storage->volume_count; i++)
            status->volume_count += storage->volumes[i]->instance == instance &&
                                    !volume_is_snapshot(storage->volumes[i]);
    }
    return count;
}

static uint64_t samples_in(const struct histogram *histogram)
{
    uint64_t count = 0;
    for (unsigned i = 0; i < HISTOGRAM_BUCKETS; i++)
        count += histogram->counts[i];
    return count;
}

static void report_volume(struct volume *volume, struct stats_sink *sink)
{
    struct volume_counters sum = {0};
    for (unsigned slot = 0; slot < THREAD_SLOTS_MAX; slot++) {
        const struct volume_counters *counters = volume->counters[slot];
        if (!counters)
            continue;
        sum.read_bytes += counters->read_bytes;
        sum.written_bytes += counters->written_bytes;
        sum.zeroed_bytes += counters->zeroed_bytes;
        sum.errors += counters->errors;
        histogram_merge(&sum.reads, &counters->reads);
        histogram_merge(&sum.writes, &counters->writes);
        histogram_merge(&sum.flushes, &counters->flushes);
    }
    stats_begin(sink, "volume", volume->name);
    stats_gauge(sink, "size_bytes", volume->size_bytes);
    stats_counter(sink, "reads", samples_in(&sum.reads));
    stats_counter(sink, "read_bytes", sum.read_bytes);
    stats_counter(sink, "writes", samples_in(&sum.writes));
    stats_counter(sink, "written_bytes", sum.written_bytes);
    stats_counter(sink, "zeroed_bytes", sum.zeroed_bytes);
    stats_counter(sink, "flushes", samples_in(&sum.flushes));
    stats_counter(sink, "errors", sum.errors);
    stats_latency(sink, "read_latency", &sum.reads);
    stats_latency(sink, "write_latency", &sum.writes);
    stats_latency(sink, "flush_latency", &sum.flushes);
}

static void report_volumes(struct storage *storage, struct stats_sink *sink)
{
    AUTO_FREE struct export_name *names = NULL;
    size_t count = volume_list_names(storage, &names);

    for (size_t i = 0; i < count; i++) {
        struct volume *volume = roster_look(storage, names[i].text);
        if (volume) {
            report_volume(volume, sink);
            roster_end_look(volume);
        }
    }
}

static void report_instances(struct storage *storage, struct stats_sink *sink)
{
    for (unsigned slot = 0; slot < STORAGE_CACHES_MAX; slot++) {
        SCOPED_CATALOG_READ(storage->catalog);
        if (storage->tiers.instances[slot])
            instance_report(storage->tiers.instances[slot], sink);
    }
}

void report_pool_and_ranks(struct storage *storage, struct stats_sink *sink)
{
    struct write_cache *cache = storage->tiers.write_cache;

    stats_begin(sink, "pool", NULL);
    catalog_report(storage->catalog, sink);
    sums_report(storage->sums, sink);
    reclaimer_report(storage->reclaimer, sink);

    stats_begin(sink, "journal", NULL);
    stats_gauge(sink, "modified_bytes", cache->modified_bytes);
    stats_gauge(sink, "modified_limit_bytes", cache->limit_bytes);
    stats_counter(sink, "write_waits", scheduler_room_waits(storage->scheduler));
    journal_report(storage->journal, sink);
    tail_keeper_report(storage->keeper, sink);

    for (unsigned i = 0; i < cache->queue_count; i++) {
        struct write_queue *queue = write_queue_of(cache, i);
        stats_begin(sink, "rank", rank_name(queue->rank));
        stats_gauge(sink, "used_bytes", catalog_rank_used_bytes(storage->catalog, i));
        write_queue_report(queue, sink);
        damage_report(storage, i, sink);
    }
    pool_report(storage->pool, sink);
}

void storage_report(struct storage *storage, struct stats_sink *sink)
{
    report_pool_and_ranks(storage, sink);
    report_volumes(storage, sink);
    report_instances(storage, sink);
}
