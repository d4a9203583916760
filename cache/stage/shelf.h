/* Keeps copies of the checksum table's pages in a stride log, as tracks with ids of their own. */
#pragma once

#include "cache/stage/tiers.h"

/* It uses the log of the first instance that has one. */
struct sums_shelf shelf_of(struct tiers *tiers);
