/* Making an image: the volumes at once, and then slabs and nodes a few at a time (capture.h). */
#include "backend/map/image.h"

#include <assert.h>

#include "backend/map/capture.h"
#include "backend/map/change.h"
#include "base/memory.h"

/* With the bytes of a piece, this bounds the time under the lock. */
#define OBJECTS_AT_ONCE 512
/* About a fifth of a second. */
#define REPLAY_COST_IGNORED (16 * MIB)

static void encode_properties(struct catalog *catalog, const struct catalog_volume *volume)
{
    for (size_t i = 0; i < volume->property_count; i++)
        change_encode_property(capture_room(catalog, IMAGE_VOLUMES), catalog_volume_number(volume),
                               volume->properties[i].key, volume->properties[i].value);
}

static void encode_family(struct catalog *catalog, const struct family *family)
{
    struct encoder *body = &catalog->maps.image.body;

    body->length = 0;
    for (uint32_t index = 0; index < family->count; index++) {
        const struct catalog_volume *volume = family->versions[index]->volume;
        family->versions[index]->image_index = index;
        encode_varint(body,
                      volume ? 2ULL * catalog_volume_number(volume) + volume->has_overhang : 0);
        if (!volume)
            continue;
        change_encode_volume(capture_room(catalog, IMAGE_VOLUMES), catalog_volume_number(volume),
                             volume);
        encode_properties(catalog, volume);
    }
    change_encode_with_body(capture_room(catalog, IMAGE_VOLUMES), CHANGE_FAMILY,
                            family_number(family), 0, body);
}

void image_begin(struct catalog *catalog)
{
    struct maps *maps = &catalog->maps;
    struct image_progress *image = &maps->image;

    assert_still(catalog);
    assert(!image->is_open && !maps->is_loading);
    image->is_open = true;
    image->stamp++;
    image->part = IMAGE_VOLUMES;
    image->replay_cost = maps->replay_cost;
    image->next_slab = 0;
    image->next_family = maps->families.next;
    image->next_extent = image->next_memo = 0;

    CHANGE(capture_room(catalog, IMAGE_VOLUMES), CHANGE_IMAGE, 0);
    encode_properties(catalog, catalog_find_volume(catalog, CATALOG_POOL_VOLUME));
    list_for_each (link, &maps->families)
        encode_family(catalog, container_of(link, struct family, link));
    list_for_each (link, &maps->dropped) {
        const struct version *version = container_of(link, struct version, dropped);
        CHANGE(capture_room(catalog, IMAGE_VOLUMES), CHANGE_DROPPED, family_number(version->family),
               version_index(version), link == maps->dropped.next ? maps->swept_until : 0);
    }
    CHANGE(capture_room(catalog, IMAGE_TAIL), CHANGE_IMAGE_END, 0);
}

/* These three take one step, and are false if there was none left. */

static bool capture_next_slab(struct catalog *catalog)
{
    struct image_progress *image = &catalog->maps.image;
    if (image->next_slab >= catalog->slab_capacity)
        return false;
    struct slab *slab = catalog->slabs[image->next_slab++];
    if (slab)
        capture_slab(catalog, slab);
    return true;
}

static bool capture_next_node(struct catalog *catalog)
{
    struct image_progress *image = &catalog->maps.image;
    if (image->next_family == &catalog->maps.families)
        return false;

    struct family *family = container_of(image->next_family, struct family, link);
    uint64_t extent = family_next_node(family, image->next_extent, EXTENTS_END);
    if (extent == EXTENTS_END) {
        image->next_family = family->link.next;
        image->next_extent = 0;
        return true;
    }
    struct view view = view_of(catalog, family, extent);
    capture_node(catalog, &view);
    image->next_extent = extent + 1;
    return true;
}

static bool capture_next_memo(struct catalog *catalog)
{
    struct image_progress *image = &catalog->maps.image;
    const struct catalog_hooks *hooks = &catalog->hooks;

    image->body.length = 0;
    if (!hooks->encode_memo || !hooks->encode_memo(hooks->context, &image->next_memo, &image->body))
        return false;
    change_encode_memo(capture_room(catalog, IMAGE_MEMOS), image->body.data, image->body.length);
    return true;
}

static bool (*const steps[IMAGE_PARTS])(struct catalog *) = {
    [IMAGE_SLABS] = capture_next_slab,
    [IMAGE_NODES] = capture_next_node,
    [IMAGE_MEMOS] = capture_next_memo,
};

static void free_piece(struct image_piece *piece)
{
    encoder_free(&piece->changes);
    free(piece);
}

/* The caller frees what this returns. NULL does not mean that the image is complete. */
static struct image_piece *take_piece(struct catalog *catalog)
{
    SCOPED_LOCK(&catalog->changing_lock);
    struct image_progress *image = &catalog->maps.image;
    struct list *pieces = &image->pieces[image->part];
    bool has_more = steps[image->part] != NULL;

    /* A second piece means that the first is full. */
    for (unsigned i = 0; has_more && i < OBJECTS_AT_ONCE && pieces->next == pieces->previous; i++)
        has_more = steps[image->part](catalog);
    struct list *link = list_pop(pieces);
    if (!has_more && list_is_empty(pieces))
        image->part++;
    return link ? container_of(link, struct image_piece, link) : NULL;
}

bool image_next(struct catalog *catalog, struct encoder *slice)
{
    size_t start = slice->length;

    /* Only this thread changes the two fields that it reads with no lock. */
    assert(catalog->maps.image.is_open);
    while (catalog->maps.image.part < IMAGE_PARTS && slice->length - start < IMAGE_SLICE_BYTES) {
        struct image_piece *piece = take_piece(catalog);
        if (piece) {
            encode_bytes(slice, piece->changes.data, piece->changes.length);
            free_piece(piece);
        }
        catalog_give_way(catalog);
    }
    return slice->length > start;
}

void image_end(struct catalog *catalog)
{
    SCOPED_LOCK(&catalog->changing_lock);
    struct image_progress *image = &catalog->maps.image;

    for (unsigned part = 0; part < IMAGE_PARTS; part++)
        for (struct list *link; (link = list_pop(&image->pieces[part]));)
            free_piece(container_of(link, struct image_piece, link));
    encoder_free(&image->body);
    if (image->is_open && image->part == IMAGE_PARTS)
        catalog->maps.replay_cost -= image->replay_cost;
    image->next_family = NULL;
    image->is_open = false;
}

bool image_would_speed_start(struct catalog *catalog)
{
    SCOPED_LOCK(&catalog->changing_lock);
    return catalog->maps.replay_cost > max_u64(catalog->image_bytes / 2, REPLAY_COST_IGNORED);
}

uint64_t image_bytes_max(const struct catalog *catalog)
{
    return catalog->image_bytes;
}
