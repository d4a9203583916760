/* Putting records into the buffer. */
#include <assert.h>
#include <string.h>

#include "backend/journal/internal.h"
#include "base/clock.h"

/* Clients leave this much of the buffer to the others, so that those seldom have to wait. */
#define BUFFER_RESERVE_BYTES (512 * KIB)
/* With nobody waiting, the writer lets this much gather. */
#define WRITE_BEHIND_BYTES MIB
#define ROOM_POLL_NS (100 * NS_PER_MS)

uint64_t journal_ring_bytes(const struct journal *journal)
{
    return journal->ring_bytes;
}

uint64_t journal_reserve_bytes(const struct journal *journal)
{
    return journal->ring_bytes / 16;
}

void journal_wake_writer(struct journal *journal)
{
    assert_locked(&journal->lock);
    if (journal->writer_idle) {
        journal->writer_idle = false;
        condition_signal(&journal->work);
    }
}

static void put_record(struct journal *journal, struct journal_record *record, uint32_t checksum)
{
    uint8_t *to = journal_buffer_at(journal, journal->head);

    assert_locked(&journal->lock);
    assert(record_bytes(record->length) <= journal_lap_left(journal, journal->head));
    record->position = journal->head;
    if (record->type != JOURNAL_PAD)
        memcpy(to + JOURNAL_HEADER_BYTES, record->payload, record->length);
    struct record_header header = {*record, journal->epoch,
                                   (uint32_t)(journal->head - journal->durable)};
    record_encode_header(&header, checksum, to);
    journal->head += record_bytes(record->length);
    assert(journal->head - journal->tail <= journal->ring_bytes);
    assert(journal->head - journal->durable <= journal->buffer_bytes);
}

void journal_pad(struct journal *journal, uint64_t bytes)
{
    assert(bytes >= JOURNAL_HEADER_BYTES);
    struct journal_record pad = {.type = JOURNAL_PAD, .length = bytes - JOURNAL_HEADER_BYTES};
    put_record(journal, &pad, record_payload_checksum(journal->salt, &pad));
}

/* Both limits are whole blocks, so the pad that ends a commit always fits. */
static bool has_room(const struct journal *journal, enum journal_claim claim, uint64_t bytes)
{
    unsigned quarters_left = claim == JOURNAL_FOR_RELOG ? 0 : 4 - claim;
    uint64_t reserve = journal_reserve_bytes(journal) / 4 * quarters_left;
    uint64_t ring_end = round_down(journal->tail, SEGMENT_BYTES) + journal->ring_bytes - reserve;
    uint64_t buffer_end = round_down(journal->durable, SEGMENT_BYTES) + journal->buffer_bytes -
                          (claim == JOURNAL_FOR_CLIENT ? BUFFER_RESERVE_BYTES : 0);
    return journal->head + bytes <= min_u64(ring_end, buffer_end);
}

int journal_append(struct journal *journal, enum journal_claim claim, struct journal_record *record)
{
    assert(record->length <= JOURNAL_PAYLOAD_BYTES_MAX);
    uint32_t checksum = record_payload_checksum(journal->salt, record);
    uint64_t bytes = record_bytes(record->length);

    SCOPED_LOCK(&journal->lock);
    if (journal->failed || journal->options.read_only)
        return -EIO;
    uint64_t lap_left = journal_lap_left(journal, journal->head);
    uint64_t skipped = bytes > lap_left ? lap_left : 0; /* so that one read gets any record */
    if (!has_room(journal, claim, skipped + bytes)) {
        journal->room_wanted = true;
        journal->refusals++;
        journal->options.on_filling(journal->options.context);
        return -EAGAIN;
    }
    if (skipped)
        journal_pad(journal, skipped);
    put_record(journal, record, checksum);
    journal->records++;
    if (claim == JOURNAL_FOR_CLIENT)
        journal->client_head = journal->head;

    if (journal->head - max_u64(journal->durable, journal->wanted) >= WRITE_BEHIND_BYTES) {
        journal->wanted = journal->head;
        journal_wake_writer(journal);
    }
    if (journal->head >= journal->next_filling) {
        journal->next_filling = journal->head + journal_reserve_bytes(journal) / 2;
        journal->options.on_filling(journal->options.context);
    }
    return 0;
}

void journal_wait_for_room(struct journal *journal)
{
    assert_may_block();
    SCOPED_LOCK(&journal->lock);
    /* If the room came between the refusal and this call, the flag is down again. */
    if (journal->room_wanted)
        condition_wait_until(&journal->room, &journal->lock, clock_now_ns() + ROOM_POLL_NS);
}

void journal_announce_room(struct journal *journal)
{
    assert_locked(&journal->lock);
    if (!journal->room_wanted)
        return;
    journal->room_wanted = false;
    condition_broadcast(&journal->room);
    mutex_unlock(&journal->lock);
    journal->options.on_room(journal->options.context);
    mutex_lock(&journal->lock);
}
