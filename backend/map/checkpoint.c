/* When checkpoints are written and what they hold. */
#include <assert.h>
#include <string.h>

#include "backend/map/copies.h"
#include "base/clock.h"
#include "base/log.h"

/* Each block costs a seek at start. */
#define CHAIN_BLOCKS_MAX 128
/* Also the most metadata that the loss of the journal can take with it. */
#define INTERVAL_NS (30 * NS_PER_S)
#define RETRY_NS NS_PER_S

static bool needs_image(const struct catalog *catalog, const struct targets *targets)
{
    assert_locked(&catalog->saving_lock);
    assert_still(catalog);
    if (!catalog_may_grow(catalog, GROWTH_USUAL, SEGMENT_BYTES))
        return true; /* to learn the true size */
    for (unsigned i = 0; i < targets->count; i++) {
        const struct rank_space *space = targets->spaces[i];
        if (i > 0 && !chain_has_room(space, catalog->last_image_bytes, true))
            continue;
        bool is_long = space->chain.blocks >= CHAIN_BLOCKS_MAX &&
                       space->chain.length >= 2 * catalog->last_image_bytes;
        if (!space->chain.sequence || space->chain.sequence != catalog->last_sequence || is_long ||
            !chain_has_room(space, catalog->unsaved.length, false))
            return true;
    }
    return false;
}

/* Fixes what the checkpoint holds. Readers go on while an image is made; changes wait. */
static bool cut(struct catalog *catalog, struct targets *targets, struct checkpoint *checkpoint)
{
    assert_locked(&catalog->saving_lock);
    SCOPED_LOCK(&catalog->changing_lock);
    *targets = copies_choose_targets(catalog);
    bool as_image = needs_image(catalog, targets);

    checkpoint->position = journal_get_state(catalog->journal).head;
    checkpoint->sequence = ++catalog->last_sequence;
    if (as_image) {
        image_encode(catalog, &checkpoint->changes);
        catalog->last_image_bytes = checkpoint->changes.length;
        catalog->image_bytes = catalog->measured_bytes = checkpoint->changes.length;
        encoder_free(&catalog->unsaved);
    } else {
        checkpoint->changes = catalog->unsaved;
        catalog->unsaved = (struct encoder){0};
    }
    catalog->unsaved_from = UINT64_MAX;
    catalog_exclude_readers(catalog);
    slabs_begin_saving(catalog);
    catalog_admit_readers(catalog);
    return as_image;
}

static void publish(struct catalog *catalog, const struct checkpoint *checkpoint, size_t length)
{
    assert_locked(&catalog->saving_lock);
    catalog_write_lock(catalog);
    slabs_finish_saving(catalog);
    mutex_lock(&catalog->saved_lock);
    assert(checkpoint->sequence > catalog->saved.sequence);
    catalog->saved =
        (struct catalog_saved){checkpoint->sequence, checkpoint->position, catalog->unsaved_from};
    catalog->checkpoints++;
    catalog->checkpoint_bytes += length;
    mutex_unlock(&catalog->saved_lock);
    catalog_write_unlock(catalog);
}

/* After a failure no chain ends in the last sequence number, so the next try writes an image. */
static int write_checkpoint(struct catalog *catalog)
{
    SCOPED_LOCK(&catalog->saving_lock);
    struct checkpoint checkpoint = {0};
    struct targets targets;
    bool as_image = cut(catalog, &targets, &checkpoint);
    size_t length = checkpoint.changes.length;

    /* Replay must never end before the checkpoint that it builds on. */
    int result = journal_sync(catalog->journal, checkpoint.position);
    if (!result)
        result = copies_write(catalog, &targets, &checkpoint, as_image);
    if (!result)
        publish(catalog, &checkpoint, length);
    encoder_free(&checkpoint.changes);

    SCOPED_LOCK(&catalog->saved_lock);
    catalog->checkpoint_failures += result != 0;
    return result;
}

int catalog_checkpoint(struct catalog *catalog)
{
    int result = write_checkpoint(catalog);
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

/* A rank that was failed or slow has come back. */
static bool lacks_a_copy(struct catalog *catalog)
{
    SCOPED_LOCK(&catalog->saving_lock);
    SCOPED_LOCK(&catalog->changing_lock);
    struct targets targets = copies_choose_targets(catalog);
    for (unsigned i = 0; i < targets.count; i++)
        if (targets.spaces[i]->chain.sequence != catalog->last_sequence &&
            chain_has_room(targets.spaces[i], catalog->image_bytes, true))
            return true;
    return false;
}

static void *run_saver(void *argument)
{
    struct catalog *catalog = argument;
    bool failed = false;

    SCOPED_LOCK(&catalog->saved_lock);
    for (;;) {
        uint64_t due_ns = clock_now_ns() + (failed ? RETRY_NS : INTERVAL_NS);
        while (!catalog->stopping && (failed || !catalog->checkpoint_wanted) &&
               condition_wait_until(&catalog->requested, &catalog->saved_lock, due_ns))
            continue;
        if (catalog->stopping)
            return NULL;
        catalog->checkpoint_wanted = false;
        mutex_unlock(&catalog->saved_lock);
        failed =
            (catalog_is_behind(catalog) || lacks_a_copy(catalog)) && catalog_checkpoint(catalog);
        mutex_lock(&catalog->saved_lock);
    }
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
    /* This outnumbers even the checkpoints that an earlier run left on a rank that is away. */
    catalog->last_sequence = max_u64(catalog->saved.sequence, pool_generation(catalog->pool));
    mark_used_units(catalog);
    int result = write_checkpoint(catalog);
    if (result)
        return error_set(error, -result, "cannot write a checkpoint to any rank: %s",
                         strerror(-result));
    if (pool_format_version(catalog->pool) < POOL_FORMAT &&
        pool_set_root(catalog->pool, &(struct encoder){0}, error))
        return -error->code;
    catalog->saver = thread_start("checkpoint", run_saver, catalog);
    catalog->has_saver = true;
    return 0;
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
