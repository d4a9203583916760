/* A rank's table in RAM, and the sums that are not yet in its pages. */
#include <assert.h>
#include <string.h>

#include "backend/store/sums/state.h"
#include "base/memory.h"

#define THREADS_PER_RANK 8
/* What a page with recent sums takes beside them, with the allocator's share. */
#define RECENT_PAGE_BYTES 80

struct sum_table *table_of(struct sums *sums, unsigned rank)
{
    assert_locked(&sums->lock);
    if (sums->tables[rank])
        return sums->tables[rank];

    struct sum_table *table = sums->tables[rank] = must_calloc(1, sizeof *table);
    table->sums = sums;
    table->rank = pool_rank(sums->pool, rank);
    table->number = rank;
    table->block_count = rank_size(table->rank) / SEGMENT_BYTES;
    table->page_count = divide_up(table->block_count, PAGE_SUMS);
    table->workers = workers_create("verify", THREADS_PER_RANK);
    table->page_sums = must_calloc(table->page_count, sizeof *table->page_sums);
    table->page_copies = must_calloc(table->page_count, sizeof *table->page_copies);
    table->has_recent = must_calloc(BITS_WORDS(table->page_count), sizeof(uint64_t));
    table->needs_mending = must_calloc(BITS_WORDS(table->page_count), sizeof(uint64_t));
    table->filled_to = table->refill_from = FILL_DONE;
    table_init(&table->recent);
    mutex_init_long(&table->folding);
    return table;
}

void table_free(struct sum_table *table)
{
    bits_for_each (page, table->has_recent, table->page_count)
        recent_drop(table, page);
    table_destroy(&table->recent);
    mutex_destroy(&table->folding);
    free(table->needs_mending);
    free(table->has_recent);
    free(table->page_copies);
    free(table->page_sums);
    free(table);
}

static struct recent_page *find(const struct sum_table *table, uint64_t page)
{
    assert_locked(&table->sums->lock);
    struct table_entry *entry = table_find(&table->recent, page);
    return entry ? container_of(entry, struct recent_page, by_number) : NULL;
}

const struct recent_page *recent_find(const struct sum_table *table, uint64_t page)
{
    return find(table, page);
}

/* The position of the first sum at or after that index. */
static uint32_t seek(const struct recent_page *recent, unsigned index)
{
    uint32_t low = 0;
    for (uint32_t high = recent->count; low < high;) {
        uint32_t middle = (low + high) / 2;
        if (recent->sums[middle].index < index)
            low = middle + 1;
        else
            high = middle;
    }
    return low;
}

void recent_set(struct sum_table *table, uint64_t page, unsigned first, unsigned count,
                const uint32_t *sums)
{
    struct recent_page *recent = find(table, page);

    assert(page < table->page_count && count && first + count <= PAGE_SUMS);
    if (!recent) {
        recent = must_calloc(1, sizeof *recent);
        table_insert(&table->recent, &recent->by_number, page);
        bits_set(table->has_recent, page);
        table->recent_bytes += RECENT_PAGE_BYTES;
    }
    uint32_t start = seek(recent, first), end = seek(recent, first + count);
    uint32_t later = recent->count - end;
    recent->count = start + count + later;
    if (recent->count > recent->capacity || !recent->sums) {
        uint32_t capacity = (uint32_t)min_u64(recent->count + recent->count / 2, PAGE_SUMS);
        table->recent_bytes += (capacity - recent->capacity) * sizeof *recent->sums;
        recent->capacity = capacity;
        recent->sums = must_realloc(recent->sums, capacity, sizeof *recent->sums);
    }
    memmove(recent->sums + start + count, recent->sums + end, later * sizeof *recent->sums);
    for (unsigned i = 0; i < count; i++)
        recent->sums[start + i] = (struct recent_sum){first + i, sums[i]};
}

void recent_drop(struct sum_table *table, uint64_t page)
{
    struct recent_page *recent = find(table, page);
    if (!recent)
        return;
    table->recent_bytes -= RECENT_PAGE_BYTES + recent->capacity * sizeof *recent->sums;
    table_remove(&table->recent, &recent->by_number);
    bits_clear(table->has_recent, page);
    free(recent->sums);
    free(recent);
}

unsigned recent_get(const struct sum_table *table, uint64_t page, unsigned first, unsigned count,
                    uint32_t *found)
{
    const struct recent_page *recent = find(table, page);
    if (!recent)
        return 0;
    uint32_t start = seek(recent, first), end = seek(recent, first + count);
    for (uint32_t i = start; i < end; i++)
        found[recent->sums[i].index - first] = recent->sums[i].sum;
    return end - start;
}
