/* Which background work is due, and who hears of it. */
#include "backend/rank/internal.h"

uint32_t rank_task_targets(const struct rank *rank, enum rank_task task)
{
    assert_locked(&rank->lock);
    uint32_t targets = 0;
    for (unsigned i = 0; i < rank->layout.members; i++) {
        bool is_target = task == RANK_TASK_REBUILD
                             ? rank->record.members[i].state == MEMBER_REBUILDING
                             : task == RANK_TASK_REPLACE && !successor_at(rank, i)->away;
        if (is_target && !member_at(rank, i)->away)
            targets |= 1U << i;
    }
    return targets;
}

/* A copy may have to reconstruct, so it waits until the redundancy can be trusted. */
enum rank_task rank_due_task(const struct rank *rank)
{
    assert_locked(&rank->lock);
    if (rank->failed || rank->read_only)
        return RANK_TASK_NONE;
    if (!rank->progress.rebuild_stalled && rank_task_targets(rank, RANK_TASK_REBUILD))
        return RANK_TASK_REBUILD;
    if (rank->record.needs_resync)
        return RANK_TASK_RESYNC;
    if (!rank->progress.copy_stalled && rank_task_targets(rank, RANK_TASK_REPLACE))
        return RANK_TASK_REPLACE;
    if (rank->progress.fill_wanted)
        return RANK_TASK_FILL;
    return rank->progress.scrub_wanted ? RANK_TASK_SCRUB : RANK_TASK_NONE;
}

void rank_task_changed(struct rank *rank)
{
    assert_locked(&rank->lock);
    rank->progress.epoch++;
    rank->progress.measured = RANK_TASK_NONE;
    condition_broadcast(&rank->changed);
}

void rank_restart_tasks(struct rank *rank)
{
    rank_task_changed(rank);
    rank->progress.rebuild_stalled = rank->progress.copy_stalled = false;
    rank->progress.done_bytes = rank->progress.total_bytes = 0;
}

void rank_notify(struct rank *rank, enum rank_event event, const struct device *device)
{
    if (rank->hooks.notify)
        rank->hooks.notify(rank->hooks.context, rank->number, event, device);
}
