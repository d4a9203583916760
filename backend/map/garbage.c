/* Choosing the packed extents whose tracks should move, so that their garbage becomes free. */
#include "backend/map/internal.h"
#include "base/memory.h"

#define VICTIMS_MAX 8
#define SLABS_PER_LOOK 256

struct victim {
    unsigned rank;
    uint32_t extent;
    unsigned worth;
};

struct victims {
    struct victim best[VICTIMS_MAX];
    size_t count;
};

static void consider(struct victims *victims, struct victim victim)
{
    size_t at = victims->count < VICTIMS_MAX ? victims->count++ : VICTIMS_MAX;
    for (; at > 0 && victims->best[at - 1].worth < victim.worth; at--)
        if (at < VICTIMS_MAX)
            victims->best[at] = victims->best[at - 1];
    if (at < VICTIMS_MAX)
        victims->best[at] = victim;
}

static void consider_rank(struct victims *victims, struct rank_space *space, bool pressed)
{
    /* Free cells are of no use to plain volumes until their whole extent is free. */
    bool wants_extent =
        pressed && space->free_extents == 0 &&
        space->spare_cells >= EXTENT_TRACKS + space_headroom_cells(space, RESERVE_FOR_NEW_DATA);

    for (struct table_entry *entry = table_next(&space->packed, NULL); entry;
         entry = table_next(&space->packed, entry)) {
        struct packed_extent *extent = container_of(entry, struct packed_extent, by_number);
        unsigned unused =
            EXTENT_SEGMENTS - (unsigned)bits_count(extent->taken, ARRAY_LENGTH(extent->taken));
        unsigned stranded = unused - extent->free_cells * TRACK_SEGMENTS;
        unsigned worth = wants_extent ? unused : stranded;

        extent->reclaiming = false;
        if (!rank_is_failed(space->rank) &&
            worth >= (pressed ? 4 * TRACK_SEGMENTS : EXTENT_SEGMENTS / 3))
            consider(victims, (struct victim){space->number, (uint32_t)entry->key, worth});
    }
}

static void choose_victims(struct catalog *catalog, bool pressed, struct victims *victims)
{
    catalog_write_lock(catalog);
    for (unsigned rank = 0; rank < catalog->rank_count; rank++)
        consider_rank(victims, catalog->ranks[rank], pressed);
    /* Writers wait while the pool is pressed, and the tracks need somewhere else to go. */
    if (pressed)
        victims->count = min_u64(victims->count, 1);
    for (size_t i = 0; i < victims->count; i++)
        packed_find(catalog->ranks[victims->best[i].rank], victims->best[i].extent)->reclaiming =
            true;
    catalog_write_unlock(catalog);
}

static bool is_in_victim(const struct victims *victims, const struct slab *slab, uint64_t slot)
{
    for (size_t i = 0; i < victims->count; i++)
        if (victims->best[i].rank == slab->rank &&
            victims->best[i].extent == slab->places[slot].extent)
            return true;
    return false;
}

size_t catalog_choose_reclaim(struct catalog *catalog, bool pressed, uint64_t **ids)
{
    struct victims victims = {0};
    size_t count = 0;

    choose_victims(catalog, pressed, &victims);
    size_t most = victims.count * EXTENT_SEGMENTS;
    *ids = must_calloc(most, sizeof **ids);
    for (uint32_t number = 0, end = victims.count ? 1 : 0; number < end;) {
        SCOPED_CATALOG_READ(catalog);
        end = catalog->slab_capacity;
        for (uint32_t stop = number + SLABS_PER_LOOK; number < stop; number++) {
            const struct slab *slab = slab_find(catalog, number);
            if (slab && slab->places)
                bits_for_each (slot, slab->written, EXTENT_TRACKS)
                    if (count < most && is_in_victim(&victims, slab, slot))
                        (*ids)[count++] = id_of(number, slot);
        }
    }
    return count;
}
