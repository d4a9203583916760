/* Random requests and commands against plain byte arrays, on real threads. */
#include "tests/support/model.h"

/* Past one extent, and not a whole number of tracks. */
#define VOLUME_BYTES (18 * MIB + 5 * SECTOR_BYTES)

static void finish(struct model *model)
{
    struct storage_bench *bench = model->bench;

    model_audit(model);
    storage_bench_restart(bench);
    model_audit(model);
    model_delete_all(model);
    model_destroy(model);
    storage_bench_finish(bench);
}

static void every_tier_serves_one_plain_volume(void **state)
{
    struct storage_bench *bench =
        storage_bench_launch((struct storage_shape){.level = RAID_JBOD, .members = 2}, test_seed());
    struct model *model = model_create(bench, VOLUME_BYTES, NO_SETTINGS);
    (void)state;

    for (unsigned round = 0; round < 4; round++) {
        model_work(model, 1000);
        assert_works(bench, storage_drain(bench->storage, &bench->error));
    }
    assert_true(storage_bench_figure(bench, "cache", "ram_hit_bytes") > 0);
    assert_true(storage_bench_figure(bench, "cache", "ssd_hit_bytes") > 0);
    assert_true(storage_bench_figure(bench, "cache", "miss_bytes") > 0);
    assert_true(storage_bench_figure(bench, "journal", "read_bytes") > 0);
    assert_true(storage_bench_figure(bench, "journal", "relogged_bytes") > 0);
    finish(model);
}

static struct model *run_with_commands(struct storage_shape shape, struct setting_list settings,
                                       bool may_be_full)
{
    struct storage_bench *bench = storage_bench_launch(shape, test_seed() * 100 + shape.level);
    struct model *model = model_create(bench, VOLUME_BYTES, settings);

    model->may_be_full = may_be_full;
    for (unsigned round = 0; round < 24; round++) {
        model_work(model, 80);
        model_administer(model);
    }
    return model;
}

static void snapshots_and_compression_hold_on_every_level(void **state)
{
    static const struct storage_shape shapes[] = {
        {.level = RAID_0, .members = 3, .ranks = 2},
        {.level = RAID_1, .members = 2, .disk_flags = SIM_DISK_4K},
        {.level = RAID_10, .members = 4},
        {.level = RAID_5, .members = 4, .ranks = 2, .mirrored_journal = true},
        {.level = RAID_6, .members = 5, .disk_flags = SIM_DISK_4K},
    };
    (void)state;
    for (size_t i = 0; i < ARRAY_LENGTH(shapes); i++)
        finish(run_with_commands(shapes[i], SETTINGS({"compress", i % 2 ? "lz4" : "off"}), false));
}

static void a_full_pool_refuses_writes_and_harms_nothing(void **state)
{
    struct storage_shape shape = {.level = RAID_JBOD, .members = 1, .member_bytes = 56 * MIB};
    struct model *model = run_with_commands(shape, NO_SETTINGS, true);
    struct storage_bench *bench = model->bench;
    (void)state;

    /* Whatever the seed has left free is taken, and a snapshot makes every write need more. */
    named_create(bench, "ballast", 64 * MIB, NO_SETTINGS);
    assert_int_equal(named_zero(bench, "ballast", 0, 64 * MIB, VOLUME_KEEP_SPACE), -ENOSPC);
    for (unsigned round = 0; round < 12 || model->full_errors == 0; round++) {
        model_work(model, 30);
        model_administer(model);
    }
    assert_works(bench, storage_delete_volume(bench->storage, "ballast", &bench->error));
    finish(model);
}

int main(void)
{
    const struct CMUnitTest tests[] = {
        cmocka_unit_test(every_tier_serves_one_plain_volume),
        cmocka_unit_test(snapshots_and_compression_hold_on_every_level),
        cmocka_unit_test(a_full_pool_refuses_writes_and_harms_nothing),
    };
    return cmocka_run_group_tests(tests, NULL, NULL);
}
