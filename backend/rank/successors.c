/* The beginning and the end of a replacement. pass.c does the copy, and drops.c meets failures. */
#include <assert.h>

#include "backend/rank/internal.h"

static int add_successor(struct rank *rank, unsigned number, struct device *device,
                         const char *path)
{
    SCOPED_LOCK(&rank->record_lock);
    struct rank_record record = rank->record;
    struct member *successor = successor_at(rank, number);
    {
        SCOPED_LOCK(&rank->lock);
        if (rank->failed || members_lacking(rank) >> number & 1)
            return -EAGAIN;
        member_detach(rank, successor);
    }
    record.members[number].successor = SUCCESSOR_COPYING;
    record.members[number].copied_bytes = 0;
    record_remove_holes(&record, number, true);
    int result = members_commit(rank, &record);
    if (result)
        return result;

    SCOPED_LOCK(&rank->lock);
    struct device_region region = member_at(rank, number)->region;
    region.device = device;
    successor->tracked_rows = 0;
    successor->read_errors = successor->wrong_bytes = successor->repaired_bytes = 0;
    member_attach(rank, successor, &region, path);
    rank_restart_tasks(rank);
    return 0;
}

int rank_add_successor(struct rank *rank, unsigned member, struct device *device, const char *path,
                       struct error *error)
{
    assert(device && member < rank->layout.members);
    /* A write that is under way would reach the successor only in part, and log no intent. */
    struct range_hold claim;
    range_lock_take_all(&rank->claims, &claim);
    int result = add_successor(rank, member, device, path);
    range_lock_release(&rank->claims, &claim);
    if (result == -EAGAIN)
        return error_set(error, EAGAIN, "rank %s has lost a member meanwhile; try again",
                         rank->name);
    return result ? fail_to_record(rank, result, error) : 0;
}

static int remove_successor(struct rank *rank, unsigned number, struct error *error)
{
    SCOPED_LOCK(&rank->record_lock);
    struct rank_record record = rank->record;
    if (record.members[number].successor == SUCCESSOR_NONE)
        return error_set(error, EALREADY, "the replacement in rank %s has ended meanwhile",
                         rank->name);
    record.members[number].successor = SUCCESSOR_NONE;
    record_remove_holes(&record, number, true);
    int result = members_commit(rank, &record);
    if (result)
        return fail_to_record(rank, result, error);
    SCOPED_LOCK(&rank->lock);
    member_detach(rank, successor_at(rank, number));
    rank_restart_tasks(rank);
    return 0;
}

int rank_remove_successor(struct rank *rank, unsigned member, struct error *error)
{
    struct range_hold claim;
    range_lock_take_all(&rank->claims, &claim);
    int result = remove_successor(rank, member, error);
    range_lock_release(&rank->claims, &claim);
    return result;
}

void rank_release_former_devices(struct rank *rank)
{
    struct member *former[RAID_MEMBERS_MAX];
    unsigned count = 0;
    {
        /* The labels may know of a change that the rank is still to take up. */
        SCOPED_LOCK(&rank->record_lock);
        for (unsigned i = 0; i < rank->layout.members; i++)
            if (successor_at(rank, i)->away)
                former[count++] = successor_at(rank, i);
    }
    SCOPED_LOCK(&rank->lock);
    while (count > 0)
        member_detach(rank, former[--count]);
}
