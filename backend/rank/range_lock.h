/* A lock on ranges of rows. Requests that conflict are granted in order of arrival. */
#pragma once

#include "base/list.h"
#include "base/thread.h"

struct range_lock {
    struct mutex lock; /* guards `holds` */
    struct condition released;
    struct list holds; /* granted and waiting, oldest first */
};

struct range_hold {
    struct list link;
    uint64_t first, last;
    bool shared;
};

void range_lock_init(struct range_lock *lock);
void range_lock_destroy(struct range_lock *lock);
void range_lock_take(struct range_lock *lock, struct range_hold *hold, uint64_t first,
                     uint64_t last, bool shared);
/* Any thread may release a hold. */
void range_lock_release(struct range_lock *lock, struct range_hold *hold);

static inline void range_lock_take_all(struct range_lock *lock, struct range_hold *hold)
{
    range_lock_take(lock, hold, 0, UINT64_MAX, false);
}
