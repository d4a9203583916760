/* The checksums where a fault comes and goes, or where a crash falls between two of their steps. */
#include "backend/map/checkpoint.h"
#include "backend/store/sums/state.h"
#include "cache/internal.h"
#include "tests/cache/checksum_bench.h"

#define LAST_MIB (VOLUME_BYTES - MIB)

static struct sums *the_sums(void)
{
    return bench->storage->sums;
}

static void scrub(void)
{
    assert_works(bench, pool_scrub_rank(storage_pool(bench->storage), "r0", &bench->error));
}

static void make_unreadable(uint64_t place, uint64_t length)
{
    sim_disk_add_bad_sectors(bench->disks, "d0", place, length);
}

static void *read_again_soon(void *unused)
{
    thread_sleep(3 * NS_PER_S);
    sim_disk_clear_bad_sectors(bench->disks, "d0");
    return unused;
}

static void *drain_somehow(void *unused)
{
    struct error error;
    (void)storage_drain(bench->storage, &error);
    return unused;
}

static void *tend(void *unused)
{
    sums_tend(the_sums(), 0);
    return unused;
}

/* Leaves recent sums of NEW at MIB, and a limit that they exceed. */
static void make_a_fold_due(void)
{
    the_sums()->limits.recent_bytes = GIB;
    write_pattern(MIB, SEGMENT_BYTES, NEW);
    drain();
    settle();
    the_sums()->limits.recent_bytes = 1;
}

static void an_image_that_is_ahead_of_the_journal_keeps_every_sum(void **state)
{
    struct catalog *catalog = bench->storage->catalog;
    (void)state;

    expect(MIB, SEGMENT_BYTES, OLD, 0); /* so that the fold needs no read */
    make_a_fold_due();
    mutex_lock(&catalog->saving_lock);
    assert_int_equal(checkpoint_write(catalog, true), 0);
    sim_disk_stall(bench->disks, "d0");
    struct thread folder = thread_start("folder", tend, NULL);
    settle();
    /* As a full journal does: the fold's first record is saved, and its second is not. */
    mutex_lock(&the_sums()->saving);
    sim_disk_heal(bench->disks, "d0");
    settle();
    assert_false(list_is_empty(&the_sums()->outbox));
    while (catalog->chain->has_draft)
        assert_int_equal(checkpoint_advance_image(catalog), 0);
    sim_disks_cut_power(bench->disks);
    mutex_unlock(&the_sums()->saving);
    mutex_unlock(&catalog->saving_lock);
    thread_join(folder);

    for (unsigned lap = 0; lap < 2; lap++) {
        storage_bench_crash(bench, true);
        storage_bench_start(bench);
        storage_bench_go_cold(bench);
        expect(MIB, SEGMENT_BYTES, NEW, 0);
    }
}

static void the_journal_keeps_a_track_until_its_sums_are_saved(void **state)
{
    uint64_t place = place_of(MIB);
    (void)state;

    the_sums()->limits.recent_bytes = GIB; /* a fold would save them too */
    write_pattern(MIB, SEGMENT_BYTES, NEW);
    storage_bench_go_cold(bench);
    assert_int_equal(
        journal_sync(bench->storage->journal, journal_get_state(bench->storage->journal).head), 0);
    storage_bench_crash(bench, true);
    flip_bit(place);
    storage_bench_start(bench);
    expect(MIB, SEGMENT_BYTES, NEW, -EIO);
}

static void a_block_is_in_doubt_before_it_is_overwritten(void **state)
{
    (void)state;
    expect(MIB, TRACK_BYTES, OLD, 0); /* so that the destage needs no read */
    sim_disk_stall(bench->disks, "d0");
    write_pattern(MIB, SECTOR_BYTES, NEW);
    struct thread drainer = thread_start("drainer", drain_somehow, NULL);
    thread_sleep(100 * NS_PER_MS);
    mutex_lock(&the_sums()->saving);
    sim_disk_heal(bench->disks, "d0");
    settle();
    sim_disks_cut_power(bench->disks);
    mutex_unlock(&the_sums()->saving);
    thread_join(drainer);

    storage_bench_crash(bench, true);
    storage_bench_start(bench);
    expect(MIB + SECTOR_BYTES, SEGMENT_BYTES - SECTOR_BYTES, OLD, 0);
}

/* The SSD has copies of pages too. */
static void stop_and_wipe_the_ssd(void)
{
    storage_bench_stop(bench);
    sim_disk_wipe(bench->disks, "ssd");
}

static void hide_both_pages_of(uint64_t offset)
{
    uint64_t places[] = {place_of_page(offset, 0), place_of_page(offset, 1)};

    stop_and_wipe_the_ssd();
    make_unreadable(places[0], SEGMENT_BYTES);
    make_unreadable(places[1], SEGMENT_BYTES);
    storage_bench_start(bench);
}

static void a_read_waits_for_a_page_that_is_unreadable_for_a_while(void **state)
{
    (void)state;
    flip_bit(place_of(LAST_MIB) + 1000);
    hide_both_pages_of(LAST_MIB);
    struct thread healer = thread_start("healer", read_again_soon, NULL);
    expect(LAST_MIB, SEGMENT_BYTES, OLD, -EIO);
    thread_join(healer);
    expect(LAST_MIB + SEGMENT_BYTES, SEGMENT_BYTES, OLD, 0);
    assert_int_equal(figure("checksum_pages_lost"), 0);
}

static void a_page_that_stays_unreadable_costs_no_data(void **state)
{
    (void)state;
    hide_both_pages_of(LAST_MIB);
    expect(0, VOLUME_BYTES, OLD, 0);
    await_figure("pool", "checksum_pages_lost", 1);
}

static void a_scrub_spares_pages_that_are_unreadable_for_a_while(void **state)
{
    (void)state;
    flip_bit(place_of(LAST_MIB) + 1000);
    hide_both_pages_of(LAST_MIB);
    scrub();
    read_again_soon(NULL);
    await_background_work();
    expect(LAST_MIB, SEGMENT_BYTES, OLD, -EIO);
    assert_int_equal(figure("checksum_pages_lost"), 0);
}

static void a_scrub_spares_a_catalog_that_is_unreadable_for_a_while(void **state)
{
    struct catalog *catalog = bench->storage->catalog;
    (void)state;

    /* The catalog would notice, and write itself anew. The crash comes before that. */
    mutex_lock(&catalog->saving_lock);
    for (unsigned area = 0; area < 2; area++)
        make_unreadable(DATA_OFFSET + area * geometry_area_bytes(the_rank()),
                        geometry_table_offset(the_rank(), 0));
    scrub();
    await_background_work();
    sim_disks_cut_power(bench->disks);
    mutex_unlock(&catalog->saving_lock);
    storage_bench_crash(bench, true);
    sim_disk_clear_bad_sectors(bench->disks, "d0");
    storage_bench_start(bench);
    expect(0, MIB, OLD, 0);
}

static void a_scrub_spares_a_track_that_the_catalog_has_yet_to_hear_of(void **state)
{
    (void)state;
    named_create(bench, "fresh", 4 * MIB, NO_SETTINGS);
    assert_int_equal(named_write(bench, "fresh", 0, TRACK_BYTES, NEW), 0);
    mutex_lock(&the_sums()->saving);
    struct thread drainer = thread_start("drainer", drain_somehow, NULL);
    thread_sleep(NS_PER_S);
    make_unreadable(place_of(LAST_MIB) + MIB, 32 * MIB);
    uint64_t unreadable = rank_figure("lost_blocks");
    scrub();
    read_again_soon(NULL);
    mutex_unlock(&the_sums()->saving);
    thread_join(drainer);
    storage_bench_go_cold(bench);
    assert_int_equal(named_compare(bench, "fresh", 0, TRACK_BYTES, NEW), 0);
    assert_true(rank_figure("lost_blocks") > unreadable);
}

static void known_damage_outlasts_the_loss_of_its_page(void **state)
{
    uint64_t places[] = {place_of_page(MIB, 0), place_of_page(MIB, 1)};
    (void)state;

    flip_bit(place_of(MIB) + 1000);
    expect(MIB, SEGMENT_BYTES, OLD, -EIO);
    settle();
    stop_and_wipe_the_ssd();
    flip_bit(places[0]);
    flip_bit(places[1]);
    storage_bench_start(bench);
    expect(MIB, SEGMENT_BYTES, OLD, -EIO);
    await_figure("pool", "checksum_pages_lost", 1);
    settle();
    await_background_work();
    expect(MIB, SEGMENT_BYTES, OLD, -EIO);
}

static void start_without_the_journal(void)
{
    sim_disk_wipe(bench->disks, "ssd");
    assert_works(bench, storage_bench_try_start(bench, POOL_OPEN_ACCEPT_JOURNAL_LOSS));
    await_background_work();
}

static void a_newer_block_that_the_lenient_pass_cannot_read_is_not_condemned(void **state)
{
    uint64_t place = place_of(MIB);
    uint8_t newer[SEGMENT_BYTES];
    (void)state;

    storage_bench_crash(bench, true);
    pattern_paint(newer, MIB, sizeof newer, NEW, TEXTURE_NOISE);
    sim_disk_poke(bench->disks, "d0", place, newer, sizeof newer);
    make_unreadable(place, SEGMENT_BYTES);
    start_without_the_journal();
    expect(MIB, SEGMENT_BYTES, NEW, -EIO);
    sim_disk_clear_bad_sectors(bench->disks, "d0");
    expect(MIB, SEGMENT_BYTES, NEW, 0);
}

static void pages_that_a_lost_journal_has_outdated_raise_no_alarm(void **state)
{
    const uint64_t page = 20; /* of a deleted volume; the rank is left with no data */
    uint32_t sum;
    (void)state;

    named_create(bench, "gone", 64 * MIB, NO_SETTINGS);
    assert_int_equal(named_write(bench, "gone", 0, 64 * MIB, NEW), 0);
    drain();
    assert_works(bench, storage_delete_volume(bench->storage, "gone", &bench->error));
    assert_works(bench, storage_delete_volume(bench->storage, "vol", &bench->error));
    while (storage_is_freeing(bench->storage))
        settle();
    storage_bench_restart(bench);
    assert_int_equal(the_sums()->tables[0]->page_copies[page], BOTH_COPIES);
    uint64_t tables[] = {geometry_table_offset(the_rank(), 0),
                         geometry_table_offset(the_rank(), 1)};

    /* As a fold since the last checkpoint leaves it. */
    storage_bench_crash(bench, true);
    for (unsigned copy = 0; copy < TABLE_COPIES; copy++)
        flip_bit(DATA_OFFSET + tables[copy] + page * PAGE_BYTES);
    start_without_the_journal();
    assert_int_equal(sums_get(the_sums(), 0, page * PAGE_SUMS * SEGMENT_BYTES, 1, &sum), 0);
    thread_sleep(NS_PER_S);
    assert_int_equal(figure("checksum_pages_lost"), 0);
}

static void a_doubt_ends_with_the_journal_that_held_its_sectors(void **state)
{
    static const uint8_t zeros[SEGMENT_BYTES];
    const struct block_change change = {place_of(MIB) - DATA_OFFSET, ALL_BLOCK_SECTORS, zeros};
    (void)state;

    sums_begin_overwrite(the_sums(), 0, change.offset);
    assert_int_equal(the_sums()->hooks.announce(the_sums(), 0, &change, 1), 0);
    assert_int_equal(catalog_checkpoint(bench->storage->catalog), 0);
    storage_bench_crash(bench, true);
    make_unreadable(place_of(MIB), SEGMENT_BYTES);
    start_without_the_journal();
    expect(MIB, SEGMENT_BYTES, OLD, -EIO);
}

/* False once `act` ends before the power does. The rot at MIB must show all the same. */
static bool cut_and_find_rot(void (*act)(uint64_t page), uint64_t page, uint64_t nth_write)
{
    expect(MIB, SEGMENT_BYTES, OLD, -EIO); /* which also brings the page into RAM */
    thread_sleep(NS_PER_S);
    sim_disks_cut_power_at(bench->disks, nth_write);
    act(page);
    thread_sleep(NS_PER_S);
    bool was_cut = !sim_disks_have_power(bench->disks);
    storage_bench_crash(bench, true);
    sim_disk_clear_bad_sectors(bench->disks, "d0");
    storage_bench_start(bench);
    expect(MIB, SEGMENT_BYTES, OLD, -EIO);
    thread_sleep(NS_PER_S);
    assert_int_equal(figure("checksum_pages_lost"), 0);
    return was_cut;
}

static void cut_each_write_of(void (*act)(uint64_t page))
{
    uint64_t place = place_of(MIB), nth = 1;

    flip_bit(place + 1000);
    while (cut_and_find_rot(act, (place - DATA_OFFSET) / (PAGE_SUMS * SEGMENT_BYTES), nth))
        nth++;
    assert_true(nth > 3);
}

static void mend_with_the_only_copy_unreadable(uint64_t page)
{
    struct encoder record = {0};

    make_unreadable(place_of_page(MIB, 0), SEGMENT_BYTES);
    SCOPED_LOCK(&the_sums()->lock);
    record_pages(&record, table_of(the_sums(), 0), page, 1, 1, 0);
    records_commit(the_sums(), &record);
    page_doubt_copy(table_of(the_sums(), 0), page);
}

static void the_only_copy_of_a_page_is_never_struck(void **state)
{
    (void)state;
    cut_each_write_of(mend_with_the_only_copy_unreadable);
}

static void change_a_sum_and_fold(uint64_t page)
{
    uint32_t sum = (uint32_t)clock_now_ns() | 1;

    /* The page's first block lies in an area, where sums bind nothing. */
    mutex_lock(&the_sums()->lock);
    recent_set(table_of(the_sums(), 0), page, 0, 1, &sum);
    mutex_unlock(&the_sums()->lock);
    sums_tend(the_sums(), 0);
}

static void a_page_has_a_right_copy_at_each_write_of_a_fold(void **state)
{
    (void)state;
    cut_each_write_of(change_a_sum_and_fold);
}

static void fold_before_the_second_copy_is_mended(uint64_t page)
{
    sim_disk_poke(bench->disks, "d0", place_of_page(MIB, 1), "not a page", 10);
    mutex_lock(&the_sums()->lock);
    bits_set(table_of(the_sums(), 0)->needs_mending, page);
    mutex_unlock(&the_sums()->lock);
    change_a_sum_and_fold(page);
}

static void a_fold_does_not_rely_on_a_copy_that_is_known_to_be_wrong(void **state)
{
    (void)state;
    cut_each_write_of(fold_before_the_second_copy_is_mended);
}

static void a_doubt_that_cannot_be_saved_is_noted_once(void **state)
{
    static const uint8_t zeros[SEGMENT_BYTES];
    const struct block_change change = {place_of(MIB) - DATA_OFFSET, 1, zeros};
    struct sums *sums = the_sums();
    (void)state;

    sim_disk_fail(bench->disks, "ssd");
    sums_begin_overwrite(sums, 0, change.offset);
    for (unsigned lap = 0; lap < 100; lap++)
        assert_int_not_equal(sums->hooks.announce(sums, 0, &change, 1), 0);
    sums_end_overwrite(sums, 0, change.offset);
    assert_ptr_equal(sums->outbox.next, sums->outbox.previous);
    storage_bench_crash(bench, true);
    sim_disk_heal(bench->disks, "ssd");
    storage_bench_start(bench);
}

int main(void)
{
    const struct CMUnitTest tests[] = {
        TEST(an_image_that_is_ahead_of_the_journal_keeps_every_sum),
        TEST(a_read_waits_for_a_page_that_is_unreadable_for_a_while),
        TEST(a_page_that_stays_unreadable_costs_no_data),
        TEST(a_scrub_spares_pages_that_are_unreadable_for_a_while),
        TEST(a_scrub_spares_a_catalog_that_is_unreadable_for_a_while),
        TEST(a_scrub_spares_a_track_that_the_catalog_has_yet_to_hear_of),
        TEST(known_damage_outlasts_the_loss_of_its_page),
        TEST(a_newer_block_that_the_lenient_pass_cannot_read_is_not_condemned),
        TEST(pages_that_a_lost_journal_has_outdated_raise_no_alarm),
        TEST(a_doubt_ends_with_the_journal_that_held_its_sectors),
        TEST(a_block_is_in_doubt_before_it_is_overwritten),
        TEST(the_only_copy_of_a_page_is_never_struck),
        TEST(a_page_has_a_right_copy_at_each_write_of_a_fold),
        TEST(a_fold_does_not_rely_on_a_copy_that_is_known_to_be_wrong),
        TEST(a_doubt_that_cannot_be_saved_is_noted_once),
        TEST(the_journal_keeps_a_track_until_its_sums_are_saved),
    };
    return run_in_virtual_time(tests);
}
