/* A rank's life, its shape, and the units in use. */
#include <assert.h>
#include <stdio.h>

#include "backend/rank/window.h"
#include "base/bits.h"
#include "base/memory.h"
#include "base/workers.h"

#define READER_THREADS_MAX 8

uint64_t rank_size_for(enum raid_level level, unsigned member_count, const uint64_t *lengths)
{
    struct layout layout;
    layout_init(&layout, level, member_count, lengths);
    return layout.rows * layout_row_bytes(&layout);
}

static uint64_t unit_count(const struct rank *rank)
{
    return rank->layout.rows * layout_row_units(&rank->layout);
}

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
        rank->members[i].tracked_rows = whole_rows;
        member_attach(rank, i, &region, description->paths[i]);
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
    rank->used = must_calloc(BITS_WORDS(unit_count(rank)) + 1, sizeof *rank->used);
    rank->readers = workers_create("rank-read", READER_THREADS_MAX);

    range_lock_init(&rank->claims);
    range_lock_init(&rank->turn);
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
    for (unsigned i = 0; i < RANK_WINDOWS; i++)
        window_destroy(rank->windows[i]);
    for (unsigned i = 0; i < rank->layout.members; i++)
        free(rank->members[i].missed);
    range_lock_destroy(&rank->claims);
    range_lock_destroy(&rank->turn);
    range_lock_destroy(&rank->flux);
    mutex_destroy(&rank->record_lock);
    mutex_destroy(&rank->lock);
    condition_destroy(&rank->changed);
    free(rank->record_buffer);
    free((void *)rank->used);
    free(rank);
}

const char *rank_name(const struct rank *rank)
{
    return rank->name;
}

uint64_t rank_size(const struct rank *rank)
{
    return rank->layout.rows * layout_row_bytes(&rank->layout);
}

uint32_t rank_unit_bytes(const struct rank *rank)
{
    return layout_row_bytes(&rank->layout) / layout_row_units(&rank->layout);
}

unsigned rank_sector_size(const struct rank *rank)
{
    return rank->sector_size;
}

bool rank_has_parity(const struct rank *rank)
{
    return rank->layout.parity_lanes > 0;
}

bool rank_is_rotational(const struct rank *rank)
{
    return rank->rotational;
}

bool rank_is_failed(const struct rank *rank)
{
    return rank->failed;
}

static void mark_units(struct rank *rank, uint64_t from, uint64_t end, bool used)
{
    assert(end <= unit_count(rank));
    while (from < end) {
        uint64_t count = min_u64(end - from, 64 - from % 64);
        uint64_t mask = ~0ULL >> (64 - count) << (from % 64);
        if (used)
            rank->used[from / 64] |= mask;
        else
            rank->used[from / 64] &= ~mask;
        from += count;
    }
}

void rank_mark_used(struct rank *rank, uint64_t offset, uint64_t length)
{
    uint64_t unit_bytes = rank_unit_bytes(rank);
    if (length > 0)
        mark_units(rank, offset / unit_bytes, divide_up(offset + length, unit_bytes), true);
}

void rank_mark_unused(struct rank *rank, uint64_t offset, uint64_t length)
{
    uint64_t unit_bytes = rank_unit_bytes(rank);
    mark_units(rank, divide_up(offset, unit_bytes), (offset + length) / unit_bytes, false);
}

bool rank_unit_is_used(const struct rank *rank, uint64_t unit)
{
    return rank->used[unit / 64] >> (unit % 64) & 1;
}

uint64_t rank_next_used_row(const struct rank *rank, uint64_t row)
{
    unsigned row_units = layout_row_units(&rank->layout);
    for (uint64_t unit = row * row_units; unit < unit_count(rank);
         unit = round_down(unit, 64) + 64) {
        uint64_t word = rank->used[unit / 64] >> (unit % 64);
        if (word)
            return (unit + __builtin_ctzll(word)) / row_units;
    }
    return rank->layout.rows;
}

struct window *rank_window(struct rank *rank, unsigned index)
{
    if (!rank->windows[index])
        rank->windows[index] = window_create(rank, WINDOW_STRIPS);
    return rank->windows[index];
}

void rank_notify(struct rank *rank, enum rank_event event, unsigned member)
{
    if (rank->hooks.notify)
        rank->hooks.notify(rank->hooks.context, rank->number, event, member);
}
