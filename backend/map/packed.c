/*
 * Room for compressed tracks. A set of logical extents fills its head extent, then overflow extents
 * near it. Tracks are appended at a cursor, which skips to a wholly free cell when it meets taken
 * space. So no track uses up more than one free cell, which is what a reservation stands for.
 */
#include <assert.h>

#include "backend/map/internal.h"
#include "base/memory.h"

static uint32_t number_of(const struct packed_extent *extent)
{
    return (uint32_t)extent->by_number.key;
}

struct packed_extent *packed_find(const struct rank_space *space, uint32_t extent)
{
    struct table_entry *entry = table_find(&space->packed, extent);
    return entry ? container_of(entry, struct packed_extent, by_number) : NULL;
}

static struct packed_extent *open_extent(struct rank_space *space, uint32_t number, uint64_t set)
{
    struct packed_extent *extent = must_calloc(1, sizeof *extent);
    extent->set = set;
    extent->free_cells = EXTENT_TRACKS;
    space_take_extent(space, number);
    table_insert(&space->packed, &extent->by_number, number);
    return extent;
}

static bool is_free(const struct packed_extent *extent, unsigned segment, unsigned count)
{
    return segment + count <= EXTENT_SEGMENTS &&
           bits_find(extent->taken, segment, segment + count, true) == segment + count;
}

static int free_cells_among(const struct packed_extent *extent, unsigned segment, unsigned count)
{
    int cells = 0;
    for (unsigned at = segment - segment % TRACK_SEGMENTS; at < segment + count;
         at += TRACK_SEGMENTS)
        cells += is_free(extent, at, TRACK_SEGMENTS);
    return cells;
}

static void mark(struct rank_space *space, struct packed_extent *extent, unsigned segment,
                 unsigned count, bool taken)
{
    assert(segment + count <= EXTENT_SEGMENTS);
    assert(bits_find(extent->taken, segment, segment + count, taken) == segment + count);
    int before = free_cells_among(extent, segment, count);
    bits_fill(extent->taken, segment, segment + count, taken);
    int gained = free_cells_among(extent, segment, count) - before;
    extent->free_cells = (uint16_t)(extent->free_cells + gained);
    space->spare_cells += gained;
    assert(extent->free_cells <= EXTENT_TRACKS);
    if (extent->free_cells == EXTENT_TRACKS) {
        table_remove(&space->packed, &extent->by_number);
        space_release_extent(space, number_of(extent));
        free(extent);
    }
}

static bool has_room(const struct packed_extent *extent, unsigned segments)
{
    return extent->free_cells ||
           (extent->cursor % TRACK_SEGMENTS && is_free(extent, extent->cursor, segments));
}

static struct packed_extent *choose_extent(struct rank_space *space, const struct slab *slab,
                                           unsigned segments)
{
    struct packed_extent *own = packed_find(space, slab->last_extent), *other = NULL;
    if (own && own->set == slab->home && !own->reclaiming && has_room(own, segments))
        return own;

    uint32_t last_of_set = 0;
    own = NULL;
    for (struct table_entry *entry = table_next(&space->packed, NULL); entry;
         entry = table_next(&space->packed, entry)) {
        struct packed_extent *extent = container_of(entry, struct packed_extent, by_number);
        if (extent->set == slab->home)
            last_of_set = (uint32_t)max_u64(last_of_set, number_of(extent));
        if (!has_room(extent, segments))
            continue;
        if (extent->set == slab->home && !extent->reclaiming) {
            if (!own || number_of(extent) < number_of(own))
                own = extent;
        } else if (!other || other->reclaiming > extent->reclaiming ||
                   (other->reclaiming == extent->reclaiming &&
                    extent->free_cells > other->free_cells)) {
            other = extent;
        }
    }
    if (own)
        return own;
    /* Near the end, whole extents are kept for plain volumes, which can use nothing else. */
    bool scarce = space->free_extents <= space->extent_count / 8;
    if (space->free_extents && (!other || other->reclaiming || !scarce))
        return open_extent(space, space_find_extent(space, last_of_set), slab->home);
    return other;
}

int catalog_take_packed_room(struct catalog *catalog, uint64_t id, struct track_place *place)
{
    assert_writable(catalog);
    assert(place->stored_bytes > 0 && place->stored_bytes <= TRACK_BYTES);
    struct slab *slab = catalog->slabs[slab_number_of(id)];
    struct rank_space *space = catalog->ranks[slab->rank];
    unsigned segments = (unsigned)divide_up(place->stored_bytes, SEGMENT_BYTES);
    struct packed_extent *extent = choose_extent(space, slab, segments);
    if (!extent)
        return -ENOSPC; /* only if replay reserved more than there is */

    unsigned segment = extent->cursor;
    if (!is_free(extent, segment, segments) || free_cells_among(extent, segment, segments) > 1) {
        segment = (unsigned)round_down(segment, TRACK_SEGMENTS) % EXTENT_SEGMENTS;
        while (!is_free(extent, segment, TRACK_SEGMENTS))
            segment = (segment + TRACK_SEGMENTS) % EXTENT_SEGMENTS;
    }
    extent->cursor = (uint16_t)(segment + segments);
    slab->last_extent = number_of(extent);
    place->offset =
        space_extent_offset(space, number_of(extent)) + (uint64_t)segment * SEGMENT_BYTES;
    mark(space, extent, segment, segments, true);
    return 0;
}

void catalog_give_back_packed_room(struct catalog *catalog, const struct track_place *place)
{
    assert_writable(catalog);
    struct rank_space *space = catalog->ranks[place->rank];
    uint64_t segment = (place->offset - space_extent_offset(space, 0)) / SEGMENT_BYTES;
    mark(space, packed_find(space, (uint32_t)(segment / EXTENT_SEGMENTS)),
         segment % EXTENT_SEGMENTS, (unsigned)divide_up(place->stored_bytes, SEGMENT_BYTES), false);
}

bool packed_occupy(struct catalog *catalog, const struct slab *slab,
                   const struct packed_place *place)
{
    struct rank_space *space = catalog->ranks[slab->rank];
    unsigned segments = packed_segments_of(place);

    assert_writable(catalog);
    assert(slab->places);
    if (!catalog->journal) {
        struct packed_extent *extent = packed_find(space, place->extent);
        if (extent ? !is_free(extent, place->segment, segments)
                   : bits_test(space->taken, place->extent))
            return false;
        if (!extent)
            extent = open_extent(space, place->extent, slab->home);
        mark(space, extent, place->segment, segments, true);
    }
    assert(packed_find(space, place->extent)); /* a destage takes its room beforehand */
    space->packed_segments += segments;
    return true;
}

static void add_run(struct packed_frees *frees, struct packed_free run)
{
    if (frees->count) {
        struct packed_free *last = &frees->runs[frees->count - 1];
        if (last->rank == run.rank && last->extent == run.extent &&
            last->segment + last->segments == run.segment) {
            last->segments = (uint16_t)(last->segments + run.segments);
            return;
        }
    }
    if (frees->count == frees->capacity) {
        frees->capacity = 2 * frees->capacity + 64;
        frees->runs = must_realloc(frees->runs, frees->capacity, sizeof *frees->runs);
    }
    frees->runs[frees->count++] = run;
}

void packed_vacate(struct catalog *catalog, const struct slab *slab,
                   const struct packed_place *place)
{
    unsigned segments = packed_segments_of(place);
    assert_writable(catalog);
    assert(catalog->ranks[slab->rank]->packed_segments >= segments);
    catalog->ranks[slab->rank]->packed_segments -= segments;
    add_run(&catalog->packed_freed,
            (struct packed_free){place->extent, slab->rank, place->segment, (uint16_t)segments});
}

void packed_begin_saving(struct catalog *catalog)
{
    assert_writable(catalog);
    for (size_t i = 0; i < catalog->packed_freed.count; i++)
        add_run(&catalog->packed_freed_saving, catalog->packed_freed.runs[i]);
    catalog->packed_freed.count = 0;
}

void packed_finish_saving(struct catalog *catalog)
{
    assert_writable(catalog);
    for (size_t i = 0; i < catalog->packed_freed_saving.count; i++) {
        const struct packed_free *run = &catalog->packed_freed_saving.runs[i];
        struct rank_space *space = catalog->ranks[run->rank];
        struct packed_extent *extent = packed_find(space, run->extent);
        assert(extent);
        mark(space, extent, run->segment, run->segments, false);
    }
    catalog->packed_freed_saving.count = 0;
}
