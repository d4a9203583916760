#include "backend/rank/intent.h"

#include <assert.h>

/* With `widens`, a full intent stretches its last entry over the gap. */
static bool add_sectors(struct stripe_header *intent, uint64_t first, unsigned count, bool widens)
{
    bool is_full = intent->entry_count == STRIPE_ENTRIES_MAX;
    if (intent->entry_count > 0) {
        struct stripe_entry *last = &intent->entries[intent->entry_count - 1];
        uint64_t joined = first + count - last->sector;
        if ((last->sector + last->sector_count == first || (is_full && widens)) &&
            joined <= UINT16_MAX) {
            last->sector_count = joined;
            return true;
        }
    }
    if (!is_full)
        intent->entries[intent->entry_count++] =
            (struct stripe_entry){.sector = first, .sector_count = count};
    return !is_full;
}

static sector_mask sectors_at_risk(const struct rank *rank, uint64_t row, unsigned lane,
                                   const struct row_cover *cover)
{
    const struct layout *layout = &rank->layout;
    if (layout->parity_lanes)
        return ALL_SECTORS;
    sector_mask changed = cover->lanes[lane].changed;
    bool is_padded = changed && !rank_unit_is_used(rank, row * layout->data_lanes + lane);
    return is_padded ? ALL_SECTORS : changed;
}

bool intent_add_row(struct stripe_header *intent, const struct rank *rank, uint64_t row,
                    const struct row_cover *cover)
{
    const struct layout *layout = &rank->layout;
    if (plan_needs_redo(rank, row, cover))
        return true;
    uint32_t count_before = intent->entry_count;
    struct stripe_entry last_before = intent->entries[count_before ? count_before - 1 : 0];
    for (unsigned lane = 0; lane < layout->data_lanes; lane++) {
        uint64_t start = (row * layout->data_lanes + lane) * TRACK_SECTORS;
        sector_mask left = sectors_at_risk(rank, row, lane, cover);
        for (struct run run; mask_take_run(&left, &run);) {
            if (add_sectors(intent, start + run.first, run.count, count_before == 0))
                continue;
            assert(count_before > 0);
            intent->entry_count = count_before;
            intent->entries[count_before - 1] = last_before;
            return false;
        }
    }
    return true;
}
