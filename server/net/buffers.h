/* One loop's share of the buffer budget, and the buffers that it recycles. No lock. */
#pragma once

#include "base/util.h"

#define BUFFER_CLASSES 11 /* powers of two from 4 KiB to 4 MiB */

struct buffer_pool {
    size_t limit_bytes;
    size_t used_bytes;  /* kept by the callers, who count pinned pages here too */
    size_t spare_bytes; /* ready for reuse; with `used_bytes` it stays within the limit */
    struct spare_buffer *spares[BUFFER_CLASSES];
    bool taken_from[BUFFER_CLASSES]; /* since the last buffer_pool_trim() */
};

/* What a buffer for that many bytes really takes. */
static inline size_t buffer_size(size_t bytes)
{
    return bytes <= SEGMENT_BYTES ? SEGMENT_BYTES : 1ULL << (64 - __builtin_clzll(bytes - 1));
}

static inline bool buffer_pool_fits(const struct buffer_pool *pool, size_t bytes)
{
    return pool->used_bytes + bytes <= pool->limit_bytes;
}

/* Aligned to a page and counted as used. The limit is for the caller to keep. NULL on ENOMEM. */
void *buffer_take(struct buffer_pool *pool, size_t bytes);
void buffer_give(struct buffer_pool *pool, void *buffer, size_t bytes);
/* Frees the spares of sizes that nobody has asked for since the last call; so two calls free all.
 */
void buffer_pool_trim(struct buffer_pool *pool);
