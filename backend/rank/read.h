/* Reads that need redundancy. They block, unlike rank_read(), which hands over to them. */
#pragma once

#include "backend/rank/internal.h"

/* Reads a range without the members in `distrusted`, and rewrites bad sectors on the way. */
int rank_read_carefully(struct rank *rank, enum io_class class, uint64_t offset, void *data,
                        size_t length, uint32_t distrusted);
/* Rewrites each copy that differs from `data`. The caller claims the rows. */
void rank_correct(struct rank *rank, uint64_t offset, void *data, size_t length);
