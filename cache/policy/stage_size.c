#include "cache/policy/stage_size.h"

#include <math.h>
#include <string.h>

/*
 * The odds at which a guess pays. An HDD transfers a track in a tenth of the time that it takes to
 * find one, and the track also pushes another out of RAM. An SSD saves little more than a command.
 */
#define ODDS_ON_HDD 0.2
#define ODDS_ON_SSD 0.7

#define MADE_REMEMBERED 256U
/* A guess with no record counts as a little worse than the one nearer to the miss. */
#define PRIOR_WEIGHT 4
#define PRIOR_DECAY 0.8
/* Now and then a miss reaches one guess further, to see whether that has begun to pay. The further
 * it was from paying, the longer the wait. */
#define EXPLORE_PERIOD_MIN 16

_Static_assert(UINT8_MAX > STAGE_CONTEXTS * STAGE_GUESSES, "a guess is named in one byte");

void stage_size_init(struct stage_size *size, enum stage_size_variant variant)
{
    *size = (struct stage_size){.variant = variant};
}

void stage_size_configure(struct stage_size *size, enum stage_size_variant variant)
{
    size->variant = variant;
}

void stage_size_reset(struct stage_size *size)
{
    memset(size->contexts, 0, sizeof size->contexts);
}

/* By powers of two of the run's size, and by whether the read began it. */
static unsigned context_of(const struct stage_miss *miss)
{
    const unsigned sizes = STAGE_CONTEXTS / 2;
    bool continues = miss->run_requests > 1;
    unsigned scaled = continues ? miss->run_segments / 4 : miss->run_segments;
    unsigned power = 31 - (unsigned)__builtin_clz(scaled | 1);
    return continues * sizes + min_u64(power, sizes - 1);
}

static double odds_of(const struct stage_score *score, double nearer_odds)
{
    return (score->used + PRIOR_WEIGHT * PRIOR_DECAY * nearer_odds) / (score->made + PRIOR_WEIGHT);
}

/* How many guesses in a row pay, from `score` on. Raises `*best_refused` to the odds of the next.
 */
static unsigned reach(const struct stage_score *score, int step, unsigned most, double needed,
                      double *best_refused)
{
    double odds = 1;
    for (unsigned count = 0; count < most; count++) {
        odds = odds_of(&score[step * (int)count], odds);
        if (odds < needed) {
            *best_refused = fmax(*best_refused, odds);
            return count;
        }
    }
    return most;
}

static void note_made(struct stage_score *score)
{
    if (++score->made < MADE_REMEMBERED)
        return;
    score->made /= 2;
    score->used /= 2;
}

static struct stage_plan adapt(struct stage_size *size, const struct stage_miss *miss)
{
    struct stage_plan plan = {.context = context_of(miss)};
    struct stage_context *context = &size->contexts[plan.context];
    struct stage_score *own = &context->scores[STAGE_BEFORE_MAX];
    double needed = fmax(miss->rotational ? ODDS_ON_HDD : ODDS_ON_SSD, miss->track_price);
    double refused = 0;

    plan.tracks_before = reach(own - 1, -1, STAGE_BEFORE_MAX, needed, &refused);
    plan.tracks_after = reach(own + 1, 1, STAGE_AFTER_MAX, needed, &refused);
    plan.whole_track =
        reach(own, 1, 1, needed, &refused) || plan.tracks_before || plan.tracks_after;
    if (++context->misses * refused >= needed * EXPLORE_PERIOD_MIN) {
        context->misses = 0;
        plan.whole_track = true;
        plan.tracks_before = min_u64(plan.tracks_before + 1, STAGE_BEFORE_MAX);
        plan.tracks_after = min_u64(plan.tracks_after + 1, STAGE_AFTER_MAX);
    }
    for (struct stage_score *score = own - plan.tracks_before;
         plan.whole_track && score <= own + plan.tracks_after; score++)
        note_made(score);
    return plan;
}

struct stage_plan stage_size_plan(struct stage_size *size, const struct stage_miss *miss)
{
    struct stage_plan plan = {.whole_track = size->variant == STAGE_SIZE_TRACK};
    if (size->variant == STAGE_SIZE_ADAPTIVE)
        plan = adapt(size, miss);
    size->counts.misses++;
    size->counts.whole_tracks += plan.whole_track;
    size->counts.neighbours += plan.tracks_before + plan.tracks_after;
    return plan;
}

/* The rest of a track may save several misses. A neighbour saves one: that would have staged it
 * all. */
void stage_size_note_read(struct stage_size *size, struct read_node *node, uint16_t segments)
{
    bool saves_a_miss = node->guess && segments & ~node->used;
    node->used |= segments;
    if (!saves_a_miss)
        return;
    unsigned context = (node->guess - 1U) / STAGE_GUESSES,
             place = (node->guess - 1U) % STAGE_GUESSES;
    struct stage_score *score = &size->contexts[context].scores[place];
    score->used += score->used < TRACK_SEGMENTS * MADE_REMEMBERED;
    if (place == STAGE_BEFORE_MAX) {
        size->counts.whole_track_hits++;
    } else {
        size->counts.neighbour_hits++;
        node->guess = 0;
    }
}

void stage_size_add_figures(const struct stage_size *size, struct stage_size_figures *sum)
{
    sum->misses += size->counts.misses;
    sum->whole_tracks += size->counts.whole_tracks;
    sum->neighbours += size->counts.neighbours;
    sum->whole_track_hits += size->counts.whole_track_hits;
    sum->neighbour_hits += size->counts.neighbour_hits;
}

void stage_size_report(const struct stage_size_figures *figures, struct stats_sink *sink)
{
    stats_counter(sink, "random_stages", figures->misses);
    stats_counter(sink, "whole_track_stages", figures->whole_tracks);
    stats_counter(sink, "whole_track_hits", figures->whole_track_hits);
    stats_counter(sink, "neighbour_tracks", figures->neighbours);
    stats_counter(sink, "neighbour_hits", figures->neighbour_hits);
}
