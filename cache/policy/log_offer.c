#include "cache/policy/log_offer.h"

#include <string.h>

/* Each trial has room for this many segments, so that sparse tracks seldom run out of samples. */
#define TRIAL_SEGMENTS (2 * OFFER_SAMPLES)
#define MISSES_REMEMBERED 64U
/* Keeping all also wears the SSDs several times as fast, so it must win clearly. */
#define ALL_HANDICAP 2U
#define WAYS 4U

void log_offer_init(struct log_offer *offer, enum log_offer_variant variant, uint64_t log_bytes)
{
    offer->counts = (struct log_offer_figures){0};
    log_offer_configure(offer, variant, log_bytes);
}

void log_offer_configure(struct log_offer *offer, enum log_offer_variant variant,
                         uint64_t log_bytes)
{
    offer->variant = variant;
    offer->sample_period = max_u64(divide_up(log_bytes / SEGMENT_BYTES, TRIAL_SEGMENTS), 1);
    offer->capacity = log_bytes / SEGMENT_BYTES / offer->sample_period;
    log_offer_reset(offer);
}

void log_offer_reset(struct log_offer *offer)
{
    memset(offer->samples, 0, sizeof offer->samples);
    for (unsigned rule = 0; rule < OFFER_RULE_COUNT; rule++) {
        offer->trials[rule] = (struct offer_trial){0};
        list_init(&offer->trials[rule].samples);
    }
}

static void drop(struct log_offer *offer, enum offer_rule rule, struct offer_sample *sample)
{
    if (!sample->held[rule])
        return;
    list_remove(&sample->links[rule]);
    offer->trials[rule].segments -= (unsigned)__builtin_popcount(sample->held[rule]);
    sample->held[rule] = 0;
}

static void keep(struct log_offer *offer, enum offer_rule rule, struct offer_sample *sample,
                 uint16_t segments)
{
    struct offer_trial *trial = &offer->trials[rule];
    segments |= sample->held[rule];
    drop(offer, rule, sample);
    if (!segments)
        return;
    sample->held[rule] = segments;
    trial->segments += (unsigned)__builtin_popcount(segments);
    list_append(&trial->samples, &sample->links[rule]);
    while (trial->segments > offer->capacity)
        drop(offer, rule, container_of(trial->samples.next - rule, struct offer_sample, links));
}

/* The track's sample, else a free one, else any. */
static struct offer_sample *sample_of(struct log_offer *offer, uint64_t track, uint64_t hash)
{
    struct offer_sample *set = &offer->samples[round_down(hash % OFFER_SAMPLES, WAYS)];
    struct offer_sample *spare = &set[hash % WAYS];
    for (struct offer_sample *sample = set; sample < set + WAYS; sample++) {
        if (sample->track == track)
            return sample;
        if (!sample->held[OFFER_RULE_ALL] && !sample->held[OFFER_RULE_USED])
            spare = sample;
    }
    for (unsigned rule = 0; rule < OFFER_RULE_COUNT; rule++)
        drop(offer, rule, spare);
    spare->track = track;
    return spare;
}

static void try_both(struct log_offer *offer, struct offer_sample *sample, uint16_t present,
                     uint16_t used)
{
    struct offer_trial *trials = offer->trials;
    bool all_missed = used & ~sample->held[OFFER_RULE_ALL];
    bool used_missed = used & ~sample->held[OFFER_RULE_USED];
    if (all_missed != used_missed &&
        ++trials[all_missed ? OFFER_RULE_ALL : OFFER_RULE_USED].misses == MISSES_REMEMBERED) {
        trials[OFFER_RULE_ALL].misses /= 2;
        trials[OFFER_RULE_USED].misses /= 2;
    }
    /* Where the log itself served the track, `present` hides what a miss would have staged. */
    keep(offer, OFFER_RULE_ALL, sample, all_missed ? UINT16_MAX : present);
    keep(offer, OFFER_RULE_USED, sample, used);
}

uint16_t log_offer_choose(struct log_offer *offer, uint64_t track, uint16_t present, uint16_t used)
{
    bool all = offer->variant == LOG_OFFER_ALL;
    if (offer->variant == LOG_OFFER_ADAPTIVE) {
        uint64_t hash = hash_u64(track);
        if ((hash >> 32) % offer->sample_period == 0)
            try_both(offer, sample_of(offer, track, hash), present, used);
        all = offer->trials[OFFER_RULE_ALL].misses * ALL_HANDICAP <=
              offer->trials[OFFER_RULE_USED].misses;
    }
    unsigned unused = (unsigned)__builtin_popcount(present & ~used);
    *(all ? &offer->counts.unused_offered_segments : &offer->counts.unused_dropped_segments) +=
        unused;
    return all ? present : present & used;
}

void log_offer_add_figures(const struct log_offer *offer, struct log_offer_figures *sum)
{
    sum->unused_offered_segments += offer->counts.unused_offered_segments;
    sum->unused_dropped_segments += offer->counts.unused_dropped_segments;
}

void log_offer_report(const struct log_offer_figures *figures, struct stats_sink *sink)
{
    stats_counter(sink, "unused_offered_bytes", figures->unused_offered_segments * SEGMENT_BYTES);
    stats_counter(sink, "unused_dropped_bytes", figures->unused_dropped_segments * SEGMENT_BYTES);
}
