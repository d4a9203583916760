/* Counts holders, accounts and space from nothing, and compares that with the running counts. */
#include <inttypes.h>

#include "backend/map/node.h"
#include "base/memory.h"

struct slab_census {
    uint64_t mapped[SLAB_WORDS];
    uint32_t *base_holds;
};

struct version_census {
    struct catalog_usage usage;
    uint64_t node_count;
};

struct census {
    const struct catalog *catalog;
    struct slab_census *slabs;       /* by number */
    struct version_census *versions; /* of one family, by index */
    struct column *runs;             /* of one slot */
    uint64_t image_bytes, trim_layers;
    struct error *error;
};

static int bad_id(const struct census *census, uint64_t id, const char *what)
{
    return error_set(census->error, EBADMSG, "track id %" PRIu64 " %s", id, what);
}

static int compare_runs(const void *left, const void *right)
{
    const struct column *a = left, *b = right;
    if (a->id != b->id)
        return a->id < b->id ? -1 : 1;
    return (a->from > b->from) - (a->from < b->from);
}

/* The runs are all that hold one id. All but the exclusive bytes are noted as differences. */
static int count_id(struct census *census, const struct view *view, const struct column *runs,
                    const struct column *end)
{
    const struct slab *slab = slab_find(census->catalog, slab_number_of(runs->id));
    uint64_t id = runs->id, track = view->extent * EXTENT_TRACKS + runs->slot, holders = 0;
    if (!slab)
        return bad_id(census, id, "is in use but has no slab");
    if (bits_test(census->slabs[slab->number].mapped, slot_of(id)))
        return bad_id(census, id, "belongs to two tracks");
    if (slab->places &&
        slab_owner(slab, slot_of(id)) != owner_of(family_number(view->family), track))
        return bad_id(census, id, "names the wrong track");
    bits_set(census->slabs[slab->number].mapped, slot_of(id));

    uint64_t bytes = slab_stored_bytes(slab, slot_of(id));
    for (const struct column *run = runs; run < end; run++) {
        struct catalog_usage *first = &census->versions[run->from].usage;
        struct catalog_usage *after = &census->versions[run->to].usage;
        if (run > runs && run[-1].to != run->from && !slab->has_scattered_holders)
            return bad_id(census, id, "has holders that would be overlooked");
        holders += view_count(view, run->from, run->to);
        first->mapped_bytes += TRACK_BYTES;
        after->mapped_bytes -= TRACK_BYTES;
        first->used_bytes += bytes;
        after->used_bytes -= bytes;
        first->packed_bytes += slab->places ? bytes : 0;
        after->packed_bytes -= slab->places ? bytes : 0;
    }
    if (holders == 1)
        census->versions[runs->from].usage.exclusive_bytes += bytes;
    return 0;
}

static int count_node(struct census *census, const struct view *view)
{
    const struct node *node = view->node;

    census->image_bytes += NODE_IMAGE_BYTES + (uint64_t)node->layer_count * LAYER_IMAGE_BYTES;
    for (unsigned i = 0; node->groups && i < NODE_GROUPS; i++)
        census->image_bytes += node->groups[i] ? node->groups[i]->count * ENTRY_IMAGE_BYTES : 0;
    for (uint32_t i = 0; i < node->layer_count; i++)
        census->versions[view->family->indexes[node->layers[i].handle]].node_count +=
            (uint64_t)(!layer_is_empty(&node->layers[i]) -
                       (i > 0 && !layer_is_empty(&node->layers[i - 1])));

    for (unsigned slot = 0; slot < EXTENT_TRACKS; slot++) {
        struct column column = column_begin(view, slot), *runs = census->runs;
        size_t count = 0;
        while (column_next(&column))
            runs[count++] = column;
        if (count > 1)
            qsort(runs, count, sizeof *runs, compare_runs);
        for (size_t first = 0, next = 0; first < count; first = next) {
            while (next < count && runs[next].id == runs[first].id)
                next++;
            if (count_id(census, view, runs + first, runs + next))
                return -EBADMSG;
        }
    }
    return 0;
}

static int verify_volume(struct census *census, const struct catalog_volume *volume,
                         const struct version_census *counted)
{
    census->image_bytes += VOLUME_IMAGE_BYTES + (volume->name ? strlen(volume->name) : 0);
    for (size_t i = 0; i < volume->property_count; i++)
        census->image_bytes += PROPERTY_IMAGE_BYTES + strlen(volume->properties[i].key) +
                               strlen(volume->properties[i].value);
    if (!counted)
        return 0;
    if (!volume->has_overhang &&
        catalog_find_difference(volume, NULL, volume_track_count(volume), VOLUME_TRACKS_MAX, true) <
            VOLUME_TRACKS_MAX)
        return error_set(census->error, EBADMSG, "volume %s has tracks beyond its end",
                         volume->name);
    if (memcmp(&counted->usage, &volume->version->usage, sizeof counted->usage) != 0 ||
        counted->node_count != volume->version->node_count)
        return error_set(census->error, EBADMSG, "the space of volume %s is miscounted",
                         volume->name);
    return 0;
}

static int count_family(struct census *census, struct family *family)
{
    AUTO_FREE struct version_census *versions = must_calloc(family->count + 1, sizeof *versions);
    AUTO_FREE struct column *runs = must_calloc(family->count, sizeof *runs);

    census->versions = versions;
    census->runs = runs;
    census->image_bytes += FAMILY_IMAGE_BYTES + (uint64_t)family->count * VERSION_IMAGE_BYTES;
    nodes_for_each (extent, family) {
        struct view view = view_of(census->catalog, family, extent);
        if (count_node(census, &view))
            return -EBADMSG;
    }
    for (uint32_t index = 0; index < family->count; index++) {
        const struct catalog_volume *volume = family->versions[index]->volume;
        if (volume && verify_volume(census, volume, &versions[index]))
            return -EBADMSG;
        census->trim_layers += family->versions[index]->trim_layers;
        versions[index + 1].usage.mapped_bytes += versions[index].usage.mapped_bytes;
        versions[index + 1].usage.used_bytes += versions[index].usage.used_bytes;
        versions[index + 1].usage.packed_bytes += versions[index].usage.packed_bytes;
        versions[index + 1].node_count += versions[index].node_count;
    }
    return 0;
}

static int count_bases(struct census *census, const struct slab *slab)
{
    for (unsigned slot = 0; slab->bases && slot < EXTENT_TRACKS; slot++) {
        uint64_t base = slab->bases[slot];
        if (base == TRACK_ID_NONE)
            continue;
        if (!slab_find(census->catalog, slab_number_of(base)))
            return bad_id(census, base, "is in use but has no slab");
        struct slab_census *counted = &census->slabs[slab_number_of(base)];
        if (!counted->base_holds)
            counted->base_holds = must_calloc(EXTENT_TRACKS, sizeof *counted->base_holds);
        counted->base_holds[slot_of(base)]++;
        census->image_bytes += BASE_IMAGE_BYTES;
    }
    return 0;
}

static int count_holders(struct census *census)
{
    const struct catalog *catalog = census->catalog;

    assert_writable(catalog);
    if (catalog->maps.is_loading)
        return error_set(census->error, EBADMSG, "the image of the maps breaks off");
    list_for_each (link, &catalog->maps.families)
        if (count_family(census, container_of(link, struct family, link)))
            return -EBADMSG;
    for (uint32_t number = 0; number < catalog->slab_capacity; number++)
        if (catalog->slabs[number] && count_bases(census, catalog->slabs[number]))
            return -EBADMSG;
    return verify_volume(census, catalog_find_volume(catalog, CATALOG_POOL_VOLUME), NULL);
}

static int verify_slot(const struct census *census, const struct slab *slab, unsigned slot)
{
    const struct slab_census *counted = &census->slabs[slab->number];
    uint32_t base_holds = counted->base_holds ? counted->base_holds[slot] : 0;
    bool mapped = bits_test(counted->mapped, slot), live = mapped || base_holds;
    bool written = bits_test(slab->written, slot), has_base = slab->bases && slab->bases[slot];
    uint64_t id = id_of(slab->number, slot);

    if (live != bits_test(slab->live, slot) || mapped != slab_is_mapped(slab, slot) ||
        base_holds != slab_base_holds(slab, slot))
        return bad_id(census, id, "has miscounted holders");
    if (written + has_base > live)
        return bad_id(census, id, "has contents it must not have");
    if (written && slab->places) {
        const struct packed_place *place = &slab->places[slot];
        const struct packed_extent *extent =
            packed_find(census->catalog->ranks[slab->rank], place->extent);
        uint64_t end = place->segment + packed_segments_of(place);
        if (!extent || bits_find(extent->taken, place->segment, end, false) != end ||
            bits_find(extent->live, place->segment, end, false) != end)
            return bad_id(census, id, "lies in free space");
    }
    return 0;
}

static int verify_rank(struct census *census, const struct rank_space *space)
{
    uint64_t extents = space->packed.count + space->metadata_extents, tracks = 0, segments = 0;
    uint64_t packed_tracks = 0, tenant_tracks = 0, live_segments = 0, packed_cells = 0;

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
        census->image_bytes += SLAB_IMAGE_BYTES;
        if (slab->places) {
            packed_tracks += bits_count(slab->written, SLAB_WORDS);
        } else {
            extents += space->slab_at[slab->home] == number && bits_test(space->taken, slab->home);
            tracks += bits_count(slab->live, SLAB_WORDS);
        }
    }
    for (struct table_entry *entry = table_next(&space->packed, NULL); entry;
         entry = table_next(&space->packed, entry)) {
        const struct packed_extent *extent = container_of(entry, struct packed_extent, by_number);
        packed_cells += extent->free_cells;
        live_segments += bits_count(extent->live, ARRAY_LENGTH(extent->live));
        for (unsigned i = 0; i < extent->tenant_count; i++)
            tenant_tracks += extent->tenants[i].tracks;
    }
    census->image_bytes += packed_tracks * PACKED_IMAGE_BYTES;

    uint64_t free_cells = (uint64_t)space->free_extents * EXTENT_TRACKS + packed_cells;
    if (extents != bits_count(space->taken, BITS_WORDS(space->extent_count)) ||
        extents + space->free_extents != space->extent_count || tracks != space->plain_tracks ||
        segments != space->packed_segments || segments != live_segments ||
        packed_tracks != tenant_tracks || packed_cells != space->packed_free_cells ||
        (int64_t)(free_cells - space->reserved_cells) != space->spare_cells)
        return error_set(census->error, EBADMSG, "the free space of rank %s is miscounted",
                         rank_name(space->rank));
    return 0;
}

int catalog_verify(struct catalog *catalog, struct error *error)
{
    struct census census = {.catalog = catalog, .image_bytes = EMPTY_IMAGE_BYTES, .error = error};

    catalog_write_lock(catalog);
    census.slabs = must_calloc(catalog->slab_capacity, sizeof *census.slabs);
    int result = count_holders(&census);
    for (unsigned rank = 0; !result && rank < catalog->rank_count; rank++)
        result = verify_rank(&census, catalog->ranks[rank]);
    if (!result && (census.image_bytes != catalog->image_bytes ||
                    census.trim_layers != catalog->maps.trim_layers))
        result = error_set(error, EBADMSG, "the size of the maps is miscounted");

    for (uint32_t number = 0; number < catalog->slab_capacity; number++)
        free(census.slabs[number].base_holds);
    free(census.slabs);
    catalog_write_unlock(catalog);
    return result;
}
