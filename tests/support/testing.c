#include "tests/support/testing.h"

#include <inttypes.h>
#include <stdbool.h>
#include <stdlib.h>

#include "base/lock.h"

/* In every test program, and in the servers that it starts. */
__attribute__((constructor)) static void check_locks(void)
{
    locks_check();
    if (setenv("STRIDED_CHECK_LOCKS", "1", 1))
        abort();
}

/* CASE=PATTERN runs only the tests whose name matches. */
__attribute__((constructor)) static void choose_cases(void)
{
    const char *pattern = getenv("CASE");
    if (pattern && *pattern)
        cmocka_set_test_filter(pattern);
}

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
