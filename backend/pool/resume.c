/* Takes back the members of a rank that have returned, under whatever name. */
#include "backend/pool/internal.h"
#include "base/clock.h"
#include "base/memory.h"

/* A device that hung keeps its lock until its last command has ended. */
#define LET_GO_TRIES 3
#define LET_GO_PAUSE_NS (50 * NS_PER_MS)

static bool any_is_locked(struct pool *pool, const struct rank_entry *rank, uint32_t wanted)
{
    for (unsigned i = 0; i < rank->count; i++) {
        const struct disk *disk = disk_at(pool, rank->seats[i].path);
        if (wanted >> i & 1 && disk && disk->problem.code == EBUSY)
            return true;
    }
    return false;
}

/*
 * Looks where the members were last seen. Unless `given` is NULL, it also looks there, and wherever
 * else the pool has had a device.
 */
static void look_for(struct pool *pool, const struct topology *topology, unsigned number,
                     uint32_t wanted, const struct path_list *given)
{
    const struct rank_entry *rank = &topology->ranks[number];
    struct path_list paths = {0};
    for (unsigned i = 0; given && i < given->count; i++)
        path_list_add(&paths, given->paths[i]);
    for (struct seat_cursor at = {0}; topology_next_seat(topology, &at);) {
        bool is_wanted = at.role == ROLE_MEMBER && at.group == number && wanted >> at.position & 1;
        if (is_wanted || (given && !device_path_is_remote(at.seat->path)))
            path_list_add(&paths, at.seat->path);
    }
    for (unsigned i = 0; given && i < pool->listed.count; i++)
        path_list_add(&paths, pool->listed.paths[i]);

    disks_probe(pool, &paths);
    for (unsigned tries = 1; tries < LET_GO_TRIES && any_is_locked(pool, rank, wanted); tries++) {
        disks_close_unused(pool);
        thread_sleep(LET_GO_PAUSE_NS);
        disks_probe(pool, &paths);
    }
    path_list_free(&paths);

    list_for_each (link, &pool->disks) {
        struct disk *disk = container_of(link, struct disk, link);
        for (unsigned i = 0; i < rank->count; i++)
            if (wanted >> i & 1 && disk->label.device_id == rank->seats[i].id)
                disk_recognise(pool, disk, topology);
    }
}

/* Why the first of the given paths that has brought no member back has not; 0 if all have. */
static int explain_given(struct pool *pool, const struct rank_entry *rank,
                         const struct path_list *given, struct error *error)
{
    for (unsigned i = 0; i < given->count; i++) {
        const struct disk *disk = disk_at(pool, given->paths[i]);
        bool is_member = false;
        for (unsigned member = 0; disk && member < rank->count; member++)
            is_member |= disk->id == rank->seats[member].id;
        if (disk && disk->problem.code)
            return error_set(error, disk->problem.code, "%s", disk->problem.text);
        if (!is_member)
            return error_set(error, ENODEV,
                             "%s does not carry the label of a member of rank %s; check the path, "
                             "or rebuild on it with `rank replace`",
                             given->paths[i], rank->name);
    }
    return 0;
}

static int take_back(struct pool *pool, const struct rank_entry *rank, unsigned number,
                     uint32_t wanted, const struct path_list *given, struct error *error)
{
    assert_locked(&pool->admin_lock);
    struct device_region regions[RAID_MEMBERS_MAX];
    const char *paths[RAID_MEMBERS_MAX];
    const struct seat *absent = NULL;
    unsigned returned = 0;
    for (unsigned i = 0; i < rank->count; i++) {
        const struct seat *seat = &rank->seats[i];
        const struct disk *disk = wanted >> i & 1 ? disk_of(pool, seat->id) : NULL;
        regions[i] = (struct device_region){disk ? disk->device : NULL, seat->offset, seat->length};
        paths[i] = disk ? disk->path : seat->path;
        returned += disk != NULL;
        if (wanted >> i & 1 && !disk)
            absent = seat;
    }
    if (!returned && given && explain_given(pool, rank, given, error))
        return -error->code;
    if (!returned && absent)
        return error_set(
            error, ENODEV,
            "no member of rank %s has returned. %s: %s. Bring it back, give its new name "
            "with `rank resume %s DEVICE`, or use `rank replace`",
            rank->name, absent->path, seat_absence(pool, absent), rank->name);

    mutex_lock(&pool->label_lock);
    disks_tune(pool);
    mutex_unlock(&pool->label_lock);
    int code = rank_resume(pool->ranks[number], regions, paths, error);
    keeper_alarm(pool);
    /* Their labels have fallen behind, and their paths may be new. */
    return code ? code : pool_commit(pool, pool_edit(pool), error);
}

/* With `given` NULL, only remote members are sought. */
static int resume(struct pool *pool, unsigned rank, const struct path_list *given,
                  struct error *error)
{
    assert_locked(&pool->admin_lock);
    AUTO_FREE struct rank_status *status = must_calloc(1, sizeof *status);
    rank_get_settled_status(pool->ranks[rank], status);
    AUTO_FREE_TOPOLOGY struct topology *topology = pool_snapshot(pool);
    const struct rank_entry *entry = &topology->ranks[rank];
    uint32_t wanted = 0;
    for (unsigned i = 0; i < entry->count; i++)
        if (status->members[i].state == MEMBER_FAILED &&
            (given || device_path_is_remote(entry->seats[i].path))) {
            wanted |= 1U << i;
            member_release(pool, pool->ranks[rank], i, entry->seats[i].id);
        }
    if (!wanted && status->state != RANK_FAILED)
        return 0;
    look_for(pool, topology, rank, wanted, given);
    int code = take_back(pool, entry, rank, wanted, given, error);
    disks_close_unused(pool);
    return code;
}

int members_reconnect(struct pool *pool, unsigned rank, struct error *error)
{
    return resume(pool, rank, NULL, error);
}

int pool_resume_rank(struct pool *pool, const char *rank, const struct path_list *paths,
                     struct error *error)
{
    const struct path_list none = {0};
    paths = paths ? paths : &none;
    for (unsigned i = 0; i < paths->count; i++)
        if (config_check_path(paths->paths[i], error))
            return -EINVAL;
    SCOPED_LOCK(&pool->admin_lock);
    int number = pool_find_rank(pool, rank, error);
    if (number < 0)
        return number;
    /* A disk that was pulled and put back a moment ago still has its dead descriptor here. */
    watch_check_devices(pool);
    rank_retry(pool->ranks[number]);
    int code = resume(pool, number, paths, error);
    return code ? code : successors_resume(pool, number, paths, error);
}
