#include "server/net/loop.h"

#include <event2/event.h>
#include <sched.h>
#include <stdatomic.h>
#include <string.h>
#include <sys/eventfd.h>
#include <unistd.h>

#include "base/clock.h"
#include "base/log.h"
#include "base/memory.h"
#include "base/patience.h"
#include "base/thread.h"

#define CLIENT_PATIENCE_NS (60 * NS_PER_US)
#define STORAGE_PATIENCE_NS (300 * NS_PER_US) /* an SSD's read or flush */

struct loop {
    /* The loop's own. */
    struct event_base *events;
    struct event *bell_event;
    struct loop_options options;
    bool stopped;
    struct loop_task stop_task;
    struct thread thread;
    int bell;

    /*
     * The loop sets `asleep` and then looks at `posted`; a poster fills `posted` and then looks at
     * `asleep`. Both are sequentially consistent, so at least one sees the other.
     */
    _Alignas(CACHE_LINE_BYTES) _Atomic(struct loop_task *) posted; /* newest first */
    atomic_bool asleep;
    atomic_uint posters; /* inside loop_post(), whose task may already have let the loop stop */
};

void loop_post(struct loop *loop, struct loop_task *task, void (*run)(struct loop_task *task))
{
    loop->posters++;
    task->run = run;
    struct loop_task *newest = atomic_load_explicit(&loop->posted, memory_order_relaxed);
    do
        task->next = newest;
    while (!atomic_compare_exchange_weak(&loop->posted, &newest, task));

    if (loop->asleep && atomic_exchange(&loop->asleep, false) && eventfd_write(loop->bell, 1))
        log_fatal("cannot wake an event loop: %s", strerror(errno));
    loop->posters--;
}

static void run_tasks(struct loop *loop)
{
    if (!loop->posted)
        return;
    struct loop_task *oldest = NULL, *next;
    for (struct loop_task *task = atomic_exchange(&loop->posted, NULL); task; task = next) {
        next = task->next;
        task->next = oldest;
        oldest = task;
    }
    for (struct loop_task *task = oldest; task; task = next) {
        next = task->next;
        task->run(task);
    }
}

/* The bell is edge-triggered and its 64-bit count cannot fill, so it is never read. */
static void on_bell(evutil_socket_t descriptor, short what, void *argument)
{
    (void)descriptor, (void)what, (void)argument;
}

static enum loop_outcome run_once(struct loop *loop, bool may_sleep)
{
    if (may_sleep) {
        loop->asleep = true;
        may_sleep = !loop->posted;
    }
    if (event_base_loop(loop->events, EVLOOP_ONCE | (may_sleep ? 0 : EVLOOP_NONBLOCK)) < 0)
        log_fatal("an event loop failed: %s", strerror(errno));
    if (loop->asleep)
        loop->asleep = false;
    run_tasks(loop);
    return loop->options.work ? loop->options.work(loop->options.context) : LOOP_FOUND_NOTHING;
}

static void *run_loop(void *argument)
{
    struct loop *loop = argument;
    struct patience for_clients = {.limit_ns = CLIENT_PATIENCE_NS};
    struct patience for_storage = {.limit_ns = STORAGE_PATIENCE_NS};
    struct patience *pause = &for_clients;
    enum loop_outcome outcome = LOOP_FOUND_NOTHING;

    while (!loop->stopped) {
        bool may_sleep = outcome == LOOP_FOUND_NOTHING
                             ? !patience_lasts(pause)
                             : outcome != LOOP_HAS_MORE && !pause->last_was_short;
        outcome = run_once(loop, may_sleep);
        if (outcome == LOOP_FOUND_NOTHING)
            continue;
        uint64_t now_ns = clock_now_ns();
        patience_end(pause, now_ns);
        pause = outcome == LOOP_AWAITS_STORAGE ? &for_storage : &for_clients;
        patience_begin(pause, now_ns);
    }
    return NULL;
}

static struct event_base *create_events(void)
{
    struct event_config *config = event_config_new();
    struct event_base *events = NULL;

    if (!config)
        return NULL;
    if (event_config_require_features(config, EV_FEATURE_ET) == 0 &&
        event_config_set_flag(config, EVENT_BASE_FLAG_NOLOCK | EVENT_BASE_FLAG_IGNORE_ENV) == 0)
        events = event_base_new_with_config(config);
    event_config_free(config);
    return events;
}

int loop_start(const struct loop_options *options, struct loop **started, struct error *error)
{
    struct loop *loop = must_calloc_lines(1, sizeof *loop);

    loop->options = *options;
    loop->bell = eventfd(0, EFD_CLOEXEC | EFD_NONBLOCK);
    if (loop->bell >= 0)
        loop->events = create_events();
    if (loop->events)
        loop->bell_event =
            event_new(loop->events, loop->bell, EV_READ | EV_PERSIST | EV_ET, on_bell, NULL);
    if (!loop->bell_event || event_add(loop->bell_event, NULL)) {
        int code = errno;
        loop_destroy(loop);
        return error_set(error, code, "cannot start an event loop: %s; try fewer threads",
                         strerror(code));
    }
    *started = loop;
    loop->thread = thread_start(options->name, run_loop, loop);
    return 0;
}

struct event_base *loop_events(struct loop *loop)
{
    return loop->events;
}

static void mark_stopped(struct loop_task *task)
{
    container_of(task, struct loop, stop_task)->stopped = true;
}

void loop_stop(struct loop *loop)
{
    loop_post(loop, &loop->stop_task, mark_stopped);
    thread_join(loop->thread);
}

void loop_destroy(struct loop *loop)
{
    while (loop->posters)
        sched_yield();
    if (loop->bell_event)
        event_free(loop->bell_event);
    if (loop->events)
        event_base_free(loop->events);
    if (loop->bell >= 0)
        close(loop->bell);
    free(loop);
}
