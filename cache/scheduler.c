#include "cache/scheduler.h"

#include <assert.h>

#include "base/clock.h"
#include "base/memory.h"
#include "base/thread.h"

/* What nobody announces, such as a rank that fails, is noticed this soon. */
#define ROOM_POLL_NS (200 * NS_PER_MS)

struct scheduler {
    struct thread thread;
    /* These two change under the lock. */
    _Atomic uint64_t announcements;
    _Atomic bool interrupted;

    _Alignas(CACHE_LINE_BYTES) struct mutex lock; /* guards the rest; innermost */
    struct condition work, room;
    struct list ready; /* a plain list: these complete so soon that no canceller need find them */
    struct list for_room;
    struct list timed; /* the soonest first */
    uint64_t poll_due_ns, room_waits;
    bool stopping;
};

static void make_ready(struct scheduler *scheduler, struct waiter *waiter, int error)
{
    assert_locked(&scheduler->lock);
    assert(!waiter->guard);
    waiter->completion.error = error;
    if (list_is_empty(&scheduler->ready))
        condition_signal(&scheduler->work);
    list_append(&scheduler->ready, &waiter->link);
}

static void end_waits_for_room(struct scheduler *scheduler)
{
    for (struct waiter *waiter; (waiter = waiter_pop(&scheduler->for_room));)
        make_ready(scheduler, waiter, 0);
}

static uint64_t first_due_ns(struct scheduler *scheduler)
{
    return list_is_empty(&scheduler->timed) ? DEADLINE_NEVER
                                            : waiter_of_link(scheduler->timed.next)->until;
}

/* Makes ready what is due, and returns when the next will be. */
static uint64_t collect_due(struct scheduler *scheduler)
{
    uint64_t now_ns = scheduler->interrupted ? DEADLINE_NEVER : clock_now_ns();

    while (!list_is_empty(&scheduler->timed) && first_due_ns(scheduler) <= now_ns)
        make_ready(scheduler, waiter_pop(&scheduler->timed), 0);
    if (scheduler->poll_due_ns <= now_ns)
        end_waits_for_room(scheduler);
    return min_u64(first_due_ns(scheduler),
                   list_is_empty(&scheduler->for_room) ? DEADLINE_NEVER : scheduler->poll_due_ns);
}

static void *run(void *argument)
{
    struct scheduler *scheduler = argument;

    SCOPED_LOCK(&scheduler->lock);
    while (!scheduler->stopping) {
        uint64_t next_ns = collect_due(scheduler);
        struct list *link = list_pop(&scheduler->ready);
        if (link) {
            struct completion *completion = &waiter_of_link(link)->completion;
            mutex_unlock(&scheduler->lock);
            completion_finish(completion, completion->error);
            mutex_lock(&scheduler->lock);
        } else {
            condition_wait_until(&scheduler->work, &scheduler->lock, next_ns);
        }
    }
    return NULL;
}

struct scheduler *scheduler_create(void)
{
    struct scheduler *scheduler = must_calloc_lines(1, sizeof *scheduler);

    mutex_init(&scheduler->lock);
    condition_init(&scheduler->work);
    condition_init(&scheduler->room);
    list_init(&scheduler->ready);
    list_init(&scheduler->for_room);
    list_init(&scheduler->timed);
    scheduler->thread = thread_start("scheduler", run, scheduler);
    return scheduler;
}

void scheduler_destroy(struct scheduler *scheduler)
{
    mutex_lock(&scheduler->lock);
    scheduler->stopping = true;
    condition_signal(&scheduler->work);
    mutex_unlock(&scheduler->lock);
    thread_join(scheduler->thread);

    assert(list_is_empty(&scheduler->ready) && list_is_empty(&scheduler->for_room) &&
           list_is_empty(&scheduler->timed));
    condition_destroy(&scheduler->work);
    condition_destroy(&scheduler->room);
    free(scheduler);
}

void scheduler_interrupt(struct scheduler *scheduler)
{
    mutex_lock(&scheduler->lock);
    scheduler->interrupted = true;
    condition_signal(&scheduler->work);
    mutex_unlock(&scheduler->lock);
    scheduler_announce_room(scheduler);
}

bool scheduler_is_interrupted(const struct scheduler *scheduler)
{
    return scheduler->interrupted;
}

void scheduler_complete(struct scheduler *scheduler, struct waiter *waiter, int error)
{
    SCOPED_LOCK(&scheduler->lock);
    make_ready(scheduler, waiter, error);
}

void scheduler_wait_until(struct scheduler *scheduler, struct waiter *waiter, uint64_t due_ns)
{
    SCOPED_LOCK(&scheduler->lock);
    struct list *before = scheduler->timed.previous; /* most arrive in order */

    while (before != &scheduler->timed && waiter_of_link(before)->until > due_ns)
        before = before->previous;
    waiter->until = due_ns;
    if (!waiter_insert_after(before, waiter, &scheduler->lock))
        make_ready(scheduler, waiter, -ECANCELED);
    else if (before == &scheduler->timed)
        condition_signal(&scheduler->work);
}

void scheduler_end_wait(struct scheduler *scheduler, struct waiter *waiter)
{
    SCOPED_LOCK(&scheduler->lock);
    if (waiter->guard != &scheduler->lock)
        return;
    waiter_remove(waiter);
    make_ready(scheduler, waiter, 0);
}

uint64_t scheduler_announcements(const struct scheduler *scheduler)
{
    return scheduler->announcements;
}

void scheduler_announce_room(struct scheduler *scheduler)
{
    SCOPED_LOCK(&scheduler->lock);
    scheduler->announcements++;
    end_waits_for_room(scheduler);
    condition_broadcast(&scheduler->room);
}

void scheduler_wait_for_room(struct scheduler *scheduler, struct waiter *waiter, uint64_t seen)
{
    SCOPED_LOCK(&scheduler->lock);
    scheduler->room_waits++;
    if (seen != scheduler->announcements) {
        make_ready(scheduler, waiter, 0);
        return;
    }
    if (list_is_empty(&scheduler->for_room)) {
        scheduler->poll_due_ns = clock_now_ns() + ROOM_POLL_NS;
        condition_signal(&scheduler->work);
    }
    if (!waiter_append(&scheduler->for_room, waiter, &scheduler->lock))
        make_ready(scheduler, waiter, -ECANCELED);
}

void scheduler_block_for_room(struct scheduler *scheduler, uint64_t seen)
{
    SCOPED_LOCK(&scheduler->lock);
    if (seen == scheduler->announcements)
        condition_wait_until(&scheduler->room, &scheduler->lock, clock_now_ns() + ROOM_POLL_NS);
}

uint64_t scheduler_room_waits(struct scheduler *scheduler)
{
    SCOPED_LOCK(&scheduler->lock);
    return scheduler->room_waits;
}
