/* The regions that hold the catalog, and where in them each chunk goes. */
#include "backend/map/regions.h"

#include <assert.h>

#include "backend/map/geometry.h"
#include "base/memory.h"
#include "base/random.h"

static uint64_t area_room_bytes(const struct rank *rank)
{
    return geometry_table_offset(rank, 0);
}

struct room *room_create(struct catalog *catalog)
{
    struct room *room = must_calloc(1, sizeof *room);
    room->catalog = catalog;
    mutex_init(&room->lock);
    return room;
}

void room_destroy(struct room *room)
{
    for (size_t i = 0; i < room->region_count; i++)
        free(room->regions[i].taken);
    for (unsigned rank = 0; rank < POOL_RANKS_MAX; rank++)
        free(room->remembered[rank]);
    mutex_destroy(&room->lock);
    free(room->regions);
    free(room);
}

static void add_region(struct room *room, unsigned rank, uint32_t extent, uint64_t offset,
                       uint64_t bytes)
{
    uint32_t granules = (uint32_t)(bytes / GRANULE_BYTES);
    room->regions = must_realloc(room->regions, room->region_count + 1, sizeof *room->regions);
    room->regions[room->region_count++] = (struct region){
        .rank = rank,
        .extent = extent,
        .offset = offset,
        .granules = granules,
        .free_granules = granules,
        .taken = must_calloc(BITS_WORDS(granules), sizeof(uint64_t)),
    };
    room->held_bytes += bytes;
}

void room_add_rank(struct room *room, struct rank_space *space)
{
    SCOPED_LOCK(&room->lock);
    uint64_t bytes = area_room_bytes(space->rank);
    for (unsigned area = 0; area < 2; area++)
        add_region(room, space->number, NO_EXTENT, area * space->area_bytes, bytes);
    room->largest_area_bytes = max_u64(room->largest_area_bytes, bytes);
    room->memo_bytes =
        min_u64(room->memo_bytes + geometry_table_bytes(space->rank) / 4, IMAGE_MEMO_BYTES_MAX);
    room->provided_bytes = 0;
}

void regions_add_extent(struct room *room, struct rank_space *space, uint32_t extent)
{
    assert_locked(&room->lock);
    space_take_extent(space, extent);
    space->spare_cells -= EXTENT_TRACKS;
    space->metadata_extents++;
    room->extent_count++;
    add_region(room, space->number, extent, space_extent_offset(space, extent), EXTENT_BYTES);
}

void regions_remove_extent(struct room *room, size_t index)
{
    assert_locked(&room->lock);
    struct region *region = &room->regions[index];
    struct rank_space *space = room->catalog->ranks[region->rank];
    assert(region->free_granules == region->granules);
    space_release_extent(space, region->extent);
    space->spare_cells += EXTENT_TRACKS;
    space->metadata_extents--;
    room->extent_count--;
    room->held_bytes -= EXTENT_BYTES;
    free(region->taken);
    *region = room->regions[--room->region_count];
}

bool room_rank_is_usable(const struct room *room, unsigned rank)
{
    const struct rank_space *space = room->catalog->ranks[rank];
    return !rank_is_failed(space->rank) && !space->chain_is_busy;
}

void regions_count(const struct room *room, enum regions_counted counted, struct region_sums *sums)
{
    assert_locked(&room->lock);
    *sums = (struct region_sums){0};
    for (size_t i = 0; i < room->region_count; i++) {
        const struct region *region = &room->regions[i];
        if (region->is_leaving || rank_is_failed(room->catalog->ranks[region->rank]->rank) ||
            (counted != REGIONS_WORKING && !room_rank_is_usable(room, region->rank)))
            continue;
        uint64_t bytes =
            (counted == REGIONS_FREE ? region->free_granules : region->granules) * GRANULE_BYTES;
        sums->total += bytes;
        sums->by_rank[region->rank] += bytes;
        sums->largest_region = max_u64(sums->largest_region, bytes);
    }
}

uint64_t regions_capacity(const struct region_sums *sums, enum spread spread)
{
    if (spread == SPREAD_NONE)
        return sums->total;
    if (spread == SPREAD_REGIONS)
        return min_u64(sums->total / 2, sums->total - sums->largest_region);
    uint64_t largest = 0, second = 0;
    for (unsigned rank = 0; rank < POOL_RANKS_MAX; rank++) {
        second = max_u64(second, min_u64(largest, sums->by_rank[rank]));
        largest = max_u64(largest, sums->by_rank[rank]);
    }
    uint64_t others = sums->total - largest;
    return spread == SPREAD_TWO_RANKS
               ? min_u64(sums->total / 2, others)
               : min_u64(min_u64(sums->total / 3, others / 2), others - second);
}

uint64_t room_free_bytes(struct room *room, enum spread spread)
{
    struct region_sums sums;
    SCOPED_LOCK(&room->lock);
    regions_count(room, REGIONS_FREE, &sums);
    return regions_capacity(&sums, spread);
}

static struct region *region_at(const struct room *room, struct chunk_place place)
{
    for (size_t i = 0; i < room->region_count; i++) {
        struct region *region = &room->regions[i];
        if (region->rank == place.rank &&
            place.offset - region->offset < region->granules * GRANULE_BYTES)
            return region;
    }
    return NULL;
}

bool catalog_block_is_own(const struct catalog *catalog, unsigned rank, uint64_t offset)
{
    SCOPED_LOCK(&catalog->room->lock);
    const struct region *region = region_at(catalog->room, (struct chunk_place){rank, offset});
    return region && bits_test(region->taken, (offset - region->offset) / GRANULE_BYTES);
}

static bool fill(struct region *region, uint64_t first, uint64_t count)
{
    if (bits_find(region->taken, first, first + count, true) < first + count)
        return false;
    bits_fill(region->taken, first, first + count, true);
    region->free_granules -= (uint32_t)count;
    return true;
}

bool room_has_place(const struct room *room, struct chunk_place place, uint64_t bytes)
{
    if (place.rank >= room->catalog->rank_count || place.offset % GRANULE_BYTES)
        return false;
    const struct rank_space *space = room->catalog->ranks[place.rank];
    uint64_t extents = space_extent_offset(space, 0);
    if (place.offset < extents)
        return place.offset % space->area_bytes + bytes <= area_room_bytes(space->rank);
    return (place.offset - extents) / EXTENT_BYTES < space->extent_count &&
           (place.offset - extents) % EXTENT_BYTES + bytes <= EXTENT_BYTES;
}

bool room_occupy(struct room *room, const struct chunk *chunk)
{
    SCOPED_LOCK(&room->lock);
    for (unsigned copy = 0; copy < chunk->copies; copy++) {
        struct chunk_place place = chunk->places[copy];
        struct rank_space *space = room->catalog->ranks[place.rank];
        if (!region_at(room, place)) {
            uint64_t extent = (place.offset - space_extent_offset(space, 0)) / EXTENT_BYTES;
            if (bits_test(space->taken, extent))
                return false;
            regions_add_extent(room, space, (uint32_t)extent);
        }
        struct region *region = region_at(room, place);
        if (!fill(region, (place.offset - region->offset) / GRANULE_BYTES,
                  chunk->capacity / GRANULE_PAGES))
            return false;
    }
    return true;
}

struct chunk room_fence_off(struct room *room, unsigned rank, unsigned area, uint64_t bytes)
{
    const struct rank_space *space = room->catalog->ranks[rank];
    struct chunk fence = {
        .capacity = (uint32_t)(min_u64(bytes, area_room_bytes(space->rank)) / PAGE_BYTES),
        .copies = 1,
        .places = {{rank, area * space->area_bytes}},
    };
    bool was_free = room_occupy(room, &fence);
    assert(was_free && bytes % GRANULE_BYTES == 0);
    return fence;
}

void room_release(struct room *room, const struct chunk *chunk, uint32_t first_page)
{
    assert(first_page % GRANULE_PAGES == 0 && first_page <= chunk->capacity);
    SCOPED_LOCK(&room->lock);
    for (unsigned copy = 0; first_page < chunk->capacity && copy < chunk->copies; copy++) {
        struct region *region = region_at(room, chunk->places[copy]);
        struct rank *rank = room->catalog->ranks[region->rank]->rank;
        uint64_t start = (chunk->places[copy].offset - region->offset) / GRANULE_BYTES;
        uint64_t first = start + first_page / GRANULE_PAGES;
        uint64_t end = start + chunk->capacity / GRANULE_PAGES;
        assert(bits_find(region->taken, first, end, false) == end);
        bits_fill(region->taken, first, end, false);
        region->free_granules += (uint32_t)(end - first);

        /* A stripe may reach past the chunk: it is unused once all of it is free. */
        uint64_t reach = rank_unit_bytes(rank) / GRANULE_BYTES;
        end = bits_find(region->taken, end, min_u64(end + reach, region->granules), true);
        for (; reach && first && !bits_test(region->taken, first - 1); reach--)
            first--;
        rank_mark_unused(rank, region->offset + first * GRANULE_BYTES,
                         (end - first) * GRANULE_BYTES);
    }
}

/* The first free run of `wanted` granules, or else the longest. Returns its length. */
static uint64_t find_run(const struct region *region, uint64_t wanted, uint64_t *first)
{
    uint64_t longest = 0;
    for (uint64_t at = 0, end; longest < wanted; at = end) {
        at = bits_find(region->taken, at, region->granules, false);
        if (at == region->granules)
            break;
        end = bits_find(region->taken, at, min_u64(at + wanted, region->granules), true);
        if (end - at > longest) {
            longest = end - at;
            *first = at;
        }
    }
    return longest;
}

/* The emptiest region of the emptiest rank, for choice one that has no copy yet. */
static struct region *choose_region(const struct room *room, const struct region_sums *sums,
                                    struct region *const *chosen, unsigned count, bool other_rank)
{
    struct region *best = NULL;
    for (size_t i = 0; i < room->region_count; i++) {
        struct region *region = &room->regions[i];
        bool is_fit = region->free_granules && !region->is_leaving && sums->by_rank[region->rank];
        for (unsigned j = 0; j < count; j++)
            is_fit &= other_rank ? chosen[j]->rank != region->rank : chosen[j] != region;
        if (is_fit && (!best || (best->rank == region->rank
                                     ? region->free_granules > best->free_granules
                                     : sums->by_rank[region->rank] > sums->by_rank[best->rank])))
            best = region;
    }
    return best;
}

bool room_take(struct room *room, uint64_t bytes, enum spread spread, struct chunk *chunk)
{
    struct region *chosen[CHUNK_COPIES_MAX];
    struct region_sums sums;
    uint64_t firsts[CHUNK_COPIES_MAX] = {0};
    uint64_t granules = min_u64(divide_up(bytes, GRANULE_BYTES), GIB / GRANULE_BYTES);
    unsigned count = 0, wanted = spread == SPREAD_THREE_RANKS ? 3 : spread == SPREAD_NONE ? 1 : 2;

    SCOPED_LOCK(&room->lock);
    regions_count(room, REGIONS_FREE, &sums);
    for (; count < wanted; count++) {
        chosen[count] = choose_region(room, &sums, chosen, count, true);
        if (!chosen[count] && count == 1)
            chosen[count] = choose_region(room, &sums, chosen, count, false);
        if (!chosen[count])
            break;
    }
    /* To use up these regions could leave another one with no partner for its copies. */
    const struct region *other =
        count > 1 ? choose_region(room, &sums, chosen, count, spread > SPREAD_REGIONS) : NULL;
    for (unsigned i = 0; i < count; i++) {
        if (other)
            granules = min_u64(granules, divide_up(chosen[i]->free_granules, 2));
        granules = find_run(chosen[i], granules, &firsts[i]);
    }

    *chunk = (struct chunk){
        .capacity = (uint32_t)granules * GRANULE_PAGES, .is_open = true, .copies = count};
    random_bytes(&chunk->identity, sizeof chunk->identity);
    for (unsigned i = 0; i < count; i++) {
        bool was_free = fill(chosen[i], firsts[i], granules);
        assert(was_free && granules);
        chunk->places[i] =
            (struct chunk_place){chosen[i]->rank, chosen[i]->offset + firsts[i] * GRANULE_BYTES};
    }
    return count > 0;
}
