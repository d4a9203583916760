#include "cache/policy/stage_size.h"

void stage_size_init(struct stage_size *size, enum stage_size_variant variant, uint64_t cache_bytes)
{
    *size = (struct stage_size){0};
    stage_size_configure(size, variant, cache_bytes);
}

void stage_size_configure(struct stage_size *size, enum stage_size_variant variant,
                          uint64_t cache_bytes)
{
    (void)cache_bytes;
    size->variant = variant;
}

void stage_size_reset(struct stage_size *size)
{
    (void)size;
}

void stage_size_note_read(struct stage_size *size, uint64_t track, uint16_t segments)
{
    (void)size, (void)track, (void)segments;
}

struct stage_plan stage_size_plan(struct stage_size *size, uint64_t first, uint64_t last,
                                  bool rotational)
{
    (void)first, (void)last;
    struct stage_plan plan = {
        .whole_track = size->variant == STAGE_SIZE_TRACK ||
                       (size->variant == STAGE_SIZE_ADAPTIVE && rotational),
    };
    size->counts.misses++;
    size->counts.whole_tracks += plan.whole_track;
    size->counts.neighbours += plan.tracks_before + plan.tracks_after;
    return plan;
}

void stage_size_add_figures(const struct stage_size *size, struct stage_size_figures *sum)
{
    sum->misses += size->counts.misses;
    sum->whole_tracks += size->counts.whole_tracks;
    sum->neighbours += size->counts.neighbours;
}

void stage_size_report(const struct stage_size_figures *figures, struct stats_sink *sink)
{
    stats_counter(sink, "random_stages", figures->misses);
    stats_counter(sink, "whole_track_stages", figures->whole_tracks);
    stats_counter(sink, "neighbour_tracks", figures->neighbours);
}
