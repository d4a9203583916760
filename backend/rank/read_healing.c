/* Reads that search the redundancy, block by block, for contents that match their sums. */
#include <assert.h>
#include <string.h>

#include "backend/rank/stripe_log.h"
#include "backend/rank/verify.h"
#include "base/bits.h"

struct search {
    struct window *window;
    uint64_t offset;
    size_t count; /* of blocks */
    uint8_t *data;
    const uint32_t *sums; /* NULL if the keeper has them */
    uint64_t *lost;
    size_t first, end; /* the blocks that are in the window */
    bool has_lost;
    struct verify_counts counts;
};

/* Where one of the search's blocks is in its window. */
struct spot {
    unsigned index, lane, block;
};

static struct spot spot_of(const struct search *search, size_t number)
{
    uint64_t offset = search->offset + number * BLOCK_BYTES;
    struct fragment fragment =
        layout_fragment(&search->window->rank->layout, offset, offset + BLOCK_BYTES);
    return (struct spot){fragment.row - search->window->rows[0], fragment.lane,
                         fragment.offset / BLOCK_BYTES};
}

static bool is_skipped(const struct search *search, size_t number)
{
    return search->sums && search->sums[number] == SUM_UNKNOWN;
}

static uint64_t row_of(const struct rank *rank, const struct search *search, size_t number)
{
    return (search->offset + number * BLOCK_BYTES) / layout_row_bytes(&rank->layout);
}

static void begin(struct search *search, struct rank *rank)
{
    assert(search->offset % BLOCK_BYTES == 0 && search->count > 0);
    assert(search->offset + search->count * BLOCK_BYTES <= rank_size(rank));
    search->window =
        window_create(rank, row_of(rank, search, search->count - 1) - row_of(rank, search, 0) + 1);
}

/* Moves the window on, and marks what it needs. False at the end. */
static bool next_window(struct search *search)
{
    struct window *window = search->window;
    window_reset(window, IO_CLIENT, 0);
    memset(window->sums, 0, sizeof window->sums);
    for (search->first = search->end; search->end < search->count; search->end++) {
        uint64_t row = row_of(window->rank, search, search->end);
        if (window->count == 0 || window->rows[window->count - 1] != row) {
            if (window->count == window->capacity)
                break;
            window_add_row(window, row);
        }
        if (is_skipped(search, search->end))
            continue;
        struct spot spot = spot_of(search, search->end);
        window_lane(window, spot.index, spot.lane)->needed |= 1U << spot.block;
        if (search->sums)
            window_sums(window, spot.index, spot.lane)[spot.block] = search->sums[search->end];
    }
    return window->count > 0;
}

static void deliver(struct search *search, bool is_verified)
{
    for (size_t number = search->first; number < search->end; number++) {
        struct spot spot = spot_of(search, number);
        const struct strip *strip = window_lane(search->window, spot.index, spot.lane);
        bool is_lost =
            !is_skipped(search, number) && (!is_verified || strip->lost >> spot.block & 1);
        uint8_t *to = search->data + number * BLOCK_BYTES;
        if (is_lost)
            memset(to, 0, BLOCK_BYTES);
        else if (!is_skipped(search, number))
            memcpy(to, strip->data + spot.block * BLOCK_BYTES, BLOCK_BYTES);
        bits_fill(search->lost, number, number + 1, is_lost);
        search->has_lost |= is_lost;
    }
}

int rank_read_healing(struct rank *rank, uint64_t offset, void *data, size_t length, uint64_t *lost)
{
    assert(length % BLOCK_BYTES == 0);
    if (length == 0)
        return 0;
    struct search search = {
        .offset = offset, .count = length / BLOCK_BYTES, .data = data, .lost = lost};
    begin(&search, rank);
    struct range_hold claim;
    int unfinished = rank_claim_rows(rank, &claim, row_of(rank, &search, 0),
                                     row_of(rank, &search, search.count - 1));
    /* The caller may have read any copy, or any reconstruction, so all are examined. */
    struct verify_rules rules = {VERIFY_EVERYTHING, VERIFY_BY_KEEPER,
                                 unfinished ? REPAIR_NOTHING : REPAIR_ALL};
    while (next_window(&search)) {
        window_start_reads(search.window);
        deliver(&search, window_finish_verified(search.window, rules, &search.counts) == 0);
    }
    range_lock_release(&rank->claims, &claim);
    window_destroy(search.window);
    counter_add(&rank->counters.failed_reads, search.has_lost);
    return search.has_lost ? -EIO : 0;
}

int rank_read_searching(struct rank *rank, uint64_t offset, void *data, size_t count,
                        const uint32_t *sums, uint64_t *lost)
{
    if (count == 0)
        return 0;
    struct search search = {
        .offset = offset, .count = count, .data = data, .sums = sums, .lost = lost};
    struct verify_rules rules = {VERIFY_MISMATCHED, VERIFY_BY_GIVEN, REPAIR_NOTHING};
    begin(&search, rank);
    struct window *window = search.window;
    while (next_window(&search)) {
        window->distrusted = members_to_avoid(rank, 0);
        /* Whoever holds `flux` calls no callback, so this cannot wait for its own caller. */
        struct range_hold hold;
        range_lock_take(&rank->flux, &hold, window->rows[0], window->rows[window->count - 1], true);
        window_start_reads(window);
        window_finish_reads(window);
        window_verify(window, rules, &search.counts);
        range_lock_release(&rank->flux, &hold);
        deliver(&search, true);
    }
    window_destroy(window);
    if (search.has_lost)
        return search.counts.unreadable ? -EIO : -EBADMSG;
    return search.counts.mismatched || search.counts.unreadable;
}
