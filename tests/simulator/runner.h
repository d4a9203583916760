/* Runs seeds, each in a process of its own. */
#pragma once

#include "tests/simulator/tally.h"

struct seed_range {
    uint64_t first, last;
    unsigned jobs;   /* how many run at once */
    bool is_verbose; /* the log goes to stderr; else only the end of a failed seed's */
};

/* Adds to `sum`, whose digest becomes that of the last seed to end. Returns how many failed. */
uint64_t run_seeds(struct seed_range range, struct tally *sum);
