/* A rank's shape, and the units in use. */
#include <assert.h>

#include "backend/rank/internal.h"

uint64_t rank_size_for(enum raid_level level, unsigned member_count, const uint64_t *lengths)
{
    struct layout layout;
    layout_init(&layout, level, member_count, lengths);
    return layout.rows * layout_row_bytes(&layout);
}

uint64_t rank_unit_count(const struct rank *rank)
{
    return rank->layout.rows * layout_row_units(&rank->layout);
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
    assert(end <= rank_unit_count(rank));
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
    for (uint64_t unit = row * row_units; unit < rank_unit_count(rank);
         unit = round_down(unit, 64) + 64) {
        uint64_t word = rank->used[unit / 64] >> (unit % 64);
        if (word)
            return (unit + __builtin_ctzll(word)) / row_units;
    }
    return rank->layout.rows;
}

uint64_t rank_used_member_bytes(const struct rank *rank, uint64_t first, uint64_t end)
{
    unsigned row_units = layout_row_units(&rank->layout);
    uint64_t used = 0, end_unit = end * row_units;
    assert(end_unit <= rank_unit_count(rank));
    for (uint64_t unit = first * row_units, count; unit < end_unit; unit += count) {
        count = min_u64(end_unit - unit, 64 - unit % 64);
        used += __builtin_popcountll(rank->used[unit / 64] >> (unit % 64) << (64 - count));
    }
    return used * STRIP_BYTES / row_units;
}
