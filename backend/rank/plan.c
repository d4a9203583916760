#include "backend/rank/plan.h"

#include <string.h>

/* Walks the fragments that the pieces have in one row. */
struct row_walk {
    const struct layout *layout;
    struct piece_list pieces;
    uint64_t offset, end;
    struct fragment fragment;
    const uint8_t *data;
};

static struct row_walk walk_row(const struct layout *layout, struct piece_list pieces, uint64_t row)
{
    uint64_t row_bytes = layout_row_bytes(layout);
    return (struct row_walk){.layout = layout,
                             .pieces = pieces,
                             .offset = row * row_bytes,
                             .end = (row + 1) * row_bytes};
}

static bool next_fragment(struct row_walk *walk)
{
    for (; walk->pieces.first < walk->pieces.end; walk->pieces.first++) {
        const struct rank_piece *piece = walk->pieces.first;
        uint64_t offset = max_u64(walk->offset, piece->offset);
        if (offset >= walk->end)
            break;
        if (offset >= piece->offset + piece->length)
            continue;
        walk->fragment = layout_fragment(walk->layout, offset, piece->offset + piece->length);
        walk->data = (const uint8_t *)piece->data + (offset - piece->offset);
        walk->offset = offset + walk->fragment.length;
        return true;
    }
    return false;
}

void plan_cover(const struct layout *layout, struct piece_list pieces, uint64_t row,
                struct row_cover *cover)
{
    memset(cover->lanes, 0, layout->data_lanes * sizeof *cover->lanes);
    cover->changed_blocks = 0;
    uint64_t replayable_bytes = 0;
    for (struct row_walk walk = walk_row(layout, pieces, row); next_fragment(&walk);) {
        struct lane_cover *lane = &cover->lanes[walk.fragment.lane];
        sector_mask sectors = sectors_of_fragment(walk.fragment);
        lane->given |= sectors;
        if (walk.pieces.first->kind != RANK_PIECE_UNCHANGED) {
            lane->changed |= sectors;
            cover->changed_blocks |= blocks_touched(sectors);
        }
        if (walk.pieces.first->kind == RANK_PIECE_REPLAYABLE)
            replayable_bytes += walk.fragment.length;
    }
    cover->replayable = replayable_bytes == layout_row_bytes(layout);
}

bool plan_needs_redo(const struct rank *rank, uint64_t row, const struct row_cover *cover)
{
    return rank->layout.parity_lanes && !cover->replayable && rank_unit_is_used(rank, row);
}

size_t plan_redo_bytes(const struct layout *layout, const struct row_cover *cover, block_mask range)
{
    size_t blocks = layout->parity_lanes * __builtin_popcount(cover->changed_blocks & range);
    for (unsigned lane = 0; lane < layout->data_lanes; lane++)
        blocks += __builtin_popcount(blocks_touched(cover->lanes[lane].changed) & range);
    return blocks * BLOCK_BYTES;
}

static void plan_plain(struct window *window, unsigned index, const struct row_cover *cover,
                       struct row_plan *plan)
{
    const struct rank *rank = window->rank;
    const struct layout *layout = &rank->layout;
    for (unsigned lane = 0; lane < layout->data_lanes; lane++) {
        struct strip *strip = window_lane(window, index, lane);
        sector_mask given = cover->lanes[lane].given, changed = cover->lanes[lane].changed;
        uint64_t unit = window->rows[index] * layout->data_lanes + lane;
        if (changed && layout->copies > 1 && !rank_unit_is_used(rank, unit)) {
            plan->padded_lanes |= (uint32_t)(given != ALL_SECTORS) << lane;
            strip->changed = ALL_SECTORS;
        } else if (rank->sector_size == SECTOR_BYTES && !rank->has_sums) {
            strip->changed = changed;
            strip->known = given;
        } else {
            strip->changed = sectors_of_blocks(blocks_touched(changed));
            strip->known = sectors_of_blocks(blocks_covered(given));
            block_mask partial = blocks_touched(changed) & ~blocks_covered(given);
            if (partial && rank->has_sums && !rank_unit_is_used(rank, unit))
                plan->padded_lanes |= 1U << lane;
            else
                strip->needed = partial;
        }
    }
}

static void plan_whole_stripe(struct window *window, unsigned index, const struct row_cover *cover,
                              struct row_plan *plan)
{
    const struct layout *layout = &window->rank->layout;
    for (unsigned lane = 0; lane < layout->columns; lane++) {
        window_lane(window, index, lane)->changed = ALL_SECTORS;
        if (lane < layout->data_lanes && cover->lanes[lane].given != ALL_SECTORS)
            plan->padded_lanes |= 1U << lane;
    }
}

/* Counts disk visits before blocks. What must be reconstructed costs more than any plain way. */
static unsigned cost_of_reads(struct window *window, unsigned index, const block_mask *needed)
{
    struct rank *rank = window->rank;
    uint64_t row = window->rows[index];
    const unsigned visit = RAID_MEMBERS_MAX * STRIP_BLOCKS;
    unsigned cost = 0;
    for (unsigned lane = 0; lane < rank->layout.columns; lane++) {
        if (!needed[lane])
            continue;
        if (!member_holds(rank, layout_column(&rank->layout, row, lane), row))
            return 2 * RAID_MEMBERS_MAX * visit;
        cost += visit + __builtin_popcount(needed[lane]);
    }
    return cost;
}

static void plan_used_stripe(struct window *window, unsigned index, const struct row_cover *cover,
                             block_mask range, struct row_plan *plan)
{
    struct rank *rank = window->rank;
    const struct layout *layout = &rank->layout;
    uint64_t row = window->rows[index];
    block_mask blocks = cover->changed_blocks & range;
    block_mask to_modify[RAID_MEMBERS_MAX] = {0}, to_reconstruct[RAID_MEMBERS_MAX] = {0};
    for (unsigned lane = 0; lane < layout->data_lanes; lane++) {
        struct strip *strip = window_lane(window, index, lane);
        block_mask given = blocks_covered(cover->lanes[lane].given) & range;
        to_modify[lane] = blocks_touched(cover->lanes[lane].changed) & range;
        to_reconstruct[lane] = blocks & ~given;
        strip->changed = sectors_of_blocks(to_modify[lane]);
        strip->known = sectors_of_blocks(given);
    }
    for (unsigned lane = layout->data_lanes; lane < layout->columns; lane++) {
        window_lane(window, index, lane)->changed = sectors_of_blocks(blocks);
        /* A member that is only away may be back after a crash, and then gets the logged parity. */
        if (member_is_current(rank, layout_column(layout, row, lane), row))
            to_modify[lane] = blocks;
    }
    unsigned cost = cost_of_reads(window, index, to_reconstruct);
    bool modify = cost_of_reads(window, index, to_modify) < cost;
    plan->modified = modify ? ALL_BLOCKS : 0;
    for (unsigned lane = 0; lane < layout->columns; lane++)
        window_lane(window, index, lane)->needed = modify ? to_modify[lane] : to_reconstruct[lane];
    struct rank_counters *counters = &rank->counters;
    counter_add(modify ? &counters->modified_stripes
                : cost ? &counters->reconstructed_stripes
                       : &counters->full_stripes,
                1);
}

void plan_row(struct window *window, unsigned index, const struct row_cover *cover,
              block_mask range, struct row_plan *plan)
{
    struct rank *rank = window->rank;
    plan->padded_lanes = 0;
    plan->modified = 0;
    if (!rank->layout.parity_lanes) {
        plan_plain(window, index, cover, plan);
    } else if (plan->needs_redo) {
        plan_used_stripe(window, index, cover, range, plan);
    } else {
        plan_whole_stripe(window, index, cover, plan);
        counter_add(&rank->counters.full_stripes, 1);
    }
    for (unsigned lane = 0; lane < rank->layout.data_lanes; lane++)
        plan->written[lane] = blocks_touched(window_lane(window, index, lane)->changed);
}

static void toggle_changes(struct window *window, unsigned index, const struct row_plan *plan)
{
    for (unsigned lane = 0; lane < window->rank->layout.data_lanes; lane++) {
        sector_mask left = plan->written[lane] & plan->modified;
        for (struct run run; mask_take_run(&left, &run);) {
            uint8_t *lanes[RAID_MEMBERS_MAX];
            window_point_lanes(window, index, run.first, lanes);
            parity_toggle(&window->rank->code, lanes, lane, run.count * BLOCK_BYTES);
        }
    }
}

static void compute_parity(struct window *window, unsigned index, block_mask blocks)
{
    unsigned p_lane = window->rank->layout.data_lanes;
    sector_mask left = blocks_touched(window_lane(window, index, p_lane)->changed) & blocks;
    for (struct run run; mask_take_run(&left, &run);) {
        uint8_t *lanes[RAID_MEMBERS_MAX];
        window_point_lanes(window, index, run.first, lanes);
        parity_compute(&window->rank->code, lanes, run.count * BLOCK_BYTES);
    }
}

static void copy_pieces(struct window *window, unsigned index, const struct row_plan *plan)
{
    const struct layout *layout = &window->rank->layout;
    for (unsigned lane = 0; lane < layout->data_lanes; lane++)
        if (plan->padded_lanes >> lane & 1)
            memset(window_lane(window, index, lane)->data, 0, STRIP_BYTES);
    struct row_walk walk = walk_row(layout, plan->pieces, window->rows[index]);
    while (next_fragment(&walk)) {
        struct strip *strip = window_lane(window, index, walk.fragment.lane);
        /* A block that stays lost enters the parity as its member holds it. */
        sector_mask left = sectors_of_fragment(walk.fragment) & ~sectors_of_blocks(strip->lost);
        for (struct run run; mask_take_run(&left, &run);)
            memcpy(strip->data + run.first * SECTOR_BYTES,
                   walk.data + (run.first * SECTOR_BYTES - walk.fragment.offset),
                   run.count * SECTOR_BYTES);
    }
}

/* What was read may join two writes, unless that could take wrong data to another member. */
static block_mask blocks_to_join(struct window *window, unsigned index, unsigned column)
{
    const struct layout *layout = &window->rank->layout;
    const struct strip *strip = window_strip(window, index, column);
    if (!window->rank->has_sums)
        return strip->valid & ~strip->unsettled;
    for (unsigned lane = layout->data_lanes; lane < layout->data_lanes + layout->parity_lanes;
         lane++)
        if (strip == window_lane(window, index, lane))
            return strip_present_blocks(strip);
    return strip->matching;
}

/* Gives each copy the first one's memory, and leaves out members that a rebuild will serve. */
static void address_members(struct window *window, unsigned index)
{
    const struct layout *layout = &window->rank->layout;
    uint64_t row = window->rows[index];
    for (unsigned column = layout->columns; column-- > 0;) {
        struct strip *strip = window_strip(window, index, column);
        *strip = *window_strip(window, index, column - column % layout->copies);
        strip->known |= sectors_of_blocks(blocks_to_join(window, index, column));
        if (!member_is_current(window->rank, layout_member(layout, row, column), row))
            strip->changed = strip->known = 0;
    }
}

void plan_apply(struct window *window, unsigned index, const struct row_plan *plan)
{
    toggle_changes(window, index, plan);
    copy_pieces(window, index, plan);
    toggle_changes(window, index, plan);
    if (window->rank->layout.parity_lanes)
        compute_parity(window, index, ~plan->modified);
    address_members(window, index);
}
