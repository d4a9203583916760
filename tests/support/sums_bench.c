#include "tests/support/sums_bench.h"

#include <string.h>

#include "base/bits.h"
#include "base/memory.h"

void sums_open(struct sums_bench *sums, struct bench_shape shape)
{
    sums->bench = bench_create(shape, 1);
    sums->size = sums->bench->layout.rows * layout_row_bytes(&sums->bench->layout);
    sums->keeper = sums->bench->keeper = sum_keeper_create(sums->size);
    sums->expected = must_alloc_aligned(sums->size);
    assert_int_equal(bench_open(sums->bench), 0);
    sums->rank = sums->bench->rank;
    assert_int_equal(sums_write(sums, 0, sums->size, 1), 0);
    sim_disks_reset_counters(sums->bench->disks);
}

void sums_close(struct sums_bench *sums)
{
    if (sums->bench)
        bench_destroy(sums->bench);
    free(sums->expected);
    *sums = (struct sums_bench){0};
}

void sums_restart(struct sums_bench *sums)
{
    bench_crash(sums->bench);
    assert_int_equal(bench_open(sums->bench), 0);
    sums->rank = sums->bench->rank;
    rank_mark_used(sums->rank, 0, sums->size);
}

int sums_write(struct sums_bench *sums, uint64_t offset, size_t length, uint32_t version)
{
    int result = bench_write(sums->rank, offset, length, version, RANK_PIECE_PRECIOUS);
    if (result == 0)
        bench_pattern(sums->expected + offset, offset, length, version);
    return result;
}

bool sums_hold(struct sums_bench *sums, uint64_t offset, size_t length)
{
    AUTO_FREE void *data = must_alloc_aligned(length);
    return sum_keeper_read(sums->keeper, sums->rank, offset, data, length) == 0 &&
           memcmp(data, sums->expected + offset, length) == 0;
}

size_t sums_count_lost(struct sums_bench *sums)
{
    size_t blocks = sums->size / BLOCK_BYTES, count = 0;
    AUTO_FREE uint8_t *data = must_alloc_aligned(sums->size);
    AUTO_FREE uint64_t *lost = must_calloc(BITS_WORDS(blocks), sizeof *lost);
    int result = rank_read_healing(sums->rank, 0, data, sums->size, lost);
    for (size_t i = 0; i < blocks; i++) {
        size_t at = i * BLOCK_BYTES;
        count += bits_test(lost, i);
        if (bits_test(lost, i))
            assert_true(kept_block(sums->keeper, at)->lost);
        else if (!kept_block(sums->keeper, at)->is_dead)
            assert_int_equal(memcmp(data + at, sums->expected + at, BLOCK_BYTES), 0);
    }
    assert_int_equal(result, count ? -EIO : 0);
    return count;
}

struct disk_place sums_place(struct sums_bench *sums, uint64_t offset, unsigned other)
{
    const struct layout *layout = &sums->bench->layout;
    struct fragment fragment = layout_fragment(layout, offset, offset + BLOCK_BYTES);
    unsigned column = layout->parity_lanes && other
                          ? layout_column(layout, fragment.row, layout->data_lanes + other - 1)
                          : layout_column(layout, fragment.row, fragment.lane) + other;
    unsigned member = layout_member(layout, fragment.row, column);
    return (struct disk_place){
        member, bench_disk(sums->bench, member),
        BENCH_DATA_OFFSET + layout_member_offset(layout, fragment.row, member) + fragment.offset};
}

void sums_flip(struct sums_bench *sums, struct disk_place place)
{
    uint64_t word, at = place.offset + BLOCK_BYTES - sizeof word;
    sim_disk_peek(sums->bench->disks, place.disk, at, &word, sizeof word);
    word ^= hash_u64(place.offset + place.member + 1);
    sim_disk_poke(sums->bench->disks, place.disk, at, &word, sizeof word);
}

void sums_spoil(struct sums_bench *sums, struct disk_place place)
{
    sim_disk_add_bad_sectors(sums->bench->disks, place.disk, place.offset, SECTOR_BYTES);
}

void sums_kill(struct sums_bench *sums, unsigned member)
{
    sim_disk_fail(sums->bench->disks, bench_disk(sums->bench, member));
    members_flush(sums->rank, 1U << member);
    assert_int_equal(members_record_drops(sums->rank), 0);
}

struct rank_status sums_status(struct sums_bench *sums)
{
    struct rank_status status;
    rank_get_status(sums->rank, &status);
    return status;
}

uint32_t sums_blamed(struct sums_bench *sums)
{
    struct rank_status status = sums_status(sums);
    uint32_t blamed = 0;
    for (unsigned i = 0; i < status.member_count; i++)
        blamed |= (uint32_t)(status.members[i].wrong_bytes > 0) << i;
    return blamed;
}
