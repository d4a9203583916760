/* Sets of sectors and segments within one track. */
#pragma once

#include "replay/trace.h"

/* A bit for each sector of a track. */
typedef unsigned __int128 sector_mask;
#define ALL_SECTORS (~(sector_mask)0)

static inline uint64_t first_track_of(const struct trace_request *request)
{
    return request->offset / TRACK_BYTES;
}

static inline uint64_t last_track_of(const struct trace_request *request)
{
    return (request->offset + request->length - 1) / TRACK_BYTES;
}

sector_mask sectors_between(unsigned first, unsigned end);
sector_mask sectors_of_request(const struct trace_request *request, uint64_t track);
sector_mask sectors_of_segments(uint16_t segments);
uint16_t segments_touched(sector_mask sectors);
uint16_t segments_filled(sector_mask sectors);
uint64_t sectors_bytes(sector_mask sectors);
/* Of a mask that is not empty: its first sector, and one past its last. */
unsigned sectors_first(sector_mask sectors);
unsigned sectors_end(sector_mask sectors);
