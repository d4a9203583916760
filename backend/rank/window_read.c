/* Fills a window: from the members that hold the blocks, else from redundancy. */
#include <string.h>

#include "backend/rank/stripe_log.h"
#include "backend/rank/window.h"

static block_mask readable_blocks(struct window *window, unsigned index, unsigned column)
{
    unsigned member = layout_member(&window->rank->layout, window->rows[index], column);
    if (window->distrusted >> member & 1)
        return 0;
    return member_held_blocks(window->rank, member, window->rows[index]);
}

static void queue_wanted(struct window *window)
{
    window->io_count = 0;
    for (unsigned column = 0; column < window->rank->layout.columns; column++) {
        for (unsigned index = 0; index < window->count; index++) {
            struct strip *strip = window_strip(window, index, column);
            strip->wanted = blocks_spanned(strip->wanted);
            strip->valid &= ~strip->wanted;
            strip->reconstructed &= ~strip->wanted;
            sector_mask sectors = sectors_of_blocks(strip->wanted);
            struct run run;
            if (mask_take_run(&sectors, &run))
                window_queue(window, IO_READ, index, column, run);
        }
    }
}

static void want_set(struct window *window, unsigned index, unsigned first)
{
    const struct layout *layout = &window->rank->layout;
    unsigned end = first + layout_set_columns(layout);
    block_mask readable[RAID_MEMBERS_MAX], lacking = 0;
    for (unsigned column = first; column < end; column++) {
        readable[column] = readable_blocks(window, index, column);
        lacking |= window_strip(window, index, column)->needed & ~readable[column];
    }
    for (unsigned column = first; column < end; column++) {
        struct strip *strip = window_strip(window, index, column);
        strip->wanted = (strip->needed | lacking) & readable[column];
        if (!layout->parity_lanes)
            lacking &= ~readable[column]; /* one copy is enough */
    }
}

void window_start_reads(struct window *window)
{
    const struct layout *layout = &window->rank->layout;
    for (unsigned index = 0; index < window->count; index++)
        for (unsigned first = 0; first < layout->columns; first += layout_set_columns(layout))
            want_set(window, index, first);
    queue_wanted(window);
    window_submit(window);
}

static int read_blocks(struct window *window, unsigned index, unsigned column, struct run blocks)
{
    const struct layout *layout = &window->rank->layout;
    unsigned member = layout_member(layout, window->rows[index], column);
    size_t skip = blocks.first * BLOCK_BYTES;
    return member_transfer(window->rank, member, IO_READ,
                           layout_member_offset(layout, window->rows[index], member) + skip,
                           window_strip(window, index, column)->data + skip,
                           blocks.count * BLOCK_BYTES);
}

/* After a failed read, finds the very blocks that are bad, so that no others are given up. */
static void read_carefully(struct window *window, unsigned index, unsigned column)
{
    struct strip *strip = window_strip(window, index, column);
    struct run all = {mask_first(strip->wanted), __builtin_popcount(strip->wanted)};
    if (read_blocks(window, index, column, all) == 0) {
        strip->valid |= strip->wanted;
        return;
    }
    for (unsigned block = all.first; block < all.first + all.count; block++) {
        if (!(readable_blocks(window, index, column) >> block & 1))
            continue;
        if (read_blocks(window, index, column, (struct run){block, 1}) == 0)
            strip->valid |= 1U << block;
        else
            strip->unreadable |= 1U << block;
    }
}

static void collect_reads(struct window *window)
{
    window_wait(window);
    for (size_t i = 0; i < window->io_count; i++) {
        const struct window_io *io = &window->ios[i];
        const struct device_io *device_io = &io->member_io.io;
        int error = io->member_io.completion.error;
        /* A flush tells a dead disk from a bad sector. */
        if (error && !window->rank->read_only)
            members_flush(window->rank, 1U << io->member_io.member);
        unsigned count =
            divide_up(device_io->offset % STRIP_BYTES + device_io->length, STRIP_BYTES);
        for (unsigned index = io->first; index < io->first + count; index++) {
            struct strip *strip = window_strip(window, index, io->column);
            if (error)
                read_carefully(window, index, io->column);
            else
                strip->valid |= strip->wanted;
            /* A read may span a hole, or have met a successor that has just taken over. */
            strip->valid &= ~strip->wanted | member_kept_blocks(window->rank, io->member_io.member,
                                                                window->rows[index]);
            strip->wanted = 0;
        }
    }
    window->io_count = 0;
}

static void read_wanted(struct window *window)
{
    queue_wanted(window);
    if (window->io_count > 0) {
        window_submit(window);
        collect_reads(window);
    }
}

static block_mask blocks_lacking(struct window *window, unsigned index, unsigned first)
{
    block_mask lacking = 0;
    for (unsigned i = 0; i < layout_set_columns(&window->rank->layout); i++) {
        const struct strip *strip = window_strip(window, index, first + i);
        lacking |= strip->needed & ~strip->valid;
    }
    return lacking;
}

static void want_rest_of_set(struct window *window, unsigned index, unsigned first)
{
    block_mask lacking = blocks_lacking(window, index, first);
    for (unsigned i = 0; lacking && i < layout_set_columns(&window->rank->layout); i++) {
        struct strip *strip = window_strip(window, index, first + i);
        strip->wanted = lacking & ~strip->valid & ~strip->unreadable &
                        readable_blocks(window, index, first + i);
    }
}

static void mark_reconstructed(struct strip *strip, block_mask blocks)
{
    strip->reconstructed |= blocks & ~strip->valid;
    strip->valid |= blocks;
}

static uint32_t lanes_missing(struct window *window, unsigned index, unsigned block)
{
    uint32_t missing = 0;
    for (unsigned lane = 0; lane < window->rank->layout.columns; lane++)
        if (!(window_lane(window, index, lane)->valid >> block & 1))
            missing |= 1U << lane;
    return missing;
}

static void reconstruct_from_parity(struct window *window, unsigned index, block_mask lacking)
{
    const struct rank *rank = window->rank;
    /* A member that is back may have missed part of a write that cannot be completed yet. */
    if (rank->failed && stripe_log_has_kept(rank->log, rank->number))
        return;
    for (unsigned block = 0, count; block < STRIP_BLOCKS; block += count) {
        count = 1;
        if (!(lacking >> block & 1))
            continue;
        uint32_t missing = lanes_missing(window, index, block);
        while (lacking >> (block + count) & 1 &&
               lanes_missing(window, index, block + count) == missing)
            count++;
        if ((unsigned)__builtin_popcount(missing) > rank->layout.parity_lanes)
            continue;
        uint8_t *lanes[RAID_MEMBERS_MAX];
        window_point_lanes(window, index, block, lanes);
        parity_recover(&rank->code, lanes, missing, count * BLOCK_BYTES);
        for (unsigned column = 0; column < rank->layout.columns; column++)
            mark_reconstructed(window_strip(window, index, column), mask_of_run(block, count));
    }
}

static void reconstruct_from_copies(struct window *window, unsigned index, unsigned first)
{
    unsigned end = first + window->rank->layout.copies;
    for (unsigned column = first; column < end; column++) {
        struct strip *to = window_strip(window, index, column);
        for (unsigned other = first; other < end; other++) {
            const struct strip *from = window_strip(window, index, other);
            block_mask blocks = (to->needed | to->unreadable) & ~to->valid & from->valid;
            sector_mask left = blocks;
            for (struct run run; mask_take_run(&left, &run);)
                memcpy(to->data + run.first * BLOCK_BYTES, from->data + run.first * BLOCK_BYTES,
                       run.count * BLOCK_BYTES);
            mark_reconstructed(to, blocks);
        }
    }
}

static bool reconstruct_set(struct window *window, unsigned index, unsigned first)
{
    const struct layout *layout = &window->rank->layout;
    block_mask lacking = blocks_lacking(window, index, first);
    if (!lacking)
        return true;
    if (layout->parity_lanes)
        reconstruct_from_parity(window, index, lacking);
    else
        reconstruct_from_copies(window, index, first);
    return !blocks_lacking(window, index, first);
}

int window_finish_reads(struct window *window)
{
    const struct layout *layout = &window->rank->layout;
    collect_reads(window);
    for (unsigned index = 0; index < window->count; index++)
        for (unsigned first = 0; first < layout->columns; first += layout_set_columns(layout))
            want_rest_of_set(window, index, first);
    read_wanted(window);
    int result = 0;
    for (unsigned index = 0; index < window->count; index++)
        for (unsigned first = 0; first < layout->columns; first += layout_set_columns(layout))
            if (!reconstruct_set(window, index, first))
                result = -EIO;
    return result;
}

void window_read_examined(struct window *window)
{
    const struct layout *layout = &window->rank->layout;
    window->distrusted = 0;
    for (unsigned index = 0; index < window->count; index++) {
        for (unsigned column = 0; column < layout->columns; column++) {
            struct strip *strip = window_strip(window, index, column);
            strip->wanted = strip->examined & ~strip_present_blocks(strip) & ~strip->unreadable &
                            readable_blocks(window, index, column);
        }
    }
    read_wanted(window);
    /* A disk that died between two reads must not pass for one with bad sectors. */
    uint32_t erring = 0;
    for (unsigned index = 0; index < window->count; index++)
        for (unsigned column = 0; column < layout->columns; column++)
            if (window_strip(window, index, column)->unreadable)
                erring |= 1U << layout_member(layout, window->rows[index], column);
    if (erring && !window->rank->read_only)
        members_flush(window->rank, erring);
}
