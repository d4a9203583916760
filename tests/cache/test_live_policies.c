/* The running cache follows each policy of reading, and shows it in its figures. */
#include "tests/cache/live_bench.h"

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

static bool is_hit(uint64_t offset)
{
    uint64_t hit_bytes = cache_figure("ram_hit_bytes");
    read_range(offset, TRACK_BYTES);
    return cache_figure("ram_hit_bytes") > hit_bytes;
}

static void what_a_stream_misses_is_of_low_reuse_unless_the_lists_are_one(void **state)
{
    (void)state;
    set_cache("prestage", "none");
    set_cache("stage-size", "demand");
    scan(0, 3 * MIB);
    assert_in_range(cache_figure("low_reuse_bytes"), 2 * MIB, 2 * MIB + TRACK_BYTES);

    set_cache("read-lists", "lru");
    storage_bench_go_cold(bench);
    scan(0, 3 * MIB);
    assert_int_equal(cache_figure("low_reuse_bytes"), 0);
}

static void a_hit_keeps_a_track_in_ram(void **state)
{
    (void)state;
    set_cache("stage-size", "demand");
    read_range(0, TRACK_BYTES);
    for (uint64_t track = 200; track > 0; track--) {
        read_range(2 * track * TRACK_BYTES, TRACK_BYTES);
        if (track % 16 == 0)
            assert_true(is_hit(0));
    }
    assert_false(is_hit(400 * TRACK_BYTES));
}

/* Hits a track, demotes one, and tells how far that has moved the target. */
static int64_t target_moved_by_hit(uint64_t offset, uint64_t uncached_offset)
{
    uint64_t target = cache_figure("low_reuse_target_bytes");
    assert_true(is_hit(offset));
    assert_false(is_hit(uncached_offset));
    return (int64_t)(cache_figure("low_reuse_target_bytes") - target);
}

static void bottom_hits_move_the_target_until_the_direction_lapses(void **state)
{
    (void)state;
    set_cache("prestage", "none");
    set_cache("stage-size", "demand");
    scan(0, 3 * MIB); /* tracks 0 to 14 are of high reuse, and 15 to 47 of low */
    for (uint64_t track = 117; track > 100; track--) /* the last one demotes track 0 */
        read_range(track * TRACK_BYTES, TRACK_BYTES);
    assert_int_equal(cache_figure("high_reuse_demoted_bytes"), TRACK_BYTES);

    assert_int_equal(target_moved_by_hit(30 * TRACK_BYTES, 30 * MIB), 0);
    assert_int_equal(target_moved_by_hit(15 * TRACK_BYTES, 29 * MIB), TRACK_BYTES);
    assert_int_equal(target_moved_by_hit(3 * TRACK_BYTES, 28 * MIB), -(int64_t)TRACK_BYTES);
    read_range(27 * MIB, TRACK_BYTES);
    assert_int_equal(target_moved_by_hit(30 * TRACK_BYTES, 26 * MIB), 0);
}

#define GROUPS 6

/* Under the plain rule, the sizes of the groups of a stream that is never kept waiting. */
static void expect_groups_to_grow_by(unsigned step, bool pinned)
{
    AUTO_FREE uint8_t *data = must_alloc_aligned(TRACK_BYTES);
    uint64_t asked = cache_figure("prestage_asked_bytes") / TRACK_BYTES, sizes[GROUPS];
    unsigned groups = 0;

    set_cache("ram", "64M");
    set_cache("prestage", "amp-plain");
    set_cache("stage-size", "demand");
    storage_bench_go_cold(bench);
    struct volume *volume = named_open(bench, "vol");
    for (uint64_t track = 0; groups < GROUPS; track++) {
        assert_true(track < VOLUME_TRACKS);
        if (pinned)
            read_range(track * TRACK_BYTES, TRACK_BYTES);
        else
            assert_int_equal(
                volume_perform(volume, VOLUME_READ, 0, track * TRACK_BYTES, TRACK_BYTES, data), 0);
        settle();
        uint64_t more = cache_figure("prestage_asked_bytes") / TRACK_BYTES - asked;
        if (more && groups == 0)
            assert_int_equal(track + 1, 7);
        if (more)
            sizes[groups++] = more;
        asked += more;
    }
    volume_close(volume);
    assert_int_equal(sizes[0], 8);
    /* The second is asked for before the first has been read to its end. */
    for (unsigned i = 1; i < GROUPS; i++)
        assert_int_equal(sizes[i], 8 + (i - 1) * step);
}

static void groups_grow_by_one_track_on_an_hdd_rank(void **state)
{
    (void)state;
    expect_groups_to_grow_by(1, true);
    expect_groups_to_grow_by(1, false);
}

static void groups_grow_by_two_tracks_on_an_ssd_rank(void **state)
{
    (void)state;
    launch_with((struct storage_shape){.level = RAID_JBOD, .disk_flags = SIM_DISK_SSD});
    expect_groups_to_grow_by(2, true);
    expect_groups_to_grow_by(2, false);
}

static void a_stream_that_overtakes_its_prestage_is_late_but_has_lost_nothing(void **state)
{
    (void)state;
    give_timing("d0", SIM_TIMING_HDD);
    set_cache("ram", "64M");
    scan(0, 8 * MIB);
    assert_true(cache_figure("prestage_late_groups") > 0);
    assert_int_equal(cache_figure("prestage_losses"), 0);
}

/* Leaves a stream that is due at the offset returned, with its prestaged tracks unread. */
static uint64_t start_a_stream_and_crowd_it_until(const char *figure)
{
    set_cache("prestage", "amp-plain");
    set_cache("stage-size", "demand");
    set_cache("read-lists", "lru");
    scan(0, 7 * TRACK_BYTES);
    settle();
    for (uint64_t track = VOLUME_TRACKS - 1; cache_figure(figure) == 0; track--) {
        assert_true(track > VOLUME_TRACKS / 2);
        read_range(track * TRACK_BYTES, TRACK_BYTES);
    }
    return 7 * TRACK_BYTES;
}

static void a_stream_learns_that_it_hit_a_candidate_for_demotion(void **state)
{
    (void)state;
    assert_true(is_hit(start_a_stream_and_crowd_it_until("prestage_second_passes")));
    assert_int_equal(cache_figure("prestage_candidate_hits"), 1);
    assert_int_equal(cache_figure("prestage_losses"), 0);
}

static void a_stream_learns_of_a_lost_track_without_missing_it(void **state)
{
    (void)state;
    uint64_t lost = start_a_stream_and_crowd_it_until("prestage_wasted_bytes");
    assert_true(is_hit(lost + TRACK_BYTES));
    assert_int_equal(cache_figure("prestage_losses"), 1);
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

static void streams_may_interleave_and_come_out_of_order(void **state)
{
    const uint64_t streams = 4, length = VOLUME_BYTES / streams;
    (void)state;
    set_cache("ram", "64M");
    for (uint64_t track = 0; track < length / TRACK_BYTES; track++)
        for (uint64_t stream = 0; stream < streams; stream++)
            read_range(stream * length + (track ^ 1) * TRACK_BYTES, TRACK_BYTES);
    assert_int_equal(cache_figure("streams"), streams);
    assert_true(cache_figure("miss_bytes") < VOLUME_BYTES / 2);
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
    sim_disk_add_bad_sectors(bench->disks, "d0", find_on_disk("d0", TRACK_BYTES), SEGMENT_BYTES);
    read_range(0, 3 * TRACK_BYTES);
    assert_true(rank_figure("member_read_errors") > 0);
}

static void random_tracks_go_to_the_log_in_whole_strides_and_merge_there(void **state)
{
    (void)state;
    set_cache("ssd-admission", "all");
    for (unsigned pass = 0; pass < 1000 && cache_figure("log_freed_strides") == 0; pass++)
        read_tracks_down(VOLUME_BYTES / TRACK_BYTES, 1, TRACK_BYTES);
    assert_true(cache_figure("log_demoted_bytes") > 0);
    assert_true(cache_figure("log_demotion_complete_bytes") > 0);
    for (uint64_t track = 0; !cache_figure("log_merged_strides") || !cache_figure("ssd_hit_bytes");
         track += 7) {
        read_range(hash_u64(track) % VOLUME_BYTES / TRACK_BYTES * TRACK_BYTES, TRACK_BYTES);
        assert_true(track < 1000000);
    }
}

static void a_track_that_is_hit_in_the_log_outlasts_those_that_are_not(void **state)
{
    (void)state;
    set_cache("stage-size", "demand");
    set_cache("prestage", "none");
    set_cache("ssd-admission", "all");
    set_cache("ssd-order", "lru");
    set_cache("ssd-demoted", "forget");
    /* Its hits are by a volume that offers the log nothing, so they alone keep it there. */
    assert_works(bench, named_snapshot(bench, "vol", "now"));
    assert_works(bench, storage_clone_volume(bench->storage, "vol@now", "clone",
                                             SETTINGS({"caching", "no-ssd"}), &bench->error));
    read_range(0, TRACK_BYTES);
    for (uint64_t track = VOLUME_TRACKS - 1; track > 0; track--) {
        read_range(track * TRACK_BYTES, TRACK_BYTES);
        settle();
        if (track % 80 != 0 || track > VOLUME_TRACKS - 80)
            continue;
        uint64_t hit_bytes = cache_figure("ssd_hit_bytes");
        assert_int_equal(named_compare(bench, "clone", 0, TRACK_BYTES, PATTERN), 0);
        assert_int_equal(cache_figure("ssd_hit_bytes") - hit_bytes, TRACK_BYTES);
    }
    uint64_t reads = disk_reads();
    read_range(VOLUME_BYTES - TRACK_BYTES, TRACK_BYTES);
    assert_int_equal(disk_reads() - reads, 1);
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

    struct pending *hung = start_request(VOLUME_READ, 0, 0, 16 * MIB);
    read_range(24 * MIB, MIB);
    assert_false(hung->is_done);
    sim_disk_heal(bench->disks, first);
    finish_request(hung);
}

int main(void)
{
    const struct CMUnitTest tests[] = {
        LIVE_TEST(a_scan_stays_on_the_low_reuse_list_and_out_of_the_log),
        LIVE_TEST(what_a_stream_misses_is_of_low_reuse_unless_the_lists_are_one),
        LIVE_TEST(a_hit_keeps_a_track_in_ram),
        LIVE_TEST(bottom_hits_move_the_target_until_the_direction_lapses),
        LIVE_TEST(groups_grow_by_one_track_on_an_hdd_rank),
        SHAPED_TEST(groups_grow_by_two_tracks_on_an_ssd_rank),
        LIVE_TEST(a_stream_that_overtakes_its_prestage_is_late_but_has_lost_nothing),
        LIVE_TEST(a_stream_learns_that_it_hit_a_candidate_for_demotion),
        LIVE_TEST(a_stream_learns_of_a_lost_track_without_missing_it),
        LIVE_TEST(a_stream_is_prestaged_in_large_reads),
        LIVE_TEST(streams_may_interleave_and_come_out_of_order),
        LIVE_TEST(a_hint_prestages_and_unread_tracks_get_a_second_pass),
        LIVE_TEST(a_miss_stages_less_once_its_guesses_go_unread),
        LIVE_TEST(a_miss_reads_over_what_is_cached_in_one_command),
        LIVE_TEST(a_bad_sector_in_a_gap_harms_no_read),
        LIVE_TEST(random_tracks_go_to_the_log_in_whole_strides_and_merge_there),
        LIVE_TEST(a_track_that_is_hit_in_the_log_outlasts_those_that_are_not),
        SHAPED_TEST(reads_that_hang_on_one_rank_hold_up_no_other),
    };
    return run_in_virtual_time(tests);
}
