/*
 * Entering a queue stores `guard` and then loads `cancelled`; cancelling does the reverse. So at
 * least one of the two sees the other.
 */
#include "base/waiter.h"

#include <assert.h>

bool waiter_insert_after(struct list *place, struct waiter *waiter, struct mutex *guard)
{
    assert_locked(guard);
    assert(!waiter->guard);
    waiter->guard = guard;
    if (waiter->cancelled) {
        waiter->guard = NULL;
        return false;
    }
    list_insert_after(place, &waiter->link);
    return true;
}

bool waiter_append(struct list *queue, struct waiter *waiter, struct mutex *guard)
{
    return waiter_insert_after(queue->previous, waiter, guard);
}

void waiter_remove(struct waiter *waiter)
{
    assert_locked(waiter->guard);
    list_remove(&waiter->link);
    waiter->guard = NULL;
}

struct waiter *waiter_pop(struct list *queue)
{
    if (list_is_empty(queue))
        return NULL;
    struct waiter *waiter = waiter_of_link(queue->next);
    waiter_remove(waiter);
    return waiter;
}

struct mutex *waiter_cancel_and_lock(struct waiter *waiter)
{
    waiter->cancelled = true;
    struct mutex *guard = waiter->guard;
    if (!guard)
        return NULL;

    mutex_lock(guard);
    if (waiter->guard == guard) {
        waiter_remove(waiter);
        return guard;
    }
    mutex_unlock(guard);
    return NULL;
}

bool waiter_cancel(struct waiter *waiter)
{
    struct mutex *guard = waiter_cancel_and_lock(waiter);
    if (guard)
        mutex_unlock(guard);
    return guard != NULL;
}
