/* The running cache destages what, when and where its policies say. */
#include "backend/map/catalog.h"
#include "cache/policy/destage_rate.h"
#include "tests/cache/live_bench.h"

#define LATENCY_NS (100 * NS_PER_MS)

static void set_journal(const char *key, const char *value)
{
    assert_works(bench, storage_set_journal(bench->storage, SETTINGS({key, value}), &bench->error));
}

static uint64_t fill_percent(void)
{
    struct storage_status status = storage_bench_status(bench);
    return status.modified_bytes * 100 / status.modified_limit_bytes;
}

/* Every other track and downwards, so that each is a write of its own to the disk. */
static void fill_to(uint64_t percent)
{
    for (uint64_t track = VOLUME_TRACKS; fill_percent() < percent;) {
        assert_true(track >= 2);
        write_range((track -= 2) * TRACK_BYTES, TRACK_BYTES);
    }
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

/* The disk works on all its commands at once, so those that began together end together. */
static void make_rank_slow(void)
{
    give_timing("d0", (struct sim_timing){.bytes_per_s = TIB, .latency_ns = LATENCY_NS});
    thread_sleep(NS_PER_S);
    sim_disks_reset_counters(bench->disks);
}

static uint64_t writes_in_flight_at_first(void)
{
    for (unsigned i = 0; sim_disk_counters(bench->disks, "d0").writes == 0; i++) {
        assert_true(i < PATIENCE_NS / NS_PER_MS);
        settle();
    }
    thread_sleep(LATENCY_NS / 2);
    return sim_disk_counters(bench->disks, "d0").writes;
}

static void one_write_is_in_flight_just_above_the_low_threshold(void **state)
{
    (void)state;
    make_rank_slow();
    fill_to(rank_figure("destage_low_percent"));
    assert_in_range(writes_in_flight_at_first(), 1, 2);
}

static void half_the_depth_is_in_flight_between_the_thresholds(void **state)
{
    (void)state;
    make_rank_slow();
    set_journal("destage-rate", "fixed"); /* which waits for the high threshold */
    fill_to(75);
    set_journal("destage-rate", "linear");
    assert_in_range(writes_in_flight_at_first(), DESTAGE_DEPTH_MAX / 2, DESTAGE_DEPTH_MAX / 2 + 3);
}

static void an_idle_cache_is_destaged_gently_until_a_host_writes(void **state)
{
    (void)state;
    make_rank_slow();
    fill_to(50);
    thread_sleep(DESTAGE_IDLE_NS - NS_PER_S);
    assert_int_equal(rank_figure("picked_groups"), 0);
    assert_int_equal(writes_in_flight_at_first(), DESTAGE_DEPTH_MAX / 4);

    write_range(0, SEGMENT_BYTES);
    uint64_t picked = rank_figure("picked_groups");
    thread_sleep(DESTAGE_IDLE_NS - NS_PER_S);
    assert_int_equal(rank_figure("picked_groups"), picked);
    thread_sleep(PATIENCE_NS);
    assert_int_equal(storage_bench_status(bench).modified_bytes, 0);
}

static void a_destage_gives_way_to_a_read(void **state)
{
    (void)state;
    make_rank_slow();
    set_journal("destage-rate", "fixed"); /* full depth, so that is not what holds it back */
    struct pending *read = start_request(VOLUME_READ, 0, 0, SEGMENT_BYTES);
    fill_to(rank_figure("destage_high_percent"));
    thread_sleep(LATENCY_NS + LATENCY_NS / 4);
    assert_true(read->is_done);
    finish_request(read);
    assert_int_equal(sim_disk_counters(bench->disks, "d0").writes, 0);
    thread_sleep(LATENCY_NS);
    assert_true(sim_disk_counters(bench->disks, "d0").writes > 0);
}

static void the_high_threshold_backs_off_after_a_peak(void **state)
{
    (void)state;
    uint64_t high = rank_figure("destage_high_percent");
    make_rank_slow();
    write_range(0, VOLUME_BYTES);
    assert_true(rank_figure("destage_high_percent") < high);
}

static bool is_on_rank(uint64_t place, uint64_t offset, uint64_t pattern)
{
    uint8_t wanted[SECTOR_BYTES], found[SECTOR_BYTES];
    pattern_paint(wanted, offset, SECTOR_BYTES, pattern, TEXTURE_NOISE);
    sim_disk_peek(bench->disks, "d0", place, found, SECTOR_BYTES);
    return memcmp(wanted, found, SECTOR_BYTES) == 0;
}

static void groups_go_in_the_order_of_the_rank_and_not_of_their_age(void **state)
{
    const uint64_t older = 200 * TRACK_BYTES, newer = 0;
    (void)state;
    uint64_t older_place = find_on_disk("d0", older), newer_place = find_on_disk("d0", newer);
    assert_true(newer_place < older_place);
    make_rank_slow();
    for (uint64_t offset = older + 2 * TRACK_BYTES; offset > newer;)
        assert_int_equal(
            named_write(bench, "vol", offset -= 2 * TRACK_BYTES, TRACK_BYTES, PATTERN + 2), 0);
    await_figure("rank", "destaged_tracks", 1);
    assert_true(is_on_rank(newer_place, newer, PATTERN + 2));
    assert_true(is_on_rank(older_place, older, PATTERN));
}

static void a_group_is_a_whole_stripe_on_a_rank_with_parity(void **state)
{
    (void)state;
    launch_with((struct storage_shape){.level = RAID_5, .members = 5});
    write_range(0, 8 * TRACK_BYTES);
    assert_int_equal(rank_figure("queued_groups"), 2);
}

static void a_destaged_track_joins_the_list_that_fits_how_it_was_written(void **state)
{
    (void)state;
    write_range(20 * MIB, TRACK_BYTES);
    drain();
    assert_int_equal(cache_figure("high_reuse_bytes"), TRACK_BYTES);
    write_range(0, 2 * MIB);
    drain();
    assert_in_range(cache_figure("low_reuse_bytes"), MIB, 2 * MIB);
}

static void a_written_track_enters_the_log_only_once_it_is_destaged(void **state)
{
    (void)state;
    fill_to(60);
    assert_true(cache_figure("modified_demoted_bytes") > 0);
    assert_int_equal(cache_figure("log_admitted_bytes"), 0);
    drain();
    write_range(0, MIB);
    assert_true(cache_figure("log_admitted_bytes") > 0);
}

static void a_hung_rank_leaves_room_for_the_writes_to_another(void **state)
{
    (void)state;
    launch_with((struct storage_shape){.level = RAID_JBOD, .ranks = 2});
    read_range(0, SEGMENT_BYTES);
    sim_disks_reset_counters(bench->disks);
    read_range(8 * MIB, SEGMENT_BYTES);
    const char *first = sim_disk_counters(bench->disks, "d0").reads ? "d0" : "d1";
    sim_disk_stall(bench->disks, first);

    struct pending *hung = start_request(VOLUME_WRITE, 0, 0, 16 * MIB);
    thread_sleep(NS_PER_S);
    assert_in_range(fill_percent(), 50, 85);
    finish_request(start_request(VOLUME_WRITE, 0, 24 * MIB, 4 * MIB));
    assert_false(hung->is_done);
    sim_disk_heal(bench->disks, first);
    finish_request(hung);
}

static void overflow_extents_follow_their_head_though_earlier_ones_are_free(void **state)
{
    const uint64_t start = GIB; /* where the pattern differs from all that "vol" had */
    (void)state;
    named_create(bench, "packed", 2 * GIB, SETTINGS({"compress", "lz4"}));
    assert_int_equal(named_write(bench, "packed", start, TRACK_BYTES, PATTERN), 0);
    drain();
    uint64_t head = find_on_disk("d0", start);
    assert_true(head > find_on_disk("d0", 0));
    assert_works(bench, storage_delete_volume(bench->storage, "vol", &bench->error));
    drain();

    assert_int_equal(named_write(bench, "packed", start + TRACK_BYTES, 3 * EXTENT_BYTES, PATTERN),
                     0);
    drain();
    for (uint64_t at = EXTENT_BYTES / 2; at < 3 * EXTENT_BYTES; at += EXTENT_BYTES)
        assert_int_equal((find_on_disk("d0", start + at) - head) / EXTENT_BYTES, at / EXTENT_BYTES);
}

int main(void)
{
    const struct CMUnitTest tests[] = {
        LIVE_TEST(neighbouring_destages_are_one_write_across_cached_gaps),
        LIVE_TEST(destage_follows_the_fill_and_passes_over_a_rewritten_group),
        LIVE_TEST(a_sequential_run_trickles_out_early),
        LIVE_TEST(one_write_is_in_flight_just_above_the_low_threshold),
        LIVE_TEST(half_the_depth_is_in_flight_between_the_thresholds),
        LIVE_TEST(an_idle_cache_is_destaged_gently_until_a_host_writes),
        LIVE_TEST(a_destage_gives_way_to_a_read),
        LIVE_TEST(the_high_threshold_backs_off_after_a_peak),
        LIVE_TEST(groups_go_in_the_order_of_the_rank_and_not_of_their_age),
        SHAPED_TEST(a_group_is_a_whole_stripe_on_a_rank_with_parity),
        LIVE_TEST(a_destaged_track_joins_the_list_that_fits_how_it_was_written),
        LIVE_TEST(a_written_track_enters_the_log_only_once_it_is_destaged),
        SHAPED_TEST(a_hung_rank_leaves_room_for_the_writes_to_another),
        LIVE_TEST(overflow_extents_follow_their_head_though_earlier_ones_are_free),
    };
    return run_in_virtual_time(tests);
}
