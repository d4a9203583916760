/* The blocked threads that have a deadline, in a heap. Equal deadlines go by thread number. */
#pragma once

#include "sim/threads.h"

/* All zeros is an empty one. */
struct timers {
    struct fiber **heap;
    size_t count, capacity;
};

void timers_add(struct timers *timers, struct fiber *fiber);
void timers_remove(struct timers *timers, struct fiber *fiber);

static inline struct fiber *timers_first(const struct timers *timers)
{
    return timers->count ? timers->heap[0] : NULL;
}
