/* How the tiers spread track ids over their locks. */
#pragma once

#include "base/util.h"

/* Tracks whose ids lie in one aligned MiB share their locks, so a stream stays on each a while. */
static inline uint64_t shard_hash_of(uint64_t id)
{
    return hash_u64(id / (MIB / TRACK_BYTES));
}
