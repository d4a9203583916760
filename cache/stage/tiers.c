#include "cache/stage/tiers.h"

#include <assert.h>

#include "cache/modified/write_queue.h"
#include "cache/stage/instance.h"

/* Every copy of those sectors goes, but for that in the RAM of `spared`. */
static void invalidate(struct tiers *tiers, uint64_t id, sector_mask sectors,
                       const struct instance *spared)
{
    assert_locked(&write_cache_shard_of(tiers->write_cache, id)->lock);
    instances_for_each (instance, tiers) {
        if (instance != spared) {
            struct ram_shard *shard = instance_shard_of(instance, id);
            SCOPED_LOCK(&shard->lock);
            ram_forget(shard, id);
        }
        if (instance->log)
            stride_log_invalidate(instance->log, id, segments_touched(sectors));
    }
}

struct modified_track *tiers_apply_write(struct tiers *tiers, const struct logged_write *write,
                                         const struct write_copy *copy)
{
    struct write_cache *cache = tiers->write_cache;
    struct modified_track *track =
        write_cache_find(write_cache_shard_of(cache, write->id), write->id);

    if (!track)
        track = write_cache_add(cache, write->id, write->position);
    write_cache_add_piece(cache, track, write->run, write->position, write->lost);
    track->failed = false; /* this write may be the cure */
    if (copy) {
        struct ram_shard *shard = instance_shard_of(copy->instance, write->id);
        catalog_assert_readable(tiers->catalog);
        assert(!write->lost);
        track->instance_slot = (uint8_t)copy->instance->slot;
        SCOPED_LOCK(&shard->lock);
        ram_write(shard, write->id, write->run, copy->data, copy->bypasses_log);
    }
    invalidate(tiers, write->id, sectors_of_run(write->run), copy ? copy->instance : NULL);
    return track;
}

void tiers_forget(struct tiers *tiers, uint64_t id)
{
    SCOPED_LOCK(&write_cache_shard_of(tiers->write_cache, id)->lock);
    invalidate(tiers, id, ALL_SECTORS, NULL);
    write_cache_void(tiers->write_cache, id);
}

unsigned tiers_source_rank(const struct tiers *tiers, uint64_t id, unsigned otherwise)
{
    struct track_place place = catalog_locate(tiers->catalog, id);
    while (place.state == TRACK_UNWRITTEN && place.base != TRACK_ID_NONE)
        place = catalog_locate(tiers->catalog, place.base);
    return place.state == TRACK_WRITTEN ? place.rank : otherwise;
}

bool tiers_replay(struct tiers *tiers, const struct journal_record *record)
{
    struct logged_write write;

    if (record->type == JOURNAL_CLEAN)
        return write_cache_replay_clean(tiers->write_cache, record);
    if (!write_cache_decode(record, &write))
        return false;
    SCOPED_LOCK(&write_cache_shard_of(tiers->write_cache, write.id)->lock);
    tiers_apply_write(tiers, &write, NULL);
    return true;
}

void tiers_add_queues(struct tiers *tiers)
{
    for (unsigned rank = tiers->write_cache->queue_count; rank < pool_rank_count(tiers->pool);
         rank++)
        write_queue_add(tiers->write_cache, tiers->store, pool_rank(tiers->pool, rank));
}

static void queue_replayed(struct tiers *tiers, struct modified_track *track)
{
    struct write_cache *cache = tiers->write_cache;
    struct track_site site = store_locate(tiers->store, track->by_id.key);

    if (site.state == TRACK_DEAD) {
        write_cache_drop_pieces(cache, track, NULL, 0);
        write_cache_free(cache, track);
        return;
    }
    track->reserved = site.moves && catalog_reserve(tiers->catalog, site.rank, RESERVE_FOR_REPLAY);
    write_queue_note_write(write_queue_of(cache, site.rank), track, &site,
                           (struct sector_run){0, 0}, false, 0);
}

void tiers_queue_replayed(struct tiers *tiers)
{
    SCOPED_CATALOG_READ(tiers->catalog);
    for (unsigned i = 0; i < WRITE_SHARDS; i++) {
        struct write_shard *shard = &tiers->write_cache->shards[i];
        SCOPED_LOCK(&shard->lock);
        for (struct table_entry *entry = table_next(&shard->tracks, NULL), *next; entry;
             entry = next) {
            next = table_next(&shard->tracks, entry);
            queue_replayed(tiers, container_of(entry, struct modified_track, by_id));
        }
    }
}
