/* What a stride log holds after each kind of stop, and when it must hold nothing. */
#include <setjmp.h>
#include <stdarg.h>
#include <stddef.h>

#include <cmocka.h>

#include "base/log.h"
#include "tests/support/stride_fixture.h"

#define DEVICE_BYTES (8 * MIB)
#define TRACKS 63 /* as many segments as 16 strips hold */
#define SEGMENTS (TRACKS * TRACK_SEGMENTS)

/* All tracks are stored in version 0, and the mark is 10. */
static struct stride_fixture *open_synced(enum raid_level level, unsigned devices)
{
    struct stride_fixture *fixture = fixture_create(level, devices, DEVICE_BYTES, 1);
    fixture_open(fixture, 0);
    fixture_fill(fixture, 0, TRACKS, WHOLE_TRACK, 0);
    fixture_await(fixture, "log_demotion_ready_bytes", 0, 0);
    stride_log_sync(fixture->log, 10);
    return fixture;
}

static uint64_t hits_after_start(struct stride_fixture *fixture, uint64_t journal_tail)
{
    fixture_open(fixture, journal_tail);
    uint64_t hits = fixture_count_hits(fixture, 0, TRACKS, 0);
    fixture_abandon(fixture);
    return hits;
}

static void a_clean_stop_keeps_the_open_stride_too(void **state)
{
    (void)state;
    struct stride_fixture *fixture = open_synced(RAID_0, 2);
    fixture_fill(fixture, 500, 3, 0x0011, 4);
    fixture_close(fixture);
    sim_disks_cut_power(fixture->disks);
    sim_disks_power_on(fixture->disks);
    sim_disks_reset_counters(fixture->disks);
    fixture_open(fixture, 10);
    assert_int_equal(sim_disk_counters(fixture->disks, NULL).read_bytes,
                     4 * fixture->layout.ledger_bytes + 18 * SEGMENT_BYTES);
    assert_int_equal(fixture_count_hits(fixture, 0, TRACKS, 0), SEGMENTS);
    assert_int_equal(fixture_count_hits(fixture, 500, 3, 4), 6);
    fixture_destroy(fixture);
}

static void strides_outlive_a_power_cut_without_a_sync(void **state)
{
    (void)state;
    struct stride_fixture *fixture = fixture_create(RAID_0, 1, DEVICE_BYTES, 1);
    fixture_open(fixture, 7);
    fixture_fill(fixture, 0, 4, WHOLE_TRACK, 0);
    fixture_await(fixture, "log_ledger_commits", 1, UINT64_MAX);
    fixture_cut_power(fixture);
    assert_int_equal(hits_after_start(fixture, 7), 63);
    fixture_destroy(fixture);
}

static void the_oldest_strides_are_still_the_first_to_go(void **state)
{
    (void)state;
    struct stride_fixture *fixture = open_synced(RAID_0, 1);
    fixture_fill(fixture, TRACKS, 100, WHOLE_TRACK, 0); /* goes round the devices */
    fixture_close(fixture);
    fixture_open(fixture, 10);
    fixture_fill(fixture, 1000, 40, WHOLE_TRACK, 0);
    assert_int_equal(fixture_count_hits(fixture, TRACKS + 70, 30, 0), 30 * TRACK_SEGMENTS);
    fixture_destroy(fixture);
}

static void a_ledger_behind_the_journal_is_refused(void **state)
{
    (void)state;
    struct stride_fixture *fixture = open_synced(RAID_0, 1);
    fixture_cut_power(fixture);
    assert_int_equal(hits_after_start(fixture, 10), SEGMENTS);
    assert_int_equal(hits_after_start(fixture, 11), 0);
    fixture_destroy(fixture);
}

static void another_space_or_history_starts_empty(void **state)
{
    (void)state;
    struct stride_fixture *fixture = open_synced(RAID_0, 1);
    fixture_close(fixture);
    fixture->options.history++;
    assert_int_equal(hits_after_start(fixture, 0), 0);
    fixture->options.history--;
    fixture->space.identity++;
    assert_int_equal(hits_after_start(fixture, 0), 0);
    fixture->space.identity--;
    assert_int_equal(hits_after_start(fixture, 0), SEGMENTS);
    fixture_destroy(fixture);
}

static void a_drop_and_an_empty_start_are_durable(void **state)
{
    (void)state;
    for (int by_drop = 0; by_drop < 2; by_drop++) {
        struct stride_fixture *fixture = open_synced(RAID_1, 2);
        if (by_drop) {
            stride_log_drop(fixture->log);
        } else {
            fixture_close(fixture);
            fixture->options.start_empty = true;
            fixture_open(fixture, 10);
            fixture->options.start_empty = false;
        }
        assert_int_equal(fixture_figure(fixture, "log_used_bytes"), 0);
        fixture_cut_power(fixture);
        assert_int_equal(hits_after_start(fixture, 0), 0);
        fixture_destroy(fixture);
    }
}

static void a_segment_admitted_again_comes_back_in_its_new_version(void **state)
{
    (void)state;
    struct stride_fixture *fixture = open_synced(RAID_0, 1);
    stride_log_invalidate(fixture->log, 0, WHOLE_TRACK);
    fixture_fill(fixture, 0, 1, 0x000f, 1);
    stride_log_invalidate(fixture->log, 0, 0x0003);
    fixture_fill(fixture, 0, 1, 0x0001, 2);
    stride_log_sync(fixture->log, 12);
    fixture_close(fixture);
    fixture_open(fixture, 12);
    uint32_t versions[TRACK_SEGMENTS];
    assert_int_equal(stride_log_lookup(fixture->log, 0), 0x000d);
    assert_int_equal(fixture_read(fixture, 0, 0x000d, versions), 0);
    assert_int_equal(versions[0], 2);
    assert_int_equal(versions[2], 1);
    fixture_destroy(fixture);
}

static void an_older_image_brings_nothing_back(void **state)
{
    (void)state;
    for (unsigned put_back = 1; put_back <= 2; put_back++) {
        struct stride_fixture *fixture = open_synced(RAID_1, 2);
        struct sim_image *image = sim_disk_save(fixture->disks, "ssd0");
        stride_log_invalidate(fixture->log, 0, WHOLE_TRACK);
        stride_log_sync(fixture->log, 11);
        fixture_close(fixture);
        for (unsigned i = 0; i < put_back; i++)
            sim_disk_restore(fixture->disks, fixture->space.paths[i], image);
        assert_int_equal(hits_after_start(fixture, 11), put_back == 1 ? SEGMENTS - 16 : 0);
        sim_image_free(image);
        fixture_destroy(fixture);
    }
}

static void an_ssd_that_was_away_serves_only_what_is_still_valid(void **state)
{
    (void)state;
    struct stride_fixture *fixture = open_synced(RAID_5, 3);
    fixture_close(fixture);
    sim_disk_unplug(fixture->disks, "ssd1");
    fixture_open(fixture, 10);
    for (uint64_t id = 0; id < TRACKS; id++)
        stride_log_invalidate(fixture->log, id, WHOLE_TRACK);
    fixture_fill(fixture, 1000, 200, WHOLE_TRACK, 0);
    fixture_fill(fixture, 0, TRACKS, WHOLE_TRACK, 1);
    stride_log_sync(fixture->log, 99);
    fixture_close(fixture);
    sim_disk_heal(fixture->disks, "ssd1");
    fixture_open(fixture, 99);
    assert_int_equal(fixture_count_hits(fixture, 0, TRACKS, 1), SEGMENTS);
    fixture_destroy(fixture);
}

static void a_sync_that_fails_costs_only_the_contents(void **state)
{
    (void)state;
    struct stride_fixture *fixture = open_synced(RAID_0, 1);
    stride_log_invalidate(fixture->log, 0, WHOLE_TRACK);
    sim_disk_fail(fixture->disks, "ssd0");
    stride_log_sync(fixture->log, 11);
    fixture_close(fixture);
    sim_disk_heal(fixture->disks, "ssd0");
    assert_int_equal(hits_after_start(fixture, 11), 0);
    fixture_destroy(fixture);
}

/* The ledger wraps several times; then each of its blocks in turn is damaged. */
static void no_damage_to_the_ledger_undoes_an_invalidation(void **state)
{
    (void)state;
    struct stride_fixture *fixture = open_synced(RAID_0, 1);
    uint64_t mark = 10;
    for (unsigned i = 0; i < 110; i++) {
        stride_log_invalidate(fixture->log, i / 2, i % 2 ? 2 : 1);
        stride_log_sync(fixture->log, ++mark);
    }
    fixture_cut_power(fixture);
    struct sim_image *image = sim_disk_save(fixture->disks, "ssd0");
    unsigned warm = 0, cold = 0;
    for (uint64_t at = 0; at < layout_offset(&fixture->layout, 0); at += SEGMENT_BYTES) {
        sim_disk_poke(fixture->disks, "ssd0", FIXTURE_REGION_OFFSET + at + 60, "rot", 3);
        fixture_open(fixture, mark);
        uint64_t used = fixture_figure(fixture, "log_used_bytes");
        assert_true(used == 0 || used == (SEGMENTS - 110ULL) * SEGMENT_BYTES);
        *(used ? &warm : &cold) += 1;
        fixture_abandon(fixture);
        sim_disk_restore(fixture->disks, "ssd0", image);
    }
    assert_true(warm > 0 && cold > 0);
    sim_image_free(image);
    fixture_destroy(fixture);
}

static void a_bad_summary_costs_one_strip_or_nothing(void **state)
{
    (void)state;
    for (unsigned devices = 1; devices <= 3; devices += 2) {
        struct stride_fixture *fixture = open_synced(devices == 1 ? RAID_0 : RAID_5, devices);
        fixture_close(fixture);
        uint64_t offset = FIXTURE_REGION_OFFSET + layout_offset(&fixture->layout, 0);
        sim_disk_poke(fixture->disks, "ssd0", offset + 40, "rot", 3);
        assert_int_equal(hits_after_start(fixture, 10), devices == 1 ? SEGMENTS - 63 : SEGMENTS);
        fixture_destroy(fixture);
    }
}

/* A picture of this log takes several blocks, and the power fails while it is written. */
static void a_commit_that_is_cut_off_leaves_the_one_before(void **state)
{
    (void)state;
    struct stride_fixture *fixture = fixture_create(RAID_0, 1, 64 * MIB, 1);
    fixture_open(fixture, 0);
    fixture_fill(fixture, 0, 14 * TRACKS, WHOLE_TRACK, 0);
    fixture_close(fixture);
    struct sim_image *image = sim_disk_save(fixture->disks, "ssd0");
    for (unsigned attempt = 0; attempt < 20; attempt++) {
        fixture_open(fixture, 0);
        for (uint64_t id = 0; id < 14 * TRACKS; id++)
            stride_log_invalidate(fixture->log, id, 1);
        sim_disks_cut_power_at(fixture->disks, 1);
        stride_log_sync(fixture->log, 1);
        fixture_abandon(fixture);
        fixture_open(fixture, 0);
        uint64_t per_track = fixture_figure(fixture, "log_used_bytes") / (14 * TRACKS);
        assert_true(per_track == TRACK_BYTES || per_track == TRACK_BYTES - SEGMENT_BYTES);
        fixture_abandon(fixture);
        sim_disk_restore(fixture->disks, "ssd0", image);
    }
    sim_image_free(image);
    fixture_destroy(fixture);
}

int main(void)
{
    log_set_level(LOG_LEVEL_ERROR);
    const struct CMUnitTest tests[] = {
        cmocka_unit_test(a_clean_stop_keeps_the_open_stride_too),
        cmocka_unit_test(strides_outlive_a_power_cut_without_a_sync),
        cmocka_unit_test(the_oldest_strides_are_still_the_first_to_go),
        cmocka_unit_test(a_ledger_behind_the_journal_is_refused),
        cmocka_unit_test(another_space_or_history_starts_empty),
        cmocka_unit_test(a_drop_and_an_empty_start_are_durable),
        cmocka_unit_test(a_segment_admitted_again_comes_back_in_its_new_version),
        cmocka_unit_test(an_older_image_brings_nothing_back),
        cmocka_unit_test(an_ssd_that_was_away_serves_only_what_is_still_valid),
        cmocka_unit_test(a_sync_that_fails_costs_only_the_contents),
        cmocka_unit_test(no_damage_to_the_ledger_undoes_an_invalidation),
        cmocka_unit_test(a_bad_summary_costs_one_strip_or_nothing),
        cmocka_unit_test(a_commit_that_is_cut_off_leaves_the_one_before),
    };
    return cmocka_run_group_tests(tests, NULL, NULL);
}
