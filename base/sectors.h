/* Sets of the sectors of one track. */
#pragma once

#include <string.h>

#include "base/util.h"

typedef unsigned __int128 sector_mask;

#define ALL_SECTORS (~(sector_mask)0)

struct sector_run {
    unsigned first, count;
};

static inline sector_mask sectors_of_run(struct sector_run run)
{
    return run.count ? ALL_SECTORS >> (TRACK_SECTORS - run.count) << run.first : 0;
}

/* Every sector that the bytes touch. They lie within one track. */
static inline sector_mask sectors_of_bytes(uint64_t offset, uint64_t length)
{
    unsigned first = offset % TRACK_BYTES / SECTOR_BYTES;
    unsigned end = (unsigned)divide_up(offset % TRACK_BYTES + length, SECTOR_BYTES);
    return sectors_of_run((struct sector_run){first, end - first});
}

/* TRACK_SECTORS if there is none. */
static inline unsigned sectors_first(sector_mask mask)
{
    uint64_t low = (uint64_t)mask, high = (uint64_t)(mask >> 64);
    return low    ? (unsigned)__builtin_ctzll(low)
           : high ? 64 + (unsigned)__builtin_ctzll(high)
                  : TRACK_SECTORS;
}

/* One past the last; 0 if there is none. */
static inline unsigned sectors_end(sector_mask mask)
{
    uint64_t low = (uint64_t)mask, high = (uint64_t)(mask >> 64);
    return high  ? 128 - (unsigned)__builtin_clzll(high)
           : low ? 64 - (unsigned)__builtin_clzll(low)
                 : 0;
}

/* From the first sector to the last, gaps included. */
static inline struct sector_run sectors_span(sector_mask mask)
{
    unsigned first = mask ? sectors_first(mask) : 0;
    return (struct sector_run){first, sectors_end(mask) - first};
}

/* Removes the first run from `mask`. False if it is empty. */
static inline bool sectors_take_run(sector_mask *mask, struct sector_run *run)
{
    if (!*mask)
        return false;
    run->first = sectors_first(*mask);
    run->count = sectors_first(~(*mask >> run->first));
    *mask &= ~sectors_of_run(*run);
    return true;
}

static inline uint8_t sectors_in_segment(sector_mask mask, unsigned segment)
{
    return (uint8_t)(mask >> segment * SEGMENT_SECTORS);
}

static inline uint16_t segments_touched(sector_mask mask)
{
    unsigned segments = 0;
    for (unsigned i = sectors_first(mask) / SEGMENT_SECTORS;
         i * SEGMENT_SECTORS < sectors_end(mask); i++)
        segments |= (unsigned)(sectors_in_segment(mask, i) != 0) << i;
    return (uint16_t)segments;
}

static inline uint16_t segments_covered(sector_mask mask)
{
    return (uint16_t)~segments_touched(~mask);
}

static inline sector_mask sectors_of_segments(uint16_t segments)
{
    sector_mask mask = 0;
    for (unsigned left = segments; left; left &= left - 1)
        mask |= (sector_mask)0xff << __builtin_ctz(left) * SEGMENT_SECTORS;
    return mask;
}

static inline sector_mask sectors_widen_to_segments(sector_mask mask)
{
    return sectors_of_segments(segments_touched(mask));
}

/* Between two buffers that each stand for a whole track. NULL is a source of zeros. */
static inline void sectors_copy(uint8_t *to, const uint8_t *from, sector_mask mask)
{
    for (struct sector_run run; sectors_take_run(&mask, &run);) {
        size_t at = (size_t)run.first * SECTOR_BYTES, length = (size_t)run.count * SECTOR_BYTES;
        if (from)
            memcpy(to + at, from + at, length);
        else
            memset(to + at, 0, length);
    }
}
