/* The runs that the options call for, and what came of them. */
#pragma once

#include "replay/options.h"
#include "replay/progress.h"

struct sweep_run {
    uint64_t values[AXIS_COUNT];
    struct play_result result;
};

struct sweep {
    const char *name; /* of the trace or workload */
    const struct trace *trace;
    const struct play_setup *common;
    struct play_result uncached;
    struct sweep_run *runs;
    size_t count;
    bool varies[AXIS_COUNT];
    bool baselines; /* each run after the first differs from that in one policy */
};

/* The caller frees `runs`, even after a failure. */
int sweep_play(struct sweep *sweep, const struct replay_options *options, const struct trace *trace,
               struct progress *progress, struct error *error);

struct run_text {
    char text[200];
};

/* "64 MiB" or "sarc". The texts live to the end of the calling expression. */
struct run_text sweep_value_text(const struct sweep_run *run, enum axis_kind kind);
/* What sets a run apart from the others, leaving out one axis (or none, with AXIS_COUNT). */
struct run_text sweep_label(const struct sweep *sweep, const struct sweep_run *run,
                            enum axis_kind except);

static inline double disk_seconds(const struct play_result *result)
{
    return (double)(result->disk_reads.busy_ns + result->disk_writes.busy_ns) / 1e9;
}

/* report.c. These leave errors in the stream. */
void report_table(const struct sweep *sweep, FILE *to);
void report_json(const struct sweep *sweep, FILE *to);
/* chart.c */
void chart_draw(const struct sweep *sweep, FILE *to);
