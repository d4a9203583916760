#include "cache/request/request.h"

#include <assert.h>

#include "base/clock.h"
#include "base/memory.h"
#include "cache/request/miss.h"

struct volume_counters *volume_counters(struct volume *volume)
{
    struct volume_counters *_Atomic *slot = &volume->counters[thread_slot()];
    struct volume_counters *counters = *slot;
    if (counters)
        return counters;
    struct volume_counters *made = must_calloc_lines(1, sizeof *made);
    if (atomic_compare_exchange_strong(slot, &counters, made))
        return made;
    free(made);
    return counters;
}

static bool changes_data(const struct volume_request *request)
{
    return request->operation != VOLUME_READ && request->operation != VOLUME_FLUSH &&
           request->operation != VOLUME_PREFETCH;
}

static bool carries_data(const struct volume_request *request)
{
    return request->operation == VOLUME_READ ||
           (changes_data(request) && request->operation != VOLUME_ZERO);
}

static struct waiter *waiter_for(struct volume_request *request,
                                 void (*then)(struct completion *completion))
{
    struct waiter *waiter = &request_state(request)->waiter;
    waiter->completion = (struct completion){.done = then, .context = request};
    return waiter;
}

struct waiter *request_prepare_wait(struct volume_request *request,
                                    void (*then)(struct completion *completion))
{
    struct request_state *state = request_state(request);

    if (state->step <= STEP_WORK && state->claim.length && !state->claim.number && !request->claim)
        overlaps_list(&state->volume->overlaps, &state->claim);
    return waiter_for(request, then);
}

int request_wait_for_room(struct volume_request *request, uint64_t seen)
{
    struct scheduler *scheduler = request_state(request)->volume->storage->scheduler;

    if (scheduler_is_interrupted(scheduler))
        return -ESHUTDOWN;
    scheduler_wait_for_room(scheduler, request_prepare_wait(request, request_repeat_step), seen);
    return REQUEST_WAITS;
}

static int keep_order(struct volume_request *request)
{
    struct request_state *state = request_state(request);

    if (!state->claim.length)
        return 0;
    return overlaps_admit(&state->volume->overlaps, &state->claim, request->claim,
                          waiter_for(request, request_repeat_step));
}

static void after_limits(struct completion *completion)
{
    request_state(completion->context)->waited_for_limits = true;
    request_repeat_step(completion);
}

static int keep_pace(struct volume_request *request)
{
    struct request_state *state = request_state(request);
    struct pace *pace = &state->volume->pace;

    if (!pace->limited || state->is_own || request->operation == VOLUME_FLUSH)
        return 0;
    return pace_admit(pace, request_prepare_wait(request, after_limits),
                      !(request->flags & VOLUME_CONTINUES),
                      carries_data(request) ? request->length : 0);
}

static int work(struct volume_request *request)
{
    if (request->operation == VOLUME_FLUSH || request->length == 0)
        return 0;
    if (request->operation == VOLUME_READ)
        return read_work(request);
    return request->operation == VOLUME_PREFETCH ? prefetch_work(request) : write_work(request);
}

static bool asks_for_durability(struct volume_request *request)
{
    return request->operation == VOLUME_FLUSH ||
           (changes_data(request) &&
            (request->flags & VOLUME_FUA || request_state(request)->volume->sync_always));
}

static int sync_journal(struct volume_request *request)
{
    struct request_state *state = request_state(request);
    struct journal *journal = state->volume->storage->journal;

    if (!asks_for_durability(request))
        return 0;
    state->waiter.until = journal_get_state(journal).client_head;
    return journal_request_sync(journal, request_prepare_wait(request, request_end_step));
}

static int hold_answer_back(struct volume_request *request)
{
    struct request_state *state = request_state(request);

    if (!state->answer_ns || state->answer_ns <= clock_now_ns())
        return 0;
    scheduler_wait_until(state->volume->storage->scheduler,
                         request_prepare_wait(request, request_end_step), state->answer_ns);
    return REQUEST_WAITS;
}

static int run_step(struct volume_request *request)
{
    struct request_state *state = request_state(request);

    if (state->waiter.cancelled)
        return -ECANCELED;
    switch (state->step) {
    case STEP_ORDER:
        return keep_order(request);
    case STEP_PACE:
        return keep_pace(request);
    case STEP_WORK:
        return work(request);
    case STEP_THROUGH:
        return changes_data(request) && state->volume->caching != CACHING_WRITE_BACK
                   ? write_through_work(request)
                   : 0;
    case STEP_SYNC:
        return sync_journal(request);
    case STEP_SAVE:
        return state->volume->caching != CACHING_WRITE_BACK && asks_for_durability(request) &&
                       !state->volume->storage->salvage
                   ? save_maps_work(request)
                   : 0;
    default:
        return hold_answer_back(request);
    }
}

static void count(struct volume_request *request)
{
    struct request_state *state = request_state(request);
    struct volume_counters *counters = volume_counters(state->volume);
    uint64_t duration_ns = clock_now_ns() - state->began_ns;

    if (request->error == -ECANCELED)
        return;
    if (request->error && request->error != -EILSEQ) {
        counter_add(&counters->errors, 1);
    } else if (request->operation == VOLUME_READ) {
        counter_add(&counters->read_bytes, request->length);
        histogram_record(&counters->reads, duration_ns);
    } else if (request->operation == VOLUME_FLUSH) {
        histogram_record(&counters->flushes, duration_ns);
    } else if (changes_data(request)) {
        counter_add(carries_data(request) ? &counters->written_bytes : &counters->zeroed_bytes,
                    request->length);
        histogram_record(&counters->writes, duration_ns);
    }
}

static void end_step(struct volume_request *request, int error)
{
    struct request_state *state = request_state(request);
    assert(state->step < STEP_ANSWER && !state->waiter.guard);
    if (state->step == STEP_PACE && state->waited_for_limits)
        pace_leave(&state->volume->pace, &state->waiter);
    state->step = error ? STEP_ANSWER : state->step + 1;
    if (state->step > STEP_WORK && state->claim.number)
        overlaps_unlist(&state->volume->overlaps, &state->claim);
    state->cursor = request->offset;
    request->error = error;
}

/* True if the request is finished. */
static bool advance(struct volume_request *request)
{
    while (request_state(request)->step != STEP_ANSWER) {
        int result = run_step(request);
        if (result == REQUEST_WAITS)
            return false;
        end_step(request, result);
    }
    count(request);
    return true;
}

static void resume(struct volume_request *request)
{
    if (advance(request))
        request->done(request);
}

void request_repeat_step(struct completion *completion)
{
    if (completion->error)
        end_step(completion->context, completion->error);
    resume(completion->context);
}

void request_end_step(struct completion *completion)
{
    end_step(completion->context, completion->error);
    resume(completion->context);
}

static void begin(struct volume *volume, struct volume_request *request)
{
    *request_state(request) = (struct request_state){
        .volume = volume,
        .claim = {.offset = request->offset, .length = changes_data(request) ? request->length : 0},
        .cursor = request->offset,
        .began_ns = clock_now_ns(),
    };
    request->error = 0;
}

bool volume_submit(struct volume *volume, struct volume_request *request)
{
    begin(volume, request);
    if (changes_data(request) && volume->read_only)
        end_step(request, -EROFS);
    return advance(request);
}

void volume_cancel(struct volume_request *request)
{
    struct request_state *state = request_state(request);

    if (waiter_cancel(&state->waiter))
        scheduler_complete(state->volume->storage->scheduler, &state->waiter, -ECANCELED);
    else
        misses_cancel(request);
}

void volume_claim(struct volume *volume, struct volume_claim *claim)
{
    overlaps_list(&volume->overlaps, claim);
}

void volume_release_claim(struct volume *volume, struct volume_claim *claim)
{
    overlaps_unlist(&volume->overlaps, claim);
}

static void finish_own(struct volume_request *request)
{
    completion_finish(request->context, request->error);
}

int request_perform(struct volume *volume, struct volume_request *request)
{
    struct completion ended;
    struct latch latch;

    latch_init(&latch);
    latch_expect(&latch, &ended);
    request->done = finish_own;
    request->context = &ended;
    begin(volume, request);
    request_state(request)->is_own = true;
    resume(request);
    int result = latch_finish(&latch);
    request->context = NULL;
    return result;
}
