/* The catalog of a pool of format 1, which docs/format/format-1.md describes. */
#pragma once

#include "backend/map/catalog.h"

/*
 * As catalog_load(), and writes as little. catalog_start() then converts the pool: it writes an
 * image beside the old checkpoints, and one update of the labels makes that count.
 */
int format1_load_catalog(struct pool *pool, uint64_t at_least, const struct catalog_hooks *hooks,
                         struct catalog **loaded, struct error *error);
