/*
 * How a rank tells right data from wrong. Each 4 KiB block of its data has a checksum, which is
 * kept apart from the block, so a lost or misplaced write shows as well as rot. The rank computes
 * the sums of all that it writes, and checks all that it reads for itself: for a partial write, a
 * rebuild, a resync or a scrub. The store above it keeps the sums, and knows which blocks matter.
 *
 * Offsets are in the rank's bytes, at multiples of SEGMENT_BYTES.
 */
#pragma once

#include "base/checksum.h"

#define SUM_UNKNOWN 0U

static inline uint32_t block_sum(const void *block)
{
    return crc32c(0, block, SEGMENT_BYTES) ?: 1;
}

/*
 * Whether it is the fixed text that a rank makes up for a block that it cannot get. If judge() says
 * that this will do, it is written over the block, though that might read again another day.
 */
bool block_is_stand_in(const void *block);

/* On contents that do not match the block's sum, or that have none to match. */
enum block_verdict {
    BLOCK_IS_WRONG,
    /* Nobody needs the block, or the sectors that are needed are right. */
    BLOCK_WILL_DO,
    /* It is needed, but nothing can tell. If its redundancy disagrees, neither may be destroyed. */
    BLOCK_MAY_BE_RIGHT,
};

enum block_damage {
    BLOCK_LOST,     /* it is needed, and no member or combination of members gives it right */
    BLOCK_DISPUTED, /* it may be right, but its redundancy says otherwise */
};

/* A block that is about to be overwritten. */
struct block_change {
    uint64_t offset;
    uint8_t sectors;  /* a bit for each that changes */
    const void *data; /* the whole block, as it will be */
};

/*
 * The rank calls these on threads that may block, perhaps while it keeps writers away from any of
 * its rows, but with no brief lock held. They use the rank only through rank_read_searching().
 */
struct rank_sums {
    /* Gives SUM_UNKNOWN where there is none. Fails only while the rank has failed. */
    int (*get)(void *context, unsigned rank, uint64_t offset, size_t count, uint32_t *sums);
    enum block_verdict (*judge)(void *context, unsigned rank, uint64_t offset, const void *block);

    /*
     * Before pieces change these blocks on any member or enter the stripe log, so that judge()
     * knows of it after a crash. The blocks ascend. If it fails, rank_write() leaves them alone and
     * returns its error, which may be -EAGAIN.
     */
    int (*announce)(void *context, unsigned rank, const struct block_change *changes, size_t count);
    /*
     * The blocks now hold that, durably, and writers are still kept away. It is told of padding
     * too, and of what the filling of sums has read. It never waits for a device.
     */
    void (*put)(void *context, unsigned rank, uint64_t offset, size_t count, const uint32_t *sums);

    /* Never waits for a device. */
    void (*note_damage)(void *context, unsigned rank, uint64_t offset, enum block_damage damage);
    /*
     * After a step of rank_fill_sums(), which has now come to `end`; UINT64_MAX after the last. No
     * writer is kept away, and this one may write to the rank. An error repeats the call later.
     */
    int (*filled)(void *context, unsigned rank, uint64_t end);
    void *context;
};
