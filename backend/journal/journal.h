/*
 * The journal: the pool's non-volatile memory, a ring of checksummed records on SSD.
 *
 * A record's position counts bytes since the pool was made, so it never repeats. Appending copies
 * the record into a buffer that is a shared mapping in the runtime folder: from then on it outlives
 * the process, with no system call made. One thread writes the buffer out and flushes once for all
 * who wait. Recovery treats the buffer as one more mirror.
 *
 *     tail ............ durable ............ head
 *          on the SSD           only in the buffer
 *
 * The journal does not know what its records mean. Its users say when the tail may advance.
 */
#pragma once

#include "backend/pool/journal_area.h"
#include "base/waiter.h"

#define JOURNAL_HEADER_BYTES 32U
#define JOURNAL_PAYLOAD_BYTES_MAX (256 * KIB)
/* Far beyond any SSD's life. What is read from a disk is held to it, so that no sum wraps. */
#define JOURNAL_POSITION_MAX (1ULL << 62)

enum journal_record_type {
    JOURNAL_PAD = 1,
    JOURNAL_DATA = 2,    /* sectors of a track */
    JOURNAL_CLEAN = 3,   /* tracks that were destaged */
    JOURNAL_CATALOG = 4, /* changes to volumes and maps */
};

struct journal_record {
    enum journal_record_type type;
    uint64_t subject; /* a number whose meaning depends on the type */
    const void *payload;
    size_t length;
    uint64_t position; /* set by the journal */
};

/*
 * How far into the reserve an append may go. Logging again has half of it to itself: that moves the
 * tail even while no rank can be written, and so makes room for all the others.
 */
enum journal_claim {
    JOURNAL_FOR_CLIENT,
    JOURNAL_FOR_UPKEEP, /* administration */
    JOURNAL_FOR_DESTAGE,
    JOURNAL_FOR_RELOG,
};

struct journal;

#define JOURNAL_SITE_DEVICES 64

/* The pool's devices, which tell it from a copy of it. Unused places hold 0. */
struct journal_site {
    uint64_t identities[JOURNAL_SITE_DEVICES];
    uint64_t paths[JOURNAL_SITE_DEVICES]; /* hashed */
};

struct journal_options {
    struct journal_area *area;
    /* What the paths of the pool's buffers begin with. Empty for one that ends with the process. */
    const char *buffer_path;
    bool read_only;
    /* Called with no lock held when an append that met -EAGAIN is worth trying again. */
    void (*on_room)(void *context);
    /* Called when the ring wants its tail advanced. It runs inside an append: no other locks. */
    void (*on_filling)(void *context);
    void *context;
    struct journal_site site;
};

struct journal *journal_open(const struct journal_options *options);

/* Either begins an empty journal at `position`, whatever the area held... */
void journal_reset(struct journal *journal, uint64_t position);
/* ...or finds the one that is there. -EBADMSG, here and from replay, means that it is damaged. */
int journal_load(struct journal *journal, struct error *error);

/* After journal_load(): hands over each record from the tail on, and brings the mirrors in line. */
int journal_replay(struct journal *journal,
                   int (*apply)(void *context, const struct journal_record *record,
                                struct error *error),
                   void *context, struct error *error);

/* Opens the journal for appends. Records that a crash left beyond the head never count again. */
int journal_start(struct journal *journal, struct error *error);
/* In place of that, for one that is read-only: journal_read() works, and appends fail. */
void journal_start_reading(struct journal *journal);
/* Keeps the buffer up to date while devices are replaced. After the start; one caller at a time. */
void journal_set_site(struct journal *journal, const struct journal_site *site);
/* Writes nothing more. `keep_buffer` leaves the runtime file for the next start. */
void journal_close(struct journal *journal, bool keep_buffer);

/* Never blocks. -EAGAIN if there is no room just now; -EIO once the journal has failed. */
int journal_append(struct journal *journal, enum journal_claim claim,
                   struct journal_record *record);
/* Blocks for a moment, or until an append that met -EAGAIN is worth trying again. */
void journal_wait_for_room(struct journal *journal);

/*
 * 0 if all before the position `waiter->until` is durable, -EIO, -ECANCELED if the waiter is
 * cancelled, or else -EINPROGRESS, and it completes later.
 */
int journal_request_sync(struct journal *journal, struct waiter *waiter);
int journal_sync(struct journal *journal, uint64_t position);

/*
 * Makes everything appended so far durable, then gives up the records before `tail`, a position
 * that a record or the head had. Recovery will insist on checkpoint `checkpoint` or a later one.
 * Blocks; one caller at a time.
 */
int journal_release(struct journal *journal, uint64_t tail, uint64_t checkpoint);

struct journal_read {
    uint64_t position;
    size_t length; /* of the record's payload */
    enum io_class class;
    /* May end at once. -ESTALE: the tail has passed the record. */
    struct completion completion;
    const uint8_t *payload; /* lasts until the completion returns */

    /* The journal's own. */
    struct journal *journal;
    unsigned mirror;
    struct device_io io;
};

void journal_read(struct journal *journal, struct journal_read *read);

struct journal_state {
    uint64_t tail, head;
    uint64_t client_head; /* the end of the last record claimed for a client */
    uint64_t checkpoint;
    bool failed;
};

struct journal_state journal_get_state(struct journal *journal);
uint64_t journal_ring_bytes(const struct journal *journal);
/* What clients must leave free. */
uint64_t journal_reserve_bytes(const struct journal *journal);
void journal_report(struct journal *journal, struct stats_sink *sink);
