/* A catalog's life: making it, adding ranks to it, and freeing it. */
#include "backend/map/change.h"
#include "backend/map/checkpoint.h"
#include "base/memory.h"

struct catalog *catalog_create(struct pool *pool, const struct catalog_hooks *hooks)
{
    struct catalog *catalog = must_calloc_lines(1, sizeof *catalog);
    catalog->pool = pool;
    catalog->hooks = *hooks;
    catalog->reader_count = (unsigned)min_u64(thread_slot_count(), READER_LOCKS_MAX);
    catalog->readers = must_calloc_lines(catalog->reader_count, sizeof *catalog->readers);
    for (unsigned i = 0; i < catalog->reader_count; i++)
        rwlock_init(&catalog->readers[i].lock);
    mutex_init_long(&catalog->changing_lock);
    mutex_init_long(&catalog->saving_lock);
    mutex_init(&catalog->saved_lock);
    condition_init(&catalog->requested);
    catalog->copiers = workers_create("checkpoint", POOL_RANKS_MAX); /* each may hang on a rank */
    catalog->room = room_create(catalog);
    catalog->chain = chain_create(catalog);
    catalog->unsaved_from = catalog->saved.unsaved = UINT64_MAX;
    volumes_init(catalog);
    catalog_add_ranks(catalog);
    return catalog;
}

void catalog_add_ranks(struct catalog *catalog)
{
    catalog_write_lock(catalog);
    for (unsigned number = catalog->rank_count; number < pool_rank_count(catalog->pool); number++) {
        catalog->ranks[catalog->rank_count++] =
            space_create(pool_rank(catalog->pool, number), number);
        room_add_rank(catalog->room, catalog->ranks[number]);
    }
    catalog_write_unlock(catalog);
}

void catalog_destroy(struct catalog *catalog)
{
    catalog_stop(catalog);
    workers_destroy(catalog->copiers);
    checkpoint_abandon_image(catalog);
    chain_destroy(catalog->chain);
    room_destroy(catalog->room);
    encoder_free(&catalog->unwritten);
    volumes_destroy(catalog);
    for (unsigned rank = 0; rank < catalog->rank_count; rank++)
        space_destroy(catalog->ranks[rank]);
    encoder_free(&catalog->transaction);
    encoder_free(&catalog->unsaved);
    condition_destroy(&catalog->requested);
    free(catalog->readers);
    free(catalog);
}
