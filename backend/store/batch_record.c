/* Telling the catalog of a batch that the rank has made durable. */
#include "backend/store/internal.h"

/* A plain track that was written before has not changed its place or its state. */
static bool awaits_record(const struct store_write *track)
{
    return !write_is_bystander(track) && !track->error && !track->recorded &&
           (track->place.state != TRACK_WRITTEN || place_is_packed(&track->place));
}

static bool is_due(const struct store_write *track, bool with_base)
{
    return awaits_record(track) && (track->place.base != TRACK_ID_NONE) == with_base;
}

/* One transaction for the tracks in [first, end) that have a base, or for those that have none. */
static bool record(struct store_batch *batch, struct store_write *first, struct store_write *end,
                   bool with_base)
{
    struct catalog *catalog = batch->store->catalog;

    while (first < end && !is_due(first, with_base))
        first++;
    if (first == end)
        return true;

    catalog_begin(catalog);
    for (struct store_write *track = first; track < end; track++) {
        if (!is_due(track, with_base) || !store_write_goes_on(batch, track))
            continue;
        if (place_is_packed(&track->place))
            catalog_note_packed(catalog, track->id, &track->place);
        else
            catalog_note_written(catalog, track->id);
    }
    int result = catalog_commit(catalog, JOURNAL_FOR_DESTAGE);
    if (result == -EAGAIN)
        return false;
    for (struct store_write *track = first; track < end; track++)
        if (is_due(track, with_base)) {
            track->recorded = !result;
            track->error = result ? -EIO : 0;
        }
    return true;
}

bool store_batch_record(struct store_batch *batch)
{
    struct store_write *end = batch->tracks + batch->count;

    /* The sums come first: from the next record on, the journal's copy of the data may go. */
    int result = batch->has_saved_sums ? 0 : sums_save(batch->store->sums);
    batch->has_saved_sums = !result;
    if (result)
        return result != -EAGAIN;
    if (!record(batch, batch->tracks, end, false))
        return false;
    /* A track that has a base must be the last of its transaction. */
    for (struct store_write *track = batch->tracks; track < end; track++)
        if (!record(batch, track, track + 1, true))
            return false;
    return true;
}

void store_batch_end(struct store_batch *batch)
{
    struct catalog *catalog = batch->store->catalog;
    struct store_write *end = batch->tracks + batch->count;
    bool any_room_unused = false;

    for (struct store_write *track = batch->tracks; track < end; track++) {
        if (awaits_record(track) || (!track->error && !batch->has_saved_sums))
            track->error = -EIO;
        if (track->arrives)
            sums_end_arrival(batch->store->sums, batch->rank_number, track->place.offset,
                             write_place_bytes(track));
        any_room_unused |= track->has_room && !track->recorded;
    }
    if (!any_room_unused)
        return;
    catalog_write_lock(catalog);
    for (const struct store_write *track = batch->tracks; track < end; track++)
        if (track->has_room && !track->recorded)
            catalog_give_back_packed_room(catalog, &track->place);
    catalog_write_unlock(catalog);
}

void store_batch_tidy(struct store_batch *batch)
{
    sums_tend(batch->store->sums, batch->rank_number);
}
