/*
 * A few rows of a rank in memory. Its user adds rows, says which blocks it needs, reads, changes
 * strips, and writes. A column's strips lie side by side, so neighbouring rows share one I/O.
 */
#pragma once

#include "backend/rank/internal.h"

#define WINDOW_STRIPS 64

struct strip {
    uint8_t *data;
    /* Set by the user. */
    block_mask needed;
    sector_mask changed; /* to be written */
    sector_mask known;   /* as on the member, so it may be written to join two changes */
    /* Set by reading. */
    block_mask wanted; /* from the member itself */
    block_mask valid;  /* read or reconstructed */
    block_mask unreadable, reconstructed;
    /* Set by verifying. The four of data have the meanings of slice.h. */
    block_mask examined, unsettled; /* the same in all strips of a set */
    block_mask matching, lost, unmarked, disputed;
    block_mask to_repair;
};

/* The blocks that came from the member itself. */
static inline block_mask strip_present_blocks(const struct strip *strip)
{
    return strip->valid & ~strip->reconstructed;
}

/* Covers strips of one column, from the row at index `first`. */
struct window_io {
    struct member_io member_io;
    unsigned column, first;
};

struct window {
    struct rank *rank;
    unsigned capacity, count;
    uint64_t rows[WINDOW_STRIPS]; /* ascending */
    struct strip strips[WINDOW_STRIPS];
    uint8_t *memory;
    uint32_t sums[WINDOW_STRIPS * STRIP_BLOCKS]; /* of the data, row after row; see verify.h */

    enum io_class class;
    unsigned depth;
    uint32_t distrusted; /* members that are not to be read */
    bool skips_members;  /* its writes are for their successors alone */
    uint32_t written;    /* members that writes went to since the last window_reset() */

    struct window_io *ios;
    size_t io_count, io_capacity;
    bool busy; /* `latch` is in use */
    struct latch latch;
    struct completion completion; /* of all that was submitted */
    _Atomic size_t pending;
    bool in_flux;
    struct range_hold flux;
};

/* Holds `rows` rows, or as many as fit. */
struct window *window_create(struct rank *rank, uint64_t rows);
void window_destroy(struct window *window);
/* One of the rank's own. The caller holds `window_use`. */
struct window *rank_window(struct rank *rank, unsigned index);
/* Waits for its I/O and empties it. */
void window_reset(struct window *window, enum io_class class, unsigned depth);
/* Returns the row's index. */
unsigned window_add_row(struct window *window, uint64_t row);

static inline struct strip *window_strip(struct window *window, unsigned index, unsigned column)
{
    return &window->strips[column * window->capacity + index];
}

/* The first copy of a lane. */
static inline struct strip *window_lane(struct window *window, unsigned index, unsigned lane)
{
    return window_strip(window, index,
                        layout_column(&window->rank->layout, window->rows[index], lane));
}

/* Points at one block in each lane, for the parity functions. */
void window_point_lanes(struct window *window, unsigned index, unsigned block, uint8_t **lanes);

/*
 * Adds I/O for sectors of a strip. It extends the last one where the two meet both on the member
 * and in memory.
 */
void window_queue(struct window *window, enum io_kind kind, unsigned index, unsigned column,
                  struct run sectors);
/* Submits what is queued. */
void window_submit(struct window *window);
/* A member that failed a write has been dropped when this returns. */
void window_wait(struct window *window);

/* With `in_flux` it holds rank->flux for its rows until the last write has ended. */
void window_start_writes(struct window *window, bool in_flux);

/* window_read.c */

void window_start_reads(struct window *window);
/* Waits, and reconstructs the needed blocks that members could not give. -EIO if one is lacking. */
int window_finish_reads(struct window *window);
/* Reads the `examined` blocks from every member that has not yet been asked, and waits. */
void window_read_examined(struct window *window);
