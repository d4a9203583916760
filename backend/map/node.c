/* Volume maps: nodes that are shared until one holder changes them. */
#include <assert.h>
#include <string.h>

#include "backend/map/internal.h"
#include "base/memory.h"

uint64_t node_next(const struct catalog_volume *volume, uint64_t extent, uint64_t end)
{
    while (extent < end && extent / LEAF_NODES < volume->leaf_count) {
        if (!volume->leaves[extent / LEAF_NODES])
            extent = round_down(extent, LEAF_NODES) + LEAF_NODES;
        else if (node_find(volume, extent))
            return extent;
        else
            extent++;
    }
    return end;
}

static struct node **link_of(struct catalog_volume *volume, uint64_t extent)
{
    size_t leaf = extent / LEAF_NODES;
    if (leaf >= volume->leaf_count) {
        volume->leaves = must_realloc(volume->leaves, leaf + 1, sizeof *volume->leaves);
        memset(volume->leaves + volume->leaf_count, 0,
               (leaf + 1 - volume->leaf_count) * sizeof *volume->leaves);
        volume->leaf_count = leaf + 1;
    }
    if (!volume->leaves[leaf])
        volume->leaves[leaf] = must_calloc(LEAF_NODES, sizeof **volume->leaves);
    return &volume->leaves[leaf][extent % LEAF_NODES];
}

static void node_free(struct node *node)
{
    free(node->ids);
    free(node);
}

static void mark_shared(struct catalog *catalog, uint64_t id)
{
    catalog->slabs[slab_number_of(id)]->shared = true;
}

static struct node *make_private(struct catalog *catalog, struct node **link)
{
    struct node *shared = *link;
    assert(shared->references > 0);
    if (shared->references == 1)
        return shared;

    struct node *node = must_calloc(1, sizeof *node);
    *node = *shared;
    node->references = 1;
    shared->references--;
    if (shared->ids) {
        node->ids = must_calloc(EXTENT_TRACKS, sizeof *node->ids);
        memcpy(node->ids, shared->ids, EXTENT_TRACKS * sizeof *node->ids);
    }
    catalog->image_bytes += NODE_IMAGE_BYTES;
    bits_for_each (slot, node->present, EXTENT_TRACKS) {
        id_hold(catalog, node_id(node, slot));
        if (node_id(node, slot) != id_of(node->home, slot))
            catalog->image_bytes += ENTRY_IMAGE_BYTES;
    }
    return *link = node;
}

static void list_ids(struct node *node)
{
    assert(!node->ids);
    uint64_t *ids = must_calloc(EXTENT_TRACKS, sizeof *ids);
    bits_for_each (slot, node->present, EXTENT_TRACKS)
        ids[slot] = id_of(node->home, slot);
    node->ids = ids;
}

void map_set(struct catalog *catalog, struct catalog_volume *volume, uint64_t track, uint64_t id,
             bool rehome)
{
    struct node **link = link_of(volume, track / EXTENT_TRACKS);
    unsigned slot = slot_of(track);

    assert_writable(catalog);
    assert(track < VOLUME_TRACKS_MAX && slab_find(catalog, slab_number_of(id)));
    if (!*link) {
        *link = must_calloc(1, sizeof **link);
        **link = (struct node){.references = 1, .home = slab_number_of(id)};
    }
    struct node *node = make_private(catalog, link);
    uint64_t old_id = node_id(node, slot);

    if (!node->ids && id != id_of(node->home, slot))
        list_ids(node);
    if (rehome && slab_number_of(id) != node->home) {
        node->home = slab_number_of(id);
        catalog->image_bytes += EXTENT_TRACKS * ENTRY_IMAGE_BYTES;
    }
    /* A node's first track may land in a slab that others have used. */
    if (node->ids || (!bits_count(node->present, SLAB_WORDS) &&
                      bits_count(catalog->slabs[node->home]->live, SLAB_WORDS)))
        mark_shared(catalog, id);
    if (node->ids)
        node->ids[slot] = id;
    bits_set(node->present, slot);
    id_hold(catalog, id);
    id_release(catalog, old_id);
}

static void clear_slots(struct catalog *catalog, struct node **link, unsigned first, unsigned end)
{
    assert(first <= end && end <= EXTENT_TRACKS);
    struct node *node = *link;
    if (bits_find(node->present, first, end, true) == end)
        return;
    bool all = bits_find(node->present, 0, first, true) == first &&
               bits_find(node->present, end, EXTENT_TRACKS, true) == EXTENT_TRACKS;
    if (all && node->references > 1) {
        if (--node->references == 1)
            bits_for_each (slot, node->present, EXTENT_TRACKS)
                id_note_unshared(catalog, node_id(node, slot));
        *link = NULL;
        return;
    }
    node = make_private(catalog, link);
    for (unsigned slot = first; slot < end; slot++)
        id_release(catalog, node_id(node, slot));
    bits_fill(node->present, first, end, false);
    if (all) {
        node_free(node);
        *link = NULL;
    }
}

static void free_leaf_if_empty(struct catalog_volume *volume, uint64_t leaf)
{
    uint64_t end = (leaf + 1) * LEAF_NODES;
    if (node_next(volume, leaf * LEAF_NODES, end) == end) {
        free(volume->leaves[leaf]);
        volume->leaves[leaf] = NULL;
    }
}

void map_clear(struct catalog *catalog, struct catalog_volume *volume, uint64_t track, uint64_t end)
{
    uint64_t end_extent = divide_up(end, EXTENT_TRACKS);
    uint64_t extent = node_next(volume, track / EXTENT_TRACKS, end_extent);

    assert_writable(catalog);
    while (track < end && extent < end_extent) {
        uint64_t start = extent * EXTENT_TRACKS, leaf = extent / LEAF_NODES;
        clear_slots(catalog, link_of(volume, extent), (unsigned)(max_u64(track, start) - start),
                    (unsigned)min_u64(end - start, EXTENT_TRACKS));
        extent = node_next(volume, extent + 1, end_extent);
        if (extent == end_extent || extent / LEAF_NODES != leaf)
            free_leaf_if_empty(volume, leaf);
    }
}

void map_share_node(struct catalog *catalog, struct catalog_volume *volume, uint64_t extent,
                    struct node *node)
{
    assert_writable(catalog);
    assert(node->references > 0 && !node_find(volume, extent));
    *link_of(volume, extent) = node;
    node->references++;
    catalog->image_bytes += ENTRY_IMAGE_BYTES;
}

void map_free(struct catalog_volume *volume)
{
    nodes_for_each (extent, volume) {
        struct node *node = node_at(volume, extent);
        if (--node->references == 0)
            node_free(node);
    }
    for (size_t leaf = 0; leaf < volume->leaf_count; leaf++)
        free(volume->leaves[leaf]);
    free(volume->leaves);
}

uint64_t catalog_find_track(const struct catalog_volume *volume, uint64_t track)
{
    return node_id(node_find(volume, track / EXTENT_TRACKS), slot_of(track));
}

uint64_t catalog_find_own_track(const struct catalog *catalog, const struct catalog_volume *volume,
                                uint64_t track, enum codec codec)
{
    assert_readable(catalog);
    const struct node *node = node_find(volume, track / EXTENT_TRACKS);
    uint64_t id = node_id(node, slot_of(track));
    if (id == TRACK_ID_NONE || node->references > 1)
        return TRACK_ID_NONE;
    const struct slab *slab = catalog->slabs[slab_number_of(id)];
    bool is_own = slab_references(slab, slot_of(id)) == 1 && !slab_slot_waits(slab, slot_of(id));
    return is_own && slab->codec == codec ? id : TRACK_ID_NONE;
}

uint64_t catalog_find_difference(const struct catalog_volume *volume,
                                 const struct catalog_volume *other, uint64_t track, uint64_t end,
                                 bool differing)
{
    while (track < end) {
        uint64_t extent = track / EXTENT_TRACKS, stop = min_u64(end, (extent + 1) * EXTENT_TRACKS);
        const struct node *ours = node_find(volume, extent);
        const struct node *theirs = other ? node_find(other, extent) : NULL;

        if (ours == theirs && !differing)
            return track;
        if (ours == theirs) {
            uint64_t next = node_next(volume, extent + 1, divide_up(end, EXTENT_TRACKS));
            track = (other ? node_next(other, extent + 1, next) : next) * EXTENT_TRACKS;
        } else if (!differing && !theirs) {
            track +=
                bits_find(ours->present, slot_of(track), EXTENT_TRACKS, false) - slot_of(track);
            if (track < stop)
                return track;
        } else {
            for (; track < stop; track++)
                if ((node_id(ours, slot_of(track)) != node_id(theirs, slot_of(track))) == differing)
                    return track;
        }
    }
    return end;
}
