/* Adds or replaces a mirror of the journal while the pool runs. */
#include <assert.h>

#include "backend/pool/internal.h"
#include "base/log.h"

static void put_mirror(struct topology *topology, unsigned mirror, const struct seat *seat)
{
    assert(mirror <= topology->mirror_count && mirror < JOURNAL_MIRRORS_MAX);
    topology->mirrors[mirror] = *seat;
    topology->mirror_count = max_u64(topology->mirror_count, mirror + 1);
}

/* No other update may find the area and the topology at odds about who has the place. */
static int hand_over(struct pool *pool, unsigned mirror, const struct seat *seat,
                     struct device *device, struct error *error)
{
    struct topology *next = pool_edit(pool);
    struct device *old = journal_area_exchange(pool->area, mirror, device);
    put_mirror(next, mirror, seat);
    int code = pool_commit_locked(pool, next, error);
    if (code) {
        journal_area_exchange(pool->area, mirror, old);
        disks_tune(pool);
    }
    mutex_unlock(&pool->label_lock);
    return code;
}

static int choose_mirror(const struct topology *topology, unsigned whole, const char *old_path,
                         struct error *error)
{
    if (!old_path && topology->mirror_count == JOURNAL_MIRRORS_MAX)
        return error_set(error, ENOSPC, "the journal has %d mirrors already; replace one instead",
                         JOURNAL_MIRRORS_MAX);
    if (!old_path)
        return (int)topology->mirror_count;
    int chosen = -1;
    for (unsigned i = 0; i < topology->mirror_count; i++)
        if (device_paths_match(topology->mirrors[i].path, old_path) &&
            (chosen < 0 || !(whole >> i & 1)))
            chosen = (int)i;
    return chosen >= 0 ? chosen
                       : error_set(error, ENOENT,
                                   "%s is not a device of the journal; `journal show` lists them",
                                   old_path);
}

/* Closes a dropped mirror, unless a stride log uses it, so that its path can be opened afresh. */
static void release_mirror(struct pool *pool, const struct topology *topology, uint64_t id)
{
    assert_locked(&pool->admin_lock);
    struct disk *disk = disk_of(pool, id);
    if (!disk || disk->in_old_log || topology_find(topology, id, ROLE_LOG).seat)
        return;
    journal_area_quiesce(pool->area);
    disk_disown(pool, disk);
    disks_close_unused(pool);
}

static void set_copying(struct pool *pool, bool copying)
{
    SCOPED_LOCK(&pool->view_lock);
    pool->copying_journal = copying;
}

static int replace_mirror(struct pool *pool, const char *old_path, const char *new_path, bool force,
                          struct error *error)
{
    assert_locked(&pool->admin_lock);
    AUTO_FREE_TOPOLOGY struct topology *plan = pool_snapshot(pool);
    unsigned whole = journal_area_whole(pool->area);
    int mirror = choose_mirror(plan, whole, old_path, error);
    if (mirror < 0)
        return mirror;
    struct demand demand = journal_demand(plan, force);
    if (old_path && !(whole >> mirror & 1)) {
        demand.succeeds = plan->mirrors[mirror].id;
        release_mirror(pool, plan, demand.succeeds);
    }
    struct disk *disk;
    int code = disk_vet(pool, plan, new_path, &demand, &disk, error);
    if (code)
        return code;
    struct seat_cursor log = topology_find(plan, disk->id, ROLE_LOG);
    if (log.seat && log.seat->offset < DATA_OFFSET + plan->journal_bytes)
        return error_set(error, EBUSY,
                         "%s is in use: the stride log of cache %s fills it. Take it out with "
                         "`cache set`, and put it back afterwards",
                         new_path, plan->logs[log.group].name);

    struct seat seat;
    disk_seat(pool, disk, DATA_OFFSET, plan->journal_bytes, &seat);
    put_mirror(plan, mirror, &seat);
    device_set_timeout(disk->device, pool->timeout_ms);
    code = disks_claim(pool, plan, ROLE_JOURNAL, error);
    if (!code)
        code = journal_area_fill(pool->area, mirror, disk->device, error);
    if (!code)
        code = hand_over(pool, mirror, &seat, disk->device, error);
    journal_area_quiesce(pool->area);
    if (!code && !(journal_area_whole(pool->area) >> mirror & 1))
        return error_set(error, EIO, "%s failed as soon as it was whole; try another device",
                         new_path);
    if (!code)
        log_info("%s is now a mirror of the journal", new_path);
    return code;
}

int pool_replace_journal_device(struct pool *pool, const char *old_path, const char *new_path,
                                bool force, struct error *error)
{
    SCOPED_LOCK(&pool->admin_lock);
    set_copying(pool, true);
    int code = replace_mirror(pool, old_path, new_path, force, error);
    set_copying(pool, false);
    disks_close_unused(pool);
    return code;
}
