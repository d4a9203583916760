/* Changes of a rank's members, and requests for background work. */
#include <assert.h>
#include <string.h>

#include "backend/rank/internal.h"
#include "base/memory.h"

void rank_release_member(struct rank *rank, unsigned member)
{
    SCOPED_LOCK(&rank->lock);
    assert(member_at(rank, member)->away);
    while (member_at(rank, member)->users > 0)
        condition_wait(&rank->changed, &rank->lock);
    member_at(rank, member)->region.device = NULL;
}

static int check_removal(struct rank *rank, unsigned member, struct error *error)
{
    SCOPED_LOCK(&rank->lock);
    const char *path = member_at(rank, member)->path;
    if (!layout_is_redundant(&rank->layout))
        return error_set(
            error, EINVAL,
            "rank %s is %s and has no redundancy, so %s holds the only copy of its data",
            rank->name, raid_name(rank->layout.level), path);
    if (rank->failed)
        return error_set(error, EIO,
                         "rank %s has failed and cannot rebuild anything; bring its members back "
                         "and use 'rank resume %s' first",
                         rank->name, rank->name);
    uint32_t lacking = members_lacking(rank);
    if (!layout_survives(&rank->layout, lacking | 1U << member))
        return error_set(
            error, EBUSY,
            "%s holds the last good copy of data in rank %s; replace the failed member "
            "or let the rebuild end first",
            path, rank->name);
    if (lacking >> member & 1)
        return 0;
    if (rank->record.needs_resync)
        return error_set(error, EBUSY, "rank %s needs %s until its resync has ended; use 'wait'",
                         rank->name, path);
    for (unsigned i = 0; i < rank->record.hole_count; i++)
        if (!layout_survives(&rank->layout,
                             lacking | 1U << member | 1U << rank->record.holes[i].member))
            return error_set(error, EBUSY,
                             "%s holds the last good copy of rows that an earlier rebuild of rank "
                             "%s could not complete; write over or trim the unreadable data, then "
                             "use 'rank scrub'",
                             path, rank->name);
    return 0;
}

static int remove_member(struct rank *rank, unsigned member, struct error *error)
{
    /* A stripe that is half written can be reconstructed only after this. */
    int result = rank->failed ? 0 : rank_complete_writes(rank);
    if (result)
        return fail_to_record(rank, result, error);
    SCOPED_LOCK(&rank->record_lock);
    result = check_removal(rank, member, error);
    if (result)
        return result;
    struct rank_record record = rank->record;
    record.members[member].state = MEMBER_FAILED;
    result = members_commit(rank, &record);
    return result ? fail_to_record(rank, result, error) : 0;
}

int rank_remove_member(struct rank *rank, unsigned member, struct error *error)
{
    struct range_hold claim;
    range_lock_take_all(&rank->claims, &claim);
    int result = remove_member(rank, member, error);
    range_lock_release(&rank->claims, &claim);
    if (result == 0)
        rank_release_member(rank, member);
    return result;
}

static void restart_tasks(struct rank *rank)
{
    rank->progress.rebuild_stalled = false;
    members_refresh(rank);
    rank_task_changed(rank);
}

static int install_member(struct rank *rank, unsigned number, const struct device_region *region,
                          const char *path)
{
    SCOPED_LOCK(&rank->record_lock);
    struct rank_record record = rank->record;
    assert(record.members[number].state == MEMBER_FAILED);
    record.members[number].state = MEMBER_REBUILDING;
    record.members[number].rebuilt_bytes = 0;
    for (unsigned i = record.hole_count; i-- > 0;)
        record_remove_hole(&record, number, record.holes[i].row);
    /* Whatever the labels say after a failure, the old device's history no longer applies. */
    {
        SCOPED_LOCK(&rank->lock);
        member_at(rank, number)->tracked_rows = 0;
        free(member_at(rank, number)->missed);
        member_at(rank, number)->missed = NULL;
    }
    int result = members_commit(rank, &record);
    if (result)
        return result;
    SCOPED_LOCK(&rank->lock);
    member_attach(rank, number, region, path);
    restart_tasks(rank);
    return 0;
}

int rank_replace_member(struct rank *rank, unsigned member, const struct device_region *region,
                        const char *path, struct error *error)
{
    assert(region->device && region->length >= rank->layout.rows * STRIP_BYTES);
    struct range_hold claim;
    range_lock_take_all(&rank->claims, &claim);
    int result = install_member(rank, member, region, path);
    range_lock_release(&rank->claims, &claim);
    return result ? fail_to_record(rank, result, error) : 0;
}

/* A member that was only away is as good as it was. A stale one is rebuilt. */
static int take_back(struct rank *rank, const struct device_region *regions,
                     const char *const *paths)
{
    SCOPED_LOCK(&rank->record_lock);
    struct rank_record record = rank->record;
    for (unsigned i = 0; i < rank->layout.members; i++) {
        if (regions[i].device && record.members[i].state == MEMBER_FAILED) {
            record.members[i].state = MEMBER_REBUILDING;
            record.members[i].rebuilt_bytes = 0;
        }
    }
    int result = members_commit(rank, &record);
    if (result)
        return result;
    SCOPED_LOCK(&rank->lock);
    for (unsigned i = 0; i < rank->layout.members; i++) {
        if (regions[i].device) {
            assert(member_at(rank, i)->away);
            member_attach(rank, i, &regions[i], paths[i]);
        }
    }
    restart_tasks(rank);
    return 0;
}

static int resume(struct rank *rank, const struct device_region *regions, const char *const *paths,
                  struct error *error)
{
    int result = take_back(rank, regions, paths);
    if (result)
        return fail_to_record(rank, result, error);
    /* What a failed write left in their caches can now be read, so it must not vanish later. */
    members_flush(rank, UINT32_MAX);
    result = rank_complete_writes(rank);
    if (rank->failed)
        return error_set(error, EIO,
                         "rank %s is still failed: too few of its current members are back; 'rank "
                         "show %s' names those that are away",
                         rank->name, rank->name);
    if (result == 0)
        return 0;
    /* Half-written stripes must not be used to reconstruct. */
    SCOPED_LOCK(&rank->lock);
    for (unsigned i = 0; i < rank->layout.members; i++)
        if (regions[i].device)
            member_at(rank, i)->away = true;
    members_refresh(rank);
    return error_set(
        error, -result,
        "cannot complete the cut-off writes of rank %s: %s; check the journal's devices",
        rank->name, strerror(-result));
}

int rank_resume(struct rank *rank, const struct device_region *regions, const char *const *paths,
                struct error *error)
{
    struct range_hold claim, flux;
    range_lock_take_all(&rank->claims, &claim);
    range_lock_take_all(&rank->flux, &flux);
    int result = resume(rank, regions, paths, error);
    range_lock_release(&rank->flux, &flux);
    range_lock_release(&rank->claims, &claim);
    return result;
}

int rank_scrub(struct rank *rank, struct error *error)
{
    struct rank_progress *progress = &rank->progress;
    SCOPED_LOCK(&rank->lock);
    if (rank->failed)
        return error_set(error, EIO, "rank %s has failed; use 'rank resume %s' first", rank->name,
                         rank->name);
    if (progress->scrub_wanted)
        return 0;
    progress->scrub_wanted = true;
    progress->scrub_row = progress->scrub_mismatches = progress->scrub_unreadable_bytes = 0;
    condition_broadcast(&rank->changed);
    return 0;
}
