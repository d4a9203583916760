/* Making, changing and deleting volumes. */
#include <ctype.h>
#include <stdio.h>

#include "base/memory.h"
#include "base/size.h"
#include "cache/admin/admin.h"
#include "cache/request/request.h"

/* iSCSI names are in lower case and have no '_'. */
static bool names_collide(const char *a, const char *b)
{
    for (;; a++, b++) {
        if ((*a == '_' ? '-' : tolower(*a)) != (*b == '_' ? '-' : tolower(*b)))
            return false;
        if (!*a)
            return true;
    }
}

int volume_check_new_name(struct storage *storage, const char *name, const struct volume *renamed,
                          struct error *error)
{
    if (!renamed && storage->volume_count >= STORAGE_VOLUMES_MAX)
        return error_set(error, ENOSPC, "the pool has its limit of %d volumes and snapshots",
                         STORAGE_VOLUMES_MAX);
    for (size_t i = 0; i < storage->volume_count; i++) {
        const struct volume *other = storage->volumes[i];
        if (other == renamed || !names_collide(name, other->name))
            continue;
        if (!strcmp(name, other->name))
            return error_set(error, EEXIST, "%s exists already; choose another name", name);
        return error_set(error, EEXIST,
                         "%s and %s would have the same iSCSI name; choose another name", name,
                         other->name);
    }
    return 0;
}

int volume_check_settings(struct storage *storage, struct setting_list settings,
                          struct error *error)
{
    const char *cache = setting_find(settings, "cache");
    if (settings_check(SETTINGS_OF_VOLUME, settings, error))
        return -EINVAL;
    if (cache && *cache && !caches_find(storage, cache))
        return error_set(error, ENOENT, "there is no cache instance \"%s\"; see `cache list`",
                         cache);
    return 0;
}

void volume_note_settings(struct storage *storage, uint32_t number, struct setting_list settings)
{
    for (size_t i = 0; i < settings.count; i++)
        catalog_note_property(storage->catalog, number, settings.settings[i].key,
                              settings.settings[i].value);
}

static int check_size(uint64_t *size_bytes, struct error *error)
{
    if (*size_bytes == 0 || *size_bytes > VOLUME_BYTES_MAX)
        return error_set(error, EINVAL, "a volume's size must be more than 0 and at most %s",
                         size_format(VOLUME_BYTES_MAX).text);
    *size_bytes = round_up(*size_bytes, SECTOR_BYTES);
    return 0;
}

int storage_create_volume(struct storage *storage, const char *name, uint64_t size_bytes,
                          struct setting_list settings, struct error *error)
{
    uint32_t number;
    int result;

    SCOPED_LOCK(&storage->admin_lock);
    if (name_check("volume", name, error) || check_size(&size_bytes, error) ||
        volume_check_new_name(storage, name, NULL, error) ||
        volume_check_settings(storage, settings, error))
        return -error->code;
    do {
        catalog_begin(storage->catalog);
        number = catalog_new_volume_number(storage->catalog);
        catalog_note_volume(storage->catalog, number, name, size_bytes);
        volume_note_settings(storage, number, settings);
    } while (admin_commit(storage, &result, error));
    if (result)
        return result;
    roster_add(storage, number);
    return admin_sync(storage, error);
}

static bool is_snapshot_of(const struct volume *volume, const struct volume *origin)
{
    if (!volume_is_snapshot(volume))
        return false;
    SCOPED_CATALOG_READ(volume->storage->catalog);
    return origin_of(volume->storage, volume->map) == origin->map;
}

static int check_settable(struct volume *volume, struct setting_list settings, struct error *error)
{
    SCOPED_CATALOG_READ(volume->storage->catalog);
    const struct catalog_volume *origin = origin_of(volume->storage, volume->map);

    for (size_t i = 0; volume_is_snapshot(volume) && i < settings.count; i++) {
        const char *key = settings.settings[i].key;
        if (origin && setting_is_inherited(key))
            return error_set(error, EINVAL, "a snapshot takes `%s` from its volume; set it on %s",
                             key, origin->name);
        if (!setting_is_inherited(key) && strncmp(key, "max-", 4) != 0)
            return error_set(error, EINVAL, "`%s` does not apply to a snapshot; clone it first",
                             key);
    }
    return 0;
}

int storage_set_volume(struct storage *storage, const char *name, struct setting_list settings,
                       struct error *error)
{
    struct volume *volume;
    int result;

    SCOPED_LOCK(&storage->admin_lock);
    if (roster_get(storage, name, &volume, error) ||
        volume_check_settings(storage, settings, error) || check_settable(volume, settings, error))
        return -error->code;
    do {
        catalog_begin(storage->catalog);
        volume_note_settings(storage, volume->number, settings);
    } while (admin_commit(storage, &result, error));
    if (result)
        return result;
    for (size_t i = 0; i < storage->volume_count; i++)
        if (storage->volumes[i] == volume || is_snapshot_of(storage->volumes[i], volume))
            roster_refresh(storage->volumes[i]);
    return admin_sync(storage, error);
}

static int get_volume_proper(struct storage *storage, const char *name, const char *action,
                             struct volume **volume, struct error *error)
{
    if (roster_get(storage, name, volume, error))
        return -ENOENT;
    if (volume_is_snapshot(*volume))
        return error_set(error, EINVAL, "a snapshot cannot be %s; clone it first", action);
    return 0;
}

/* A shrink leaves old data in the rest of the last track, which growing must not bring back. */
static int zero_past_end(struct volume *volume, struct error *error)
{
    struct volume_request request = {
        .operation = VOLUME_ZERO,
        .offset = volume->size_bytes,
        .length = round_up(volume->size_bytes, TRACK_BYTES) - volume->size_bytes,
    };
    int result = request_perform(volume, &request);
    return result ? error_set(error, -result, "cannot clear the end of %s: %s", volume->name,
                              strerror(-result))
                  : 0;
}

static int resize(struct storage *storage, const char *name, uint64_t size_bytes, bool *shrinks,
                  struct error *error)
{
    struct volume *volume;
    int result;

    SCOPED_LOCK(&storage->admin_lock);
    if (get_volume_proper(storage, name, "resized", &volume, error) ||
        check_size(&size_bytes, error))
        return -error->code;
    *shrinks = size_bytes < volume->size_bytes;
    if (!*shrinks && admin_await_shrink(volume, error))
        return -error->code;
    result = *shrinks ? roster_close_off(volume, "shrink", error) : zero_past_end(volume, error);
    if (result)
        return result;
    do {
        catalog_begin(storage->catalog);
        catalog_note_volume(storage->catalog, volume->number, name, size_bytes);
    } while (admin_commit(storage, &result, error));
    roster_refresh(volume);
    roster_reopen(volume);
    return result;
}

int storage_resize_volume(struct storage *storage, const char *name, uint64_t size_bytes,
                          struct error *error)
{
    bool shrinks = false;
    int result = resize(storage, name, size_bytes, &shrinks, error);
    if (result)
        return result;
    return shrinks ? admin_finish_freeing(storage, error) : admin_sync(storage, error);
}

/* The volume and its snapshots, in an array that the caller frees. */
static size_t family_of(struct volume *volume, struct volume ***family)
{
    struct storage *storage = volume->storage;
    size_t count = 0;

    *family = must_calloc(storage->volume_count, sizeof **family);
    (*family)[count++] = volume;
    for (size_t i = 0; i < storage->volume_count; i++)
        if (is_snapshot_of(storage->volumes[i], volume))
            (*family)[count++] = storage->volumes[i];
    return count;
}

static struct export_name renamed(const struct volume *volume, const char *new_name)
{
    struct export_name name;
    snprintf(name.text, sizeof name.text, "%s%s", new_name, strchrnul(volume->name, '@'));
    return name;
}

static int rename_family(struct volume **family, size_t count, const char *new_name,
                         struct error *error)
{
    struct storage *storage = family[0]->storage;
    int result;

    for (size_t i = 0; i < count; i++)
        if (volume_check_new_name(storage, renamed(family[i], new_name).text, family[i], error) ||
            roster_close_off(family[i], "rename", error))
            return -error->code;
    do {
        catalog_begin(storage->catalog);
        for (size_t i = 0; i < count; i++)
            catalog_note_volume(storage->catalog, family[i]->number,
                                renamed(family[i], new_name).text, family[i]->size_bytes);
    } while (admin_commit(storage, &result, error));
    roster_rename(storage);
    return result;
}

int storage_rename_volume(struct storage *storage, const char *name, const char *new_name,
                          struct error *error)
{
    AUTO_FREE struct volume **family = NULL;
    struct volume *volume;

    SCOPED_LOCK(&storage->admin_lock);
    if (get_volume_proper(storage, name, "renamed", &volume, error) ||
        name_check("volume", new_name, error))
        return -error->code;
    size_t count = family_of(volume, &family);
    int result = rename_family(family, count, new_name, error);
    for (size_t i = 0; i < count; i++)
        roster_reopen(family[i]);
    return result ? result : admin_sync(storage, error);
}

/* Snapshots that outlive their volume must stay as well guarded as it was. */
static int bequeath_settings(struct volume *volume, struct error *error)
{
    struct storage *storage = volume->storage;
    AUTO_FREE struct volume **family = NULL;
    size_t count = family_of(volume, &family);
    int result = 0;

    for (size_t i = 1; i < count && !result; i++)
        do {
            catalog_begin(storage->catalog);
            const struct setting_info *info;
            for (size_t at = 0; (info = setting_info_at(SETTINGS_OF_VOLUME, at)); at++) {
                const char *value = catalog_get_property(volume->map, info->key);
                if (setting_is_inherited(info->key) &&
                    (value || catalog_get_property(family[i]->map, info->key)))
                    catalog_note_property(storage->catalog, family[i]->number, info->key,
                                          value ? value : "");
            }
        } while (admin_commit(storage, &result, error));
    return result;
}

static int delete_volume(struct storage *storage, const char *name, struct error *error)
{
    struct volume *volume;

    SCOPED_LOCK(&storage->admin_lock);
    if (roster_get(storage, name, &volume, error) || roster_close_off(volume, "delete", error))
        return -error->code;
    int result = bequeath_settings(volume, error);
    if (!result)
        do {
            catalog_begin(storage->catalog);
            catalog_note_delete(storage->catalog, volume->number);
        } while (admin_commit(storage, &result, error));
    if (result) {
        roster_reopen(volume);
        return result;
    }
    roster_remove(volume);
    return 0;
}

int storage_delete_volume(struct storage *storage, const char *name, struct error *error)
{
    int result = delete_volume(storage, name, error);
    return result ? result : admin_finish_freeing(storage, error);
}
