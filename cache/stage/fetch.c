/*
 * A fetch goes in rounds: plan, read all sources at once, judge. A track goes round again if a
 * source moved or failed under it and another may serve.
 */
#include "base/memory.h"
#include "base/scratch.h"
#include "cache/stage/fetch_work.h"

static void end_round(struct fetch *fetch);

static void finish_read(struct fetch *fetch)
{
    if (--fetch->pending == 0)
        end_round(fetch);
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
    journal_read(work->fetch->tiers->journal, &work->journal_read);
}

static void plan_and_read_log(struct fetch_work *work)
{
    struct fetch *fetch = work->fetch;
    SCOPED_CATALOG_READ(fetch->tiers->catalog); /* which also keeps the log open */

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
    struct store_read *stored = &fetch->store_read;

    *stored = (struct store_read){.class = fetch->class,
                                  .completion = {.done = on_source_read, .context = fetch}};
    list_init(&stored->tracks);
    fetch->pending = 1; /* the store's read, which begins last */
    for (struct fetch_work *work = fetch->work; work < fetch->work + fetch->count; work++) {
        if (work->settled)
            continue;
        plan_and_read_log(work);
        if (work->track->from_rank)
            list_append(&stored->tracks, &work->stored.link);
        if (work->part_count) {
            fetch->pending++;
            read_next_record(work);
        }
    }
    store_read(fetch->tiers->store, stored);
}

static bool plan_holds(const struct fetch_work *work)
{
    SCOPED_CATALOG_READ(work->fetch->tiers->catalog);
    return fetch_plan_holds(work);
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
    /* Once the track has been destaged, its base may be another volume's to overwrite. */
    if ((work->track->from_rank || work->log_segments) && work->bottom_id != work->track->id &&
        !plan_holds(work))
        return -EAGAIN;
    if (work->stored.error)
        return work->stored.error;
    if (work->overlay)
        sectors_copy(work->track->data, work->overlay, work->upper);
    return 0;
}

static void start_next_round(struct job *job)
{
    start_round(container_of(job, struct fetch, job));
}

static void end_round(struct fetch *fetch)
{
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
                                    .distrusts_log = work->distrusts_log};
        again |= !work->settled;
    }
    if (again) {
        workers_post(fetch->tiers->workers, &fetch->job, start_next_round);
        return;
    }
    free(fetch->work);
    completion_finish(&fetch->completion, 0);
}

void fetch_start(struct fetch *fetch)
{
    assert_may_block();
    fetch->work = must_calloc(fetch->count, sizeof *fetch->work);
    for (size_t i = 0; i < fetch->count; i++) {
        fetch->work[i].fetch = fetch;
        fetch->work[i].track = &fetch->tracks[i];
    }
    start_round(fetch);
}

void fetch_and_wait(struct tiers *tiers, enum io_class class, struct fetch_track *tracks,
                    size_t count)
{
    struct fetch fetch = {.tiers = tiers, .class = class, .tracks = tracks, .count = count};
    struct latch latch;

    latch_init(&latch);
    latch_expect(&latch, &fetch.completion);
    fetch_start(&fetch);
    latch_finish(&latch);
}
