#include "backend/pool/device_ids.h"

#include <string.h>

#include "backend/pool/internal.h"

static const char *path_of(struct pool *pool, const struct seat *seat)
{
    const struct disk *disk = disk_of(pool, seat->id);
    return disk ? disk->path : seat->path;
}

uint64_t pool_device_id(struct pool *pool, const char *path)
{
    uint64_t id = 0;
    SCOPED_LOCK(&pool->view_lock);
    /* A device that is away may have left its path to one that is there. */
    for (struct seat_cursor at = {0}; topology_next_seat(pool->topology, &at);)
        if (!strcmp(path_of(pool, at.seat), path) && (!id || disk_of(pool, at.seat->id)))
            id = at.seat->id;
    return id;
}

bool pool_device_path(struct pool *pool, uint64_t id, char path[PATH_BYTES])
{
    SCOPED_LOCK(&pool->view_lock);
    const struct seat *seat = topology_find(pool->topology, id, ANY_ROLE).seat;
    if (seat)
        memcpy(path, path_of(pool, seat), PATH_BYTES);
    return seat;
}
