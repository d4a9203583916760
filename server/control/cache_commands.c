/* The commands for cache instances and the journal. */
#include <string.h>

#include "base/memory.h"
#include "server/config/values.h"
#include "server/control/call.h"

static void describe_cache(json_t *record, const struct cache_status *cache)
{
    uint64_t read_bytes = cache->ram_hit_bytes + cache->ssd_hit_bytes + cache->miss_bytes;
    record_put_text(record, "name", cache->name);
    record_put_number(record, "volumes", cache->volume_count);
    record_put_number(record, "ram_bytes", cache->ram_bytes);
    record_put_number(record, "ram_used_bytes", cache->ram_used_bytes);
    record_put_ratio(record, "ram_hits_percent", cache->ram_hit_bytes, read_bytes, 100);
    record_put_text(record, "raid", cache->log_device_count ? raid_name(cache->log_level) : NULL);
    record_put_number(record, "log_bytes", cache->log_bytes);
    record_put_number(record, "log_used_bytes", cache->log_used_bytes);
    record_put_ratio(record, "log_hits_percent", cache->ssd_hit_bytes, read_bytes, 100);
    record_put_number(record, "log_errors", cache->log_errors);
    describe_members(record_put_list(record, "devices"), cache->log_devices,
                     cache->log_device_count);
}

void describe_caches(struct storage *storage, json_t *list)
{
    struct cache_status *caches;
    size_t count = storage_list_caches(storage, &caches);
    for (size_t i = 0; i < count; i++)
        describe_cache(record_append(list), &caches[i]);
    free(caches);
}

static int find_cache(struct call *call, struct cache_status *cache)
{
    struct cache_status *caches;
    size_t count = storage_list_caches(call->storage, &caches), at = 0;
    while (at < count && strcmp(caches[at].name, call->arguments[0]) != 0)
        at++;
    if (at < count)
        *cache = caches[at];
    free(caches);
    if (at < count)
        return 0;
    return error_set(&call->error, ENOENT, "there is no cache \"%.64s\"; `cache list` shows them",
                     call->arguments[0]);
}

int command_cache_list(struct call *call)
{
    json_t *list = record_put_list(call->data, "caches");
    describe_caches(call->storage, list);
    record_write_table(call->text, list,
                       "name volumes ram_bytes ram_used_bytes ram_hits_percent log_bytes "
                       "log_used_bytes log_hits_percent");
    return 0;
}

int command_cache_show(struct call *call)
{
    struct cache_status cache;
    int result = find_cache(call, &cache);
    if (result)
        return result;
    describe_cache(call->data, &cache);
    call_put_settings(call, SETTINGS_OF_CACHE, cache.name);
    record_write(call->text, call->data);
    return 0;
}

struct cache_change {
    struct call_settings settings;
    struct log_config log;
    bool has_devices, has_level, force;
};

static int take_word(struct call *call, const char *word, struct cache_change *change)
{
    const char *devices = call_value_of(word, "devices"), *level = call_value_of(word, "raid");
    if (!strcmp(word, "force")) {
        change->force = true;
        return 0;
    }
    if (level) {
        change->has_level = true;
        return raid_parse(*level ? level : "raid0", &change->log.level, &call->error);
    }
    if (devices) {
        change->has_devices = true;
        return call_add_devices(call, devices, &change->log.devices);
    }
    /* "devices=a b", as the config file has it, reaches us as two words. */
    if (change->has_devices && !strchr(word, '='))
        return call_add_devices(call, word, &change->log.devices);
    return call_add_setting(call, SETTINGS_OF_CACHE, word, &change->settings);
}

/* What the request leaves out of the log stays as `now` has it. */
static int take_change(struct call *call, const struct cache_status *now,
                       struct cache_change *change)
{
    struct path_list *devices = &change->log.devices;
    snprintf(change->log.name, NAME_BYTES, "%s", call->arguments[0]);
    change->log.level = now->log_device_count ? now->log_level : RAID_0;

    for (size_t i = 1; i < call->count; i++) {
        int result = take_word(call, call->arguments[i], change);
        if (result)
            return result;
    }
    if (change->has_level && !change->has_devices) {
        if (!now->log_device_count)
            return error_set(&call->error, EINVAL, "raid= needs devices= for the stride log too");
        devices->paths = must_calloc(now->log_device_count, sizeof *devices->paths);
        for (; devices->count < now->log_device_count; devices->count++)
            devices->paths[devices->count] = must_strdup(now->log_devices[devices->count].path);
        change->has_devices = true;
    }
    if (change->log.level == RAID_JBOD)
        return error_set(&call->error, EINVAL, "a stride log cannot be jbod; use raid0");
    if (devices->count && raid_check_members(change->log.level, devices->count, &call->error))
        return error_prefix(&call->error, "give other devices= or another raid=");
    return 0;
}

static int change_cache(struct call *call, const struct cache_status *now, bool create)
{
    const char *name = call->arguments[0];
    struct cache_change change = {0};

    int result = take_change(call, now, &change);
    const struct log_config *log = change.has_devices ? &change.log : NULL;
    if (!result)
        result = (create ? storage_create_cache : storage_set_cache)(
            call->storage, name, change.settings.list, log, change.force, &call->error);
    if (!result) {
        AUTO_FREE char *text = call_settings_text(SETTINGS_OF_CACHE, &change.settings);
        char devices[64] = "";
        if (log && log->devices.count)
            snprintf(devices, sizeof devices, " a %s stride log on %u device%s",
                     raid_name(log->level), log->devices.count, log->devices.count > 1 ? "s" : "");
        else if (log)
            snprintf(devices, sizeof devices, " no stride log");
        call_say(call, "%s cache %s%s%s%s%s", create ? "created" : "changed", name,
                 *text || log ? ":" : "", text, *text && log ? "," : "", devices);
    }
    path_list_free(&change.log.devices);
    return result;
}

int command_cache_create(struct call *call)
{
    static const struct cache_status none;
    int result = value_check_name(call->arguments[0], &call->error);
    return result ? result : change_cache(call, &none, true);
}

int command_cache_set(struct call *call)
{
    struct cache_status cache;
    int result = find_cache(call, &cache);
    return result ? result : change_cache(call, &cache, false);
}

int command_cache_delete(struct call *call)
{
    int result = storage_delete_cache(call->storage, call->arguments[0], &call->error);
    return result ? result : call_say(call, "deleted cache %s", call->arguments[0]);
}

int command_cache_drop(struct call *call)
{
    int result = storage_drop_cache(call->storage, call->arguments[0], &call->error);
    return result ? result
                  : call_say(call, "dropped the clean data of cache %s", call->arguments[0]);
}

void describe_journal(struct storage *storage, json_t *record)
{
    struct storage_status status;
    struct pool_status pool;
    bool whole = true;

    storage_get_status(storage, &status);
    pool_get_status(storage_pool(storage), &pool);
    for (unsigned i = 0; i < pool.journal_mirror_count; i++)
        whole &= pool.journal_mirrors[i].state == MEMBER_OK;
    record_put_text(record, "state", status.journal_failed ? "failed" : whole ? "ok" : "degraded");
    record_put_number(record, "size_bytes", status.journal_bytes);
    record_put_number(record, "modified_bytes", status.modified_bytes);
    record_put_number(record, "limit_bytes", status.modified_limit_bytes);
    record_put_ratio(record, "fill_percent", status.modified_bytes, status.modified_limit_bytes,
                     100);
    record_put_flag(record, "drained", status.drained);
    describe_members(record_put_list(record, "devices"), pool.journal_mirrors,
                     pool.journal_mirror_count);
}

int command_journal_show(struct call *call)
{
    describe_journal(call->storage, call->data);
    call_put_settings(call, SETTINGS_OF_JOURNAL, "");
    record_write(call->text, call->data);
    return 0;
}

int command_journal_set(struct call *call)
{
    struct call_settings settings;
    for (size_t i = 0; i < call->count; i++) {
        if (call_value_of(call->arguments[i], "size"))
            return error_set(&call->error, EINVAL,
                             "the journal's size cannot change while the server runs");
        if (call_value_of(call->arguments[i], "devices"))
            return error_set(&call->error, EINVAL,
                             "`journal add` and `journal replace` change the journal's devices");
    }
    int result = call_take_settings(call, SETTINGS_OF_JOURNAL, 0, &settings);
    if (!result)
        result = storage_set_journal(call->storage, settings.list, &call->error);
    if (result)
        return result;
    AUTO_FREE char *changes = call_settings_text(SETTINGS_OF_JOURNAL, &settings);
    return call_say(call, "changed the journal:%s", changes);
}

static int take_journal_device(struct call *call, const char *old_path, size_t at)
{
    AUTO_FREE char *path = NULL;
    bool force;

    int result = call_take_force(call, at + 1, &force);
    if (!result)
        result = call_find_new_device(call, call->arguments[at], &path);
    if (!result)
        result = pool_replace_journal_device(storage_pool(call->storage), old_path, path, force,
                                             &call->error);
    if (result)
        return result;
    if (old_path)
        return call_say(call, "replaced the journal's device %s with %s", old_path, path);
    return call_say(call, "added %s as a mirror of the journal", path);
}

int command_journal_replace(struct call *call)
{
    struct pool_status pool;
    const char *old_path;
    pool_get_status(storage_pool(call->storage), &pool);
    int result = call_find_member(call, call->arguments[0], pool.journal_mirrors,
                                  pool.journal_mirror_count, "a device of the journal", &old_path);
    return result ? result : take_journal_device(call, old_path, 1);
}

int command_journal_add(struct call *call)
{
    return take_journal_device(call, NULL, 0);
}
