/* Thin volumes: their space, their administration and their limits. */
#include <string.h>

#include "base/clock.h"
#include "cache/internal.h"
#include "tests/support/storage_bench.h"

static struct storage_bench *bench;

static int launch(void **state)
{
    (void)state;
    bench = storage_bench_launch(
        (struct storage_shape){.level = RAID_JBOD, .member_bytes = 72 * MIB}, test_seed());
    return 0;
}

static int resize(const char *name, uint64_t size_bytes)
{
    return storage_resize_volume(bench->storage, name, size_bytes, &bench->error);
}

static int create(const char *name, uint64_t size_bytes, struct setting_list settings)
{
    return storage_create_volume(bench->storage, name, size_bytes, settings, &bench->error);
}

static void a_huge_volume_takes_only_what_is_written(void **state)
{
    (void)state;
    named_create(bench, "vol", VOLUME_BYTES_MAX, NO_SETTINGS);
    assert_int_equal(named_write(bench, "vol", VOLUME_BYTES_MAX - MIB, MIB, 2), 0);
    assert_int_equal(named_status(bench, "vol").mapped_bytes, MIB);
    assert_int_equal(named_compare(bench, "vol", 32 * TIB, MIB, 0), 0);

    uint64_t records = storage_bench_figure(bench, "journal", "records");
    assert_int_equal(named_zero(bench, "vol", 0, VOLUME_BYTES_MAX - MIB, 0), 0);
    assert_in_range(storage_bench_figure(bench, "journal", "records") - records, 0, 4);
    storage_bench_restart(bench);
    assert_int_equal(named_compare(bench, "vol", VOLUME_BYTES_MAX - MIB, MIB, 2), 0);
}

static void allocation_shows_writes_that_are_still_cached(void **state)
{
    struct volume_extent extents[4];
    (void)state;

    named_create(bench, "vol", GIB, NO_SETTINGS);
    assert_int_equal(named_write(bench, "vol", MIB + SECTOR_BYTES, SECTOR_BYTES, 2), 0);
    struct volume *volume = named_open(bench, "vol");
    assert_int_equal(volume_allocation(volume, 0, GIB, extents, 4), 3);
    volume_close(volume);
    assert_int_equal(extents[0].length, MIB);
    assert_int_equal(extents[0].flags, VOLUME_EXTENT_HOLE);
    assert_int_equal(extents[1].length, TRACK_BYTES);
    assert_int_equal(extents[1].flags, 0);
    assert_int_equal(extents[2].length, GIB - MIB - TRACK_BYTES);
}

static void a_full_pool_still_reads_overwrites_trims_and_deletes(void **state)
{
    uint64_t size = storage_bench_status(bench).size_bytes;
    (void)state;

    named_create(bench, "vol", GIB, NO_SETTINGS);
    assert_int_equal(named_write(bench, "vol", 0, size, 2), 0);
    assert_int_equal(named_write(bench, "vol", size, SECTOR_BYTES, 2), -ENOSPC);
    assert_int_equal(named_write(bench, "vol", MIB, MIB, 4), 0);
    assert_int_equal(named_compare(bench, "vol", 2 * MIB, size - 2 * MIB, 2), 0);

    assert_int_equal(named_zero(bench, "vol", EXTENT_BYTES, EXTENT_BYTES, 0), 0);
    assert_int_equal(named_write(bench, "vol", 512 * MIB, EXTENT_BYTES, 6), 0);
    assert_works(bench, storage_delete_volume(bench->storage, "vol", &bench->error));
    assert_int_equal(storage_bench_status(bench).used_bytes, 0);
}

static void trimming_single_tracks_makes_room_for_another_volume(void **state)
{
    uint64_t size = storage_bench_status(bench).size_bytes;
    (void)state;

    named_create(bench, "old", GIB, NO_SETTINGS);
    named_create(bench, "new", GIB, NO_SETTINGS);
    assert_int_equal(named_write(bench, "old", 0, size, 2), 0);
    storage_bench_go_cold(bench);
    for (uint64_t at = 0; at < size; at += 2 * MIB)
        assert_int_equal(named_zero(bench, "old", at, TRACK_BYTES, 0), 0);
    for (uint64_t at = 0; at < size; at += 2 * MIB)
        assert_int_equal(named_write(bench, "new", at, SECTOR_BYTES, 4), 0);

    storage_bench_go_cold(bench);
    for (uint64_t at = 0; at < size; at += 2 * MIB)
        assert_int_equal(named_compare(bench, "new", at + SECTOR_BYTES, TRACK_BYTES, 0), 0);
}

static void growing_never_brings_back_what_a_shrink_cut_off(void **state)
{
    uint64_t kept = MIB + 3 * SECTOR_BYTES;
    (void)state;

    named_create(bench, "vol", 2 * MIB, NO_SETTINGS);
    assert_int_equal(named_write(bench, "vol", 0, 2 * MIB, 2), 0);
    assert_works(bench, resize("vol", kept - 1));
    assert_int_equal(named_status(bench, "vol").size_bytes, kept);
    assert_works(bench, resize("vol", 2 * MIB));
    storage_bench_crash(bench, true);
    storage_bench_start(bench);
    assert_int_equal(named_compare(bench, "vol", 0, kept, 2), 0);
    assert_int_equal(named_compare(bench, "vol", kept, 2 * MIB - kept, 0), 0);
}

/* A shrink's transaction, or with no size a deletion's, without the rest of the command. */
static void leave_maps_to_free(const char *name, uint64_t size_bytes)
{
    struct catalog *catalog = bench->storage->catalog;
    struct journal *journal = bench->storage->journal;
    struct volume *volume = named_open(bench, name);
    uint32_t number = volume->number;

    volume_close(volume);
    catalog_begin(catalog);
    if (size_bytes)
        catalog_note_volume(catalog, number, name, size_bytes);
    else
        catalog_note_delete(catalog, number);
    assert_int_equal(catalog_commit(catalog, JOURNAL_FOR_UPKEEP), 0);
    assert_int_equal(journal_sync(journal, journal_get_state(journal).head), 0);
}

static void crash_before_freeing(const char *name, uint64_t size_bytes)
{
    leave_maps_to_free(name, size_bytes);
    storage_bench_crash(bench, true);
    storage_bench_start(bench);
}

static void writes_drains_and_growth_wait_for_maps_to_be_freed(void **state)
{
    uint64_t size = storage_bench_status(bench).size_bytes;
    (void)state;

    named_create(bench, "first", GIB, NO_SETTINGS);
    named_create(bench, "second", GIB, NO_SETTINGS);
    assert_int_equal(named_zero(bench, "first", 0, size, VOLUME_KEEP_SPACE), 0);
    leave_maps_to_free("first", TRACK_BYTES);
    assert_int_equal(named_write(bench, "second", 0, 2 * MIB, 2), 0);

    leave_maps_to_free("second", MIB);
    assert_works(bench, storage_drain(bench->storage, &bench->error));
    assert_int_equal(storage_bench_status(bench).used_bytes, TRACK_BYTES + MIB);

    leave_maps_to_free("second", TRACK_BYTES);
    assert_works(bench, resize("second", GIB));
    assert_int_equal(named_compare(bench, "second", 0, TRACK_BYTES, 2), 0);
    assert_int_equal(named_compare(bench, "second", TRACK_BYTES, MIB, 0), 0);
}

static void freeing_goes_on_after_a_crash(void **state)
{
    (void)state;
    named_create(bench, "vol", GIB, NO_SETTINGS);
    assert_int_equal(named_write(bench, "vol", 0, 2 * MIB, 2), 0);
    for (int64_t size = MIB; size >= 0; size -= MIB) {
        crash_before_freeing("vol", (uint64_t)size);
        while (storage_is_freeing(bench->storage))
            thread_sleep(NS_PER_MS);
        assert_int_equal(storage_bench_status(bench).used_bytes, size);
    }
}

static void an_open_volume_may_only_grow(void **state)
{
    (void)state;
    named_create(bench, "vol", 2 * MIB, NO_SETTINGS);
    struct volume *volume = named_open(bench, "vol");
    assert_fails(bench, resize("vol", MIB), EBUSY, "cannot shrink vol while a client");
    assert_fails(bench, storage_delete_volume(bench->storage, "vol", &bench->error), EBUSY,
                 "client drop");
    assert_works(bench, resize("vol", 4 * MIB));
    assert_int_equal(volume_size(volume), 4 * MIB);
    volume_close(volume);
}

static void bad_requests_name_their_cause_and_change_nothing(void **state)
{
    (void)state;
    named_create(bench, "My_Disk", MIB, NO_SETTINGS);
    assert_fails(bench, create("My_Disk", MIB, NO_SETTINGS), EEXIST, "exists already");
    assert_fails(bench, create("my-disk", MIB, NO_SETTINGS), EEXIST, "same iSCSI name");
    assert_fails(bench, create("a@b", MIB, NO_SETTINGS), EINVAL, "cannot name a volume");
    assert_fails(bench, create("a", 0, NO_SETTINGS), EINVAL, "more than 0");
    assert_fails(bench, create("a", VOLUME_BYTES_MAX + 1, NO_SETTINGS), EINVAL, "at most 1 PiB");
    assert_fails(bench, create("a", MIB, SETTINGS({"compres", "lz4"})), EINVAL, "\"compress\"");
    assert_fails(bench, create("a", MIB, SETTINGS({"cache", "none"})), ENOENT, "cache list");
    assert_fails(bench,
                 storage_set_volume(bench->storage, "My_Disk",
                                    SETTINGS({"read-only", "yes"}, {"sync", "never"}),
                                    &bench->error),
                 EINVAL, "flush|always");
    assert_false(named_status(bench, "My_Disk").read_only);
    assert_int_equal(storage_bench_status(bench).volume_count, 1);
}

static void a_rename_keeps_data_identity_and_snapshots(void **state)
{
    (void)state;
    named_create(bench, "old", MIB, SETTINGS({"sync", "always"}));
    assert_int_equal(named_write(bench, "old", 0, MIB, 2), 0);
    assert_works(bench, named_snapshot(bench, "old", "first"));
    struct volume_status before = named_status(bench, "old");
    assert_works(bench, storage_rename_volume(bench->storage, "old", "new", &bench->error));
    assert_int_equal(named_write(bench, "new", 0, MIB, 4), 0);

    storage_bench_crash(bench, true);
    storage_bench_start(bench);
    assert_memory_equal(named_status(bench, "new").uuid, before.uuid, sizeof before.uuid);
    assert_int_equal(named_compare(bench, "new", 0, MIB, 4), 0);
    assert_int_equal(named_compare(bench, "new@first", 0, MIB, 2), 0);
    assert_fails(bench, resize("old", MIB), ENOENT, "there is no volume");
}

/* A busy machine only makes it take longer, so this bound is safe. `make bench` shows the other. */
static void assert_paced(const char *key, const char *value, uint64_t least_ns)
{
    named_create(bench, key, MIB, SETTINGS({key, value}));
    uint64_t began_ns = clock_now_ns();
    for (unsigned i = 0; i < 100; i++) {
        assert_int_equal(named_write(bench, key, 0, SEGMENT_BYTES, 2), 0);
        assert_int_equal(named_compare(bench, key, 0, SEGMENT_BYTES, 2), 0);
    }
    assert_true(clock_now_ns() - began_ns >= least_ns / 100 * 95);
}

static void limits_hold_for_hits_and_writes_alike(void **state)
{
    (void)state;
    assert_paced("max-iops", "400", NS_PER_S / 2);
    assert_paced("max-rate", "1600K", NS_PER_S / 2);
}

static void later_pieces_of_a_request_do_not_wait_for_max_iops(void **state)
{
    uint8_t data[SECTOR_BYTES] = {0};
    struct volume_request piece = {
        .operation = VOLUME_WRITE, .flags = VOLUME_CONTINUES, .length = sizeof data, .data = data};
    (void)state;

    named_create(bench, "vol", MIB, SETTINGS({"max-iops", "1"}));
    struct volume *volume = named_open(bench, "vol");
    assert_int_equal(volume_perform(volume, VOLUME_WRITE, 0, 0, sizeof data, data), 0);
    assert_true(volume_submit(volume, &piece));
    volume_close(volume);
}

static int finish(void **state)
{
    (void)state;
    storage_bench_finish(bench);
    return 0;
}

#define TEST(function) cmocka_unit_test_setup_teardown(function, launch, finish)

int main(void)
{
    const struct CMUnitTest tests[] = {
        TEST(a_huge_volume_takes_only_what_is_written),
        TEST(allocation_shows_writes_that_are_still_cached),
        TEST(a_full_pool_still_reads_overwrites_trims_and_deletes),
        TEST(trimming_single_tracks_makes_room_for_another_volume),
        TEST(growing_never_brings_back_what_a_shrink_cut_off),
        TEST(writes_drains_and_growth_wait_for_maps_to_be_freed),
        TEST(freeing_goes_on_after_a_crash),
        TEST(an_open_volume_may_only_grow),
        TEST(bad_requests_name_their_cause_and_change_nothing),
        TEST(a_rename_keeps_data_identity_and_snapshots),
        TEST(limits_hold_for_hits_and_writes_alike),
        TEST(later_pieces_of_a_request_do_not_wait_for_max_iops),
    };
    return cmocka_run_group_tests(tests, NULL, NULL);
}
