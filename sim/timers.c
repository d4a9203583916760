#include "sim/timers.h"

#include <assert.h>

#include "base/memory.h"

static bool is_before(const struct fiber *a, const struct fiber *b)
{
    return a->deadline_ns != b->deadline_ns ? a->deadline_ns < b->deadline_ns
                                            : a->number < b->number;
}

static void put(struct timers *timers, size_t index, struct fiber *fiber)
{
    timers->heap[index] = fiber;
    fiber->timer_index = index;
}

/* Finds `fiber` its place, starting from the gap at `index`. */
static void settle(struct timers *timers, size_t index, struct fiber *fiber)
{
    for (; index && is_before(fiber, timers->heap[(index - 1) / 2]); index = (index - 1) / 2)
        put(timers, index, timers->heap[(index - 1) / 2]);
    for (size_t child; (child = 2 * index + 1) < timers->count; index = child) {
        if (child + 1 < timers->count && is_before(timers->heap[child + 1], timers->heap[child]))
            child++;
        if (!is_before(timers->heap[child], fiber))
            break;
        put(timers, index, timers->heap[child]);
    }
    put(timers, index, fiber);
}

void timers_add(struct timers *timers, struct fiber *fiber)
{
    if (timers->count == timers->capacity) {
        timers->capacity = 2 * timers->capacity + 64;
        timers->heap = must_realloc(timers->heap, timers->capacity, sizeof *timers->heap);
    }
    settle(timers, timers->count++, fiber);
}

void timers_remove(struct timers *timers, struct fiber *fiber)
{
    assert(fiber->timer_index < timers->count && timers->heap[fiber->timer_index] == fiber);
    struct fiber *last = timers->heap[--timers->count];
    if (last != fiber)
        settle(timers, fiber->timer_index, last);
}
