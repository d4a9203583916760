/*
 * A write goes in rounds, each of as many rows as one intent record can name:
 *
 *   1. Claim the rows, and name in an intent what will be written without a redo record.
 *   2. Window by window: read, verify, compute, announce, log, write. The steps of three overlap.
 *   3. Flush, record the members that dropped out, retire the records, and hand over the sums.
 *
 * If a step fails the records are kept, and carried out before the rank is written again. A window
 * that is refused before it is logged only ends the round early.
 */
#include <assert.h>
#include <string.h>

#include "backend/rank/intent.h"
#include "backend/rank/stripe_log.h"
#include "backend/rank/write_verify.h"
#include "base/memory.h"

_Static_assert(WINDOW_STRIPS *STRIP_BYTES <= STRIPE_PAYLOAD_BYTES_MAX &&
                   WINDOW_STRIPS <= STRIPE_ENTRIES_MAX,
               "one record must hold a window");

struct round {
    struct rank *rank;
    unsigned depth;
    struct piece_list pieces;
    struct row_run {
        uint64_t first, count;
    } runs[STRIPE_ENTRIES_MAX]; /* the rows that change */
    unsigned run_count;
    struct stripe_header intended;
    uint64_t first_row, end_row;
    struct stripe_slot *intent, *redo;
    uint32_t unflushed; /* members */
    struct sum_list sums;
    int refusal; /* why a window was not written, though all before it were */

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

/* False if the round is full. */
static bool add_row(struct round *round, uint64_t row)
{
    if (round->run_count > 0) {
        struct row_run *last = &round->runs[round->run_count - 1];
        if (last->first + last->count == row && last->count < UINT16_MAX) {
            last->count++;
            return true;
        }
    }
    if (round->run_count == ARRAY_LENGTH(round->runs))
        return false;
    round->runs[round->run_count++] = (struct row_run){row, 1};
    return true;
}

/* Takes the changed rows that follow the last round's. False if there are none. */
static bool choose_rows(struct round *round)
{
    uint64_t row_bytes = layout_row_bytes(&round->rank->layout);
    struct piece_list *pieces = &round->pieces;
    while (pieces->first < pieces->end && piece_end(pieces->first) <= round->end_row * row_bytes)
        pieces->first++;
    round->run_count = 0;
    bool has_room = true;
    for (const struct rank_piece *piece = pieces->first; piece < pieces->end && has_room; piece++) {
        if (piece->kind == RANK_PIECE_UNCHANGED || piece->length == 0)
            continue;
        uint64_t row = max_u64(round->end_row, piece->offset / row_bytes);
        while (row * row_bytes < piece_end(piece) && (has_room = add_row(round, row)))
            round->end_row = ++row;
    }
    round->first_row = round->runs[0].first;
    return round->run_count > 0;
}

static void mark_written(struct round *round)
{
    struct rank *rank = round->rank;
    uint64_t row_bytes = layout_row_bytes(&rank->layout);
    for (const struct rank_piece *piece = round->pieces.first; piece < round->pieces.end; piece++) {
        uint64_t offset = max_u64(piece->offset, round->first_row * row_bytes);
        uint64_t end = min_u64(piece_end(piece), round->end_row * row_bytes);
        if (piece->kind == RANK_PIECE_UNCHANGED || offset >= end)
            continue;
        rank_mark_used(rank, offset, end - offset);
        counter_add(&rank->counters.written_bytes, end - offset);
    }
}

static void rewind_rows(struct round *round)
{
    round->rest = round->pieces;
    round->next_row = round->first_row;
    round->next_block = 0;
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

/* Ends the round before the first row that the intent has no room for. */
static int prepare_intent(struct round *round)
{
    struct rank *rank = round->rank;
    round->intended = (struct stripe_header){.names_sectors = true};
    /* A member and its successor can fall out of step as two copies can. */
    if (!layout_is_redundant(&rank->layout) && !rank->has_successors)
        return 0;
    for (rewind_rows(round); seek_row(round); round->next_row++) {
        struct row_cover cover;
        plan_cover(&rank->layout, round->rest, round->next_row, &cover);
        if (cover.changed_blocks &&
            !intent_add_row(&round->intended, rank, round->next_row, &cover))
            round->end_row = round->next_row;
    }
    if (round->intended.entry_count == 0)
        return 0;
    return stripe_slot_take(rank->log, STRIPE_INTENT, rank->number, STRIPE_HEADER_BYTES,
                            &round->intent);
}

/* As late as can be: recovery overwrites what the intent names, even if no write had begun. */
static int log_intent(struct round *round)
{
    if (!round->intent || round->intent->filled)
        return 0;
    AUTO_FREE uint8_t *record = must_alloc_aligned(STRIPE_HEADER_BYTES);
    counter_add(&round->rank->counters.logged_bytes, STRIPE_HEADER_BYTES);
    return stripe_slot_append(round->rank->log, round->intent, &round->intended, record);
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
    struct row_plan *plans = round->plans[number];
    round->refusal = write_verify_reads(window, plans);
    if (round->refusal)
        return 0;
    for (unsigned index = 0; index < window->count; index++)
        plan_apply(window, index, &plans[index]);
    round->refusal = write_announce(window, plans);
    if (round->refusal)
        return 0;
    int result = log_intent(round);
    if (result == 0)
        result = log_redo(round, window, plans);
    if (result)
        return result;
    window_start_writes(window, true);
    round->unflushed |= window->written;
    write_list_sums(window, plans, &round->sums);
    return 0;
}

static int write_windows(struct round *round)
{
    struct rank *rank = round->rank;
    rewind_rows(round);
    struct range_hold use;
    range_lock_take_all(&rank->window_use, &use);
    int result = start_window(round, 0);
    for (unsigned number = 0; result == 0; number = (number + 1) % RANK_WINDOWS) {
        bool is_last = !seek_row(round);
        if (!is_last)
            result = start_window(round, (number + 1) % RANK_WINDOWS);
        if (result == 0)
            result = finish_window(round, number);
        if (is_last || round->refusal)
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
    result = prepare_intent(round);
    if (result == 0)
        result = write_windows(round);
    int settled = make_durable(round);
    for (const struct row_run *run = round->runs;
         run < round->runs + round->run_count && run->first < round->end_row; run++)
        members_note_missed(rank, run->first, min_u64(run->count, round->end_row - run->first));
    result = result ? result : settled;
    if (result == 0 && !round->refusal && rank->has_holes)
        result = review_holes(round);
    result = leave_slot(rank, &round->redo, result);
    result = leave_slot(rank, &round->intent, result);
    bool is_put_off = result == 0 && round->refusal == -EAGAIN;
    result = result ? result : round->refusal;
    if (result == 0)
        mark_written(round);
    if (result == 0 || is_put_off)
        sum_list_put(&round->sums, &rank->sums, rank->number);
    sum_list_free(&round->sums);
    return result;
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
    AUTO_FREE struct round *round = must_calloc(1, sizeof *round);
    round->rank = rank;
    round->depth = depth;
    round->pieces = (struct piece_list){pieces, pieces + count};
    int result = 0;
    while (result == 0 && choose_rows(round)) {
        struct range_hold claim;
        result = rank_claim_rows(rank, &claim, round->first_row, round->end_row - 1);
        if (result == 0)
            result = write_round(round);
        range_lock_release(&rank->claims, &claim);
    }
    if (result && result != -EAGAIN)
        counter_add(&rank->counters.failed_writes, 1);
    return result;
}
