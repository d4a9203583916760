#include "tests/support/sum_keeper.h"

#include <assert.h>

#include "base/bits.h"
#include "base/memory.h"

struct sum_keeper *sum_keeper_create(uint64_t size_bytes)
{
    struct sum_keeper *keeper = must_calloc(1, sizeof *keeper);
    mutex_init(&keeper->lock);
    keeper->count = size_bytes / SEGMENT_BYTES;
    keeper->blocks = must_calloc(keeper->count, sizeof *keeper->blocks);
    return keeper;
}

void sum_keeper_destroy(struct sum_keeper *keeper)
{
    if (!keeper)
        return;
    mutex_destroy(&keeper->lock);
    free(keeper->blocks);
    free(keeper);
}

static void read_table(struct sum_keeper *keeper)
{
    if (!keeper->table_rank)
        return;
    AUTO_FREE void *page = must_alloc_aligned(SEGMENT_BYTES);
    uint64_t lost;
    rank_read_searching(keeper->table_rank, 0, page, 1, &(uint32_t){1}, &lost);
}

static uint32_t sum_without(const uint8_t *block, uint8_t sectors)
{
    uint32_t sum = 0;
    for (size_t i = 0; i < SEGMENT_SECTORS; i++)
        if (!(sectors >> i & 1))
            sum = crc32c(sum, block + i * SECTOR_BYTES, SECTOR_BYTES);
    return sum;
}

static int get(void *context, unsigned rank, uint64_t offset, size_t count, uint32_t *sums)
{
    (void)rank;
    struct sum_keeper *keeper = context;
    read_table(keeper);
    SCOPED_LOCK(&keeper->lock);
    assert(offset / SEGMENT_BYTES + count <= keeper->count);
    keeper->gets++;
    for (size_t i = 0; i < count; i++)
        sums[i] = kept_block(keeper, offset)[i].sum;
    return 0;
}

static enum block_verdict verdict_on(const struct kept_block *kept, const void *block)
{
    /* sum_keeper_settle() may have changed the sum since the rank asked for it. */
    if (kept->is_dead || block_sum(block) == kept->sum)
        return BLOCK_WILL_DO;
    if (kept->changing)
        return sum_without(block, kept->changing) == kept->sum_of_rest ? BLOCK_WILL_DO
                                                                       : BLOCK_IS_WRONG;
    return kept->sum == SUM_UNKNOWN ? BLOCK_MAY_BE_RIGHT : BLOCK_IS_WRONG;
}

static enum block_verdict judge(void *context, unsigned rank, uint64_t offset, const void *block)
{
    (void)rank;
    struct sum_keeper *keeper = context;
    read_table(keeper);
    SCOPED_LOCK(&keeper->lock);
    return verdict_on(kept_block(keeper, offset), block);
}

static int announce(void *context, unsigned rank, const struct block_change *changes, size_t count)
{
    (void)rank;
    struct sum_keeper *keeper = context;
    read_table(keeper);
    SCOPED_LOCK(&keeper->lock);
    if (++keeper->announcements == keeper->refused_announcement)
        return -EAGAIN;
    for (size_t i = 0; i < count; i++) {
        assert(changes[i].sectors && (i == 0 || changes[i - 1].offset < changes[i].offset));
        struct kept_block *kept = kept_block(keeper, changes[i].offset);
        kept->changing |= changes[i].sectors;
        kept->sum_of_rest = sum_without(changes[i].data, kept->changing);
    }
    return 0;
}

static void put(void *context, unsigned rank, uint64_t offset, size_t count, const uint32_t *sums)
{
    (void)rank;
    struct sum_keeper *keeper = context;
    SCOPED_LOCK(&keeper->lock);
    assert(offset / SEGMENT_BYTES + count <= keeper->count);
    keeper->puts++;
    for (size_t i = 0; i < count; i++) {
        struct kept_block *kept = kept_block(keeper, offset) + i;
        *kept = (struct kept_block){.sum = sums[i], .is_dead = kept->is_dead};
    }
}

static void note_damage(void *context, unsigned rank, uint64_t offset, enum block_damage damage)
{
    (void)rank;
    struct sum_keeper *keeper = context;
    SCOPED_LOCK(&keeper->lock);
    keeper->damage_notes++;
    kept_block(keeper, offset)->lost |= damage == BLOCK_LOST;
    kept_block(keeper, offset)->disputed |= damage == BLOCK_DISPUTED;
}

static int filled(void *context, unsigned rank, uint64_t end)
{
    (void)rank;
    struct sum_keeper *keeper = context;
    SCOPED_LOCK(&keeper->lock);
    keeper->fills++;
    if (keeper->fills_to_refuse) {
        keeper->fills_to_refuse--;
        return -EAGAIN;
    }
    keeper->filled_end = end;
    return 0;
}

struct rank_sums sum_keeper_callbacks(struct sum_keeper *keeper)
{
    return (struct rank_sums){.get = get,
                              .judge = judge,
                              .announce = announce,
                              .put = put,
                              .note_damage = note_damage,
                              .filled = filled,
                              .context = keeper};
}

void sum_keeper_forget(struct sum_keeper *keeper, uint64_t offset, uint64_t length, bool are_dead)
{
    SCOPED_LOCK(&keeper->lock);
    for (uint64_t at = offset; at < offset + length; at += SEGMENT_BYTES)
        *kept_block(keeper, at) = (struct kept_block){.is_dead = are_dead};
}

void sum_keeper_settle(struct sum_keeper *keeper, const uint8_t *data)
{
    SCOPED_LOCK(&keeper->lock);
    for (size_t i = 0; i < keeper->count; i++)
        if (keeper->blocks[i].changing)
            keeper->blocks[i] = (struct kept_block){.sum = block_sum(data + i * SEGMENT_BYTES)};
}

bool sum_keeper_accepts(struct sum_keeper *keeper, uint64_t offset, const void *block)
{
    SCOPED_LOCK(&keeper->lock);
    return verdict_on(kept_block(keeper, offset), block) != BLOCK_IS_WRONG;
}

int sum_keeper_read(struct sum_keeper *keeper, struct rank *rank, uint64_t offset, void *data,
                    size_t length)
{
    bool is_right = rank_read_and_wait(rank, offset, data, length) == 0;
    for (size_t at = 0; is_right && at < length; at += SEGMENT_BYTES)
        is_right = sum_keeper_accepts(keeper, offset + at, (uint8_t *)data + at);
    if (is_right)
        return 0;
    AUTO_FREE uint64_t *lost = must_calloc(BITS_WORDS(length / SEGMENT_BYTES), sizeof *lost);
    return rank_read_healing(rank, offset, data, length, lost);
}
