/*
 * Each run has a process of its own, as there is no way back from the simulator's scheduler. So no
 * run can affect another, and as many go at once as there are cores.
 */
#pragma once

#include "replay/play.h"
#include "replay/progress.h"
#include "replay/trace.h"

/* Fills in a result for each setup. The caller has no other threads. */
int runs_play(const struct trace *trace, const struct play_setup *setups, size_t count,
              struct progress *progress, struct play_result *results, struct error *error);
