/*
 * How much to stage around a miss.
 *
 * Once a disk has found a place, more data from there costs little. Whether it pays depends on
 * whether clients come back for it, so this watches a sample of recent misses and counts which of
 * their surroundings are read afterwards, staged or not.
 *
 * Tracks are numbered in the order in which they lie on the rank; track ids will do. All tracks of
 * one aligned MiB must go to the same `struct stage_size`. The caller serializes all calls on it.
 */
#pragma once

#include "base/stats.h"
#include "cache/policy/variants.h"

#define STAGE_NEIGHBOURS_MAX 15U /* on each side */

/*
 * The caller stages the neighbours whole, as ARRIVAL_NEIGHBOUR, in the same device read. It stops
 * on each side where the tracks no longer adjoin, and leaves out cached ones at the ends.
 */
struct stage_plan {
    bool whole_track; /* else only the segments asked for */
    unsigned tracks_before, tracks_after;
};

/* Sums over any number of `struct stage_size`. */
struct stage_size_figures {
    uint64_t misses, whole_tracks, neighbours;
};

struct stage_size {
    enum stage_size_variant variant;
    struct stage_size_figures counts;
};

/* `cache_bytes` is this one's share of RAM and the stride log together. */
void stage_size_init(struct stage_size *size, enum stage_size_variant variant,
                     uint64_t cache_bytes);
void stage_size_configure(struct stage_size *size, enum stage_size_variant variant,
                          uint64_t cache_bytes);
/* Starts the adaptation afresh. */
void stage_size_reset(struct stage_size *size);

/* For each track of each read by a client, hit or miss, with a mask of the segments asked for. */
void stage_size_note_read(struct stage_size *size, uint64_t track, uint16_t segments);
/*
 * After that, once for each read that is not sequential and must go to a rank for the tracks from
 * `first` to `last`. What the stride log or the journal can serve is no such miss. Ask the
 * `struct stage_size` of `first`.
 */
struct stage_plan stage_size_plan(struct stage_size *size, uint64_t first, uint64_t last,
                                  bool rotational);

void stage_size_add_figures(const struct stage_size *size, struct stage_size_figures *sum);
void stage_size_report(const struct stage_size_figures *figures, struct stats_sink *sink);
