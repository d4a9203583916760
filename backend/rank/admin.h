/*
 * What the pool does to a rank. The pool owns the devices and the labels; the rank decides which
 * members it trusts, and has the pool write that down.
 *
 * A member whose I/O fails is at first only away. It is recorded as MEMBER_FAILED (stale) before
 * any write that missed it is reported done. If so many are away that data would be lost, the rank
 * is failed and records nothing: those members still hold all that was ever reported done.
 *
 * A sound member is replaced without leaving: its successor gets every write that it gets, and a
 * copy of the rest. The successor takes over when it is whole, or as soon as the member fails.
 *
 * At start: stripe_log_create(), rank_create() for each rank, stripe_log_recover(), and once the
 * units in use are marked, rank_start(). The calls here may block and may run the hooks, so the
 * caller must not hold a lock that the hooks take. For one rank they must not run concurrently.
 */
#pragma once

#include "backend/rank/rank.h"

#define RANK_HOLES_MAX 32

struct journal_area;
struct stripe_log;

/* A strip that could not be filled, because no member could give all of it. */
struct rank_hole {
    uint64_t row;
    uint8_t member;
    bool of_successor; /* the member itself is not affected */
    uint16_t kept;     /* a bit for each block of the strip that is right even so */
};

/* The first three are kept on disk. */
enum successor_state {
    SUCCESSOR_NONE,
    SUCCESSOR_COPYING,
    SUCCESSOR_FAILED, /* it missed a write */
    /* Only for the `record` hook: it is the member from this record on, and has no successor. */
    SUCCESSOR_TAKES_OVER,
};

/* All that the labels must keep for a rank, beside its shape. All zeros suits a new rank. */
struct rank_record {
    struct {
        enum member_state state;
        uint64_t rebuilt_bytes; /* while MEMBER_REBUILDING: its region is whole up to here */
        enum successor_state successor;
        uint64_t copied_bytes; /* while SUCCESSOR_COPYING: the rank's rows that it has, in strips */
    } members[RAID_MEMBERS_MAX];
    bool needs_resync;
    uint64_t scrubbed_unix_s, scrub_mismatches, scrub_unreadable_bytes; /* of the last scrub */
    unsigned hole_count;
    struct rank_hole holes[RANK_HOLES_MAX];
};

/* Without the stripe log, nothing tells where redundancy or a successor is out of step. */
static inline void rank_record_lose_journal(struct rank_record *record, bool is_redundant)
{
    record->needs_resync = is_redundant;
    for (unsigned i = 0; i < RAID_MEMBERS_MAX; i++)
        record->members[i].copied_bytes = 0;
}

enum rank_event {
    RANK_EVENT_MEMBER_FAILED, /* it, or a successor, went away; a spare may be due */
    RANK_EVENT_FAILED,
    RANK_EVENT_REBUILD_FINISHED,
    RANK_EVENT_SCRUB_FINISHED,
};

struct rank_hooks {
    /*
     * Makes `record` durable in the labels, or fails. It blocks, runs on any thread but a device's,
     * one call at a time for each rank, and may call only those rank functions that never wait.
     */
    int (*record)(void *context, unsigned rank_number, const struct rank_record *record);
    /* Optional. Any thread; must not block. `device` is the one that failed, or NULL. */
    void (*notify)(void *context, unsigned rank_number, enum rank_event event,
                   const struct device *device);
    void *context;
};

struct rank_description {
    const char *name;
    unsigned number; /* names the rank in the stripe log, so it never changes */
    enum raid_level level;
    bool rotational;
    bool read_only; /* writes nothing, repairs nothing and never calls `record` */
    unsigned member_count;
    /*
     * The data areas, at multiples of SEGMENT_BYTES. `device` is NULL for a member that is missing,
     * but `length` is always given: the lengths fix the layout, and must be the same at each start.
     * The device of a MEMBER_FAILED member is not touched.
     */
    struct device_region regions[RAID_MEMBERS_MAX];
    const char *paths[RAID_MEMBERS_MAX]; /* for the status and the log; copied */
    struct {
        struct device *device; /* NULL if it is missing. Its region is the same as the member's. */
        const char *path;
    } successors[RAID_MEMBERS_MAX];
    struct rank_record record;
    struct rank_hooks hooks;
    struct stripe_log *log;
};

/* The size of a rank whose data areas have these lengths. Only jbod uses more than the shortest. */
uint64_t rank_size_for(enum raid_level level, unsigned member_count, const uint64_t *lengths);

/* Does no I/O. With too few members the rank is failed, and can be resumed. */
struct rank *rank_create(const struct rank_description *description);
/* Lets background work run: rebuilds, a resync, scrubs. */
void rank_start(struct rank *rank);
/* Ends background work. With `save`, records how far a rebuild came. Reads and writes go on. */
void rank_stop(struct rank *rank, bool save);
/* No read or write may be under way. Records nothing, and leaves the devices open. */
void rank_destroy(struct rank *rank);

/*
 * Takes out a member that is not whole, to be replaced, and records it as failed. Refuses, changing
 * nothing, if the rank has failed. Afterwards the rank no longer uses its device.
 */
int rank_remove_member(struct rank *rank, unsigned member, struct error *error);
/* Puts a new device in the place of a removed member, records that, and starts its rebuild. */
int rank_replace_member(struct rank *rank, unsigned member, const struct device_region *region,
                        const char *path, struct error *error);

/* Drops the members whose devices are broken, as their next I/O would. Never waits. */
void rank_drop_broken_members(struct rank *rank);
/* For a member whose status is MEMBER_FAILED: waits until its device may be closed. */
void rank_release_member(struct rank *rank, unsigned member);
/*
 * Takes back failed members. `regions` and `paths` have an entry for each member; `device` is set
 * for those that were released and have returned, with the label of that very member. It completes
 * the writes that were cut off, and rebuilds on stale members what they missed. It fails if the
 * rank is still failed. Either way the rank uses the devices until they are released again.
 */
int rank_resume(struct rank *rank, const struct device_region *regions, const char *const *paths,
                struct error *error);

/*
 * Gives a whole member a successor, in place of one that has failed if there is one. Records that,
 * and starts the copy. -EAGAIN, changing nothing, if the member is not whole or the rank has
 * failed.
 */
int rank_add_successor(struct rank *rank, unsigned member, struct device *device, const char *path,
                       struct error *error);
/* Records that the member stays, and lets go of its successor. Fails if that has taken over. */
int rank_remove_successor(struct rank *rank, unsigned member, struct error *error);
/* Waits until the devices of successors that failed, and of members that were succeeded, are idle.
 */
void rank_release_former_devices(struct rank *rank);
/*
 * As rank_get_status(), but first waits for a record that is being written. A member that it calls
 * failed stays so, with the same device, until the caller changes that.
 */
void rank_get_settled_status(struct rank *rank, struct rank_status *status);
/* Lets a rebuild or a replacement that stopped at unreadable rows try again. */
void rank_retry(struct rank *rank);

/* Both return at once; the work shows in rank_get_status() from then on. */
int rank_scrub(struct rank *rank, struct error *error);
/* Records that redundancy may be out of step, as after the journal's loss, and restores it. */
int rank_resync(struct rank *rank, struct error *error);

/* Some background work is running or about to. Never waits. */
bool rank_is_busy(struct rank *rank);

/* The log that closes the write hole, for all ranks. Does no I/O. It outlives the ranks. */
struct stripe_log *stripe_log_create(struct journal_area *area, bool read_only);
/*
 * Completes the writes that a crash cut off, before the ranks are first read. Those of a failed
 * rank are kept for rank_resume() or the next start. Records under another identity of the area
 * are void, so a new area needs no wiping. A read-only log only counts what it finds.
 */
int stripe_log_recover(struct stripe_log *log, struct rank *const *ranks, unsigned rank_count,
                       struct error *error);
/* Writes that are still to be completed. While there are any, the journal area is needed. */
unsigned stripe_log_unfinished(struct stripe_log *log);
void stripe_log_destroy(struct stripe_log *log);
