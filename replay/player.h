/* Plays a packed trace once, from a cold cache to a drained one. */
#pragma once

#include "cache/policy/variants.h"
#include "replay/hdd.h"
#include "replay/progress.h"
#include "replay/trace.h"

#define PLAY_DEPTH_MAX 1024U

struct play_setup {
    uint64_t ram_bytes, log_bytes, journal_bytes, disk_bytes; /* `log_bytes` may be 0 */
    struct policy_choice policies;
    bool admit_sequential;
    bool uncached;  /* every request goes straight to the disk */
    bool timed;     /* a request also waits for its time in the trace */
    unsigned depth; /* of requests in flight */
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

/* `label` names this run in the progress line. */
int play(const struct trace *trace, const struct play_setup *setup, struct progress *progress,
         const char *label, struct play_result *result, struct error *error);
