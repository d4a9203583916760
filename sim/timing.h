/* How long a disk's commands take. */
#pragma once

#include "base/util.h"

struct sim_timing {
    unsigned rpm;         /* 0 for an SSD, which works on all its commands at once */
    uint64_t bytes_per_s; /* of a transfer */
    uint64_t latency_ns;  /* of each command on an SSD */
    uint64_t jitter_ns;   /* each command takes up to this much longer */
};

#define SIM_TIMING_HDD ((struct sim_timing){.rpm = 7200, .bytes_per_s = 180 * MIB})
#define SIM_TIMING_SSD ((struct sim_timing){.bytes_per_s = 2 * GIB, .latency_ns = 50000})

uint64_t sim_transfer_ns(const struct sim_timing *timing, uint64_t length);
/* On an HDD: from the end of a transfer at `head` to the start of one at `offset`. */
uint64_t sim_positioning_ns(const struct sim_timing *timing, uint64_t disk_bytes, uint64_t head,
                            uint64_t offset);
