/* Blocks that no redundancy can give: each is an error by itself, and nothing makes that worse. */
#include "base/log.h"
#include "tests/support/sums_bench.h"

#define ROWS 40

static struct sums_bench the, *sums = &the;

static void open_level(enum raid_level level, unsigned members)
{
    sums_close(sums);
    sums_open(sums, (struct bench_shape){level, members, ROWS, 0, 1});
}

static int close_sums(void **state)
{
    (void)state;
    sums_close(sums);
    return 0;
}

static void flip(uint64_t offset, unsigned other)
{
    sums_flip(sums, sums_place(sums, offset, other));
}

static void test_rot_without_redundancy_is_an_error_until_overwritten(void **state)
{
    (void)state;
    const struct {
        enum raid_level level;
        unsigned members;
    } cases[] = {{RAID_JBOD, 2}, {RAID_0, 2}, {RAID_1, 2}};
    for (size_t i = 0; i < ARRAY_LENGTH(cases); i++) {
        open_level(cases[i].level, cases[i].members);
        if (cases[i].level == RAID_1)
            sums_kill(sums, 1);
        flip(BLOCK_BYTES, 0);
        assert_int_equal(bench_scrub(sums->bench), 0);
        assert_int_equal(sums_status(sums).scrub_unreadable_bytes, BLOCK_BYTES);
        assert_int_equal(sums_blamed(sums), 1);
        /* A new sum would vouch for the rot in the rest of the block. */
        assert_int_equal(sums_write(sums, BLOCK_BYTES, SECTOR_BYTES, 2), -EIO);
        assert_int_equal(stripe_log_unfinished(sums->bench->log), 0);
        assert_int_equal(sums_write(sums, SECTOR_BYTES, SECTOR_BYTES, 2), 0);
        assert_int_equal(sums_count_lost(sums), 1);
        assert_int_equal(sums_write(sums, BLOCK_BYTES, BLOCK_BYTES, 2), 0);
        assert_int_equal(sums_count_lost(sums), 0);
    }
}

static void test_scrubs_and_writes_keep_what_the_parity_knows(void **state)
{
    (void)state;
    open_level(RAID_5, 4);
    flip(0, 0);
    flip(STRIP_BYTES, 0);
    assert_int_equal(bench_scrub(sums->bench), 0);
    assert_int_equal(sums_status(sums).scrub_unreadable_bytes, 2 * BLOCK_BYTES);
    assert_int_equal(sums_write(sums, 2 * STRIP_BYTES, STRIP_BYTES, 2), 0);
    assert_int_equal(sums_count_lost(sums), 2);
    flip(0, 0); /* one member reads right again */
    assert_int_equal(sums_count_lost(sums), 0);
}

static void test_one_lost_block_is_overwritten_beside_another(void **state)
{
    (void)state;
    for (unsigned written = 0; written < 2; written++) {
        for (unsigned is_unreadable = 0; is_unreadable < 2; is_unreadable++) {
            open_level(RAID_5, 4);
            sums_kill(sums, sums_place(sums, 0, 0).member);
            (is_unreadable ? sums_spoil : sums_flip)(sums, sums_place(sums, STRIP_BYTES, 0));
            assert_int_equal(sums_count_lost(sums), 2);
            assert_int_equal(sums_write(sums, 2 * STRIP_BYTES, BLOCK_BYTES, 2), 0);
            assert_int_equal(sums_write(sums, written * STRIP_BYTES, BLOCK_BYTES, 2), 0);
            assert_true(sums_hold(sums, written * STRIP_BYTES, BLOCK_BYTES));
            assert_int_equal(sums_count_lost(sums), 1);
            assert_int_equal(sums_write(sums, !written * STRIP_BYTES, BLOCK_BYTES, 2), 0);
            assert_int_equal(sums_count_lost(sums), 0);
        }
    }
}

static void test_a_lost_block_with_no_sum_gets_no_stand_in(void **state)
{
    (void)state;
    open_level(RAID_5, 3);
    sum_keeper_forget(sums->keeper, 0, BLOCK_BYTES, false);
    sums_kill(sums, 0);
    sums_spoil(sums, sums_place(sums, STRIP_BYTES, 0));
    assert_int_equal(sums_write(sums, STRIP_BYTES, BLOCK_BYTES, 2), -EIO);
    assert_int_equal(bench_replace(sums->bench, 0), 0);
    bench_settle(sums->bench);
    assert_int_equal(sums_status(sums).unrebuilt_strips, 1);
    assert_false(sums_hold(sums, 0, BLOCK_BYTES));
}

static void test_a_block_with_no_sum_is_not_rebuilt_from_rot(void **state)
{
    (void)state;
    open_level(RAID_5, 3);
    sum_keeper_forget(sums->keeper, 0, BLOCK_BYTES, false);
    flip(STRIP_BYTES, 0);
    assert_int_equal(bench_replace(sums->bench, 0), 0);
    bench_settle(sums->bench);
    assert_int_equal(sums_status(sums).unrebuilt_strips, 1);
    assert_int_equal(sums_count_lost(sums), 2);
}

static void test_a_rebuild_goes_past_any_number_of_lost_blocks(void **state)
{
    (void)state;
    const enum raid_level levels[] = {RAID_1, RAID_5};
    for (unsigned i = 0; i < ARRAY_LENGTH(levels); i++) {
        open_level(levels[i], 2 + i);
        const char *disk = bench_disk(sums->bench, 1);
        for (uint64_t row = 0; row < ROWS; row++)
            sums_spoil(sums, (struct disk_place){1, disk, BENCH_DATA_OFFSET + row * STRIP_BYTES});
        assert_int_equal(bench_replace(sums->bench, 0), 0);
        size_t lost = sums_count_lost(sums);
        assert_true(lost >= ROWS);
        bench_settle(sums->bench);
        assert_int_equal(bench_state(sums->bench), RANK_OK);
        assert_int_equal(sums_count_lost(sums), lost);
        assert_int_equal(sums_blamed(sums), 0);
        sim_disk_clear_bad_sectors(sums->bench->disks, disk);
        assert_int_equal(sums_count_lost(sums), 0);
        assert_int_equal(sums_blamed(sums) & 2, 0);
    }
}

static void test_dead_blocks_stop_no_write_and_leave_no_hole(void **state)
{
    (void)state;
    open_level(RAID_5, 3);
    sum_keeper_forget(sums->keeper, 0, 2 * STRIP_BYTES, true);
    sums_kill(sums, sums_place(sums, STRIP_BYTES, 0).member);
    sums_spoil(sums, sums_place(sums, 0, 0));
    sums_spoil(sums, sums_place(sums, 2 * BLOCK_BYTES, 0));
    assert_int_equal(sums_write(sums, STRIP_BYTES, BLOCK_BYTES, 2), 0);
    kept_block(sums->keeper, STRIP_BYTES)->is_dead = false;
    assert_true(bench_holds(sums->rank, STRIP_BYTES, BLOCK_BYTES, 2));
    assert_int_equal(bench_replace(sums->bench, 1), 0);
    bench_settle(sums->bench);
    assert_int_equal(bench_state(sums->bench), RANK_OK);
    assert_int_equal(bench_scrub(sums->bench), 0);
    assert_int_equal(sums->keeper->damage_notes, 0);
}

/* The parity is all that the missing block has, so it is the dead block that must give way. */
static void test_a_dead_block_does_not_overrule_the_parity(void **state)
{
    (void)state;
    open_level(RAID_6, 5);
    sums_kill(sums, 0);
    sum_keeper_forget(sums->keeper, STRIP_BYTES, BLOCK_BYTES, true);
    flip(STRIP_BYTES, 0);
    assert_int_equal(bench_scrub(sums->bench), 0);
    assert_int_equal(sim_disk_counters(sums->bench->disks, bench_disk(sums->bench, 1)).writes, 1);
    assert_int_equal(sim_disk_counters(sums->bench->disks, NULL).writes, 1);
    assert_true(bench_holds(sums->rank, 0, sums->size, 1));
}

static void test_a_failed_rank_reports_no_damage(void **state)
{
    (void)state;
    open_level(RAID_5, 3);
    for (unsigned member = 0; member < 2; member++)
        sim_disk_unplug(sums->bench->disks, bench_disk(sums->bench, member));
    assert_false(sums_hold(sums, 0, sums->size));
    assert_int_equal(sums->keeper->damage_notes, 0);
    assert_int_equal(sim_disk_counters(sums->bench->disks, NULL).writes, 0);
}

int main(void)
{
    log_set_level(LOG_LEVEL_ERROR);
    const struct CMUnitTest tests[] = {
        cmocka_unit_test_teardown(test_rot_without_redundancy_is_an_error_until_overwritten,
                                  close_sums),
        cmocka_unit_test_teardown(test_scrubs_and_writes_keep_what_the_parity_knows, close_sums),
        cmocka_unit_test_teardown(test_one_lost_block_is_overwritten_beside_another, close_sums),
        cmocka_unit_test_teardown(test_a_lost_block_with_no_sum_gets_no_stand_in, close_sums),
        cmocka_unit_test_teardown(test_a_block_with_no_sum_is_not_rebuilt_from_rot, close_sums),
        cmocka_unit_test_teardown(test_a_rebuild_goes_past_any_number_of_lost_blocks, close_sums),
        cmocka_unit_test_teardown(test_dead_blocks_stop_no_write_and_leave_no_hole, close_sums),
        cmocka_unit_test_teardown(test_a_dead_block_does_not_overrule_the_parity, close_sums),
        cmocka_unit_test_teardown(test_a_failed_rank_reports_no_damage, close_sums),
    };
    return cmocka_run_group_tests(tests, NULL, NULL);
}
