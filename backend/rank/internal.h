/*
 * What the files of a rank share.
 *
 * A healthy read goes straight to the members and waits for nothing else. All else works on
 * windows: a few rows in memory, which are read with the help of redundancy, changed, and written
 * back.
 *
 * Three range locks order that work. They are taken in this order, before the two mutexes:
 *
 *   claims  A write holds its rows until they are durable. Background steps and changes of members
 *           hold all rows, so a write never sees a member arrive or a rebuild advance.
 *   window_use
 *           The use of the rank's windows. A write gives it up before it flushes, so the next one
 *           keeps the disks streaming. A claim on all rows implies it.
 *   flux    Rows whose strips may disagree just now. A write holds it only while one window is in
 *           flight; a read that needs redundancy shares it. Nobody calls the keeper of sums with
 * it.
 */
#pragma once

#include <stdatomic.h>

#include "backend/rank/admin.h"
#include "backend/rank/masks.h"
#include "backend/rank/parity.h"
#include "backend/rank/range_lock.h"
#include "backend/rank/sum_list.h"

#define RANK_WINDOWS 3 /* one being read, one computed, one written */
#define RANK_STREAMS 256
#define RANK_SUSPECTS_MAX 256
#define EVERY_ROW UINT64_MAX

struct deadlines;
struct window;
struct workers;

/* How fast a member answers the reads of clients, and how fast it writes. */
struct latency {
    _Atomic uint64_t mean_ns;       /* 0 until it was read */
    _Atomic uint64_t next_probe_ns; /* UINT64_MAX while one is in flight */
    _Atomic unsigned late_reads;    /* in a row */
    _Atomic unsigned slow_probes;   /* since it began to lag */
    _Atomic bool lags;

    _Atomic uint64_t write_mean_ns; /* 0 until it was written */
    _Atomic uint64_t late_write_ns; /* when the last was counted */
    _Atomic unsigned late_writes;   /* in a row */
};

/* A device in a member's place, or one that is to succeed it there. */
struct member {
    /* Changes only while the member is away and has no users. */
    struct device_region region;
    _Atomic unsigned users;
    _Atomic bool away; /* set for every failed member; changes under rank->lock */
    /* Rows below this get every write, or the member is recorded as failed. Follows the record. */
    _Atomic uint64_t current_rows;
    _Atomic uint64_t head; /* where its last I/O ended */
    _Atomic uint64_t read_errors, wrong_bytes, repaired_bytes;
    struct latency latency;

    /* Under rank->lock. */
    char path[PATH_BYTES];
    bool failed_in_rebuild;
    /* A rebuild must copy the rows in `missed`, and all from `tracked_rows`. */
    uint64_t tracked_rows;
    uint64_t *missed; /* or NULL */
};

struct rank_counters {
    _Atomic uint64_t read_bytes, written_bytes, degraded_reads, failed_reads, failed_writes;
    _Atomic uint64_t full_stripes, modified_stripes, reconstructed_stripes, logged_bytes;
    _Atomic uint64_t rebuilt_bytes, mismatches, dropped_members, diverted_reads;
    _Atomic uint64_t scrub_repairs, lost_blocks, disputed_blocks;
};

/* A block that was corrected on a member while the catalog was being sought. */
struct suspect {
    uint64_t offset;
    unsigned member;
};

/* Under rank->lock. */
struct rank_progress {
    bool started, stopping;
    bool rebuild_stalled, copy_stalled, scrub_wanted, fill_wanted;
    uint64_t epoch; /* rises when the work to do has changed */
    uint64_t resync_row, scrub_row, scrub_mismatches, scrub_unreadable_bytes, scrub_disputes;
    uint64_t fill_row, fill_requests;
    /* The keeper is still to hear of the last step of this fill or scrub. */
    enum rank_task unreported;
    bool has_adopted; /* that step has put() sums */
    /* The task that the next four describe; none if they are out of date. */
    enum rank_task measured;
    uint64_t done_bytes, total_bytes;
    uint64_t began_bytes, began_ns; /* when it was measured */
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
    struct deadlines *deadlines;

    struct rank_sums sums; /* constant once `has_sums` is set */
    _Atomic bool has_sums;
    struct sum_list vouched; /* until then */

    /*
     * Each place has a member and room for its successor; `swapped` has a bit for each place, which
     * says which is which. Writes go to both, so they need not care when that changes.
     */
    struct member places[RAID_MEMBERS_MAX][2];
    _Atomic uint32_t swapped;               /* changes under both mutexes */
    _Atomic uint64_t *used;                 /* a bit for each unit */
    _Atomic uint64_t streams[RANK_STREAMS]; /* where recent mirror reads ended, and on which copy */
    _Atomic uint64_t bounce_bytes;
    _Atomic unsigned sector_size;
    /* These follow what rank->lock guards. */
    _Atomic bool failed, has_holes, has_successors, needs_resync;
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
    struct suspect suspects[RANK_SUSPECTS_MAX]; /* under `lock`; the latest */
    size_t suspect_count;
};

/* The files below call only those above them. */

/* shape.c */

uint64_t rank_unit_count(const struct rank *rank);
bool rank_unit_is_used(const struct rank *rank, uint64_t unit);
/* The first row from `row` on with a unit in use, or the number of rows. */
uint64_t rank_next_used_row(const struct rank *rank, uint64_t row);
/* How much of one member is in use in the rows [first, end), on average. */
uint64_t rank_used_member_bytes(const struct rank *rank, uint64_t first, uint64_t end);

/* progress.c */

/* The caller holds rank->lock, for all but the last. */

/* The members that a rebuild, or a replacement, can work on now. */
uint32_t rank_task_targets(const struct rank *rank, enum rank_task task);
/* The most urgent work that can run. */
enum rank_task rank_due_task(const struct rank *rank);
void rank_task_changed(struct rank *rank);
/* There is new work to do, or another try. */
void rank_restart_tasks(struct rank *rank);
void rank_notify(struct rank *rank, enum rank_event event, const struct device *device);

/* sums.c */

void member_note_wrong_block(struct rank *rank, unsigned member, uint64_t row);
/*
 * For rank_read_verified(). The search for the catalog also reads space that no rebuild kept, so
 * until the rank has sums, the member is blamed only if rank_vouch() then names the block.
 */
void rank_note_corrected(struct rank *rank, unsigned member, uint64_t offset);

/* holes.c: plain data. */

/* NULL if there is none. */
struct rank_hole *record_find_hole(const struct rank_record *record, unsigned member,
                                   bool of_successor, uint64_t row);
/* Moves the last hole to its place. */
void record_remove_hole(struct rank_record *record, struct rank_hole *hole);
void record_remove_holes(struct rank_record *record, unsigned member, bool of_successor);
/* Puts the successor in the member's place, with its holes and as far as it has come. */
void record_hand_over(struct rank_record *record, unsigned member, enum member_state state);

/* members.c */

static inline struct member *member_at(const struct rank *rank, unsigned number)
{
    return (struct member *)&rank->places[number][rank->swapped >> number & 1];
}

/* It is away unless a copy to it is under way. */
static inline struct member *successor_at(const struct rank *rank, unsigned number)
{
    return (struct member *)&rank->places[number][~rank->swapped >> number & 1];
}

static inline bool member_is_current(const struct rank *rank, unsigned member, uint64_t row)
{
    return row < member_at(rank, member)->current_rows;
}

/* The blocks of its strip in that row that lie in no hole. */
block_mask member_kept_blocks(struct rank *rank, unsigned member, uint64_t row);
/* The blocks of that strip that may be read. */
block_mask member_held_blocks(struct rank *rank, unsigned member, uint64_t row);

static inline bool member_holds(struct rank *rank, unsigned member, uint64_t row)
{
    return member_held_blocks(rank, member, row) == ALL_BLOCKS;
}

/* The caller counts as one of its users. */
void member_drop(struct rank *rank, struct member *member, const char *what, int error);
/* Waits until a member that is away has no users, and forgets its device. Needs rank->lock. */
void member_detach(struct rank *rank, struct member *member);
/* Gives a member its device, or none. The caller holds rank->lock, as for the next two. */
void member_attach(struct rank *rank, struct member *member, const struct device_region *region,
                   const char *path);
/* Members that are away or not whole. */
uint32_t members_lacking(const struct rank *rank);
/* Brings the fields that are read without a lock in line with the record and the members. */
void members_refresh(struct rank *rank);
/* Makes `record` the rank's, if the labels take it. The caller holds record_lock. */
int members_commit(struct rank *rank, const struct rank_record *record);
/* The same without telling the labels, for changes that may be lost. */
void members_amend(struct rank *rank, const struct rank_record *record);
/* Whether a member or successor is away but not yet recorded as failed. The caller holds
 * rank->lock. */
bool members_have_unrecorded(const struct rank *rank);
/* To be called after rows were written and flushed: remembers who did not get them. */
void members_note_missed(struct rank *rank, uint64_t first_row, uint64_t count);
int fail_to_record(const struct rank *rank, int result, struct error *error);

/* latency.c: none of these takes a lock. */

void latency_reset(struct latency *latency);
void latency_note_read(struct rank *rank, unsigned number, uint64_t took_ns, size_t length);
/* A read has missed its deadline and is still out. */
void latency_note_write(struct rank *rank, unsigned number, uint64_t took_ns, size_t length);
void latency_note_overdue(struct rank *rank, unsigned number, uint64_t waited_ns);
uint64_t latency_deadline_ns(const struct rank *rank, unsigned number);
/* False if a probe is in flight or not yet due. */
bool latency_begin_probe(struct latency *latency);
void latency_end_probe(struct rank *rank, unsigned number, struct latency *latency,
                       uint64_t took_ns);
/* It has lagged for long enough to tell a person. */
bool latency_is_slow(const struct latency *latency);
/* Whether redundancy can stand in for these members, beside those that are not whole. */
bool rank_can_read_without(const struct rank *rank, uint32_t members);
/* Adds to `avoided` as many of the members that lag as the rank can do without. */
uint32_t members_to_avoid(const struct rank *rank, uint32_t avoided);

/* member_io.c */

struct member_io {
    struct device_io io; /* `offset` counts from the start of the member's data area */
    struct rank *rank;
    unsigned member;
    bool skips_member; /* a write for its successor alone */
    struct completion completion;

    /* member_submit()'s own. */
    struct member *target;
    uint64_t began_ns;
};

/*
 * Gives -ENODEV, perhaps at once, if the member is away. A write or flush goes to its successor
 * too, and drops whichever fails it; the result is the member's.
 */
void member_submit(struct member_io *io);
/* How long the oldest request in flight on its device has been there. */
uint64_t member_waiting_ns(struct rank *rank, unsigned number);
/* The blocking form of member_submit(). */
int member_transfer(struct rank *rank, unsigned member, enum io_kind kind, uint64_t offset,
                    void *data, size_t length);
/* Flushes the members in the mask, and drops those that fail. */
void members_flush(struct rank *rank, uint32_t members);

/* drops.c */

/* Records those that are away as failed, or lets their successors take over. -EIO if the rank is
 * failed. */
int members_record_drops(struct rank *rank);

/* recover.c */

/* Completes the rank's unfinished writes. The caller claims all rows. */
int rank_complete_writes(struct rank *rank);
/* Claims the rows, or all of them if it must complete writes first. It holds them even if it fails.
 */
int rank_claim_rows(struct rank *rank, struct range_hold *claim, uint64_t first, uint64_t last);
