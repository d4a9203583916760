#include "tests/support/testing.h"

#include <inttypes.h>
#include <stdbool.h>
#include <stdlib.h>

uint64_t test_seed(void)
{
    static bool printed;
    const char *text = getenv("SEED");
    uint64_t seed = text ? strtoull(text, NULL, 10) : 1;

    if (!printed)
        print_message("SEED=%" PRIu64 "\n", seed);
    printed = true;
    return seed;
}
