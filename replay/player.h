/* Plays a packed trace once, from a cold cache to a drained one. */
#pragma once

#include <stdatomic.h>

#include "replay/play.h"
#include "replay/trace.h"

/* Only under the simulator's scheduler. Keeps the number of requests that have begun in `begun`. */
int play(const struct trace *trace, const struct play_setup *setup, _Atomic uint64_t *begun,
         struct play_result *result, struct error *error);
