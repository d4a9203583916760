/* Lets `replay` begin with a full volume, and keep none of its data. */
#include "cache/admin/admin.h"
#include "cache/ram/pages.h"

void storage_assume_only_zeros(void)
{
    pages_assume_alike();
}

int storage_assume_written(struct storage *storage, const char *name, struct error *error)
{
    struct volume *volume;

    SCOPED_LOCK(&storage->admin_lock);
    int result = roster_get(storage, name, &volume, error);
    if (result)
        return result;
    for (uint64_t extent = 0; !result && extent < volume->size_bytes / EXTENT_BYTES; extent++)
        while ((result = catalog_assume_written(storage->catalog, volume->map, extent)) == -EAGAIN)
            journal_wait_for_room(storage->journal);
    for (uint64_t track = 0; !result && track < volume->size_bytes / TRACK_BYTES;
         track += EXTENT_TRACKS) {
        SCOPED_CATALOG_READ(storage->catalog);
        struct track_site site =
            store_locate(storage->store, catalog_find_track(volume->map, track));
        if (site.state == TRACK_WRITTEN)
            sums_assume_zeros(storage->sums, site.rank, site.offset, EXTENT_BYTES);
    }
    if (!result)
        result = catalog_checkpoint(storage->catalog);
    return result ? error_set(error, -result, "cannot fill %s: %s", name, strerror(-result)) : 0;
}
