/* Which members are trusted for which rows, and how that reaches the labels. */
#include <assert.h>
#include <stdio.h>
#include <string.h>

#include "backend/rank/internal.h"
#include "base/bits.h"
#include "base/log.h"
#include "base/memory.h"

block_mask member_kept_blocks(struct rank *rank, unsigned member, uint64_t row)
{
    if (!rank->has_holes)
        return ALL_BLOCKS;
    SCOPED_LOCK(&rank->lock);
    const struct rank_hole *hole = record_find_hole(&rank->record, member, false, row);
    return hole ? hole->kept : ALL_BLOCKS;
}

block_mask member_held_blocks(struct rank *rank, unsigned member, uint64_t row)
{
    if (member_at(rank, member)->away || !member_is_current(rank, member, row))
        return 0;
    return member_kept_blocks(rank, member, row);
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
    bool has_successors = false;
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
        if (record->members[i].successor == SUCCESSOR_COPYING) {
            successor_at(rank, i)->current_rows = record->members[i].copied_bytes / STRIP_BYTES;
            has_successors = true;
        } else {
            successor_at(rank, i)->away = true;
        }
    }
    rank->has_successors = has_successors;
    rank->failed = !layout_survives(&rank->layout, members_lacking(rank));
    condition_broadcast(&rank->changed);
}

void member_attach(struct rank *rank, struct member *member, const struct device_region *region,
                   const char *path)
{
    assert_locked(&rank->lock);
    member->region = *region;
    if (path)
        snprintf(member->path, sizeof member->path, "%s", path);
    member->failed_in_rebuild = false;
    latency_reset(&member->latency);
    member->away = !region->device;
    if (region->device)
        rank->sector_size = max_u64(rank->sector_size, device_sector_size(region->device));
}

void member_detach(struct rank *rank, struct member *member)
{
    assert_locked(&rank->lock);
    assert(member->away);
    while (member->users > 0)
        condition_wait(&rank->changed, &rank->lock);
    member->region.device = NULL;
}

void member_drop(struct rank *rank, struct member *member, const char *what, int error)
{
    assert(member->users > 0);
    char path[PATH_BYTES];
    bool has_just_failed;
    {
        SCOPED_LOCK(&rank->lock);
        if (member->away)
            return;
        bool was_failed = rank->failed;
        member->away = true;
        member->failed_in_rebuild = member->current_rows != EVERY_ROW;
        members_refresh(rank);
        rank_task_changed(rank);
        has_just_failed = rank->failed && !was_failed;
        memcpy(path, member->path, sizeof path);
    }
    counter_add(&rank->counters.dropped_members, 1);
    log_error("rank %s: dropped %s after a failed %s (%s); use 'rank resume' if it returns, or "
              "'rank replace'",
              rank->name, path, what, strerror(-error));
    rank_notify(rank, RANK_EVENT_MEMBER_FAILED, member->region.device);
    if (has_just_failed) {
        log_error("rank %s has failed: too many members are away. Modified data stays in the "
                  "journal; bring them back and use 'rank resume %s'",
                  rank->name, rank->name);
        rank_notify(rank, RANK_EVENT_FAILED, NULL);
    }
}

static void swap_in_successor(struct rank *rank, unsigned number)
{
    assert_locked(&rank->lock);
    struct member *member = member_at(rank, number), *successor = successor_at(rank, number);
    log_info("rank %s: %s has taken the place of %s", rank->name, successor->path, member->path);
    free(member->missed);
    member->missed = NULL;
    successor->tracked_rows = rank->record.members[number].rebuilt_bytes / STRIP_BYTES;
    rank->record.members[number].successor = SUCCESSOR_NONE;
    rank->swapped ^= 1U << number;
    rank_task_changed(rank);
}

void members_amend(struct rank *rank, const struct rank_record *record)
{
    assert_locked(&rank->record_lock);
    SCOPED_LOCK(&rank->lock);
    rank->record = *record;
    rank->has_holes |= record->hole_count > 0; /* before a successor that has some can be read */
    for (unsigned i = 0; i < rank->layout.members; i++)
        if (record->members[i].successor == SUCCESSOR_TAKES_OVER)
            swap_in_successor(rank, i);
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
        if ((member_at(rank, i)->away && rank->record.members[i].state != MEMBER_FAILED) ||
            (successor_at(rank, i)->away && rank->record.members[i].successor == SUCCESSOR_COPYING))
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
