/* The list of damaged ranges, and the conditions that follow it. */
#include <inttypes.h>
#include <stdio.h>

#include "backend/map/geometry.h"
#include "backend/pool/topology.h"
#include "cache/admin/conditions.h"
#include "cache/admin/damage.h"
#include "cache/internal.h"
#include "tests/cache/live_bench.h"

#define NEW 4
#define COMPRESSIBLE 3

static void spoil(const char *disk, uint64_t place, const char *rot)
{
    sim_disk_poke(bench->disks, disk, place + 100, rot, strlen(rot));
}

static void scrub(void)
{
    AUTO_FREE struct pool_status *status = must_calloc(1, sizeof *status);
    assert_works(bench, pool_scrub_rank(storage_pool(bench->storage), "r0", &bench->error));
    for (status->busy = true; status->busy; settle())
        pool_get_status(storage_pool(bench->storage), status);
}

/* Offsets and lengths are in KiB. */
static void expect_list(const char *name, const char *expected)
{
    struct damage_list list;
    char text[512] = "";

    assert_works(bench, storage_list_damage(bench->storage, name, &list, &bench->error));
    for (const struct damaged_range *range = list.ranges; range < list.ranges + list.count; range++)
        snprintf(text + strlen(text), sizeof text - strlen(text), "%s %" PRIu64 "+%" PRIu64 "%s;",
                 range->volume, range->offset / 1024, range->length / 1024,
                 range->is_lost ? "" : "?");
    free(list.ranges);
    assert_string_equal(text, expected);
    assert_false(list.is_cut_short);
}

static bool holds(enum condition_kind kind)
{
    thread_sleep(NS_PER_S);
    AUTO_FREE_CONDITIONS struct condition_list list =
        storage_list_conditions(bench->storage, (struct health_limits){.nearly_full_percent = 90});
    for (size_t i = 0; i < list.count; i++)
        if (list.items[i].kind == kind)
            return true;
    return false;
}

static void each_holder_of_a_lost_block_is_listed_until_it_lets_go(void **state)
{
    (void)state;
    expect_list(NULL, "");
    spoil("d0", find_on_disk("d0", MIB - SEGMENT_BYTES), "rot");
    spoil("d0", find_on_disk("d0", MIB), "rot");
    spoil("d0", find_on_disk("d0", 20 * MIB), "rot");
    scrub();
    expect_list(NULL, "vol 1020+8;vol 20480+4;");
    assert_int_equal(rank_figure("unreadable_bytes"), 3 * SEGMENT_BYTES);

    assert_works(bench, named_snapshot(bench, "vol", "a"));
    assert_int_equal(named_zero(bench, "vol", 20 * MIB, TRACK_BYTES, 0), 0);
    assert_works(bench, named_snapshot(bench, "vol", "b"));
    assert_works(
        bench, storage_clone_volume(bench->storage, "vol@a", "short", NO_SETTINGS, &bench->error));
    assert_works(bench, storage_resize_volume(bench->storage, "short", MIB + KIB, &bench->error));
    storage_bench_restart(bench);
    expect_list(NULL, "short 1020+5;vol 1020+8;vol@a 1020+8;vol@a 20480+4;vol@b 1020+8;");
    expect_list("vol@b", "vol@b 1020+8;");

    assert_int_equal(named_zero(bench, "vol", MIB - TRACK_BYTES, 2 * TRACK_BYTES, 0), 0);
    assert_works(bench, storage_delete_volume(bench->storage, "short", &bench->error));
    assert_works(bench, storage_delete_volume(bench->storage, "vol@a", &bench->error));
    assert_true(holds(CONDITION_DATA_UNREADABLE));
    assert_works(bench, storage_delete_volume(bench->storage, "vol@b", &bench->error));
    assert_false(holds(CONDITION_DATA_UNREADABLE));
    assert_false(holds(CONDITION_RANK_READS_FAILED));
    expect_list(NULL, "");
}

static void a_track_shows_what_it_still_needs_of_a_damaged_base(void **state)
{
    (void)state;
    spoil("d0", find_on_disk("d0", MIB), "rot");
    assert_works(bench, named_snapshot(bench, "vol", "a"));
    assert_int_equal(named_write(bench, "vol", MIB, KIB, NEW), 0);
    assert_int_equal(storage_drain(bench->storage, &bench->error), -EIO);
    expect_list(NULL, "vol 1025+3;vol@a 1024+4;");
    assert_int_equal(named_write(bench, "vol", MIB + KIB, 3 * KIB, NEW), 0);
    drain();
    expect_list(NULL, "vol@a 1024+4;");
}

static void a_compressed_track_is_lost_whole(void **state)
{
    (void)state;
    named_create(bench, "packed", MIB, SETTINGS({"compress", "lz4"}));
    assert_int_equal(
        named_write(bench, "packed", TRACK_BYTES - KIB, MIB - TRACK_BYTES, COMPRESSIBLE), 0);
    storage_bench_go_cold(bench);

    /* The last block of one that begins in the place before. */
    struct volume *volume = named_open(bench, "packed");
    struct track_place place = {0};
    uint64_t track = 0, last = 0;
    for (; last / TRACK_BYTES == place.offset / TRACK_BYTES; track++) {
        SCOPED_CATALOG_READ(bench->storage->catalog);
        place = catalog_locate(bench->storage->catalog, catalog_find_track(volume->map, track));
        assert_int_equal(place.state, TRACK_WRITTEN);
        last = round_down(place.offset + place.stored_bytes - 1, SEGMENT_BYTES);
    }
    volume_close(volume);
    spoil("d0", DATA_OFFSET + last, "rot");
    scrub();
    AUTO_FREE char *expected = must_asprintf("packed %" PRIu64 "+64;", (track - 1) * 64);
    expect_list(NULL, expected);
}

static void what_has_become_readable_leaves_the_list(void **state)
{
    (void)state;
    sim_disk_add_bad_sectors(bench->disks, "d0", find_on_disk("d0", MIB), 2 * SEGMENT_BYTES);
    scrub();
    expect_list(NULL, "vol 1024+8;");
    sim_disk_clear_bad_sectors(bench->disks, "d0");
    sim_disk_add_bad_sectors(bench->disks, "d0", find_on_disk("d0", MIB), SEGMENT_BYTES);
    expect_list(NULL, "vol 1024+4;");
    sim_disk_clear_bad_sectors(bench->disks, "d0");
    expect_list(NULL, "");
    assert_false(holds(CONDITION_DATA_UNREADABLE));
}

static void the_list_is_bounded(void **state)
{
    struct damage_list list;
    (void)state;

    uint64_t start = find_on_disk("d0", 0);
    for (uint64_t offset = 0; offset < 8 * MIB; offset += 2 * SEGMENT_BYTES)
        spoil("d0", start + offset, "rot");
    scrub();
    for (unsigned i = 0; i < 10; i++)
        assert_works(bench, named_snapshot(bench, "vol", (char[]){(char)('a' + i), 0}));
    assert_works(bench, storage_list_damage(bench->storage, NULL, &list, &bench->error));
    assert_true(list.is_cut_short);
    assert_int_equal(list.count, DAMAGE_RANGES_MAX);
    free(list.ranges);
    assert_fails(bench, storage_list_damage(bench->storage, "none", &list, &bench->error), ENOENT,
                 "none");
}

static void copies_that_disagree_with_no_checksum_to_tell_are_disputed(void **state)
{
    (void)state;
    launch_with((struct storage_shape){.level = RAID_1, .members = 2});
    bench->config.sums_limits.recent_bytes =
        1; /* so that a write folds all sums into their pages */
    storage_bench_restart(bench);
    write_range(0, SEGMENT_BYTES);
    drain();
    settle();
    storage_bench_go_cold(bench);

    struct rank *rank = pool_rank(storage_pool(bench->storage), 0);
    uint64_t place = find_on_disk("d0", MIB), page = (place - DATA_OFFSET) / (4 * MIB);
    uint64_t tables[] = {geometry_table_offset(rank, 0), geometry_table_offset(rank, 1)};
    storage_bench_stop(bench);
    spoil("d1", place, "rot");
    for (unsigned i = 0; i < 4; i++)
        spoil(i / 2 ? "d1" : "d0", DATA_OFFSET + tables[i % 2] + page * SEGMENT_BYTES, "rot");
    storage_bench_start(bench);
    scrub();
    await_figure("rank", "disputed_bytes", SEGMENT_BYTES);
    assert_true(holds(CONDITION_DATA_DISPUTED));
    expect_list(NULL, "vol 1024+4?;");

    write_range(MIB, SEGMENT_BYTES);
    drain();
    assert_false(holds(CONDITION_DATA_DISPUTED));
}

int main(void)
{
    const struct CMUnitTest tests[] = {
        LIVE_TEST(each_holder_of_a_lost_block_is_listed_until_it_lets_go),
        LIVE_TEST(a_track_shows_what_it_still_needs_of_a_damaged_base),
        LIVE_TEST(a_compressed_track_is_lost_whole),
        LIVE_TEST(what_has_become_readable_leaves_the_list),
        LIVE_TEST(the_list_is_bounded),
        SHAPED_TEST(copies_that_disagree_with_no_checksum_to_tell_are_disputed),
    };
    return run_in_virtual_time(tests);
}
