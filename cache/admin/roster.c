/*
 * The volumes in service, by name. The list changes only under `admin_lock` and `volumes_lock`
 * together, so either is enough to read it.
 */
#include <stdio.h>

#include "base/clock.h"
#include "base/log.h"
#include "base/memory.h"
#include "cache/admin/admin.h"

/* A client that has sent its goodbye needs a moment to be gone. */
#define LEAVING_NS (2 * NS_PER_S)

/* The first volume whose name is not before `name`. */
static size_t place_of(const struct storage *storage, const char *name)
{
    size_t low = 0, high = storage->volume_count;
    while (low < high) {
        size_t middle = (low + high) / 2;
        if (strcmp(storage->volumes[middle]->name, name) < 0)
            low = middle + 1;
        else
            high = middle;
    }
    return low;
}

struct volume *roster_find(struct storage *storage, const char *name)
{
    size_t at = place_of(storage, name);
    return at < storage->volume_count && !strcmp(storage->volumes[at]->name, name)
               ? storage->volumes[at]
               : NULL;
}

static int no_such_volume(const char *name, struct error *error)
{
    return error_set(error, ENOENT, "there is no %s \"%.140s\"; see `volume list`",
                     strchr(name, '@') ? "snapshot" : "volume", name);
}

int roster_get(struct storage *storage, const char *name, struct volume **volume,
               struct error *error)
{
    *volume = roster_find(storage, name);
    return *volume ? 0 : no_such_volume(name, error);
}

const struct catalog_volume *origin_of(const struct storage *storage,
                                       const struct catalog_volume *map)
{
    /* The snapshot's own number is higher, so the origin's is not given out again while it lives.
     */
    const char *number = catalog_get_property(map, PROPERTY_ORIGIN);
    return number ? catalog_find_volume(storage->catalog, (uint32_t)strtoul(number, NULL, 10))
                  : NULL;
}

bool setting_is_inherited(const char *key)
{
    return !strcmp(key, "allow") || !strcmp(key, "cache") || !strncmp(key, "chap-", 5);
}

const char *property_in_force(const struct storage *storage, const struct catalog_volume *map,
                              const char *key)
{
    const struct catalog_volume *origin =
        setting_is_inherited(key) ? origin_of(storage, map) : NULL;
    return catalog_get_property(origin ? origin : map, key);
}

static const char *text_of(void *context, const char *key)
{
    const struct volume *volume = context;
    return property_in_force(volume->storage, volume->map, key);
}

static struct instance *choose_instance(struct volume *volume, const char *name)
{
    struct instance *instance = caches_find(volume->storage, name);
    if (instance)
        return instance;
    instance = volume->storage->tiers.instances[0]; /* the configuration's first is never deleted */
    if (strcmp(name, "default") != 0)
        log_limited(LOG_LEVEL_WARNING, "there is no cache instance \"%s\", so %s uses \"%s\"", name,
                    volume->name, instance->name);
    return instance;
}

void roster_refresh(struct volume *volume)
{
    SCOPED_CATALOG_READ(volume->storage->catalog);
    struct volume_settings settings = settings_read(SETTINGS_OF_VOLUME, text_of, volume).volume;

    volume->size_bytes = volume->map->size_bytes;
    volume->read_only =
        settings.read_only || volume_is_snapshot(volume) || volume->storage->salvage;
    volume->sync_always = settings.sync_always;
    volume_note_unsaved(volume);
    volume->caching = settings.caching;
    volume->codec = settings.codec;
    volume->instance = choose_instance(volume, settings.cache);

    pace_set_limits(&volume->pace, settings.requests_per_s, settings.bytes_per_s);
}

void roster_add(struct storage *storage, uint32_t number)
{
    struct volume *volume = must_calloc(1, sizeof *volume);
    volume->storage = storage;
    volume->number = number;
    volume->map = catalog_find_volume(storage->catalog, number);
    snprintf(volume->name, sizeof volume->name, "%s", volume->map->name);
    pace_init(&volume->pace, storage->scheduler);
    overlaps_init(&volume->overlaps, storage->scheduler);
    roster_refresh(volume);

    SCOPED_LOCK(&storage->volumes_lock);
    size_t at = place_of(storage, volume->name);
    storage->volumes =
        must_realloc(storage->volumes, storage->volume_count + 1, sizeof *storage->volumes);
    memmove(storage->volumes + at + 1, storage->volumes + at,
            (storage->volume_count++ - at) * sizeof *storage->volumes);
    storage->volumes[at] = volume;
}

static void free_volume(struct volume *volume)
{
    for (unsigned slot = 0; slot < THREAD_SLOTS_MAX; slot++)
        free(volume->counters[slot]);
    overlaps_destroy(&volume->overlaps);
    free(volume);
}

void roster_remove(struct volume *volume)
{
    assert_locked(&volume->storage->admin_lock);
    struct storage *storage = volume->storage;
    SCOPED_LOCK(&storage->volumes_lock);
    size_t at = place_of(storage, volume->name);
    memmove(storage->volumes + at, storage->volumes + at + 1,
            (--storage->volume_count - at) * sizeof *storage->volumes);
    free_volume(volume);
}

void roster_destroy(struct storage *storage)
{
    for (size_t i = 0; i < storage->volume_count; i++)
        free_volume(storage->volumes[i]);
    free(storage->volumes);
}

static int compare_names(const void *left, const void *right)
{
    return strcmp((*(struct volume *const *)left)->name, (*(struct volume *const *)right)->name);
}

void roster_rename(struct storage *storage)
{
    assert_locked(&storage->admin_lock);
    SCOPED_LOCK(&storage->volumes_lock);
    for (size_t i = 0; i < storage->volume_count; i++) {
        struct volume *volume = storage->volumes[i];
        if (volume->closed_off)
            snprintf(volume->name, sizeof volume->name, "%s", volume->map->name);
    }
    qsort(storage->volumes, storage->volume_count, sizeof *storage->volumes, compare_names);
}

int roster_close_off(struct volume *volume, const char *action, struct error *error)
{
    assert_locked(&volume->storage->admin_lock);
    struct storage *storage = volume->storage;
    uint64_t deadline_ns = clock_now_ns() + LEAVING_NS;

    SCOPED_LOCK(&storage->volumes_lock);
    while (volume->open_count &&
           condition_wait_until(&storage->volume_closed, &storage->volumes_lock, deadline_ns))
        continue;
    if (volume->open_count)
        return error_set(error, EBUSY,
                         "cannot %s %s while a client has it open; disconnect the client, or see "
                         "`client list` and `client drop`",
                         action, volume->name);
    volume->closed_off = true;
    while (volume->look_count)
        condition_wait(&storage->volume_closed, &storage->volumes_lock);
    return 0;
}

void roster_reopen(struct volume *volume)
{
    assert_locked(&volume->storage->admin_lock);
    SCOPED_LOCK(&volume->storage->volumes_lock);
    volume->closed_off = false;
}

struct volume *roster_look(struct storage *storage, const char *name)
{
    SCOPED_LOCK(&storage->volumes_lock);
    struct volume *volume = roster_find(storage, name);
    if (!volume || volume->closed_off)
        return NULL;
    volume->look_count++;
    return volume;
}

void roster_end_look(struct volume *volume)
{
    struct storage *storage = volume->storage;
    SCOPED_LOCK(&storage->volumes_lock);
    volume->look_count--;
    condition_broadcast(&storage->volume_closed);
}

int volume_open(struct storage *storage, const char *name, struct volume **opened)
{
    SCOPED_LOCK(&storage->volumes_lock);
    struct volume *volume = roster_find(storage, name);
    if (!volume || volume->closed_off)
        return -ENOENT;
    volume->open_count++;
    *opened = volume;
    return 0;
}

void volume_close(struct volume *volume)
{
    struct storage *storage = volume->storage;
    SCOPED_LOCK(&storage->volumes_lock);
    volume->open_count--;
    condition_broadcast(&storage->volume_closed);
}

size_t volume_list_names(struct storage *storage, struct export_name **names)
{
    SCOPED_LOCK(&storage->volumes_lock);
    *names = must_calloc(storage->volume_count, sizeof **names);
    for (size_t i = 0; i < storage->volume_count; i++)
        memcpy((*names)[i].text, storage->volumes[i]->name, EXPORT_NAME_BYTES);
    return storage->volume_count;
}

int storage_get_volume(struct storage *storage, const char *name, struct volume_status *status,
                       struct error *error)
{
    struct volume *volume = roster_look(storage, name);
    if (!volume)
        return no_such_volume(name, error);
    struct catalog_usage usage = catalog_get_usage(storage->catalog, volume->map);

    *status = (struct volume_status){
        .is_snapshot = volume_is_snapshot(volume),
        .read_only = volume->read_only,
        .created_unix_s = volume->map->created_unix_s,
        .size_bytes = volume->size_bytes,
        .mapped_bytes = min_u64(usage.mapped_bytes, volume->size_bytes),
        .used_bytes = usage.used_bytes,
        .exclusive_bytes = usage.exclusive_bytes,
    };
    if (usage.packed_bytes) {
        struct catalog_space space = catalog_get_space(storage->catalog);
        status->garbage_bytes =
            (uint64_t)((unsigned __int128)space.garbage_bytes * usage.packed_bytes /
                       max_u64(space.packed_bytes, usage.packed_bytes));
    }
    memcpy(status->name, volume->name, sizeof status->name);
    memcpy(status->cache, volume->instance->name, sizeof status->cache);
    memcpy(status->uuid, volume->map->uuid, sizeof status->uuid);
    mutex_lock(&storage->volumes_lock);
    status->open_count = volume->open_count;
    mutex_unlock(&storage->volumes_lock);
    roster_end_look(volume);
    return 0;
}
