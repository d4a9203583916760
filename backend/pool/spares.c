/* Hot spares: labelled devices that wait to stand in for a failed member of any rank. */
#include <string.h>

#include "backend/pool/internal.h"
#include "base/log.h"
#include "base/memory.h"

int spare_plan(struct pool *pool, struct topology *topology, const char *path, bool force,
               struct error *error)
{
    if (topology->spare_count == POOL_SPARES_MAX)
        return error_set(error, ENOSPC, "a pool takes at most %d spares", POOL_SPARES_MAX);
    struct demand demand = {
        .purpose = "a spare for the smallest member", .bytes = UINT64_MAX, .force = force};
    for (struct seat_cursor at = {0}; topology_next_seat(topology, &at);)
        if (at.role == ROLE_MEMBER && rank_entry_is_redundant(&topology->ranks[at.group]))
            demand.bytes = min_u64(demand.bytes, at.seat->length);
    if (demand.bytes == UINT64_MAX)
        demand.bytes = POOL_MEMBER_BYTES_MIN - DATA_OFFSET;

    struct disk *disk;
    int code = disk_vet(pool, topology, path, &demand, &disk, error);
    if (!code)
        disk_seat(pool, disk, DATA_OFFSET, round_down(device_size(disk->device) - DATA_OFFSET, MIB),
                  &topology->spares[topology->spare_count++]);
    return code;
}

/* A listed spare that has a label of the pool has been used or removed since, and stays so. */
void spares_assemble(struct pool *pool, const struct pool_config *config)
{
    for (unsigned i = 0; i < config->spares.count; i++) {
        const char *path = config->spares.paths[i];
        const struct disk *disk = disk_at(pool, path);
        struct error error;
        if (disk && !disk_is_of_pool(pool, disk) &&
            spare_plan(pool, pool->topology, path, false, &error)) {
            log_warning("a listed spare is left out: %s", error.text);
            pool->spare_left_out = true;
        }
    }
}

static int add_spare(struct pool *pool, const char *path, bool force, struct error *error)
{
    AUTO_FREE_TOPOLOGY struct topology *plan = pool_snapshot(pool);
    int code = spare_plan(pool, plan, path, force, error);
    if (!code)
        code = disks_claim(pool, plan, ROLE_SPARE, error);
    if (code)
        return code;
    struct topology *next = pool_edit(pool);
    next->spares[next->spare_count++] = plan->spares[plan->spare_count - 1];
    return pool_commit(pool, next, error);
}

int pool_add_spare(struct pool *pool, const char *path, bool force, struct error *error)
{
    SCOPED_LOCK(&pool->admin_lock);
    int code = add_spare(pool, path, force, error);
    disks_close_unused(pool);
    keeper_alarm(pool);
    return code;
}

int pool_remove_spare(struct pool *pool, const char *path, struct error *error)
{
    SCOPED_LOCK(&pool->admin_lock);
    AUTO_FREE_TOPOLOGY struct topology *topology = pool_snapshot(pool);
    for (unsigned i = 0; i < topology->spare_count; i++) {
        if (!device_paths_match(topology->spares[i].path, path))
            continue;
        struct topology *next = pool_edit(pool);
        topology_unseat_spare(next, topology->spares[i].id);
        int code = pool_commit(pool, next, error);
        disks_close_unused(pool);
        return code;
    }
    return error_set(error, ENOENT, "%s is not a spare of this pool; `status` lists them", path);
}

/* The smallest that will do, or NULL. */
static const struct seat *choose_spare(struct pool *pool, const struct topology *topology,
                                       uint64_t length)
{
    const struct seat *best = NULL;
    for (const struct seat *seat = topology->spares;
         seat < topology->spares + topology->spare_count; seat++)
        if (seat->length >= length && disk_of(pool, seat->id) &&
            (!best || seat->length < best->length))
            best = seat;
    return best;
}

static void deploy(struct pool *pool, unsigned rank, unsigned member)
{
    assert_locked(&pool->admin_lock);
    for (;;) {
        AUTO_FREE_TOPOLOGY struct topology *topology = pool_snapshot(pool);
        const struct rank_entry *entry = &topology->ranks[rank];
        const struct seat *spare = choose_spare(pool, topology, entry->seats[member].length);
        if (!spare || !rank_entry_is_redundant(entry))
            return;
        struct disk *disk = disk_of(pool, spare->id);
        struct label label = label_read(disk->device, pool->timeout_ms);
        topology_free(label.topology);
        if (label.verdict != LABEL_VALID || label.device_id != spare->id) {
            log_error("the spare %s has failed; remove it", spare->path);
            pool_notify(pool, POOL_EVENT_DEVICE_FAILED, spare->path);
            disk_disown(pool, disk);
            disks_close_unused(pool);
            continue;
        }
        struct error error;
        if (member_replace(pool, rank, member, spare->path, ROLE_SPARE, false, &error))
            log_limited(LOG_LEVEL_WARNING, "rank %s: the spare %s cannot step in: %s", entry->name,
                        spare->path, error.text);
        else
            log_info("rank %s: the spare %s steps in for %s", entry->name, spare->path,
                     entry->seats[member].path);
        return;
    }
}

void spares_deploy(struct pool *pool)
{
    assert_locked(&pool->admin_lock);
    AUTO_FREE struct rank_status *status = must_calloc(1, sizeof *status);
    for (unsigned rank = 0; rank < pool->rank_count; rank++) {
        rank_get_settled_status(pool->ranks[rank], status);
        for (unsigned i = 0; status->state != RANK_FAILED && i < status->member_count; i++)
            if (status->members[i].state == MEMBER_FAILED)
                deploy(pool, rank, i);
    }
}
