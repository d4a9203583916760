/* The rules by which tracks leave RAM. */
#include <setjmp.h>
#include <stdarg.h>
#include <stddef.h>

#include <cmocka.h>

#include <string.h>

#include "cache/policy/read_lists.h"

#define CAPACITY 1000 /* so the bottom is 20 segments */
#define BOTTOM 20

static struct read_lists lists;
static struct read_node nodes[8 * CAPACITY];
static unsigned node_count;

static void start(enum read_lists_variant variant)
{
    read_lists_init(&lists, variant, CAPACITY);
    memset(nodes, 0, sizeof nodes);
    node_count = 0;
}

/* Adds tracks of one segment, and returns the first. */
static struct read_node *add(unsigned count, enum arrival arrival)
{
    struct read_node *first = &nodes[node_count];
    while (count--) {
        nodes[node_count].used = arrival != ARRIVAL_PRESTAGED;
        read_lists_insert(&lists, &nodes[node_count++], 1, arrival);
    }
    return first;
}

static enum read_hit hit(struct read_node *node)
{
    return read_lists_hit(&lists, node, 1);
}

static void demote(unsigned count)
{
    while (count--)
        assert_non_null(read_lists_demote(&lists));
}

/* Nodes 0 to 499 are of low reuse and 500 to 999 of high; the first demotion takes node 500. */
static void start_full(enum read_lists_variant variant)
{
    start(variant);
    add(CAPACITY / 2, ARRIVAL_SEQUENTIAL);
    add(CAPACITY / 2, ARRIVAL_RANDOM);
    assert_ptr_equal(read_lists_demote(&lists), &nodes[500]);
}

static uint64_t target(void)
{
    struct read_lists_figures figures = {0};
    read_lists_add_figures(&lists, &figures);
    return figures.target_segments;
}

static void each_arrival_has_its_list(void **state)
{
    (void)state;
    start(READ_LISTS_SARC);
    assert_null(read_lists_demote(&lists));
    assert_int_equal(add(1, ARRIVAL_RANDOM)->list, LIST_HIGH_REUSE);
    assert_int_equal(add(1, ARRIVAL_NEIGHBOUR)->list, LIST_HIGH_REUSE);
    assert_int_equal(add(1, ARRIVAL_SEQUENTIAL)->list, LIST_LOW_REUSE);
    assert_int_equal(add(1, ARRIVAL_PRESTAGED)->list, LIST_LOW_REUSE);
    assert_int_equal(add(1, ARRIVAL_MODIFIED)->list, LIST_MODIFIED);
    read_lists_resize(&lists, &nodes[0], 16);
    read_lists_resize(&lists, &nodes[0], 9);
    read_lists_remove(&lists, &nodes[2]);
    assert_int_equal(read_lists_segments(&lists), 12);
    demote(4);
    assert_null(read_lists_demote(&lists));
    assert_int_equal(read_lists_segments(&lists), 0);
}

static void only_clean_random_tracks_are_for_the_log(void **state)
{
    (void)state;
    start(READ_LISTS_SARC);
    assert_true(read_node_is_for_log(add(1, ARRIVAL_RANDOM), false));
    assert_false(read_node_is_for_log(add(1, ARRIVAL_SEQUENTIAL), false));
    assert_true(read_node_is_for_log(add(1, ARRIVAL_SEQUENTIAL), true));
    assert_false(read_node_is_for_log(add(1, ARRIVAL_PRESTAGED), true));
    assert_false(read_node_is_for_log(add(1, ARRIVAL_MODIFIED), true));
}

static void the_target_follows_the_list_until_the_cache_is_full(void **state)
{
    (void)state;
    start(READ_LISTS_SARC);
    add(300, ARRIVAL_SEQUENTIAL);
    hit(&nodes[0]);
    assert_true(lists.direction == 0);
    demote(1);
    add(100, ARRIVAL_SEQUENTIAL);
    assert_int_equal(target(), 399);
    add(501, ARRIVAL_RANDOM);
    demote(1);
    add(50, ARRIVAL_SEQUENTIAL);
    assert_int_equal(target(), 399);
    read_lists_reset(&lists);
    assert_int_equal(target(), 449);
}

static void only_a_hit_in_a_bottom_sets_the_direction(void **state)
{
    (void)state;
    start_full(READ_LISTS_SARC);
    hit(&nodes[BOTTOM + 2]);
    hit(&nodes[501 + BOTTOM + 2]);
    assert_true(lists.direction == 0);
    hit(&nodes[BOTTOM - 1]);
    assert_true(lists.direction == 1);
    hit(&nodes[900]);
    assert_true(lists.direction == 1);
    hit(&nodes[501 + BOTTOM - 1]);
    assert_true(lists.direction == -1);
}

static void the_target_moves_by_what_is_demoted_until_the_direction_lapses(void **state)
{
    (void)state;
    start_full(READ_LISTS_SARC);
    hit(&nodes[0]);
    demote(5);
    assert_int_equal(target(), 505);
    demote(100);
    assert_int_equal(target(), 500 + BOTTOM);
}

static void the_low_reuse_list_yields_only_while_over_its_target(void **state)
{
    (void)state;
    start_full(READ_LISTS_SARC);
    add(2, ARRIVAL_SEQUENTIAL);
    assert_ptr_equal(read_lists_demote(&lists), &nodes[0]);
    assert_ptr_equal(read_lists_demote(&lists), &nodes[1]);
    hit(&nodes[700]);
    assert_ptr_equal(read_lists_demote(&lists), &nodes[501]);
}

static void no_list_shrinks_below_its_bottom(void **state)
{
    (void)state;
    start_full(READ_LISTS_SARC);
    demote(600);
    assert_int_equal(lists.lists[LIST_HIGH_REUSE].segments, BOTTOM);

    start(READ_LISTS_SARC);
    add(CAPACITY, ARRIVAL_RANDOM);
    demote(1);
    add(BOTTOM + 5, ARRIVAL_SEQUENTIAL);
    demote(100);
    assert_int_equal(lists.lists[LIST_LOW_REUSE].segments, BOTTOM);
}

static void the_graded_direction_weighs_sequential_misses(void **state)
{
    (void)state;
    start_full(READ_LISTS_SARC_GRADED);
    for (unsigned i = 0; i < 20; i++)
        read_lists_note_sequential_miss(&lists);
    hit(&nodes[501]);
    assert_float_equal(lists.direction, 2.0 * 20 * BOTTOM / 500 - 1, 1e-6);
    hit(&nodes[502]);
    assert_float_equal(lists.direction, -1, 1e-6);
}

static unsigned hot_tracks_left_by_a_scan(enum read_lists_variant variant)
{
    start(variant);
    add(400, ARRIVAL_RANDOM);
    for (unsigned i = 0; i < 7 * CAPACITY; i++) {
        add(1, ARRIVAL_SEQUENTIAL);
        demote(read_lists_segments(&lists) > CAPACITY);
        if (i == CAPACITY)
            hit(&nodes[node_count - 600]); /* one hit in the bottom must not steer for ever */
    }
    unsigned left = 0;
    for (unsigned i = 0; i < 400; i++)
        left += !list_is_empty(&nodes[i].link);
    return left;
}

static void a_scan_spares_the_hot_set_except_under_lru(void **state)
{
    (void)state;
    assert_in_range(hot_tracks_left_by_a_scan(READ_LISTS_SARC), 400 - 2 * BOTTOM, 400);
    assert_int_equal(hot_tracks_left_by_a_scan(READ_LISTS_LRU), 0);
}

static void an_unread_track_gets_one_more_pass(void **state)
{
    (void)state;
    start(READ_LISTS_SARC);
    add(3, ARRIVAL_PRESTAGED);
    add(1, ARRIVAL_SEQUENTIAL);
    assert_int_equal(hit(&nodes[2]), READ_HIT_PRESTAGED);
    assert_ptr_equal(read_lists_demote(&lists), &nodes[2]);
    assert_int_equal(hit(&nodes[0]), READ_HIT_CANDIDATE);
    assert_int_equal(hit(&nodes[0]), READ_HIT_PLAIN);
    assert_ptr_equal(read_lists_demote(&lists), &nodes[3]);
    assert_false(read_lists_demote(&lists)->unread);
    assert_true(read_lists_demote(&lists)->unread);
    assert_int_equal(lists.counts.second_passes, 2);
    assert_int_equal(lists.counts.unread_segments, 1);
}

static void a_sequential_track_is_renewed_only_by_reading_the_same_again(void **state)
{
    (void)state;
    start(READ_LISTS_SARC);
    add(3, ARRIVAL_SEQUENTIAL);
    read_lists_hit(&lists, &nodes[0], 1);
    read_lists_hit(&lists, &nodes[1], 2);
    assert_true(nodes[0].reused);
    assert_false(nodes[1].reused);
    assert_ptr_equal(read_lists_demote(&lists), &nodes[1]);
    assert_ptr_equal(read_lists_demote(&lists), &nodes[2]);
}

static void modified_tracks_go_first_beyond_a_quarter(void **state)
{
    (void)state;
    start(READ_LISTS_SARC);
    add(700, ARRIVAL_RANDOM);
    struct read_node *modified = add(CAPACITY / 4 + 1, ARRIVAL_MODIFIED);
    assert_ptr_equal(read_lists_demote(&lists), modified);
    assert_ptr_equal(read_lists_demote(&lists), &nodes[0]);
}

static void a_new_capacity_scales_the_target(void **state)
{
    (void)state;
    start_full(READ_LISTS_SARC);
    read_lists_configure(&lists, READ_LISTS_SARC, CAPACITY / 2);
    assert_int_equal(target(), 250);
}

static void hits_in_the_bottom_put_a_price_on_room(void **state)
{
    (void)state;
    start_full(READ_LISTS_SARC);
    demote(79);
    assert_true(read_lists_track_price(&lists) == 0);
    hit(&nodes[580]);
    /* One hit for 100 segments, and a list of 21 bottoms. */
    assert_float_equal(read_lists_track_price(&lists), TRACK_SEGMENTS * 0.01 * 21, 1e-6);
}

int main(void)
{
    const struct CMUnitTest tests[] = {
        cmocka_unit_test(each_arrival_has_its_list),
        cmocka_unit_test(only_clean_random_tracks_are_for_the_log),
        cmocka_unit_test(the_target_follows_the_list_until_the_cache_is_full),
        cmocka_unit_test(only_a_hit_in_a_bottom_sets_the_direction),
        cmocka_unit_test(the_target_moves_by_what_is_demoted_until_the_direction_lapses),
        cmocka_unit_test(the_low_reuse_list_yields_only_while_over_its_target),
        cmocka_unit_test(no_list_shrinks_below_its_bottom),
        cmocka_unit_test(the_graded_direction_weighs_sequential_misses),
        cmocka_unit_test(a_scan_spares_the_hot_set_except_under_lru),
        cmocka_unit_test(an_unread_track_gets_one_more_pass),
        cmocka_unit_test(a_sequential_track_is_renewed_only_by_reading_the_same_again),
        cmocka_unit_test(modified_tracks_go_first_beyond_a_quarter),
        cmocka_unit_test(a_new_capacity_scales_the_target),
        cmocka_unit_test(hits_in_the_bottom_put_a_price_on_room),
    };
    return cmocka_run_group_tests(tests, NULL, NULL);
}
