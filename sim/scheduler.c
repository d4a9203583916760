#include "sim/scheduler.h"

#include <assert.h>
#include <execinfo.h>
#include <inttypes.h>
#include <stdio.h>
#include <string.h>
#include <unistd.h>

#include "base/clock.h"
#include "base/log.h"
#include "base/memory.h"
#include "sim/threads.h"
#include "sim/timers.h"

#define FIRST_NS (1000 * NS_PER_S) /* as on a machine that has been up for a while */
#define FIRST_UNIX_S 1800000000
#define PAUSE_BITS 27 /* pauses last up to 134 ms, and short ones are as common as long ones */
#define SLOTH_OF_SOME 16
#define IDLE_WAKES_PER_1000 2

static struct {
    struct sim_options options;
    struct prng choices, bytes; /* apart, so that one more identity moves no switch */
    uint64_t now_ns, digest, fibers_made;
    int64_t calendar_shift_s;

    struct list fibers, ready;
    size_t ready_count;
    struct timers timers;
    struct fiber *current;
    struct fiber *ended;     /* detached; freed by the next thread that runs */
    struct fiber *describer; /* while sim_describe_threads() visits the others */

    struct fiber *parent; /* of the process, while there is one */
    uint64_t steps_to_live;
    bool process_returned;
    void (*on_process_end)(void);
} sim;

struct fiber *fiber_current(void)
{
    return sim.current;
}

void sim_note(uint64_t value)
{
    sim.digest = hash_u64(sim.digest + value) + 1;
}

uint64_t sim_digest(void)
{
    return sim.digest;
}

static bool is_random(void)
{
    return sim.options.switches_per_1000 || sim.options.pauses_per_100000;
}

static void make_ready(struct fiber *fiber)
{
    list_append(&sim.ready, &fiber->ready_link);
    sim.ready_count++;
}

/* Afterwards it is neither ready nor blocked. */
static void withdraw(struct fiber *fiber)
{
    if (!list_is_empty(&fiber->ready_link)) {
        list_remove(&fiber->ready_link);
        sim.ready_count--;
    }
    if (fiber->queue) {
        struct fiber **place = &fiber->queue->waiters;
        while (*place != fiber)
            place = &(*place)->next_waiter;
        *place = fiber->next_waiter;
    }
    if (fiber->deadline_ns != DEADLINE_NEVER)
        timers_remove(&sim.timers, fiber);
    fiber->queue = NULL;
    fiber->deadline_ns = DEADLINE_NEVER;
    fiber->waits_for = "the processor";
}

static void destroy(struct fiber *fiber)
{
    assert(fiber != sim.current);
    withdraw(fiber);
    list_remove(&fiber->link);
    fiber_stack_destroy(&fiber->stack);
    free(fiber);
}

static void wake_sleepers(void)
{
    for (struct fiber *first;
         (first = timers_first(&sim.timers)) && first->deadline_ns <= sim.now_ns;) {
        withdraw(first);
        first->timed_out = true;
        make_ready(first);
    }
}

static void describe(const struct fiber *fiber)
{
    void *frames[24];
    log_error("thread %" PRIu64 " (%s) waits for %s", fiber->number, fiber->name, fiber->waits_for);
    backtrace_symbols_fd(frames, backtrace(frames, ARRAY_LENGTH(frames)), STDERR_FILENO);
}

static void on_arrival(void)
{
    while (sim.describer) {
        describe(sim.current);
        fiber_stack_switch(&sim.current->stack, &sim.describer->stack);
    }
    if (sim.ended)
        destroy(sim.ended);
    sim.ended = NULL;
}

void sim_describe_threads(void)
{
    struct fiber *self = sim.describer = sim.current;
    list_for_each (link, &sim.fibers) {
        sim.current = container_of(link, struct fiber, link);
        if (sim.current != self && !sim.current->has_ended)
            fiber_stack_switch(&self->stack, &sim.current->stack);
    }
    sim.current = self;
    sim.describer = NULL;
    describe(self);
}

static void switch_to(struct fiber *next)
{
    struct fiber *self = sim.current;
    withdraw(next);
    sim_note(next->number ^ sim.now_ns << 16);
    if (next == self)
        return;
    sim.current = next;
    fiber_stack_switch(&self->stack, &next->stack);
    on_arrival();
}

static void run_another(void)
{
    if (!sim.ready_count) {
        if (!timers_first(&sim.timers)) {
            sim_describe_threads();
            log_fatal("deadlock: every thread waits for another");
        }
        sim.now_ns = max_u64(sim.now_ns, timers_first(&sim.timers)->deadline_ns);
        wake_sleepers();
    }
    struct list *link = sim.ready.next;
    for (uint64_t skip = is_random() ? prng_below(&sim.choices, sim.ready_count) : 0; skip; skip--)
        link = link->next;
    switch_to(container_of(link, struct fiber, ready_link));
}

bool fiber_block(struct simulated_queue *queue, uint64_t deadline_ns, const char *waits_for)
{
    struct fiber *self = sim.current;
    self->waits_for = waits_for;
    self->timed_out = false;
    self->next_waiter = NULL;
    if ((self->queue = queue)) {
        struct fiber **end = &queue->waiters;
        while (*end)
            end = &(*end)->next_waiter;
        *end = self;
    }
    if ((self->deadline_ns = deadline_ns) != DEADLINE_NEVER)
        timers_add(&sim.timers, self);
    run_another();
    return !self->timed_out;
}

void fiber_wake(struct simulated_queue *queue, bool all)
{
    for (bool goes_on = true; goes_on && queue->waiters; goes_on = all) {
        struct fiber *fiber = queue->waiters;
        while (!all && is_random() && fiber->next_waiter && prng_below(&sim.choices, 2))
            fiber = fiber->next_waiter;
        withdraw(fiber);
        make_ready(fiber);
    }
}

bool fiber_wakes_idly(void)
{
    return is_random() && prng_below(&sim.choices, 1000) < IDLE_WAKES_PER_1000;
}

void fiber_step(void)
{
    struct fiber *self = sim.current;

    sim.now_ns += sim.options.step_ns;
    wake_sleepers();
    if (self->in_process && sim.steps_to_live && --sim.steps_to_live == 0)
        sim_process_die();
    if (!is_random())
        return;
    uint64_t dice = prng_below(&sim.choices, 100000);
    if (dice < (uint64_t)sim.options.pauses_per_100000 * self->sloth) {
        uint64_t most_ns = 2ULL << prng_below(&sim.choices, PAUSE_BITS);
        fiber_block(NULL, sim.now_ns + prng_below(&sim.choices, most_ns), "the end of a pause");
    } else if (sim.ready_count && dice % 1000 < sim.options.switches_per_1000) {
        make_ready(self);
        run_another();
    }
}

static struct fiber *create(const char *name)
{
    struct fiber *fiber = must_calloc(1, sizeof *fiber);
    fiber->number = sim.fibers_made++;
    snprintf(fiber->name, sizeof fiber->name, "%s", name);
    fiber->waits_for = "the processor";
    fiber->deadline_ns = DEADLINE_NEVER;
    fiber->sloth = prng_below(&sim.choices, 8) ? 1 : SLOTH_OF_SOME;
    list_init(&fiber->ready_link);
    list_append(&sim.fibers, &fiber->link);
    return fiber;
}

static void live(void)
{
    on_arrival();
    struct fiber *self = sim.current;
    self->run(self->argument);
    assert_no_locks();
    self->has_ended = true;
    fiber_wake(&self->joiner, true);
    if (self->is_detached)
        sim.ended = self;
    run_another();
}

static struct fiber *launch(const char *name, void *(*run)(void *), void *argument)
{
    struct fiber *fiber = create(name);
    fiber->run = run;
    fiber->argument = argument;
    fiber->in_process = sim.current->in_process;
    fiber_stack_create(&fiber->stack, live);
    make_ready(fiber);
    return fiber;
}

static struct thread start(const char *name, void *(*run)(void *), void *argument)
{
    struct thread thread = {.simulated = launch(name, run, argument)};
    fiber_step();
    return thread;
}

static void join(struct thread thread)
{
    while (!thread.simulated->has_ended)
        fiber_block(&thread.simulated->joiner, DEADLINE_NEVER, thread.simulated->name);
    destroy(thread.simulated);
}

static void detach(struct thread thread)
{
    if (thread.simulated->has_ended)
        destroy(thread.simulated);
    else
        thread.simulated->is_detached = true;
}

static void sleep_for(uint64_t duration_ns)
{
    fiber_step();
    fiber_block(NULL, sim.now_ns + duration_ns, "the end of a sleep");
}

struct process {
    void (*run)(void *argument);
    void *argument;
};

static void *run_process(void *argument)
{
    const struct process *process = argument;
    process->run(process->argument);
    sim.process_returned = true;
    sim_process_die();
}

bool fibers_run_process(void (*run)(void *argument), void *argument)
{
    struct process process = {run, argument};

    assert(!sim.parent);
    sim.parent = sim.current;
    sim.process_returned = false;
    launch("process", run_process, &process)->in_process = true;
    fiber_block(NULL, DEADLINE_NEVER, "the process");

    /* Two passes, because a thread may be in the queue of one that goes before it. */
    list_for_each (link, &sim.fibers)
        if (container_of(link, struct fiber, link)->in_process)
            withdraw(container_of(link, struct fiber, link));
    if (sim.on_process_end)
        sim.on_process_end();
    list_for_each_safe (link, &sim.fibers)
        if (container_of(link, struct fiber, link)->in_process)
            destroy(container_of(link, struct fiber, link));
    sim.parent = NULL;
    sim.steps_to_live = 0;
    return sim.process_returned;
}

void sim_process_on_end(void (*ended)(void))
{
    sim.on_process_end = ended;
}

void sim_process_kill_at(uint64_t nth_step)
{
    if (sim.parent)
        sim.steps_to_live = nth_step;
}

void sim_process_die(void)
{
    assert(sim.current->in_process);
    switch_to(sim.parent);
    log_fatal("a thread has outlived its process");
}

/* Two readings always differ, as they nearly always do on a real machine. */
static uint64_t now_ns(void)
{
    return ++sim.now_ns;
}

static uint64_t unix_s(void)
{
    return FIRST_UNIX_S + sim.now_ns / NS_PER_S + (uint64_t)sim.calendar_shift_s;
}

void sim_shift_calendar(int64_t seconds)
{
    sim.calendar_shift_s += seconds;
}

static void seeded_bytes(void *to, size_t length)
{
    for (size_t at = 0; at < length; at += sizeof(uint64_t)) {
        uint64_t word = prng_next(&sim.bytes);
        memcpy((char *)to + at, &word, min_u64(sizeof word, length - at));
    }
}

static unsigned simulated_cpu_count(void)
{
    return sim.options.cpu_count ?: 1;
}

static struct thread_locals *locals(void)
{
    return &sim.current->locals;
}

void sim_begin(const struct sim_options *options)
{
    static const struct runtime simulated_runtime = {
        .is_simulated = true,
        .now_ns = now_ns,
        .unix_s = unix_s,
        .random_bytes = seeded_bytes,
        .cpu_count = simulated_cpu_count,
        .locals = locals,
        .start = start,
        .join = join,
        .detach = detach,
        .sleep = sleep_for,
        .lock = sim_mutex_lock,
        .unlock = sim_mutex_unlock,
        .lock_rw = sim_rwlock_lock,
        .unlock_rw = sim_rwlock_unlock,
        .wait = sim_condition_wait,
        .wake = sim_condition_wake,
    };
    assert(!sim.current);
    sim.options = *options;
    sim.choices.state = hash_u64(options->seed);
    sim.bytes.state = prng_next(&sim.choices);
    sim.now_ns = FIRST_NS;
    list_init(&sim.fibers);
    list_init(&sim.ready);
    sim.current = create("main");
    fiber_stack_adopt(&sim.current->stack);
    checked_runtime = &simulated_runtime;
}
