/* What a rank tells about itself. */
#include <stdio.h>
#include <string.h>

#include "backend/rank/internal.h"
#include "base/clock.h"

static enum member_state state_of_member(const struct rank *rank, unsigned member)
{
    return member_at(rank, member)->away ? MEMBER_FAILED : rank->record.members[member].state;
}

static enum rank_state state_of_rank(const struct rank *rank)
{
    if (rank->failed)
        return RANK_FAILED;
    if (rank_due_task(rank) == RANK_TASK_REBUILD)
        return RANK_REBUILDING;
    return members_lacking(rank) || rank->record.hole_count ? RANK_DEGRADED : RANK_OK;
}

static void describe_task(const struct rank *rank, struct rank_status *status)
{
    const struct rank_progress *progress = &rank->progress;
    status->task = rank_due_task(rank);
    if (status->task == RANK_TASK_NONE || status->task != progress->measured)
        return;
    /* Clients may put more in use while it runs. */
    uint64_t done = progress->done_bytes, total = max_u64(progress->total_bytes, done);
    status->task_done_bytes = done;
    status->task_total_bytes = total;
    double elapsed_s = (double)(clock_now_ns() - progress->began_ns) / NS_PER_S;
    if (done > 0)
        status->task_left_s = (uint64_t)(elapsed_s * (double)(total - done) / (double)done) + 1;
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
        .member_count = rank->layout.members,
    };
    memcpy(status->name, rank->name, sizeof status->name);
    describe_task(rank, status);
    if (rank->progress.rebuild_stalled)
        snprintf(status->gave_up, sizeof status->gave_up,
                 "too much of the other members is unreadable. Copy the volumes elsewhere; `rank "
                 "resume %s` tries again",
                 rank->name);
    for (unsigned i = 0; i < rank->layout.members; i++) {
        const struct member *member = member_at(rank, i);
        struct member_status *to = &status->members[i];
        memcpy(to->path, member->path, sizeof to->path);
        to->state = state_of_member(rank, i);
        to->size_bytes = member->region.length;
        to->health = device_get_health(member->region.device);
        to->read_errors = member->read_errors;
        to->repaired_bytes = member->repaired_bytes;
    }
}

static unsigned count_holes(struct rank *rank)
{
    SCOPED_LOCK(&rank->lock);
    return rank->record.hole_count;
}

void rank_report(struct rank *rank, struct stats_sink *sink)
{
    struct rank_status status;
    rank_get_status(rank, &status);
    uint64_t lacking = 0, read_errors = 0, repaired_bytes = 0;
    for (unsigned i = 0; i < status.member_count; i++) {
        lacking += status.members[i].state != MEMBER_OK;
        read_errors += status.members[i].read_errors;
        repaired_bytes += status.members[i].repaired_bytes;
    }
    const struct rank_counters *counters = &rank->counters;
    stats_begin(sink, "rank", rank->name);
    stats_gauge(sink, "size_bytes", status.size_bytes);
    stats_gauge(sink, "failed", status.state == RANK_FAILED);
    stats_gauge(sink, "lacking_members", lacking);
    stats_gauge(sink, "unrebuilt_strips", count_holes(rank));
    stats_gauge(sink, "task_done_bytes", status.task_done_bytes);
    stats_gauge(sink, "task_total_bytes", status.task_total_bytes);
    stats_counter(sink, "read_bytes", counters->read_bytes);
    stats_counter(sink, "written_bytes", counters->written_bytes);
    stats_counter(sink, "degraded_reads", counters->degraded_reads);
    stats_counter(sink, "failed_reads", counters->failed_reads);
    stats_counter(sink, "failed_writes", counters->failed_writes);
    stats_counter(sink, "no_read_stripes", counters->full_stripes);
    stats_counter(sink, "read_modify_stripes", counters->modified_stripes);
    stats_counter(sink, "reconstruct_stripes", counters->reconstructed_stripes);
    stats_counter(sink, "stripe_log_bytes", counters->logged_bytes);
    stats_counter(sink, "member_read_errors", read_errors);
    stats_counter(sink, "dropped_members", counters->dropped_members);
    stats_counter(sink, "repaired_bytes", repaired_bytes);
    stats_counter(sink, "mismatched_blocks", counters->mismatches);
    stats_counter(sink, "rebuilt_bytes", counters->rebuilt_bytes);
}
