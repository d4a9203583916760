/* The running cache follows each policy, and shows it in its figures. */
#include <string.h>

#include "base/clock.h"
#include "base/memory.h"
#include "base/thread.h"
#include "tests/support/storage_bench.h"

#define VOLUME_BYTES (32 * MIB)
#define PATTERN 2
#define PATIENCE_NS (60 * NS_PER_S)

static struct storage_bench *bench;

static void launch_with(struct storage_shape shape)
{
    bench = storage_bench_launch(shape, test_seed());
    named_create(bench, "vol", VOLUME_BYTES, NO_SETTINGS);
    assert_int_equal(named_write(bench, "vol", 0, VOLUME_BYTES, PATTERN), 0);
    storage_bench_go_cold(bench);
    storage_bench_restart(bench);
}

static int launch(void **state)
{
    (void)state;
    launch_with((struct storage_shape){.level = RAID_JBOD});
    return 0;
}

static int finish(void **state)
{
    (void)state;
    storage_bench_finish(bench);
    return 0;
}

static void set_cache(const char *key, const char *value)
{
    assert_works(bench, storage_set_cache(bench->storage, "default", SETTINGS({key, value}), NULL,
                                          false, &bench->error));
}

static uint64_t cache_figure(const char *name)
{
    return storage_bench_figure(bench, "cache", name);
}

static uint64_t rank_figure(const char *name)
{
    return storage_bench_figure(bench, "rank", name);
}

static void await_figure(const char *kind, const char *name, uint64_t least)
{
    uint64_t deadline_ns = clock_now_ns() + PATIENCE_NS;
    while (storage_bench_figure(bench, kind, name) < least) {
        if (clock_now_ns() > deadline_ns)
            fail_msg("%s.%s stays too low", kind, name);
        nanosleep(&(struct timespec){.tv_nsec = NS_PER_MS}, NULL);
    }
}

static void read_range(uint64_t offset, uint64_t length)
{
    assert_int_equal(named_compare(bench, "vol", offset, length, PATTERN), 0);
}

static void write_range(uint64_t offset, uint64_t length)
{
    assert_int_equal(named_write(bench, "vol", offset, length, PATTERN), 0);
}

static void scan(uint64_t offset, uint64_t end)
{
    for (; offset < end; offset += TRACK_BYTES)
        read_range(offset, TRACK_BYTES);
}

/* Downwards, so that the reads make no stream. */
static void read_tracks_down(uint64_t count, uint64_t spacing, uint64_t length)
{
    while (count--)
        read_range(count * spacing * TRACK_BYTES, length);
}

static uint64_t disk_reads(void)
{
    return sim_disk_counters(bench->disks, "d0").reads;
}

/* How much of it finds room depends on how soon the log's writer runs. */
static uint64_t bytes_offered_to_log(void)
{
    return cache_figure("log_admitted_bytes") + cache_figure("log_no_demotion_bytes");
}

static void a_scan_stays_on_the_low_reuse_list_and_out_of_the_log(void **state)
{
    (void)state;
    set_cache("stage-size", "demand");
    scan(4 * MIB, 6 * MIB); /* its first MiB is not yet known to be one */
    read_tracks_down(16, 1, TRACK_BYTES);
    scan(6 * MIB, VOLUME_BYTES);
    assert_true(cache_figure("low_reuse_demoted_bytes") > VOLUME_BYTES / 2);
    assert_true(bytes_offered_to_log() < MIB);
    uint64_t hit_bytes = cache_figure("ram_hit_bytes");
    read_tracks_down(16, 1, TRACK_BYTES);
    assert_int_equal(cache_figure("ram_hit_bytes") - hit_bytes, 16 * TRACK_BYTES);

    set_cache("admit-sequential", "yes");
    scan(4 * MIB, 16 * MIB);
    assert_true(bytes_offered_to_log() > 6 * MIB);
}

static void a_stream_is_prestaged_in_large_reads(void **state)
{
    (void)state;
    set_cache("ram", "64M");
    uint64_t reads = disk_reads();
    scan(0, VOLUME_BYTES);
    assert_int_equal(cache_figure("streams"), 1);
    assert_true(cache_figure("prestage_asked_bytes") > VOLUME_BYTES * 3 / 4);
    assert_true(disk_reads() - reads < VOLUME_BYTES / TRACK_BYTES / 10);
}

static void a_hint_prestages_and_unread_tracks_get_a_second_pass(void **state)
{
    (void)state;
    struct volume *volume = named_open(bench, "vol");
    for (uint64_t done = 0; done < 8 * MIB; done += TRACK_BYTES) {
        assert_int_equal(volume_perform(volume, VOLUME_PREFETCH, 0, done, TRACK_BYTES, NULL), 0);
        await_figure("cache", "staged_bytes", done + TRACK_BYTES);
    }
    volume_close(volume);
    assert_true(cache_figure("prestage_second_passes") > 0);
    assert_int_equal(cache_figure("prestage_wasted_bytes"), 4 * MIB);
}

static void a_miss_stages_less_once_its_guesses_go_unread(void **state)
{
    (void)state;
    read_tracks_down(64, 8, SEGMENT_BYTES);
    assert_true(cache_figure("neighbour_tracks") > 0);
    assert_int_equal(cache_figure("random_stages"), 64);
    assert_true(cache_figure("whole_track_stages") < cache_figure("random_stages") / 2);
}

static void a_miss_reads_over_what_is_cached_in_one_command(void **state)
{
    (void)state;
    set_cache("stage-size", "demand");
    read_range(4 * TRACK_BYTES, TRACK_BYTES);
    read_range(TRACK_BYTES, 2 * TRACK_BYTES);
    uint64_t reads = disk_reads();
    read_range(0, 7 * TRACK_BYTES);
    assert_int_equal(disk_reads() - reads, 1);
}

static void a_bad_sector_in_a_gap_harms_no_read(void **state)
{
    (void)state;
    set_cache("stage-size", "demand");
    read_range(TRACK_BYTES, TRACK_BYTES);
    uint8_t wanted[SECTOR_BYTES], found[SECTOR_BYTES];
    uint64_t offset = 0;
    pattern_paint(wanted, TRACK_BYTES, SECTOR_BYTES, PATTERN, TEXTURE_NOISE);
    do
        sim_disk_peek(bench->disks, "d0", offset += SEGMENT_BYTES, found, SECTOR_BYTES);
    while (memcmp(wanted, found, SECTOR_BYTES) != 0);
    sim_disk_add_bad_sectors(bench->disks, "d0", offset, SEGMENT_BYTES);
    read_range(0, 3 * TRACK_BYTES);
    assert_true(rank_figure("member_read_errors") > 0);
}

static void neighbouring_destages_are_one_write_across_cached_gaps(void **state)
{
    (void)state;
    read_range(0, 8 * TRACK_BYTES);
    for (uint64_t track = 8; track--;)
        write_range(track * TRACK_BYTES + SEGMENT_BYTES, SEGMENT_BYTES);
    sim_disks_reset_counters(bench->disks);
    await_figure("rank", "destaged_tracks", 8);
    assert_int_equal(rank_figure("idle_batches"), 1);
    assert_int_equal(sim_disk_counters(bench->disks, "d0").writes, 1);
    assert_int_equal(cache_figure("modified_in_ram_bytes"), 0);
    assert_int_equal(cache_figure("miss_bytes"), 8 * TRACK_BYTES);
    read_range(0, 8 * TRACK_BYTES);
    assert_int_equal(cache_figure("miss_bytes"), 8 * TRACK_BYTES);
}

static void destage_follows_the_fill_and_passes_over_a_rewritten_group(void **state)
{
    (void)state;
    uint64_t limit = storage_bench_status(bench).modified_limit_bytes;
    uint64_t track = VOLUME_BYTES / TRACK_BYTES;
    write_range(0, TRACK_BYTES);
    write_range(0, TRACK_BYTES);
    while (storage_bench_status(bench).modified_bytes < limit / 2)
        write_range(--track * TRACK_BYTES, TRACK_BYTES);
    assert_int_equal(rank_figure("fill_batches") + rank_figure("trickle_batches"), 0);
    while (track > 1)
        write_range(--track * TRACK_BYTES, TRACK_BYTES);
    assert_true(rank_figure("fill_batches") + rank_figure("urgent_batches") > 0);
    assert_int_equal(rank_figure("passed_over_groups"), 1);
}

static void a_sequential_run_trickles_out_early(void **state)
{
    (void)state;
    write_range(0, 5 * MIB);
    await_figure("rank", "trickle_batches", 1);
    assert_int_equal(rank_figure("fill_batches"), 0);
}

static void random_tracks_go_to_the_log_in_whole_strides_and_merge_there(void **state)
{
    (void)state;
    set_cache("ssd-admission", "all");
    for (unsigned pass = 0; pass < 1000 && cache_figure("log_freed_strides") == 0; pass++)
        read_tracks_down(VOLUME_BYTES / TRACK_BYTES, 1, TRACK_BYTES);
    assert_true(cache_figure("log_demoted_bytes") > 0);
    assert_true(cache_figure("log_demotion_complete_bytes") > 0);
    for (uint64_t track = 0; cache_figure("log_merged_strides") == 0; track += 7) {
        read_range(hash_u64(track) % VOLUME_BYTES / TRACK_BYTES * TRACK_BYTES, TRACK_BYTES);
        assert_true(track < 1000000);
    }
    assert_true(cache_figure("ssd_hit_bytes") > 0);
}

static void count_down(struct volume_request *request)
{
    latch_done(request->context, request->error);
}

static void reads_that_hang_on_one_rank_hold_up_no_other(void **state)
{
    (void)state;
    launch_with((struct storage_shape){.level = RAID_JBOD, .ranks = 2});
    read_range(0, SEGMENT_BYTES);
    sim_disks_reset_counters(bench->disks);
    read_range(8 * MIB, SEGMENT_BYTES);
    const char *first = sim_disk_counters(bench->disks, "d0").reads ? "d0" : "d1";
    sim_disk_stall(bench->disks, first);

    AUTO_FREE uint8_t *data = must_alloc_aligned(16 * MIB);
    struct volume *volume = named_open(bench, "vol");
    struct latch latch;
    struct volume_request request = {VOLUME_READ, .length = 16 * MIB, .data = data,
                                     .done = count_down, .context = &latch};
    latch_init(&latch);
    latch_add(&latch);
    assert_false(volume_submit(volume, &request));
    read_range(24 * MIB, MIB);
    sim_disk_heal(bench->disks, first);
    assert_int_equal(latch_finish(&latch), 0);
    volume_close(volume);
}

#define LIVE_TEST(test) cmocka_unit_test_setup_teardown(test, launch, finish)

int main(void)
{
    const struct CMUnitTest tests[] = {
        LIVE_TEST(a_scan_stays_on_the_low_reuse_list_and_out_of_the_log),
        LIVE_TEST(a_stream_is_prestaged_in_large_reads),
        LIVE_TEST(a_hint_prestages_and_unread_tracks_get_a_second_pass),
        LIVE_TEST(a_miss_stages_less_once_its_guesses_go_unread),
        LIVE_TEST(a_miss_reads_over_what_is_cached_in_one_command),
        LIVE_TEST(a_bad_sector_in_a_gap_harms_no_read),
        LIVE_TEST(neighbouring_destages_are_one_write_across_cached_gaps),
        LIVE_TEST(destage_follows_the_fill_and_passes_over_a_rewritten_group),
        LIVE_TEST(a_sequential_run_trickles_out_early),
        LIVE_TEST(random_tracks_go_to_the_log_in_whole_strides_and_merge_there),
        cmocka_unit_test_teardown(reads_that_hang_on_one_rank_hold_up_no_other, finish),
    };
    return cmocka_run_group_tests(tests, NULL, NULL);
}
