/* The rules by which one stream's amount and trigger distance adapt. Only streams.c needs this. */
#pragma once

#include "cache/policy/streams.h"

struct amp_rules {
    enum prestage_variant variant;
    unsigned tracks_max; /* for the amount, and for the trigger distance */
};

void amp_start(struct stream_state *state, const struct amp_rules *rules, uint32_t reference);
/* `lost` says that one of the stream's tracks was demoted unread since its last read. */
void amp_read(struct stream_state *state, const struct amp_rules *rules,
              const struct stream_read *read, bool lost, struct stream_advice *advice,
              struct streams_figures *counts);
