/* The checksums of the ranks' blocks, on a bare disk, where nothing else could hide their faults.
 */
#include "cache/admin/conditions.h"
#include "tests/cache/checksum_bench.h"

static void damage_is_an_error_for_one_block_until_that_is_written(void **state)
{
    const uint64_t block = MIB + 3 * SEGMENT_BYTES, next = block + SEGMENT_BYTES;
    (void)state;

    flip_bit(place_of(block) + 1000);
    expect(block, SECTOR_BYTES, OLD, -EIO);
    expect(0, block, OLD, 0);
    expect(next, VOLUME_BYTES - next, OLD, 0);
    write_pattern(block, SEGMENT_BYTES, NEW);
    storage_bench_go_cold(bench);
    expect(block, SEGMENT_BYTES, NEW, 0);
}

static void a_lost_write_is_an_error(void **state)
{
    (void)state;
    sim_disk_lie(bench->disks, "d0", SIM_LOSES_WRITE, place_of(MIB), TRACK_BYTES);
    write_pattern(MIB, SEGMENT_BYTES, NEW);
    storage_bench_go_cold(bench);
    expect(MIB, SEGMENT_BYTES, NEW, -EIO);
}

static void a_write_to_part_of_a_block_does_not_bless_the_rest(void **state)
{
    (void)state;
    flip_bit(place_of(MIB) + 3000);
    write_pattern(MIB, SECTOR_BYTES, NEW);
    assert_int_equal(storage_drain(bench->storage, &bench->error), -EIO);
    expect(MIB, SECTOR_BYTES, NEW, 0);
    expect(MIB + SECTOR_BYTES, SEGMENT_BYTES - SECTOR_BYTES, OLD, -EIO);
    write_pattern(MIB, SEGMENT_BYTES, NEW);
    storage_bench_go_cold(bench);
    expect(MIB, SEGMENT_BYTES, NEW, 0);
}

/* False once the destage ends before the power does. */
static bool cut_a_destage(uint64_t offset, uint64_t nth_write)
{
    write_pattern(offset + SECTOR_BYTES, 3 * SECTOR_BYTES, NEW);
    assert_int_equal(named_flush(bench, "vol"), 0);
    sim_disks_cut_power_at(bench->disks, nth_write);
    (void)storage_drain(bench->storage, &bench->error);
    bool was_cut = !sim_disks_have_power(bench->disks);
    storage_bench_crash(bench, true);
    return was_cut;
}

static void each_sector_stays_verified_through_a_power_cut(void **state)
{
    uint64_t nth = 0;
    (void)state;

    for (bool was_cut = true; was_cut;) {
        uint64_t block = ++nth * 2 * TRACK_BYTES, rest = block + 4 * SECTOR_BYTES;
        uint64_t place = place_of(block);
        was_cut = cut_a_destage(block, nth);

        flip_bit(place + 5 * SECTOR_BYTES);
        storage_bench_start(bench);
        expect(rest, 4 * SECTOR_BYTES, OLD, -EIO);
        flip_bit(place + 5 * SECTOR_BYTES);
        storage_bench_restart(bench);
        expect(block, SECTOR_BYTES, OLD, 0);
        expect(block + SECTOR_BYTES, 3 * SECTOR_BYTES, NEW, 0);
        expect(rest, 4 * SECTOR_BYTES, OLD, 0);
        storage_bench_go_cold(bench);
    }
    assert_true(nth > 4);
    assert_int_equal(figure("checksum_pages_lost"), 0);
}

static void either_copy_of_a_page_is_mended_from_the_other(void **state)
{
    (void)state;
    flip_bit(place_of(MIB) + 1000);
    for (unsigned copy = 0; copy < 2; copy++) {
        uint64_t place = place_of_page(MIB, copy);
        storage_bench_stop(bench);
        flip_bit(place + 100);
        storage_bench_start(bench);
        assert_works(bench, pool_scrub_rank(storage_pool(bench->storage), "r0", &bench->error));
        await_figure("pool", "checksum_pages_mended", 1);
        await_background_work();
        expect(MIB, SEGMENT_BYTES, OLD, -EIO);
        assert_int_equal(figure("checksum_pages_lost"), 0);
    }
}

static void a_page_with_no_right_copy_costs_no_data_and_is_computed_again(void **state)
{
    uint64_t places[] = {place_of_page(MIB, 0), place_of_page(MIB, 1)};
    (void)state;

    storage_bench_stop(bench);
    flip_bit(places[0]);
    flip_bit(places[1]);
    storage_bench_start(bench);
    expect(0, VOLUME_BYTES, OLD, 0);
    settle();
    await_background_work();
    assert_int_equal(figure("checksum_pages_lost"), 1);
    AUTO_FREE_CONDITIONS struct condition_list ended = {0};
    assert_works(bench, storage_acknowledge(bench->storage, "pool", &ended, &bench->error));
    assert_true(ended.count == 1 && ended.items[0].kind == CONDITION_CHECKSUMS_LOST);
    storage_bench_go_cold(bench);
    flip_bit(place_of(MIB) + 1000);
    expect(MIB, SEGMENT_BYTES, OLD, -EIO);
}

static void the_loss_of_the_journal_makes_no_errors_of_newer_blocks(void **state)
{
    uint64_t place = place_of(MIB);
    uint8_t newer[SEGMENT_BYTES];
    (void)state;

    /* As a destage since the last checkpoint leaves it. */
    storage_bench_crash(bench, true);
    pattern_paint(newer, MIB, sizeof newer, NEW, TEXTURE_NOISE);
    sim_disk_poke(bench->disks, "d0", place, newer, sizeof newer);
    sim_disk_wipe(bench->disks, "ssd");
    assert_works(bench, storage_bench_try_start(bench, POOL_OPEN_ACCEPT_JOURNAL_LOSS));
    expect(MIB, SEGMENT_BYTES, NEW, 0);

    await_background_work();
    storage_bench_go_cold(bench);
    expect(MIB, SEGMENT_BYTES, NEW, 0);
    storage_bench_restart(bench);
    storage_bench_go_cold(bench);
    flip_bit(place);
    expect(MIB, SEGMENT_BYTES, NEW, -EIO);
}

static void a_new_journal_after_a_drain_leaves_them_binding(void **state)
{
    uint64_t place = place_of(MIB);
    (void)state;

    storage_bench_stop(bench);
    flip_bit(place);
    sim_disk_wipe(bench->disks, "ssd");
    storage_bench_start(bench);
    await_background_work();
    expect(MIB, SEGMENT_BYTES, OLD, -EIO);
}

static void their_memory_is_bounded(void **state)
{
    (void)state;
    bench->config.sums_limits = (struct sums_limits){.recent_bytes = 16 * KIB, .cached_pages = 2};
    storage_bench_restart(bench);
    named_create(bench, "large", 64 * MIB, NO_SETTINGS);
    assert_int_equal(named_write(bench, "large", 0, 64 * MIB, NEW), 0);
    storage_bench_go_cold(bench);
    assert_int_equal(named_compare(bench, "large", 0, 64 * MIB, NEW), 0);
    assert_true(figure("checksum_ram_bytes") <= 16 * KIB + 2 * SEGMENT_BYTES);
    assert_true(figure("checksum_pages_read") >= 12);
}

int main(void)
{
    const struct CMUnitTest tests[] = {
        TEST(damage_is_an_error_for_one_block_until_that_is_written),
        TEST(a_lost_write_is_an_error),
        TEST(a_write_to_part_of_a_block_does_not_bless_the_rest),
        TEST(each_sector_stays_verified_through_a_power_cut),
        TEST(either_copy_of_a_page_is_mended_from_the_other),
        TEST(a_page_with_no_right_copy_costs_no_data_and_is_computed_again),
        TEST(the_loss_of_the_journal_makes_no_errors_of_newer_blocks),
        TEST(a_new_journal_after_a_drain_leaves_them_binding),
        TEST(their_memory_is_bounded),
    };
    return run_in_virtual_time(tests);
}
