/*
 * An operation that waits in somebody's queue, and can be taken out again without knowing whose.
 *
 * The queue's owner lists waiters under a lock of its own. Whoever takes a waiter off the list, the
 * owner or a canceller, must see to it that its completion runs. Once cancelled, a waiter enters no
 * further queue, so a cancellation that comes between two waits is not lost.
 */
#pragma once

#include <errno.h>

#include "base/completion.h"
#include "base/list.h"

/* All zeros is a waiter that is in no queue. */
struct waiter {
    struct completion completion;
    struct list link;
    uint64_t until; /* what it waits for, in its queue's terms: a time, or a journal position */
    struct mutex *_Atomic guard; /* the lock of the queue that it is in, or NULL */
    _Atomic bool cancelled;
};

static inline struct waiter *waiter_of_link(struct list *link)
{
    return container_of(link, struct waiter, link);
}

/* These need the queue's lock. The first two give false, and do nothing, if it is cancelled. */
bool waiter_insert_after(struct list *place, struct waiter *waiter, struct mutex *guard);
bool waiter_append(struct list *queue, struct waiter *waiter, struct mutex *guard);
void waiter_remove(struct waiter *waiter);
/* Removes and returns the first, or NULL. */
struct waiter *waiter_pop(struct list *queue);

/*
 * Marks it as cancelled. True if this call took it out of a queue. The caller holds no queue's
 * lock, and keeps the waiter in being, and every queue that it might be in.
 */
bool waiter_cancel(struct waiter *waiter);
/* The same, but if it gives a lock, that is the queue's and the caller must release it. */
struct mutex *waiter_cancel_and_lock(struct waiter *waiter);
