/* How ranks are made from devices, and what the pool keeps for them. */
#include <stdio.h>
#include <string.h>

#include "backend/pool/internal.h"
#include "base/clock.h"
#include "base/log.h"
#include "base/size.h"

static void trim_to_smallest(struct rank_entry *rank)
{
    const struct seat *smallest = &rank->seats[0];
    for (unsigned i = 1; i < rank->count; i++)
        if (rank->seats[i].length < smallest->length)
            smallest = &rank->seats[i];
    uint64_t unused = 0;
    for (unsigned i = 0; i < rank->count; i++) {
        unused += rank->seats[i].length - smallest->length;
        rank->seats[i].length = smallest->length;
    }
    if (unused)
        log_warning("rank %s: its members differ in size, so each is used only up to the "
                    "smallest, %s (%s); %s stays unused",
                    rank->name, smallest->path, size_format(DATA_OFFSET + smallest->length).text,
                    size_format(unused).text);
}

int rank_plan(struct pool *pool, struct topology *topology, const struct rank_config *config,
              bool force, struct error *error)
{
    if (topology_rank(topology, config->name))
        return error_set(error, EEXIST, "there is a rank %s already; choose another name",
                         config->name);
    if (topology->rank_count == POOL_RANKS_MAX)
        return error_set(error, ENOSPC, "a pool takes at most %d ranks", POOL_RANKS_MAX);
    struct rank_entry *rank = topology_add_rank(topology);
    memcpy(rank->name, config->name, NAME_BYTES);
    rank->level = config->level;
    rank->created_unix_s = clock_unix_s();
    rank->rotational = config->speed == RANK_SPEED_HDD;

    struct demand demand = {.purpose = "a member of a rank",
                            .bytes = POOL_MEMBER_BYTES_MIN - DATA_OFFSET,
                            .force = force};
    for (unsigned i = 0; i < config->devices.count; i++) {
        struct disk *disk;
        int code = disk_vet(pool, topology, config->devices.paths[i], &demand, &disk, error);
        if (code)
            return code;
        uint64_t length = round_down(device_size(disk->device) - DATA_OFFSET, MIB);
        disk_seat(pool, disk, DATA_OFFSET, length, &rank->seats[rank->count++]);
        if (config->speed == RANK_SPEED_DETECT && device_seems_rotational(disk->device))
            rank->rotational = true;
    }
    if (rank->level != RAID_JBOD)
        trim_to_smallest(rank);
    return 0;
}

static int record_rank(void *context, unsigned rank_number, const struct rank_record *record)
{
    struct pool *pool = context;
    struct error error;
    int code = pool_commit_record(pool, rank_number, record, &error);
    if (code)
        log_limited(LOG_LEVEL_ERROR, "cannot record the state of rank %s: %s",
                    rank_name(pool->ranks[rank_number]), error.text);
    return code;
}

static void hear_rank(void *context, unsigned rank_number, enum rank_event event,
                      const struct device *device)
{
    static const enum pool_event events[] = {
        [RANK_EVENT_MEMBER_FAILED] = POOL_EVENT_DEVICE_FAILED,
        [RANK_EVENT_FAILED] = POOL_EVENT_RANK_FAILED,
        [RANK_EVENT_REBUILD_FINISHED] = POOL_EVENT_REBUILD_FINISHED,
        [RANK_EVENT_SCRUB_FINISHED] = POOL_EVENT_SCRUB_FINISHED,
    };
    struct pool *pool = context;
    char object[PATH_BYTES];
    mutex_lock(&pool->view_lock);
    snprintf(object, sizeof object, "%s",
             device ? device_path(device) : pool->topology->ranks[rank_number].name);
    list_for_each (link, &pool->disks) {
        struct disk *disk = container_of(link, struct disk, link);
        if (device && disk->device == device)
            disk->has_failed = true;
    }
    mutex_unlock(&pool->view_lock);
    keeper_alarm(pool);
    pool_notify(pool, events[event], object);
}

void rank_assemble(struct pool *pool)
{
    AUTO_FREE_TOPOLOGY struct topology *topology = pool_snapshot(pool);
    unsigned number = pool->rank_count;
    const struct rank_entry *rank = &topology->ranks[number];
    struct rank_description description = {
        .name = rank->name,
        .number = number,
        .level = rank->level,
        .rotational = rank->rotational,
        .read_only = pool->read_only,
        .member_count = rank->count,
        .record = rank->record,
        .hooks = {record_rank, hear_rank, pool},
        .log = pool->stripe_log,
    };
    for (unsigned i = 0; i < rank->count; i++) {
        const struct seat *seat = &rank->seats[i];
        const struct disk *disk = disk_of(pool, seat->id);
        description.regions[i] =
            (struct device_region){disk ? disk->device : NULL, seat->offset, seat->length};
        description.paths[i] = disk ? disk->path : seat->path;
        const struct successor *successor = topology_successor(topology, number, i);
        if (successor) {
            const struct disk *next = disk_of(pool, successor->seat.id);
            description.successors[i].device = next ? next->device : NULL;
            description.successors[i].path = next ? next->path : successor->seat.path;
        }
        if (disk && rank->record.members[i].state == MEMBER_FAILED)
            log_warning("rank %s: its member %s is stale; `stridectl rank resume %s` takes it back",
                        rank->name, disk->path, rank->name);
    }
    pool->ranks[number] = rank_create(&description);
    if (pool->sums.get)
        rank_use_sums(pool->ranks[number], &pool->sums);
    pool->rank_count = number + 1;
}

static int add_rank(struct pool *pool, const struct rank_config *config, bool force,
                    struct error *error)
{
    AUTO_FREE_TOPOLOGY struct topology *plan = pool_snapshot(pool);
    int code = config_check_rank(config, error);
    if (!code)
        code = rank_plan(pool, plan, config, force, error);
    if (!code)
        code = disks_claim(pool, plan, ROLE_MEMBER, error);
    if (code)
        return code;

    struct topology *next = pool_edit(pool);
    *topology_add_rank(next) = plan->ranks[plan->rank_count - 1];
    code = pool_commit(pool, next, error);
    if (code)
        return code;
    rank_assemble(pool);
    if (pool->running && !pool->tasks_stopped)
        rank_start(pool->ranks[pool->rank_count - 1]);
    return 0;
}

int pool_add_rank(struct pool *pool, const struct rank_config *config, bool force,
                  struct error *error)
{
    SCOPED_LOCK(&pool->admin_lock);
    int code = add_rank(pool, config, force, error);
    disks_close_unused(pool);
    return code;
}
