/* Starts after the journal was lost, damaged or exchanged, and disks that run out of space. */
#include <string.h>

#include "base/memory.h"
#include "tests/support/storage_bench.h"

#define VOLUME_BYTES (8 * MIB)
#define LABELS_BYTES (2 * MIB)
#define RING_OFFSET (LABELS_BYTES + MIB + 4 * SEGMENT_BYTES)

/* Volume "v" holds pattern 1, on the ranks and in the stride log. */
static struct storage_bench *launch(struct storage_shape shape)
{
    struct storage_bench *bench = storage_bench_launch(shape, test_seed());
    named_create(bench, "v", VOLUME_BYTES, NO_SETTINGS);
    assert_int_equal(named_write(bench, "v", 0, VOLUME_BYTES, 1), 0);
    assert_works(bench, storage_drain(bench->storage, &bench->error));
    assert_works(bench, storage_warm_volume(bench->storage, "v", 0, VOLUME_BYTES, &bench->error));
    return bench;
}

static void overwrite_and_drain(struct storage_bench *bench, uint64_t pattern)
{
    assert_int_equal(named_write(bench, "v", 0, VOLUME_BYTES, pattern), 0);
    assert_works(bench, storage_drain(bench->storage, &bench->error));
}

/* Leaves the first MiB with that pattern in the journal alone, in two commits. */
static void write_and_crash(struct storage_bench *bench, uint64_t pattern)
{
    const struct path_list *members = &bench->ranks[0].devices;
    for (unsigned i = 0; i < members->count; i++)
        sim_disk_stall(bench->disks, members->paths[i]);
    for (uint64_t offset = 0; offset < MIB; offset += MIB / 2) {
        assert_int_equal(named_write(bench, "v", offset, MIB / 2, pattern), 0);
        assert_int_equal(named_flush(bench, "v"), 0);
    }
    storage_bench_crash(bench, true);
    for (unsigned i = 0; i < members->count; i++)
        sim_disk_heal(bench->disks, members->paths[i]);
}

static void ignore_line(void *context, const char *line)
{
    (void)context, (void)line;
}

/* A refusal must leave the ranks as they are, so that the right SSD can still be found. */
static void assert_start_is_refused(struct storage_bench *bench, int code, const char *words)
{
    uint64_t writes = sim_disk_counters(bench->disks, "d0").writes;
    assert_fails(bench, storage_check(&bench->config, ignore_line, NULL, &bench->error), code,
                 words);
    assert_fails(bench, storage_bench_try_start(bench, 0), code, words);
    assert_non_null(strstr(bench->error.text, "--accept-journal-loss"));
    assert_int_equal(sim_disk_counters(bench->disks, "d0").writes, writes);
}

static void accept_loss(struct storage_bench *bench)
{
    assert_works(bench, storage_bench_try_start(bench, POOL_OPEN_ACCEPT_JOURNAL_LOSS));
}

static enum texture texture_of(uint64_t pattern)
{
    return pattern % 2 ? TEXTURE_PLAIN : TEXTURE_NOISE;
}

/* Each sector holds one of the two patterns. */
static void assert_old_or_new(struct storage_bench *bench, const char *name, uint64_t length,
                              uint64_t old_pattern, uint64_t new_pattern)
{
    AUTO_FREE uint8_t *found = must_alloc_aligned(length);
    struct volume *volume = named_open(bench, name);
    assert_int_equal(volume_perform(volume, VOLUME_READ, 0, 0, length, found), 0);
    volume_close(volume);
    for (uint64_t at = 0; at < length; at += SECTOR_BYTES) {
        uint8_t old[SECTOR_BYTES], new[SECTOR_BYTES];
        pattern_paint(old, at, SECTOR_BYTES, old_pattern, texture_of(old_pattern));
        pattern_paint(new, at, SECTOR_BYTES, new_pattern, texture_of(new_pattern));
        assert_true(!memcmp(found + at, old, SECTOR_BYTES) ||
                    !memcmp(found + at, new, SECTOR_BYTES));
    }
}

static void a_lost_journal_is_given_up_only_when_asked(void **state)
{
    struct storage_bench *bench = launch((struct storage_shape){.level = RAID_5, .members = 3});
    (void)state;

    write_and_crash(bench, 2);
    struct sim_image *ssd = sim_disk_save(bench->disks, "ssd");
    sim_disk_wipe(bench->disks, "ssd");
    assert_start_is_refused(bench, ENOMEDIUM, "the journal is lost");

    sim_disk_restore(bench->disks, "ssd", ssd);
    accept_loss(bench); /* there is none */
    assert_int_equal(named_compare(bench, "v", 0, MIB, 2), 0);
    write_and_crash(bench, 3);
    sim_disk_wipe(bench->disks, "ssd");
    accept_loss(bench);
    assert_int_equal(named_compare(bench, "v", MIB, VOLUME_BYTES - MIB, 1), 0);
    overwrite_and_drain(bench, 4);

    /* The journal that was given up must not come back to life. */
    write_and_crash(bench, 5);
    sim_disk_restore(bench->disks, "ssd", ssd);
    assert_start_is_refused(bench, ENOMEDIUM, "the journal is lost");
    sim_image_free(ssd);
    storage_bench_destroy(bench);
}

static void the_ranks_never_show_one_volume_the_data_of_another(void **state)
{
    (void)state;
    for (const char *const *codec = (const char *[]){"off", "lz4", NULL}; *codec; codec++) {
        struct storage_bench *bench = storage_bench_launch(
            (struct storage_shape){.level = RAID_JBOD, .member_bytes = 56 * MIB}, test_seed());
        named_create(bench, "old", 16 * MIB, SETTINGS({"compress", *codec}));
        named_create(bench, "new", GIB, SETTINGS({"compress", *codec}));
        assert_int_equal(named_write(bench, "old", 0, 16 * MIB, 2), 0);
        assert_int_equal(named_write(bench, "new", 0, 8 * MIB, 4), 0);
        assert_works(bench, storage_drain(bench->storage, &bench->error));

        /* This needs the space that the trim frees. */
        assert_int_equal(named_zero(bench, "old", 0, 16 * MIB, 0), 0);
        assert_int_equal(named_write(bench, "new", 8 * MIB, 24 * MIB - TRACK_BYTES, 4), 0);
        if (!strcmp(*codec, "off"))
            assert_int_equal(named_write(bench, "new", 32 * MIB, 16 * MIB, 4), 0);
        storage_bench_crash(bench, true);
        sim_disk_wipe(bench->disks, "ssd");
        accept_loss(bench);
        assert_old_or_new(bench, "old", 16 * MIB, 2, 0);
        assert_old_or_new(bench, "new", 32 * MIB, 0, 4);
        storage_bench_finish(bench);
    }
}

static void a_damaged_journal_is_refused_or_given_up(void **state)
{
    struct storage_bench *bench = launch((struct storage_shape){.level = RAID_1, .members = 2});
    (void)state;

    write_and_crash(bench, 2);
    assert_true(sim_disk_rot(bench->disks, "ssd", RING_OFFSET, 14 * MIB, 20) > 0);
    assert_start_is_refused(bench, EBADMSG, "the journal is damaged");
    accept_loss(bench);
    assert_old_or_new(bench, "v", VOLUME_BYTES, 1, 2);
    overwrite_and_drain(bench, 3);
    storage_bench_crash(bench, true);
    storage_bench_start(bench);
    assert_int_equal(named_compare(bench, "v", 0, VOLUME_BYTES, 3), 0);
    storage_bench_finish(bench);
}

static void a_drained_pool_adopts_a_blank_ssd(void **state)
{
    struct storage_bench *bench = launch((struct storage_shape){.level = RAID_5, .members = 3});
    struct path_list *members = &bench->ranks[0].devices;
    (void)state;

    assert_works(bench, named_snapshot(bench, "v", "s"));
    assert_int_equal(named_write(bench, "v", SECTOR_BYTES, MIB, 2), 0);
    named_create(bench, "packed", MIB, SETTINGS({"compress", "zstd"}));
    assert_int_equal(named_write(bench, "packed", 0, MIB, 3), 0);
    assert_works(bench, storage_drain(bench->storage, &bench->error));
    named_create(bench, "late", MIB, NO_SETTINGS);
    storage_bench_stop(bench);

    sim_disk_wipe(bench->disks, "ssd");
    char *first = members->paths[0];
    members->paths[0] = members->paths[2];
    members->paths[2] = first;
    storage_bench_check(bench);
    storage_bench_start(bench);
    assert_int_equal(named_compare(bench, "v@s", 0, VOLUME_BYTES, 1), 0);
    assert_int_equal(named_compare(bench, "v", SECTOR_BYTES, MIB, 2), 0);
    assert_int_equal(named_compare(bench, "packed", 0, MIB, 3), 0);

    assert_int_equal(named_write(bench, "late", 0, MIB, 4), 0);
    assert_int_equal(named_flush(bench, "late"), 0);
    storage_bench_crash(bench, true);
    storage_bench_start(bench);
    assert_int_equal(named_compare(bench, "late", 0, MIB, 4), 0);
    storage_bench_finish(bench);
}

static void an_old_ssd_image_serves_nothing_to_a_drained_pool(void **state)
{
    struct storage_bench *bench = launch((struct storage_shape){.level = RAID_JBOD});
    (void)state;

    assert_int_equal(named_write(bench, "v", 0, MIB, 2), 0);
    storage_bench_stop(bench);
    struct sim_image *old = sim_disk_save(bench->disks, "ssd");
    storage_bench_start(bench);
    sim_disks_reset_counters(bench->disks);
    assert_int_equal(named_compare(bench, "v", MIB, VOLUME_BYTES - MIB, 1), 0);
    assert_true(sim_disk_counters(bench->disks, "d0").read_bytes < VOLUME_BYTES / 2); /* warm */
    overwrite_and_drain(bench, 3);
    storage_bench_stop(bench);

    sim_disk_restore(bench->disks, "ssd", old);
    storage_bench_start(bench);
    assert_int_equal(named_compare(bench, "v", 0, VOLUME_BYTES, 3), 0);
    sim_image_free(old);
    storage_bench_finish(bench);
}

/* An image from the run that crashed has a current label. Only the checkpoint shows it up. */
static void an_old_ssd_image_is_never_replayed(void **state)
{
    (void)state;
    for (unsigned restarts = 0; restarts < 2; restarts++) {
        struct storage_bench *bench = launch((struct storage_shape){.level = RAID_JBOD});
        assert_int_equal(named_write(bench, "v", 0, MIB, 2), 0);
        assert_int_equal(named_flush(bench, "v"), 0);
        struct sim_image *old = sim_disk_save(bench->disks, "ssd");
        if (restarts)
            storage_bench_restart(bench);
        overwrite_and_drain(bench, 3); /* in place, so the maps do not change */
        storage_bench_crash(bench, true);

        sim_disk_restore(bench->disks, "ssd", old);
        assert_start_is_refused(bench, restarts ? ENOMEDIUM : EBADMSG, "older");
        accept_loss(bench);
        assert_int_equal(named_compare(bench, "v", 0, VOLUME_BYTES, 3), 0);
        sim_image_free(old);
        storage_bench_finish(bench);
    }
}

static void assert_checkpoints_are_mirrored(struct storage_bench *bench)
{
    unsigned blocks = 0;
    for (uint64_t at = LABELS_BYTES; at < 10 * MIB; at += TRACK_BYTES) {
        uint8_t copies[2][SEGMENT_BYTES];
        sim_disk_peek(bench->disks, "d0", at, copies[0], SEGMENT_BYTES);
        sim_disk_peek(bench->disks, "d1", at, copies[1], SEGMENT_BYTES);
        if (memcmp(copies[0], "STRDMAPS", 8) != 0 && memcmp(copies[1], "STRDMAPS", 8) != 0)
            continue;
        assert_memory_equal(copies[0], copies[1], SEGMENT_BYTES);
        blocks++;
    }
    assert_true(blocks > 0);
}

/* A checkpoint on one member only would be relied on, and the older one overwritten. */
static void a_start_with_a_new_journal_leaves_no_write_hole(void **state)
{
    struct storage_bench *bench =
        storage_bench_launch((struct storage_shape){.level = RAID_1, .members = 2}, test_seed());
    uint64_t nth = 0;
    (void)state;

    for (bool was_cut = true; was_cut;) {
        struct pool *pool;
        storage_bench_stop(bench);
        sim_disks_kill_at(bench->disks, ++nth);
        was_cut = storage_bench_try_start(bench, 0) != 0;
        storage_bench_crash(bench, false);
        assert_works(bench, pool_open(&bench->config.pool, 0, &pool, &bench->error));
        pool_abandon(pool);
        assert_checkpoints_are_mirrored(bench);
        storage_bench_start(bench);
    }
    assert_true(nth > 10);
    storage_bench_finish(bench);
}

static void a_full_file_system_under_a_rank_loses_nothing(void **state)
{
    struct storage_bench *bench = launch((struct storage_shape){.level = RAID_5, .members = 3});
    static const char *const members[] = {"d0", "d1", "d2"};
    (void)state;

    named_create(bench, "w", VOLUME_BYTES, NO_SETTINGS);
    for (size_t i = 0; i < ARRAY_LENGTH(members); i++)
        sim_disk_fill_up(bench->disks, members[i]);
    uint64_t written = 0;
    while (written < VOLUME_BYTES && !named_write(bench, "w", written, TRACK_BYTES, 2))
        written += TRACK_BYTES;
    assert_true(written > 0);
    assert_int_equal(named_flush(bench, "w"), 0);
    assert_fails(bench, storage_drain(bench->storage, &bench->error), EIO, "stays in the journal");
    assert_int_equal(named_compare(bench, "w", 0, written, 2), 0);
    assert_false(storage_bench_status(bench).drained);

    for (size_t i = 0; i < ARRAY_LENGTH(members); i++)
        sim_disk_heal(bench->disks, members[i]);
    assert_works(bench, pool_resume_rank(storage_pool(bench->storage), "r0", NULL, &bench->error));
    storage_bench_go_cold(bench);
    assert_int_equal(named_compare(bench, "w", 0, written, 2), 0);
    assert_int_equal(named_compare(bench, "v", 0, VOLUME_BYTES, 1), 0);
    storage_bench_finish(bench);
}

static void a_full_file_system_under_the_journal_fails_the_flush(void **state)
{
    struct storage_bench *bench = launch((struct storage_shape){.level = RAID_JBOD});
    (void)state;

    sim_disk_fill_up(bench->disks, "ssd");
    assert_int_equal(named_write(bench, "v", 0, TRACK_BYTES, 2), 0);
    assert_int_equal(named_flush(bench, "v"), -EIO);
    assert_int_equal(named_write(bench, "v", MIB, TRACK_BYTES, 2), -EIO);
    assert_int_equal(named_compare(bench, "v", 0, TRACK_BYTES, 2), 0);
    assert_true(storage_bench_status(bench).journal_failed);
    assert_int_equal(storage_drain(bench->storage, &bench->error), -EIO);
    assert_fails(bench, storage_close(bench->storage, &bench->error), EIO, "runtime folder");
    bench->storage = NULL;

    sim_disk_heal(bench->disks, "ssd");
    storage_bench_start(bench);
    assert_int_equal(named_compare(bench, "v", 0, TRACK_BYTES, 2), 0);
    assert_int_equal(named_compare(bench, "v", TRACK_BYTES, VOLUME_BYTES - TRACK_BYTES, 1), 0);
    storage_bench_finish(bench);
}

int main(void)
{
    const struct CMUnitTest tests[] = {
        cmocka_unit_test(a_lost_journal_is_given_up_only_when_asked),
        cmocka_unit_test(the_ranks_never_show_one_volume_the_data_of_another),
        cmocka_unit_test(a_damaged_journal_is_refused_or_given_up),
        cmocka_unit_test(a_drained_pool_adopts_a_blank_ssd),
        cmocka_unit_test(an_old_ssd_image_serves_nothing_to_a_drained_pool),
        cmocka_unit_test(an_old_ssd_image_is_never_replayed),
        cmocka_unit_test(a_start_with_a_new_journal_leaves_no_write_hole),
        cmocka_unit_test(a_full_file_system_under_a_rank_loses_nothing),
        cmocka_unit_test(a_full_file_system_under_the_journal_fails_the_flush),
    };
    return cmocka_run_group_tests(tests, NULL, NULL);
}
