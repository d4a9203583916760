/* Races that are too brief to meet by chance. A stalled disk holds each one open. */
#include "tests/cache/live_bench.h"

#define NEW_PATTERN 4

static void expect(uint64_t offset, uint64_t length, uint64_t pattern)
{
    assert_int_equal(named_compare(bench, "vol", offset, length, pattern), 0);
}

static void write_new(uint64_t offset, uint64_t length)
{
    assert_int_equal(named_write(bench, "vol", offset, length, NEW_PATTERN), 0);
}

/* The stage of the first track, which will bring what the rank holds now. */
static struct pending *hold_a_stage(void)
{
    set_cache("stage-size", "demand");
    sim_disk_stall(bench->disks, "d0");
    struct pending *read = start_request(VOLUME_READ, 0, 0, TRACK_BYTES);
    assert_false(read->is_done);
    return read;
}

static void let_go(struct pending *request, const char *disk)
{
    sim_disk_heal(bench->disks, disk);
    finish_request(request);
}

static void a_write_outdates_a_running_stage(void **state)
{
    (void)state;
    struct pending *read = hold_a_stage();
    write_new(SEGMENT_BYTES, SEGMENT_BYTES);
    /* A stage fills only what RAM lacks, so the write has to leave RAM first. */
    for (uint64_t track = 100; cache_figure("modified_demoted_bytes") == 0; track--)
        write_range(track * TRACK_BYTES, TRACK_BYTES);
    let_go(read, "d0");
    expect(SEGMENT_BYTES, SEGMENT_BYTES, NEW_PATTERN);
    expect(0, SEGMENT_BYTES, PATTERN);
}

static void the_rebirth_of_an_id_outdates_a_running_stage(void **state)
{
    (void)state;
    struct pending *read = hold_a_stage();
    assert_int_equal(named_zero(bench, "vol", 0, TRACK_BYTES, 0), 0);
    write_new(0, SEGMENT_BYTES);
    let_go(read, "d0");
    expect(0, SEGMENT_BYTES, NEW_PATTERN);
    expect(SEGMENT_BYTES, TRACK_BYTES - SEGMENT_BYTES, 0);
}

/* Returns what the log holds beside the track, which is pages of checksums. */
static uint64_t warm_first_track(void)
{
    set_cache("stage-size", "demand");
    assert_works(bench, storage_warm_volume(bench->storage, "vol", 0, TRACK_BYTES, &bench->error));
    uint64_t pages = storage_bench_figure(bench, "pool", "checksum_pages_read") * SEGMENT_BYTES;
    assert_int_equal(cache_figure("log_valid_bytes"), pages + TRACK_BYTES);
    return pages;
}

static void the_rebirth_of_an_id_empties_ram_and_the_log(void **state)
{
    (void)state;
    uint64_t pages = warm_first_track();
    assert_int_equal(named_zero(bench, "vol", 0, TRACK_BYTES, 0), 0);
    write_new(0, SEGMENT_BYTES);
    assert_int_equal(cache_figure("log_valid_bytes"), pages);
    expect(SEGMENT_BYTES, TRACK_BYTES - SEGMENT_BYTES, 0);
}

static void a_write_invalidates_its_copy_in_the_log_live_and_in_recovery(void **state)
{
    (void)state;
    uint64_t pages = warm_first_track();
    storage_bench_restart(bench);
    write_new(0, SEGMENT_BYTES);
    assert_int_equal(cache_figure("log_valid_bytes"), pages + TRACK_BYTES - SEGMENT_BYTES);
    assert_int_equal(named_flush(bench, "vol"), 0);
    storage_bench_crash(bench, true);
    storage_bench_start(bench);
    assert_int_equal(cache_figure("log_valid_bytes"), pages + TRACK_BYTES - SEGMENT_BYTES);
}

static void a_stage_that_ends_after_a_trim_leaves_nothing_in_ram(void **state)
{
    (void)state;
    struct pending *read = hold_a_stage();
    assert_int_equal(named_zero(bench, "vol", 0, TRACK_BYTES, 0), 0);
    let_go(read, "d0");
    assert_int_equal(cache_figure("ram_tracks"), 0);
    expect(0, TRACK_BYTES, 0);
}

static void a_write_leaves_a_pinned_reply_as_it_is(void **state)
{
    struct iovec parts[VOLUME_PARTS_FOR(SEGMENT_BYTES)];
    uint8_t old[SEGMENT_BYTES];
    (void)state;
    expect(0, SEGMENT_BYTES, PATTERN);
    struct volume *volume = named_open(bench, "vol");
    assert_int_equal(volume_read_pinned(volume, 0, SEGMENT_BYTES, parts), 1);
    write_new(0, SECTOR_BYTES);
    pattern_paint(old, 0, SEGMENT_BYTES, PATTERN, TEXTURE_NOISE);
    assert_memory_equal(parts[0].iov_base, old, SEGMENT_BYTES);
    volume_unpin(parts[0].iov_base);
    volume_close(volume);
    expect(0, SECTOR_BYTES, NEW_PATTERN);
    expect(SECTOR_BYTES, SEGMENT_BYTES - SECTOR_BYTES, PATTERN);
}

static void a_write_during_its_tracks_destage_is_destaged_too(void **state)
{
    (void)state;
    write_range(0, TRACK_BYTES);
    sim_disk_stall(bench->disks, "d0");
    await_figure("rank", "picked_groups", 1);
    settle();
    write_new(0, SEGMENT_BYTES);
    sim_disk_heal(bench->disks, "d0");
    settle();
    assert_int_equal(named_flush(bench, "vol"), 0);
    assert_true(storage_bench_status(bench).modified_bytes > 0);
    storage_bench_crash(bench, true);
    storage_bench_start(bench);
    expect(0, SEGMENT_BYTES, NEW_PATTERN);
}

static void *run_drain(void *result)
{
    *(int *)result = storage_drain(bench->storage, &bench->error);
    return NULL;
}

/* The journal's disk is stalled. */
static void expect_the_rank_to_wait_for_the_journal(void)
{
    int result = -1;

    sim_disks_reset_counters(bench->disks);
    struct thread drainer = thread_start("drain", run_drain, &result);
    thread_sleep(NS_PER_S);
    uint64_t early_writes = sim_disk_counters(bench->disks, "d0").writes;
    sim_disk_heal(bench->disks, "ssd");
    thread_join(drainer);
    assert_int_equal(early_writes, 0);
    assert_works(bench, result);
    assert_true(sim_disk_counters(bench->disks, "d0").writes > 0);
}

/* Or a power cut would leave a torn track that nothing repairs, and a stale copy in the log. */
static void no_data_reaches_a_rank_before_the_journal_has_it(void **state)
{
    (void)state;
    sim_disk_stall(bench->disks, "ssd");
    write_new(0, TRACK_BYTES);
    expect_the_rank_to_wait_for_the_journal();
}

/* The new id takes the old one's place with no doubt, and a power cut would bring that back. */
static void no_new_track_reaches_a_rank_before_the_journal_has_it(void **state)
{
    (void)state;
    sim_disk_stall(bench->disks, "ssd");
    assert_int_equal(named_zero(bench, "vol", 0, TRACK_BYTES, 0), 0);
    write_new(0, TRACK_BYTES);
    expect_the_rank_to_wait_for_the_journal();
}

static void no_checkpoint_reaches_a_rank_before_the_journal_has_its_changes(void **state)
{
    (void)state;
    sim_disk_stall(bench->disks, "ssd");
    assert_int_equal(named_zero(bench, "vol", 0, TRACK_BYTES, 0), 0);
    expect_the_rank_to_wait_for_the_journal();
}

static void expect_to_wait_for_the_journal(enum volume_operation operation, unsigned flags,
                                           uint64_t length)
{
    sim_disk_stall(bench->disks, "ssd");
    struct pending *request = start_request(operation, flags, 0, length);
    bool was_answered = request->is_done;
    let_go(request, "ssd");
    assert_false(was_answered);
}

static void what_must_be_durable_is_not_answered_before_the_journal_has_it(void **state)
{
    (void)state;
    write_new(0, SEGMENT_BYTES);
    expect_to_wait_for_the_journal(VOLUME_FLUSH, 0, 0);
    expect_to_wait_for_the_journal(VOLUME_WRITE, VOLUME_FUA, SEGMENT_BYTES);
    expect_to_wait_for_the_journal(VOLUME_ZERO, VOLUME_FUA, TRACK_BYTES);
    assert_works(bench, storage_set_volume(bench->storage, "vol", SETTINGS({"sync", "always"}),
                                           &bench->error));
    expect_to_wait_for_the_journal(VOLUME_WRITE, 0, SEGMENT_BYTES);
}

static void a_command_outlasts_a_power_cut_right_after_its_answer(void **state)
{
    (void)state;
    assert_works(bench, storage_set_volume(bench->storage, "vol", SETTINGS({"read-only", "yes"}),
                                           &bench->error));
    storage_bench_crash(bench, true);
    storage_bench_start(bench);
    assert_true(named_status(bench, "vol").read_only);
}

static void a_destage_is_durable_before_the_journal_forgets_it(void **state)
{
    (void)state;
    for (uint64_t track = 0; track < 32; track++)
        write_new(2 * track * TRACK_BYTES, TRACK_BYTES);
    await_figure("rank", "destaged_tracks", 32);
    write_new(TRACK_BYTES, SEGMENT_BYTES); /* whose flush takes the destage's record along */
    assert_int_equal(named_flush(bench, "vol"), 0);
    storage_bench_crash(bench, true);
    storage_bench_start(bench);
    assert_true(storage_bench_status(bench).modified_bytes < TRACK_BYTES);
    for (uint64_t track = 0; track < 32; track++)
        expect(2 * track * TRACK_BYTES, TRACK_BYTES, NEW_PATTERN);
}

int main(void)
{
    const struct CMUnitTest tests[] = {
        LIVE_TEST(a_write_outdates_a_running_stage),
        LIVE_TEST(the_rebirth_of_an_id_outdates_a_running_stage),
        LIVE_TEST(the_rebirth_of_an_id_empties_ram_and_the_log),
        LIVE_TEST(a_write_invalidates_its_copy_in_the_log_live_and_in_recovery),
        LIVE_TEST(a_stage_that_ends_after_a_trim_leaves_nothing_in_ram),
        LIVE_TEST(a_write_leaves_a_pinned_reply_as_it_is),
        LIVE_TEST(a_write_during_its_tracks_destage_is_destaged_too),
        LIVE_TEST(no_data_reaches_a_rank_before_the_journal_has_it),
        LIVE_TEST(no_new_track_reaches_a_rank_before_the_journal_has_it),
        LIVE_TEST(no_checkpoint_reaches_a_rank_before_the_journal_has_its_changes),
        LIVE_TEST(what_must_be_durable_is_not_answered_before_the_journal_has_it),
        LIVE_TEST(a_command_outlasts_a_power_cut_right_after_its_answer),
        LIVE_TEST(a_destage_is_durable_before_the_journal_forgets_it),
    };
    return run_in_virtual_time(tests);
}
