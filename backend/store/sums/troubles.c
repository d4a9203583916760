/* Blocks that are in doubt or damaged. */
#include <string.h>

#include "backend/store/sums/state.h"
#include "base/memory.h"

struct trouble *trouble_find(const struct sums *sums, unsigned rank, uint64_t block)
{
    assert_locked(&sums->lock);
    struct table_entry *entry = table_find(&sums->troubles, key_of(rank, block / TRACK_SEGMENTS));
    return entry ? container_of(entry, struct trouble, by_place) : NULL;
}

struct trouble *trouble_make(struct sums *sums, unsigned rank, uint64_t block)
{
    struct trouble *trouble = trouble_find(sums, rank, block);
    if (!trouble) {
        trouble = must_calloc(1, sizeof *trouble);
        table_insert(&sums->troubles, &trouble->by_place, key_of(rank, block / TRACK_SEGMENTS));
    }
    return trouble;
}

void trouble_set_damage(struct sums *sums, struct trouble *trouble, uint16_t lost,
                        uint16_t disputed)
{
    sums->damaged_places -= trouble->lost || trouble->disputed;
    sums->damaged_places += lost || disputed;
    trouble->lost = lost;
    trouble->disputed = disputed;
}

void trouble_review(struct sums *sums, struct trouble *trouble)
{
    static const uint8_t none[TRACK_SEGMENTS];
    if (trouble->lost || trouble->disputed || trouble->overwriters || trouble->arrivals ||
        memcmp(trouble->doubted_sectors, none, sizeof none) != 0)
        return;
    table_remove(&sums->troubles, &trouble->by_place);
    free(trouble);
}

void troubles_end(struct sums *sums, unsigned rank, uint64_t block, size_t count)
{
    for (uint64_t end = block + count, part; block < end; block += part) {
        struct trouble *trouble = trouble_find(sums, rank, block);
        unsigned first = block % TRACK_SEGMENTS;
        part = min_u64(end - block, TRACK_SEGMENTS - first);
        if (!trouble)
            continue;
        uint16_t kept = (uint16_t) ~(((1U << part) - 1) << first);
        if (trouble->arrivals)
            trouble->arrived |= (uint16_t)~kept;
        memset(trouble->doubted_sectors + first, 0, part);
        trouble_set_damage(sums, trouble, trouble->lost & kept, trouble->disputed & kept);
        trouble_review(sums, trouble);
    }
}

void troubles_end_doubts(struct sums *sums)
{
    for (struct table_entry *entry = table_next(&sums->troubles, NULL), *next; entry;
         entry = next) {
        struct trouble *trouble = container_of(entry, struct trouble, by_place);
        next = table_next(&sums->troubles, entry);
        memset(trouble->doubted_sectors, 0, sizeof trouble->doubted_sectors);
        trouble_review(sums, trouble);
    }
}

static int compare_keys(const void *left, const void *right)
{
    const uint64_t *a = left, *b = right;
    return (*a > *b) - (*a < *b);
}

size_t troubles_list(const struct sums *sums, uint64_t first, uint64_t **keys)
{
    size_t count = 0;

    assert_locked(&sums->lock);
    *keys = must_calloc(sums->troubles.count + 1, sizeof **keys);
    for (const struct table_entry *entry = table_next(&sums->troubles, NULL); entry;
         entry = table_next(&sums->troubles, entry))
        if (entry->key >= first)
            (*keys)[count++] = entry->key;
    qsort(*keys, count, sizeof **keys, compare_keys);
    return count;
}

uint32_t sum_of_rest(const void *block, uint8_t doubted_sectors)
{
    static const uint8_t zeros[SECTOR_BYTES];
    uint32_t sum = 0;

    for (size_t sector = 0; sector < SEGMENT_SECTORS; sector++)
        sum = crc32c(sum,
                     doubted_sectors >> sector & 1 ? zeros
                                                   : (const uint8_t *)block + sector * SECTOR_BYTES,
                     SECTOR_BYTES);
    return sum;
}
