/* The stride log's blocks on disk, as docs/format/stride-log.md describes them. No I/O. */
#pragma once

#include "base/bits.h"
#include "cache/stride/layout.h"

#define STRIP_SLOTS_MAX (STRIP_BYTES_MAX / SEGMENT_BYTES - 1)
#define STRIDE_SLOTS_MAX 2048
#define SUMMARY_NO_KEY UINT64_MAX

/* Differs with the space, the journal's history and the layout, so no foreign block passes. */
uint64_t format_salt(uint64_t identity, uint64_t history, const struct stride_layout *layout);

/* Of a segment's data and its key, wherever it lies. */
uint32_t segment_checksum(uint64_t salt, uint64_t key, const void *data);

/* The first segment of each data strip says what the others hold. */
struct summary {
    uint64_t tag; /* names this one writing of the stride */
    uint32_t stride;
    uint16_t strip, count;
    uint64_t keys[STRIP_SLOTS_MAX];
    uint32_t checksums[STRIP_SLOTS_MAX];
};

void summary_encode(const struct summary *summary, uint64_t salt, void *block);
bool summary_decode(const void *block, uint64_t salt, struct summary *summary);

struct ledger_header {
    uint64_t chain;  /* random, and the same from an area's first block to its last */
    uint64_t commit; /* rises by one with each */
    uint64_t mark;
    uint32_t position; /* of the block in its area */
    uint16_t count;    /* of entries */
    bool ends_commit;
};

/* Which slots of one writing of a stride are in use. It replaces the stride's earlier entries. */
struct ledger_entry {
    uint32_t stride;
    uint64_t tag; /* 0 if the stride holds nothing */
    uint64_t held[BITS_WORDS(STRIDE_SLOTS_MAX)];
};

unsigned ledger_block_capacity(uint32_t stride_slots);
void ledger_put_entry(void *block, uint32_t stride_slots, unsigned at,
                      const struct ledger_entry *entry);
/* To be called once the entries are in. */
void ledger_seal_block(void *block, uint64_t salt, const struct ledger_header *header);
bool ledger_open_block(const void *block, uint64_t salt, uint32_t stride_slots,
                       struct ledger_header *header);
void ledger_get_entry(const void *block, uint32_t stride_slots, unsigned at,
                      struct ledger_entry *entry);

/* Gives any block the checksum that its contents call for. */
void format_sign_block(void *block, uint64_t salt);
