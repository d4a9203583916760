/* Choosing the packed extents whose tracks should move, so that their garbage becomes free. */
#include "backend/map/internal.h"
#include "base/memory.h"

#define CANDIDATES_MAX (4 * VICTIMS_MAX)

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

static void consider_extent(struct victims *victims, const struct rank_space *space,
                            const struct packed_extent *extent, bool wants_extent, bool pressed)
{
    unsigned worth =
        wants_extent ? EXTENT_SEGMENTS - extent->taken_segments : packed_stranded(extent);
    for (size_t i = 0; i < victims->count; i++)
        if (victims->best[i].rank == space->number &&
            victims->best[i].extent == extent->by_number.key)
            return;
    if (worth >= (pressed ? 4 * TRACK_SEGMENTS : EXTENT_SEGMENTS / 3))
        consider(victims, (struct victim){space->number, (uint32_t)extent->by_number.key, worth});
}

static void consider_rank(struct victims *victims, struct rank_space *space, bool pressed)
{
    /* Free cells are of no use to plain volumes until their whole extent is free. */
    bool wants_extent =
        pressed && space->free_extents == 0 &&
        space->spare_cells >= EXTENT_TRACKS + space_headroom_cells(space, RESERVE_FOR_NEW_DATA);

    while (space->victim_count) {
        struct packed_extent *extent = packed_find(space, space->victims[--space->victim_count]);
        if (extent)
            extent->reclaiming = false;
    }
    if (rank_is_failed(space->rank))
        return;
    for (unsigned step = GARBAGE_STEPS, seen = 0; step-- > 0;)
        list_for_each (link, &space->by_garbage[step]) {
            if (seen++ >= CANDIDATES_MAX)
                break;
            consider_extent(victims, space, container_of(link, struct packed_extent, by_garbage),
                            wants_extent, pressed);
        }
    for (unsigned cells = EXTENT_TRACKS, seen = 0; wants_extent && cells-- > 0;)
        list_for_each (link, &space->by_free_cells[cells]) {
            if (seen++ >= CANDIDATES_MAX)
                break;
            consider_extent(victims, space, container_of(link, struct packed_extent, by_free_cells),
                            wants_extent, pressed);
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
    for (size_t i = 0; i < victims->count; i++) {
        struct rank_space *space = catalog->ranks[victims->best[i].rank];
        packed_find(space, victims->best[i].extent)->reclaiming = true;
        space->victims[space->victim_count++] = victims->best[i].extent;
    }
    catalog_write_unlock(catalog);
}

/* Returns how many ids it stored: no more than an extent has segments. */
static size_t list_tracks(struct catalog *catalog, const struct victim *victim, uint64_t *ids)
{
    SCOPED_CATALOG_READ(catalog);
    const struct packed_extent *extent = packed_find(catalog->ranks[victim->rank], victim->extent);
    size_t count = 0;

    for (unsigned i = 0; extent && i < extent->tenant_count; i++) {
        const struct slab *slab = catalog->slabs[extent->tenants[i].slab];
        bits_for_each (slot, slab->written, EXTENT_TRACKS)
            if (slab->places[slot].extent == victim->extent)
                ids[count++] = id_of(slab->number, slot);
    }
    return count;
}

static int compare_ids(const void *left, const void *right)
{
    uint64_t a = *(const uint64_t *)left, b = *(const uint64_t *)right;
    return (a > b) - (a < b);
}

size_t catalog_choose_reclaim(struct catalog *catalog, bool pressed, uint64_t **ids)
{
    struct victims victims = {0};
    size_t count = 0;

    choose_victims(catalog, pressed, &victims);
    *ids = must_calloc(victims.count * EXTENT_SEGMENTS, sizeof **ids);
    for (size_t i = 0; i < victims.count; i++)
        count += list_tracks(catalog, &victims.best[i], *ids + count);
    qsort(*ids, count, sizeof **ids, compare_ids); /* they move in the order of their volumes */
    return count;
}
