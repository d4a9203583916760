/* What one run over a trace is given, and what it finds. */
#pragma once

#include "backend/rank/raid.h"
#include "cache/policy/variants.h"
#include "sim/timing.h"

#define PLAY_DEPTH_MAX 1024U

struct play_setup {
    uint64_t ram_bytes, log_bytes, journal_bytes; /* `log_bytes` may be 0 */
    struct policy_choice policies;
    bool admit_sequential;
    bool uncached; /* every request goes straight to the disk, or to the rank */

    enum raid_level level;
    unsigned members;
    uint64_t disk_bytes; /* of each member, unless the trace needs more */
    struct sim_timing hdd;

    bool timed;     /* a request also waits for its time in the trace */
    unsigned depth; /* of requests in flight */
};

#define PLAY_ON_ONE_HDD                                                                            \
    ((struct play_setup){                                                                          \
        .level = RAID_JBOD, .members = 1, .disk_bytes = TIB, .hdd = SIM_TIMING_HDD})

/* Of all members together. */
struct hdd_work {
    uint64_t commands, bytes, busy_ns;
};

struct play_result {
    uint64_t reads, writes, read_bytes, written_bytes;
    /* Of `read_bytes`: where each was, or was already on its way from, when it was asked for. */
    uint64_t ram_bytes, journal_bytes, log_bytes, disk_bytes;
    struct hdd_work disk_reads, disk_writes;
    uint64_t prestaged_bytes, wasted_prestage_bytes;
    uint64_t log_written_bytes, journal_written_bytes;
    uint64_t elapsed_ns; /* until the last request was answered */
    uint64_t read_mean_ns, read_p99_ns, write_mean_ns, write_max_ns;
};
