#include "cache/policy/write_throttle.h"

#include <math.h>

#define MEMORY 0.75 /* the weight of earlier batches */
#define SLOWDOWN_MAX 8

uint64_t write_throttle_delay_ns(struct write_throttle *throttle, uint64_t now_ns, uint64_t bytes,
                                 uint64_t modified_bytes, uint64_t limit_bytes)
{
    if (!write_throttle_applies(modified_bytes, limit_bytes) || throttle->freed_bytes == 0)
        return 0;
    double start = (double)limit_bytes * WRITE_THROTTLE_PERCENT / 100;
    double room = fmax((double)limit_bytes - (double)modified_bytes, 1);
    double slowdown = fmin(((double)modified_bytes - start) / room, SLOWDOWN_MAX);
    double spacing_ns = slowdown * (double)bytes * throttle->spent_ns / throttle->freed_bytes;

    uint64_t queued_ns = max_u64(throttle->next_ns, now_ns) - now_ns;
    uint64_t delay_ns = (uint64_t)fmin((double)queued_ns + spacing_ns, WRITE_THROTTLE_DELAY_MAX_NS);
    throttle->next_ns = now_ns + delay_ns;
    return delay_ns;
}

void write_throttle_note_batch(struct write_throttle *throttle, uint64_t freed_bytes,
                               uint64_t duration_ns)
{
    throttle->freed_bytes = throttle->freed_bytes * MEMORY + (double)freed_bytes;
    throttle->spent_ns = throttle->spent_ns * MEMORY + (double)duration_ns;
}
