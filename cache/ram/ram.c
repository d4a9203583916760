#include "cache/ram/ram.h"

#include <assert.h>

#include "base/memory.h"

_Static_assert(offsetof(struct ram_track, by_id) == 0 && offsetof(struct staging, by_id) == 0,
               "lookups cast the table's entry");

void ram_init(struct ram_shard *shard, struct ram_outlet outlet, uint64_t ram_bytes)
{
    mutex_init(&shard->lock);
    table_init(&shard->tracks);
    table_init(&shard->staging);
    shard->outlet = outlet;
    shard->pages.lock = &shard->lock;
    read_lists_init(&shard->lists, 0, ram_bytes / SEGMENT_BYTES);
    stage_size_init(&shard->stage_size, 0);
    log_offer_init(&shard->offer, 0, 0);
}

void ram_destroy(struct ram_shard *shard)
{
    for (struct table_entry *entry = table_next(&shard->tracks, NULL), *next; entry; entry = next) {
        next = table_next(&shard->tracks, entry);
        free(entry);
    }
    table_destroy(&shard->tracks);
    table_destroy(&shard->staging);
    page_pool_destroy(&shard->pages);
}

void ram_configure(struct ram_shard *shard, uint64_t ram_bytes, uint64_t log_bytes,
                   const struct policy_choice *policies)
{
    assert_locked(&shard->lock);
    shard->capacity_segments = ram_bytes / SEGMENT_BYTES;
    read_lists_configure(&shard->lists, policies->variants[POLICY_READ_LISTS],
                         max_u64(shard->capacity_segments, TRACK_SEGMENTS));
    stage_size_configure(&shard->stage_size, policies->variants[POLICY_STAGE_SIZE]);
    log_offer_configure(&shard->offer, policies->variants[POLICY_LOG_OFFER], log_bytes);
    page_pool_set_limit(&shard->pages, shard->capacity_segments);
    ram_make_room(shard);
}

void ram_copy_bytes(const struct ram_track *track, size_t offset, size_t length, uint8_t *to)
{
    assert(!length || !(sectors_of_bytes(offset, length) & ~track->valid));
    for (size_t end = offset + length, part; offset < end; offset += part, to += part) {
        part = min_u64(end - offset, SEGMENT_BYTES - offset % SEGMENT_BYTES);
        memcpy(to, track->pages[offset / SEGMENT_BYTES] + offset % SEGMENT_BYTES, part);
    }
}

void ram_copy_sectors(const struct ram_track *track, sector_mask sectors, uint8_t *to)
{
    for (struct sector_run run; sectors_take_run(&sectors, &run);) {
        size_t offset = (size_t)run.first * SECTOR_BYTES;
        ram_copy_bytes(track, offset, (size_t)run.count * SECTOR_BYTES, to + offset);
    }
}

size_t ram_pin(const struct ram_track *track, size_t offset, size_t length, struct iovec *parts)
{
    size_t count = 0;
    for (size_t end = offset + length, part; offset < end; offset += part) {
        uint8_t *page = track->pages[offset / SEGMENT_BYTES];
        part = min_u64(end - offset, SEGMENT_BYTES - offset % SEGMENT_BYTES);
        page_pin(page);
        parts[count++] = (struct iovec){page + offset % SEGMENT_BYTES, part};
    }
    return count;
}

/* The track is on no list. */
static void free_track(struct ram_shard *shard, struct ram_track *track)
{
    for (unsigned i = 0; i < TRACK_SEGMENTS; i++)
        if (track->pages[i])
            page_drop(&shard->pages, track->pages[i]);
    table_remove(&shard->tracks, &track->by_id);
    free(track);
}

/* A reply may be on its way out of a pinned page, so that is replaced, not changed. */
static uint8_t *writable_page(struct ram_shard *shard, struct ram_track *track, unsigned segment,
                              bool keep_contents)
{
    uint8_t *old = track->pages[segment];
    if (old && !page_is_pinned(old))
        return old;
    uint8_t *page = page_take(&shard->pages);
    if (old && keep_contents)
        memcpy(page, old, SEGMENT_BYTES);
    if (old)
        page_drop(&shard->pages, old);
    return track->pages[segment] = page;
}

static void put_run(struct ram_shard *shard, struct ram_track *track, struct sector_run run,
                    const uint8_t *data)
{
    size_t offset = (size_t)run.first * SECTOR_BYTES, end = offset + run.count * SECTOR_BYTES;

    track->valid |= sectors_of_run(run);
    for (size_t part; offset < end; offset += part, data += part) {
        part = min_u64(end - offset, SEGMENT_BYTES - offset % SEGMENT_BYTES);
        uint8_t *page =
            writable_page(shard, track, (unsigned)(offset / SEGMENT_BYTES), part < SEGMENT_BYTES);
        memcpy(page + offset % SEGMENT_BYTES, data, part);
    }
}

static unsigned segments_of(const struct ram_track *track)
{
    return (unsigned)__builtin_popcount(segments_touched(track->valid));
}

static struct ram_track *add_track(struct ram_shard *shard, uint64_t id)
{
    struct ram_track *track = must_calloc(1, sizeof *track);
    table_insert(&shard->tracks, &track->by_id, id);
    return track;
}

/* The track is on no list. */
static void list_track(struct ram_shard *shard, struct ram_track *track, enum arrival arrival)
{
    read_lists_insert(&shard->lists, &track->node, segments_of(track), arrival);
}

void ram_write(struct ram_shard *shard, uint64_t id, struct sector_run run, const uint8_t *data,
               bool bypasses_log)
{
    struct staging *staging = ram_find_staging(shard, id);
    struct ram_track *track = ram_find(shard, id);

    if (staging)
        staging->outdated |= sectors_of_run(run);
    if (track && track->pages[run.first / SEGMENT_SECTORS])
        page_prefetch(track->pages[run.first / SEGMENT_SECTORS]);
    if (track)
        read_lists_remove(&shard->lists, &track->node);
    else
        track = add_track(shard, id);
    put_run(shard, track, run, data);
    track->bypasses_log = bypasses_log;
    track->node.used |= segments_touched(sectors_of_run(run));
    list_track(shard, track, ARRIVAL_MODIFIED);
    ram_make_room(shard);
}

struct ram_track *ram_fill(struct ram_shard *shard, uint64_t id, sector_mask sectors,
                           const uint8_t *data, enum arrival arrival)
{
    struct ram_track *track = ram_find(shard, id);
    bool is_new = !track;

    if (is_new)
        track = add_track(shard, id);
    sectors &= ~track->valid;
    for (struct sector_run run; sectors_take_run(&sectors, &run);) {
        put_run(shard, track, run, data + (size_t)run.first * SECTOR_BYTES);
        shard->counts.staged_bytes += (uint64_t)run.count * SECTOR_BYTES;
        if (arrival == ARRIVAL_PRESTAGED)
            shard->counts.prestaged_bytes += (uint64_t)run.count * SECTOR_BYTES;
    }
    if (is_new)
        list_track(shard, track, arrival);
    else
        read_lists_resize(&shard->lists, &track->node, segments_of(track));
    return track;
}

bool ram_demote_one(struct ram_shard *shard, bool forced)
{
    assert_locked(&shard->lock);
    struct read_node *node = read_lists_demote(&shard->lists);
    if (!node)
        return false;
    struct ram_track *track = container_of(node, struct ram_track, node);
    shard->outlet.take(shard->outlet.context, shard, track, forced);
    free_track(shard, track);
    return true;
}

void ram_make_room(struct ram_shard *shard)
{
    while (read_lists_segments(&shard->lists) > shard->capacity_segments &&
           ram_demote_one(shard, false))
        continue;
}

void ram_mark_clean(struct ram_shard *shard, uint64_t id, bool sequential)
{
    struct ram_track *track = ram_find(shard, id);
    if (!track || track->node.list != LIST_MODIFIED)
        return;
    read_lists_remove(&shard->lists, &track->node);
    list_track(shard, track, sequential ? ARRIVAL_SEQUENTIAL : ARRIVAL_RANDOM);
}

static void drop_track(struct ram_shard *shard, struct ram_track *track)
{
    read_lists_discard(&shard->lists, &track->node);
    free_track(shard, track);
}

void ram_forget(struct ram_shard *shard, uint64_t id)
{
    struct staging *staging = ram_find_staging(shard, id);
    struct ram_track *track = ram_find(shard, id);
    if (staging)
        staging->outdated = ALL_SECTORS;
    if (track)
        drop_track(shard, track);
}

void ram_drop_clean(struct ram_shard *shard)
{
    assert_locked(&shard->lock);
    for (struct table_entry *entry = table_next(&shard->tracks, NULL), *next; entry; entry = next) {
        struct ram_track *track = container_of(entry, struct ram_track, by_id);
        next = table_next(&shard->tracks, entry);
        if (track->node.list != LIST_MODIFIED)
            drop_track(shard, track);
    }
    for (struct table_entry *entry = table_next(&shard->staging, NULL); entry;
         entry = table_next(&shard->staging, entry))
        container_of(entry, struct staging, by_id)->outdated = ALL_SECTORS;
    read_lists_reset(&shard->lists);
    stage_size_reset(&shard->stage_size);
    log_offer_reset(&shard->offer);
}

void ram_add_figures(const struct ram_shard *shard, struct ram_figures *sum)
{
    sum->used_bytes += read_lists_segments(&shard->lists) * SEGMENT_BYTES;
    sum->tracks += shard->tracks.count;
    sum->counts.ram_hit_bytes += shard->counts.ram_hit_bytes;
    sum->counts.ssd_hit_bytes += shard->counts.ssd_hit_bytes;
    sum->counts.miss_bytes += shard->counts.miss_bytes;
    sum->counts.journal_hit_bytes += shard->counts.journal_hit_bytes;
    sum->counts.prestaged_bytes += shard->counts.prestaged_bytes;
    sum->counts.staged_bytes += shard->counts.staged_bytes;
    read_lists_add_figures(&shard->lists, &sum->lists);
    stage_size_add_figures(&shard->stage_size, &sum->stage_size);
    log_offer_add_figures(&shard->offer, &sum->offer);
}
