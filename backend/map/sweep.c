/*
 * Freeing in slices: the versions of deleted and rolled back volumes, and the tracks that a shrink
 * left past a volume's end. Each slice is a change in the journal, so that replay frees each id at
 * the very point at which the server did.
 */
#include <assert.h>

#include "backend/map/change.h"
#include "backend/map/map.h"

#define NODES_AT_ONCE 32

static struct version *first_dropped(const struct catalog *catalog)
{
    assert(!list_is_empty(&catalog->maps.dropped));
    return container_of(catalog->maps.dropped.next, struct version, dropped);
}

void sweep_until(struct catalog *catalog, uint64_t end)
{
    struct version *version = first_dropped(catalog);
    struct family *family = version->family;

    for (uint64_t extent = family_next_node(family, catalog->maps.swept_until, end); extent < end;
         extent = family_next_node(family, extent + 1, end))
        map_sweep_node(catalog, version, extent);
    catalog->maps.swept_until = end == EXTENTS_END ? 0 : end;
    if (end == EXTENTS_END)
        version_remove(catalog, version);
}

/* Where a slice that begins at the extent ends, or EXTENTS_END if it is the last. */
static uint64_t end_of_slice(const struct family *family, uint64_t extent)
{
    extent = family_next_node(family, extent, EXTENTS_END);
    for (unsigned i = 0; i < NODES_AT_ONCE && extent != EXTENTS_END; i++)
        extent = family_next_node(family, extent + 1, EXTENTS_END);
    return extent;
}

static int cut_overhang(struct catalog *catalog, struct catalog_volume *volume)
{
    uint64_t track = max_u64(volume_track_count(volume), volume->cut_until);
    uint64_t end_extent = end_of_slice(volume->family, track / EXTENT_TRACKS);
    uint64_t end = end_extent == EXTENTS_END ? VOLUME_TRACKS_MAX : end_extent * EXTENT_TRACKS;

    transaction_note_unmap(catalog, volume, track, end);
    return catalog_commit(catalog, JOURNAL_FOR_UPKEEP);
}

bool catalog_has_maps_to_free(struct catalog *catalog)
{
    SCOPED_CATALOG_READ(catalog);
    return catalog->journal &&
           (!list_is_empty(&catalog->maps.dropped) || !list_is_empty(&catalog->maps.overhanging));
}

int catalog_free_maps_slice(struct catalog *catalog)
{
    struct maps *maps = &catalog->maps;

    catalog_give_way(catalog);
    catalog_begin(catalog);
    if (!list_is_empty(&maps->dropped)) {
        uint64_t end = end_of_slice(first_dropped(catalog)->family, maps->swept_until);
        CHANGE(&catalog->transaction, CHANGE_SWEEP, end == EXTENTS_END ? 0 : end);
    } else if (!list_is_empty(&maps->overhanging)) {
        return cut_overhang(
            catalog, container_of(maps->overhanging.next, struct catalog_volume, overhanging));
    }
    return catalog_commit(catalog, JOURNAL_FOR_UPKEEP);
}
