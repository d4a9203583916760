/* Sound members and journal mirrors that are replaced, with the power cut at every write. */
#include <string.h>

#include "backend/rank/admin.h"
#include "base/log.h"
#include "base/memory.h"
#include "base/thread.h"
#include "tests/support/pool_fixture.h"

static int replace(struct pool_bench *bench, const char *old_path, const char *new_path)
{
    return pool_replace_member(bench->pool, "r0", old_path, new_path, false, &bench->error);
}

static struct member_status first_member(struct pool_bench *bench)
{
    AUTO_FREE struct rank_status *status = must_calloc(1, sizeof *status);
    rank_get_status(pool_rank(bench->pool, 0), status);
    return status->members[0];
}

/* The rank's thread is stopped, so the copy waits for a restart. */
static struct pool_bench *begin_replacement(enum raid_level level, const char *members)
{
    struct pool_bench *bench = pool_bench_launch("j0", level, members);
    assert_done(bench, pool_bench_write(bench, 1));
    rank_stop(pool_rank(bench->pool, 0), false);
    assert_done(bench, replace(bench, "d0", "d7"));
    return bench;
}

static void assert_d7_serves(struct pool_bench *bench, int byte)
{
    pool_bench_wait(bench);
    pool_bench_crash(bench);
    sim_disk_unplug(bench->disks, "d0");
    pool_bench_start(bench);
    assert_string_equal(first_member(bench).path, "d7");
    assert_int_equal(first_member(bench).state, MEMBER_OK);
    assert_int_equal(pool_bench_read(bench), byte);
    pool_bench_destroy(bench);
}

/* False if the power outlasted the replacement. */
static bool cut_replacement_at(enum raid_level level, const char *members, uint64_t nth_write)
{
    struct pool_bench *bench = pool_bench_launch("j0", level, members);
    assert_done(bench, pool_bench_write(bench, 1));
    sim_disks_cut_power_at(bench->disks, nth_write);
    int code = replace(bench, "d0", "d7");
    while (!code && sim_disks_have_power(bench->disks) && first_member(bench).successor[0])
        thread_sleep(100000);
    bool was_cut = !sim_disks_have_power(bench->disks);
    pool_bench_crash(bench);

    pool_bench_start(bench);
    assert_int_equal(pool_bench_read(bench), 1);
    assert_done(bench, pool_bench_write(bench, 2));
    pool_bench_wait(bench);
    if (code && strcmp(first_member(bench).path, "d0") == 0)
        assert_done(bench, replace(bench, "d0", "d7"));
    assert_d7_serves(bench, 2);
    return was_cut;
}

static void a_replacement_survives_a_power_cut_at_any_write(void **state)
{
    (void)state;
    for (uint64_t nth = 1; cut_replacement_at(RAID_JBOD, "d0", nth);)
        nth++;
    for (uint64_t nth = 1; cut_replacement_at(RAID_5, "d0 d1 d2", nth);)
        nth++;
}

static void a_replacement_can_be_called_off(void **state)
{
    (void)state;
    struct pool_bench *bench = begin_replacement(RAID_1, "d0 d1");
    assert_refused(bench, replace(bench, "d0", "d6"), "being replaced");
    assert_refused(bench, replace(bench, "d1", "d7"), "in use");
    assert_done(bench, replace(bench, "d0", "d0"));
    pool_bench_crash(bench);
    pool_bench_start(bench);
    assert_string_equal(first_member(bench).successor, "");
    assert_done(bench, replace(bench, "d0", "d7"));
    assert_d7_serves(bench, 1);
}

static void a_successor_that_was_away_begins_again(void **state)
{
    (void)state;
    struct pool_bench *bench = begin_replacement(RAID_0, "d0 d1");
    pool_bench_crash(bench);
    sim_disk_unplug(bench->disks, "d7");
    pool_bench_start(bench);
    assert_done(bench, pool_bench_write(bench, 2));
    assert_true(first_member(bench).successor_failed);
    assert_refused(bench, pool_resume_rank(bench->pool, "r0", NULL, &bench->error), "not returned");
    sim_disk_heal(bench->disks, "d7");
    assert_done(bench, pool_resume_rank(bench->pool, "r0", NULL, &bench->error));
    assert_d7_serves(bench, 2);
}

static void the_old_member_may_be_gone_at_the_next_start(void **state)
{
    (void)state;
    struct pool_bench *bench = begin_replacement(RAID_5, "d0 d1 d2");
    pool_bench_crash(bench);
    sim_disk_unplug(bench->disks, "d0");
    pool_bench_start(bench);
    assert_d7_serves(bench, 1);
}

static void the_last_good_copy_can_be_replaced(void **state)
{
    (void)state;
    struct pool_bench *bench = pool_bench_launch("j0", RAID_1, "d0 d1");
    sim_disk_unplug(bench->disks, "d1");
    assert_done(bench, pool_bench_write(bench, 3));
    assert_done(bench, replace(bench, "d0", "d7"));
    assert_d7_serves(bench, 3);
}

static void a_journal_mirror_is_copied_from_the_one_that_it_replaces(void **state)
{
    (void)state;
    struct pool_bench *bench = pool_bench_launch("j0 j1", RAID_JBOD, "d0");
    assert_done(bench, pool_bench_write_journal(bench, 5));
    assert_true(sim_disk_rot(bench->disks, "j0", 2 * MIB, BENCH_SSD_BYTES - 2 * MIB, 100));
    assert_done(bench, pool_replace_journal_device(bench->pool, "j1", "j2", false, &bench->error));
    assert_int_equal(pool_bench_read_journal(bench, 1), 5);
    pool_bench_destroy(bench);
}

int main(void)
{
    log_set_level(LOG_LEVEL_ERROR);
    const struct CMUnitTest tests[] = {
        cmocka_unit_test(a_replacement_survives_a_power_cut_at_any_write),
        cmocka_unit_test(a_replacement_can_be_called_off),
        cmocka_unit_test(a_successor_that_was_away_begins_again),
        cmocka_unit_test(the_old_member_may_be_gone_at_the_next_start),
        cmocka_unit_test(the_last_good_copy_can_be_replaced),
        cmocka_unit_test(a_journal_mirror_is_copied_from_the_one_that_it_replaces),
    };
    return cmocka_run_group_tests(tests, NULL, NULL);
}
