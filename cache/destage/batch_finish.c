/* Recording a batch that the rank has made durable, and letting go of its pieces. */
#include "base/bytes.h"
#include "cache/destage/batch.h"

static bool changes_catalog(const struct batch_track *track)
{
    return track->modified && !track->error &&
           (track->place.state != TRACK_WRITTEN || track->place.codec != CODEC_NONE);
}

/* Notes the tracks in [first, end) that have a base, or those that have none. */
static int try_to_record(struct batch *batch, size_t first, size_t end, bool with_base)
{
    struct catalog *catalog = batch->queue->storage->catalog;

    catalog_begin(catalog);
    for (struct batch_track *track = batch->tracks + first; track < batch->tracks + end; track++) {
        if (!changes_catalog(track) || (track->place.base != TRACK_ID_NONE) != with_base ||
            !batch_track_goes_on(batch, track))
            continue;
        if (track->place.codec == CODEC_NONE)
            catalog_note_written(catalog, track->id);
        else
            catalog_note_packed(catalog, track->id, &track->place);
    }
    return catalog_commit(catalog, JOURNAL_FOR_DESTAGE);
}

static void record(struct batch *batch, size_t first, size_t end, bool with_base)
{
    struct storage *storage = batch->queue->storage;
    int result;

    while ((result = try_to_record(batch, first, end, with_base)) == -EAGAIN &&
           !scheduler_is_interrupted(storage->scheduler))
        journal_wait_for_room(storage->journal);
    for (struct batch_track *track = batch->tracks + first; track < batch->tracks + end; track++)
        if (result && changes_catalog(track) && (track->place.base != TRACK_ID_NONE) == with_base)
            track->error = -EIO;
}

static void update_catalog(struct batch *batch)
{
    struct catalog *catalog = batch->queue->storage->catalog;
    bool any_without_base = false, any_room_unused = false;

    for (size_t i = 0; i < batch->count; i++)
        any_without_base |=
            changes_catalog(&batch->tracks[i]) && batch->tracks[i].place.base == TRACK_ID_NONE;
    if (any_without_base)
        record(batch, 0, batch->count, false);
    for (size_t i = 0; i < batch->count; i++) {
        if (changes_catalog(&batch->tracks[i]) && batch->tracks[i].place.base != TRACK_ID_NONE)
            record(batch, i, i + 1, true);
        any_room_unused |= batch->tracks[i].has_room && batch->tracks[i].error;
    }
    if (!any_room_unused)
        return;
    catalog_write_lock(catalog);
    for (size_t i = 0; i < batch->count; i++)
        if (batch->tracks[i].has_room && batch->tracks[i].error)
            catalog_give_back_packed_room(catalog, &batch->tracks[i].place);
    catalog_write_unlock(catalog);
}

static bool is_destaging(const struct piece *piece, uint64_t unused)
{
    (void)unused;
    return piece->destaging;
}

static void keep_for_another_try(struct batch *batch, struct batch_track *track)
{
    struct modified_track *modified = track->modified;
    if (!modified->pieces)
        return; /* the reclaimer only wanted it moved */
    for (struct piece *piece = modified->pieces; piece; piece = piece->next)
        piece->destaging = false;
    if (track->reserved && !modified->reserved) {
        modified->reserved = true;
        track->reserved = false;
    }
    modified->failed = batch->result.failed = true;
    if (track->error == -ENOSPC)
        catalog_request_checkpoint(batch->queue->storage->catalog);
}

static void update_ram(struct storage *storage, const struct batch_track *track)
{
    instances_for_each (instance, storage) {
        struct ram_shard *shard = instance_shard_of(instance, track->id);
        SCOPED_LOCK(&shard->lock);
        if (track->error)
            ram_forget(shard, track->id);
        else
            ram_mark_clean(shard, track->id, track->sequential);
    }
}

static void release(struct batch *batch, struct batch_track *track)
{
    struct storage *storage = batch->queue->storage;
    struct modified_track *modified = track->modified;

    SCOPED_CATALOG_READ(storage->catalog);
    SCOPED_LOCK(&write_cache_shard_of(storage->write_cache, track->id)->lock);
    uint64_t charge = modified->charge;
    if (batch_track_goes_on(batch, track)) {
        write_cache_drop_pieces(storage->write_cache, modified, is_destaging, 0);
        modified->since = batch->head;
        modified->failed = false;
        batch->result.tracks++;
    } else if (track->error == -ENOENT) {
        write_cache_drop_pieces(storage->write_cache, modified, NULL, 0);
        if (modified->reserved)
            catalog_unreserve(storage->catalog, batch->queue->number);
        modified->reserved = false;
    } else {
        keep_for_another_try(batch, track);
    }
    if (track->reserved)
        catalog_unreserve(storage->catalog, batch->queue->number);

    bool stays = modified->pieces || modified->reserved;
    batch->result.freed_bytes += charge - (stays ? modified->charge : 0);
    if (stays)
        return;
    if (!modified->voided)
        update_ram(storage, track);
    write_queue_remove(batch->queue, modified);
    write_cache_free(storage->write_cache, modified);
}

/* This only spares replay some work, so it is left out if the journal has no room. */
static void log_clean(const struct batch *batch)
{
    uint8_t entries[PICK_TRACKS_MAX * CLEAN_ENTRY_BYTES];
    struct journal_record record = {.type = JOURNAL_CLEAN, .payload = entries};

    for (const struct batch_track *track = batch->tracks; track < batch->tracks + batch->count;
         track++) {
        if (!track->dirty || track->error)
            continue;
        store_le64(entries + record.length, track->id);
        store_le64(entries + record.length + 8, track->last_position);
        record.length += CLEAN_ENTRY_BYTES;
    }
    if (record.length)
        (void)journal_append(batch->queue->storage->journal, JOURNAL_FOR_DESTAGE, &record);
}

void batch_finish(struct batch *batch)
{
    update_catalog(batch);
    log_clean(batch);
    for (size_t i = 0; i < batch->count; i++)
        if (batch->tracks[i].modified)
            release(batch, &batch->tracks[i]);
}
