#include "cache/admin/admin.h"

#include <string.h>

#include "cache/destage/batch.h"
#include "cache/destage/reclaim.h"

static int explain(int code, struct error *error)
{
    if (code == -EAGAIN || code == -ESHUTDOWN)
        return error_set(error, ESHUTDOWN, "the server is stopping");
    if (code == -E2BIG)
        return error_set(error, EINVAL, "that is too much to change in one step");
    if (code == -ENOSPC)
        return error_set(error, ENOSPC,
                         "the ranks have no room for more metadata; delete snapshots or data, "
                         "or run `rank add`");
    if (code == -EROFS)
        return error_set(error, EROFS, "the pool is served read-only, for salvage");
    return code ? error_set(error, EIO, "the journal has failed; see the server's log") : 0;
}

bool admin_commit(struct storage *storage, int *result, struct error *error)
{
    int code = catalog_commit(storage->catalog, JOURNAL_FOR_UPKEEP);
    if (code == -EAGAIN && !scheduler_is_interrupted(storage->scheduler)) {
        journal_wait_for_room(storage->journal);
        return true;
    }
    *result = explain(code, error);
    return false;
}

int admin_sync(struct storage *storage, struct error *error)
{
    if (journal_sync(storage->journal, journal_get_state(storage->journal).head))
        return error_set(error, EIO,
                         "the journal has failed, so the change may not outlast a restart; see "
                         "the server's log");
    return 0;
}

void admin_checkpoint(struct storage *storage)
{
    (void)catalog_checkpoint(storage->catalog);
}

int admin_await_shrink(struct volume *volume, struct error *error)
{
    struct storage *storage = volume->storage;
    catalog_read_lock(storage->catalog);
    bool has_overhang = volume->map->has_overhang;
    catalog_read_unlock(storage->catalog);
    return has_overhang ? explain(reclaim_free_maps(&storage->tiers), error) : 0;
}

int admin_finish_freeing(struct storage *storage, struct error *error)
{
    (void)reclaim_free_maps(&storage->tiers); /* what is left goes on in the background */
    admin_checkpoint(storage);
    return admin_sync(storage, error);
}

bool storage_is_freeing(struct storage *storage)
{
    return catalog_has_maps_to_free(storage->catalog);
}

int storage_add_rank(struct storage *storage, const struct rank_config *config, bool force,
                     struct error *error)
{
    SCOPED_LOCK(&storage->admin_lock);
    int result = pool_add_rank(storage->pool, config, force, error);
    if (result)
        return result;
    tiers_add_queues(&storage->tiers); /* before the catalog can place a track there */
    caches_refresh(storage);
    destagers_start(&storage->tiers);
    catalog_add_ranks(storage->catalog);
    admin_checkpoint(storage);
    return 0;
}

int storage_drain(struct storage *storage, struct error *error)
{
    int result = write_queues_drain(storage->tiers.write_cache, storage->scheduler, 0, error);
    if (!result)
        result = explain(reclaim_free_maps(&storage->tiers), error);
    if (result || !catalog_is_behind(storage->catalog))
        return result;
    result = catalog_checkpoint(storage->catalog);
    return result ? error_set(error, EIO, "cannot write the pool's maps to any rank: %s",
                              strerror(-result))
                  : 0;
}
