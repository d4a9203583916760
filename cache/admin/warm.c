/* Reading a range into the cache on request. */
#include "base/memory.h"
#include "cache/admin/admin.h"
#include "cache/request/request.h"

/* Less than the smallest RAM, so that a step is still there when it is offered to the log. */
#define STEP_BYTES (2 * MIB)

/* Offers what RAM has of a clean track, without taking it out of RAM. */
static void offer_to_log(struct volume *volume, uint64_t track)
{
    struct instance *instance = volume->instance;

    SCOPED_LOCK(&volume->storage->tiers.logs_lock);
    if (!instance->log || !stride_log_wait_for_room(instance->log))
        return;
    SCOPED_CATALOG_READ(volume->storage->catalog);
    uint64_t id = catalog_find_track(volume->map, track);
    struct ram_shard *shard = instance_shard_of(instance, id);
    SCOPED_LOCK(&shard->lock);
    const struct ram_track *cached = ram_find(shard, id);
    if (cached && cached->node.list != LIST_MODIFIED && !cached->bypasses_log)
        stride_log_admit(instance->log, id, segments_covered(cached->valid), UINT16_MAX,
                         (const void *const *)cached->pages, STRIDE_CLAIM_FORCED);
}

static uint64_t next_mapped(struct volume *volume, uint64_t offset, uint64_t end)
{
    SCOPED_CATALOG_READ(volume->storage->catalog);
    return TRACK_BYTES * catalog_find_difference(volume->map, NULL, offset / TRACK_BYTES,
                                                 divide_up(end, TRACK_BYTES), true);
}

static int warm(struct volume *volume, uint64_t offset, uint64_t end, struct error *error)
{
    AUTO_FREE uint8_t *buffer = must_alloc_aligned(STEP_BYTES);

    for (; (offset = next_mapped(volume, offset, end)) < end; offset += STEP_BYTES) {
        struct volume_request request = {
            .operation = VOLUME_READ,
            .offset = offset,
            .length = min_u64(STEP_BYTES, round_up(end, TRACK_BYTES) - offset),
            .data = buffer,
        };
        if (scheduler_is_interrupted(volume->storage->scheduler))
            return error_set(error, ESHUTDOWN, "the server is stopping");
        if (request_perform(volume, &request))
            return error_set(error, EIO, "%s cannot be read; see the server's log", volume->name);
        for (uint64_t at = offset; at < offset + request.length; at += TRACK_BYTES)
            offer_to_log(volume, at / TRACK_BYTES);
    }
    return 0;
}

int storage_warm_volume(struct storage *storage, const char *name, uint64_t offset, uint64_t length,
                        struct error *error)
{
    struct volume *volume;
    if (volume_open(storage, name, &volume))
        return error_set(error, ENOENT, "there is no volume \"%.140s\"; see `volume list`", name);

    uint64_t size = volume->size_bytes;
    int result = offset >= size
                     ? error_set(error, EINVAL, "the offset lies past the end of %s", name)
                     : warm(volume, offset, offset + min_u64(length, size - offset), error);
    volume_close(volume);
    return result;
}
