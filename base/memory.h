/*
 * Allocation for the server's own, bounded bookkeeping. When that fails there is no useful way to
 * go on, so these log the cause and abort; the journal holds every answered write. Memory whose
 * size a client or the configuration chooses comes from malloc() or try_alloc_aligned() instead,
 * and its failure is reported.
 */
#pragma once

#include <stdlib.h>

#include "base/util.h"

#define NEVER_NULL __attribute__((returns_nonnull, warn_unused_result))

NEVER_NULL void *must_calloc(size_t count, size_t size);
NEVER_NULL void *must_realloc(void *memory, size_t count, size_t size);
NEVER_NULL char *must_strdup(const char *text);
NEVER_NULL PRINTF_LIKE(1, 2) char *must_asprintf(const char *format, ...);
/* Zeroed, for structures that keep their fields on cache lines of their own. */
NEVER_NULL void *must_calloc_lines(size_t count, size_t size);

/* Aligned for direct I/O, not zeroed, released with free(). */
NEVER_NULL void *must_alloc_aligned(size_t size);
/* Straight from the system, for munmap(). */
void *must_map(size_t size);

#define HUGE_PAGE_BYTES (2 * MIB)
/* The same, aligned to a huge page. */
void *must_map_at_huge_page(size_t size);
void *try_alloc_aligned(size_t size);

static inline void free_pointee(void *pointer)
{
    free(*(void **)pointer);
}

/* Frees a local pointer at scope exit. */
#define AUTO_FREE __attribute__((cleanup(free_pointee)))
