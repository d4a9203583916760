/* Claiming a batch's pieces and fetching their data. */
#include <inttypes.h>

#include "base/log.h"
#include "base/memory.h"
#include "cache/destage/batch.h"

bool batch_track_goes_on(const struct batch *batch, struct batch_track *track)
{
    if (track->modified &&
        (track->modified->voided ||
         catalog_locate(batch->queue->storage->catalog, track->id).state == TRACK_DEAD))
        track->error = -ENOENT;
    return !track->error;
}

static void claim(struct batch *batch, struct modified_track *modified, bool sequential)
{
    struct storage *storage = batch->queue->storage;
    struct batch_track *track = &batch->tracks[batch->count++];

    SCOPED_CATALOG_READ(storage->catalog);
    SCOPED_LOCK(&write_cache_shard_of(storage->write_cache, modified->by_id.key)->lock);
    *track = (struct batch_track){
        .id = modified->by_id.key,
        .modified = modified,
        .instance = storage->instances[modified->instance_slot],
        .place = catalog_locate(storage->catalog, modified->by_id.key),
        .sequential = sequential,
        .reserved = modified->reserved,
    };
    modified->reserved = false;
    for (struct piece *piece = modified->pieces; piece; piece = piece->next) {
        piece->destaging = true;
        track->dirty |= piece_sectors(piece);
        track->last_position = max_u64(track->last_position, piece->position);
    }
    if (batch_track_goes_on(batch, track))
        batch->has_packed |= track->place.codec != CODEC_NONE;
}

static bool is_plain(const struct batch_track *track)
{
    return !track->error && track->place.codec == CODEC_NONE;
}

/* Plain tracks in the order of the rank, then packed ones in the order of their ids. */
static int compare_tracks(const void *left, const void *right)
{
    const struct batch_track *a = left, *b = right;
    if (is_plain(a) != is_plain(b))
        return is_plain(a) ? -1 : 1;
    uint64_t a_key = is_plain(a) ? a->place.offset : a->id;
    uint64_t b_key = is_plain(b) ? b->place.offset : b->id;
    return (a_key > b_key) - (a_key < b_key);
}

static void add_if_cached(struct batch *batch, struct instance *instance, uint64_t offset)
{
    struct catalog *catalog = batch->queue->storage->catalog;
    SCOPED_CATALOG_READ(catalog);
    uint64_t id = catalog_track_at(catalog, batch->queue->number, offset);
    if (id == TRACK_ID_NONE || !instance || batch->count == BATCH_TRACKS_MAX)
        return;
    struct ram_shard *shard = instance_shard_of(instance, id);
    SCOPED_LOCK(&shard->lock);
    if (ram_find(shard, id))
        batch->tracks[batch->count++] = (struct batch_track){
            .id = id, .instance = instance, .place = catalog_locate(catalog, id)};
}

/* The tracks are sorted. Nobody else destages these stripes, as their groups are picked. */
static void add_stripe_mates(struct batch *batch)
{
    uint64_t unit_bytes = rank_unit_bytes(batch->queue->rank);
    size_t count = batch->count;

    for (size_t i = 0; i < count && is_plain(&batch->tracks[i]);) {
        struct instance *instance = batch->tracks[i].instance;
        uint64_t start = round_down(batch->tracks[i].place.offset, unit_bytes);
        for (uint64_t offset = start; offset < start + unit_bytes; offset += TRACK_BYTES) {
            if (i < count && is_plain(&batch->tracks[i]) && batch->tracks[i].place.offset == offset)
                i++;
            else
                add_if_cached(batch, instance, offset);
        }
    }
}

static bool adjoin(const struct batch_track *lower, const struct batch_track *higher)
{
    return is_plain(lower) && is_plain(higher) &&
           lower->place.offset + TRACK_BYTES == higher->place.offset;
}

/* Without parity, cached data is of use only to bridge the gaps between modified sectors. */
static sector_mask worth_having(const struct batch *batch, size_t index)
{
    const struct batch_track *track = &batch->tracks[index];
    if (rank_has_parity(batch->queue->rank))
        return ALL_SECTORS;
    struct sector_run span = sectors_span(sectors_widen_to_segments(track->dirty));
    unsigned first = index > 0 && adjoin(track - 1, track) ? 0 : span.first;
    unsigned end = index + 1 < batch->count && adjoin(track, track + 1) ? TRACK_SECTORS
                                                                        : span.first + span.count;
    return sectors_of_run((struct sector_run){first, end - first});
}

static void fetch_tracks(struct batch *batch)
{
    for (size_t i = 0; i < batch->count; i++) {
        const struct batch_track *track = &batch->tracks[i];
        bool whole = track->place.state != TRACK_WRITTEN || track->place.codec != CODEC_NONE;
        batch->fetches[i] = (struct fetch_track){
            .id = track->error ? TRACK_ID_NONE : track->id,
            .wanted = whole ? ALL_SECTORS : track->dirty,
            .optional = whole ? 0 : worth_having(batch, i),
            .data = batch->buffer + i * TRACK_BYTES,
            .instance = track->instance,
        };
    }
    fetch_and_wait(batch->queue->storage, IO_DESTAGE, batch->fetches, batch->count);
}

void batch_gather(struct batch *batch)
{
    struct journal *journal = batch->queue->storage->journal;

    batch->count = 0;
    batch->has_packed = false;
    batch->result = (struct batch_result){0};
    batch->head = journal_get_state(journal).head;
    for (size_t i = 0; i < batch->pick.track_count; i++)
        claim(batch, batch->pick.tracks[i], batch->pick.sequential[i]);
    qsort(batch->tracks, batch->count, sizeof *batch->tracks, compare_tracks);
    if (rank_has_parity(batch->queue->rank)) {
        add_stripe_mates(batch);
        qsort(batch->tracks, batch->count, sizeof *batch->tracks, compare_tracks);
    }
    fetch_tracks(batch);

    /* RAM may have given newer data than was claimed, so all of it must be durable first. */
    int synced = journal_sync(journal, journal_get_state(journal).client_head);
    for (size_t i = 0; i < batch->count; i++) {
        struct batch_track *track = &batch->tracks[i];
        if (!track->error && track->dirty && batch->fetches[i].error == -EIO)
            log_limited(LOG_LEVEL_ERROR,
                        "a track of rank %s cannot be destaged, as a part of it cannot be read; "
                        "it stays in the journal until it is overwritten whole or trimmed",
                        rank_name(batch->queue->rank));
        if (!track->error)
            track->error = synced ? synced : batch->fetches[i].error;
    }
}
