/*
 * What a trace is played on: simulated disks, and the server's engine on them with one volume that
 * is written in full. All data is zeros. These calls block, in virtual time.
 */
#pragma once

#include "replay/play.h"
#include "replay/trace.h"

struct machine;

/* `setup` must outlive it. */
int machine_start(const struct play_setup *setup, uint64_t span_bytes, struct machine **started,
                  struct error *error);
int machine_perform(struct machine *machine, const struct trace_request *request);
bool machine_is_drained(struct machine *machine);
/* Drains it, and adds the figures of its caches and disks to those of the host in `result`. */
int machine_finish(struct machine *machine, struct play_result *result, struct error *error);
void machine_destroy(struct machine *machine);
