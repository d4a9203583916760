/* The stride log at work on simulated SSDs: its writes, its reads, and devices that fail. */
#include <setjmp.h>
#include <stdarg.h>
#include <stddef.h>

#include <cmocka.h>

#include "base/bytes.h"
#include "base/checksum.h"
#include "base/log.h"
#include "cache/stride/format.h"
#include "tests/support/stride_fixture.h"

#define DEVICE_BYTES (8 * MIB)
#define TRACKS 63 /* as many segments as 16 strips hold */
#define SEGMENTS (TRACKS * TRACK_SEGMENTS)

static const uint32_t first_versions[TRACK_SEGMENTS];

static const struct array_kind {
    enum raid_level level;
    unsigned devices, tolerance;
} kinds[] = {
    {RAID_0, 1, 0}, {RAID_0, 2, 0}, {RAID_1, 3, 2}, {RAID_10, 4, 1},
    {RAID_5, 3, 1}, {RAID_5, 5, 1}, {RAID_6, 4, 2}, {RAID_6, 6, 2},
};

static struct stride_fixture *open_new(enum raid_level level, unsigned devices)
{
    struct stride_fixture *fixture = fixture_create(level, devices, DEVICE_BYTES, 1);
    fixture_open(fixture, 0);
    return fixture;
}

static struct stride_fixture *open_filled(enum raid_level level, unsigned devices)
{
    struct stride_fixture *fixture = open_new(level, devices);
    fixture_fill(fixture, 0, TRACKS, WHOLE_TRACK, 0);
    fixture_await(fixture, "log_demotion_ready_bytes", 0, 0);
    return fixture;
}

static struct stride_log_status status_of(struct stride_fixture *fixture)
{
    struct stride_log_status status;
    stride_log_get_status(fixture->log, &status);
    return status;
}

static uint64_t strides_offset(const struct stride_fixture *fixture)
{
    return FIXTURE_REGION_OFFSET + layout_offset(&fixture->layout, 0);
}

static void a_segment_is_found_before_it_is_written(void **state)
{
    (void)state;
    struct stride_fixture *fixture = open_new(RAID_0, 1);
    sim_disks_reset_counters(fixture->disks);
    fixture_fill(fixture, 5, 1, 0x0180, 3);
    assert_int_equal(stride_log_lookup(fixture->log, 5), 0x0180);
    assert_int_equal(fixture_count_hits(fixture, 5, 1, 3), 2);
    uint32_t versions[TRACK_SEGMENTS];
    assert_int_equal(fixture_read(fixture, 5, 0x01c0, versions), -ENOENT);
    struct sim_counters counters = sim_disk_counters(fixture->disks, NULL);
    assert_int_equal(counters.reads + counters.writes, 0);
    fixture_destroy(fixture);
}

static void every_level_writes_whole_strides(void **state)
{
    (void)state;
    for (size_t i = 0; i < ARRAY_LENGTH(kinds); i++) {
        struct stride_fixture *fixture = open_filled(kinds[i].level, kinds[i].devices);
        assert_int_equal(fixture_count_hits(fixture, 0, TRACKS, 0), SEGMENTS);
        uint64_t strides = 16 / fixture->layout.shape.strips;
        assert_int_equal(fixture_figure(fixture, "log_written_strides"), strides);
        assert_int_equal(status_of(fixture).errors, 0);
        fixture_close(fixture);
        for (unsigned device = 0; device < kinds[i].devices; device++) {
            /* Each commit of the ledger is one block and one flush. */
            struct sim_counters got =
                sim_disk_counters(fixture->disks, fixture->space.paths[device]);
            assert_int_equal(got.writes - got.flushes, strides);
            assert_int_equal(got.write_bytes - got.flushes * SEGMENT_BYTES, strides * 256 * KIB);
        }
        fixture_destroy(fixture);
    }
}

static void neighbouring_segments_are_read_together(void **state)
{
    (void)state;
    struct stride_fixture *fixture = open_filled(RAID_0, 1);
    sim_disks_reset_counters(fixture->disks);
    assert_int_equal(fixture_count_hits(fixture, 0, 4, 0), 64);
    assert_int_equal(sim_disk_counters(fixture->disks, NULL).reads, 5); /* one spans two strips */
    fixture_destroy(fixture);
}

static void consolidation_keeps_what_is_hit_and_discards_the_rest(void **state)
{
    (void)state;
    struct stride_fixture *fixture = open_new(RAID_0, 1);
    for (uint64_t id = 0; id < 400; id++) {
        fixture_fill(fixture, id, 1, WHOLE_TRACK, 0);
        for (uint64_t hot = 0; hot <= id && hot < 40; hot += 5)
            assert_int_equal(fixture_count_hits(fixture, hot, 1, 0), TRACK_SEGMENTS);
    }
    assert_int_equal(stride_log_lookup(fixture->log, 1), 0);
    assert_true(fixture_figure(fixture, "log_moved_bytes") > 0);
    uint64_t freed = fixture_figure(fixture, "log_freed_strides");
    assert_true(freed > 50);
    assert_true(sim_disk_counters(fixture->disks, NULL).discard_bytes >= freed * 256 * KIB);
    assert_int_equal(status_of(fixture).errors, 0);
    fixture_destroy(fixture);
}

static void without_redundancy_a_bad_segment_is_a_miss(void **state)
{
    (void)state;
    struct stride_fixture *fixture = open_filled(RAID_0, 1);
    sim_disk_poke(fixture->disks, "ssd0", strides_offset(fixture) + 3 * SEGMENT_BYTES + 9, "!", 1);
    sim_disk_add_bad_sectors(fixture->disks, "ssd0", strides_offset(fixture) + 20 * SEGMENT_BYTES,
                             SECTOR_BYTES);
    uint32_t versions[TRACK_SEGMENTS];
    assert_int_equal(fixture_read(fixture, 0, WHOLE_TRACK, versions), -EIO);
    assert_int_equal(stride_log_lookup(fixture->log, 0), 0xfffb);
    assert_int_equal(fixture_read(fixture, 1, 0x0008, versions), -EIO);
    assert_int_equal(fixture_count_hits(fixture, 0, TRACKS, 0), SEGMENTS - 2);
    struct stride_log_status status = status_of(fixture);
    assert_int_equal(status.errors, 2);
    assert_int_equal(status.devices[0].state, MEMBER_OK);
    fixture_destroy(fixture);
}

static void rot_is_repaired_and_the_segment_moves(void **state)
{
    (void)state;
    for (size_t i = 0; i < ARRAY_LENGTH(kinds); i++) {
        if (!kinds[i].tolerance)
            continue;
        struct stride_fixture *fixture = open_filled(kinds[i].level, kinds[i].devices);
        for (unsigned device = 0; device < kinds[i].tolerance; device++)
            sim_disk_rot(fixture->disks, fixture->space.paths[device], strides_offset(fixture),
                         DEVICE_BYTES / 2, 50);
        assert_int_equal(fixture_count_hits(fixture, 0, TRACKS, 0), SEGMENTS);
        assert_true(fixture_figure(fixture, "log_repaired_bytes") > 0);
        assert_true(fixture_figure(fixture, "log_moved_bytes") > 0);
        assert_int_equal(fixture_count_hits(fixture, 0, TRACKS, 0), SEGMENTS);
        fixture_destroy(fixture);
    }
}

static void redundant_levels_lose_nothing_to_dead_ssds(void **state)
{
    (void)state;
    for (size_t i = 0; i < ARRAY_LENGTH(kinds); i++) {
        if (!kinds[i].tolerance)
            continue;
        struct stride_fixture *fixture = open_filled(kinds[i].level, kinds[i].devices);
        for (unsigned device = 0; device < kinds[i].tolerance; device++)
            sim_disk_fail(fixture->disks, fixture->space.paths[device]);
        assert_int_equal(fixture_count_hits(fixture, 0, TRACKS, 0), SEGMENTS);
        fixture_fill(fixture, TRACKS, 20, WHOLE_TRACK, 0);
        fixture_close(fixture);
        fixture_open(fixture, 0);
        assert_int_equal(fixture_count_hits(fixture, 0, TRACKS + 20, 0), SEGMENTS + 320);
        stride_log_sync(fixture->log, 1);
        assert_int_equal(status_of(fixture).devices[0].state, MEMBER_FAILED);
        fixture_destroy(fixture);
    }
}

static void a_stripe_goes_on_with_the_ssds_that_are_left(void **state)
{
    (void)state;
    struct stride_fixture *fixture = open_filled(RAID_0, 2);
    uint64_t size_bytes = status_of(fixture).size_bytes;
    sim_disk_fail(fixture->disks, "ssd0");
    stride_log_sync(fixture->log, 1);
    fixture_await(fixture, "log_used_bytes", 0, SEGMENTS / 2 * SEGMENT_BYTES);
    assert_int_equal(fixture_count_hits(fixture, 0, TRACKS, 0), SEGMENTS / 2);
    assert_int_equal(status_of(fixture).size_bytes, size_bytes / 2);
    fixture_fill(fixture, 1000, 200, WHOLE_TRACK, 0);
    assert_int_equal(fixture_count_hits(fixture, 1160, 40, 0), 640);
    fixture_destroy(fixture);
}

static void with_too_few_ssds_the_log_is_out_of_service(void **state)
{
    (void)state;
    struct stride_fixture *fixture = open_filled(RAID_5, 3);
    sim_disk_fail(fixture->disks, "ssd0");
    sim_disk_fail(fixture->disks, "ssd2");
    stride_log_sync(fixture->log, 1);
    assert_false(status_of(fixture).in_service);
    assert_int_equal(fixture_count_hits(fixture, 0, TRACKS, 0), 0);
    assert_int_equal(fixture_offer(fixture, 99, 1, first_versions, STRIDE_CLAIM_FORCED), 0);
    assert_false(stride_log_wait_for_room(fixture->log));
    fixture_close(fixture);
    fixture_destroy(fixture);
}

static void a_log_without_devices_takes_every_call(void **state)
{
    (void)state;
    struct stride_fixture *fixture = open_new(RAID_0, 0);
    assert_int_equal(fixture_offer(fixture, 1, 1, first_versions, STRIDE_CLAIM_FORCED), 0);
    stride_log_invalidate(fixture->log, 1, 1);
    stride_log_sync(fixture->log, 1);
    stride_log_drop(fixture->log);
    uint32_t versions[TRACK_SEGMENTS];
    assert_int_equal(fixture_read(fixture, 1, 1, versions), -ENOENT);
    assert_int_equal(fixture_figure(fixture, "log_size_bytes"), 0);
    fixture_close(fixture);
    fixture_destroy(fixture);
}

static void a_stalled_ssd_holds_up_neither_admission_nor_the_journal(void **state)
{
    (void)state;
    struct stride_fixture *fixture = open_filled(RAID_0, 1);
    sim_disk_stall(fixture->disks, "ssd0");
    uint64_t id = TRACKS;
    while (fixture_offer(fixture, id, WHOLE_TRACK, first_versions, STRIDE_CLAIM_FORCED))
        id++;
    assert_true((id - TRACKS) * TRACK_BYTES <= status_of(fixture).buffer_bytes);
    stride_log_invalidate(fixture->log, 0, WHOLE_TRACK);
    for (uint64_t mark = 1; mark <= 100; mark++)
        stride_log_sync(fixture->log, mark);
    assert_int_equal(fixture_figure(fixture, "log_late_syncs"), 100);

    sim_disk_heal(fixture->disks, "ssd0");
    fixture_close(fixture);
    fixture_open(fixture, 100);
    assert_int_equal(fixture_count_hits(fixture, 0, TRACKS, 0), SEGMENTS - TRACK_SEGMENTS);
    fixture_destroy(fixture);
}

static void an_ssd_that_times_out_is_dropped(void **state)
{
    (void)state;
    struct stride_fixture *fixture = open_filled(RAID_1, 2);
    device_set_timeout(fixture->space.regions[0].device, 20);
    sim_disk_stall(fixture->disks, "ssd0");
    assert_int_equal(fixture_count_hits(fixture, 0, TRACKS, 0), SEGMENTS);
    assert_int_equal(status_of(fixture).devices[0].state, MEMBER_FAILED);
    fixture_destroy(fixture);
}

static void the_cap_declines_all_but_forced_tracks(void **state)
{
    (void)state;
    struct stride_fixture *fixture = open_new(RAID_0, 1);
    stride_log_set_write_rate(fixture->log, 100); /* one track uses up ten minutes */
    assert_int_equal(fixture_offer(fixture, 0, 0xfffe, first_versions, STRIDE_CLAIM_NONE), 0xfffe);
    assert_int_equal(fixture_offer(fixture, 1, 1, first_versions, STRIDE_CLAIM_REUSED), 0);
    assert_int_equal(fixture_offer(fixture, 0, 3, first_versions, STRIDE_CLAIM_REUSED), 2);
    assert_int_equal(fixture_figure(fixture, "log_declined_by_cap_bytes"), 2 * SEGMENT_BYTES);
    assert_int_equal(fixture_offer(fixture, 1, 1, first_versions, STRIDE_CLAIM_FORCED), 1);
    stride_log_set_write_rate(fixture->log, 0);
    assert_int_equal(fixture_offer(fixture, 2, 1, first_versions, STRIDE_CLAIM_NONE), 1);
    fixture_destroy(fixture);
}

static void the_index_takes_under_one_percent(void **state)
{
    (void)state;
    for (uint64_t bytes = 32 * MIB; bytes <= 4 * GIB; bytes *= 11) {
        struct stride_fixture *fixture = fixture_create(RAID_0, 1, bytes, 1);
        fixture_open(fixture, 0);
        struct stride_log_status status = status_of(fixture);
        assert_true(status.size_bytes > bytes * 97 / 100);
        assert_true(status.index_bytes < status.size_bytes / 100);
        fixture_destroy(fixture);
    }
}

static void blocks_that_end_in_their_own_crc32c_are_told_apart(void **state)
{
    (void)state;
    uint8_t blocks[2][SEGMENT_BYTES];
    for (uint32_t version = 0; version < 2; version++) {
        uint8_t *block = blocks[version];
        segment_make(block, 0, 0, version);
        store_le32(block + SEGMENT_BYTES - 4, crc32c(0, block, SEGMENT_BYTES - 4));
    }
    assert_int_equal(crc32c(7, blocks[0], SEGMENT_BYTES), crc32c(7, blocks[1], SEGMENT_BYTES));
    assert_int_not_equal(segment_checksum(7, 0, blocks[0]), segment_checksum(7, 0, blocks[1]));
}

int main(void)
{
    log_set_level(LOG_LEVEL_ERROR);
    const struct CMUnitTest tests[] = {
        cmocka_unit_test(a_segment_is_found_before_it_is_written),
        cmocka_unit_test(every_level_writes_whole_strides),
        cmocka_unit_test(neighbouring_segments_are_read_together),
        cmocka_unit_test(consolidation_keeps_what_is_hit_and_discards_the_rest),
        cmocka_unit_test(without_redundancy_a_bad_segment_is_a_miss),
        cmocka_unit_test(rot_is_repaired_and_the_segment_moves),
        cmocka_unit_test(redundant_levels_lose_nothing_to_dead_ssds),
        cmocka_unit_test(a_stripe_goes_on_with_the_ssds_that_are_left),
        cmocka_unit_test(with_too_few_ssds_the_log_is_out_of_service),
        cmocka_unit_test(a_log_without_devices_takes_every_call),
        cmocka_unit_test(a_stalled_ssd_holds_up_neither_admission_nor_the_journal),
        cmocka_unit_test(an_ssd_that_times_out_is_dropped),
        cmocka_unit_test(the_cap_declines_all_but_forced_tracks),
        cmocka_unit_test(the_index_takes_under_one_percent),
        cmocka_unit_test(blocks_that_end_in_their_own_crc32c_are_told_apart),
    };
    return cmocka_run_group_tests(tests, NULL, NULL);
}
