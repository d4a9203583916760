/*
 * How much to stage around a miss.
 *
 * Once a disk has found a place, more data from there costs little. Each such guess (the rest of
 * the track, or the Nth track before or after it) is made for as long as enough of its kind are
 * read while in RAM. The score is kept apart for each length of run that leads up to the miss, so
 * a lone request and the middle of a file get different answers.
 *
 * The caller serializes all calls on one `struct stage_size`.
 */
#pragma once

#include "cache/policy/read_lists.h"

#define STAGE_BEFORE_MAX 4U
#define STAGE_AFTER_MAX 15U
#define STAGE_GUESSES (STAGE_BEFORE_MAX + 1 + STAGE_AFTER_MAX)
#define STAGE_CONTEXTS 12U

/*
 * The caller stages the neighbours whole, as ARRIVAL_NEIGHBOUR, in the same device read. It stops
 * on each side where the tracks no longer adjoin, and leaves out what is cached.
 */
struct stage_plan {
    bool whole_track; /* else only the segments asked for */
    unsigned tracks_before, tracks_after;
    unsigned context;
};

/* Sums over any number of `struct stage_size`. */
struct stage_size_figures {
    uint64_t misses, whole_tracks, neighbours, whole_track_hits, neighbour_hits;
};

struct stage_size {
    enum stage_size_variant variant;
    struct stage_context {
        uint16_t misses; /* since one last reached further */
        struct stage_score {
            uint16_t made, used;
        } scores[STAGE_GUESSES];
    } contexts[STAGE_CONTEXTS];
    struct stage_size_figures counts;
};

void stage_size_init(struct stage_size *size, enum stage_size_variant variant);
void stage_size_configure(struct stage_size *size, enum stage_size_variant variant);
/* Starts the adaptation afresh. */
void stage_size_reset(struct stage_size *size);

struct stage_miss {
    unsigned run_requests, run_segments; /* as streams_read() reported them */
    bool rotational;
    /* read_lists_track_price(), or 0 if a stride log catches what RAM drops */
    double track_price;
};

/* Once for each read that is not sequential and must go to a rank. */
struct stage_plan stage_size_plan(struct stage_size *size, const struct stage_miss *miss);

/*
 * Names the guess that stages a track `distance` after (or, if negative, before) those that were
 * missed; 0 is the last missed track itself. The name is never 0. It goes into the track's `struct
 * read_node`.
 */
static inline uint8_t stage_plan_guess(const struct stage_plan *plan, int distance)
{
    return (uint8_t)(1 + plan->context * STAGE_GUESSES + STAGE_BEFORE_MAX + distance);
}

/* A client reads these segments of a track, which are in RAM or on their way. */
void stage_size_note_read(struct stage_size *size, struct read_node *node, uint16_t segments);

void stage_size_add_figures(const struct stage_size *size, struct stage_size_figures *sum);
void stage_size_report(const struct stage_size_figures *figures, struct stats_sink *sink);
