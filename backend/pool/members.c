/* The administration of a rank's members: replace, resume and scrub. */
#include <stdio.h>
#include <string.h>
#include <unistd.h>

#include "backend/pool/internal.h"
#include "base/clock.h"
#include "base/log.h"
#include "base/memory.h"

/* A device that hung keeps its lock until its last command has ended. */
#define LET_GO_TRIES 3
#define LET_GO_PAUSE_US 50000

static int find_rank(struct pool *pool, const char *name, struct error *error)
{
    for (unsigned i = 0; i < pool->rank_count; i++)
        if (strcmp(rank_name(pool->ranks[i]), name) == 0)
            return (int)i;
    return error_set(error, ENOENT, "there is no rank %s; `rank list` shows them", name);
}

/* Closes the device of a failed member, so that its path can be opened afresh. */
static void release(struct pool *pool, struct rank *rank, unsigned member, uint64_t id)
{
    rank_release_member(rank, member);
    struct disk *disk = disk_of(pool, id);
    if (disk)
        disk_disown(pool, disk);
    disks_close_unused(pool);
}

/* The seat changes hands while it is recorded as failed, so the newcomer is never taken as whole.
 */
static int seat_successor(struct pool *pool, struct topology *plan, unsigned rank, unsigned member,
                          struct disk *disk, struct error *error)
{
    struct seat *seat = &plan->ranks[rank].seats[member];
    disk_seat(pool, disk, seat->offset, seat->length, seat);
    topology_unseat_spare(plan, seat->id);
    int code = disks_claim(pool, plan, ROLE_MEMBER, error);
    if (code)
        return code;
    struct topology *next = pool_edit(pool);
    next->ranks[rank].seats[member] = *seat;
    next->ranks[rank].record.members[member].state = MEMBER_FAILED;
    topology_unseat_spare(next, seat->id);
    return pool_commit(pool, next, error);
}

int member_replace(struct pool *pool, unsigned rank, unsigned member, const char *path,
                   unsigned shares, bool force, struct error *error)
{
    AUTO_FREE_TOPOLOGY struct topology *plan = pool_snapshot(pool);
    AUTO_FREE struct rank_status *status = must_calloc(1, sizeof *status);
    struct seat old = plan->ranks[rank].seats[member];
    char purpose[NAME_BYTES + 32];
    snprintf(purpose, sizeof purpose, "a member of rank %s", plan->ranks[rank].name);
    struct demand demand = {purpose, old.length, shares, .force = force};

    rank_get_status(pool->ranks[rank], status);
    if (status->members[member].state == MEMBER_FAILED) {
        demand.succeeds = old.id;
        release(pool, pool->ranks[rank], member, old.id);
    }
    struct disk *disk;
    int code = disk_vet(pool, plan, path, &demand, &disk, error);
    if (!code)
        code = rank_remove_member(pool->ranks[rank], member, error);
    if (!code)
        code = seat_successor(pool, plan, rank, member, disk, error);
    if (!code)
        code = rank_replace_member(pool->ranks[rank], member,
                                   &(struct device_region){disk->device, old.offset, old.length},
                                   disk->path, error);
    disks_close_unused(pool);
    return code;
}

/* Names can be handed out anew, so a failed member and a sound one may go by the same. */
static int find_member(struct rank *rank, const char *path, struct error *error)
{
    AUTO_FREE struct rank_status *status = must_calloc(1, sizeof *status);
    rank_get_status(rank, status);
    int found = -1;
    for (unsigned i = 0; i < status->member_count; i++)
        if (device_paths_match(status->members[i].path, path) &&
            (found < 0 || status->members[i].state == MEMBER_FAILED))
            found = (int)i;
    return found >= 0 ? found
                      : error_set(error, ENOENT,
                                  "%s is not a member of rank %s; `rank show %s` lists them", path,
                                  status->name, status->name);
}

int pool_replace_member(struct pool *pool, const char *rank, const char *old_path,
                        const char *new_path, bool force, struct error *error)
{
    SCOPED_LOCK(&pool->admin_lock);
    int number = find_rank(pool, rank, error);
    int member = number < 0 ? number : find_member(pool->ranks[number], old_path, error);
    return member < 0 ? member
                      : member_replace(pool, number, member, new_path, ROLE_SPARE, force, error);
}

static bool any_is_locked(struct pool *pool, const struct rank_entry *rank, uint32_t wanted)
{
    for (unsigned i = 0; i < rank->count; i++) {
        const struct disk *disk = disk_at(pool, rank->seats[i].path);
        if (wanted >> i & 1 && disk && disk->problem.code == EBUSY)
            return true;
    }
    return false;
}

/* Looks where the members were last seen and, if `widely`, wherever else the pool has had one. */
static void look_for(struct pool *pool, const struct topology *topology, unsigned number,
                     uint32_t wanted, bool widely)
{
    const struct rank_entry *rank = &topology->ranks[number];
    struct path_list paths = {0};
    for (struct seat_cursor at = {0}; topology_next_seat(topology, &at);) {
        bool is_wanted = at.role == ROLE_MEMBER && at.group == number && wanted >> at.position & 1;
        if (is_wanted || (widely && !device_path_is_remote(at.seat->path)))
            path_list_add(&paths, at.seat->path);
    }
    for (unsigned i = 0; widely && i < pool->listed.count; i++)
        path_list_add(&paths, pool->listed.paths[i]);

    disks_probe(pool, &paths);
    for (unsigned tries = 1; tries < LET_GO_TRIES && any_is_locked(pool, rank, wanted); tries++) {
        disks_close_unused(pool);
        thread_sleep(LET_GO_PAUSE_US * NS_PER_US);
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

static int take_back(struct pool *pool, const struct rank_entry *rank, unsigned number,
                     uint32_t wanted, struct error *error)
{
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
    if (!returned && absent)
        return error_set(error, ENODEV,
                         "no member of rank %s has returned. %s: %s. Bring it back, or use `rank "
                         "replace`",
                         rank->name, absent->path, seat_absence(pool, absent));

    mutex_lock(&pool->label_lock);
    disks_tune(pool);
    mutex_unlock(&pool->label_lock);
    int code = rank_resume(pool->ranks[number], regions, paths, error);
    keeper_alarm(pool);
    /* Their labels have fallen behind, and their paths may be new. */
    return code ? code : pool_commit(pool, pool_edit(pool), error);
}

int members_resume(struct pool *pool, unsigned rank, bool remote_only, struct error *error)
{
    AUTO_FREE_TOPOLOGY struct topology *topology = pool_snapshot(pool);
    AUTO_FREE struct rank_status *status = must_calloc(1, sizeof *status);
    const struct rank_entry *entry = &topology->ranks[rank];
    uint32_t wanted = 0;
    rank_get_status(pool->ranks[rank], status);
    for (unsigned i = 0; i < entry->count; i++)
        if (status->members[i].state == MEMBER_FAILED &&
            (!remote_only || device_path_is_remote(entry->seats[i].path))) {
            wanted |= 1U << i;
            release(pool, pool->ranks[rank], i, entry->seats[i].id);
        }
    if (!wanted && status->state != RANK_FAILED)
        return 0;
    look_for(pool, topology, rank, wanted, !remote_only);
    int code = take_back(pool, entry, rank, wanted, error);
    disks_close_unused(pool);
    return code;
}

int pool_resume_rank(struct pool *pool, const char *rank, struct error *error)
{
    SCOPED_LOCK(&pool->admin_lock);
    int number = find_rank(pool, rank, error);
    return number < 0 ? number : members_resume(pool, number, false, error);
}

int pool_scrub_rank(struct pool *pool, const char *rank, struct error *error)
{
    SCOPED_LOCK(&pool->admin_lock);
    int number = find_rank(pool, rank, error);
    return number < 0 ? number : rank_scrub(pool->ranks[number], error);
}
