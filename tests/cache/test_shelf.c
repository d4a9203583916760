/* Pages of the checksum table are cached in the stride log, so that a miss costs one seek. */
#include <stdio.h>

#include "tests/cache/live_bench.h"

#define NEW 4
#define MISSES 200

/* All sums are in their pages, of which RAM holds one. Neither RAM nor the log has anything. */
static void launch_folded(bool has_log)
{
    launch_with((struct storage_shape){.level = RAID_JBOD, .no_log = !has_log});
    bench->config.sums_limits = (struct sums_limits){.recent_bytes = 1, .cached_pages = 1};
    storage_bench_restart(bench);
    write_range(0, SEGMENT_BYTES);
    drain();
    settle();
    storage_bench_go_cold(bench);
    storage_bench_restart(bench);
    set_cache("stage-size", "demand");
    settle();
}

static uint64_t figure(const char *name)
{
    return storage_bench_figure(bench, "pool", name);
}

/* Each is in another track, and needs another page than the one before. Returns the HDD's reads. */
static uint64_t miss(uint64_t segment)
{
    uint64_t before = sim_disk_counters(bench->disks, "d0").reads;
    for (uint64_t i = 0; i < MISSES; i++)
        read_range(i * 67 % VOLUME_TRACKS * TRACK_BYTES + segment * SEGMENT_BYTES, SEGMENT_BYTES);
    uint64_t reads = sim_disk_counters(bench->disks, "d0").reads - before;
    if (getenv("VERBOSE"))
        printf("%.3f HDD reads for each miss\n", (double)reads / MISSES);
    return reads;
}

static void with_no_log_a_miss_reads_its_page_too(void **state)
{
    (void)state;
    launch_folded(false);
    assert_int_equal(miss(0), 2 * MISSES);
}

static void with_a_log_it_does_not_even_after_a_restart(void **state)
{
    (void)state;
    launch_folded(true);
    assert_in_range(miss(0), MISSES + 1, MISSES + 2);
    storage_bench_restart(bench);
    assert_int_equal(miss(4), MISSES);
    assert_true(figure("checksum_pages_from_ssd") >= MISSES);
}

static void a_page_that_is_written_replaces_its_copy(void **state)
{
    (void)state;
    launch_folded(true);
    miss(0);
    for (uint64_t offset = SEGMENT_BYTES; offset < VOLUME_BYTES; offset += 4 * MIB)
        assert_int_equal(named_write(bench, "vol", offset, SEGMENT_BYTES, NEW), 0);
    drain();
    settle();
    assert_int_equal(miss(4), MISSES);
}

static void an_old_copy_is_not_believed(void **state)
{
    (void)state;
    launch_folded(true);
    miss(0);
    storage_bench_restart(bench);
    /* The power fails before the log has recorded that the page's copy is gone. */
    assert_int_equal(named_write(bench, "vol", MIB + SEGMENT_BYTES, SEGMENT_BYTES, NEW), 0);
    drain();
    settle();
    assert_int_equal(named_flush(bench, "vol"), 0);
    storage_bench_crash(bench, true);
    storage_bench_start(bench);
    assert_true(miss(4) > MISSES);
    assert_int_equal(named_compare(bench, "vol", MIB + SEGMENT_BYTES, SEGMENT_BYTES, NEW), 0);
}

static void pages_outstay_data(void **state)
{
    (void)state;
    launch_folded(true);
    set_cache("ssd-order", "lru");
    set_cache("ssd-demoted", "forget");
    miss(0);
    /* More than the log holds, and with pages of its own. */
    named_create(bench, "far", 96 * MIB, NO_SETTINGS);
    assert_int_equal(named_zero(bench, "far", 0, 64 * MIB, VOLUME_KEEP_SPACE), 0);
    assert_int_equal(named_write(bench, "far", 64 * MIB, 32 * MIB, NEW), 0);
    drain();
    for (uint64_t offset = 64 * MIB; offset < 96 * MIB; offset += TRACK_BYTES)
        assert_works(
            bench, storage_warm_volume(bench->storage, "far", offset, TRACK_BYTES, &bench->error));
    assert_true(cache_figure("log_demoted_bytes") > 4 * MIB);
    assert_int_equal(miss(4), MISSES);
}

int main(void)
{
    const struct CMUnitTest tests[] = {
        SHAPED_TEST(with_no_log_a_miss_reads_its_page_too),
        SHAPED_TEST(with_a_log_it_does_not_even_after_a_restart),
        SHAPED_TEST(a_page_that_is_written_replaces_its_copy),
        SHAPED_TEST(an_old_copy_is_not_believed),
        SHAPED_TEST(pages_outstay_data),
    };
    return run_in_virtual_time(tests);
}
