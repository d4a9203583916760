#include "backend/rank/verify.h"

#include <inttypes.h>
#include <string.h>

#include "backend/rank/slice.h"
#include "backend/rank/stripe_log.h"
#include "base/log.h"

struct verification {
    struct window *window;
    struct verify_rules rules;
    struct verify_counts *counts;
    bool has_keeper;
    bool is_in_step; /* redundancy that disagrees is a fault, and not a write that was cut off */
    bool has_failed, parity_is_void;

    /* The slice at hand. */
    unsigned index, first_column, block;
};

static block_mask needed_in_set(struct window *window, unsigned index, unsigned first)
{
    block_mask needed = 0;
    for (unsigned i = 0; i < layout_set_columns(&window->rank->layout); i++)
        needed |= window_strip(window, index, first + i)->needed;
    return needed;
}

static bool row_is_needed(struct window *window, unsigned index)
{
    for (unsigned column = 0; column < window->rank->layout.columns; column++)
        if (window_strip(window, index, column)->needed)
            return true;
    return false;
}

int window_load_sums(struct window *window)
{
    struct rank *rank = window->rank;
    size_t row_blocks = (size_t)rank->layout.data_lanes * STRIP_BLOCKS;
    memset(window->sums, 0, window->count * row_blocks * sizeof *window->sums);
    for (unsigned index = 0, end; rank->has_sums && index < window->count; index = end) {
        end = index + 1;
        if (!row_is_needed(window, index))
            continue;
        while (end < window->count && window->rows[end] == window->rows[end - 1] + 1 &&
               row_is_needed(window, end))
            end++;
        int result =
            rank->sums.get(rank->sums.context, rank->number, window_offset(window, index, 0),
                           (end - index) * row_blocks, window_sums(window, index, 0));
        if (result)
            return result;
    }
    return 0;
}

/* The lane whose contents the set's `place`th block has, in the order of a slice. */
static unsigned lane_at(const struct layout *layout, unsigned first, unsigned place)
{
    return layout->parity_lanes ? place : first / layout->copies;
}

static unsigned column_at(const struct window *window, unsigned index, unsigned first,
                          unsigned place)
{
    const struct layout *layout = &window->rank->layout;
    return layout->parity_lanes ? layout_column(layout, window->rows[index], place) : first + place;
}

/* Marks the blocks that match, and returns those that leave a doubt. */
static block_mask check_strip(const struct verification *work, struct strip *strip,
                              const uint32_t *sums)
{
    bool needs_sum = work->has_keeper && work->rules.depth == VERIFY_UNMATCHED;
    block_mask doubtful = 0;
    for (unsigned block = 0; block < STRIP_BLOCKS; block++) {
        if (!(strip->valid >> block & 1))
            continue;
        if (sums[block] == SUM_UNKNOWN)
            doubtful |= needs_sum << block;
        else if (block_sum(strip->data + block * BLOCK_BYTES) == sums[block])
            strip->matching |= 1U << block;
        else
            doubtful |= 1U << block;
    }
    return doubtful;
}

static bool choose_slices(const struct verification *work, unsigned index, unsigned first)
{
    struct window *window = work->window;
    const struct layout *layout = &window->rank->layout;
    block_mask needed = needed_in_set(window, index, first);
    bool is_all = work->rules.depth == VERIFY_EVERYTHING;
    block_mask doubtful = is_all ? ALL_BLOCKS : 0;
    for (unsigned place = 0; needed && !is_all && place < layout_set_columns(layout); place++) {
        struct strip *strip = window_strip(window, index, column_at(window, index, first, place));
        unsigned lane = lane_at(layout, first, place);
        doubtful |= strip->unreadable | (strip->needed & ~strip->valid);
        if (lane < layout->data_lanes)
            doubtful |= check_strip(work, strip, window_sums(window, index, lane));
    }
    /* One read of each strip covers them all, and so replaces what lies between. */
    block_mask span = blocks_spanned(doubtful & needed);
    for (unsigned i = 0; i < layout_set_columns(layout); i++) {
        struct strip *strip = window_strip(window, index, first + i);
        strip->examined = span & needed;
        strip->matching &= ~span;
    }
    return span != 0;
}

static uint64_t offset_of(const struct verification *work, unsigned lane)
{
    return window_offset(work->window, work->index, lane) + work->block * BLOCK_BYTES;
}

static enum grade grade_block(void *context, unsigned place, const void *block)
{
    const struct verification *work = context;
    struct rank *rank = work->window->rank;
    unsigned lane = lane_at(&rank->layout, work->first_column, place);
    uint32_t sum = window_sums(work->window, work->index, lane)[work->block];
    if (sum != SUM_UNKNOWN && block_sum(block) == sum)
        return GRADE_MATCHES;
    if (!work->has_keeper)
        return sum == SUM_UNKNOWN ? GRADE_UNSURE : GRADE_WRONG;
    enum block_verdict verdict =
        rank->sums.judge(rank->sums.context, rank->number, offset_of(work, lane), block);
    return verdict == BLOCK_WILL_DO        ? GRADE_WILL_DO
           : verdict == BLOCK_MAY_BE_RIGHT ? GRADE_UNSURE
                                           : GRADE_WRONG;
}

static struct strip *strip_at(const struct verification *work, unsigned place)
{
    return window_strip(work->window, work->index,
                        column_at(work->window, work->index, work->first_column, place));
}

static void put_bit(block_mask *mask, unsigned block, bool value)
{
    *mask = (*mask & ~(1U << block)) | (unsigned)value << block;
}

static void keep_findings(const struct verification *work, const struct slice *slice, bool repairs)
{
    unsigned block = work->block;
    for (unsigned place = 0; place < layout_set_columns(slice->layout); place++) {
        struct strip *strip = strip_at(work, place);
        bool is_present = slice->present >> place & 1;
        bool is_unreadable = !is_present && strip->unreadable >> block & 1;
        bool is_corrected = slice->corrected >> place & 1;
        put_bit(&strip->valid, block, is_present || slice->can_fill);
        put_bit(&strip->reconstructed, block, !is_present && slice->can_fill);
        put_bit(&strip->unreadable, block, is_unreadable);
        put_bit(&strip->matching, block, slice->matching >> place & 1);
        put_bit(&strip->lost, block, slice->lost >> place & 1);
        put_bit(&strip->unmarked, block, slice->unmarked >> place & 1);
        put_bit(&strip->disputed, block, slice->disputed >> place & 1);
        put_bit(&strip->unsettled, block, !slice->is_settled);
        put_bit(&strip->to_repair, block,
                repairs && ((is_unreadable && slice->is_settled) ||
                            (is_corrected && work->rules.repairs == REPAIR_ALL)));
        work->counts->unreadable += is_unreadable;
    }
}

static void blame_members(const struct verification *work, const struct slice *slice)
{
    struct rank *rank = work->window->rank;
    uint64_t row = work->window->rows[work->index];
    /* With no sums at all, a disagreement counts though nobody can be blamed for it. */
    bool is_blind = work->rules.sums == VERIFY_BY_KEEPER && !work->has_keeper;
    unsigned mismatched = __builtin_popcount(slice->corrected & (is_blind ? ~0U : slice->blamed));
    work->counts->mismatched += mismatched;
    counter_add(&rank->counters.mismatches, mismatched);
    /* Given sums may be out of date, so it takes a right answer to show that another was wrong. */
    uint32_t blamed = slice->blamed & (work->has_keeper ? ~0U : slice->corrected);
    for (; blamed; blamed &= blamed - 1) {
        unsigned column =
            column_at(work->window, work->index, work->first_column, mask_first(blamed));
        member_note_wrong_block(rank, layout_member(&rank->layout, row, column), row);
    }
}

static void report_damage(const struct verification *work, const struct slice *slice)
{
    struct rank *rank = work->window->rank;
    uint32_t damaged = (slice->lost | slice->disputed) & (rank->layout.parity_lanes ? ~0U : 1);
    for (; damaged; damaged &= damaged - 1) {
        unsigned place = mask_first(damaged);
        bool is_lost = slice->lost >> place & 1;
        ++*(is_lost ? &work->counts->lost : &work->counts->disputed);
        if (!work->has_keeper)
            continue;
        uint64_t offset = offset_of(work, lane_at(&rank->layout, work->first_column, place));
        counter_add(is_lost ? &rank->counters.lost_blocks : &rank->counters.disputed_blocks, 1);
        rank->sums.note_damage(rank->sums.context, rank->number, offset,
                               is_lost ? BLOCK_LOST : BLOCK_DISPUTED);
        log_limited(LOG_LEVEL_ERROR, "rank %s: the block at offset %" PRIu64 " %s", rank->name,
                    offset,
                    is_lost ? "is lost: no member or combination of members gives it right"
                            : "disagrees with its redundancy, and has no checksum to settle that");
    }
}

static void examine_slice(struct verification *work)
{
    struct rank *rank = work->window->rank;
    const struct layout *layout = &rank->layout;
    bool has_sums = work->has_keeper || work->rules.sums == VERIFY_BY_GIVEN;
    struct slice slice = {.layout = layout,
                          .code = &rank->code,
                          .grade = has_sums ? grade_block : NULL,
                          .context = work,
                          .outvotes = work->is_in_step,
                          .data_wins = !work->is_in_step || !has_sums};
    for (unsigned place = 0; place < layout_set_columns(layout); place++) {
        const struct strip *strip = strip_at(work, place);
        slice.blocks[place] = strip->data + work->block * BLOCK_BYTES;
        if (!work->parity_is_void || place < layout->data_lanes)
            slice.present |= (uint32_t)(strip_present_blocks(strip) >> work->block & 1) << place;
    }
    slice_solve(&slice);

    /* Elsewhere nothing keeps the redundancy right. Units are not yet marked during recovery. */
    uint64_t unit = layout_unit(layout, work->window->rows[work->index], work->first_column);
    bool is_used = rank_unit_is_used(rank, unit);
    /* The keeper may call anything wrong once the rank has failed. */
    work->has_failed |= rank->failed;
    bool matters = !work->has_failed && (is_used || !work->has_keeper);
    keep_findings(work, &slice, matters && work->rules.repairs != REPAIR_NOTHING);
    if (matters && is_used && work->is_in_step && work->rules.repairs != REPAIR_UNREADABLE)
        blame_members(work, &slice);
    else if (work->rules.sums == VERIFY_BY_GIVEN)
        work->counts->mismatched += __builtin_popcount(slice.corrected);
    if (matters)
        report_damage(work, &slice);
}

/* After the reads, since a rank that has just failed says nothing about its data. */
static void take_stock(struct verification *work)
{
    struct rank *rank = work->window->rank;
    bool has_kept = stripe_log_has_kept(rank->log, rank->number);
    {
        SCOPED_LOCK(&rank->lock);
        work->has_failed = rank->failed;
    }
    work->is_in_step = work->rules.sums != VERIFY_AFTER_CRASH && !rank->needs_resync && !has_kept;
    work->parity_is_void = work->has_failed && has_kept && rank->layout.parity_lanes;
    if (rank->read_only)
        work->rules.repairs = REPAIR_NOTHING;
}

void window_verify(struct window *window, struct verify_rules rules, struct verify_counts *counts)
{
    const struct layout *layout = &window->rank->layout;
    struct verification work = {
        .window = window,
        .rules = rules,
        .counts = counts,
        .has_keeper = rules.sums == VERIFY_BY_KEEPER && window->rank->has_sums,
    };
    bool has_doubts = false;
    for (unsigned index = 0; index < window->count; index++)
        for (unsigned first = 0; first < layout->columns; first += layout_set_columns(layout))
            has_doubts |= choose_slices(&work, index, first);
    if (!has_doubts)
        return;
    window_read_examined(window);
    take_stock(&work);
    for (work.index = 0; work.index < window->count; work.index++) {
        for (work.first_column = 0; work.first_column < layout->columns;
             work.first_column += layout_set_columns(layout)) {
            block_mask left = window_strip(window, work.index, work.first_column)->examined;
            for (; left; left &= left - 1) {
                work.block = mask_first(left);
                examine_slice(&work);
            }
        }
    }
    window_repair(window);
}

static void queue_repairs(struct window *window, unsigned index, unsigned column)
{
    struct rank *rank = window->rank;
    struct strip *strip = window_strip(window, index, column);
    if (!strip->to_repair)
        return;
    uint64_t row = window->rows[index];
    unsigned member = layout_member(&rank->layout, row, column);
    block_mask blocks = strip->to_repair & member_held_blocks(rank, member, row);
    strip->to_repair = 0;
    sector_mask left = sectors_of_blocks(blocks);
    for (struct run run; mask_take_run(&left, &run);)
        window_queue(window, IO_WRITE, index, column, run);
    members_note_missed(rank, row, 1);
    if (blocks & strip->unreadable)
        log_limited(LOG_LEVEL_WARNING,
                    "rank %s: rewriting unreadable sectors of member %u in row %" PRIu64
                    "; replace the disk if this goes on",
                    rank->name, member, row);
}

/* It needs no `flux`: a read that depends on one of these blocks was in vain before, too. */
void window_repair(struct window *window)
{
    struct rank *rank = window->rank;
    bool skips_members = window->skips_members;
    window->skips_members = false;
    window->io_count = 0;
    for (unsigned column = 0; column < rank->layout.columns; column++)
        for (unsigned index = 0; index < window->count; index++)
            queue_repairs(window, index, column);
    window->skips_members = skips_members;
    if (window->io_count == 0)
        return;
    window_submit(window);
    window_wait(window);
    uint32_t written = 0;
    for (size_t i = 0; i < window->io_count; i++) {
        const struct member_io *io = &window->ios[i].member_io;
        written |= 1U << io->member;
        if (!io->completion.error)
            counter_add(&member_at(rank, io->member)->repaired_bytes, io->io.length);
    }
    window->io_count = 0;
    members_flush(rank, written);
}

int window_finish_verified(struct window *window, struct verify_rules rules,
                           struct verify_counts *counts)
{
    int result = window_load_sums(window);
    window_finish_reads(window);
    if (result == 0)
        window_verify(window, rules, counts);
    return result;
}
