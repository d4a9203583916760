#include "backend/map/chain.h"

#include <assert.h>

#include "backend/map/geometry.h"
#include "base/bytes.h"
#include "base/checksum.h"
#include "base/memory.h"
#include "base/random.h"

#define BLOCK_MAGIC "STRDCKPT"
#define BLOCK_VERSION 1
#define HEADER_BYTES 72
#define HEADER_SUMMED_BYTES 68
#define WRITE_BYTES_MAX (8 * MIB)

struct block_header {
    const uint8_t *pool_uuid;
    uint64_t version, chain, sequence, position, length;
    uint32_t checksum;
};

static void encode_header(const struct block_header *header, uint8_t *to)
{
    store_le64(to, load_le64(BLOCK_MAGIC));
    store_le64(to + 8, header->version);
    memcpy(to + 16, header->pool_uuid, 16);
    store_le64(to + 32, header->chain);
    store_le64(to + 40, header->sequence);
    store_le64(to + 48, header->position);
    store_le64(to + 56, header->length);
    store_le32(to + 64, header->checksum);
    store_le32(to + HEADER_SUMMED_BYTES, crc32c(0, to, HEADER_SUMMED_BYTES));
}

/* `context` says which pool and, unless it is the first block, which chain and predecessor. */
static bool is_next_header(const void *data, size_t length, void *context)
{
    const struct block_header *previous = context;
    const uint8_t *bytes = data;
    return length >= HEADER_BYTES && !memcmp(bytes, BLOCK_MAGIC, 8) &&
           load_le32(bytes + HEADER_SUMMED_BYTES) == crc32c(0, bytes, HEADER_SUMMED_BYTES) &&
           !memcmp(bytes + 16, previous->pool_uuid, 16) &&
           (!previous->sequence || (load_le64(bytes + 32) == previous->chain &&
                                    load_le64(bytes + 40) == previous->sequence + 1));
}

static void decode_header(const uint8_t *bytes, struct block_header *header)
{
    header->version = load_le64(bytes + 8);
    header->chain = load_le64(bytes + 32);
    header->sequence = load_le64(bytes + 40);
    header->position = load_le64(bytes + 48);
    header->length = load_le64(bytes + 56);
    header->checksum = load_le32(bytes + 64);
}

static bool is_whole_block(const void *data, size_t length, void *context)
{
    const struct block_header *header = context;
    return length >= HEADER_BYTES + header->length &&
           crc32c(0, (const uint8_t *)data + HEADER_BYTES, header->length) == header->checksum;
}

static uint64_t block_bytes(const struct rank_space *space, size_t length)
{
    return round_up(HEADER_BYTES + length, rank_unit_bytes(space->rank));
}

bool chain_has_room(const struct rank_space *space, size_t length, bool as_image)
{
    return (as_image ? 0 : space->chain.length) + block_bytes(space, length) <=
           space->area_bytes - geometry_table_bytes(space->rank);
}

static int write_block(const struct rank_space *space, uint64_t offset,
                       const struct block_header *header, const uint8_t *changes)
{
    uint64_t total = block_bytes(space, header->length);
    size_t step = min_u64(total, round_up(WRITE_BYTES_MAX, rank_unit_bytes(space->rank)));
    AUTO_FREE uint8_t *part = must_alloc_aligned(step);
    size_t copied = 0;

    for (uint64_t at = 0; at < total; at += step) {
        size_t length = min_u64(step, total - at), skipped = at ? 0 : HEADER_BYTES;
        size_t taken = min_u64(length - skipped, header->length - copied);
        memset(part, 0, length);
        if (at == 0)
            encode_header(header, part);
        if (taken)
            memcpy(part + skipped, changes + copied, taken);
        copied += taken;
        struct rank_piece piece = {offset + at, length, part, RANK_PIECE_REPLAYABLE};
        int result = rank_write(space->rank, &piece, 1, 0);
        if (result)
            return result;
    }
    return 0;
}

int chain_write(struct rank_space *space, const uint8_t *pool_uuid,
                const struct checkpoint *checkpoint, bool as_image)
{
    assert_may_block();
    assert(chain_has_room(space, checkpoint->changes.length, as_image));
    assert(as_image || space->chain.sequence + 1 == checkpoint->sequence);
    struct chain chain = space->chain;
    if (as_image) {
        chain = (struct chain){.area = !chain.area};
        random_bytes(&chain.identity, sizeof chain.identity);
    }
    struct block_header header = {
        .pool_uuid = pool_uuid,
        .version = BLOCK_VERSION,
        .chain = chain.identity,
        .sequence = checkpoint->sequence,
        .position = checkpoint->position,
        .length = checkpoint->changes.length,
        .checksum = crc32c(0, checkpoint->changes.data, checkpoint->changes.length),
    };
    int result = write_block(space, chain.area * space->area_bytes + chain.length, &header,
                             checkpoint->changes.data);
    if (result) {
        space->chain.sequence = 0;
        return result;
    }
    if (as_image)
        rank_mark_unused(space->rank, space->chain.area * space->area_bytes, space->area_bytes);
    chain.length += block_bytes(space, header.length);
    chain.blocks++;
    chain.sequence = checkpoint->sequence;
    space->chain = chain;
    return 0;
}

/* Returns the bytes that the chain takes, or a negative errno. */
static int64_t read_area(const struct rank_space *space, unsigned area, const uint8_t *pool_uuid,
                         struct checkpoint *checkpoint)
{
    AUTO_FREE uint8_t *first = must_alloc_aligned(SEGMENT_BYTES);
    struct block_header header = {.pool_uuid = pool_uuid};
    uint64_t start = area * space->area_bytes, at = 0;

    while (at < space->area_bytes && !rank_read_verified(space->rank, start + at, first,
                                                         SEGMENT_BYTES, is_next_header, &header)) {
        decode_header(first, &header);
        if (header.version != BLOCK_VERSION)
            return -EPROTONOSUPPORT;
        if (header.length > space->area_bytes - at - HEADER_BYTES || header.sequence == 0 ||
            header.position > JOURNAL_POSITION_MAX || header.position % JOURNAL_HEADER_BYTES)
            break;
        size_t length = round_up(HEADER_BYTES + header.length, SEGMENT_BYTES);
        AUTO_FREE uint8_t *block = must_alloc_aligned(length);
        if (length == SEGMENT_BYTES && is_whole_block(first, length, &header))
            memcpy(block, first, length);
        else if (rank_read_verified(space->rank, start + at, block, length, is_whole_block,
                                    &header))
            break;
        encode_bytes(&checkpoint->changes, block + HEADER_BYTES, header.length);
        checkpoint->sequence = header.sequence;
        checkpoint->position = header.position;
        at += block_bytes(space, header.length);
    }
    return (int64_t)at;
}

int chain_read(struct rank_space *space, const uint8_t *pool_uuid, struct checkpoint *checkpoint)
{
    struct checkpoint found[2] = {0};
    int64_t lengths[2];

    rank_mark_used(space->rank, 0, 2 * space->area_bytes);
    for (unsigned area = 0; area < 2; area++)
        lengths[area] = read_area(space, area, pool_uuid, &found[area]);
    rank_mark_unused(space->rank, 0, 2 * space->area_bytes);

    unsigned newer = found[1].sequence > found[0].sequence;
    encoder_free(&found[!newer].changes);
    *checkpoint = found[newer];
    if (lengths[0] < 0 || lengths[1] < 0)
        return -EPROTONOSUPPORT;
    /* Its end may be torn, so nothing is appended to a chain from before the start. */
    space->chain = (struct chain){.area = newer};
    if (lengths[newer])
        rank_mark_used(space->rank, newer * space->area_bytes, (uint64_t)lengths[newer]);
    return 0;
}
