/* Reads that copy: the hits are taken at once, and each other track waits for a stage. */
#include "base/bits.h"
#include "base/memory.h"
#include "cache/modified/write_cache.h"
#include "cache/request/hit.h"
#include "cache/scheduler.h"
#include "cache/stage/stage.h"

#define REQUEST_TRACKS_MAX (VOLUME_REQUEST_BYTES_MAX / TRACK_BYTES + 1)

struct misses {
    uint64_t parts[BITS_WORDS(REQUEST_TRACKS_MAX)]; /* counted from the request's first track */
    uint64_t on_rank[BITS_WORDS(REQUEST_TRACKS_MAX)];
    size_t count;
    uint64_t first_id, last_id, last_index; /* of those on a rank */
    struct stream_read read;
};

static uint8_t *destination_of(const struct volume_request *request, uint64_t offset)
{
    return (uint8_t *)request->data + (offset - request->offset);
}

/* Those of the missing sectors that no SSD has. Needs the catalog's read lock. */
static sector_mask only_on_rank(struct instance *instance, uint64_t id, sector_mask missing)
{
    if (missing && instance->log)
        missing &= ~sectors_of_segments(stride_log_lookup(instance->log, id));
    return missing ? missing & ~write_cache_modified_sectors(instance->storage->write_cache, id)
                   : 0;
}

/* Returns the sectors that RAM lacks and no stage is bringing. */
static sector_mask copy_hit(struct volume_request *request, uint64_t id, struct track_part part,
                            enum stream_found *found)
{
    struct ram_shard *shard = instance_shard_of(request_state(request)->volume->instance, id);
    sector_mask sectors = sectors_of_bytes(part.offset, part.length);

    SCOPED_LOCK(&shard->lock);
    struct ram_track *track = ram_find(shard, id);
    if (track && !(sectors & ~track->valid)) {
        ram_copy_bytes(track, part.offset % TRACK_BYTES, part.length,
                       destination_of(request, part.offset));
        *found = hit_note(shard, track, sectors, part.length);
        return 0;
    }
    if (track) {
        read_lists_hit(&shard->lists, &track->node, segments_touched(sectors));
        stage_size_note_read(&shard->stage_size, &track->node,
                             segments_touched(sectors & track->valid));
    }
    *found = ram_find_staging(shard, id) ? FOUND_MISS_STAGING : FOUND_MISS;
    return *found == FOUND_MISS ? sectors & ~(track ? track->valid : 0) : 0;
}

static void take_hits(struct volume_request *request, struct misses *misses)
{
    struct volume *volume = request_state(request)->volume;

    track_parts_for_each (part, request->offset, request_end(request)) {
        uint64_t index = part.offset / TRACK_BYTES - request->offset / TRACK_BYTES;
        enum stream_found found;

        SCOPED_CATALOG_READ(volume->storage->catalog);
        uint64_t id = catalog_find_track(volume->map, part.offset / TRACK_BYTES);
        if (id == TRACK_ID_NONE) {
            memset(destination_of(request, part.offset), 0, part.length);
            continue;
        }
        sector_mask missing = copy_hit(request, id, part, &found);
        misses->read.found = max_u64(misses->read.found, found);
        misses->read.rotational = hit_is_rotational(volume->storage, id);
        if (found < FOUND_MISS_STAGING)
            continue;
        if (found == FOUND_MISS_STAGING)
            misses->read.backlog_tracks = prestage_backlog_tracks(volume->instance, id);
        bits_set(misses->parts, index);
        misses->count++;
        if (only_on_rank(volume->instance, id, missing)) {
            bits_set(misses->on_rank, index);
            misses->first_id = misses->first_id ? misses->first_id : id;
            misses->last_id = id;
            misses->last_index = index;
        }
    }
}

bool read_serve_waiter(struct stage_waiter *waiter, struct ram_shard *shard, uint64_t id)
{
    struct volume_request *request = waiter->request;
    const struct ram_track *track =
        ram_find_whole(shard, id, sectors_of_bytes(waiter->offset, waiter->length));

    if (!track ||
        catalog_find_track(request_state(request)->volume->map, waiter->offset / TRACK_BYTES) != id)
        return false;
    if (request->operation == VOLUME_READ)
        ram_copy_bytes(track, waiter->offset % TRACK_BYTES, waiter->length,
                       destination_of(request, waiter->offset));
    return true;
}

void read_finish_waiter(struct stage_waiter *waiter)
{
    struct volume_request *request = waiter->request;
    struct request_state *state = request_state(request);

    if (waiter->error)
        state->error = waiter->error;
    free(waiter);
    if (--state->pending)
        return;
    if (request->operation == VOLUME_READ || state->error)
        request_end_step(request, state->error);
    else
        scheduler_resume_soon(state->volume->storage->scheduler, request);
}

/* True if the waiter needs no stage after all. */
static bool enlist(struct stage_builder *builder, struct stage_waiter *waiter, bool whole_track,
                   uint8_t guess, enum arrival arrival)
{
    struct volume_request *request = waiter->request;
    struct volume *volume = request_state(request)->volume;
    sector_mask wanted = sectors_of_bytes(waiter->offset, waiter->length);

    SCOPED_CATALOG_READ(volume->storage->catalog);
    uint64_t id = catalog_find_track(volume->map, waiter->offset / TRACK_BYTES);
    if (id == TRACK_ID_NONE) {
        if (request->operation == VOLUME_READ)
            memset(destination_of(request, waiter->offset), 0, waiter->length);
        return true;
    }
    if (!waiter->narrow)
        wanted = whole_track ? ALL_SECTORS : sectors_widen_to_segments(wanted);

    struct ram_shard *shard = instance_shard_of(builder->instance, id);
    SCOPED_LOCK(&shard->lock);
    if (read_serve_waiter(waiter, shard, id)) {
        shard->counts.ram_hit_bytes += waiter->length;
        return true;
    }
    struct staging *staging = ram_find_staging(shard, id);
    struct stage_track *track = staging ? container_of(staging, struct stage_track, staging)
                                        : stage_add(builder, shard, id, wanted, arrival);
    if (!staging) {
        track->asked = segments_touched(sectors_of_bytes(waiter->offset, waiter->length));
        track->guess = guess;
    }
    list_append(&track->waiters, &waiter->link);
    return false;
}

static struct stage_waiter *make_waiter(struct volume_request *request, struct track_part part)
{
    struct stage_waiter *waiter = must_calloc(1, sizeof *waiter);
    waiter->request = request;
    waiter->offset = part.offset;
    waiter->length = part.length;
    request_state(request)->pending++;
    return waiter;
}

static void stage_alone(struct job *job)
{
    struct stage_waiter *waiter = container_of(job, struct stage_waiter, job);
    struct stage_builder builder;

    stage_builder_init(&builder, request_state(waiter->request)->volume, IO_CLIENT, 1);
    if (enlist(&builder, waiter, false, 0, ARRIVAL_RANDOM))
        read_finish_waiter(waiter);
    stage_launch(&builder);
}

void read_retry_waiter(struct stage_waiter *waiter)
{
    workers_post(request_state(waiter->request)->volume->storage->workers, &waiter->job,
                 stage_alone);
}

void read_stage_for_edit(struct volume_request *request, uint64_t offset, uint32_t length)
{
    stage_alone(&make_waiter(request, (struct track_part){offset, length})->job);
}

/* How many ids from `id` on, in that direction, adjoin it on the rank. */
static unsigned count_neighbours(struct catalog *catalog, uint64_t id, int direction, unsigned most)
{
    struct track_place near = catalog_locate(catalog, id);
    unsigned count = 0;

    for (; count < most && near.state == TRACK_WRITTEN; count++) {
        struct track_place far = catalog_locate(catalog, id += (uint64_t)direction);
        const struct track_place *lower = direction > 0 ? &near : &far;
        const struct track_place *higher = direction > 0 ? &far : &near;
        if (far.state != TRACK_WRITTEN || far.rank != near.rank ||
            lower->offset + round_up(lower->stored_bytes, SEGMENT_BYTES) != higher->offset)
            break;
        near = far;
    }
    return count;
}

/* What an SSD has is left there, as a guess at it would save no seek. */
static void add_neighbour(struct stage_builder *builder, uint64_t id, uint8_t guess)
{
    struct ram_shard *shard = instance_shard_of(builder->instance, id);
    sector_mask wanted = only_on_rank(builder->instance, id, ALL_SECTORS);

    SCOPED_LOCK(&shard->lock);
    const struct ram_track *track = ram_find(shard, id);
    if (track)
        wanted &= ~track->valid;
    if (wanted && !ram_find_staging(shard, id))
        stage_add(builder, shard, id, sectors_widen_to_segments(wanted), ARRIVAL_NEIGHBOUR)->guess =
            guess;
}

static void add_neighbours(struct stage_builder *builder, const struct stage_plan *plan,
                           uint64_t id, int direction)
{
    struct catalog *catalog = builder->instance->storage->catalog;
    unsigned most = direction > 0 ? plan->tracks_after : plan->tracks_before;
    if (most == 0)
        return;
    SCOPED_CATALOG_READ(catalog);
    int count = (int)count_neighbours(catalog, id, direction, most);
    for (int i = 0; i < count; i++) {
        int distance = direction > 0 ? i + 1 : i - count;
        add_neighbour(builder, id + (uint64_t)distance, stage_plan_guess(plan, distance));
    }
}

static struct stage_plan plan_stage(struct volume *volume, const struct misses *misses,
                                    const struct stream_advice *advice)
{
    if (!misses->first_id)
        return (struct stage_plan){0};
    struct ram_shard *shard = instance_shard_of(volume->instance, misses->first_id);
    SCOPED_CATALOG_READ(volume->storage->catalog);
    SCOPED_LOCK(&shard->lock);
    if (advice->sequential) {
        read_lists_note_sequential_miss(&shard->lists);
        return (struct stage_plan){.whole_track = true};
    }
    struct stage_miss miss = {
        .run_requests = advice->head.requests,
        .run_segments = advice->head.segments,
        .rotational = misses->read.rotational,
        .track_price = volume->instance->log ? 0 : read_lists_track_price(&shard->lists),
    };
    return stage_size_plan(&shard->stage_size, &miss);
}

static void stage_misses(struct volume_request *request, const struct misses *misses,
                         const struct stream_advice *advice)
{
    struct volume *volume = request_state(request)->volume;
    struct stage_plan plan = plan_stage(volume, misses, advice);
    uint8_t guess = plan.whole_track && !advice->sequential ? stage_plan_guess(&plan, 0) : 0;
    struct stage_builder builder;

    stage_builder_init(&builder, volume, IO_CLIENT,
                       plan.tracks_before + misses->count + plan.tracks_after);
    add_neighbours(&builder, &plan, misses->first_id, -1);
    track_parts_for_each (part, request->offset, request_end(request)) {
        uint64_t index = part.offset / TRACK_BYTES - request->offset / TRACK_BYTES;
        if (!bits_test(misses->parts, index))
            continue;
        struct stage_waiter *waiter = make_waiter(request, part);
        if (enlist(&builder, waiter, plan.whole_track && bits_test(misses->on_rank, index),
                   index == misses->last_index ? guess : 0,
                   advice->sequential ? ARRIVAL_SEQUENTIAL : ARRIVAL_RANDOM))
            read_finish_waiter(waiter);
    }
    add_neighbours(&builder, &plan, misses->last_id, 1);
    stage_launch(&builder);
}

int read_work(struct volume_request *request)
{
    struct request_state *state = request_state(request);
    struct misses misses = {.read = {.offset = request->offset, .length = request->length}};
    struct stream_advice advice;

    state->pending = 1;
    take_hits(request, &misses);
    hit_consult_streams(state->volume, &misses.read, &advice);
    if (misses.count)
        stage_misses(request, &misses, &advice);
    if (advice.track_count)
        prestage(state->volume, advice.first_track, advice.track_count, advice.reference);
    return --state->pending ? REQUEST_WAITS : state->error;
}
