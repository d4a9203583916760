/* Which devices hold the journal: at format and at each start. */
#include <string.h>

#include "backend/pool/internal.h"
#include "base/log.h"
#include "base/size.h"

static uint64_t configured_bytes(const struct pool_config *config)
{
    return round_down(config->journal_bytes, SEGMENT_BYTES);
}

struct demand journal_demand(const struct topology *topology, bool force)
{
    return (struct demand){.purpose = "the journal",
                           .bytes = topology->journal_bytes,
                           .shares = ROLE_LOG,
                           .force = force};
}

int journal_plan(struct pool *pool, struct topology *topology, const struct pool_config *config,
                 bool force, struct error *error)
{
    topology->journal_bytes = configured_bytes(config);
    struct demand demand = journal_demand(topology, force);
    for (unsigned i = 0; i < config->journal_devices.count; i++) {
        struct disk *disk;
        int code =
            disk_vet(pool, topology, config->journal_devices.paths[i], &demand, &disk, error);
        if (code)
            return code;
        disk_seat(pool, disk, DATA_OFFSET, topology->journal_bytes,
                  &topology->mirrors[topology->mirror_count++]);
    }
    return 0;
}

static uint64_t members_generation(struct pool *pool)
{
    uint64_t newest = 0;
    list_for_each (link, &pool->disks) {
        const struct disk *disk = container_of(link, struct disk, link);
        if (topology_find(pool->topology, disk->id, ROLE_MEMBER).seat)
            newest = max_u64(newest, disk->label.topology->run.generation);
    }
    return newest;
}

/* Why the mirror cannot be trusted, or NULL. */
static const char *mirror_fault(struct pool *pool, const struct seat *seat)
{
    const struct disk *disk = disk_of(pool, seat->id);
    if (!disk)
        return seat_absence(pool, seat);
    if (seat->failed)
        return "it is stale, as the pool went on without it";
    uint64_t generation = disk->label.topology->run.generation;
    if (generation < members_generation(pool))
        return "it is an older image than the ranks";
    return NULL;
}

/* Marks the mirrors that cannot be trusted. Fails, changing nothing, if that is all of them. */
static int judge_mirrors(struct pool *pool, bool *unrecorded, struct error *error)
{
    struct topology *topology = pool->topology;
    const char *faults[JOURNAL_MIRRORS_MAX] = {0};
    unsigned whole = 0, last_good = 0;
    for (unsigned i = 0; i < topology->mirror_count; i++) {
        faults[i] = mirror_fault(pool, &topology->mirrors[i]);
        whole += !faults[i];
        if (!topology->mirrors[i].failed)
            last_good = i;
    }
    if (!whole)
        return error_set(error, ENOMEDIUM,
                         "the journal is lost, and may hold modified data that the ranks lack, "
                         "since the pool was not drained before it stopped. %s: %s. Bring the "
                         "journal back, or give up that data with `strided serve "
                         "--accept-journal-loss`",
                         topology->mirrors[last_good].path, faults[last_good]);
    for (unsigned i = 0; i < topology->mirror_count; i++) {
        struct seat *seat = &topology->mirrors[i];
        if (!faults[i])
            continue;
        log_warning("the journal runs without its mirror %s: %s. Restore it with `stridectl "
                    "journal replace %s NEW`",
                    seat->path, faults[i], seat->path);
        *unrecorded |= !seat->failed;
        seat->failed = true;
    }
    return 0;
}

/* Stripe writes that were cut off, and invalidations of the logs, went with the journal. */
static void accept_loss(struct pool *pool)
{
    struct topology *topology = pool->topology;
    pool->journal_was_given_up = true;
    if (!pool->read_only)
        log_warning(
            "the journal is given up: the pool returns to its last checkpoint, the ranks are "
            "resynced and the stride logs start empty");
    topology->journal_live = false;
    for (unsigned i = 0; i < topology->rank_count; i++)
        rank_record_lose_journal(&topology->ranks[i].record,
                                 rank_entry_is_redundant(&topology->ranks[i]));
    for (unsigned i = 0; i < topology->log_count; i++)
        topology->logs[i].identity = new_identity();
}

/* Returns whether the size has changed. */
static bool take_up_size(struct pool *pool, const struct pool_config *config)
{
    struct topology *topology = pool->topology;
    uint64_t bytes = configured_bytes(config);
    for (unsigned i = 0; bytes != topology->journal_bytes && i < topology->mirror_count; i++) {
        const struct disk *disk = disk_of(pool, topology->mirrors[i].id);
        if (disk && device_size(disk->device) < DATA_OFFSET + bytes) {
            log_warning("%s is too small for a journal of %s, which stays at %s", disk->path,
                        size_format(bytes).text, size_format(topology->journal_bytes).text);
            return false;
        }
    }
    bool changes = bytes != topology->journal_bytes;
    topology->journal_bytes = bytes;
    for (unsigned i = 0; i < topology->mirror_count; i++)
        topology->mirrors[i].length = bytes;
    return changes;
}

/* The seat of a mirror that is away, for choice the one last seen at `path`; or NULL. */
static struct seat *vacant_seat(struct pool *pool, const char *path)
{
    struct seat *vacant = NULL;
    for (unsigned i = 0; i < pool->topology->mirror_count; i++) {
        struct seat *seat = &pool->topology->mirrors[i];
        if (seat->failed && (!vacant || device_paths_match(seat->path, path)))
            vacant = seat;
    }
    return vacant;
}

static void adopt(struct pool *pool, const char *path, struct error *refusal)
{
    struct topology *topology = pool->topology;
    struct seat *seat = vacant_seat(pool, path);
    struct disk *disk = disk_at(pool, path);
    if (disk && topology_find(topology, disk->id, ROLE_JOURNAL).seat)
        return;
    /* Without a vacancy, a device that the pool has seen before is one that it replaced. */
    if (!seat && (!disk || disk->problem.code || disk_is_of_pool(pool, disk) ||
                  topology->mirror_count == JOURNAL_MIRRORS_MAX))
        return;
    struct demand demand = journal_demand(topology, false);
    demand.succeeds = seat ? seat->id : 0;
    struct error error;
    if (disk_vet(pool, topology, path, &demand, &disk, &error) ||
        disk_prepare_journal(disk, topology->journal_bytes, &error)) {
        if (!refusal->code)
            *refusal = error;
        return;
    }
    log_info("%s is adopted for the journal", path);
    disk_seat(pool, disk, DATA_OFFSET, topology->journal_bytes,
              seat ? seat : &topology->mirrors[topology->mirror_count++]);
}

/* Forgets mirrors that are away, down to the number that the configuration asks for. */
static void forget_surplus(struct topology *topology, unsigned wanted)
{
    for (unsigned i = topology->mirror_count; i-- && topology->mirror_count > wanted;)
        if (topology->mirrors[i].failed)
            topology->mirrors[i] = topology->mirrors[--topology->mirror_count];
}

/* The journal holds nothing, so any fit device will do for it. */
static int renew_journal(struct pool *pool, const struct pool_config *config, struct error *error)
{
    struct topology *topology = pool->topology;
    bool resized = take_up_size(pool, config);
    struct error refusal = {0};
    topology->journal_identity = new_identity();
    for (unsigned i = 0; i < topology->mirror_count; i++) {
        struct disk *disk = disk_of(pool, topology->mirrors[i].id);
        topology->mirrors[i].failed = !disk;
        if (disk && resized && disk_prepare_journal(disk, topology->journal_bytes, error))
            return -error->code;
    }
    for (unsigned i = 0; i < config->journal_devices.count; i++)
        adopt(pool, config->journal_devices.paths[i], &refusal);
    for (unsigned i = 0; i < topology->mirror_count; i++) {
        struct seat vacant = topology->mirrors[i];
        if (vacant.failed)
            adopt(pool, vacant.path, &refusal);
    }
    forget_surplus(topology, config->journal_devices.count);

    unsigned whole = 0;
    for (unsigned i = 0; i < topology->mirror_count; i++)
        whole += !topology->mirrors[i].failed;
    if (!whole)
        return error_set(error, ENOMEDIUM,
                         "the journal needs a device, and a blank one will do, but %s",
                         refusal.code ? refusal.text : "none is listed");
    if (refusal.code)
        log_warning("the journal runs without a mirror: %s", refusal.text);
    return disks_claim(pool, topology, ROLE_JOURNAL, error);
}

static int record_mirrors(void *context)
{
    struct error error;
    int code = pool_commit(context, pool_edit(context), &error);
    if (code)
        log_limited(LOG_LEVEL_ERROR, "cannot record the journal's mirrors: %s", error.text);
    return code;
}

static void mirror_dropped(void *context, const char *path)
{
    pool_notify(context, POOL_EVENT_DEVICE_FAILED, path);
}

static void create_area(struct pool *pool, bool unrecorded)
{
    const struct topology *topology = pool->topology;
    struct journal_area_description description = {
        .offset = DATA_OFFSET,
        .size_bytes = topology->journal_bytes,
        .identity = topology->journal_identity,
        .unrecorded = unrecorded,
        .record = record_mirrors,
        .dropped = mirror_dropped,
        .context = pool,
    };
    for (unsigned i = 0; i < topology->mirror_count; i++) {
        const struct disk *disk = disk_of(pool, topology->mirrors[i].id);
        if (disk && !topology->mirrors[i].failed)
            description.mirrors[i] = disk->device;
    }
    pool->area = journal_area_create(&description);
}

int journal_assemble(struct pool *pool, const struct pool_config *config, unsigned flags,
                     struct error *error)
{
    struct topology *topology = pool->topology;
    bool unrecorded = false;
    if (topology->journal_live) {
        int code = judge_mirrors(pool, &unrecorded, error);
        if (flags & POOL_OPEN_DISCARD_JOURNAL || (code && flags & POOL_OPEN_ACCEPT_JOURNAL_LOSS))
            accept_loss(pool);
        else if (code)
            return code;
    }
    pool->journal_is_blank = !topology->journal_live;
    if (topology->journal_live) {
        if (configured_bytes(config) != topology->journal_bytes)
            log_warning("the journal stays at %s until a start that follows `stridectl drain` and "
                        "a clean stop",
                        size_format(topology->journal_bytes).text);
    } else if (pool->read_only) {
        topology->journal_identity = new_identity();
    } else if (renew_journal(pool, config, error)) {
        return -error->code;
    }
    create_area(pool, unrecorded && topology->journal_live);
    return 0;
}
