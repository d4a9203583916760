/*
 * Checks what a window has read against its sums. Where that leaves a doubt, it reads the whole
 * slice, solves it (slice.h), repairs the members that were wrong, and leaves the findings in the
 * strips. Only slices in which some block is `needed` are looked at.
 */
#pragma once

#include "backend/rank/window.h"

/* Which slices are examined whole, beside those with a block that could not be read. */
enum verify_depth {
    VERIFY_MISMATCHED, /* a block has a sum, and does not match it */
    VERIFY_UNMATCHED,  /* also where it has none, if the rank has sums at all */
    VERIFY_EVERYTHING,
};

enum verify_sums {
    VERIFY_BY_KEEPER,   /* with the rank's callbacks. The caller claims the rows. */
    VERIFY_BY_GIVEN,    /* by window->sums alone, which a write may have outdated */
    VERIFY_AFTER_CRASH, /* by none: redundancy is made to follow the data */
};

enum verify_repairs {
    REPAIR_ALL,
    REPAIR_UNREADABLE,
    REPAIR_NOTHING,
};

struct verify_rules {
    enum verify_depth depth;
    enum verify_sums sums;
    enum verify_repairs repairs;
};

/* In blocks. window_verify() adds to them. */
struct verify_counts {
    uint64_t mismatched; /* wrong on a member, though the redundancy had it right */
    uint64_t unreadable, lost, disputed;
};

/* The sum of the first block of a data lane in window->sums. */
static inline uint32_t *window_sums(struct window *window, unsigned index, unsigned lane)
{
    return &window->sums[(index * window->rank->layout.data_lanes + lane) * STRIP_BLOCKS];
}

static inline uint64_t window_offset(const struct window *window, unsigned index, unsigned lane)
{
    return (window->rows[index] * window->rank->layout.data_lanes + lane) * STRIP_BYTES;
}

/* Asks the keeper for the sums of the rows that need a block. The caller holds no `flux`. */
int window_load_sums(struct window *window);
/* After window_finish_reads(). Repairs are durable when it returns. */
void window_verify(struct window *window, struct verify_rules rules, struct verify_counts *counts);
/* Writes each strip's `to_repair`, and flushes. */
void window_repair(struct window *window);
/* Waits for the reads, and verifies them by the keeper. Fails only if that has no sums to give. */
int window_finish_verified(struct window *window, struct verify_rules rules,
                           struct verify_counts *counts);
