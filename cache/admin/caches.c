/*
 * Cache instances and the journal's settings. Both come from the configuration, and live changes
 * are properties of the pool:
 *
 *     cache/NAME          the instance was made live
 *     cache/NAME/KEY      "CONFIGURED\nVALUE": the value, and what the configuration said then
 *     journal//KEY        the same
 */
#include <stdio.h>

#include "base/memory.h"
#include "cache/admin/admin.h"
#include "cache/modified/write_queue.h"

#define INSTANCE_PREFIX "cache/"

/* The holder of some settings: an instance, or the journal. */
struct holder {
    struct storage *storage;
    enum setting_scope scope;
    const char *name;
};

struct property_key {
    char text[2 * NAME_BYTES];
};

/* With `key` NULL, that of the instance itself. */
static struct property_key key_of(const struct holder *holder, const char *key)
{
    struct property_key result;
    snprintf(result.text, sizeof result.text, "%s%s%s%s",
             holder->scope == SETTINGS_OF_CACHE ? INSTANCE_PREFIX : "journal/", holder->name,
             key ? "/" : "", key ? key : "");
    return result;
}

static const struct catalog_volume *pool_properties(const struct storage *storage)
{
    return catalog_find_volume(storage->catalog, CATALOG_POOL_VOLUME);
}

static const struct cache_config *find_configured(const struct storage *storage, const char *name)
{
    for (unsigned i = 0; i < storage->config->cache_count; i++)
        if (!strcmp(storage->config->caches[i].name, name))
            return &storage->config->caches[i];
    return NULL;
}

static const char *configured_text(const struct holder *holder, const char *key)
{
    const struct cache_config *cache = find_configured(holder->storage, holder->name);
    const char *text = holder->scope == SETTINGS_OF_JOURNAL
                           ? setting_find(holder->storage->config->journal_settings, key)
                       : cache ? setting_find(cache->settings, key)
                               : NULL;
    return text ? text : "";
}

/* NULL if there is no live change, or the configuration has overtaken it. */
static const char *live_text(const struct holder *holder, const char *key)
{
    const char *live =
        catalog_get_property(pool_properties(holder->storage), key_of(holder, key).text);
    const char *configured = configured_text(holder, key);
    size_t length = strlen(configured);
    return live && !strncmp(live, configured, length) && live[length] == '\n' ? live + length + 1
                                                                              : NULL;
}

static const char *text_in_force(void *holder, const char *key)
{
    const char *live = live_text(holder, key);
    return live ? live : configured_text(holder, key);
}

static union settings read_settings(struct holder holder)
{
    SCOPED_CATALOG_READ(holder.storage->catalog);
    return settings_read(holder.scope, text_in_force, &holder);
}

static struct holder holder_of_instance(struct storage *storage, const char *name)
{
    return (struct holder){storage, SETTINGS_OF_CACHE, name};
}

static struct holder holder_of_journal(struct storage *storage)
{
    return (struct holder){storage, SETTINGS_OF_JOURNAL, ""};
}

char *storage_get_setting(struct storage *storage, enum setting_scope scope, const char *name,
                          const char *key)
{
    const struct setting_info *info = setting_info_of(scope, key);
    struct volume *volume = scope == SETTINGS_OF_VOLUME ? roster_look(storage, name) : NULL;
    struct holder holder = scope == SETTINGS_OF_JOURNAL ? holder_of_journal(storage)
                                                        : holder_of_instance(storage, name);

    catalog_read_lock(storage->catalog);
    const char *text = scope != SETTINGS_OF_VOLUME ? text_in_force(&holder, key)
                       : volume                    ? property_in_force(storage, volume->map, key)
                                                   : NULL;
    if (volume && volume_is_snapshot(volume) && !strcmp(key, "read-only"))
        text = "yes";
    char *copy = must_strdup(text && *text ? text : info ? info->fallback : "");
    catalog_read_unlock(storage->catalog);
    if (volume)
        roster_end_look(volume);
    return copy;
}

struct instance *caches_find(struct storage *storage, const char *name)
{
    instances_for_each (instance, &storage->tiers)
        if (!strcmp(instance->name, name))
            return instance;
    return NULL;
}

static unsigned free_slot(const struct storage *storage)
{
    unsigned slot = 0;
    while (slot < STORAGE_CACHES_MAX && storage->tiers.instances[slot])
        slot++;
    return slot;
}

static void fill_slot(struct storage *storage, unsigned slot, struct instance *instance)
{
    assert_locked(&storage->tiers.logs_lock);
    catalog_write_lock(storage->catalog);
    storage->tiers.instances[slot] = instance;
    storage->tiers.instance_slots = (unsigned)max_u64(storage->tiers.instance_slots, slot + 1);
    catalog_write_unlock(storage->catalog);
}

static void add_instance(struct storage *storage, const char *name, bool log_starts_empty)
{
    unsigned slot = free_slot(storage);
    if (caches_find(storage, name) || slot == STORAGE_CACHES_MAX)
        return;
    struct instance_settings settings = read_settings(holder_of_instance(storage, name)).instance;
    struct instance *instance = instance_create(&storage->tiers, name, slot, &settings);

    SCOPED_LOCK(&storage->tiers.logs_lock);
    instance_open_log(instance, &settings, log_starts_empty);
    instance_configure(instance, &settings);
    fill_slot(storage, slot, instance);
}

void caches_load(struct storage *storage, bool logs_start_empty)
{
    const struct catalog_volume *pool = pool_properties(storage);

    for (unsigned i = 0; i < storage->config->cache_count; i++)
        add_instance(storage, storage->config->caches[i].name, logs_start_empty);
    if (storage->config->cache_count == 0)
        add_instance(storage, "default", logs_start_empty);
    for (size_t i = 0; i < pool->property_count; i++) {
        const char *key = pool->properties[i].key;
        if (!strncmp(key, INSTANCE_PREFIX, strlen(INSTANCE_PREFIX)) &&
            !strchr(key + strlen(INSTANCE_PREFIX), '/'))
            add_instance(storage, key + strlen(INSTANCE_PREFIX), logs_start_empty);
    }
}

void caches_refresh(struct storage *storage)
{
    struct journal_settings journal = read_settings(holder_of_journal(storage)).journal;
    struct write_cache *cache = storage->tiers.write_cache;

    write_cache_set_limit(cache, journal_ring_bytes(storage->journal),
                          journal.modified_limit_bytes);
    for (unsigned i = 0; i < cache->queue_count; i++)
        write_queue_configure(write_queue_of(cache, i), &journal.policies);

    SCOPED_LOCK(&storage->tiers.logs_lock);
    instances_for_each (instance, &storage->tiers) {
        union settings settings = read_settings(holder_of_instance(storage, instance->name));
        instance_configure(instance, &settings.instance);
    }
}

/* Removes the holder's live changes: all of them, or those that no longer count. */
static void note_forgetting(struct holder holder, bool all)
{
    const struct setting_info *info;
    for (size_t at = 0; (info = setting_info_at(holder.scope, at)); at++) {
        struct property_key key = key_of(&holder, info->key);
        if (catalog_get_property(pool_properties(holder.storage), key.text) &&
            (all || !live_text(&holder, info->key)))
            catalog_note_property(holder.storage->catalog, CATALOG_POOL_VOLUME, key.text, "");
    }
}

int caches_forget_overtaken(struct storage *storage, struct error *error)
{
    int result;
    do {
        catalog_begin(storage->catalog);
        note_forgetting(holder_of_journal(storage), false);
        instances_for_each (instance, &storage->tiers)
            note_forgetting(holder_of_instance(storage, instance->name), false);
    } while (admin_commit(storage, &result, error));
    return result;
}

static int store_settings(struct holder holder, struct setting_list settings, bool is_new,
                          struct error *error)
{
    struct catalog *catalog = holder.storage->catalog;
    int result;
    do {
        catalog_begin(catalog);
        if (is_new) {
            note_forgetting(holder, true);
            catalog_note_property(catalog, CATALOG_POOL_VOLUME, key_of(&holder, NULL).text, "live");
        }
        for (size_t i = 0; i < settings.count; i++) {
            const struct setting *setting = &settings.settings[i];
            AUTO_FREE char *text =
                must_asprintf("%s\n%s", configured_text(&holder, setting->key), setting->value);
            catalog_note_property(catalog, CATALOG_POOL_VOLUME, key_of(&holder, setting->key).text,
                                  *setting->value ? text : "");
        }
    } while (admin_commit(holder.storage, &result, error));
    return result;
}

int storage_set_journal(struct storage *storage, struct setting_list settings, struct error *error)
{
    SCOPED_LOCK(&storage->admin_lock);
    if (settings_check(SETTINGS_OF_JOURNAL, settings, error) ||
        store_settings(holder_of_journal(storage), settings, false, error))
        return -error->code;
    caches_refresh(storage);
    return admin_sync(storage, error);
}

static int get_instance(struct storage *storage, const char *name, struct instance **instance,
                        struct error *error)
{
    *instance = caches_find(storage, name);
    return *instance ? 0
                     : error_set(error, ENOENT,
                                 "there is no cache instance \"%.80s\"; see `cache list`", name);
}

/* The old log's devices may be in the new one, so it is gone before that opens. */
static int replace_log(struct storage *storage, struct instance *instance,
                       const struct log_config *log, bool force, struct error *error)
{
    union settings settings = read_settings(holder_of_instance(storage, instance->name));
    int result = pool_set_log(storage->pool, log, force, error);
    if (result)
        return result;

    SCOPED_LOCK(&storage->tiers.logs_lock);
    struct stride_log *old = instance_detach_log(instance);
    if (old)
        stride_log_abandon(old);
    pool_release_old_logs(storage->pool);
    instance_open_log(instance, &settings.instance, true);
    return 0;
}

int storage_set_cache(struct storage *storage, const char *name, struct setting_list settings,
                      const struct log_config *log, bool force, struct error *error)
{
    struct instance *instance;

    SCOPED_LOCK(&storage->admin_lock);
    if (get_instance(storage, name, &instance, error) ||
        settings_check(SETTINGS_OF_CACHE, settings, error) ||
        (log && replace_log(storage, instance, log, force, error)) ||
        store_settings(holder_of_instance(storage, name), settings, false, error))
        return -error->code;
    caches_refresh(storage);
    return admin_sync(storage, error);
}

int storage_create_cache(struct storage *storage, const char *name, struct setting_list settings,
                         const struct log_config *log, bool force, struct error *error)
{
    SCOPED_LOCK(&storage->admin_lock);
    if (name_check("cache instance", name, error) ||
        settings_check(SETTINGS_OF_CACHE, settings, error))
        return -EINVAL;
    if (caches_find(storage, name))
        return error_set(error, EEXIST, "cache instance %s exists already", name);
    if (free_slot(storage) == STORAGE_CACHES_MAX)
        return error_set(error, ENOSPC, "the pool has its limit of %d cache instances",
                         STORAGE_CACHES_MAX);
    if ((log && pool_set_log(storage->pool, log, force, error)) ||
        store_settings(holder_of_instance(storage, name), settings, true, error))
        return -error->code;
    pool_release_old_logs(storage->pool);
    add_instance(storage, name, true);
    for (size_t i = 0; i < storage->volume_count; i++)
        roster_refresh(storage->volumes[i]); /* some may have been waiting for this name */
    admin_checkpoint(storage); /* a log stays warm only if its instance is known before replay */
    return admin_sync(storage, error);
}

static int check_deletable(struct storage *storage, struct instance *instance, struct error *error)
{
    if (instance->slot == 0 || find_configured(storage, instance->name))
        return error_set(error, EINVAL,
                         "cache instance %s comes from the configuration; remove it there",
                         instance->name);
    for (size_t i = 0; i < storage->volume_count; i++)
        if (storage->volumes[i]->instance == instance)
            return error_set(error, EBUSY,
                             "%s uses cache instance %s; move it with `volume set NAME cache=...`",
                             storage->volumes[i]->name, instance->name);
    return 0;
}

/* Its RAM goes back to the system now, and the rest at the stop. */
static void retire(struct storage *storage, struct instance *instance)
{
    struct instance_settings none = {0};

    SCOPED_LOCK(&storage->tiers.logs_lock);
    instance_configure(instance, &none);
    fill_slot(storage, instance->slot, NULL);
    instance_drop(instance); /* writes no longer reach it, so its stages must not install */
    list_append(&storage->retired_instances, &instance->retired);
}

int storage_delete_cache(struct storage *storage, const char *name, struct error *error)
{
    struct holder holder = holder_of_instance(storage, name);
    struct log_config no_log = {0};
    struct instance *instance;
    int result;

    SCOPED_LOCK(&storage->admin_lock);
    snprintf(no_log.name, sizeof no_log.name, "%s", name);
    if (get_instance(storage, name, &instance, error) ||
        check_deletable(storage, instance, error) ||
        (instance->log && replace_log(storage, instance, &no_log, false, error)))
        return -error->code;
    do {
        catalog_begin(storage->catalog);
        note_forgetting(holder, true);
        catalog_note_property(storage->catalog, CATALOG_POOL_VOLUME, key_of(&holder, NULL).text,
                              "");
    } while (admin_commit(storage, &result, error));
    if (result)
        return result;
    retire(storage, instance);
    admin_checkpoint(storage);
    return admin_sync(storage, error);
}

int storage_drop_cache(struct storage *storage, const char *name, struct error *error)
{
    struct instance *instance;

    SCOPED_LOCK(&storage->admin_lock);
    if (get_instance(storage, name, &instance, error))
        return -ENOENT;
    SCOPED_LOCK(&storage->tiers.logs_lock);
    instance_drop(instance);
    return 0;
}
