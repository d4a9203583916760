#include "base/patience.h"

#include <sched.h>

#include "base/clock.h"

static _Atomic bool allowed;

void patience_allow(void)
{
    allowed = true;
}

void patience_begin(struct patience *patience, uint64_t now_ns)
{
    patience->began_ns = now_ns;
}

bool patience_lasts(const struct patience *patience)
{
    if (!patience->last_was_short || clock_now_ns() - patience->began_ns >= patience->limit_ns)
        return false;
    sched_yield();
    return true;
}

void patience_end(struct patience *patience, uint64_t now_ns)
{
    patience->last_was_short = allowed && now_ns - patience->began_ns < patience->limit_ns;
}
