#include "tests/simulator/world.h"

#include <stdarg.h>
#include <stdio.h>
#include <stdlib.h>

#include "sim/scheduler.h"

struct world world;

uint64_t moment_now(void)
{
    static uint64_t last;
    return ++last;
}

uint64_t any_scale(uint64_t highest)
{
    uint64_t lowest = 1ULL << below(64 - (unsigned)__builtin_clzll(highest));
    return between(lowest, min_u64(2 * lowest - 1, highest));
}

PRINTF_LIKE(2, 0) static void tell(const char *prefix, const char *format, va_list values)
{
    char text[2048];
    vsnprintf(text, sizeof text, format, values);
    fprintf(stderr, "%.6f s: %s%s\n", (double)clock_now_ns() / NS_PER_S, prefix, text);
}

void narrate(const char *format, ...)
{
    va_list values;
    va_start(values, format);
    tell("", format, values);
    va_end(values);
}

void broken(const char *format, ...)
{
    /* Between a crash of the disks and the next step, errors mean nothing. This is such a step. */
    (void)sim_disks_have_power(world.disks);
    va_list values;
    va_start(values, format);
    tell("BROKEN: ", format, values);
    va_end(values);
    abort();
}
