/* Reading ahead, for streams and on a client's hint. */
#include "cache/request/miss.h"

unsigned prestage_backlog_tracks(struct instance *instance, uint64_t id)
{
    const struct stage_gate *gate =
        &instance->prestage.of_rank[catalog_rank_of(instance->tiers->catalog, id)];
    SCOPED_LOCK(&instance->gate_lock);
    return (unsigned)(gate->running_tracks + gate->waiting_tracks);
}

void prestage(struct volume *volume, uint64_t first, uint64_t count, uint32_t stream)
{
    struct stage_builder builder;

    stage_builder_init_for(&builder, volume, IO_PRESTAGE, count);
    builder.stream = stream;
    /* More than half of RAM would only push its own beginning out again. */
    uint64_t most = builder.instance->ram_bytes / 2 / TRACK_BYTES;
    uint64_t end =
        min_u64(first + min_u64(count, most), divide_up(volume->size_bytes, TRACK_BYTES));
    /* A stream reads its tracks as they arrive, and adapts if they crowd RAM. A hint does neither.
     */
    uint64_t backlog_max = stream ? 4 * most : most;
    for (uint64_t track = first; track < end; track++) {
        SCOPED_CATALOG_READ(volume->storage->catalog);
        uint64_t id = catalog_find_track(volume->map, track);
        if (id != TRACK_ID_NONE &&
            prestage_backlog_tracks(builder.instance, id) + (track - first) < backlog_max)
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
