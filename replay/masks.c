#include "replay/masks.h"

sector_mask sectors_between(unsigned first, unsigned end)
{
    return first < end ? ALL_SECTORS >> (TRACK_SECTORS - (end - first)) << first : 0;
}

sector_mask sectors_of_request(const struct trace_request *request, uint64_t track)
{
    uint64_t start = track * TRACK_BYTES, end = start + TRACK_BYTES;
    return sectors_between((clamp_u64(request->offset, start, end) - start) / SECTOR_BYTES,
                           (clamp_u64(request->offset + request->length, start, end) - start) /
                               SECTOR_BYTES);
}

sector_mask sectors_of_segments(uint16_t segments)
{
    sector_mask sectors = 0;
    for (unsigned i = 0; segments; i++, segments >>= 1)
        if (segments & 1)
            sectors |= (sector_mask)UINT8_MAX << i * SEGMENT_SECTORS;
    return sectors;
}

uint16_t segments_touched(sector_mask sectors)
{
    uint16_t segments = 0;
    for (unsigned i = 0; sectors; i++, sectors >>= SEGMENT_SECTORS)
        segments |= ((uint8_t)sectors != 0) << i;
    return segments;
}

uint16_t segments_filled(sector_mask sectors)
{
    return (uint16_t)~segments_touched(~sectors);
}

uint64_t sectors_bytes(sector_mask sectors)
{
    int count = __builtin_popcountll((uint64_t)sectors) + __builtin_popcountll(sectors >> 64);
    return (uint64_t)count * SECTOR_BYTES;
}

unsigned sectors_first(sector_mask sectors)
{
    uint64_t low = (uint64_t)sectors;
    return low ? __builtin_ctzll(low) : 64 + __builtin_ctzll(sectors >> 64);
}

unsigned sectors_end(sector_mask sectors)
{
    uint64_t high = sectors >> 64;
    return high ? 128 - __builtin_clzll(high) : 64 - __builtin_clzll((uint64_t)sectors);
}
