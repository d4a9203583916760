#include "backend/rank/pass.h"

#include <assert.h>
#include <inttypes.h>

#include "backend/rank/verify.h"
#include "base/bits.h"
#include "base/clock.h"
#include "base/log.h"
#include "base/memory.h"

struct pass {
    struct rank *rank;
    enum rank_task task;
    uint32_t targets; /* the members being rebuilt, or whose successors are being filled */
    uint64_t first_row, next_row;
    uint64_t done_row; /* all before it have been dealt with */
    uint64_t fill_requests;
    struct verify_counts counts;
    int error; /* the keeper's */
    bool has_adopted;
    uint32_t written;
    bool stalled;
    /* The record as the step found it, with the holes as the step leaves them. */
    struct rank_record record;
};

static bool fills_members(const struct pass *pass)
{
    return pass->task == RANK_TASK_REBUILD || pass->task == RANK_TASK_REPLACE;
}

static struct member *target_at(const struct pass *pass, unsigned number)
{
    return pass->task == RANK_TASK_REPLACE ? successor_at(pass->rank, number)
                                           : member_at(pass->rank, number);
}

static void pass_init(struct pass *pass, struct rank *rank, enum rank_task task)
{
    assert(task != RANK_TASK_NONE);
    SCOPED_LOCK(&rank->lock);
    *pass = (struct pass){.rank = rank,
                          .task = task,
                          .targets = rank_task_targets(rank, task),
                          .fill_requests = rank->progress.fill_requests,
                          .record = rank->record};
    uint64_t row = task == RANK_TASK_SCRUB    ? rank->progress.scrub_row
                   : task == RANK_TASK_FILL   ? rank->progress.fill_row
                   : task == RANK_TASK_RESYNC ? rank->progress.resync_row
                                              : rank->layout.rows;
    for (unsigned i = 0; i < rank->layout.members; i++)
        if (pass->targets >> i & 1)
            row = min_u64(row, target_at(pass, i)->current_rows);
    pass->first_row = pass->next_row = pass->done_row = row;
}

/* The first row from `row` on that any target is behind in. */
static uint64_t next_row_behind(const struct pass *pass, uint64_t row)
{
    const struct layout *layout = &pass->rank->layout;
    uint64_t next = layout->rows;
    SCOPED_LOCK(&pass->rank->lock);
    for (unsigned i = 0; i < layout->members; i++) {
        const struct member *member = target_at(pass, i);
        uint64_t from = max_u64(max_u64(row, layout->first_rows[i]), member->current_rows);
        if (!(pass->targets >> i & 1) || from >= layout_end_row(layout, i))
            continue;
        uint64_t end = min_u64(next, max_u64(from, member->tracked_rows));
        next = member->missed && from < end ? bits_find(member->missed, from, end, true) : end;
    }
    return next;
}

static bool is_behind(const struct pass *pass, unsigned number, uint64_t row)
{
    const struct member *member = target_at(pass, number);
    SCOPED_LOCK(&pass->rank->lock);
    return pass->targets >> number & 1 && row >= member->current_rows &&
           (row >= member->tracked_rows || (member->missed && bits_test(member->missed, row)));
}

/* Moves to the next row to visit. False at the rank's end. */
static bool seek_row(struct pass *pass)
{
    struct rank *rank = pass->rank;
    for (;;) {
        uint64_t used = rank_next_used_row(rank, pass->next_row);
        pass->next_row = fills_members(pass) ? next_row_behind(pass, used) : used;
        if (pass->next_row == used)
            return used < rank->layout.rows;
    }
}

/* The part of the task's work that lies in the rows [first, end), in bytes of one member. */
static uint64_t work_in(const struct pass *pass, uint64_t first, uint64_t end)
{
    const struct layout *layout = &pass->rank->layout;
    if (pass->targets) {
        first = max_u64(first, layout->first_rows[mask_first(pass->targets)]);
        end = min_u64(end, layout_end_row(layout, mask_last(pass->targets)));
    }
    return rank_used_member_bytes(pass->rank, first, end);
}

struct pass_measure pass_measure(struct rank *rank, enum rank_task task)
{
    struct pass pass;
    pass_init(&pass, rank, task);
    uint64_t done_bytes = work_in(&pass, 0, pass.first_row);
    return (struct pass_measure){done_bytes,
                                 done_bytes + work_in(&pass, pass.first_row, rank->layout.rows)};
}

static void start_window(struct pass *pass, struct window *window, uint64_t deadline_ns)
{
    struct rank *rank = pass->rank;
    window_reset(window, IO_REBUILD, 0);
    window->skips_members = pass->task == RANK_TASK_REPLACE;
    if (pass->next_row > pass->first_row && clock_now_ns() >= deadline_ns)
        return;
    for (; window->count < window->capacity && seek_row(pass); pass->next_row++) {
        uint64_t row = pass->next_row;
        unsigned index = window_add_row(window, row);
        for (unsigned column = 0; column < rank->layout.columns; column++)
            if (rank_unit_is_used(rank, layout_unit(&rank->layout, row, column)) &&
                (!fills_members(pass) ||
                 is_behind(pass, layout_member(&rank->layout, row, column), row)))
                window_strip(window, index, column)->needed = ALL_BLOCKS;
    }
    window_start_reads(window);
}

/* Writes what could be had of a strip. False if that is not all, and there is no room to note so.
 */
static bool fill_strip(struct pass *pass, struct strip *strip, unsigned member, uint64_t row)
{
    struct rank *rank = pass->rank;
    struct rank_record *record = &pass->record;
    bool of_successor = pass->task == RANK_TASK_REPLACE;
    struct rank_hole *old = record_find_hole(record, member, of_successor, row);
    if (old)
        record_remove_hole(record, old);
    if (strip->valid != ALL_BLOCKS) {
        if (record->hole_count == RANK_HOLES_MAX)
            return false;
        record->holes[record->hole_count++] = (struct rank_hole){
            .row = row, .member = member, .of_successor = of_successor, .kept = strip->valid};
        log_limited(LOG_LEVEL_ERROR,
                    "rank %s: part of row %" PRIu64 " of member %u can be neither read nor "
                    "reconstructed; reads of what is lost will fail until it is written again",
                    rank->name, row, member);
    }
    strip->changed = sectors_of_blocks(strip->valid);
    counter_add(&rank->counters.rebuilt_bytes, __builtin_popcount(strip->valid) * BLOCK_BYTES);
    return true;
}

static bool visit_row(struct pass *pass, struct window *window, unsigned index)
{
    struct rank *rank = pass->rank;
    uint64_t row = window->rows[index];
    for (unsigned column = 0; column < rank->layout.columns; column++) {
        struct strip *strip = window_strip(window, index, column);
        unsigned member = layout_member(&rank->layout, row, column);
        if (!strip->needed || target_at(pass, member)->away)
            continue;
        bool is_hole = member_is_current(rank, member, row) &&
                       record_find_hole(&pass->record, member, false, row);
        if ((fills_members(pass) || is_hole) && !fill_strip(pass, strip, member, row))
            return false;
    }
    return true;
}

/* Gives sums to the blocks whose redundancy agrees. Only a fill replaces one that is there. */
static void adopt_blocks(struct pass *pass, struct window *window)
{
    struct rank *rank = pass->rank;
    struct sum_list adopted = {0};
    for (unsigned index = 0; index < window->count; index++) {
        for (unsigned lane = 0; lane < rank->layout.data_lanes; lane++) {
            const struct strip *strip = window_lane(window, index, lane);
            block_mask left = strip->examined & ~(strip->unsettled | strip->matching | strip->lost);
            for (; left; left &= left - 1) {
                unsigned block = mask_first(left);
                if (pass->task == RANK_TASK_FILL ||
                    window_sums(window, index, lane)[block] == SUM_UNKNOWN)
                    sum_list_add(&adopted, window_offset(window, index, lane) + block * BLOCK_BYTES,
                                 strip->data + block * BLOCK_BYTES);
            }
        }
    }
    sum_list_put(&adopted, &rank->sums, rank->number);
    pass->has_adopted |= adopted.count > 0;
    sum_list_free(&adopted);
}

static bool adopts(const struct pass *pass)
{
    return pass->rank->has_sums && (pass->task == RANK_TASK_FILL || pass->task == RANK_TASK_SCRUB);
}

/* A copy reads one member alone, and makes nothing worse by passing on a block that has no sum. */
static enum verify_depth depth_of(enum rank_task task)
{
    return task == RANK_TASK_REPLACE   ? VERIFY_MISMATCHED
           : task == RANK_TASK_REBUILD ? VERIFY_UNMATCHED
                                       : VERIFY_EVERYTHING;
}

/* False if the step must end here. */
static bool finish_window(struct pass *pass, struct window *window)
{
    struct rank *rank = pass->rank;
    struct verify_rules rules = {depth_of(pass->task), VERIFY_BY_KEEPER, REPAIR_ALL};
    pass->error = window_finish_verified(window, rules, &pass->counts);
    if (pass->error || rank->failed)
        return false;
    if (adopts(pass))
        adopt_blocks(pass, window);
    for (unsigned index = 0; index < window->count && !pass->stalled; index++) {
        pass->stalled = !visit_row(pass, window, index);
        pass->done_row = window->rows[index] + !pass->stalled;
    }
    window_start_writes(window, true);
    pass->written |= window->written;
    return !pass->stalled;
}

static void visit_rows(struct pass *pass, uint64_t deadline_ns)
{
    struct rank *rank = pass->rank;
    struct window *window = rank_window(rank, 0);
    start_window(pass, window, deadline_ns);
    bool going = true;
    for (unsigned number = 1; going && window->count > 0; number++) {
        struct window *next = rank_window(rank, number % RANK_WINDOWS);
        start_window(pass, next, deadline_ns);
        going = finish_window(pass, window);
        window = next;
    }
    if (going)
        pass->done_row = pass->next_row;
    for (unsigned i = 0; i < RANK_WINDOWS; i++)
        if (rank->windows[i])
            window_wait(rank->windows[i]);
}

/* The rows are flushed by now, so a target that drops out later still has them. */
static void advance_targets(const struct pass *pass, struct rank_record *record)
{
    assert_locked(&pass->rank->lock);
    for (unsigned i = 0; i < pass->rank->layout.members; i++) {
        struct member *member = target_at(pass, i);
        /* A resync may have sent a successor back to the start. */
        if (!(pass->targets >> i & 1) || member->away || member->current_rows > pass->done_row ||
            member->current_rows < pass->first_row)
            continue;
        if (pass->task == RANK_TASK_REPLACE) {
            record->members[i].copied_bytes = pass->done_row * STRIP_BYTES;
            continue;
        }
        record->members[i].rebuilt_bytes = pass->done_row * STRIP_BYTES;
        member->tracked_rows = max_u64(member->tracked_rows, pass->done_row);
        if (member->missed)
            bits_fill(member->missed, member->current_rows, pass->done_row, false);
    }
}

static void advance(const struct pass *pass, struct rank_record *record)
{
    struct rank *rank = pass->rank;
    struct rank_progress *progress = &rank->progress;
    uint64_t done_bytes = work_in(pass, pass->first_row, pass->done_row);
    SCOPED_LOCK(&rank->lock);
    progress->done_bytes += done_bytes;
    progress->rebuild_stalled |= pass->stalled && pass->task == RANK_TASK_REBUILD;
    progress->copy_stalled |= pass->stalled && pass->task == RANK_TASK_REPLACE;
    if (fills_members(pass)) {
        advance_targets(pass, record);
    } else if (pass->task == RANK_TASK_RESYNC) {
        /* Unless another resync was asked for meanwhile. */
        if (progress->resync_row == pass->first_row)
            progress->resync_row = pass->done_row;
    } else if (pass->task == RANK_TASK_FILL) {
        if (progress->fill_requests == pass->fill_requests)
            progress->fill_row = pass->done_row;
    } else {
        progress->scrub_row = pass->done_row;
        progress->scrub_mismatches += pass->counts.mismatched;
        progress->scrub_unreadable_bytes += pass->counts.lost * BLOCK_BYTES;
        progress->scrub_disputes += pass->counts.disputed;
        counter_add(&rank->counters.scrub_repairs, pass->counts.mismatched);
    }
    if (adopts(pass)) {
        progress->unreported = pass->task;
        progress->has_adopted = pass->has_adopted;
    }
}

/* Puts the task's end in the record. Returns the targets that it has made whole. */
static uint32_t conclude(const struct pass *pass, struct rank_record *record)
{
    assert_locked(&pass->rank->record_lock);
    assert(pass->done_row == pass->rank->layout.rows);
    struct rank *rank = pass->rank;
    uint32_t whole = 0;
    SCOPED_LOCK(&rank->lock);
    for (unsigned i = 0; i < rank->layout.members; i++) {
        struct member *member = target_at(pass, i);
        if (!(pass->targets >> i & 1) || member->away || member->current_rows < rank->layout.rows)
            continue;
        whole |= 1U << i;
        free(member->missed);
        member->missed = NULL;
        if (pass->task == RANK_TASK_REPLACE)
            record_hand_over(record, i, MEMBER_OK);
        else
            record->members[i].state = MEMBER_OK;
    }
    if (pass->task == RANK_TASK_RESYNC) {
        record->needs_resync = rank->progress.resync_row < rank->layout.rows;
    } else if (pass->task == RANK_TASK_SCRUB) {
        record->scrubbed_unix_s = clock_unix_s();
        record->scrub_mismatches = rank->progress.scrub_mismatches;
        record->scrub_unreadable_bytes = rank->progress.scrub_unreadable_bytes;
    }
    return whole;
}

/* A member that dropped out may have lost the strips that closed its holes, so it missed those. */
static void merge_holes(const struct pass *pass, struct rank_record *record)
{
    struct rank *rank = pass->rank;
    bool ended = pass->done_row == rank->layout.rows;
    struct rank_record before = *record;
    record->hole_count = 0;
    for (unsigned i = 0; i < pass->record.hole_count; i++) {
        struct rank_hole hole = pass->record.holes[i];
        unsigned column = layout_member_column(&rank->layout, hole.member);
        if (!ended || rank_unit_is_used(rank, layout_unit(&rank->layout, hole.row, column)))
            record->holes[record->hole_count++] = hole;
    }
    for (unsigned i = 0; i < before.hole_count; i++) {
        struct rank_hole hole = before.holes[i];
        const struct rank_hole *now = record_find_hole(record, hole.member, false, hole.row);
        if (member_at(rank, hole.member)->away && (!now || now->kept != hole.kept))
            members_note_missed(rank, hole.row, 1);
    }
}

static void announce_end(const struct pass *pass, const struct rank_record *record, uint32_t whole)
{
    struct rank *rank = pass->rank;
    if (pass->task == RANK_TASK_RESYNC) {
        log_info("rank %s: the resync has ended", rank->name);
    } else if (pass->task == RANK_TASK_SCRUB) {
        mutex_lock(&rank->lock);
        uint64_t disputes = rank->progress.scrub_disputes;
        mutex_unlock(&rank->lock);
        log_info("rank %s: the scrub has ended: %" PRIu64 " wrong blocks were repaired, %" PRIu64
                 " are in dispute, and %" PRIu64 " bytes are lost",
                 rank->name, record->scrub_mismatches, disputes, record->scrub_unreadable_bytes);
        rank_notify(rank, RANK_EVENT_SCRUB_FINISHED, NULL);
    }
    for (; whole; whole &= whole - 1) {
        log_info("rank %s: member %u is rebuilt", rank->name, mask_first(whole));
        rank_notify(rank, RANK_EVENT_REBUILD_FINISHED, NULL);
    }
    SCOPED_LOCK(&rank->lock);
    rank->progress.scrub_wanted &= pass->task != RANK_TASK_SCRUB;
    rank->progress.done_bytes = rank->progress.total_bytes = 0;
    rank_task_changed(rank);
}

static bool successors_have_changed(const struct pass *pass, const struct rank_record *record)
{
    for (unsigned i = 0; i < pass->rank->layout.members; i++)
        if (record->members[i].successor != pass->record.members[i].successor)
            return true;
    return false;
}

static int record_step(const struct pass *pass)
{
    struct rank *rank = pass->rank;
    SCOPED_LOCK(&rank->record_lock);
    struct rank_record record = rank->record;
    /* The step's holes then name the wrong devices. It is simply done again. */
    if (successors_have_changed(pass, &record))
        return 0;
    merge_holes(pass, &record);
    advance(pass, &record);
    /* Before the end is recorded: if that fails, some labels may call the targets whole even so. */
    members_amend(rank, &record);
    if (pass->stalled)
        log_error("rank %s: the rebuild has stopped at row %" PRIu64 ": too much is unreadable. "
                  "Copy the volumes elsewhere; 'rank resume' tries again",
                  rank->name, pass->done_row);
    /* A fill ends once the keeper has heard so. */
    if (pass->done_row < rank->layout.rows || pass->task == RANK_TASK_FILL)
        return 0;
    uint32_t whole = conclude(pass, &record);
    int result = members_commit(rank, &record);
    if (result == 0)
        announce_end(pass, &record, whole);
    return result;
}

int pass_step(struct rank *rank, enum rank_task task, uint64_t deadline_ns)
{
    struct pass pass;
    pass_init(&pass, rank, task);
    visit_rows(&pass, deadline_ns);
    members_flush(rank, pass.written);
    if (task == RANK_TASK_RESYNC)
        members_note_missed(rank, pass.first_row, pass.next_row - pass.first_row);
    int result = members_record_drops(rank);
    if (result == 0)
        result = record_step(&pass);
    return result ? result : pass.error;
}
