#include "backend/rank/pass.h"

#include <inttypes.h>

#include "backend/rank/reconcile.h"
#include "base/bits.h"
#include "base/clock.h"
#include "base/log.h"
#include "base/memory.h"

struct pass {
    struct rank *rank;
    enum rank_task task;
    uint32_t targets; /* the members being rebuilt */
    uint64_t first_row, next_row;
    uint64_t done_row; /* all before it have been dealt with */
    uint64_t visited_rows, mismatches, unreadable_bytes;
    uint32_t written;
    bool stalled;
    /* Only its holes count. Nobody else changes those while all rows are claimed. */
    struct rank_record holes;
};

static void pass_init(struct pass *pass, struct rank *rank, enum rank_task task)
{
    SCOPED_LOCK(&rank->lock);
    *pass = (struct pass){.rank = rank, .task = task, .holes = rank->record};
    uint64_t row = task == RANK_TASK_SCRUB ? rank->progress.scrub_row : rank->progress.resync_row;
    if (task == RANK_TASK_REBUILD) {
        row = rank->layout.rows;
        for (unsigned i = 0; i < rank->layout.members; i++) {
            if (rank->record.members[i].state == MEMBER_REBUILDING && !member_at(rank, i)->away) {
                pass->targets |= 1U << i;
                row = min_u64(row, member_at(rank, i)->current_rows);
            }
        }
    }
    pass->first_row = pass->next_row = pass->done_row = row;
}

/* The first row from `row` on that any of the members is behind in. */
static uint64_t next_row_behind(struct rank *rank, uint32_t members, uint64_t row)
{
    uint64_t next = rank->layout.rows;
    SCOPED_LOCK(&rank->lock);
    for (unsigned i = 0; i < rank->layout.members; i++) {
        const struct member *member = member_at(rank, i);
        if (!(members >> i & 1))
            continue;
        uint64_t from = max_u64(row, member->current_rows);
        uint64_t end = min_u64(next, max_u64(from, member->tracked_rows));
        next = member->missed && from < end ? bits_find(member->missed, from, end, true) : end;
    }
    return next;
}

static bool is_behind(struct rank *rank, unsigned number, uint64_t row)
{
    const struct member *member = member_at(rank, number);
    SCOPED_LOCK(&rank->lock);
    return row >= member->current_rows &&
           (row >= member->tracked_rows || (member->missed && bits_test(member->missed, row)));
}

/* Moves to the next row to visit. False at the rank's end. */
static bool seek_row(struct pass *pass)
{
    struct rank *rank = pass->rank;
    for (;;) {
        uint64_t used = rank_next_used_row(rank, pass->next_row);
        bool is_rebuild = pass->task == RANK_TASK_REBUILD;
        pass->next_row = is_rebuild ? next_row_behind(rank, pass->targets, used) : used;
        if (pass->next_row == used)
            return used < rank->layout.rows;
    }
}

uint64_t pass_measure(struct rank *rank, enum rank_task task)
{
    struct pass pass;
    uint64_t rows = 0;
    for (pass_init(&pass, rank, task); seek_row(&pass); pass.next_row++)
        rows++;
    return rows * STRIP_BYTES;
}

static void start_window(struct pass *pass, struct window *window, uint64_t deadline_ns)
{
    struct rank *rank = pass->rank;
    window_reset(window, IO_REBUILD, 0);
    if (pass->next_row > pass->first_row && clock_now_ns() >= deadline_ns)
        return;
    for (; window->count < window->capacity && seek_row(pass); pass->next_row++) {
        uint64_t row = pass->next_row;
        unsigned index = window_add_row(window, row);
        for (unsigned column = 0; column < rank->layout.columns; column++)
            if (rank_unit_is_used(rank, layout_unit(&rank->layout, row, column)) &&
                (pass->task != RANK_TASK_REBUILD ||
                 (pass->targets >> column & 1 && is_behind(rank, column, row))))
                window_strip(window, index, column)->needed = ALL_BLOCKS;
    }
    window_start_reads(window);
}

/* Writes a strip that its member lacked. False if it cannot, and there is no room to note that. */
static bool fill_strip(struct pass *pass, struct strip *strip, unsigned member, uint64_t row)
{
    struct rank *rank = pass->rank;
    struct rank_record *holes = &pass->holes;
    record_remove_hole(holes, member, row);
    if (strip->valid == ALL_BLOCKS) {
        strip->changed = ALL_SECTORS;
        counter_add(&rank->counters.rebuilt_bytes, STRIP_BYTES);
        return true;
    }
    if (holes->hole_count == RANK_HOLES_MAX)
        return false;
    holes->holes[holes->hole_count++] = (struct rank_hole){.row = row, .member = member};
    log_limited(LOG_LEVEL_ERROR,
                "rank %s: cannot rebuild row %" PRIu64 " of member %u, because another member is "
                "unreadable there; reads of what is lost will fail until it is written again",
                rank->name, row, member);
    return true;
}

static bool visit_row(struct pass *pass, struct window *window, unsigned index)
{
    struct rank *rank = pass->rank;
    uint64_t row = window->rows[index];
    if (pass->task != RANK_TASK_REBUILD && layout_is_redundant(&rank->layout))
        pass->mismatches += reconcile_row(window, index, pass->task == RANK_TASK_SCRUB);
    for (unsigned column = 0; column < rank->layout.columns; column++) {
        struct strip *strip = window_strip(window, index, column);
        unsigned member = layout_member(&rank->layout, row, column);
        pass->unreadable_bytes +=
            __builtin_popcount(strip->unreadable & ~strip->valid) * BLOCK_BYTES;
        if (!strip->needed || member_at(rank, member)->away)
            continue;
        bool is_hole =
            member_is_current(rank, member, row) && record_has_hole(&pass->holes, member, row);
        if ((pass->task == RANK_TASK_REBUILD || is_hole) && !fill_strip(pass, strip, member, row))
            return false;
    }
    return true;
}

/* False if the step must end here. */
static bool finish_window(struct pass *pass, struct window *window)
{
    struct rank *rank = pass->rank;
    if (window_finish_reads(window) && rank->failed)
        return false;
    for (unsigned index = 0; index < window->count && !pass->stalled; index++) {
        pass->stalled = !visit_row(pass, window, index);
        pass->done_row = window->rows[index] + !pass->stalled;
        pass->visited_rows++;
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

/* The rows are flushed by now, so a member that drops out later still has them. */
static void advance_rebuild(const struct pass *pass, struct rank_record *record)
{
    struct rank *rank = pass->rank;
    for (unsigned i = 0; i < rank->layout.members; i++) {
        struct member *member = member_at(rank, i);
        if (!(pass->targets >> i & 1) || member->away || pass->done_row < member->current_rows)
            continue;
        record->members[i].rebuilt_bytes = pass->done_row * STRIP_BYTES;
        member->tracked_rows = max_u64(member->tracked_rows, pass->done_row);
        if (member->missed)
            bits_fill(member->missed, member->current_rows, pass->done_row, false);
        if (pass->done_row == rank->layout.rows) {
            record->members[i].state = MEMBER_OK;
            free(member->missed);
            member->missed = NULL;
        }
    }
}

static void advance(const struct pass *pass, struct rank_record *record)
{
    struct rank *rank = pass->rank;
    struct rank_progress *progress = &rank->progress;
    bool ended = pass->done_row == rank->layout.rows;
    SCOPED_LOCK(&rank->lock);
    progress->done_bytes += pass->visited_rows * STRIP_BYTES;
    progress->rebuild_stalled |= pass->stalled;
    if (pass->task == RANK_TASK_REBUILD) {
        advance_rebuild(pass, record);
    } else if (pass->task == RANK_TASK_RESYNC) {
        /* Unless another resync was asked for meanwhile. */
        if (progress->resync_row == pass->first_row) {
            progress->resync_row = pass->done_row;
            record->needs_resync = !ended;
        }
    } else {
        progress->scrub_row = pass->done_row;
        progress->scrub_mismatches += pass->mismatches;
        progress->scrub_unreadable_bytes += pass->unreadable_bytes;
        counter_add(&rank->counters.mismatches, pass->mismatches);
        if (ended) {
            record->scrubbed_unix_s = clock_unix_s();
            record->scrub_mismatches = progress->scrub_mismatches;
            record->scrub_unreadable_bytes = progress->scrub_unreadable_bytes;
        }
    }
}

/* A member that dropped out may have lost the strips that closed its holes, so it keeps those. */
static void merge_holes(const struct pass *pass, struct rank_record *record)
{
    struct rank *rank = pass->rank;
    bool ended = pass->done_row == rank->layout.rows;
    struct rank_record before = *record;
    record->hole_count = 0;
    for (unsigned i = 0; i < pass->holes.hole_count; i++) {
        struct rank_hole hole = pass->holes.holes[i];
        if (!ended || rank_unit_is_used(rank, layout_unit(&rank->layout, hole.row, hole.member)))
            record->holes[record->hole_count++] = hole;
    }
    for (unsigned i = 0; i < before.hole_count; i++) {
        struct rank_hole hole = before.holes[i];
        if (member_at(rank, hole.member)->away && !record_has_hole(record, hole.member, hole.row))
            members_note_missed(rank, hole.row, 1);
    }
}

static void announce_end(const struct pass *pass, const struct rank_record *record)
{
    struct rank *rank = pass->rank;
    if (pass->task == RANK_TASK_RESYNC) {
        log_info("rank %s: the resync has ended", rank->name);
    } else if (pass->task == RANK_TASK_SCRUB) {
        log_info("rank %s: the scrub has ended: %" PRIu64 " blocks disagreed and were rewritten, "
                 "%" PRIu64 " bytes are beyond repair",
                 rank->name, record->scrub_mismatches, record->scrub_unreadable_bytes);
        rank_notify(rank, RANK_EVENT_SCRUB_FINISHED, 0);
    }
    for (unsigned i = 0; i < rank->layout.members; i++) {
        if (pass->targets >> i & 1 && record->members[i].state == MEMBER_OK) {
            log_info("rank %s: member %u is rebuilt", rank->name, i);
            rank_notify(rank, RANK_EVENT_REBUILD_FINISHED, i);
        }
    }
}

static int record_step(const struct pass *pass, struct rank_record *record)
{
    struct rank *rank = pass->rank;
    SCOPED_LOCK(&rank->record_lock);
    *record = rank->record;
    merge_holes(pass, record);
    advance(pass, record);
    if (pass->done_row == rank->layout.rows)
        return members_commit(rank, record);
    members_amend(rank, record);
    return 0;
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
    if (result)
        return result;
    struct rank_record record;
    result = record_step(&pass, &record);
    if (result == 0 && pass.stalled)
        log_error("rank %s: the rebuild has stopped at row %" PRIu64 ": too much of the other "
                  "members is unreadable. Copy the volumes elsewhere; 'rank resume' tries again",
                  rank->name, pass.done_row);
    if (result || pass.done_row < rank->layout.rows)
        return result;
    announce_end(&pass, &record);
    SCOPED_LOCK(&rank->lock);
    rank->progress.scrub_wanted &= task != RANK_TASK_SCRUB;
    rank_task_changed(rank);
    return 0;
}
