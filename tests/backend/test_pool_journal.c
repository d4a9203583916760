/* The journal's mirrors and the stride logs' space: loss, replacement and adoption. */
#include <string.h>

#include "base/log.h"
#include "base/memory.h"
#include "base/thread.h"
#include "tests/support/pool_fixture.h"

static int replace(struct pool_bench *bench, const char *old_path, const char *new_path)
{
    return pool_replace_journal_device(bench->pool, old_path, new_path, false, &bench->error);
}

/* Good until the next call. */
static const struct log_space *log_of(struct pool_bench *bench, const char *name)
{
    static struct log_space space;
    pool_get_log(bench->pool, name, &space);
    return &space;
}

static struct pool_bench *launch_with_log(const char *journal, const char *log)
{
    struct pool_bench *bench = pool_bench_create(1, journal, RAID_1, "d0 d1");
    pool_bench_list(&bench->logs[0].devices, log);
    pool_bench_format(bench);
    pool_bench_start(bench);
    return bench;
}

static void a_mirror_that_fails_is_stale_before_the_write_returns(void **state)
{
    (void)state;
    struct pool_bench *bench = pool_bench_launch("j0 j1", RAID_JBOD, "d0");
    sim_disks_fail_write(bench->disks, "j0", 1, SIM_ONCE);
    assert_done(bench, pool_bench_write_journal(bench, 1));
    assert_int_equal(bench->events[POOL_EVENT_DEVICE_FAILED], 1);
    pool_bench_crash(bench);

    sim_disk_unplug(bench->disks, "j1");
    assert_refused(bench, pool_bench_try_start(bench, 0), "j1 does not exist");
    sim_disk_heal(bench->disks, "j1");
    pool_bench_start(bench);
    assert_int_equal(pool_bench_read_journal(bench, 0), -ENODEV);
    assert_int_equal(pool_bench_read_journal(bench, 1), 1);

    assert_done(bench, replace(bench, "j0", "j0"));
    assert_string_equal(pool_bench_mirrors(bench), "oo");
    assert_int_equal(pool_bench_read_journal(bench, 0), 1);
    pool_bench_destroy(bench);
}

static void a_mirror_that_misses_a_start_is_stale_before_the_first_write(void **state)
{
    (void)state;
    struct pool_bench *bench = pool_bench_launch("j0 j1", RAID_JBOD, "d0");
    pool_bench_crash(bench);
    sim_disk_fail(bench->disks, "j0");
    assert_done(bench, pool_open(&bench->config, 0, &bench->pool, &bench->error));
    assert_done(bench, pool_bench_write_journal(bench, 2));
    pool_bench_crash(bench);
    sim_disk_heal(bench->disks, "j0");
    pool_bench_start(bench);
    assert_string_equal(pool_bench_mirrors(bench), "xo");
    pool_bench_destroy(bench);
}

static void a_mirror_that_hangs_is_dropped(void **state)
{
    (void)state;
    struct pool_bench *bench = pool_bench_create(1, "j0 j1", RAID_JBOD, "d0");
    bench->config.device_timeout_ms = 1000;
    pool_bench_format(bench);
    pool_bench_start(bench);
    sim_disk_stall(bench->disks, "j1");
    assert_done(bench, pool_bench_write_journal(bench, 2));
    assert_string_equal(pool_bench_mirrors(bench), "ox");
    pool_bench_destroy(bench);
}

static void the_failure_of_all_mirrors_drops_none(void **state)
{
    (void)state;
    struct pool_bench *bench = pool_bench_launch("j0 j1", RAID_JBOD, "d0");
    sim_disk_fail(bench->disks, "j0");
    sim_disk_fail(bench->disks, "j1");
    assert_int_equal(pool_bench_write_journal(bench, 1), -EIO);
    pool_bench_stop(bench, false);
    sim_disk_heal(bench->disks, "j0");
    sim_disk_heal(bench->disks, "j1");
    pool_bench_start(bench);
    assert_string_equal(pool_bench_mirrors(bench), "oo");
    pool_bench_destroy(bench);
}

struct writer {
    struct pool_bench *bench;
    _Atomic bool stop;
    uint8_t last;
    int error;
};

static void *keep_writing(void *argument)
{
    struct writer *writer = argument;
    do
        writer->error = pool_bench_write_journal(writer->bench, ++writer->last);
    while (!writer->stop && !writer->error);
    return NULL;
}

static void the_only_mirror_is_replaced_under_writes(void **state)
{
    (void)state;
    struct pool_bench *bench = pool_bench_launch("j0", RAID_JBOD, "d0");
    sim_disk_add_bad_sectors(bench->disks, "j0", 5 * MIB, SEGMENT_BYTES);
    struct writer writer = {.bench = bench};
    struct thread thread = thread_start("writer", keep_writing, &writer);
    int code = replace(bench, "j0", "j1");
    writer.stop = true;
    thread_join(thread);
    assert_done(bench, code);
    assert_int_equal(writer.error, 0);

    pool_bench_crash(bench);
    pool_bench_start(bench); /* the configuration still names j0 */
    assert_int_equal(pool_bench_read_journal(bench, 0), writer.last);
    pool_bench_stop(bench, true);
    pool_bench_start(bench);
    assert_string_equal(pool_bench_mirrors(bench), "o");
    pool_bench_destroy(bench);
}

static void an_unfit_mirror_changes_nothing(void **state)
{
    (void)state;
    struct pool_bench *bench = launch_with_log("j0 j1", "s0");
    sim_disk_add(bench->disks, "tiny", 8 * MIB, 0);
    sim_disks_reset_counters(bench->disks);
    assert_refused(bench, replace(bench, "j2", "s1"), "not a device of the journal");
    assert_refused(bench, replace(bench, "j0", "tiny"), "too small");
    assert_refused(bench, replace(bench, "j0", "j1"), "a mirror of the journal");
    assert_refused(bench, replace(bench, "j0", "d1"), "a member of rank r0");
    assert_refused(bench, replace(bench, NULL, "s0"), "stride log of cache default");
    assert_int_equal(sim_disk_counters(bench->disks, NULL).writes, 0);

    sim_disks_fail_write(bench->disks, "j2", 4, SIM_FOR_GOOD);
    assert_refused(bench, replace(bench, "j0", "j2"), "cannot write to j2");
    assert_string_equal(pool_bench_mirrors(bench), "oo");
    assert_done(bench, replace(bench, NULL, "s1"));
    assert_string_equal(pool_bench_mirrors(bench), "ooo");
    pool_bench_destroy(bench);
}

static void after_a_drain_a_blank_ssd_is_adopted(void **state)
{
    (void)state;
    static const char *const successors[] = {"j0", "j2"};
    for (size_t i = 0; i < ARRAY_LENGTH(successors); i++) {
        struct pool_bench *bench = launch_with_log("j0", "j0");
        uint64_t identity = log_of(bench, "default")->identity;
        assert_done(bench, pool_bench_write(bench, 5));
        pool_bench_stop(bench, true);
        sim_disk_unplug(bench->disks, "j0");
        assert_refused(bench, pool_bench_try_start(bench, 0), "a blank one will do");

        sim_disk_wipe(bench->disks, "j0");
        sim_disk_heal(bench->disks, successors[i]);
        pool_bench_list(&bench->config.journal_devices, successors[i]);
        pool_bench_list(&bench->logs[0].devices, successors[i]);
        pool_bench_start(bench);
        assert_int_equal(pool_bench_read(bench), 5);
        assert_string_equal(pool_bench_mirrors(bench), "o");
        const struct log_space *log = log_of(bench, "default");
        assert_non_null(log->regions[0].device);
        assert_true(log->identity != identity && log->regions[0].offset > JOURNAL_BYTES_MIN);
        pool_bench_crash(bench);
        pool_bench_start(bench);
        pool_bench_destroy(bench);
    }
}

static void a_last_known_path_is_adopted_only_if_it_holds_zeros(void **state)
{
    (void)state;
    struct pool_bench *bench = pool_bench_launch("j0", RAID_JBOD, "d0");
    assert_done(bench, replace(bench, "j0", "j1"));
    pool_bench_stop(bench, true);
    sim_disk_unplug(bench->disks, "j0");
    sim_disk_wipe(bench->disks, "j1");
    sim_disk_poke(bench->disks, "j1", 5000, "somebody's", 10);
    sim_disks_reset_counters(bench->disks);
    assert_refused(bench, pool_bench_try_start(bench, 0), "a blank one will do");
    assert_int_equal(sim_disk_counters(bench->disks, NULL).writes, 0);
    sim_disk_wipe(bench->disks, "j1");
    pool_bench_start(bench);
    pool_bench_destroy(bench);
}

static void a_lost_or_older_journal_needs_consent(void **state)
{
    (void)state;
    for (int older = 0; older < 2; older++) {
        struct pool_bench *bench = launch_with_log("j0", "s0");
        uint64_t identity = log_of(bench, "default")->identity;
        assert_done(bench, pool_bench_write(bench, 5));
        struct sim_image *image = sim_disk_save(bench->disks, "j0");
        pool_bench_stop(bench, false);
        if (older)
            sim_disk_restore(bench->disks, "j0", image);
        else
            sim_disk_wipe(bench->disks, "j0");
        sim_image_free(image);
        sim_disk_poke(bench->disks, "d1", 2 * MIB, "half a write", 12);
        assert_refused(bench, pool_bench_try_start(bench, 0), "--accept-journal-loss");

        assert_done(bench, pool_bench_try_start(bench, POOL_OPEN_ACCEPT_JOURNAL_LOSS));
        assert_true(pool_journal_is_blank(bench->pool));
        assert_int_not_equal(log_of(bench, "default")->identity, identity);
        pool_bench_wait(bench);
        char one[12], other[12];
        sim_disk_peek(bench->disks, "d0", 2 * MIB, one, sizeof one);
        sim_disk_peek(bench->disks, "d1", 2 * MIB, other, sizeof other);
        assert_memory_equal(one, other, sizeof one);
        pool_bench_destroy(bench);
    }
}

static void consent_alone_does_not_drop_a_journal(void **state)
{
    (void)state;
    struct pool_bench *bench = pool_bench_launch("j0", RAID_JBOD, "d0");
    pool_bench_crash(bench);
    assert_done(bench, pool_bench_try_start(bench, POOL_OPEN_ACCEPT_JOURNAL_LOSS));
    assert_false(pool_journal_is_blank(bench->pool));
    pool_bench_crash(bench);
    assert_done(bench, pool_bench_try_start(bench, POOL_OPEN_DISCARD_JOURNAL));
    assert_true(pool_journal_is_blank(bench->pool));
    pool_bench_destroy(bench);
}

static void the_journal_grows_after_a_drain_and_the_log_makes_room(void **state)
{
    (void)state;
    struct pool_bench *bench = launch_with_log("j0", "j0");
    pool_bench_stop(bench, false);
    bench->config.journal_bytes += 4 * MIB;
    pool_bench_start(bench);
    assert_int_equal(journal_area_size(pool_journal_area(bench->pool)), JOURNAL_BYTES_MIN);
    uint64_t offset = log_of(bench, "default")->regions[0].offset;
    pool_bench_stop(bench, true);
    pool_bench_start(bench);
    assert_int_equal(journal_area_size(pool_journal_area(bench->pool)), 20 * MIB);
    assert_int_equal(log_of(bench, "default")->regions[0].offset, offset + 4 * MIB);

    /* With no room left for it, the log must not lie under the journal. */
    pool_bench_stop(bench, true);
    bench->config.journal_bytes = 36 * MIB;
    pool_bench_start(bench);
    assert_null(log_of(bench, "default")->regions[0].device);
    pool_bench_crash(bench);
    pool_bench_start(bench);
    assert_null(log_of(bench, "default")->regions[0].device);
    pool_bench_destroy(bench);
}

static void a_log_keeps_its_identity_while_its_devices_are_the_same(void **state)
{
    (void)state;
    struct pool_bench *bench = launch_with_log("j0", "s0 s1");
    uint64_t identity = log_of(bench, "default")->identity;
    pool_bench_crash(bench);
    sim_disk_fail(bench->disks, "s1");
    pool_bench_start(bench);
    const struct log_space *log = log_of(bench, "default");
    assert_true(log->regions[0].device && !log->regions[1].device && log->regions[1].length);

    pool_bench_crash(bench);
    sim_disk_heal(bench->disks, "s1");
    pool_bench_list(&bench->logs[0].devices, "s1 s0");
    pool_bench_start(bench);
    log = log_of(bench, "default");
    assert_int_equal(log->identity, identity);
    assert_string_equal(log->paths[0], "s0");

    pool_bench_crash(bench);
    pool_bench_list(&bench->logs[0].devices, "s0");
    pool_bench_list(&bench->logs[1].devices, "s1");
    pool_bench_start(bench);
    assert_int_not_equal(log_of(bench, "default")->identity, identity);
    assert_non_null(log_of(bench, "other")->regions[0].device);
    pool_bench_destroy(bench);
}

static void a_live_change_of_a_log_lasts_until_the_configuration_changes(void **state)
{
    (void)state;
    struct pool_bench *bench = launch_with_log("j0", "s0");
    struct log_config change = {.name = "default", .level = RAID_1};
    pool_bench_list(&change.devices, "s1 d0");
    sim_disks_reset_counters(bench->disks);
    assert_refused(bench, pool_set_log(bench->pool, &change, true, &bench->error), "rank r0");
    assert_int_equal(sim_disk_counters(bench->disks, NULL).writes, 0);

    struct device *old = log_of(bench, "default")->regions[0].device;
    pool_bench_list(&change.devices, "s1 j0");
    assert_done(bench, pool_set_log(bench->pool, &change, false, &bench->error));
    assert_int_equal(device_flush(old), 0);
    pool_release_old_logs(bench->pool);
    pool_bench_list(&change.devices, "");

    pool_bench_crash(bench);
    pool_bench_start(bench);
    assert_int_equal(log_of(bench, "default")->count, 2);
    assert_non_null(log_of(bench, "default")->regions[0].device);
    pool_bench_crash(bench);
    pool_bench_list(&bench->logs[0].devices, "");
    pool_bench_start(bench);
    assert_int_equal(log_of(bench, "default")->count, 0);
    pool_bench_destroy(bench);
}

int main(void)
{
    log_set_level(LOG_LEVEL_ERROR);
    const struct CMUnitTest tests[] = {
        cmocka_unit_test(a_mirror_that_fails_is_stale_before_the_write_returns),
        cmocka_unit_test(a_mirror_that_misses_a_start_is_stale_before_the_first_write),
        cmocka_unit_test(a_mirror_that_hangs_is_dropped),
        cmocka_unit_test(the_failure_of_all_mirrors_drops_none),
        cmocka_unit_test(the_only_mirror_is_replaced_under_writes),
        cmocka_unit_test(an_unfit_mirror_changes_nothing),
        cmocka_unit_test(after_a_drain_a_blank_ssd_is_adopted),
        cmocka_unit_test(a_last_known_path_is_adopted_only_if_it_holds_zeros),
        cmocka_unit_test(a_lost_or_older_journal_needs_consent),
        cmocka_unit_test(consent_alone_does_not_drop_a_journal),
        cmocka_unit_test(the_journal_grows_after_a_drain_and_the_log_makes_room),
        cmocka_unit_test(a_log_keeps_its_identity_while_its_devices_are_the_same),
        cmocka_unit_test(a_live_change_of_a_log_lasts_until_the_configuration_changes),
    };
    return cmocka_run_group_tests(tests, NULL, NULL);
}
