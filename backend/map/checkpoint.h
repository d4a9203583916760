/* What the saver needs of checkpoints. All of these need `saving_lock`. */
#pragma once

#include "backend/map/chain.h"

/* With `begins_image` it also starts a draft, unless there is one. */
int checkpoint_write(struct catalog *catalog, bool begins_image);
/* Writes the next part of the draft, and adopts it after the last. A failure discards it. */
int checkpoint_advance_image(struct catalog *catalog);
void checkpoint_abandon_image(struct catalog *catalog);
