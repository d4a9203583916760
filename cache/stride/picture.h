/* Reads a ledger area: the picture of the log as its last whole commit left it. No I/O. */
#pragma once

#include "cache/stride/format.h"

struct ledger_end {
    uint32_t blocks; /* up to the end of the last whole commit; 0 if there is none */
    uint64_t commit, mark;
};

/* `area` has the layout's `ledger_bytes`, which may be any bytes at all. */
struct ledger_end picture_find_end(const uint8_t *area, const struct stride_layout *layout,
                                   uint64_t salt);

struct picture_stride {
    uint64_t tag;
    uint32_t stride;
    uint32_t block, entry; /* where in the area its last entry is */
};

struct picture {
    const uint8_t *area;
    uint32_t stride_slots;
    struct picture_stride *strides; /* those in use, in the order of writing; the caller frees it */
    uint32_t count;
};

/* `blocks` is from picture_find_end(). False if there is no memory. */
bool picture_build(struct picture *picture, const uint8_t *area, uint32_t blocks,
                   const struct stride_layout *layout, uint64_t salt);
void picture_get_entry(const struct picture *picture, uint32_t at, struct ledger_entry *entry);
