/* The write hole: one write is cut off, or fails, at each of its device writes in turn. */
#include <setjmp.h>
#include <stdarg.h>
#include <stddef.h>

#include "backend/rank/stripe_log.h"
#include "base/log.h"
#include "base/memory.h"
#include "tests/support/rank_bench.h"
#include <cmocka.h>

#define ROWS 6
/* A ragged part of a stripe, a whole one, and a ragged part of a third, on two data lanes. */
#define CHANGE_OFFSET (STRIP_BYTES + 512)
#define CHANGE_BYTES (3 * STRIP_BYTES + BLOCK_BYTES)

static const struct bench_shape redundant[] = {
    {RAID_1, 2, ROWS, 0, 1},
    {RAID_10, 4, ROWS, 0, 1},
    {RAID_5, 3, ROWS, 0, 1},
    {RAID_6, 4, ROWS, 0, 1},
};

static struct rank_bench *open_filled(struct bench_shape shape, uint64_t seed)
{
    struct rank_bench *bench = bench_create(shape, seed);
    assert_int_equal(bench_open(bench), 0);
    for (unsigned i = 0; i < bench->shape.ranks; i++) {
        struct rank *rank = bench->ranks[i].rank;
        assert_int_equal(bench_write(rank, 0, rank_size(rank), 1, RANK_PIECE_REPLAYABLE), 0);
    }
    return bench;
}

static void reopen(struct rank_bench *bench)
{
    assert_int_equal(bench_open(bench), 0);
    for (unsigned i = 0; i < bench->shape.ranks; i++)
        rank_mark_used(bench->ranks[i].rank, 0, rank_size(bench->rank));
}

static int change(struct rank *rank, uint32_t version)
{
    return bench_write(rank, CHANGE_OFFSET, CHANGE_BYTES, version, RANK_PIECE_PRECIOUS);
}

static void assert_unharmed(struct rank *rank, bool changed)
{
    uint64_t end = CHANGE_OFFSET + CHANGE_BYTES;
    assert_true(bench_holds(rank, 0, CHANGE_OFFSET, 1));
    assert_true(bench_holds(rank, end, rank_size(rank) - end, 1));
    if (bench_holds(rank, CHANGE_OFFSET, CHANGE_BYTES, 2))
        return;
    assert_false(changed);
    if (bench_holds(rank, CHANGE_OFFSET, CHANGE_BYTES, 1))
        return;
    for (uint64_t at = CHANGE_OFFSET; at < end; at += SECTOR_BYTES)
        assert_true(bench_holds(rank, at, SECTOR_BYTES, 1) ||
                    bench_holds(rank, at, SECTOR_BYTES, 2));
}

/* As many as the level tolerates. */
static void kill_members(struct rank_bench *bench, unsigned first)
{
    for (unsigned i = 0; i < max_u64(1, bench->layout.parity_lanes); i++)
        sim_disk_fail(bench->disks, bench_disk(bench, (first + i) % bench->shape.members));
}

enum death {
    BEFORE_THE_CUT,
    IN_THE_CUT,
    AFTER_RECOVERY,
};

static bool cut_at(struct bench_shape shape, uint64_t nth, unsigned victim, enum death death)
{
    struct rank_bench *bench = open_filled(shape, nth * 100 + victim);
    if (death == BEFORE_THE_CUT)
        kill_members(bench, victim);
    sim_disks_cut_power_at(bench->disks, nth);
    bool changed = change(bench->rank, 2) == 0;
    bench_crash(bench);
    if (death == IN_THE_CUT)
        kill_members(bench, victim);
    reopen(bench);
    if (death == AFTER_RECOVERY) {
        assert_int_equal(bench_scrub(bench), 0);
        kill_members(bench, victim);
    }
    assert_unharmed(bench->rank, changed);
    bench_destroy(bench);
    return changed;
}

static void test_a_cut_at_each_write_with_each_member_dead(void **state)
{
    (void)state;
    for (size_t i = 0; i < ARRAY_LENGTH(redundant); i++)
        for (unsigned victim = 0; victim < redundant[i].members; victim++)
            for (enum death death = BEFORE_THE_CUT; death <= AFTER_RECOVERY; death++)
                for (uint64_t nth = 1; !cut_at(redundant[i], nth, victim, death);)
                    nth++;
}

static void test_each_write_and_flush_fails_in_turn(void **state)
{
    (void)state;
    for (size_t i = 0; i < 2 * ARRAY_LENGTH(redundant); i++) {
        bool met = true;
        for (uint64_t nth = 1; met; nth++) {
            struct rank_bench *bench = open_filled(redundant[i / 2], nth);
            (i % 2 ? sim_disks_fail_flush : sim_disks_fail_write)(bench->disks, NULL, nth,
                                                                  SIM_ONCE);
            assert_int_equal(change(bench->rank, 2), 0);
            met = !sim_disks_fault_is_pending(bench->disks);
            sim_disks_fail_write(bench->disks, NULL, 0, SIM_ONCE);
            sim_disks_fail_flush(bench->disks, NULL, 0, SIM_ONCE);
            bench_crash(bench);
            reopen(bench);
            assert_unharmed(bench->rank, true);
            bench_destroy(bench);
        }
    }
}

/* Leaves the change logged and half done, and the rank failed. */
static void fail_in_a_change(struct rank_bench *bench, unsigned number)
{
    struct bench_rank *rank = &bench->ranks[number];
    sim_disk_fail(bench->disks, rank->names[0]);
    sim_disk_fail(bench->disks, rank->names[1]);
    uint64_t length = rank_size(rank->rank);
    assert_int_equal(bench_write(rank->rank, 0, length, 2, RANK_PIECE_PRECIOUS), -EIO);
}

static void heal_members(struct rank_bench *bench, unsigned number)
{
    for (unsigned i = 0; i < bench->shape.members; i++)
        sim_disk_heal(bench->disks, bench->ranks[number].names[i]);
}

/* A closed bench whose log holds version 2 of the whole rank. */
static struct rank_bench *crash_with_a_record(void)
{
    struct rank_bench *bench = open_filled((struct bench_shape){RAID_5, 3, 2, 0, 1}, 1);
    fail_in_a_change(bench, 0);
    bench_crash(bench);
    heal_members(bench, 0);
    return bench;
}

static void test_a_cut_at_each_write_of_recovery(void **state)
{
    (void)state;
    bool recovered = false;
    for (uint64_t nth = 1; !recovered; nth++) {
        struct rank_bench *bench = crash_with_a_record();
        sim_disks_cut_power_at(bench->disks, nth);
        bench_open(bench);
        recovered = sim_disks_have_power(bench->disks);
        bench_crash(bench);
        kill_members(bench, nth);
        sim_disk_unplug(bench->disks, bench_mirror_names[nth % BENCH_MIRRORS]);
        reopen(bench);
        assert_true(bench_holds(bench->rank, 0, rank_size(bench->rank), 2));
        assert_int_equal(stripe_log_unfinished(bench->log), 0);
        bench_destroy(bench);
    }
}

static void test_a_damaged_mirror_of_the_log_is_passed_over(void **state)
{
    (void)state;
    struct rank_bench *bench = crash_with_a_record();
    assert_true(sim_disk_rot(bench->disks, bench_mirror_names[0], 0, MIB, 100) > 0);
    reopen(bench);
    assert_true(bench_holds(bench->rank, 0, rank_size(bench->rank), 2));
    assert_false(bench_label(bench).needs_resync);
    bench_destroy(bench);
}

static void test_an_unreadable_log_calls_for_a_resync(void **state)
{
    (void)state;
    struct rank_bench *bench = crash_with_a_record();
    for (unsigned i = 0; i < BENCH_MIRRORS; i++)
        sim_disk_add_bad_sectors(bench->disks, bench_mirror_names[i], 0, MIB);
    reopen(bench);
    assert_true(bench_label(bench).needs_resync);
    assert_int_equal(bench_scrub(bench), 0);
    bench_destroy(bench);
}

static void test_records_of_another_journal_are_void(void **state)
{
    (void)state;
    struct rank_bench *bench = crash_with_a_record();
    bench->identity++;
    sim_disks_reset_counters(bench->disks);
    reopen(bench);
    assert_int_equal(sim_disk_counters(bench->disks, NULL).writes, 0);
    bench_destroy(bench);
}

static void test_a_read_only_open_only_counts(void **state)
{
    (void)state;
    struct rank_bench *bench = crash_with_a_record();
    bench->read_only = true;
    sim_disks_reset_counters(bench->disks);
    reopen(bench);
    assert_int_equal(stripe_log_unfinished(bench->log), 1);
    assert_int_equal(bench_write(bench->rank, 0, 512, 3, RANK_PIECE_PRECIOUS), -EROFS);
    assert_int_equal(sim_disk_counters(bench->disks, NULL).writes, 0);
    bench_destroy(bench);
}

static void test_failed_ranks_keep_their_records_and_leave_room(void **state)
{
    (void)state;
    struct rank_bench *bench = open_filled((struct bench_shape){RAID_5, 3, ROWS, 0, 4}, 1);
    uint64_t size = rank_size(bench->rank);
    for (unsigned number = 1; number < 4; number++)
        fail_in_a_change(bench, number);
    for (uint32_t version = 2; version <= 3; version++) {
        assert_int_equal(stripe_log_unfinished(bench->log), 3);
        assert_int_equal(bench_write(bench->rank, 0, size, version, RANK_PIECE_PRECIOUS), 0);
        bench_crash(bench);
        reopen(bench);
    }
    assert_true(bench_holds(bench->rank, 0, size, 3));
    for (unsigned number = 1; number < 4; number++) {
        heal_members(bench, number);
        assert_int_equal(bench_resume(bench, number), 0);
        assert_true(bench_holds(bench->ranks[number].rank, 0, BLOCK_BYTES, 2));
    }
    assert_int_equal(stripe_log_unfinished(bench->log), 0);
    bench_destroy(bench);
}

static void test_a_dead_log_stops_writes_before_they_begin(void **state)
{
    (void)state;
    struct rank_bench *bench = open_filled(redundant[2], 1);
    for (unsigned i = 0; i < BENCH_MIRRORS; i++)
        sim_disk_fail(bench->disks, bench_mirror_names[i]);
    assert_int_not_equal(change(bench->rank, 2), 0);
    assert_true(bench_holds(bench->rank, 0, rank_size(bench->rank), 1));
    bench_destroy(bench);
}

int main(void)
{
    log_set_level(LOG_LEVEL_ERROR);
    const struct CMUnitTest tests[] = {
        cmocka_unit_test(test_a_cut_at_each_write_with_each_member_dead),
        cmocka_unit_test(test_each_write_and_flush_fails_in_turn),
        cmocka_unit_test(test_a_cut_at_each_write_of_recovery),
        cmocka_unit_test(test_a_damaged_mirror_of_the_log_is_passed_over),
        cmocka_unit_test(test_an_unreadable_log_calls_for_a_resync),
        cmocka_unit_test(test_records_of_another_journal_are_void),
        cmocka_unit_test(test_a_read_only_open_only_counts),
        cmocka_unit_test(test_failed_ranks_keep_their_records_and_leave_room),
        cmocka_unit_test(test_a_dead_log_stops_writes_before_they_begin),
    };
    return cmocka_run_group_tests(tests, NULL, NULL);
}
