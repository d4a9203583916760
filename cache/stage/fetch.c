/*
 * A fetch goes in rounds: plan, read all sources at once, judge. A track goes round again if a
 * source moved or failed under it and another may serve.
 */
#include <inttypes.h>

#include "backend/store/compress.h"
#include "base/log.h"
#include "base/memory.h"
#include "base/scratch.h"
#include "cache/modified/write_queue.h"
#include "cache/stage/fetch_work.h"

static void start_round(struct fetch *fetch);
static void end_round(struct job *job);

static void finish_read(struct fetch *fetch)
{
    if (--fetch->pending)
        return;
    /* Expanding and repairing take too long for a device's thread or an event loop. */
    list_for_each (link, &fetch->runs)
        if (container_of(link, struct rank_run, link)->packed) {
            workers_post(fetch->storage->workers, &fetch->job, end_round);
            return;
        }
    end_round(&fetch->job);
}

static void on_source_read(struct completion *completion)
{
    finish_read(completion->context);
}

static void read_next_record(struct fetch_work *work);

static void on_record_read(struct completion *completion)
{
    struct fetch_work *work = container_of(completion, struct fetch_work, journal_read.completion);
    const uint8_t *payload = work->journal_read.payload;
    int error = completion->error;
    const struct record_part *part = &work->parts[work->parts_read++];
    uint8_t *to = work->overlay ? work->overlay : work->track->data;
    sector_mask sectors = error ? 0 : part->sectors;

    for (struct sector_run run; sectors_take_run(&sectors, &run);)
        memcpy(to + (size_t)run.first * SECTOR_BYTES,
               payload + (size_t)(run.first - part->record.first) * SECTOR_BYTES,
               (size_t)run.count * SECTOR_BYTES);
    work->journal_error = error;
    if (!error && work->parts_read < work->part_count)
        read_next_record(work);
    else
        finish_read(work->fetch);
}

/* One after another, so that a track of many small writes needs one buffer, not one for each. */
static void read_next_record(struct fetch_work *work)
{
    const struct record_part *part = &work->parts[work->parts_read];
    work->journal_read = (struct journal_read){
        .position = part->position,
        .length = (size_t)part->record.count * SECTOR_BYTES,
        .class = work->fetch->class,
        .completion.done = on_record_read,
    };
    journal_read(work->fetch->storage->journal, &work->journal_read);
}

static void plan_and_read_log(struct fetch_work *work)
{
    struct fetch *fetch = work->fetch;
    SCOPED_CATALOG_READ(fetch->storage->catalog); /* which also keeps the log open */

    fetch_plan_track(work);
    if (!work->log_segments)
        return;
    work->log_read = (struct stride_read){
        .id = work->bottom_id,
        .mask = work->log_segments,
        .class = fetch->class,
        .data = work->track->data,
        .completion = {.done = on_source_read, .context = fetch},
    };
    fetch->pending++;
    stride_log_read(work->track->instance->log, &work->log_read);
}

static void start_round(struct fetch *fetch)
{
    fetch->pending = 1;
    for (struct fetch_work *work = fetch->work; work < fetch->work + fetch->count; work++) {
        if (work->settled)
            continue;
        plan_and_read_log(work);
        if (work->part_count) {
            fetch->pending++;
            read_next_record(work);
        }
    }
    fetch_plan_runs(fetch);
    list_for_each (link, &fetch->runs) {
        struct rank_run *run = container_of(link, struct rank_run, link);
        run->read.class = fetch->class;
        run->read.completion = (struct completion){.done = on_source_read, .context = fetch};
        if (run->buffered)
            run->read.data = scratch_take(run->read.length);
        fetch->pending++;
        rank_read(pool_rank(fetch->storage->pool, run->rank), &run->read);
    }
    finish_read(fetch);
}

static bool plan_holds(const struct fetch_work *work)
{
    SCOPED_CATALOG_READ(work->fetch->storage->catalog);
    return fetch_plan_holds(work);
}

static bool is_stored_whole(const void *data, size_t length, void *context)
{
    (void)length;
    return stored_track_is_whole(context, data);
}

/* -EAGAIN if the track has moved since the plan, which is the usual reason for a wrong checksum. */
static int repair_packed(struct fetch_work *work, uint8_t *stored)
{
    struct storage *storage = work->fetch->storage;
    struct write_queue *queue = write_queue_of(storage->write_cache, work->bottom.rank);
    if (!plan_holds(work))
        return -EAGAIN;

    write_queue_begin_writing(queue, true); /* no destage may take the place over meanwhile */
    int result = plan_holds(work) ? 0 : -EAGAIN;
    if (!result)
        result = rank_read_verified(queue->rank, work->bottom.offset, stored,
                                    round_up(work->bottom.stored_bytes, SEGMENT_BYTES),
                                    is_stored_whole, &work->bottom);
    write_queue_end_writing(queue);
    if (result == -EBADMSG)
        log_limited(LOG_LEVEL_ERROR,
                    "a compressed track at offset %" PRIu64 " of rank %s is damaged beyond "
                    "repair; it gives I/O errors until it is overwritten whole or trimmed",
                    work->bottom.offset, rank_name(queue->rank));
    return result;
}

static int expand_packed(struct fetch_work *work)
{
    const struct rank_read *read = &work->run->read;
    uint8_t *stored = (uint8_t *)read->data + (work->bottom.offset - read->offset);
    int result = !read->completion.error && stored_track_is_whole(&work->bottom, stored)
                     ? 0
                     : repair_packed(work, stored);
    if (result)
        return result;
    return expand_track(&work->bottom, stored, work->track->data) ? 0 : -EIO;
}

/* A wider run may have failed on a sector that this track does not need. */
static int take_plain(struct fetch_work *work)
{
    const struct rank_read *read = &work->run->read;
    size_t skipped = (size_t)work->rank_sectors.first * SECTOR_BYTES;
    size_t length = (size_t)work->rank_sectors.count * SECTOR_BYTES;

    if (read->completion.error) {
        work->reads_alone = read->length > length;
        return work->reads_alone ? -EAGAIN : read->completion.error;
    }
    if (work->run->buffered)
        memcpy(work->track->data + skipped,
               (const uint8_t *)read->data + (work->bottom.offset + skipped - read->offset),
               length);
    return 0;
}

/* 0, -EAGAIN to plan again, or a failure. */
static int judge(struct fetch_work *work)
{
    if (work->track->error)
        return work->track->error;
    if (work->journal_error)
        return work->journal_error == -ESTALE ? -EAGAIN : -EIO;
    if (work->log_segments && work->log_read.completion.error) {
        work->distrusts_log = true;
        return -EAGAIN;
    }
    int result = !work->run ? 0 : work->run->packed ? expand_packed(work) : take_plain(work);
    if (result)
        return result == -EAGAIN ? result : -EIO;
    /* Once the track has been destaged, its base may be another volume's to overwrite. */
    if ((work->run || work->log_segments) && work->bottom_id != work->track->id &&
        !plan_holds(work))
        return -EAGAIN;
    if (work->overlay)
        sectors_copy(work->track->data, work->overlay, work->upper);
    return 0;
}

static void start_next_round(struct job *job)
{
    start_round(container_of(job, struct fetch, job));
}

static void end_round(struct job *job)
{
    struct fetch *fetch = container_of(job, struct fetch, job);
    bool again = false;

    for (struct fetch_work *work = fetch->work; work < fetch->work + fetch->count; work++) {
        if (work->settled)
            continue;
        int result = work->track->error = judge(work);
        scratch_give(work->overlay, TRACK_BYTES);
        free(work->parts);
        *work = (struct fetch_work){.fetch = fetch,
                                    .track = work->track,
                                    .settled = result != -EAGAIN,
                                    .distrusts_log = work->distrusts_log,
                                    .reads_alone = work->reads_alone};
        again |= !work->settled;
    }
    for (struct list *link; (link = list_pop(&fetch->runs));) {
        struct rank_run *run = container_of(link, struct rank_run, link);
        if (run->buffered)
            scratch_give(run->read.data, run->read.length);
        free(run);
    }
    if (again) {
        workers_post(fetch->storage->workers, &fetch->job, start_next_round);
        return;
    }
    free(fetch->work);
    completion_finish(&fetch->completion, 0);
}

void fetch_start(struct fetch *fetch)
{
    fetch->work = must_calloc(fetch->count, sizeof *fetch->work);
    for (size_t i = 0; i < fetch->count; i++) {
        fetch->work[i].fetch = fetch;
        fetch->work[i].track = &fetch->tracks[i];
    }
    list_init(&fetch->runs);
    start_round(fetch);
}

void fetch_and_wait(struct storage *storage, enum io_class class, struct fetch_track *tracks,
                    size_t count)
{
    struct fetch fetch = {.storage = storage, .class = class, .tracks = tracks, .count = count};
    struct latch latch;

    latch_init(&latch);
    latch_expect(&latch, &fetch.completion);
    fetch_start(&fetch);
    latch_finish(&latch);
}
