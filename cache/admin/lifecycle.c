/* Starting, recovering, checking and stopping the whole of it. */
#include <inttypes.h>
#include <stdio.h>

#include "backend/format1/load.h"
#include "base/log.h"
#include "base/memory.h"
#include "base/size.h"
#include "cache/admin/admin.h"
#include "cache/admin/damage.h"
#include "cache/admin/monitor.h"
#include "cache/admin/salvage.h"
#include "cache/destage/batch.h"
#include "cache/destage/checkpointer.h"
#include "cache/destage/reclaim.h"
#include "cache/destage/tail.h"
#include "cache/scheduler.h"
#include "cache/stage/shelf.h"

/* Beyond one for each core: workers also repair, which blocks. */
#define EXTRA_WORKERS 2

int storage_format(const struct storage_config *config, bool force, struct error *error)
{
    return pool_format(&config->pool, force, error);
}

struct pool *storage_pool(struct storage *storage)
{
    return storage->pool;
}

static struct storage *create(const struct storage_config *config)
{
    struct storage *storage = must_calloc(1, sizeof *storage);
    storage->config = config;
    mutex_init_long(&storage->admin_lock);
    mutex_init_long(&storage->tiers.logs_lock);
    mutex_init(&storage->volumes_lock);
    condition_init(&storage->volume_closed);
    list_init(&storage->retired_instances);
    storage->tiers.write_cache = write_cache_create();
    storage->tiers.workers = storage->workers =
        workers_create("worker", cpu_count() + EXTRA_WORKERS);
    storage->tiers.scheduler = storage->scheduler = scheduler_create();
    storage->census = damage_census_create();
    storage->keeper = tail_keeper_create(&storage->tiers, config->pool.device_timeout_ms);
    return storage;
}

static void on_journal_room(void *context)
{
    scheduler_announce_room(((struct storage *)context)->scheduler);
}

static void wake_keeper(void *context)
{
    tail_keeper_wake(((struct storage *)context)->keeper);
}

static void on_birth(void *context, uint64_t id)
{
    tiers_forget(&((struct storage *)context)->tiers, id);
}

static bool apply_memo(void *context, const void *memo, size_t length)
{
    return sums_apply_memo(((struct storage *)context)->sums, memo, length);
}

static bool encode_memo(void *context, uint64_t *cursor, struct encoder *memo)
{
    return sums_encode_memo(((struct storage *)context)->sums, cursor, memo);
}

static int open_journal(struct storage *storage, bool read_only, struct error *error)
{
    char uuid[33];
    for (size_t i = 0; i < 16; i++)
        snprintf(uuid + 2 * i, 3, "%02x", pool_uuid(storage->pool)[i]);
    const char *folder = storage->config->runtime_dir;
    AUTO_FREE char *path = folder ? must_asprintf("%s/journal-%s", folder, uuid) : must_strdup("");
    struct journal_options options = {
        .area = pool_journal_area(storage->pool),
        .buffer_path = path,
        .read_only = read_only,
        .on_room = on_journal_room,
        .on_filling = wake_keeper,
        .context = storage,
    };
    site_describe(storage->pool, &options.site);
    storage->journal = journal_open(&options);
    return pool_journal_is_blank(storage->pool) ? 0 : journal_load(storage->journal, error);
}

static int apply_record(struct storage *storage, const struct journal_record *record,
                        struct error *error)
{
    if (record->type == JOURNAL_CATALOG)
        return catalog_replay(storage->catalog, record, error);
    if (!tiers_replay(&storage->tiers, record))
        return error_set(error, EBADMSG,
                         "the journal's record at position %" PRIu64 " makes no sense",
                         record->position);
    return 0;
}

static int replay_record(void *context, const struct journal_record *record, struct error *error)
{
    struct storage *storage = context;
    int result = apply_record(storage, record, error);
    if (result && storage->salvage)
        storage->salvage->replay_failed = true;
    return result;
}

static int load_catalog(struct storage *storage, const struct catalog_hooks *hooks,
                        struct error *error)
{
    struct pool *pool = storage->pool;
    uint64_t wanted = max_u64(journal_get_state(storage->journal).checkpoint,
                              max_u64(pool_checkpoint_mark(pool), pool_was_started(pool)));
    uint64_t at_least = storage->salvage ? CATALOG_SALVAGE : wanted;
    int result = pool_format_version(pool) < POOL_FORMAT
                     ? format1_load_catalog(pool, at_least, hooks, &storage->catalog, error)
                     : catalog_load(pool, at_least, hooks, &storage->catalog, error);
    return result || !storage->salvage ? result : salvage_review_maps(storage, wanted, error);
}

/* -EBADMSG means that the journal, and only that, is beyond use. */
static int recover(struct storage *storage, unsigned flags, struct error *error)
{
    bool read_only = flags & POOL_OPEN_READ_ONLY;
    struct catalog_hooks hooks = {.on_birth = on_birth,
                                  .on_checkpoint = wake_keeper,
                                  .apply_memo = apply_memo,
                                  .encode_memo = encode_memo,
                                  .context = storage};

    if (pool_open(&storage->config->pool, flags, &storage->pool, error) ||
        open_journal(storage, read_only, error))
        return -error->code;
    storage->sums = sums_create(storage->pool, storage->config->sums_limits);
    if (load_catalog(storage, &hooks, error))
        return -error->code;
    storage->store = store_create(storage->pool, storage->catalog, storage->sums, storage->workers);
    storage->tiers.pool = storage->pool;
    storage->tiers.journal = storage->journal;
    storage->tiers.catalog = storage->catalog;
    storage->tiers.store = storage->store;

    uint64_t saved_position = catalog_get_saved(storage->catalog).position;
    bool blank = pool_journal_is_blank(storage->pool);
    if (blank)
        journal_reset(storage->journal, saved_position);
    if (!read_only)
        caches_load(storage, false); /* the stride logs must hear of all that is replayed */
    if (!blank && journal_replay(storage->journal, replay_record, storage, error) &&
        !salvage_keeps_replayed(storage))
        return -error->code;
    if (journal_get_state(storage->journal).head < saved_position)
        return error_set(error, EBADMSG,
                         "the journal is older than the ranks; was an old image of it put back?");
    sums_attach(storage->sums, storage->catalog, storage->journal, shelf_of(&storage->tiers));
    tiers_add_queues(&storage->tiers);
    tiers_queue_replayed(&storage->tiers);
    return 0;
}

static void offer_volumes(struct storage *storage)
{
    caches_load(storage, true);
    caches_refresh(storage);
    for (const struct catalog_volume *volume = catalog_next_volume(storage->catalog, NULL); volume;
         volume = catalog_next_volume(storage->catalog, volume))
        roster_add(storage, catalog_volume_number(volume));
    if (storage->tiers.write_cache->modified_bytes)
        log_info("the journal holds %s of modified data",
                 size_format(storage->tiers.write_cache->modified_bytes).text);
}

static int start(struct storage *storage, struct error *error)
{
    if (journal_start(storage->journal, error) || pool_begin_run(storage->pool, error) ||
        catalog_start(storage->catalog, storage->journal, error) ||
        pool_start(storage->pool, error))
        return -error->code;

    offer_volumes(storage);
    tail_keeper_start(storage->keeper);
    if (sums_start(storage->sums, error))
        return -error->code;
    destagers_start(&storage->tiers);
    storage->reclaimer = reclaimer_create(&storage->tiers);
    storage->checkpointer = checkpointer_create(storage->catalog);
    storage->monitor = monitor_start(storage);
    return caches_forget_overtaken(storage, error);
}

void storage_interrupt(struct storage *storage)
{
    scheduler_interrupt(storage->scheduler);
}

/* Afterwards only the journal's writer runs. */
static void stop_work(struct storage *storage, bool clean)
{
    storage_interrupt(storage);
    if (storage->monitor)
        monitor_stop(storage->monitor, clean);
    storage->monitor = NULL;
    if (storage->reclaimer)
        reclaimer_destroy(storage->reclaimer);
    storage->reclaimer = NULL;
    if (storage->checkpointer)
        checkpointer_destroy(storage->checkpointer);
    storage->checkpointer = NULL;
    instances_for_each (instance, &storage->tiers)
        instance_wait_for_stages(instance);
    list_for_each (link, &storage->retired_instances)
        instance_wait_for_stages(container_of(link, struct instance, retired));
    if (storage->sums)
        sums_interrupt(storage->sums);
    destagers_stop(storage->tiers.write_cache);
    if (storage->sums)
        sums_stop(storage->sums, clean && !storage->tiers.write_cache->modified_bytes);
    tail_keeper_stop(storage->keeper);
    if (storage->catalog)
        catalog_stop(storage->catalog);
}

/* Leaves the pool to the caller, as the last thing to go. */
static void destroy(struct storage *storage, bool clean)
{
    workers_destroy(storage->workers);
    instances_for_each (instance, &storage->tiers) {
        if (instance->log)
            (clean ? stride_log_close : stride_log_abandon)(instance->log);
        instance_destroy(instance);
    }
    for (struct list *link; (link = list_pop(&storage->retired_instances));)
        instance_destroy(container_of(link, struct instance, retired));
    if (storage->journal)
        journal_close(storage->journal, !clean);
    roster_destroy(storage);
    write_cache_destroy(storage->tiers.write_cache);
    store_destroy(storage->store);
    if (storage->catalog)
        catalog_destroy(storage->catalog);
    if (storage->sums)
        sums_destroy(storage->sums);
    damage_census_destroy(storage->census);
    tail_keeper_destroy(storage->keeper);
    scheduler_destroy(storage->scheduler);
    condition_destroy(&storage->volume_closed);
    free(storage->salvage);
    free(storage);
}

void storage_abandon(struct storage *storage)
{
    struct pool *pool = storage->pool;
    stop_work(storage, false);
    destroy(storage, false);
    if (pool)
        pool_abandon(pool);
}

static int try_to_open(const struct storage_config *config, unsigned flags, struct storage **opened,
                       struct error *error)
{
    struct storage *storage = create(config);
    int result = recover(storage, flags, error);
    if (!result)
        result = start(storage, error);
    if (result)
        storage_abandon(storage);
    else
        *opened = storage;
    return result;
}

int storage_open(const struct storage_config *config, unsigned flags, struct storage **storage,
                 struct error *error)
{
    int result = try_to_open(config, flags, storage, error);
    if (result != -EBADMSG)
        return result;
    struct error cause = *error;
    if (!(flags & POOL_OPEN_ACCEPT_JOURNAL_LOSS))
        return error_set(error, EBADMSG,
                         "%s. It may hold writes that the ranks lack. Check its devices, or start "
                         "with --accept-journal-loss to give those writes up",
                         cause.text);
    log_warning("%s; giving up what it held", cause.text);
    return try_to_open(config, flags | POOL_OPEN_DISCARD_JOURNAL, storage, error);
}

int storage_salvage(const struct storage_config *config, struct storage **opened,
                    struct error *error)
{
    unsigned flags = POOL_OPEN_READ_ONLY | POOL_OPEN_ACCEPT_JOURNAL_LOSS;
    struct salvage found = {0};

    for (;; flags |= POOL_OPEN_DISCARD_JOURNAL) {
        struct storage *storage = create(config);
        storage->salvage = must_calloc(1, sizeof *storage->salvage);
        storage->salvage->has_older_maps = found.has_older_maps;
        int result = recover(storage, flags, error);
        if (!result) {
            journal_start_reading(storage->journal);
            catalog_start_reading(storage->catalog);
            offer_volumes(storage);
            storage->monitor = monitor_start(storage);
            salvage_log_findings(storage);
            *opened = storage;
            return 0;
        }
        found = *storage->salvage;
        storage_abandon(storage);
        if (result != -EBADMSG || flags & POOL_OPEN_DISCARD_JOURNAL)
            return result;
        log_warning("%s; going on without the journal", error->text);
    }
}

int storage_close(struct storage *storage, struct error *error)
{
    if (storage->salvage) {
        storage_abandon(storage);
        return 0;
    }
    stop_work(storage, true);
    if (journal_sync(storage->journal, journal_get_state(storage->journal).head)) {
        storage_abandon(storage);
        return error_set(error, EIO,
                         "the journal has failed, so the last writes may be only in the runtime "
                         "folder; repair its device and start again before the machine restarts");
    }
    bool drained =
        !catalog_checkpoint(storage->catalog) && !storage->tiers.write_cache->modified_bytes;
    struct catalog_saved saved = catalog_get_saved(storage->catalog);

    instances_for_each (instance, &storage->tiers)
        instance_demote_all(instance);
    /* A drained pool's next journal begins at the checkpoint, so no log's mark may lie past that.
     */
    int result = tail_keeper_release(storage->keeper, drained ? saved.position : UINT64_MAX);
    struct pool *pool = storage->pool;
    destroy(storage, true);
    if (!result)
        return pool_close(pool, drained, saved.sequence, error);
    pool_abandon(pool);
    return error_set(error, EIO,
                     "the journal failed during the stop; it holds all data until then");
}

static void describe(struct storage *storage, void (*say)(void *, const char *), void *context)
{
    AUTO_FREE struct rank_status *rank = must_calloc(1, sizeof *rank);
    struct catalog_space space = catalog_get_space(storage->catalog);
    size_t volumes = 0;
    char line[PATH_BYTES + 128];

    for (unsigned i = 0; i < pool_rank_count(storage->pool); i++) {
        rank_get_status(pool_rank(storage->pool, i), rank);
        for (unsigned member = 0; member < rank->member_count; member++)
            if (rank->members[member].state != MEMBER_OK) {
                snprintf(line, sizeof line, "rank %s: %s is missing or not up to date", rank->name,
                         rank->members[member].path);
                say(context, line);
            }
    }
    for (const struct catalog_volume *volume = catalog_next_volume(storage->catalog, NULL); volume;
         volume = catalog_next_volume(storage->catalog, volume))
        volumes++;
    snprintf(line, sizeof line, "journal: %s of modified data",
             size_format(storage->tiers.write_cache->modified_bytes).text);
    say(context, line);
    snprintf(line, sizeof line, "maps: %zu volumes and snapshots use %s of %s", volumes,
             size_format(space.used_bytes).text, size_format(space.size_bytes).text);
    say(context, line);
}

int storage_check(const struct storage_config *config, void (*say)(void *context, const char *line),
                  void *context, struct error *error)
{
    struct storage *storage = create(config);
    int result = recover(storage, POOL_OPEN_READ_ONLY, error);
    if (!result)
        result = catalog_verify(storage->catalog, error);
    if (!result)
        describe(storage, say, context);
    storage_abandon(storage);
    return result;
}
