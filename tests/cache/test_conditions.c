/* Each fault raises its condition, and mending it ends that. All runs in virtual time. */
#include <string.h>

#include "backend/journal/journal.h"
#include "base/clock.h"
#include "base/memory.h"
#include "base/thread.h"
#include "cache/admin/conditions.h"
#include "sim/scheduler.h"
#include "tests/support/program.h"
#include "tests/support/storage_bench.h"

#define VOLUME_BYTES (4 * MIB)
#define MEMBER_BYTES (64 * MIB)
#define LABELS_BYTES (2 * MIB)
#define LOOKS_MAX 1200

static struct storage_bench *bench;

/* Volume "v" holds pattern 2, on the ranks alone. */
static void launch_shape(struct storage_shape shape)
{
    shape.member_bytes = MEMBER_BYTES;
    shape.mirrored_journal = true;
    bench = storage_bench_launch(shape, test_seed());
    named_create(bench, "v", VOLUME_BYTES + TRACK_BYTES, NO_SETTINGS);
    assert_int_equal(named_write(bench, "v", 0, VOLUME_BYTES, 2), 0);
    storage_bench_go_cold(bench);
    bench->config.pool.watch_interval_ms = 1000;
    storage_bench_restart(bench);
}

static void launch(enum raid_level level, unsigned members)
{
    launch_shape((struct storage_shape){.level = level, .members = members});
}

static int finish(void **state)
{
    (void)state;
    storage_bench_finish(bench);
    return 0;
}

static struct pool *pool(void)
{
    return storage_pool(bench->storage);
}

static struct condition_list list_conditions(void)
{
    return storage_list_conditions(bench->storage,
                                   (struct health_limits){.nearly_full_percent = 90});
}

/* Waits for the condition, and returns the errors that it counts. */
static uint64_t await_condition(enum condition_kind kind, const char *object, enum health severity)
{
    for (unsigned looks = 0;; looks++) {
        AUTO_FREE_CONDITIONS struct condition_list list = list_conditions();
        for (size_t i = 0; i < list.count; i++)
            if (list.items[i].kind == kind && !strcmp(list.items[i].object, object)) {
                assert_int_equal(list.items[i].severity, severity);
                assert_true(conditions_health(&list) >= severity);
                return list.items[i].error_count;
            }
        if (looks == LOOKS_MAX)
            fail_msg("%s of %s is not raised, but: %s", condition_info(kind)->event, object,
                     list.count ? list.items[0].message : "nothing");
        thread_sleep(NS_PER_S / 10);
    }
}

static void await_health(void)
{
    for (unsigned looks = 0;; looks++) {
        AUTO_FREE_CONDITIONS struct condition_list list = list_conditions();
        if (!list.count)
            return;
        if (looks == LOOKS_MAX)
            fail_msg("this stays: %s", list.items[0].message);
        thread_sleep(NS_PER_S / 10);
    }
}

static void acknowledge(const char *object)
{
    AUTO_FREE_CONDITIONS struct condition_list ended = {0};
    assert_works(bench, storage_acknowledge(bench->storage, object, &ended, &bench->error));
}

static void scrub(void)
{
    AUTO_FREE struct pool_status *status = must_calloc(1, sizeof *status);
    assert_works(bench, pool_scrub_rank(pool(), "r0", &bench->error));
    do {
        thread_sleep(NS_PER_S);
        pool_get_status(pool(), status);
    } while (status->busy);
}

/* Where on the disk that sector of the volume lies. */
static uint64_t place_of(const char *disk, uint64_t offset)
{
    uint8_t wanted[SECTOR_BYTES], found[SECTOR_BYTES];
    pattern_paint(wanted, offset, SECTOR_BYTES, 2, TEXTURE_NOISE);
    for (uint64_t at = LABELS_BYTES;; at += JOURNAL_HEADER_BYTES) {
        assert_true(at < MEMBER_BYTES);
        sim_disk_peek(bench->disks, disk, at, found, SECTOR_BYTES);
        if (!memcmp(wanted, found, SECTOR_BYTES))
            return at;
    }
}

static void add_bad_sectors(const char *disk, uint64_t offset)
{
    sim_disk_add_bad_sectors(bench->disks, disk, place_of(disk, offset), SEGMENT_BYTES);
}

static void every_condition_is_in_the_manual(void **state)
{
    AUTO_FREE char *page = file_text("docs/monitoring.md");
    (void)state;
    for (enum condition_kind kind = 0; kind < CONDITION_KIND_COUNT; kind++) {
        AUTO_FREE char *row = must_asprintf("\n| `%s` |", condition_info(kind)->event);
        assert_contains(page, row);
    }
}

static void idle_members_that_are_unplugged(void **state)
{
    (void)state;
    launch(RAID_1, 2);
    sim_disk_unplug(bench->disks, "d1");
    await_condition(CONDITION_DEVICE_FAILED, "d1", HEALTH_WARNING);
    sim_disk_unplug(bench->disks, "d0");
    await_condition(CONDITION_RANK_FAILED, "r0", HEALTH_CRITICAL);
    assert_int_equal(named_compare(bench, "v", 0, TRACK_BYTES, 2), -EIO);

    sim_disk_heal(bench->disks, "d0");
    sim_disk_heal(bench->disks, "d1");
    assert_works(bench, pool_resume_rank(pool(), "r0", NULL, &bench->error));
    await_health();
}

static void a_dead_spare(void **state)
{
    (void)state;
    launch(RAID_1, 2);
    sim_disk_add(bench->disks, "spare", MEMBER_BYTES, 0);
    assert_works(bench, pool_add_spare(pool(), "spare", false, &bench->error));
    sim_disk_fail(bench->disks, "spare");
    scrub();
    await_condition(CONDITION_DEVICE_FAILED, "spare", HEALTH_WARNING);
    assert_works(bench, pool_remove_spare(pool(), "spare", &bench->error));
    await_health();
}

static void a_listed_spare_that_is_absent(void **state)
{
    (void)state;
    launch(RAID_1, 2);
    bench->config.pool.spares = (struct path_list){(char *[]){(char[]){"spare"}}, 1};
    storage_bench_restart(bench);
    await_condition(CONDITION_SPARE_MISSING, "pool", HEALTH_WARNING);
    bench->config.pool.spares = (struct path_list){0};
    sim_disk_add(bench->disks, "spare", MEMBER_BYTES, 0);
    assert_works(bench, pool_add_spare(pool(), "spare", false, &bench->error));
    await_health();
}

static void a_dead_journal_mirror(void **state)
{
    (void)state;
    launch(RAID_JBOD, 1);
    sim_disk_fail(bench->disks, "ssd2");
    await_condition(CONDITION_DEVICE_FAILED, "ssd2", HEALTH_WARNING);
    sim_disk_add(bench->disks, "ssd3", 36 * MIB, SIM_DISK_SSD);
    assert_works(bench, pool_replace_journal_device(pool(), "ssd2", "ssd3", false, &bench->error));
    await_health();
}

static void a_journal_that_cannot_be_written(void **state)
{
    (void)state;
    launch(RAID_JBOD, 1);
    sim_disk_fail(bench->disks, "ssd");
    sim_disk_fail(bench->disks, "ssd2");
    assert_int_equal(named_write(bench, "v", 0, TRACK_BYTES, 4), 0);
    assert_int_equal(named_flush(bench, "v"), -EIO);
    await_condition(CONDITION_JOURNAL_FAILED, "journal", HEALTH_CRITICAL);

    storage_bench_crash(bench, false);
    sim_disk_heal(bench->disks, "ssd");
    sim_disk_heal(bench->disks, "ssd2");
    storage_bench_start(bench);
    await_health();
}

/* Leaves the track after the others with pattern 2 in the journal alone, and returns its place
 * there. */
static uint64_t leave_in_journal(void)
{
    assert_int_equal(named_write(bench, "v", VOLUME_BYTES, TRACK_BYTES, 2), 0);
    assert_int_equal(named_flush(bench, "v"), 0);
    storage_bench_crash(bench, true);
    storage_bench_start(bench);
    return place_of("ssd", VOLUME_BYTES);
}

static void a_journal_mirror_with_wrong_data(void **state)
{
    (void)state;
    launch(RAID_JBOD, 1);
    sim_disk_poke(bench->disks, "ssd", leave_in_journal(), "rot", 3);
    assert_int_equal(named_compare(bench, "v", VOLUME_BYTES, TRACK_BYTES, 2), 0);
    assert_true(await_condition(CONDITION_JOURNAL_WRONG_DATA, "journal", HEALTH_WARNING) > 0);
    assert_works(bench, storage_drain(bench->storage, &bench->error));
    acknowledge("journal");
    await_health();
}

static void modified_data_that_no_mirror_has(void **state)
{
    (void)state;
    launch(RAID_JBOD, 1);
    uint64_t place = leave_in_journal();
    sim_disk_poke(bench->disks, "ssd", place, "rot", 3);
    sim_disk_poke(bench->disks, "ssd2", place, "rot", 3);
    assert_int_equal(named_compare(bench, "v", VOLUME_BYTES, TRACK_BYTES, 2), -EIO);
    await_condition(CONDITION_JOURNAL_READS_FAILED, "journal", HEALTH_CRITICAL);
    await_condition(CONDITION_DESTAGE_FAILING, "r0", HEALTH_CRITICAL);

    assert_int_equal(named_write(bench, "v", VOLUME_BYTES, TRACK_BYTES, 2), 0);
    assert_works(bench, storage_drain(bench->storage, &bench->error));
    acknowledge("journal");
    await_health();
}

static void a_hung_disk_with_no_stand_in(void **state)
{
    (void)state;
    launch(RAID_JBOD, 1);
    sim_disk_stall(bench->disks, "d0");
    assert_int_equal(named_write(bench, "v", 0, TRACK_BYTES, 4), 0);
    await_condition(CONDITION_DEVICE_HUNG, "d0", HEALTH_CRITICAL);
    sim_disk_heal(bench->disks, "d0");
    await_health();
}

static void read_errors_count_through_restarts_until_acknowledged(void **state)
{
    (void)state;
    launch(RAID_1, 2);
    add_bad_sectors("d0", 0);
    add_bad_sectors("d1", MIB);
    scrub();
    uint64_t errors = await_condition(CONDITION_DEVICE_READ_ERRORS, "d0", HEALTH_WARNING);
    assert_true(errors > 0);
    storage_bench_restart(bench);
    assert_int_equal(await_condition(CONDITION_DEVICE_READ_ERRORS, "d0", HEALTH_WARNING), errors);

    acknowledge("d0");
    await_condition(CONDITION_DEVICE_READ_ERRORS, "d1", HEALTH_WARNING);
    acknowledge("d1");
    storage_bench_crash(bench, true);
    storage_bench_start(bench);
    await_health();

    add_bad_sectors("d0", 0);
    scrub();
    assert_int_equal(await_condition(CONDITION_DEVICE_READ_ERRORS, "d0", HEALTH_WARNING), errors);
}

static void data_that_no_member_can_read(void **state)
{
    (void)state;
    launch(RAID_1, 2);
    add_bad_sectors("d0", 0);
    add_bad_sectors("d1", 0);
    assert_int_equal(named_compare(bench, "v", 0, SEGMENT_BYTES, 2), -EIO);
    await_condition(CONDITION_DATA_UNREADABLE, "r0", HEALTH_CRITICAL);
    acknowledge("d0");
    acknowledge("d1");
    storage_bench_restart(bench);
    await_condition(CONDITION_DATA_UNREADABLE, "r0", HEALTH_CRITICAL);

    assert_int_equal(named_write(bench, "v", 0, TRACK_BYTES, 2), 0);
    assert_works(bench, storage_drain(bench->storage, &bench->error));
    await_health();
}

static void reads_that_failed_for_a_while(void **state)
{
    (void)state;
    launch(RAID_JBOD, 1);
    add_bad_sectors("d0", 0);
    assert_int_equal(named_compare(bench, "v", 0, SEGMENT_BYTES, 2), -EIO);
    sim_disk_clear_bad_sectors(bench->disks, "d0");
    assert_int_equal(named_compare(bench, "v", 0, SEGMENT_BYTES, 2), 0);
    await_condition(CONDITION_RANK_READS_FAILED, "r0", HEALTH_CRITICAL);
    acknowledge(NULL);
    await_health();
}

static void a_rebuild_that_meets_bad_sectors(void **state)
{
    (void)state;
    launch(RAID_1, 2);
    add_bad_sectors("d0", MIB);
    sim_disk_unplug(bench->disks, "d1");
    await_condition(CONDITION_DEVICE_FAILED, "d1", HEALTH_WARNING);
    sim_disk_add(bench->disks, "new", MEMBER_BYTES, 0);
    assert_works(bench, pool_replace_member(pool(), "r0", "d1", "new", false, &bench->error));
    await_condition(CONDITION_DATA_UNREADABLE, "r0", HEALTH_CRITICAL);
    thread_sleep(10 * NS_PER_S);
    assert_int_equal(named_compare(bench, "v", MIB, SEGMENT_BYTES, 2), -EIO);

    assert_int_equal(named_write(bench, "v", MIB, TRACK_BYTES, 2), 0);
    assert_works(bench, storage_drain(bench->storage, &bench->error));
    scrub();
    acknowledge(NULL);
    await_health();
}

static void a_rebuild_that_gives_up(void **state)
{
    (void)state;
    launch(RAID_1, 2);
    named_create(bench, "w", 16 * MIB, NO_SETTINGS);
    assert_int_equal(named_write(bench, "w", 0, 16 * MIB, 4), 0);
    storage_bench_go_cold(bench);
    sim_disk_unplug(bench->disks, "d1");
    await_condition(CONDITION_DEVICE_FAILED, "d1", HEALTH_WARNING);
    sim_disk_add(bench->disks, "new", MEMBER_BYTES, 0);
    sim_disk_slow_down(bench->disks, "new", 100 * NS_PER_MS);
    assert_works(bench, pool_replace_member(pool(), "r0", "d1", "new", false, &bench->error));
    sim_disk_unplug(bench->disks, "new");
    await_condition(CONDITION_REBUILD_STOPPED, "r0", HEALTH_CRITICAL);

    sim_disk_heal(bench->disks, "new");
    assert_works(bench, pool_resume_rank(pool(), "r0", NULL, &bench->error));
    thread_sleep(60 * NS_PER_S);
    scrub();
    acknowledge(NULL);
    await_health();
    assert_int_equal(named_compare(bench, "w", 0, 16 * MIB, 4), 0);
}

static void an_only_disk_that_cannot_be_read(void **state)
{
    (void)state;
    launch(RAID_JBOD, 1);
    sim_disk_add_bad_sectors(bench->disks, "d0", 0, LABELS_BYTES);
    /* A disk that spins has its label read only while it is at work. */
    for (uint64_t track = 0; track < VOLUME_BYTES / TRACK_BYTES; track++) {
        assert_works(bench, storage_drop_cache(bench->storage, "default", &bench->error));
        assert_int_equal(named_compare(bench, "v", track * TRACK_BYTES, TRACK_BYTES, 2), 0);
        thread_sleep(2 * NS_PER_S);
    }
    await_condition(CONDITION_DEVICE_UNREADABLE, "d0", HEALTH_CRITICAL);
    sim_disk_clear_bad_sectors(bench->disks, "d0");
    await_health();
}

static void ssds_that_are_absent_at_a_start(void **state)
{
    (void)state;
    launch(RAID_JBOD, 1);
    path_list_add(&bench->config.pool.journal_devices, "ssd3");
    path_list_free(&bench->log.devices);
    path_list_add(&bench->log.devices, "ssd3");
    storage_bench_restart(bench);
    await_condition(CONDITION_JOURNAL_MIRROR_MISSING, "journal", HEALTH_WARNING);
    await_condition(CONDITION_STRIDE_LOG_UNUSED, "default", HEALTH_WARNING);

    sim_disk_add(bench->disks, "ssd3", 36 * MIB, SIM_DISK_SSD);
    storage_bench_restart(bench);
    await_health();
}

static void a_cache_that_has_left_the_configuration(void **state)
{
    (void)state;
    launch(RAID_JBOD, 1);
    named_create(bench, "w", MIB, SETTINGS({"cache", "other"}));
    bench->config.cache_count = 1;
    storage_bench_restart(bench);
    await_condition(CONDITION_CACHE_MISSING, "other", HEALTH_WARNING);
    assert_works(bench, storage_set_volume(bench->storage, "w", SETTINGS({"cache", "default"}),
                                           &bench->error));
    await_health();
}

static void keep_reading(void)
{
    for (unsigned round = 0; round < 20; round++) {
        assert_works(bench, storage_drop_cache(bench->storage, "default", &bench->error));
        assert_int_equal(named_compare(bench, "v", 0, MIB, 2), 0);
        thread_sleep(NS_PER_S);
    }
}

static void a_member_that_is_slow(void **state)
{
    (void)state;
    launch(RAID_5, 3);
    sim_disk_slow_down(bench->disks, "d1", 150 * NS_PER_MS);
    keep_reading();
    await_condition(CONDITION_DEVICE_SLOW, "d1", HEALTH_WARNING);

    sim_disk_heal(bench->disks, "d1");
    keep_reading();
    await_health();
}

static void a_rebuild_under_way(void **state)
{
    (void)state;
    launch(RAID_1, 2);
    sim_disk_unplug(bench->disks, "d1");
    await_condition(CONDITION_DEVICE_FAILED, "d1", HEALTH_WARNING);
    sim_disk_add(bench->disks, "new", MEMBER_BYTES, 0);
    sim_disk_slow_down(bench->disks, "new", 100 * NS_PER_MS);
    assert_works(bench, pool_replace_member(pool(), "r0", "d1", "new", false, &bench->error));
    await_condition(CONDITION_RANK_REBUILDING, "r0", HEALTH_WARNING);
    sim_disk_heal(bench->disks, "new");
    await_health();
}

/* No simple fault brings the first about, nor the last once all blocks have checksums. */
static void a_degraded_rank_with_and_without_an_explanation(void **state)
{
    AUTO_FREE struct rank_status *rank = must_calloc(1, sizeof *rank);
    AUTO_FREE_CONDITIONS struct condition_list list = {0};
    (void)state;

    *rank = (struct rank_status){.name = "r0", .state = RANK_DEGRADED, .member_count = 2};
    examine_redundancy(&list, rank, 0);
    rank->members[1].state = MEMBER_FAILED;
    examine_redundancy(&list, rank, 0);
    rank->members[1].state = MEMBER_OK;
    examine_redundancy(&list, rank, 1);
    assert_int_equal(list.count, 3);
    assert_int_equal(list.items[0].kind, CONDITION_RANK_DEGRADED);
    assert_int_equal(list.items[1].kind, CONDITION_DEVICE_FAILED);
    assert_int_equal(list.items[2].kind, CONDITION_REBUILD_INCOMPLETE);
}

static void fail_second_rank(void)
{
    sim_disk_unplug(bench->disks, "d1");
    await_condition(CONDITION_RANK_FAILED, "r1", HEALTH_CRITICAL);
}

static void launch_two_ranks(void)
{
    launch_shape((struct storage_shape){.level = RAID_JBOD, .ranks = 2});
}

static void resume_second_rank(void)
{
    sim_disk_heal(bench->disks, "d1");
    assert_works(bench, pool_resume_rank(pool(), "r1", NULL, &bench->error));
}

static void no_rank_takes_a_checkpoint(void **state)
{
    (void)state;
    launch_two_ranks();
    sim_disk_stall(bench->disks, "d0");
    assert_int_equal(named_zero(bench, "v", MIB, TRACK_BYTES, 0), 0);
    assert_works(bench, storage_drain(bench->storage, &bench->error));
    thread_sleep(20 * NS_PER_S); /* for the checkpoints to leave the hung rank */
    fail_second_rank();
    assert_int_equal(named_zero(bench, "v", 0, TRACK_BYTES, 0), 0);
    await_condition(CONDITION_CHECKPOINT_FAILING, "pool", HEALTH_CRITICAL);
    sim_disk_heal(bench->disks, "d0");
    resume_second_rank();
    await_health();
}

static void the_only_free_space_is_on_a_failed_rank(void **state)
{
    (void)state;
    launch_two_ranks();
    named_create(bench, "w", MEMBER_BYTES, NO_SETTINGS);
    fail_second_rank();
    assert_int_equal(named_zero(bench, "w", 0, MEMBER_BYTES, VOLUME_KEEP_SPACE), -ENOSPC);
    await_condition(CONDITION_WRITES_REFUSED, "pool", HEALTH_WARNING);
    resume_second_rank();
    await_health();
}

static void a_stride_log_that_rots(void **state)
{
    (void)state;
    launch(RAID_JBOD, 1);
    assert_works(bench, storage_warm_volume(bench->storage, "v", 0, VOLUME_BYTES, &bench->error));
    storage_bench_restart(bench);
    assert_true(sim_disk_rot(bench->disks, "ssd", LABELS_BYTES + JOURNAL_BYTES_MIN, 16 * MIB, 100) >
                256);
    assert_int_equal(named_compare(bench, "v", 0, VOLUME_BYTES, 2), 0);
    assert_true(await_condition(CONDITION_STRIDE_LOG_ERRORS, "ssd", HEALTH_WARNING) >= 256);
    acknowledge("ssd");
    await_health();
}

static void modified_data_that_is_given_up(void **state)
{
    (void)state;
    launch(RAID_JBOD, 1);
    uint64_t place = leave_in_journal();
    sim_disk_poke(bench->disks, "ssd", place, "rot", 3);
    sim_disk_poke(bench->disks, "ssd2", place, "rot", 3);
    named_create(bench, "w", JOURNAL_BYTES_MIN, NO_SETTINGS);
    assert_int_equal(named_write(bench, "w", 0, JOURNAL_BYTES_MIN, 4), 0);
    assert_int_equal(await_condition(CONDITION_JOURNAL_DATA_LOST, "journal", HEALTH_CRITICAL),
                     TRACK_BYTES);

    assert_int_equal(named_write(bench, "v", VOLUME_BYTES, TRACK_BYTES, 2), 0);
    assert_works(bench, storage_drain(bench->storage, &bench->error));
    acknowledge("journal");
    await_health();
}

#define TEST(name) cmocka_unit_test_teardown(name, finish)

int main(void)
{
    const struct CMUnitTest tests[] = {
        cmocka_unit_test(every_condition_is_in_the_manual),
        TEST(idle_members_that_are_unplugged),
        TEST(a_dead_spare),
        TEST(a_listed_spare_that_is_absent),
        TEST(a_dead_journal_mirror),
        TEST(a_journal_that_cannot_be_written),
        TEST(a_journal_mirror_with_wrong_data),
        TEST(modified_data_that_no_mirror_has),
        TEST(a_hung_disk_with_no_stand_in),
        TEST(read_errors_count_through_restarts_until_acknowledged),
        TEST(data_that_no_member_can_read),
        TEST(reads_that_failed_for_a_while),
        TEST(a_rebuild_that_meets_bad_sectors),
        TEST(a_rebuild_that_gives_up),
        TEST(an_only_disk_that_cannot_be_read),
        TEST(ssds_that_are_absent_at_a_start),
        TEST(a_cache_that_has_left_the_configuration),
        cmocka_unit_test(a_degraded_rank_with_and_without_an_explanation),
        TEST(a_member_that_is_slow),
        TEST(a_rebuild_under_way),
        TEST(no_rank_takes_a_checkpoint),
        TEST(the_only_free_space_is_on_a_failed_rank),
        TEST(a_stride_log_that_rots),
        TEST(modified_data_that_is_given_up),
    };
    sim_begin(&(struct sim_options){.seed = test_seed()});
    return cmocka_run_group_tests(tests, NULL, NULL);
}
