#include "cache/policy/amp.h"

#define GROUPS_MAX 8U /* one for each byte of `groups` */

void amp_start(struct stream_state *state, const struct amp_rules *rules, uint32_t reference)
{
    *state = (struct stream_state){
        .reference = reference,
        .amount = min_u64(STREAM_AMOUNT_FIRST, rules->tracks_max),
        .trigger = STREAM_TRIGGER_MIN,
    };
}

static unsigned group_count(const struct stream_state *state)
{
    return state->groups ? GROUPS_MAX - (unsigned)__builtin_clzll(state->groups) / 8 : 0;
}

/* One past the last track of the oldest group. */
static uint64_t oldest_group_end(const struct stream_state *state)
{
    uint64_t end = state->prestaged_end;
    for (uint64_t groups = state->groups; groups > UINT8_MAX; groups >>= 8)
        end -= groups & UINT8_MAX;
    return end;
}

static unsigned amount_max(const struct amp_rules *rules)
{
    return min_u64(STREAM_AMOUNT_MAX, rules->tracks_max);
}

static void change(struct stream_state *state, const struct amp_rules *rules, int amount,
                   int trigger)
{
    if (rules->variant == PRESTAGE_FIXED)
        return;
    amount += state->amount;
    trigger += state->trigger;
    state->amount = clamp_u64(amount < 0 ? 0 : amount, 1, amount_max(rules));
    state->trigger = max_u64(min_u64(trigger, rules->tracks_max), STREAM_TRIGGER_MIN);
}

/* One mishap shows in many reads. True for the first, which sets `counted_end` to `end`. */
static bool is_news(uint64_t *counted_end, uint64_t track, uint64_t end)
{
    if (track < *counted_end)
        return false;
    *counted_end = end;
    return true;
}

/* By the plain rule a stream regains in one group what a loss takes, and so never yields. */
static void shrink_for_loss(struct stream_state *state, const struct amp_rules *rules, int step)
{
    if (rules->variant == PRESTAGE_AMP)
        change(state, rules, -(int)max_u64(state->amount / 4, step),
               -(int)max_u64(state->trigger / 2, step));
    else
        change(state, rules, -step, -step);
}

/*
 * By the plain rule a stream reads 200 MiB before it is at full speed. By default it grows by
 * half until its first loss, and after each loss it rests until the lost groups are past.
 */
static int growth_of(const struct stream_state *state, const struct amp_rules *rules,
                     uint64_t track, unsigned value, int step)
{
    if (rules->variant != PRESTAGE_AMP)
        return step;
    if (!state->lost_end)
        return (int)max_u64(value / 2, step);
    return track < state->lost_end ? 0 : step;
}

/*
 * A stream that has its rank to itself needs a second group in flight, or the disks idle while it
 * reads the first. Disks that others keep busy are late however early they are asked, and only
 * larger groups relieve them, so there RAM goes to the amount first.
 */
static int trigger_growth_of(const struct stream_state *state, const struct amp_rules *rules,
                             const struct stream_read *read, int step)
{
    uint64_t track = read->offset / TRACK_BYTES;
    bool alone = track + read->backlog_tracks <= state->prestaged_end + state->amount / 2;
    if (rules->variant == PRESTAGE_AMP && !alone && state->amount < amount_max(rules) &&
        state->trigger >= state->amount / 4)
        return 0;
    bool leaps = alone && state->trigger < state->amount;
    return growth_of(state, rules, track, leaps ? state->trigger : 0, step);
}

static void adapt(struct stream_state *state, const struct amp_rules *rules,
                  const struct stream_read *read, bool lost, struct streams_figures *counts)
{
    int step = read->rotational ? 1 : 2;
    uint64_t track = read->offset / TRACK_BYTES;
    uint64_t last = (read->offset + read->length - 1) / TRACK_BYTES;
    bool was_prestaged = state->groups && last < state->prestaged_end;

    if ((lost || (was_prestaged && read->found == FOUND_MISS)) &&
        is_news(&state->lost_end, track, state->prestaged_end)) {
        counts->losses++;
        shrink_for_loss(state, rules, step);
    }
    if (state->groups && read->found == FOUND_MISS_STAGING &&
        is_news(&state->late_end, track, oldest_group_end(state))) {
        counts->late_stages++;
        change(state, rules, 0, trigger_growth_of(state, rules, read, step));
    }
    if (read->found == FOUND_CANDIDATE && is_news(&state->crowded_end, track, last + 1)) {
        counts->candidate_hits++;
        change(state, rules, -step, 0);
    }
    while (state->groups && last + 1 >= oldest_group_end(state)) {
        state->groups &= ~((uint64_t)UINT8_MAX << 8 * (group_count(state) - 1));
        change(state, rules, growth_of(state, rules, track, state->amount, step), 0);
    }
}

void amp_read(struct stream_state *state, const struct amp_rules *rules,
              const struct stream_read *read, bool lost, struct stream_advice *advice,
              struct streams_figures *counts)
{
    adapt(state, rules, read, lost, counts);

    uint64_t end = divide_up(read->offset + read->length, TRACK_BYTES);
    /* What follows a lost track is likely gone too, so prestaging starts again from here. */
    if (read->found == FOUND_MISS) {
        state->groups = 0;
        state->prestaged_end = end;
    }
    state->prestaged_end = max_u64(state->prestaged_end, end);
    advice->first_track = state->prestaged_end;

    while (end + state->trigger >= state->prestaged_end && group_count(state) < GROUPS_MAX) {
        state->groups = state->groups << 8 | state->amount;
        state->prestaged_end += state->amount;
        counts->groups++;
    }
    advice->track_count = state->prestaged_end - advice->first_track;
    counts->tracks += advice->track_count;
}
