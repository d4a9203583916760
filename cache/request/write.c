/* The work of every request that changes data, a track at a time. */
#include "base/clock.h"
#include "base/scratch.h"
#include "cache/destage/reclaim.h"
#include "cache/modified/write_queue.h"
#include "cache/request/miss.h"

/* After this many, a long request moves to the scheduler's thread and frees its loop. */
#define STEPS_AT_ONCE 128
/* RAM lacks the sectors that the request's state names as lacking. */
#define NEEDS_OLD_CONTENTS (-ENODATA)

static const uint8_t zero_track[TRACK_BYTES];

static bool is_edit(const struct volume_request *request, struct track_part part)
{
    return request->operation == VOLUME_OR || request->operation == VOLUME_COMPARE_AND_WRITE ||
           (part.offset | part.length) % SECTOR_BYTES;
}

/* Whole sectors go apart from the broken ones at either end. */
static struct track_part next_part(struct volume_request *request)
{
    struct track_part part = track_part_at(request_state(request)->cursor, request_end(request));
    if (part.offset % SECTOR_BYTES)
        part.length = (uint32_t)min_u64(part.length, SECTOR_BYTES - part.offset % SECTOR_BYTES);
    else if (part.length > SECTOR_BYTES)
        part.length -= part.length % SECTOR_BYTES;
    if (request->operation == VOLUME_OR)
        part.length = (uint32_t)min_u64(part.length, SEGMENT_BYTES);
    return part;
}

static const uint8_t *source_of(const struct volume_request *request, struct track_part part)
{
    return request->operation == VOLUME_ZERO
               ? zero_track
               : (const uint8_t *)request->data + (part.offset - request->offset);
}

static int copy_old_contents(struct volume_request *request, struct instance *instance, uint64_t id,
                             struct sector_run run, uint8_t *to)
{
    struct ram_shard *shard = instance_shard_of(instance, id);

    SCOPED_LOCK(&shard->lock);
    const struct ram_track *track = ram_find_whole(shard, id, sectors_of_run(run));
    if (!track) {
        request_state(request)->lacking_first = (uint8_t)run.first;
        request_state(request)->lacking_count = (uint8_t)run.count;
        return NEEDS_OLD_CONTENTS;
    }
    ram_copy_bytes(track, run.first * SECTOR_BYTES, run.count * SECTOR_BYTES, to);
    return 0;
}

/* Puts the sectors' new contents in `edited`. The write cache shard's lock makes that atomic. */
static int edit(struct volume_request *request, struct instance *instance, uint64_t id,
                struct track_part part, uint8_t edited[SEGMENT_BYTES])
{
    struct sector_run run = sectors_span(sectors_of_bytes(part.offset, part.length));
    const uint8_t *source = source_of(request, part);
    uint8_t *target = edited + part.offset % SECTOR_BYTES;

    int result = copy_old_contents(request, instance, id, run, edited);
    if (result)
        return result;
    if (request->operation == VOLUME_OR) {
        for (size_t i = 0; i < part.length; i++)
            target[i] |= source[i];
        return 0;
    }
    if (request->operation == VOLUME_COMPARE_AND_WRITE) {
        for (request->mismatch_at = 0; request->mismatch_at < part.length; request->mismatch_at++)
            if (target[request->mismatch_at] != source[request->mismatch_at])
                return -EILSEQ;
        source += part.length;
    }
    memcpy(target, source, part.length);
    return 0;
}

static bool ring_is_full(struct journal *journal)
{
    struct journal_state state = journal_get_state(journal);
    return state.head - state.tail + journal_reserve_bytes(journal) + 4 * TRACK_BYTES >
           journal_ring_bytes(journal);
}

static bool reserve(struct volume_request *request, const struct track_site *site)
{
    const struct request_state *state = request_state(request);
    struct storage *storage = state->volume->storage;

    if (!state->waited_for_space && reclaimer_has_waiters(storage->reclaimer))
        return false;
    return catalog_reserve(storage->catalog, site->rank,
                           site->state == TRACK_WRITTEN ? RESERVE_FOR_OVERWRITE
                                                        : RESERVE_FOR_NEW_DATA);
}

/* Needs the catalog's read lock and the write cache shard's. */
static int put(struct volume_request *request, struct instance *instance, uint64_t id,
               struct sector_run run, const uint8_t *data)
{
    struct request_state *state = request_state(request);
    struct storage *storage = state->volume->storage;
    struct write_cache *cache = storage->tiers.write_cache;
    struct track_site site = store_locate(storage->store, id);
    struct write_queue *queue = write_queue_of(cache, site.rank);
    struct modified_track *track = write_cache_find(write_cache_shard_of(cache, id), id);
    bool reserves = site.moves && !(track && track->reserved);
    struct logged_write write = {.id = id, .run = run};
    struct write_copy copy = {instance, data, state->volume->caching == CACHING_NO_SSD};

    if (reserves && !reserve(request, &site))
        return -ENOSPC;
    int result = write_cache_log(cache, storage->journal, JOURNAL_FOR_CLIENT, id, run, data,
                                 &write.position);
    if (result) {
        if (reserves)
            catalog_unreserve(storage->catalog, site.rank);
        return rank_is_failed(queue->rank) && ring_is_full(storage->journal) ? -EIO : result;
    }

    bool overwrites = track && modified_track_sectors(track) & sectors_of_run(run);
    track = tiers_apply_write(&storage->tiers, &write, &copy);
    track->reserved |= reserves;
    uint64_t delay_ns =
        write_queue_note_write(queue, track, &site, run, overwrites, state->began_ns);
    if (delay_ns)
        state->answer_ns = clock_now_ns() + delay_ns;
    return 0;
}

/*
 * Writes again the old contents that the destage of `run` would have to read. So if they cannot be
 * read, it is this request that fails, and no more is stranded. Needs the same locks as put().
 */
static int put_old_contents(struct volume_request *request, struct instance *instance, uint64_t id,
                            struct sector_run run)
{
    struct storage *storage = request_state(request)->volume->storage;
    const struct modified_track *track =
        write_cache_find(write_cache_shard_of(storage->tiers.write_cache, id), id);
    sector_mask sectors = store_sectors_to_read(storage->store, id, sectors_of_run(run)) &
                          ~(track ? modified_track_sectors(track) : 0);
    uint8_t *old = scratch_take(TRACK_BYTES);
    int result = 0;
    struct sector_run part;

    for (sector_mask left = sectors; !result && sectors_take_run(&left, &part);)
        result = copy_old_contents(request, instance, id, part, old + part.first * SECTOR_BYTES);
    while (!result && sectors_take_run(&sectors, &part))
        result = put(request, instance, id, part, old + part.first * SECTOR_BYTES);
    scratch_give(old, TRACK_BYTES);
    return result;
}

/* -ENOENT if the volume does not own the track in that form. */
static int write_own(struct volume_request *request, struct track_part part, enum codec codec)
{
    struct volume *volume = request_state(request)->volume;
    struct storage *storage = volume->storage;
    struct write_cache *cache = storage->tiers.write_cache;
    struct instance *instance = volume->instance;
    struct sector_run run = sectors_span(sectors_of_bytes(part.offset, part.length));

    SCOPED_CATALOG_READ(storage->catalog);
    uint64_t id =
        catalog_find_own_track(storage->catalog, volume->map, part.offset / TRACK_BYTES, codec);
    if (id == TRACK_ID_NONE)
        return -ENOENT;
    SCOPED_LOCK(&write_cache_shard_of(cache, id)->lock);
    int result = write_queue_admit(write_queue_of(cache, catalog_rank_of(storage->catalog, id)));
    if (!result && write_cache_is_wary(cache))
        result = put_old_contents(request, instance, id, run);
    if (result)
        return result;
    if (!is_edit(request, part))
        return put(request, instance, id, run, source_of(request, part));

    uint8_t edited[SEGMENT_BYTES];
    result = edit(request, instance, id, part, edited);
    return result ? result : put(request, instance, id, run, edited);
}

static int write_in_form(struct volume_request *request, struct track_part part, enum codec codec)
{
    struct volume *volume = request_state(request)->volume;
    bool may_move = volume->storage->tiers.write_cache->queue_count > 1;

    for (;;) {
        int result = write_own(request, part, codec);
        bool moves = result == -ENOSPC && may_move;
        if (result != -ENOENT && !moves)
            return result;
        may_move &= !moves;
        result = catalog_own_track(volume->storage->catalog, volume->map, part.offset / TRACK_BYTES,
                                   codec, moves);
        if (result)
            return result;
    }
}

static bool is_mapped(struct volume *volume, uint64_t offset)
{
    SCOPED_CATALOG_READ(volume->storage->catalog);
    return catalog_find_track(volume->map, offset / TRACK_BYTES) != TRACK_ID_NONE;
}

static enum codec fallback_codec(struct volume *volume, uint64_t offset, enum codec wanted)
{
    SCOPED_CATALOG_READ(volume->storage->catalog);
    return store_fallback_codec(volume->storage->store,
                                catalog_find_track(volume->map, offset / TRACK_BYTES), wanted);
}

static int write_part(struct volume_request *request, struct track_part part)
{
    struct volume *volume = request_state(request)->volume;
    enum codec codec = volume->codec;
    int result = write_in_form(request, part, codec);

    if (result == -ENOSPC) {
        enum codec fallback = fallback_codec(volume, part.offset, codec);
        if (fallback != codec)
            result = write_in_form(request, part, fallback);
    }
    if (!result)
        request_state(request)->cursor += part.length;
    return result;
}

static int zero_next(struct volume_request *request)
{
    struct request_state *state = request_state(request);
    struct volume *volume = state->volume;
    uint64_t end = request_end(request), track = state->cursor / TRACK_BYTES;
    bool keeps_space = request->flags & VOLUME_KEEP_SPACE;

    /* What lies past the volume's end may go with its last track. */
    uint64_t whole_end =
        end >= volume->size_bytes ? divide_up(end, TRACK_BYTES) : end / TRACK_BYTES;
    if (state->cursor % TRACK_BYTES || track >= whole_end) {
        if (is_mapped(volume, state->cursor) || keeps_space)
            return write_part(request, next_part(request));
        state->cursor += track_part_at(state->cursor, end).length;
        return 0;
    }

    struct catalog *catalog = volume->storage->catalog;
    uint64_t count = whole_end - track;
    int result = keeps_space
                     ? catalog_zero_tracks(catalog, volume->map, track, &count, volume->codec)
                     : catalog_unmap_tracks(catalog, volume->map, track, &count);
    if (result == -ENOSPC && keeps_space && is_mapped(volume, state->cursor))
        return write_part(request, next_part(request));
    if (!result)
        state->cursor += count * TRACK_BYTES;
    return result;
}

static void after_space(struct completion *completion)
{
    struct request_state *state = request_state(completion->context);

    state->waited_for_space = true;
    state->last_chance = completion->error == -ENOSPC;
    if (state->last_chance)
        completion->error = 0;
    request_repeat_step(completion);
}

static int wait_for_space(struct volume_request *request)
{
    struct request_state *state = request_state(request);
    struct reclaimer *reclaimer = state->volume->storage->reclaimer;

    if (!state->last_chance)
        return reclaimer_wait_for_space(reclaimer, request_prepare_wait(request, after_space));
    reclaimer_note_refusal(reclaimer, state->volume->name);
    return -ENOSPC;
}

/* 0 if they are in RAM already. */
static int stage_old_contents(struct volume_request *request)
{
    const struct request_state *state = request_state(request);
    struct track_part part = {round_down(state->cursor, TRACK_BYTES) +
                                  state->lacking_first * SECTOR_BYTES,
                              (uint32_t)(state->lacking_count * SECTOR_BYTES)};
    struct stage_builder builder;

    stage_builder_init_for(&builder, state->volume, IO_CLIENT, 1);
    misses_begin(request, 1, request_repeat_step);
    miss_stage(request, 0, part, &builder, (struct miss_plan){.arrival = ARRIVAL_RANDOM});
    stage_launch(&builder);
    return misses_await(request);
}

int write_work(struct volume_request *request)
{
    struct request_state *state = request_state(request);
    struct storage *storage = state->volume->storage;

    for (unsigned steps = 0; state->cursor < request_end(request); steps++) {
        if (steps == STEPS_AT_ONCE) {
            scheduler_complete(storage->scheduler,
                               request_prepare_wait(request, request_repeat_step), 0);
            return REQUEST_WAITS;
        }
        uint64_t seen = scheduler_announcements(storage->scheduler);
        int result = request->operation == VOLUME_ZERO ? zero_next(request)
                                                       : write_part(request, next_part(request));
        if (result == -EAGAIN)
            return request_wait_for_room(request, seen);
        if (result == -ENOSPC)
            return wait_for_space(request);
        if (result == NEEDS_OLD_CONTENTS) {
            result = stage_old_contents(request);
        } else if (!result && state->waited_for_space) {
            state->last_chance = false;
            reclaimer_note_progress(storage->reclaimer);
        }
        if (result)
            return result;
    }
    return 0;
}
