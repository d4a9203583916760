#include "cache/modified/write_queue.h"

#include <assert.h>

#include "base/clock.h"
#include "base/log.h"
#include "base/memory.h"

#define RETRY_NS (250 * NS_PER_MS)
#define PARKED_RETRY_NS_MAX (2 * NS_PER_S)
#define PARKED_GROUPS_AT_ONCE 16
/* Fractions of the write cache's limit. The journal's slack has room for the overdraft. */
#define WARY_DIVISOR 8
#define OVERDRAFT_DIVISOR 16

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
    list_init(&queue->parked);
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
            write_queue_set_stranded(queue, track, false);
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

bool write_cache_is_wary(const struct write_cache *cache)
{
    return cache->stranded_bytes > cache->limit_bytes / WARY_DIVISOR;
}

static uint64_t ceiling_of(const struct write_cache *cache)
{
    uint64_t limit = cache->limit_bytes;
    return write_cache_is_wary(cache) ? limit + limit / OVERDRAFT_DIVISOR : limit;
}

static uint64_t fill_of(const struct write_queue *queue)
{
    uint64_t modified = queue->modified_bytes;
    return modified - min_u64(modified, queue->stranded_bytes);
}

uint64_t write_queue_limit(const struct write_queue *queue)
{
    const struct write_cache *cache = queue->cache;
    uint64_t ceiling = ceiling_of(cache);
    if (cache->queue_count == 1)
        return max_u64(ceiling - min_u64(ceiling, cache->stranded_bytes), 1);
    uint64_t own = fill_of(queue), all = cache->modified_bytes;
    return max_u64((ceiling - min_u64(ceiling, all - min_u64(all, own))) / 5 * 4, 1);
}

int write_queue_admit(struct write_queue *queue)
{
    const struct write_cache *cache = queue->cache;

    /* The limit is never 0, so this alone bounds what fails though it brought all along. */
    if (write_cache_is_wary(cache) && cache->stranded_bytes >= ceiling_of(cache))
        return -EIO;
    if (fill_of(queue) < write_queue_limit(queue))
        return 0;
    write_queue_press(queue);
    return rank_is_failed(queue->rank) ? -EIO : -EAGAIN;
}

uint64_t write_queue_silence_ms(const struct write_queue *queue)
{
    AUTO_FREE struct rank_status *status = must_calloc(1, sizeof *status);
    uint64_t longest = 0;

    rank_get_status(queue->rank, status);
    for (unsigned i = 0; i < status->member_count; i++)
        if (status->members[i].state != MEMBER_FAILED)
            longest = max_u64(longest, status->members[i].health.waiting_ms);
    return longest;
}

bool write_queue_is_held_up(const struct write_queue *queue, uint64_t patience_ms)
{
    const struct write_cache *cache = queue->cache;

    for (unsigned i = 0; i < cache->queue_count; i++)
        if ((i == queue->number || queue->stranded_bytes) &&
            write_queue_silence_ms(cache->queues[i]) >= patience_ms)
            return true;
    return false;
}

static void set_stranded(struct write_queue *queue, struct modified_track *track, bool stranded)
{
    assert_locked(&write_cache_shard_of(queue->cache, track->by_id.key)->lock);
    assert_locked(&queue->lock);
    if (track->stranded == stranded)
        return;
    uint64_t change = stranded ? track->charge : -(uint64_t)track->charge;
    track->stranded = stranded;
    queue->stranded_bytes += change;
    queue->cache->stranded_bytes += change;
}

void write_queue_set_stranded(struct write_queue *queue, struct modified_track *track,
                              bool stranded)
{
    if (track->stranded == stranded)
        return;
    SCOPED_LOCK(&queue->lock);
    set_stranded(queue, track, stranded);
}

static void unpark(struct write_queue *queue, struct write_group *group)
{
    if (list_is_empty(&group->parked))
        return;
    list_remove(&group->parked);
    write_order_add(&queue->order, &group->node, group->by_number.key, false);
    group->in_order = true;
    condition_signal(&queue->work);
}

static struct write_group *add_group(struct write_queue *queue, uint64_t number, bool sequential)
{
    struct write_group *group = must_calloc(1, sizeof *group);
    list_init(&group->tracks);
    list_init(&group->expedited);
    list_init(&group->parked);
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
    set_stranded(queue, track, false); /* this write may be the cure */
    unpark(queue, group);
    if (!track->group) {
        track->group = group;
        track->rank = (uint16_t)queue->number;
        list_append(&group->tracks, &track->in_group);
        queue->modified_bytes += track->charge;
    }

    uint64_t modified = fill_of(queue), limit = write_queue_limit(queue);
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
    if (track->stranded)
        return -EAGAIN; /* it waits for another rank, and trying sooner would not help */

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
    set_stranded(queue, track, false);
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

static uint64_t parked_due_ns(const struct write_queue *queue)
{
    return list_is_empty(&queue->parked) ? DEADLINE_NEVER : queue->parked_retry_ns;
}

static void take_parked(struct write_queue *queue, struct pick *pick, size_t group_tracks,
                        uint64_t now_ns)
{
    pick->retry_began_ns = now_ns;
    queue->parked_retry_ns = now_ns + PARKED_RETRY_NS_MAX;
    while (!list_is_empty(&queue->parked) && pick->group_count < PARKED_GROUPS_AT_ONCE &&
           pick->track_count + group_tracks <= PICK_TRACKS_MAX)
        take_group(pick, container_of(list_pop(&queue->parked), struct write_group, parked));
}

static void fill_pick(struct write_queue *queue, const struct destage_plan *plan, struct pick *pick,
                      uint64_t now_ns)
{
    size_t group_tracks = store_group_tracks_max(queue->store, queue->number);

    assert_locked(&queue->lock);
    assert(group_tracks <= PICK_TRACKS_MAX);
    pick->group_count = pick->track_count = 0;
    pick->generation = queue->generation;
    pick->depth = list_is_empty(&queue->expedited) ? plan->depth : DESTAGE_DEPTH_MAX;
    pick->retry_began_ns = 0;
    if (now_ns >= parked_due_ns(queue))
        take_parked(queue, pick, group_tracks, now_ns);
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
        .modified_bytes = fill_of(queue),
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
        fill_pick(queue, &plan, pick, now_ns);
        if (pick->group_count)
            return true;
        queue->wake_bytes = plan.wake_bytes;
        uint64_t due_ns = now_ns + clamp_u64(plan.wait_ns, NS_PER_MS, DESTAGE_IDLE_NS);
        condition_wait_until(&queue->work, &queue->lock, min_u64(due_ns, parked_due_ns(queue)));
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

static bool is_all_stranded(const struct write_group *group)
{
    list_for_each (link, &group->tracks)
        if (!container_of(link, struct modified_track, in_group)->stranded)
            return false;
    return true;
}

static void park(struct write_queue *queue, struct write_group *group)
{
    group->picked = group->wanted_again = false;
    leave_order(queue, group);
    if (list_is_empty(&queue->parked))
        queue->parked_retry_ns = clock_now_ns() + RETRY_NS;
    list_append(&queue->parked, &group->parked);
}

static void end_group(struct write_queue *queue, const struct pick *pick, size_t index,
                      const struct batch_result *result)
{
    struct write_group *group = pick->groups[index];
    bool was_behind = group->generation < queue->generation;

    assert(group->picked);
    queue->behind -= was_behind;
    if (list_is_empty(&group->tracks)) {
        leave_order(queue, group);
        table_remove(&queue->groups, &group->by_number);
        free(group);
        return;
    }
    bool parks = is_all_stranded(group);
    /* Either what it still has was written after it was picked, or a drain need not wait for it. */
    bool is_settled = parks ? !result->has_postponed
                            : !result->failed && !result->has_postponed &&
                                  !(pick->last_is_partial && index + 1 == pick->group_count);
    if (is_settled)
        group->generation = pick->generation;
    bool is_behind = group->generation < queue->generation;
    queue->behind += is_behind;
    queue->drain_left_some |= parks && was_behind && !is_behind;
    if (parks)
        park(queue, group);
    else
        put_back(queue, group);
}

void write_queue_end_batch(struct write_queue *queue, const struct pick *pick,
                           const struct batch_result *result)
{
    SCOPED_LOCK(&queue->lock);
    uint64_t now_ns = clock_now_ns();
    uint64_t duration_ns = now_ns - max_u64(result->began_ns, queue->last_batch_ns);

    for (size_t i = 0; i < pick->group_count; i++)
        end_group(queue, pick, i, result);
    /* Reads of bad sectors may be slow, and must leave the rank most of its time. */
    if (pick->retry_began_ns)
        queue->parked_retry_ns = result->has_rescued
                                     ? now_ns
                                     : now_ns + clamp_u64(4 * (now_ns - pick->retry_began_ns),
                                                          RETRY_NS, PARKED_RETRY_NS_MAX);
    queue->setbacks += result->has_setback;
    queue->last_batch_ns = now_ns;
    queue->failures += result->failed;
    queue->destaged_tracks += result->tracks;
    queue->destaged_bytes += result->written_bytes;
    if (result->tracks) {
        destage_rate_note_batch(&queue->rate, (unsigned)pick->group_count, duration_ns);
        write_throttle_note_batch(&queue->throttle, result->freed_bytes, duration_ns);
    } else if (result->has_setback) {
        queue->retry_ns = now_ns + RETRY_NS;
    }
    condition_signal(&queue->work);
    condition_broadcast(&queue->batch_ended);
}

/* 0 once the drain is done, -EIO if it cannot be, or -EAGAIN after a moment's wait. */
static int follow_drain(struct write_queue *queue, uint64_t setbacks)
{
    SCOPED_LOCK(&queue->lock);
    if (!queue->behind)
        return queue->drain_left_some ? -EIO : 0;
    if (rank_is_failed(queue->rank) || queue->setbacks != setbacks)
        return -EIO;
    condition_wait_until(&queue->batch_ended, &queue->lock, clock_now_ns() + RETRY_NS);
    return -EAGAIN;
}

static int await_drain(struct write_queue *queue, const struct scheduler *scheduler,
                       uint64_t setbacks, uint64_t patience_ms, struct error *error)
{
    int result;

    while ((result = follow_drain(queue, setbacks)) == -EAGAIN &&
           !scheduler_is_interrupted(scheduler))
        if (patience_ms && write_queue_is_held_up(queue, patience_ms))
            return error_set(error, ETIMEDOUT, "a rank does not answer");
    if (!result)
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
                       uint64_t patience_ms, struct error *error)
{
    uint64_t setbacks[POOL_RANKS_MAX];
    int result = 0;

    SCOPED_LOCK(&cache->drain_lock);
    unsigned count = cache->queue_count;
    for (unsigned i = 0; i < count; i++) {
        struct write_queue *queue = cache->queues[i];
        SCOPED_LOCK(&queue->lock);
        queue->generation++;
        queue->behind = queue->groups.count;
        queue->retry_ns = 0;
        queue->drain_left_some = false;
        while (!list_is_empty(&queue->parked))
            unpark(queue, container_of(queue->parked.next, struct write_group, parked));
        setbacks[i] = queue->setbacks;
        condition_signal(&queue->work);
    }
    for (unsigned i = 0; i < count; i++) {
        int drained = await_drain(cache->queues[i], scheduler, setbacks[i], patience_ms, error);
        result = drained ? drained : result;
    }
    return result;
}

void write_queue_report(struct write_queue *queue, struct stats_sink *sink)
{
    SCOPED_LOCK(&queue->lock);
    stats_gauge(sink, "modified_bytes", queue->modified_bytes);
    stats_gauge(sink, "stranded_bytes", queue->stranded_bytes);
    stats_counter(sink, "destaged_tracks", queue->destaged_tracks);
    stats_counter(sink, "destaged_bytes", queue->destaged_bytes);
    stats_counter(sink, "destage_failures", queue->failures);
    stats_counter(sink, "slowed_writes", queue->slowed_writes);
    write_order_report(&queue->order, sink);
    destage_rate_report(&queue->rate, sink);
}
