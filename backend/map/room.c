/* How much room the catalog needs, how large it may grow, and the extents that it holds. */
#include "backend/map/image.h"
#include "backend/map/regions.h"
#include "base/memory.h"

/* For the ends of chunks, and a few checkpoints. */
#define SLACK_BYTES (4 * GRANULE_BYTES)
/* So that the root can list the chunks. */
#define EXTENTS_MAX 1024U
/* A small rank gives no more than this share of its extents, just to have a copy of its own. */
#define SPREADING_SHARE 8

/* Sixteenths of the largest catalog that the room could hold. */
enum {
    PROVIDE_AT = 10,
    VOLUMES_UP_TO = 11,
    USUAL_UP_TO = 12,
    SLIGHT_UP_TO = 14,
    TRIMS_UP_TO = 15,
};

/* An image is written while the last one still counts, and changes go on meanwhile. */
static uint64_t share_of(uint64_t capacity, unsigned sixteenths)
{
    return (capacity - min_u64(capacity, SLACK_BYTES)) / 16 * 7 / 16 * sixteenths;
}

static uint64_t next_image_bytes(const struct catalog *catalog)
{
    uint64_t bytes = image_bytes_max(catalog) + catalog->room->memo_bytes;
    for (unsigned rank = 0; rank < catalog->rank_count; rank++)
        bytes += catalog->ranks[rank]->reserved_cells * PACKED_IMAGE_BYTES;
    return bytes;
}

/* A trim or a shrink of a shared map makes the image larger, and must not fail. */
uint64_t room_needed_bytes(const struct catalog *catalog)
{
    return next_image_bytes(catalog) + catalog->maps.trim_layers * LAYER_IMAGE_BYTES;
}

/* Packed tracks have been promised their room. */
static uint64_t extents_to_spare(const struct rank_space *space)
{
    int64_t cells = space->spare_cells;
    if (space->packed_slabs)
        cells -= space_headroom_cells(space, RESERVE_FOR_NEW_DATA);
    return cells > 0 ? min_u64(space->free_extents, (uint64_t)cells / EXTENT_TRACKS) : 0;
}

/* With every extent that it could still get. */
static uint64_t utmost_capacity(const struct catalog *catalog)
{
    const struct room *room = catalog->room;
    uint64_t extents = room->extent_count;
    for (unsigned rank = 0; rank < catalog->rank_count; rank++)
        extents += extents_to_spare(catalog->ranks[rank]);
    extents = max_u64(min_u64(extents, EXTENTS_MAX), room->extent_count);
    uint64_t total = room->held_bytes + (extents - room->extent_count) * EXTENT_BYTES;
    return min_u64(total / 2,
                   total - max_u64(room->largest_area_bytes, extents ? EXTENT_BYTES : 0));
}

uint64_t room_limit_bytes(const struct catalog *catalog)
{
    return share_of(utmost_capacity(catalog), USUAL_UP_TO);
}

bool catalog_may_grow(const struct catalog *catalog, enum growth growth, uint64_t bytes)
{
    if (growth == GROWTH_NONE)
        return true;
    if (growth == GROWTH_TRIM)
        return next_image_bytes(catalog) < share_of(utmost_capacity(catalog), TRIMS_UP_TO);
    unsigned sixteenths = growth == GROWTH_SLIGHT  ? SLIGHT_UP_TO
                          : growth == GROWTH_USUAL ? USUAL_UP_TO
                                                   : VOLUMES_UP_TO;
    return room_needed_bytes(catalog) + bytes < share_of(utmost_capacity(catalog), sixteenths);
}

void room_remember_extents(struct room *room)
{
    for (unsigned rank = 0; rank < room->catalog->rank_count; rank++) {
        const struct rank_space *space = room->catalog->ranks[rank];
        size_t words = BITS_WORDS(space->extent_count);
        room->remembered[rank] = must_calloc(words + 1, sizeof(uint64_t));
        for (size_t i = 0; i < words; i++)
            room->remembered[rank][i] = space->taken[i];
    }
}

/* From each end in turn, which keeps copies far apart and free space in one piece. */
static uint32_t find_extent(const struct room *room, const struct rank_space *space)
{
    const uint64_t *remembered = room->remembered[space->number];
    for (uint32_t i = 0; i < space->extent_count; i++) {
        uint32_t extent = space->metadata_extents % 2 ? i : space->extent_count - 1 - i;
        if (!bits_test(space->taken, extent) && !(remembered && bits_test(remembered, extent)))
            return extent;
    }
    return NO_EXTENT;
}

static bool holds(const struct region_sums *sums, enum spread spread, uint64_t bytes)
{
    return bytes <= share_of(regions_capacity(sums, spread), PROVIDE_AT);
}

/* From the rank that has given least. With `to_spread`, only to get a copy off the one with most.
 */
static bool gain_extent(struct room *room, const struct region_sums *sums, bool to_spread)
{
    struct rank_space *best = NULL;
    for (unsigned rank = 0; rank < room->catalog->rank_count; rank++) {
        struct rank_space *space = room->catalog->ranks[rank];
        uint64_t given = sums->by_rank[rank];
        if (!given || !extents_to_spare(space) ||
            (to_spread && (2 * given > sums->total ||
                           space->metadata_extents >= space->extent_count / SPREADING_SHARE)))
            continue;
        if (!best || given < sums->by_rank[best->number])
            best = space;
    }
    uint32_t extent =
        best && room->extent_count < EXTENTS_MAX ? find_extent(room, best) : NO_EXTENT;
    if (extent != NO_EXTENT)
        regions_add_extent(room, best, extent);
    return extent != NO_EXTENT;
}

static bool keep_leaving_extent(struct room *room)
{
    for (size_t i = 0; i < room->region_count; i++)
        if (room->regions[i].is_leaving) {
            room->regions[i].is_leaving = false;
            return true;
        }
    return false;
}

void room_review(struct room *room)
{
    assert_writable(room->catalog);
    uint64_t needed = room_needed_bytes(room->catalog), image = next_image_bytes(room->catalog);
    struct region_sums sums;

    SCOPED_LOCK(&room->lock);
    room->image_bytes = round_up(image + image / 32, GRANULE_BYTES) + GRANULE_BYTES;
    for (;;) {
        regions_count(room, REGIONS_WORKING, &sums);
        if (!holds(&sums, SPREAD_REGIONS, needed)) {
            if (!keep_leaving_extent(room) && !gain_extent(room, &sums, false))
                break;
        } else if (holds(&sums, SPREAD_TWO_RANKS, needed) || !gain_extent(room, &sums, true)) {
            break;
        }
    }
    room->provided_bytes = share_of(regions_capacity(&sums, SPREAD_REGIONS), PROVIDE_AT);
}

void room_provide(struct room *room)
{
    if (room_needed_bytes(room->catalog) > room->provided_bytes)
        room_review(room);
}

/* Whether a catalog of `bytes` would be as well off without it. If so, takes it out of `sums`. */
static bool do_without(const struct region *region, struct region_sums *sums, uint64_t bytes)
{
    uint64_t spread_capacity = regions_capacity(sums, SPREAD_TWO_RANKS);
    sums->total -= EXTENT_BYTES;
    sums->by_rank[region->rank] -= EXTENT_BYTES;
    if (holds(sums, SPREAD_REGIONS, bytes) &&
        (holds(sums, SPREAD_TWO_RANKS, bytes) ||
         regions_capacity(sums, SPREAD_TWO_RANKS) == spread_capacity))
        return true;
    sums->total += EXTENT_BYTES;
    sums->by_rank[region->rank] += EXTENT_BYTES;
    return false;
}

/* The margin keeps a catalog that wavers from taking and leaving an extent again and again. */
static void choose_extents_to_leave(struct room *room, bool empty_ones)
{
    uint64_t bytes = room_needed_bytes(room->catalog) / 2 * 3;
    struct region_sums sums;
    unsigned staying = 0;

    regions_count(room, REGIONS_WORKING, &sums);
    for (size_t i = 0; i < room->region_count; i++)
        staying += room->regions[i].extent != NO_EXTENT && !room->regions[i].is_leaving;
    for (size_t i = room->region_count; i--;) {
        struct region *region = &room->regions[i];
        if (region->extent == NO_EXTENT || region->is_leaving || !sums.by_rank[region->rank] ||
            (empty_ones && region->free_granules < region->granules))
            continue;
        if (staying == 1)
            sums.largest_region = min_u64(room->largest_area_bytes, sums.total - EXTENT_BYTES);
        region->is_leaving = do_without(region, &sums, bytes);
        staying -= region->is_leaving;
    }
}

void room_settle(struct room *room)
{
    for (unsigned rank = 0; rank < room->catalog->rank_count; rank++) {
        free(room->remembered[rank]);
        room->remembered[rank] = NULL;
    }
    if (room->extent_count) {
        SCOPED_LOCK(&room->lock);
        choose_extents_to_leave(room, true);
        choose_extents_to_leave(room, false);
        for (size_t i = room->region_count; i--;) {
            const struct region *region = &room->regions[i];
            /* A write may still be on its way to a rank that lags. */
            if (region->is_leaving && region->free_granules == region->granules &&
                !room->catalog->ranks[region->rank]->chain_is_busy)
                regions_remove_extent(room, i);
        }
    }
    room_review(room);
}

bool room_has_extents_to_leave(struct room *room)
{
    SCOPED_LOCK(&room->lock);
    for (size_t i = 0; i < room->region_count; i++)
        if (room->regions[i].is_leaving &&
            room->regions[i].free_granules < room->regions[i].granules)
            return true;
    return false;
}

uint64_t room_image_bytes(struct room *room)
{
    SCOPED_LOCK(&room->lock);
    return room->image_bytes;
}

enum spread room_best_spread(struct room *room)
{
    struct region_sums sums;
    SCOPED_LOCK(&room->lock);
    regions_count(room, REGIONS_USABLE, &sums);
    if (regions_capacity(&sums, SPREAD_THREE_RANKS) >= 4 * room->image_bytes)
        return SPREAD_THREE_RANKS;
    if (regions_capacity(&sums, SPREAD_TWO_RANKS) >= 3 * room->image_bytes)
        return SPREAD_TWO_RANKS;
    return regions_capacity(&sums, SPREAD_REGIONS) >= 2 * room->image_bytes ? SPREAD_REGIONS
                                                                            : SPREAD_NONE;
}
