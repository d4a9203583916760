/* Time. Policies never call this: they are handed the time, so that their tests need no clock. */
#pragma once

#include <time.h>

#include "base/runtime.h"

#define NS_PER_US 1000ULL
#define NS_PER_MS 1000000ULL
#define NS_PER_S 1000000000ULL

static inline uint64_t clock_system_ns(void)
{
    struct timespec now;
    clock_gettime(CLOCK_MONOTONIC, &now);
    return (uint64_t)now.tv_sec * NS_PER_S + (uint64_t)now.tv_nsec;
}

/* Never goes back. */
static inline uint64_t clock_now_ns(void)
{
    return runtime_is_checked() ? checked_runtime->now_ns() : clock_system_ns();
}

/* The calendar, which somebody may set to any value at any time. */
static inline uint64_t clock_unix_s(void)
{
    return runtime()->unix_s();
}
