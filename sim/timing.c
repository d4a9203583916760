#include "sim/timing.h"

#include <math.h>

#include "base/clock.h"

#define SEEK_SHORTEST_NS (700.0 * NS_PER_US)
/* A seek across the whole disk takes this much more. In between it follows the distance's root. */
#define SEEK_ACROSS_NS (14.0 * NS_PER_MS)

uint64_t sim_transfer_ns(const struct sim_timing *timing, uint64_t length)
{
    return (uint64_t)((double)length * NS_PER_S / (double)timing->bytes_per_s);
}

uint64_t sim_positioning_ns(const struct sim_timing *timing, uint64_t disk_bytes, uint64_t head,
                            uint64_t offset)
{
    uint64_t cylinder_bytes = max_u64(timing->bytes_per_s * 60 / timing->rpm, SECTOR_BYTES);
    uint64_t apart = max_u64(offset, head) - min_u64(offset, head);
    uint64_t comes_round_ns =
        sim_transfer_ns(timing, (offset + cylinder_bytes - head % cylinder_bytes) % cylinder_bytes);
    bool streams_there = offset >= head && apart < cylinder_bytes;

    if (streams_there || offset / cylinder_bytes == head / cylinder_bytes)
        return comes_round_ns;
    double revolution_ns = 60.0 * NS_PER_S / timing->rpm;
    double seek_ns = SEEK_SHORTEST_NS + SEEK_ACROSS_NS * sqrt((double)apart / (double)disk_bytes);
    double missed = ceil(fmax(seek_ns - (double)comes_round_ns, 0) / revolution_ns);
    return comes_round_ns + (uint64_t)(missed * revolution_ns);
}
