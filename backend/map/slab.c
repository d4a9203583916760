/* Track ids: who holds them, what they fall back on, and when their slots may be used again. */
#include <assert.h>
#include <string.h>

#include "backend/map/internal.h"
#include "base/memory.h"

uint32_t slab_find_free_number(struct catalog *catalog)
{
    assert_writable(catalog);
    while (slab_find(catalog, catalog->lowest_free_slab))
        catalog->lowest_free_slab++;
    return catalog->lowest_free_slab;
}

static void make_room_for(struct catalog *catalog, uint32_t number)
{
    uint32_t old_capacity = catalog->slab_capacity;
    if (number < old_capacity)
        return;
    catalog->slab_capacity = number + number / 2 + 64;
    catalog->slabs = must_realloc(catalog->slabs, catalog->slab_capacity, sizeof *catalog->slabs);
    memset(catalog->slabs + old_capacity, 0,
           (catalog->slab_capacity - old_capacity) * sizeof *catalog->slabs);
}

struct slab *slab_create(struct catalog *catalog, uint32_t number, unsigned rank, enum codec codec,
                         uint64_t home)
{
    struct rank_space *space = catalog->ranks[rank];
    struct slab *slab = must_calloc(1, sizeof *slab);

    assert_writable(catalog);
    assert(number != 0 && !slab_find(catalog, number) && rank < catalog->rank_count);
    *slab = (struct slab){
        .number = number, .rank = (uint16_t)rank, .codec = (uint8_t)codec, .home = home};
    list_init(&slab->freeing);
    if (codec == CODEC_NONE) {
        space_take_extent(space, (uint32_t)home);
        space->spare_cells -= EXTENT_TRACKS;
        space->slab_at[home] = number;
    } else {
        slab->places = must_calloc(EXTENT_TRACKS, sizeof *slab->places);
        space->packed_slabs++;
    }
    make_room_for(catalog, number);
    catalog->slabs[number] = slab;
    catalog->no_loose_slots[codec] = false;
    return slab;
}

void slab_free(struct slab *slab)
{
    free(slab->references);
    free(slab->bases);
    free(slab->places);
    free(slab);
}

static void slab_destroy(struct catalog *catalog, struct slab *slab)
{
    assert(!bits_count(slab->live, SLAB_WORDS) && !bits_count(slab->written, SLAB_WORDS));
    assert(!slab->bases && catalog->slabs[slab->number] == slab);
    struct rank_space *space = catalog->ranks[slab->rank];
    if (slab->codec == CODEC_NONE) {
        space->slab_at[slab->home] = 0;
        space_release_extent(space, (uint32_t)slab->home);
        space->spare_cells += EXTENT_TRACKS;
    } else {
        space->packed_slabs--;
    }
    catalog->slabs[slab->number] = NULL;
    catalog->lowest_free_slab = (uint32_t)min_u64(catalog->lowest_free_slab, slab->number);
    slab_free(slab);
}

void id_hold(struct catalog *catalog, uint64_t id)
{
    struct slab *slab = catalog->slabs[slab_number_of(id)];
    unsigned slot = slot_of(id);

    assert_writable(catalog);
    if (!bits_test(slab->live, slot)) {
        assert(!bits_test(slab->written, slot));
        bits_set(slab->live, slot);
        bits_clear(slab->freed, slot);
        bits_clear(slab->freed_saving, slot);
        catalog->ranks[slab->rank]->plain_tracks += slab->codec == CODEC_NONE;
    } else if (!slab->references) {
        slab->shared = true;
        slab->references = must_calloc(EXTENT_TRACKS, sizeof *slab->references);
        bits_for_each (live, slab->live, EXTENT_TRACKS)
            slab->references[live] = 1;
    }
    if (slab->references)
        slab->references[slot]++;
}

/* Returns the base, whose reference passes to the caller. */
static uint64_t forget_contents(struct catalog *catalog, struct slab *slab, unsigned slot)
{
    if (slab->places && bits_test(slab->written, slot))
        packed_vacate(catalog, slab, &slab->places[slot]);
    bits_clear(slab->written, slot);

    uint64_t base = slab->bases ? slab->bases[slot] : TRACK_ID_NONE;
    if (base == TRACK_ID_NONE)
        return base;
    assert(slab->base_count > 0 && catalog->base_count >= slab->base_count);
    slab->bases[slot] = TRACK_ID_NONE;
    catalog->base_count--;
    if (--slab->base_count == 0) {
        free(slab->bases);
        slab->bases = NULL;
    }
    return base;
}

static void await_checkpoint(struct catalog *catalog, struct slab *slab, unsigned slot)
{
    bits_set(slab->freed, slot);
    if (list_is_empty(&slab->freeing))
        list_append(&catalog->freeing_slabs, &slab->freeing);
}

void id_note_unshared(struct catalog *catalog, uint64_t id)
{
    struct slab *slab = catalog->slabs[slab_number_of(id)];
    assert_writable(catalog);
    assert(bits_test(slab->live, slot_of(id)));
    slab->shared = true;
    await_checkpoint(catalog, slab, slot_of(id));
}

void id_release(struct catalog *catalog, uint64_t id)
{
    assert_writable(catalog);
    while (id != TRACK_ID_NONE) {
        struct slab *slab = catalog->slabs[slab_number_of(id)];
        unsigned slot = slot_of(id);

        assert(bits_test(slab->live, slot) && slab_references(slab, slot) > 0);
        unsigned left = slab->references ? --slab->references[slot] : 0;
        if (left <= 1)
            await_checkpoint(catalog, slab, slot);
        if (left)
            return;
        bits_clear(slab->live, slot);
        catalog->ranks[slab->rank]->plain_tracks -= slab->codec == CODEC_NONE;
        id = forget_contents(catalog, slab, slot);
    }
}

void id_set_base(struct catalog *catalog, uint64_t id, uint64_t base)
{
    struct slab *slab = catalog->slabs[slab_number_of(id)];
    assert_writable(catalog);
    assert(base != TRACK_ID_NONE && base != id);
    if (!slab->bases)
        slab->bases = must_calloc(EXTENT_TRACKS, sizeof *slab->bases);
    assert(slab->bases[slot_of(id)] == TRACK_ID_NONE && !bits_test(slab->written, slot_of(id)));
    slab->bases[slot_of(id)] = base;
    slab->base_count++;
    catalog->base_count++;
    id_hold(catalog, base);
}

void id_set_written(struct catalog *catalog, uint64_t id, bool written)
{
    struct slab *slab = catalog->slabs[slab_number_of(id)];
    assert_writable(catalog);
    assert(bits_test(slab->live, slot_of(id)));
    id_release(catalog, forget_contents(catalog, slab, slot_of(id)));
    if (written)
        bits_set(slab->written, slot_of(id));
}

void slabs_begin_saving(struct catalog *catalog)
{
    assert_writable(catalog);
    list_for_each (link, &catalog->freeing_slabs) {
        struct slab *slab = container_of(link, struct slab, freeing);
        for (unsigned i = 0; i < SLAB_WORDS; i++) {
            slab->freed_saving[i] |= slab->freed[i];
            slab->freed[i] = 0;
        }
    }
    packed_begin_saving(catalog);
}

void slabs_finish_saving(struct catalog *catalog)
{
    assert_writable(catalog);
    list_for_each_safe (link, &catalog->freeing_slabs) {
        struct slab *slab = container_of(link, struct slab, freeing);
        memset(slab->freed_saving, 0, sizeof slab->freed_saving);
        catalog->no_loose_slots[slab->codec] = false;
        if (bits_count(slab->freed, SLAB_WORDS))
            continue;
        list_remove(link);
        if (!bits_count(slab->live, SLAB_WORDS) && !slab->base_count)
            slab_destroy(catalog, slab);
    }
    packed_finish_saving(catalog);
}

struct track_place catalog_locate(const struct catalog *catalog, uint64_t id)
{
    assert_readable(catalog);
    const struct slab *slab = slab_find(catalog, id / EXTENT_TRACKS);
    unsigned slot = slot_of(id);
    if (!slab || !bits_test(slab->live, slot))
        return (struct track_place){.state = TRACK_DEAD};

    const struct rank_space *space = catalog->ranks[slab->rank];
    struct track_place place = {
        .state = bits_test(slab->written, slot) ? TRACK_WRITTEN : TRACK_UNWRITTEN,
        .codec = (enum codec)slab->codec,
        .rank = slab->rank,
        .stored_bytes = TRACK_BYTES,
        .base = slab->bases ? slab->bases[slot] : TRACK_ID_NONE,
    };
    if (slab->codec == CODEC_NONE) {
        place.offset = space_extent_offset(space, slab->home) + (uint64_t)slot * TRACK_BYTES;
    } else if (place.state == TRACK_WRITTEN) {
        const struct packed_place *packed = &slab->places[slot];
        place.offset =
            space_extent_offset(space, packed->extent) + (uint64_t)packed->segment * SEGMENT_BYTES;
        place.stored_bytes = packed->stored_bytes_less_one + 1U;
        place.checksum = packed->checksum;
    }
    return place;
}

unsigned catalog_rank_of(const struct catalog *catalog, uint64_t id)
{
    assert_readable(catalog);
    assert(slab_find(catalog, slab_number_of(id)));
    return catalog->slabs[slab_number_of(id)]->rank;
}

uint64_t catalog_track_at(const struct catalog *catalog, unsigned rank, uint64_t offset)
{
    assert_readable(catalog);
    assert(rank < catalog->rank_count);
    const struct rank_space *space = catalog->ranks[rank];
    if (offset < space_extent_offset(space, 0) ||
        offset >= space_extent_offset(space, space->extent_count))
        return TRACK_ID_NONE;
    uint64_t track = (offset - space_extent_offset(space, 0)) / TRACK_BYTES;
    const struct slab *slab = slab_find(catalog, space->slab_at[track / EXTENT_TRACKS]);
    return slab && bits_test(slab->written, slot_of(track)) ? id_of(slab->number, slot_of(track))
                                                            : TRACK_ID_NONE;
}

bool catalog_block_is_used(const struct catalog *catalog, unsigned rank, uint64_t offset)
{
    const struct rank_space *space = catalog->ranks[rank];
    uint64_t first = space_extent_offset(space, 0);
    if (offset < first || offset >= space_extent_offset(space, space->extent_count))
        return false;
    const struct packed_extent *packed =
        packed_find(space, (uint32_t)((offset - first) / EXTENT_BYTES));
    return packed ? bits_test(packed->taken, (offset - first) % EXTENT_BYTES / SEGMENT_BYTES)
                  : catalog_track_at(catalog, rank, offset) != TRACK_ID_NONE;
}
