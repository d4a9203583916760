/* Tells sequential writes from others. It works in any space of addresses, such as one rank's. */
#pragma once

#include "base/util.h"

#define WRITE_RUNS_SLOTS 256U
#define WRITE_RUN_BYTES (4 * TRACK_BYTES) /* written in sequence make what follows sequential */

#define WRITE_RUN_GRACE 4U /* shorter runs that a sequential one keeps out */

/* All zeros is an empty one. The caller serializes all calls. */
struct write_runs {
    struct write_run {
        uint64_t end;
        uint32_t bytes; /* up to WRITE_RUN_BYTES */
        uint32_t grace;
    } slots[WRITE_RUNS_SLOTS]; /* by a hash of `end` */
};

static inline bool write_runs_note(struct write_runs *runs, uint64_t offset, uint64_t length)
{
    struct write_run *before = &runs->slots[hash_u64(offset) % WRITE_RUNS_SLOTS];
    struct write_run run = {.end = offset + length};
    if (before->end == offset) {
        run.bytes = before->bytes;
        *before = (struct write_run){0};
    }
    bool sequential = run.bytes == WRITE_RUN_BYTES;
    run.grace = sequential ? WRITE_RUN_GRACE : 0;
    run.bytes = min_u64(run.bytes + length, WRITE_RUN_BYTES);

    struct write_run *slot = &runs->slots[hash_u64(run.end) % WRITE_RUNS_SLOTS];
    if (slot->grace > run.grace)
        slot->grace--;
    else
        *slot = run;
    return sequential;
}
