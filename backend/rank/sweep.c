#include "backend/rank/sweep.h"

#include <inttypes.h>

#include "backend/rank/reconcile.h"
#include "base/bits.h"
#include "base/clock.h"
#include "base/log.h"
#include "base/memory.h"

struct sweep {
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

static void sweep_init(struct sweep *sweep, struct rank *rank, enum rank_task task)
{
    SCOPED_LOCK(&rank->lock);
    *sweep = (struct sweep){.rank = rank, .task = task, .holes = rank->record};
    uint64_t row = task == RANK_TASK_SCRUB ? rank->progress.scrub_row : rank->progress.resync_row;
    if (task == RANK_TASK_REBUILD) {
        row = rank->layout.rows;
        for (unsigned i = 0; i < rank->layout.members; i++) {
            if (rank->record.members[i].state == MEMBER_REBUILDING && !rank->members[i].away) {
                sweep->targets |= 1U << i;
                row = min_u64(row, rank->members[i].current_rows);
            }
        }
    }
    sweep->first_row = sweep->next_row = sweep->done_row = row;
}

/* The first row from `row` on that any of the members is behind in. */
static uint64_t next_row_behind(struct rank *rank, uint32_t members, uint64_t row)
{
    uint64_t next = rank->layout.rows;
    SCOPED_LOCK(&rank->lock);
    for (unsigned i = 0; i < rank->layout.members; i++) {
        const struct member *member = &rank->members[i];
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
    const struct member *member = &rank->members[number];
    SCOPED_LOCK(&rank->lock);
    return row >= member->current_rows &&
           (row >= member->tracked_rows || (member->missed && bits_test(member->missed, row)));
}

/* Moves to the next row to visit. False at the rank's end. */
static bool seek_row(struct sweep *sweep)
{
    struct rank *rank = sweep->rank;
    for (;;) {
        uint64_t used = rank_next_used_row(rank, sweep->next_row);
        bool is_rebuild = sweep->task == RANK_TASK_REBUILD;
        sweep->next_row = is_rebuild ? next_row_behind(rank, sweep->targets, used) : used;
        if (sweep->next_row == used)
            return used < rank->layout.rows;
    }
}

uint64_t sweep_measure(struct rank *rank, enum rank_task task)
{
    struct sweep sweep;
    uint64_t rows = 0;
    for (sweep_init(&sweep, rank, task); seek_row(&sweep); sweep.next_row++)
        rows++;
    return rows * STRIP_BYTES;
}

static void start_window(struct sweep *sweep, struct window *window, uint64_t deadline_ns)
{
    struct rank *rank = sweep->rank;
    window_reset(window, IO_REBUILD, 0);
    if (sweep->next_row > sweep->first_row && clock_now_ns() >= deadline_ns)
        return;
    for (; window->count < window->capacity && seek_row(sweep); sweep->next_row++) {
        uint64_t row = sweep->next_row;
        unsigned index = window_add_row(window, row);
        for (unsigned column = 0; column < rank->layout.columns; column++)
            if (rank_unit_is_used(rank, layout_unit(&rank->layout, row, column)) &&
                (sweep->task != RANK_TASK_REBUILD ||
                 (sweep->targets >> column & 1 && is_behind(rank, column, row))))
                window_strip(window, index, column)->needed = ALL_BLOCKS;
    }
    window_start_reads(window);
}

/* Writes a strip that its member lacked. False if it cannot, and there is no room to note that. */
static bool fill_strip(struct sweep *sweep, struct strip *strip, unsigned member, uint64_t row)
{
    struct rank *rank = sweep->rank;
    struct rank_record *holes = &sweep->holes;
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

static bool visit_row(struct sweep *sweep, struct window *window, unsigned index)
{
    struct rank *rank = sweep->rank;
    uint64_t row = window->rows[index];
    if (sweep->task != RANK_TASK_REBUILD && layout_is_redundant(&rank->layout))
        sweep->mismatches += reconcile_row(window, index, sweep->task == RANK_TASK_SCRUB);
    for (unsigned column = 0; column < rank->layout.columns; column++) {
        struct strip *strip = window_strip(window, index, column);
        unsigned member = layout_member(&rank->layout, row, column);
        sweep->unreadable_bytes +=
            __builtin_popcount(strip->unreadable & ~strip->valid) * BLOCK_BYTES;
        if (!strip->needed || rank->members[member].away)
            continue;
        bool is_hole =
            member_is_current(rank, member, row) && record_has_hole(&sweep->holes, member, row);
        if ((sweep->task == RANK_TASK_REBUILD || is_hole) && !fill_strip(sweep, strip, member, row))
            return false;
    }
    return true;
}

/* False if the step must end here. */
static bool finish_window(struct sweep *sweep, struct window *window)
{
    struct rank *rank = sweep->rank;
    if (window_finish_reads(window) && rank->failed)
        return false;
    for (unsigned index = 0; index < window->count && !sweep->stalled; index++) {
        sweep->stalled = !visit_row(sweep, window, index);
        sweep->done_row = window->rows[index] + !sweep->stalled;
        sweep->visited_rows++;
    }
    window_start_writes(window, true);
    sweep->written |= window->written;
    return !sweep->stalled;
}

static void visit_rows(struct sweep *sweep, uint64_t deadline_ns)
{
    struct rank *rank = sweep->rank;
    struct window *window = rank_window(rank, 0);
    start_window(sweep, window, deadline_ns);
    bool going = true;
    for (unsigned number = 1; going && window->count > 0; number++) {
        struct window *next = rank_window(rank, number % RANK_WINDOWS);
        start_window(sweep, next, deadline_ns);
        going = finish_window(sweep, window);
        window = next;
    }
    if (going)
        sweep->done_row = sweep->next_row;
    for (unsigned i = 0; i < RANK_WINDOWS; i++)
        if (rank->windows[i])
            window_wait(rank->windows[i]);
}

/* The rows are flushed by now, so a member that drops out later still has them. */
static void advance_rebuild(const struct sweep *sweep, struct rank_record *record)
{
    struct rank *rank = sweep->rank;
    for (unsigned i = 0; i < rank->layout.members; i++) {
        struct member *member = &rank->members[i];
        if (!(sweep->targets >> i & 1) || member->away || sweep->done_row < member->current_rows)
            continue;
        record->members[i].rebuilt_bytes = sweep->done_row * STRIP_BYTES;
        member->tracked_rows = max_u64(member->tracked_rows, sweep->done_row);
        if (member->missed)
            bits_fill(member->missed, member->current_rows, sweep->done_row, false);
        if (sweep->done_row == rank->layout.rows) {
            record->members[i].state = MEMBER_OK;
            free(member->missed);
            member->missed = NULL;
        }
    }
}

static void advance(const struct sweep *sweep, struct rank_record *record)
{
    struct rank *rank = sweep->rank;
    struct rank_progress *progress = &rank->progress;
    bool ended = sweep->done_row == rank->layout.rows;
    SCOPED_LOCK(&rank->lock);
    progress->done_bytes += sweep->visited_rows * STRIP_BYTES;
    progress->rebuild_stalled |= sweep->stalled;
    if (sweep->task == RANK_TASK_REBUILD) {
        advance_rebuild(sweep, record);
    } else if (sweep->task == RANK_TASK_RESYNC) {
        /* Unless another resync was asked for meanwhile. */
        if (progress->resync_row == sweep->first_row) {
            progress->resync_row = sweep->done_row;
            record->needs_resync = !ended;
        }
    } else {
        progress->scrub_row = sweep->done_row;
        progress->scrub_mismatches += sweep->mismatches;
        progress->scrub_unreadable_bytes += sweep->unreadable_bytes;
        counter_add(&rank->counters.mismatches, sweep->mismatches);
        if (ended) {
            record->scrubbed_unix_s = clock_unix_s();
            record->scrub_mismatches = progress->scrub_mismatches;
            record->scrub_unreadable_bytes = progress->scrub_unreadable_bytes;
        }
    }
}

/* A member that dropped out may have lost the strips that closed its holes, so it keeps those. */
static void merge_holes(const struct sweep *sweep, struct rank_record *record)
{
    struct rank *rank = sweep->rank;
    bool ended = sweep->done_row == rank->layout.rows;
    struct rank_record before = *record;
    record->hole_count = 0;
    for (unsigned i = 0; i < sweep->holes.hole_count; i++) {
        struct rank_hole hole = sweep->holes.holes[i];
        if (!ended || rank_unit_is_used(rank, layout_unit(&rank->layout, hole.row, hole.member)))
            record->holes[record->hole_count++] = hole;
    }
    for (unsigned i = 0; i < before.hole_count; i++) {
        struct rank_hole hole = before.holes[i];
        if (rank->members[hole.member].away && !record_has_hole(record, hole.member, hole.row))
            members_note_missed(rank, hole.row, 1);
    }
}

static void announce_end(const struct sweep *sweep, const struct rank_record *record)
{
    struct rank *rank = sweep->rank;
    if (sweep->task == RANK_TASK_RESYNC) {
        log_info("rank %s: the resync has ended", rank->name);
    } else if (sweep->task == RANK_TASK_SCRUB) {
        log_info("rank %s: the scrub has ended: %" PRIu64 " blocks disagreed and were rewritten, "
                 "%" PRIu64 " bytes are beyond repair",
                 rank->name, record->scrub_mismatches, record->scrub_unreadable_bytes);
        rank_notify(rank, RANK_EVENT_SCRUB_FINISHED, 0);
    }
    for (unsigned i = 0; i < rank->layout.members; i++) {
        if (sweep->targets >> i & 1 && record->members[i].state == MEMBER_OK) {
            log_info("rank %s: member %u is rebuilt", rank->name, i);
            rank_notify(rank, RANK_EVENT_REBUILD_FINISHED, i);
        }
    }
}

static int record_step(const struct sweep *sweep, struct rank_record *record)
{
    struct rank *rank = sweep->rank;
    SCOPED_LOCK(&rank->record_lock);
    *record = rank->record;
    merge_holes(sweep, record);
    advance(sweep, record);
    if (sweep->done_row == rank->layout.rows)
        return members_commit(rank, record);
    members_amend(rank, record);
    return 0;
}

int sweep_step(struct rank *rank, enum rank_task task, uint64_t deadline_ns)
{
    struct sweep sweep;
    sweep_init(&sweep, rank, task);
    visit_rows(&sweep, deadline_ns);
    members_flush(rank, sweep.written);
    if (task == RANK_TASK_RESYNC)
        members_note_missed(rank, sweep.first_row, sweep.next_row - sweep.first_row);
    int result = members_record_drops(rank);
    if (result)
        return result;
    struct rank_record record;
    result = record_step(&sweep, &record);
    if (result == 0 && sweep.stalled)
        log_error("rank %s: the rebuild has stopped at row %" PRIu64 ": too much of the other "
                  "members is unreadable. Copy the volumes elsewhere; 'rank resume' tries again",
                  rank->name, sweep.done_row);
    if (result || sweep.done_row < rank->layout.rows)
        return result;
    announce_end(&sweep, &record);
    SCOPED_LOCK(&rank->lock);
    rank->progress.scrub_wanted &= task != RANK_TASK_SCRUB;
    rank_task_changed(rank);
    return 0;
}
