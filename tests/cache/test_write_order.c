/* The order in which write groups are destaged. */
#include <stdlib.h>
#include <string.h>

#include "base/random.h"
#include "cache/policy/write_order.h"
#include "tests/support/testing.h"

#define UNITS 4096

static struct write_order order;
static struct write_node nodes[UNITS];
static bool modified[UNITS];

static void start(enum write_order_variant variant)
{
    write_order_init(&order, variant, 1);
    memset(modified, 0, sizeof modified);
}

static void write_unit(uint64_t unit, bool sequential, bool overwrites)
{
    if (modified[unit])
        write_order_rewrite(&order, &nodes[unit], sequential, overwrites);
    else
        write_order_add(&order, &nodes[unit], unit, sequential);
    modified[unit] = true;
}

/* Each digit is a unit. */
static void write_units(const char *units)
{
    for (; *units; units++)
        write_unit(*units - '0', false, true);
}

static uint64_t destage(bool draining)
{
    struct write_node *node = write_order_pick(&order, draining);
    assert_non_null(node);
    write_order_remove(&order, node);
    modified[write_node_unit(node)] = false;
    return write_node_unit(node);
}

static void expect(const char *units)
{
    for (; *units; units++)
        assert_int_equal(destage(false), *units - '0');
}

static void the_pointer_moves_forward_and_wraps(void **state)
{
    (void)state;
    start(WRITE_ORDER_WOW);
    write_units("7352");
    expect("23");
    write_units("149");
    expect("45791");
    assert_null(write_order_pick(&order, false));
    assert_int_equal(order.laps, 1);
}

static void a_rewritten_group_is_passed_over_once(void **state)
{
    (void)state;
    start(WRITE_ORDER_WOW);
    write_units("12322");
    expect("132");
    assert_int_equal(order.passes, 1);
}

static void by_default_only_an_overwrite_is_a_rewrite(void **state)
{
    (void)state;
    for (unsigned paper = 0; paper < 2; paper++) {
        start(paper ? WRITE_ORDER_WOW_PAPER : WRITE_ORDER_WOW);
        write_units("123");
        write_unit(1, false, false);
        write_unit(2, true, true);
        expect(paper ? "312" : "123");
    }
}

static void by_the_patent_a_new_group_is_recent_too(void **state)
{
    (void)state;
    start(WRITE_ORDER_WOW_PATENT);
    write_units("135");
    expect("1");
    write_units("4");
    expect("354");
}

static void the_baselines_ignore_recency_or_position(void **state)
{
    (void)state;
    start(WRITE_ORDER_CSCAN);
    write_units("31211");
    expect("123");
    start(WRITE_ORDER_LRW);
    write_units("3121");
    expect("321");
}

static void a_drain_passes_over_nothing(void **state)
{
    (void)state;
    start(WRITE_ORDER_WOW);
    write_units("121");
    assert_int_equal(destage(true), 1);
}

static void a_picked_group_is_not_picked_again_until_it_is_put_back(void **state)
{
    (void)state;
    start(WRITE_ORDER_WOW);
    write_units("12");
    struct write_node *node = write_order_pick(&order, false);
    write_units("1");
    expect("2");
    assert_null(write_order_pick(&order, false));
    write_order_put_back(&order, node);
    write_units("0");
    expect("01");
}

static void write_run(uint64_t first, uint64_t count, uint64_t step, bool sequential)
{
    for (uint64_t i = 0; i < count; i++)
        write_unit(first + i * step, sequential, true);
}

static void a_sequential_run_at_the_pointer_is_measured(void **state)
{
    (void)state;
    start(WRITE_ORDER_WOW);
    assert_int_equal(write_order_sequential_run(&order, 64), 0);
    write_run(10, 20, 1, true);
    write_run(31, 20, 1, true);
    assert_int_equal(write_order_sequential_run(&order, 64), 20);
    assert_int_equal(write_order_sequential_run(&order, 8), 8);
    write_units("5");
    assert_int_equal(write_order_sequential_run(&order, 64), 0);
}

static void stow_stays_with_a_queue_for_a_turn(void **state)
{
    (void)state;
    start(WRITE_ORDER_STOW);
    write_run(0, 400, 2, false);
    write_run(1, 400, 2, true);
    assert_int_equal(destage(false), 0); /* the sequential queue is at its target */
    write_run(2000, 50, 1, true);
    for (uint64_t i = 1; i < 800 / 8; i++)
        assert_int_equal(destage(false), 2 * i);
    assert_int_equal(destage(false), 1);
    assert_int_equal(destage(false), 3);
    assert_int_equal(order.switches, 1);
}

static void stow_ends_a_turn_when_the_other_queue_grows_fast(void **state)
{
    (void)state;
    start(WRITE_ORDER_STOW);
    write_run(0, 800, 1, false);
    destage(false);
    write_run(1000, 200, 1, true);
    assert_int_equal(destage(false), 1000);
}

static void stow_gives_room_to_the_queue_that_shows_a_use_for_it(void **state)
{
    (void)state;
    start(WRITE_ORDER_STOW);
    write_run(0, 400, 1, false);
    write_run(1000, 100, 2, true);
    destage(false);
    write_run(300, 10, 1, false);
    write_run(300, 10, 1, false);
    assert_float_equal(order.sequential_target, 90, 1e-6);

    for (unsigned i = 0; i < 10; i++)
        write_run(1000, 100, 2, true);
    while (destage(false) < 1000)
        continue;
    assert_true(order.sequential_target > 90);
}

static void every_group_comes_out_once_whatever_happens(void **state)
{
    (void)state;
    struct prng prng = {test_seed()};
    start(WRITE_ORDER_STOW);
    for (unsigned i = 0; i < 100000; i++) {
        uint64_t unit = prng_below(&prng, UNITS), action = prng_below(&prng, 1000);
        if (action == 0) {
            write_order_configure(&order, prng_below(&prng, WRITE_ORDER_LRW + 1));
        } else if (action < 100 && modified[unit]) {
            write_order_remove(&order, &nodes[unit]);
            modified[unit] = false;
        } else if (action < 400 && write_order_count(&order)) {
            destage(action % 8 == 0);
        } else {
            write_unit(unit, action % 2, action % 3);
        }
    }
    for (uint64_t left = write_order_count(&order); left; left--)
        destage(true);
    assert_null(write_order_pick(&order, true));
    assert_null(memchr(modified, true, sizeof modified));
}

int main(void)
{
    const struct CMUnitTest tests[] = {
        cmocka_unit_test(the_pointer_moves_forward_and_wraps),
        cmocka_unit_test(a_rewritten_group_is_passed_over_once),
        cmocka_unit_test(by_default_only_an_overwrite_is_a_rewrite),
        cmocka_unit_test(by_the_patent_a_new_group_is_recent_too),
        cmocka_unit_test(the_baselines_ignore_recency_or_position),
        cmocka_unit_test(a_drain_passes_over_nothing),
        cmocka_unit_test(a_picked_group_is_not_picked_again_until_it_is_put_back),
        cmocka_unit_test(a_sequential_run_at_the_pointer_is_measured),
        cmocka_unit_test(stow_stays_with_a_queue_for_a_turn),
        cmocka_unit_test(stow_ends_a_turn_when_the_other_queue_grows_fast),
        cmocka_unit_test(stow_gives_room_to_the_queue_that_shows_a_use_for_it),
        cmocka_unit_test(every_group_comes_out_once_whatever_happens),
    };
    return cmocka_run_group_tests(tests, NULL, NULL);
}
