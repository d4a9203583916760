/* The administration of a rank's members: replace and scrub. */
#include <stdio.h>
#include <string.h>

#include "backend/pool/internal.h"
#include "base/log.h"
#include "base/memory.h"

int pool_find_rank(struct pool *pool, const char *name, struct error *error)
{
    assert_locked(&pool->admin_lock);
    for (unsigned i = 0; i < pool->rank_count; i++)
        if (strcmp(rank_name(pool->ranks[i]), name) == 0)
            return (int)i;
    return error_set(error, ENOENT, "there is no rank %s; `rank list` shows them", name);
}

void member_release(struct pool *pool, struct rank *rank, unsigned member, uint64_t id)
{
    assert_locked(&pool->admin_lock);
    rank_release_member(rank, member);
    struct disk *disk = disk_of(pool, id);
    if (disk)
        disk_disown(pool, disk);
    disks_close_unused(pool);
}

/* The seat changes hands while it is recorded as failed, so the newcomer never counts as whole. */
static int seat_newcomer(struct pool *pool, struct topology *plan, unsigned rank, unsigned member,
                         struct disk *disk, struct error *error)
{
    assert_locked(&pool->admin_lock);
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

/* For a member that is not whole: it leaves at once, and the disk is rebuilt from the others. */
static int rebuild_on(struct pool *pool, struct topology *plan, unsigned rank, unsigned member,
                      struct disk *disk, struct error *error)
{
    const struct seat *seat = &plan->ranks[rank].seats[member];
    struct device_region region = {disk->device, seat->offset, seat->length};
    int code = rank_remove_member(pool->ranks[rank], member, error);
    if (!code)
        code = seat_newcomer(pool, plan, rank, member, disk, error);
    return code ? code : rank_replace_member(pool->ranks[rank], member, &region, disk->path, error);
}

static int replace(struct pool *pool, unsigned rank, unsigned member, enum member_state state,
                   const char *path, struct demand *demand, struct error *error)
{
    AUTO_FREE_TOPOLOGY struct topology *plan = pool_snapshot(pool);
    const struct seat *old = &plan->ranks[rank].seats[member];
    demand->bytes = old->length;
    if (state == MEMBER_FAILED) {
        demand->succeeds = old->id;
        member_release(pool, pool->ranks[rank], member, old->id);
    }
    struct disk *disk;
    int code = disk_vet(pool, plan, path, demand, &disk, error);
    if (code)
        return code;
    return state == MEMBER_OK && !rank_is_failed(pool->ranks[rank])
               ? successor_add(pool, rank, member, disk, error)
               : rebuild_on(pool, plan, rank, member, disk, error);
}

int member_replace(struct pool *pool, unsigned rank, unsigned member, const char *path,
                   unsigned shares, bool force, struct error *error)
{
    assert_locked(&pool->admin_lock);
    AUTO_FREE struct rank_status *status = must_calloc(1, sizeof *status);
    rank_get_settled_status(pool->ranks[rank], status);
    const struct member_status *old = &status->members[member];
    bool is_copying = old->successor[0] && !old->successor_failed;
    bool calls_off = device_paths_match(old->path, path) &&
                     (is_copying || (old->successor_failed && old->state != MEMBER_FAILED));
    if (is_copying && !calls_off)
        return error_set(error, EBUSY,
                         "%s is being replaced by %s; use `wait`, or call that off with `rank "
                         "replace %s %s %s`",
                         old->path, old->successor, status->name, old->path, old->path);

    int code = old->successor[0] ? rank_remove_successor(pool->ranks[rank], member, error) : 0;
    disks_close_succeeded(pool);
    disks_close_unused(pool);
    if (code || calls_off)
        return code;
    char purpose[NAME_BYTES + 32];
    snprintf(purpose, sizeof purpose, "a member of rank %s", status->name);
    struct demand demand = {.purpose = purpose, .shares = shares, .force = force};
    code = replace(pool, rank, member, old->state, path, &demand, error);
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
    int number = pool_find_rank(pool, rank, error);
    int member = number < 0 ? number : find_member(pool->ranks[number], old_path, error);
    return member < 0 ? member
                      : member_replace(pool, number, member, new_path, ROLE_SPARE, force, error);
}

int pool_scrub_rank(struct pool *pool, const char *rank, struct error *error)
{
    SCOPED_LOCK(&pool->admin_lock);
    int number = pool_find_rank(pool, rank, error);
    if (number < 0)
        return number;
    watch_verify_labels(pool, number);
    return rank_scrub(pool->ranks[number], error);
}
