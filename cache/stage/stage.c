#include "cache/stage/stage.h"

#include <assert.h>

#include "base/memory.h"
#include "base/scratch.h"
#include "cache/modified/write_cache.h"

struct stage {
    struct list link;
    struct job job;
    struct fetch fetch;
    struct instance *instance;
    unsigned rank; /* from which all its tracks are read */
    uint32_t stream;
    bool bypasses_log;
    bool is_gated; /* it waits at its gate, whose lock guards this */
    _Atomic unsigned waiter_count;
    uint8_t *buffer;
    size_t count, capacity;
    struct stage_track tracks[];
};

void stage_builder_init(struct stage_builder *builder, struct instance *instance,
                        enum io_class class, size_t expected_tracks)
{
    *builder = (struct stage_builder){
        .instance = instance,
        .class = class,
        .expected_tracks = expected_tracks,
    };
    list_init(&builder->stages);
}

static struct stage *stage_with_room(struct stage_builder *builder, unsigned rank)
{
    struct stage *stage = container_of(builder->stages.previous, struct stage, link);
    if (!list_is_empty(&builder->stages) && stage->count < stage->capacity && stage->rank == rank)
        return stage;

    size_t capacity = clamp_u64(builder->expected_tracks, 1, STAGE_TRACKS_MAX);
    stage = must_calloc(1, sizeof *stage + capacity * sizeof *stage->tracks);
    stage->capacity = capacity;
    stage->rank = rank;
    stage->instance = builder->instance;
    stage->stream = builder->stream;
    stage->bypasses_log = builder->bypasses_log;
    stage->fetch.tiers = builder->instance->tiers;
    stage->fetch.class = builder->class;
    list_append(&builder->stages, &stage->link);
    return stage;
}

struct stage_track *stage_add(struct stage_builder *builder, struct ram_shard *shard, uint64_t id,
                              sector_mask wanted, enum arrival arrival)
{
    assert(!ram_find_staging(shard, id));
    const struct tiers *tiers = builder->instance->tiers;
    struct stage *stage =
        stage_with_room(builder, tiers_source_rank(tiers, id, catalog_rank_of(tiers->catalog, id)));
    struct stage_track *track = &stage->tracks[stage->count++];

    builder->expected_tracks -= builder->expected_tracks > 0;
    track->stage = stage;
    track->wanted = wanted;
    track->arrival = arrival;
    list_init(&track->waiters);
    table_insert(&shard->staging, &track->staging.by_id, id);
    return track;
}

bool stage_add_ahead(struct stage_builder *builder, uint64_t id, enum arrival arrival)
{
    struct ram_shard *shard = instance_shard_of(builder->instance, id);
    SCOPED_LOCK(&shard->lock);
    if (ram_find_staging(shard, id) || ram_find_whole(shard, id, ALL_SECTORS))
        return false;
    stage_add(builder, shard, id, ALL_SECTORS, arrival);
    return true;
}

/* Needs the catalog's and the shard's lock. False if RAM lacks what the waiter's range is now. */
static bool serve(struct stage_waiter *waiter, struct ram_shard *shard, uint64_t id)
{
    assert(waiter->offset % TRACK_BYTES + waiter->length <= TRACK_BYTES);
    const struct ram_track *track =
        ram_find_whole(shard, id, sectors_of_bytes(waiter->offset, waiter->length));

    if (!track || catalog_find_track(waiter->map, waiter->offset / TRACK_BYTES) != id)
        return false;
    if (waiter->data)
        ram_copy_bytes(track, waiter->offset % TRACK_BYTES, waiter->length, waiter->data);
    return true;
}

int stage_enlist(struct stage_builder *builder, struct stage_waiter *waiter, bool whole_track,
                 uint8_t guess, enum arrival arrival)
{
    sector_mask wanted = sectors_of_bytes(waiter->offset, waiter->length);

    if (waiter->waiter.cancelled)
        return -ECANCELED;
    SCOPED_CATALOG_READ(builder->instance->tiers->catalog);
    uint64_t id = catalog_find_track(waiter->map, waiter->offset / TRACK_BYTES);
    if (id == TRACK_ID_NONE) {
        if (waiter->data)
            memset(waiter->data, 0, waiter->length);
        return 0;
    }
    if (!waiter->narrow)
        wanted = whole_track ? ALL_SECTORS : sectors_widen_to_segments(wanted);

    struct ram_shard *shard = instance_shard_of(builder->instance, id);
    SCOPED_LOCK(&shard->lock);
    if (serve(waiter, shard, id)) {
        shard->counts.ram_hit_bytes += waiter->length;
        return 0;
    }
    struct staging *staging = ram_find_staging(shard, id);
    struct stage_track *track = staging ? container_of(staging, struct stage_track, staging)
                                        : stage_add(builder, shard, id, wanted, arrival);
    if (!staging) {
        track->asked = segments_touched(sectors_of_bytes(waiter->offset, waiter->length));
        track->guess = guess;
    }
    if (!waiter_append(&track->waiters, &waiter->waiter, &shard->lock))
        return -ECANCELED;
    waiter->stage = track->stage;
    waiter->stage->waiter_count++;
    return -EINPROGRESS;
}

static struct ram_track *put_in_ram(const struct stage *stage, size_t index, bool modified)
{
    const struct stage_track *track = &stage->tracks[index];
    const struct fetch_track *fetched = &stage->fetch.tracks[index];
    struct ram_shard *shard = instance_shard_of(stage->instance, fetched->id);
    enum track_state state = catalog_locate(stage->fetch.tiers->catalog, fetched->id).state;
    sector_mask sectors = track->wanted & ~track->staging.outdated;

    if (fetched->error || !sectors || state == TRACK_DEAD)
        return NULL;
    bool is_new = !ram_find(shard, fetched->id);
    struct ram_track *cached = ram_fill(shard, fetched->id, sectors, fetched->data,
                                        modified ? ARRIVAL_MODIFIED : track->arrival);
    if (is_new) {
        cached->node.stream = stage->stream;
        /* The log takes only what a rank holds: a power cut may yet undo an id's birth. */
        cached->bypasses_log = stage->bypasses_log || (state != TRACK_WRITTEN && !modified);
    }
    return cached;
}

/* Those that came while the stage was under way have hit what it brings. */
static void note_waiters(struct ram_shard *shard, const struct stage_track *track,
                         struct read_node *node)
{
    node->used |= track->asked;
    if (track->guess)
        node->guess = track->guess;
    list_for_each (link, &track->waiters) {
        const struct stage_waiter *waiter = container_of(link, struct stage_waiter, waiter.link);
        uint16_t segments =
            segments_touched(sectors_of_bytes(waiter->offset, waiter->length) & track->wanted);
        if (node->unread)
            read_lists_hit(&shard->lists, node, segments);
        stage_size_note_read(&shard->stage_size, node, segments);
    }
}

/* A read counts for the slowest source that its track needed. */
static void count_source(struct ram_counts *counts, const struct fetch_track *fetched, size_t bytes)
{
    if (fetched->from_rank) {
        counts->miss_bytes += bytes;
        return;
    }
    counts->ssd_hit_bytes += bytes;
    if (!fetched->from_log && fetched->modified)
        counts->journal_hit_bytes += bytes;
}

/* Moves the track's waiters to `ended`, each with its result. */
static void install(struct stage *stage, size_t index, struct list *ended)
{
    struct stage_track *track = &stage->tracks[index];
    const struct fetch_track *fetched = &stage->fetch.tracks[index];
    struct tiers *tiers = stage->fetch.tiers;
    struct write_shard *writes = write_cache_shard_of(tiers->write_cache, fetched->id);
    struct ram_shard *shard = instance_shard_of(stage->instance, fetched->id);

    SCOPED_CATALOG_READ(tiers->catalog);
    SCOPED_LOCK(&writes->lock);
    SCOPED_LOCK(&shard->lock);
    table_remove(&shard->staging, &track->staging.by_id);
    struct ram_track *cached = put_in_ram(stage, index, write_cache_find(writes, fetched->id));
    if (cached)
        note_waiters(shard, track, &cached->node);

    for (struct waiter *next; (next = waiter_pop(&track->waiters));) {
        struct stage_waiter *waiter = container_of(next, struct stage_waiter, waiter);
        sector_mask needed = sectors_of_bytes(waiter->offset, waiter->length);
        if (serve(waiter, shard, fetched->id)) {
            count_source(&shard->counts, fetched, waiter->length);
            next->completion.error = 0;
        } else if (fetched->error == -EIO && stage->count == 1 && track->wanted == needed &&
                   !track->staging.outdated) {
            next->completion.error = -EIO;
        } else {
            waiter->narrow |= fetched->error == -EIO;
            next->completion.error = -EAGAIN;
        }
        list_append(ended, &next->link);
    }
    ram_make_room(shard);
}

static struct stage_gates *gates_of(const struct stage *stage)
{
    return stage->fetch.class == IO_CLIENT ? &stage->instance->demand : &stage->instance->prestage;
}

static struct stage_gate *gate_of(const struct stage *stage)
{
    return &gates_of(stage)->of_rank[stage->rank];
}

/* Needs the gates' lock. Counts the stage as running if there is room for it. */
static bool pass_gate(const struct stage *stage)
{
    assert_locked(&stage->instance->gate_lock);
    struct stage_gate *gate = gate_of(stage);
    uint64_t share =
        gates_of(stage)->limit_tracks / stage->instance->tiers->write_cache->queue_count;
    if (gate->running_tracks + stage->count > max_u64(share, STAGE_TRACKS_MAX))
        return false;
    gate->running_tracks += stage->count;
    stage->instance->running_stages++;
    return true;
}

static void begin(struct job *job);

static void leave_gate(struct stage *stage)
{
    struct instance *instance = stage->instance;
    struct stage_gate *gate = gate_of(stage);

    SCOPED_LOCK(&instance->gate_lock);
    assert(!stage->is_gated && gate->running_tracks >= stage->count && instance->running_stages);
    gate->running_tracks -= stage->count;
    while (!list_is_empty(&gate->waiting)) {
        struct stage *next = container_of(gate->waiting.next, struct stage, link);
        if (!pass_gate(next))
            break;
        list_remove(&next->link);
        next->is_gated = false;
        gate->waiting_tracks -= next->count;
        workers_post(instance->tiers->workers, &next->job, begin);
    }
    if (--instance->running_stages == 0)
        condition_broadcast(&instance->stages_ended);
}

static void on_fetched(struct completion *fetched)
{
    struct stage *stage = container_of(fetched, struct stage, fetch.completion);
    struct list ended;

    list_init(&ended);
    for (size_t i = 0; i < stage->count; i++) {
        install(stage, i, &ended);
        for (struct list *link; (link = list_pop(&ended));) {
            struct completion *completion = &waiter_of_link(link)->completion;
            completion_finish(completion, completion->error);
        }
    }
    scratch_give(stage->buffer, stage->count * TRACK_BYTES);
    free(stage->fetch.tracks);
    leave_gate(stage);
    free(stage);
}

static void list_fetch_tracks(struct stage *stage)
{
    stage->fetch.tracks = must_calloc(stage->count, sizeof *stage->fetch.tracks);
    stage->fetch.count = stage->count;
    for (size_t i = 0; i < stage->count; i++)
        stage->fetch.tracks[i] = (struct fetch_track){
            .id = stage->tracks[i].staging.by_id.key,
            .wanted = stage->tracks[i].wanted,
            .data = stage->buffer ? stage->buffer + i * TRACK_BYTES : NULL,
            .instance = stage->instance,
            .error = -ECANCELED, /* until the fetch says otherwise */
        };
}

static void begin(struct job *job)
{
    struct stage *stage = container_of(job, struct stage, job);

    stage->buffer = scratch_take(stage->count * TRACK_BYTES);
    list_fetch_tracks(stage);
    stage->fetch.completion.done = on_fetched;
    fetch_start(&stage->fetch);
}

/* Ends it with nothing fetched. Waiters that have come meanwhile ask again. */
static void end_unwanted(struct job *job)
{
    struct stage *stage = container_of(job, struct stage, job);

    list_fetch_tracks(stage);
    on_fetched(&stage->fetch.completion);
}

/* Or clients that give up on a hung disk could pile up stages without bound. */
static void drop_if_gated(struct stage *stage)
{
    struct stage_gate *gate = gate_of(stage);

    SCOPED_LOCK(&stage->instance->gate_lock);
    if (!stage->is_gated)
        return;
    list_remove(&stage->link);
    stage->is_gated = false;
    gate->waiting_tracks -= stage->count;
    gate->running_tracks += stage->count;
    stage->instance->running_stages++;
    workers_post(stage->instance->tiers->workers, &stage->job, end_unwanted);
}

bool stage_withdraw(struct stage_waiter *waiter)
{
    /* While this is held the track cannot be installed, so the stage cannot end. */
    struct mutex *shard_lock = waiter_cancel_and_lock(&waiter->waiter);

    if (!shard_lock)
        return false;
    if (--waiter->stage->waiter_count == 0 && waiter->stage->fetch.class == IO_CLIENT)
        drop_if_gated(waiter->stage);
    mutex_unlock(shard_lock);
    return true;
}

static bool enter_gate(struct stage *stage)
{
    struct stage_gate *gate = gate_of(stage);
    SCOPED_LOCK(&stage->instance->gate_lock);
    if (list_is_empty(&gate->waiting) && pass_gate(stage))
        return true;
    list_append(&gate->waiting, &stage->link);
    stage->is_gated = true;
    gate->waiting_tracks += stage->count;
    return false;
}

void stage_launch(struct stage_builder *builder)
{
    assert_may_block();
    for (struct list *link; (link = list_pop(&builder->stages));) {
        struct stage *stage = container_of(link, struct stage, link);
        if (enter_gate(stage))
            begin(&stage->job);
    }
}
