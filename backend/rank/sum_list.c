#include "backend/rank/sum_list.h"

#include "base/memory.h"

static bool continues_last_run(const struct sum_list *list, uint64_t offset)
{
    if (list->run_count == 0)
        return false;
    const struct sum_run *last = &list->runs[list->run_count - 1];
    return last->offset + last->count * SEGMENT_BYTES == offset;
}

void sum_list_add(struct sum_list *list, uint64_t offset, const void *block)
{
    if (!continues_last_run(list, offset)) {
        if (list->run_count == list->run_capacity) {
            list->run_capacity = max_u64(16, 2 * list->run_capacity);
            list->runs = must_realloc(list->runs, list->run_capacity, sizeof *list->runs);
        }
        list->runs[list->run_count++] = (struct sum_run){.offset = offset};
    }
    if (list->count == list->capacity) {
        list->capacity = max_u64(256, 2 * list->capacity);
        list->sums = must_realloc(list->sums, list->capacity, sizeof *list->sums);
    }
    list->sums[list->count++] = block_sum(block);
    list->runs[list->run_count - 1].count++;
}

void sum_list_put(const struct sum_list *list, const struct rank_sums *keeper, unsigned rank)
{
    for (size_t i = 0, done = 0; i < list->run_count; done += list->runs[i++].count)
        keeper->put(keeper->context, rank, list->runs[i].offset, list->runs[i].count,
                    list->sums + done);
}

void sum_list_free(struct sum_list *list)
{
    free(list->sums);
    free(list->runs);
    *list = (struct sum_list){0};
}
