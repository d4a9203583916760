/* Sums on their way to the keeper. It takes 4 bytes for each, and 16 for each run of neighbours. */
#pragma once

#include "backend/rank/sums.h"

struct sum_run {
    uint64_t offset;
    size_t count;
};

/* All zeros is an empty one. */
struct sum_list {
    uint32_t *sums;
    struct sum_run *runs;
    size_t count, capacity, run_count, run_capacity;
};

void sum_list_add(struct sum_list *list, uint64_t offset, const void *block);
void sum_list_put(const struct sum_list *list, const struct rank_sums *keeper, unsigned rank);
/* Leaves it empty. */
void sum_list_free(struct sum_list *list);
