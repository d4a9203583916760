/*
 * What the files of the stride log share.
 *
 * One lock guards the policy, and is never held across I/O. Three threads do the slow work: the
 * writer (write.c) sends full strides to the SSDs, the cleaner (clean.c) consolidates and frees
 * them, and the committer (ledger.c) keeps the ledger. Reads (read.c) need a thread only to repair.
 */
#pragma once

#include "base/thread.h"
#include "base/workers.h"
#include "cache/stride/array.h"
#include "cache/stride/format.h"
#include "cache/stride/index.h"
#include "cache/stride/stride_log.h"

struct stride_buffer {
    struct list link; /* while it is spare */
    struct stride_log *log;
    uint32_t stride;
    uint8_t *data;
};

struct stride_io {
    uint64_t tag;                 /* of its last writing */
    struct stride_buffer *buffer; /* from its first segment until it is stored */
    uint32_t readers;             /* it is not discarded or used again while there are any */
};

/* Only the committer uses it, once the log is open. */
struct ledger {
    uint64_t chain, commit, mark;
    unsigned area;
    uint32_t position; /* of the next block; 0 if the next commit must begin a chain */
    bool is_empty;     /* the latest chain has never listed a segment */
};

struct stride_log {
    /* These are set at the start. Without a policy the log is out of service for good. */
    struct stride_policy *policy;
    uint64_t salt;
    struct stride_buffer *buffers;
    uint8_t *buffer_memory; /* the buffers', then one stride's for the cleaner */
    struct workers *repairers;
    struct thread writer, cleaner, committer;
    /* For each slot. The writer sets them before the stride is stored; none reads them earlier. */
    uint32_t *checksums;
    _Atomic bool in_service;

    struct stride_array array;
    struct ledger ledger;
    _Atomic uint64_t read_bytes, failed_reads, ledger_commits;

    struct mutex lock; /* guards the policy and the rest */
    struct condition wake_writer, wake_cleaner, wake_committer;
    struct condition progress; /* a stride is stored, read or freed, or a commit has ended */
    struct stride_io *strides;
    struct list spare_buffers;
    uint64_t last_tag;
    unsigned operations; /* reads, stride writes and discards under way */
    unsigned drops;      /* under way; meanwhile no slot is filled */
    uint32_t lost_strips, forgotten_strips;
    bool stop_writer, stop_cleaner, stop_committer;

    uint64_t write_bytes_per_s;
    uint64_t paid_until_ns;   /* when the cap will have allowed all that was admitted and moved */
    uint64_t declined_by_cap; /* segments */

    uint64_t mark;
    uint64_t commits_asked, commits_done;
    uint64_t commit_began_ns; /* 0 if none is under way */
    bool wipe_ledger;         /* the next commit must leave nothing older behind */
    uint64_t late_syncs;
};

static inline uint32_t log_stride_slots(const struct stride_log *log)
{
    return shape_stride_slots(&log->array.layout.shape);
}

static inline uint8_t *log_cleaner_buffer(const struct stride_log *log)
{
    const struct stride_layout *layout = &log->array.layout;
    return log->buffer_memory + layout->shape.buffers * layout_buffer_bytes(layout);
}

/* A stored segment, as the index knew it. */
struct segment_copy {
    struct array_judge judge;
    uint64_t salt, key;
    uint32_t slot, checksum;
};

/* With the lock. False if the slot is empty. */
bool log_describe_copy(const struct stride_log *log, uint32_t slot, struct segment_copy *copy);
/* Whether `io` brought the copy whole. Counts it if not. */
bool log_check_copy(struct stride_log *log, const struct segment_copy *copy,
                    const struct array_io *io, const void *data);
/* With the lock, while the slot's stride cannot be used again. */
bool log_still_holds(const struct stride_log *log, const struct segment_copy *copy);

/* The rest are called with the lock, unless they run a thread or say otherwise. */

/* Where a slot's data is in RAM, or NULL if its stride is stored. */
const uint8_t *log_buffered_data(const struct stride_log *log, uint32_t slot);
/* Copies a segment to the slot that the policy has just given it. */
void log_fill_slot(struct stride_log *log, uint32_t slot, const void *data);
/* Counts segments that will be written against the write-rate cap. */
void log_charge(struct stride_log *log, unsigned segments);
/* To be called after a change to the policy: wakes the threads that now have work. */
void log_wake(struct stride_log *log);
void log_end_operation(struct stride_log *log);
void *log_run_writer(void *argument);

/* Forgets every segment in those strips. Lets go of the lock now and then. */
void log_forget_strips(struct stride_log *log, uint32_t strips);
void *log_run_cleaner(void *argument);

/* Waits for a commit that begins after the call, however long that takes. */
void log_commit(struct stride_log *log);
void *log_run_committer(void *argument);

/* Fills the index from the devices. Without the lock, before the threads start. */
void log_load(struct stride_log *log, uint64_t journal_tail, bool start_empty);
