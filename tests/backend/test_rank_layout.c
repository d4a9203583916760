/* The levels, where each byte lies, and the arithmetic of parity. */
#include <setjmp.h>
#include <stdarg.h>
#include <stddef.h>

#include <cmocka.h>
#include <string.h>

#include "backend/rank/admin.h"
#include "backend/rank/masks.h"
#include "backend/rank/parity.h"
#include "base/memory.h"
#include "base/random.h"

#define LANE_BYTES 256

static struct layout make_layout(enum raid_level level, unsigned members)
{
    uint64_t lengths[RAID_MEMBERS_MAX];
    for (unsigned i = 0; i < members; i++)
        lengths[i] = 40 * STRIP_BYTES;
    struct layout layout;
    layout_init(&layout, level, members, lengths);
    return layout;
}

static void test_names_and_member_counts(void **state)
{
    (void)state;
    struct error error;
    enum raid_level level;
    for (enum raid_level each = RAID_JBOD; each <= RAID_6; each++) {
        assert_int_equal(raid_parse(raid_name(each), &level, &error), 0);
        assert_int_equal(level, each);
        assert_int_equal(raid_check_members(each, 0, &error), -EINVAL);
        assert_int_equal(raid_check_members(each, 32, &error), 0);
        assert_int_equal(raid_check_members(each, 34, &error), -EINVAL);
    }
    assert_int_equal(raid_parse("RAID10", &level, &error), 0);
    assert_int_equal(raid_parse("raid4", &level, &error), -EINVAL);
    assert_int_equal(raid_check_members(RAID_10, 5, &error), -EINVAL);
    assert_int_equal(raid_check_members(RAID_6, 3, &error), -EINVAL);
    assert_non_null(strstr(error.text, "at least 4"));
}

static void test_only_jbod_uses_more_than_the_smallest_member(void **state)
{
    (void)state;
    const uint64_t lengths[] = {3 * MIB, MIB + 4096, 2 * MIB, 4 * MIB};
    const uint64_t mebibytes[] = {
        [RAID_JBOD] = 10, [RAID_0] = 4, [RAID_1] = 1, [RAID_10] = 2, [RAID_5] = 3, [RAID_6] = 2};
    for (enum raid_level level = RAID_JBOD; level <= RAID_6; level++)
        assert_int_equal(rank_size_for(level, 4, lengths), mebibytes[level] * MIB);

    struct layout layout;
    layout_init(&layout, RAID_JBOD, 4, lengths);
    assert_int_equal(layout_member(&layout, 47, 0), 0);
    assert_int_equal(layout_member(&layout, 48, 0), 1);
    assert_int_equal(layout_member_offset(&layout, 65, 2), STRIP_BYTES);
}

/* These places are part of the format. */
static void test_parity_rotates_to_the_left(void **state)
{
    (void)state;
    const unsigned columns[5][4] = {
        {0, 1, 2, 3}, {3, 0, 1, 2}, {2, 3, 0, 1}, {1, 2, 3, 0}, {0, 1, 2, 3}};
    struct layout five = make_layout(RAID_5, 4), six = make_layout(RAID_6, 4);
    for (unsigned row = 0; row < 5; row++) {
        for (unsigned lane = 0; lane < 4; lane++) {
            assert_int_equal(layout_column(&five, row, lane), columns[row][lane]);
            assert_int_equal(layout_column(&six, row, lane), columns[row][lane]);
        }
    }
    struct fragment fragment = layout_fragment(&five, 7 * STRIP_BYTES + 512, GIB);
    assert_int_equal(fragment.row, 2);
    assert_int_equal(fragment.lane, 1);
    assert_int_equal(fragment.offset, 512);
    assert_int_equal(fragment.length, STRIP_BYTES - 512);
}

static void test_each_column_holds_one_lane(void **state)
{
    (void)state;
    struct error error;
    for (enum raid_level level = RAID_JBOD; level <= RAID_6; level++) {
        for (unsigned members = 1; members <= RAID_MEMBERS_MAX; members++) {
            if (raid_check_members(level, members, &error))
                continue;
            struct layout layout = make_layout(level, members);
            for (uint64_t row = 0; row < layout.rows; row++) {
                uint64_t sum = 0;
                for (unsigned lane = 0; lane < layout.data_lanes + layout.parity_lanes; lane++)
                    sum += ((1ULL << layout.copies) - 1) << layout_column(&layout, row, lane);
                assert_int_equal(sum, (1ULL << layout.columns) - 1);
            }
        }
    }
}

static void test_what_each_level_survives(void **state)
{
    (void)state;
    const struct {
        enum raid_level level;
        unsigned members;
        uint32_t tolerated, fatal;
    } cases[] = {
        {RAID_JBOD, 2, 0, 2},    {RAID_0, 2, 0, 1},
        {RAID_1, 3, 5, 7},       {RAID_1, 32, UINT32_MAX - 1, UINT32_MAX},
        {RAID_10, 4, 0x6, 0xc},  {RAID_5, 4, 8, 9},
        {RAID_6, 5, 0x11, 0x13},
    };
    for (size_t i = 0; i < ARRAY_LENGTH(cases); i++) {
        struct layout layout = make_layout(cases[i].level, cases[i].members);
        assert_true(layout_survives(&layout, cases[i].tolerated));
        assert_false(layout_survives(&layout, cases[i].fatal));
    }
}

static void test_masks(void **state)
{
    (void)state;
    sector_mask left = mask_of_run(7, 10) | mask_of_run(60, 68);
    assert_int_equal(blocks_touched(left), 0xff87);
    assert_int_equal(blocks_covered(left), 0xff02);
    assert_int_equal(blocks_spanned(0x0110), 0x01f0);
    assert_true(sectors_of_blocks(0x8001) == (mask_of_run(0, 8) | mask_of_run(120, 8)));
    struct run run = {0};
    assert_true(mask_take_run(&left, &run) && run.first == 7 && run.count == 10);
    assert_true(mask_take_run(&left, &run) && run.first == 60 && run.count == 68);
    assert_false(mask_take_run(&left, &run));
    left = ALL_SECTORS;
    assert_true(mask_take_run(&left, &run) && run.count == 128 && !left);
}

struct stripe {
    struct parity_code code;
    unsigned count;
    uint8_t *memory, *lanes[RAID_MEMBERS_MAX];
    uint8_t right[RAID_MEMBERS_MAX * LANE_BYTES];
};

/* Computes P and Q from their definitions. */
static void make_stripe(struct stripe *stripe, unsigned data_lanes, unsigned parity_lanes)
{
    parity_init(&stripe->code, data_lanes, parity_lanes);
    stripe->count = data_lanes + parity_lanes;
    stripe->memory = must_alloc_aligned(sizeof stripe->right);
    for (unsigned lane = 0; lane < RAID_MEMBERS_MAX; lane++)
        stripe->lanes[lane] = stripe->memory + lane * LANE_BYTES;
    struct prng prng = {data_lanes};
    for (unsigned at = 0; at < LANE_BYTES; at++) {
        uint8_t p = 0, q = 0;
        for (unsigned lane = data_lanes; lane-- > 0;) {
            uint8_t byte = stripe->lanes[lane][at] = prng_next(&prng);
            p ^= byte;
            q = (q << 1 ^ (q & 0x80 ? 0x1d : 0)) ^ byte;
        }
        stripe->lanes[data_lanes][at] = p;
        if (parity_lanes == 2)
            stripe->lanes[data_lanes + 1][at] = q;
    }
    memcpy(stripe->right, stripe->memory, stripe->count * LANE_BYTES);
}

static void assert_right(const struct stripe *stripe)
{
    assert_memory_equal(stripe->memory, stripe->right, stripe->count * LANE_BYTES);
}

static void check_stripe(struct stripe *stripe)
{
    const struct parity_code *code = &stripe->code;
    memset(stripe->lanes[code->data_lanes], 0, code->parity_lanes * LANE_BYTES);
    for (unsigned lane = 0; lane < code->data_lanes; lane++)
        parity_toggle(code, stripe->lanes, lane, LANE_BYTES);
    assert_right(stripe);
    memset(stripe->lanes[code->data_lanes], 1, code->parity_lanes * LANE_BYTES);
    parity_compute(code, stripe->lanes, LANE_BYTES);
    assert_right(stripe);
    for (unsigned a = 0; a < stripe->count; a++) {
        for (unsigned b = a; b < (code->parity_lanes == 2 ? stripe->count : a + 1); b++) {
            memset(stripe->lanes[a], 2, LANE_BYTES);
            memset(stripe->lanes[b], 3, LANE_BYTES);
            parity_recover(code, stripe->lanes, 1U << a | 1U << b, LANE_BYTES);
            assert_right(stripe);
        }
    }
}

static void test_parity_at_every_width(void **state)
{
    (void)state;
    for (unsigned parity_lanes = 1; parity_lanes <= 2; parity_lanes++) {
        for (unsigned lanes = 2; lanes + parity_lanes <= RAID_MEMBERS_MAX; lanes++) {
            struct stripe stripe;
            make_stripe(&stripe, lanes, parity_lanes);
            check_stripe(&stripe);
            free(stripe.memory);
        }
    }
}

static int locate(struct stripe *stripe)
{
    uint8_t *computed[RAID_MEMBERS_MAX];
    memcpy(computed, stripe->lanes, sizeof computed);
    computed[6] = stripe->lanes[8];
    computed[7] = stripe->lanes[9];
    parity_compute(&stripe->code, computed, LANE_BYTES);
    return parity_locate(&stripe->code, stripe->lanes, computed + 6, LANE_BYTES);
}

static void test_two_parities_name_one_wrong_lane_only(void **state)
{
    (void)state;
    struct stripe stripe;
    make_stripe(&stripe, 6, 2);
    for (int lane = 0; lane < 6; lane++) {
        stripe.lanes[lane][100] ^= 0x21;
        assert_int_equal(locate(&stripe), lane);
        stripe.lanes[lane][100] ^= 0x21;
    }
    stripe.lanes[1][5] ^= 1;
    stripe.lanes[4][9] ^= 1;
    assert_int_equal(locate(&stripe), -1);
    free(stripe.memory);
}

int main(void)
{
    const struct CMUnitTest tests[] = {
        cmocka_unit_test(test_names_and_member_counts),
        cmocka_unit_test(test_only_jbod_uses_more_than_the_smallest_member),
        cmocka_unit_test(test_parity_rotates_to_the_left),
        cmocka_unit_test(test_each_column_holds_one_lane),
        cmocka_unit_test(test_what_each_level_survives),
        cmocka_unit_test(test_masks),
        cmocka_unit_test(test_parity_at_every_width),
        cmocka_unit_test(test_two_parities_name_one_wrong_lane_only),
    };
    return cmocka_run_group_tests(tests, NULL, NULL);
}
