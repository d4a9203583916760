/* Which background work is due, and who hears of it. */
#include "backend/rank/internal.h"

enum rank_task rank_due_task(const struct rank *rank)
{
    assert_locked(&rank->lock);
    if (rank->failed || rank->read_only)
        return RANK_TASK_NONE;
    for (unsigned i = 0; i < rank->layout.members && !rank->progress.rebuild_stalled; i++)
        if (rank->record.members[i].state == MEMBER_REBUILDING && !member_at(rank, i)->away)
            return RANK_TASK_REBUILD;
    if (rank->record.needs_resync)
        return RANK_TASK_RESYNC;
    return rank->progress.scrub_wanted ? RANK_TASK_SCRUB : RANK_TASK_NONE;
}

void rank_task_changed(struct rank *rank)
{
    assert_locked(&rank->lock);
    rank->progress.epoch++;
    rank->progress.measured = RANK_TASK_NONE;
    condition_broadcast(&rank->changed);
}

void rank_notify(struct rank *rank, enum rank_event event, unsigned member)
{
    if (rank->hooks.notify)
        rank->hooks.notify(rank->hooks.context, rank->number, event, member);
}
