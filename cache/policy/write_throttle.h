/*
 * Slows writers as the write cache nears its limit, so that they meet many short delays and never
 * one long stall. Writes are spaced out on a common clock: not at all where the throttle begins, at
 * the pace of destage halfway from there to the limit, and ever more widely beyond.
 *
 * The caller serializes all calls on one `struct write_throttle`, and enforces the limit itself.
 */
#pragma once

#include "base/clock.h"
#include "base/util.h"

#define WRITE_THROTTLE_PERCENT 92U
#define WRITE_THROTTLE_DELAY_MAX_NS (500 * NS_PER_MS)

/* All zeros is a new one. */
struct write_throttle {
    uint64_t next_ns;             /* when the writes so far will all have been answered */
    double freed_bytes, spent_ns; /* by recent batches */
};

/* Below this fill, a write need not call write_throttle_delay_ns(). */
static inline bool write_throttle_applies(uint64_t modified_bytes, uint64_t limit_bytes)
{
    return modified_bytes * 100 > limit_bytes * WRITE_THROTTLE_PERCENT;
}

/* How long to hold a write of `bytes`, or its answer. Call it once for each write. */
uint64_t write_throttle_delay_ns(struct write_throttle *throttle, uint64_t now_ns, uint64_t bytes,
                                 uint64_t modified_bytes, uint64_t limit_bytes);
/* A batch that took a rank `duration_ns` to write has lowered the fill by `freed_bytes`. */
void write_throttle_note_batch(struct write_throttle *throttle, uint64_t freed_bytes,
                               uint64_t duration_ns);
