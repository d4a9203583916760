/* Formatting, finding devices by their labels, and the refusal of unfit ones. */
#include "backend/pool/label.h"
#include "base/bytes.h"
#include "base/checksum.h"
#include "base/log.h"
#include "base/memory.h"
#include "tests/support/pool_fixture.h"

static uint64_t writes(struct pool_bench *bench, const char *name)
{
    return sim_disk_counters(bench->disks, name).writes;
}

static void copy_disk(struct pool_bench *from, const char *name, struct pool_bench *to,
                      const char *new_name)
{
    struct sim_image *image = sim_disk_save(from->disks, name);
    sim_disk_restore(to->disks, new_name, image);
    sim_image_free(image);
}

static void a_pool_remembers_how_it_stopped(void **state)
{
    (void)state;
    struct pool_bench *bench = pool_bench_launch("j0", RAID_JBOD, "d0 d1");
    assert_true(pool_journal_is_blank(bench->pool) && !pool_was_started(bench->pool));
    uint64_t identity = journal_area_identity(pool_journal_area(bench->pool));

    pool_bench_crash(bench);
    pool_bench_start(bench);
    assert_true(!pool_journal_is_blank(bench->pool) && pool_was_started(bench->pool));
    assert_int_equal(journal_area_identity(pool_journal_area(bench->pool)), identity);

    assert_done(bench, pool_close(bench->pool, true, 42, &bench->error));
    pool_bench_start(bench);
    assert_true(pool_journal_is_blank(bench->pool));
    assert_int_equal(pool_checkpoint_mark(bench->pool), 42);
    assert_int_not_equal(journal_area_identity(pool_journal_area(bench->pool)), identity);
    pool_bench_destroy(bench);
}

static void devices_may_change_names_and_order(void **state)
{
    (void)state;
    struct pool_bench *bench = pool_bench_launch("j0", RAID_5, "d0 d2 d4");
    assert_done(bench, pool_bench_write(bench, 7));
    pool_bench_stop(bench, false);
    copy_disk(bench, "d0", bench, "d6");
    copy_disk(bench, "d2", bench, "d0");
    sim_disk_unplug(bench->disks, "d2");
    pool_bench_list(&bench->ranks[0].devices, "d4 d0 d6");
    pool_bench_start(bench);
    assert_string_equal(pool_bench_members(bench), "ooo");
    assert_int_equal(pool_bench_read(bench), 7);
    pool_bench_destroy(bench);
}

static void either_copy_of_a_label_will_do(void **state)
{
    (void)state;
    struct pool_bench *bench = pool_bench_launch("j0", RAID_0, "d0 d1 d2");
    pool_bench_stop(bench, false);
    sim_disk_poke(bench->disks, "d0", 100, "rot", 3);
    sim_disk_poke(bench->disks, "d1", LABEL_COPY_BYTES, "rot", 3);
    sim_disk_add_bad_sectors(bench->disks, "d2", 0, SEGMENT_BYTES);
    sim_disk_poke(bench->disks, "j0", 16, "\x09", 1);
    pool_bench_start(bench);
    assert_string_equal(pool_bench_members(bench), "ooo");

    /* The start has mended them. */
    pool_bench_crash(bench);
    sim_disk_poke(bench->disks, "d0", LABEL_COPY_BYTES + 100, "rot", 3);
    pool_bench_start(bench);
    assert_string_equal(pool_bench_members(bench), "ooo");
    pool_bench_destroy(bench);
}

static void a_member_whose_magic_has_rotted_is_not_taken_for_a_partitioned_disk(void **state)
{
    (void)state;
    struct pool_bench *bench = pool_bench_launch("j0", RAID_JBOD, "d0");
    pool_bench_stop(bench, false);
    sim_disk_poke(bench->disks, "d0", 0, "rot", 3);
    pool_bench_start(bench);
    assert_string_equal(pool_bench_members(bench), "o");
    pool_bench_destroy(bench);
}

static void a_spare_of_an_earlier_format_gets_a_new_label(void **state)
{
    (void)state;
    struct pool_bench *bench = pool_bench_launch("j0", RAID_1, "d0 d1");
    assert_done(bench, pool_add_spare(bench->pool, "d2", false, &bench->error));
    pool_bench_stop(bench, true);

    uint8_t block[SEGMENT_BYTES];
    sim_disk_peek(bench->disks, "d2", 0, block, sizeof block);
    struct label label = label_parse(block, sizeof block);
    struct encoder body = {0};
    size_t length;
    label.topology->format = 1;
    topology_encode(label.topology, &body);
    AUTO_FREE uint8_t *old = label_build(label.device_id, label.topology, &body, &length);
    for (unsigned copy = 0; copy < LABEL_COPIES; copy++)
        sim_disk_poke(bench->disks, "d2", copy * LABEL_COPY_BYTES, old, length);
    encoder_free(&body);
    topology_free(label.topology);

    pool_bench_start(bench);
    sim_disk_peek(bench->disks, "d2", 0, block, sizeof block);
    assert_int_equal(load_le32(block + 16), POOL_FORMAT);
    assert_int_equal(load_le16(block + 510), 0xaa55);
    pool_bench_destroy(bench);
}

static void a_later_version_or_feature_is_refused_untouched(void **state)
{
    (void)state;
    for (size_t field = 16; field <= 20; field += 4) {
        struct pool_bench *bench = pool_bench_launch("j0", RAID_1, "d0 d1");
        pool_bench_stop(bench, true);
        uint8_t label[SEGMENT_BYTES];
        sim_disk_peek(bench->disks, "d1", 0, label, sizeof label);
        label[field] = POOL_FORMAT + 1;
        store_le32(label + 8, crc32c(0, label + 12, load_le32(label + 12) - 12));
        sim_disk_poke(bench->disks, "d1", 0, label, sizeof label);
        sim_disks_reset_counters(bench->disks);
        assert_refused(bench, pool_bench_try_start(bench, 0), "use a later strided");
        assert_refused(bench, pool_format(&bench->config, false, &bench->error), "strided pool");
        assert_int_equal(writes(bench, NULL), 0);
        pool_bench_destroy(bench);
    }
}

static void format_refuses_unfit_devices_and_writes_nothing(void **state)
{
    (void)state;
    static const struct {
        const char *journal, *members, *log, *words;
    } cases[] = {
        {"j0", "d0 nowhere", "", "nowhere does not exist"},
        {"j0", "d0 d0", "", "d0 is listed twice"},
        {"d0", "d0 d1", "", "d0 is listed twice"},
        {"j0", "d0 d1", "d1", "d1 is listed twice"},
        {"j0", "d0 tiny", "", "tiny is too small"},
        {"tiny", "d0 d1", "", "the journal needs 18"},
        {"d2", "d0 d1", "d2", "a stride log beside the journal"},
        {"j0", "d0", "", "rank r0"},
        {"j0", "d0 d7", "", "d7 cannot be read"},
        {"j0", "d0 d6", "", "d6 holds a partition table (dos)"},
        {"j0", "d0 d1", "s0", "s0 holds an encrypted volume (crypto_LUKS)"},
    };
    static const uint8_t partition[] = {0, 0, 0, 0, 0x83, 0, 0, 0, 0, 8, 0, 0, 0, 8, 0, 0};
    for (size_t i = 0; i < ARRAY_LENGTH(cases); i++) {
        struct pool_bench *bench = pool_bench_create(1, cases[i].journal, RAID_1, cases[i].members);
        pool_bench_list(&bench->logs[0].devices, cases[i].log);
        sim_disk_add(bench->disks, "tiny", MIB, 0);
        sim_disk_fail(bench->disks, "d7");
        sim_disk_poke(bench->disks, "d6", 446, partition, sizeof partition);
        sim_disk_poke(bench->disks, "d6", 510, "\x55\xaa", 2);
        sim_disk_poke(bench->disks, "s0", 0, "LUKS\xba\xbe\0\1", 8);
        assert_refused(bench, pool_format(&bench->config, false, &bench->error), cases[i].words);
        assert_int_equal(writes(bench, NULL), 0);
        pool_bench_destroy(bench);
    }
}

static void only_force_formats_over_a_pool_and_never_over_a_running_one(void **state)
{
    (void)state;
    struct pool_bench *bench = pool_bench_launch("j0", RAID_JBOD, "d0");
    struct pool *second;
    assert_refused(bench, pool_format(&bench->config, true, &bench->error), "in use");
    assert_refused(bench, pool_open(&bench->config, 0, &second, &bench->error), "in use");
    pool_bench_stop(bench, false);
    assert_refused(bench, pool_format(&bench->config, false, &bench->error), "--force");
    assert_done(bench, pool_format(&bench->config, true, &bench->error));
    pool_bench_start(bench);
    assert_false(pool_was_started(bench->pool));
    pool_bench_destroy(bench);
}

static void a_start_names_what_is_wrong(void **state)
{
    (void)state;
    struct pool_bench *bench = pool_bench_create(1, "j0", RAID_1, "d0 d2");
    struct pool_bench *other = pool_bench_launch("j0", RAID_JBOD, "d0");
    assert_refused(bench, pool_bench_try_start(bench, 0), "strided format");
    pool_bench_format(bench);
    sim_disks_reset_counters(bench->disks);

    copy_disk(bench, "d0", bench, "d2");
    assert_refused(bench, pool_bench_try_start(bench, 0), "copies of one");
    copy_disk(other, "d0", bench, "d2");
    assert_refused(bench, pool_bench_try_start(bench, 0), "d2 belongs to another pool");
    sim_disk_unplug(bench->disks, "d0");
    sim_disk_unplug(bench->disks, "d2");
    assert_refused(bench, pool_bench_try_start(bench, 0), "d0 does not exist");
    assert_int_equal(writes(bench, NULL), 0);
    pool_bench_destroy(other);
    pool_bench_destroy(bench);
}

static void a_member_that_has_shrunk_is_left_out(void **state)
{
    (void)state;
    struct pool_bench *bench = pool_bench_launch("j0", RAID_1, "d0 d2");
    pool_bench_stop(bench, false);
    sim_disk_add(bench->disks, "short", BENCH_HDD_BYTES / 2, 0);
    copy_disk(bench, "d2", bench, "short");
    sim_disk_unplug(bench->disks, "d2");
    pool_bench_list(&bench->ranks[0].devices, "d0 short");
    pool_bench_start(bench);
    assert_string_equal(pool_bench_members(bench), "ox");
    assert_refused(bench, pool_resume_rank(bench->pool, "r0", NULL, &bench->error), "too small");
    pool_bench_destroy(bench);
}

static void a_read_only_open_writes_nothing(void **state)
{
    (void)state;
    struct pool_bench *bench = pool_bench_launch("j0 j1", RAID_1, "d0 d1");
    assert_done(bench, pool_bench_write(bench, 3));
    pool_bench_stop(bench, true);
    sim_disk_unplug(bench->disks, "d1");
    sim_disk_unplug(bench->disks, "j0");
    sim_disk_wipe(bench->disks, "j1");
    pool_bench_list(&bench->logs[0].devices, "s0");
    sim_disks_reset_counters(bench->disks);
    assert_done(bench, pool_open(&bench->config, POOL_OPEN_READ_ONLY, &bench->pool, &bench->error));
    assert_int_equal(pool_bench_read(bench), 3);
    pool_bench_stop(bench, true);
    assert_int_equal(writes(bench, NULL), 0);
    pool_bench_destroy(bench);
}

static void a_hung_disk_does_not_hold_up_a_start(void **state)
{
    (void)state;
    struct pool_bench *bench = pool_bench_launch("j0", RAID_1, "d0 d1");
    pool_bench_stop(bench, false);
    sim_disk_stall(bench->disks, "d0");
    bench->config.device_timeout_ms = 1000;
    pool_bench_start(bench);
    assert_string_equal(pool_bench_members(bench), "xo");
    pool_bench_destroy(bench);
}

/* More runs than the history holds, so the member's last run is forgotten. */
static void a_member_may_stay_away_for_many_runs(void **state)
{
    (void)state;
    struct pool_bench *bench = pool_bench_launch("j0", RAID_1, "d0 d1");
    sim_disk_unplug(bench->disks, "d1");
    assert_done(bench, pool_bench_write(bench, 1));
    for (unsigned i = 0; i < HISTORY_MAX + 2; i++) {
        pool_bench_crash(bench);
        pool_bench_start(bench);
    }
    sim_disk_heal(bench->disks, "d1");
    assert_done(bench, pool_resume_rank(bench->pool, "r0", NULL, &bench->error));
    pool_bench_wait(bench);
    assert_string_equal(pool_bench_members(bench), "oo");
    pool_bench_destroy(bench);
}

int main(void)
{
    log_set_level(LOG_LEVEL_ERROR);
    const struct CMUnitTest tests[] = {
        cmocka_unit_test(a_pool_remembers_how_it_stopped),
        cmocka_unit_test(devices_may_change_names_and_order),
        cmocka_unit_test(either_copy_of_a_label_will_do),
        cmocka_unit_test(a_member_whose_magic_has_rotted_is_not_taken_for_a_partitioned_disk),
        cmocka_unit_test(a_spare_of_an_earlier_format_gets_a_new_label),
        cmocka_unit_test(a_later_version_or_feature_is_refused_untouched),
        cmocka_unit_test(format_refuses_unfit_devices_and_writes_nothing),
        cmocka_unit_test(only_force_formats_over_a_pool_and_never_over_a_running_one),
        cmocka_unit_test(a_start_names_what_is_wrong),
        cmocka_unit_test(a_member_that_has_shrunk_is_left_out),
        cmocka_unit_test(a_read_only_open_writes_nothing),
        cmocka_unit_test(a_hung_disk_does_not_hold_up_a_start),
        cmocka_unit_test(a_member_may_stay_away_for_many_runs),
    };
    return cmocka_run_group_tests(tests, NULL, NULL);
}
