#include "backend/rank/write_verify.h"

#include "backend/rank/verify.h"
#include "base/memory.h"

/* From here on, `lost` has only the blocks that stay lost. False if one is to change in part. */
static bool can_complete_blocks(struct window *window, unsigned index, const struct row_plan *plan,
                                const struct row_cover *cover)
{
    for (unsigned lane = 0; lane < window->rank->layout.data_lanes; lane++) {
        struct strip *strip = window_lane(window, index, lane);
        strip->lost &= ~blocks_covered(cover->lanes[lane].given);
        if (strip->lost & plan->written[lane])
            return false;
    }
    return true;
}

/*
 * The slices in which damage outlasts the write, and whose parity can be modified. That keeps all
 * that the parity knows of the damaged blocks, in case a member reads better another day.
 */
static block_mask slices_to_modify(struct window *window, unsigned index,
                                   const struct row_plan *plan, const struct row_cover *cover)
{
    const struct rank *rank = window->rank;
    const struct layout *layout = &rank->layout;
    uint64_t row = window->rows[index];
    block_mask lost = 0, disputed = 0, unproven = 0, absent = 0;
    for (unsigned lane = 0; lane < layout->columns; lane++) {
        const struct strip *strip = window_lane(window, index, lane);
        if (lane < layout->data_lanes) {
            lost |= strip->lost;
            disputed |= strip->disputed & ~blocks_covered(cover->lanes[lane].given);
            unproven |= plan->written[lane] & ~strip->matching;
            absent |= plan->written[lane] & ~strip_present_blocks(strip);
        } else if (member_is_current(rank, layout_column(layout, row, lane), row)) {
            absent |= ~strip_present_blocks(strip);
        }
    }
    /* With no sums at all, what a member gives is taken as right. */
    if (!rank->has_sums)
        unproven = 0;
    return ((lost & ~unproven) | disputed) & ~absent;
}

/*
 * New parity for these slices will rest on stand-ins for the unreadable blocks. The member must
 * hold one too if another block depends on it, and may if nobody needs the old contents.
 */
static void place_stand_ins(struct window *window, unsigned index, const struct row_cover *cover,
                            block_mask slices)
{
    unsigned data_lanes = window->rank->layout.data_lanes;
    block_mask one_absent = 0, two_absent = 0;
    for (unsigned lane = 0; lane < data_lanes; lane++) {
        block_mask absent = ~strip_present_blocks(window_lane(window, index, lane));
        two_absent |= one_absent & absent;
        one_absent |= absent;
    }
    for (unsigned lane = 0; lane < data_lanes; lane++) {
        struct strip *strip = window_lane(window, index, lane);
        strip->to_repair = slices & strip->unreadable & (~strip->lost | two_absent) &
                           ~blocks_covered(cover->lanes[lane].given);
    }
}

static bool replan_stripe(struct window *window, unsigned index, struct row_plan *plan,
                          const struct row_cover *cover)
{
    const struct strip *first = window_lane(window, index, 0);
    block_mask modified = slices_to_modify(window, index, plan, cover) & first->unsettled;
    plan->modified = (plan->modified & ~first->examined) | modified;
    /* Without a sum, a stand-in in the parity would later be read as data. */
    for (unsigned lane = 0; lane < window->rank->layout.data_lanes; lane++) {
        const struct strip *strip = window_lane(window, index, lane);
        if (strip->lost & strip->unmarked & ~modified)
            return false;
    }
    place_stand_ins(window, index, cover, first->unsettled & ~modified);
    return true;
}

static bool is_examined(struct window *window, unsigned index)
{
    for (unsigned column = 0; column < window->rank->layout.columns; column++)
        if (window_strip(window, index, column)->examined)
            return true;
    return false;
}

int write_verify_reads(struct window *window, struct row_plan *plans)
{
    struct rank *rank = window->rank;
    struct verify_counts counts = {0};
    struct verify_rules rules = {VERIFY_UNMATCHED, VERIFY_BY_KEEPER, REPAIR_ALL};
    if (window_finish_verified(window, rules, &counts) || rank->failed)
        return -EIO;
    for (unsigned index = 0; index < window->count; index++) {
        if (!is_examined(window, index))
            continue;
        struct row_cover cover;
        plan_cover(&rank->layout, plans[index].pieces, window->rows[index], &cover);
        if (!can_complete_blocks(window, index, &plans[index], &cover) ||
            (rank->layout.parity_lanes && !replan_stripe(window, index, &plans[index], &cover)))
            return -EIO;
    }
    window_repair(window);
    return rank->failed ? -EIO : 0;
}

static size_t list_changes(struct window *window, unsigned index, const struct row_plan *plan,
                           struct block_change *changes)
{
    const struct layout *layout = &window->rank->layout;
    uint64_t row = window->rows[index];
    struct row_cover cover;
    plan_cover(layout, plan->pieces, row, &cover);
    size_t count = 0;
    for (unsigned lane = 0; lane < layout->data_lanes; lane++) {
        uint64_t unit = layout_unit(layout, row, layout_column(layout, row, lane));
        if (!rank_unit_is_used(window->rank, unit))
            continue;
        block_mask left = plan->written[lane] & blocks_touched(cover.lanes[lane].changed);
        for (; left; left &= left - 1) {
            unsigned block = mask_first(left);
            changes[count++] = (struct block_change){
                .offset = window_offset(window, index, lane) + block * BLOCK_BYTES,
                .sectors = (uint8_t)(cover.lanes[lane].changed >> block * SEGMENT_SECTORS),
                .data = window_lane(window, index, lane)->data + block * BLOCK_BYTES};
        }
    }
    return count;
}

int write_announce(struct window *window, const struct row_plan *plans)
{
    struct rank *rank = window->rank;
    if (!rank->has_sums || window->count == 0)
        return 0;
    AUTO_FREE struct block_change *changes = must_calloc(
        (size_t)window->count * rank->layout.data_lanes * STRIP_BLOCKS, sizeof *changes);
    size_t count = 0;
    for (unsigned index = 0; index < window->count; index++)
        count += list_changes(window, index, &plans[index], changes + count);
    return count ? rank->sums.announce(rank->sums.context, rank->number, changes, count) : 0;
}

void write_list_sums(struct window *window, const struct row_plan *plans, struct sum_list *list)
{
    for (unsigned index = 0; window->rank->has_sums && index < window->count; index++)
        for (unsigned lane = 0; lane < window->rank->layout.data_lanes; lane++)
            for (block_mask left = plans[index].written[lane]; left; left &= left - 1) {
                size_t skip = mask_first(left) * BLOCK_BYTES;
                sum_list_add(list, window_offset(window, index, lane) + skip,
                             window_lane(window, index, lane)->data + skip);
            }
}
