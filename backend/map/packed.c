/*
 * Room for compressed tracks. A set of logical extents fills its head extent, then overflow extents
 * near it. Tracks are appended at a cursor, which skips to a wholly free cell when it meets taken
 * space. So no track uses up more than one free cell, which is what a reservation stands for.
 */
#include <assert.h>

#include "backend/map/internal.h"
#include "base/memory.h"

/* How many extents with no free cell are tried for room at their cursor. */
#define CURSORS_TRIED 64
#define RUNS_KEPT 4096

static uint32_t number_of(const struct packed_extent *extent)
{
    return (uint32_t)extent->by_number.key;
}

struct packed_extent *packed_find(const struct rank_space *space, uint32_t extent)
{
    struct table_entry *entry = table_find(&space->packed, extent);
    return entry ? container_of(entry, struct packed_extent, by_number) : NULL;
}

static struct packed_set *find_set(const struct rank_space *space, uint64_t home)
{
    struct table_entry *entry = table_find(&space->sets, home);
    return entry ? container_of(entry, struct packed_set, by_home) : NULL;
}

/* The caller marks some of it at once, which puts it on the lists. */
static struct packed_extent *open_extent(struct rank_space *space, uint32_t number, uint64_t home)
{
    struct packed_extent *extent = must_calloc(1, sizeof *extent);
    struct packed_set *set = find_set(space, home);

    if (!set) {
        set = must_calloc(1, sizeof *set);
        list_init(&set->roomy);
        table_insert(&space->sets, &set->by_home, home);
    }
    set->extent_count++;
    set->last_extent = (uint32_t)max_u64(set->last_extent, number);
    extent->set = set;
    extent->free_cells = EXTENT_TRACKS;
    space->packed_free_cells += EXTENT_TRACKS;
    list_append(&set->roomy, &extent->in_set);
    list_init(&extent->by_free_cells);
    list_init(&extent->by_garbage);
    space_take_extent(space, number);
    table_insert(&space->packed, &extent->by_number, number);
    return extent;
}

static void free_extent(struct rank_space *space, struct packed_extent *extent)
{
    table_remove(&space->packed, &extent->by_number);
    list_remove(&extent->in_set);
    if (--extent->set->extent_count == 0) {
        table_remove(&space->sets, &extent->set->by_home);
        free(extent->set);
    }
    free(extent->tenants);
    free(extent);
}

void packed_init(struct rank_space *space)
{
    table_init(&space->packed);
    table_init(&space->sets);
    for (size_t i = 0; i < ARRAY_LENGTH(space->by_free_cells); i++)
        list_init(&space->by_free_cells[i]);
    for (size_t i = 0; i < ARRAY_LENGTH(space->by_garbage); i++)
        list_init(&space->by_garbage[i]);
}

void packed_destroy(struct rank_space *space)
{
    for (struct table_entry *entry = table_next(&space->packed, NULL), *next; entry; entry = next) {
        next = table_next(&space->packed, entry);
        free_extent(space, container_of(entry, struct packed_extent, by_number));
    }
    table_destroy(&space->packed);
    table_destroy(&space->sets);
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
    extent->taken_segments = (uint16_t)(extent->taken_segments + (taken ? count : -count));
    space->spare_cells += gained;
    space->packed_free_cells += (uint64_t)gained;
    assert(extent->free_cells <= EXTENT_TRACKS);

    list_remove(&extent->by_free_cells);
    list_remove(&extent->by_garbage);
    if (extent->free_cells == EXTENT_TRACKS) {
        space->packed_free_cells -= EXTENT_TRACKS;
        space_release_extent(space, number_of(extent));
        free_extent(space, extent);
        return;
    }
    list_insert_after(&space->by_free_cells[extent->free_cells], &extent->by_free_cells);
    list_append(&space->by_garbage[packed_stranded(extent) / GARBAGE_STEP], &extent->by_garbage);
    if (gained > 0 && list_is_empty(&extent->in_set))
        list_append(&extent->set->roomy, &extent->in_set);
}

static bool has_room(const struct packed_extent *extent, unsigned segments)
{
    return extent->free_cells ||
           (extent->cursor % TRACK_SEGMENTS && is_free(extent, extent->cursor, segments));
}

static struct packed_extent *roomy_in_set(struct packed_set *set, unsigned segments)
{
    list_for_each_safe (link, &set->roomy) {
        struct packed_extent *extent = container_of(link, struct packed_extent, in_set);
        if (!has_room(extent, segments))
            list_remove(link);
        else if (!extent->reclaiming)
            return extent;
    }
    return NULL;
}

/* The one with the most free cells. One that is being reclaimed comes last. */
static struct packed_extent *roomiest(struct rank_space *space, unsigned segments)
{
    struct packed_extent *last_resort = NULL;
    unsigned tried = 0;

    for (unsigned cells = EXTENT_TRACKS; cells-- > 0;)
        list_for_each (link, &space->by_free_cells[cells]) {
            struct packed_extent *extent = container_of(link, struct packed_extent, by_free_cells);
            if (!has_room(extent, segments)) {
                if (++tried == CURSORS_TRIED)
                    return last_resort;
            } else if (!extent->reclaiming) {
                return extent;
            } else if (!last_resort) {
                last_resort = extent;
            }
        }
    return last_resort;
}

static struct packed_extent *choose_extent(struct rank_space *space, const struct slab *slab,
                                           unsigned segments)
{
    struct packed_set *set = find_set(space, slab->home);
    struct packed_extent *own = packed_find(space, slab->last_extent);
    if (own && own->set == set && !own->reclaiming && has_room(own, segments))
        return own;
    if (set && (own = roomy_in_set(set, segments)))
        return own;

    struct packed_extent *other = roomiest(space, segments);
    /* Near the end, whole extents are kept for plain volumes, which can use nothing else. */
    bool scarce = space->free_extents <= space->extent_count / 8;
    if (space->free_extents && (!other || other->reclaiming || !scarce))
        return open_extent(space, space_find_extent(space, set ? set->last_extent : 0), slab->home);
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

static struct packed_tenant *tenant_of(struct packed_extent *extent, uint32_t slab_number)
{
    for (unsigned i = extent->tenant_count; i-- > 0;)
        if (extent->tenants[i].slab == slab_number)
            return &extent->tenants[i];
    extent->tenants =
        must_realloc(extent->tenants, extent->tenant_count + 1U, sizeof *extent->tenants);
    extent->tenants[extent->tenant_count] = (struct packed_tenant){slab_number, 0};
    return &extent->tenants[extent->tenant_count++];
}

bool packed_occupy(struct catalog *catalog, const struct slab *slab,
                   const struct packed_place *place)
{
    struct rank_space *space = catalog->ranks[slab->rank];
    struct packed_extent *extent = packed_find(space, place->extent);
    unsigned segments = packed_segments_of(place);

    assert_writable(catalog);
    assert(slab->places);
    if (!catalog->journal) {
        if (extent ? !is_free(extent, place->segment, segments)
                   : bits_test(space->taken, place->extent))
            return false;
        if (!extent)
            extent = open_extent(space, place->extent, slab->home);
        mark(space, extent, place->segment, segments, true);
    }
    assert(extent); /* a destage takes its room beforehand */
    bits_fill(extent->live, place->segment, place->segment + segments, true);
    tenant_of(extent, slab->number)->tracks++;
    catalog->image_bytes += PACKED_IMAGE_BYTES;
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
    struct packed_extent *extent = packed_find(catalog->ranks[slab->rank], place->extent);
    struct packed_tenant *tenant = tenant_of(extent, slab->number);
    unsigned segments = packed_segments_of(place);

    assert_writable(catalog);
    assert(catalog->ranks[slab->rank]->packed_segments >= segments && tenant->tracks > 0);
    if (--tenant->tracks == 0)
        *tenant = extent->tenants[--extent->tenant_count];
    bits_fill(extent->live, place->segment, place->segment + segments, false);
    catalog->image_bytes -= PACKED_IMAGE_BYTES;
    catalog->ranks[slab->rank]->packed_segments -= segments;
    add_run(&catalog->packed_freed,
            (struct packed_free){place->extent, slab->rank, place->segment, (uint16_t)segments});
}

void packed_begin_saving(struct catalog *catalog)
{
    struct packed_frees *freed = &catalog->packed_freed, *saving = &catalog->packed_freed_saving;

    assert_writable(catalog);
    if (saving->count == 0) {
        struct packed_frees empty = *saving;
        *saving = *freed;
        *freed = empty;
    }
    /* The last checkpoint failed. */
    for (size_t i = 0; i < freed->count; i++)
        add_run(saving, freed->runs[i]);
    freed->count = 0;
}

bool packed_finish_saving(struct catalog *catalog, size_t most)
{
    struct packed_frees *saving = &catalog->packed_freed_saving;

    assert_writable(catalog);
    while (saving->count && most-- > 0) {
        const struct packed_free *run = &saving->runs[--saving->count];
        struct rank_space *space = catalog->ranks[run->rank];
        struct packed_extent *extent = packed_find(space, run->extent);
        assert(extent);
        mark(space, extent, run->segment, run->segments, false);
    }
    if (saving->count == 0 && saving->capacity > RUNS_KEPT) {
        free(saving->runs);
        *saving = (struct packed_frees){0};
    }
    return saving->count > 0;
}
