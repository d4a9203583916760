/* The command line of `strided replay`. */
#pragma once

#include <stdio.h>

#include "replay/formats.h"
#include "replay/play.h"
#include "replay/workloads.h"

#define SWEEP_VALUES_MAX 16U
#define SWEEP_RUNS_MAX 1024U

/* What may be given as a list. Every combination is played. */
enum axis_kind {
    AXIS_RAM,
    AXIS_SSD,
    AXIS_JOURNAL,
    AXIS_POLICIES, /* one for each enum policy_kind from here on */
    AXIS_COUNT = AXIS_POLICIES + POLICY_KIND_COUNT,
};

struct axis {
    uint64_t values[SWEEP_VALUES_MAX];
    unsigned count;
};

struct replay_options {
    const char *path; /* or NULL, with a workload */
    const struct workload *workload;
    enum trace_format format;
    uint64_t limit, seed, region_bytes;
    struct axis axes[AXIS_COUNT];
    struct play_setup common; /* what is on no axis */
    bool baselines, json, quiet, help;
    const char *svg_path;
};

int replay_options_parse(struct replay_options *options, int argc, char **argv,
                         struct error *error);
void replay_options_print_help(FILE *to);
const char *axis_name(enum axis_kind kind);
