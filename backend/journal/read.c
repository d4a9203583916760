/* Reading one record back, from the buffer or from the first mirror that has it whole. */
#include <inttypes.h>
#include <string.h>

#include "backend/journal/internal.h"
#include "base/log.h"
#include "base/scratch.h"

static void finish(struct journal_read *read, const uint8_t *payload, int error)
{
    struct device_io io = read->io; /* `done` may reuse the request */
    read->payload = payload;
    completion_finish(&read->completion, error);
    scratch_give(io.data, io.length);
}

/* The tail may pass the record during the read, so only its checksum tells that it was there. */
static bool finish_if_whole(struct journal_read *read)
{
    struct record_header header;
    size_t skipped = read->position % SEGMENT_BYTES;
    if (!record_decode((uint8_t *)read->io.data + skipped, read->io.length - skipped,
                       read->journal->salt, read->position, &header) ||
        header.record.length != read->length)
        return false;
    finish(read, header.record.payload, 0);
    return true;
}

static bool copy_from_buffer(struct journal *journal, struct journal_read *read)
{
    SCOPED_LOCK(&journal->lock);
    /* Replay could not give the mirrors what only the buffer of a killed server has. */
    if (journal->options.read_only && journal->left.records) {
        memcpy((uint8_t *)read->io.data + read->position % SEGMENT_BYTES,
               journal->left.records + read->position % journal->buffer_bytes,
               record_bytes(read->length));
        return true;
    }
    if (read->position < journal->epoch_start ||
        read->position + journal->buffer_bytes < journal->head)
        return false;
    memcpy((uint8_t *)read->io.data + read->position % SEGMENT_BYTES,
           journal_buffer_at(journal, read->position), record_bytes(read->length));
    return true;
}

static void try_mirrors(struct journal_read *read)
{
    while (read->mirror < JOURNAL_MIRRORS_MAX)
        if (journal_area_submit_read(read->journal->options.area, read->mirror++, &read->io) == 0)
            return;
    counter_add(&read->journal->failed_reads, 1);
    log_limited(LOG_LEVEL_ERROR,
                "no journal device can deliver the modified data at position %" PRIu64
                "; its sectors give I/O errors until they are written again",
                read->position);
    finish(read, NULL, -EIO);
}

static void on_mirror_read(struct completion *completion)
{
    struct device_io *io = device_io_of(completion);
    struct journal_read *read = container_of(io, struct journal_read, io);
    struct journal *journal = read->journal;

    counter_add(&journal->read_bytes, io->length);
    if (!io->completion.error && finish_if_whole(read))
        return;
    if (read->position < journal_get_state(journal).tail) {
        finish(read, NULL, -ESTALE);
        return;
    }
    counter_add(&journal->read_errors, 1);
    if (!io->completion.error)
        counter_add(&journal->wrong_reads, 1);
    try_mirrors(read);
}

void journal_read(struct journal *journal, struct journal_read *read)
{
    uint64_t from = round_down(read->position, SEGMENT_BYTES);
    size_t length = round_up(read->position + record_bytes(read->length), SEGMENT_BYTES) - from;

    read->journal = journal;
    read->mirror = 0;
    read->io = (struct device_io){
        .kind = IO_READ,
        .class = read->class,
        .offset = journal_offset_of(journal, from),
        .length = length,
        .data = scratch_take(length),
        .completion.done = on_mirror_read,
    };
    if (!copy_from_buffer(journal, read) || !finish_if_whole(read))
        try_mirrors(read);
}
