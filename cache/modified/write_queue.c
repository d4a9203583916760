#include "cache/modified/write_queue.h"

#include <assert.h>

#include "base/clock.h"
#include "base/log.h"
#include "base/memory.h"

#define RETRY_NS (250 * NS_PER_MS)

void write_queue_add(struct write_cache *cache, const struct store *store, struct rank *rank)
{
    struct write_queue *queue = must_calloc_lines(1, sizeof *queue);
    AUTO_FREE struct rank_status *status = must_calloc(1, sizeof *status);

    assert(cache->queue_count < POOL_RANKS_MAX);
    queue->cache = cache;
    queue->number = cache->queue_count;
    queue->rank = rank;
    queue->store = store;
    mutex_init_long(&queue->gathering);
    mutex_init(&queue->lock);
    condition_init(&queue->work);
    condition_init(&queue->batch_ended);
    table_init(&queue->groups);
    list_init(&queue->expedited);
    rank_get_status(queue->rank, status);
    write_order_init(&queue->order, 0, status->member_count);
    destage_rate_init(&queue->rate, 0);
    queue->last_write_ns = clock_now_ns();
    queue->wake_bytes = UINT64_MAX;
    cache->queues[queue->number] = queue;
    cache->queue_count++;
}

void write_queue_destroy(struct write_queue *queue)
{
    for (struct table_entry *entry = table_next(&queue->groups, NULL), *next; entry; entry = next) {
        struct write_group *group = container_of(entry, struct write_group, by_number);
        next = table_next(&queue->groups, entry);
        for (struct list *link; (link = list_pop(&group->tracks));) {
            struct modified_track *track = container_of(link, struct modified_track, in_group);
            SCOPED_LOCK(&write_cache_shard_of(queue->cache, track->by_id.key)->lock);
            track->group = NULL;
            if (track->voided)
                write_cache_free(queue->cache, track);
        }
        free(group);
    }
    table_destroy(&queue->groups);
    condition_destroy(&queue->work);
    condition_destroy(&queue->batch_ended);
    free(queue);
}

void write_queue_configure(struct write_queue *queue, const struct policy_choice *policies)
{
    SCOPED_LOCK(&queue->lock);
    write_order_configure(&queue->order, policies->variants[POLICY_WRITE_ORDER]);
    destage_rate_configure(&queue->rate, policies->variants[POLICY_DESTAGE_RATE]);
    condition_signal(&queue->work);
}

uint64_t write_queue_limit(const struct write_queue *queue)
{
    const struct write_cache *cache = queue->cache;
    uint64_t limit = cache->limit_bytes;
    if (cache->queue_count == 1)
        return limit;
    uint64_t own = queue->modified_bytes, all = cache->modified_bytes;
    return max_u64((limit - min_u64(limit, all - min_u64(all, own))) / 5 * 4, 1);
}

static struct write_group *add_group(struct write_queue *queue, uint64_t number, bool sequential)
{
    struct write_group *group = must_calloc(1, sizeof *group);
    list_init(&group->tracks);
    list_init(&group->expedited);
    group->generation = queue->generation;
    group->in_order = true;
    table_insert(&queue->groups, &group->by_number, number);
    write_order_add(&queue->order, &group->node, number, sequential);
    return group;
}

uint64_t write_queue_note_write(struct write_queue *queue, struct modified_track *track,
                                const struct track_site *site, struct sector_run run,
                                bool overwrites, uint64_t now_ns)
{
    uint64_t bytes = (uint64_t)run.count * SECTOR_BYTES;

    assert_locked(&write_cache_shard_of(queue->cache, track->by_id.key)->lock);
    assert(site->state != TRACK_DEAD && site->rank == queue->number && !track->voided);
    SCOPED_LOCK(&queue->lock);
    bool sequential =
        bytes && write_runs_note(&queue->runs, site->address + run.first * SECTOR_BYTES, bytes);
    struct write_group *group = track->group;
    if (!group) {
        struct table_entry *entry = table_find(&queue->groups, store_group_of(queue->store, site));
        group = entry ? container_of(entry, struct write_group, by_number) : NULL;
    }
    if (!group)
        group = add_group(queue, store_group_of(queue->store, site), sequential);
    else if (group->in_order && bytes)
        write_order_rewrite(&queue->order, &group->node, sequential, overwrites);
    if (!track->group) {
        track->group = group;
        track->rank = (uint16_t)queue->number;
        list_append(&group->tracks, &track->in_group);
        queue->modified_bytes += track->charge;
    }

    uint64_t modified = queue->modified_bytes, limit = write_queue_limit(queue);
    queue->last_write_ns = max_u64(queue->last_write_ns, now_ns);
    if (modified >= queue->wake_bytes) {
        queue->wake_bytes = UINT64_MAX;
        condition_signal(&queue->work);
    }
    if (!bytes || !write_throttle_applies(modified, limit))
        return 0;
    queue->slowed_writes++;
    return write_throttle_delay_ns(&queue->throttle, clock_now_ns(), bytes, modified, limit);
}

static void leave_order(struct write_queue *queue, struct write_group *group)
{
    if (group->in_order)
        write_order_remove(&queue->order, &group->node);
    group->in_order = false;
}

static void expedite(struct write_queue *queue, struct write_group *group)
{
    assert_locked(&queue->lock);
    assert(!group->picked);
    leave_order(queue, group);
    if (list_is_empty(&group->expedited))
        list_append(&queue->expedited, &group->expedited);
    condition_signal(&queue->work);
}

int write_queue_hurry(struct write_cache *cache, uint64_t id, uint64_t position)
{
    struct write_shard *shard = write_cache_shard_of(cache, id);
    SCOPED_LOCK(&shard->lock);
    const struct modified_track *track = write_cache_find(shard, id);
    if (!track || track->since >= position)
        return 0;
    struct write_queue *queue = write_queue_of(cache, track->rank);
    if (track->failed || rank_is_failed(queue->rank))
        return -EIO;

    SCOPED_LOCK(&queue->lock);
    if (track->group->picked)
        track->group->wanted_again = true;
    else
        expedite(queue, track->group);
    return -EAGAIN;
}

void write_queue_remove(struct write_queue *queue, struct modified_track *track)
{
    assert_locked(&write_cache_shard_of(queue->cache, track->by_id.key)->lock);
    SCOPED_LOCK(&queue->lock);
    assert(track->group->picked && queue->modified_bytes >= track->charge);
    list_remove(&track->in_group);
    track->group = NULL;
    queue->modified_bytes -= track->charge;
}

void write_queue_press(struct write_queue *queue)
{
    SCOPED_LOCK(&queue->lock);
    queue->pressed = true;
    condition_signal(&queue->work);
}

static void take_group(struct pick *pick, struct write_group *group)
{
    assert(!group->picked && pick->group_count < PICK_TRACKS_MAX);
    group->picked = true;
    pick->groups[pick->group_count++] = group;
    list_for_each (link, &group->tracks) {
        pick->last_is_partial = pick->track_count == PICK_TRACKS_MAX; /* only with voided ones */
        if (pick->last_is_partial)
            break;
        pick->sequential[pick->track_count] = group->node.sequential;
        pick->tracks[pick->track_count++] = container_of(link, struct modified_track, in_group);
    }
}

static void fill_pick(struct write_queue *queue, const struct destage_plan *plan, struct pick *pick)
{
    size_t group_tracks = store_group_tracks_max(queue->store, queue->number);

    assert_locked(&queue->lock);
    assert(group_tracks <= PICK_TRACKS_MAX);
    pick->group_count = pick->track_count = 0;
    pick->generation = queue->generation;
    pick->depth = list_is_empty(&queue->expedited) ? plan->depth : DESTAGE_DEPTH_MAX;
    while (pick->track_count + group_tracks <= PICK_TRACKS_MAX) {
        struct list *link = list_pop(&queue->expedited);
        struct write_node *node = link || pick->group_count >= plan->groups
                                      ? NULL
                                      : write_order_pick(&queue->order, queue->behind > 0);
        if (!link && !node)
            break;
        take_group(pick, link ? container_of(link, struct write_group, expedited)
                              : container_of(node, struct write_group, node));
    }
}

static struct destage_plan make_plan(struct write_queue *queue, uint64_t now_ns)
{
    if (write_order_count(&queue->order) == 0)
        return (struct destage_plan){.wait_ns = DESTAGE_IDLE_NS, .wake_bytes = 0};
    struct destage_view view = {
        .now_ns = now_ns,
        .last_write_ns = min_u64(queue->last_write_ns, now_ns),
        .modified_bytes = queue->modified_bytes,
        .limit_bytes = write_queue_limit(queue),
        .sequential_run = write_order_sequential_run(&queue->order, DESTAGE_TRICKLE_GROUPS),
        .urgent = queue->behind > 0 || queue->pressed,
    };
    queue->pressed = false;
    return destage_rate_plan(&queue->rate, &view);
}

bool write_queue_pick(struct write_queue *queue, struct pick *pick)
{
    SCOPED_LOCK(&queue->lock);
    while (!queue->stopping) {
        uint64_t now_ns = clock_now_ns();
        if (now_ns < queue->retry_ns || rank_is_failed(queue->rank)) {
            condition_wait_until(&queue->work, &queue->lock, now_ns + RETRY_NS);
            continue;
        }
        struct destage_plan plan = make_plan(queue, now_ns);
        fill_pick(queue, &plan, pick);
        if (pick->group_count)
            return true;
        queue->wake_bytes = plan.wake_bytes;
        condition_wait_until(&queue->work, &queue->lock,
                             now_ns + clamp_u64(plan.wait_ns, NS_PER_MS, DESTAGE_IDLE_NS));
        queue->wake_bytes = UINT64_MAX;
    }
    return false;
}

static void put_back(struct write_queue *queue, struct write_group *group)
{
    group->picked = false;
    if (group->wanted_again)
        expedite(queue, group);
    else if (group->in_order)
        write_order_put_back(&queue->order, &group->node);
    else
        write_order_add(&queue->order, &group->node, group->by_number.key, false);
    group->in_order = !group->wanted_again;
    group->wanted_again = false;
}

/* `whole`: what the group still has was written after it was picked. */
static void end_group(struct write_queue *queue, struct write_group *group, uint64_t generation,
                      bool whole)
{
    assert(group->picked);
    queue->behind -= group->generation < queue->generation;
    if (list_is_empty(&group->tracks)) {
        leave_order(queue, group);
        table_remove(&queue->groups, &group->by_number);
        free(group);
        return;
    }
    if (whole)
        group->generation = generation;
    queue->behind += group->generation < queue->generation;
    put_back(queue, group);
}

void write_queue_end_batch(struct write_queue *queue, const struct pick *pick,
                           const struct batch_result *result)
{
    SCOPED_LOCK(&queue->lock);
    uint64_t now_ns = clock_now_ns();
    uint64_t duration_ns = now_ns - max_u64(result->began_ns, queue->last_batch_ns);

    for (size_t i = 0; i < pick->group_count; i++)
        end_group(queue, pick->groups[i], pick->generation,
                  !result->failed && !(pick->last_is_partial && i + 1 == pick->group_count));
    queue->last_batch_ns = now_ns;
    queue->failures += result->failed;
    queue->destaged_tracks += result->tracks;
    queue->destaged_bytes += result->written_bytes;
    if (result->tracks) {
        destage_rate_note_batch(&queue->rate, (unsigned)pick->group_count, duration_ns);
        write_throttle_note_batch(&queue->throttle, result->freed_bytes, duration_ns);
    } else if (result->failed) {
        queue->retry_ns = now_ns + RETRY_NS;
    }
    condition_signal(&queue->work);
    condition_broadcast(&queue->batch_ended);
}

static int await_drain(struct write_queue *queue, const struct scheduler *scheduler,
                       uint64_t failures, struct error *error)
{
    SCOPED_LOCK(&queue->lock);
    while (queue->behind && !rank_is_failed(queue->rank) && queue->failures == failures &&
           !scheduler_is_interrupted(scheduler))
        condition_wait_until(&queue->batch_ended, &queue->lock, clock_now_ns() + RETRY_NS);
    if (!queue->behind)
        return 0;
    if (scheduler_is_interrupted(scheduler))
        return error_set(error, ESHUTDOWN, "the server is stopping");
    return error_set(error, EIO,
                     rank_is_failed(queue->rank)
                         ? "rank %s has failed, so its modified data stays in the journal; "
                           "bring its members back and use `rank resume`"
                         : "some modified data of rank %s cannot be destaged and stays in the "
                           "journal; the server's log names the cause",
                     rank_name(queue->rank));
}

int write_queues_drain(struct write_cache *cache, const struct scheduler *scheduler,
                       struct error *error)
{
    uint64_t failures[POOL_RANKS_MAX];
    int result = 0;

    SCOPED_LOCK(&cache->drain_lock);
    unsigned count = cache->queue_count;
    for (unsigned i = 0; i < count; i++) {
        struct write_queue *queue = cache->queues[i];
        SCOPED_LOCK(&queue->lock);
        queue->generation++;
        queue->behind = queue->groups.count;
        queue->retry_ns = 0;
        failures[i] = queue->failures;
        condition_signal(&queue->work);
    }
    for (unsigned i = 0; i < count; i++) {
        int drained = await_drain(cache->queues[i], scheduler, failures[i], error);
        result = drained ? drained : result;
    }
    return result;
}

void write_queue_report(struct write_queue *queue, struct stats_sink *sink)
{
    SCOPED_LOCK(&queue->lock);
    stats_gauge(sink, "modified_bytes", queue->modified_bytes);
    stats_counter(sink, "destaged_tracks", queue->destaged_tracks);
    stats_counter(sink, "destaged_bytes", queue->destaged_bytes);
    stats_counter(sink, "destage_failures", queue->failures);
    stats_counter(sink, "slowed_writes", queue->slowed_writes);
    write_order_report(&queue->order, sink);
    destage_rate_report(&queue->rate, sink);
}
