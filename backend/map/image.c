/* The whole catalog as a run of ordinary changes, which begins each chain of checkpoints. */
#include "backend/map/image.h"

#include "backend/map/change.h"
#include "base/memory.h"

/* A shared node is spelled out for the first volume that has it, and named for the others. */
struct seen_node {
    struct table_entry by_address;
    uint32_t volume;
};

static void encode_properties(struct encoder *image, const struct catalog_volume *volume)
{
    for (size_t i = 0; i < volume->property_count; i++)
        change_encode_property(image, catalog_volume_number(volume), volume->properties[i].key,
                               volume->properties[i].value);
}

static void encode_node(struct encoder *image, uint32_t volume, uint64_t extent,
                        const struct node *node)
{
    uint64_t at_home[SLAB_WORDS] = {0};
    bits_for_each (slot, node->present, EXTENT_TRACKS)
        if (node_id(node, slot) == id_of(node->home, slot))
            bits_set(at_home, slot);
    if (bits_count(at_home, SLAB_WORDS))
        CHANGE(image, CHANGE_FILL, volume, extent, node->home, at_home[0], at_home[1], at_home[2],
               at_home[3]);
    if (node->ids)
        bits_for_each (slot, node->present, EXTENT_TRACKS)
            if (!bits_test(at_home, slot))
                CHANGE(image, CHANGE_MAP, volume, extent * EXTENT_TRACKS + slot, node->ids[slot],
                       0);
}

static void encode_volume(struct encoder *image, const struct catalog_volume *volume,
                          struct table *seen_nodes)
{
    uint32_t number = catalog_volume_number(volume);

    change_encode_volume(image, number, volume);
    encode_properties(image, volume);
    nodes_for_each (extent, volume) {
        const struct node *node = node_at(volume, extent);
        struct table_entry *entry = table_find(seen_nodes, (uintptr_t)node);
        if (entry) {
            CHANGE(image, CHANGE_SHARE, number, extent,
                   container_of(entry, struct seen_node, by_address)->volume);
            continue;
        }
        encode_node(image, number, extent, node);
        if (node->references > 1) {
            struct seen_node *seen = must_calloc(1, sizeof *seen);
            seen->volume = number;
            table_insert(seen_nodes, &seen->by_address, (uintptr_t)node);
        }
    }
}

static void encode_volumes(struct encoder *image, const struct catalog *catalog)
{
    struct table seen_nodes;
    table_init(&seen_nodes);
    encode_properties(image, catalog_find_volume(catalog, CATALOG_POOL_VOLUME));
    for (const struct catalog_volume *volume = catalog_next_volume(catalog, NULL); volume;
         volume = catalog_next_volume(catalog, volume))
        encode_volume(image, volume, &seen_nodes);

    for (struct table_entry *entry = table_next(&seen_nodes, NULL), *next; entry; entry = next) {
        next = table_next(&seen_nodes, entry);
        free(container_of(entry, struct seen_node, by_address));
    }
    table_destroy(&seen_nodes);
}

static void encode_slab(struct encoder *image, const struct slab *slab)
{
    CHANGE(image, CHANGE_SLAB, slab->number, slab->rank, slab->codec, slab->home, slab->shared);
}

static void encode_bases(struct encoder *image, const struct slab *slab)
{
    for (unsigned slot = 0; slab->bases && slot < EXTENT_TRACKS; slot++)
        if (slab->bases[slot] != TRACK_ID_NONE)
            CHANGE(image, CHANGE_BASE, id_of(slab->number, slot), slab->bases[slot]);
}

static void encode_contents(struct encoder *image, const struct slab *slab)
{
    if (!slab->places) {
        CHANGE(image, CHANGE_WRITTEN, slab->number, slab->written[0], slab->written[1],
               slab->written[2], slab->written[3]);
        return;
    }
    bits_for_each (slot, slab->written, EXTENT_TRACKS) {
        const struct packed_place *place = &slab->places[slot];
        CHANGE(image, CHANGE_PACKED, id_of(slab->number, slot), place->stored_bytes_less_one + 1U,
               place->extent, place->segment, place->checksum);
    }
}

static void encode_each_slab(struct encoder *image, const struct catalog *catalog,
                             void (*encode)(struct encoder *, const struct slab *))
{
    for (uint32_t number = 0; number < catalog->slab_capacity; number++)
        if (catalog->slabs[number] && bits_count(catalog->slabs[number]->live, SLAB_WORDS))
            encode(image, catalog->slabs[number]);
}

static void encode_memos(struct encoder *image, const struct catalog_hooks *hooks)
{
    struct encoder memo = {0};
    for (uint64_t cursor = 0;
         hooks->encode_memo && hooks->encode_memo(hooks->context, &cursor, &memo); memo.length = 0)
        change_encode_memo(image, memo.data, memo.length);
    encoder_free(&memo);
}

void image_encode(const struct catalog *catalog, struct encoder *image)
{
    assert_still(catalog);
    encode_each_slab(image, catalog, encode_slab);
    encode_volumes(image, catalog);
    encode_each_slab(image, catalog, encode_bases); /* some ids live only as a base */
    encode_each_slab(image, catalog, encode_contents);
    encode_memos(image, &catalog->hooks);
}

void image_begin(struct catalog *catalog)
{
    image_encode(catalog, &catalog->image);
    catalog->image_bytes = catalog->measured_bytes = catalog->image.length;
}

bool image_next(struct catalog *catalog, struct encoder *slice)
{
    SCOPED_LOCK(&catalog->changing_lock);
    struct decoder rest = {catalog->image.data, catalog->image.length, false};
    struct change change;
    decode_in_place(&rest, catalog->image_given);
    const uint8_t *start = rest.data;
    size_t left = rest.left;

    while (left - rest.left < IMAGE_SLICE_BYTES && change_decode(&rest, &change))
        continue;
    encode_bytes(slice, start, left - rest.left);
    catalog->image_given += left - rest.left;
    return left > 0;
}

void image_end(struct catalog *catalog)
{
    SCOPED_LOCK(&catalog->changing_lock);
    encoder_free(&catalog->image);
    catalog->image_given = 0;
}

uint64_t image_bytes_max(const struct catalog *catalog)
{
    return catalog->image_bytes;
}
