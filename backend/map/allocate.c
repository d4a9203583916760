/*
 * Choosing ids. A track prefers the slot of its own number in its layer's home slab, which keeps
 * the volume in order on the disks and the node small. If a snapshot holds that slot, it spills
 * into a slab that the volume fills as it goes. When no extent is left, any free slot in the pool
 * will do.
 */
#include "backend/map/change.h"
#include "backend/map/map.h"

#define NEIGHBOURS_SEARCHED 64
#define UNMAP_NODES_AT_ONCE 16

static bool has_spare(const struct rank_space *space, int64_t cells)
{
    return space->spare_cells >= cells + space_headroom_cells(space, RESERVE_FOR_NEW_DATA);
}

static bool takes_new_slab(const struct rank_space *space, enum codec codec)
{
    if (rank_is_failed(space->rank))
        return false;
    if (codec != CODEC_NONE)
        return has_spare(space, 1);
    return space->free_extents && (!space->packed_slabs || has_spare(space, EXTENT_TRACKS));
}

/* A slab with no live id is on its way out, and in replay is gone already. */
static bool takes_tracks(const struct catalog *catalog, const struct slab *slab, enum codec codec)
{
    if (!slab || slab->codec != codec || !bits_count(slab->live, SLAB_WORDS))
        return false;
    const struct rank_space *space = catalog->ranks[slab->rank];
    return !rank_is_failed(space->rank) && (codec == CODEC_NONE || has_spare(space, 1));
}

static struct rank_space *emptiest_rank(const struct catalog *catalog, enum codec codec)
{
    struct rank_space *best = NULL;
    double best_share = 0;
    for (unsigned rank = 0; rank < catalog->rank_count; rank++) {
        struct rank_space *space = catalog->ranks[rank];
        if (!takes_new_slab(space, codec))
            continue;
        double share = (double)space->spare_cells / space->extent_count;
        if (!best || share > best_share) {
            best = space;
            best_share = share;
        }
    }
    return best;
}

static const struct slab *home_of(const struct catalog *catalog,
                                  const struct catalog_volume *volume, uint64_t extent)
{
    return slab_find(catalog, map_layer(volume, extent)->home);
}

static uint32_t extent_after_neighbour(const struct catalog *catalog,
                                       const struct catalog_volume *volume, uint64_t extent,
                                       unsigned rank)
{
    for (uint64_t back = 1; back <= min_u64(extent, NEIGHBOURS_SEARCHED); back++) {
        const struct slab *slab = home_of(catalog, volume, extent - back);
        if (slab && slab->codec == CODEC_NONE && slab->rank == rank)
            return (uint32_t)slab->home + 1;
    }
    return 0;
}

/* The slabs of one extent set stay on one rank, or each rank would need a head extent. */
static struct rank_space *rank_of_set(const struct catalog *catalog,
                                      const struct catalog_volume *volume, uint64_t extent,
                                      enum codec codec)
{
    for (uint64_t i = 0; i < SET_EXTENTS; i++) {
        const struct slab *slab = home_of(catalog, volume, round_down(extent, SET_EXTENTS) + i);
        if (takes_tracks(catalog, slab, codec))
            return catalog->ranks[slab->rank];
    }
    return NULL;
}

/* Returns the number of the slab that it noted, or 0. */
static uint32_t note_new_slab(struct catalog *catalog, const struct catalog_volume *volume,
                              uint64_t extent, enum codec codec)
{
    struct rank_space *space =
        codec == CODEC_NONE ? NULL : rank_of_set(catalog, volume, extent, codec);
    if (!space)
        space = emptiest_rank(catalog, codec);
    uint32_t number = slab_find_free_number(catalog);
    if (!space || number >= catalog_slab_limit(catalog))
        return 0;

    uint64_t home = codec == CODEC_NONE
                        ? space_find_extent(
                              space, extent_after_neighbour(catalog, volume, extent, space->number))
                        : (uint64_t)catalog_volume_number(volume) << 32 | extent / SET_EXTENTS;
    CHANGE(&catalog->transaction, CHANGE_SLAB, number, space->number, codec, home, false);
    return number;
}

static uint64_t find_loose_id(struct catalog *catalog, enum codec codec)
{
    for (unsigned rank = 0; rank < catalog->rank_count; rank++)
        list_for_each_safe (link, &catalog->ranks[rank]->loose_slabs[codec]) {
            const struct slab *slab = container_of(link, struct slab, loose);
            uint64_t id = slab_first_free_id(slab);
            if (id == TRACK_ID_NONE || !bits_count(slab->live, SLAB_WORDS))
                list_remove(link); /* the checkpoint that frees a slot puts it back */
            else if (takes_tracks(catalog, slab, codec))
                return id;
            else
                break; /* the same goes for the whole rank */
        }
    return TRACK_ID_NONE;
}

static bool may_take_home_slot(const struct slab *home, const struct catalog_volume *volume,
                               uint64_t track)
{
    return !bits_test(home->live, slot_of(track)) &&
           (!slab_slot_waits(home, slot_of(track)) ||
            home->retaker == retaker_of(volume, track / EXTENT_TRACKS));
}

static uint64_t choose_id(struct catalog *catalog, struct catalog_volume *volume, uint64_t track,
                          enum codec codec, unsigned *flags)
{
    uint64_t extent = track / EXTENT_TRACKS;
    const struct slab *home = home_of(catalog, volume, extent);
    const struct slab *spill = slab_find(catalog, volume->spill_slab);
    uint32_t number;

    if (takes_tracks(catalog, home, codec)) {
        if (may_take_home_slot(home, volume, track))
            return id_of(home->number, slot_of(track));
    } else if ((number = note_new_slab(catalog, volume, extent, codec))) {
        *flags |= MAP_REHOME;
        return id_of(number, slot_of(track));
    }

    uint64_t id = takes_tracks(catalog, spill, codec) ? slab_first_free_id(spill) : TRACK_ID_NONE;
    if (id == TRACK_ID_NONE && (number = note_new_slab(catalog, volume, extent, codec)))
        id = id_of(number, 0);
    if (id == TRACK_ID_NONE)
        id = find_loose_id(catalog, codec);
    volume->spill_slab = slab_number_of(id);
    return id;
}

static int no_space_error(const struct catalog *catalog)
{
    for (unsigned rank = 0; rank < catalog->rank_count; rank++)
        if (!rank_is_failed(catalog->ranks[rank]->rank))
            return -ENOSPC;
    return -EIO;
}

/* Ends the transaction. */
static int map_new_id(struct catalog *catalog, struct catalog_volume *volume, uint64_t track,
                      enum codec codec, unsigned flags)
{
    uint64_t id = choose_id(catalog, volume, track, codec, &flags);
    if (id == TRACK_ID_NONE) {
        int result = no_space_error(catalog);
        catalog_write_unlock(catalog);
        return result;
    }
    CHANGE(&catalog->transaction, CHANGE_MAP, catalog_volume_number(volume), track, id, flags);
    catalog->transaction_growth = GROWTH_USUAL;
    return catalog_commit(catalog, JOURNAL_FOR_CLIENT);
}

static bool rests_on_failed_rank(const struct catalog *catalog, uint64_t id)
{
    struct track_place place = catalog_locate(catalog, id);
    while (place.base != TRACK_ID_NONE)
        place = catalog_locate(catalog, place.base);
    return place.state == TRACK_WRITTEN && rank_is_failed(catalog->ranks[place.rank]->rank);
}

int catalog_own_track(struct catalog *catalog, struct catalog_volume *volume, uint64_t track,
                      enum codec codec, bool elsewhere)
{
    catalog_begin(catalog);
    uint64_t id = catalog_find_own_track(catalog, volume, track, codec);
    if (id != TRACK_ID_NONE &&
        (!elsewhere || has_spare(catalog->ranks[catalog->slabs[slab_number_of(id)]->rank], 1)))
        return catalog_commit(catalog, JOURNAL_FOR_CLIENT); /* another writer was quicker */
    /* A sound rank's part of the write cache would fill with tracks that it cannot complete. */
    if (rests_on_failed_rank(catalog, catalog_find_track(volume, track))) {
        catalog_write_unlock(catalog);
        return -EIO;
    }
    return map_new_id(catalog, volume, track, codec, MAP_INHERIT);
}

int catalog_zero_tracks(struct catalog *catalog, struct catalog_volume *volume, uint64_t track,
                        uint64_t *count, enum codec codec)
{
    uint64_t extent = track / EXTENT_TRACKS, bitmap[SLAB_WORDS] = {0};
    uint32_t number;

    catalog_begin(catalog);
    if (!layer_is_empty(map_layer(volume, extent)) ||
        !(number = note_new_slab(catalog, volume, extent, codec))) {
        *count = 1;
        return map_new_id(catalog, volume, track, codec, 0);
    }
    *count = min_u64(*count, EXTENT_TRACKS - slot_of(track));
    bits_fill(bitmap, slot_of(track), slot_of(track) + *count, true);
    CHANGE(&catalog->transaction, CHANGE_FILL, catalog_volume_number(volume), extent, number,
           bitmap[0], bitmap[1], bitmap[2], bitmap[3]);
    catalog->transaction_growth = GROWTH_USUAL;
    return catalog_commit(catalog, JOURNAL_FOR_CLIENT);
}

int catalog_assume_written(struct catalog *catalog, struct catalog_volume *volume, uint64_t extent)
{
    const uint64_t all = UINT64_MAX;

    catalog_begin(catalog);
    uint32_t number = note_new_slab(catalog, volume, extent, CODEC_NONE);
    if (!number) {
        catalog_write_unlock(catalog);
        return -ENOSPC;
    }
    CHANGE(&catalog->transaction, CHANGE_FILL, catalog_volume_number(volume), extent, number, all,
           all, all, all);
    CHANGE(&catalog->transaction, CHANGE_WRITTEN, number, all, all, all, all);
    catalog->transaction_growth = GROWTH_USUAL;
    int result = catalog_commit(catalog, JOURNAL_FOR_CLIENT);
    if (result)
        return result;
    SCOPED_CATALOG_READ(catalog);
    struct track_place place = catalog_locate(catalog, id_of(number, 0));
    rank_mark_used(catalog->ranks[place.rank]->rank, place.offset, EXTENT_BYTES);
    return 0;
}

int catalog_unmap_tracks(struct catalog *catalog, struct catalog_volume *volume, uint64_t track,
                         uint64_t *count)
{
    uint64_t end = track + *count, end_extent = divide_up(end, EXTENT_TRACKS);

    catalog_begin(catalog);
    uint64_t extent = family_next_node(volume->family, track / EXTENT_TRACKS, end_extent);
    for (unsigned i = 0; extent < end_extent && i < UNMAP_NODES_AT_ONCE; i++)
        extent = family_next_node(volume->family, extent + 1, end_extent);
    end = min_u64(end, extent * EXTENT_TRACKS);

    uint64_t first = catalog_find_difference(volume, NULL, track, end, true);
    if (first < end)
        transaction_note_unmap(catalog, volume, first, end);
    *count = end - track;
    return catalog_commit(catalog, JOURNAL_FOR_CLIENT);
}
