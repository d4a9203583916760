#include "backend/rank/range_lock.h"

#include <assert.h>

void range_lock_init(struct range_lock *lock)
{
    mutex_init(&lock->lock);
    condition_init(&lock->released);
    list_init(&lock->holds);
}

void range_lock_destroy(struct range_lock *lock)
{
    assert(list_is_empty(&lock->holds));
    condition_destroy(&lock->released);
    mutex_destroy(&lock->lock);
}

static bool is_blocked(struct range_lock *lock, const struct range_hold *hold)
{
    assert_locked(&lock->lock);
    for (struct list *link = lock->holds.next; link != &hold->link; link = link->next) {
        const struct range_hold *earlier = container_of(link, struct range_hold, link);
        if (earlier->first <= hold->last && hold->first <= earlier->last &&
            !(earlier->shared && hold->shared))
            return true;
    }
    return false;
}

void range_lock_take(struct range_lock *lock, struct range_hold *hold, uint64_t first,
                     uint64_t last, bool shared)
{
    assert(first <= last);
    *hold = (struct range_hold){.first = first, .last = last, .shared = shared};
    SCOPED_LOCK(&lock->lock);
    list_append(&lock->holds, &hold->link);
    while (is_blocked(lock, hold))
        condition_wait(&lock->released, &lock->lock);
}

void range_lock_release(struct range_lock *lock, struct range_hold *hold)
{
    SCOPED_LOCK(&lock->lock);
    list_remove(&hold->link);
    condition_broadcast(&lock->released);
}
