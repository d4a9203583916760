/*
 * Writing and checking all copies of a chunk at once. A rank that lags far behind the first is left
 * to finish alone, or a hung disk would pin the journal's tail for all ranks. It is busy until
 * then. These need `saving_lock`, and give a result for each copy: -EBUSY or -ETIMEDOUT for a
 * laggard.
 */
#pragma once

#include "backend/map/chunk.h"
#include "backend/map/internal.h"

/* Takes over `pages`, an aligned buffer. */
void copies_write(struct catalog *catalog, const struct chunk *chunk, uint32_t first,
                  uint32_t count, uint8_t *pages, int results[CHUNK_COPIES_MAX]);
/* A result above 0 is the number of pages that are damaged in that copy. */
void copies_check(struct catalog *catalog, const struct chunk *chunk, uint32_t first,
                  uint32_t count, int results[CHUNK_COPIES_MAX]);
