/* Bad sectors, rot, dead and stalled members, and the work that mends them. */
#include <setjmp.h>
#include <stdarg.h>
#include <stddef.h>

#include <cmocka.h>
#include <string.h>

#include "backend/rank/pass.h"
#include "base/log.h"
#include "base/memory.h"
#include "tests/support/rank_bench.h"

#define ROWS 64

static struct rank_bench *bench;
static uint64_t size;

static void open_filled(enum raid_level level, unsigned members)
{
    bench = bench_create((struct bench_shape){level, members, ROWS, 0, 1}, 1);
    assert_int_equal(bench_open(bench), 0);
    size = rank_size(bench->rank);
    assert_int_equal(bench_write(bench->rank, 0, size, 1, RANK_PIECE_REPLAYABLE), 0);
    sim_disks_reset_counters(bench->disks);
}

static int destroy(void **state)
{
    (void)state;
    bench_destroy(bench);
    return 0;
}

static void restart(void)
{
    bench_crash(bench);
    assert_int_equal(bench_open(bench), 0);
    rank_mark_used(bench->rank, 0, size);
}

static void spoil(unsigned member, uint64_t offset, uint64_t length)
{
    sim_disk_add_bad_sectors(bench->disks, bench_disk(bench, member), BENCH_DATA_OFFSET + offset,
                             length);
}

static uint64_t rot(unsigned member, uint64_t offset, uint64_t length)
{
    return sim_disk_rot(bench->disks, bench_disk(bench, member), BENCH_DATA_OFFSET + offset, length,
                        100);
}

static void kill_member(unsigned member)
{
    sim_disk_fail(bench->disks, bench_disk(bench, member));
}

static uint64_t written_to(unsigned member)
{
    return sim_disk_counters(bench->disks, bench_disk(bench, member)).write_bytes;
}

static void assert_cannot_be_removed(unsigned member)
{
    struct error error;
    assert_int_equal(rank_remove_member(bench->rank, member, &error), -EAGAIN);
}

static struct rank_status status_now(void)
{
    struct rank_status status;
    rank_get_status(bench->rank, &status);
    return status;
}

static void test_bad_sectors_are_reconstructed_and_rewritten(void **state)
{
    (void)state;
    open_filled(RAID_5, 4);
    /* In one row, but at different heights. */
    spoil(0, 0, 512);
    spoil(1, 2 * BLOCK_BYTES, 512);
    assert_true(bench_holds(bench->rank, 0, size, 1));
    assert_int_equal(written_to(0), BLOCK_BYTES);
    assert_int_equal(status_now().members[1].repaired_bytes, BLOCK_BYTES);
    assert_int_equal(bench_state(bench), RANK_OK);
    kill_member(2);
    assert_true(bench_holds(bench->rank, 0, size, 1));
}

static void test_a_write_mends_the_bad_sector_that_it_reads(void **state)
{
    (void)state;
    open_filled(RAID_5, 4);
    spoil(3, 0, 512);
    assert_int_equal(bench_write(bench->rank, 0, 512, 2, RANK_PIECE_PRECIOUS), 0);
    kill_member(0);
    assert_true(bench_holds(bench->rank, 0, 512, 2));
    assert_true(bench_holds(bench->rank, 512, size - 512, 1));
}

static void test_without_redundancy_a_bad_sector_is_an_error(void **state)
{
    (void)state;
    open_filled(RAID_0, 2);
    spoil(1, 0, 512);
    AUTO_FREE void *data = must_alloc_aligned(BLOCK_BYTES);
    assert_int_equal(rank_read_and_wait(bench->rank, STRIP_BYTES, data, BLOCK_BYTES), -EIO);
    assert_int_equal(bench_state(bench), RANK_OK);
    bench_scrub(bench);
    assert_int_equal(status_now().scrub_unreadable_bytes, BLOCK_BYTES);
    assert_cannot_be_removed(1);
}

static void test_a_stalled_member_is_dropped_and_recorded(void **state)
{
    (void)state;
    open_filled(RAID_5, 3);
    device_set_timeout(bench->ranks[0].devices[1], 20);
    sim_disk_stall(bench->disks, bench_disk(bench, 1));
    assert_int_equal(bench_write(bench->rank, 0, MIB, 2, RANK_PIECE_PRECIOUS), 0);
    assert_int_equal(bench_label(bench).members[1].state, MEMBER_FAILED);
    assert_true(bench_holds(bench->rank, 0, MIB, 2));
    bench_close(bench);
    sim_disk_heal(bench->disks, bench_disk(bench, 1));
}

static void test_no_write_succeeds_until_the_drop_is_recorded(void **state)
{
    (void)state;
    open_filled(RAID_1, 2);
    kill_member(0);
    bench->labels_fail = true;
    assert_int_not_equal(bench_write(bench->rank, 0, 512, 2, RANK_PIECE_PRECIOUS), 0);
    assert_int_not_equal(bench_write(bench->rank, 0, 512, 2, RANK_PIECE_PRECIOUS), 0);
    bench->labels_fail = false;
    assert_int_equal(bench_write(bench->rank, 0, 512, 2, RANK_PIECE_PRECIOUS), 0);
    sim_disk_heal(bench->disks, bench_disk(bench, 0));
    restart();
    assert_int_equal(bench_state(bench), RANK_DEGRADED);
    assert_true(bench_holds(bench->rank, 0, 512, 2));
}

static void test_a_loose_cable_makes_no_member_stale(void **state)
{
    (void)state;
    open_filled(RAID_5, 4);
    sim_disk_unplug(bench->disks, bench_disk(bench, 0));
    sim_disk_unplug(bench->disks, bench_disk(bench, 1));
    assert_int_equal(bench_write(bench->rank, 0, STRIP_BYTES, 2, RANK_PIECE_PRECIOUS), -EIO);
    assert_true(rank_is_failed(bench->rank));
    assert_int_equal(bench_resume(bench, 0), -EIO);
    assert_int_equal(bench_replace(bench, 0), -EIO);
    for (unsigned i = 0; i < 4; i++) {
        assert_int_equal(bench_label(bench).members[i].state, MEMBER_OK);
        sim_disk_heal(bench->disks, bench_disk(bench, i));
    }
    assert_int_equal(bench_resume(bench, 0), 0);
    assert_int_equal(bench_state(bench), RANK_OK);
    assert_true(bench_holds(bench->rank, STRIP_BYTES, size - STRIP_BYTES, 1));
    assert_int_equal(bench_scrub(bench), 0);
}

static void test_what_is_read_after_a_resume_is_durable(void **state)
{
    (void)state;
    open_filled(RAID_JBOD, 1);
    sim_disks_fail_write(bench->disks, bench_disk(bench, 0), 3, SIM_FOR_GOOD);
    assert_int_equal(bench_write(bench->rank, 0, size, 2, RANK_PIECE_PRECIOUS), -EIO);
    assert_int_equal(bench_resume(bench, 0), -EIO);
    sim_disk_heal(bench->disks, bench_disk(bench, 0));
    assert_int_equal(bench_resume(bench, 0), 0);
    AUTO_FREE void *before = must_alloc_aligned(size);
    AUTO_FREE void *after = must_alloc_aligned(size);
    assert_int_equal(rank_read_and_wait(bench->rank, 0, before, size), 0);
    restart();
    assert_int_equal(rank_read_and_wait(bench->rank, 0, after, size), 0);
    assert_int_equal(memcmp(before, after, size), 0);
}

static void test_resume_copies_only_what_changed(void **state)
{
    (void)state;
    open_filled(RAID_1, 2);
    /* It takes the first write into its cache, and loses it. */
    sim_disks_fail_flush(bench->disks, bench_disk(bench, 1), 1, SIM_FOR_GOOD);
    assert_int_equal(bench_write(bench->rank, 0, STRIP_BYTES, 2, RANK_PIECE_PRECIOUS), 0);
    assert_int_equal(bench_write(bench->rank, MIB, 512, 2, RANK_PIECE_PRECIOUS), 0);
    sim_disk_heal(bench->disks, bench_disk(bench, 1));
    sim_disks_reset_counters(bench->disks);
    assert_int_equal(bench_resume(bench, 0), 0);
    assert_cannot_be_removed(0);
    bench_settle(bench);
    assert_int_equal(written_to(1), 2 * STRIP_BYTES);
    assert_int_equal(bench_scrub(bench), 0);
}

static void test_a_rebuild_copies_what_is_in_use_and_resumes(void **state)
{
    (void)state;
    open_filled(RAID_5, 4);
    assert_int_equal(bench_replace(bench, 2), 0);
    assert_int_equal(status_now().task, RANK_TASK_REBUILD);
    sim_disks_reset_counters(bench->disks);
    /* A step with no time does one window. */
    assert_int_equal(pass_step(bench->rank, RANK_TASK_REBUILD, 0), 0);
    rank_stop(bench->rank, true);
    assert_int_equal(bench_label(bench).members[2].rebuilt_bytes, 16 * STRIP_BYTES);
    restart();
    rank_mark_unused(bench->rank, size / 2, size / 2);
    struct pass_measure measure = pass_measure(bench->rank, RANK_TASK_REBUILD);
    assert_int_equal(measure.done_bytes, 16 * STRIP_BYTES);
    assert_int_equal(measure.total_bytes, 32 * STRIP_BYTES);
    bench_settle(bench);
    assert_int_equal(written_to(2), 32 * STRIP_BYTES);
    assert_int_equal(bench_label(bench).members[2].state, MEMBER_OK);
    kill_member(0);
    assert_true(bench_holds(bench->rank, 0, size / 2, 1));
}

static void test_what_a_rebuild_cannot_read_stays_an_error(void **state)
{
    (void)state;
    open_filled(RAID_5, 3);
    spoil(1, 0, 512);
    assert_int_equal(bench_replace(bench, 0), 0);
    bench_settle(bench);
    restart();
    assert_int_equal(bench_state(bench), RANK_DEGRADED);
    assert_cannot_be_removed(2);
    AUTO_FREE void *data = must_alloc_aligned(BLOCK_BYTES);
    assert_int_equal(rank_read_and_wait(bench->rank, 0, data, BLOCK_BYTES), -EIO);
    assert_int_equal(rank_read_and_wait(bench->rank, STRIP_BYTES, data, BLOCK_BYTES), -EIO);
    assert_true(bench_holds(bench->rank, BLOCK_BYTES, STRIP_BYTES - BLOCK_BYTES, 1));
    assert_true(bench_holds(bench->rank, 2 * STRIP_BYTES, size - 2 * STRIP_BYTES, 1));
    assert_int_equal(bench_write(bench->rank, 0, 2 * STRIP_BYTES, 2, RANK_PIECE_PRECIOUS), 0);
    assert_int_equal(bench_state(bench), RANK_OK);
    assert_true(bench_holds(bench->rank, 0, 2 * STRIP_BYTES, 2));
}

static void test_a_rebuild_stops_at_too_many_holes(void **state)
{
    (void)state;
    open_filled(RAID_1, 2);
    struct sim_image *sound = sim_disk_save(bench->disks, bench_disk(bench, 1));
    for (uint64_t row = 0; row <= RANK_HOLES_MAX; row++)
        spoil(1, row * STRIP_BYTES, 512);
    assert_int_equal(bench_replace(bench, 0), 0);
    bench_settle(bench);
    assert_int_equal(status_now().members[0].state, MEMBER_REBUILDING);
    assert_int_equal(bench_state(bench), RANK_DEGRADED);

    /* The sectors turn out readable after all. */
    sim_disk_wipe(bench->disks, bench_disk(bench, 1));
    sim_disk_restore(bench->disks, bench_disk(bench, 1), sound);
    sim_image_free(sound);
    assert_int_equal(bench_resume(bench, 0), 0);
    assert_int_equal(bench_scrub(bench), 0);
    assert_int_equal(bench_state(bench), RANK_OK);
    kill_member(1);
    assert_true(bench_holds(bench->rank, 0, size, 1));
}

static void scrub_outvotes(enum raid_level level, unsigned members)
{
    open_filled(level, members);
    uint64_t rotten = rot(0, 0, MIB) + rot(2, MIB, MIB);
    spoil(1, 3 * MIB, 512);
    assert_int_equal(bench_scrub(bench), rotten);
    assert_int_equal(written_to(1), BLOCK_BYTES);
    assert_true(bench_label(bench).scrubbed_unix_s > 0);
    assert_true(bench_holds(bench->rank, 0, size, 1));
    assert_int_equal(bench_scrub(bench), 0);
}

static void test_a_scrub_finds_the_wrong_member_of_raid6(void **state)
{
    (void)state;
    scrub_outvotes(RAID_6, 5);
}

static void test_a_scrub_finds_the_wrong_copy_of_three(void **state)
{
    (void)state;
    scrub_outvotes(RAID_1, 3);
}

static void test_a_resync_outlives_a_crash_and_trusts_the_data(void **state)
{
    (void)state;
    open_filled(RAID_6, 4);
    rot(2, 0, STRIP_BYTES);
    rot(3, 0, STRIP_BYTES);
    struct error error;
    assert_int_equal(rank_resync(bench->rank, &error), 0);
    restart();
    assert_int_equal(status_now().task, RANK_TASK_RESYNC);
    bench_settle(bench);
    assert_false(bench_label(bench).needs_resync);
    kill_member(0);
    kill_member(1);
    assert_true(bench_holds(bench->rank, 0, size, 1));
}

static bool equals(const void *data, size_t length, void *expected)
{
    return memcmp(data, expected, length) == 0;
}

static void test_verified_reads_search_the_redundancy(void **state)
{
    (void)state;
    const struct {
        enum raid_level level;
        unsigned members;
        uint32_t rotten;
        int result;
    } cases[] = {{RAID_0, 2, 1, -EBADMSG}, {RAID_1, 3, 3, 0},        {RAID_10, 4, 9, 0},
                 {RAID_5, 4, 2, 0},        {RAID_5, 4, 3, -EBADMSG}, {RAID_6, 5, 5, 0}};
    AUTO_FREE void *data = must_alloc_aligned(MIB);
    AUTO_FREE void *expected = must_alloc_aligned(MIB);
    bench_pattern(expected, 0, MIB, 1);
    for (size_t i = 0; i < ARRAY_LENGTH(cases); i++) {
        if (i > 0)
            bench_destroy(bench);
        open_filled(cases[i].level, cases[i].members);
        for (unsigned member = 0; member < cases[i].members; member++)
            if (cases[i].rotten >> member & 1)
                rot(member, 0, STRIP_BYTES);
        assert_int_equal(rank_read_verified(bench->rank, 0, data, MIB, equals, expected),
                         cases[i].result);
        if (cases[i].result == 0) {
            assert_memory_equal(data, expected, MIB);
            assert_int_equal(bench_scrub(bench), 0);
        }
    }
}

int main(void)
{
    log_set_level(LOG_LEVEL_ERROR);
    const struct CMUnitTest tests[] = {
        cmocka_unit_test_teardown(test_bad_sectors_are_reconstructed_and_rewritten, destroy),
        cmocka_unit_test_teardown(test_a_write_mends_the_bad_sector_that_it_reads, destroy),
        cmocka_unit_test_teardown(test_without_redundancy_a_bad_sector_is_an_error, destroy),
        cmocka_unit_test_teardown(test_a_stalled_member_is_dropped_and_recorded, destroy),
        cmocka_unit_test_teardown(test_no_write_succeeds_until_the_drop_is_recorded, destroy),
        cmocka_unit_test_teardown(test_a_loose_cable_makes_no_member_stale, destroy),
        cmocka_unit_test_teardown(test_what_is_read_after_a_resume_is_durable, destroy),
        cmocka_unit_test_teardown(test_resume_copies_only_what_changed, destroy),
        cmocka_unit_test_teardown(test_a_rebuild_copies_what_is_in_use_and_resumes, destroy),
        cmocka_unit_test_teardown(test_what_a_rebuild_cannot_read_stays_an_error, destroy),
        cmocka_unit_test_teardown(test_a_rebuild_stops_at_too_many_holes, destroy),
        cmocka_unit_test_teardown(test_a_scrub_finds_the_wrong_member_of_raid6, destroy),
        cmocka_unit_test_teardown(test_a_scrub_finds_the_wrong_copy_of_three, destroy),
        cmocka_unit_test_teardown(test_a_resync_outlives_a_crash_and_trusts_the_data, destroy),
        cmocka_unit_test_teardown(test_verified_reads_search_the_redundancy, destroy),
    };
    return cmocka_run_group_tests(tests, NULL, NULL);
}
