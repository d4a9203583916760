/* What the store's own files share. */
#pragma once

#include "backend/store/store.h"

struct store {
    struct pool *pool;
    struct catalog *catalog;
    struct sums *sums;
    struct workers *workers;

    /*
     * One for each rank, held across a write to it. A plain track may die while its batch is being
     * written, and its place go to a packed one. So a batch that places packed tracks holds it
     * alone, and so does a repair.
     */
    struct rwlock writing[POOL_RANKS_MAX];
};

/* A plain track lies at a fixed place, as it is. A packed one is compressed, and moves. */
static inline bool place_is_packed(const struct track_place *place)
{
    return place->codec != CODEC_NONE;
}

static inline size_t place_bytes(const struct track_place *place)
{
    return round_up(place->stored_bytes, SEGMENT_BYTES);
}

static inline size_t write_place_bytes(const struct store_write *track)
{
    return place_is_packed(&track->place) ? place_bytes(&track->place) : TRACK_BYTES;
}

static inline bool write_is_bystander(const struct store_write *track)
{
    return !track->reborn;
}
