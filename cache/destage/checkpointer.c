#include "cache/destage/checkpointer.h"

#include <assert.h>

#include "base/memory.h"
#include "base/thread.h"

struct checkpointer {
    struct catalog *catalog;
    struct thread thread;

    struct mutex lock; /* guards the rest; innermost */
    struct condition woken;
    struct list waiters;
    uint64_t saved_to; /* the ranks are known to hold the changes before this position */
    bool stopping;
};

/* Ends the waits that `position` covers. Others may come, and be cancelled, meanwhile. */
static void end_waits(struct checkpointer *checkpointer, uint64_t position, int error)
{
    struct list ended; /* guarded by the lock too, so that cancellers find its waiters */

    list_init(&ended);
    list_for_each_safe (link, &checkpointer->waiters)
        if (waiter_of_link(link)->until <= position) {
            list_remove(link);
            list_append(&ended, link);
        }
    for (struct waiter *waiter; (waiter = waiter_pop(&ended));) {
        mutex_unlock(&checkpointer->lock);
        completion_finish(&waiter->completion, error);
        mutex_lock(&checkpointer->lock);
    }
}

static void *run(void *argument)
{
    struct checkpointer *checkpointer = argument;

    SCOPED_LOCK(&checkpointer->lock);
    while (!checkpointer->stopping) {
        if (list_is_empty(&checkpointer->waiters)) {
            condition_wait(&checkpointer->woken, &checkpointer->lock);
            continue;
        }
        uint64_t position = 0;
        list_for_each (link, &checkpointer->waiters)
            position = max_u64(position, waiter_of_link(link)->until);
        mutex_unlock(&checkpointer->lock);
        bool failed = catalog_get_saved(checkpointer->catalog).unsaved < position &&
                      catalog_checkpoint(checkpointer->catalog);
        mutex_lock(&checkpointer->lock);
        if (!failed)
            checkpointer->saved_to = max_u64(checkpointer->saved_to, position);
        end_waits(checkpointer, position, failed ? -EIO : 0);
    }
    return NULL;
}

int checkpointer_wait(struct checkpointer *checkpointer, struct waiter *waiter)
{
    SCOPED_LOCK(&checkpointer->lock);
    if (waiter->until <= checkpointer->saved_to)
        return 0;
    if (!waiter_append(&checkpointer->waiters, waiter, &checkpointer->lock))
        return -ECANCELED;
    condition_signal(&checkpointer->woken);
    return -EINPROGRESS;
}

struct checkpointer *checkpointer_create(struct catalog *catalog)
{
    struct checkpointer *checkpointer = must_calloc(1, sizeof *checkpointer);

    checkpointer->catalog = catalog;
    mutex_init(&checkpointer->lock);
    condition_init(&checkpointer->woken);
    list_init(&checkpointer->waiters);
    checkpointer->thread = thread_start("through", run, checkpointer);
    return checkpointer;
}

void checkpointer_destroy(struct checkpointer *checkpointer)
{
    mutex_lock(&checkpointer->lock);
    assert(list_is_empty(&checkpointer->waiters));
    checkpointer->stopping = true;
    condition_signal(&checkpointer->woken);
    mutex_unlock(&checkpointer->lock);
    thread_join(checkpointer->thread);
    condition_destroy(&checkpointer->woken);
    free(checkpointer);
}
