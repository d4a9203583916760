#include "cache/admin/monitor.h"

#include <assert.h>
#include <stddef.h>

#include "base/clock.h"
#include "base/log.h"
#include "base/memory.h"
#include "cache/admin/admin.h"
#include "cache/admin/tally.h"

#define LOOK_INTERVAL_NS NS_PER_S
/* A save that fails may have measured the whole catalog first, so it is not tried again soon. */
#define SAVE_RETRY_NS (60 * NS_PER_S)
/* A destage or checkpoint that fails is tried again each second, and often succeeds then. */
#define PATIENCE_NS (5 * NS_PER_S)
#define MENDING_NS (60 * NS_PER_S)
#define REFUSAL_MEMORY_NS (60 * NS_PER_S)

struct pool_figures {
    uint64_t size_bytes, used_bytes, no_space_errors, checkpoint_failures, metadata_full;
    uint64_t metadata_copies, metadata_damaged_blocks;
    uint64_t checksum_pages_lost;
    uint64_t wrong_reads, failed_reads, lost_bytes; /* the journal's */
};

struct rank_figures {
    uint64_t failed, modified_bytes, destage_failures;
    uint64_t unrebuilt_strips, scrub_repaired_blocks, failed_reads;
    uint64_t unreadable_bytes, disputed_bytes;
};

/* The figures that matter here, under the names that `stats` gives them. */
struct sample {
    struct stats_sink sink;
    struct pool *source;
    struct pool_figures pool;
    struct rank_figures ranks[POOL_RANKS_MAX];
    unsigned rank;     /* the last one that reported */
    uint32_t reported; /* a bit for each of `figures` */
};

struct figure {
    const char *kind, *name;
    size_t offset;
};

#define FIGURE(kind, type, name)                                                                   \
    {                                                                                              \
        kind, #name, offsetof(struct type, name)                                                   \
    }

static const struct figure figures[] = {
    FIGURE("pool", pool_figures, size_bytes),
    FIGURE("pool", pool_figures, used_bytes),
    FIGURE("pool", pool_figures, no_space_errors),
    FIGURE("pool", pool_figures, checkpoint_failures),
    FIGURE("pool", pool_figures, metadata_full),
    FIGURE("pool", pool_figures, metadata_copies),
    FIGURE("pool", pool_figures, metadata_damaged_blocks),
    FIGURE("pool", pool_figures, checksum_pages_lost),
    FIGURE("journal", pool_figures, wrong_reads),
    FIGURE("journal", pool_figures, failed_reads),
    FIGURE("journal", pool_figures, lost_bytes),
    FIGURE("rank", rank_figures, failed),
    FIGURE("rank", rank_figures, modified_bytes),
    FIGURE("rank", rank_figures, destage_failures),
    FIGURE("rank", rank_figures, unrebuilt_strips),
    FIGURE("rank", rank_figures, scrub_repaired_blocks),
    FIGURE("rank", rank_figures, failed_reads),
    FIGURE("rank", rank_figures, unreadable_bytes),
    FIGURE("rank", rank_figures, disputed_bytes),
};

/* A time in which a counter kept rising. */
struct streak {
    uint64_t counter;
    uint64_t began_ns, last_ns;
    bool is_on;
};

struct monitor {
    struct storage *storage;
    struct tally *tally;
    struct thread thread;

    /* Guards the rest. Held through a look, so it comes before the locks of all that reports. */
    struct mutex lock;
    struct condition woken;
    bool stopping;
    struct sample sample;
    struct streak destage_failures[POOL_RANKS_MAX], checkpoint_failures, refusals;
    uint64_t free_bytes_at_refusal;
    uint64_t single_copy_since_ns;      /* of the metadata; 0 while it has more */
    bool was_explained[POOL_RANKS_MAX]; /* why its reads fail, at the last look */
};

static struct rank_figures *figures_of_rank(struct sample *sample, const char *name)
{
    unsigned count = pool_rank_count(sample->source);
    for (unsigned tries = 0; tries < count; tries++, sample->rank = (sample->rank + 1) % count)
        if (!strcmp(rank_name(pool_rank(sample->source, sample->rank)), name))
            return &sample->ranks[sample->rank];
    return NULL;
}

static void take_figure(struct stats_sink *sink, enum stats_type type, const char *name,
                        uint64_t value)
{
    struct sample *sample = container_of(sink, struct sample, sink);
    (void)type;
    for (size_t i = 0; i < ARRAY_LENGTH(figures); i++) {
        if (strcmp(figures[i].kind, sink->kind) != 0 || strcmp(figures[i].name, name) != 0)
            continue;
        sample->reported |= 1U << i;
        char *to =
            sink->object ? (char *)figures_of_rank(sample, sink->object) : (char *)&sample->pool;
        if (to)
            memcpy(to + figures[i].offset, &value, sizeof value);
    }
}

/* The streak ends when the counter has stood still for `pause_ns`. True if it has just risen. */
static bool follow(struct streak *streak, uint64_t counter, uint64_t pause_ns, uint64_t now_ns)
{
    bool has_risen = counter > streak->counter;
    streak->counter = counter;
    streak->is_on &= now_ns - streak->last_ns < pause_ns;
    if (!has_risen)
        return false;
    if (!streak->is_on)
        streak->began_ns = now_ns;
    streak->is_on = true;
    streak->last_ns = now_ns;
    return true;
}

/* `excused` means that the failures have ended, or that another condition tells their cause. */
static bool keeps_failing(struct streak *streak, uint64_t failures, bool excused, uint64_t now_ns)
{
    follow(streak, failures, PATIENCE_NS, now_ns);
    streak->is_on &= !excused;
    return streak->is_on && streak->last_ns - streak->began_ns >= PATIENCE_NS;
}

/* A device that goes away fails the reads under way. That is told as its failure, and only so. */
static void observe_devices(struct tally *tally, enum condition_kind kind,
                            const struct member_status *devices, unsigned count)
{
    for (const struct member_status *device = devices; device < devices + count; device++)
        tally_observe(tally, kind, device->path,
                      kind == CONDITION_DEVICE_WRONG_DATA ? device->wrong_bytes
                                                          : device->read_errors,
                      device->state == MEMBER_FAILED || device->health.fault > DEVICE_UNREADABLE);
}

static void look_at_ranks(struct monitor *monitor, struct monitor_findings *findings,
                          uint64_t now_ns)
{
    AUTO_FREE struct rank_status *rank = must_calloc(1, sizeof *rank);
    struct pool *pool = monitor->storage->pool;
    bool all_failed = true;

    for (unsigned i = 0; i < pool_rank_count(pool); i++) {
        const struct rank_figures *seen = &monitor->sample.ranks[i];
        findings->ranks[i].destage_failing =
            keeps_failing(&monitor->destage_failures[i], seen->destage_failures,
                          seen->failed || !seen->modified_bytes, now_ns);
        all_failed &= seen->failed;
        findings->ranks[i].unrebuilt_strips = seen->unrebuilt_strips;
        findings->ranks[i].unreadable_bytes = seen->unreadable_bytes;
        findings->ranks[i].disputed_bytes = seen->disputed_bytes;

        rank_get_status(pool_rank(pool, i), rank);
        tally_observe(monitor->tally, CONDITION_SCRUB_MISMATCHES, rank->name,
                      seen->scrub_repaired_blocks, false);
        /* Other conditions tell of these, and reads fail right up to the moment that they end. */
        bool is_explained = seen->failed || seen->unreadable_bytes;
        tally_observe(monitor->tally, CONDITION_RANK_READS_FAILED, rank->name, seen->failed_reads,
                      is_explained || monitor->was_explained[i]);
        monitor->was_explained[i] = is_explained;
        observe_devices(monitor->tally, CONDITION_DEVICE_READ_ERRORS, rank->members,
                        rank->member_count);
        observe_devices(monitor->tally, CONDITION_DEVICE_WRONG_DATA, rank->members,
                        rank->member_count);
    }
    findings->checkpoint_failing =
        keeps_failing(&monitor->checkpoint_failures, monitor->sample.pool.checkpoint_failures,
                      all_failed, now_ns);
    /* A copy that is lost is made again at once, if it can be. */
    if (monitor->sample.pool.metadata_copies > 1 || all_failed)
        monitor->single_copy_since_ns = 0;
    else if (!monitor->single_copy_since_ns)
        monitor->single_copy_since_ns = now_ns;
    findings->metadata_unprotected =
        monitor->single_copy_since_ns && now_ns - monitor->single_copy_since_ns >= MENDING_NS;
}

static void look_at_ssds(struct monitor *monitor)
{
    const struct pool_figures *seen = &monitor->sample.pool;
    AUTO_FREE struct pool_status *pool = must_calloc(1, sizeof *pool);
    AUTO_FREE struct cache_status *caches = NULL;
    size_t cache_count = storage_list_caches(monitor->storage, &caches);

    pool_get_status(monitor->storage->pool, pool);
    observe_devices(monitor->tally, CONDITION_DEVICE_READ_ERRORS, pool->journal_mirrors,
                    pool->journal_mirror_count);
    tally_observe(monitor->tally, CONDITION_JOURNAL_WRONG_DATA, "journal", seen->wrong_reads,
                  false);
    tally_observe(monitor->tally, CONDITION_JOURNAL_READS_FAILED, "journal", seen->failed_reads,
                  false);
    tally_observe(monitor->tally, CONDITION_JOURNAL_DATA_LOST, "journal", seen->lost_bytes, false);
    for (size_t i = 0; i < cache_count; i++)
        observe_devices(monitor->tally, CONDITION_STRIDE_LOG_ERRORS, caches[i].log_devices,
                        caches[i].log_device_count);
}

static void look(struct monitor *monitor, struct monitor_findings *findings)
{
    const struct pool_figures *seen = &monitor->sample.pool;
    uint64_t now_ns = clock_now_ns();

    assert_locked(&monitor->lock);
    monitor->sample = (struct sample){.sink.put = take_figure, .source = monitor->storage->pool};
    report_pool_and_ranks(monitor->storage, &monitor->sample.sink);
    /* A figure that is missing or renamed would leave its condition silent. */
    assert(monitor->sample.reported == (1U << ARRAY_LENGTH(figures)) - 1);

    uint64_t free_bytes = seen->size_bytes - min_u64(seen->used_bytes, seen->size_bytes);
    if (follow(&monitor->refusals, seen->no_space_errors, REFUSAL_MEMORY_NS, now_ns))
        monitor->free_bytes_at_refusal = free_bytes;
    monitor->refusals.is_on &= free_bytes <= monitor->free_bytes_at_refusal;
    *findings = (struct monitor_findings){
        .metadata_full = seen->metadata_full,
        .writes_refused = monitor->refusals.is_on,
    };
    tally_observe(monitor->tally, CONDITION_CHECKSUMS_LOST, "pool", seen->checksum_pages_lost,
                  false);
    look_at_ranks(monitor, findings, now_ns);
    look_at_ssds(monitor);
    tally_observe(monitor->tally, CONDITION_METADATA_DAMAGED, "pool", seen->metadata_damaged_blocks,
                  false);
}

void monitor_look(struct monitor *monitor, struct monitor_findings *findings)
{
    SCOPED_LOCK(&monitor->lock);
    look(monitor, findings);
    if (tally_has_unsaved(monitor->tally))
        condition_signal(&monitor->woken);
}

static bool save_tally(struct monitor *monitor)
{
    struct error error;
    if (!tally_save(monitor->tally, &error))
        return true;
    log_limited(LOG_LEVEL_WARNING, "a restart may forget the errors counted lately: %s",
                error.text);
    return false;
}

/* One device in common is enough to know the buffer again, so this need not be prompt. */
static void follow_devices(struct storage *storage)
{
    struct journal_site site;
    site_describe(storage->pool, &site);
    journal_set_site(storage->journal, &site);
}

static void *run(void *argument)
{
    struct monitor *monitor = argument;
    struct monitor_findings findings;
    uint64_t save_ns = monitor->storage->salvage ? UINT64_MAX : 0;

    SCOPED_LOCK(&monitor->lock);
    while (!monitor->stopping) {
        if (!tally_has_unsaved(monitor->tally) || clock_now_ns() < save_ns)
            condition_wait_until(&monitor->woken, &monitor->lock,
                                 clock_now_ns() + LOOK_INTERVAL_NS);
        if (monitor->stopping)
            break;
        look(monitor, &findings);
        follow_devices(monitor->storage);
        if (clock_now_ns() < save_ns)
            continue;
        bool has_news = tally_has_unsaved(monitor->tally);
        mutex_unlock(&monitor->lock);
        if (!save_tally(monitor))
            save_ns = clock_now_ns() + SAVE_RETRY_NS;
        else if (has_news)
            save_ns = clock_now_ns() + LOOK_INTERVAL_NS;
        mutex_lock(&monitor->lock);
    }
    return NULL;
}

struct monitor *monitor_start(struct storage *storage)
{
    struct monitor *monitor = must_calloc(1, sizeof *monitor);
    monitor->storage = storage;
    monitor->tally = tally_create(storage);
    mutex_init_long(&monitor->lock);
    condition_init(&monitor->woken);
    monitor->thread = thread_start("monitor", run, monitor);
    return monitor;
}

void monitor_stop(struct monitor *monitor, bool save)
{
    struct monitor_findings findings;

    mutex_lock(&monitor->lock);
    monitor->stopping = true;
    condition_signal(&monitor->woken);
    mutex_unlock(&monitor->lock);
    thread_join(monitor->thread);
    if (save) {
        monitor_look(monitor, &findings);
        save_tally(monitor);
    }
    tally_destroy(monitor->tally);
    condition_destroy(&monitor->woken);
    mutex_destroy(&monitor->lock);
    free(monitor);
}

struct tally *monitor_tally(struct monitor *monitor)
{
    return monitor->tally;
}
