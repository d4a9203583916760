/*
 * Images: the changes that build the whole catalog from nothing. An image shows the maps as they
 * were at image_begin(), but is made in slices while changes go on. One is made at a time.
 *
 * Each slice holds whole changes. To load an image, hand its slices in order to changes_apply(),
 * singly or joined, and then the changes that followed image_begin().
 */
#pragma once

#include "backend/map/internal.h"

#define IMAGE_SLICE_BYTES (256 * KIB)

/* Fixes the moment that the image shows. Needs `changing_lock`. */
void image_begin(struct catalog *catalog);
/*
 * Appends the next slice: about IMAGE_SLICE_BYTES, but more if a node that thousands of
 * volumes have changed is in it. False, appending nothing, after the last. Takes `changing_lock`
 * itself, for a moment. The memos come last, and may be newer than the rest.
 */
bool image_next(struct catalog *catalog, struct encoder *slice);
/* Also abandons an image that is not complete. Takes `changing_lock` itself. */
void image_end(struct catalog *catalog);

/* Whether the changes since the last image would take much of the time of a start. */
bool image_would_speed_start(struct catalog *catalog);

/* An image begun now would take no more than this, apart from its memos. Needs any of the locks. */
uint64_t image_bytes_max(const struct catalog *catalog);
