/* Recording a batch that the rank has made durable, and letting go of its pieces. */
#include <assert.h>

#include "base/bytes.h"
#include "cache/destage/batch.h"

static void update_catalog(struct batch *batch)
{
    while (!store_batch_record(&batch->writes) &&
           !scheduler_is_interrupted(batch->tiers->scheduler))
        journal_wait_for_room(batch->tiers->journal);
    store_batch_end(&batch->writes);
}

static bool is_destaging(const struct piece *piece, uint64_t unused)
{
    (void)unused;
    return piece->destaging;
}

static void keep_for_another_try(struct batch *batch, const struct store_write *write)
{
    struct batch_track *track = write->owner;
    struct modified_track *modified = track->modified;
    if (!modified->pieces)
        return;            /* the reclaimer only wanted it moved */
    bool has_news = false; /* a write since the claim may be the cure */
    for (struct piece *piece = modified->pieces; piece; piece = piece->next) {
        has_news |= !piece->destaging;
        piece->destaging = false;
    }
    if (track->reserved && !modified->reserved) {
        modified->reserved = true;
        track->reserved = false;
    }
    if (write->error == POSTPONED) {
        batch->result.has_postponed = true;
        write_queue_set_stranded(batch->queue, modified, !has_news);
        return;
    }
    bool strands = write->error == -EIO && !has_news && !rank_is_failed(batch->queue->rank);
    write_queue_set_stranded(batch->queue, modified, strands);
    modified->failed = batch->result.failed = true;
    batch->result.has_setback |= !strands;
    if (write->error == -ENOSPC)
        catalog_request_checkpoint(batch->tiers->catalog);
}

static void update_ram(struct tiers *tiers, const struct store_write *write)
{
    const struct batch_track *track = write->owner;

    instances_for_each (instance, tiers) {
        struct ram_shard *shard = instance_shard_of(instance, write->id);
        SCOPED_LOCK(&shard->lock);
        if (write->error)
            ram_forget(shard, write->id);
        else
            ram_mark_clean(shard, write->id, track->sequential);
    }
}

static void release(struct batch *batch, struct store_write *write)
{
    struct batch_track *track = write->owner;
    struct tiers *tiers = batch->tiers;
    struct modified_track *modified = track->modified;

    SCOPED_CATALOG_READ(tiers->catalog);
    SCOPED_LOCK(&write_cache_shard_of(tiers->write_cache, write->id)->lock);
    uint64_t charge = modified->charge;
    bool was_stranded = modified->stranded;
    if (store_write_goes_on(&batch->writes, write)) {
        write_cache_drop_pieces(tiers->write_cache, modified, is_destaging, 0);
        modified->since = batch->head;
        modified->failed = false;
        write_queue_set_stranded(batch->queue, modified, false);
        batch->result.tracks++;
    } else if (write->error == -ENOENT) {
        write_cache_drop_pieces(tiers->write_cache, modified, NULL, 0);
        if (modified->reserved)
            catalog_unreserve(tiers->catalog, batch->queue->number);
        modified->reserved = false;
    } else {
        keep_for_another_try(batch, write);
    }
    if (track->reserved)
        catalog_unreserve(tiers->catalog, batch->queue->number);

    bool stays = modified->pieces || modified->reserved;
    batch->result.freed_bytes += charge - (stays ? modified->charge : 0);
    batch->result.has_rescued |= was_stranded && !(stays && modified->stranded);
    if (stays)
        return;
    if (!modified->voided)
        update_ram(tiers, write);
    write_queue_remove(batch->queue, modified);
    write_cache_free(tiers->write_cache, modified);
}

/* This only spares replay some work, so it is left out if the journal has no room. */
static void log_clean(const struct batch *batch)
{
    uint8_t entries[PICK_TRACKS_MAX * CLEAN_ENTRY_BYTES];
    struct journal_record record = {.type = JOURNAL_CLEAN, .payload = entries};

    for (size_t i = 0; i < batch->writes.count; i++) {
        const struct store_write *write = &batch->writes.tracks[i];
        const struct batch_track *track = write->owner;
        if (!track->dirty || write->error)
            continue;
        assert(record.length < sizeof entries);
        store_le64(entries + record.length, write->id);
        store_le64(entries + record.length + 8, track->last_position);
        record.length += CLEAN_ENTRY_BYTES;
    }
    if (record.length)
        (void)journal_append(batch->tiers->journal, JOURNAL_FOR_DESTAGE, &record);
}

void batch_finish(struct batch *batch)
{
    batch->result = (struct batch_result){.began_ns = batch->writes.began_ns,
                                          .written_bytes = batch->writes.written_bytes};
    update_catalog(batch);
    log_clean(batch);
    for (size_t i = 0; i < batch->writes.count; i++) {
        const struct batch_track *track = batch->writes.tracks[i].owner;
        if (track->modified)
            release(batch, &batch->writes.tracks[i]);
    }
}
