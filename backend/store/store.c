/* The store's life, and what it tells of where ids lie. */
#include "backend/store/internal.h"

#include <assert.h>

#include "base/memory.h"

/* Packed tracks have no place until they are written. They sort after all others, by id. */
#define PACKED_GROUPS_START (1ULL << 46)
#define PACKED_GROUP_TRACKS 16

struct store *store_create(struct pool *pool, struct catalog *catalog, struct sums *sums,
                           struct workers *workers)
{
    struct store *store = must_calloc(1, sizeof *store);

    store->pool = pool;
    store->catalog = catalog;
    store->sums = sums;
    store->workers = workers;
    for (unsigned rank = 0; rank < POOL_RANKS_MAX; rank++)
        rwlock_init_long(&store->writing[rank]);
    return store;
}

void store_destroy(struct store *store)
{
    free(store);
}

struct track_site store_locate(const struct store *store, uint64_t id)
{
    struct track_place place = catalog_locate(store->catalog, id);
    bool packed = place_is_packed(&place);

    return (struct track_site){
        .state = place.state,
        .rank = place.rank,
        .offset = place.offset,
        .address = packed ? (PACKED_GROUPS_START + id) * TRACK_BYTES : place.offset,
        .moves = packed,
    };
}

uint64_t store_group_of(const struct store *store, const struct track_site *site)
{
    if (!site->moves)
        return site->address / rank_unit_bytes(pool_rank(store->pool, site->rank));
    uint64_t id = site->address / TRACK_BYTES - PACKED_GROUPS_START;
    return PACKED_GROUPS_START + id / PACKED_GROUP_TRACKS;
}

bool store_is_rotational(const struct store *store, uint64_t id)
{
    return rank_is_rotational(pool_rank(store->pool, catalog_rank_of(store->catalog, id)));
}

unsigned store_count_neighbours(const struct store *store, uint64_t id, int direction,
                                unsigned most)
{
    struct track_place near = catalog_locate(store->catalog, id);
    unsigned count = 0;

    assert(direction == 1 || direction == -1);
    for (; count < most && near.state == TRACK_WRITTEN; count++) {
        struct track_place far = catalog_locate(store->catalog, id += (uint64_t)direction);
        const struct track_place *lower = direction > 0 ? &near : &far;
        const struct track_place *higher = direction > 0 ? &far : &near;
        if (far.state != TRACK_WRITTEN || far.rank != near.rank ||
            lower->offset + place_bytes(lower) != higher->offset)
            break;
        near = far;
    }
    return count;
}

/* A track from before a change of `compress` can still be overwritten as it is. */
enum codec store_fallback_codec(const struct store *store, uint64_t id, enum codec wanted)
{
    struct track_place place = catalog_locate(store->catalog, id);
    return place.state == TRACK_DEAD ? wanted : place.codec;
}

sector_mask store_sectors_to_read(const struct store *store, uint64_t id, sector_mask changed)
{
    struct track_place place = catalog_locate(store->catalog, id);

    if (place.state == TRACK_UNWRITTEN)
        return place.base == TRACK_ID_NONE ? 0 : ~changed;
    return (place_is_packed(&place) ? ALL_SECTORS : sectors_widen_to_segments(changed)) & ~changed;
}

unsigned store_group_tracks_max(const struct store *store, unsigned rank)
{
    return (unsigned)max_u64(rank_unit_bytes(pool_rank(store->pool, rank)) / TRACK_BYTES,
                             PACKED_GROUP_TRACKS);
}

bool store_place_holds(const struct store *store, uint64_t id, const struct track_place *place)
{
    struct track_place now = catalog_locate(store->catalog, id);
    return now.state == TRACK_WRITTEN && now.rank == place->rank && now.offset == place->offset &&
           now.checksum == place->checksum;
}
