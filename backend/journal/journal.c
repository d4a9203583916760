/* The journal's life from open to close, and its anchor. */
#include "backend/journal/internal.h"

#include <assert.h>
#include <string.h>

#include "base/log.h"
#include "base/memory.h"
#include "base/random.h"

struct journal *journal_open(const struct journal_options *options)
{
    struct journal *journal = must_calloc_lines(1, sizeof *journal);
    uint64_t area_bytes = journal_area_size(options->area);

    journal->options = *options;
    journal->buffer_path = must_strdup(options->buffer_path);
    journal->anchor_offset =
        journal_area_slot_count(area_bytes) * journal_area_slot_bytes(area_bytes);
    journal->ring_offset = journal->anchor_offset + ANCHOR_AREA_BYTES;
    journal->ring_bytes = round_down(area_bytes - journal->ring_offset, SEGMENT_BYTES);
    journal->buffer_bytes = round_down(clamp_u64(area_bytes / 4, 4 * MIB, 32 * MIB), MIB);
    mutex_init(&journal->lock);
    condition_init(&journal->work);
    condition_init(&journal->room);
    list_init(&journal->waiters);
    return journal;
}

static void adopt_anchor(struct journal *journal)
{
    journal->salt = journal->anchor.salt;
    journal->tail = journal->durable = journal->head = journal->anchor.tail;
    journal->checkpoint = journal->anchor.checkpoint;
}

void journal_reset(struct journal *journal, uint64_t position)
{
    journal->anchor = (struct anchor){
        .identity = journal_area_identity(journal->options.area),
        .tail = position,
        .durable = position,
    };
    random_bytes(&journal->anchor.salt, sizeof journal->anchor.salt);
    adopt_anchor(journal);
}

int journal_load(struct journal *journal, struct error *error)
{
    struct journal_area *area = journal->options.area;
    AUTO_FREE uint8_t *block = must_alloc_aligned(SEGMENT_BYTES);
    bool found = false, unreadable = false;

    for (unsigned mirror = 0; mirror < JOURNAL_MIRRORS_MAX; mirror++)
        for (uint64_t at = 0; at < ANCHOR_AREA_BYTES; at += SEGMENT_BYTES) {
            struct anchor anchor;
            int result =
                journal_area_read(area, mirror, journal->anchor_offset + at, block, SEGMENT_BYTES);
            unreadable |= result && result != -ENODEV;
            if (!result)
                result = anchor_decode(block, &anchor);
            if (result == -EPROTONOSUPPORT)
                return error_set(error, EPROTONOSUPPORT,
                                 "the journal was written by a later version of strided");
            if (!result && anchor.identity == journal_area_identity(area) &&
                (!found || anchor.sequence > journal->anchor.sequence)) {
                journal->anchor = anchor;
                found = true;
            }
        }
    if (!found)
        return error_set(error, EBADMSG, "the start of the journal is %s",
                         unreadable ? "unreadable" : "damaged");
    adopt_anchor(journal);
    return journal_find_left_buffer(journal, error);
}

int journal_write_anchor(struct journal *journal)
{
    AUTO_FREE uint8_t *slot = must_alloc_aligned(ANCHOR_SLOT_BYTES);
    journal->anchor.sequence++;
    anchor_encode(&journal->anchor, slot);
    memcpy(slot + SEGMENT_BYTES, slot, SEGMENT_BYTES);
    uint64_t offset = journal->anchor_offset + journal->anchor.sequence % 2 * ANCHOR_SLOT_BYTES;
    return journal_area_write(journal->options.area, offset, slot, ANCHOR_SLOT_BYTES);
}

int journal_start(struct journal *journal, struct error *error)
{
    /*
     * The first write flushes what a killed server left in the devices' caches, before the second
     * calls it durable. Between them they also replace both slots of an earlier journal.
     */
    int result = journal_write_anchor(journal);
    if (!result) {
        uint64_t run;
        random_bytes(&run, sizeof run);
        journal->anchor.run = run | 1;
        if (journal_create_buffer(journal, journal->anchor.run, error))
            return -error->code;
        journal->epoch = ++journal->anchor.epoch;
        journal->epoch_start = journal->anchor.epoch_start = journal->head;
        journal->anchor.durable = journal->head;
        result = journal_write_anchor(journal);
    }
    if (result)
        return error_set(error, -result, "cannot write the journal: %s", strerror(-result));

    uint64_t block_start = round_down(journal->head, SEGMENT_BYTES);
    memcpy(journal_buffer_at(journal, block_start), journal->last_block, SEGMENT_BYTES);
    journal->durable = journal->client_head = journal->head;
    journal->writer = thread_start("journal", journal_run_writer, journal);
    journal->started = true;
    return 0;
}

void journal_start_reading(struct journal *journal)
{
    assert(journal->options.read_only);
    journal->epoch_start = journal->durable = journal->client_head = journal->head;
}

int journal_release(struct journal *journal, uint64_t tail, uint64_t checkpoint)
{
    struct journal_state state = journal_get_state(journal);
    assert(state.tail <= tail && tail <= state.head);
    int result = journal_sync(journal, state.head);
    if (result)
        return result;
    journal->anchor.tail = tail;
    journal->anchor.durable = state.head;
    journal->anchor.checkpoint = checkpoint;
    result = journal_write_anchor(journal);

    SCOPED_LOCK(&journal->lock);
    if (result) {
        log_error("cannot write the journal: %s; writes fail until a restart", strerror(-result));
        journal->failed = true;
        journal_wake_writer(journal);
    } else {
        journal->tail = tail;
        journal->checkpoint = checkpoint;
    }
    journal_announce_room(journal);
    return result ? -EIO : 0;
}

void journal_close(struct journal *journal, bool keep_buffer)
{
    if (journal->started) {
        mutex_lock(&journal->lock);
        journal->stopping = true;
        journal_wake_writer(journal);
        mutex_unlock(&journal->lock);
        thread_join(journal->writer);
    }
    journal_close_buffer(journal, &journal->left, true);
    journal_close_buffer(journal, &journal->buffer, keep_buffer);
    condition_destroy(&journal->work);
    condition_destroy(&journal->room);
    mutex_destroy(&journal->lock);
    free(journal->buffer_path);
    free(journal);
}

struct journal_state journal_get_state(struct journal *journal)
{
    SCOPED_LOCK(&journal->lock);
    return (struct journal_state){
        .tail = journal->tail,
        .head = journal->head,
        .client_head = journal->client_head,
        .checkpoint = journal->checkpoint,
        .failed = journal->failed,
    };
}

void journal_report(struct journal *journal, struct stats_sink *sink)
{
    mutex_lock(&journal->lock);
    uint64_t used = journal->head - journal->tail, written = journal->head - journal->epoch_start;
    uint64_t records = journal->records, commits = journal->commits, refusals = journal->refusals;
    mutex_unlock(&journal->lock);

    stats_gauge(sink, "ring_bytes", journal->ring_bytes);
    stats_gauge(sink, "ring_used_bytes", used);
    stats_counter(sink, "written_bytes", written);
    stats_counter(sink, "records", records);
    stats_counter(sink, "commits", commits);
    stats_counter(sink, "full_events", refusals);
    stats_counter(sink, "read_bytes", journal->read_bytes);
    stats_counter(sink, "read_errors", journal->read_errors);
    stats_counter(sink, "wrong_reads", journal->wrong_reads);
    stats_counter(sink, "failed_reads", journal->failed_reads);
    stats_latency(sink, "commit_latency", &journal->commit_latency);
}
