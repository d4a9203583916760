/* The writer: one device write and one flush for everybody who waits. */
#include <assert.h>
#include <string.h>

#include "backend/journal/internal.h"
#include "base/clock.h"
#include "base/log.h"
#include "base/patience.h"

/* A write that nobody flushes still becomes durable this soon. */
#define COMMIT_INTERVAL_NS NS_PER_S
/* A client that flushes each write sends the next one this soon. */
#define PATIENCE_NS (100 * NS_PER_US)

static int write_out(struct journal *journal, uint64_t from, uint64_t end)
{
    assert_no_locks();
    assert(from % SEGMENT_BYTES == 0 && end % SEGMENT_BYTES == 0);
    while (from < end) {
        uint64_t length = min_u64(end - from, journal_lap_left(journal, from));
        int result = journal_area_write(journal->options.area, journal_offset_of(journal, from),
                                        journal_buffer_at(journal, from), length);
        if (result)
            return result;
        from += length;
    }
    return 0;
}

static void commit(struct journal *journal)
{
    assert_locked(&journal->lock);
    assert(!journal->failed && journal->durable <= journal->head);
    /* Ending on a block boundary means that no later commit can tear this one. */
    if (journal->head % SEGMENT_BYTES)
        journal_pad(journal, SEGMENT_BYTES - journal->head % SEGMENT_BYTES);
    uint64_t from = round_down(journal->durable, SEGMENT_BYTES), end = journal->head;

    mutex_unlock(&journal->lock);
    uint64_t began_ns = clock_now_ns();
    int result = write_out(journal, from, end);
    histogram_record(&journal->commit_latency, clock_now_ns() - began_ns);
    if (result)
        log_error("cannot write the journal: %s; writes fail until a restart", strerror(-result));
    mutex_lock(&journal->lock);

    journal->commits++;
    if (result)
        journal->failed = true;
    else
        journal->buffer.trailer->durable = journal->durable = end;
}

static void answer_waiters(struct journal *journal)
{
    struct list answered;
    uint64_t durable = journal->durable;

    assert_locked(&journal->lock);
    list_init(&answered);
    list_for_each_safe (link, &journal->waiters)
        if (journal->failed || waiter_of_link(link)->until <= durable) {
            waiter_remove(waiter_of_link(link));
            list_append(&answered, link);
        }
    mutex_unlock(&journal->lock);
    for (struct list *link; (link = list_pop(&answered));) {
        struct waiter *waiter = waiter_of_link(link);
        completion_finish(&waiter->completion, waiter->until <= durable ? 0 : -EIO);
    }
    mutex_lock(&journal->lock);
}

static void linger(struct journal *journal, struct patience *patience)
{
    patience_begin(patience, clock_now_ns());
    for (bool lasts = true; lasts && journal->wanted <= journal->durable;) {
        mutex_unlock(&journal->lock);
        lasts = patience_lasts(patience);
        mutex_lock(&journal->lock);
    }
}

void *journal_run_writer(void *argument)
{
    struct journal *journal = argument;
    struct patience patience = {.limit_ns = PATIENCE_NS};

    SCOPED_LOCK(&journal->lock);
    while (!journal->stopping) {
        if (!journal->failed && journal->wanted > journal->durable) {
            patience_end(&patience, clock_now_ns());
            commit(journal);
            answer_waiters(journal);
            journal_announce_room(journal);
            linger(journal, &patience);
        } else if (!list_is_empty(&journal->waiters)) {
            answer_waiters(journal); /* with the failure */
        } else {
            journal->writer_idle = true;
            if (!condition_wait_until(&journal->work, &journal->lock,
                                      clock_now_ns() + COMMIT_INTERVAL_NS))
                journal->wanted = max_u64(journal->wanted, journal->client_head);
            journal->writer_idle = false;
        }
    }
    return NULL;
}

int journal_request_sync(struct journal *journal, struct waiter *waiter)
{
    SCOPED_LOCK(&journal->lock);
    assert(waiter->until <= journal->head);
    if (waiter->until <= journal->durable)
        return 0;
    if (journal->failed)
        return -EIO;
    if (!waiter_append(&journal->waiters, waiter, &journal->lock))
        return -ECANCELED;
    journal->wanted = max_u64(journal->wanted, waiter->until);
    journal_wake_writer(journal);
    return -EINPROGRESS;
}

int journal_sync(struct journal *journal, uint64_t position)
{
    struct waiter waiter = {.until = position};
    struct latch latch;

    assert_may_block(); /* even if this time it need not */
    latch_init(&latch);
    latch_expect(&latch, &waiter.completion);
    int result = journal_request_sync(journal, &waiter);
    if (result != -EINPROGRESS)
        completion_finish(&waiter.completion, result);
    return latch_finish(&latch);
}
