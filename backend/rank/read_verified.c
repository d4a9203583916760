/* Reads that search the redundancy for data that passes a check. */
#include "backend/rank/read.h"

struct search {
    struct rank *rank;
    uint64_t offset;
    void *data;
    size_t length;
    bool (*is_right)(const void *data, size_t length, void *context);
    void *context;
};

static bool is_right_without(const struct search *search, uint32_t distrusted)
{
    return layout_survives(&search->rank->layout, distrusted) &&
           rank_read_carefully(search->rank, IO_CLIENT, search->offset, search->data,
                               search->length, distrusted) == 0 &&
           search->is_right(search->data, search->length, search->context);
}

/* Trusts each copy alone, and then distrusts each member and each pair of them. */
static bool find_right_data(const struct search *search)
{
    const struct layout *layout = &search->rank->layout;
    for (unsigned copy = 0; layout->copies > 1 && copy < layout->copies; copy++) {
        uint32_t others = 0;
        for (unsigned member = 0; member < layout->members; member++)
            others |= (uint32_t)(member % layout->copies != copy) << member;
        if (is_right_without(search, others))
            return true;
    }
    if (layout->data_lanes == 1)
        return false;
    for (unsigned gap = 0; gap < layout->members; gap++)
        for (unsigned member = 0; member + gap < layout->members; member++)
            if (is_right_without(search, 1U << member | 1U << (member + gap)))
                return true;
    return false;
}

int rank_read_verified(struct rank *rank, uint64_t offset, void *data, size_t length,
                       bool (*is_right)(const void *data, size_t length, void *context),
                       void *context)
{
    int result = rank_read_and_wait(rank, offset, data, length);
    if (result && rank->has_sums && !rank->failed)
        counter_add(&rank->counters.failed_reads, 1);
    if (result || is_right(data, length, context))
        return result;
    if (!layout_is_redundant(&rank->layout) || length == 0)
        return -EBADMSG;

    /* A write to the rest of these stripes could carry the damage into the parity. */
    struct search search = {rank, offset, data, length, is_right, context};
    uint64_t row_bytes = layout_row_bytes(&rank->layout);
    struct range_hold claim;
    range_lock_take(&rank->claims, &claim, offset / row_bytes, (offset + length - 1) / row_bytes,
                    false);
    bool found = find_right_data(&search);
    if (found && !rank->read_only)
        rank_correct(rank, offset, data, length);
    range_lock_release(&rank->claims, &claim);
    return found ? 0 : -EBADMSG;
}
