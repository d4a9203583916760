/*
 * Snapshots, clones and rollbacks. Each is one record that shares a map. Modified data needs no
 * care: it belongs to its track id, and is destaged there whoever holds the id.
 */
#include <stdio.h>

#include "base/memory.h"
#include "cache/admin/admin.h"

struct shot {
    struct volume *volume;
    struct export_name name;
    uint32_t number;
};

static int prepare_shots(struct storage *storage, const char *const *names, size_t count,
                         const char *snapshot, struct shot *shots, struct error *error)
{
    if (name_check("snapshot", snapshot, error))
        return -EINVAL;
    if (storage->volume_count + count > STORAGE_VOLUMES_MAX)
        return error_set(error, ENOSPC, "the pool has its limit of %d volumes and snapshots",
                         STORAGE_VOLUMES_MAX);
    for (size_t i = 0; i < count; i++) {
        if (roster_get(storage, names[i], &shots[i].volume, error))
            return -ENOENT;
        if (volume_is_snapshot(shots[i].volume))
            return error_set(error, EINVAL, "%s is a snapshot already; clone it first", names[i]);
        for (size_t earlier = 0; earlier < i; earlier++)
            if (shots[earlier].volume == shots[i].volume)
                return error_set(error, EINVAL, "%s is named twice", names[i]);
        snprintf(shots[i].name.text, sizeof shots[i].name.text, "%s@%s", names[i], snapshot);
        if (volume_check_new_name(storage, shots[i].name.text, NULL, error))
            return -error->code;
    }
    return 0;
}

static uint32_t note_copy_of(const struct volume *source, const char *name)
{
    struct catalog *catalog = source->storage->catalog;
    uint32_t number = catalog_new_volume_number(catalog);
    catalog_note_volume(catalog, number, name, source->size_bytes);
    catalog_note_copy(catalog, number, source->number);
    return number;
}

int storage_snapshot_volumes(struct storage *storage, const char *const *names, size_t count,
                             const char *snapshot, struct error *error)
{
    AUTO_FREE struct shot *shots = must_calloc(count, sizeof *shots);

    SCOPED_LOCK(&storage->admin_lock);
    int result = prepare_shots(storage, names, count, snapshot, shots, error);
    if (result)
        return result;
    do {
        catalog_begin(storage->catalog);
        for (struct shot *shot = shots; shot < shots + count; shot++) {
            char origin[16];
            snprintf(origin, sizeof origin, "%u", shot->volume->number);
            shot->number = note_copy_of(shot->volume, shot->name.text);
            catalog_note_property(storage->catalog, shot->number, PROPERTY_ORIGIN, origin);
        }
    } while (admin_commit(storage, &result, error));
    if (result)
        return result;
    for (size_t i = 0; i < count; i++)
        roster_add(storage, shots[i].number);
    return admin_sync(storage, error);
}

static int get_snapshot(struct storage *storage, const char *name, struct volume **snapshot,
                        struct error *error)
{
    *snapshot = NULL;
    if (!strchr(name, '@'))
        return error_set(error, EINVAL, "\"%.140s\" is no snapshot; write it as NAME@SNAPSHOT",
                         name);
    return roster_get(storage, name, snapshot, error);
}

/* A clone starts out set up and guarded like the volume that it comes from, but writable. */
static void note_inherited_settings(struct volume *snapshot, uint32_t number)
{
    struct storage *storage = snapshot->storage;
    const struct catalog_volume *origin = origin_of(storage, snapshot->map);
    const struct setting_info *info;

    for (size_t at = 0; (info = setting_info_at(SETTINGS_OF_VOLUME, at)); at++) {
        const char *value = catalog_get_property(origin ? origin : snapshot->map, info->key);
        if (value && strcmp(info->key, "read-only") != 0)
            catalog_note_property(storage->catalog, number, info->key, value);
    }
}

int storage_clone_volume(struct storage *storage, const char *snapshot, const char *new_name,
                         struct setting_list settings, struct error *error)
{
    struct volume *source;
    uint32_t number;
    int result;

    SCOPED_LOCK(&storage->admin_lock);
    if (get_snapshot(storage, snapshot, &source, error) || name_check("volume", new_name, error) ||
        volume_check_new_name(storage, new_name, NULL, error) ||
        volume_check_settings(storage, settings, error))
        return -error->code;
    do {
        catalog_begin(storage->catalog);
        number = note_copy_of(source, new_name);
        note_inherited_settings(source, number);
        volume_note_settings(storage, number, settings);
    } while (admin_commit(storage, &result, error));
    if (result)
        return result;
    roster_add(storage, number);
    return admin_sync(storage, error);
}

static int get_origin(struct volume *snapshot, struct volume **volume, struct error *error)
{
    SCOPED_CATALOG_READ(snapshot->storage->catalog);
    const struct catalog_volume *origin = origin_of(snapshot->storage, snapshot->map);
    *volume = NULL;
    if (!origin)
        return error_set(error, ENOENT, "the volume of %s has been deleted; clone the snapshot",
                         snapshot->name);
    return roster_get(snapshot->storage, origin->name, volume, error);
}

static int roll_back(struct storage *storage, const char *snapshot, struct error *error)
{
    struct volume *source, *volume;
    int result;

    SCOPED_LOCK(&storage->admin_lock);
    if (get_snapshot(storage, snapshot, &source, error) || get_origin(source, &volume, error) ||
        admin_await_shrink(volume, error) || roster_close_off(volume, "roll back", error))
        return -error->code;
    do {
        catalog_begin(storage->catalog);
        catalog_note_volume(storage->catalog, volume->number, volume->name, source->size_bytes);
        catalog_note_copy(storage->catalog, volume->number, source->number);
    } while (admin_commit(storage, &result, error));
    roster_refresh(volume);
    roster_reopen(volume);
    return result;
}

int storage_rollback_volume(struct storage *storage, const char *snapshot, struct error *error)
{
    int result = roll_back(storage, snapshot, error);
    return result ? result : admin_finish_freeing(storage, error);
}
