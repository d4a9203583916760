/*
 * Buffers that last for one I/O. They come and go on many threads, and malloc would keep each
 * thread's peak resident for ever. Here, all that is not in use is at most SCRATCH_SPARE_BYTES.
 */
#pragma once

#include "base/util.h"

#define SCRATCH_SPARE_BYTES (16 * MIB)

/* Aligned to a segment. Never fails. */
void *scratch_take(size_t bytes);
/* With the size that was asked for. NULL is ignored. */
void scratch_give(void *buffer, size_t bytes);
