/* The extents of a rank, and the reservations against them. */
#include <assert.h>

#include "backend/map/geometry.h"
#include "backend/map/internal.h"
#include "base/memory.h"

struct rank_space *space_create(struct rank *rank, unsigned number)
{
    struct rank_space *space = must_calloc(1, sizeof *space);
    space->rank = rank;
    space->number = number;
    space->area_bytes = geometry_area_bytes(rank);
    space->extent_count = space->free_extents =
        (uint32_t)((rank_size(rank) - min_u64(rank_size(rank), 2 * space->area_bytes)) /
                   EXTENT_BYTES);
    space->spare_cells = (int64_t)space->extent_count * EXTENT_TRACKS;
    space->taken = must_calloc(BITS_WORDS(space->extent_count), sizeof *space->taken);
    space->slab_at = must_calloc(space->extent_count, sizeof *space->slab_at);
    packed_init(space);
    for (size_t codec = 0; codec < ARRAY_LENGTH(space->loose_slabs); codec++)
        list_init(&space->loose_slabs[codec]);
    return space;
}

void space_destroy(struct rank_space *space)
{
    packed_destroy(space);
    free(space->taken);
    free(space->slab_at);
    free(space);
}

uint64_t space_extent_offset(const struct rank_space *space, uint64_t extent)
{
    return 2 * space->area_bytes + extent * EXTENT_BYTES;
}

uint32_t space_find_extent(struct rank_space *space, uint32_t near)
{
    uint32_t count = space->extent_count;
    space->lowest_free = (uint32_t)bits_find(space->taken, space->lowest_free, count, false);
    uint64_t extent = bits_find(space->taken, max_u64(near, space->lowest_free), count, false);
    assert(space->lowest_free < count);
    return extent < count ? (uint32_t)extent : space->lowest_free;
}

void space_take_extent(struct rank_space *space, uint32_t extent)
{
    assert(extent < space->extent_count && !bits_test(space->taken, extent));
    assert(space->free_extents > 0);
    bits_set(space->taken, extent);
    space->free_extents--;
}

void space_release_extent(struct rank_space *space, uint32_t extent)
{
    assert(extent < space->extent_count && bits_test(space->taken, extent));
    assert(!space->slab_at[extent]);
    bits_clear(space->taken, extent);
    space->free_extents++;
    space->lowest_free = (uint32_t)min_u64(space->lowest_free, extent);

    /* A stripe may straddle two extents: it is unused once both are free. */
    uint64_t first = extent - (extent > 0 && !bits_test(space->taken, extent - 1));
    uint64_t end =
        extent + 1 + (extent + 1 < space->extent_count && !bits_test(space->taken, extent + 1));
    rank_mark_unused(space->rank, space_extent_offset(space, first), (end - first) * EXTENT_BYTES);
}

static uint64_t largest_area_bytes(const struct catalog *catalog)
{
    uint64_t largest = 0;
    for (unsigned rank = 0; rank < catalog->rank_count; rank++)
        largest = max_u64(largest, catalog->ranks[rank]->area_bytes);
    return largest;
}

uint32_t catalog_slab_limit(const struct catalog *catalog)
{
    /* A slab and its first track take more than this in an image. */
    return (uint32_t)min_u64(largest_area_bytes(catalog) / 8, SLABS_MAX);
}

int64_t space_headroom_cells(const struct rank_space *space, enum reservation_kind kind)
{
    int64_t headroom = (int64_t)clamp_u64(space->extent_count, EXTENT_TRACKS, 64 * EXTENT_TRACKS);
    if (kind == RESERVE_FOR_REPLAY)
        return INT64_MIN;
    return kind == RESERVE_FOR_NEW_DATA    ? headroom
           : kind == RESERVE_FOR_OVERWRITE ? headroom / 4
                                           : 0;
}

bool catalog_reserve(struct catalog *catalog, unsigned rank, enum reservation_kind kind)
{
    assert_readable(catalog);
    assert(rank < catalog->rank_count);
    struct rank_space *space = catalog->ranks[rank];
    int64_t headroom = space_headroom_cells(space, kind), spare = space->spare_cells;
    if (kind == RESERVE_FOR_NEW_DATA && !catalog_may_grow(catalog, GROWTH_USUAL, 0))
        return false; /* its place would be one more entry in each image */
    do {
        if (spare <= headroom)
            return false;
    } while (!atomic_compare_exchange_weak(&space->spare_cells, &spare, spare - 1));
    space->reserved_cells++;
    return true;
}

void catalog_unreserve(struct catalog *catalog, unsigned rank)
{
    assert_readable(catalog);
    assert(catalog->ranks[rank]->reserved_cells > 0);
    catalog->ranks[rank]->reserved_cells--;
    catalog->ranks[rank]->spare_cells++;
}
