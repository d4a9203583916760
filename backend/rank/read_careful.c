/* Reads that reconstruct, and the repair of what they show to be wrong. */
#include <assert.h>
#include <inttypes.h>
#include <string.h>

#include "backend/rank/read.h"
#include "backend/rank/verify.h"
#include "base/log.h"

struct span {
    uint64_t offset;
    uint8_t *data;
    size_t length;
};

/* Is handed each copy of a fragment, and the fragment's place in the caller's memory. */
typedef void visit_strip(struct window *window, unsigned index, unsigned column,
                         struct fragment fragment, uint8_t *data);

static void visit_span(struct window *window, struct span span, visit_strip *visit)
{
    const struct layout *layout = &window->rank->layout;
    struct fragment fragment;
    for (size_t done = 0; done < span.length; done += fragment.length) {
        fragment = layout_fragment(layout, span.offset + done, span.offset + span.length);
        unsigned column = layout_column(layout, fragment.row, fragment.lane);
        for (unsigned copy = 0; copy < layout->copies; copy++)
            visit(window, fragment.row - window->rows[0], column + copy, fragment,
                  span.data + done);
    }
}

/* Every copy is needed, since the one that brought us here is to be rewritten. */
static void need_fragment(struct window *window, unsigned index, unsigned column,
                          struct fragment fragment, uint8_t *data)
{
    (void)data;
    window_strip(window, index, column)->needed = blocks_touched(sectors_of_fragment(fragment));
}

static void copy_fragment(struct window *window, unsigned index, unsigned column,
                          struct fragment fragment, uint8_t *data)
{
    if (column % window->rank->layout.copies == 0)
        memcpy(data, window_strip(window, index, column)->data + fragment.offset, fragment.length);
}

static void correct_fragment(struct window *window, unsigned index, unsigned column,
                             struct fragment fragment, uint8_t *data)
{
    struct rank *rank = window->rank;
    struct strip *strip = window_strip(window, index, column);
    block_mask held_blocks = member_held_blocks(rank, column, fragment.row);
    for (uint32_t at = 0; at < fragment.length; at += BLOCK_BYTES) {
        uint8_t *held = strip->data + fragment.offset + at;
        if (!(held_blocks >> (fragment.offset + at) / BLOCK_BYTES & 1) ||
            memcmp(held, data + at, BLOCK_BYTES) == 0)
            continue;
        memcpy(held, data + at, BLOCK_BYTES);
        strip->changed |= mask_of_run((fragment.offset + at) / SECTOR_BYTES, SEGMENT_SECTORS);
        counter_add(&member_at(rank, column)->repaired_bytes, BLOCK_BYTES);
        rank_note_corrected(rank, column,
                            window_offset(window, index, fragment.lane) + fragment.offset + at);
    }
}

static uint64_t first_row(const struct rank *rank, struct span span)
{
    return span.offset / layout_row_bytes(&rank->layout);
}

static uint64_t last_row(const struct rank *rank, struct span span)
{
    return (span.offset + span.length - 1) / layout_row_bytes(&rank->layout);
}

/*
 * Rewrites the bad sectors that a read has met, if their sums allow. The keeper cannot be asked
 * under `flux`, and a write may come while that is let go, so the rest of each slice is read again.
 */
static void mend_unreadable(struct window *window)
{
    struct rank *rank = window->rank;
    block_mask any = 0;
    for (unsigned index = 0; index < window->count; index++) {
        for (unsigned column = 0; column < rank->layout.columns; column++) {
            struct strip *strip = window_strip(window, index, column);
            *strip = (struct strip){.data = strip->data,
                                    .needed = strip->unreadable & strip->reconstructed,
                                    .unreadable = strip->unreadable};
            any |= strip->needed;
        }
    }
    if (!any || rank->read_only || window_load_sums(window))
        return;
    struct verify_rules rules = {VERIFY_EVERYTHING, VERIFY_BY_GIVEN, REPAIR_UNREADABLE};
    struct verify_counts counts = {0};
    struct range_hold hold;
    range_lock_take(&rank->flux, &hold, window->rows[0], window->rows[window->count - 1], true);
    window_verify(window, rules, &counts);
    range_lock_release(&rank->flux, &hold);
}

/* Reads the span a window at a time, visits each fragment, and writes what the visit changed. */
static int walk_span(struct rank *rank, enum io_class class, struct span span, uint32_t distrusted,
                     visit_strip *visit)
{
    assert(span.offset + span.length <= rank_size(rank));
    uint64_t row = first_row(rank, span), last = last_row(rank, span);
    struct window *window = window_create(rank, last - row + 1);
    int result = 0;
    while (span.length > 0 && result == 0) {
        window_reset(window, class, 0);
        window->distrusted = distrusted;
        while (row <= last && window->count < window->capacity)
            window_add_row(window, row++);
        struct span part = span;
        part.length = min_u64(span.length, row * layout_row_bytes(&rank->layout) - span.offset);
        visit_span(window, part, need_fragment);

        struct range_hold hold;
        range_lock_take(&rank->flux, &hold, window->rows[0], row - 1, true);
        window_start_reads(window);
        result = window_finish_reads(window);
        range_lock_release(&rank->flux, &hold);
        if (result == 0) {
            visit_span(window, part, visit);
            window_start_writes(window, true);
            window_wait(window);
            members_flush(rank, window->written);
        }
        mend_unreadable(window);
        span = (struct span){span.offset + part.length, span.data + part.length,
                             span.length - part.length};
    }
    window_destroy(window);
    return result;
}

int rank_read_carefully(struct rank *rank, enum io_class class, uint64_t offset, void *data,
                        size_t length, uint32_t distrusted)
{
    int result =
        walk_span(rank, class, (struct span){offset, data, length}, distrusted, copy_fragment);
    if (result && !distrusted && !rank->failed && !rank->has_sums)
        log_limited(LOG_LEVEL_ERROR,
                    "rank %s: cannot read or reconstruct %zu bytes at offset %" PRIu64, rank->name,
                    length, offset);
    return result;
}

void rank_correct(struct rank *rank, uint64_t offset, void *data, size_t length)
{
    walk_span(rank, IO_CLIENT, (struct span){offset, data, length}, 0, correct_fragment);
}
