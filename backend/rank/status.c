/* What a rank tells about itself. */
#include <stdio.h>
#include <string.h>

#include "backend/rank/internal.h"
#include "base/clock.h"

static enum member_state state_of_member(const struct rank *rank, unsigned member)
{
    assert_locked(&rank->lock);
    if (!member_at(rank, member)->away)
        return rank->record.members[member].state;
    bool is_being_succeeded = !successor_at(rank, member)->away && !rank->failed;
    return is_being_succeeded ? MEMBER_REBUILDING : MEMBER_FAILED;
}

static unsigned count_holes(const struct rank *rank)
{
    assert_locked(&rank->lock);
    unsigned count = 0;
    for (unsigned i = 0; i < rank->record.hole_count; i++)
        count += !rank->record.holes[i].of_successor;
    return count;
}

static enum rank_state state_of_rank(const struct rank *rank)
{
    enum rank_task task = rank_due_task(rank);
    if (rank->failed)
        return RANK_FAILED;
    if (task == RANK_TASK_REBUILD)
        return RANK_REBUILDING;
    if (members_lacking(rank) || count_holes(rank))
        return RANK_DEGRADED;
    return task == RANK_TASK_REPLACE ? RANK_REBUILDING : RANK_OK;
}

static void describe_task(const struct rank *rank, struct rank_status *status)
{
    assert_locked(&rank->lock);
    const struct rank_progress *progress = &rank->progress;
    status->task = rank_due_task(rank);
    if (status->task == RANK_TASK_NONE)
        return;
    /* Clients may put more in use while it runs. */
    uint64_t done = progress->done_bytes, total = max_u64(progress->total_bytes, done);
    status->task_done_bytes = done;
    status->task_total_bytes = total;
    double elapsed_s = (double)(clock_now_ns() - progress->began_ns) / NS_PER_S;
    if (status->task == progress->measured && done > progress->began_bytes)
        status->task_left_s = (uint64_t)(elapsed_s * (double)(total - done) /
                                         (double)(done - progress->began_bytes)) +
                              1;
}

/* Says why the work on a member has stopped, if it has. */
static void explain_stop(const struct rank *rank, unsigned number, char reason[REASON_BYTES])
{
    assert_locked(&rank->lock);
    const struct member *member = member_at(rank, number), *successor = successor_at(rank, number);
    bool is_rebuilt = !member->away && rank->record.members[number].state == MEMBER_REBUILDING;
    const char *target = is_rebuilt ? member->path : successor->path;
    if (member->failed_in_rebuild)
        snprintf(
            reason, REASON_BYTES,
            "%s failed before it was whole; use `rank resume` if it returns, or `rank replace`",
            member->path);
    else if (rank->record.members[number].successor != SUCCESSOR_NONE && successor->away)
        snprintf(reason, REASON_BYTES,
                 "%s failed before it could replace %s; use `rank resume` if it returns, or `rank "
                 "replace`",
                 successor->path, member->path);
    else if (!is_rebuilt && successor->away)
        return;
    else if (rank->failed)
        snprintf(reason, REASON_BYTES,
                 "too many members went away before %s was whole; bring them back, and use `rank "
                 "resume`",
                 target);
    else if (is_rebuilt ? rank->progress.rebuild_stalled : rank->progress.copy_stalled)
        snprintf(reason, REASON_BYTES,
                 "more than %d strips for %s can be neither read nor reconstructed. Copy the "
                 "volumes elsewhere, or overwrite or trim what is lost; `rank resume` tries again",
                 RANK_HOLES_MAX, target);
}

void rank_get_status(struct rank *rank, struct rank_status *status)
{
    SCOPED_LOCK(&rank->lock);
    *status = (struct rank_status){
        .level = rank->layout.level,
        .state = state_of_rank(rank),
        .rotational = rank->rotational,
        .size_bytes = rank_size(rank),
        .scrubbed_unix_s = rank->record.scrubbed_unix_s,
        .scrub_mismatches = rank->record.scrub_mismatches,
        .scrub_unreadable_bytes = rank->record.scrub_unreadable_bytes,
        .unrebuilt_strips = count_holes(rank),
        .member_count = rank->layout.members,
    };
    memcpy(status->name, rank->name, sizeof status->name);
    describe_task(rank, status);
    for (unsigned i = 0; i < rank->layout.members; i++) {
        const struct member *member = member_at(rank, i);
        struct member_status *to = &status->members[i];
        memcpy(to->path, member->path, sizeof to->path);
        to->state = state_of_member(rank, i);
        to->size_bytes = member->region.length;
        to->health = device_get_health(member->region.device);
        to->slow = !member->away && latency_is_slow(&member->latency);
        to->read_errors = member->read_errors;
        to->wrong_bytes = member->wrong_bytes;
        to->repaired_bytes = member->repaired_bytes;
        if (rank->record.members[i].successor != SUCCESSOR_NONE) {
            memcpy(to->successor, successor_at(rank, i)->path, sizeof to->successor);
            to->successor_failed = successor_at(rank, i)->away;
        }
        explain_stop(rank, i, status->gave_up);
    }
}

void rank_get_settled_status(struct rank *rank, struct rank_status *status)
{
    SCOPED_LOCK(&rank->record_lock);
    rank_get_status(rank, status);
}

void rank_report(struct rank *rank, struct stats_sink *sink)
{
    struct rank_status status;
    rank_get_status(rank, &status);
    uint64_t lacking = 0, read_errors = 0, wrong_bytes = 0, repaired_bytes = 0;
    for (unsigned i = 0; i < status.member_count; i++) {
        lacking += status.members[i].state != MEMBER_OK;
        read_errors += status.members[i].read_errors;
        wrong_bytes += status.members[i].wrong_bytes;
        repaired_bytes += status.members[i].repaired_bytes;
    }
    const struct rank_counters *counters = &rank->counters;
    stats_begin(sink, "rank", rank->name);
    stats_gauge(sink, "size_bytes", status.size_bytes);
    stats_gauge(sink, "failed", status.state == RANK_FAILED);
    stats_gauge(sink, "lacking_members", lacking);
    stats_gauge(sink, "unrebuilt_strips", status.unrebuilt_strips);
    stats_gauge(sink, "task_done_bytes", status.task_done_bytes);
    stats_gauge(sink, "task_total_bytes", status.task_total_bytes);
    stats_counter(sink, "read_bytes", counters->read_bytes);
    stats_counter(sink, "written_bytes", counters->written_bytes);
    stats_counter(sink, "degraded_reads", counters->degraded_reads);
    stats_counter(sink, "diverted_reads", counters->diverted_reads);
    stats_counter(sink, "failed_reads", counters->failed_reads);
    stats_counter(sink, "failed_writes", counters->failed_writes);
    stats_counter(sink, "no_read_stripes", counters->full_stripes);
    stats_counter(sink, "read_modify_stripes", counters->modified_stripes);
    stats_counter(sink, "reconstruct_stripes", counters->reconstructed_stripes);
    stats_counter(sink, "stripe_log_bytes", counters->logged_bytes);
    stats_counter(sink, "member_read_errors", read_errors);
    stats_counter(sink, "member_wrong_bytes", wrong_bytes);
    stats_counter(sink, "dropped_members", counters->dropped_members);
    stats_counter(sink, "repaired_bytes", repaired_bytes);
    stats_counter(sink, "mismatched_blocks", counters->mismatches);
    stats_counter(sink, "scrub_repaired_blocks", counters->scrub_repairs);
    stats_counter(sink, "lost_blocks", counters->lost_blocks);
    stats_counter(sink, "disputed_blocks", counters->disputed_blocks);
    stats_counter(sink, "rebuilt_bytes", counters->rebuilt_bytes);
}
