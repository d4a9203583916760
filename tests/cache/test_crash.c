/* The promises, on disks that lose, tear and reorder what was not flushed. */
#include <stdio.h>

#include "tests/support/model.h"

#define VOLUME_BYTES (17 * MIB + 3 * SECTOR_BYTES)

static void arm(struct model *model, bool power_lost, uint64_t most_writes)
{
    (power_lost ? sim_disks_cut_power_at : sim_disks_kill_at)(
        model->bench->disks, 1 + prng_below(&model->prng, most_writes));
}

/* Works until a crash somewhere in a request, a command or a stop, and perhaps again in recovery.
 */
static bool crash(struct model *model, bool power_lost)
{
    struct storage_bench *bench = model->bench;

    model->may_fail = false;
    model_work(model, (unsigned)prng_below(&model->prng, 250));
    model_administer(model);
    model->may_fail = true;
    arm(model, power_lost, prng_below(&model->prng, 2) ? 20 : 300);
    for (unsigned step = 0; step < 4 && !model->failed; step++) {
        model_work(model, 40);
        if (!model->failed)
            model_administer(model);
    }
    if (!model->failed && prng_below(&model->prng, 2)) {
        (void)storage_close(bench->storage, &bench->error);
        bench->storage = NULL;
    }
    storage_bench_crash(bench, power_lost);

    while (prng_below(&model->prng, 3) == 0) {
        power_lost |= prng_below(&model->prng, 2);
        arm(model, power_lost, 16);
        (void)storage_bench_try_start(bench, 0);
        storage_bench_crash(bench, power_lost);
    }
    return power_lost;
}

static void recover(struct model *model, bool power_lost)
{
    storage_bench_check(model->bench);
    storage_bench_start(model->bench);
    model_audit(model, power_lost);
}

static void finish(struct model *model)
{
    struct storage_bench *bench = model->bench;
    storage_bench_go_cold(bench);
    model_audit(model, false);
    model_delete_all(model);
    model_destroy(model);
    storage_bench_destroy(bench);
}

static struct model *launch(struct storage_shape shape, const char *compress)
{
    struct storage_bench *bench =
        storage_bench_launch(shape, test_seed() * 100 + shape.level + 10 * shape.ranks);
    return model_create(bench, VOLUME_BYTES, SETTINGS({"compress", compress}));
}

static void crash_and_recover(struct model *model, unsigned rounds)
{
    while (rounds--)
        recover(model, crash(model, prng_below(&model->prng, 4) > 0));
}

static void nothing_is_lost_without_redundancy(void **state)
{
    struct model *model = launch((struct storage_shape){.level = RAID_JBOD, .members = 2}, "off");
    (void)state;
    crash_and_recover(model, 14);
    finish(model);

    model = launch(
        (struct storage_shape){
            .level = RAID_0, .members = 2, .ranks = 2, .disk_flags = SIM_DISK_4K},
        "zstd");
    crash_and_recover(model, 8);
    finish(model);
}

static void replace(struct storage_bench *bench, const char *dead)
{
    char spare[16];
    snprintf(spare, sizeof spare, "new-%s", dead);
    sim_disk_add(bench->disks, spare, 256 * MIB, SIM_DISK_USED);
    assert_works(bench, pool_replace_member(storage_pool(bench->storage), "r0", dead, spare, true,
                                            &bench->error));
}

/* The first member dies in a power cut, and is rebuilt through more. The second dies under load. */
static void lose_members(struct storage_shape shape, const char *compress, const char *first,
                         const char *second)
{
    struct model *model = launch(shape, compress);
    struct storage_bench *bench = model->bench;

    crash_and_recover(model, 1);
    crash(model, true);
    sim_disk_fail(bench->disks, first);
    if (shape.mirrored_journal)
        sim_disk_fail(bench->disks, "ssd");
    recover(model, true);
    if (second)
        sim_disks_fail_write(bench->disks, second, 20, SIM_FOR_GOOD);
    crash_and_recover(model, 2);
    replace(bench, first);
    crash_and_recover(model, 2);
    finish(model);
}

static void mirrors_outlive_a_member_and_the_power(void **state)
{
    (void)state;
    lose_members((struct storage_shape){.level = RAID_1, .members = 3}, "off", "d0", "d2");
    lose_members((struct storage_shape){.level = RAID_10, .members = 4, .mirrored_journal = true},
                 "lz4", "d1", NULL);
}

/* The dead member's data exists only in the parity that each of these destages is changing. */
static void cut_power_in_degraded_destages(void)
{
    struct storage_shape shape = {.level = RAID_5, .members = 4, .no_log = true};
    struct storage_bench *bench = storage_bench_launch(shape, test_seed());
    struct model *model = model_create(bench, 3 * MIB, NO_SETTINGS);

    model_work(model, 300);
    storage_bench_go_cold(bench);
    sim_disk_fail(bench->disks, "d1");
    for (unsigned round = 0; round < 12; round++) {
        model_work(model, 10);
        assert_int_equal(named_flush(bench, "first"), 0);
        arm(model, true, 16);
        (void)storage_drain(bench->storage, &bench->error);
        storage_bench_crash(bench, true);
        recover(model, true);
    }
    finish(model);
}

static void parity_has_no_write_hole(void **state)
{
    (void)state;
    cut_power_in_degraded_destages();
    lose_members((struct storage_shape){.level = RAID_5, .members = 4}, "off", "d2", NULL);
    lose_members((struct storage_shape){.level = RAID_6, .members = 5, .mirrored_journal = true},
                 "off", "d0", "d3");
    lose_members((struct storage_shape){.level = RAID_5, .members = 3, .ranks = 1}, "lz4", "d1",
                 NULL);
}

/* A short life with every kind of device write in it. False if the Nth was never reached. */
static bool live_with_failing_write(struct storage_shape shape, uint64_t nth)
{
    struct storage_bench *bench = storage_bench_launch(shape, test_seed() * 1000 + nth);
    struct model *model = model_create(bench, 512 * KIB, NO_SETTINGS);

    model->prng.state = test_seed();
    model_work(model, 10);
    storage_bench_stop(bench);
    model->may_fail = true;
    sim_disks_fail_write(bench->disks, NULL, nth, SIM_ONCE);
    if (storage_bench_try_start(bench, 0) == 0) {
        for (unsigned step = 0; step < 2 && !model->failed; step++) {
            model_work(model, 6);
            model->failed |= storage_drain(bench->storage, &bench->error) != 0;
            if (!model->failed)
                model_administer(model);
        }
        if (storage_close(bench->storage, &bench->error) == 0)
            model->flushed_at = ++model->clock;
        bench->storage = NULL;
    }
    bool reached = !sim_disks_fault_is_pending(bench->disks);
    sim_disks_fail_write(bench->disks, NULL, 0, SIM_ONCE);
    storage_bench_crash(bench, true);
    recover(model, true);
    model_destroy(model);
    storage_bench_destroy(bench);
    return reached;
}

static void no_failed_write_passes_for_a_success(void **state)
{
    static const struct storage_shape shapes[] = {{.level = RAID_JBOD, .members = 1},
                                                  {.level = RAID_5, .members = 3, .no_log = true}};
    (void)state;
    for (size_t i = 0; i < ARRAY_LENGTH(shapes); i++) {
        uint64_t nth = 1;
        while (live_with_failing_write(shapes[i], nth))
            nth++;
        assert_true(nth > 20);
    }
}

int main(void)
{
    const struct CMUnitTest tests[] = {
        cmocka_unit_test(nothing_is_lost_without_redundancy),
        cmocka_unit_test(mirrors_outlive_a_member_and_the_power),
        cmocka_unit_test(parity_has_no_write_hole),
        cmocka_unit_test(no_failed_write_passes_for_a_success),
    };
    return cmocka_run_group_tests(tests, NULL, NULL);
}
