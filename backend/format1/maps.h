/* The maps of a format 1 pool. */
#pragma once

#include "backend/map/catalog.h"

/*
 * Loads the first block of a format 1 chain, which is its image, into an empty catalog. False if
 * it makes no sense. Later blocks, and the journal's records, go to changes_apply() as they are.
 */
bool format1_load_image(struct catalog *catalog, const void *image, size_t length);
