/* The limits and the status of cache instances, for their own code and for storage.h. */
#pragma once

#include "backend/pool/pool.h"

#define STORAGE_CACHES_MAX 32
#define CACHE_RAM_BYTES_MIN (4 * MIB)
#define CACHE_RAM_BYTES_MAX (4 * TIB)

struct cache_status {
    char name[NAME_BYTES];
    unsigned volume_count;
    uint64_t ram_bytes, ram_used_bytes;
    uint64_t ram_hit_bytes, ssd_hit_bytes, miss_bytes; /* of clients' reads */
    enum raid_level log_level;
    uint64_t log_bytes, log_used_bytes, log_errors;
    unsigned log_device_count;
    struct member_status log_devices[RAID_MEMBERS_MAX];
};
