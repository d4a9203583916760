#include "cache/destage/reclaim.h"

#include "base/clock.h"
#include "base/log.h"
#include "base/memory.h"
#include "cache/modified/write_queue.h"
#include "cache/scheduler.h"

#define TICK_NS (5 * NS_PER_S)
#define MOVES_AT_ONCE 256
/* Extents emptied for one refused write, before it is told that the pool is full. */
#define PRESSED_PASSES_MAX 64
/* Writers to all ranks wait for this thread, so it does not wait for a hung one any longer. */
#define PATIENCE_MS 10000

struct reclaimer {
    struct tiers *tiers;
    struct thread thread;
    _Atomic bool has_waiters, progressed;
    _Atomic uint64_t moved_tracks, refusals;

    struct mutex lock; /* guards the rest; innermost */
    struct condition woken;
    struct list waiters;
    bool stopping;
};

/* A track with no pieces and a reservation is destaged like any other, which gives it a new place.
 */
static bool touch(struct tiers *tiers, uint64_t id, uint64_t head)
{
    struct write_cache *cache = tiers->write_cache;
    struct write_shard *shard = write_cache_shard_of(cache, id);

    SCOPED_CATALOG_READ(tiers->catalog);
    SCOPED_LOCK(&shard->lock);
    struct track_site site = store_locate(tiers->store, id);
    if (site.state != TRACK_WRITTEN || !site.moves || write_cache_find(shard, id))
        return true;
    if (!catalog_reserve(tiers->catalog, site.rank, RESERVE_FOR_RECLAIM))
        return false;
    struct modified_track *track = write_cache_add(cache, id, head - 1);
    track->reserved = true;
    write_queue_note_write(write_queue_of(cache, site.rank), track, &site,
                           (struct sector_run){0, 0}, false, 0);
    return true;
}

static uint64_t offset_of(struct tiers *tiers, uint64_t id)
{
    SCOPED_CATALOG_READ(tiers->catalog);
    return store_locate(tiers->store, id).offset;
}

static bool is_held_up(struct tiers *tiers, uint64_t id)
{
    catalog_read_lock(tiers->catalog);
    struct track_site site = store_locate(tiers->store, id);
    catalog_read_unlock(tiers->catalog);
    return site.state != TRACK_DEAD &&
           write_queue_is_held_up(write_queue_of(tiers->write_cache, site.rank), PATIENCE_MS);
}

static bool await_moves(struct tiers *tiers, const uint64_t *ids, size_t count, uint64_t head)
{
    while (!scheduler_is_interrupted(tiers->scheduler)) {
        uint64_t seen = scheduler_announcements(tiers->scheduler), awaited = TRACK_ID_NONE;
        for (size_t i = 0; i < count; i++)
            if (write_queue_hurry(tiers->write_cache, ids[i], head) == -EAGAIN)
                awaited = ids[i];
        if (awaited == TRACK_ID_NONE)
            return true;
        if (is_held_up(tiers, awaited))
            break;
        scheduler_block_for_room(tiers->scheduler, seen);
    }
    return false;
}

/* Returns how many of the first tracks it tried. Those that cannot be read stay where they are. */
static size_t move_some(struct reclaimer *reclaimer, const uint64_t *ids, size_t count)
{
    struct tiers *tiers = reclaimer->tiers;
    uint64_t head = journal_get_state(tiers->journal).head, offsets[MOVES_AT_ONCE];
    size_t tried = 0;

    for (; tried < min_u64(count, MOVES_AT_ONCE); tried++) {
        offsets[tried] = offset_of(tiers, ids[tried]);
        if (!touch(tiers, ids[tried], head))
            break;
    }
    if (!await_moves(tiers, ids, tried, head))
        return 0;
    for (size_t i = 0; i < tried; i++)
        counter_add(&reclaimer->moved_tracks, offset_of(tiers, ids[i]) != offsets[i]);
    return tried;
}

/* False if there was nothing that could move, or no room to move it to. */
static bool reclaim(struct reclaimer *reclaimer, bool pressed)
{
    struct catalog *catalog = reclaimer->tiers->catalog;
    AUTO_FREE uint64_t *ids = NULL;
    size_t count = catalog_choose_reclaim(catalog, pressed, &ids);
    uint64_t moved_before = reclaimer->moved_tracks;

    for (size_t done = 0, tried; done < count; done += tried) {
        tried = move_some(reclaimer, ids + done, count - done);
        bool needs_room_back = tried < MOVES_AT_ONCE || done + tried == count;
        if (!tried || (needs_room_back && catalog_checkpoint(catalog)))
            return false;
    }
    return reclaimer->moved_tracks > moved_before;
}

/* Gives every waiter another try, in order. True if that got anywhere. */
static bool retry_waiters(struct reclaimer *reclaimer, bool last_chance)
{
    struct list round; /* guarded by the lock too, so that cancellers find its waiters */

    list_init(&round);
    reclaimer->progressed = false;
    SCOPED_LOCK(&reclaimer->lock);
    list_splice(&round, &reclaimer->waiters);
    for (struct waiter *waiter; (waiter = waiter_pop(&round));) {
        mutex_unlock(&reclaimer->lock);
        completion_finish(&waiter->completion, last_chance && !reclaimer->progressed ? -ENOSPC : 0);
        mutex_lock(&reclaimer->lock);
    }
    reclaimer->has_waiters = !list_is_empty(&reclaimer->waiters);
    return reclaimer->progressed || !reclaimer->has_waiters;
}

/* Does one slice, or waits for room in the journal. */
static int free_some_maps(struct tiers *tiers)
{
    if (scheduler_is_interrupted(tiers->scheduler))
        return -ESHUTDOWN;
    int result = catalog_free_maps_slice(tiers->catalog);
    if (result != -EAGAIN)
        return result;
    journal_wait_for_room(tiers->journal);
    return 0;
}

int reclaim_free_maps(struct tiers *tiers)
{
    int result = 0;
    while (!result && catalog_has_maps_to_free(tiers->catalog))
        result = free_some_maps(tiers);
    return result;
}

/* The cheapest remedy first. A failure of one only means that it brings no space. */
static void serve_waiters(struct reclaimer *reclaimer)
{
    struct tiers *tiers = reclaimer->tiers;
    struct error ignored;

    (void)reclaim_free_maps(tiers);
    if (catalog_get_space(tiers->catalog).has_pending_frees)
        (void)catalog_checkpoint(tiers->catalog);
    if (retry_waiters(reclaimer, false))
        return;
    if (catalog_get_space(tiers->catalog).has_pending_moves) {
        (void)write_queues_drain(tiers->write_cache, tiers->scheduler, PATIENCE_MS, &ignored);
        (void)catalog_checkpoint(tiers->catalog);
        if (retry_waiters(reclaimer, false))
            return;
    }
    for (unsigned pass = 0; pass < PRESSED_PASSES_MAX && reclaim(reclaimer, true); pass++)
        if (retry_waiters(reclaimer, false))
            return;
    retry_waiters(reclaimer, true);
}

static bool has_much_garbage(struct tiers *tiers)
{
    struct catalog_space space = catalog_get_space(tiers->catalog);
    return space.garbage_bytes > EXTENT_BYTES && space.garbage_bytes > space.packed_bytes / 4;
}

/* True if it got anywhere. */
static bool tidy_up(struct reclaimer *reclaimer)
{
    struct tiers *tiers = reclaimer->tiers;
    return (catalog_has_maps_to_free(tiers->catalog) && !free_some_maps(tiers)) ||
           (has_much_garbage(tiers) && reclaim(reclaimer, false));
}

static void *run(void *argument)
{
    struct reclaimer *reclaimer = argument;
    bool more = catalog_has_maps_to_free(reclaimer->tiers->catalog);

    SCOPED_LOCK(&reclaimer->lock);
    while (!reclaimer->stopping) {
        if (!more && list_is_empty(&reclaimer->waiters))
            condition_wait_until(&reclaimer->woken, &reclaimer->lock, clock_now_ns() + TICK_NS);
        bool pressed = !list_is_empty(&reclaimer->waiters), stopping = reclaimer->stopping;
        reclaimer->has_waiters = pressed; /* they may all have been cancelled */
        mutex_unlock(&reclaimer->lock);
        if (pressed)
            serve_waiters(reclaimer);
        more = !pressed && !stopping && tidy_up(reclaimer);
        mutex_lock(&reclaimer->lock);
    }
    return NULL;
}

int reclaimer_wait_for_space(struct reclaimer *reclaimer, struct waiter *waiter)
{
    if (scheduler_is_interrupted(reclaimer->tiers->scheduler))
        return -ESHUTDOWN;

    SCOPED_LOCK(&reclaimer->lock);
    if (!waiter_append(&reclaimer->waiters, waiter, &reclaimer->lock))
        return -ECANCELED;
    reclaimer->has_waiters = true;
    condition_signal(&reclaimer->woken);
    return -EINPROGRESS;
}

void reclaimer_note_refusal(struct reclaimer *reclaimer, const char *volume_name)
{
    counter_add(&reclaimer->refusals, 1);
    log_limited(LOG_LEVEL_WARNING,
                "the pool is full, so a write to %s was refused; trim or delete volumes or "
                "snapshots, or add a rank",
                volume_name);
}

bool reclaimer_has_waiters(const struct reclaimer *reclaimer)
{
    return reclaimer->has_waiters;
}

void reclaimer_note_progress(struct reclaimer *reclaimer)
{
    reclaimer->progressed = true;
}

struct reclaimer *reclaimer_create(struct tiers *tiers)
{
    struct reclaimer *reclaimer = must_calloc(1, sizeof *reclaimer);
    reclaimer->tiers = tiers;
    mutex_init(&reclaimer->lock);
    condition_init(&reclaimer->woken);
    list_init(&reclaimer->waiters);
    reclaimer->thread = thread_start("reclaim", run, reclaimer);
    return reclaimer;
}

void reclaimer_destroy(struct reclaimer *reclaimer)
{
    mutex_lock(&reclaimer->lock);
    reclaimer->stopping = true;
    condition_signal(&reclaimer->woken);
    mutex_unlock(&reclaimer->lock);
    thread_join(reclaimer->thread);
    condition_destroy(&reclaimer->woken);
    free(reclaimer);
}

void reclaimer_report(struct reclaimer *reclaimer, struct stats_sink *sink)
{
    stats_counter(sink, "reclaimed_tracks", reclaimer ? reclaimer->moved_tracks : 0);
    stats_counter(sink, "no_space_errors", reclaimer ? reclaimer->refusals : 0);
}
