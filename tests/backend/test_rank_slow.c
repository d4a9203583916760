/* Members that pause or lag. No disk has a timeout here, so a read that waited would never end. */
#include <unistd.h>

#include "base/clock.h"
#include "base/log.h"
#include "tests/support/rank_bench.h"
#include "tests/support/testing.h"

#define ROWS 16

static struct rank_bench *bench;
static uint64_t size;

static void open_filled(enum raid_level level, unsigned members)
{
    bench = bench_create((struct bench_shape){level, members, ROWS, 0, 1}, 1);
    assert_int_equal(bench_open(bench), 0);
    size = rank_size(bench->rank);
    assert_int_equal(bench_write(bench->rank, 0, size, 1, RANK_PIECE_REPLAYABLE), 0);
}

static void read_each_strip(void)
{
    for (uint64_t offset = 0; offset < size; offset += STRIP_BYTES)
        assert_true(bench_holds(bench->rank, offset, BLOCK_BYTES, 1));
}

static bool is_slow(unsigned member)
{
    struct rank_status status;
    rank_get_status(bench->rank, &status);
    return status.members[member].slow;
}

static void a_member_that_pauses_is_read_around(void **state)
{
    (void)state;
    static const enum raid_level levels[] = {RAID_1, RAID_10, RAID_5, RAID_6};
    for (size_t i = 0; i < ARRAY_LENGTH(levels); i++) {
        open_filled(levels[i], 4);
        sim_disk_stall(bench->disks, bench_disk(bench, 0));
        assert_true(bench_holds(bench->rank, 0, size, 1));
        read_each_strip();
        assert_true(bench->rank->counters.diverted_reads > 0);
        /* The read that was given up, and one probe. */
        assert_in_range(member_at(bench->rank, 0)->users, 1, 2);
        assert_int_equal(bench_state(bench), RANK_OK);
        assert_false(is_slow(0));
        sim_disk_heal(bench->disks, bench_disk(bench, 0));
        bench_destroy(bench);
    }
}

static void read_until_slow_is(bool wanted)
{
    for (uint64_t deadline_ns = clock_now_ns() + 60 * NS_PER_S; is_slow(0) != wanted;
         usleep(10000)) {
        assert_true(clock_now_ns() < deadline_ns);
        read_each_strip();
    }
}

static void a_member_is_flagged_for_as_long_as_it_is_slow(void **state)
{
    (void)state;
    open_filled(RAID_5, 3);
    sim_disk_slow_down(bench->disks, bench_disk(bench, 0), 100 * NS_PER_MS);
    read_until_slow_is(true);
    assert_false(is_slow(1) || is_slow(2));
    sim_disk_heal(bench->disks, bench_disk(bench, 0));
    read_until_slow_is(false);
    bench_destroy(bench);
}

static void write_until_slow_is(bool wanted)
{
    for (uint64_t deadline_ns = clock_now_ns() + 60 * NS_PER_S; is_slow(0) != wanted;) {
        assert_true(clock_now_ns() < deadline_ns);
        assert_int_equal(bench_write(bench->rank, 0, size, 1, RANK_PIECE_REPLAYABLE), 0);
    }
}

static void writes_alone_show_a_slow_member(void **state)
{
    (void)state;
    open_filled(RAID_5, 3);
    sim_disk_slow_down(bench->disks, bench_disk(bench, 0), 150 * NS_PER_MS);
    write_until_slow_is(true);
    assert_false(is_slow(1) || is_slow(2));
    sim_disk_heal(bench->disks, bench_disk(bench, 0));
    write_until_slow_is(false);
    bench_destroy(bench);
}

static void a_slow_member_is_read_where_nothing_else_will_do(void **state)
{
    (void)state;
    open_filled(RAID_5, 3);
    latency_note_overdue(bench->rank, 0, NS_PER_S);
    sim_disk_add_bad_sectors(bench->disks, bench_disk(bench, 1), BENCH_DATA_OFFSET, 512);
    assert_true(bench_holds(bench->rank, 0, size, 1));
    sim_disk_fail(bench->disks, bench_disk(bench, 2));
    assert_true(bench_holds(bench->rank, 0, size, 1));
    bench_destroy(bench);
}

static void parity_that_awaits_a_resync_does_not_stand_in(void **state)
{
    (void)state;
    open_filled(RAID_5, 3);
    struct error error;
    unsigned parity = layout_column(&bench->layout, 0, bench->layout.data_lanes);
    sim_disk_rot(bench->disks, bench_disk(bench, parity), BENCH_DATA_OFFSET, STRIP_BYTES, 100);
    assert_int_equal(rank_resync(bench->rank, &error), 0);
    latency_note_overdue(bench->rank, layout_column(&bench->layout, 0, 0), NS_PER_S);
    assert_true(bench_holds(bench->rank, 0, size, 1));
    bench_destroy(bench);
}

int main(void)
{
    log_set_level(LOG_LEVEL_ERROR);
    const struct CMUnitTest tests[] = {
        cmocka_unit_test(a_member_that_pauses_is_read_around),
        cmocka_unit_test(a_member_is_flagged_for_as_long_as_it_is_slow),
        cmocka_unit_test(writes_alone_show_a_slow_member),
        cmocka_unit_test(a_slow_member_is_read_where_nothing_else_will_do),
        cmocka_unit_test(parity_that_awaits_a_resync_does_not_stand_in),
    };
    return cmocka_run_group_tests(tests, NULL, NULL);
}
