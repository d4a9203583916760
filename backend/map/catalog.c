/* The catalog's lock, its volumes, and transactions. */
#include <inttypes.h>
#include <string.h>

#include "backend/map/change.h"
#include "base/clock.h"
#include "base/log.h"
#include "base/memory.h"
#include "base/random.h"

#define READER_LOCKS_MAX 32
#define UNSAVED_BYTES_WANTED MIB

struct catalog *catalog_create(struct pool *pool, const struct catalog_hooks *hooks)
{
    struct catalog *catalog = must_calloc_lines(1, sizeof *catalog);
    catalog->pool = pool;
    catalog->hooks = *hooks;
    catalog->reader_count = (unsigned)min_u64(thread_slot_count(), READER_LOCKS_MAX);
    catalog->readers = must_calloc_lines(catalog->reader_count, sizeof *catalog->readers);
    for (unsigned i = 0; i < catalog->reader_count; i++)
        rwlock_init(&catalog->readers[i].lock);
    mutex_init_long(&catalog->changing_lock);
    mutex_init_long(&catalog->saving_lock);
    mutex_init(&catalog->saved_lock);
    condition_init(&catalog->requested);
    list_init(&catalog->freeing_slabs);
    catalog->copiers = workers_create("checkpoint", POOL_RANKS_MAX); /* each may hang on a rank */
    catalog->lowest_free_slab = 1;
    catalog->next_volume_number = CATALOG_POOL_VOLUME + 1;
    catalog->unsaved_from = catalog->saved.unsaved = UINT64_MAX;

    struct catalog_volume *holder = must_calloc(1, sizeof *holder);
    table_init(&catalog->volumes);
    table_insert(&catalog->volumes, &holder->by_number, CATALOG_POOL_VOLUME);
    catalog_add_ranks(catalog);
    return catalog;
}

void catalog_add_ranks(struct catalog *catalog)
{
    catalog_write_lock(catalog);
    for (unsigned number = catalog->rank_count; number < pool_rank_count(catalog->pool); number++)
        catalog->ranks[catalog->rank_count++] =
            space_create(pool_rank(catalog->pool, number), number);
    catalog_write_unlock(catalog);
}

void catalog_free_volume(struct catalog *catalog, struct catalog_volume *volume)
{
    table_remove(&catalog->volumes, &volume->by_number);
    map_free(volume);
    for (size_t i = 0; i < volume->property_count; i++) {
        free(volume->properties[i].key);
        free(volume->properties[i].value);
    }
    free(volume->properties);
    free(volume->name);
    free(volume);
}

void catalog_destroy(struct catalog *catalog)
{
    catalog_stop(catalog);
    workers_destroy(catalog->copiers);
    for (struct catalog_volume *volume = catalog_next_volume(catalog, NULL), *next; volume;
         volume = next) {
        next = catalog_next_volume(catalog, volume);
        catalog_free_volume(catalog, volume);
    }
    catalog_free_volume(catalog, catalog_find_volume(catalog, CATALOG_POOL_VOLUME));
    table_destroy(&catalog->volumes);
    for (uint32_t number = 0; number < catalog->slab_capacity; number++)
        if (catalog->slabs[number])
            slab_free(catalog->slabs[number]);
    for (unsigned rank = 0; rank < catalog->rank_count; rank++)
        space_destroy(catalog->ranks[rank]);
    free(catalog->slabs);
    free(catalog->packed_freed.runs);
    free(catalog->packed_freed_saving.runs);
    encoder_free(&catalog->transaction);
    encoder_free(&catalog->unsaved);
    condition_destroy(&catalog->requested);
    free(catalog->readers);
    free(catalog);
}

static struct rwlock *own_lock(struct catalog *catalog)
{
    return &catalog->readers[thread_slot() % READER_LOCKS_MAX].lock;
}

void catalog_read_lock(struct catalog *catalog)
{
    rwlock_lock_shared(own_lock(catalog));
}

void catalog_read_unlock(struct catalog *catalog)
{
    rwlock_unlock(own_lock(catalog));
}

void catalog_exclude_readers(struct catalog *catalog)
{
    for (unsigned i = 0; i < catalog->reader_count; i++)
        rwlock_lock_alone(&catalog->readers[i].lock);
}

void catalog_admit_readers(struct catalog *catalog)
{
    for (unsigned i = 0; i < catalog->reader_count; i++)
        rwlock_unlock(&catalog->readers[i].lock);
}

void catalog_write_lock(struct catalog *catalog)
{
    mutex_lock(&catalog->changing_lock);
    catalog_exclude_readers(catalog);
}

void catalog_write_unlock(struct catalog *catalog)
{
    catalog_admit_readers(catalog);
    mutex_unlock(&catalog->changing_lock);
}

struct catalog_volume *catalog_find_volume(const struct catalog *catalog, uint32_t number)
{
    struct table_entry *entry = table_find(&catalog->volumes, number);
    return entry ? container_of(entry, struct catalog_volume, by_number) : NULL;
}

struct catalog_volume *catalog_next_volume(const struct catalog *catalog,
                                           const struct catalog_volume *volume)
{
    struct table_entry *entry = table_next(&catalog->volumes, volume ? &volume->by_number : NULL);
    if (entry && entry->key == CATALOG_POOL_VOLUME)
        entry = table_next(&catalog->volumes, entry);
    return entry ? container_of(entry, struct catalog_volume, by_number) : NULL;
}

const char *catalog_get_property(const struct catalog_volume *volume, const char *key)
{
    for (size_t i = 0; i < volume->property_count; i++)
        if (!strcmp(volume->properties[i].key, key))
            return volume->properties[i].value;
    return NULL;
}

static uint64_t largest_area_bytes(const struct catalog *catalog)
{
    uint64_t largest = 0;
    for (unsigned rank = 0; rank < catalog->rank_count; rank++)
        largest = max_u64(largest, catalog->ranks[rank]->area_bytes);
    return largest;
}

bool catalog_may_grow(const struct catalog *catalog, enum growth growth, uint64_t bytes)
{
    if (growth == GROWTH_NONE)
        return true;
    for (unsigned rank = 0; rank < catalog->rank_count; rank++)
        bytes += catalog->ranks[rank]->reserved_cells * PACKED_IMAGE_BYTES;
    return catalog->image_bytes + bytes <
           largest_area_bytes(catalog) / 8 * (growth == GROWTH_SLIGHT ? 7 : 6);
}

uint32_t catalog_slab_limit(const struct catalog *catalog)
{
    /* A slab and its first track take more than this in an image. */
    return (uint32_t)min_u64(largest_area_bytes(catalog) / 8, SLABS_MAX);
}

void catalog_begin(struct catalog *catalog)
{
    catalog_write_lock(catalog);
    catalog->transaction.length = 0;
    catalog->transaction_growth = GROWTH_NONE;
    catalog->transaction_copied_bytes = 0;
}

static void remember_unsaved(struct catalog *catalog, const struct journal_record *record)
{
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

/* The running figure only ever rises. A client waits for a checkpoint to correct it. */
static void measure_image(struct catalog *catalog)
{
    struct encoder image = {0};
    image_encode(catalog, &image);
    catalog->image_bytes = catalog->measured_bytes = image.length;
    encoder_free(&image);
}

static int commit_locked(struct catalog *catalog, enum journal_claim claim)
{
    struct journal_record record = {
        .type = JOURNAL_CATALOG,
        .payload = catalog->transaction.data,
        .length = catalog->transaction.length,
    };
    if (record.length == 0)
        return 0;
    if (record.length > JOURNAL_PAYLOAD_BYTES_MAX)
        return -E2BIG;
    if (claim != JOURNAL_FOR_CLIENT && !transaction_fits(catalog))
        measure_image(catalog);
    if (!transaction_fits(catalog)) {
        log_limited(LOG_LEVEL_WARNING, "the ranks have little room left for metadata; if writes "
                                       "fail, delete snapshots or add a larger rank");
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
    /* The checkpoint may hold the change already, but not what it meant for the caches. */
    if (record->position >= catalog->saved.position &&
        !changes_apply(catalog, record->payload, record->length))
        return error_set(error, EBADMSG,
                         "the journal's record at position %" PRIu64 " does not fit the maps",
                         record->position);
    changes_announce_births(catalog, record->payload, record->length);
    return 0;
}

uint32_t catalog_new_volume_number(struct catalog *catalog)
{
    return catalog->next_volume_number++;
}

void catalog_note_volume(struct catalog *catalog, uint32_t number, const char *name,
                         uint64_t size_bytes)
{
    struct catalog_volume facts = {
        .name = (char *)name, .size_bytes = size_bytes, .created_unix_s = clock_unix_s()};
    if (!catalog_find_volume(catalog, number)) {
        random_bytes(facts.uuid, sizeof facts.uuid);
        catalog->transaction_growth = GROWTH_USUAL;
    }
    change_encode_volume(&catalog->transaction, number, &facts);
}

void catalog_note_property(struct catalog *catalog, uint32_t number, const char *key,
                           const char *value)
{
    if (*value && catalog->transaction_growth == GROWTH_NONE)
        catalog->transaction_growth = GROWTH_SLIGHT;
    change_encode_property(&catalog->transaction, number, key, value);
}

void catalog_note_copy(struct catalog *catalog, uint32_t number, uint32_t source)
{
    if (catalog->transaction_growth == GROWTH_NONE)
        catalog->transaction_growth = GROWTH_SLIGHT;
    nodes_for_each (extent, catalog_find_volume(catalog, source))
        catalog->transaction_copied_bytes += ENTRY_IMAGE_BYTES;
    CHANGE(&catalog->transaction, CHANGE_COPY, number, source);
}

void catalog_note_delete(struct catalog *catalog, uint32_t number)
{
    CHANGE(&catalog->transaction, CHANGE_DELETE, number);
}

void catalog_note_written(struct catalog *catalog, uint64_t id)
{
    uint64_t bitmap[SLAB_WORDS] = {0};
    bits_set(bitmap, slot_of(id));
    CHANGE(&catalog->transaction, CHANGE_WRITTEN, slab_number_of(id), bitmap[0], bitmap[1],
           bitmap[2], bitmap[3]);
}

void catalog_note_packed(struct catalog *catalog, uint64_t id, const struct track_place *place)
{
    uint64_t first = space_extent_offset(catalog->ranks[place->rank], 0);
    uint64_t segment = place->stored_bytes ? (place->offset - first) / SEGMENT_BYTES : 0;
    CHANGE(&catalog->transaction, CHANGE_PACKED, id, place->stored_bytes, segment / EXTENT_SEGMENTS,
           segment % EXTENT_SEGMENTS, place->checksum);
}
