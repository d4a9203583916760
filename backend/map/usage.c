/* How much space the pool, a rank and a volume use. */
#include "backend/map/family.h"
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
    return space->packed.count * EXTENT_BYTES - space->packed_free_cells * TRACK_BYTES -
           space->packed_segments * SEGMENT_BYTES;
}

struct catalog_space catalog_get_space(struct catalog *catalog)
{
    SCOPED_LOCK(&catalog->changing_lock);
    struct catalog_space total = {
        .metadata_bytes = room_needed_bytes(catalog),
        .metadata_limit_bytes = room_limit_bytes(catalog),
        .has_pending_frees = !list_is_empty(&catalog->freeing_slabs) ||
                             !list_is_empty(&catalog->saved_slabs) || catalog->packed_freed.count ||
                             catalog->packed_freed_saving.count,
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

struct catalog_usage catalog_get_usage(struct catalog *catalog, const struct catalog_volume *volume)
{
    SCOPED_CATALOG_READ(catalog);
    return volume->version->usage;
}

static bool is_metadata_full(struct catalog *catalog)
{
    SCOPED_LOCK(&catalog->changing_lock);
    return !catalog_may_grow(catalog, GROWTH_USUAL, SEGMENT_BYTES);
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
