/* What a flush of a write-through volume covers must be found from the ranks alone. */
#include "cache/internal.h"
#include "tests/cache/live_bench.h"

#define NEW_PATTERN 5
#define FLUSHES 8

static void set_volume(const char *key, const char *value)
{
    assert_works(bench,
                 storage_set_volume(bench->storage, "vol", SETTINGS({key, value}), &bench->error));
}

static void lose_the_journal(void)
{
    storage_bench_crash(bench, true);
    sim_disk_wipe(bench->disks, "ssd");
    assert_works(bench, storage_bench_try_start(bench, POOL_OPEN_ACCEPT_JOURNAL_LOSS));
}

static uint64_t checkpoints(void)
{
    return storage_bench_figure(bench, "pool", "checkpoints");
}

static void new_ids_trims_and_compressed_tracks_outlast_the_journal(void **state)
{
    (void)state;
    set_volume("caching", "write-through");
    assert_works(bench, named_snapshot(bench, "vol", "old"));
    assert_int_equal(named_write(bench, "vol", 0, SEGMENT_BYTES, NEW_PATTERN), 0);
    set_volume("compress", "lz4");
    assert_int_equal(named_write(bench, "vol", MIB, MIB, NEW_PATTERN), 0);
    assert_int_equal(named_flush(bench, "vol"), 0);
    lose_the_journal();
    assert_int_equal(named_compare(bench, "vol", 0, SEGMENT_BYTES, NEW_PATTERN), 0);
    read_range(SEGMENT_BYTES, MIB - SEGMENT_BYTES);
    assert_int_equal(named_compare(bench, "vol", MIB, MIB, NEW_PATTERN), 0);

    assert_int_equal(named_zero(bench, "vol", 2 * MIB, MIB, VOLUME_FUA), 0);
    lose_the_journal();
    assert_int_equal(named_compare(bench, "vol", 2 * MIB, MIB, 0), 0);
}

static void a_flush_covers_what_was_answered_before_a_kill(void **state)
{
    (void)state;
    set_volume("caching", "write-through");
    assert_int_equal(named_zero(bench, "vol", 0, MIB, 0), 0);
    storage_bench_crash(bench, false);
    storage_bench_start(bench);
    assert_int_equal(named_flush(bench, "vol"), 0);
    lose_the_journal();
    assert_int_equal(named_compare(bench, "vol", 0, MIB, 0), 0);
}

static void flushes_share_a_checkpoint_and_can_be_cancelled(void **state)
{
    struct pending *flushes[FLUSHES];
    (void)state;

    set_volume("caching", "write-through");
    uint64_t before = checkpoints();
    sim_disk_stall(bench->disks, "d0");
    for (uint64_t i = 0; i < FLUSHES; i++) {
        assert_int_equal(named_zero(bench, "vol", i * TRACK_BYTES, TRACK_BYTES, 0), 0);
        flushes[i] = start_request(VOLUME_FLUSH, 0, 0, 0);
        assert_false(flushes[i]->is_done);
    }
    volume_cancel(&flushes[0]->request);
    settle();
    assert_true(flushes[0]->is_done);
    assert_int_equal(flushes[0]->request.error, -ECANCELED);
    flushes[0]->request.error = 0;

    sim_disk_heal(bench->disks, "d0");
    for (unsigned i = 0; i < FLUSHES; i++)
        finish_request(flushes[i]);
    assert_int_equal(named_flush(bench, "vol"), 0);
    assert_int_equal(checkpoints(), before + 2); /* the one that hung, and one for the rest */
}

static void a_flush_fails_if_no_rank_takes_the_maps(void **state)
{
    (void)state;
    set_volume("caching", "write-through");
    assert_int_equal(named_zero(bench, "vol", 0, MIB, 0), 0);
    sim_disk_unplug(bench->disks, "d0");
    assert_int_equal(named_flush(bench, "vol"), -EIO);
    sim_disk_heal(bench->disks, "d0");
    assert_works(bench, pool_resume_rank(storage_pool(bench->storage), "r0", NULL, &bench->error));
    assert_int_equal(named_flush(bench, "vol"), 0);
}

static void a_write_waits_for_its_data_after_that_has_become_a_base(void **state)
{
    (void)state;
    set_volume("caching", "write-through");
    sim_disk_stall(bench->disks, "d0");
    struct pending *first = start_request(VOLUME_WRITE, 0, 0, SEGMENT_BYTES);
    struct volume *volume = first->volume;
    struct catalog *catalog = bench->storage->catalog;

    /* As a snapshot and the first step of another write would. */
    catalog_begin(catalog);
    uint32_t copy = catalog_new_volume_number(catalog);
    catalog_note_volume(catalog, copy, "copy", VOLUME_BYTES);
    assert_int_equal(catalog_commit(catalog, JOURNAL_FOR_UPKEEP), 0);
    catalog_begin(catalog);
    catalog_note_copy(catalog, copy, volume->number);
    assert_int_equal(catalog_commit(catalog, JOURNAL_FOR_UPKEEP), 0);
    assert_int_equal(catalog_own_track(catalog, volume->map, 0, CODEC_NONE, false), 0);

    thread_sleep(NS_PER_S);
    assert_false(first->is_done);
    sim_disk_heal(bench->disks, "d0");
    finish_request(first);
}

int main(void)
{
    const struct CMUnitTest tests[] = {
        LIVE_TEST(new_ids_trims_and_compressed_tracks_outlast_the_journal),
        LIVE_TEST(a_flush_covers_what_was_answered_before_a_kill),
        LIVE_TEST(flushes_share_a_checkpoint_and_can_be_cancelled),
        LIVE_TEST(a_flush_fails_if_no_rank_takes_the_maps),
        LIVE_TEST(a_write_waits_for_its_data_after_that_has_become_a_base),
    };
    return run_in_virtual_time(tests);
}
