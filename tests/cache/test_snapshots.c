/* Snapshots and clones: what they hold, what they cost, and what is refused. */
#include <stdio.h>
#include <stdlib.h>

#include "tests/support/storage_bench.h"

#define VOLUME_BYTES (8 * MIB)

static struct storage_bench *bench;

/* "vol" holds pattern 2, all of it still modified when "vol@first" is taken. */
static int launch(void **state)
{
    (void)state;
    bench = storage_bench_launch(
        (struct storage_shape){.level = RAID_JBOD, .member_bytes = 72 * MIB}, test_seed());
    named_create(bench, "vol", VOLUME_BYTES, NO_SETTINGS);
    assert_int_equal(named_write(bench, "vol", 0, VOLUME_BYTES, 2), 0);
    assert_works(bench, named_snapshot(bench, "vol", "first"));
    return 0;
}

static int finish(void **state)
{
    (void)state;
    storage_bench_finish(bench);
    return 0;
}

static int clone_as(const char *snapshot, const char *name)
{
    return storage_clone_volume(bench->storage, snapshot, name, NO_SETTINGS, &bench->error);
}

static int roll_back(const char *snapshot)
{
    return storage_rollback_volume(bench->storage, snapshot, &bench->error);
}

static int delete_named(const char *name)
{
    return storage_delete_volume(bench->storage, name, &bench->error);
}

static void a_small_write_copies_one_track_and_waits_for_no_disk(void **state)
{
    (void)state;
    storage_bench_go_cold(bench);
    assert_int_equal(storage_bench_status(bench).used_bytes, VOLUME_BYTES);
    assert_int_equal(named_status(bench, "vol@first").exclusive_bytes, 0);

    sim_disk_stall(bench->disks, "d0");
    assert_int_equal(named_write(bench, "vol", MIB, SECTOR_BYTES, 4), 0);
    sim_disk_heal(bench->disks, "d0");
    storage_bench_go_cold(bench);
    assert_int_equal(storage_bench_status(bench).used_bytes, VOLUME_BYTES + TRACK_BYTES);
    assert_int_equal(named_status(bench, "vol").exclusive_bytes, TRACK_BYTES);
    assert_int_equal(named_status(bench, "vol@first").exclusive_bytes, TRACK_BYTES);
    assert_int_equal(named_compare(bench, "vol", MIB, SECTOR_BYTES, 4), 0);
    assert_int_equal(named_compare(bench, "vol", MIB + SECTOR_BYTES, MIB, 2), 0);
    assert_int_equal(named_compare(bench, "vol@first", 0, VOLUME_BYTES, 2), 0);
}

static void clones_share_what_is_cached(void **state)
{
    (void)state;
    assert_works(bench, clone_as("vol@first", "a"));
    assert_works(bench, clone_as("vol@first", "b"));
    assert_memory_not_equal(named_status(bench, "a").uuid, named_status(bench, "b").uuid, 16);
    storage_bench_go_cold(bench);
    assert_int_equal(named_compare(bench, "a", 0, MIB, 2), 0);

    uint64_t missed = storage_bench_figure(bench, "cache", "miss_bytes");
    assert_int_equal(named_compare(bench, "b", 0, MIB, 2), 0);
    assert_int_equal(storage_bench_figure(bench, "cache", "miss_bytes"), missed);
}

static void a_rollback_restores_contents_and_size(void **state)
{
    (void)state;
    assert_int_equal(named_write(bench, "vol", 0, VOLUME_BYTES, 4), 0);
    assert_works(bench, named_snapshot(bench, "vol", "second"));
    assert_works(bench, storage_resize_volume(bench->storage, "vol", MIB, &bench->error));
    assert_works(bench, roll_back("vol@first"));

    storage_bench_crash(bench, true);
    storage_bench_start(bench);
    assert_int_equal(named_status(bench, "vol").size_bytes, VOLUME_BYTES);
    assert_int_equal(named_compare(bench, "vol", 0, VOLUME_BYTES, 2), 0);
    assert_int_equal(named_compare(bench, "vol@second", 0, VOLUME_BYTES, 4), 0);
}

static void several_volumes_are_taken_together_or_not_at_all(void **state)
{
    const char *names[] = {"other", "vol"};
    (void)state;

    named_create(bench, "other", MIB, NO_SETTINGS);
    assert_fails(bench, storage_snapshot_volumes(bench->storage, names, 2, "first", &bench->error),
                 EEXIST, "vol@first exists already");
    assert_int_equal(storage_bench_status(bench).snapshot_count, 1);
    assert_works(bench, storage_snapshot_volumes(bench->storage, names, 2, "both", &bench->error));
    assert_int_equal(storage_bench_status(bench).snapshot_count, 3);
}

static void changes_are_the_tracks_written_or_trimmed_since(void **state)
{
    struct volume_extent found[8];
    const struct volume_extent expected[] = {
        {MIB, 0},
        {TRACK_BYTES, VOLUME_EXTENT_CHANGED},
        {MIB - TRACK_BYTES, 0},
        {MIB, VOLUME_EXTENT_CHANGED},
        {VOLUME_BYTES - 3 * MIB, 0},
    };
    (void)state;

    assert_int_equal(named_write(bench, "vol", MIB, SECTOR_BYTES, 4), 0);
    assert_int_equal(named_zero(bench, "vol", 2 * MIB, MIB, 0), 0);
    storage_bench_restart(bench);
    struct volume *volume = named_open(bench, "vol"), *since = named_open(bench, "vol@first");
    size_t count = volume_changes(volume, since, 0, VOLUME_BYTES, found, ARRAY_LENGTH(found));
    volume_close(volume);
    volume_close(since);
    assert_int_equal(count, ARRAY_LENGTH(expected));
    for (size_t i = 0; i < count; i++) {
        assert_int_equal(found[i].length, expected[i].length);
        assert_int_equal(found[i].flags, expected[i].flags);
    }
}

static void what_would_harm_a_snapshot_or_a_client_is_refused(void **state)
{
    (void)state;
    assert_int_equal(named_write(bench, "vol@first", 0, SECTOR_BYTES, 4), -EROFS);
    assert_int_equal(named_zero(bench, "vol@first", 0, MIB, 0), -EROFS);
    assert_fails(bench, storage_resize_volume(bench->storage, "vol@first", MIB, &bench->error),
                 EINVAL, "clone it first");
    assert_fails(bench, clone_as("vol", "copy"), EINVAL, "NAME@SNAPSHOT");

    struct volume *volume = named_open(bench, "vol");
    assert_fails(bench, roll_back("vol@first"), EBUSY, "cannot roll back vol");
    volume_close(volume);
}

static void a_snapshot_outlives_its_volume_as_well_guarded(void **state)
{
    (void)state;
    assert_works(bench, storage_set_volume(bench->storage, "vol", SETTINGS({"allow", "10.0.0.0/8"}),
                                           &bench->error));
    assert_works(bench, delete_named("vol"));
    named_create(bench, "vol", MIB, NO_SETTINGS);
    assert_fails(bench, roll_back("vol@first"), ENOENT, "has been deleted");
    assert_int_equal(named_compare(bench, "vol@first", 0, VOLUME_BYTES, 2), 0);

    char *allow = storage_get_setting(bench->storage, SETTINGS_OF_VOLUME, "vol@first", "allow");
    assert_string_equal(allow, "10.0.0.0/8");
    free(allow);
}

static void a_pool_filled_by_snapshots_harms_none_and_lets_one_go(void **state)
{
    uint64_t copies = storage_bench_status(bench).size_bytes / VOLUME_BYTES;
    char name[32];
    (void)state;

    for (uint64_t i = 2; i <= copies; i++) {
        assert_int_equal(named_write(bench, "vol", 0, VOLUME_BYTES, 2 * i), 0);
        snprintf(name, sizeof name, "s%u", (unsigned)i);
        assert_works(bench, named_snapshot(bench, "vol", name));
    }
    assert_int_equal(named_write(bench, "vol", 0, SECTOR_BYTES, 2), -ENOSPC);
    assert_works(bench, delete_named("vol@first"));
    assert_int_equal(named_write(bench, "vol", 0, VOLUME_BYTES, 2), 0);
    storage_bench_go_cold(bench);
    for (uint64_t i = 2; i <= copies; i++) {
        snprintf(name, sizeof name, "vol@s%u", (unsigned)i);
        assert_int_equal(named_compare(bench, name, 0, VOLUME_BYTES, 2 * i), 0);
    }
}

#define TEST(function) cmocka_unit_test_setup_teardown(function, launch, finish)

int main(void)
{
    const struct CMUnitTest tests[] = {
        TEST(a_small_write_copies_one_track_and_waits_for_no_disk),
        TEST(clones_share_what_is_cached),
        TEST(a_rollback_restores_contents_and_size),
        TEST(several_volumes_are_taken_together_or_not_at_all),
        TEST(changes_are_the_tracks_written_or_trimmed_since),
        TEST(what_would_harm_a_snapshot_or_a_client_is_refused),
        TEST(a_snapshot_outlives_its_volume_as_well_guarded),
        TEST(a_pool_filled_by_snapshots_harms_none_and_lets_one_go),
    };
    return cmocka_run_group_tests(tests, NULL, NULL);
}
