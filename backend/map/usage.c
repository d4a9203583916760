/* How much space the pool, a rank and a volume use. */
#include "backend/map/room.h"

static uint64_t used_bytes(const struct rank_space *space)
{
    return space->plain_tracks * TRACK_BYTES + space->packed_segments * SEGMENT_BYTES +
           space->metadata_extents * EXTENT_BYTES;
}

uint64_t catalog_rank_used_bytes(struct catalog *catalog, unsigned rank)
{
    SCOPED_CATALOG_READ(catalog);
    return rank < catalog->rank_count ? used_bytes(catalog->ranks[rank]) : 0;
}

/* Dead segments that share a cell with live ones, or wait for a checkpoint. */
static uint64_t garbage_bytes(const struct rank_space *space)
{
    uint64_t free_cells = 0;
    for (struct table_entry *entry = table_next(&space->packed, NULL); entry;
         entry = table_next(&space->packed, entry))
        free_cells += container_of(entry, struct packed_extent, by_number)->free_cells;
    return space->packed.count * EXTENT_BYTES - free_cells * TRACK_BYTES -
           space->packed_segments * SEGMENT_BYTES;
}

struct catalog_space catalog_get_space(struct catalog *catalog)
{
    SCOPED_LOCK(&catalog->changing_lock);
    bool is_tight = !catalog_may_grow(catalog, GROWTH_USUAL, SEGMENT_BYTES);
    struct catalog_space total = {
        .metadata_bytes = room_needed_bytes(catalog),
        .metadata_limit_bytes = room_limit_bytes(catalog),
        .has_pending_frees = !list_is_empty(&catalog->freeing_slabs) ||
                             catalog->packed_freed.count || catalog->packed_freed_saving.count ||
                             (is_tight && catalog->image_bytes != catalog->measured_bytes),
        .has_pending_moves = catalog->base_count > 0,
    };
    for (unsigned rank = 0; rank < catalog->rank_count; rank++) {
        const struct rank_space *space = catalog->ranks[rank];
        total.size_bytes += space->extent_count * EXTENT_BYTES;
        total.used_bytes += used_bytes(space);
        total.packed_bytes += space->packed_segments * SEGMENT_BYTES;
        total.garbage_bytes += garbage_bytes(space);
        total.has_pending_moves |= space->reserved_cells > 0;
        total.has_packed_tracks |= space->packed_slabs > 0;
    }
    return total;
}

static void add_node(const struct catalog *catalog, const struct node *node,
                     struct catalog_usage *usage)
{
    assert_readable(catalog);
    uint64_t bytes = bits_count(node->present, SLAB_WORDS) * TRACK_BYTES;
    const struct slab *home = node->ids ? NULL : catalog->slabs[node->home];

    usage->mapped_bytes += bytes;
    if (home && !home->places && !home->references) {
        usage->used_bytes += bytes;
        usage->exclusive_bytes += node->references == 1 ? bytes : 0;
        return;
    }
    bits_for_each (slot, node->present, EXTENT_TRACKS) {
        uint64_t id = node_id(node, slot);
        const struct slab *slab = catalog->slabs[slab_number_of(id)];
        bytes = TRACK_BYTES;
        if (slab->places) {
            bytes = bits_test(slab->written, slot_of(id))
                        ? packed_segments_of(&slab->places[slot_of(id)]) * SEGMENT_BYTES
                        : 0;
            usage->packed_bytes += bytes;
        }
        usage->used_bytes += bytes;
        if (node->references == 1 && slab_references(slab, slot_of(id)) == 1)
            usage->exclusive_bytes += bytes;
    }
}

struct catalog_usage catalog_get_usage(struct catalog *catalog, const struct catalog_volume *volume)
{
    struct catalog_usage usage = {0};
    for (uint64_t extent = 0;; extent++) {
        SCOPED_CATALOG_READ(catalog); /* a node at a time, so that writers get in between */
        extent = node_next(volume, extent, UINT64_MAX);
        if (extent == UINT64_MAX)
            return usage;
        add_node(catalog, node_at(volume, extent), &usage);
    }
}

/* The running size may be too large, until the checkpoint that its size calls for measures it. */
static bool is_metadata_full(struct catalog *catalog)
{
    SCOPED_LOCK(&catalog->changing_lock);
    return catalog->image_bytes - catalog->measured_bytes < SEGMENT_BYTES &&
           !catalog_may_grow(catalog, GROWTH_USUAL, SEGMENT_BYTES);
}

void catalog_report(struct catalog *catalog, struct stats_sink *sink)
{
    struct catalog_space space = catalog_get_space(catalog);
    mutex_lock(&catalog->saved_lock);
    uint64_t checkpoints = catalog->checkpoints, checkpoint_bytes = catalog->checkpoint_bytes;
    uint64_t failures = catalog->checkpoint_failures, images = catalog->images;
    uint64_t checks = catalog->checks, damaged_pages = catalog->damaged_pages;
    unsigned copies = catalog->copies;
    mutex_unlock(&catalog->saved_lock);

    stats_gauge(sink, "size_bytes", space.size_bytes);
    stats_gauge(sink, "used_bytes", space.used_bytes);
    stats_gauge(sink, "compressed_bytes", space.packed_bytes);
    stats_gauge(sink, "garbage_bytes", space.garbage_bytes);
    stats_gauge(sink, "metadata_bytes", space.metadata_bytes);
    stats_gauge(sink, "metadata_limit_bytes", space.metadata_limit_bytes);
    stats_gauge(sink, "metadata_copies", copies);
    stats_counter(sink, "metadata_damaged_blocks", damaged_pages);
    stats_counter(sink, "metadata_checks", checks);
    stats_counter(sink, "metadata_images", images);
    stats_gauge(sink, "metadata_full", is_metadata_full(catalog));
    stats_counter(sink, "checkpoint_failures", failures);
    stats_counter(sink, "checkpoints", checkpoints);
    stats_counter(sink, "checkpoint_bytes", checkpoint_bytes);
}
