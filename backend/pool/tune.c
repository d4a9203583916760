/*
 * How long each device is waited for. To give up on one helps only if another can stand in for it,
 * or if it is only a cache. Otherwise that would turn a pause into I/O errors.
 */
#include "backend/pool/internal.h"
#include "backend/rank/layout.h"

static bool is_usable(struct pool *pool, const struct seat *seat)
{
    const struct disk *disk = disk_of(pool, seat->id);
    return disk && !disk->has_failed && !device_is_broken(disk->device);
}

static bool rank_needs(struct pool *pool, const struct rank_entry *rank, unsigned member)
{
    uint64_t lengths[RAID_MEMBERS_MAX] = {0};
    uint32_t lacking = 0;
    for (unsigned i = 0; i < rank->count; i++) {
        lengths[i] = rank->seats[i].length;
        if (rank->record.members[i].state != MEMBER_OK || !is_usable(pool, &rank->seats[i]))
            lacking |= 1U << i;
    }
    struct layout layout;
    layout_init(&layout, rank->level, rank->count, lengths);
    return !(lacking >> member & 1) && !layout_survives(&layout, lacking | 1U << member);
}

static bool journal_needs(struct pool *pool, unsigned mirror, unsigned whole)
{
    for (unsigned i = 0; i < pool->topology->mirror_count; i++)
        if (i != mirror && whole >> i & 1 && is_usable(pool, &pool->topology->mirrors[i]))
            return false;
    return whole >> mirror & 1;
}

/* It decides and marks under one lock, so of copies that stall together the last one is kept. */
bool disk_try_to_dismiss(struct disk *disk)
{
    struct pool *pool = disk->pool;
    unsigned whole = journal_area_whole(pool->area);
    SCOPED_LOCK(&pool->view_lock);
    const struct topology *topology = pool->topology;
    if (!topology)
        return true; /* the pool is being closed */
    struct seat_cursor at = topology_find(topology, disk->id, ROLE_MEMBER | ROLE_JOURNAL);
    if (at.seat &&
        (at.role == ROLE_MEMBER ? rank_needs(pool, &topology->ranks[at.group], at.position)
                                : journal_needs(pool, at.position, whole)))
        return false;
    disk->has_failed = true;
    return true;
}

static bool may_give_up(void *disk)
{
    return disk_try_to_dismiss(disk);
}

/* A sole copy has no timeout at all, which spares it the copy of the data that a timeout costs. */
void disks_tune(struct pool *pool)
{
    assert_locked(&pool->label_lock);
    const struct topology *topology = pool->topology;
    unsigned whole = journal_area_whole(pool->area);
    list_for_each (link, &pool->disks) {
        struct disk *disk = container_of(link, struct disk, link);
        struct seat_cursor at = topology_find(topology, disk->id, ANY_ROLE);
        if (!at.seat)
            continue;
        const struct rank_entry *rank = at.role & RANK_ROLES ? &topology->ranks[at.group] : NULL;
        bool is_sole_copy = at.role == ROLE_MEMBER
                                ? !rank_entry_is_redundant(rank)
                                : at.role == ROLE_JOURNAL && whole == 1U << at.position;
        device_set_timeout(disk->device, is_sole_copy ? 0 : pool->timeout_ms);
        device_supervise(disk->device,
                         &(struct device_supervision){pool->timeout_ms, may_give_up, disk});
        device_set_rotational(disk->device, rank && rank->rotational);
    }
}
