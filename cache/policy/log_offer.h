/*
 * Which segments of a track that leaves RAM are offered to the stride log: all that were staged, or
 * only those that a client used.
 *
 * Keeping all saves later misses in the same tracks, but fills the log several times as fast. Which
 * weighs more depends on the load and on the log's size, so both rules are played out on a sample
 * of the tracks, each against an LRU list of the log's size in scale, and their misses decide.
 *
 * The caller serializes all calls on one `struct log_offer`.
 */
#pragma once

#include "base/list.h"
#include "base/stats.h"
#include "cache/policy/variants.h"

#define OFFER_SAMPLES 1024U

enum offer_rule {
    OFFER_RULE_ALL,
    OFFER_RULE_USED,
    OFFER_RULE_COUNT,
};

struct offer_sample {
    uint64_t track;
    struct list links[OFFER_RULE_COUNT];
    uint16_t held[OFFER_RULE_COUNT]; /* segments; if not 0, it is on that rule's list */
};

/* Sums over any number of `struct log_offer`. */
struct log_offer_figures {
    uint64_t unused_offered_segments, unused_dropped_segments;
};

struct log_offer {
    enum log_offer_variant variant;
    uint64_t sample_period;
    uint64_t capacity; /* of each trial, in segments */
    struct offer_trial {
        struct list samples; /* the oldest first */
        uint64_t segments;
        unsigned misses; /* lately, where the other rule hit */
    } trials[OFFER_RULE_COUNT];
    struct offer_sample samples[OFFER_SAMPLES];
    struct log_offer_figures counts;
};

/* `log_bytes` is this one's share of the stride log. */
void log_offer_init(struct log_offer *offer, enum log_offer_variant variant, uint64_t log_bytes);
/* Both start the adaptation afresh. */
void log_offer_configure(struct log_offer *offer, enum log_offer_variant variant,
                         uint64_t log_bytes);
void log_offer_reset(struct log_offer *offer);
/* Returns the part of `present` to offer. Both are masks of segments. */
uint16_t log_offer_choose(struct log_offer *offer, uint64_t track, uint16_t present, uint16_t used);

void log_offer_add_figures(const struct log_offer *offer, struct log_offer_figures *sum);
void log_offer_report(const struct log_offer_figures *figures, struct stats_sink *sink);
