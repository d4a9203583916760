#include "cache/destage/tail.h"

#include "base/clock.h"
#include "base/log.h"
#include "base/memory.h"
#include "cache/modified/write_queue.h"
#include "cache/stage/fetch.h"

#define RELOG_TRACKS_MAX 64
#define TICK_NS (5 * NS_PER_S)
#define STUCK_TICK_NS (100 * NS_PER_MS)
#define GIVE_UP_NS_MIN (2 * NS_PER_S)

struct tail_keeper {
    struct tiers *tiers;
    unsigned device_timeout_ms;
    struct thread thread;
    bool started;

    /* The thread's own. */
    struct fetch_track tracks[RELOG_TRACKS_MAX];
    uint8_t *buffer;               /* a track for each, and a spare one */
    uint64_t checkpoint_asked_end; /* one was asked for the changes that begin before here */
    uint64_t unreadable_since_ns, unreadable_oldest;

    _Atomic uint64_t relogged_bytes, lost_bytes;

    struct mutex lock; /* guards the rest; innermost */
    struct condition woken;
    bool wanted, stopping;
};

/* Lists the sectors of pieces before `cutoff`, for as many tracks as one round takes. */
static size_t collect(struct tail_keeper *keeper, uint64_t cutoff)
{
    struct tiers *tiers = keeper->tiers;
    size_t count = 0;

    for (unsigned i = 0; i < WRITE_SHARDS && count < RELOG_TRACKS_MAX; i++) {
        struct write_shard *shard = &tiers->write_cache->shards[i];
        SCOPED_CATALOG_READ(tiers->catalog);
        SCOPED_LOCK(&shard->lock);
        list_for_each (link, &shard->pieces) {
            const struct piece *piece = container_of(link, struct piece, by_age);
            size_t at = 0;
            while (at < count && keeper->tracks[at].id != piece->track->by_id.key)
                at++;
            if (piece->position >= cutoff || at == RELOG_TRACKS_MAX)
                break;
            if (at == count)
                keeper->tracks[count++] = (struct fetch_track){
                    .id = piece->track->by_id.key,
                    .data = keeper->buffer + at * TRACK_BYTES,
                    .instance = tiers->instances[piece->track->instance_slot],
                };
            if (!piece_is_lost(piece))
                keeper->tracks[at].wanted |= piece_sectors(piece);
        }
    }
    return count;
}

static int append_runs(struct tail_keeper *keeper, struct modified_track *track,
                       sector_mask sectors, const uint8_t *data)
{
    struct write_cache *cache = keeper->tiers->write_cache;

    catalog_assert_readable(keeper->tiers->catalog);
    for (struct sector_run run; sectors_take_run(&sectors, &run);) {
        uint64_t position;
        int result =
            write_cache_log(cache, keeper->tiers->journal, JOURNAL_FOR_RELOG, track->by_id.key, run,
                            data ? data + run.first * SECTOR_BYTES : NULL, &position);
        if (result)
            return result;
        write_cache_add_piece(cache, track, run, position, !data);
        counter_add(&keeper->relogged_bytes, data ? run.count * SECTOR_BYTES : 0);
    }
    return 0;
}

/* Those of `sectors` that one piece of the track has, or none. */
static sector_mask one_piece_of(struct write_cache *cache, uint64_t id, sector_mask sectors)
{
    struct write_shard *shard = write_cache_shard_of(cache, id);
    SCOPED_LOCK(&shard->lock);
    const struct modified_track *track = write_cache_find(shard, id);
    for (const struct piece *piece = track ? track->pieces : NULL; piece; piece = piece->next)
        if (piece_sectors(piece) & sectors)
            return piece_sectors(piece) & sectors;
    return 0;
}

/* Fetches a track again piece by piece, so that one bad record costs no other. */
static void salvage(struct tail_keeper *keeper, struct fetch_track *track)
{
    struct fetch_track part = *track;
    part.data = keeper->buffer + RELOG_TRACKS_MAX * TRACK_BYTES;
    track->found = 0;
    for (sector_mask left = track->wanted;
         (part.wanted = one_piece_of(keeper->tiers->write_cache, track->id, left));
         left &= ~part.wanted) {
        fetch_and_wait(keeper->tiers, IO_CLIENT, &part, 1);
        if (part.error)
            continue;
        sectors_copy(track->data, part.data, part.wanted);
        track->found |= part.wanted;
    }
}

/* A piece from before the fetch that is still there has the contents that the fetch found. */
static int relog_track(struct tail_keeper *keeper, const struct fetch_track *fetched,
                       uint64_t cutoff, bool give_up)
{
    struct tiers *tiers = keeper->tiers;
    struct write_shard *shard = write_cache_shard_of(tiers->write_cache, fetched->id);
    sector_mask old = 0, lost = 0, destaging = 0;

    SCOPED_CATALOG_READ(tiers->catalog);
    SCOPED_LOCK(&shard->lock);
    struct modified_track *track = write_cache_find(shard, fetched->id);
    if (!track)
        return 0;
    if (catalog_locate(tiers->catalog, fetched->id).state == TRACK_DEAD) {
        write_cache_drop_pieces(tiers->write_cache, track, NULL, 0);
        return 0;
    }
    for (const struct piece *piece = track->pieces; piece; piece = piece->next) {
        if (piece->position < cutoff)
            *(piece_is_lost(piece) ? &lost : &old) |= piece_sectors(piece);
        if (piece->destaging)
            destaging |= piece_sectors(piece);
    }
    old &= fetched->wanted;
    if (fetched->error && old && !give_up)
        return -EBADMSG;
    sector_mask unreadable = old & ~fetched->found;
    if (unreadable)
        log_limited(LOG_LEVEL_ERROR, "giving up modified data that the journal cannot read back; "
                                     "its sectors give I/O errors until they are written again");
    old &= ~unreadable;
    lost |= unreadable;
    for (struct sector_run run; sectors_take_run(&unreadable, &run);)
        counter_add(&keeper->lost_bytes, run.count * SECTOR_BYTES);

    int result = append_runs(keeper, track, old & destaging, fetched->data);
    for (struct piece *piece = track->pieces; piece; piece = piece->next)
        piece->destaging |= !!(piece_sectors(piece) & old & destaging); /* the batch has them too */
    if (!result)
        result = append_runs(keeper, track, old & ~destaging, fetched->data);
    return result ? result : append_runs(keeper, track, lost, NULL);
}

/* Data that stays unreadable for half the devices' timeout is given up, to free the tail. */
static bool gives_up(struct tail_keeper *keeper, uint64_t oldest)
{
    uint64_t patience_ns = keeper->device_timeout_ms * NS_PER_MS / 2;
    return keeper->unreadable_since_ns && keeper->unreadable_oldest == oldest &&
           clock_now_ns() - keeper->unreadable_since_ns > max_u64(patience_ns, GIVE_UP_NS_MIN);
}

/* -EBADMSG if some track is unreadable; the others are logged all the same. */
static int relog_collected(struct tail_keeper *keeper, size_t count, uint64_t cutoff, bool give_up)
{
    struct journal *journal = keeper->tiers->journal;
    uint64_t relogged_bytes = keeper->relogged_bytes;
    int outcome = 0;

    fetch_and_wait(keeper->tiers, IO_CLIENT, keeper->tracks, count);
    for (struct fetch_track *track = keeper->tracks; track < keeper->tracks + count; track++) {
        if (track->error && give_up)
            salvage(keeper, track);
        int result = relog_track(keeper, track, cutoff, give_up);
        if (result == -EAGAIN && keeper->relogged_bytes > relogged_bytes) /* the buffer is full */
            result = journal_sync(journal, journal_get_state(journal).head);
        else if (result && result != -EBADMSG)
            return result;
        outcome = result ? result : outcome;
    }
    return outcome;
}

/* Moves the pieces before `cutoff` to the head. */
static void relog(struct tail_keeper *keeper, uint64_t oldest, uint64_t cutoff)
{
    bool give_up = gives_up(keeper, oldest);
    int result = 0;

    for (size_t count; !result && (count = collect(keeper, cutoff));)
        result = relog_collected(keeper, count, cutoff, give_up);
    if (result != -EBADMSG) {
        keeper->unreadable_since_ns = 0;
    } else if (!keeper->unreadable_since_ns || keeper->unreadable_oldest != oldest) {
        keeper->unreadable_since_ns = clock_now_ns();
        keeper->unreadable_oldest = oldest;
    }
}

int tail_keeper_release(struct tail_keeper *keeper, uint64_t most)
{
    struct tiers *tiers = keeper->tiers;
    /* In this order: a change to the catalog that comes in between lies past the first. */
    uint64_t oldest = write_cache_oldest(tiers->write_cache, tiers->journal);
    struct catalog_saved saved = catalog_get_saved(tiers->catalog);
    uint64_t tail = min_u64(min_u64(oldest, saved.unsaved), most);

    assert_no_locks();
    if (tail < journal_get_state(tiers->journal).tail)
        return 0;
    int result = journal_sync(tiers->journal, tail);
    if (result)
        return result;
    mutex_lock(&tiers->logs_lock);
    instances_for_each (instance, tiers)
        if (instance->log)
            stride_log_sync(instance->log, tail);
    mutex_unlock(&tiers->logs_lock);
    return journal_release(tiers->journal, tail, saved.sequence);
}

/*
 * How long a stretch of the ring can surely be logged again in full. Pieces move in no order, so a
 * stretch that ran out of room might leave the oldest behind, and the tail with it, for good. The
 * last record may reach past the stretch, the end of a lap may be skipped, and commits are padded.
 */
static uint64_t relog_span(struct journal *journal, const struct journal_state *state)
{
    uint64_t ring = journal_ring_bytes(journal);
    uint64_t room = min_u64(ring - min_u64(ring, state->head - state->tail),
                            journal_reserve_bytes(journal) / 2);
    uint64_t waste = 2 * (TRACK_BYTES + SEGMENT_BYTES) + room / 16;
    return room > waste ? room - waste : 1;
}

enum outcome {
    NOTHING_TO_DO,
    MOVED,
    STUCK,
};

static enum outcome tend(struct tail_keeper *keeper, bool is_tick)
{
    struct tiers *tiers = keeper->tiers;
    struct journal_state state = journal_get_state(tiers->journal);
    uint64_t ring = journal_ring_bytes(tiers->journal);
    uint64_t reserve = journal_reserve_bytes(tiers->journal);
    uint64_t oldest = write_cache_oldest(tiers->write_cache, tiers->journal);
    uint64_t unsaved = catalog_get_saved(tiers->catalog).unsaved;
    bool tight = state.head - state.tail > ring - 2 * reserve;

    if (state.failed)
        return NOTHING_TO_DO;
    /* Each takes a streaming rank away for two seeks, so it is asked for late, and only once. */
    uint64_t unsaved_max = min_u64(ring / 4 * 3, ring - 3 * reserve);
    if (unsaved < state.head && state.head - unsaved > unsaved_max &&
        unsaved >= keeper->checkpoint_asked_end) {
        keeper->checkpoint_asked_end = unsaved + 1;
        catalog_request_checkpoint(tiers->catalog);
    }
    if (tight && oldest < state.tail + reserve / 2 && oldest < unsaved) {
        relog(keeper, oldest, min_u64(unsaved, oldest + relog_span(tiers->journal, &state)));
        oldest = write_cache_oldest(tiers->write_cache, tiers->journal);
    }

    uint64_t gain = min_u64(oldest, unsaved) - state.tail;
    if (gain && (tight || is_tick || gain >= 2 * reserve))
        return tail_keeper_release(keeper, UINT64_MAX) ? NOTHING_TO_DO : MOVED;
    if (!tight)
        return NOTHING_TO_DO;
    if (oldest <= unsaved)
        for (unsigned i = 0; i < tiers->write_cache->queue_count; i++)
            write_queue_press(write_queue_of(tiers->write_cache, i));
    return STUCK;
}

static void *run(void *argument)
{
    struct tail_keeper *keeper = argument;
    enum outcome outcome = MOVED;
    uint64_t tick_ns = clock_now_ns() + TICK_NS;

    SCOPED_LOCK(&keeper->lock);
    while (!keeper->stopping) {
        if (outcome != MOVED && !keeper->wanted)
            condition_wait_until(&keeper->woken, &keeper->lock,
                                 outcome == STUCK ? clock_now_ns() + STUCK_TICK_NS : tick_ns);
        bool is_tick = clock_now_ns() >= tick_ns;
        if (is_tick)
            tick_ns = clock_now_ns() + TICK_NS;
        keeper->wanted = false;
        mutex_unlock(&keeper->lock);
        outcome = tend(keeper, is_tick);
        mutex_lock(&keeper->lock);
        keeper->wanted &= outcome != STUCK; /* or its own refused appends would keep it spinning */
    }
    return NULL;
}

struct tail_keeper *tail_keeper_create(struct tiers *tiers, unsigned device_timeout_ms)
{
    struct tail_keeper *keeper = must_calloc(1, sizeof *keeper);
    keeper->tiers = tiers;
    keeper->device_timeout_ms = device_timeout_ms ? device_timeout_ms : POOL_DEVICE_TIMEOUT_MS;
    keeper->buffer = must_alloc_aligned((RELOG_TRACKS_MAX + 1) * TRACK_BYTES);
    mutex_init(&keeper->lock);
    condition_init(&keeper->woken);
    return keeper;
}

void tail_keeper_start(struct tail_keeper *keeper)
{
    keeper->thread = thread_start("keeper", run, keeper);
    keeper->started = true;
}

void tail_keeper_wake(struct tail_keeper *keeper)
{
    SCOPED_LOCK(&keeper->lock);
    keeper->wanted = true;
    condition_signal(&keeper->woken);
}

void tail_keeper_stop(struct tail_keeper *keeper)
{
    if (!keeper->started)
        return;
    mutex_lock(&keeper->lock);
    keeper->stopping = true;
    condition_signal(&keeper->woken);
    mutex_unlock(&keeper->lock);
    thread_join(keeper->thread);
    keeper->started = false;
}

void tail_keeper_destroy(struct tail_keeper *keeper)
{
    condition_destroy(&keeper->woken);
    free(keeper->buffer);
    free(keeper);
}

void tail_keeper_report(struct tail_keeper *keeper, struct stats_sink *sink)
{
    stats_counter(sink, "relogged_bytes", keeper->relogged_bytes);
    stats_counter(sink, "lost_bytes", keeper->lost_bytes);
}
