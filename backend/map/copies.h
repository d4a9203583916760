/* The copies of a checkpoint: which ranks get one, and writing them all at once. */
#pragma once

#include "backend/map/chain.h"

/* With several ranks, the pool still starts when some of them have failed. */
#define CHECKPOINT_COPIES 3

struct targets {
    struct rank_space *spaces[CHECKPOINT_COPIES];
    unsigned count;
};

/* The working ranks with the largest areas. Needs `saving_lock` and `changing_lock`. */
struct targets copies_choose_targets(const struct catalog *catalog);
/*
 * Succeeds if one copy is durable. A rank that lags far behind the first is left to finish alone,
 * or a hung disk would pin the journal's tail for all ranks. Takes over `checkpoint->changes`.
 * Needs `saving_lock`.
 */
int copies_write(struct catalog *catalog, const struct targets *targets,
                 struct checkpoint *checkpoint, bool as_image);
