/* From the pieces of a write to a window's reads, new contents and parity. It does no I/O. */
#pragma once

#include "backend/rank/window.h"

/* What the pieces give to one lane of a row. */
struct lane_cover {
    sector_mask given, changed;
};

struct row_cover {
    struct lane_cover lanes[RAID_MEMBERS_MAX];
    block_mask changed_blocks; /* in any lane */
    bool replayable;           /* the whole row */
};

/* The pieces from the first that reaches into some row. */
struct piece_list {
    const struct rank_piece *first, *end;
};

struct row_plan {
    struct piece_list pieces;
    /*
     * In these blocks the old data is taken out of the old parity, and the new put in. In the
     * others, parity is computed from all data lanes, reading what is not given.
     */
    block_mask modified;
    block_mask written[RAID_MEMBERS_MAX]; /* of each data lane, padding included */
    uint32_t padded_lanes;
    bool needs_redo;
};

void plan_cover(const struct layout *layout, struct piece_list pieces, uint64_t row,
                struct row_cover *cover);
/* Whether a crash in the middle of the row's write could harm what will be read again. */
bool plan_needs_redo(const struct rank *rank, uint64_t row, const struct row_cover *cover);
/* The size of the new data and parity in the blocks of `range`. */
size_t plan_redo_bytes(const struct layout *layout, const struct row_cover *cover,
                       block_mask range);
/* Sets what the row at `index` must read and write, for the blocks in `range`. */
void plan_row(struct window *window, unsigned index, const struct row_cover *cover,
              block_mask range, struct row_plan *plan);
/* Once the reads are in: puts the new data and parity in the strips. */
void plan_apply(struct window *window, unsigned index, const struct row_plan *plan);
