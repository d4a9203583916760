/* Between a device's path, which may change, and its id, which lasts as long as its seat. */
#pragma once

#include "backend/pool/pool.h"

/* 0 and false mean that the pool has no such device. Neither waits for one. */
uint64_t pool_device_id(struct pool *pool, const char *path);
bool pool_device_path(struct pool *pool, uint64_t id, char path[PATH_BYTES]);
