/*
 * Fetching a batch's data. Tracks whose old contents lie on another rank are fetched apart, into
 * memory that can outlive the batch, so that the destager can go on if that rank hangs.
 */
#include "base/clock.h"
#include "base/memory.h"
#include "base/scratch.h"
#include "cache/destage/batch.h"

#define PATIENCE_MS 2000
#define POLL_NS (250 * NS_PER_MS)

struct far_fetch {
    struct fetch fetch;
    struct write_queue *source; /* its lock guards the next two */
    bool has_ended, is_forsaken;
    uint8_t *buffer;
    struct fetch_track tracks[BATCH_TRACKS_MAX];
};

static bool rests_on(const struct batch *batch, size_t index, unsigned rank)
{
    const struct store_write *write = &batch->writes.tracks[index];
    return !write->error && ((const struct batch_track *)write->owner)->source_rank == rank;
}

static struct fetch_track fetch_track_of(const struct store_write *write, uint8_t *data)
{
    return (struct fetch_track){
        .id = write->id,
        .wanted = write->needed,
        .optional = write->useful,
        .data = data,
        .instance = ((const struct batch_track *)write->owner)->instance,
    };
}

static void far_fetch_free(struct far_fetch *far)
{
    scratch_give(far->buffer, far->fetch.count * TRACK_BYTES);
    free(far);
}

static void on_fetched(struct completion *completion)
{
    struct far_fetch *far = completion->context;
    struct write_queue *source = far->source;

    SCOPED_LOCK(&source->lock);
    far->has_ended = true;
    if (far->is_forsaken) {
        source->forsaken_reads--;
        far_fetch_free(far);
    }
    condition_broadcast(&source->batch_ended);
}

static bool is_worth_asking(struct write_queue *source)
{
    if (write_queue_silence_ms(source) >= PATIENCE_MS)
        return false;
    SCOPED_LOCK(&source->lock);
    return !source->forsaken_reads;
}

/* NULL if no track rests on that rank, or if it hangs. */
static struct far_fetch *start_far_fetch(struct batch *batch, unsigned rank)
{
    struct write_queue *source = write_queue_of(batch->tiers->write_cache, rank);
    size_t count = 0;

    for (size_t i = 0; i < batch->writes.count; i++)
        count += rests_on(batch, i, rank);
    if (!count || !is_worth_asking(source))
        return NULL;

    struct far_fetch *far = must_calloc(1, sizeof *far);
    far->source = source;
    far->buffer = scratch_take(count * TRACK_BYTES);
    far->fetch = (struct fetch){.tiers = batch->tiers,
                                .class = IO_DESTAGE,
                                .tracks = far->tracks,
                                .count = count,
                                .completion = {.done = on_fetched, .context = far}};
    for (size_t i = 0, at = 0; at < count; i++)
        if (rests_on(batch, i, rank)) {
            far->tracks[at] =
                fetch_track_of(&batch->writes.tracks[i], far->buffer + at * TRACK_BYTES);
            at++;
        }
    fetch_start(&far->fetch);
    return far;
}

/* False if the rank hangs. The fetch then frees itself when it ends. */
static bool await_far_fetch(struct far_fetch *far)
{
    struct write_queue *source = far->source;

    for (;;) {
        bool hangs = write_queue_silence_ms(source) >= PATIENCE_MS;
        SCOPED_LOCK(&source->lock);
        if (far->has_ended)
            return true;
        if (hangs) {
            far->is_forsaken = true;
            source->forsaken_reads++;
            return false;
        }
        condition_wait_until(&source->batch_ended, &source->lock, clock_now_ns() + POLL_NS);
    }
}

static void finish_far_fetch(struct batch *batch, unsigned rank, struct far_fetch *far)
{
    bool has_ended = far && await_far_fetch(far);

    for (size_t i = 0, at = 0; i < batch->writes.count; i++) {
        if (!rests_on(batch, i, rank))
            continue;
        struct fetch_track *fetched = &batch->fetches[i];
        *fetched = has_ended ? far->tracks[at++] : (struct fetch_track){.error = POSTPONED};
        if (!fetched->error)
            sectors_copy(batch->writes.tracks[i].data, fetched->data, fetched->found);
        fetched->data = batch->writes.tracks[i].data;
    }
    if (has_ended)
        far_fetch_free(far);
}

void batch_fetch(struct batch *batch)
{
    unsigned own = batch->queue->number, rank_count = batch->tiers->write_cache->queue_count;
    struct far_fetch *far[POOL_RANKS_MAX] = {0};

    for (unsigned rank = 0; rank < rank_count; rank++)
        if (rank != own)
            far[rank] = start_far_fetch(batch, rank);
    for (size_t i = 0; i < batch->writes.count; i++) {
        const struct store_write *write = &batch->writes.tracks[i];
        batch->fetches[i] = fetch_track_of(write, write->data);
        if (!rests_on(batch, i, own))
            batch->fetches[i].id = TRACK_ID_NONE;
    }
    fetch_and_wait(batch->tiers, IO_DESTAGE, batch->fetches, batch->writes.count);
    for (unsigned rank = 0; rank < rank_count; rank++)
        if (rank != own)
            finish_far_fetch(batch, rank, far[rank]);
}
