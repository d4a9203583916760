/*
 * The stride log: clean segments that have left RAM, kept on SSDs and written in whole strides.
 *
 * It is only ever a copy, so a fault in it is a miss. The one harm it could do is to serve old
 * data after a restart. Its defence is the ledger, a durable picture of which slots are valid,
 * stamped with a journal position, the mark. The picture reflects every journal record below the
 * mark. A start believes it only if the journal still has every record from the mark on, and
 * replay then invalidates the rest. A ledger that is old, cut short or unwritable thus condemns
 * itself once the journal's tail passes it, and no failure needs to be recorded anywhere.
 *
 * The caller's side of that bargain:
 *  - It admits only what the ranks hold durably, never modified data.
 *  - Each change to a track has a journal record, durable before the ranks change. It invalidates
 *    for each such record, live and on replay, even if the data was destaged long ago.
 *  - It invalidates after RAM has lost the old data, so that no later admit can bring that back.
 *  - Within one `history`, the journal's tail never goes back, not even across a restart.
 *
 * A caller that verifies all that it reads under some ids is free of those duties for them.
 *
 * Any thread may make any call. Only those that say so block.
 */
#pragma once

#include "backend/pool/pool.h"
#include "cache/policy/stride_rules.h"

struct stride_log;

struct stride_log_options {
    const char *name; /* of the cache instance, for messages */
    /*
     * Names the journal's run of positions. It must change whenever positions start again or
     * records are lost, which voids every older ledger, those on SSDs that are away included.
     */
    uint64_t history;
    bool start_empty;
    uint64_t write_bytes_per_s; /* 0: no cap */
    unsigned device_timeout_ms; /* 0: the devices keep the timeout that they have */
    struct stride_rules rules;  /* all zeros for the defaults */
};

/*
 * Blocks while it reads the ledger and the summaries. Never fails: a damaged, stale or foreign log
 * starts empty, and one without enough devices or memory is out of service and holds nothing.
 * Nothing may be read or admitted until the journal has been replayed from `journal_tail`.
 */
struct stride_log *stride_log_open(const struct log_space *space, uint64_t journal_tail,
                                   const struct stride_log_options *options);
/*
 * Writes the open strides and the ledger, under the mark of the last sync, and frees the log.
 * Blocks. Waits for reads that are under way; no other call may be.
 */
void stride_log_close(struct stride_log *log);
/* The same, but starts no more writes, as in a crash. */
void stride_log_abandon(struct stride_log *log);

/*
 * Offers the segments in `mask` of a clean track; `pages[i]` is segment i. Those that the log holds
 * already only become recent. The others are copied, and can be found at once, or are declined.
 * Those that are not in `used` were staged on a guess. Returns the part of `mask` that the log now
 * holds.
 */
uint16_t stride_log_admit(struct stride_log *log, uint64_t id, uint16_t mask, uint16_t used,
                          const void *const pages[TRACK_SEGMENTS], enum stride_claim claim);
/* Blocks until a whole track would fit. False if the log is out of service or its SSDs stall. */
bool stride_log_wait_for_room(struct stride_log *log);

/* Covers every admit that returned before it. Rarely takes a lock unless the log has the track. */
void stride_log_invalidate(struct stride_log *log, uint64_t id, uint16_t mask);

bool stride_log_is_in_service(const struct stride_log *log);
/* The segments held. As cheap as an invalidation, and does not count as a hit. */
uint16_t stride_log_lookup(struct stride_log *log, uint64_t id);

struct stride_read {
    uint64_t id;
    uint16_t mask;
    enum io_class class; /* IO_CLIENT and IO_PRESTAGE count as hits and make the track recent */
    void *data;          /* TRACK_BYTES, aligned to SEGMENT_BYTES; only `mask` is touched */
    /*
     * May end at once. 0: `data` has what the log held when stride_log_read() was called. -ENOENT:
     * it no longer held all of `mask`. -EIO: a copy was bad beyond repair, and has been dropped.
     * After an error the segments in `mask` hold rubbish, and a new lookup says what is left.
     */
    struct completion completion;
};

void stride_log_read(struct stride_log *log, struct stride_read *read);

/*
 * To be called before the journal's tail moves to `mark`. The journal must be durable up to there,
 * and the invalidations of all records below it must have returned. Blocks for one write and one
 * flush, and at most for STRIDE_SYNC_PATIENCE_MS. The tail may move whatever happened: if the
 * ledger fell behind, a crash before it catches up only costs the log's contents.
 */
#define STRIDE_SYNC_PATIENCE_MS 2000
void stride_log_sync(struct stride_log *log, uint64_t mark);

/* Forgets everything, durably, and starts the adaptation afresh. Blocks. */
void stride_log_drop(struct stride_log *log);

/* Caps what the SSDs take together, parity and consolidation included. 0 lifts the cap. */
void stride_log_set_write_rate(struct stride_log *log, uint64_t bytes_per_s);
void stride_log_set_rules(struct stride_log *log, const struct stride_rules *rules);

struct stride_log_status {
    enum raid_level level;
    bool in_service;
    uint64_t size_bytes, used_bytes; /* of cached data */
    uint64_t errors;                 /* failed I/Os and bad checksums */
    uint64_t index_bytes;            /* RAM that grows with the log */
    uint64_t buffer_bytes;           /* RAM for strides on their way to and from the SSDs */
    unsigned device_count;
    struct member_status devices[RAID_MEMBERS_MAX];
};

void stride_log_get_status(struct stride_log *log, struct stride_log_status *status);
/* Puts figures named log_*, for the object that the caller has begun. */
void stride_log_report(struct stride_log *log, struct stats_sink *sink);
