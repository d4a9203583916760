/* A rank's beginning and end. */
#include <stdio.h>

#include "backend/rank/deadlines.h"
#include "backend/rank/window.h"
#include "base/bits.h"
#include "base/memory.h"
#include "base/workers.h"

#define READER_THREADS_MAX 8

static void init_members(struct rank *rank, const struct rank_description *description)
{
    SCOPED_LOCK(&rank->lock);
    rank->record = description->record;
    for (unsigned i = 0; i < rank->layout.members; i++) {
        struct device_region region = description->regions[i];
        uint64_t whole_rows = rank->layout.rows;
        if (rank->record.members[i].state == MEMBER_FAILED) {
            region.device = NULL;
            whole_rows = 0;
        } else if (rank->record.members[i].state == MEMBER_REBUILDING) {
            whole_rows = min_u64(whole_rows, rank->record.members[i].rebuilt_bytes / STRIP_BYTES);
            rank->record.members[i].rebuilt_bytes = whole_rows * STRIP_BYTES;
        }
        member_at(rank, i)->tracked_rows = whole_rows;
        member_attach(rank, member_at(rank, i), &region, description->paths[i]);

        bool is_copying = rank->record.members[i].successor == SUCCESSOR_COPYING;
        region.device = is_copying ? description->successors[i].device : NULL;
        rank->record.members[i].copied_bytes =
            min_u64(rank->layout.rows, rank->record.members[i].copied_bytes / STRIP_BYTES) *
            STRIP_BYTES;
        member_attach(rank, successor_at(rank, i), &region, description->successors[i].path);
    }
    members_refresh(rank);
}

struct rank *rank_create(const struct rank_description *description)
{
    struct rank *rank = must_calloc(1, sizeof *rank);
    snprintf(rank->name, sizeof rank->name, "%s", description->name);
    rank->number = description->number;
    rank->rotational = description->rotational;
    rank->read_only = description->read_only;
    rank->hooks = description->hooks;
    rank->log = description->log;
    rank->sector_size = SECTOR_BYTES;

    uint64_t lengths[RAID_MEMBERS_MAX] = {0};
    for (unsigned i = 0; i < description->member_count; i++)
        lengths[i] = description->regions[i].length;
    layout_init(&rank->layout, description->level, description->member_count, lengths);
    if (rank->layout.parity_lanes)
        parity_init(&rank->code, rank->layout.data_lanes, rank->layout.parity_lanes);
    rank->used = must_calloc(BITS_WORDS(rank_unit_count(rank)) + 1, sizeof *rank->used);
    rank->readers = workers_create("rank-read", READER_THREADS_MAX);
    rank->deadlines = deadlines_create(rank);

    range_lock_init(&rank->claims);
    range_lock_init(&rank->window_use);
    range_lock_init(&rank->flux);
    mutex_init_long(&rank->record_lock);
    mutex_init(&rank->lock);
    condition_init(&rank->changed);
    init_members(rank, description);
    return rank;
}

void rank_destroy(struct rank *rank)
{
    if (!rank)
        return;
    rank_stop(rank, false);
    workers_destroy(rank->readers);
    deadlines_destroy(rank->deadlines);
    for (unsigned i = 0; i < RANK_WINDOWS; i++)
        window_destroy(rank->windows[i]);
    for (unsigned i = 0; i < rank->layout.members; i++)
        free(member_at(rank, i)->missed);
    range_lock_destroy(&rank->claims);
    range_lock_destroy(&rank->window_use);
    range_lock_destroy(&rank->flux);
    mutex_destroy(&rank->record_lock);
    mutex_destroy(&rank->lock);
    condition_destroy(&rank->changed);
    sum_list_free(&rank->vouched);
    free(rank->record_buffer);
    free((void *)rank->used);
    free(rank);
}
