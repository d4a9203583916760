/* Claiming a batch's pieces, and making it ready for the rank. */
#include <assert.h>

#include "base/log.h"
#include "cache/destage/batch.h"

static void claim(struct batch *batch, struct modified_track *modified, bool sequential)
{
    struct tiers *tiers = batch->tiers;
    struct batch_track *track = &batch->tracks[batch->writes.count];

    SCOPED_CATALOG_READ(tiers->catalog);
    SCOPED_LOCK(&write_cache_shard_of(tiers->write_cache, modified->by_id.key)->lock);
    *track = (struct batch_track){
        .modified = modified,
        .instance = tiers->instances[modified->instance_slot],
        .sequential = sequential,
        .reserved = modified->reserved,
    };
    modified->reserved = false;
    for (struct piece *piece = modified->pieces; piece; piece = piece->next) {
        assert(!piece->destaging);
        piece->destaging = true;
        track->dirty |= piece_sectors(piece);
        track->last_position = max_u64(track->last_position, piece->position);
    }
    track->source_rank = batch->queue->number;
    if (track->dirty != ALL_SECTORS)
        track->source_rank = tiers_source_rank(tiers, modified->by_id.key, track->source_rank);
    store_batch_add(&batch->writes, modified->by_id.key, track->dirty, &modified->voided, track);
}

static void *adopt_if_cached(void *context, void *beside, uint64_t id)
{
    struct batch *batch = context;
    struct instance *instance = ((const struct batch_track *)beside)->instance;
    if (!instance)
        return NULL;

    struct ram_shard *shard = instance_shard_of(instance, id);
    SCOPED_LOCK(&shard->lock);
    if (!ram_find(shard, id))
        return NULL;
    struct batch_track *track = &batch->tracks[batch->writes.count];
    *track = (struct batch_track){.instance = instance, .source_rank = batch->queue->number};
    return track;
}

void batch_gather(struct batch *batch)
{
    struct journal *journal = batch->tiers->journal;

    assert_locked(&batch->queue->gathering);
    store_batch_clear(&batch->writes);
    batch->head = journal_get_state(journal).head;
    for (size_t i = 0; i < batch->pick.track_count; i++)
        claim(batch, batch->pick.tracks[i], batch->pick.sequential[i]);
    store_batch_arrange(&batch->writes, adopt_if_cached, batch);
    batch_fetch(batch);

    /* RAM may have given newer data than was claimed, so all of it must be durable first. */
    int synced = journal_sync(journal, journal_get_state(journal).client_head);
    for (size_t i = 0; i < batch->writes.count; i++) {
        struct store_write *write = &batch->writes.tracks[i];
        const struct batch_track *track = write->owner;
        const struct fetch_track *fetched = &batch->fetches[i];
        if (write->error)
            continue;
        if (track->dirty && fetched->error == -EIO)
            log_limited(LOG_LEVEL_ERROR,
                        "a track of rank %s cannot be destaged, as a part of it cannot be read; "
                        "it stays in the journal until it is overwritten whole or trimmed",
                        rank_name(batch->queue->rank));
        write->error = synced ? synced : fetched->error;
        write->unchanged = fetched->found & ~fetched->wanted & ~fetched->modified;
    }
}
