#include "backend/map/capture.h"

#include <string.h>

#include "backend/map/change.h"
#include "base/memory.h"

#define PIECE_BYTES (64 * KIB)

enum bitmap_form {
    BITMAP_NONE,
    BITMAP_ALL,
    BITMAP_SOME,
};

void encode_bitmap(struct encoder *encoder, const uint64_t *bitmap)
{
    uint64_t count = bits_count(bitmap, SLAB_WORDS);
    enum bitmap_form form = count == 0               ? BITMAP_NONE
                            : count == EXTENT_TRACKS ? BITMAP_ALL
                                                     : BITMAP_SOME;
    encode_u8(encoder, (uint8_t)form);
    for (unsigned i = 0; form == BITMAP_SOME && i < SLAB_WORDS; i++)
        encode_u64(encoder, bitmap[i]);
}

void decode_bitmap(struct decoder *decoder, uint64_t *bitmap)
{
    uint8_t form = decode_u8(decoder);
    decoder->failed |= form > BITMAP_SOME;
    for (unsigned i = 0; i < SLAB_WORDS; i++)
        bitmap[i] = form == BITMAP_SOME ? decode_u64(decoder) : form == BITMAP_ALL ? UINT64_MAX : 0;
}

void encode_layer(struct encoder *encoder, uint32_t index, const struct layer *layer)
{
    encode_varint(encoder, index);
    encode_varint(encoder, layer->home);
    encode_bitmap(encoder, layer->present);
}

struct encoder *capture_room(struct catalog *catalog, enum image_part part)
{
    struct list *pieces = &catalog->maps.image.pieces[part];
    if (list_is_empty(pieces) ||
        container_of(pieces->previous, struct image_piece, link)->changes.length >= PIECE_BYTES) {
        struct image_piece *piece = must_calloc(1, sizeof *piece);
        list_append(pieces, &piece->link);
    }
    return &container_of(pieces->previous, struct image_piece, link)->changes;
}

static void encode_contents(struct encoder *image, struct encoder *body, const struct slab *slab)
{
    body->length = 0;
    encode_bitmap(body, slab->written);
    if (slab->places)
        bits_for_each (slot, slab->written, EXTENT_TRACKS) {
            const struct packed_place *place = &slab->places[slot];
            encode_u32(body, place->extent);
            encode_u16(body, place->segment);
            encode_u16(body, place->stored_bytes_less_one);
            encode_u32(body, place->checksum);
        }
    change_encode_with_body(image, CHANGE_CONTENTS, slab->number, 0, body);
}

void capture_slab_now(struct catalog *catalog, struct slab *slab)
{
    assert_still(catalog);
    slab->image_stamp = catalog->maps.image.stamp;
    if (!bits_count(slab->live, SLAB_WORDS))
        return;

    struct encoder *image = capture_room(catalog, IMAGE_SLABS);
    CHANGE(image, CHANGE_SLAB, slab->number, slab->rank, slab->codec, slab->home, 0);
    if (bits_count(slab->written, SLAB_WORDS))
        encode_contents(image, &catalog->maps.image.body, slab);
    for (unsigned slot = 0; slab->bases && slot < EXTENT_TRACKS; slot++)
        if (slab->bases[slot] != TRACK_ID_NONE)
            CHANGE(capture_room(catalog, IMAGE_BASES), CHANGE_BASE, id_of(slab->number, slot),
                   slab->bases[slot]);
}

/* A node that has not changed since the image began names only versions that were there then. */
static uint32_t image_index(const struct family *family, uint32_t handle)
{
    return family->versions[family->indexes[handle]]->image_index;
}

void capture_node_now(struct catalog *catalog, const struct view *view)
{
    struct encoder *body = &catalog->maps.image.body;
    struct node *node = view->node;

    assert_still(catalog);
    node->image_stamp = catalog->maps.image.stamp;
    body->length = 0;
    encode_varint(body, node->layer_count);
    for (uint32_t i = 0; i < node->layer_count; i++)
        encode_layer(body, image_index(view->family, node->layers[i].handle), &node->layers[i]);
    for (unsigned number = 0; node->groups && number < NODE_GROUPS; number++) {
        const struct group *group = node->groups[number];
        for (uint32_t i = 0; group && i < group->count; i++) {
            uint64_t entry = group->entries[i];
            encode_u64(body,
                       entry_of(entry_slot(entry), image_index(view->family, entry_handle(entry)),
                                entry_id(entry)));
        }
    }
    change_encode_with_body(capture_room(catalog, IMAGE_NODES), CHANGE_NODE,
                            family_number(view->family), view->extent, body);
}
