/*
 * The catalog lies on the ranks in chunks: runs of pages, each run in up to three places. A page is
 * written once and names its chunk and its index there, so it shows rot as well as a lost or
 * misplaced write, and any copy of it stands in for any other. A block is a run of pages that holds
 * whole changes: one checkpoint, or a part of an image.
 */
#pragma once

#include "backend/pool/pool.h"

#define PAGE_BYTES SEGMENT_BYTES
#define PAGE_HEADER_BYTES 48
#define PAGE_PAYLOAD_BYTES (PAGE_BYTES - PAGE_HEADER_BYTES)
/* Chunks begin and end on these. */
#define GRANULE_PAGES 16U
#define GRANULE_BYTES ((uint64_t)GRANULE_PAGES * PAGE_BYTES)
#define CHUNK_COPIES_MAX 3
/* The most that one read takes. */
#define WINDOW_PAGES 1024U

struct chunk_place {
    unsigned rank;
    uint64_t offset;
};

struct chunk {
    uint64_t identity;
    uint32_t pages, capacity; /* written, and set aside */
    bool is_open;             /* more pages may follow */
    bool is_flawed;           /* some copy lacks a page */
    unsigned copies;
    struct chunk_place places[CHUNK_COPIES_MAX];
};

struct chunks {
    struct chunk *items;
    size_t count;
};

/* The checkpoint that a block belongs to. */
struct stamp {
    uint64_t sequence, position;
};

struct page {
    struct stamp stamp;
    const uint8_t *payload;
    size_t length;
    bool ends_block;
};

struct chunk *chunks_add(struct chunks *chunks, const struct chunk *chunk);

void page_encode(const struct page *page, const struct chunk *chunk, uint32_t index, uint8_t *to);
/* For bytes that chunk_read() has found valid. */
struct page page_decode(const uint8_t *bytes);
/*
 * Reads `count` pages of one copy, and says of each whether it is valid. For an invalid one before
 * page `expected_end`, it tries the rank's redundancy too. Returns how many of those stay invalid.
 */
uint32_t chunk_read(struct pool *pool, const struct chunk *chunk, unsigned copy, uint32_t first,
                    uint32_t count, uint32_t expected_end, uint8_t *data, bool *valid);
