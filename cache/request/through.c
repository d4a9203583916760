/* What a volume that writes through waits for: the destage, and at a flush the maps as well. */
#include <stdatomic.h>

#include "cache/destage/checkpointer.h"
#include "cache/modified/write_queue.h"
#include "cache/request/request.h"

void volume_note_unsaved(struct volume *volume)
{
    uint64_t head = journal_get_state(volume->storage->journal).head;
    for (uint64_t known = volume->unsaved_to; known < head;)
        if (atomic_compare_exchange_weak(&volume->unsaved_to, &known, head))
            break;
}

/* After a snapshot and another write, the request's data may be in a base of the track's id. */
static int hurry_track(struct storage *storage, uint64_t id, uint64_t position)
{
    int result = 0;
    for (; id != TRACK_ID_NONE && !result; id = catalog_locate(storage->catalog, id).base)
        result = write_queue_hurry(storage->tiers.write_cache, id, position);
    return result;
}

int write_through_work(struct volume_request *request)
{
    struct request_state *state = request_state(request);
    struct volume *volume = state->volume;
    struct storage *storage = volume->storage;
    uint64_t seen = scheduler_announcements(storage->scheduler);
    uint64_t end = divide_up(request_end(request), TRACK_BYTES);
    int result = 0;

    if (!state->through_position)
        state->through_position = journal_get_state(storage->journal).client_head;
    for (uint64_t track = request->offset / TRACK_BYTES; track < end && result != -EIO; track++) {
        SCOPED_CATALOG_READ(storage->catalog);
        track = catalog_find_difference(volume->map, NULL, track, end, true);
        if (track < end)
            result = hurry_track(storage, catalog_find_track(volume->map, track),
                                 state->through_position)
                         ?: result;
    }
    if (!result)
        volume_note_unsaved(volume);
    return result == -EAGAIN ? request_wait_for_room(request, seen) : result;
}

int save_maps_work(struct volume_request *request)
{
    struct request_state *state = request_state(request);

    state->waiter.until = state->volume->unsaved_to;
    return checkpointer_wait(state->volume->storage->checkpointer,
                             request_prepare_wait(request, request_end_step));
}
