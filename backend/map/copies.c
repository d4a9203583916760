#include "backend/map/copies.h"

#include <assert.h>

#include "base/clock.h"
#include "base/memory.h"

/* Longer than a busy rank keeps a write waiting. */
#define PATIENCE_NS (3 * NS_PER_S)

struct copy {
    struct job job;
    struct copying *copying;
    struct rank_space *space;
};

/* Freed by the last of its holders: each copy under way, and the caller. */
struct copying {
    const uint8_t *pool_uuid;
    struct checkpoint checkpoint;
    bool as_image;
    struct copy copies[CHECKPOINT_COPIES];
    _Atomic unsigned holders;

    struct mutex lock; /* guards the rest */
    struct condition ended;
    unsigned pending;
    int result;
};

struct targets copies_choose_targets(const struct catalog *catalog)
{
    assert_locked(&catalog->saving_lock);
    assert_still(catalog);
    struct targets targets = {0};
    for (unsigned rank = 0; rank < catalog->rank_count; rank++) {
        struct rank_space *space = catalog->ranks[rank];
        if (rank_is_failed(space->rank) || space->chain_is_busy)
            continue;
        unsigned at = targets.count < CHECKPOINT_COPIES ? targets.count++ : CHECKPOINT_COPIES;
        for (; at > 0 && targets.spaces[at - 1]->area_bytes < space->area_bytes; at--)
            if (at < CHECKPOINT_COPIES)
                targets.spaces[at] = targets.spaces[at - 1];
        if (at < CHECKPOINT_COPIES)
            targets.spaces[at] = space;
    }
    return targets;
}

static void let_go(struct copying *copying)
{
    if (--copying->holders)
        return;
    encoder_free(&copying->checkpoint.changes);
    condition_destroy(&copying->ended);
    mutex_destroy(&copying->lock);
    free(copying);
}

static void write_copy(struct job *job)
{
    struct copy *copy = container_of(job, struct copy, job);
    struct copying *copying = copy->copying;
    assert(copy->space->chain_is_busy);
    int result =
        chain_write(copy->space, copying->pool_uuid, &copying->checkpoint, copying->as_image);

    copy->space->chain_is_busy = false;
    mutex_lock(&copying->lock);
    copying->result = copying->result ? result : 0;
    assert(copying->pending > 0);
    copying->pending--;
    condition_signal(&copying->ended);
    mutex_unlock(&copying->lock);
    let_go(copying);
}

static int run_copies(struct catalog *catalog, const struct targets *targets,
                      struct copying *copying)
{
    const struct checkpoint *checkpoint = &copying->checkpoint;

    SCOPED_LOCK(&copying->lock);
    copying->result = targets->count ? -ENOSPC : -EIO;
    for (unsigned i = 0; i < targets->count; i++) {
        struct rank_space *space = targets->spaces[i];
        if (!chain_has_room(space, checkpoint->changes.length, copying->as_image) ||
            (!copying->as_image && space->chain.sequence + 1 != checkpoint->sequence))
            continue;
        space->chain_is_busy = true;
        copying->holders++;
        copying->pending++;
        copying->copies[i] = (struct copy){.copying = copying, .space = space};
        workers_post(catalog->copiers, &copying->copies[i].job, write_copy);
    }
    while (copying->pending && copying->result)
        condition_wait(&copying->ended, &copying->lock);
    uint64_t deadline_ns = clock_now_ns() + PATIENCE_NS;
    while (copying->pending && condition_wait_until(&copying->ended, &copying->lock, deadline_ns))
        continue;
    return copying->result;
}

int copies_write(struct catalog *catalog, const struct targets *targets,
                 struct checkpoint *checkpoint, bool as_image)
{
    assert_locked(&catalog->saving_lock);
    assert_not_locked(&catalog->changing_lock);
    struct copying *copying = must_calloc(1, sizeof *copying);
    copying->pool_uuid = pool_uuid(catalog->pool);
    copying->checkpoint = *checkpoint;
    checkpoint->changes = (struct encoder){0};
    copying->as_image = as_image;
    copying->holders = 1;
    mutex_init(&copying->lock);
    condition_init(&copying->ended);

    int result = run_copies(catalog, targets, copying);
    let_go(copying);
    return result;
}
