/* From the damaged places of the ranks to the sectors of tracks. */
#include "backend/store/internal.h"
#include "base/memory.h"

static int compare_places(const void *left, const void *right)
{
    const struct damaged_place *a = left, *b = right;
    if (a->rank != b->rank)
        return a->rank < b->rank ? -1 : 1;
    return (a->offset > b->offset) - (a->offset < b->offset);
}

struct track_damage store_damage_of(const struct store *store, uint64_t id,
                                    const struct damaged_place *places, size_t count)
{
    struct track_place place = catalog_locate(store->catalog, id);
    uint32_t lost = 0, disputed = 0;

    if (place.state != TRACK_WRITTEN)
        return (struct track_damage){0};
    /* A packed track may reach into a second place. */
    uint64_t start = round_down(place.offset, TRACK_BYTES);
    for (unsigned i = 0; start + i * TRACK_BYTES < place.offset + place_bytes(&place); i++) {
        struct damaged_place key = {.rank = place.rank, .offset = start + i * TRACK_BYTES};
        const struct damaged_place *found =
            bsearch(&key, places, count, sizeof key, compare_places);
        lost |= found ? (uint32_t)found->lost << i * TRACK_SEGMENTS : 0;
        disputed |= found ? (uint32_t)found->disputed << i * TRACK_SEGMENTS : 0;
    }
    uint32_t own = (1U << place_bytes(&place) / SEGMENT_BYTES) - 1;
    lost = lost >> (place.offset - start) / SEGMENT_BYTES & own;
    disputed = disputed >> (place.offset - start) / SEGMENT_BYTES & own;

    if (place_is_packed(&place))
        return (struct track_damage){lost ? ALL_SECTORS : 0, disputed && !lost ? ALL_SECTORS : 0};
    return (struct track_damage){sectors_of_segments((uint16_t)lost),
                                 sectors_of_segments((uint16_t)disputed)};
}

void store_read_lost_again(struct store *store, const struct damaged_place *place)
{
    AUTO_FREE uint8_t *data = must_alloc_aligned(TRACK_BYTES);
    sector_mask sectors = sectors_of_segments(place->lost);

    for (struct sector_run run; sectors_take_run(&sectors, &run);) {
        uint64_t offset = place->offset + (uint64_t)run.first * SECTOR_BYTES, lost = 0;
        int result = rank_read_healing(pool_rank(store->pool, place->rank), offset, data,
                                       (size_t)run.count * SECTOR_BYTES, &lost);
        for (uint64_t i = 0; (!result || lost) && i < run.count / SEGMENT_SECTORS; i++)
            if (!(lost >> i & 1))
                sums_note_sound(store->sums, place->rank, offset + i * SEGMENT_BYTES, 1);
    }
}
