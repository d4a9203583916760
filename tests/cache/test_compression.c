/* Compressed volumes: their space, the reclaim of garbage, and damage. */
#include "base/random.h"
#include "tests/support/storage_bench.h"

#define MEMBER_BYTES (104 * MIB)
/* Odd patterns shrink to a quarter, and even ones not at all. */
#define PLAIN 1
#define NOISE 2

static struct storage_bench *launch(enum raid_level level, unsigned members, const char *codec)
{
    struct storage_shape shape = {.level = level, .members = members, .member_bytes = MEMBER_BYTES};
    struct storage_bench *bench = storage_bench_launch(shape, test_seed());
    named_create(bench, "vol", GIB, SETTINGS({"compress", codec}));
    return bench;
}

static uint64_t used_after_drain(struct storage_bench *bench)
{
    storage_bench_go_cold(bench);
    return named_status(bench, "vol").used_bytes;
}

static void each_track_takes_what_its_contents_need(void **state)
{
    static const char *const codecs[] = {"lz4", "zstd"};
    (void)state;

    for (size_t i = 0; i < ARRAY_LENGTH(codecs); i++) {
        struct storage_bench *bench = launch(RAID_JBOD, 1, codecs[i]);
        assert_int_equal(named_write(bench, "vol", 0, MIB, 0), 0);
        assert_int_equal(used_after_drain(bench), 0);
        assert_int_equal(named_write(bench, "vol", MIB, MIB, NOISE), 0);
        assert_int_equal(used_after_drain(bench), MIB);
        assert_int_equal(named_write(bench, "vol", 2 * MIB, MIB, PLAIN), 0);
        assert_int_equal(used_after_drain(bench), MIB + MIB / 4);

        assert_int_equal(named_compare(bench, "vol", 0, MIB, 0), 0);
        assert_int_equal(named_compare(bench, "vol", MIB, MIB, NOISE), 0);
        assert_int_equal(named_compare(bench, "vol", 2 * MIB, MIB, PLAIN), 0);
        storage_bench_finish(bench);
    }
}

static void a_change_of_setting_applies_to_what_is_written_next(void **state)
{
    struct storage_bench *bench = launch(RAID_JBOD, 1, "off");
    (void)state;

    assert_int_equal(named_write(bench, "vol", 0, 2 * MIB, PLAIN), 0);
    assert_works(bench, storage_set_volume(bench->storage, "vol", SETTINGS({"compress", "zstd"}),
                                           &bench->error));
    assert_int_equal(used_after_drain(bench), 2 * MIB);
    for (uint64_t at = 0; at < MIB; at += TRACK_BYTES)
        assert_int_equal(named_write(bench, "vol", at, SECTOR_BYTES, PLAIN), 0);
    assert_int_equal(used_after_drain(bench), MIB + MIB / 4);
    assert_int_equal(named_compare(bench, "vol", 0, 2 * MIB, PLAIN), 0);
    storage_bench_finish(bench);
}

static void it_holds_more_than_the_pool_and_every_answered_write_fits(void **state)
{
    struct storage_bench *bench = launch(RAID_JBOD, 1, "lz4");
    uint64_t size = storage_bench_status(bench).size_bytes, plain_end = size + size / 2;
    uint64_t end = plain_end;
    int result;
    (void)state;

    assert_int_equal(named_write(bench, "vol", 0, plain_end, PLAIN), 0);
    while ((result = named_write(bench, "vol", end, TRACK_BYTES, NOISE)) == 0)
        end += TRACK_BYTES;
    assert_int_equal(result, -ENOSPC);
    /* One extent stays free, so that tracks can still be rewritten. */
    assert_in_range(used_after_drain(bench), size - 17 * MIB, size - 16 * MIB);
    assert_int_equal(named_compare(bench, "vol", 0, plain_end, PLAIN), 0);
    assert_int_equal(named_compare(bench, "vol", plain_end, end - plain_end, NOISE), 0);
    storage_bench_finish(bench);
}

/* Tracks that grow and shrink leave holes too small for the next, which only reclaim can join. */
static void a_nearly_full_pool_can_be_rewritten_again_and_again(void **state)
{
    struct storage_bench *bench = launch(RAID_JBOD, 1, "lz4");
    uint64_t tracks = storage_bench_status(bench).size_bytes / TRACK_BYTES / 10 * 13;
    uint8_t *patterns = test_calloc(tracks, 1);
    struct prng prng = {test_seed()};
    (void)state;

    for (unsigned pass = 0; pass < 3; pass++)
        for (uint64_t i = 0; i < tracks; i++) {
            uint64_t track = pass ? prng_below(&prng, tracks) : i;
            patterns[track] = (uint8_t)(1 + prng_below(&prng, 254));
            assert_int_equal(
                named_write(bench, "vol", track * TRACK_BYTES, TRACK_BYTES, patterns[track]), 0);
        }
    assert_true(storage_bench_figure(bench, "pool", "reclaimed_tracks") > 0);
    storage_bench_crash(bench, false);
    storage_bench_start(bench);
    storage_bench_go_cold(bench);
    for (uint64_t track = 0; track < tracks; track++)
        assert_int_equal(
            named_compare(bench, "vol", track * TRACK_BYTES, TRACK_BYTES, patterns[track]), 0);
    test_free(patterns);
    storage_bench_finish(bench);
}

/* Rots what the volume's data changed on d0, and returns how many tracks then fail to read. */
static unsigned failures_after_rot(enum raid_level level, unsigned members)
{
    struct storage_bench *bench = launch(level, members, "zstd");
    unsigned failures = 0;

    assert_int_equal(named_write(bench, "vol", 0, 8 * MIB, PLAIN), 0);
    storage_bench_go_cold(bench);
    assert_true(sim_disk_rot(bench->disks, "d0", MIB, MEMBER_BYTES - 2 * MIB, 10) > 0);
    for (uint64_t at = 0; at < 8 * MIB; at += TRACK_BYTES) {
        int result = named_compare(bench, "vol", at, TRACK_BYTES, PLAIN);
        assert_true(result == 0 || result == -EIO);
        failures += result != 0;
    }
    assert_int_equal(named_write(bench, "vol", 0, 8 * MIB, NOISE), 0);
    storage_bench_go_cold(bench);
    assert_int_equal(named_compare(bench, "vol", 0, 8 * MIB, NOISE), 0);
    storage_bench_destroy(bench);
    return failures;
}

static void damage_is_repaired_or_is_an_error(void **state)
{
    (void)state;
    assert_true(failures_after_rot(RAID_JBOD, 1) > 0);
    assert_int_equal(failures_after_rot(RAID_1, 2), 0);
    assert_int_equal(failures_after_rot(RAID_5, 3), 0);
}

int main(void)
{
    const struct CMUnitTest tests[] = {
        cmocka_unit_test(each_track_takes_what_its_contents_need),
        cmocka_unit_test(a_change_of_setting_applies_to_what_is_written_next),
        cmocka_unit_test(it_holds_more_than_the_pool_and_every_answered_write_fits),
        cmocka_unit_test(a_nearly_full_pool_can_be_rewritten_again_and_again),
        cmocka_unit_test(damage_is_repaired_or_is_an_error),
    };
    return cmocka_run_group_tests(tests, NULL, NULL);
}
