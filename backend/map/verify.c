/* Counts references and space from nothing, and compares that with the running counts. */
#include <inttypes.h>

#include "backend/map/internal.h"
#include "base/memory.h"

struct counted_node {
    struct table_entry by_address;
    const struct node *node;
    uint32_t links;
};

struct census {
    const struct catalog *catalog;
    struct table nodes;
    uint16_t **references; /* for each slab and slot */
    struct error *error;
};

static int count_reference(struct census *census, uint64_t id)
{
    const struct slab *slab = slab_find(census->catalog, slab_number_of(id));
    if (!slab)
        return error_set(census->error, EBADMSG, "track id %" PRIu64 " is in use but has no slab",
                         id);
    if (!census->references[slab->number])
        census->references[slab->number] = must_calloc(EXTENT_TRACKS, sizeof(uint16_t));
    census->references[slab->number][slot_of(id)]++;
    return 0;
}

static int count_volume(struct census *census, const struct catalog_volume *volume)
{
    uint64_t tracks = divide_up(volume->size_bytes, TRACK_BYTES);
    if (catalog_find_difference(volume, NULL, tracks, VOLUME_TRACKS_MAX, true) < VOLUME_TRACKS_MAX)
        return error_set(census->error, EBADMSG, "volume %s has tracks beyond its end",
                         volume->name);
    nodes_for_each (extent, volume) {
        const struct node *node = node_at(volume, extent);
        struct table_entry *entry = table_find(&census->nodes, (uintptr_t)node);
        if (entry) {
            container_of(entry, struct counted_node, by_address)->links++;
            continue;
        }
        struct counted_node *counted = must_calloc(1, sizeof *counted);
        *counted = (struct counted_node){.node = node, .links = 1};
        table_insert(&census->nodes, &counted->by_address, (uintptr_t)node);
        bits_for_each (slot, node->present, EXTENT_TRACKS)
            if (count_reference(census, node_id(node, slot)))
                return -EBADMSG;
    }
    return 0;
}

static int count_references(struct census *census)
{
    assert_writable(census->catalog);
    const struct catalog *catalog = census->catalog;
    for (const struct catalog_volume *volume = catalog_next_volume(catalog, NULL); volume;
         volume = catalog_next_volume(catalog, volume))
        if (count_volume(census, volume))
            return -EBADMSG;
    for (uint32_t number = 0; number < catalog->slab_capacity; number++) {
        const struct slab *slab = catalog->slabs[number];
        for (unsigned slot = 0; slab && slab->bases && slot < EXTENT_TRACKS; slot++)
            if (slab->bases[slot] != TRACK_ID_NONE && count_reference(census, slab->bases[slot]))
                return -EBADMSG;
    }
    for (struct table_entry *entry = table_next(&census->nodes, NULL); entry;
         entry = table_next(&census->nodes, entry)) {
        const struct counted_node *counted = container_of(entry, struct counted_node, by_address);
        if (counted->links != counted->node->references)
            return error_set(census->error, EBADMSG, "a map node counts %u holders but has %u",
                             counted->node->references, counted->links);
    }
    return 0;
}

static int verify_slot(const struct census *census, const struct slab *slab, unsigned slot)
{
    const uint16_t *counted = census->references[slab->number];
    unsigned holders = counted ? counted[slot] : 0;
    bool written = bits_test(slab->written, slot), has_base = slab->bases && slab->bases[slot];
    uint64_t id = id_of(slab->number, slot);

    if (holders != slab_references(slab, slot) || (holders > 0) != bits_test(slab->live, slot))
        return error_set(census->error, EBADMSG,
                         "track id %" PRIu64 " counts %u holders but has %u", id,
                         slab_references(slab, slot), holders);
    if (written + has_base > (holders > 0))
        return error_set(census->error, EBADMSG,
                         "track id %" PRIu64 " has contents it must not have", id);
    if (written && slab->places) {
        const struct packed_place *place = &slab->places[slot];
        const struct packed_extent *extent =
            packed_find(census->catalog->ranks[slab->rank], place->extent);
        uint64_t end = place->segment + packed_segments_of(place);
        if (!extent || bits_find(extent->taken, place->segment, end, false) != end)
            return error_set(census->error, EBADMSG, "track id %" PRIu64 " lies in free space", id);
    }
    return 0;
}

static int verify_rank(const struct census *census, const struct rank_space *space)
{
    uint64_t extents = space->packed.count + space->metadata_extents, tracks = 0, segments = 0;
    uint64_t free_cells = (uint64_t)space->free_extents * EXTENT_TRACKS;

    for (uint32_t number = 0; number < census->catalog->slab_capacity; number++) {
        const struct slab *slab = census->catalog->slabs[number];
        if (!slab || slab->rank != space->number)
            continue;
        for (unsigned slot = 0; slot < EXTENT_TRACKS; slot++) {
            if (verify_slot(census, slab, slot))
                return -EBADMSG;
            if (slab->places && bits_test(slab->written, slot))
                segments += packed_segments_of(&slab->places[slot]);
        }
        if (!slab->places) {
            extents += space->slab_at[slab->home] == number && bits_test(space->taken, slab->home);
            tracks += bits_count(slab->live, SLAB_WORDS);
        }
    }
    for (struct table_entry *entry = table_next(&space->packed, NULL); entry;
         entry = table_next(&space->packed, entry))
        free_cells += container_of(entry, struct packed_extent, by_number)->free_cells;

    if (extents != bits_count(space->taken, BITS_WORDS(space->extent_count)) ||
        extents + space->free_extents != space->extent_count || tracks != space->plain_tracks ||
        segments != space->packed_segments ||
        (int64_t)(free_cells - space->reserved_cells) != space->spare_cells)
        return error_set(census->error, EBADMSG, "the free space of rank %s is miscounted",
                         rank_name(space->rank));
    return 0;
}

int catalog_verify(struct catalog *catalog, struct error *error)
{
    struct census census = {.catalog = catalog, .error = error};

    catalog_write_lock(catalog);
    table_init(&census.nodes);
    census.references = must_calloc(catalog->slab_capacity, sizeof *census.references);
    int result = count_references(&census);
    for (unsigned rank = 0; !result && rank < catalog->rank_count; rank++)
        result = verify_rank(&census, catalog->ranks[rank]);

    for (struct table_entry *entry = table_next(&census.nodes, NULL), *next; entry; entry = next) {
        next = table_next(&census.nodes, entry);
        free(container_of(entry, struct counted_node, by_address));
    }
    table_destroy(&census.nodes);
    for (uint32_t number = 0; number < catalog->slab_capacity; number++)
        free(census.references[number]);
    free(census.references);
    catalog_write_unlock(catalog);
    return result;
}
