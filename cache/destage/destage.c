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
    struct batch *batch = must_calloc(1, sizeof *batch);
    batch->queue = argument;
    batch->buffer = must_alloc_aligned(BATCH_TRACKS_MAX * TRACK_BYTES);
    batch->compressor = compressor_create();

    while (pick_and_gather(batch)) {
        batch_write(batch);
        batch_finish(batch);
        write_queue_end_batch(batch->queue, &batch->pick, &batch->result);
        scheduler_announce_room(batch->queue->storage->scheduler);
    }
    compressor_destroy(batch->compressor);
    free(batch->pieces);
    free(batch->buffer);
    free(batch);
    return NULL;
}

void destagers_start(struct write_cache *cache)
{
    for (unsigned i = 0; i < cache->queue_count; i++) {
        struct write_queue *queue = cache->queues[i];
        while (queue->lane_count < DESTAGE_LANES)
            queue->lanes[queue->lane_count++] = thread_start("destage", run_lane, queue);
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
}
