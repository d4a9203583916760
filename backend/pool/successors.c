/* The seats of devices that are to replace sound members, and what happens when they do. */
#include <assert.h>

#include "backend/pool/internal.h"
#include "base/memory.h"

/* Makes the seats agree with the rank's record. Returns the id of a member that has left, or 0. */
static uint64_t reseat(struct pool *pool, struct topology *next, unsigned rank, unsigned member)
{
    assert_locked(&pool->label_lock);
    struct rank_entry *entry = &next->ranks[rank];
    enum successor_state *state = &entry->record.members[member].successor;
    struct successor *successor = topology_successor(next, rank, member);
    if (!successor && *state == SUCCESSOR_NONE)
        return 0;
    if (!successor) {
        assert(pool->newcomer.rank == rank && pool->newcomer.member == member);
        assert(next->successor_count < POOL_SUCCESSORS_MAX);
        successor = &next->successors[next->successor_count++];
        *successor = pool->newcomer;
        topology_unseat_spare(next, successor->seat.id);
    }
    successor->seat.failed = *state == SUCCESSOR_FAILED;
    uint64_t left = 0;
    if (*state == SUCCESSOR_TAKES_OVER) {
        left = entry->seats[member].id;
        entry->seats[member] = successor->seat;
        *state = SUCCESSOR_NONE;
    }
    if (*state == SUCCESSOR_NONE)
        *successor = next->successors[--next->successor_count];
    return left;
}

int pool_commit_record(struct pool *pool, unsigned rank, const struct rank_record *record,
                       struct error *error)
{
    struct topology *next = pool_edit(pool);
    next->ranks[rank].record = *record;
    uint64_t left[RAID_MEMBERS_MAX] = {0};
    for (unsigned i = 0; i < next->ranks[rank].count; i++)
        left[i] = reseat(pool, next, rank, i);
    int code = pool_commit_locked(pool, next, error);
    for (unsigned i = 0; !code && i < RAID_MEMBERS_MAX; i++) {
        struct disk *disk = left[i] ? disk_of(pool, left[i]) : NULL;
        if (!disk)
            continue;
        mutex_lock(&pool->view_lock);
        disk->was_succeeded = true;
        mutex_unlock(&pool->view_lock);
        keeper_alarm(pool);
    }
    mutex_unlock(&pool->label_lock);
    return code;
}

int successor_add(struct pool *pool, unsigned rank, unsigned member, struct disk *disk,
                  struct error *error)
{
    assert_locked(&pool->admin_lock);
    AUTO_FREE_TOPOLOGY struct topology *plan = pool_snapshot(pool);
    if (plan->successor_count == POOL_SUCCESSORS_MAX)
        return error_set(error, ENOSPC, "at most %d members are replaced at once; use `wait` first",
                         POOL_SUCCESSORS_MAX);
    const struct seat *old = &plan->ranks[rank].seats[member];
    struct successor *successor = &plan->successors[plan->successor_count++];
    *successor = (struct successor){.rank = rank, .member = member};
    disk_seat(pool, disk, old->offset, old->length, &successor->seat);
    topology_unseat_spare(plan, disk->id);
    successor->seat.failed = true; /* in its first label, which knows of no copy */
    int code = disks_claim(pool, plan, ROLE_SUCCESSOR, error);
    if (code)
        return code;

    mutex_lock(&pool->label_lock);
    pool->newcomer = *successor;
    mutex_unlock(&pool->label_lock);
    return rank_add_successor(pool->ranks[rank], member, disk->device, disk->path, error);
}

static int resume_successor(struct pool *pool, const struct topology *topology,
                            const struct successor *successor, const struct path_list *given,
                            struct error *error)
{
    assert_locked(&pool->admin_lock);
    const struct seat *seat = &successor->seat;
    struct rank *rank = pool->ranks[successor->rank];
    rank_release_former_devices(rank);
    struct disk *disk = disk_of(pool, seat->id);
    if (disk)
        disk_disown(pool, disk);
    disks_close_unused(pool);

    disks_probe(pool, given);
    disks_probe(pool, &(struct path_list){(char *[]){(char *)seat->path}, 1});
    list_for_each (link, &pool->disks) {
        disk = container_of(link, struct disk, link);
        if (disk->label.device_id == seat->id)
            disk_recognise(pool, disk, topology);
    }
    disk = disk_of(pool, seat->id);
    if (!disk)
        return error_set(error, ENODEV,
                         "%s, which was to replace a member of rank %s, has not returned: %s. "
                         "Bring it back, or use `rank replace`",
                         seat->path, rank_name(rank), seat_absence(pool, seat));
    return rank_add_successor(rank, successor->member, disk->device, disk->path, error);
}

int successors_resume(struct pool *pool, unsigned rank, const struct path_list *given,
                      struct error *error)
{
    assert_locked(&pool->admin_lock);
    AUTO_FREE struct rank_status *status = must_calloc(1, sizeof *status);
    rank_get_settled_status(pool->ranks[rank], status);
    AUTO_FREE_TOPOLOGY struct topology *topology = pool_snapshot(pool);
    int code = 0;
    for (unsigned i = 0; !code && i < status->member_count; i++)
        if (status->members[i].successor_failed && status->members[i].state == MEMBER_OK)
            code = resume_successor(pool, topology, topology_successor(topology, rank, i), given,
                                    error);
    disks_close_unused(pool);
    return code;
}

static struct disk *find_succeeded(struct pool *pool)
{
    SCOPED_LOCK(&pool->view_lock);
    list_for_each (link, &pool->disks)
        if (container_of(link, struct disk, link)->was_succeeded)
            return container_of(link, struct disk, link);
    return NULL;
}

void disks_close_succeeded(struct pool *pool)
{
    assert_locked(&pool->admin_lock);
    for (struct disk *disk; (disk = find_succeeded(pool));) {
        for (unsigned i = 0; i < pool->rank_count; i++)
            rank_release_former_devices(pool->ranks[i]);
        mutex_lock(&pool->label_lock);
        mutex_lock(&pool->view_lock);
        disk->was_succeeded = false;
        mutex_unlock(&pool->view_lock);
        mutex_unlock(&pool->label_lock);
        disks_close_unused(pool);
    }
}
