/* Members that go, return and are replaced, as the labels remember it. */
#include <unistd.h>

#include "base/clock.h"
#include "base/log.h"
#include "base/memory.h"
#include "base/thread.h"
#include "tests/support/pool_fixture.h"

static int replace(struct pool_bench *bench, const char *old_path, const char *new_path)
{
    return pool_replace_member(bench->pool, "r0", old_path, new_path, false, &bench->error);
}

static int resume(struct pool_bench *bench)
{
    return pool_resume_rank(bench->pool, "r0", NULL, &bench->error);
}

static void a_stale_member_is_not_trusted_even_when_it_is_alone(void **state)
{
    (void)state;
    struct pool_bench *bench = pool_bench_launch("j0", RAID_1, "d0 d1");
    assert_done(bench, pool_bench_write(bench, 1));
    sim_disk_unplug(bench->disks, "d0");
    assert_done(bench, pool_bench_write(bench, 2));
    pool_bench_crash(bench);

    sim_disk_heal(bench->disks, "d0");
    sim_disk_unplug(bench->disks, "d1");
    assert_refused(bench, pool_bench_try_start(bench, 0), "d1 does not exist");
    sim_disk_heal(bench->disks, "d1");
    pool_bench_start(bench);
    assert_string_equal(pool_bench_members(bench), "xo");
    assert_done(bench, resume(bench));
    pool_bench_wait(bench);
    sim_disk_unplug(bench->disks, "d1");
    assert_int_equal(pool_bench_read(bench), 2);
    pool_bench_destroy(bench);
}

static void two_halves_that_ran_apart_are_not_joined(void **state)
{
    (void)state;
    struct pool_bench *bench = pool_bench_launch("j0 j1", RAID_1, "d0 d1");
    static const char *const halves[2][2] = {{"j0", "d0"}, {"j1", "d1"}};
    for (int half = 0; half < 2; half++) {
        pool_bench_crash(bench);
        for (int i = 0; i < 2; i++) {
            sim_disk_heal(bench->disks, halves[half][i]);
            sim_disk_unplug(bench->disks, halves[!half][i]);
        }
        pool_bench_start(bench);
        assert_done(bench, pool_bench_write(bench, half + 1));
    }
    sim_disk_heal(bench->disks, "j0");
    sim_disk_heal(bench->disks, "d0");
    assert_refused(bench, resume(bench), "used apart");
    pool_bench_crash(bench);
    assert_refused(bench, pool_bench_try_start(bench, 0), "used apart");

    sim_disk_unplug(bench->disks, "j0");
    sim_disk_unplug(bench->disks, "d0");
    pool_bench_start(bench);
    sim_disk_heal(bench->disks, "d0");
    assert_done(bench, replace(bench, "d0", "d0"));
    pool_bench_wait(bench);
    sim_disk_unplug(bench->disks, "d1");
    assert_int_equal(pool_bench_read(bench), 2);
    pool_bench_destroy(bench);
}

static void an_older_image_of_a_member_is_not_trusted(void **state)
{
    (void)state;
    struct pool_bench *bench = pool_bench_launch("j0", RAID_1, "d0 d1");
    struct sim_image *image = sim_disk_save(bench->disks, "d0");
    assert_done(bench, pool_bench_write(bench, 9));
    pool_bench_stop(bench, true);
    sim_disk_restore(bench->disks, "d0", image);
    sim_image_free(image);
    pool_bench_start(bench);
    assert_string_equal(pool_bench_members(bench), "xo");
    assert_refused(bench, resume(bench), "older image");
    assert_int_equal(pool_bench_read(bench), 9);
    pool_bench_destroy(bench);
}

static void a_member_that_comes_back_blank_gets_no_label(void **state)
{
    (void)state;
    struct pool_bench *bench = pool_bench_launch("j0", RAID_0, "d0 d1");
    sim_disk_fail(bench->disks, "d1");
    assert_int_not_equal(pool_bench_write(bench, 1), 0);
    sim_disk_wipe(bench->disks, "d1");
    sim_disk_heal(bench->disks, "d1");
    pool_bench_stop(bench, false);
    pool_bench_start(bench);
    assert_string_equal(pool_bench_members(bench), "ox");
    pool_bench_destroy(bench);
}

static void a_loose_cable_costs_nothing(void **state)
{
    (void)state;
    for (int restart = 0; restart < 2; restart++) {
        struct pool_bench *bench = pool_bench_launch("j0", RAID_5, "d0 d1 d2 d3");
        assert_done(bench, pool_bench_write(bench, 1));
        sim_disk_unplug(bench->disks, "d1");
        sim_disk_unplug(bench->disks, "d2");
        assert_int_not_equal(pool_bench_write(bench, 1), 0);
        assert_int_equal(bench->events[POOL_EVENT_RANK_FAILED], 1);
        if (restart) {
            pool_bench_stop(bench, false);
            pool_bench_start(bench);
        }
        assert_true(rank_is_failed(pool_rank(bench->pool, 0)));
        assert_refused(bench, resume(bench), "has returned");
        sim_disk_heal(bench->disks, "d1");
        sim_disk_heal(bench->disks, "d2");
        assert_done(bench, resume(bench));
        assert_string_equal(pool_bench_members(bench), "oooo");
        assert_int_equal(pool_bench_read(bench), 1);
        pool_bench_destroy(bench);
    }
}

static void replace_and_add_survive_a_restart_with_no_edit(void **state)
{
    (void)state;
    struct pool_bench *bench = pool_bench_launch("j0", RAID_5, "d0 d1 d2");
    assert_done(bench, pool_bench_write(bench, 4));
    assert_done(bench, replace(bench, "d1", "d3"));
    pool_bench_list(&bench->ranks[1].devices, "d4 d5 d6");
    assert_done(bench, pool_add_rank(bench->pool, &bench->ranks[1], false, &bench->error));
    assert_refused(bench, pool_add_rank(bench->pool, &bench->ranks[1], false, &bench->error),
                   "rank r1 already");
    pool_bench_wait(bench);
    pool_bench_crash(bench);

    sim_disk_unplug(bench->disks, "d0");
    pool_bench_start(bench);
    assert_string_equal(pool_bench_members(bench), "xoo");
    assert_int_equal(pool_bench_read(bench), 4);
    assert_int_equal(pool_rank_count(bench->pool), 2);
    assert_false(rank_is_failed(pool_rank(bench->pool, 1)));
    pool_bench_destroy(bench);
}

static void an_unfit_replacement_is_refused_untouched(void **state)
{
    (void)state;
    struct pool_bench *other = pool_bench_launch("j0", RAID_JBOD, "d0");
    struct pool_bench *bench = pool_bench_launch("j0", RAID_1, "d0 d1");
    struct sim_image *foreign = sim_disk_save(other->disks, "d0");
    sim_disk_restore(bench->disks, "d4", foreign);
    sim_image_free(foreign);
    sim_disk_add(bench->disks, "small", BENCH_HDD_BYTES - MIB, 0);
    sim_disk_poke(bench->disks, "d2", 0, "LUKS\xba\xbe\0\1", 8);
    sim_disk_unplug(bench->disks, "d1");
    assert_done(bench, pool_bench_write(bench, 1));

    sim_disks_reset_counters(bench->disks);
    assert_refused(bench, replace(bench, "d7", "d3"), "not a member");
    assert_refused(bench, replace(bench, "d1", "nowhere"), "does not exist");
    assert_refused(bench, replace(bench, "d1", "small"), "too small");
    assert_refused(bench, replace(bench, "d1", "d0"), "in use");
    assert_refused(bench, replace(bench, "d1", "j0"), "in use");
    assert_refused(bench, replace(bench, "d1", "d2"), "encrypted volume");
    assert_refused(bench, pool_replace_member(bench->pool, "r0", "d1", "d4", true, &bench->error),
                   "another strided pool");
    assert_int_equal(sim_disk_counters(bench->disks, NULL).writes, 0);

    assert_done(bench, pool_replace_member(bench->pool, "r0", "d1", "d2", true, &bench->error));
    pool_bench_destroy(other);
    pool_bench_destroy(bench);
}

static void the_smallest_sound_spare_steps_in(void **state)
{
    (void)state;
    struct pool_bench *bench = pool_bench_create(1, "j0", RAID_1, "d0 d1");
    pool_bench_list(&bench->config.spares, "s0 d2");
    pool_bench_format(bench);
    pool_bench_start(bench);
    assert_done(bench, pool_add_spare(bench->pool, "d3", false, &bench->error));
    sim_disk_fail(bench->disks, "d2");
    sim_disk_fail(bench->disks, "d0");
    assert_done(bench, pool_bench_write(bench, 6));
    pool_bench_wait(bench);
    assert_string_equal(pool_bench_members(bench), "oo");
    assert_done(bench, pool_remove_spare(bench->pool, "s0", &bench->error));
    assert_refused(bench, pool_remove_spare(bench->pool, "d3", &bench->error), "not a spare");

    pool_bench_crash(bench);
    sim_disk_fail(bench->disks, "d1");
    pool_bench_start(bench);
    pool_bench_wait(bench);
    assert_string_equal(pool_bench_members(bench), "ox");
    assert_int_equal(pool_bench_read(bench), 6);
    pool_bench_destroy(bench);
}

static void await_scrubs(struct pool_bench *bench, unsigned count)
{
    for (uint64_t deadline_ns = clock_now_ns() + 60 * NS_PER_S;
         bench->events[POOL_EVENT_SCRUB_FINISHED] < count; usleep(10000))
        assert_true(clock_now_ns() < deadline_ns);
}

static _Atomic uint64_t calendar_s;

static uint64_t read_calendar(void)
{
    return calendar_s;
}

static void a_clock_that_was_wrong_does_not_end_the_schedule(void **state)
{
    (void)state;
    const uint64_t day_s = 86400, today_s = 20000 * day_s;
    const struct runtime *usual = checked_runtime;
    static struct runtime with_calendar;
    with_calendar = *runtime();
    with_calendar.unix_s = read_calendar;
    checked_runtime = &with_calendar;

    calendar_s = today_s + 3650 * day_s;
    struct pool_bench *bench = pool_bench_create(1, "j0", RAID_1, "d0 d1");
    bench->config.scrub_interval_s = day_s;
    pool_bench_format(bench);
    const uint64_t starts_s[] = {today_s, today_s + 3650 * day_s, today_s, today_s + day_s};
    for (unsigned i = 0; i < ARRAY_LENGTH(starts_s); i++) {
        calendar_s = starts_s[i];
        pool_bench_start(bench);
        await_scrubs(bench, i + 1);
        pool_bench_stop(bench, true);
    }
    assert_int_equal(bench->events[POOL_EVENT_SCRUB_FINISHED], ARRAY_LENGTH(starts_s));
    pool_bench_destroy(bench);
    checked_runtime = usual;
}

static void scrubs_come_on_schedule(void **state)
{
    (void)state;
    struct pool_bench *bench = pool_bench_create(1, "j0", RAID_1, "d0 d1");
    bench->config.scrub_interval_s = 1;
    pool_bench_format(bench);
    pool_bench_start(bench);
    await_scrubs(bench, 1);
    pool_bench_destroy(bench);
}

static void *add_spare(void *argument)
{
    struct pool_bench *bench = argument;
    return pool_add_spare(bench->pool, "d2", false, &bench->error) ? bench : NULL;
}

static void ignore_figure(struct stats_sink *sink, enum stats_type type, const char *name,
                          uint64_t value)
{
    (void)sink, (void)type, (void)name, (void)value;
}

static void looking_never_waits_for_a_hung_disk(void **state)
{
    (void)state;
    struct pool_bench *bench = pool_bench_launch("j0", RAID_JBOD, "d0");
    sim_disk_stall(bench->disks, "d0");
    struct thread thread = thread_start("admin", add_spare, bench);
    while (!sim_disk_counters(bench->disks, "d0").stalled)
        usleep(1000);
    assert_string_equal(pool_bench_mirrors(bench), "o");
    assert_string_equal(pool_bench_members(bench), "o");
    pool_report(bench->pool, &(struct stats_sink){.put = ignore_figure});
    sim_disk_heal(bench->disks, "d0");
    thread_join(thread);
    /* Had a look waited for the disk's timeout, the update would have failed. */
    assert_done(bench, pool_remove_spare(bench->pool, "d2", &bench->error));
    pool_bench_destroy(bench);
}

int main(void)
{
    log_set_level(LOG_LEVEL_ERROR);
    const struct CMUnitTest tests[] = {
        cmocka_unit_test(a_stale_member_is_not_trusted_even_when_it_is_alone),
        cmocka_unit_test(two_halves_that_ran_apart_are_not_joined),
        cmocka_unit_test(an_older_image_of_a_member_is_not_trusted),
        cmocka_unit_test(a_member_that_comes_back_blank_gets_no_label),
        cmocka_unit_test(a_loose_cable_costs_nothing),
        cmocka_unit_test(replace_and_add_survive_a_restart_with_no_edit),
        cmocka_unit_test(an_unfit_replacement_is_refused_untouched),
        cmocka_unit_test(the_smallest_sound_spare_steps_in),
        cmocka_unit_test(scrubs_come_on_schedule),
        cmocka_unit_test(a_clock_that_was_wrong_does_not_end_the_schedule),
        cmocka_unit_test(looking_never_waits_for_a_hung_disk),
    };
    return cmocka_run_group_tests(tests, NULL, NULL);
}
