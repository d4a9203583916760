#include "backend/rank/deadlines.h"

#include <assert.h>

#include "base/clock.h"
#include "base/memory.h"
#include "base/workers.h"

#define TICK_NS (50 * NS_PER_MS)

struct deadlines {
    struct rank *rank;
    struct workers *watcher; /* one thread, which sleeps while nothing is read */
    struct job job;

    struct mutex lock; /* guards the rest; taken before rank->lock */
    struct condition changed;
    struct list reads; /* that have not been given up */
    size_t unended;    /* those, and the ones that have */
    bool is_watching, is_closing;
};

struct deadlines *deadlines_create(struct rank *rank)
{
    struct deadlines *deadlines = must_calloc(1, sizeof *deadlines);
    deadlines->rank = rank;
    deadlines->watcher = workers_create("rank-deadline", 1);
    mutex_init(&deadlines->lock);
    condition_init(&deadlines->changed);
    list_init(&deadlines->reads);
    return deadlines;
}

void deadlines_destroy(struct deadlines *deadlines)
{
    mutex_lock(&deadlines->lock);
    deadlines->is_closing = true;
    condition_broadcast(&deadlines->changed);
    while (deadlines->unended > 0)
        condition_wait(&deadlines->changed, &deadlines->lock);
    mutex_unlock(&deadlines->lock);
    workers_destroy(deadlines->watcher);
    condition_destroy(&deadlines->changed);
    mutex_destroy(&deadlines->lock);
    free(deadlines);
}

/* Background reads may queue for long on a sound disk, so for them the disk must be stuck too. */
static uint32_t late_members(struct rank *rank, const struct watched_read *read, uint64_t now_ns)
{
    uint32_t late = 0;
    for (uint32_t left = read->awaited; left; left &= left - 1) {
        unsigned member = mask_first(left);
        uint64_t deadline_ns = latency_deadline_ns(rank, member);
        if (now_ns >= read->began_ns + deadline_ns &&
            (read->is_urgent || member_waiting_ns(rank, member) >= deadline_ns))
            late |= 1U << member;
    }
    return late;
}

static void give_up_late_reads(struct deadlines *deadlines)
{
    assert_locked(&deadlines->lock);
    struct rank *rank = deadlines->rank;
    uint64_t now_ns = clock_now_ns();
    uint32_t all_late = 0;
    list_for_each (link, &deadlines->reads)
        all_late |= late_members(rank, container_of(link, struct watched_read, link), now_ns);
    /* If too many are late, the whole rank is busy, and more reads would only add to that. */
    if (!all_late || !rank_can_read_without(rank, all_late))
        return;
    for (struct list *link = deadlines->reads.next, *next; link != &deadlines->reads; link = next) {
        next = link->next;
        struct watched_read *read = container_of(link, struct watched_read, link);
        uint32_t late = late_members(rank, read, now_ns) & all_late;
        if (!late)
            continue;
        for (uint32_t left = late; left; left &= left - 1)
            latency_note_overdue(rank, mask_first(left), now_ns - read->began_ns);
        list_remove(link);
        read->given_up = true;
        read->give_up(read, all_late);
    }
}

static void watch(struct job *job)
{
    struct deadlines *deadlines = container_of(job, struct deadlines, job);
    SCOPED_LOCK(&deadlines->lock);
    while (!deadlines->is_closing && !list_is_empty(&deadlines->reads)) {
        condition_wait_until(&deadlines->changed, &deadlines->lock, clock_now_ns() + TICK_NS);
        give_up_late_reads(deadlines);
    }
    deadlines->is_watching = false;
}

void deadlines_watch(struct deadlines *deadlines, struct watched_read *read)
{
    SCOPED_LOCK(&deadlines->lock);
    assert(!deadlines->is_closing);
    deadlines->unended++;
    if (read->given_up)
        return;
    list_append(&deadlines->reads, &read->link);
    if (!deadlines->is_watching)
        workers_post(deadlines->watcher, &deadlines->job, watch);
    deadlines->is_watching = true;
}

bool deadlines_end(struct deadlines *deadlines, struct watched_read *read)
{
    SCOPED_LOCK(&deadlines->lock);
    assert(deadlines->unended > 0);
    if (--deadlines->unended == 0 && deadlines->is_closing)
        condition_broadcast(&deadlines->changed);
    if (!read->given_up)
        list_remove(&read->link);
    return !read->given_up;
}
