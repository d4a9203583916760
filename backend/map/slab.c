/* Track ids: whether they live, what they fall back on, and when their slots may be used again. */
#include <assert.h>
#include <string.h>

#include "backend/map/capture.h"
#include "base/memory.h"

#define FREES_AT_ONCE 512

uint32_t slab_find_free_number(struct catalog *catalog)
{
    assert_writable(catalog);
    if (catalog->lowest_free_slab < catalog->slab_capacity)
        catalog->lowest_free_slab = (uint32_t)bits_find(
            catalog->slab_numbers, catalog->lowest_free_slab, catalog->slab_capacity, false);
    return catalog->lowest_free_slab;
}

static void make_room_for(struct catalog *catalog, uint32_t number)
{
    uint32_t old = catalog->slab_capacity,
             capacity = (uint32_t)round_up(number + number / 2 + 1, 64);
    if (number < old)
        return;
    catalog->slab_capacity = capacity;
    catalog->slabs = must_realloc(catalog->slabs, capacity, sizeof *catalog->slabs);
    memset(catalog->slabs + old, 0, (capacity - old) * sizeof *catalog->slabs);
    catalog->slab_numbers = must_realloc(catalog->slab_numbers, capacity / 64, sizeof(uint64_t));
    memset(catalog->slab_numbers + old / 64, 0, (capacity - old) / 8);
}

static bool has_live_ids(const struct slab *slab)
{
    return slab->live[0] | slab->live[1] | slab->live[2] | slab->live[3];
}

static void offer_slots(struct catalog *catalog, struct slab *slab)
{
    if (list_is_empty(&slab->loose))
        list_append(&catalog->ranks[slab->rank]->loose_slabs[slab->codec], &slab->loose);
}

uint64_t slab_first_free_id(const struct slab *slab)
{
    for (unsigned i = 0; i < SLAB_WORDS; i++) {
        uint64_t free_slots = ~(slab->live[i] | slab->freed[i] | slab->freed_saving[i]);
        if (free_slots)
            return id_of(slab->number, 64 * i + (unsigned)__builtin_ctzll(free_slots));
    }
    return TRACK_ID_NONE;
}

void slab_create(struct catalog *catalog, uint32_t number, unsigned rank, enum codec codec,
                 uint64_t home)
{
    struct rank_space *space = catalog->ranks[rank];
    struct slab *slab = must_calloc(1, sizeof *slab);

    assert_writable(catalog);
    assert(number != 0 && !slab_find(catalog, number) && rank < catalog->rank_count);
    *slab = (struct slab){.number = number,
                          .rank = (uint16_t)rank,
                          .codec = (uint8_t)codec,
                          .home = home,
                          .image_stamp = catalog->maps.image.stamp};
    list_init(&slab->freeing);
    list_init(&slab->loose);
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
    bits_set(catalog->slab_numbers, number);
    offer_slots(catalog, slab);
    catalog->image_bytes += SLAB_IMAGE_BYTES;
}

static void slab_free(struct slab *slab)
{
    free(slab->base_holds);
    free(slab->bases);
    free(slab->places);
    free(slab->owners);
    free(slab);
}

void slabs_destroy(struct catalog *catalog)
{
    for (uint32_t number = 0; number < catalog->slab_capacity; number++)
        if (catalog->slabs[number])
            slab_free(catalog->slabs[number]);
    free(catalog->slabs);
    free(catalog->slab_numbers);
    free(catalog->packed_freed.runs);
    free(catalog->packed_freed_saving.runs);
}

static void slab_destroy(struct catalog *catalog, struct slab *slab)
{
    assert(!has_live_ids(slab) && !bits_count(slab->written, SLAB_WORDS));
    assert(!slab->bases && catalog->slabs[slab->number] == slab);
    struct rank_space *space = catalog->ranks[slab->rank];
    if (slab->codec == CODEC_NONE) {
        space->slab_at[slab->home] = 0;
        space_release_extent(space, (uint32_t)slab->home);
        space->spare_cells += EXTENT_TRACKS;
    } else {
        space->packed_slabs--;
    }
    list_remove(&slab->loose);
    catalog->slabs[slab->number] = NULL;
    bits_clear(catalog->slab_numbers, slab->number);
    catalog->lowest_free_slab = (uint32_t)min_u64(catalog->lowest_free_slab, slab->number);
    catalog->image_bytes -= SLAB_IMAGE_BYTES;
    slab_free(slab);
}

static void set_owner(struct slab *slab, unsigned slot, uint64_t owner)
{
    if (!has_live_ids(slab))
        slab->first_owner = owner - slot;
    if (slab_owner(slab, slot) == owner)
        return;
    if (!slab->owners) {
        slab->owners = must_calloc(EXTENT_TRACKS, sizeof *slab->owners);
        for (unsigned other = 0; other < EXTENT_TRACKS; other++)
            slab->owners[other] = slab->first_owner + other;
    }
    slab->owners[slot] = owner;
}

static void bring_to_life(struct catalog *catalog, struct slab *slab, unsigned word, uint64_t slots)
{
    assert(!(slab->live[word] & slots));
    slab->live[word] |= slots;
    if (!slab->places)
        catalog->ranks[slab->rank]->plain_tracks += (uint64_t)__builtin_popcountll(slots);
    if (catalog->journal) { /* else nothing waits, and loading is spared a cache line */
        slab->freed[word] &= ~slots;
        slab->freed_saving[word] &= ~slots;
    }
    if (slab->live[word] == UINT64_MAX && slab_first_free_id(slab) == TRACK_ID_NONE)
        list_remove(&slab->loose);
}

void id_map(struct catalog *catalog, uint64_t id, uint64_t owner)
{
    struct slab *slab = catalog->slabs[slab_number_of(id)];

    assert_writable(catalog);
    capture_slab(catalog, slab);
    if (slab->places)
        set_owner(slab, slot_of(id), owner);
    bring_to_life(catalog, slab, slot_of(id) / 64, 1ULL << id % 64);
}

bool slab_map_in_order(struct catalog *catalog, struct slab *slab, const uint64_t *slots,
                       uint64_t first_owner)
{
    assert_writable(catalog);
    for (unsigned i = 0; i < SLAB_WORDS; i++)
        if (slots[i] & slab->live[i])
            return false;
    capture_slab(catalog, slab);
    if (slab->places)
        bits_for_each (slot, slots, EXTENT_TRACKS)
            set_owner(slab, (unsigned)slot, first_owner + slot);
    for (unsigned i = 0; i < SLAB_WORDS; i++)
        bring_to_life(catalog, slab, i, slots[i]);
    return true;
}

/* Returns the base, which the caller must release. */
static uint64_t forget_contents(struct catalog *catalog, struct slab *slab, unsigned slot)
{
    capture_slab(catalog, slab);
    if (slab->places && bits_test(slab->written, slot))
        packed_vacate(catalog, slab, &slab->places[slot]);
    bits_clear(slab->written, slot);

    uint64_t base = slab->bases ? slab->bases[slot] : TRACK_ID_NONE;
    if (base == TRACK_ID_NONE)
        return base;
    assert(slab->base_count > 0 && catalog->base_count >= slab->base_count);
    slab->bases[slot] = TRACK_ID_NONE;
    catalog->base_count--;
    catalog->image_bytes -= BASE_IMAGE_BYTES;
    if (--slab->base_count == 0) {
        free(slab->bases);
        slab->bases = NULL;
    }
    return base;
}

static void catch_up_with_cuts(const struct catalog *catalog, struct slab *slab)
{
    if (slab->freed_at_cut == catalog->cuts)
        return;
    for (unsigned i = 0; i < SLAB_WORDS; i++) {
        slab->freed_saving[i] |= slab->freed[i];
        slab->freed[i] = 0;
    }
    slab->freed_at_cut = catalog->cuts;
}

static void await_checkpoint(struct catalog *catalog, struct slab *slab, unsigned slot,
                             uint64_t retaker)
{
    catch_up_with_cuts(catalog, slab);
    bits_set(slab->freed, slot);
    if (list_is_empty(&slab->freeing)) {
        list_append(&catalog->freeing_slabs, &slab->freeing);
        slab->retaker = retaker;
    } else if (slab->retaker != retaker) {
        slab->retaker = NO_RETAKER;
    }
}

void id_note_unshared(struct catalog *catalog, uint64_t id)
{
    struct slab *slab = catalog->slabs[slab_number_of(id)];
    assert_writable(catalog);
    assert(bits_test(slab->live, slot_of(id)));
    await_checkpoint(catalog, slab, slot_of(id), NO_RETAKER);
}

/* Returns the base, which the caller must release. */
static uint64_t end_life(struct catalog *catalog, struct slab *slab, unsigned slot)
{
    uint64_t base = forget_contents(catalog, slab, slot);
    assert(bits_test(slab->live, slot));
    bits_clear(slab->live, slot);
    catalog->ranks[slab->rank]->plain_tracks -= slab->codec == CODEC_NONE;
    if (!has_live_ids(slab))
        list_remove(&slab->loose);
    return base;
}

static void release_base(struct catalog *catalog, uint64_t id)
{
    while (id != TRACK_ID_NONE) {
        struct slab *slab = catalog->slabs[slab_number_of(id)];
        struct base_holds *holds = slab->base_holds;
        unsigned slot = slot_of(id);

        assert(holds && holds->counts[slot] > 0);
        bool dies = --holds->counts[slot] == 0 && bits_test(holds->unmapped, slot);
        if (holds->counts[slot] == 0) {
            await_checkpoint(catalog, slab, slot, NO_RETAKER);
            bits_clear(holds->unmapped, slot);
        }
        if (--holds->total == 0) {
            free(holds);
            slab->base_holds = NULL;
        }
        id = dies ? end_life(catalog, slab, slot) : TRACK_ID_NONE;
    }
}

void id_unmap(struct catalog *catalog, uint64_t id, uint64_t retaker)
{
    struct slab *slab = catalog->slabs[slab_number_of(id)];
    unsigned slot = slot_of(id);

    assert_writable(catalog);
    assert(slab_is_mapped(slab, slot));
    if (slab_base_holds(slab, slot)) {
        bits_set(slab->base_holds->unmapped, slot);
        return;
    }
    await_checkpoint(catalog, slab, slot, retaker);
    release_base(catalog, end_life(catalog, slab, slot));
}

static void hold_as_base(struct catalog *catalog, uint64_t id)
{
    struct slab *slab = catalog->slabs[slab_number_of(id)];
    unsigned slot = slot_of(id);

    if (!slab->base_holds)
        slab->base_holds = must_calloc(1, sizeof *slab->base_holds);
    slab->base_holds->counts[slot]++;
    slab->base_holds->total++;
    if (!bits_test(slab->live, slot)) {
        assert(catalog->maps.is_loading);
        bits_set(slab->base_holds->unmapped, slot);
        bring_to_life(catalog, slab, slot / 64, 1ULL << slot % 64);
    }
}

void id_set_base(struct catalog *catalog, uint64_t id, uint64_t base)
{
    struct slab *slab = catalog->slabs[slab_number_of(id)];
    assert_writable(catalog);
    assert(base != TRACK_ID_NONE && base != id);
    capture_slab(catalog, slab);
    if (!slab->bases)
        slab->bases = must_calloc(EXTENT_TRACKS, sizeof *slab->bases);
    assert(slab->bases[slot_of(id)] == TRACK_ID_NONE && !bits_test(slab->written, slot_of(id)));
    slab->bases[slot_of(id)] = base;
    slab->base_count++;
    catalog->base_count++;
    catalog->image_bytes += BASE_IMAGE_BYTES;
    hold_as_base(catalog, base);
}

void id_set_written(struct catalog *catalog, uint64_t id, bool written)
{
    struct slab *slab = catalog->slabs[slab_number_of(id)];
    assert_writable(catalog);
    assert(bits_test(slab->live, slot_of(id)));
    release_base(catalog, forget_contents(catalog, slab, slot_of(id)));
    if (written)
        bits_set(slab->written, slot_of(id));
}

void slabs_drop_unheld(struct catalog *catalog)
{
    for (uint32_t number = 0; number < catalog->slab_capacity; number++) {
        struct slab *slab = catalog->slabs[number];
        for (unsigned i = 0; slab && i < SLAB_WORDS; i++) {
            uint64_t unheld = (slab->bases ? UINT64_MAX : slab->written[i]) & ~slab->live[i];
            bits_for_each (bit, &unheld, 64)
                release_base(catalog, forget_contents(catalog, slab, 64 * i + (unsigned)bit));
        }
        if (slab && !has_live_ids(slab))
            await_checkpoint(catalog, slab, 0, NO_RETAKER);
    }
    slabs_free_at_once(catalog);
}

void slabs_begin_saving(struct catalog *catalog)
{
    assert_writable(catalog);
    catalog->cuts++;
    packed_begin_saving(catalog);
}

/* Takes up to `most` slabs off the list. False if none are left. */
static bool finish_some(struct catalog *catalog, struct list *slabs, size_t most)
{
    for (struct list *link; most-- > 0 && (link = list_pop(slabs));) {
        struct slab *slab = container_of(link, struct slab, freeing);
        catch_up_with_cuts(catalog, slab);
        memset(slab->freed_saving, 0, sizeof slab->freed_saving);
        if (has_live_ids(slab) && slab_first_free_id(slab) != TRACK_ID_NONE)
            offer_slots(catalog, slab);
        if (bits_count(slab->freed, SLAB_WORDS))
            list_append(&catalog->freeing_slabs, link);
        else if (!has_live_ids(slab))
            slab_destroy(catalog, slab);
    }
    return !list_is_empty(slabs);
}

void slabs_finish_saving(struct catalog *catalog)
{
    catalog_write_lock(catalog);
    list_splice(&catalog->saved_slabs, &catalog->freeing_slabs);
    while (finish_some(catalog, &catalog->saved_slabs, FREES_AT_ONCE) ||
           packed_finish_saving(catalog, FREES_AT_ONCE)) {
        catalog_write_unlock(catalog);
        catalog_give_way(catalog);
        catalog_write_lock(catalog);
    }
    catalog_write_unlock(catalog);
}

void slabs_free_at_once(struct catalog *catalog)
{
    assert(!catalog->journal);
    slabs_begin_saving(catalog);
    (void)finish_some(catalog, &catalog->freeing_slabs, SIZE_MAX);
    (void)packed_finish_saving(catalog, SIZE_MAX);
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
    return packed ? bits_test(packed->live, (offset - first) % EXTENT_BYTES / SEGMENT_BYTES)
                  : catalog_track_at(catalog, rank, offset) != TRACK_ID_NONE;
}
