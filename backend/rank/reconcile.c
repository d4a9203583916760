#include "backend/rank/reconcile.h"

#include <stdalign.h>
#include <string.h>

static uint8_t *block_of(struct window *window, unsigned index, unsigned column, unsigned block)
{
    return window_strip(window, index, column)->data + block * BLOCK_BYTES;
}

static bool mark_corrected(struct window *window, unsigned index, unsigned column, unsigned block)
{
    if (!(member_held_blocks(window->rank, column, window->rows[index]) >> block & 1))
        return false;
    window_strip(window, index, column)->changed |= sectors_of_blocks(1U << block);
    return true;
}

static bool correct_block(struct window *window, unsigned index, unsigned column, unsigned block,
                          const uint8_t *right)
{
    uint8_t *held = block_of(window, index, column, block);
    if (memcmp(held, right, BLOCK_BYTES) == 0)
        return false;
    memcpy(held, right, BLOCK_BYTES);
    return mark_corrected(window, index, column, block);
}

static unsigned reconcile_stripe(struct window *window, unsigned index, unsigned block,
                                 bool find_culprit)
{
    const struct rank *rank = window->rank;
    const struct layout *layout = &rank->layout;
    uint64_t row = window->rows[index];
    alignas(CACHE_LINE_BYTES) uint8_t parity[PARITY_LANES_MAX][BLOCK_BYTES];
    uint8_t *lanes[RAID_MEMBERS_MAX], *computed[RAID_MEMBERS_MAX];
    window_point_lanes(window, index, block, lanes);
    for (unsigned lane = 0; lane < layout->columns; lane++)
        computed[lane] =
            lane < layout->data_lanes ? lanes[lane] : parity[lane - layout->data_lanes];
    parity_compute(&rank->code, computed, BLOCK_BYTES);

    if (find_culprit && layout->parity_lanes == 2 &&
        memcmp(parity[0], lanes[layout->data_lanes], BLOCK_BYTES) != 0) {
        int culprit = parity_locate(&rank->code, lanes, computed + layout->data_lanes, BLOCK_BYTES);
        if (culprit >= 0) {
            parity_recover(&rank->code, lanes, 1U << culprit, BLOCK_BYTES);
            return mark_corrected(window, index, layout_column(layout, row, culprit), block);
        }
    }
    unsigned corrected = 0;
    for (unsigned lane = layout->data_lanes; lane < layout->columns; lane++)
        corrected +=
            correct_block(window, index, layout_column(layout, row, lane), block, computed[lane]);
    return corrected;
}

/* The first of the copies that most members agree on. Reconstructed ones have no vote. */
static unsigned elect_copy(struct window *window, unsigned index, unsigned first, unsigned block)
{
    unsigned copies = window->rank->layout.copies, best = first, best_votes = 0;
    for (unsigned column = first; column < first + copies && 2 * best_votes < copies; column++) {
        unsigned votes = 0;
        for (unsigned other = first; other < first + copies; other++)
            votes += !(window_strip(window, index, other)->reconstructed >> block & 1) &&
                     memcmp(block_of(window, index, column, block),
                            block_of(window, index, other, block), BLOCK_BYTES) == 0;
        if (votes > best_votes) {
            best = column;
            best_votes = votes;
        }
    }
    return best;
}

static unsigned reconcile_copies(struct window *window, unsigned index, unsigned first,
                                 unsigned block, bool find_culprit)
{
    unsigned copies = window->rank->layout.copies, corrected = 0;
    unsigned right = find_culprit && copies > 2 ? elect_copy(window, index, first, block) : first;
    for (unsigned column = first; column < first + copies; column++)
        if (column != right)
            corrected +=
                correct_block(window, index, column, block, block_of(window, index, right, block));
    return corrected;
}

unsigned reconcile_row(struct window *window, unsigned index, bool find_culprit)
{
    const struct layout *layout = &window->rank->layout;
    unsigned corrected = 0;
    for (unsigned first = 0; first < layout->columns; first += layout_set_columns(layout)) {
        block_mask valid = ALL_BLOCKS;
        for (unsigned i = 0; i < layout_set_columns(layout); i++)
            valid &= window_strip(window, index, first + i)->valid;
        for (unsigned block = 0; block < STRIP_BLOCKS; block++) {
            if (!(valid >> block & 1))
                continue;
            corrected += layout->parity_lanes
                             ? reconcile_stripe(window, index, block, find_culprit)
                             : reconcile_copies(window, index, first, block, find_culprit);
        }
    }
    return corrected;
}
