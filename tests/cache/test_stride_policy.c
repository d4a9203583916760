/* The rules of the stride log, on the bare state machine. */
#include <setjmp.h>
#include <stdarg.h>
#include <stddef.h>

#include <cmocka.h>

#include "base/random.h"
#include "cache/stride/policy.h"

#define WHOLE UINT16_MAX
#define STRIDES 40
#define SLOTS 64 /* in a stride */
#define RESERVE 4
#define BUFFERS 5
#define CAPACITY (STRIDES * SLOTS)

static const struct stride_shape shape = {STRIDES, 2, SLOTS / 2, RESERVE, BUFFERS};

static int create(void **state)
{
    *state = stride_policy_create(&shape, &(struct stride_rules){0});
    return !*state;
}

static int destroy(void **state)
{
    stride_policy_destroy(*state);
    return 0;
}

static void write_ready(struct stride_policy *policy)
{
    uint32_t stride;
    while ((stride = stride_policy_take_ready(policy)) != STRIDE_NONE)
        stride_policy_written(policy, stride);
}

/* Tracks of one segment, with no consolidation: track N lands in slot N of a new log. */
static void store(struct stride_policy *policy, uint64_t first, uint64_t count)
{
    for (uint64_t id = first; id < first + count; id++) {
        assert_int_equal(stride_policy_admit(policy, id, 1, STRIDE_CLAIM_REUSED, NULL), 1);
        write_ready(policy);
    }
}

/* Returns how many were admitted. */
static uint64_t offer(struct stride_policy *policy, uint64_t first, uint64_t count,
                      enum stride_claim claim)
{
    uint64_t admitted = 0;
    for (uint64_t id = first; id < first + count; id++) {
        admitted += stride_policy_admit(policy, id, 1, claim, NULL);
        stride_policy_settle(policy);
    }
    return admitted;
}

static uint64_t count_held(const struct stride_policy *policy, uint64_t first, uint64_t count)
{
    uint64_t held = 0;
    for (uint64_t id = first; id < first + count; id++)
        held += stride_policy_find(policy, id, NULL) != 0;
    return held;
}

static void thin_out(struct stride_policy *policy, uint32_t stride, unsigned left)
{
    for (unsigned i = left; i < SLOTS; i++)
        stride_policy_invalidate(policy, stride * SLOTS + i, WHOLE);
}

static void tracks_go_from_no_demotion_to_ready_to_complete(void **state)
{
    struct stride_policy *policy = *state;
    assert_int_equal(stride_policy_state(policy, 0), DEMOTION_NONE);
    for (uint64_t id = 0; id < SLOTS / TRACK_SEGMENTS; id++) {
        assert_false(stride_policy_has_ready(policy));
        stride_policy_admit(policy, id, WHOLE, STRIDE_CLAIM_NONE, NULL);
        assert_int_equal(stride_policy_state(policy, id), DEMOTION_READY);
    }
    uint32_t stride = stride_policy_take_ready(policy);
    assert_int_equal(stride_policy_state(policy, 0), DEMOTION_READY);
    assert_int_equal(stride_policy_counts(policy)->ready, SLOTS);
    stride_policy_written(policy, stride);
    assert_int_equal(stride_policy_state(policy, 0), DEMOTION_COMPLETE);
    assert_int_equal(stride_policy_counts(policy)->ready, 0);
    assert_int_equal(stride_policy_valid_count(policy, stride), SLOTS);
}

static void segments_pack_densely_and_a_track_may_span_strides(void **state)
{
    struct stride_policy *policy = *state;
    store(policy, 0, SLOTS - 1);
    uint32_t slots[TRACK_SEGMENTS];
    assert_int_equal(stride_policy_admit(policy, 999, 0x8101, STRIDE_CLAIM_NONE, slots), 0x8101);
    assert_int_equal(slots[0], SLOTS - 1);
    assert_int_equal(slots[8], SLOTS);
    assert_int_equal(slots[15], SLOTS + 1);
}

static void a_segment_that_is_held_is_not_written_again(void **state)
{
    struct stride_policy *policy = *state;
    stride_policy_admit(policy, 7, 0x00ff, STRIDE_CLAIM_NONE, NULL);
    assert_int_equal(stride_policy_admit(policy, 7, 0x0ff0, STRIDE_CLAIM_NONE, NULL), 0x0f00);
    assert_int_equal(stride_policy_counts(policy)->admitted, 12);
    assert_int_equal(stride_policy_counts(policy)->already_held, 4);
}

static void a_write_invalidates_just_its_segments(void **state)
{
    struct stride_policy *policy = *state;
    uint64_t id = STRIDE_ID_LIMIT - 1, same_low_bits = id & UINT32_MAX;
    stride_policy_admit(policy, id, WHOLE, STRIDE_CLAIM_NONE, NULL);
    stride_policy_admit(policy, same_low_bits, WHOLE, STRIDE_CLAIM_NONE, NULL);
    stride_policy_invalidate(policy, id, 0x0006);
    assert_int_equal(stride_policy_find(policy, id, NULL), 0xfff9);
    assert_int_equal(stride_policy_find(policy, same_low_bits, NULL), WHOLE);
    assert_int_equal(stride_policy_valid_count(policy, 0), 30);
}

static void the_filter_clears_and_rarely_errs(void **state)
{
    struct stride_policy *policy = *state;
    uint64_t count = (STRIDES - 1) * SLOTS, errors = 0;
    store(policy, 0, count);
    for (uint64_t id = 0; id < count; id++) {
        assert_true(stride_policy_may_hold(policy, id));
        errors += stride_policy_may_hold(policy, count + id);
    }
    assert_true(errors < count / 20);
    for (uint64_t id = 0; id < count; id++)
        stride_policy_invalidate(policy, id, WHOLE);
    for (uint64_t id = 0; id < count; id++)
        assert_false(stride_policy_may_hold(policy, id));
}

static void admission_stops_at_the_buffers_and_spares_a_stride(void **state)
{
    struct stride_policy *policy = *state;
    uint64_t id = 0;
    while (stride_policy_admit(policy, id, 1, STRIDE_CLAIM_FORCED, NULL))
        id++;
    assert_int_equal(id, (BUFFERS - 1) * SLOTS);
    write_ready(policy);
    store(policy, id, (STRIDES - BUFFERS) * SLOTS);
    assert_false(stride_policy_has_room(policy));
    assert_int_equal(stride_policy_counts(policy)->free_strides, 1);
}

static void the_emptiest_strides_merge_once_free_ones_run_low(void **state)
{
    struct stride_policy *policy = *state;
    store(policy, 0, (STRIDES - RESERVE) * SLOTS);
    thin_out(policy, 3, 30);
    thin_out(policy, 9, 10);
    thin_out(policy, 20, 15);
    thin_out(policy, 21, 20);
    struct stride_plan plan;
    assert_int_equal(stride_policy_plan(policy, &plan), STRIDE_PLAN_NOTHING);

    store(policy, 10000, SLOTS);
    stride_policy_settle(policy);
    const struct stride_counts *counts = stride_policy_counts(policy);
    assert_int_equal(counts->merged_strides, 3);
    assert_int_equal(counts->moved, 45);
    assert_int_equal(counts->demoted, 0);
    assert_int_equal(counts->free_strides, RESERVE - 1 + 3 - 1);
    assert_int_equal(stride_policy_valid_count(policy, 3), 30);
    assert_int_equal(stride_policy_valid_count(policy, 9), 0);
    assert_int_equal(stride_policy_valid_count(policy, STRIDES - RESERVE + 1), 45);
    assert_int_equal(count_held(policy, 20 * SLOTS, 2 * SLOTS), 35);
}

static void a_stride_with_nothing_left_is_freed_at_once(void **state)
{
    struct stride_policy *policy = *state;
    store(policy, 0, 2 * SLOTS);
    thin_out(policy, 1, 0);
    stride_policy_settle(policy);
    assert_int_equal(stride_policy_counts(policy)->free_strides, STRIDES - 1);
    assert_int_equal(stride_policy_counts(policy)->moved, 0);
}

static void an_invalidation_during_a_merge_wins(void **state)
{
    struct stride_policy *policy = *state;
    store(policy, 0, (STRIDES - RESERVE + 1) * SLOTS);
    thin_out(policy, 0, 2);
    thin_out(policy, 1, 2);
    struct stride_plan plan;
    assert_int_equal(stride_policy_plan(policy, &plan), STRIDE_PLAN_MADE);
    stride_policy_move(policy, &plan, 0);
    stride_policy_invalidate(policy, 0, WHOLE);
    stride_policy_invalidate(policy, 1, WHOLE);
    uint64_t key;
    assert_false(stride_policy_key(policy, 1, &key));
    stride_policy_move(policy, &plan, SLOTS);
    stride_policy_finish(policy, &plan);
    assert_int_equal(count_held(policy, 0, 2 * SLOTS), 1);
    assert_int_equal(count_held(policy, SLOTS, 1), 1);
}

static void the_least_recent_tracks_go_whichever_stride_they_are_in(void **state)
{
    struct stride_policy *policy = *state;
    stride_policy_set_rules(policy, &(struct stride_rules){.forget_demoted = true});
    store(policy, 0, (STRIDES - RESERVE + 1) * SLOTS);
    /* A hit and a second departure from RAM both make a track recent. */
    for (uint64_t id = 0; id < 10; id++) {
        stride_policy_hit(policy, id);
        stride_policy_admit(policy, SLOTS + id, 1, STRIDE_CLAIM_NONE, NULL);
    }
    stride_policy_settle(policy);
    /* The first stride is down to 10, and the second must come down to the other 38. */
    assert_int_equal(stride_policy_counts(policy)->demoted, 54 + 26);
    assert_int_equal(count_held(policy, 0, SLOTS), 10);
    assert_int_equal(count_held(policy, 0, 10) + count_held(policy, SLOTS, 10), 20);
    assert_int_equal(count_held(policy, SLOTS + 10, 26), 0);
}

/* Leaves a few tracks of each stride as the least recent, then calls for one more free stride. */
static void demote_across_strides(struct stride_policy *policy)
{
    uint64_t count = (STRIDES - RESERVE + 1) * SLOTS;
    store(policy, 0, count);
    for (uint64_t id = 0; id < count; id++)
        if (id % SLOTS)
            stride_policy_hit(policy, id);
    stride_policy_settle(policy);
    assert_int_equal(stride_policy_valid_count(policy, 20), SLOTS - 1);
}

static void a_demoted_track_lingers_and_a_hit_revives_it(void **state)
{
    struct stride_policy *policy = *state;
    demote_across_strides(policy);
    assert_int_equal(stride_policy_find(policy, 20 * SLOTS, NULL), 1);
    stride_policy_hit(policy, 20 * SLOTS);
    assert_int_equal(stride_policy_valid_count(policy, 20), SLOTS);
    stride_policy_invalidate(policy, 21 * SLOTS, 1);
    assert_int_equal(stride_policy_find(policy, 21 * SLOTS, NULL), 0);
}

static void by_the_plain_rule_a_demoted_track_is_gone(void **state)
{
    struct stride_policy *policy = *state;
    stride_policy_set_rules(policy, &(struct stride_rules){.forget_demoted = true});
    demote_across_strides(policy);
    assert_int_equal(stride_policy_find(policy, 20 * SLOTS, NULL), 0);
}

/* Admits whole tracks that never come back, while one track is hit all the time. */
static void flood(struct stride_policy *policy, uint64_t first, unsigned logfuls, uint64_t hot_id)
{
    for (uint64_t id = first; id < first + logfuls * CAPACITY / TRACK_SEGMENTS; id++) {
        stride_policy_admit(policy, id, WHOLE, STRIDE_CLAIM_REUSED, NULL);
        stride_policy_hit(policy, hot_id);
        stride_policy_settle(policy);
    }
}

static void small_tracks_and_those_that_return_get_further_passes(void **state)
{
    struct stride_policy *policy = *state;
    for (unsigned plain = 0; plain < 2; plain++) {
        uint64_t small = 3 * plain, returning = small + 1, ordinary = small + 2;
        stride_policy_set_rules(policy, &(struct stride_rules){.plain_lru = plain});
        flood(policy, 10000 + 30000 * plain, 10, 99);
        stride_policy_admit(policy, small, 1, STRIDE_CLAIM_REUSED, NULL);
        for (unsigned i = 0; i < 4; i++)
            stride_policy_admit(policy, returning, WHOLE, STRIDE_CLAIM_REUSED, NULL);
        stride_policy_admit(policy, ordinary, WHOLE, STRIDE_CLAIM_REUSED, NULL);
        flood(policy, 20000 + 30000 * plain, 2, 99);
        assert_int_equal(count_held(policy, small, 2), plain ? 0 : 2);
        assert_int_equal(count_held(policy, ordinary, 1), 0);
        flood(policy, 30000 + 30000 * plain, 10, 99);
        assert_int_equal(count_held(policy, small, 2), 0);
    }
}

static void hits_on_a_track_do_not_keep_its_unused_segments(void **state)
{
    struct stride_policy *policy = *state;
    for (unsigned plain = 0; plain < 2; plain++) {
        stride_policy_set_rules(policy, &(struct stride_rules){.plain_lru = plain});
        stride_policy_admit(policy, plain, WHOLE, STRIDE_CLAIM_REUSED, NULL);
        stride_policy_note_unused(policy, plain, 0xfff0);
        stride_policy_admit(policy, plain, 0x0010, STRIDE_CLAIM_REUSED, NULL);
        flood(policy, 10000 + 10000 * plain, 3, plain);
        assert_int_equal(stride_policy_find(policy, plain, NULL), plain ? WHOLE : 0x001f);
    }
}

static void a_full_log_resists_one_time_reads(void **state)
{
    struct stride_policy *policy = *state;
    uint64_t room = (STRIDES - RESERVE) * SLOTS;
    assert_int_equal(offer(policy, 0, room, STRIDE_CLAIM_NONE), room);
    for (uint64_t id = 0; id < room; id++)
        stride_policy_hit(policy, id);
    assert_true(offer(policy, 100000, 10 * CAPACITY, STRIDE_CLAIM_NONE) < CAPACITY / 3);
    assert_true(count_held(policy, 0, room) > room * 2 / 3);

    assert_int_equal(offer(policy, 200000, 1, STRIDE_CLAIM_NONE), 0);
    assert_int_equal(offer(policy, 200000, 1, STRIDE_CLAIM_NONE), 1);
    assert_int_equal(offer(policy, 200001, 1, STRIDE_CLAIM_REUSED), 1);
    assert_int_equal(offer(policy, 200002, 1, STRIDE_CLAIM_FORCED), 1);
    stride_policy_set_rules(policy, &(struct stride_rules){.admission = STRIDE_ADMIT_ALL});
    assert_int_equal(offer(policy, 200003, 1, STRIDE_CLAIM_NONE), 1);
}

static void strangers_are_admitted_again_when_they_come_back(void **state)
{
    struct stride_policy *policy = *state;
    offer(policy, 0, 3 * CAPACITY, STRIDE_CLAIM_NONE);
    assert_false(stride_policy_admits_strangers(policy));
    offer(policy, 100000, CAPACITY / 4, STRIDE_CLAIM_NONE);
    offer(policy, 100000, CAPACITY / 4, STRIDE_CLAIM_NONE);
    assert_true(stride_policy_admits_strangers(policy));
    stride_policy_set_rules(policy, &(struct stride_rules){.admission = STRIDE_ADMIT_REUSED});
    assert_false(stride_policy_admits_strangers(policy));
    stride_policy_reset_adaptation(policy);
    assert_true(stride_policy_admits_strangers(policy));
}

static void a_lost_strip_gets_no_more_segments(void **state)
{
    struct stride_policy *policy = *state;
    stride_policy_lose_strip(policy, 0);
    assert_int_equal(offer(policy, 0, 2 * CAPACITY, STRIDE_CLAIM_REUSED), 2 * CAPACITY);
    uint32_t slots[TRACK_SEGMENTS];
    for (uint64_t id = 0; id < 2 * CAPACITY; id++)
        if (stride_policy_find(policy, id, slots))
            assert_true(slots[0] % SLOTS >= SLOTS / 2);
}

static void a_start_that_finds_no_free_stride_makes_some(void **state)
{
    struct stride_policy *policy = *state;
    for (uint32_t slot = 0; slot < CAPACITY; slot++)
        stride_policy_restore(policy, slot, (uint64_t)slot * TRACK_SEGMENTS);
    stride_policy_settle(policy);
    assert_int_equal(stride_policy_counts(policy)->free_strides, RESERVE);
    assert_int_equal(count_held(policy, CAPACITY / 2, CAPACITY / 2), CAPACITY / 2);
}

static void wear_is_bounded_and_little_space_is_idle(void **state)
{
    (void)state;
    struct stride_layout layout;
    assert_true(stride_layout_init(&layout, RAID_0, 1, 32 * MIB));
    for (unsigned skew = 0; skew < 3; skew++) {
        struct stride_policy *policy =
            stride_policy_create(&layout.shape, &(struct stride_rules){0});
        const struct stride_counts *counts = stride_policy_counts(policy);
        struct prng prng = {skew};
        for (unsigned i = 0; i < 150000; i++) {
            uint64_t id = prng_below(&prng, 2 * counts->capacity);
            for (unsigned again = 0; again < skew; again++)
                id = prng_below(&prng, id + 1);
            if (stride_policy_find(policy, id, NULL))
                stride_policy_hit(policy, id);
            else
                offer(policy, id, 1, STRIDE_CLAIM_REUSED);
        }
        assert_true(counts->moved > 0);
        assert_true(counts->written_strides * layout_written_bytes(&layout) <
                    counts->admitted * SEGMENT_BYTES * 165 / 100);
        assert_true(counts->held * SEGMENT_BYTES > 32 * MIB * 9 / 10);
        stride_policy_destroy(policy);
    }
}

static void every_layout_keeps_within_its_devices(void **state)
{
    (void)state;
    const uint64_t sizes[] = {16 * MIB, 33 * MIB + 4096, 4 * GIB, 40 * GIB, TIB, 64 * TIB};
    for (enum raid_level level = RAID_JBOD; level <= RAID_6; level++) {
        for (unsigned i = 0; i < 2 * ARRAY_LENGTH(sizes); i++) {
            unsigned devices = i % 2 ? RAID_MEMBERS_MAX : 4;
            struct stride_layout layout;
            assert_true(stride_layout_init(&layout, level, devices, sizes[i / 2]));
            assert_true(layout.strip_bytes >= 256 * KIB);
            assert_true(layout_offset(&layout, layout.shape.strides) <= sizes[i / 2]);
            assert_true((uint64_t)layout.shape.strides * shape_stride_slots(&layout.shape) <
                        STRIDE_NONE);
            uint64_t used = 0;
            for (unsigned strip = 0; strip < layout.shape.strips + layout.parities; strip++)
                for (unsigned copy = 0; copy < layout.copies; copy++)
                    used |= 1ULL << layout_device(&layout, 7, strip, copy);
            assert_int_equal(used, (1ULL << devices) - 1);
        }
    }
    struct stride_layout layout;
    assert_false(stride_layout_init(&layout, RAID_0, 1, MIB));
    assert_false(stride_layout_init(&layout, RAID_0, 0, GIB));
    assert_false(stride_layout_init(&layout, RAID_10, 3, GIB));
    assert_false(stride_layout_init(&layout, RAID_6, 2, GIB));
}

#define POLICY_TEST(test) cmocka_unit_test_setup_teardown(test, create, destroy)

int main(void)
{
    const struct CMUnitTest tests[] = {
        POLICY_TEST(tracks_go_from_no_demotion_to_ready_to_complete),
        POLICY_TEST(segments_pack_densely_and_a_track_may_span_strides),
        POLICY_TEST(a_segment_that_is_held_is_not_written_again),
        POLICY_TEST(a_write_invalidates_just_its_segments),
        POLICY_TEST(the_filter_clears_and_rarely_errs),
        POLICY_TEST(admission_stops_at_the_buffers_and_spares_a_stride),
        POLICY_TEST(the_emptiest_strides_merge_once_free_ones_run_low),
        POLICY_TEST(a_stride_with_nothing_left_is_freed_at_once),
        POLICY_TEST(an_invalidation_during_a_merge_wins),
        POLICY_TEST(the_least_recent_tracks_go_whichever_stride_they_are_in),
        POLICY_TEST(a_demoted_track_lingers_and_a_hit_revives_it),
        POLICY_TEST(by_the_plain_rule_a_demoted_track_is_gone),
        POLICY_TEST(small_tracks_and_those_that_return_get_further_passes),
        POLICY_TEST(hits_on_a_track_do_not_keep_its_unused_segments),
        POLICY_TEST(a_full_log_resists_one_time_reads),
        POLICY_TEST(strangers_are_admitted_again_when_they_come_back),
        POLICY_TEST(a_lost_strip_gets_no_more_segments),
        POLICY_TEST(a_start_that_finds_no_free_stride_makes_some),
        cmocka_unit_test(wear_is_bounded_and_little_space_is_idle),
        cmocka_unit_test(every_layout_keeps_within_its_devices),
    };
    return cmocka_run_group_tests(tests, NULL, NULL);
}
