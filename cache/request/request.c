#include "cache/request/request.h"

#include "base/clock.h"
#include "base/memory.h"
#include "cache/scheduler.h"

/* How far a volume that was idle may run ahead of its limits. */
#define BURST_NS (20 * NS_PER_MS)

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

static uint64_t take_turn(uint64_t *due_ns, uint64_t now_ns, uint64_t amount, uint64_t per_s)
{
    if (!per_s || !amount)
        return 0;
    uint64_t turn_ns = max_u64(*due_ns, now_ns - min_u64(now_ns, BURST_NS));
    *due_ns = turn_ns + amount * NS_PER_S / per_s;
    return turn_ns;
}

/* Ends the step at `due_ns`. */
static int wait_until_due(struct volume_request *request)
{
    struct request_state *state = request_state(request);
    if (!state->due_ns || state->due_ns <= clock_now_ns())
        return 0;
    state->step++;
    scheduler_wait_until_due(state->volume->storage->scheduler, request);
    return REQUEST_WAITS;
}

static int keep_pace(struct volume_request *request)
{
    struct request_state *state = request_state(request);
    struct volume_pace *pace = &state->volume->pace;
    if (!pace->limited || request->operation == VOLUME_FLUSH)
        return 0;

    uint64_t requests = !(request->flags & VOLUME_CONTINUES);
    uint64_t bytes = request->data ? request->length : 0;
    mutex_lock(&pace->lock);
    state->due_ns =
        max_u64(take_turn(&pace->requests_due_ns, state->began_ns, requests, pace->requests_per_s),
                take_turn(&pace->bytes_due_ns, state->began_ns, bytes, pace->bytes_per_s));
    mutex_unlock(&pace->lock);
    return wait_until_due(request);
}

static int work(struct volume_request *request)
{
    if (request->operation == VOLUME_FLUSH || request->length == 0)
        return 0;
    if (request->operation == VOLUME_READ)
        return read_work(request);
    return request->operation == VOLUME_PREFETCH ? prefetch_work(request) : write_work(request);
}

static void on_synced(struct journal_waiter *waiter, int error)
{
    request_end_step(request_of_link(&waiter->link), error);
}

static int sync_journal(struct volume_request *request)
{
    struct request_state *state = request_state(request);
    struct journal *journal = state->volume->storage->journal;

    if (request->operation != VOLUME_FLUSH &&
        !(changes_data(request) && (request->flags & VOLUME_FUA || state->volume->sync_always)))
        return 0;
    state->waiter.position = journal_get_state(journal).client_head;
    state->waiter.done = on_synced;
    return journal_request_sync(journal, &state->waiter);
}

static int run_step(struct volume_request *request)
{
    struct request_state *state = request_state(request);
    switch (state->step) {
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
    default:
        return wait_until_due(request);
    }
}

static void count(struct volume_request *request)
{
    struct request_state *state = request_state(request);
    struct volume_counters *counters = volume_counters(state->volume);
    uint64_t duration_ns = clock_now_ns() - state->began_ns;

    if (request->error && request->error != -EILSEQ) {
        counter_add(&counters->errors, 1);
    } else if (request->operation == VOLUME_READ) {
        counter_add(&counters->read_bytes, request->length);
        histogram_record(&counters->reads, duration_ns);
    } else if (request->operation == VOLUME_FLUSH) {
        histogram_record(&counters->flushes, duration_ns);
    } else if (changes_data(request)) {
        counter_add(request->data ? &counters->written_bytes : &counters->zeroed_bytes,
                    request->length);
        histogram_record(&counters->writes, duration_ns);
    }
}

static void end_step(struct volume_request *request, int error)
{
    struct request_state *state = request_state(request);
    state->step = error ? STEP_ANSWER : state->step + 1;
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

void request_resume(struct volume_request *request)
{
    if (advance(request))
        request->done(request);
}

void request_end_step(struct volume_request *request, int error)
{
    end_step(request, error);
    request_resume(request);
}

static void begin(struct volume *volume, struct volume_request *request, enum request_step step)
{
    *request_state(request) = (struct request_state){
        .volume = volume, .cursor = request->offset, .began_ns = clock_now_ns(), .step = step};
    request->error = 0;
}

bool volume_submit(struct volume *volume, struct volume_request *request)
{
    begin(volume, request, STEP_PACE);
    if (changes_data(request) && volume->read_only)
        end_step(request, -EROFS);
    return advance(request);
}

static void open_latch(struct volume_request *request)
{
    latch_done(request->context, request->error);
}

int request_perform(struct volume *volume, struct volume_request *request)
{
    struct latch latch;
    latch_init(&latch);
    latch_add(&latch);
    request->done = open_latch;
    request->context = &latch;
    begin(volume, request, STEP_WORK);
    request_resume(request);
    int result = latch_finish(&latch);
    request->context = NULL;
    return result;
}
