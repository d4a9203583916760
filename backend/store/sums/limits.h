/* How much of the checksums is kept in RAM. 0 gives the default; tests make it small. */
#pragma once

#include "base/util.h"

struct sums_limits {
    uint64_t recent_bytes; /* of each rank */
    unsigned cached_pages;
};
