/* Cache instances, their SSDs and the write cache, changed while the pool serves. */
#include <stdlib.h>

#include "tests/support/storage_bench.h"

#define VOLUME_BYTES (10 * MIB) /* more than RAM, and less than the log or the journal */

static struct storage_bench *bench;

static int launch(void **state)
{
    (void)state;
    bench = storage_bench_launch((struct storage_shape){.level = RAID_JBOD}, test_seed());
    named_create(bench, "vol", VOLUME_BYTES, NO_SETTINGS);
    assert_int_equal(named_write(bench, "vol", 0, VOLUME_BYTES, 2), 0);
    storage_bench_go_cold(bench);
    return 0;
}

static int finish(void **state)
{
    (void)state;
    storage_bench_finish(bench);
    return 0;
}

static void set_volume(const char *key, const char *value)
{
    assert_works(bench,
                 storage_set_volume(bench->storage, "vol", SETTINGS({key, value}), &bench->error));
}

static int set_cache(struct setting_list settings, const struct log_config *log)
{
    return storage_set_cache(bench->storage, "default", settings, log, false, &bench->error);
}

static void warm(void)
{
    assert_works(bench, storage_warm_volume(bench->storage, "vol", 0, UINT64_MAX, &bench->error));
}

static uint64_t bytes_missed_by_a_pass(uint64_t pattern)
{
    uint64_t before = sim_disk_counters(bench->disks, "d0").read_bytes;
    assert_int_equal(named_compare(bench, "vol", 0, VOLUME_BYTES, pattern), 0);
    return sim_disk_counters(bench->disks, "d0").read_bytes - before;
}

static void a_burst_beyond_ram_waits_for_no_hdd(void **state)
{
    uint64_t burst = storage_bench_status(bench).modified_limit_bytes / 2 / MIB * MIB;
    (void)state;

    assert_true(burst > CACHE_RAM_BYTES_MIN);
    storage_bench_restart(bench);
    sim_disk_stall(bench->disks, "d0");
    assert_int_equal(named_write(bench, "vol", 0, burst, 4), 0);
    assert_int_equal(named_flush(bench, "vol"), 0);
    assert_int_equal(named_compare(bench, "vol", 0, burst, 4), 0);
    sim_disk_heal(bench->disks, "d0");
}

static void a_warmed_volume_is_still_on_ssd_after_a_restart(void **state)
{
    (void)state;
    warm();
    storage_bench_restart(bench);
    assert_int_equal(bytes_missed_by_a_pass(2), 0);
}

static void the_log_is_never_stale_after_a_crash(void **state)
{
    (void)state;
    warm();
    storage_bench_restart(bench);
    for (uint64_t pattern = 4; pattern <= 8; pattern += 2)
        assert_int_equal(named_write(bench, "vol", 0, VOLUME_BYTES, pattern), 0);
    assert_works(bench, storage_drain(bench->storage, &bench->error));
    storage_bench_crash(bench, true);
    storage_bench_start(bench);
    assert_int_equal(named_compare(bench, "vol", 0, VOLUME_BYTES, 8), 0);
}

static void a_volume_that_moves_away_and_back_finds_nothing_stale(void **state)
{
    (void)state;
    warm();
    set_volume("cache", "other");
    assert_int_equal(named_write(bench, "vol", 0, VOLUME_BYTES, 4), 0);
    assert_works(bench, storage_drain(bench->storage, &bench->error));
    set_volume("cache", "default");
    assert_int_equal(named_compare(bench, "vol", 0, VOLUME_BYTES, 4), 0);
}

static void a_write_through_volume_answers_from_the_rank(void **state)
{
    (void)state;
    set_volume("caching", "write-through");
    uint64_t before = storage_bench_figure(bench, "rank", "destaged_bytes");
    assert_int_equal(named_write(bench, "vol", 0, MIB, 4), 0);
    assert_int_equal(storage_bench_figure(bench, "rank", "destaged_bytes") - before, MIB);
}

static void a_volume_without_ssd_caching_stays_out_of_the_log(void **state)
{
    uint64_t before = storage_bench_figure(bench, "cache", "log_admitted_bytes");
    (void)state;

    set_volume("caching", "no-ssd");
    warm();
    assert_int_equal(storage_bench_figure(bench, "cache", "log_admitted_bytes"), before);
}

static void modified_data_keeps_to_its_limit(void **state)
{
    (void)state;
    assert_works(bench, storage_set_journal(bench->storage, SETTINGS({"modified-limit", "1M"}),
                                            &bench->error));
    for (uint64_t at = 0; at < VOLUME_BYTES; at += MIB / 2) {
        assert_int_equal(named_write(bench, "vol", at, MIB / 2, 4), 0);
        assert_in_range(storage_bench_status(bench).modified_bytes, 0, MIB + 2 * TRACK_BYTES);
    }
}

static void ram_grows_and_shrinks_live(void **state)
{
    (void)state;
    assert_works(bench, set_cache(SETTINGS({"ram", "32M"}), NULL));
    bytes_missed_by_a_pass(2);
    assert_int_equal(storage_bench_figure(bench, "cache", "ram_used_bytes"), VOLUME_BYTES);
    assert_works(bench, set_cache(SETTINGS({"ram", "5M"}), NULL));
    assert_in_range(storage_bench_figure(bench, "cache", "ram_used_bytes"), 4 * MIB, 5 * MIB);
}

static void a_live_change_lasts_until_the_configuration_changes(void **state)
{
    (void)state;
    assert_works(bench, set_cache(SETTINGS({"ram", "32M"}), NULL));
    storage_bench_restart(bench);
    assert_int_equal(storage_bench_figure(bench, "cache", "ram_bytes"), 32 * MIB);
    bench->cache_setting.value = "8M";
    storage_bench_restart(bench);
    assert_int_equal(storage_bench_figure(bench, "cache", "ram_bytes"), 8 * MIB);
}

static void ssds_are_exchanged_live_and_may_die(void **state)
{
    char first[] = "s0", second[] = "s1", *paths[] = {first, second};
    struct log_config log = {.name = "default", .level = RAID_0, .devices = {paths, 2}};
    (void)state;

    sim_disk_add(bench->disks, first, 32 * MIB, SIM_DISK_SSD);
    sim_disk_add(bench->disks, second, 32 * MIB, SIM_DISK_SSD);
    assert_fails(bench, set_cache(SETTINGS({"ram", "1K"}), &log), EINVAL, "out of range");
    assert_int_equal(sim_disk_counters(bench->disks, first).writes, 0);
    assert_works(bench, set_cache(NO_SETTINGS, &log));
    warm();
    storage_bench_restart(bench);
    assert_int_equal(bytes_missed_by_a_pass(2), 0);

    sim_disk_fail(bench->disks, second);
    assert_true(bytes_missed_by_a_pass(2) > 0);
}

static void an_instance_made_live_lasts_and_goes_only_when_unused(void **state)
{
    (void)state;
    assert_works(bench, storage_create_cache(bench->storage, "new", SETTINGS({"ram", "4M"}), NULL,
                                             false, &bench->error));
    set_volume("cache", "new");
    storage_bench_restart(bench);
    assert_string_equal(named_status(bench, "vol").cache, "new");
    assert_fails(bench, storage_delete_cache(bench->storage, "new", &bench->error), EBUSY,
                 "vol uses");
    assert_fails(bench, storage_delete_cache(bench->storage, "other", &bench->error), EINVAL,
                 "comes from the configuration");
    set_volume("cache", "");
    assert_works(bench, storage_delete_cache(bench->storage, "new", &bench->error));
    assert_int_equal(named_compare(bench, "vol", 0, VOLUME_BYTES, 2), 0);
}

#define TEST(function) cmocka_unit_test_setup_teardown(function, launch, finish)

int main(void)
{
    const struct CMUnitTest tests[] = {
        TEST(a_burst_beyond_ram_waits_for_no_hdd),
        TEST(a_warmed_volume_is_still_on_ssd_after_a_restart),
        TEST(the_log_is_never_stale_after_a_crash),
        TEST(a_volume_that_moves_away_and_back_finds_nothing_stale),
        TEST(a_write_through_volume_answers_from_the_rank),
        TEST(a_volume_without_ssd_caching_stays_out_of_the_log),
        TEST(modified_data_keeps_to_its_limit),
        TEST(ram_grows_and_shrinks_live),
        TEST(a_live_change_lasts_until_the_configuration_changes),
        TEST(ssds_are_exchanged_live_and_may_die),
        TEST(an_instance_made_live_lasts_and_goes_only_when_unused),
    };
    return cmocka_run_group_tests(tests, NULL, NULL);
}
