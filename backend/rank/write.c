/*
 * A write goes in rounds, each of as many rows as one intent record can name:
 *
 *   1. Claim the rows, and log them as an intent if any will be written without a redo record.
 *   2. Window by window: read, compute, log the redo record, write. The steps of three overlap.
 *   3. Flush, record the members that dropped out, and retire the records.
 *
 * If a step fails the records are kept, and carried out before the rank is written again.
 */
#include <assert.h>
#include <string.h>

#include "backend/rank/plan.h"
#include "backend/rank/stripe_log.h"
#include "base/memory.h"

_Static_assert(WINDOW_STRIPS *STRIP_BYTES <= STRIPE_PAYLOAD_BYTES_MAX &&
                   WINDOW_STRIPS <= STRIPE_ENTRIES_MAX,
               "one record must hold a window");

struct round {
    struct rank *rank;
    unsigned depth;
    struct piece_list pieces;
    struct stripe_header rows; /* those that change, as an intent */
    uint64_t first_row, end_row;
    struct stripe_slot *intent, *redo;
    uint32_t unflushed; /* members */

    /* What is still to be planned. */
    struct piece_list rest;
    uint64_t next_row;
    unsigned next_block;
    struct row_plan plans[RANK_WINDOWS][WINDOW_STRIPS];
};

static uint64_t piece_end(const struct rank_piece *piece)
{
    return piece->offset + piece->length;
}

/* False if the intent is full. */
static bool add_row(struct stripe_header *intent, uint64_t row)
{
    if (intent->entry_count > 0) {
        struct stripe_entry *last = &intent->entries[intent->entry_count - 1];
        if (last->row + last->row_count == row && last->row_count < UINT16_MAX) {
            last->row_count++;
            return true;
        }
    }
    if (intent->entry_count == STRIPE_ENTRIES_MAX)
        return false;
    intent->entries[intent->entry_count++] = (struct stripe_entry){.row = row, .row_count = 1};
    return true;
}

/* Takes the changed rows that follow the last round's. False if there are none. */
static bool choose_rows(struct round *round)
{
    uint64_t row_bytes = layout_row_bytes(&round->rank->layout);
    struct piece_list *pieces = &round->pieces;
    while (pieces->first < pieces->end && piece_end(pieces->first) <= round->end_row * row_bytes)
        pieces->first++;
    round->rows.entry_count = 0;
    bool has_room = true;
    for (const struct rank_piece *piece = pieces->first; piece < pieces->end && has_room; piece++) {
        if (piece->kind == RANK_PIECE_UNCHANGED || piece->length == 0)
            continue;
        uint64_t row = max_u64(round->end_row, piece->offset / row_bytes);
        while (row * row_bytes < piece_end(piece) && (has_room = add_row(&round->rows, row)))
            round->end_row = ++row;
    }
    round->first_row = round->rows.entries[0].row;
    return round->rows.entry_count > 0;
}

/* Calls `visit` for the changed pieces, cut to the round's rows, until it returns true. */
static bool any_change(struct round *round,
                       bool (*visit)(struct rank *rank, const struct rank_piece *piece))
{
    uint64_t row_bytes = layout_row_bytes(&round->rank->layout);
    for (const struct rank_piece *piece = round->pieces.first; piece < round->pieces.end; piece++) {
        uint64_t offset = max_u64(piece->offset, round->first_row * row_bytes);
        uint64_t end = min_u64(piece_end(piece), round->end_row * row_bytes);
        struct rank_piece part = {.offset = offset, .length = end - offset, .kind = piece->kind};
        if (piece->kind != RANK_PIECE_UNCHANGED && offset < end && visit(round->rank, &part))
            return true;
    }
    return false;
}

static bool may_lack_redo(struct rank *rank, const struct rank_piece *piece)
{
    if (!rank->layout.parity_lanes || piece->kind == RANK_PIECE_REPLAYABLE)
        return true;
    uint64_t unit_bytes = rank_unit_bytes(rank);
    for (uint64_t unit = piece->offset / unit_bytes; unit * unit_bytes < piece_end(piece); unit++)
        if (!rank_unit_is_used(rank, unit))
            return true;
    return false;
}

static bool mark_written(struct rank *rank, const struct rank_piece *piece)
{
    rank_mark_used(rank, piece->offset, piece->length);
    counter_add(&rank->counters.written_bytes, piece->length);
    return false;
}

static int log_intent(struct round *round)
{
    struct rank *rank = round->rank;
    /* A member and its successor can fall out of step as two copies can. */
    bool has_copies = layout_is_redundant(&rank->layout) || rank->has_successors;
    if (!has_copies || !any_change(round, may_lack_redo))
        return 0;
    int result = stripe_slot_take(rank->log, STRIPE_INTENT, rank->number, STRIPE_HEADER_BYTES,
                                  &round->intent);
    if (result)
        return result;
    AUTO_FREE uint8_t *record = must_alloc_aligned(STRIPE_HEADER_BYTES);
    counter_add(&rank->counters.logged_bytes, STRIPE_HEADER_BYTES);
    return stripe_slot_append(rank->log, round->intent, &round->rows, record);
}

/* Moves to the next row that a piece reaches into. False at the round's end. */
static bool seek_row(struct round *round)
{
    uint64_t row_bytes = layout_row_bytes(&round->rank->layout);
    struct piece_list *rest = &round->rest;
    while (rest->first < rest->end && piece_end(rest->first) <= round->next_row * row_bytes)
        rest->first++;
    if (rest->first == rest->end)
        return false;
    round->next_row = max_u64(round->next_row, rest->first->offset / row_bytes);
    return round->next_row < round->end_row;
}

/*
 * Cuts `range` down to the blocks whose redo fits the slot, beside `redo_bytes` of earlier rows.
 * Blocks at different heights in a stripe share no parity, so a stripe may be written in parts.
 */
static int fit_redo(struct round *round, const struct row_cover *cover, size_t *redo_bytes,
                    block_mask *range)
{
    struct rank *rank = round->rank;
    if (!round->redo) {
        size_t least = STRIPE_HEADER_BYTES + rank->layout.columns * BLOCK_BYTES;
        int result = stripe_slot_take(rank->log, STRIPE_REDO, rank->number, least, &round->redo);
        if (result)
            return result;
    }
    size_t room = round->redo->capacity - STRIPE_HEADER_BYTES - *redo_bytes;
    while (plan_redo_bytes(&rank->layout, cover, *range) > room)
        *range = *redo_bytes ? 0 : *range & *range >> 1;
    *redo_bytes += plan_redo_bytes(&rank->layout, cover, *range);
    return 0;
}

static int plan_window(struct round *round, struct window *window, struct row_plan *plans)
{
    struct rank *rank = round->rank;
    size_t redo_bytes = 0;
    while (window->count < window->capacity && seek_row(round)) {
        struct row_cover cover;
        plan_cover(&rank->layout, round->rest, round->next_row, &cover);
        /* Without parity, a row that does not change may still join two that do. */
        if (!cover.changed_blocks && rank->layout.parity_lanes) {
            round->next_row++;
            continue;
        }
        struct row_plan *plan = &plans[window->count];
        plan->pieces = round->rest;
        plan->needs_redo = round->next_block > 0 || plan_needs_redo(rank, round->next_row, &cover);
        block_mask range = ALL_BLOCKS << round->next_block;
        int result = plan->needs_redo ? fit_redo(round, &cover, &redo_bytes, &range) : 0;
        if (result || !range)
            return result;
        plan_row(window, window_add_row(window, round->next_row), &cover, range, plan);
        round->next_block = mask_last(range) + 1;
        if (cover.changed_blocks >> round->next_block)
            break;
        round->next_row++;
        round->next_block = 0;
    }
    return 0;
}

static int start_window(struct round *round, unsigned number)
{
    struct window *window = rank_window(round->rank, number);
    window_reset(window, IO_DESTAGE, round->depth);
    int result = plan_window(round, window, round->plans[number]);
    if (result == 0)
        window_start_reads(window);
    return result;
}

static int make_durable(struct round *round)
{
    members_flush(round->rank, round->unflushed);
    round->unflushed = 0;
    return members_record_drops(round->rank);
}

static void wait_for_windows(struct rank *rank, bool reads_too)
{
    for (unsigned i = 0; i < RANK_WINDOWS; i++)
        if (rank->windows[i] && (reads_too || rank->windows[i]->written))
            window_wait(rank->windows[i]);
}

static void gather_redo(struct window *window, const struct row_plan *plans,
                        struct stripe_header *header, uint8_t *payload)
{
    for (unsigned index = 0; index < window->count; index++) {
        for (unsigned member = 0; member < window->rank->layout.columns; member++) {
            const struct strip *strip = window_strip(window, index, member);
            sector_mask left = plans[index].needs_redo ? blocks_touched(strip->changed) : 0;
            if (left)
                header->entries[header->entry_count++] = (struct stripe_entry){
                    .row = window->rows[index], .member = member, .blocks = (block_mask)left};
            for (struct run run; mask_take_run(&left, &run);)
                payload = mempcpy(payload, strip->data + run.first * BLOCK_BYTES,
                                  run.count * BLOCK_BYTES);
        }
    }
}

static int log_redo(struct round *round, struct window *window, const struct row_plan *plans)
{
    struct rank *rank = round->rank;
    if (!round->redo)
        return 0;
    if (!rank->record_buffer)
        rank->record_buffer = must_alloc_aligned(STRIPE_RECORD_BYTES_MAX);
    struct stripe_header header = {.kind = STRIPE_REDO};
    gather_redo(window, plans, &header, rank->record_buffer + STRIPE_HEADER_BYTES);
    if (header.entry_count == 0)
        return 0;
    size_t length = stripe_record_bytes(&header);
    if (round->redo->filled + length > round->redo->capacity) {
        wait_for_windows(rank, false);
        int result = make_durable(round);
        if (result)
            return result;
        stripe_slot_rewind(round->redo);
    }
    counter_add(&rank->counters.logged_bytes, length);
    return stripe_slot_append(rank->log, round->redo, &header, rank->record_buffer);
}

static int finish_window(struct round *round, unsigned number)
{
    struct window *window = rank_window(round->rank, number);
    int result = window_finish_reads(window);
    if (result || round->rank->failed)
        return -EIO;
    for (unsigned index = 0; index < window->count; index++)
        plan_apply(window, index, &round->plans[number][index]);
    result = log_redo(round, window, round->plans[number]);
    if (result)
        return result;
    window_start_writes(window, true);
    round->unflushed |= window->written;
    return 0;
}

static int write_windows(struct round *round)
{
    struct rank *rank = round->rank;
    round->rest = round->pieces;
    round->next_row = round->first_row;
    round->next_block = 0;
    struct range_hold use;
    range_lock_take_all(&rank->window_use, &use);
    int result = start_window(round, 0);
    for (unsigned number = 0; result == 0; number = (number + 1) % RANK_WINDOWS) {
        bool is_last = !seek_row(round);
        if (!is_last)
            result = start_window(round, (number + 1) % RANK_WINDOWS);
        if (result == 0)
            result = finish_window(round, number);
        if (is_last)
            break;
    }
    wait_for_windows(rank, true);
    range_lock_release(&rank->window_use, &use);
    return result;
}

/* What the round did to the data on which the strip of a hole depends. */
struct hole_cover {
    block_mask touched, filled;
};

static struct hole_cover cover_hole(struct round *round, const struct rank_hole *hole)
{
    const struct layout *layout = &round->rank->layout;
    unsigned column = layout_member_column(layout, hole->member);
    struct row_cover row;
    plan_cover(layout, round->pieces, hole->row, &row);
    struct hole_cover cover = {.filled = ALL_BLOCKS};
    for (unsigned lane = 0; lane < layout->data_lanes; lane++) {
        if (layout->parity_lanes || lane == column / layout->copies) {
            cover.touched |= blocks_touched(row.lanes[lane].changed);
            cover.filled &= blocks_covered(row.lanes[lane].changed);
        }
    }
    /* A unit that was not in use is written whole, or holds nothing else of value. */
    if (cover.touched && !rank_unit_is_used(round->rank, layout_unit(layout, hole->row, column)))
        cover.filled = ALL_BLOCKS;
    const struct member *owner = hole->of_successor ? successor_at(round->rank, hole->member)
                                                    : member_at(round->rank, hole->member);
    if (owner->away || hole->row >= owner->current_rows)
        cover.filled = 0;
    return cover;
}

static bool can_be_read(struct rank *rank, uint64_t row, block_mask blocks)
{
    uint32_t missing[STRIP_BLOCKS] = {0};
    for (unsigned member = 0; member < rank->layout.members; member++) {
        block_mask lacking = blocks & ~member_held_blocks(rank, member, row);
        for (unsigned block = 0; block < STRIP_BLOCKS; block++)
            missing[block] |= (uint32_t)(lacking >> block & 1) << member;
    }
    for (unsigned block = 0; block < STRIP_BLOCKS; block++)
        if (!layout_survives(&rank->layout, missing[block]))
            return false;
    return true;
}

/* Closes the holes that were written over, and fails if a block that it wrote cannot be read. */
static int review_holes(struct round *round)
{
    struct rank *rank = round->rank;
    SCOPED_LOCK(&rank->record_lock);
    struct rank_record record = rank->record;
    struct {
        uint64_t row;
        block_mask blocks;
    } doubts[RANK_HOLES_MAX];
    unsigned doubt_count = 0;
    bool has_changed = false;
    for (unsigned i = record.hole_count; i-- > 0;) {
        struct rank_hole *hole = &record.holes[i];
        if (hole->row < round->first_row || hole->row >= round->end_row)
            continue;
        struct hole_cover cover = cover_hole(round, hole);
        has_changed |= (cover.filled & ~hole->kept) != 0;
        hole->kept |= cover.filled;
        doubts[doubt_count].row = hole->row;
        doubts[doubt_count++].blocks = cover.touched & ~hole->kept;
        if (hole->kept == ALL_BLOCKS)
            record_remove_hole(&record, hole);
    }
    int result = has_changed ? members_commit(rank, &record) : 0;
    for (unsigned i = 0; i < doubt_count && result == 0; i++)
        result = can_be_read(rank, doubts[i].row, doubts[i].blocks) ? 0 : -EIO;
    return result;
}

/* Retires the slot if the members are in order, and keeps it if not. Returns the first error. */
static int leave_slot(struct rank *rank, struct stripe_slot **slot, int result)
{
    if (*slot && result == 0)
        result = stripe_slot_retire(rank->log, *slot);
    else if (*slot)
        stripe_slot_keep(rank->log, *slot);
    *slot = NULL;
    return result;
}

static int write_round(struct round *round)
{
    struct rank *rank = round->rank;
    int result = members_record_drops(rank);
    if (result)
        return result;
    result = log_intent(round);
    if (result == 0)
        result = write_windows(round);
    int settled = make_durable(round);
    for (uint32_t i = 0; i < round->rows.entry_count; i++)
        members_note_missed(rank, round->rows.entries[i].row, round->rows.entries[i].row_count);
    result = result ? result : settled;
    if (result == 0 && rank->has_holes)
        result = review_holes(round);
    result = leave_slot(rank, &round->redo, result);
    result = leave_slot(rank, &round->intent, result);
    if (result == 0)
        any_change(round, mark_written);
    return result;
}

/* An earlier write's records must not outlive this one, or they would undo it after a crash. */
static int claim_rows(struct round *round, struct range_hold *claim)
{
    struct rank *rank = round->rank;
    range_lock_take(&rank->claims, claim, round->first_row, round->end_row - 1, false);
    if (rank->failed)
        return -EIO;
    if (!stripe_log_has_kept(rank->log, rank->number))
        return 0;
    range_lock_release(&rank->claims, claim);
    range_lock_take_all(&rank->claims, claim);
    return rank_complete_writes(rank);
}

int rank_write(struct rank *rank, const struct rank_piece *pieces, size_t count, unsigned depth)
{
    for (size_t i = 0; i < count; i++) {
        assert(pieces[i].offset % SECTOR_BYTES == 0 && pieces[i].length % SECTOR_BYTES == 0);
        assert(piece_end(&pieces[i]) <= (i + 1 < count ? pieces[i + 1].offset : rank_size(rank)));
    }
    if (rank->read_only)
        return -EROFS;
    if (count == 0)
        return 0;
    struct round round = {.rank = rank, .depth = depth, .pieces = {pieces, pieces + count}};
    int result = 0;
    while (result == 0 && choose_rows(&round)) {
        struct range_hold claim;
        result = claim_rows(&round, &claim);
        if (result == 0)
            result = write_round(&round);
        range_lock_release(&rank->claims, &claim);
    }
    if (result)
        counter_add(&rank->counters.failed_writes, 1);
    return result;
}
