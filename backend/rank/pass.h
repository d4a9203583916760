/*
 * The work of a rebuild, a replacement, a resync, a fill or a scrub: a pass over the rows in use,
 * in short steps. During a step nobody else writes to the rank.
 */
#pragma once

#include "backend/rank/internal.h"

/* In bytes of one member. What an earlier run of the server did counts as done. */
struct pass_measure {
    uint64_t done_bytes, total_bytes;
};

struct pass_measure pass_measure(struct rank *rank, enum rank_task task);
/* Works until about `deadline_ns`, and records the task's end. The caller claims all rows. */
int pass_step(struct rank *rank, enum rank_task task, uint64_t deadline_ns);
