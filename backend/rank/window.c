#include "backend/rank/window.h"

#include <assert.h>

#include "base/memory.h"
#include "base/scratch.h"

/* Large enough to stream, and small enough that a client's read does not wait long behind it. */
#define IO_BYTES_MAX MIB

static size_t memory_bytes(const struct window *window)
{
    return window->capacity * window->rank->layout.columns * STRIP_BYTES;
}

struct window *window_create(struct rank *rank, uint64_t rows)
{
    struct window *window = must_calloc(1, sizeof *window);
    window->rank = rank;
    window->capacity = min_u64(rows, WINDOW_STRIPS / rank->layout.columns);
    window->memory = scratch_take(memory_bytes(window));
    return window;
}

void window_destroy(struct window *window)
{
    if (!window)
        return;
    window_wait(window);
    free(window->ios);
    scratch_give(window->memory, memory_bytes(window));
    free(window);
}

void window_reset(struct window *window, enum io_class class, unsigned depth)
{
    window_wait(window);
    window->count = window->io_count = 0;
    window->distrusted = window->written = 0;
    window->skips_members = false;
    window->class = class;
    window->depth = depth;
}

unsigned window_add_row(struct window *window, uint64_t row)
{
    assert(window->count < window->capacity && row < window->rank->layout.rows);
    unsigned index = window->count++;
    window->rows[index] = row;
    for (unsigned column = 0; column < window->rank->layout.columns; column++) {
        struct strip *strip = window_strip(window, index, column);
        *strip = (struct strip){.data = window->memory + (strip - window->strips) * STRIP_BYTES};
    }
    return index;
}

void window_point_lanes(struct window *window, unsigned index, unsigned block, uint8_t **lanes)
{
    for (unsigned lane = 0; lane < window->rank->layout.columns; lane++)
        lanes[lane] = window_lane(window, index, lane)->data + block * BLOCK_BYTES;
}

static void count_down(struct window *window)
{
    if (--window->pending > 0)
        return;
    if (window->in_flux)
        range_lock_release(&window->rank->flux, &window->flux);
    completion_finish(&window->completion, 0);
}

static void on_io_done(struct completion *completion)
{
    count_down(completion->context);
}

void window_queue(struct window *window, enum io_kind kind, unsigned index, unsigned column,
                  struct run sectors)
{
    const struct layout *layout = &window->rank->layout;
    unsigned member = layout_member(layout, window->rows[index], column);
    struct device_io io = {
        .kind = kind,
        .class = window->class,
        .depth = window->depth,
        .offset = layout_member_offset(layout, window->rows[index], member) +
                  sectors.first * SECTOR_BYTES,
        .length = sectors.count * SECTOR_BYTES,
        .data = window_strip(window, index, column)->data + sectors.first * SECTOR_BYTES,
    };
    if (window->io_count > 0) {
        struct member_io *last = &window->ios[window->io_count - 1].member_io;
        if (last->member == member && last->io.offset + last->io.length == io.offset &&
            (uint8_t *)last->io.data + last->io.length == io.data &&
            last->io.length + io.length <= IO_BYTES_MAX) {
            last->io.length += io.length;
            return;
        }
    }
    if (window->io_count == window->io_capacity) {
        window->io_capacity = max_u64(16, 2 * window->io_capacity);
        window->ios = must_realloc(window->ios, window->io_capacity, sizeof *window->ios);
    }
    window->ios[window->io_count++] = (struct window_io){
        .member_io = {.io = io,
                      .rank = window->rank,
                      .member = member,
                      .skips_member = window->skips_members && kind == IO_WRITE,
                      .completion = {.done = on_io_done, .context = window}},
        .column = column,
        .first = index,
    };
}

void window_submit(struct window *window)
{
    assert(!window->busy);
    window->busy = true;
    latch_init(&window->latch);
    latch_expect(&window->latch, &window->completion);
    window->pending = window->io_count + 1;
    for (size_t i = 0; i < window->io_count; i++)
        member_submit(&window->ios[i].member_io);
    count_down(window);
}

void window_wait(struct window *window)
{
    if (window->busy)
        latch_finish(&window->latch);
    window->busy = window->in_flux = false;
}

/* Whether known sectors lead from the start of the strip at `index` to a change. */
static bool leads_to_change(struct window *window, unsigned index, unsigned column)
{
    for (; index < window->count && window->rows[index] == window->rows[index - 1] + 1; index++) {
        const struct strip *strip = window_strip(window, index, column);
        sector_mask gaps = ~(strip->known | strip->changed);
        if (strip->changed)
            return !gaps || mask_first(strip->changed) < mask_first(gaps);
        if (gaps)
            break;
    }
    return false;
}

/* Writes the changed sectors, and the known ones that join two of them. */
static void queue_column_writes(struct window *window, unsigned column)
{
    bool joined = false; /* a write runs up to this strip's start, and is to go on */
    for (unsigned index = 0; index < window->count; index++) {
        const struct strip *strip = window_strip(window, index, column);
        sector_mask left = strip->known | strip->changed;
        struct run run;
        while (mask_take_run(&left, &run)) {
            sector_mask changed = strip->changed & mask_of_run(run.first, run.count);
            if (!changed && !joined)
                continue;
            unsigned first = joined ? 0 : mask_first(changed);
            joined = run.first + run.count == TRACK_SECTORS &&
                     leads_to_change(window, index + 1, column);
            unsigned end = joined ? TRACK_SECTORS : mask_last(changed) + 1;
            window_queue(window, IO_WRITE, index, column, (struct run){first, end - first});
        }
    }
}

void window_start_writes(struct window *window, bool in_flux)
{
    window->io_count = 0;
    for (unsigned column = 0; column < window->rank->layout.columns; column++)
        queue_column_writes(window, column);
    for (size_t i = 0; i < window->io_count; i++)
        window->written |= 1U << window->ios[i].member_io.member;
    window->in_flux = in_flux && window->io_count > 0;
    if (window->in_flux)
        range_lock_take(&window->rank->flux, &window->flux, window->rows[0],
                        window->rows[window->count - 1], false);
    window_submit(window);
}

struct window *rank_window(struct rank *rank, unsigned index)
{
    if (!rank->windows[index])
        rank->windows[index] = window_create(rank, WINDOW_STRIPS);
    return rank->windows[index];
}
