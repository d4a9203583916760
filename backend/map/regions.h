/* What room.c, which says how much room there is, shares with regions.c, which hands it out. */
#pragma once

#include "backend/map/room.h"

#define NO_EXTENT UINT32_MAX
/* The store keeps its memos below this, and below a quarter of its tables. */
#define IMAGE_MEMO_BYTES_MAX (24 * MIB)

struct region {
    unsigned rank;
    uint32_t extent; /* NO_EXTENT for an area */
    uint64_t offset;
    uint32_t granules, free_granules;
    uint64_t *taken;
    bool is_leaving; /* it gets no new chunks, and does not count */
};

struct room {
    struct catalog *catalog;

    /* Under the catalog's write lock. */
    uint64_t memo_bytes;     /* the most that the store's memos add to an image */
    uint64_t provided_bytes; /* a catalog up to this size needs no more room */
    uint64_t held_bytes, largest_area_bytes;
    uint32_t extent_count;
    uint64_t *remembered[POOL_RANKS_MAX];

    struct mutex lock; /* guards the rest; to add or remove a region takes the write lock too */
    struct region *regions;
    size_t region_count;
    uint64_t image_bytes;
};

/* Sums over regions, from which the room for two copies follows. */
struct region_sums {
    uint64_t total, largest_region, by_rank[POOL_RANKS_MAX];
};

enum regions_counted {
    REGIONS_WORKING,
    REGIONS_USABLE, /* and not lagging */
    REGIONS_FREE,   /* the free part of those */
};

/* Needs the room's lock. */
void regions_count(const struct room *room, enum regions_counted counted, struct region_sums *sums);
uint64_t regions_capacity(const struct region_sums *sums, enum spread spread);
/* These need the room's lock and the write lock. */
void regions_add_extent(struct room *room, struct rank_space *space, uint32_t extent);
void regions_remove_extent(struct room *room, size_t index);
