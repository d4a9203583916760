/* Members that are replaced while they still serve. The tests take the copy's steps by hand. */
#include "backend/rank/pass.h"
#include "base/log.h"
#include "tests/support/rank_bench.h"
#include "tests/support/testing.h"

#define ROWS 80 /* more than one window */
#define OLD 1   /* the member that is replaced */

static const struct bench_shape shapes[] = {
    {RAID_JBOD, 2, ROWS, 0, 1}, {RAID_0, 2, ROWS, 0, 1}, {RAID_1, 2, ROWS, 0, 1},
    {RAID_10, 4, ROWS, 0, 1},   {RAID_5, 3, ROWS, 0, 1}, {RAID_6, 4, ROWS, 0, 1},
};

static struct rank_bench *bench;
static uint64_t size;

static void write_all(uint32_t version)
{
    assert_int_equal(bench_write(bench->rank, 0, size, version, RANK_PIECE_REPLAYABLE), 0);
}

static void open_filled(struct bench_shape shape)
{
    bench = bench_create(shape, 1);
    assert_int_equal(bench_open(bench), 0);
    size = rank_size(bench->rank);
    write_all(1);
}

static void restart(void)
{
    bench_crash(bench);
    assert_int_equal(bench_open(bench), 0);
    rank_mark_used(bench->rank, 0, size);
}

static struct rank_status status_now(void)
{
    struct rank_status status;
    rank_get_status(bench->rank, &status);
    return status;
}

/* Does one window of the task, and records how far it came. */
static void take_step(enum rank_task task)
{
    assert_int_equal(pass_step(bench->rank, task, 0), 0);
    rank_stop(bench->rank, true);
    assert_int_equal(status_now().task, task);
}

static void begin_copy(struct bench_shape shape)
{
    open_filled(shape);
    assert_int_equal(bench_add_successor(bench, OLD), 0);
    take_step(RANK_TASK_REPLACE);
    assert_int_equal(status_now().members[OLD].state, MEMBER_OK);
}

static void spoil(unsigned member, uint64_t offset)
{
    sim_disk_add_bad_sectors(bench->disks, bench_disk(bench, member), BENCH_DATA_OFFSET + offset,
                             512);
}

static void assert_successor_serves(uint32_t version)
{
    bench_settle(bench);
    assert_string_equal(bench_disk(bench, OLD), "successor");
    assert_int_equal(bench_state(bench), RANK_OK);
    restart();
    assert_true(bench_holds(bench->rank, 0, size, version));
    assert_int_equal(bench_scrub(bench), 0);
    bench_destroy(bench);
}

static void writes_during_the_copy_reach_the_successor(void **state)
{
    (void)state;
    for (size_t i = 0; i < ARRAY_LENGTH(shapes); i++) {
        begin_copy(shapes[i]);
        write_all(2);
        assert_successor_serves(2);
    }
}

static void bad_sectors_on_the_old_member_and_on_others_cost_nothing(void **state)
{
    (void)state;
    for (size_t i = 2; i < ARRAY_LENGTH(shapes); i++) {
        open_filled(shapes[i]);
        for (uint64_t row = 0; row < 80; row++)
            spoil(row % 2 ? OLD : 0, row * STRIP_BYTES);
        assert_int_equal(bench_add_successor(bench, OLD), 0);
        assert_successor_serves(1);
    }
}

static void a_sector_that_nobody_has_is_lost_alone(void **state)
{
    (void)state;
    open_filled(shapes[1]);
    spoil(OLD, 0);
    assert_int_equal(bench_add_successor(bench, OLD), 0);
    bench_settle(bench);
    restart();
    assert_int_equal(status_now().unrebuilt_strips, 1);
    uint64_t after = STRIP_BYTES + BLOCK_BYTES;
    assert_false(bench_holds(bench->rank, STRIP_BYTES, BLOCK_BYTES, 1));
    assert_true(bench_holds(bench->rank, after, size - after, 1));
    assert_int_equal(bench_write(bench->rank, STRIP_BYTES, BLOCK_BYTES, 1, RANK_PIECE_PRECIOUS), 0);
    assert_successor_serves(1);
}

static void the_successor_takes_over_when_the_old_member_dies(void **state)
{
    (void)state;
    for (size_t i = 2; i < ARRAY_LENGTH(shapes); i++) {
        begin_copy(shapes[i]);
        uint64_t copied_bytes = bench_label(bench).members[OLD].copied_bytes;
        sim_disk_fail(bench->disks, bench_disk(bench, OLD));
        write_all(2);
        assert_int_equal(bench_label(bench).members[OLD].state, MEMBER_REBUILDING);
        assert_int_equal(bench_label(bench).members[OLD].rebuilt_bytes, copied_bytes);
        assert_successor_serves(2);
    }
}

static void the_old_member_stays_when_its_successor_dies(void **state)
{
    (void)state;
    for (size_t i = 0; i < ARRAY_LENGTH(shapes); i++) {
        begin_copy(shapes[i]);
        sim_disk_fail(bench->disks, "successor");
        write_all(2);
        assert_int_equal(bench_label(bench).members[OLD].successor, SUCCESSOR_FAILED);
        assert_int_equal(bench_state(bench), RANK_OK);
        assert_true(status_now().gave_up[0]);
        sim_disk_heal(bench->disks, "successor");
        assert_int_equal(bench_add_successor(bench, OLD), 0);
        assert_successor_serves(2);
    }
}

static void another_member_may_die_during_the_copy(void **state)
{
    (void)state;
    begin_copy(shapes[4]);
    sim_disk_fail(bench->disks, bench_disk(bench, 0));
    write_all(2);
    bench_settle(bench);
    assert_string_equal(bench_disk(bench, OLD), "successor");
    assert_true(bench_holds(bench->rank, 0, size, 2));
    bench_destroy(bench);
}

/* A successor that differed from its member would change what was read when it takes over. */
static void a_torn_write_leaves_member_and_successor_alike(void **state)
{
    (void)state;
    static uint8_t before[STRIP_BYTES], after[STRIP_BYTES];
    for (size_t i = 1; i < ARRAY_LENGTH(shapes); i++) {
        begin_copy(shapes[i]);
        for (uint32_t nth = 1; nth < 12; nth++) {
            sim_disks_cut_power_at(bench->disks, nth);
            bench_write(bench->rank, 0, 2 * STRIP_BYTES, 1 + nth,
                        nth % 2 ? RANK_PIECE_PRECIOUS : RANK_PIECE_REPLAYABLE);
            restart();
            sim_disk_peek(bench->disks, bench_disk(bench, OLD), BENCH_DATA_OFFSET, before,
                          STRIP_BYTES);
            sim_disk_peek(bench->disks, "successor", BENCH_DATA_OFFSET, after, STRIP_BYTES);
            assert_memory_equal(before, after, STRIP_BYTES);
        }
        bench_destroy(bench);
    }
}

/* The stalled disk keeps the task from getting any further. */
static void assert_progress_is_kept(const char *target, uint64_t done_bytes)
{
    assert_in_range(done_bytes, 1, ROWS * STRIP_BYTES - 1);
    restart();
    sim_disks_reset_counters(bench->disks);
    sim_disk_stall(bench->disks, target);
    rank_start(bench->rank);
    assert_int_equal(status_now().task_done_bytes, done_bytes);
    assert_int_equal(status_now().task_total_bytes, ROWS * STRIP_BYTES);
    sim_disk_heal(bench->disks, target);
    bench_settle(bench);
    assert_int_equal(sim_disk_counters(bench->disks, target).write_bytes,
                     ROWS * STRIP_BYTES - done_bytes);
    assert_int_equal(bench_scrub(bench), 0);
    bench_destroy(bench);
}

static void progress_outlives_a_restart(void **state)
{
    (void)state;
    begin_copy(shapes[4]);
    assert_progress_is_kept("successor", bench_label(bench).members[OLD].copied_bytes);

    open_filled(shapes[4]);
    sim_disk_fail(bench->disks, bench_disk(bench, OLD));
    write_all(2);
    assert_int_equal(bench_replace(bench, OLD), 0);
    take_step(RANK_TASK_REBUILD);
    assert_progress_is_kept(bench_disk(bench, OLD), bench_label(bench).members[OLD].rebuilt_bytes);
}

int main(void)
{
    log_set_level(LOG_LEVEL_ERROR);
    const struct CMUnitTest tests[] = {
        cmocka_unit_test(writes_during_the_copy_reach_the_successor),
        cmocka_unit_test(bad_sectors_on_the_old_member_and_on_others_cost_nothing),
        cmocka_unit_test(a_sector_that_nobody_has_is_lost_alone),
        cmocka_unit_test(the_successor_takes_over_when_the_old_member_dies),
        cmocka_unit_test(the_old_member_stays_when_its_successor_dies),
        cmocka_unit_test(another_member_may_die_during_the_copy),
        cmocka_unit_test(a_torn_write_leaves_member_and_successor_alike),
        cmocka_unit_test(progress_outlives_a_restart),
    };
    return cmocka_run_group_tests(tests, NULL, NULL);
}
