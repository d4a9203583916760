/*
 * How a rank is divided. Two areas of equal size come first, and the extents follow. Each area
 * begins with room for the catalog, and ends with a copy of the rank's table of checksums.
 */
#pragma once

#include "backend/rank/rank.h"

static inline uint64_t geometry_area_bytes(const struct rank *rank)
{
    uint64_t size = rank_size(rank);
    uint64_t bytes = max_u64(size / 512, clamp_u64(size / 80, 2 * MIB, 256 * MIB));
    return round_up(bytes, rank_unit_bytes(rank));
}

/* Four bytes for each segment of the rank, in whole units. */
static inline uint64_t geometry_table_bytes(const struct rank *rank)
{
    return round_up(rank_size(rank) / SEGMENT_BYTES * sizeof(uint32_t), rank_unit_bytes(rank));
}

static inline uint64_t geometry_table_offset(const struct rank *rank, unsigned copy)
{
    return (copy + 1) * geometry_area_bytes(rank) - geometry_table_bytes(rank);
}
