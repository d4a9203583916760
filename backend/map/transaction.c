/* Transactions: noting changes, and making them happen through the journal. */
#include <assert.h>
#include <inttypes.h>

#include "backend/map/change.h"
#include "backend/map/family.h"
#include "backend/map/room.h"
#include "base/clock.h"
#include "base/log.h"
#include "base/random.h"

#define UNSAVED_BYTES_WANTED MIB

void catalog_begin(struct catalog *catalog)
{
    catalog_write_lock(catalog);
    catalog->transaction.length = 0;
    catalog->transaction_growth = GROWTH_NONE;
    catalog->transaction_copied_bytes = 0;
}

static void remember_unsaved(struct catalog *catalog, const struct journal_record *record)
{
    assert_writable(catalog);
    encode_bytes(&catalog->unsaved, record->payload, record->length);
    if (catalog->unsaved_from == UINT64_MAX) {
        catalog->unsaved_from = record->position;
        SCOPED_LOCK(&catalog->saved_lock);
        catalog->saved.unsaved = min_u64(catalog->saved.unsaved, record->position);
    }
    if (catalog->unsaved.length > UNSAVED_BYTES_WANTED)
        catalog_request_checkpoint(catalog);
}

static bool transaction_fits(const struct catalog *catalog)
{
    return catalog_may_grow(catalog, catalog->transaction_growth,
                            catalog->transaction.length + catalog->transaction_copied_bytes);
}

static int commit_locked(struct catalog *catalog, enum journal_claim claim)
{
    assert_writable(catalog);
    struct journal_record record = {
        .type = JOURNAL_CATALOG,
        .payload = catalog->transaction.data,
        .length = catalog->transaction.length,
    };
    if (record.length == 0)
        return 0;
    if (!catalog->journal)
        return -EROFS;
    if (record.length > JOURNAL_PAYLOAD_BYTES_MAX)
        return -E2BIG;
    if (!transaction_fits(catalog)) {
        log_limited(LOG_LEVEL_WARNING, "the ranks have little room left for metadata; if writes "
                                       "fail, delete snapshots or data, or add a rank");
        return -ENOSPC;
    }
    int result = journal_append(catalog->journal, claim, &record);
    if (result)
        return result;
    if (!changes_apply(catalog, record.payload, record.length))
        log_fatal("a change at journal position %" PRIu64 " does not fit the catalog",
                  record.position);
    changes_announce_births(catalog, record.payload, record.length);
    remember_unsaved(catalog, &record);
    room_provide(catalog->room);
    return 0;
}

int catalog_commit(struct catalog *catalog, enum journal_claim claim)
{
    int result = commit_locked(catalog, claim);
    catalog_write_unlock(catalog);
    return result;
}

int catalog_replay(struct catalog *catalog, const struct journal_record *record,
                   struct error *error)
{
    assert(!catalog->journal && record->type == JOURNAL_CATALOG);
    /* The checkpoint may hold the change already, but not what it meant for the caches. */
    if (record->position >= catalog->saved.position &&
        (!changes_apply(catalog, record->payload, record->length) || catalog->maps.is_loading))
        return error_set(error, EBADMSG,
                         "the journal's record at position %" PRIu64 " does not fit the maps",
                         record->position);
    changes_announce_births(catalog, record->payload, record->length);
    if (record->position >= catalog->saved.position)
        encode_bytes(&catalog->unsaved, record->payload, record->length);
    return 0;
}

uint32_t catalog_new_volume_number(struct catalog *catalog)
{
    assert_writable(catalog);
    return catalog->next_volume_number++;
}

void catalog_note_volume(struct catalog *catalog, uint32_t number, const char *name,
                         uint64_t size_bytes)
{
    assert_writable(catalog);
    struct catalog_volume facts = {
        .name = (char *)name, .size_bytes = size_bytes, .created_unix_s = clock_unix_s()};
    const struct catalog_volume *volume = catalog_find_volume(catalog, number);
    if (!volume) {
        random_bytes(facts.uuid, sizeof facts.uuid);
        catalog->transaction_growth = GROWTH_VOLUME;
    } else if (size_bytes < volume->size_bytes) {
        CHANGE(&catalog->transaction, CHANGE_SHRINK, number, size_bytes);
    } else if (strlen(name) > strlen(volume->name) && catalog->transaction_growth == GROWTH_NONE) {
        catalog->transaction_growth = GROWTH_SLIGHT;
    }
    change_encode_volume(&catalog->transaction, number, &facts);
}

void catalog_note_property(struct catalog *catalog, uint32_t number, const char *key,
                           const char *value)
{
    assert_writable(catalog);
    if (*value && catalog->transaction_growth == GROWTH_NONE)
        catalog->transaction_growth = GROWTH_SLIGHT;
    change_encode_property(&catalog->transaction, number, key, value);
}

void catalog_note_copy(struct catalog *catalog, uint32_t number, uint32_t source)
{
    assert_writable(catalog);
    assert(number != source && catalog_find_volume(catalog, source));
    if (catalog->transaction_growth == GROWTH_NONE)
        catalog->transaction_growth = GROWTH_SLIGHT;
    /* The room for trims grows by two layers a node at most. */
    catalog->transaction_copied_bytes +=
        2 * catalog_find_volume(catalog, source)->version->node_count * LAYER_IMAGE_BYTES;
    if (catalog_find_volume(catalog, number))
        CHANGE(&catalog->transaction, CHANGE_DROP, number);
    CHANGE(&catalog->transaction, CHANGE_COPY, number, source);
}

void catalog_note_delete(struct catalog *catalog, uint32_t number)
{
    assert_writable(catalog);
    assert(number != CATALOG_POOL_VOLUME && catalog_find_volume(catalog, number));
    CHANGE(&catalog->transaction, CHANGE_DROP, number);
    CHANGE(&catalog->transaction, CHANGE_DELETE, number);
}

void transaction_note_unmap(struct catalog *catalog, const struct catalog_volume *volume,
                            uint64_t track, uint64_t end)
{
    assert_writable(catalog);
    if (volume->family->count > 1)
        catalog->transaction_growth = GROWTH_TRIM;
    CHANGE(&catalog->transaction, CHANGE_UNMAP, catalog_volume_number(volume), track, end - track);
}

void catalog_note_memo(struct catalog *catalog, const void *memo, size_t length)
{
    assert_writable(catalog);
    change_encode_memo(&catalog->transaction, memo, length);
}

void catalog_note_written(struct catalog *catalog, uint64_t id)
{
    uint64_t bitmap[SLAB_WORDS] = {0};
    assert_writable(catalog);
    assert(slab_find(catalog, slab_number_of(id))->codec == CODEC_NONE);
    bits_set(bitmap, slot_of(id));
    CHANGE(&catalog->transaction, CHANGE_WRITTEN, slab_number_of(id), bitmap[0], bitmap[1],
           bitmap[2], bitmap[3]);
}

void catalog_note_packed(struct catalog *catalog, uint64_t id, const struct track_place *place)
{
    assert_writable(catalog);
    assert(place->rank < catalog->rank_count && place->stored_bytes <= TRACK_BYTES);
    uint64_t first = space_extent_offset(catalog->ranks[place->rank], 0);
    uint64_t segment = place->stored_bytes ? (place->offset - first) / SEGMENT_BYTES : 0;
    CHANGE(&catalog->transaction, CHANGE_PACKED, id, place->stored_bytes, segment / EXTENT_SEGMENTS,
           segment % EXTENT_SEGMENTS, place->checksum);
}
