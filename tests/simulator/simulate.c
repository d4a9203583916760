/* The program behind `make simulate`. */
#include <inttypes.h>
#include <stdio.h>
#include <stdlib.h>
#include <string.h>

#include "base/clock.h"
#include "base/size.h"
#include "base/thread.h"
#include "tests/simulator/runner.h"

static bool parse_seeds(char *text, struct seed_range *range)
{
    const char *first = strsep(&text, "-");
    struct error error;
    return !count_parse(first, &range->first, &error) &&
           !count_parse(text ? text : first, &range->last, &error) && range->first <= range->last;
}

int main(int count, char **words)
{
    struct seed_range range = {.jobs = cpu_count(), .is_verbose = getenv("VERBOSE")};
    struct tally sum = {0};

    if (count != 2 || !parse_seeds(words[1], &range)) {
        fprintf(stderr, "usage: make simulate SEED=N, or SEEDS=FIRST-LAST\n");
        return 2;
    }
    uint64_t began_ns = clock_now_ns();
    uint64_t failures = run_seeds(range, &sum);

#define PRINT(name, text) printf("%14" PRIu64 " %s\n", sum.name, text);
    TALLY_ROWS(PRINT)
#undef PRINT
    if (range.first == range.last && !failures)
        printf("digest %016" PRIx64 "\n", sum.digest);
    printf("%" PRIu64 " crashes in %.1f s; seeds that failed: %" PRIu64 "\n", tally_crashes(&sum),
           (double)(clock_now_ns() - began_ns) / NS_PER_S, failures);
    return failures != 0;
}
