#include "backend/rank/slice.h"

#include <assert.h>
#include <stdalign.h>
#include <string.h>

#include "backend/rank/sums.h"

static const char stand_in_line[32] = "strided could not recover this.\n";

static void make_stand_in(uint8_t *block)
{
    for (size_t at = 0; at < BLOCK_BYTES; at += sizeof stand_in_line)
        memcpy(block + at, stand_in_line, sizeof stand_in_line);
}

bool block_is_stand_in(const void *contents)
{
    const uint8_t *block = contents;
    return memcmp(block, stand_in_line, sizeof stand_in_line) == 0 &&
           memcmp(block, block + sizeof stand_in_line, BLOCK_BYTES - sizeof stand_in_line) == 0;
}

static unsigned count_of(uint32_t mask)
{
    return __builtin_popcount(mask);
}

static uint32_t first_bits(unsigned count)
{
    return UINT32_MAX >> (32 - count);
}

static enum grade grade_of(const struct slice *slice, unsigned lane, const uint8_t *block)
{
    return slice->grade ? slice->grade(slice->context, lane, block) : GRADE_UNSURE;
}

/* A stand-in is the rank's own writing, so its member is not at fault. */
static uint32_t without_stand_ins(const struct slice *slice, uint32_t blocks)
{
    for (uint32_t left = blocks; left; left &= left - 1)
        if (block_is_stand_in(slice->blocks[__builtin_ctz(left)]))
            blocks &= ~(1U << __builtin_ctz(left));
    return blocks;
}

/* For each grade, the blocks that have it. */
struct grades {
    uint32_t of[GRADE_MATCHES + 1];
};

static void set_grade(struct grades *grades, uint32_t blocks, enum grade grade)
{
    for (size_t i = 0; i < ARRAY_LENGTH(grades->of); i++)
        grades->of[i] &= ~blocks;
    grades->of[grade] |= blocks;
}

static void grade_lanes(const struct slice *slice, uint8_t *const *blocks, uint32_t lanes,
                        struct grades *grades)
{
    for (; lanes; lanes &= lanes - 1) {
        unsigned lane = __builtin_ctz(lanes);
        set_grade(grades, 1U << lane, grade_of(slice, lane, blocks[lane]));
    }
}

/* Copies */

static uint32_t copies_like(const struct slice *slice, unsigned copy)
{
    uint32_t alike = 1U << copy;
    for (uint32_t left = slice->present & ~alike; left; left &= left - 1)
        if (memcmp(slice->blocks[copy], slice->blocks[__builtin_ctz(left)], BLOCK_BYTES) == 0)
            alike |= 1U << __builtin_ctz(left);
    return alike;
}

static void solve_without_copies(struct slice *slice)
{
    uint32_t all = first_bits(slice->layout->copies);
    for (unsigned copy = 0; copy < slice->layout->copies; copy++)
        make_stand_in(slice->blocks[copy]);
    enum grade grade = grade_of(slice, 0, slice->blocks[0]);
    slice->is_settled = grade >= GRADE_WILL_DO;
    slice->can_fill = grade != GRADE_UNSURE;
    slice->lost = slice->is_settled ? 0 : all;
    slice->unmarked = slice->can_fill ? 0 : all;
}

static void solve_copies(struct slice *slice)
{
    uint32_t all = first_bits(slice->layout->copies), chosen = 0;
    struct grades stored = {0};
    enum grade best = GRADE_WRONG;
    bool has_majority = false;
    for (uint32_t left = slice->present, alike; left; left &= ~alike) {
        alike = copies_like(slice, __builtin_ctz(left));
        enum grade grade = grade_of(slice, 0, slice->blocks[__builtin_ctz(left)]);
        bool is_majority = slice->outvotes && 2 * count_of(alike) > count_of(slice->present);
        set_grade(&stored, alike, grade);
        if (!chosen || grade > best || (grade == best && is_majority)) {
            chosen = alike;
            best = grade;
            has_majority = is_majority;
        }
    }
    uint32_t rivals = stored.of[best] & ~chosen;
    bool is_undecided = best == GRADE_UNSURE && rivals && !has_majority;
    slice->matching = best == GRADE_MATCHES ? all : 0;
    slice->lost = best == GRADE_WRONG ? all : 0;
    slice->disputed = is_undecided && !slice->data_wins ? all : 0;
    slice->is_settled = !slice->lost && !slice->disputed;
    slice->can_fill = true;
    slice->corrected = slice->present & ~chosen & (slice->is_settled ? all : ~rivals);
    slice->blamed = stored.of[GRADE_WRONG] | (is_undecided ? 0 : stored.of[GRADE_UNSURE] & ~chosen);
    /* Copies that are wrong alike were written so. */
    if (slice->lost && count_of(chosen) > 1)
        slice->blamed &= ~chosen;
    slice->blamed = without_stand_ins(slice, slice->blamed);
    for (uint32_t left = slice->corrected | (all & ~slice->present); left; left &= left - 1)
        memcpy(slice->blocks[__builtin_ctz(left)], slice->blocks[__builtin_ctz(chosen)],
               BLOCK_BYTES);
}

/* Stripes */

/* What the stripe would be if as many lanes as it has parity were computed from the others. */
struct candidate {
    alignas(CACHE_LINE_BYTES) uint8_t computed[PARITY_LANES_MAX][BLOCK_BYTES];
    uint32_t left_out;
    uint32_t differing; /* present, but not as computed */
    struct grades grades;
};

static uint32_t data_lanes_of(const struct slice *slice)
{
    return first_bits(slice->layout->data_lanes);
}

static uint32_t absent_lanes(const struct slice *slice)
{
    return first_bits(slice->layout->columns) & ~slice->present;
}

static void compute_candidate(const struct slice *slice, const struct grades *stored,
                              uint32_t left_out, struct candidate *candidate)
{
    assert(count_of(left_out) == slice->layout->parity_lanes);
    uint8_t *lanes[RAID_MEMBERS_MAX];
    memcpy(lanes, slice->blocks, sizeof lanes);
    unsigned count = 0;
    for (uint32_t left = left_out; left; left &= left - 1)
        lanes[__builtin_ctz(left)] = candidate->computed[count++];
    if (left_out & data_lanes_of(slice))
        parity_recover(slice->code, lanes, left_out, BLOCK_BYTES);
    else
        parity_compute(slice->code, lanes, BLOCK_BYTES);

    candidate->left_out = left_out;
    candidate->differing = 0;
    for (uint32_t left = left_out & slice->present; left; left &= left - 1) {
        unsigned lane = __builtin_ctz(left);
        if (memcmp(lanes[lane], slice->blocks[lane], BLOCK_BYTES) != 0)
            candidate->differing |= 1U << lane;
    }
    candidate->grades = *stored;
    grade_lanes(slice, lanes, (candidate->differing | ~slice->present) & data_lanes_of(slice),
                &candidate->grades);
}

static int surplus(uint32_t mask, uint32_t other)
{
    return (int)count_of(mask) - (int)count_of(other);
}

static void try_candidate(const struct slice *slice, const struct grades *stored, uint32_t left_out,
                          struct candidate *best)
{
    struct candidate next;
    compute_candidate(slice, stored, left_out, &next);
    int gain = surplus(best->grades.of[GRADE_WRONG], next.grades.of[GRADE_WRONG]);
    if (gain == 0)
        gain = surplus(next.grades.of[GRADE_MATCHES], best->grades.of[GRADE_MATCHES]);
    if (gain == 0 && slice->outvotes)
        gain = surplus(best->differing, next.differing);
    if (gain > 0)
        *best = next;
}

/* Leaves out each lane or pair that the parity can spare, bar those that are known to be right. */
static void search(const struct slice *slice, const struct grades *stored, struct candidate *best)
{
    uint32_t absent = absent_lanes(slice);
    bool spares_two = slice->layout->parity_lanes - count_of(absent) == 2;
    for (uint32_t left = slice->present & ~stored->of[GRADE_MATCHES]; left; left &= left - 1) {
        uint32_t one = 1U << __builtin_ctz(left);
        if (!spares_two)
            try_candidate(slice, stored, absent | one, best);
        for (uint32_t rest = left & ~one; spares_two && rest; rest &= rest - 1)
            try_candidate(slice, stored, one | 1U << __builtin_ctz(rest), best);
    }
}

static void take_lanes(struct slice *slice, const struct candidate *candidate, uint32_t lanes)
{
    unsigned count = 0;
    for (uint32_t left = candidate->left_out; left; left &= left - 1, count++)
        if (lanes >> __builtin_ctz(left) & 1)
            memcpy(slice->blocks[__builtin_ctz(left)], candidate->computed[count], BLOCK_BYTES);
}

static bool is_any_lane_needed(const struct slice *slice)
{
    alignas(CACHE_LINE_BYTES) uint8_t nonsense[BLOCK_BYTES];
    make_stand_in(nonsense);
    for (unsigned lane = 0; lane < slice->layout->data_lanes; lane++)
        if (grade_of(slice, lane, nonsense) != GRADE_WILL_DO)
            return true;
    return false;
}

/* Too many lanes are absent for the parity to be of any use. */
static void solve_without_parity(struct slice *slice, const struct grades *stored)
{
    uint32_t absent = absent_lanes(slice), data = data_lanes_of(slice);
    for (uint32_t left = absent & data; left; left &= left - 1)
        make_stand_in(slice->blocks[__builtin_ctz(left)]);
    struct candidate made;
    struct grades grades = *stored;
    grade_lanes(slice, slice->blocks, absent & data, &grades);
    uint32_t present = slice->present;
    slice->present |= data;
    compute_candidate(slice, &grades, first_bits(slice->layout->columns) & ~data, &made);
    slice->present = present;

    slice->matching = grades.of[GRADE_MATCHES];
    slice->unmarked = grades.of[GRADE_UNSURE] & absent;
    slice->lost = grades.of[GRADE_WRONG] | slice->unmarked;
    slice->is_settled = !slice->lost;
    /* A lane with no sum might later be reconstructed from a stand-in, and nobody would know. */
    slice->can_fill = slice->is_settled || !grades.of[GRADE_UNSURE];
    slice->corrected = slice->is_settled ? made.differing : 0;
    slice->blamed = without_stand_ins(slice, stored->of[GRADE_WRONG]);
    take_lanes(slice, &made, absent | slice->corrected);
}

static void solve_with_parity(struct slice *slice, const struct grades *stored)
{
    const struct layout *layout = slice->layout;
    uint32_t absent = absent_lanes(slice), data = data_lanes_of(slice), left_out = absent;
    for (unsigned lane = layout->columns - 1; count_of(left_out) < layout->parity_lanes; lane--)
        left_out |= 1U << lane;
    struct candidate best;
    compute_candidate(slice, stored, left_out, &best);
    uint32_t wrong_at_first = best.grades.of[GRADE_WRONG];
    if (best.differing && (slice->grade || slice->outvotes))
        search(slice, stored, &best);

    /* A computed lane that passes a check, or equals a spare one, vouches for all its sources. */
    const uint32_t *lanes = best.grades.of;
    bool is_proven = lanes[GRADE_MATCHES] & (absent | best.differing) ||
                     surplus(wrong_at_first, lanes[GRADE_WRONG]) > 0 ||
                     ((slice->outvotes || !best.differing) &&
                      count_of(slice->present & ~best.differing) > layout->data_lanes);
    slice->matching = lanes[GRADE_MATCHES];
    slice->unmarked = lanes[GRADE_WRONG] && !is_proven ? lanes[GRADE_UNSURE] & absent : 0;
    slice->lost = lanes[GRADE_WRONG] | slice->unmarked;
    if (!is_proven && !slice->lost && best.differing && !slice->data_wins)
        slice->disputed = lanes[GRADE_UNSURE];
    slice->is_settled = is_proven || (!slice->lost && !slice->disputed);
    slice->can_fill = !slice->unmarked;
    slice->corrected = slice->is_settled ? best.differing : 0;

    uint32_t blamed = stored->of[GRADE_WRONG];
    if (is_proven)
        blamed = (blamed | stored->of[GRADE_UNSURE]) & slice->corrected;
    if (slice->corrected & ~data && (is_proven || slice->matching == data) &&
        is_any_lane_needed(slice))
        blamed |= slice->corrected & ~data;
    slice->blamed = without_stand_ins(slice, blamed);
    take_lanes(slice, &best, absent | slice->corrected);
}

void slice_solve(struct slice *slice)
{
    if (!slice->layout->parity_lanes) {
        (slice->present ? solve_copies : solve_without_copies)(slice);
        return;
    }
    struct grades stored = {0};
    grade_lanes(slice, slice->blocks, slice->present & data_lanes_of(slice), &stored);
    if (count_of(absent_lanes(slice)) > slice->layout->parity_lanes)
        solve_without_parity(slice, &stored);
    else
        solve_with_parity(slice, &stored);
}
