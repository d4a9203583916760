/* Changes of a rank's members, and requests for background work. */
#include <assert.h>
#include <string.h>

#include "backend/rank/internal.h"
#include "base/memory.h"

void rank_release_member(struct rank *rank, unsigned member)
{
    SCOPED_LOCK(&rank->lock);
    member_detach(rank, member_at(rank, member));
}

static int check_removal(struct rank *rank, unsigned member, struct error *error)
{
    SCOPED_LOCK(&rank->lock);
    if (rank->failed && !layout_is_redundant(&rank->layout))
        return error_set(error, EINVAL,
                         "rank %s is %s and has no redundancy, so nothing can be rebuilt; bring "
                         "its members back and use 'rank resume %s' first",
                         rank->name, raid_name(rank->layout.level), rank->name);
    if (rank->failed)
        return error_set(error, EIO,
                         "rank %s has failed and cannot rebuild anything; bring its members back "
                         "and use 'rank resume %s' first",
                         rank->name, rank->name);
    /* A whole member gets a successor instead, so the rank never loses redundancy here. */
    if (!(members_lacking(rank) >> member & 1))
        return error_set(error, EAGAIN, "%s has become whole meanwhile; try again",
                         member_at(rank, member)->path);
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
    assert(record.members[member].successor == SUCCESSOR_NONE);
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

static int install_member(struct rank *rank, unsigned number, const struct device_region *region,
                          const char *path)
{
    SCOPED_LOCK(&rank->record_lock);
    struct rank_record record = rank->record;
    assert(record.members[number].state == MEMBER_FAILED);
    record.members[number].state = MEMBER_REBUILDING;
    record.members[number].rebuilt_bytes = 0;
    record_remove_holes(&record, number, false);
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
    struct member *member = member_at(rank, number);
    member->read_errors = member->wrong_bytes = member->repaired_bytes = 0;
    member_attach(rank, member, region, path);
    members_refresh(rank);
    rank_restart_tasks(rank);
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
            member_attach(rank, member_at(rank, i), &regions[i], paths[i]);
        }
    }
    members_refresh(rank);
    rank_restart_tasks(rank);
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

void rank_retry(struct rank *rank)
{
    SCOPED_LOCK(&rank->lock);
    if (rank->progress.rebuild_stalled || rank->progress.copy_stalled)
        rank_restart_tasks(rank);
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
    if (rank_due_task(rank) == RANK_TASK_NONE) {
        rank_task_changed(rank);
        progress->done_bytes = progress->total_bytes = 0;
    }
    progress->scrub_wanted = true;
    progress->scrub_row = progress->scrub_mismatches = progress->scrub_unreadable_bytes = 0;
    progress->scrub_disputes = 0;
    condition_broadcast(&rank->changed);
    return 0;
}
