#include "cache/modified/write_cache.h"

#include <assert.h>

#include "base/bytes.h"
#include "base/memory.h"
#include "cache/modified/write_queue.h"

/*
 * Small writes are charged more than they take in the journal. That bounds the index at a sixth
 * of the limit, and keeps what their destages append within the journal's reserve.
 */
#define PIECE_CHARGE_MIN 512U
#define TRACK_CHARGE_MIN 2048U
/* The rest of the ring is slack, so that little has to be logged again. */
#define RING_PERCENT_MAX 75

#define assert_shard_locked(cache, id) assert_locked(&write_cache_shard_of(cache, id)->lock)

struct write_cache *write_cache_create(void)
{
    struct write_cache *cache = must_calloc_lines(1, sizeof *cache);
    mutex_init_long(&cache->drain_lock);
    for (unsigned i = 0; i < WRITE_SHARDS; i++) {
        mutex_init(&cache->shards[i].lock);
        table_init(&cache->shards[i].tracks);
        list_init(&cache->shards[i].pieces);
    }
    return cache;
}

void write_cache_destroy(struct write_cache *cache)
{
    for (unsigned i = 0; i < cache->queue_count; i++)
        write_queue_destroy(cache->queues[i]);
    for (unsigned i = 0; i < WRITE_SHARDS; i++) {
        struct table *tracks = &cache->shards[i].tracks;
        SCOPED_LOCK(&cache->shards[i].lock);
        for (struct table_entry *entry = table_next(tracks, NULL), *next; entry; entry = next) {
            struct modified_track *track = container_of(entry, struct modified_track, by_id);
            next = table_next(tracks, entry);
            write_cache_drop_pieces(cache, track, NULL, 0);
            write_cache_free(cache, track);
        }
        table_destroy(tracks);
    }
    assert(cache->modified_bytes == 0);
    free(cache);
}

void write_cache_set_limit(struct write_cache *cache, uint64_t ring_bytes, uint64_t limit_bytes)
{
    uint64_t most = ring_bytes / 100 * RING_PERCENT_MAX;
    cache->limit_bytes = limit_bytes ? min_u64(limit_bytes, most) : most;
}

void write_cache_recharge(struct write_cache *cache, struct modified_track *track)
{
    assert_shard_locked(cache, track->by_id.key);
    uint64_t charge = 0;
    for (const struct piece *piece = track->pieces; piece; piece = piece->next)
        charge += max_u64(JOURNAL_HEADER_BYTES + piece->count * SECTOR_BYTES, PIECE_CHARGE_MIN);
    charge = max_u64(charge, TRACK_CHARGE_MIN);

    uint64_t change = charge - track->charge; /* wraps when it falls */
    track->charge = (uint32_t)charge;
    if (!change)
        return;
    cache->modified_bytes += change;
    if (track->group)
        write_queue_of(cache, track->rank)->modified_bytes += change;
    if (track->stranded) {
        cache->stranded_bytes += change;
        write_queue_of(cache, track->rank)->stranded_bytes += change;
    }
}

struct modified_track *write_cache_add(struct write_cache *cache, uint64_t id, uint64_t since)
{
    assert(!write_cache_find(write_cache_shard_of(cache, id), id));
    struct modified_track *track = must_calloc(1, sizeof *track);
    track->since = since;
    table_insert(&write_cache_shard_of(cache, id)->tracks, &track->by_id, id);
    write_cache_recharge(cache, track);
    return track;
}

void write_cache_free(struct write_cache *cache, struct modified_track *track)
{
    assert_shard_locked(cache, track->by_id.key);
    assert(!track->pieces && !track->group);
    if (!track->voided)
        table_remove(&write_cache_shard_of(cache, track->by_id.key)->tracks, &track->by_id);
    cache->modified_bytes -= track->charge;
    free(track);
}

static uint64_t subject_of(uint64_t id, struct sector_run run)
{
    return id << 16 | run.first << 8 | run.count;
}

int write_cache_log(struct write_cache *cache, struct journal *journal, enum journal_claim claim,
                    uint64_t id, struct sector_run run, const void *data, uint64_t *position)
{
    assert_shard_locked(cache, id); /* or the index could take records in another order */
    struct journal_record record = {
        .type = JOURNAL_DATA,
        .subject = subject_of(id, run),
        .payload = data ? data : "",
        .length = data ? (size_t)run.count * SECTOR_BYTES : 0,
    };
    int result = journal_append(journal, claim, &record);
    *position = record.position;
    return result;
}

/* Takes the run out of the track's pieces. Returns a piece that it emptied, for use again. */
static struct piece *cut_out(struct modified_track *track, struct sector_run run)
{
    unsigned end = run.first + run.count;
    struct piece *emptied = NULL;

    for (struct piece **link = &track->pieces, *piece; (piece = *link);) {
        unsigned piece_end = piece->first + piece->count;
        if (piece->first >= run.first && piece_end <= end) {
            *link = piece->next;
            list_remove(&piece->by_age);
            free(emptied);
            emptied = piece;
            continue;
        }
        if (piece->first < run.first && piece_end > end) {
            struct piece *rest = must_calloc(1, sizeof *rest);
            *rest = *piece;
            rest->first = (uint8_t)end;
            rest->count = (uint8_t)(piece_end - end);
            list_insert_after(&piece->by_age, &rest->by_age);
            piece->next = rest;
        }
        if (piece->first < run.first && piece_end > run.first) {
            piece->count = (uint8_t)(run.first - piece->first);
        } else if (piece->first >= run.first && piece->first < end) {
            piece->first = (uint8_t)end;
            piece->count = (uint8_t)(piece_end - end);
        }
        link = &piece->next;
    }
    return emptied;
}

void write_cache_add_piece(struct write_cache *cache, struct modified_track *track,
                           struct sector_run run, uint64_t position, bool lost)
{
    assert(run.count && run.first + run.count <= TRACK_SECTORS && !track->voided);
    struct piece *piece = cut_out(track, run);
    if (!piece)
        piece = must_calloc(1, sizeof *piece);
    *piece = (struct piece){
        .next = track->pieces,
        .track = track,
        .position = position,
        .first = (uint8_t)run.first,
        .count = (uint8_t)run.count,
        .record_first = (uint8_t)run.first,
        .record_count = (uint8_t)(lost ? 0 : run.count),
    };
    track->pieces = piece;
    list_append(&write_cache_shard_of(cache, track->by_id.key)->pieces, &piece->by_age);
    write_cache_recharge(cache, track);
}

void write_cache_drop_pieces(struct write_cache *cache, struct modified_track *track,
                             bool (*is_done)(const struct piece *piece, uint64_t argument),
                             uint64_t argument)
{
    for (struct piece **link = &track->pieces, *piece; (piece = *link);) {
        if (is_done && !is_done(piece, argument)) {
            link = &piece->next;
            continue;
        }
        *link = piece->next;
        list_remove(&piece->by_age);
        free(piece);
    }
    write_cache_recharge(cache, track);
}

sector_mask modified_track_sectors(const struct modified_track *track)
{
    sector_mask sectors = 0;
    for (const struct piece *piece = track->pieces; piece; piece = piece->next)
        sectors |= piece_sectors(piece);
    return sectors;
}

sector_mask write_cache_modified_sectors(struct write_cache *cache, uint64_t id)
{
    struct write_shard *shard = write_cache_shard_of(cache, id);

    SCOPED_LOCK(&shard->lock);
    const struct modified_track *track = write_cache_find(shard, id);
    return track ? modified_track_sectors(track) : 0;
}

uint64_t write_cache_oldest(struct write_cache *cache, struct journal *journal)
{
    /* A record before this head has its piece by the time that its shard's lock is free. */
    uint64_t oldest = journal_get_state(journal).head;
    for (unsigned i = 0; i < WRITE_SHARDS; i++) {
        struct write_shard *shard = &cache->shards[i];
        SCOPED_LOCK(&shard->lock);
        if (!list_is_empty(&shard->pieces))
            oldest =
                min_u64(oldest, container_of(shard->pieces.next, struct piece, by_age)->position);
    }
    return oldest;
}

void write_cache_void(struct write_cache *cache, uint64_t id)
{
    struct write_shard *shard = write_cache_shard_of(cache, id);
    struct modified_track *track = write_cache_find(shard, id);

    if (!track)
        return;
    write_cache_drop_pieces(cache, track, NULL, 0);
    table_remove(&shard->tracks, &track->by_id);
    track->voided = true;
    if (!track->group)
        write_cache_free(cache, track);
}

bool write_cache_decode(const struct journal_record *record, struct logged_write *write)
{
    struct sector_run run = {(uint8_t)(record->subject >> 8), (uint8_t)record->subject};

    *write = (struct logged_write){record->subject >> 16, run, record->position, !record->length};
    return record->type == JOURNAL_DATA && run.count && run.first + run.count <= TRACK_SECTORS &&
           (write->lost || record->length == run.count * SECTOR_BYTES);
}

static bool is_at_or_before(const struct piece *piece, uint64_t position)
{
    return piece->position <= position;
}

bool write_cache_replay_clean(struct write_cache *cache, const struct journal_record *record)
{
    assert(record->type == JOURNAL_CLEAN);
    if (record->length % CLEAN_ENTRY_BYTES)
        return false;

    for (size_t at = 0; at < record->length; at += CLEAN_ENTRY_BYTES) {
        const uint8_t *entry = (const uint8_t *)record->payload + at;
        uint64_t id = load_le64(entry);
        SCOPED_LOCK(&write_cache_shard_of(cache, id)->lock);
        struct modified_track *track = write_cache_find(write_cache_shard_of(cache, id), id);
        if (!track)
            continue;
        write_cache_drop_pieces(cache, track, is_at_or_before, load_le64(entry + 8));
        if (!track->pieces)
            write_cache_free(cache, track);
    }
    return true;
}
