/*
 * Checkpoints on a rank. An area holds a chain of blocks: an image of the whole catalog, then the
 * changes of each later checkpoint. Blocks fill whole units and are never overwritten while they
 * count, so a torn write costs only the checkpoint that was being written.
 */
#pragma once

#include "backend/map/internal.h"

struct checkpoint {
    uint64_t sequence, position;
    struct encoder changes;
};

bool chain_has_room(const struct rank_space *space, size_t length, bool as_image);
/* Appends to the rank's chain, or begins a new one in its other area. */
int chain_write(struct rank_space *space, const uint8_t *pool_uuid,
                const struct checkpoint *checkpoint, bool as_image);
/*
 * Gives the newest checkpoint on the rank, as the changes of its whole chain, or sequence 0 if it
 * has none. -EPROTONOSUPPORT for a version from the future.
 */
int chain_read(struct rank_space *space, const uint8_t *pool_uuid, struct checkpoint *checkpoint);
