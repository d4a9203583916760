/*
 * A read joins its tracks into runs, and reads all runs at once, each beside its checksums. A track
 * that fails, or does not match, is then read again alone, with all that the redundancy offers.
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

    /* A packed track has a checksum of its own, so these are for plain ones. */
    struct store_read *whole;
    unsigned rank_number;
    struct job lookup;
    uint32_t *sums;
    int sums_error;
};

uint16_t store_plan_read(const struct store *store, struct store_read_track *track, uint64_t id,
                         uint16_t segments, uint8_t *data)
{
    *track = (struct store_read_track){.id = id, .place = catalog_locate(store->catalog, id)};
    assert(segments && track->place.state == TRACK_WRITTEN);
    track->data = data;
    track->needed = segments;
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

    if (previous->place.rank != track->place.rank ||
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
        struct rank_read own = read_of(track);
        if (previous && joins(read, previous, track)) {
            track->run = previous->run;
            track->run->read.length = own.offset + own.length - track->run->read.offset;
            track->run->buffered |= !continues_in_memory(previous, track);
        } else {
            track->run = must_calloc(1, sizeof *track->run);
            track->run->read = own;
            track->run->rank_number = track->place.rank;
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
    size_t length = place_bytes(&track->place);
    uint64_t lost = 0;

    if (has_moved(store, track))
        return -EAGAIN;
    rwlock_lock_alone(writing); /* no batch may take the place over meanwhile */
    int result = has_moved(store, track) ? -EAGAIN : 0;
    /* The blocks' own sums find more, but a pool of format 1 may not have them yet. */
    if (!result && (rank_read_healing(rank, track->place.offset, stored, length, &lost) ||
                    !stored_track_is_whole(&track->place, stored)))
        result = rank_read_verified(rank, track->place.offset, stored, length, is_stored_whole,
                                    &track->place);
    rwlock_unlock(writing);
    if (result == -EBADMSG)
        log_limited(LOG_LEVEL_ERROR,
                    "a compressed track at offset %" PRIu64 " of rank %s is damaged beyond "
                    "repair; it gives I/O errors until it is overwritten whole or trimmed",
                    track->place.offset, rank_name(rank));
    return result && result != -EAGAIN ? -EIO : result;
}

static uint8_t *stored_bytes_of(const struct store_read_track *track)
{
    const struct rank_read *run = &track->run->read;
    return (uint8_t *)run->data + (read_of(track).offset - run->offset);
}

static bool is_sound(struct store *store, const struct store_read_track *track)
{
    const struct rank_run *run = track->run;
    const uint8_t *stored = stored_bytes_of(track);
    struct rank_read own = read_of(track);
    size_t count = own.length / SEGMENT_BYTES;

    if (run->read.completion.error || run->sums_error)
        return false;
    if (run->packed && !stored_track_is_whole(&track->place, stored))
        return false;
    for (size_t i = 0; !run->packed && i < count; i++) {
        uint32_t sum = run->sums[(own.offset - run->read.offset) / SEGMENT_BYTES + i];
        if (sum != SUM_UNKNOWN && sum != block_sum(stored + i * SEGMENT_BYTES))
            return false;
    }
    sums_note_sound(store->sums, run->rank_number, own.offset, count);
    return true;
}

static int repair_plain(struct store *store, const struct store_read_track *track)
{
    struct rank_read own = read_of(track);
    uint64_t lost = 0;
    int result = rank_read_healing(track->run->rank, own.offset, own.data, own.length, &lost);

    /* A rank does not verify a place that nobody needs. */
    if (has_moved(store, track))
        return -EAGAIN;
    if (result && lost && !(lost << track->span.first / SEGMENT_SECTORS & track->needed))
        return 0;
    return result ? -EIO : 0;
}

static void deliver(struct store *store, struct store_read_track *track)
{
    uint8_t *stored = stored_bytes_of(track);

    if (track->run->packed) {
        track->error = track->is_sound ? 0 : repair_packed(store, track, stored);
        if (!track->error && !expand_track(&track->place, stored, track->data))
            track->error = -EIO;
    } else if (!track->is_sound) {
        track->error = repair_plain(store, track);
    } else if (track->run->buffered) {
        memcpy(track->data + (size_t)track->span.first * SECTOR_BYTES, stored,
               read_of(track).length);
    }
    track->run = NULL;
}

static void deliver_all(struct job *job)
{
    struct store_read *read = container_of(job, struct store_read, job);

    list_for_each (link, &read->tracks)
        deliver(read->store, container_of(link, struct store_read_track, link));
    for (struct list *link; (link = list_pop(&read->runs));) {
        struct rank_run *run = container_of(link, struct rank_run, link);
        if (run->buffered)
            scratch_give(run->read.data, run->read.length);
        free(run->sums);
        free(run);
    }
    completion_finish(&read->completion, 0);
}

static void count_ended(struct store_read *read)
{
    struct store *store = read->store;
    struct workers *workers = NULL;

    if (--read->pending)
        return;
    /* Expanding takes too long for a device's thread or an event loop, and a repair blocks. */
    list_for_each (link, &read->tracks) {
        struct store_read_track *track = container_of(link, struct store_read_track, link);
        track->is_sound = is_sound(store, track);
        if (!track->is_sound)
            workers = sums_workers_of(store->sums, track->place.rank);
        else if (track->run->packed && !workers)
            workers = store->workers;
    }
    if (workers)
        workers_post(workers, &read->job, deliver_all);
    else
        deliver_all(&read->job);
}

static void on_run_read(struct completion *completion)
{
    count_ended(completion->context);
}

static void look_up_sums(struct job *job)
{
    struct rank_run *run = container_of(job, struct rank_run, lookup);

    run->sums_error = sums_get(run->whole->store->sums, run->rank_number, run->read.offset,
                               run->read.length / SEGMENT_BYTES, run->sums);
    count_ended(run->whole);
}

static void start_run(struct store_read *read, struct rank_run *run)
{
    struct sums *sums = read->store->sums;
    size_t count = run->read.length / SEGMENT_BYTES;

    run->whole = read;
    run->read.class = read->class;
    run->read.completion = (struct completion){.done = on_run_read, .context = read};
    if (run->buffered)
        run->read.data = scratch_take(run->read.length);
    run->sums = run->packed ? NULL : must_calloc(count, sizeof *run->sums);
    if (run->sums && !sums_peek(sums, run->rank_number, run->read.offset, count, run->sums)) {
        read->pending++;
        workers_post(sums_workers_of(sums, run->rank_number), &run->lookup, look_up_sums);
    }
    read->pending++;
    rank_read(run->rank, &run->read);
}

void store_read(struct store *store, struct store_read *read)
{
    assert_may_block(); /* the completion may run here */
    read->store = store;
    read->pending = 1;
    list_init(&read->runs);
    plan_runs(read);
    list_for_each (link, &read->runs)
        start_run(read, container_of(link, struct rank_run, link));
    count_ended(read);
}
