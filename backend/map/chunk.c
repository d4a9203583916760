#include "backend/map/chunk.h"

#include <assert.h>

#include "backend/journal/journal.h"
#include "base/bytes.h"
#include "base/checksum.h"
#include "base/memory.h"

static const uint8_t magic[8] = "STRDMAPS";

enum {
    AT_CHECKSUM = 8,
    AT_LENGTH = 12,
    AT_ENDS_BLOCK = 14,
    AT_IDENTITY = 16,
    AT_INDEX = 24,
    AT_SEQUENCE = 32,
    AT_POSITION = 40,
};

struct chunk *chunks_add(struct chunks *chunks, const struct chunk *chunk)
{
    chunks->items = must_realloc(chunks->items, chunks->count + 1, sizeof *chunks->items);
    chunks->items[chunks->count] = *chunk;
    return &chunks->items[chunks->count++];
}

static uint32_t checksum_of(const uint8_t *bytes)
{
    return crc32c(0, bytes + AT_LENGTH, PAGE_BYTES - AT_LENGTH);
}

void page_encode(const struct page *page, const struct chunk *chunk, uint32_t index, uint8_t *to)
{
    assert(page->length <= PAGE_PAYLOAD_BYTES);
    memset(to, 0, PAGE_BYTES);
    memcpy(to, magic, sizeof magic);
    store_le16(to + AT_LENGTH, (uint16_t)page->length);
    to[AT_ENDS_BLOCK] = page->ends_block;
    store_le64(to + AT_IDENTITY, chunk->identity);
    store_le64(to + AT_INDEX, index);
    store_le64(to + AT_SEQUENCE, page->stamp.sequence);
    store_le64(to + AT_POSITION, page->stamp.position);
    if (page->length)
        memcpy(to + PAGE_HEADER_BYTES, page->payload, page->length);
    store_le32(to + AT_CHECKSUM, checksum_of(to));
}

struct page page_decode(const uint8_t *bytes)
{
    return (struct page){
        .stamp = {load_le64(bytes + AT_SEQUENCE), load_le64(bytes + AT_POSITION)},
        .payload = bytes + PAGE_HEADER_BYTES,
        .length = load_le16(bytes + AT_LENGTH),
        .ends_block = bytes[AT_ENDS_BLOCK],
    };
}

struct page_name {
    uint64_t identity, index;
};

static bool is_that_page(const void *data, size_t length, void *context)
{
    const struct page_name *name = context;
    const uint8_t *bytes = data;
    struct page page = page_decode(bytes);
    assert(length == PAGE_BYTES);
    return !memcmp(bytes, magic, sizeof magic) &&
           load_le64(bytes + AT_IDENTITY) == name->identity &&
           load_le64(bytes + AT_INDEX) == name->index &&
           load_le32(bytes + AT_CHECKSUM) == checksum_of(bytes) &&
           page.length <= PAGE_PAYLOAD_BYTES && page.stamp.position <= JOURNAL_POSITION_MAX &&
           page.stamp.position % JOURNAL_HEADER_BYTES == 0;
}

uint32_t chunk_read(struct pool *pool, const struct chunk *chunk, unsigned copy, uint32_t first,
                    uint32_t count, uint32_t expected_end, uint8_t *data, bool *valid)
{
    struct rank *rank = pool_rank(pool, chunk->places[copy].rank);
    uint64_t offset = chunk->places[copy].offset + (uint64_t)first * PAGE_BYTES;
    bool was_read = !rank_read_and_wait(rank, offset, data, (size_t)count * PAGE_BYTES);
    uint32_t lacking = 0;

    for (uint32_t i = 0; i < count; i++, data += PAGE_BYTES, offset += PAGE_BYTES) {
        struct page_name name = {chunk->identity, first + i};
        bool is_expected = first + i < expected_end;
        valid[i] = was_read && is_that_page(data, PAGE_BYTES, &name);
        if (!valid[i] && (is_expected || !was_read))
            valid[i] = !rank_read_verified(rank, offset, data, PAGE_BYTES, is_that_page, &name);
        lacking += is_expected && !valid[i];
    }
    return lacking;
}
