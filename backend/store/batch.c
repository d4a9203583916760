/* Putting a batch together: its tracks, their order, and the sectors that it wants of each. */
#include <assert.h>

#include "backend/store/compress.h"
#include "backend/store/internal.h"
#include "base/memory.h"

void store_batch_init(struct store_batch *batch, struct store *store, unsigned rank,
                      size_t capacity)
{
    *batch = (struct store_batch){
        .tracks = must_calloc(capacity, sizeof *batch->tracks),
        .store = store,
        .rank_number = rank,
        .rank = pool_rank(store->pool, rank),
        .capacity = capacity,
        .buffer = must_alloc_aligned(capacity * TRACK_BYTES),
        .compressor = compressor_create(),
    };
}

void store_batch_destroy(struct store_batch *batch)
{
    compressor_destroy(batch->compressor);
    free(batch->pieces);
    free(batch->buffer);
    free(batch->tracks);
}

void store_batch_clear(struct store_batch *batch)
{
    batch->count = 0;
    batch->written_bytes = 0;
    batch->has_packed = batch->has_saved_sums = false;
}

bool store_write_goes_on(const struct store_batch *batch, struct store_write *track)
{
    catalog_assert_readable(batch->store->catalog);
    if (!write_is_bystander(track) &&
        (*track->reborn || catalog_locate(batch->store->catalog, track->id).state == TRACK_DEAD))
        track->error = -ENOENT;
    return !track->error;
}

static struct store_write *append(struct store_batch *batch, uint64_t id, void *owner)
{
    assert(batch->count < batch->capacity);
    struct store_write *track = &batch->tracks[batch->count++];
    *track = (struct store_write){
        .id = id, .owner = owner, .place = catalog_locate(batch->store->catalog, id)};
    return track;
}

void store_batch_add(struct store_batch *batch, uint64_t id, sector_mask changed,
                     const bool *reborn, void *owner)
{
    struct store_write *track = append(batch, id, owner);

    assert(reborn);
    track->reborn = reborn;
    track->changed = changed;
    if (!store_write_goes_on(batch, track))
        return;
    assert(track->place.rank == batch->rank_number);
    batch->has_packed |= place_is_packed(&track->place);
}

static bool is_plain(const struct store_write *track)
{
    return !track->error && !place_is_packed(&track->place);
}

/* Plain tracks in the order of the rank, then packed ones in the order of their ids. */
static int compare_tracks(const void *left, const void *right)
{
    const struct store_write *a = left, *b = right;
    if (is_plain(a) != is_plain(b))
        return is_plain(a) ? -1 : 1;
    uint64_t a_key = is_plain(a) ? a->place.offset : a->id;
    uint64_t b_key = is_plain(b) ? b->place.offset : b->id;
    return (a_key > b_key) - (a_key < b_key);
}

/* The tracks are sorted. Nobody else writes these stripes, as each is a group. */
static void add_bystanders(struct store_batch *batch,
                           void *(*adopt)(void *context, void *beside, uint64_t id), void *context)
{
    struct catalog *catalog = batch->store->catalog;
    uint64_t unit_bytes = rank_unit_bytes(batch->rank);
    size_t count = batch->count;

    for (size_t i = 0; i < count && is_plain(&batch->tracks[i]);) {
        void *beside = batch->tracks[i].owner;
        uint64_t start = round_down(batch->tracks[i].place.offset, unit_bytes);
        for (uint64_t offset = start; offset < start + unit_bytes; offset += TRACK_BYTES) {
            if (i < count && is_plain(&batch->tracks[i]) &&
                batch->tracks[i].place.offset == offset) {
                i++;
                continue;
            }
            SCOPED_CATALOG_READ(catalog);
            uint64_t id = catalog_track_at(catalog, batch->rank_number, offset);
            void *owner = id != TRACK_ID_NONE && batch->count < batch->capacity
                              ? adopt(context, beside, id)
                              : NULL;
            if (owner)
                append(batch, id, owner);
        }
    }
}

static bool adjoin(const struct store_write *lower, const struct store_write *higher)
{
    return is_plain(lower) && is_plain(higher) &&
           lower->place.offset + TRACK_BYTES == higher->place.offset;
}

/* Without parity, unchanged data is of use only to bridge the gaps between changed sectors. */
static sector_mask worth_having(const struct store_batch *batch, size_t index)
{
    const struct store_write *track = &batch->tracks[index];
    if (rank_has_parity(batch->rank))
        return ALL_SECTORS;
    struct sector_run span = sectors_span(sectors_widen_to_segments(track->changed));
    unsigned first = index > 0 && adjoin(track - 1, track) ? 0 : span.first;
    unsigned end = index + 1 < batch->count && adjoin(track, track + 1) ? TRACK_SECTORS
                                                                        : span.first + span.count;
    return sectors_of_run((struct sector_run){first, end - first});
}

void store_batch_arrange(struct store_batch *batch,
                         void *(*adopt)(void *context, void *beside, uint64_t id), void *context)
{
    qsort(batch->tracks, batch->count, sizeof *batch->tracks, compare_tracks);
    if (rank_has_parity(batch->rank)) {
        add_bystanders(batch, adopt, context);
        qsort(batch->tracks, batch->count, sizeof *batch->tracks, compare_tracks);
    }
    for (size_t i = 0; i < batch->count; i++) {
        struct store_write *track = &batch->tracks[i];
        bool whole = track->place.state != TRACK_WRITTEN || place_is_packed(&track->place);
        track->data = batch->buffer + i * TRACK_BYTES;
        track->needed = whole ? ALL_SECTORS : track->changed;
        track->useful = whole ? 0 : worth_having(batch, i);
    }
}
