/* Which members are trusted for which rows, and how that reaches the labels. */
#include <stdio.h>
#include <string.h>

#include "backend/rank/internal.h"
#include "base/bits.h"
#include "base/log.h"
#include "base/memory.h"

static int find_hole(const struct rank_record *record, unsigned member, uint64_t row)
{
    for (unsigned i = 0; i < record->hole_count; i++)
        if (record->holes[i].member == member && record->holes[i].row == row)
            return (int)i;
    return -1;
}

bool record_has_hole(const struct rank_record *record, unsigned member, uint64_t row)
{
    return find_hole(record, member, row) >= 0;
}

void record_remove_hole(struct rank_record *record, unsigned member, uint64_t row)
{
    int at = find_hole(record, member, row);
    if (at >= 0)
        record->holes[at] = record->holes[--record->hole_count];
}

bool member_holds(struct rank *rank, unsigned member, uint64_t row)
{
    if (member_at(rank, member)->away || !member_is_current(rank, member, row))
        return false;
    if (!rank->has_holes)
        return true;
    SCOPED_LOCK(&rank->lock);
    return !record_has_hole(&rank->record, member, row);
}

uint32_t members_lacking(const struct rank *rank)
{
    assert_locked(&rank->lock);
    uint32_t lacking = 0;
    for (unsigned i = 0; i < rank->layout.members; i++)
        if (member_at(rank, i)->away || rank->record.members[i].state != MEMBER_OK)
            lacking |= 1U << i;
    return lacking;
}

void members_refresh(struct rank *rank)
{
    assert_locked(&rank->lock);
    const struct rank_record *record = &rank->record;
    rank->has_holes = record->hole_count > 0;
    rank->needs_resync = record->needs_resync;
    for (unsigned i = 0; i < rank->layout.members; i++) {
        struct member *member = member_at(rank, i);
        if (record->members[i].state == MEMBER_OK) {
            member->current_rows = EVERY_ROW;
        } else if (record->members[i].state == MEMBER_REBUILDING) {
            member->current_rows = record->members[i].rebuilt_bytes / STRIP_BYTES;
        } else {
            member->away = true;
            member->current_rows = 0;
        }
    }
    rank->failed = !layout_survives(&rank->layout, members_lacking(rank));
    condition_broadcast(&rank->changed);
}

void member_attach(struct rank *rank, unsigned number, const struct device_region *region,
                   const char *path)
{
    assert_locked(&rank->lock);
    struct member *member = member_at(rank, number);
    member->region = *region;
    if (path)
        snprintf(member->path, sizeof member->path, "%s", path);
    member->away = !region->device;
    if (region->device)
        rank->sector_size = max_u64(rank->sector_size, device_sector_size(region->device));
}

void member_drop(struct rank *rank, unsigned member, const char *what, int error)
{
    char path[PATH_BYTES];
    bool has_just_failed;
    {
        SCOPED_LOCK(&rank->lock);
        if (member_at(rank, member)->away)
            return;
        bool was_failed = rank->failed;
        member_at(rank, member)->away = true;
        members_refresh(rank);
        rank_task_changed(rank);
        has_just_failed = rank->failed && !was_failed;
        memcpy(path, member_at(rank, member)->path, sizeof path);
    }
    counter_add(&rank->counters.dropped_members, 1);
    log_error("rank %s: dropped %s after a failed %s (%s); use 'rank resume' if it returns, or "
              "'rank replace'",
              rank->name, path, what, strerror(-error));
    rank_notify(rank, RANK_EVENT_MEMBER_FAILED, member);
    if (has_just_failed) {
        log_error("rank %s has failed: too many members are away. Modified data stays in the "
                  "journal; bring them back and use 'rank resume %s'",
                  rank->name, rank->name);
        rank_notify(rank, RANK_EVENT_FAILED, member);
    }
}

void members_amend(struct rank *rank, const struct rank_record *record)
{
    assert_locked(&rank->record_lock);
    SCOPED_LOCK(&rank->lock);
    rank->record = *record;
    members_refresh(rank);
}

int members_commit(struct rank *rank, const struct rank_record *record)
{
    assert_locked(&rank->record_lock);
    if (rank->read_only)
        return -EROFS;
    int result = rank->hooks.record(rank->hooks.context, rank->number, record);
    if (result == 0)
        members_amend(rank, record);
    return result;
}

bool members_have_unrecorded(const struct rank *rank)
{
    assert_locked(&rank->lock);
    for (unsigned i = 0; i < rank->layout.members; i++)
        if (member_at(rank, i)->away && rank->record.members[i].state != MEMBER_FAILED)
            return true;
    return false;
}

void members_note_missed(struct rank *rank, uint64_t first_row, uint64_t count)
{
    if (!layout_is_redundant(&rank->layout))
        return;
    SCOPED_LOCK(&rank->lock);
    for (unsigned i = 0; i < rank->layout.members; i++) {
        struct member *member = member_at(rank, i);
        uint64_t from = member->away ? first_row : max_u64(first_row, member->current_rows);
        uint64_t end = min_u64(first_row + count, member->tracked_rows);
        if (from >= end)
            continue;
        if (!member->missed)
            member->missed = must_calloc(BITS_WORDS(rank->layout.rows), sizeof(uint64_t));
        bits_fill(member->missed, from, end, true);
    }
}

int fail_to_record(const struct rank *rank, int result, struct error *error)
{
    return error_set(error, -result, "cannot write the state of rank %s to the labels: %s",
                     rank->name, strerror(-result));
}
