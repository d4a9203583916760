/*
 * A rank: one RAID array, seen as a range of bytes.
 *
 * It is cut into units: a stripe on levels with parity, a 64 KiB strip on the others. The rank
 * keeps one bit for each unit that is in use. Only those have valid redundancy, and only those are
 * rebuilt or scrubbed. A write to any other unit pads it with zeros and computes it afresh, so used
 * disks need no initial sync. The bits are not stored: the maps set them at start.
 */
#pragma once

#include "backend/device/device.h"
#include "backend/rank/raid.h"
#include "backend/rank/sums.h"

#define NAME_BYTES 64 /* of a rank or a cache instance, with the NUL */

struct rank;

const char *rank_name(const struct rank *rank);
/* A whole number of units. */
uint64_t rank_size(const struct rank *rank);
uint32_t rank_unit_bytes(const struct rank *rank);
/* Of its members. Once the rank has sums, a write of part of a block needs a read even so. */
unsigned rank_sector_size(const struct rank *rank);
bool rank_has_parity(const struct rank *rank);
bool rank_is_rotational(const struct rank *rank);
/* Too many members are away: writes fail until they are back. Takes no lock. */
bool rank_is_failed(const struct rank *rank);

/* Marks every unit that the range touches. */
void rank_mark_used(struct rank *rank, uint64_t offset, uint64_t length);
/* Marks the units that lie wholly inside the range. Neither call blocks. */
void rank_mark_unused(struct rank *rank, uint64_t offset, uint64_t length);

/* Offset, length and the address of `data` are multiples of SEGMENT_BYTES. */
struct rank_read {
    enum io_class class;
    uint64_t offset;
    size_t length;
    void *data;
    struct completion completion; /* may end before rank_read() returns */
};

/* Never blocks. Reconstructs what a member cannot deliver, and rewrites its bad sectors. */
void rank_read(struct rank *rank, struct rank_read *read);
/* The same for a client, and waits for it. */
int rank_read_and_wait(struct rank *rank, uint64_t offset, void *data, size_t length);

/*
 * A blocking read for data that has a checksum. If `is_right` rejects what it finds, it tries each
 * other way that the redundancy offers and repairs the member that was wrong. -EBADMSG if no way
 * is right. Nobody may write the range meanwhile.
 */
int rank_read_verified(struct rank *rank, uint64_t offset, void *data, size_t length,
                       bool (*is_right)(const void *data, size_t length, void *context),
                       void *context);

/*
 * Gives the rank its keeper of sums, which is copied. Called once: after recovery and the loading
 * of the catalog, and before rank_start(). Until then no block has a sum.
 */
void rank_use_sums(struct rank *rank, const struct rank_sums *sums);
/*
 * Has the sums of these whole blocks put(), now or by rank_use_sums(): the caller has checked them
 * by other means, and nobody writes them meanwhile. Until rank_use_sums(), one thread at a time.
 */
void rank_vouch(struct rank *rank, uint64_t offset, const void *data, size_t length);
/* Returns at once. In the background, gives a sum to each block in use from there on. */
void rank_fill_sums(struct rank *rank, uint64_t from_offset);

/*
 * For a range in which rank_read() failed or gave a block that does not match. It blocks, keeps
 * writers away, seeks each block in every combination of members, and repairs those that were
 * wrong. `lost` gets a bit for each block, set where nothing is right; such a block comes as zeros,
 * and the result is -EIO.
 */
int rank_read_healing(struct rank *rank, uint64_t offset, void *data, size_t length,
                      uint64_t *lost);
/*
 * The same search for `count` blocks with given sums. It skips those with SUM_UNKNOWN. It claims
 * nothing, repairs nothing and calls no callback, so a callback may call it. It reads no more than
 * it must, and returns 1 if all is right though it met a wrong or unreadable member. If
 * not, the result is -EIO where a member's read has failed, and else -EBADMSG.
 */
int rank_read_searching(struct rank *rank, uint64_t offset, void *data, size_t count,
                        const uint32_t *sums, uint64_t *lost);

enum rank_piece_kind {
    /* After a crash each sector must hold its old or its new contents. */
    RANK_PIECE_PRECIOUS,
    /* After a crash nothing will read it: the journal has all of it, or no map points here yet. */
    RANK_PIECE_REPLAYABLE,
    /* What the rank holds already. It need not be written, but may spare a read. */
    RANK_PIECE_UNCHANGED,
};

/* Offset, length and the address of `data` are multiples of SECTOR_BYTES. */
struct rank_piece {
    uint64_t offset;
    size_t length;
    const void *data;
    enum rank_piece_kind kind;
};

/*
 * Writes pieces that ascend and do not overlap, and returns once they are durable. Neighbours merge
 * into one write for each member, and `depth` (if not 0) bounds those in flight on each. A crash or
 * a failure at any point harms no byte outside the pieces, even if members die with it. Any thread
 * may call it; writes to one rank go one after another.
 *
 * A block that changes in part is completed from unchanged pieces or a verified read; -EIO if it is
 * lost. After -EAGAIN from announce(), earlier rows may be written, and their sums have been put().
 */
int rank_write(struct rank *rank, const struct rank_piece *pieces, size_t count, unsigned depth);

enum rank_state {
    RANK_OK,
    RANK_DEGRADED,
    RANK_REBUILDING,
    RANK_FAILED,
};

enum member_state {
    MEMBER_OK,
    MEMBER_REBUILDING, /* takes writes, but is not yet whole */
    MEMBER_FAILED,     /* dropped, missing or stale */
};

enum rank_task {
    RANK_TASK_NONE,
    RANK_TASK_REBUILD,
    RANK_TASK_RESYNC,
    RANK_TASK_SCRUB,
    RANK_TASK_REPLACE, /* copies members that are still in service to their successors */
    RANK_TASK_FILL,    /* gives sums to blocks that have none */
};

#define PATH_BYTES 512 /* of a device, with the NUL */

struct member_status {
    char path[PATH_BYTES];
    enum member_state state;
    uint64_t size_bytes, read_errors, repaired_bytes;
    uint64_t wrong_bytes; /* it gave them with no error, but they were not what was written */
    struct device_health health; /* all zeros while its device is not open */
    bool slow;                   /* it answers far later than the rank's other members */
    char successor[PATH_BYTES];  /* the device that is to replace it, or empty */
    bool successor_failed;
};

#define REASON_BYTES (2 * PATH_BYTES + 256)

struct rank_status {
    char name[NAME_BYTES];
    enum raid_level level;
    enum rank_state state;
    bool rotational;
    uint64_t size_bytes;
    enum rank_task task;
    uint64_t task_done_bytes, task_total_bytes, task_left_s;
    /* Why a rebuild or a replacement gave up, and what to do about it. Empty if none has. */
    char gave_up[REASON_BYTES];
    /* The last scrub: when it ended, the wrong blocks that it repaired, and what is lost. */
    uint64_t scrubbed_unix_s, scrub_mismatches, scrub_unreadable_bytes;
    unsigned unrebuilt_strips; /* a rebuild or a replacement had to leave them unfilled */
    unsigned member_count;
    struct member_status members[RAID_MEMBERS_MAX];
};

/* Neither waits for a device. */
void rank_get_status(struct rank *rank, struct rank_status *status);
void rank_report(struct rank *rank, struct stats_sink *sink);
