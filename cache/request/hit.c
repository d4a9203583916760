/* The path of a hit. */
#include "cache/request/hit.h"

#include "base/clock.h"
#include "cache/stage/stage.h"

enum stream_found hit_note(struct ram_shard *shard, struct ram_track *track, sector_mask sectors,
                           uint32_t length)
{
    assert_locked(&shard->lock);
    uint16_t segments = segments_touched(sectors);
    enum read_hit hit = read_lists_hit(&shard->lists, &track->node, segments);

    stage_size_note_read(&shard->stage_size, &track->node, segments);
    shard->counts.ram_hit_bytes += length;
    return hit == READ_HIT_CANDIDATE ? FOUND_CANDIDATE : FOUND_HIT;
}

void hit_consult_streams(struct volume *volume, struct stream_read *read,
                         struct stream_advice *advice)
{
    struct instance *instance = volume->instance;
    struct mutex *lock = &instance->stream_locks[streams_part(volume->number, read->offset)].lock;

    read->volume = volume->number;
    mutex_lock(lock);
    streams_read(instance->streams, read, advice);
    mutex_unlock(lock);
    if (advice->moving) {
        SCOPED_LOCK(&instance->stream_locks[advice->next_part].lock);
        streams_arrive(instance->streams, advice);
    }
}

static size_t pin_zeros(struct track_part part, struct iovec *parts)
{
    size_t count = 0;
    for (size_t left = part.length; left; left -= parts[count++].iov_len)
        parts[count] = (struct iovec){
            (void *)zero_page,
            min_u64(left, SEGMENT_BYTES - (count ? 0 : part.offset % SEGMENT_BYTES))};
    return count;
}

/*
 * Pins the part if `parts` is given, and notes the hit if `read` is. Returns the number of parts,
 * or 0 for a miss.
 */
static size_t visit(struct volume *volume, struct track_part part, struct iovec *parts,
                    struct stream_read *read)
{
    SCOPED_CATALOG_READ(volume->storage->catalog);
    uint64_t id = catalog_find_track(volume->map, part.offset / TRACK_BYTES);
    if (id == TRACK_ID_NONE)
        return parts ? pin_zeros(part, parts) : 0;

    sector_mask sectors = sectors_of_bytes(part.offset, part.length);
    struct ram_shard *shard = instance_shard_of(volume->instance, id);
    if (read)
        read->rotational = store_is_rotational(volume->storage->store, id);
    SCOPED_LOCK(&shard->lock);
    struct ram_track *track = ram_find_whole(shard, id, sectors);
    if (!track)
        return 0;
    page_prefetch(track->pages[part.offset % TRACK_BYTES / SEGMENT_BYTES]);
    if (read)
        read->found = max_u64(read->found, hit_note(shard, track, sectors, part.length));
    return parts ? ram_pin(track, part.offset % TRACK_BYTES, part.length, parts) : 0;
}

size_t volume_read_pinned(struct volume *volume, uint64_t offset, size_t length,
                          struct iovec *parts)
{
    if (volume->pace.limited || length == 0)
        return 0;
    uint64_t began_ns = clock_now_ns(), end = offset + length;
    struct stream_read read = {.offset = offset, .length = length, .found = FOUND_HIT};
    struct stream_advice advice;
    size_t count = 0;

    /* A read of several tracks may yet miss, and must not count twice when it is submitted. */
    bool one_track = track_part_at(offset, end).length == length;
    track_parts_for_each (part, offset, end) {
        size_t pinned = visit(volume, part, parts + count, one_track ? &read : NULL);
        if (!pinned) {
            while (count)
                page_unpin(parts[--count].iov_base);
            return 0;
        }
        count += pinned;
    }
    if (!one_track)
        track_parts_for_each (part, offset, end)
            visit(volume, part, NULL, &read);

    hit_consult_streams(volume, &read, &advice);
    if (advice.track_count)
        prestage(volume, advice.first_track, advice.track_count, advice.reference);
    struct volume_counters *counters = volume_counters(volume);
    counter_add(&counters->read_bytes, length);
    histogram_record(&counters->reads, clock_now_ns() - began_ns);
    return count;
}

void volume_unpin(const void *address)
{
    page_unpin(address);
}
