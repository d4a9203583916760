/* How hard a rank destages, and how writers are slowed. */
#include <setjmp.h>
#include <stdarg.h>
#include <stddef.h>

#include <cmocka.h>

#include "cache/policy/destage_rate.h"
#include "cache/policy/write_throttle.h"

#define LIMIT (1000 * MIB)

static struct destage_rate rate;
static struct destage_view view;

static void start(enum destage_rate_variant variant)
{
    destage_rate_init(&rate, variant);
    view =
        (struct destage_view){.now_ns = NS_PER_S, .last_write_ns = NS_PER_S, .limit_bytes = LIMIT};
}

static struct destage_plan plan_at(unsigned per_mille)
{
    view.modified_bytes = per_mille * MIB;
    return destage_rate_plan(&rate, &view);
}

static void the_depth_is_a_straight_line_between_the_thresholds(void **state)
{
    (void)state;
    start(DESTAGE_RATE_LINEAR);
    struct destage_plan plan = plan_at(699);
    assert_int_equal(plan.reason, DESTAGE_NONE);
    assert_int_equal(plan.groups, 0);
    assert_in_range(plan.wake_bytes, 700 * MIB, 700 * MIB + 2);
    assert_int_equal(plan_at(701).depth, 1);
    assert_int_equal(plan_at(724).depth, DESTAGE_DEPTH_MAX / 4);
    assert_int_equal(plan_at(749).depth, DESTAGE_DEPTH_MAX / 2);
    assert_int_equal(plan_at(800).depth, DESTAGE_DEPTH_MAX);
    assert_int_equal(plan_at(1000).depth, DESTAGE_DEPTH_MAX);
    assert_int_equal(plan_at(699).depth, 0);
}

static void a_fixed_threshold_is_all_or_nothing(void **state)
{
    (void)state;
    start(DESTAGE_RATE_FIXED);
    view.sequential_run = DESTAGE_TRICKLE_GROUPS;
    assert_int_equal(plan_at(799).depth, 0);
    assert_int_equal(plan_at(801).depth, DESTAGE_DEPTH_MAX);
}

static void the_thresholds_back_off_once_for_each_peak_near_full(void **state)
{
    (void)state;
    start(DESTAGE_RATE_ADAPTIVE);
    plan_at(900);
    assert_int_equal(plan_at(690).depth, 0);
    plan_at(950);
    plan_at(990);
    assert_int_not_equal(plan_at(690).depth, 0);
    assert_int_equal(plan_at(670).depth, 0);
    plan_at(950);
    assert_int_not_equal(plan_at(670).depth, 0);
}

static void destage_long_at(unsigned per_mille)
{
    for (unsigned i = 0; i < 1000; i++) {
        plan_at(per_mille);
        destage_rate_note_batch(&rate, 100, 100 * NS_PER_MS);
    }
}

static void the_thresholds_advance_only_with_room_to_spare(void **state)
{
    (void)state;
    start(DESTAGE_RATE_ADAPTIVE);
    destage_long_at(910);
    assert_float_equal(rate.high, 0.8, 1e-6);
    destage_long_at(790);
    assert_float_equal(rate.high, 0.88, 1e-6);
    assert_int_equal(plan_at(770).depth, 0);
}

static void a_sequential_run_trickles_out_below_the_low_threshold(void **state)
{
    (void)state;
    start(DESTAGE_RATE_ADAPTIVE);
    view.sequential_run = DESTAGE_TRICKLE_GROUPS - 1;
    assert_int_equal(plan_at(100).reason, DESTAGE_NONE);
    view.sequential_run++;
    assert_int_equal(plan_at(100).reason, DESTAGE_TRICKLE);
    assert_int_equal(plan_at(100).depth, 1);
}

static void an_idle_cache_is_destaged_until_a_host_writes(void **state)
{
    (void)state;
    start(DESTAGE_RATE_ADAPTIVE);
    view.now_ns += DESTAGE_IDLE_NS - 1;
    assert_int_equal(plan_at(100).reason, DESTAGE_NONE);
    view.now_ns++;
    assert_int_equal(plan_at(100).reason, DESTAGE_IDLE);
    view.last_write_ns = view.now_ns;
    assert_int_equal(plan_at(100).reason, DESTAGE_NONE);
    view.urgent = true;
    assert_int_equal(plan_at(1).depth, DESTAGE_DEPTH_MAX);
}

static void a_batch_is_sized_by_time(void **state)
{
    (void)state;
    start(DESTAGE_RATE_LINEAR);
    destage_long_at(900);
    assert_in_range(plan_at(900).groups, 119, 120);
    destage_rate_note_batch(&rate, 1, 10 * NS_PER_S);
    assert_int_equal(plan_at(900).groups, 8);
    for (unsigned i = 0; i < 64; i++)
        destage_rate_note_batch(&rate, 100, 0);
    assert_int_equal(plan_at(900).groups, DESTAGE_BATCH_GROUPS_MAX);
}

/* For one write of a MiB, where destage frees one in 10 ms. */
static uint64_t delay_us_at(unsigned per_mille)
{
    struct write_throttle throttle = {0};
    write_throttle_note_batch(&throttle, 10 * MIB, 100 * NS_PER_MS);
    return (write_throttle_delay_ns(&throttle, NS_PER_S, MIB, per_mille * MIB, LIMIT) + 1) /
           NS_PER_US;
}

static void writers_slow_smoothly_to_the_pace_of_destage_and_beyond(void **state)
{
    (void)state;
    assert_int_equal(delay_us_at(920), 0);
    assert_int_equal(delay_us_at(960), 10000);
    for (unsigned per_mille = 921; per_mille <= 990; per_mille++)
        assert_true(delay_us_at(per_mille) > delay_us_at(per_mille - 1));
    assert_int_equal(delay_us_at(1100), 80000);
}

static void writers_share_the_pace_and_none_waits_long(void **state)
{
    (void)state;
    struct write_throttle throttle = {0};
    write_throttle_note_batch(&throttle, 10 * MIB, 100 * NS_PER_MS);
    for (uint64_t i = 1; i < 100; i++) {
        uint64_t expected_ns = min_u64(i * 10 * NS_PER_MS, WRITE_THROTTLE_DELAY_MAX_NS);
        assert_in_range(write_throttle_delay_ns(&throttle, NS_PER_S, MIB, 960 * MIB, LIMIT),
                        expected_ns - 100, expected_ns);
    }
}

int main(void)
{
    const struct CMUnitTest tests[] = {
        cmocka_unit_test(the_depth_is_a_straight_line_between_the_thresholds),
        cmocka_unit_test(a_fixed_threshold_is_all_or_nothing),
        cmocka_unit_test(the_thresholds_back_off_once_for_each_peak_near_full),
        cmocka_unit_test(the_thresholds_advance_only_with_room_to_spare),
        cmocka_unit_test(a_sequential_run_trickles_out_below_the_low_threshold),
        cmocka_unit_test(an_idle_cache_is_destaged_until_a_host_writes),
        cmocka_unit_test(a_batch_is_sized_by_time),
        cmocka_unit_test(writers_slow_smoothly_to_the_pace_of_destage_and_beyond),
        cmocka_unit_test(writers_share_the_pace_and_none_waits_long),
    };
    return cmocka_run_group_tests(tests, NULL, NULL);
}
