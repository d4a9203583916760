#include "cache/request/miss.h"

#include <assert.h>
#include <stdatomic.h>

#include "base/memory.h"

void stage_builder_init_for(struct stage_builder *builder, struct volume *volume,
                            enum io_class class, size_t expected_tracks)
{
    stage_builder_init(builder, volume->instance, class, expected_tracks);
    builder->bypasses_log = volume->caching == CACHING_NO_SSD;
}

/* True if that was the last hold. The misses are gone then, and the request is the caller's. */
static bool let_go(struct request_state *state)
{
    if (--state->holds)
        return false;
    free(state->misses);
    return true;
}

static void end_miss(struct volume_request *request, int error)
{
    struct request_state *state = request_state(request);

    if (error)
        state->miss_error = error;
    if (!let_go(state))
        return;
    /* A write has its work still to do, which is too much for a device's thread. */
    if (request->operation == VOLUME_READ)
        completion_finish(&state->waiter.completion, state->miss_error);
    else
        scheduler_complete(state->volume->storage->scheduler, &state->waiter, state->miss_error);
}

static void on_staged(struct completion *completion);

static void enlist(struct stage_waiter *wait, struct stage_builder *builder, struct miss_plan plan)
{
    struct volume_request *request = wait->waiter.completion.context;

    wait->waiter.completion.done = on_staged;
    int result = stage_enlist(builder, wait, plan.whole_track, plan.guess, plan.arrival);
    if (result != -EINPROGRESS)
        end_miss(request, result);
}

static void stage_again(struct completion *completion)
{
    struct stage_builder builder;

    stage_builder_init_for(&builder, request_state(completion->context)->volume, IO_CLIENT, 1);
    enlist(container_of(completion, struct stage_waiter, waiter.completion), &builder,
           (struct miss_plan){.arrival = ARRIVAL_RANDOM});
    stage_launch(&builder);
}

static void on_staged(struct completion *completion)
{
    struct volume_request *request = completion->context;

    if (completion->error != -EAGAIN) {
        end_miss(request, completion->error);
        return;
    }
    /* On another thread, since a stage may end at once and the stack would grow with each. */
    completion->done = stage_again;
    scheduler_complete(request_state(request)->volume->storage->scheduler,
                       container_of(completion, struct waiter, completion), 0);
}

/* The caller has a hold of its own, so this never drops the last. */
static void withdraw_all(struct request_state *state)
{
    for (unsigned i = 0; i < state->miss_count; i++)
        if (stage_withdraw(&state->misses[i])) {
            state->miss_error = -ECANCELED;
            state->holds--;
        }
}

void misses_begin(struct volume_request *request, unsigned count,
                  void (*then)(struct completion *completion))
{
    struct request_state *state = request_state(request);

    assert(count > 0 && state->holds == 0);
    request_prepare_wait(request, then);
    state->misses = must_calloc(count, sizeof *state->misses);
    state->miss_count = count;
    state->holds = count + 1;
    /* A canceller that came just before this found no misses. */
    if (state->waiter.cancelled)
        withdraw_all(state);
}

void miss_stage(struct volume_request *request, unsigned index, struct track_part part,
                struct stage_builder *builder, struct miss_plan plan)
{
    struct request_state *state = request_state(request);
    struct stage_waiter *wait = &state->misses[index];

    assert(index < state->miss_count);
    wait->waiter.completion.context = request;
    wait->map = state->volume->map;
    wait->offset = part.offset;
    wait->length = part.length;
    if (request->operation == VOLUME_READ)
        wait->data = (uint8_t *)request->data + (part.offset - request->offset);
    enlist(wait, builder, plan);
}

int misses_await(struct volume_request *request)
{
    struct request_state *state = request_state(request);
    return let_go(state) ? state->miss_error : REQUEST_WAITS;
}

void misses_cancel(struct volume_request *request)
{
    struct request_state *state = request_state(request);
    unsigned holds = state->holds;

    do {
        if (holds == 0)
            return;
    } while (!atomic_compare_exchange_weak(&state->holds, &holds, holds + 1));
    withdraw_all(state);
    if (let_go(state))
        scheduler_complete(state->volume->storage->scheduler, &state->waiter, state->miss_error);
}
