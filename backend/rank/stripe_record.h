/* A record of the stripe log: a header block, then the blocks to write. docs/format/ranks.md. */
#pragma once

#include "backend/rank/layout.h"

#define STRIPE_HEADER_BYTES BLOCK_BYTES
#define STRIPE_ENTRIES_MAX 506
#define STRIPE_PAYLOAD_BYTES_MAX (4 * MIB)
#define STRIPE_RECORD_BYTES_MAX (STRIPE_HEADER_BYTES + STRIPE_PAYLOAD_BYTES_MAX)

enum stripe_kind {
    STRIPE_INTENT, /* places whose redundancy may be out of step */
    STRIPE_REDO,   /* blocks to write again */
    STRIPE_KIND_COUNT,
};

struct stripe_entry {
    union {
        uint64_t row;
        uint64_t sector; /* of the rank, in an intent that names sectors */
    };
    uint8_t member; /* redo only */
    union {
        uint16_t row_count, sector_count; /* intent */
        uint16_t blocks; /* redo: a bit for each block of the strip that is in the payload */
    };
};

struct stripe_header {
    enum stripe_kind kind;
    bool names_sectors; /* an intent does, unless it is of format 1 and names rows */
    uint32_t rank_number;
    /* Records that follow one another in a slot share a series, and count up from 0. */
    uint64_t series;
    uint32_t position;
    uint32_t entry_count;
    struct stripe_entry entries[STRIPE_ENTRIES_MAX];
};

/* With the payload. */
size_t stripe_record_bytes(const struct stripe_header *header);
/* Fills in the header block, before a payload that is in place. */
void stripe_record_seal(uint8_t *record, const struct stripe_header *header, uint64_t identity);
/* False unless the block is a header of a known version and this journal. It does not test the
 * checksum. */
bool stripe_header_decode(const uint8_t *block, uint64_t identity, struct stripe_header *header);
bool stripe_record_is_intact(const uint8_t *record, size_t length, uint64_t identity);
