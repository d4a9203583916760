/* How streams are found, and how far ahead of them is read. */
#include <setjmp.h>
#include <stdarg.h>
#include <stddef.h>

#include <cmocka.h>

#include "base/random.h"
#include "cache/policy/streams.h"
#include "cache/policy/write_runs.h"

static struct streams *streams;
static struct stream_advice advice;
static bool rotational;
static unsigned backlog_tracks;
static uint64_t next_track;

static void start(enum prestage_variant variant, uint64_t ram_bytes)
{
    if (streams)
        streams_destroy(streams);
    streams = streams_create(variant, ram_bytes);
    rotational = true;
    next_track = backlog_tracks = 0;
}

static bool read_at(uint32_t volume, uint64_t offset, uint64_t length, enum stream_found found)
{
    streams_read(streams,
                 &(struct stream_read){volume, offset, length, found, rotational, backlog_tracks},
                 &advice);
    if (advice.moving)
        streams_arrive(streams, &advice);
    return advice.sequential;
}

static void read_on(unsigned tracks, enum stream_found found)
{
    while (tracks--)
        read_at(0, next_track++ * TRACK_BYTES, TRACK_BYTES, found);
}

/* Leaves tracks 7 to 14 prestaged, and 7 to be read next. */
static void start_stream(void)
{
    start(PRESTAGE_AMP_PLAIN, GIB);
    read_on(7, FOUND_MISS);
}

#define assert_stream(p, g)                                                                        \
    (assert_int_equal(advice.state.amount, p), assert_int_equal(advice.state.trigger, g))

static void more_than_six_requests_make_a_stream(void **state)
{
    (void)state;
    start(PRESTAGE_AMP_PLAIN, GIB);
    read_on(6, FOUND_MISS);
    assert_false(advice.sequential);
    assert_int_equal(advice.track_count, 0);
    read_on(1, FOUND_MISS);
    assert_true(advice.sequential);
    assert_int_equal(advice.first_track, 7);
    assert_int_equal(advice.track_count, 8);
    assert_stream(8, 3);
}

static void by_default_a_short_run_is_no_stream(void **state)
{
    (void)state;
    start(PRESTAGE_AMP, GIB);
    read_on(15, FOUND_MISS);
    assert_false(advice.sequential);
    assert_int_equal(advice.head.segments, 15 * TRACK_SEGMENTS);
    read_on(1, FOUND_MISS);
    assert_true(advice.sequential);
}

static void random_and_repeated_reads_make_no_stream(void **state)
{
    (void)state;
    start(PRESTAGE_AMP_PLAIN, GIB);
    struct prng prng = {1};
    for (unsigned i = 0; i < 20000; i++)
        assert_false(read_at(0, prng_below(&prng, MIB) * SEGMENT_BYTES, SEGMENT_BYTES, FOUND_MISS));
    for (unsigned i = 0; i < 20; i++) {
        assert_false(read_at(1, 0, SEGMENT_BYTES, FOUND_HIT));
        assert_false(read_at(2 + i, i * TRACK_BYTES, TRACK_BYTES, FOUND_HIT));
    }
}

static void streams_interleave_among_random_reads_and_cross_parts(void **state)
{
    (void)state;
    start(PRESTAGE_AMP, GIB);
    struct prng prng = {1};
    unsigned lapses = 0;
    for (uint64_t track = 0; track < 600; track++) {
        for (unsigned i = 0; i < 200; i++) {
            lapses += !read_at(i % 3, i * GIB + track * TRACK_BYTES, TRACK_BYTES, FOUND_HIT) &&
                      track >= 15;
            read_at(7, prng_below(&prng, GIB) * SEGMENT_BYTES, SEGMENT_BYTES, FOUND_MISS);
        }
    }
    assert_int_equal(lapses, 0);
}

static void a_stream_survives_disorder(void **state)
{
    (void)state;
    start(PRESTAGE_AMP, GIB);
    read_on(17, FOUND_MISS);
    uint32_t reference = advice.reference;
    for (uint64_t track = 17; track < 2000; track += 3) {
        for (unsigned back = 3; back-- > 0;)
            read_at(0, (track + back) * TRACK_BYTES, TRACK_BYTES, FOUND_HIT);
    }
    read_at(0, 2000ULL * TRACK_BYTES, TRACK_BYTES, FOUND_HIT);
    assert_int_equal(advice.reference, reference);
}

static void the_trigger_track_starts_the_next_group(void **state)
{
    (void)state;
    start_stream();
    while (next_track < 14 - 3) {
        read_on(1, FOUND_HIT);
        assert_int_equal(advice.track_count, 0);
    }
    read_on(1, FOUND_HIT);
    assert_int_equal(advice.first_track, 15);
    assert_int_equal(advice.track_count, 8);
}

static void the_last_track_of_a_group_raises_the_amount_up_to_its_cap(void **state)
{
    (void)state;
    start_stream();
    read_on(7, FOUND_HIT);
    assert_stream(8, 3);
    read_on(1, FOUND_HIT);
    assert_stream(9, 3);
    read_on(10000, FOUND_HIT);
    assert_stream(STREAM_AMOUNT_MAX, 3);
}

static void a_late_stage_raises_the_trigger_once_for_its_group(void **state)
{
    (void)state;
    start_stream();
    read_on(3, FOUND_MISS_STAGING);
    assert_stream(8, 4);
}

static void the_step_is_two_on_ssds(void **state)
{
    (void)state;
    start_stream();
    rotational = false;
    read_on(8, FOUND_MISS_STAGING);
    assert_stream(10, 5);
}

static void a_hit_on_a_candidate_lowers_the_amount_but_not_below_one(void **state)
{
    (void)state;
    start_stream();
    read_on(1, FOUND_CANDIDATE);
    assert_stream(7, 3);
    rotational = false;
    read_on(5, FOUND_CANDIDATE);
    assert_stream(1, 3);
}

static void a_loss_lowers_both_and_counts_once(void **state)
{
    (void)state;
    start_stream();
    read_on(1, FOUND_MISS_STAGING);
    streams_note_loss(streams, advice.reference + 1);
    read_on(1, FOUND_HIT);
    assert_stream(8, 4);
    streams_note_loss(streams, advice.reference);
    streams_note_loss(streams, advice.reference);
    read_on(1, FOUND_HIT);
    assert_stream(7, 3);
    read_on(1, FOUND_MISS);
    assert_stream(7, 3);
}

static void a_miss_on_a_prestaged_track_is_a_loss_and_prestaging_starts_again(void **state)
{
    (void)state;
    start_stream();
    read_on(1, FOUND_MISS);
    assert_stream(7, STREAM_TRIGGER_MIN);
    assert_int_equal(advice.first_track, 8);
    assert_int_equal(advice.track_count, 7);
}

static void by_default_a_stream_grows_by_half_until_its_first_loss(void **state)
{
    (void)state;
    start(PRESTAGE_AMP, GIB);
    read_on(16, FOUND_MISS);
    read_on(8, FOUND_HIT);
    assert_stream(12, 3);
    read_on(500, FOUND_HIT);
    assert_stream(STREAM_AMOUNT_MAX, 3);
    streams_note_loss(streams, advice.reference);
    read_on(1, FOUND_HIT);
    unsigned after_loss = advice.state.amount;
    while (advice.state.amount == after_loss)
        read_on(1, FOUND_HIT);
    assert_stream(after_loss + 1, 3);
}

static void by_default_the_trigger_leaps_only_for_a_stream_that_is_alone(void **state)
{
    (void)state;
    start(PRESTAGE_AMP, GIB);
    read_on(16, FOUND_MISS);
    backlog_tracks = 1000;
    while (advice.state.amount < STREAM_AMOUNT_MAX) {
        assert_true(advice.state.trigger <= 3 + advice.state.amount / 3);
        read_on(1, FOUND_MISS_STAGING);
    }
    unsigned trigger = advice.state.trigger;
    read_on(4 * STREAM_AMOUNT_MAX, FOUND_MISS_STAGING);
    assert_in_range(advice.state.trigger, trigger + 4, trigger + 5);
    backlog_tracks = 1;
    read_on(8 * STREAM_AMOUNT_MAX, FOUND_MISS_STAGING);
    assert_in_range(advice.state.trigger, STREAM_AMOUNT_MAX, STREAM_AMOUNT_MAX * 3 / 2 + 8);
}

static void by_default_a_loss_takes_a_share(void **state)
{
    (void)state;
    start(PRESTAGE_AMP, GIB);
    read_on(10000, FOUND_MISS_STAGING);
    unsigned trigger = advice.state.trigger;
    streams_note_loss(streams, advice.reference);
    read_on(80, FOUND_MISS_STAGING);
    assert_stream(STREAM_AMOUNT_MAX * 3 / 4, trigger - trigger / 2);
}

static void a_trigger_beyond_the_amount_keeps_several_groups_in_flight(void **state)
{
    (void)state;
    start_stream();
    read_on(12000, FOUND_MISS_STAGING);
    assert_true(advice.state.trigger > advice.state.amount);
    assert_true(advice.state.prestaged_end - next_track > advice.state.trigger);
    assert_true(advice.state.groups > UINT8_MAX);
}

static void small_ram_bounds_what_is_read_ahead(void **state)
{
    (void)state;
    start(PRESTAGE_AMP, 4 * MIB);
    for (unsigned i = 0; i < 2000; i++) {
        read_on(1, FOUND_MISS_STAGING);
        assert_true(!advice.sequential || advice.state.prestaged_end - next_track <= 8);
    }
}

static void the_baselines_do_not_adapt(void **state)
{
    (void)state;
    start(PRESTAGE_FIXED, GIB);
    read_on(500, FOUND_MISS_STAGING);
    assert_stream(8, 3);
    start(PRESTAGE_NONE, GIB);
    for (unsigned i = 0; i < 50; i++) {
        read_on(1, FOUND_MISS);
        assert_int_equal(advice.track_count, 0);
    }
    assert_true(advice.sequential);
}

static void a_reset_forgets_streams_and_keeps_the_counts(void **state)
{
    (void)state;
    start_stream();
    streams_reset(streams, streams_part(0, 0));
    read_on(1, FOUND_MISS);
    assert_false(advice.sequential);
    struct streams_figures figures = {0};
    streams_add_figures(streams, streams_part(0, 0), &figures);
    assert_int_equal(figures.streams, 1);
    assert_int_equal(figures.tracks, 8);
}

static void writes_are_sequential_after_four_tracks_in_a_row(void **state)
{
    (void)state;
    struct write_runs runs = {0};
    for (uint64_t track = 0; track < 10; track++) {
        assert_int_equal(write_runs_note(&runs, track * TRACK_BYTES, TRACK_BYTES), track >= 4);
        assert_false(write_runs_note(&runs, GIB + 2 * track * TRACK_BYTES, TRACK_BYTES));
    }
}

static void random_writes_do_not_hide_a_sequential_writer(void **state)
{
    (void)state;
    struct write_runs runs = {0};
    struct prng prng = {1};
    unsigned sequential = 0;
    for (uint64_t track = 0; track < 1000; track++) {
        sequential += write_runs_note(&runs, track * TRACK_BYTES, TRACK_BYTES);
        for (unsigned i = 0; i < 50; i++)
            write_runs_note(&runs, prng_below(&prng, GIB) * SEGMENT_BYTES, SEGMENT_BYTES);
    }
    assert_in_range(sequential, 970, 996);
}

int main(void)
{
    const struct CMUnitTest tests[] = {
        cmocka_unit_test(more_than_six_requests_make_a_stream),
        cmocka_unit_test(by_default_a_short_run_is_no_stream),
        cmocka_unit_test(random_and_repeated_reads_make_no_stream),
        cmocka_unit_test(streams_interleave_among_random_reads_and_cross_parts),
        cmocka_unit_test(a_stream_survives_disorder),
        cmocka_unit_test(the_trigger_track_starts_the_next_group),
        cmocka_unit_test(the_last_track_of_a_group_raises_the_amount_up_to_its_cap),
        cmocka_unit_test(a_late_stage_raises_the_trigger_once_for_its_group),
        cmocka_unit_test(the_step_is_two_on_ssds),
        cmocka_unit_test(a_hit_on_a_candidate_lowers_the_amount_but_not_below_one),
        cmocka_unit_test(a_loss_lowers_both_and_counts_once),
        cmocka_unit_test(a_miss_on_a_prestaged_track_is_a_loss_and_prestaging_starts_again),
        cmocka_unit_test(by_default_a_stream_grows_by_half_until_its_first_loss),
        cmocka_unit_test(by_default_the_trigger_leaps_only_for_a_stream_that_is_alone),
        cmocka_unit_test(by_default_a_loss_takes_a_share),
        cmocka_unit_test(a_trigger_beyond_the_amount_keeps_several_groups_in_flight),
        cmocka_unit_test(small_ram_bounds_what_is_read_ahead),
        cmocka_unit_test(the_baselines_do_not_adapt),
        cmocka_unit_test(a_reset_forgets_streams_and_keeps_the_counts),
        cmocka_unit_test(writes_are_sequential_after_four_tracks_in_a_row),
        cmocka_unit_test(random_writes_do_not_hide_a_sequential_writer),
    };
    return cmocka_run_group_tests(tests, NULL, NULL);
}
