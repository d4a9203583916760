/* A rank's destager: two lanes, of which one gathers a batch while the other writes one. */
#include "base/memory.h"
#include "cache/destage/batch.h"
#include "cache/scheduler.h"

static bool pick_and_gather(struct batch *batch)
{
    SCOPED_LOCK(&batch->queue->gathering);
    if (!write_queue_pick(batch->queue, &batch->pick))
        return false;
    batch_gather(batch);
    return true;
}

static void *run_lane(void *argument)
{
    struct batch *batch = argument;

    store_batch_init(&batch->writes, batch->tiers->store, batch->queue->number, BATCH_TRACKS_MAX);
    while (pick_and_gather(batch)) {
        store_batch_write(&batch->writes, batch->pick.depth);
        batch_finish(batch);
        write_queue_end_batch(batch->queue, &batch->pick, &batch->result);
        scheduler_announce_room(batch->tiers->scheduler);
        store_batch_tidy(&batch->writes);
    }
    store_batch_destroy(&batch->writes);
    free(batch);
    return NULL;
}

void destagers_start(struct tiers *tiers)
{
    for (unsigned i = 0; i < tiers->write_cache->queue_count; i++) {
        struct write_queue *queue = write_queue_of(tiers->write_cache, i);
        while (queue->lane_count < DESTAGE_LANES) {
            struct batch *batch = must_calloc(1, sizeof *batch); /* the lane frees it */
            batch->tiers = tiers;
            batch->queue = queue;
            queue->lanes[queue->lane_count++] = thread_start("destage", run_lane, batch);
        }
    }
}

void destagers_stop(struct write_cache *cache)
{
    for (unsigned i = 0; i < cache->queue_count; i++) {
        SCOPED_LOCK(&cache->queues[i]->lock);
        cache->queues[i]->stopping = true;
        condition_broadcast(&cache->queues[i]->work);
    }
    for (unsigned i = 0; i < cache->queue_count; i++)
        while (cache->queues[i]->lane_count)
            thread_join(cache->queues[i]->lanes[--cache->queues[i]->lane_count]);
    for (unsigned i = 0; i < cache->queue_count; i++) {
        SCOPED_LOCK(&cache->queues[i]->lock);
        while (cache->queues[i]->forsaken_reads)
            condition_wait(&cache->queues[i]->batch_ended, &cache->queues[i]->lock);
    }
}
