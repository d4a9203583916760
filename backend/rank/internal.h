/*
 * What the files of a rank share.
 *
 * A healthy read goes straight to the members and takes no lock. All else works on windows: a few
 * rows in memory, which are read with the help of redundancy, changed, and written back.
 *
 * Three range locks order that work. They are taken in this order, before the two mutexes:
 *
 *   claims  A write holds its rows until they are durable. Background steps and changes of members
 *           hold all rows, so a write never sees a member arrive or a rebuild advance.
 *   window_use
 *           The use of the rank's windows. A write gives it up before it flushes, so the next one
 *           keeps the disks streaming. A claim on all rows implies it.
 *   flux    Rows whose strips may disagree just now. A write holds it only while one window is in
 *           flight; a read that needs redundancy shares it.
 */
#pragma once

#include <stdatomic.h>

#include "backend/rank/admin.h"
#include "backend/rank/layout.h"
#include "backend/rank/parity.h"
#include "backend/rank/range_lock.h"

#define RANK_WINDOWS 3 /* one being read, one computed, one written */
#define RANK_STREAMS 256
#define EVERY_ROW UINT64_MAX

struct window;
struct workers;

struct member {
    /* Changes only while the member is away and has no users. */
    struct device_region region;
    _Atomic unsigned users;
    _Atomic bool away; /* set for every failed member; changes under rank->lock */
    /* Rows below this get every write, or the member is recorded as failed. Follows the record. */
    _Atomic uint64_t current_rows;
    _Atomic uint64_t head; /* where its last I/O ended */
    _Atomic uint64_t read_errors, repaired_bytes;

    /* Under rank->lock. A rebuild must copy the rows in `missed`, and all from `tracked_rows`. */
    char path[PATH_BYTES];
    uint64_t tracked_rows;
    uint64_t *missed; /* or NULL */
};

struct rank_counters {
    _Atomic uint64_t read_bytes, written_bytes, degraded_reads, failed_reads, failed_writes;
    _Atomic uint64_t full_stripes, modified_stripes, reconstructed_stripes, logged_bytes;
    _Atomic uint64_t rebuilt_bytes, mismatches, dropped_members;
};

/* Under rank->lock. */
struct rank_progress {
    bool started, stopping;
    bool rebuild_stalled, scrub_wanted;
    uint64_t epoch; /* rises when the work to do has changed */
    uint64_t resync_row, scrub_row, scrub_mismatches, scrub_unreadable_bytes;
    enum rank_task measured; /* the task that the next three describe */
    uint64_t done_bytes, total_bytes, began_ns;
    struct thread thread;
};

struct rank {
    /* Constant. */
    char name[NAME_BYTES];
    unsigned number;
    bool rotational, read_only;
    struct layout layout;
    struct parity_code code;
    struct rank_hooks hooks;
    struct stripe_log *log;
    struct workers *readers; /* for reads that need redundancy */

    struct member members[RAID_MEMBERS_MAX];
    _Atomic uint64_t *used;                 /* a bit for each unit */
    _Atomic uint64_t streams[RANK_STREAMS]; /* where recent mirror reads ended, and on which copy */
    _Atomic uint64_t bounce_bytes;
    _Atomic unsigned sector_size;
    _Atomic bool failed, has_holes, needs_resync; /* follow what rank->lock guards */
    struct rank_counters counters;

    struct range_lock claims, window_use, flux;
    /* Under `window_use`, and made at first use. */
    struct window *windows[RANK_WINDOWS];
    uint8_t *record_buffer;

    /* Held from reading `record` to storing its successor, across the hook. No read takes it. */
    struct mutex record_lock;
    struct mutex lock;
    struct condition changed;
    struct rank_record record; /* changes under both locks; either is enough to read it */
    struct rank_progress progress;
};

/* The files below call only those above them. */

/* shape.c */

uint64_t rank_unit_count(const struct rank *rank);
bool rank_unit_is_used(const struct rank *rank, uint64_t unit);
/* The first row from `row` on with a unit in use, or the number of rows. */
uint64_t rank_next_used_row(const struct rank *rank, uint64_t row);

/* progress.c */

/* The most urgent work that can run. The caller holds rank->lock, as for the next one. */
enum rank_task rank_due_task(const struct rank *rank);
void rank_task_changed(struct rank *rank);
void rank_notify(struct rank *rank, enum rank_event event, unsigned member);

/* members.c */

static inline struct member *member_at(const struct rank *rank, unsigned number)
{
    return (struct member *)&rank->members[number];
}

static inline bool member_is_current(const struct rank *rank, unsigned member, uint64_t row)
{
    return row < member_at(rank, member)->current_rows;
}

/* Whether its strip in that row may be read. */
bool member_holds(struct rank *rank, unsigned member, uint64_t row);
void member_drop(struct rank *rank, unsigned member, const char *what, int error);
/* Gives a member its device, or none. The caller holds rank->lock, as for the next two. */
void member_attach(struct rank *rank, unsigned number, const struct device_region *region,
                   const char *path);
/* Members that are away or not whole. */
uint32_t members_lacking(const struct rank *rank);
/* Brings the fields that are read without a lock in line with the record and the members. */
void members_refresh(struct rank *rank);
/* Makes `record` the rank's, if the labels take it. The caller holds record_lock. */
int members_commit(struct rank *rank, const struct rank_record *record);
/* The same without telling the labels, for changes that may be lost. */
void members_amend(struct rank *rank, const struct rank_record *record);
/* Whether some member is away but not yet recorded as failed. The caller holds rank->lock. */
bool members_have_unrecorded(const struct rank *rank);
/* To be called after rows were written and flushed: remembers who did not get them. */
void members_note_missed(struct rank *rank, uint64_t first_row, uint64_t count);
bool record_has_hole(const struct rank_record *record, unsigned member, uint64_t row);
void record_remove_hole(struct rank_record *record, unsigned member, uint64_t row);
int fail_to_record(const struct rank *rank, int result, struct error *error);

/* member_io.c */

struct member_io {
    struct device_io io; /* `offset` counts from the start of the member's data area */
    struct rank *rank;
    unsigned member;
    struct completion completion;
};

/* Gives -ENODEV, perhaps at once, if the member is away. A failed write or flush drops it. */
void member_submit(struct member_io *io);
/* The blocking form. */
int member_transfer(struct rank *rank, unsigned member, enum io_kind kind, uint64_t offset,
                    void *data, size_t length);
/* Flushes the members in the mask, and drops those that fail. */
void members_flush(struct rank *rank, uint32_t members);

/* drops.c */

/* Records the members that are away as failed. -EIO if the rank is failed. */
int members_record_drops(struct rank *rank);

/* recover.c */

/* Completes the rank's unfinished writes. The caller claims all rows. */
int rank_complete_writes(struct rank *rank);
