/* Tells sequential writes from others. It works in any space of addresses, such as one rank's. */
#pragma once

#include "base/util.h"

#define WRITE_RUNS_SLOTS 256U
#define WRITE_RUN_BYTES (4 * TRACK_BYTES) /* written in sequence make what follows sequential */

/* All zeros is an empty one. The caller serializes all calls. */
struct write_runs {
    struct write_run {
        uint64_t start, end;
    } slots[WRITE_RUNS_SLOTS]; /* by a hash of `end` */
};

static inline bool write_runs_note(struct write_runs *runs, uint64_t offset, uint64_t length)
{
    struct write_run *before = &runs->slots[hash_u64(offset) % WRITE_RUNS_SLOTS];
    uint64_t start = before->end == offset ? before->start : offset, end = offset + length;
    runs->slots[hash_u64(end) % WRITE_RUNS_SLOTS] = (struct write_run){start, end};
    return offset - start >= WRITE_RUN_BYTES;
}
