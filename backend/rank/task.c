/* A rank's background thread: it records dropped members, and paces the passes. */
#include <string.h>

#include "backend/rank/pass.h"
#include "base/clock.h"
#include "base/log.h"

#define STEP_NS (200 * NS_PER_MS) /* the longest that a write waits for the task */
#define SAVE_PAUSE_MAX_NS (10 * NS_PER_S)
#define RETRY_NS NS_PER_S

struct pace {
    uint64_t client_bytes, saved_ns, not_before_ns;
};

static bool has_work(const struct rank *rank)
{
    assert_locked(&rank->lock);
    return rank_due_task(rank) || (rank->progress.unreported && !rank->failed);
}

bool rank_is_busy(struct rank *rank)
{
    SCOPED_LOCK(&rank->lock);
    /* Once a drop is recorded, a successor may have to be rebuilt. */
    bool hands_over = rank->has_successors && !rank->failed && members_have_unrecorded(rank);
    return !rank->progress.stopping && (hands_over || has_work(rank));
}

/* False once the rank is stopping. */
static bool wait_for_work(struct rank *rank, const struct pace *pace)
{
    SCOPED_LOCK(&rank->lock);
    while (!rank->progress.stopping) {
        if (rank->failed || (!members_have_unrecorded(rank) && !has_work(rank)))
            condition_wait(&rank->changed, &rank->lock);
        else if (clock_now_ns() < pace->not_before_ns)
            condition_wait_until(&rank->changed, &rank->lock, pace->not_before_ns);
        else
            return true;
    }
    return false;
}

static enum rank_task due_task(struct rank *rank)
{
    SCOPED_LOCK(&rank->lock);
    return rank_due_task(rank);
}

static bool outlives_restart(enum rank_task task)
{
    return task == RANK_TASK_REBUILD || task == RANK_TASK_REPLACE;
}

static void measure(struct rank *rank, enum rank_task task)
{
    struct rank_progress *progress = &rank->progress;
    uint64_t epoch;
    {
        SCOPED_LOCK(&rank->lock);
        if (progress->measured == task)
            return;
        epoch = progress->epoch;
    }
    struct pass_measure found = pass_measure(rank, task);
    SCOPED_LOCK(&rank->lock);
    if (progress->epoch != epoch)
        return;
    progress->measured = task;
    progress->total_bytes = found.total_bytes;
    progress->done_bytes = progress->began_bytes = found.done_bytes;
    progress->began_ns = clock_now_ns();
}

static int save_record(struct rank *rank)
{
    SCOPED_LOCK(&rank->record_lock);
    struct rank_record record = rank->record;
    return members_commit(rank, &record);
}

/* Saves come often at first, so that a crash never costs most of what was done. */
static bool save_is_due(struct rank *rank, const struct pace *pace)
{
    SCOPED_LOCK(&rank->lock);
    uint64_t now_ns = clock_now_ns();
    uint64_t pause_ns = min_u64((now_ns - rank->progress.began_ns) / 2, SAVE_PAUSE_MAX_NS);
    return now_ns >= pace->saved_ns + pause_ns;
}

static int step(struct rank *rank, enum rank_task task)
{
    struct range_hold claim;
    range_lock_take_all(&rank->claims, &claim);
    int result = rank_complete_writes(rank);
    if (result == 0 && due_task(rank) == task)
        result = pass_step(rank, task, clock_now_ns() + STEP_NS);
    range_lock_release(&rank->claims, &claim);
    return result;
}

static bool is_gentle(enum rank_task task)
{
    return task == RANK_TASK_SCRUB || task == RANK_TASK_FILL;
}

/* Calls filled() if that is owed, and ends a fill that has told of its last step. */
static int report_step(struct rank *rank)
{
    struct rank_progress *progress = &rank->progress;
    enum rank_task task;
    uint64_t end = 0;
    {
        SCOPED_LOCK(&rank->lock);
        task = progress->unreported;
        if (task == RANK_TASK_FILL)
            end = progress->fill_row < rank->layout.rows
                      ? progress->fill_row * layout_row_bytes(&rank->layout)
                      : UINT64_MAX;
    }
    if (task == RANK_TASK_NONE)
        return 0;
    int result = rank->sums.filled(rank->sums.context, rank->number, end);
    SCOPED_LOCK(&rank->lock);
    /* A scrub that has given the keeper nothing to save need not wait for it. */
    if (result && (task == RANK_TASK_FILL || progress->has_adopted))
        return result;
    progress->unreported = RANK_TASK_NONE;
    if (end == UINT64_MAX && progress->fill_row == rank->layout.rows) {
        progress->fill_wanted = false;
        progress->done_bytes = progress->total_bytes = 0;
        rank_task_changed(rank);
    }
    return 0;
}

/* While clients use the rank, a scrub or a fill takes a fifth of its time, and other tasks half. */
static void yield_to_clients(struct rank *rank, enum rank_task task, struct pace *pace)
{
    uint64_t client_bytes = rank->counters.read_bytes + rank->counters.written_bytes;
    if (client_bytes != pace->client_bytes)
        pace->not_before_ns = clock_now_ns() + (is_gentle(task) ? 4 : 1) * STEP_NS;
    pace->client_bytes = client_bytes;
}

static int work(struct rank *rank, struct pace *pace)
{
    int result = members_record_drops(rank);
    enum rank_task task = due_task(rank);
    /* Sums must not pile up unsaved, but that is no reason to hold up a rebuild. */
    if (result == 0 && (task == RANK_TASK_NONE || is_gentle(task)))
        result = report_step(rank);
    if (result || task == RANK_TASK_NONE || due_task(rank) != task)
        return result;
    measure(rank, task);
    result = step(rank, task);
    if (result == 0 && is_gentle(task))
        result = report_step(rank);
    if (result || due_task(rank) != task)
        return result;
    yield_to_clients(rank, task, pace);
    if (!outlives_restart(task) || !save_is_due(rank, pace))
        return 0;
    pace->saved_ns = clock_now_ns();
    return save_record(rank);
}

static void *run_tasks(void *argument)
{
    struct rank *rank = argument;
    struct pace pace = {.saved_ns = clock_now_ns()};
    while (wait_for_work(rank, &pace)) {
        int result = work(rank, &pace);
        if (result && !rank->failed) {
            if (result != -EAGAIN)
                log_limited(LOG_LEVEL_ERROR, "rank %s: cannot record its state: %s; trying again",
                            rank->name, strerror(-result));
            pace.not_before_ns = clock_now_ns() + RETRY_NS;
        }
    }
    return NULL;
}

void rank_start(struct rank *rank)
{
    /* So that the first look at the rank shows how far an earlier run came. */
    enum rank_task task = due_task(rank);
    if (task != RANK_TASK_NONE)
        measure(rank, task);
    SCOPED_LOCK(&rank->lock);
    if (rank->read_only || rank->progress.started)
        return;
    rank->progress.started = true;
    rank->progress.stopping = false;
    rank->progress.thread = thread_start("rank-task", run_tasks, rank);
}

void rank_stop(struct rank *rank, bool save)
{
    bool was_started, has_progress;
    {
        SCOPED_LOCK(&rank->lock);
        was_started = rank->progress.started;
        has_progress = rank_task_targets(rank, RANK_TASK_REBUILD) ||
                       rank_task_targets(rank, RANK_TASK_REPLACE);
        rank->progress.started = false;
        rank->progress.stopping = true;
        condition_broadcast(&rank->changed);
    }
    if (was_started)
        thread_join(rank->progress.thread);
    if (save && has_progress && !rank->failed && save_record(rank))
        log_warning("rank %s: cannot record how far its rebuild came; part will be done again",
                    rank->name);
}
