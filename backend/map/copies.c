#include "backend/map/copies.h"

#include <assert.h>

#include "base/clock.h"
#include "base/memory.h"

/* Longer than a busy rank keeps a write waiting. */
#define PATIENCE_NS (3 * NS_PER_S)

/* Sees to one rank's copies, one after the other, so that a power cut tears at most one. */
struct copier {
    struct job job;
    struct copying *copying;
    struct rank_space *space;
};

/* Freed by the last of its holders: each copier under way, and the caller. */
struct copying {
    struct pool *pool;
    struct chunk chunk;
    uint32_t first, count;
    uint8_t *pages; /* NULL for a check */
    struct copier copiers[CHUNK_COPIES_MAX];
    _Atomic unsigned holders;

    struct mutex lock; /* guards the rest */
    struct condition ended;
    unsigned pending;
    bool has_answer; /* a copier has ended, and not in failure */
    int results[CHUNK_COPIES_MAX];
};

static void let_go(struct copying *copying)
{
    if (--copying->holders)
        return;
    free(copying->pages);
    condition_destroy(&copying->ended);
    mutex_destroy(&copying->lock);
    free(copying);
}

static int write_copy(const struct copying *copying, struct rank *rank, unsigned copy)
{
    struct rank_piece piece = {
        .offset = copying->chunk.places[copy].offset + (uint64_t)copying->first * PAGE_BYTES,
        .length = (size_t)copying->count * PAGE_BYTES,
        .data = copying->pages,
        .kind = RANK_PIECE_REPLAYABLE,
    };
    return rank_write(rank, &piece, 1, 0);
}

static int check_copy(const struct copying *copying, struct rank *rank, unsigned copy)
{
    AUTO_FREE uint8_t *data = must_alloc_aligned((size_t)copying->count * PAGE_BYTES);
    bool valid[WINDOW_PAGES];
    assert(copying->count <= WINDOW_PAGES);
    uint32_t lacking = chunk_read(copying->pool, &copying->chunk, copy, copying->first,
                                  copying->count, UINT32_MAX, data, valid);
    return lacking && rank_is_failed(rank) ? -EIO : (int)lacking;
}

static void run_copier(struct job *job)
{
    struct copier *copier = container_of(job, struct copier, job);
    struct copying *copying = copier->copying;
    struct rank_space *space = copier->space;
    bool has_answer = false;

    for (unsigned copy = 0; copy < copying->chunk.copies; copy++) {
        if (copying->chunk.places[copy].rank != space->number)
            continue;
        int result = (copying->pages ? write_copy : check_copy)(copying, space->rank, copy);
        has_answer |= result >= 0;
        SCOPED_LOCK(&copying->lock);
        copying->results[copy] = result;
    }
    space->chain_is_busy = false;
    mutex_lock(&copying->lock);
    copying->has_answer |= has_answer;
    copying->pending--;
    condition_signal(&copying->ended);
    mutex_unlock(&copying->lock);
    let_go(copying);
}

static void start_copiers(struct catalog *catalog, struct copying *copying)
{
    assert_locked(&copying->lock);
    for (unsigned copy = 0; copy < copying->chunk.copies; copy++) {
        struct rank_space *space = catalog->ranks[copying->chunk.places[copy].rank];
        copying->results[copy] = rank_is_failed(space->rank) ? -EIO
                                 : space->chain_is_busy      ? -EBUSY
                                                             : -ETIMEDOUT;
    }
    for (unsigned copy = 0; copy < copying->chunk.copies; copy++) {
        struct rank_space *space = catalog->ranks[copying->chunk.places[copy].rank];
        bool has_copier = false;
        for (unsigned i = 0; i < copying->pending; i++)
            has_copier |= copying->copiers[i].space == space;
        if (has_copier || copying->results[copy] != -ETIMEDOUT)
            continue;
        struct copier *copier = &copying->copiers[copying->pending++];
        *copier = (struct copier){.copying = copying, .space = space};
        space->chain_is_busy = true;
        copying->holders++;
        workers_post(catalog->copiers, &copier->job, run_copier);
    }
}

static void run(struct catalog *catalog, const struct chunk *chunk, uint32_t first, uint32_t count,
                uint8_t *pages, int results[CHUNK_COPIES_MAX])
{
    assert_locked(&catalog->saving_lock);
    assert_not_locked(&catalog->changing_lock);
    struct copying *copying = must_calloc(1, sizeof *copying);
    *copying = (struct copying){
        .pool = catalog->pool, .chunk = *chunk, .first = first, .count = count, .holders = 1};
    copying->pages = pages;
    mutex_init(&copying->lock);
    condition_init(&copying->ended);

    mutex_lock(&copying->lock);
    start_copiers(catalog, copying);
    while (copying->pending && !copying->has_answer)
        condition_wait(&copying->ended, &copying->lock);
    uint64_t deadline_ns = clock_now_ns() + PATIENCE_NS;
    while (copying->pending && condition_wait_until(&copying->ended, &copying->lock, deadline_ns))
        continue;
    for (unsigned copy = 0; copy < chunk->copies; copy++)
        results[copy] = copying->results[copy];
    mutex_unlock(&copying->lock);
    let_go(copying);
}

void copies_write(struct catalog *catalog, const struct chunk *chunk, uint32_t first,
                  uint32_t count, uint8_t *pages, int results[CHUNK_COPIES_MAX])
{
    run(catalog, chunk, first, count, pages, results);
}

void copies_check(struct catalog *catalog, const struct chunk *chunk, uint32_t first,
                  uint32_t count, int results[CHUNK_COPIES_MAX])
{
    run(catalog, chunk, first, count, NULL, results);
}
