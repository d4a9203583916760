#include "cache/scheduler.h"

#include "base/clock.h"
#include "base/memory.h"

/* What nobody announces, such as a rank that fails, is noticed this soon. */
#define TURN_NS_MAX (200 * NS_PER_MS)

struct scheduler {
    struct storage *storage;
    struct thread thread;
    _Atomic uint64_t turn; /* changes under the lock */

    _Alignas(CACHE_LINE_BYTES) struct mutex lock; /* guards the rest; innermost */
    struct condition work, turn_ended;
    struct list ready, for_turn;
    struct list timed; /* the soonest first */
    uint64_t turn_due_ns, waits;
    bool stopping;
};

static uint64_t due_ns_of(struct list *link)
{
    return request_state(request_of_link(link))->due_ns;
}

static struct list *link_of(struct volume_request *request)
{
    return &request_state(request)->waiter.link;
}

/* Moves what is due to `ready`, and returns when the next will be. */
static uint64_t collect_due(struct scheduler *scheduler)
{
    uint64_t now_ns = scheduler->storage->interrupted ? UINT64_MAX : clock_now_ns();
    uint64_t next_ns = UINT64_MAX;

    while (!list_is_empty(&scheduler->timed) && due_ns_of(scheduler->timed.next) <= now_ns)
        list_append(&scheduler->ready, list_pop(&scheduler->timed));
    if (scheduler->turn_due_ns <= now_ns)
        list_splice(&scheduler->ready, &scheduler->for_turn);
    if (!list_is_empty(&scheduler->for_turn))
        next_ns = scheduler->turn_due_ns;
    if (!list_is_empty(&scheduler->timed))
        next_ns = min_u64(next_ns, due_ns_of(scheduler->timed.next));
    return next_ns;
}

static void *run(void *argument)
{
    struct scheduler *scheduler = argument;
    SCOPED_LOCK(&scheduler->lock);
    while (!scheduler->stopping) {
        uint64_t next_ns = collect_due(scheduler);
        struct list *link = list_pop(&scheduler->ready);
        if (link) {
            mutex_unlock(&scheduler->lock);
            request_resume(request_of_link(link));
            mutex_lock(&scheduler->lock);
        } else if (next_ns == UINT64_MAX) {
            condition_wait(&scheduler->work, &scheduler->lock);
        } else {
            condition_wait_until(&scheduler->work, &scheduler->lock, next_ns);
        }
    }
    return NULL;
}

struct scheduler *scheduler_create(struct storage *storage)
{
    struct scheduler *scheduler = must_calloc_lines(1, sizeof *scheduler);
    scheduler->storage = storage;
    mutex_init(&scheduler->lock);
    condition_init(&scheduler->work);
    condition_init(&scheduler->turn_ended);
    list_init(&scheduler->ready);
    list_init(&scheduler->for_turn);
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
    condition_destroy(&scheduler->work);
    condition_destroy(&scheduler->turn_ended);
    free(scheduler);
}

void scheduler_resume_soon(struct scheduler *scheduler, struct volume_request *request)
{
    SCOPED_LOCK(&scheduler->lock);
    list_append(&scheduler->ready, link_of(request));
    condition_signal(&scheduler->work);
}

void scheduler_wait_until_due(struct scheduler *scheduler, struct volume_request *request)
{
    SCOPED_LOCK(&scheduler->lock);
    struct list *before = scheduler->timed.previous; /* most arrive in order */
    while (before != &scheduler->timed && due_ns_of(before) > request_state(request)->due_ns)
        before = before->previous;
    list_insert_after(before, link_of(request));
    if (before == &scheduler->timed)
        condition_signal(&scheduler->work);
}

uint64_t scheduler_turn(struct scheduler *scheduler)
{
    return scheduler->turn;
}

void scheduler_end_turn(struct scheduler *scheduler)
{
    SCOPED_LOCK(&scheduler->lock);
    scheduler->turn++;
    list_splice(&scheduler->ready, &scheduler->for_turn);
    if (!list_is_empty(&scheduler->ready) || scheduler->storage->interrupted)
        condition_signal(&scheduler->work);
    condition_broadcast(&scheduler->turn_ended);
}

void scheduler_wait_for_turn(struct scheduler *scheduler, struct volume_request *request,
                             uint64_t turn)
{
    SCOPED_LOCK(&scheduler->lock);
    struct list *list = turn == scheduler->turn ? &scheduler->for_turn : &scheduler->ready;
    if (list_is_empty(&scheduler->for_turn))
        scheduler->turn_due_ns = clock_now_ns() + TURN_NS_MAX;
    if (list_is_empty(list))
        condition_signal(&scheduler->work);
    list_append(list, link_of(request));
    scheduler->waits++;
}

void scheduler_block_for_turn(struct scheduler *scheduler, uint64_t turn)
{
    SCOPED_LOCK(&scheduler->lock);
    if (turn == scheduler->turn)
        condition_wait_until(&scheduler->turn_ended, &scheduler->lock,
                             clock_now_ns() + TURN_NS_MAX);
}

uint64_t scheduler_waits(struct scheduler *scheduler)
{
    SCOPED_LOCK(&scheduler->lock);
    return scheduler->waits;
}
