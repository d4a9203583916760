#include "backend/format1/load.h"

#include <inttypes.h>

#include "backend/format1/maps.h"
#include "backend/map/chain.h"
#include "backend/map/change.h"
#include "base/bytes.h"
#include "base/checksum.h"
#include "base/memory.h"

#define BLOCK_MAGIC "STRDCKPT"
#define BLOCK_VERSION 1
#define HEADER_BYTES 72
#define HEADER_SUMMED_BYTES 68

struct block_header {
    const uint8_t *pool_uuid;
    uint64_t version, chain, sequence, position, length;
    uint32_t checksum;
};

/* What an area holds: an image, and the changes of later checkpoints. */
struct area_chain {
    struct stamp stamp; /* of the last; sequence 0 if there is none */
    struct encoder changes;
    size_t image_length;
    uint64_t bytes; /* that it takes on the rank */
};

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

static struct area_chain read_area(const struct rank_space *space, unsigned area,
                                   const uint8_t *pool_uuid)
{
    AUTO_FREE uint8_t *first = must_alloc_aligned(SEGMENT_BYTES);
    struct block_header header = {.pool_uuid = pool_uuid};
    struct area_chain chain = {0};

    while (chain.bytes < space->area_bytes) {
        uint64_t offset = area * space->area_bytes + chain.bytes;
        if (rank_read_verified(space->rank, offset, first, SEGMENT_BYTES, is_next_header, &header))
            break;
        decode_header(first, &header);
        if (header.version != BLOCK_VERSION || header.sequence == 0 ||
            header.length > space->area_bytes - chain.bytes - HEADER_BYTES ||
            header.position > JOURNAL_POSITION_MAX || header.position % JOURNAL_HEADER_BYTES)
            break;
        size_t length = round_up(HEADER_BYTES + header.length, SEGMENT_BYTES);
        AUTO_FREE uint8_t *block = must_alloc_aligned(length);
        if (length == SEGMENT_BYTES && is_whole_block(first, length, &header))
            memcpy(block, first, length);
        else if (rank_read_verified(space->rank, offset, block, length, is_whole_block, &header))
            break;
        encode_bytes(&chain.changes, block + HEADER_BYTES, header.length);
        if (!chain.bytes)
            chain.image_length = header.length;
        chain.stamp = (struct stamp){header.sequence, header.position};
        chain.bytes += round_up(length, rank_unit_bytes(space->rank));
    }
    return chain;
}

/* The rank's newer chain. It stays untouched until the labels are of the new format. */
static struct area_chain read_rank(struct catalog *catalog, const struct rank_space *space)
{
    struct area_chain found[2];

    rank_mark_used(space->rank, 0, 2 * space->area_bytes);
    for (unsigned area = 0; area < 2; area++)
        found[area] = read_area(space, area, pool_uuid(catalog->pool));
    rank_mark_unused(space->rank, 0, 2 * space->area_bytes);

    unsigned newer = found[1].stamp.sequence > found[0].stamp.sequence;
    encoder_free(&found[!newer].changes);
    if (found[newer].bytes) {
        struct chunk fence =
            room_fence_off(catalog->room, space->number, newer, found[newer].bytes);
        chunks_add(&catalog->chain->retired, &fence);
        rank_mark_used(space->rank, newer * space->area_bytes, found[newer].bytes);
    }
    return found[newer];
}

static bool apply(struct catalog *catalog, const struct area_chain *chain)
{
    const struct encoder *changes = &chain->changes;
    return !changes->length || (format1_load_image(catalog, changes->data, chain->image_length) &&
                                changes_apply(catalog, changes->data + chain->image_length,
                                              changes->length - chain->image_length));
}

int format1_load_catalog(struct pool *pool, uint64_t at_least, const struct catalog_hooks *hooks,
                         struct catalog **loaded, struct error *error)
{
    struct catalog *catalog = catalog_create(pool, hooks);
    struct area_chain newest = {0};
    int result = 0;

    for (unsigned rank = 0; rank < catalog->rank_count; rank++) {
        struct area_chain found = read_rank(catalog, catalog->ranks[rank]);
        bool is_newer = found.stamp.sequence > newest.stamp.sequence;
        encoder_free(is_newer ? &newest.changes : &found.changes);
        if (is_newer)
            newest = found;
    }
    if (newest.stamp.sequence < (at_least == CATALOG_SALVAGE ? pool_was_started(pool) : at_least))
        result = error_set(error, EIO, CATALOG_LACKS_CHECKPOINT);
    else if (!apply(catalog, &newest))
        result = error_set(error, EIO, "checkpoint %" PRIu64 " of the pool's maps is inconsistent",
                           newest.stamp.sequence);
    encoder_free(&newest.changes);
    if (result) {
        catalog_destroy(catalog);
        return result;
    }
    catalog->saved.sequence = newest.stamp.sequence;
    catalog->saved.position = newest.stamp.position;
    room_remember_extents(catalog->room);
    *loaded = catalog;
    return 0;
}
