/*
 * A read goes in rounds: join the tracks into runs, read all runs at once, deliver each track. A
 * track whose run failed goes round again alone, as the bad sector may have been another's.
 */
#include <assert.h>
#include <inttypes.h>

#include "backend/store/compress.h"
#include "backend/store/internal.h"
#include "base/log.h"
#include "base/memory.h"
#include "base/scratch.h"

/* Compressed tracks this far apart still cost less as one read than as two. */
#define PACKED_GAP_BYTES TRACK_BYTES
#define BUFFERED_RUN_BYTES_MAX (8 * MIB)

/* One read from a rank, for neighbouring tracks. */
struct rank_run {
    struct list link;
    struct rank_read read;
    struct rank *rank;
    bool packed;
    bool buffered; /* it has memory of its own; else it reads straight into the tracks */
};

uint16_t store_plan_read(const struct store *store, struct store_read_track *track, uint64_t id,
                         uint16_t segments, uint8_t *data)
{
    *track = (struct store_read_track){.id = id, .place = catalog_locate(store->catalog, id)};
    assert(segments && track->place.state == TRACK_WRITTEN);
    track->data = data;
    track->span =
        sectors_span(place_is_packed(&track->place) ? ALL_SECTORS : sectors_of_segments(segments));
    return segments_touched(sectors_of_run(track->span));
}

static struct rank_read read_of(const struct store_read_track *track)
{
    if (place_is_packed(&track->place))
        return (struct rank_read){.offset = track->place.offset,
                                  .length = place_bytes(&track->place)};
    size_t skipped = (size_t)track->span.first * SECTOR_BYTES;
    return (struct rank_read){.offset = track->place.offset + skipped,
                              .length = (size_t)track->span.count * SECTOR_BYTES,
                              .data = track->data + skipped};
}

/* Going straight into the tracks also covers the gap between their spans. */
static bool continues_in_memory(const struct store_read_track *previous,
                                const struct store_read_track *track)
{
    return track->place.offset == previous->place.offset + TRACK_BYTES &&
           track->data == previous->data + TRACK_BYTES && !track->shares_buffer &&
           !previous->shares_buffer;
}

static bool joins(const struct store_read *read, const struct store_read_track *previous,
                  const struct store_read_track *track)
{
    const struct rank_run *run = previous->run;
    uint64_t start = read_of(track).offset, end = run->read.offset + run->read.length;

    if (track->reads_alone || previous->reads_alone || previous->place.rank != track->place.rank ||
        run->packed != place_is_packed(&track->place) || start < end)
        return false;
    if (run->packed)
        return start - end <= PACKED_GAP_BYTES && run->read.length < BUFFERED_RUN_BYTES_MAX;
    if (!run->buffered && continues_in_memory(previous, track))
        return true;
    /* Destage's tracks are scattered, and the gaps between them would take too much memory. */
    return read->class != IO_DESTAGE && rank_is_rotational(run->rank) &&
           start - end <= STORE_GAP_TRACKS_MAX * TRACK_BYTES &&
           run->read.length < BUFFERED_RUN_BYTES_MAX;
}

static void plan_runs(struct store_read *read)
{
    const struct store_read_track *previous = NULL;

    list_for_each (link, &read->tracks) {
        struct store_read_track *track = container_of(link, struct store_read_track, link);
        if (track->ended)
            continue;
        struct rank_read own = read_of(track);
        if (previous && joins(read, previous, track)) {
            track->run = previous->run;
            track->run->read.length = own.offset + own.length - track->run->read.offset;
            track->run->buffered |= !continues_in_memory(previous, track);
        } else {
            track->run = must_calloc(1, sizeof *track->run);
            track->run->read = own;
            track->run->rank = pool_rank(read->store->pool, track->place.rank);
            track->run->buffered = track->run->packed = place_is_packed(&track->place);
            list_append(&read->runs, &track->run->link);
        }
        previous = track;
    }
}

static bool has_moved(struct store *store, const struct store_read_track *track)
{
    SCOPED_CATALOG_READ(store->catalog);
    return !store_place_holds(store, track->id, &track->place);
}

static bool is_stored_whole(const void *data, size_t length, void *context)
{
    (void)length;
    return stored_track_is_whole(context, data);
}

/* -EAGAIN if the track has moved since the plan, which is the usual reason for a wrong checksum. */
static int repair_packed(struct store *store, struct store_read_track *track, uint8_t *stored)
{
    struct rwlock *writing = &store->writing[track->place.rank];
    struct rank *rank = track->run->rank;

    if (has_moved(store, track))
        return -EAGAIN;
    rwlock_lock_alone(writing); /* no batch may take the place over meanwhile */
    int result = has_moved(store, track) ? -EAGAIN : 0;
    if (!result)
        result = rank_read_verified(rank, track->place.offset, stored, place_bytes(&track->place),
                                    is_stored_whole, &track->place);
    rwlock_unlock(writing);
    if (result == -EBADMSG)
        log_limited(LOG_LEVEL_ERROR,
                    "a compressed track at offset %" PRIu64 " of rank %s is damaged beyond "
                    "repair; it gives I/O errors until it is overwritten whole or trimmed",
                    track->place.offset, rank_name(rank));
    return result && result != -EAGAIN ? -EIO : result;
}

static void deliver_packed(struct store *store, struct store_read_track *track)
{
    const struct rank_read *run = &track->run->read;
    uint8_t *stored = (uint8_t *)run->data + (track->place.offset - run->offset);

    if (run->completion.error || !stored_track_is_whole(&track->place, stored))
        track->error = repair_packed(store, track, stored);
    if (!track->error && !expand_track(&track->place, stored, track->data))
        track->error = -EIO;
    track->ended = true;
}

static void deliver_plain(struct store_read_track *track)
{
    const struct rank_read *run = &track->run->read;
    struct rank_read own = read_of(track);

    if (run->completion.error && run->length > own.length) {
        assert(!track->reads_alone);
        track->reads_alone = true;
        return;
    }
    if (run->completion.error)
        track->error = -EIO;
    else if (track->run->buffered)
        memcpy(own.data, (const uint8_t *)run->data + (own.offset - run->offset), own.length);
    track->ended = true;
}

static void start_round(struct job *job);

static void end_round(struct job *job)
{
    struct store_read *read = container_of(job, struct store_read, job);
    bool again = false;

    list_for_each (link, &read->tracks) {
        struct store_read_track *track = container_of(link, struct store_read_track, link);
        if (track->ended)
            continue;
        if (track->run->packed)
            deliver_packed(read->store, track);
        else
            deliver_plain(track);
        track->run = NULL;
        again |= !track->ended;
    }
    for (struct list *link; (link = list_pop(&read->runs));) {
        struct rank_run *run = container_of(link, struct rank_run, link);
        if (run->buffered)
            scratch_give(run->read.data, run->read.length);
        free(run);
    }
    if (again)
        workers_post(read->store->workers, &read->job, start_round);
    else
        completion_finish(&read->completion, 0);
}

static void count_run_ended(struct store_read *read)
{
    if (--read->pending)
        return;
    /* Expanding and repairing take too long for a device's thread or an event loop. */
    list_for_each (link, &read->runs)
        if (container_of(link, struct rank_run, link)->packed) {
            workers_post(read->store->workers, &read->job, end_round);
            return;
        }
    end_round(&read->job);
}

static void on_run_read(struct completion *completion)
{
    count_run_ended(completion->context);
}

static void start_round(struct job *job)
{
    struct store_read *read = container_of(job, struct store_read, job);

    plan_runs(read);
    read->pending = 1;
    list_for_each (link, &read->runs) {
        struct rank_run *run = container_of(link, struct rank_run, link);
        run->read.class = read->class;
        run->read.completion = (struct completion){.done = on_run_read, .context = read};
        if (run->buffered)
            run->read.data = scratch_take(run->read.length);
        read->pending++;
        rank_read(run->rank, &run->read);
    }
    count_run_ended(read);
}

void store_read(struct store *store, struct store_read *read)
{
    assert_may_block(); /* the completion may run here */
    read->store = store;
    list_init(&read->runs);
    start_round(&read->job);
}
