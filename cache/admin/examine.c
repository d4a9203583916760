/* Goes through each part of the pool, and lists what needs a person. */
#include <inttypes.h>

#include "base/duration.h"
#include "base/memory.h"
#include "base/size.h"
#include "cache/admin/admin.h"
#include "cache/admin/monitor.h"
#include "cache/admin/salvage.h"
#include "cache/admin/tally.h"

/* An allocation takes a whole extent, so writes can fail with less than this left. */
#define FULL_BELOW_BYTES EXTENT_BYTES
/* New snapshots are refused from 92% on. */
#define METADATA_WARNING_PERCENT 85

struct examination {
    struct storage *storage;
    struct health_limits limits;
    struct storage_status status;
    struct monitor_findings findings;
    struct condition_list list;
};

static uint64_t percent(uint64_t part, uint64_t whole)
{
    return whole ? (uint64_t)((unsigned __int128)part * 100 / whole) : 0;
}

/* `owner` reads "rank r0" or "the journal". `remedy` says what to do once the device is lost. */
static void examine_device(struct condition_list *list, const struct member_status *device,
                           const char *owner, const char *remedy)
{
    const struct device_health *health = &device->health;
    const char *path = device->path;

    if (device->state == MEMBER_FAILED || health->fault > DEVICE_UNREADABLE)
        conditions_add(list, CONDITION_DEVICE_FAILED, path, "%s has lost %s%s%s; %s", owner, path,
                       health->fault ? ", which " : "",
                       health->fault ? device_fault_text(health->fault) : "", remedy);
    else if (health->hung)
        conditions_add(list, CONDITION_DEVICE_HUNG, path,
                       "%s has not answered for %s, and %s waits for it; check the device and its "
                       "connection",
                       path, duration_format(health->waiting_ms / 1000).text, owner);
    else if (health->fault == DEVICE_UNREADABLE)
        conditions_add(list, CONDITION_DEVICE_UNREADABLE, path,
                       "%s cannot be read, and %s has nothing to stand in for it; check the device "
                       "and its connection",
                       path, owner);
    else if (device->slow)
        conditions_add(list, CONDITION_DEVICE_SLOW, path,
                       "%s answers far later than the other members of %s; check it, or run `rank "
                       "replace`",
                       path, owner);
}

static void examine_members(struct condition_list *list, const struct rank_status *rank)
{
    AUTO_FREE char *owner = must_asprintf("rank %s", rank->name);
    AUTO_FREE char *remedy =
        must_asprintf("run `rank resume %s` if it is back, else `rank replace`", rank->name);
    for (unsigned i = 0; i < rank->member_count; i++)
        examine_device(list, &rank->members[i], owner, remedy);
}

void examine_redundancy(struct condition_list *list, const struct rank_status *rank,
                        uint64_t unrebuilt_strips)
{
    const char *name = rank->name;
    size_t count_before = list->count;

    if (rank->state == RANK_FAILED)
        conditions_add(list, CONDITION_RANK_FAILED, name,
                       "rank %s has failed; reconnect its disks and run `rank resume %s`", name,
                       name);
    if (rank->state == RANK_REBUILDING && rank->task == RANK_TASK_REPLACE)
        conditions_add(list, CONDITION_RANK_REBUILDING, name,
                       "rank %s is copying a member to its replacement; leave both connected "
                       "until `wait` returns",
                       name);
    else if (rank->state == RANK_REBUILDING)
        conditions_add(list, CONDITION_RANK_REBUILDING, name,
                       "rank %s lacks redundancy until it is rebuilt; `wait` follows that", name);
    examine_members(list, rank);
    if (rank->gave_up[0])
        conditions_add(list, CONDITION_REBUILD_STOPPED, name, "the rebuild of rank %s gave up: %s",
                       name, rank->gave_up)
            ->severity = rank->state == RANK_OK ? HEALTH_WARNING : HEALTH_CRITICAL;
    else if (unrebuilt_strips)
        conditions_add(list, CONDITION_REBUILD_INCOMPLETE, name,
                       "a rebuild of rank %s left out %" PRIu64 " strip%s, as another member was "
                       "unreadable there; write over or trim what gives I/O errors, then run "
                       "`rank scrub %s`",
                       name, unrebuilt_strips, unrebuilt_strips == 1 ? "" : "s", name);
    /* Whatever the cause, a rank that is not whole never passes in silence. */
    if (rank->state != RANK_OK && list->count == count_before)
        conditions_add(list, CONDITION_RANK_DEGRADED, name,
                       "rank %s lacks redundancy; see `rank show %s`", name, name);
}

static void examine_ranks(struct examination *exam)
{
    struct pool *pool = exam->storage->pool;
    AUTO_FREE struct rank_status *rank = must_calloc(1, sizeof *rank);

    for (unsigned i = 0; i < pool_rank_count(pool); i++) {
        rank_get_status(pool_rank(pool, i), rank);
        const char *name = rank->name;
        examine_redundancy(&exam->list, rank, exam->findings.ranks[i].unrebuilt_strips);
        if (exam->findings.ranks[i].unreadable_bytes)
            conditions_add(&exam->list, CONDITION_DATA_UNREADABLE, name,
                           "%s of rank %s is beyond repair, and gives I/O errors; see `pool "
                           "damage`, and write over or trim what it lists",
                           size_format(exam->findings.ranks[i].unreadable_bytes).text, name);
        if (exam->findings.ranks[i].disputed_bytes)
            conditions_add(
                &exam->list, CONDITION_DATA_DISPUTED, name,
                "%s of rank %s disagrees with its redundancy, and nothing tells which is right; "
                "see `pool damage`, then check what it lists and write it again",
                size_format(exam->findings.ranks[i].disputed_bytes).text, name);
        if (exam->findings.ranks[i].destage_failing)
            conditions_add(&exam->list, CONDITION_DESTAGE_FAILING, name,
                           "some modified data cannot be destaged to rank %s, and stays in the "
                           "journal; the server's log names the cause and the way out",
                           name);
    }
}

static void examine_journal_and_spares(struct examination *exam)
{
    AUTO_FREE struct pool_status *pool = must_calloc(1, sizeof *pool);
    unsigned listed_mirrors = exam->storage->config->pool.journal_devices.count;
    pool_get_status(exam->storage->pool, pool);

    if (exam->status.journal_failed)
        conditions_add(
            &exam->list, CONDITION_JOURNAL_FAILED, "journal",
            "the journal has failed, so writes fail; check its SSD, then restart the server");
    for (unsigned i = 0; i < pool->journal_mirror_count; i++)
        examine_device(&exam->list, &pool->journal_mirrors[i], "the journal",
                       "run `journal replace`");
    if (pool->journal_mirror_count < listed_mirrors)
        conditions_add(&exam->list, CONDITION_JOURNAL_MIRROR_MISSING, "journal",
                       "the journal is on only %u of the %u devices that the configuration lists; "
                       "run `journal add`",
                       pool->journal_mirror_count, listed_mirrors);
    if (pool->spare_left_out && !pool->spare_count)
        conditions_add(&exam->list, CONDITION_SPARE_MISSING, "pool",
                       "the pool has no spare, as a listed one was absent or unfit at the start; "
                       "run `spare add`, or take it out of the configuration");
    for (unsigned i = 0; i < pool->spare_count; i++) {
        const struct member_status *spare = &pool->spares[i];
        const struct device_health *health = &spare->health;
        /* No data depends on a spare, so all that can be wrong with it weighs the same. */
        if (spare->state == MEMBER_FAILED || health->fault || health->hung)
            conditions_add(&exam->list, CONDITION_DEVICE_FAILED, spare->path,
                           "the spare %s %s; run `spare remove` and add another", spare->path,
                           health->fault  ? device_fault_text(health->fault)
                           : health->hung ? device_fault_text(DEVICE_TIMED_OUT)
                                          : "is gone");
    }
}

static void examine_stride_log(struct examination *exam, const struct cache_status *cache)
{
    struct condition_list *list = &exam->list;
    AUTO_FREE struct log_space *space = must_calloc(1, sizeof *space);
    size_t count_before = list->count;
    AUTO_FREE char *owner = must_asprintf("cache %s", cache->name);
    AUTO_FREE char *remedy =
        must_asprintf("no data is lost with it, so run `cache set %s devices=...`", cache->name);

    for (unsigned i = 0; i < cache->log_device_count; i++)
        examine_device(list, &cache->log_devices[i], owner, remedy);
    pool_get_log(exam->storage->pool, cache->name, space);
    if (space->left_out ||
        (cache->log_device_count && !cache->log_bytes && list->count == count_before))
        conditions_add(list, CONDITION_STRIDE_LOG_UNUSED, cache->name,
                       "cache %s cannot use its stride log, and the server's log says why; run "
                       "`cache set %s devices=...`",
                       cache->name, cache->name);
}

static void examine_caches(struct examination *exam)
{
    AUTO_FREE struct cache_status *caches = NULL;
    size_t count = storage_list_caches(exam->storage, &caches);
    uint64_t ram_bytes = 0, machine_bytes = exam->limits.machine_ram_bytes;

    for (size_t i = 0; i < count; i++) {
        ram_bytes += caches[i].ram_bytes;
        examine_stride_log(exam, &caches[i]);
    }
    /* RAM is taken as it is needed, so this mistake would show only when the kernel kills us. */
    if (machine_bytes && ram_bytes > machine_bytes)
        conditions_add(&exam->list, CONDITION_RAM_TOO_LARGE, "server",
                       "the caches may take %s of RAM, but the machine has %s; lower `ram`",
                       size_format(ram_bytes).text, size_format(machine_bytes).text);
}

/* One volume stands for all, or a cache that has left the configuration could raise thousands. */
static void examine_volumes(struct examination *exam)
{
    struct storage *storage = exam->storage;
    SCOPED_LOCK(&storage->volumes_lock);
    SCOPED_CATALOG_READ(storage->catalog);

    for (size_t i = 0; i < storage->volume_count; i++) {
        const struct volume *volume = storage->volumes[i];
        if (volume->closed_off || volume_is_snapshot(volume))
            continue; /* the map of one that is closed off may be gone */
        const char *cache = catalog_get_property(volume->map, "cache");
        if (cache && strcmp(cache, "default") != 0 && !caches_find(storage, cache)) {
            conditions_add(&exam->list, CONDITION_CACHE_MISSING, cache,
                           "there is no cache instance %s, so %s uses another; run `cache create "
                           "%s` or `volume set %s cache=...`",
                           cache, volume->name, cache, volume->name);
            return;
        }
    }
}

static void examine_space(struct examination *exam)
{
    const struct storage_status *status = &exam->status;
    struct condition_list *list = &exam->list;
    uint64_t used = percent(status->used_bytes, status->size_bytes);
    uint64_t modified = percent(status->modified_bytes, status->modified_limit_bytes);
    uint64_t metadata = percent(status->metadata_bytes, status->metadata_limit_bytes);
    bool full = status->used_bytes + FULL_BELOW_BYTES > status->size_bytes;

    if (exam->findings.checkpoint_failing && !status->journal_failed)
        conditions_add(list, CONDITION_CHECKPOINT_FAILING, "pool",
                       "no rank takes the pool's maps, so writes will stop when the journal is "
                       "full; bring a rank back, or run `rank add`");
    if (exam->findings.metadata_full)
        conditions_add(list, CONDITION_METADATA_FULL, "pool",
                       "the ranks have no room for more metadata, so writes to new places fail; "
                       "delete snapshots or data, or run `rank add`");
    else if (metadata >= METADATA_WARNING_PERCENT)
        conditions_add(list, CONDITION_METADATA_NEARLY_FULL, "pool",
                       "the room for metadata is %" PRIu64
                       "%% full, so new snapshots and then writes to new places will fail; delete "
                       "snapshots or data, or run `rank add`",
                       metadata);
    if (exam->findings.metadata_unprotected)
        conditions_add(list, CONDITION_METADATA_UNPROTECTED, "pool",
                       "the pool's maps have only one copy, for lack of room or of a rank that "
                       "keeps up; delete data, check the ranks, or run `rank add`");
    if (full || used >= exam->limits.nearly_full_percent)
        conditions_add(list, CONDITION_POOL_NEARLY_FULL, "pool",
                       "the pool is %" PRIu64 "%% full; trim or delete data, or run `rank add`",
                       used)
            ->severity = full ? HEALTH_CRITICAL : HEALTH_WARNING;
    if (exam->findings.writes_refused && !full && !exam->findings.metadata_full)
        conditions_add(list, CONDITION_WRITES_REFUSED, "pool",
                       "writes were refused for lack of space, as what is free does not suit "
                       "them; trim or delete data, or run `rank add`");
    if (modified >= exam->limits.nearly_full_percent)
        conditions_add(list, CONDITION_JOURNAL_NEARLY_FULL, "journal",
                       "the journal is %" PRIu64 "%% full, so writers are slowed to the ranks' "
                       "pace; if that lasts, enlarge it or add a rank",
                       modified);
}

struct condition_list storage_list_conditions(struct storage *storage, struct health_limits limits)
{
    struct examination exam = {.storage = storage, .limits = limits};

    storage_get_status(storage, &exam.status);
    monitor_look(storage->monitor, &exam.findings);
    salvage_examine(storage, &exam.list);
    examine_journal_and_spares(&exam);
    examine_ranks(&exam);
    examine_caches(&exam);
    examine_volumes(&exam);
    examine_space(&exam);
    tally_list(monitor_tally(storage->monitor), &exam.list);
    conditions_sort(&exam.list);
    return exam.list;
}

int storage_acknowledge(struct storage *storage, const char *object, struct condition_list *ended,
                        struct error *error)
{
    struct monitor_findings findings;
    monitor_look(storage->monitor, &findings);
    int result = tally_forget(monitor_tally(storage->monitor), object, ended, error);
    return result ? result : admin_sync(storage, error);
}
