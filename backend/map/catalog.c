/* A catalog's life: making it, loading the last checkpoint into it, and freeing it. */
#include <inttypes.h>

#include "backend/map/chain.h"
#include "backend/map/change.h"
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
    list_init(&catalog->freeing_slabs);
    catalog->copiers = workers_create("checkpoint", POOL_RANKS_MAX); /* each may hang on a rank */
    catalog->lowest_free_slab = 1;
    catalog->next_volume_number = CATALOG_POOL_VOLUME + 1;
    catalog->unsaved_from = catalog->saved.unsaved = UINT64_MAX;

    struct catalog_volume *holder = must_calloc(1, sizeof *holder);
    table_init(&catalog->volumes);
    table_insert(&catalog->volumes, &holder->by_number, CATALOG_POOL_VOLUME);
    catalog_add_ranks(catalog);
    return catalog;
}

void catalog_add_ranks(struct catalog *catalog)
{
    catalog_write_lock(catalog);
    for (unsigned number = catalog->rank_count; number < pool_rank_count(catalog->pool); number++)
        catalog->ranks[catalog->rank_count++] =
            space_create(pool_rank(catalog->pool, number), number);
    catalog_write_unlock(catalog);
}

void catalog_destroy(struct catalog *catalog)
{
    catalog_stop(catalog);
    workers_destroy(catalog->copiers);
    for (struct catalog_volume *volume = catalog_next_volume(catalog, NULL), *next; volume;
         volume = next) {
        next = catalog_next_volume(catalog, volume);
        catalog_free_volume(catalog, volume);
    }
    catalog_free_volume(catalog, catalog_find_volume(catalog, CATALOG_POOL_VOLUME));
    table_destroy(&catalog->volumes);
    for (uint32_t number = 0; number < catalog->slab_capacity; number++)
        if (catalog->slabs[number])
            slab_free(catalog->slabs[number]);
    for (unsigned rank = 0; rank < catalog->rank_count; rank++)
        space_destroy(catalog->ranks[rank]);
    free(catalog->slabs);
    free(catalog->packed_freed.runs);
    free(catalog->packed_freed_saving.runs);
    encoder_free(&catalog->transaction);
    encoder_free(&catalog->unsaved);
    condition_destroy(&catalog->requested);
    free(catalog->readers);
    free(catalog);
}

static int read_newest(struct catalog *catalog, struct checkpoint *newest, struct error *error)
{
    for (unsigned rank = 0; rank < catalog->rank_count; rank++) {
        struct checkpoint found;
        int result = chain_read(catalog->ranks[rank], pool_uuid(catalog->pool), &found);
        if (!result && found.sequence > newest->sequence) {
            encoder_free(&newest->changes);
            *newest = found;
        } else {
            encoder_free(&found.changes);
        }
        if (result)
            return error_set(error, -result,
                             "the pool's maps were written by a later version of strided");
    }
    return 0;
}

int catalog_load(struct pool *pool, uint64_t at_least, const struct catalog_hooks *hooks,
                 struct catalog **loaded, struct error *error)
{
    struct catalog *catalog = catalog_create(pool, hooks);
    struct checkpoint newest = {0};

    int result = read_newest(catalog, &newest, error);
    if (!result && newest.sequence < at_least)
        result = error_set(error, EIO,
                           "no rank holds the last checkpoint of the pool's maps whole; "
                           "reconnect the disks that are missing or failing, and start again");
    if (!result && !changes_apply(catalog, newest.changes.data, newest.changes.length))
        result = error_set(error, EIO, "checkpoint %" PRIu64 " of the pool's maps is inconsistent",
                           newest.sequence);
    encoder_free(&newest.changes);
    if (result) {
        catalog_destroy(catalog);
        return result;
    }
    catalog->saved.sequence = newest.sequence;
    catalog->saved.position = newest.position;
    *loaded = catalog;
    return 0;
}
