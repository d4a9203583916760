/* Sets of the 128 sectors, or of the 16 blocks, of one strip. */
#pragma once

#include "backend/rank/layout.h"

typedef unsigned __int128 sector_mask;
typedef uint16_t block_mask;

#define ALL_SECTORS (~(sector_mask)0)
#define ALL_BLOCKS ((block_mask)0xffff)

/* Neighbouring bits of a mask. */
struct run {
    unsigned first, count;
};

static inline sector_mask mask_of_run(unsigned first, unsigned count)
{
    return count ? ALL_SECTORS >> (128 - count) << first : 0;
}

/* The mask must not be empty, here and in mask_last(). */
static inline unsigned mask_first(sector_mask mask)
{
    return (uint64_t)mask ? __builtin_ctzll(mask) : 64 + __builtin_ctzll(mask >> 64);
}

static inline unsigned mask_last(sector_mask mask)
{
    return mask >> 64 ? 127 - __builtin_clzll(mask >> 64) : 63 - __builtin_clzll(mask);
}

/* Removes the lowest run from `left`. False if there is none. */
static inline bool mask_take_run(sector_mask *left, struct run *run)
{
    if (!*left)
        return false;
    run->first = mask_first(*left);
    sector_mask gaps = ~(*left >> run->first);
    run->count = gaps ? mask_first(gaps) : 128;
    *left &= ~mask_of_run(run->first, run->count);
    return true;
}

/* From the first block to the last, without gaps. */
static inline block_mask blocks_spanned(block_mask blocks)
{
    if (!blocks)
        return 0;
    return mask_of_run(mask_first(blocks), mask_last(blocks) - mask_first(blocks) + 1);
}

static inline block_mask blocks_touched(sector_mask sectors)
{
    block_mask blocks = 0;
    for (unsigned block = 0; sectors; block++, sectors >>= SEGMENT_SECTORS)
        blocks |= ((uint8_t)sectors != 0) << block;
    return blocks;
}

static inline block_mask blocks_covered(sector_mask sectors)
{
    return ~blocks_touched(~sectors);
}

static inline sector_mask sectors_of_blocks(block_mask blocks)
{
    sector_mask sectors = 0;
    for (unsigned shift = 0; blocks; shift += SEGMENT_SECTORS, blocks >>= 1)
        sectors |= (sector_mask)(blocks & 1 ? 0xff : 0) << shift;
    return sectors;
}

static inline sector_mask sectors_of_fragment(struct fragment fragment)
{
    return mask_of_run(fragment.offset / SECTOR_BYTES, fragment.length / SECTOR_BYTES);
}
