/* How much is staged around a miss, and how much of that is offered to the stride log. */
#include <setjmp.h>
#include <stdarg.h>
#include <stddef.h>

#include <cmocka.h>

#include "base/random.h"
#include "cache/policy/log_offer.h"
#include "cache/policy/stage_size.h"

#define WHOLE UINT16_MAX
#define NOTHING (-100)

static const struct stage_miss lone = {1, 1, true, 0}, in_a_run = {3, 24, true, 0};
static struct stage_size size;
static struct log_offer offer;

/* Every `period`th miss, a client goes on to read the tracks from `first` to `last` around it. */
static struct stage_plan train(const struct stage_miss *miss, int first, int last, unsigned period)
{
    for (unsigned i = 0; i < 20000; i++) {
        struct stage_plan plan = stage_size_plan(&size, miss);
        for (int at = -(int)plan.tracks_before; at <= (int)plan.tracks_after; at++) {
            struct read_node node = {.guess = stage_plan_guess(&plan, at), .used = at == 0};
            if (plan.whole_track && at >= first && at <= last && hash_u64(i) % period == 0)
                stage_size_note_read(&size, &node, 2);
        }
    }
    struct stage_plan one = stage_size_plan(&size, miss), other = stage_size_plan(&size, miss);
    return one.whole_track + one.tracks_after <= other.whole_track + other.tracks_after ? one
                                                                                        : other;
}

#define assert_plan(plan, whole, before, after)                                                    \
    (assert_int_equal((plan).whole_track, whole), assert_int_equal((plan).tracks_before, before),  \
     assert_int_equal((plan).tracks_after, after))

static void the_plan_follows_what_is_used_and_follows_a_change(void **state)
{
    (void)state;
    stage_size_init(&size, STAGE_SIZE_ADAPTIVE);
    struct stage_plan plan = train(&lone, -1, 5, 1);
    assert_plan(plan, true, 1, 5);
    plan = train(&lone, 0, 0, 1);
    assert_plan(plan, true, 0, 0);
    plan = train(&lone, NOTHING, NOTHING, 1);
    assert_plan(plan, false, 0, 0);
    train(&lone, 0, 2, 1);
    train(&lone, 0, 2, 1);
    plan = train(&lone, 0, 2, 1);
    assert_plan(plan, true, 0, 2);
}

static void guesses_that_never_pay_come_to_cost_little(void **state)
{
    (void)state;
    stage_size_init(&size, STAGE_SIZE_ADAPTIVE);
    train(&lone, NOTHING, NOTHING, 1);
    size.counts = (struct stage_size_figures){0};
    train(&lone, NOTHING, NOTHING, 1);
    assert_true(size.counts.whole_tracks + size.counts.neighbours < size.counts.misses / 50);
}

static void each_length_of_run_has_its_own_score(void **state)
{
    (void)state;
    stage_size_init(&size, STAGE_SIZE_ADAPTIVE);
    train(&in_a_run, 0, 3, 1);
    struct stage_plan plan = train(&lone, NOTHING, NOTHING, 1);
    assert_plan(plan, false, 0, 0);
    assert_in_range(stage_size_plan(&size, &in_a_run).tracks_after, 3, 4);
}

static void an_ssd_or_dear_ram_needs_better_odds(void **state)
{
    (void)state;
    const struct stage_miss misses[] = {lone, {1, 1, false, 0}, {1, 1, true, 0.9}};
    for (unsigned i = 0; i < ARRAY_LENGTH(misses); i++) {
        stage_size_init(&size, STAGE_SIZE_ADAPTIVE);
        assert_int_equal(train(&misses[i], 0, 1, 3).whole_track, i == 0);
    }
}

static void only_reads_of_new_segments_score_and_a_neighbour_scores_once(void **state)
{
    (void)state;
    stage_size_init(&size, STAGE_SIZE_ADAPTIVE);
    struct stage_plan plan = stage_size_plan(&size, &lone);
    struct read_node own = {.guess = stage_plan_guess(&plan, 0), .used = 1};
    struct read_node neighbour = {.guess = stage_plan_guess(&plan, 1)};
    for (uint16_t segments = 1; segments <= 4; segments *= 2) {
        stage_size_note_read(&size, &own, segments);
        stage_size_note_read(&size, &neighbour, segments);
    }
    assert_int_equal(size.counts.whole_track_hits, 2);
    assert_int_equal(size.counts.neighbour_hits, 1);
    assert_int_equal(neighbour.used, 7);
}

static void the_baselines_do_not_adapt(void **state)
{
    (void)state;
    stage_size_init(&size, STAGE_SIZE_TRACK);
    struct stage_plan plan = train(&lone, NOTHING, NOTHING, 1);
    assert_plan(plan, true, 0, 0);
    stage_size_configure(&size, STAGE_SIZE_DEMAND);
    plan = train(&lone, -4, 4, 1);
    assert_plan(plan, false, 0, 0);

    log_offer_init(&offer, LOG_OFFER_USED, GIB);
    assert_int_equal(log_offer_choose(&offer, 1, 0xff, 0x101), 1);
    log_offer_init(&offer, LOG_OFFER_ALL, GIB);
    assert_int_equal(log_offer_choose(&offer, 1, 0xff, 0x101), 0xff);
}

/* Visits one segment of a random track each time: the same one, or any. */
static uint16_t offer_after_visits(uint64_t tracks, bool same_segment)
{
    struct prng prng = {tracks};
    for (uint64_t i = 0; i < 8 * tracks; i++) {
        uint16_t used = same_segment ? 1 : 1U << prng_below(&prng, TRACK_SEGMENTS);
        log_offer_choose(&offer, prng_below(&prng, tracks), WHOLE, used);
    }
    return log_offer_choose(&offer, 0, WHOLE, 1);
}

static void unused_segments_go_to_the_log_only_while_that_saves_misses(void **state)
{
    (void)state;
    const uint64_t log_tracks = GIB / TRACK_BYTES;
    log_offer_init(&offer, LOG_OFFER_ADAPTIVE, GIB);
    assert_int_equal(offer_after_visits(log_tracks * 3 / 4, false), WHOLE);
    assert_int_equal(offer_after_visits(log_tracks * 4, true), 1);
    log_offer_init(&offer, LOG_OFFER_ADAPTIVE, GIB);
    assert_int_equal(offer_after_visits(log_tracks / 2, true), WHOLE);
}

int main(void)
{
    const struct CMUnitTest tests[] = {
        cmocka_unit_test(the_plan_follows_what_is_used_and_follows_a_change),
        cmocka_unit_test(guesses_that_never_pay_come_to_cost_little),
        cmocka_unit_test(each_length_of_run_has_its_own_score),
        cmocka_unit_test(an_ssd_or_dear_ram_needs_better_odds),
        cmocka_unit_test(only_reads_of_new_segments_score_and_a_neighbour_scores_once),
        cmocka_unit_test(the_baselines_do_not_adapt),
        cmocka_unit_test(unused_segments_go_to_the_log_only_while_that_saves_misses),
    };
    return cmocka_run_group_tests(tests, NULL, NULL);
}
