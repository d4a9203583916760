/* What the journal's own files share. */
#pragma once

#include "backend/journal/buffer.h"
#include "backend/journal/format.h"
#include "base/thread.h"

struct journal {
    /* Fixed once the journal has started. */
    struct journal_options options;
    char *buffer_path;
    uint64_t anchor_offset, ring_offset, ring_bytes;
    struct journal_buffer left;   /* a killed run's, from the load to the start; only read */
    struct journal_buffer buffer; /* this run's, from the start on; the writer sets `durable` */
    uint64_t buffer_bytes;
    uint32_t salt, epoch;
    uint64_t epoch_start;
    bool started;
    struct thread writer;

    struct anchor anchor; /* as last written; belongs to the caller of journal_release() */
    uint8_t last_block[SEGMENT_BYTES]; /* from replay: the bytes before the head in its block */

    _Alignas(CACHE_LINE_BYTES) struct mutex lock; /* guards the rest */
    struct condition work, room;
    uint64_t tail, durable, head, client_head, checkpoint;
    uint64_t wanted;       /* somebody waits until this is durable */
    uint64_t next_filling; /* the head at which on_filling is due */
    struct list waiters;
    bool writer_idle, room_wanted, stopping, failed;
    uint64_t records, commits, refusals;

    _Atomic uint64_t read_bytes, read_errors;
    _Atomic uint64_t wrong_reads, failed_reads; /* with a bad checksum, and on every mirror */
    struct histogram commit_latency;
};

static inline uint8_t *journal_buffer_at(const struct journal *journal, uint64_t position)
{
    return journal->buffer.records + position % journal->buffer_bytes;
}

static inline uint64_t journal_offset_of(const struct journal *journal, uint64_t position)
{
    return journal->ring_offset + position % journal->ring_bytes;
}

/* The bytes from `position` to where the ring wraps. */
static inline uint64_t journal_lap_left(const struct journal *journal, uint64_t position)
{
    return journal->ring_bytes - position % journal->ring_bytes;
}

/* Writes the next version of `journal->anchor`. */
int journal_write_anchor(struct journal *journal);

/* These need the lock. */
void journal_pad(struct journal *journal, uint64_t bytes);
void journal_wake_writer(struct journal *journal);

/* Tells those who wait for room. It drops the lock for the call and takes it again. */
void journal_announce_room(struct journal *journal);
void *journal_run_writer(void *argument);
