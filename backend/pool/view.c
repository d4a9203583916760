/* What any thread may do to a pool without waiting: look at it, and tell of a change. */
#include "backend/pool/internal.h"

void pool_notify(struct pool *pool, enum pool_event event, const char *object)
{
    pool->scrub_count += event == POOL_EVENT_SCRUB_FINISHED;
    if (pool->on_event)
        pool->on_event(pool->event_context, event, object);
}

struct topology *pool_snapshot(struct pool *pool)
{
    SCOPED_LOCK(&pool->view_lock);
    return topology_copy(pool->topology);
}

void keeper_alarm(struct pool *pool)
{
    SCOPED_LOCK(&pool->view_lock);
    pool->alarms++;
    condition_signal(&pool->wake_keeper);
}
