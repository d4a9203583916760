/* Reads that copy: the hits are taken at once, and each other track waits for a stage. */
#include "base/bits.h"
#include "cache/modified/write_cache.h"
#include "cache/request/miss.h"

#define REQUEST_TRACKS_MAX (VOLUME_REQUEST_BYTES_MAX / TRACK_BYTES + 1)

struct misses {
    uint64_t parts[BITS_WORDS(REQUEST_TRACKS_MAX)]; /* counted from the request's first track */
    uint64_t on_rank[BITS_WORDS(REQUEST_TRACKS_MAX)];
    unsigned count;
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
    catalog_assert_readable(instance->tiers->catalog);
    if (missing && instance->log)
        missing &= ~sectors_of_segments(stride_log_lookup(instance->log, id));
    return missing ? missing & ~write_cache_modified_sectors(instance->tiers->write_cache, id) : 0;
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
        misses->read.rotational = store_is_rotational(volume->storage->store, id);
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
    struct catalog *catalog = builder->instance->tiers->catalog;
    unsigned most = direction > 0 ? plan->tracks_after : plan->tracks_before;
    if (most == 0)
        return;
    SCOPED_CATALOG_READ(catalog);
    int count = (int)store_count_neighbours(builder->instance->tiers->store, id, direction, most);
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
    unsigned staged = 0;

    stage_builder_init_for(&builder, volume, IO_CLIENT,
                           plan.tracks_before + misses->count + plan.tracks_after);
    misses_begin(request, misses->count, request_end_step);
    add_neighbours(&builder, &plan, misses->first_id, -1);
    track_parts_for_each (part, request->offset, request_end(request)) {
        uint64_t index = part.offset / TRACK_BYTES - request->offset / TRACK_BYTES;
        if (!bits_test(misses->parts, index))
            continue;
        miss_stage(request, staged++, part, &builder,
                   (struct miss_plan){
                       .whole_track = plan.whole_track && bits_test(misses->on_rank, index),
                       .guess = index == misses->last_index ? guess : 0,
                       .arrival = advice->sequential ? ARRIVAL_SEQUENTIAL : ARRIVAL_RANDOM,
                   });
    }
    add_neighbours(&builder, &plan, misses->last_id, 1);
    stage_launch(&builder);
}

int read_work(struct volume_request *request)
{
    struct request_state *state = request_state(request);
    struct misses misses = {.read = {.offset = request->offset, .length = request->length}};
    struct stream_advice advice;

    take_hits(request, &misses);
    hit_consult_streams(state->volume, &misses.read, &advice);
    if (misses.count)
        stage_misses(request, &misses, &advice);
    if (advice.track_count)
        prestage(state->volume, advice.first_track, advice.track_count, advice.reference);
    return misses.count ? misses_await(request) : 0;
}
