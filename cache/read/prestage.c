/* Reading ahead, for streams and on a client's hint. */
#include "cache/read/stage.h"

/* More than half of RAM would only push its own beginning out again. */
static uint64_t tracks_allowed(struct instance *instance)
{
    uint64_t most = instance->ram_bytes / 2 / TRACK_BYTES;
    SCOPED_LOCK(&instance->gate_lock);
    return most - min_u64(most, instance->prestage.waiting_tracks);
}

void prestage(struct volume *volume, uint64_t track, uint64_t count, uint32_t stream)
{
    struct stage_builder builder;

    stage_builder_init(&builder, volume, IO_PRESTAGE, count);
    builder.stream = stream;
    uint64_t end = min_u64(track + min_u64(count, tracks_allowed(builder.instance)),
                           divide_up(volume->size_bytes, TRACK_BYTES));
    for (; track < end; track++) {
        SCOPED_CATALOG_READ(volume->storage->catalog);
        uint64_t id = catalog_find_track(volume->map, track);
        if (id != TRACK_ID_NONE)
            stage_add_ahead(&builder, id, ARRIVAL_PRESTAGED);
    }
    stage_launch(&builder);
}

int prefetch_work(struct volume_request *request)
{
    uint64_t first = request->offset / TRACK_BYTES;
    prestage(request_state(request)->volume, first,
             divide_up(request_end(request), TRACK_BYTES) - first, 0);
    return 0;
}
