/* A few fixed seeds. CI runs many more through `make simulate`. */
#include "tests/simulator/runner.h"
#include "tests/support/testing.h"

static struct tally run(uint64_t first, uint64_t last)
{
    struct tally sum = {0};
    assert_int_equal(run_seeds((struct seed_range){first, last, .jobs = 1}, &sum), 0);
    return sum;
}

static void the_promises_hold_through_faults_and_crashes(void **state)
{
    uint64_t first = 100 * test_seed();
    struct tally sum = run(first, first + 11);

    (void)state;
    assert_true(sum.kills && sum.power_cuts && sum.stops);
    assert_true(sum.crashes_in_recovery && sum.crashes_in_commands);
    assert_true(sum.cancellations && sum.harms && sum.repairs);
    assert_true(sum.ram_hit_bytes && sum.ssd_hit_bytes && sum.miss_bytes);
}

static void a_seed_repeats_exactly(void **state)
{
    uint64_t seed = test_seed(), digest = run(seed, seed).digest;

    (void)state;
    assert_int_equal(run(seed, seed).digest, digest);
    assert_int_not_equal(run(seed + 1, seed + 1).digest, digest);
}

int main(void)
{
    const struct CMUnitTest tests[] = {
        cmocka_unit_test(the_promises_hold_through_faults_and_crashes),
        cmocka_unit_test(a_seed_repeats_exactly),
    };
    return cmocka_run_group_tests(tests, NULL, NULL);
}
