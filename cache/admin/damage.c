#include "cache/admin/damage.h"

#include <assert.h>

#include "base/clock.h"
#include "base/memory.h"
#include "cache/admin/admin.h"
#include "cache/modified/write_queue.h"

#define CENSUS_NS_PER_PLACE (100 * NS_PER_US)
#define RETRY_NS_MAX (5 * NS_PER_S)
#define SILENCE_MS_MAX 2000
/* In one hold of the catalog's lock: tracks that are passed over, and tracks that are examined. */
#define SLICE_TRACKS (64ULL * EXTENT_TRACKS)
#define SLICE_LOOKS 256

struct damage_census {
    _Atomic size_t next_retry; /* so that commands in a row try all places */

    struct mutex lock; /* guards the rest; taken before the catalog's */
    uint64_t due_ns;
    struct {
        uint64_t lost, disputed;
    } blocks[POOL_RANKS_MAX];
};

struct damage_census *damage_census_create(void)
{
    struct damage_census *census = must_calloc(1, sizeof *census);
    mutex_init_long(&census->lock);
    return census;
}

void damage_census_destroy(struct damage_census *census)
{
    mutex_destroy(&census->lock);
    free(census);
}

static void take_census(struct storage *storage)
{
    struct damage_census *census = storage->census;
    AUTO_FREE struct damaged_place *places = NULL;
    size_t count = sums_list_damage(storage->sums, &places);

    memset(census->blocks, 0, sizeof census->blocks);
    for (const struct damaged_place *place = places; place < places + count; place++) {
        census->blocks[place->rank].lost += (unsigned)__builtin_popcount(place->lost);
        census->blocks[place->rank].disputed += (unsigned)__builtin_popcount(place->disputed);
    }
    census->due_ns = clock_now_ns() + count * CENSUS_NS_PER_PLACE;
}

void damage_report(struct storage *storage, unsigned rank, struct stats_sink *sink)
{
    struct damage_census *census = storage->census;

    mutex_lock(&census->lock);
    if (clock_now_ns() >= census->due_ns)
        take_census(storage);
    uint64_t lost = census->blocks[rank].lost, disputed = census->blocks[rank].disputed;
    mutex_unlock(&census->lock);
    stats_gauge(sink, "unreadable_bytes", lost * SEGMENT_BYTES);
    stats_gauge(sink, "disputed_bytes", disputed * SEGMENT_BYTES);
}

/* Returns how many lost blocks it has not tried. */
static uint64_t read_lost_again(struct storage *storage)
{
    AUTO_FREE struct damaged_place *places = NULL;
    size_t count = sums_list_damage(storage->sums, &places), first = storage->census->next_retry;
    uint64_t end_ns = clock_now_ns() + RETRY_NS_MAX, untried = 0;

    for (size_t i = first; i < first + count; i++) {
        const struct damaged_place *place = &places[i % count];
        struct write_queue *queue = write_queue_of(storage->tiers.write_cache, place->rank);
        if (!place->lost)
            continue;
        if (clock_now_ns() > end_ns || scheduler_is_interrupted(storage->scheduler) ||
            rank_is_failed(queue->rank) || write_queue_silence_ms(queue) > SILENCE_MS_MAX) {
            untried += (unsigned)__builtin_popcount(place->lost);
            continue;
        }
        store_read_lost_again(storage->store, place);
        storage->census->next_retry = (i + 1) % count;
    }
    return untried;
}

struct search {
    struct storage *storage;
    struct damaged_place *places;
    size_t place_count;
    struct damage_list *list;

    /*
     * The volume before this one, and its ranges that are not yet passed. Snapshots follow their
     * volume and share most of it, so only the tracks that differ or were damaged need a look.
     */
    struct volume *previous;
    size_t previous_next, previous_end;
};

/* What a read of the id would meet: sectors that are modified come from the journal. */
static struct track_damage damage_through(const struct search *search, uint64_t id)
{
    struct storage *storage = search->storage;
    uint64_t bottom = id;

    for (uint64_t base; (base = catalog_locate(storage->catalog, bottom).base) != TRACK_ID_NONE;)
        bottom = base;
    struct track_damage damage =
        store_damage_of(storage->store, bottom, search->places, search->place_count);
    for (; id != TRACK_ID_NONE && (damage.lost || damage.disputed);
         id = catalog_locate(storage->catalog, id).base) {
        sector_mask modified = write_cache_modified_sectors(storage->tiers.write_cache, id);
        damage.lost &= ~modified;
        damage.disputed &= ~modified;
    }
    return damage;
}

static void add_range(struct search *search, const struct volume *volume, uint64_t offset,
                      uint64_t length, bool is_lost)
{
    struct damage_list *list = search->list;
    struct damaged_range *last =
        list->count > search->previous_end ? &list->ranges[list->count - 1] : NULL;

    if (last && last->offset + last->length == offset && last->is_lost == is_lost) {
        last->length += length;
        return;
    }
    list->is_cut_short |= list->count == DAMAGE_RANGES_MAX;
    if (list->is_cut_short)
        return;
    assert(list->ranges);
    struct damaged_range *range = &list->ranges[list->count++];
    *range = (struct damaged_range){.offset = offset, .length = length, .is_lost = is_lost};
    memcpy(range->volume, volume->name, sizeof range->volume);
}

static void examine_track(struct search *search, const struct volume *volume, uint64_t track)
{
    uint64_t id = catalog_find_track(volume->map, track);
    if (id == TRACK_ID_NONE)
        return;
    struct track_damage damage = damage_through(search, id);

    while (damage.lost || damage.disputed) {
        bool is_lost = sectors_first(damage.lost) < sectors_first(damage.disputed);
        struct sector_run run = {0};
        sectors_take_run(is_lost ? &damage.lost : &damage.disputed, &run);
        uint64_t offset = track * TRACK_BYTES + (uint64_t)run.first * SECTOR_BYTES;
        if (offset < volume->map->size_bytes)
            add_range(search, volume, offset,
                      min_u64((uint64_t)run.count * SECTOR_BYTES, volume->map->size_bytes - offset),
                      is_lost);
    }
}

/* The first track in [track, end) that may be damaged, or `end`. */
static uint64_t next_suspect(struct search *search, const struct volume *volume, uint64_t track,
                             uint64_t end)
{
    const struct catalog_volume *previous = search->previous ? search->previous->map : NULL;

    /* Its list tells nothing of what lies past its own end. */
    if (!previous || end * TRACK_BYTES > previous->size_bytes)
        return catalog_find_difference(volume->map, NULL, track, end, true);
    for (; search->previous_next < search->previous_end; search->previous_next++) {
        const struct damaged_range *range = &search->list->ranges[search->previous_next];
        if (range->offset + range->length > track * TRACK_BYTES) {
            end = clamp_u64(range->offset / TRACK_BYTES, track, end);
            break;
        }
    }
    return track < end ? catalog_find_difference(volume->map, previous, track, end, true) : end;
}

/* Returns the track at which the next slice begins. */
static uint64_t examine_slice(struct search *search, const struct volume *volume, uint64_t track,
                              uint64_t end)
{
    SCOPED_CATALOG_READ(search->storage->catalog);
    for (unsigned looks = 0; looks < SLICE_LOOKS && track < end; looks++) {
        track = next_suspect(search, volume, track, end);
        if (track < end)
            examine_track(search, volume, track++);
    }
    return track;
}

/* Takes over the caller's look at the volume. */
static void examine_volume(struct search *search, struct volume *volume)
{
    uint64_t end = divide_up(volume->size_bytes, TRACK_BYTES);

    for (uint64_t track = 0; track < end && !search->list->is_cut_short &&
                             !scheduler_is_interrupted(search->storage->scheduler);)
        track = examine_slice(search, volume, track, min_u64(end, track + SLICE_TRACKS));
    if (search->previous)
        roster_end_look(search->previous);
    search->previous = volume;
    search->previous_next = search->previous_end;
    search->previous_end = search->list->count;
}

int storage_list_damage(struct storage *storage, const char *name, struct damage_list *list,
                        struct error *error)
{
    struct search search = {.storage = storage, .list = list};
    AUTO_FREE struct export_name *names = NULL;
    struct volume_status status;

    *list = (struct damage_list){0};
    if (name && storage_get_volume(storage, name, &status, error))
        return -error->code;
    list->untried_blocks = read_lost_again(storage);
    search.place_count = sums_list_damage(storage->sums, &search.places);
    size_t count = search.place_count ? volume_list_names(storage, &names) : 0;
    list->ranges = must_calloc(count ? DAMAGE_RANGES_MAX : 1, sizeof *list->ranges);
    for (size_t i = 0; i < count && !list->is_cut_short; i++) {
        struct volume *volume =
            !name || !strcmp(name, names[i].text) ? roster_look(storage, names[i].text) : NULL;
        if (volume)
            examine_volume(&search, volume);
    }
    if (search.previous)
        roster_end_look(search.previous);
    free(search.places);
    return scheduler_is_interrupted(storage->scheduler)
               ? error_set(error, ESHUTDOWN, "the server is stopping")
               : 0;
}
