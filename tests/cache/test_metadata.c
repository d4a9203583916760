/* The copies of the catalog: damage, what they cost, and salvage. All runs in virtual time. */
#include <stdio.h>
#include <string.h>

#include "base/bytes.h"
#include "base/clock.h"
#include "base/memory.h"
#include "base/thread.h"
#include "cache/admin/conditions.h"
#include "sim/scheduler.h"
#include "tests/support/storage_bench.h"

#define LABELS_BYTES (2 * MIB)
#define AREA_BYTES (2 * MIB)
#define VOLUME_BYTES MIB
#define PAGES_MAX 256
#define AT_SEQUENCE 32

static struct storage_bench *bench;

/* The catalog's pages on a bare disk, in the order of their offsets. */
struct pages {
    uint64_t offsets[PAGES_MAX], sequences[PAGES_MAX];
    unsigned count;
};

static struct pages find_pages(const char *disk)
{
    struct pages pages = {0};
    uint8_t header[AT_SEQUENCE + 8];
    for (uint64_t at = LABELS_BYTES; at < LABELS_BYTES + 2 * AREA_BYTES; at += SEGMENT_BYTES) {
        sim_disk_peek(bench->disks, disk, at, header, sizeof header);
        if (memcmp(header, "STRDMAPS", 8) != 0)
            continue;
        assert_true(pages.count < PAGES_MAX);
        pages.offsets[pages.count] = at;
        pages.sequences[pages.count++] = load_le64(header + AT_SEQUENCE);
    }
    return pages;
}

static void drain(void)
{
    assert_works(bench, storage_drain(bench->storage, &bench->error));
}

static void add_volume(const char *name, uint64_t pattern)
{
    named_create(bench, name, VOLUME_BYTES, NO_SETTINGS);
    assert_int_equal(named_write(bench, name, 0, VOLUME_BYTES, pattern), 0);
}

/* Volumes "a" and "b" hold patterns 2 and 4, from checkpoints of their own. */
static void launch(enum raid_level level, unsigned members, unsigned ranks)
{
    bench = storage_bench_launch((struct storage_shape){.level = level,
                                                        .members = members,
                                                        .ranks = ranks,
                                                        .member_bytes = 64 * MIB,
                                                        .no_log = true},
                                 test_seed());
    add_volume("a", 2);
    drain();
    add_volume("b", 4);
    drain();
}

static void assert_whole(void)
{
    assert_int_equal(named_compare(bench, "a", 0, VOLUME_BYTES, 2), 0);
    assert_int_equal(named_compare(bench, "b", 0, VOLUME_BYTES, 4), 0);
}

static bool is_raised(enum condition_kind kind, const char *object)
{
    AUTO_FREE_CONDITIONS struct condition_list list =
        storage_list_conditions(bench->storage, (struct health_limits){.nearly_full_percent = 90});
    for (size_t i = 0; i < list.count; i++)
        if (list.items[i].kind == kind && !strcmp(list.items[i].object, object))
            return true;
    return false;
}

static uint64_t figure(const char *name)
{
    return storage_bench_figure(bench, "pool", name);
}

static void rot(const char *disk, uint64_t offset)
{
    sim_disk_poke(bench->disks, disk, offset + 2000, "rubbish", 7);
}

/* In turn: rot, a bad sector, and another page in its place. */
static void damage(const struct pages *pages, unsigned which, unsigned how)
{
    uint8_t other[SEGMENT_BYTES];
    sim_disk_peek(bench->disks, "d0", pages->offsets[(which + 1) % pages->count], other,
                  sizeof other);
    if (how == 0)
        rot("d0", pages->offsets[which]);
    else if (how == 1)
        sim_disk_add_bad_sectors(bench->disks, "d0", pages->offsets[which], SECTOR_BYTES);
    else
        sim_disk_poke(bench->disks, "d0", pages->offsets[which], other, sizeof other);
}

static void assert_told_and_mended(void)
{
    assert_true(is_raised(CONDITION_METADATA_DAMAGED, "pool"));
    thread_sleep(5 * NS_PER_S);
    assert_int_equal(figure("metadata_copies"), 2);
    storage_bench_restart(bench);
    assert_int_equal(figure("metadata_damaged_blocks"), 0);
    assert_int_equal(figure("metadata_copies"), 2);
    assert_whole();
}

static void any_block_of_a_bare_disk_may_be_damaged(void **state)
{
    (void)state;
    for (unsigned how = 0; how < 3; how++)
        for (unsigned which = 0, count = 1; which < count; which++) {
            launch(RAID_JBOD, 1, 1);
            storage_bench_stop(bench);
            struct pages pages = find_pages("d0");
            count = pages.count;
            assert_true(count >= 6 && pages.offsets[count / 2] - pages.offsets[0] >= MIB);
            damage(&pages, which, how);
            storage_bench_start(bench);
            assert_whole();
            assert_told_and_mended();
            storage_bench_finish(bench);
        }
}

static void each_copy_may_be_damaged_in_other_places(void **state)
{
    (void)state;
    launch(RAID_JBOD, 1, 1);
    storage_bench_stop(bench);
    struct pages pages = find_pages("d0");
    for (unsigned i = 0; i < pages.count / 2; i++)
        damage(&pages, i + i % 2 * (pages.count / 2), i % 3);
    storage_bench_start(bench);
    assert_int_equal(figure("metadata_damaged_blocks"), pages.count / 2);
    assert_told_and_mended();
    storage_bench_finish(bench);
}

static void a_scrub_finds_a_damaged_copy(void **state)
{
    (void)state;
    launch(RAID_JBOD, 1, 1);
    rot("d0", find_pages("d0").offsets[0]);
    thread_sleep(60 * NS_PER_S);
    assert_false(is_raised(CONDITION_METADATA_DAMAGED, "pool"));
    assert_works(bench, pool_scrub_rank(storage_pool(bench->storage), "r0", &bench->error));
    thread_sleep(60 * NS_PER_S);
    assert_int_equal(figure("metadata_checks"), 1);
    assert_told_and_mended();
    storage_bench_finish(bench);
}

static void a_start_writes_no_image_and_a_checkpoint_one_page_to_each_copy(void **state)
{
    (void)state;
    launch(RAID_JBOD, 1, 1);
    storage_bench_restart(bench);
    thread_sleep(60 * NS_PER_S);
    assert_int_equal(figure("metadata_images"), 0);

    for (unsigned i = 0; i < 2; i++) { /* the first pads a unit */
        sim_disks_reset_counters(bench->disks);
        assert_int_equal(named_snapshot(bench, "a", i ? "second" : "first"), 0);
        drain();
    }
    struct sim_counters counters = sim_disk_counters(bench->disks, "d0");
    assert_int_equal(counters.writes, 2);
    assert_int_equal(counters.write_bytes, 2 * SEGMENT_BYTES);
    assert_int_equal(counters.reads, 0);
    storage_bench_finish(bench);
}

static void a_hung_rank_stops_no_checkpoint_and_gets_its_copy_back(void **state)
{
    (void)state;
    launch(RAID_JBOD, 1, 2);
    sim_disk_stall(bench->disks, "d1");
    for (const char *const *name = (const char *[]){"one", "two", "three", NULL}; *name; name++) {
        assert_int_equal(named_snapshot(bench, "a", *name), 0);
        drain();
        thread_sleep(10 * NS_PER_S);
    }
    assert_int_equal(figure("metadata_copies"), 2);
    assert_int_equal(figure("checkpoint_failures"), 0);

    sim_disk_heal(bench->disks, "d1");
    thread_sleep(60 * NS_PER_S);
    assert_whole();
    storage_bench_stop(bench);
    sim_disk_unplug(bench->disks, "d0");
    storage_bench_start(bench);
    assert_true(named_status(bench, "a@three").is_snapshot);
    storage_bench_finish(bench);
}

/* It adds some 500 bytes to the catalog. */
static int add_wordy_volume(unsigned number)
{
    char name[32], addresses[1024] = "10.0.0.0";
    for (unsigned i = 1; i < 30; i++)
        snprintf(addresses + strlen(addresses), 32, ",192.168.100.%u", 100 + i);
    snprintf(name, sizeof name, "v%u", number);
    return storage_create_volume(bench->storage, name, MIB, SETTINGS({"allow", addresses}),
                                 &bench->error);
}

static void metadata_warns_and_then_refuses_volumes_before_writes(void **state)
{
    bool has_warned = false;
    (void)state;

    bench = storage_bench_launch((struct storage_shape){.member_bytes = 22 * MIB}, test_seed());
    named_create(bench, "a", 2 * VOLUME_BYTES, NO_SETTINGS);
    assert_int_equal(named_write(bench, "a", 0, VOLUME_BYTES, 2), 0);
    int result = 0;
    for (unsigned count = 0; !result; count++) {
        has_warned = is_raised(CONDITION_METADATA_NEARLY_FULL, "pool");
        result = add_wordy_volume(count);
    }
    assert_fails(bench, result, ENOSPC, "metadata");
    assert_true(has_warned);
    assert_int_equal(named_write(bench, "a", VOLUME_BYTES, VOLUME_BYTES, 2), 0);
    storage_bench_restart(bench);
    assert_int_equal(figure("metadata_copies"), 2);
    assert_int_equal(named_compare(bench, "a", 0, 2 * VOLUME_BYTES, 2), 0);
    storage_bench_finish(bench);
}

static void salvage(void)
{
    sim_disks_reset_counters(bench->disks);
    assert_works(bench, storage_salvage(&bench->config, &bench->storage, &bench->error));
    assert_true(is_raised(CONDITION_SALVAGING, "pool"));
}

static void finish_salvage(void)
{
    assert_int_equal(named_write(bench, "a", 0, SECTOR_BYTES, 6), -EROFS);
    assert_int_equal(named_flush(bench, "a"), 0);
    assert_fails(bench, storage_delete_volume(bench->storage, "a", &bench->error), EROFS,
                 "salvage");
    thread_sleep(120 * NS_PER_S);
    storage_bench_stop(bench);
    struct sim_counters counters = sim_disk_counters(bench->disks, NULL);
    assert_int_equal(counters.writes + counters.discards, 0);
    storage_bench_destroy(bench);
}

/* Both copies of the first page of checkpoint `back` before the last. */
static void destroy_checkpoint(unsigned back)
{
    struct pages pages = find_pages("d0");
    unsigned last = pages.count / 2 - 1;
    rot("d0", pages.offsets[last - back]);
    rot("d0", pages.offsets[last - back + pages.count / 2]);
}

static void the_loss_of_the_last_checkpoint_refuses_a_start_but_not_salvage(void **state)
{
    (void)state;
    launch(RAID_JBOD, 1, 1);
    named_create(bench, "late", VOLUME_BYTES, NO_SETTINGS);
    storage_bench_stop(bench);
    destroy_checkpoint(0);
    assert_fails(bench, storage_bench_try_start(bench, 0), EIO, "--salvage");

    salvage();
    assert_true(is_raised(CONDITION_SALVAGE_INCOMPLETE, "maps"));
    assert_whole();
    assert_int_equal(storage_bench_status(bench).volume_count, 2);
    finish_salvage();
}

static void salvage_serves_what_an_image_holds_before_its_damage(void **state)
{
    (void)state;
    launch(RAID_JBOD, 1, 1);
    for (unsigned i = 0; i < 16; i++) {
        assert_works(bench, add_wordy_volume(i));
        drain();
    }
    storage_bench_stop(bench);
    rot("d0", find_pages("d0").offsets[0]); /* which calls for an image */
    storage_bench_start(bench);
    storage_bench_stop(bench);

    /* The image is the only block of several pages. */
    struct pages pages = find_pages("d0");
    for (unsigned i = 1; i < pages.count; i++)
        if (pages.sequences[i] == pages.sequences[i - 1])
            rot("d0", pages.offsets[i]);
    assert_fails(bench, storage_bench_try_start(bench, 0), EIO, "--salvage");

    salvage();
    assert_true(is_raised(CONDITION_SALVAGE_INCOMPLETE, "maps"));
    assert_in_range(storage_bench_status(bench).volume_count, 4, 17);
    storage_bench_destroy(bench);
}

static void a_gap_in_the_chain_is_not_taken_for_its_end_when_the_journal_is_lost(void **state)
{
    (void)state;
    launch(RAID_JBOD, 1, 1);
    storage_bench_crash(bench, true);
    sim_disk_wipe(bench->disks, "ssd");
    destroy_checkpoint(1);
    assert_fails(bench, storage_bench_try_start(bench, POOL_OPEN_ACCEPT_JOURNAL_LOSS), EIO,
                 "--salvage");
    storage_bench_destroy(bench);
}

static void salvage_reads_what_only_a_killed_server_s_buffer_holds(void **state)
{
    (void)state;
    launch(RAID_5, 3, 1);
    assert_int_equal(named_write(bench, "b", 0, TRACK_BYTES, 6), 0);
    storage_bench_crash(bench, false);
    sim_disk_unplug(bench->disks, "d1");
    salvage();
    assert_false(is_raised(CONDITION_SALVAGE_INCOMPLETE, "journal"));
    assert_int_equal(named_compare(bench, "b", 0, TRACK_BYTES, 6), 0);
    assert_int_equal(named_compare(bench, "a", 0, VOLUME_BYTES, 2), 0);
    finish_salvage();
}

static void salvage_does_without_the_journal_and_a_rank(void **state)
{
    (void)state;
    launch(RAID_JBOD, 1, 2);
    storage_bench_crash(bench, true);
    sim_disk_unplug(bench->disks, "ssd");
    sim_disk_unplug(bench->disks, "d1");
    salvage();
    assert_true(is_raised(CONDITION_SALVAGE_INCOMPLETE, "journal"));
    assert_true(is_raised(CONDITION_SALVAGE_INCOMPLETE, "r1"));
    assert_int_equal(named_compare(bench, "a", 0, VOLUME_BYTES, 2), 0);
    assert_int_equal(named_compare(bench, "b", 0, VOLUME_BYTES, 4), -EIO);
    finish_salvage();
}

static void damage_in_journal(uint64_t offset, uint64_t pattern)
{
    uint8_t wanted[SECTOR_BYTES];
    AUTO_FREE uint8_t *area = must_alloc_aligned(JOURNAL_BYTES_MIN);
    pattern_paint(wanted, offset, SECTOR_BYTES, pattern, TEXTURE_NOISE);
    sim_disk_peek(bench->disks, "ssd", LABELS_BYTES, area, JOURNAL_BYTES_MIN);
    const uint8_t *found = memmem(area, JOURNAL_BYTES_MIN, wanted, sizeof wanted);
    assert_non_null(found);
    rot("ssd", LABELS_BYTES + (uint64_t)(found - area));
}

static void salvage_uses_a_damaged_journal_up_to_the_damage(void **state)
{
    (void)state;
    launch(RAID_JBOD, 1, 1);
    sim_disk_stall(bench->disks, "d0"); /* so that nothing is destaged */
    for (uint64_t track = 0; track < 3; track++) {
        assert_int_equal(named_write(bench, "b", track * TRACK_BYTES, TRACK_BYTES, 6), 0);
        assert_int_equal(named_flush(bench, "b"), 0);
    }
    storage_bench_crash(bench, true);
    sim_disk_heal(bench->disks, "d0");
    damage_in_journal(TRACK_BYTES, 6);
    assert_fails(bench, storage_bench_try_start(bench, 0), EBADMSG, "damaged");

    salvage();
    assert_true(is_raised(CONDITION_SALVAGE_INCOMPLETE, "journal"));
    assert_int_equal(named_compare(bench, "b", 0, TRACK_BYTES, 6), 0);
    assert_int_equal(named_compare(bench, "b", TRACK_BYTES, VOLUME_BYTES - TRACK_BYTES, 4), 0);
    finish_salvage();
}

int main(void)
{
    const struct CMUnitTest tests[] = {
        cmocka_unit_test(any_block_of_a_bare_disk_may_be_damaged),
        cmocka_unit_test(each_copy_may_be_damaged_in_other_places),
        cmocka_unit_test(a_scrub_finds_a_damaged_copy),
        cmocka_unit_test(a_start_writes_no_image_and_a_checkpoint_one_page_to_each_copy),
        cmocka_unit_test(a_hung_rank_stops_no_checkpoint_and_gets_its_copy_back),
        cmocka_unit_test(metadata_warns_and_then_refuses_volumes_before_writes),
        cmocka_unit_test(the_loss_of_the_last_checkpoint_refuses_a_start_but_not_salvage),
        cmocka_unit_test(salvage_serves_what_an_image_holds_before_its_damage),
        cmocka_unit_test(a_gap_in_the_chain_is_not_taken_for_its_end_when_the_journal_is_lost),
        cmocka_unit_test(salvage_reads_what_only_a_killed_server_s_buffer_holds),
        cmocka_unit_test(salvage_does_without_the_journal_and_a_rank),
        cmocka_unit_test(salvage_uses_a_damaged_journal_up_to_the_damage),
    };
    sim_begin(&(struct sim_options){.seed = test_seed()});
    return cmocka_run_group_tests(tests, NULL, NULL);
}
