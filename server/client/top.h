/* `stridectl top`. */
#pragma once

#include "server/client/options.h"

/* On a terminal it runs until q; elsewhere it prints one screen, or as many as were asked for. */
int top_run(struct link *link, const struct client_options *options, struct error *error);

/* The replies to `status` and `stats` at one moment. */
struct top_sample {
    json_t *status, *stats;
    uint64_t taken_ns;
};

/* One screen of at most that size, with the rates from `before` to `now`. */
void top_draw(FILE *to, const struct top_sample *before, const struct top_sample *now,
              unsigned columns, unsigned rows);
