/* Turning a gathered batch into one write to its rank. */
#include "base/log.h"
#include "base/memory.h"
#include "cache/destage/batch.h"

static void add_piece(struct batch *batch, struct rank_piece piece)
{
    if (batch->piece_count == batch->piece_capacity) {
        batch->piece_capacity = 2 * batch->piece_capacity + BATCH_TRACKS_MAX;
        batch->pieces = must_realloc(batch->pieces, batch->piece_capacity, sizeof *batch->pieces);
    }
    batch->pieces[batch->piece_count++] = piece;
    if (piece.kind != RANK_PIECE_UNCHANGED)
        batch->result.written_bytes += piece.length;
}

static void add_runs(struct batch *batch, const struct batch_track *track, const uint8_t *data,
                     sector_mask sectors, enum rank_piece_kind kind)
{
    for (struct sector_run run; sectors_take_run(&sectors, &run);) {
        size_t skipped = (size_t)run.first * SECTOR_BYTES;
        add_piece(batch,
                  (struct rank_piece){track->place.offset + skipped,
                                      (size_t)run.count * SECTOR_BYTES, data + skipped, kind});
    }
}

static void add_plain(struct batch *batch, struct batch_track *track,
                      const struct fetch_track *fetched)
{
    /* A clean track counts only if the same one still lies there, so RAM had what the rank has. */
    if (!track->modified && catalog_track_at(batch->queue->storage->catalog, batch->queue->number,
                                             track->place.offset) != track->id)
        return;
    add_runs(batch, track, fetched->data, fetched->wanted, RANK_PIECE_REPLAYABLE);
    add_runs(batch, track, fetched->data, fetched->found & ~fetched->wanted & ~fetched->modified,
             RANK_PIECE_UNCHANGED);
}

static void add_packed(struct batch *batch, struct batch_track *track,
                       const struct fetch_track *fetched)
{
    if (track->place.stored_bytes == 0)
        return;
    track->error =
        catalog_take_packed_room(batch->queue->storage->catalog, track->id, &track->place);
    track->has_room = !track->error;
    if (track->has_room)
        add_piece(batch, (struct rank_piece){track->place.offset,
                                             round_up(track->place.stored_bytes, SEGMENT_BYTES),
                                             fetched->data, RANK_PIECE_REPLAYABLE});
}

static int compare_pieces(const void *left, const void *right)
{
    const struct rank_piece *a = left, *b = right;
    return (a->offset > b->offset) - (a->offset < b->offset);
}

/* In one hold of the lock, so that no packed track is placed where a plain one has just died. */
static void list_pieces(struct batch *batch)
{
    struct catalog *catalog = batch->queue->storage->catalog;

    batch->piece_count = 0;
    if (batch->has_packed)
        catalog_write_lock(catalog);
    else
        catalog_read_lock(catalog);
    for (size_t i = 0; i < batch->count; i++) {
        struct batch_track *track = &batch->tracks[i];
        if (batch_track_goes_on(batch, track))
            (track->place.codec == CODEC_NONE ? add_plain : add_packed)(batch, track,
                                                                        &batch->fetches[i]);
    }
    if (batch->has_packed)
        catalog_write_unlock(catalog);
    else
        catalog_read_unlock(catalog);
    if (batch->piece_count)
        qsort(batch->pieces, batch->piece_count, sizeof *batch->pieces, compare_pieces);
}

/* Fails the tracks whose places begin in [start, end) of the rank. */
static void fail_tracks(struct batch *batch, uint64_t start, uint64_t end, int cause)
{
    log_limited(LOG_LEVEL_ERROR, "cannot destage to rank %s: %s; the data stays in the journal",
                rank_name(batch->queue->rank), strerror(-cause));
    for (struct batch_track *track = batch->tracks; track < batch->tracks + batch->count; track++)
        if (!track->error && track->place.offset >= start && track->place.offset < end)
            track->error = -EIO;
}

/* After a failure, so that a stripe that cannot be read does not fail every batch that it is in. */
static void write_units_apart(struct batch *batch)
{
    struct rank *rank = batch->queue->rank;
    const struct rank_piece *last = batch->pieces + batch->piece_count;

    for (const struct rank_piece *first = batch->pieces, *next = first; first < last;
         first = next) {
        uint64_t end = first->offset + 1, bytes = 0;
        for (; next < last && next->offset < end; next++) {
            end = round_up(next->offset + next->length, rank_unit_bytes(rank));
            bytes += next->kind == RANK_PIECE_UNCHANGED ? 0 : next->length;
        }
        int result = rank_write(rank, first, (size_t)(next - first), batch->pick.depth);
        if (result) {
            fail_tracks(batch, round_down(first->offset, rank_unit_bytes(rank)), end, result);
            batch->result.written_bytes -= bytes;
        }
    }
}

void batch_write(struct batch *batch)
{
    struct write_queue *queue = batch->queue;

    for (size_t i = 0; i < batch->count; i++)
        if (!batch->tracks[i].error && batch->tracks[i].place.codec != CODEC_NONE)
            compress_track(batch->compressor, batch->fetches[i].data, &batch->tracks[i].place);

    batch->result.began_ns = clock_now_ns();
    write_queue_begin_writing(queue, batch->has_packed);
    list_pieces(batch);
    int result = batch->result.written_bytes
                     ? rank_write(queue->rank, batch->pieces, batch->piece_count, batch->pick.depth)
                     : 0;
    if (result)
        write_units_apart(batch);
    write_queue_end_writing(queue);
}
