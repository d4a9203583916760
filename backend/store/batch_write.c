/* Turning a batch that has its data into one write to its rank. */
#include <assert.h>

#include "backend/store/compress.h"
#include "backend/store/internal.h"
#include "base/clock.h"
#include "base/log.h"
#include "base/memory.h"

static void add_piece(struct store_batch *batch, struct rank_piece piece)
{
    if (batch->piece_count == batch->piece_capacity) {
        batch->piece_capacity = 2 * batch->piece_capacity + batch->capacity;
        batch->pieces = must_realloc(batch->pieces, batch->piece_capacity, sizeof *batch->pieces);
    }
    batch->pieces[batch->piece_count++] = piece;
    if (piece.kind != RANK_PIECE_UNCHANGED)
        batch->written_bytes += piece.length;
}

static void add_runs(struct store_batch *batch, const struct store_write *track,
                     sector_mask sectors, enum rank_piece_kind kind)
{
    for (struct sector_run run; sectors_take_run(&sectors, &run);) {
        size_t skipped = (size_t)run.first * SECTOR_BYTES;
        add_piece(batch, (struct rank_piece){track->place.offset + skipped,
                                             (size_t)run.count * SECTOR_BYTES,
                                             track->data + skipped, kind});
    }
}

static void begin_arrival(struct store_batch *batch, struct store_write *track)
{
    track->arrives = true;
    sums_begin_arrival(batch->store->sums, batch->rank_number, track->place.offset,
                       write_place_bytes(track));
}

static void add_plain(struct store_batch *batch, struct store_write *track)
{
    assert(!(track->needed & track->unchanged));
    /* A bystander counts only if it still lies there, so that the caller had what the rank has. */
    if (write_is_bystander(track) && catalog_track_at(batch->store->catalog, batch->rank_number,
                                                      track->place.offset) != track->id)
        return;
    track->overwrites = track->needed && track->place.state == TRACK_WRITTEN;
    if (track->overwrites)
        sums_begin_overwrite(batch->store->sums, batch->rank_number, track->place.offset);
    else if (track->needed)
        begin_arrival(batch, track);
    add_runs(batch, track, track->needed, RANK_PIECE_REPLAYABLE);
    add_runs(batch, track, track->unchanged, RANK_PIECE_UNCHANGED);
}

static void add_packed(struct store_batch *batch, struct store_write *track)
{
    if (track->place.stored_bytes == 0)
        return;
    track->error = catalog_take_packed_room(batch->store->catalog, track->id, &track->place);
    track->has_room = !track->error;
    if (!track->has_room)
        return;
    begin_arrival(batch, track);
    add_piece(batch, (struct rank_piece){track->place.offset, place_bytes(&track->place),
                                         track->data, RANK_PIECE_REPLAYABLE});
}

static int compare_pieces(const void *left, const void *right)
{
    const struct rank_piece *a = left, *b = right;
    return (a->offset > b->offset) - (a->offset < b->offset);
}

/* In one hold of the lock, so that no packed track is placed where a plain one has just died. */
static void list_pieces(struct store_batch *batch)
{
    struct catalog *catalog = batch->store->catalog;

    assert_locked(&batch->store->writing[batch->rank_number]);
    batch->piece_count = 0;
    if (batch->has_packed)
        catalog_write_lock(catalog);
    else
        catalog_read_lock(catalog);
    for (struct store_write *track = batch->tracks; track < batch->tracks + batch->count; track++) {
        if (!store_write_goes_on(batch, track))
            continue;
        if (place_is_packed(&track->place))
            add_packed(batch, track);
        else
            add_plain(batch, track);
    }
    if (batch->has_packed)
        catalog_write_unlock(catalog);
    else
        catalog_read_unlock(catalog);
    if (batch->piece_count)
        qsort(batch->pieces, batch->piece_count, sizeof *batch->pieces, compare_pieces);
}

/* Fails the tracks whose places begin in [start, end) of the rank. */
static void fail_tracks(struct store_batch *batch, uint64_t start, uint64_t end, int cause)
{
    log_limited(LOG_LEVEL_ERROR, "cannot destage to rank %s: %s; the data stays in the journal",
                rank_name(batch->rank), strerror(-cause));
    for (struct store_write *track = batch->tracks; track < batch->tracks + batch->count; track++)
        if (!track->error && track->place.offset >= start && track->place.offset < end)
            track->error = -EIO;
}

static int write_pieces(struct store_batch *batch, const struct rank_piece *pieces, size_t count,
                        unsigned depth)
{
    int result;
    while ((result = rank_write(batch->rank, pieces, count, depth)) == -EAGAIN &&
           sums_wait_for_journal(batch->store->sums))
        continue;
    return result;
}

/* After a failure, so that a stripe that cannot be read does not fail every batch that it is in. */
static void write_units_apart(struct store_batch *batch, unsigned depth)
{
    struct rank *rank = batch->rank;
    const struct rank_piece *last = batch->pieces + batch->piece_count;

    for (const struct rank_piece *first = batch->pieces, *next = first; first < last;
         first = next) {
        uint64_t end = first->offset + 1, bytes = 0;
        for (; next < last && next->offset < end; next++) {
            end = round_up(next->offset + next->length, rank_unit_bytes(rank));
            bytes += next->kind == RANK_PIECE_UNCHANGED ? 0 : next->length;
        }
        int result = write_pieces(batch, first, (size_t)(next - first), depth);
        if (result) {
            fail_tracks(batch, round_down(first->offset, rank_unit_bytes(rank)), end, result);
            batch->written_bytes -= bytes;
        }
    }
}

void store_batch_write(struct store_batch *batch, unsigned depth)
{
    struct rwlock *writing = &batch->store->writing[batch->rank_number];

    for (struct store_write *track = batch->tracks; track < batch->tracks + batch->count; track++)
        if (!track->error && place_is_packed(&track->place))
            compress_track(batch->compressor, track->data, &track->place);

    batch->began_ns = clock_now_ns();
    if (batch->has_packed)
        rwlock_lock_alone(writing);
    else
        rwlock_lock_shared(writing);
    list_pieces(batch);
    if (batch->written_bytes && write_pieces(batch, batch->pieces, batch->piece_count, depth))
        write_units_apart(batch, depth);
    rwlock_unlock(writing);
    for (struct store_write *track = batch->tracks; track < batch->tracks + batch->count; track++)
        if (track->overwrites)
            sums_end_overwrite(batch->store->sums, batch->rank_number, track->place.offset);
}
