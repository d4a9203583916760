/* Trouble in one place, such as a rank, a track or a record, must not spread to the rest. */
#include <string.h>

#include "base/memory.h"
#include "cache/internal.h"
#include "tests/support/storage_bench.h"

#define VOLUME_BYTES (16 * MIB)
#define LABELS_BYTES (2 * MIB)

static struct track_place place_of(struct storage_bench *bench, const char *name, uint64_t track)
{
    struct volume *volume = named_open(bench, name);
    catalog_read_lock(bench->storage->catalog);
    struct track_place place =
        catalog_locate(bench->storage->catalog, catalog_find_track(volume->map, track));
    catalog_read_unlock(bench->storage->catalog);
    volume_close(volume);
    return place;
}

/* Volume "a" lies on rank r0, which is d0, and "b" on r1, which is d1. Both hold pattern 1. */
static struct storage_bench *launch_two_ranks(void)
{
    struct storage_bench *bench = storage_bench_launch(
        (struct storage_shape){.level = RAID_JBOD, .ranks = 2, .no_log = true}, test_seed());
    for (unsigned rank = 0; rank < 2; rank++) {
        const char *name = rank ? "b" : "a";
        named_create(bench, name, VOLUME_BYTES, NO_SETTINGS);
        assert_int_equal(named_write(bench, name, 0, VOLUME_BYTES, 1), 0);
        assert_int_equal(place_of(bench, name, 0).rank, rank);
    }
    storage_bench_go_cold(bench);
    return bench;
}

static void fail_first_rank(struct storage_bench *bench)
{
    sim_disk_unplug(bench->disks, "d0");
    assert_int_equal(named_write(bench, "a", 0, TRACK_BYTES, 1), 0);
    assert_int_equal(storage_drain(bench->storage, &bench->error), -EIO);
    assert_true(rank_is_failed(pool_rank(storage_pool(bench->storage), 0)));
}

static void resume_first_rank(struct storage_bench *bench)
{
    sim_disk_heal(bench->disks, "d0");
    assert_works(bench, pool_resume_rank(storage_pool(bench->storage), "r0", NULL, &bench->error));
}

/* Returns how much it wrote before the rank's part of the write cache was full. */
static uint64_t fill_failed_rank(struct storage_bench *bench, uint64_t pattern)
{
    uint64_t written = 0;
    int result;
    while (!(result = named_write(bench, "a", written, TRACK_BYTES, pattern)))
        written += TRACK_BYTES;
    assert_int_equal(result, -EIO);
    return written;
}

static void the_journal_turns_past_a_failed_ranks_data(void **state)
{
    struct storage_bench *bench = launch_two_ranks();
    (void)state;

    fail_first_rank(bench);
    uint64_t held = fill_failed_rank(bench, 2);
    assert_true(held > JOURNAL_BYTES_MIN / 2);
    assert_int_equal(named_compare(bench, "a", VOLUME_BYTES - MIB, MIB, 1), -EIO);

    for (uint64_t pattern = 3; pattern <= 5; pattern++)
        assert_int_equal(named_write(bench, "b", 0, VOLUME_BYTES, pattern), 0);
    assert_true(storage_bench_figure(bench, "journal", "relogged_bytes") > 2 * held);
    assert_int_equal(named_flush(bench, "b"), 0);
    assert_fails(bench, storage_drain(bench->storage, &bench->error), EIO, "rank r0 has failed");

    storage_bench_crash(bench, true);
    storage_bench_start(bench);
    assert_int_equal(named_compare(bench, "a", 0, held, 2), 0);
    assert_int_equal(named_write(bench, "b", 0, VOLUME_BYTES, 6), 0);

    resume_first_rank(bench);
    storage_bench_go_cold(bench);
    assert_int_equal(named_compare(bench, "a", 0, held, 2), 0);
    assert_int_equal(named_compare(bench, "a", held, VOLUME_BYTES - held, 1), 0);
    assert_int_equal(named_compare(bench, "b", 0, VOLUME_BYTES, 6), 0);
    storage_bench_finish(bench);
}

/* Each of these is a commit, and so a whole block of the ring that is not a client's. */
static void administration_cannot_use_up_the_reserve(void **state)
{
    struct storage_bench *bench = launch_two_ranks();
    AUTO_FREE char *text = memset(must_calloc(1, VOLUME_PROPERTY_MAX), 'x', 16 * KIB);
    (void)state;

    fail_first_rank(bench);
    uint64_t held = fill_failed_rank(bench, 2);
    struct volume *volume = named_open(bench, "b");
    for (uint64_t stored = 0; stored < JOURNAL_BYTES_MIN; stored += strlen(text))
        assert_int_equal(volume_store_property(volume, ".note", text), 0);
    volume_close(volume);
    assert_int_equal(named_compare(bench, "a", 0, held, 2), 0);
    resume_first_rank(bench);
    storage_bench_finish(bench);
}

static void a_failed_ranks_tracks_do_not_clog_another_through_a_snapshot(void **state)
{
    struct storage_bench *bench = launch_two_ranks();
    (void)state;

    fail_first_rank(bench);
    assert_works(bench, named_snapshot(bench, "a", "s"));
    /* The rest of such a track could not be read, so the other rank could never destage it. */
    for (uint64_t offset = 0; offset < VOLUME_BYTES; offset += TRACK_BYTES)
        assert_int_equal(named_write(bench, "a", offset, TRACK_BYTES - SECTOR_BYTES, 2), -EIO);
    assert_int_equal(named_write(bench, "b", 0, VOLUME_BYTES, 3), 0);

    resume_first_rank(bench);
    assert_int_equal(named_write(bench, "a", 0, SEGMENT_BYTES, 2), 0);
    storage_bench_go_cold(bench);
    assert_int_equal(named_compare(bench, "a", 0, SEGMENT_BYTES, 2), 0);
    assert_int_equal(named_compare(bench, "a@s", 0, VOLUME_BYTES, 1), 0);
    storage_bench_finish(bench);
}

/* A disk with the only copy of its data is waited for without end. */
static void a_hung_rank_does_not_hold_up_checkpoints(void **state)
{
    struct storage_bench *bench = launch_two_ranks();
    (void)state;

    sim_disk_stall(bench->disks, "d0");
    assert_int_equal(named_write(bench, "a", 0, MIB, 2), 0);
    named_create(bench, "c", MIB, NO_SETTINGS);
    for (uint64_t pattern = 3; pattern <= 4; pattern++)
        assert_int_equal(named_write(bench, "b", 0, VOLUME_BYTES, pattern), 0);
    assert_works(bench, storage_delete_volume(bench->storage, "c", &bench->error));
    assert_true(sim_disk_counters(bench->disks, "d0").stalled > 0);
    assert_true(storage_bench_status(bench).modified_bytes >= MIB);

    sim_disk_heal(bench->disks, "d0");
    storage_bench_go_cold(bench);
    storage_bench_restart(bench);
    assert_int_equal(named_compare(bench, "a", 0, MIB, 2), 0);
    assert_int_equal(named_compare(bench, "b", 0, VOLUME_BYTES, 4), 0);
    storage_bench_finish(bench);
}

static void a_damaged_compressed_track_stays_where_it_is(void **state)
{
    struct storage_bench *bench = storage_bench_launch(
        (struct storage_shape){.level = RAID_JBOD, .member_bytes = 72 * MIB, .no_log = true},
        test_seed());
    (void)state;

    /* Every other track goes, which strands the space between the rest. */
    named_create(bench, "v", GIB, SETTINGS({"compress", "lz4"}));
    assert_int_equal(named_write(bench, "v", 0, 2 * VOLUME_BYTES, 1), 0);
    storage_bench_go_cold(bench);
    for (uint64_t offset = TRACK_BYTES; offset < 2 * VOLUME_BYTES; offset += 2 * TRACK_BYTES)
        assert_int_equal(named_zero(bench, "v", offset, TRACK_BYTES, 0), 0);
    sim_disk_poke(bench->disks, "d0", LABELS_BYTES + place_of(bench, "v", 0).offset, "rubbish", 7);

    uint64_t offset = 2 * VOLUME_BYTES;
    int result;
    while (!(result = named_write(bench, "v", offset, MIB, 2)))
        offset += MIB;
    assert_int_equal(result, -ENOSPC);
    assert_true(storage_bench_figure(bench, "pool", "reclaimed_tracks") > 0);

    storage_bench_go_cold(bench);
    assert_true(storage_bench_status(bench).drained);
    assert_int_equal(named_compare(bench, "v", 0, TRACK_BYTES, 1), -EIO);
    for (offset = 2 * TRACK_BYTES; offset < 2 * VOLUME_BYTES; offset += 2 * TRACK_BYTES)
        assert_int_equal(named_compare(bench, "v", offset, TRACK_BYTES, 1), 0);
    storage_bench_finish(bench);
}

static void a_stripe_that_cannot_be_written_holds_back_no_other(void **state)
{
    struct storage_bench *bench = storage_bench_launch(
        (struct storage_shape){.level = RAID_5, .members = 3, .no_log = true}, test_seed());
    (void)state;

    named_create(bench, "v", VOLUME_BYTES, NO_SETTINGS);
    assert_int_equal(named_write(bench, "v", 0, VOLUME_BYTES, 1), 0);
    storage_bench_go_cold(bench);
    uint64_t row_offset = place_of(bench, "v", 0).offset / 2;
    for (const char *const *disk = (const char *[]){"d0", "d1", "d2", NULL}; *disk; disk++)
        sim_disk_add_bad_sectors(bench->disks, *disk, LABELS_BYTES + row_offset, SECTOR_BYTES);

    assert_int_equal(named_write(bench, "v", 0, SECTOR_BYTES, 2), 0); /* a part of a lost block */
    assert_int_equal(named_write(bench, "v", MIB, MIB, 2), 0);
    assert_fails(bench, storage_drain(bench->storage, &bench->error), EIO, "be destaged");
    assert_true(storage_bench_status(bench).modified_bytes <= SEGMENT_BYTES);
    assert_int_equal(named_write(bench, "v", MIB, VOLUME_BYTES - MIB, 4), 0);
    assert_int_equal(named_compare(bench, "v", 0, SECTOR_BYTES, 2), 0);

    assert_int_equal(named_write(bench, "v", 0, MIB, 4), 0);
    (void)storage_drain(bench->storage, &bench->error); /* a batch from before may still fail */
    storage_bench_go_cold(bench);
    assert_int_equal(named_compare(bench, "v", 0, VOLUME_BYTES, 4), 0);
    storage_bench_finish(bench);
}

/* Where the journal's device holds that sector of a pattern. */
static uint64_t find_in_journal(struct storage_bench *bench, uint64_t offset, uint64_t pattern)
{
    AUTO_FREE uint8_t *area = must_alloc_aligned(JOURNAL_BYTES_MIN);
    uint8_t sector[SECTOR_BYTES];

    pattern_paint(sector, offset, sizeof sector, pattern, TEXTURE_NOISE);
    sim_disk_peek(bench->disks, "ssd", LABELS_BYTES, area, JOURNAL_BYTES_MIN);
    const uint8_t *found = memmem(area, JOURNAL_BYTES_MIN, sector, sizeof sector);
    assert_non_null(found);
    return LABELS_BYTES + (uint64_t)(found - area);
}

static void only_the_unreadable_record_is_given_up(void **state)
{
    struct storage_bench *bench = launch_two_ranks();
    (void)state;

    fail_first_rank(bench);
    assert_int_equal(named_write(bench, "a", MIB, SEGMENT_BYTES, 2), 0);
    assert_int_equal(named_write(bench, "a", MIB + SEGMENT_BYTES, SEGMENT_BYTES, 4), 0);
    bench->config.pool.device_timeout_ms = 5000; /* which sets how long it is tried */
    storage_bench_restart(bench);                /* now the device has the only copy */
    sim_disk_poke(bench->disks, "ssd", find_in_journal(bench, MIB, 2), "rubbish", 7);
    assert_int_equal(named_compare(bench, "a", MIB, SEGMENT_BYTES, 2), -EIO);

    assert_int_equal(named_write(bench, "b", 0, VOLUME_BYTES, 3), 0);
    assert_int_equal(storage_bench_figure(bench, "journal", "lost_bytes"), SEGMENT_BYTES);
    storage_bench_restart(bench);
    resume_first_rank(bench);
    assert_int_equal(named_compare(bench, "a", MIB, SEGMENT_BYTES, 2), -EIO);
    assert_int_equal(named_compare(bench, "a", MIB, SEGMENT_BYTES, 1), -EIO);
    assert_int_equal(named_compare(bench, "a", MIB + SEGMENT_BYTES, SEGMENT_BYTES, 4), 0);

    assert_int_equal(named_write(bench, "a", MIB, SEGMENT_BYTES, 6), 0);
    storage_bench_go_cold(bench);
    assert_int_equal(named_compare(bench, "a", MIB, SEGMENT_BYTES, 6), 0);
    storage_bench_finish(bench);
}

int main(void)
{
    const struct CMUnitTest tests[] = {
        cmocka_unit_test(the_journal_turns_past_a_failed_ranks_data),
        cmocka_unit_test(administration_cannot_use_up_the_reserve),
        cmocka_unit_test(a_failed_ranks_tracks_do_not_clog_another_through_a_snapshot),
        cmocka_unit_test(a_hung_rank_does_not_hold_up_checkpoints),
        cmocka_unit_test(a_damaged_compressed_track_stays_where_it_is),
        cmocka_unit_test(a_stripe_that_cannot_be_written_holds_back_no_other),
        cmocka_unit_test(only_the_unreadable_record_is_given_up),
    };
    return cmocka_run_group_tests(tests, NULL, NULL);
}
