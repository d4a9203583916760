#include "cache/request/pace.h"

#include <assert.h>

#include "base/clock.h"

/* How far a volume that was idle may run ahead of its limits. */
#define BURST_NS (20 * NS_PER_MS)

void pace_init(struct pace *pace, struct scheduler *scheduler)
{
    pace->scheduler = scheduler;
    mutex_init(&pace->lock);
    list_init(&pace->others);
}

void pace_set_limits(struct pace *pace, uint64_t requests_per_s, uint64_t bytes_per_s)
{
    SCOPED_LOCK(&pace->lock);
    if (pace->requests.per_s == requests_per_s && pace->bytes.per_s == bytes_per_s)
        return;
    pace->requests = (struct pace_limit){.per_s = requests_per_s};
    pace->bytes = (struct pace_limit){.per_s = bytes_per_s};
    pace->limited = requests_per_s || bytes_per_s;
    if (pace->first)
        scheduler_end_wait(pace->scheduler, pace->first);
}

static uint64_t due_ns_of(const struct pace_limit *limit, uint64_t amount)
{
    return amount ? limit->due_ns : 0;
}

static void charge(struct pace_limit *limit, uint64_t amount, uint64_t now_ns)
{
    if (amount)
        limit->due_ns = max_u64(limit->due_ns, now_ns - min_u64(now_ns, BURST_NS)) +
                        amount * NS_PER_S / limit->per_s;
}

int pace_admit(struct pace *pace, struct waiter *waiter, uint64_t requests, uint64_t bytes)
{
    SCOPED_LOCK(&pace->lock);
    requests = pace->requests.per_s ? requests : 0;
    bytes = pace->bytes.per_s ? bytes : 0;
    if ((!requests && !bytes) || scheduler_is_interrupted(pace->scheduler))
        return 0;
    if (pace->first && pace->first != waiter)
        return waiter_append(&pace->others, waiter, &pace->lock) ? -EINPROGRESS : -ECANCELED;

    uint64_t now_ns = clock_now_ns();
    uint64_t due_ns = max_u64(due_ns_of(&pace->requests, requests), due_ns_of(&pace->bytes, bytes));
    if (due_ns > now_ns) {
        pace->first = waiter;
        scheduler_wait_until(pace->scheduler, waiter, due_ns);
        return -EINPROGRESS;
    }
    charge(&pace->requests, requests, now_ns);
    charge(&pace->bytes, bytes, now_ns);
    return 0;
}

void pace_leave(struct pace *pace, const struct waiter *waiter)
{
    SCOPED_LOCK(&pace->lock);
    assert(pace->first || list_is_empty(&pace->others));
    if (pace->first != waiter)
        return;
    pace->first = waiter_pop(&pace->others);
    if (pace->first)
        scheduler_complete(pace->scheduler, pace->first, 0);
}
