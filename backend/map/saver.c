/*
 * When checkpoints are written, and the upkeep between them. A new image is the cure for all that
 * can be wrong with the chain: it is long, or a copy is damaged, lost or badly placed.
 */
#include <assert.h>
#include <string.h>

#include "backend/map/checkpoint.h"
#include "backend/map/copies.h"
#include "backend/map/image.h"
#include "base/clock.h"
#include "base/log.h"
#include "base/random.h"

/* Also the most metadata that the loss of the journal can take with it. */
#define INTERVAL_NS (30 * NS_PER_S)
#define LOOK_NS NS_PER_S
#define CHECK_INTERVAL_NS (7 * 24 * 3600ULL * NS_PER_S)
#define MEND_PAUSE_NS_MAX (3600 * NS_PER_S)

/* Changes when a rank is added, fails or returns. */
static uint64_t digest_of_ranks(struct catalog *catalog)
{
    SCOPED_CATALOG_READ(catalog);
    uint64_t digest = 0;
    for (unsigned rank = 0; rank < catalog->rank_count; rank++)
        digest = hash_u64(digest + 1 + rank_is_failed(catalog->ranks[rank]->rank));
    return digest;
}

static bool needs_mending(struct catalog *catalog)
{
    const struct chain *chain = catalog->chain;
    for (size_t i = 0; i < chain->chunks.count; i++)
        if (chain->chunks.items[i].is_flawed)
            return true;
    return chain_spread(chain) < room_best_spread(catalog->room) ||
           room_has_extents_to_leave(catalog->room);
}

/* A cure that does not last, as on a rank that keeps lagging, is tried less and less often. */
static bool mending_is_due(struct catalog *catalog)
{
    struct upkeep *upkeep = &catalog->upkeep;
    uint64_t now_ns = clock_now_ns(), ranks = digest_of_ranks(catalog);

    if (ranks != upkeep->ranks) {
        catalog_write_lock(catalog);
        room_review(catalog->room);
        catalog_write_unlock(catalog);
    }
    if (ranks != upkeep->ranks || now_ns > upkeep->mend_ns + 4 * upkeep->mend_pause_ns)
        upkeep->mend_ns = upkeep->mend_pause_ns = 0;
    upkeep->ranks = ranks;
    if (now_ns < upkeep->mend_ns || !needs_mending(catalog))
        return false;
    upkeep->mend_pause_ns = clamp_u64(2 * upkeep->mend_pause_ns, LOOK_NS, MEND_PAUSE_NS_MAX);
    upkeep->mend_ns = now_ns + upkeep->mend_pause_ns;
    return true;
}

static bool image_is_due(struct catalog *catalog)
{
    return !catalog->chain->has_draft && room_free_bytes(catalog->room, SPREAD_NONE) &&
           (mending_is_due(catalog) || chain_is_long(catalog->chain) ||
            image_would_speed_start(catalog));
}

static void note_spread(struct catalog *catalog)
{
    enum spread spread = chain_spread(catalog->chain);
    SCOPED_LOCK(&catalog->saved_lock);
    catalog->copies = spread == SPREAD_NONE ? 1 : spread == SPREAD_THREE_RANKS ? 3 : 2;
}

static struct chunk *find_chunk_to_check(struct catalog *catalog)
{
    struct upkeep *upkeep = &catalog->upkeep;
    const struct chunks *chunks = &catalog->chain->chunks;
    uint64_t scrubs = pool_scrub_count(catalog->pool);

    if (scrubs != upkeep->scrubs || clock_now_ns() >= upkeep->check_ns) {
        upkeep->scrubs = scrubs;
        upkeep->check_ns = clock_now_ns() + CHECK_INTERVAL_NS;
        upkeep->is_checking = true;
        upkeep->checked_pages = 0;
    }
    uint64_t first = upkeep->checked_pages;
    for (size_t i = 0; upkeep->is_checking && i < chunks->count; i++) {
        if (first < chunks->items[i].pages) {
            upkeep->check_from = (uint32_t)first;
            return &chunks->items[i];
        }
        first -= chunks->items[i].pages;
    }
    SCOPED_LOCK(&catalog->saved_lock);
    catalog->checks += upkeep->is_checking;
    upkeep->is_checking = false;
    return NULL;
}

/* Reads a stretch of every copy. False if there is none to read. */
static bool check_some(struct catalog *catalog)
{
    struct chunk *chunk = find_chunk_to_check(catalog);
    if (!chunk)
        return false;
    uint32_t first = catalog->upkeep.check_from;
    uint32_t count = (uint32_t)min_u64(chunk->pages - first, WINDOW_PAGES);
    int results[CHUNK_COPIES_MAX];

    catalog->upkeep.checked_pages += count;
    if (chunk->is_flawed)
        return true;
    copies_check(catalog, chunk, first, count, results);
    for (unsigned copy = 0; copy < chunk->copies; copy++)
        if (results[copy] > 0) {
            chunk->is_flawed = true;
            chain_note_damage(catalog->chain, chunk->places[copy].rank, (uint64_t)results[copy]);
        }
    return true;
}

/* Does one bounded step, so that checkpoints get in between. False if there was none to do. */
static bool keep_up(struct catalog *catalog)
{
    SCOPED_LOCK(&catalog->saving_lock);
    bool has_worked;
    if (catalog->chain->has_draft) {
        has_worked = !checkpoint_advance_image(catalog);
    } else if (image_is_due(catalog)) {
        has_worked = !checkpoint_write(catalog, true);
    } else {
        has_worked = check_some(catalog);
        note_spread(catalog);
        return has_worked;
    }
    if (has_worked && !catalog->chain->has_draft)
        note_spread(catalog);
    return has_worked;
}

static int write_checkpoint(struct catalog *catalog)
{
    SCOPED_LOCK(&catalog->saving_lock);
    int result = checkpoint_write(catalog, image_is_due(catalog));
    /* With no saver, as in a stop, nobody else would. */
    while (!result && catalog->chain->has_draft && !catalog->has_saver)
        if (checkpoint_advance_image(catalog))
            break;
    if (!catalog->chain->has_draft)
        note_spread(catalog);
    return result;
}

static void count_callers(struct catalog *catalog, int more)
{
    SCOPED_LOCK(&catalog->saved_lock);
    catalog->callers += more;
    if (!catalog->callers)
        condition_signal(&catalog->requested);
}

int catalog_checkpoint(struct catalog *catalog)
{
    count_callers(catalog, 1);
    int result = write_checkpoint(catalog);
    count_callers(catalog, -1);
    if (result)
        log_limited(LOG_LEVEL_ERROR,
                    "cannot write a checkpoint to any rank: %s; see `stridectl status`",
                    strerror(-result));
    catalog->hooks.on_checkpoint(catalog->hooks.context);
    return result;
}

void catalog_request_checkpoint(struct catalog *catalog)
{
    SCOPED_LOCK(&catalog->saved_lock);
    catalog->checkpoint_wanted = true;
    condition_signal(&catalog->requested);
}

struct catalog_saved catalog_get_saved(struct catalog *catalog)
{
    /* Waits out a transaction whose record is in the journal but not yet counted as unsaved. */
    SCOPED_LOCK(&catalog->changing_lock);
    SCOPED_LOCK(&catalog->saved_lock);
    return catalog->saved;
}

bool catalog_is_behind(struct catalog *catalog)
{
    uint64_t client_head = journal_get_state(catalog->journal).client_head;
    struct catalog_saved saved = catalog_get_saved(catalog);
    return saved.unsaved != UINT64_MAX || saved.position < client_head;
}

static void *run_saver(void *argument)
{
    struct catalog *catalog = argument;
    uint64_t due_ns = clock_now_ns() + INTERVAL_NS;
    bool failed = false, has_work = true;

    SCOPED_LOCK(&catalog->saved_lock);
    while (!catalog->stopping) {
        bool is_due = clock_now_ns() >= due_ns || (catalog->checkpoint_wanted && !failed);
        if (!is_due && (!has_work || catalog->callers)) {
            condition_wait_until(&catalog->requested, &catalog->saved_lock,
                                 min_u64(due_ns, clock_now_ns() + LOOK_NS));
            has_work = true;
            continue;
        }
        catalog->checkpoint_wanted &= !is_due;
        uint64_t checkpoints = catalog->checkpoints;
        mutex_unlock(&catalog->saved_lock);
        if (is_due) {
            failed = catalog_is_behind(catalog) && catalog_checkpoint(catalog);
            due_ns = clock_now_ns() + (failed ? LOOK_NS : INTERVAL_NS);
        }
        has_work = !failed && keep_up(catalog);
        mutex_lock(&catalog->saved_lock);
        if (catalog->checkpoints != checkpoints) {
            mutex_unlock(&catalog->saved_lock);
            catalog->hooks.on_checkpoint(catalog->hooks.context);
            mutex_lock(&catalog->saved_lock);
        }
    }
    return NULL;
}

static void mark_used_units(struct catalog *catalog)
{
    SCOPED_CATALOG_READ(catalog);
    for (uint32_t number = 0; number < catalog->slab_capacity; number++) {
        const struct slab *slab = catalog->slabs[number];
        if (!slab)
            continue;
        struct rank *rank = catalog->ranks[slab->rank]->rank;
        if (!slab->places && bits_count(slab->written, SLAB_WORDS) == EXTENT_TRACKS) {
            rank_mark_used(rank, catalog_locate(catalog, id_of(number, 0)).offset, EXTENT_BYTES);
            continue;
        }
        bits_for_each (slot, slab->written, EXTENT_TRACKS) {
            struct track_place place = catalog_locate(catalog, id_of(number, slot));
            rank_mark_used(rank, place.offset, place.stored_bytes);
        }
    }
}

int catalog_start(struct catalog *catalog, struct journal *journal, struct error *error)
{
    assert(!catalog->journal && !catalog->has_saver);
    catalog->journal = journal;
    catalog->last_sequence = catalog->saved.sequence;
    catalog->upkeep.check_ns = clock_now_ns() + CHECK_INTERVAL_NS;
    mark_used_units(catalog);

    bool converts = pool_format_version(catalog->pool) < POOL_FORMAT;
    mutex_lock(&catalog->saving_lock);
    int result = checkpoint_write(catalog, false);
    note_spread(catalog);
    mutex_unlock(&catalog->saving_lock);
    if (result == -ENOSPC && converts)
        return error_set(error, ENOSPC,
                         "the ranks have no room to convert the pool's maps. The pool is as it "
                         "was: delete snapshots or add a rank with the strided that made it");
    if (result)
        return error_set(error, -result, "cannot write a checkpoint to any rank: %s",
                         strerror(-result));
    if (converts)
        log_info("the pool is now of format %d, which earlier versions of strided refuse",
                 POOL_FORMAT);
    catalog->has_saver = true;
    catalog->saver = thread_start("checkpoint", run_saver, catalog);
    return 0;
}

void catalog_start_reading(struct catalog *catalog)
{
    mark_used_units(catalog);
    note_spread(catalog);
}

void catalog_stop(struct catalog *catalog)
{
    if (!catalog->has_saver)
        return;
    mutex_lock(&catalog->saved_lock);
    catalog->stopping = true;
    condition_signal(&catalog->requested);
    mutex_unlock(&catalog->saved_lock);
    thread_join(catalog->saver);
    catalog->has_saver = false;
}
