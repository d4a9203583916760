/* What a rank tells its keeper of sums: in writes, when it fills sums, and for the catalog. */
#include <string.h>

#include "base/log.h"
#include "base/memory.h"
#include "tests/support/sums_bench.h"

#define ROWS 40 /* more than a window holds */

static const struct bench_shape shapes[] = {
    {RAID_JBOD, 2, ROWS, 0, 1}, {RAID_0, 2, ROWS, SIM_DISK_4K, 1}, {RAID_1, 2, ROWS, 0, 1},
    {RAID_10, 4, ROWS, 0, 1},   {RAID_5, 3, ROWS, 0, 1},           {RAID_6, 4, ROWS, 0, 1},
};

static struct sums_bench the, *sums = &the;

static void open_shape(struct bench_shape shape)
{
    sums_close(sums);
    sums_open(sums, shape);
}

static int close_sums(void **state)
{
    (void)state;
    sums_close(sums);
    return 0;
}

static size_t count_right_sums(void)
{
    size_t count = 0;
    for (uint64_t at = 0; at < sums->size; at += BLOCK_BYTES)
        count += kept_block(sums->keeper, at)->sum == block_sum(sums->expected + at);
    return count;
}

static void fill(uint64_t from)
{
    rank_fill_sums(sums->rank, from);
    bench_settle(sums->bench);
    assert_int_equal(sums->keeper->filled_end, UINT64_MAX);
}

static void test_a_write_to_a_new_unit_puts_its_padding_and_announces_nothing(void **state)
{
    (void)state;
    for (size_t i = 0; i < ARRAY_LENGTH(shapes); i++) {
        open_shape(shapes[i]);
        uint32_t unit_bytes = rank_unit_bytes(sums->rank);
        rank_mark_unused(sums->rank, 0, unit_bytes);
        memset(sums->expected, 0,
               layout_is_redundant(&sums->bench->layout) ? unit_bytes : BLOCK_BYTES);
        assert_int_equal(sums_write(sums, SECTOR_BYTES, SECTOR_BYTES, 2), 0);
        assert_int_equal(sums->keeper->announcements, 0);
        assert_int_equal(sim_disk_counters(sums->bench->disks, NULL).reads, 0);
        assert_int_equal(count_right_sums(), sums->keeper->count);
        assert_int_equal(sums_count_lost(sums), 0);
    }
}

static void test_a_failed_write_is_announced_but_not_put(void **state)
{
    (void)state;
    for (size_t i = 0; i < ARRAY_LENGTH(shapes); i++) {
        open_shape(shapes[i]);
        sums->keeper->puts = 0;
        sim_disks_cut_power_at(sums->bench->disks, 1);
        assert_int_not_equal(sums_write(sums, BLOCK_BYTES - SECTOR_BYTES, 3 * SECTOR_BYTES, 2), 0);
        assert_int_equal(sums->keeper->puts, 0);
        assert_int_equal(sums->keeper->blocks[0].changing, 0x80);
        assert_int_equal(sums->keeper->blocks[1].changing, 0x03);
        assert_int_equal(sums->keeper->blocks[2].changing, 0);
    }
}

static void test_a_refused_announcement_leaves_the_rank_in_order(void **state)
{
    (void)state;
    for (size_t i = 0; i < ARRAY_LENGTH(shapes); i++) {
        open_shape(shapes[i]);
        sums->keeper->refused_announcement = 2;
        assert_int_equal(sums_write(sums, 0, sums->size, 2), -EAGAIN);
        assert_int_equal(stripe_log_unfinished(sums->bench->log), 0);
        assert_int_equal(sums->rank->counters.failed_writes, 0);
        assert_true(bench_holds(sums->rank, 0, BLOCK_BYTES, 2));
        assert_true(bench_holds(sums->rank, sums->size - BLOCK_BYTES, BLOCK_BYTES, 1));
        assert_int_equal(rank_read_and_wait(sums->rank, 0, sums->expected, sums->size), 0);
        assert_int_equal(count_right_sums(), sums->keeper->count);
        assert_int_equal(sums_write(sums, 0, sums->size, 2), 0);
        assert_int_equal(bench_scrub(sums->bench), 0);
    }
}

static void test_a_write_of_more_scraps_than_an_intent_names(void **state)
{
    (void)state;
    /* On the wide rank, one row alone has too many. */
    const struct bench_shape wide[] = {{RAID_1, 2, 18, 0, 1}, {RAID_10, 18, 2, 0, 1}};
    for (size_t i = 0; i < ARRAY_LENGTH(wide); i++) {
        open_shape(wide[i]);
        size_t count = sums->size / (2 * SECTOR_BYTES);
        AUTO_FREE struct rank_piece *pieces = must_calloc(count, sizeof *pieces);
        for (size_t n = 0, at = 0; n < count; n++, at += 2 * SECTOR_BYTES) {
            bench_pattern(sums->expected + at, at, SECTOR_BYTES, 2);
            pieces[n] =
                (struct rank_piece){at, SECTOR_BYTES, sums->expected + at, RANK_PIECE_PRECIOUS};
        }
        assert_int_equal(rank_write(sums->rank, pieces, count, 0), 0);
        assert_true(sums->rank->counters.logged_bytes > 2 * BLOCK_BYTES);
        assert_int_equal(sums_count_lost(sums), 0);
        assert_int_equal(sums_blamed(sums), 0);
    }
}

static void test_callbacks_may_search_the_rank(void **state)
{
    (void)state;
    open_shape((struct bench_shape){RAID_5, 3, ROWS, 0, 1});
    sums->keeper->table_rank = sums->rank;
    sums_flip(sums, sums_place(sums, STRIP_BYTES, 0));
    sums_spoil(sums, sums_place(sums, 2 * STRIP_BYTES, 0));
    assert_true(sums_hold(sums, 0, sums->size));
    assert_int_equal(sums_write(sums, SECTOR_BYTES, sums->size - SECTOR_BYTES, 2), 0);
    assert_int_equal(bench_scrub(sums->bench), 0);
}

static void test_a_fill_gives_sums_to_what_is_in_use(void **state)
{
    (void)state;
    for (size_t i = 0; i < ARRAY_LENGTH(shapes); i++) {
        open_shape(shapes[i]);
        if (layout_is_redundant(&sums->bench->layout))
            sums_kill(sums, 0);
        sum_keeper_forget(sums->keeper, 0, sums->size, false);
        rank_mark_unused(sums->rank, sums->size / 4 * 3, sums->size / 4);
        rank_fill_sums(sums->rank, sums->size / 4);
        assert_int_equal(sums_status(sums).task, RANK_TASK_FILL);
        assert_true(rank_is_busy(sums->rank));
        fill(sums->size / 2);
        assert_int_equal(count_right_sums(), sums->keeper->count / 2);
        assert_int_equal(sums_status(sums).task, RANK_TASK_NONE);
    }
}

static void test_a_fill_ends_only_when_the_keeper_has_heard(void **state)
{
    (void)state;
    open_shape(shapes[0]);
    sums->keeper->fills_to_refuse = 1;
    fill(sums->size);
    assert_int_equal(sums->keeper->fills, 2);
}

static void test_a_fill_does_not_adopt_what_is_wrong(void **state)
{
    (void)state;
    open_shape(shapes[0]);
    sums_flip(sums, sums_place(sums, 0, 0));
    fill(0);
    assert_int_equal(sums_count_lost(sums), 1);
}

static void test_a_fill_outvotes_where_it_can(void **state)
{
    (void)state;
    const struct bench_shape voting[] = {{RAID_1, 3, 2, 0, 1}, {RAID_6, 5, 2, 0, 1}};
    for (size_t i = 0; i < ARRAY_LENGTH(voting); i++) {
        open_shape(voting[i]);
        sum_keeper_forget(sums->keeper, 0, sums->size, false);
        sums_flip(sums, sums_place(sums, 0, 0));
        fill(0);
        assert_int_equal(count_right_sums(), sums->keeper->count);
        assert_int_equal(sums_blamed(sums), 1);
        assert_int_equal(bench_scrub(sums->bench), 0);
    }
}

static void test_neither_side_of_a_dispute_is_destroyed(void **state)
{
    (void)state;
    const struct bench_shape tied[] = {{RAID_1, 2, 2, 0, 1}, {RAID_5, 3, 2, 0, 1}};
    for (size_t i = 0; i < ARRAY_LENGTH(tied); i++) {
        open_shape(tied[i]);
        uint32_t right = sums->keeper->blocks[0].sum;
        sum_keeper_forget(sums->keeper, 0, sums->size, false);
        sums_flip(sums, sums_place(sums, 0, 0));
        fill(0);
        assert_true(sums->keeper->blocks[0].disputed);
        assert_int_equal(count_right_sums(), sums->keeper->count - sums->bench->layout.data_lanes);
        assert_int_equal(bench_scrub(sums->bench), 0);
        assert_int_equal(sums_blamed(sums), 0);
        assert_int_equal(sim_disk_counters(sums->bench->disks, NULL).writes, 0);
        assert_int_equal(sums_write(sums, STRIP_BYTES, STRIP_BYTES, 2), 0);
        sums->keeper->blocks[0].sum = right;
        assert_int_equal(sums_count_lost(sums), 0);
    }
}

static void test_a_scrub_adopts_blocks_with_no_sum(void **state)
{
    (void)state;
    open_shape(shapes[4]);
    sum_keeper_forget(sums->keeper, MIB, MIB, false);
    sums->keeper->filled_end = 1;
    assert_int_equal(bench_scrub(sums->bench), 0);
    assert_int_equal(count_right_sums(), sums->keeper->count);
    assert_int_equal(sums->keeper->filled_end, 0);
}

static bool is_expected(const void *data, size_t length, void *expected)
{
    return memcmp(data, expected, length) == 0;
}

/* The search for the catalog also meets blocks of older ones, which no rebuild has kept. */
static void test_a_member_is_blamed_only_for_blocks_that_the_catalog_vouches_for(void **state)
{
    (void)state;
    open_shape(shapes[4]);
    sum_keeper_forget(sums->keeper, 0, 2 * BLOCK_BYTES, false);
    sums->bench->keeper = NULL;
    sums_restart(sums);
    sums->bench->keeper = sums->keeper;
    AUTO_FREE void *data = must_alloc_aligned(2 * BLOCK_BYTES);
    sums_flip(sums, sums_place(sums, 0, 0));
    sums_flip(sums, sums_place(sums, BLOCK_BYTES, 0));
    assert_int_equal(
        rank_read_verified(sums->rank, 0, data, 2 * BLOCK_BYTES, is_expected, sums->expected), 0);
    assert_int_equal(sums_blamed(sums), 0);
    rank_vouch(sums->rank, 0, sums->expected, BLOCK_BYTES);
    assert_int_equal(sums_status(sums).members[0].wrong_bytes, BLOCK_BYTES);

    struct rank_sums callbacks = sum_keeper_callbacks(sums->keeper);
    rank_use_sums(sums->rank, &callbacks);
    assert_int_equal(count_right_sums(), sums->keeper->count - 1);
    rank_vouch(sums->rank, BLOCK_BYTES, sums->expected + BLOCK_BYTES, BLOCK_BYTES);
    assert_int_equal(count_right_sums(), sums->keeper->count);
}

int main(void)
{
    log_set_level(LOG_LEVEL_ERROR);
    const struct CMUnitTest tests[] = {
        cmocka_unit_test_teardown(test_a_write_to_a_new_unit_puts_its_padding_and_announces_nothing,
                                  close_sums),
        cmocka_unit_test_teardown(test_a_failed_write_is_announced_but_not_put, close_sums),
        cmocka_unit_test_teardown(test_a_refused_announcement_leaves_the_rank_in_order, close_sums),
        cmocka_unit_test_teardown(test_a_write_of_more_scraps_than_an_intent_names, close_sums),
        cmocka_unit_test_teardown(test_callbacks_may_search_the_rank, close_sums),
        cmocka_unit_test_teardown(test_a_fill_gives_sums_to_what_is_in_use, close_sums),
        cmocka_unit_test_teardown(test_a_fill_ends_only_when_the_keeper_has_heard, close_sums),
        cmocka_unit_test_teardown(test_a_fill_does_not_adopt_what_is_wrong, close_sums),
        cmocka_unit_test_teardown(test_a_fill_outvotes_where_it_can, close_sums),
        cmocka_unit_test_teardown(test_neither_side_of_a_dispute_is_destroyed, close_sums),
        cmocka_unit_test_teardown(test_a_scrub_adopts_blocks_with_no_sum, close_sums),
        cmocka_unit_test_teardown(
            test_a_member_is_blamed_only_for_blocks_that_the_catalog_vouches_for, close_sums),
    };
    return cmocka_run_group_tests(tests, NULL, NULL);
}
