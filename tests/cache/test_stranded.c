/* Modified tracks that cannot be destaged must cost no other writer its room, and lose nothing. */
#include "cache/internal.h"
#include "cache/modified/write_queue.h"
#include "tests/cache/live_bench.h"

#define NEW_PATTERN 4
#define PART_BYTES (TRACK_BYTES / 2)

static struct write_cache *write_cache(void)
{
    return bench->storage->tiers.write_cache;
}

/* "vol" fills rank r0 and has a snapshot, so what is written to it goes to r1, as "other" does. */
static void launch_with_far_bases(void)
{
    bench = storage_bench_launch(
        (struct storage_shape){.level = RAID_JBOD, .member_bytes = 40 * MIB, .no_log = true},
        test_seed());
    assert_int_equal(storage_bench_status(bench).size_bytes, VOLUME_BYTES);
    named_create(bench, "vol", VOLUME_BYTES, NO_SETTINGS);
    write_range(0, VOLUME_BYTES);
    sim_disk_add(bench->disks, "d1", 256 * MIB, 0);
    bench->ranks[1] =
        (struct rank_config){.name = "r1",
                             .level = RAID_JBOD,
                             .devices = {.count = 1, .paths = must_calloc(1, sizeof(char *))}};
    bench->ranks[1].devices.paths[0] = must_strdup("d1");
    assert_works(bench, storage_add_rank(bench->storage, &bench->ranks[1], false, &bench->error));
    bench->config.pool.rank_count = 2;
    named_create(bench, "other", VOLUME_BYTES, NO_SETTINGS);
    assert_works(bench, named_snapshot(bench, "vol", "old"));
    storage_bench_go_cold(bench);
}

/* Returns how many tracks took their write. The next has failed, or waits in `*waiting`. */
static uint64_t write_parts(struct pending **waiting)
{
    for (uint64_t track = 0; track < VOLUME_TRACKS; track++) {
        struct pending *write = start_request(VOLUME_WRITE, 0, track * TRACK_BYTES, PART_BYTES);
        for (uint64_t end_ns = clock_now_ns() + 10 * NS_PER_S;
             !write->is_done && clock_now_ns() < end_ns;)
            thread_sleep(10 * NS_PER_MS);
        if (!write->is_done || write->request.error) {
            *waiting = write;
            return track;
        }
        finish_request(write);
    }
    fail_msg("the write cache has no bound");
    return 0;
}

static void expect_refusal(struct pending *write)
{
    assert_true(write->is_done);
    assert_int_equal(write->request.error, -EIO);
    write->request.error = 0;
    finish_request(write);
}

/* More than the journal holds, so its tail must pass the stranded tracks. */
static void other_writers_go_on(void)
{
    assert_true(write_cache_is_wary(write_cache()));
    assert_int_equal(named_write(bench, "other", 0, 20 * MIB, NEW_PATTERN), 0);
    assert_int_equal(named_flush(bench, "other"), 0);
}

static void expect_parts(uint64_t tracks)
{
    storage_bench_go_cold(bench);
    assert_int_equal(write_cache()->stranded_bytes, 0);
    for (uint64_t offset = 0; offset < tracks * TRACK_BYTES; offset += TRACK_BYTES) {
        assert_int_equal(named_compare(bench, "vol", offset, PART_BYTES, 0), 0);
        read_range(offset + PART_BYTES, TRACK_BYTES - PART_BYTES);
    }
    assert_int_equal(named_compare(bench, "other", 0, 20 * MIB, NEW_PATTERN), 0);
}

static void make_unreadable(void)
{
    sim_disk_add_bad_sectors(bench->disks, "d0", find_on_disk("d0", 0), VOLUME_BYTES);
}

static void bases_on_an_unreadable_rank_hold_up_no_other_writer(void **state)
{
    struct pending *last;
    (void)state;

    launch_with_far_bases();
    make_unreadable();
    uint64_t tracks = write_parts(&last);
    expect_refusal(last);
    other_writers_go_on();
    assert_fails(bench, storage_drain(bench->storage, &bench->error), EIO, "rank r1");
    assert_int_equal(write_cache()->modified_bytes, write_cache()->stranded_bytes);

    storage_bench_crash(bench, true);
    storage_bench_start(bench);
    assert_int_equal(named_write(bench, "other", 0, 20 * MIB, NEW_PATTERN), 0);
    sim_disk_clear_bad_sectors(bench->disks, "d0");
    expect_parts(tracks);
}

static void bases_on_a_hung_rank_hold_up_no_other_writer(void **state)
{
    struct pending *last;
    (void)state;

    launch_with_far_bases();
    sim_disk_stall(bench->disks, "d0");
    uint64_t tracks = write_parts(&last);
    assert_false(last->is_done);
    other_writers_go_on();

    sim_disk_heal(bench->disks, "d0");
    finish_request(last);
    for (uint64_t end_ns = clock_now_ns() + PATIENCE_NS; write_cache()->stranded_bytes; settle())
        assert_true(clock_now_ns() < end_ns);
    expect_parts(tracks + 1);
}

static void reads_through_a_hung_rank_leave_room_for_those_of_another(void **state)
{
    struct pending *reads[VOLUME_TRACKS];
    (void)state;

    launch_with_far_bases();
    assert_int_equal(named_write(bench, "other", 0, MIB, NEW_PATTERN), 0);
    storage_bench_go_cold(bench);
    sim_disk_stall(bench->disks, "d0");
    for (uint64_t track = 0; track < VOLUME_TRACKS; track++) {
        write_range(track * TRACK_BYTES, SECTOR_BYTES);
        reads[track] = start_request(VOLUME_READ, 0, track * TRACK_BYTES, TRACK_BYTES);
    }
    assert_int_equal(named_compare(bench, "other", 0, MIB, NEW_PATTERN), 0);
    sim_disk_heal(bench->disks, "d0");
    for (uint64_t track = 0; track < VOLUME_TRACKS; track++)
        finish_request(reads[track]);
}

static void damaged_bases_hold_up_no_other_writer_of_their_rank(void **state)
{
    struct pending *last;
    (void)state;

    named_create(bench, "other", VOLUME_BYTES, NO_SETTINGS);
    assert_works(bench, named_snapshot(bench, "vol", "old"));
    make_unreadable();
    uint64_t tracks = write_parts(&last);
    expect_refusal(last);
    other_writers_go_on();

    /* What needs no old contents is taken, and so are both cures. */
    write_range(tracks * TRACK_BYTES, TRACK_BYTES);
    write_range(PART_BYTES, TRACK_BYTES - PART_BYTES);
    assert_int_equal(named_zero(bench, "vol", TRACK_BYTES, (tracks - 1) * TRACK_BYTES, 0), 0);
    expect_parts(1);
    sim_disk_clear_bad_sectors(bench->disks, "d0");
}

int main(void)
{
    const struct CMUnitTest tests[] = {
        SHAPED_TEST(bases_on_an_unreadable_rank_hold_up_no_other_writer),
        SHAPED_TEST(bases_on_a_hung_rank_hold_up_no_other_writer),
        SHAPED_TEST(reads_through_a_hung_rank_leave_room_for_those_of_another),
        LIVE_TEST(damaged_bases_hold_up_no_other_writer_of_their_rank),
    };
    return run_in_virtual_time(tests);
}
