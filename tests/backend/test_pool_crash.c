/*
 * Power cuts in the middle of label updates, with devices that come and go. Whenever the pool
 * starts, what it serves must be the last that was reported written, or something tried since.
 */
#include <stdlib.h>
#include <string.h>
#include <unistd.h>

#include "base/log.h"
#include "base/random.h"
#include "tests/support/pool_fixture.h"

#define POOLS 8
#define ROUNDS 40

static uint64_t seed;

/* Values only rise, so those from `done` to `tried` are allowed. */
struct value {
    uint8_t done, tried;
};

struct world {
    struct pool_bench *bench;
    struct prng prng;
    struct value rank, journal;
    unsigned starts;
};

static const char *const names[] = {"d0", "d1", "d2", "j0", "j1"};

static void attempt(struct world *world, struct value *value,
                    int (*write)(struct pool_bench *, uint8_t))
{
    if (write(world->bench, ++value->tried) == 0)
        value->done = value->tried;
}

/* A write that was cut off may have left a mix. */
static void check_value(int found, const struct value *value)
{
    if (found == -EBADMSG)
        assert_int_not_equal(value->done, value->tried);
    else if (found >= 0)
        assert_in_range(found, value->done, value->tried);
}

static void audit(struct world *world)
{
    check_value(pool_bench_read(world->bench), &world->rank);
    for (unsigned mirror = 0; mirror < JOURNAL_MIRRORS_MAX; mirror++)
        check_value(pool_bench_read_journal(world->bench, mirror), &world->journal);
}

/* It cannot end while the journal is away, and need not: any outcome is a valid one. */
static void give_rebuild_a_chance(struct pool_bench *bench)
{
    for (unsigned i = 0; i < 20 && strchr(pool_bench_members(bench), 'r'); i++)
        usleep(500);
}

static void act(struct world *world)
{
    struct pool_bench *bench = world->bench;
    const char *name = names[prng_below(&world->prng, ARRAY_LENGTH(names))];
    switch (prng_below(&world->prng, 8)) {
    case 0:
        sim_disk_unplug(bench->disks, name);
        break;
    case 1:
        sim_disk_heal(bench->disks, name);
        pool_resume_rank(bench->pool, "r0", NULL, &bench->error);
        give_rebuild_a_chance(bench);
        break;
    case 2:
        sim_disk_heal(bench->disks, name);
        if (name[0] == 'd')
            pool_replace_member(bench->pool, "r0", name, name, false, &bench->error);
        else
            pool_replace_journal_device(bench->pool, name, name, false, &bench->error);
        break;
    case 3:
    case 4:
        /* With fewer members than the rank needs, the rest and a stale mirror could run apart. */
        attempt(world, &world->rank, pool_bench_write);
        if (world->rank.done == world->rank.tried)
            attempt(world, &world->journal, pool_bench_write_journal);
        break;
    default:
        attempt(world, &world->rank, pool_bench_write);
    }
}

static void run_round(struct world *world)
{
    struct pool_bench *bench = world->bench;
    for (size_t i = 0; i < ARRAY_LENGTH(names); i++)
        if (prng_below(&world->prng, 5))
            sim_disk_heal(bench->disks, names[i]);
        else
            sim_disk_unplug(bench->disks, names[i]);
    sim_disks_cut_power_at(bench->disks, 1 + prng_below(&world->prng, 60));
    if (pool_bench_try_start(bench, 0) == 0) {
        world->starts++;
        audit(world);
        for (unsigned i = 0; i < 5 && sim_disks_have_power(bench->disks); i++)
            act(world);
    }
    pool_bench_crash(bench);
}

static void no_order_of_return_serves_stale_data(void **state)
{
    (void)state;
    unsigned starts = 0;
    for (uint64_t i = 0; i < POOLS; i++) {
        /* Any two sets of devices that can run share one, so no halves can run apart. */
        struct world world = {.prng = {seed * POOLS + i}};
        struct pool_bench *bench = world.bench =
            i % 2 ? pool_bench_create(prng_next(&world.prng), "j0", RAID_1, "d0 d1 d2")
                  : pool_bench_create(prng_next(&world.prng), "j0 j1", RAID_5, "d0 d1 d2");
        pool_bench_format(bench);
        pool_bench_start(bench);
        attempt(&world, &world.rank, pool_bench_write);
        pool_bench_crash(bench);
        for (unsigned round = 0; round < ROUNDS; round++)
            run_round(&world);

        for (size_t n = 0; n < ARRAY_LENGTH(names); n++)
            sim_disk_heal(bench->disks, names[n]);
        pool_bench_start(bench);
        assert_false(rank_is_failed(pool_rank(bench->pool, 0)));
        audit(&world);
        starts += world.starts;
        pool_bench_destroy(bench);
    }
    assert_true(starts > POOLS);
}

static void a_power_cut_at_any_write_leaves_no_device_failed(void **state)
{
    (void)state;
    bool was_cut = true;
    for (uint64_t nth = 1; was_cut; nth++) {
        struct pool_bench *bench = pool_bench_create(seed + nth, "j0 j1", RAID_5, "d0 d1 d2");
        pool_bench_list(&bench->logs[0].devices, "j1");
        pool_bench_format(bench);
        sim_disks_cut_power_at(bench->disks, nth);
        if (pool_bench_try_start(bench, 0) == 0) {
            pool_bench_write(bench, 1);
            pool_bench_write_journal(bench, 1);
            pool_close(bench->pool, true, 1, &bench->error);
            bench->pool = NULL;
        }
        was_cut = !sim_disks_have_power(bench->disks);
        pool_bench_crash(bench);
        pool_bench_start(bench);
        assert_string_equal(pool_bench_members(bench), "ooo");
        assert_string_equal(pool_bench_mirrors(bench), "oo");
        pool_bench_destroy(bench);
    }
}

static void a_power_cut_at_any_write_of_an_adoption_can_be_started_from(void **state)
{
    (void)state;
    bool was_cut = true;
    for (uint64_t nth = 1; was_cut; nth++) {
        struct pool_bench *bench = pool_bench_create(seed + nth, "j0", RAID_1, "d0 d1");
        pool_bench_list(&bench->logs[0].devices, "j0 s0");
        pool_bench_format(bench);
        pool_bench_start(bench);
        assert_done(bench, pool_bench_write(bench, 8));
        pool_bench_stop(bench, true);
        sim_disk_wipe(bench->disks, "j0");
        sim_disk_wipe(bench->disks, "s0");
        sim_disks_cut_power_at(bench->disks, nth);
        pool_bench_try_start(bench, 0);
        was_cut = !sim_disks_have_power(bench->disks);
        pool_bench_crash(bench);
        pool_bench_start(bench);
        assert_int_equal(pool_bench_read(bench), 8);
        pool_bench_destroy(bench);
    }
}

int main(void)
{
    seed = test_seed();
    log_set_level(LOG_LEVEL_ERROR);
    const struct CMUnitTest tests[] = {
        cmocka_unit_test(no_order_of_return_serves_stale_data),
        cmocka_unit_test(a_power_cut_at_any_write_leaves_no_device_failed),
        cmocka_unit_test(a_power_cut_at_any_write_of_an_adoption_can_be_started_from),
    };
    return cmocka_run_group_tests(tests, NULL, NULL);
}
