/* [pool], [journal], [cache NAME] and [rank NAME], and the whole file as the server reads it. */
#include <stdio.h>
#include <string.h>
#include <strings.h>
#include <unistd.h>

#include "base/duration.h"
#include "base/memory.h"
#include "server/config/reader.h"
#include "server/config/values.h"

#define DEFAULT_DEVICE_WAIT_MS 10000
#define WATCH_INTERVAL_MS 1000
#define DEFAULT_JOURNAL_BYTES GIB
#define LEVEL_UNSET ((enum raid_level)(RAID_6 + 1))

/* Returns a copy of the array with room for one more, zeroed item. */
static void *grow(struct config *config, const void *items, size_t count, size_t size)
{
    void *grown = config_keep(config, must_calloc(count + 1, size));
    if (count)
        memcpy(grown, items, count * size);
    return grown;
}

static bool lists(const struct path_list *list, const char *path)
{
    for (unsigned i = 0; i < list->count; i++)
        if (!strcmp(list->paths[i], path))
            return true;
    return false;
}

/* A device has one role, except that a stride log may share the journal's. */
static int check_unused(struct config_reader *reader, const struct path_list *own, const char *path)
{
    const struct pool_config *pool = &reader->config->storage.pool;
    const char *type = NULL, *name = "";
    bool is_log = pool->log_count && own == &pool->logs[pool->log_count - 1].devices;

    if (lists(&pool->spares, path))
        type = "pool";
    if (!is_log && lists(&pool->journal_devices, path))
        type = "journal";
    for (unsigned i = 0; i < pool->rank_count; i++) {
        if (lists(&pool->ranks[i].devices, path)) {
            type = "rank ";
            name = pool->ranks[i].name;
        }
    }
    for (unsigned i = 0; i < pool->log_count && own != &pool->journal_devices; i++) {
        if (lists(&pool->logs[i].devices, path)) {
            type = "cache ";
            name = pool->logs[i].name;
        }
    }
    if (type)
        return error_set(reader->error, EINVAL,
                         "%s is listed twice: it is in [%s%s] already; remove one", path, type,
                         name);
    return 0;
}

static int check_quoting(struct config_reader *reader, const char *item, const char *path)
{
    size_t first_length = strcspn(item, " \t,");
    if (!item[first_length] || !first_length || !access(path, F_OK))
        return 0;
    AUTO_FREE char *first = must_asprintf("%.*s", (int)first_length, item);
    AUTO_FREE char *first_path = value_join_path(reader->config->folder, first);
    if (access(first_path, F_OK))
        return 0;
    return error_set(reader->error, EINVAL,
                     "the quotes make one path of \"%s\"; quote each device by itself, or none",
                     item);
}

static int add_device(struct config_reader *reader, struct path_list *list, const char *item)
{
    struct config *config = reader->config;
    bool remote = device_path_is_remote(item);
    char *path =
        config_keep(config, remote ? must_strdup(item) : value_join_path(config->folder, item));
    if (strlen(path) >= PATH_BYTES)
        return error_set(reader->error, EINVAL, "a device's path may be at most %d bytes long",
                         PATH_BYTES - 1);
    if ((!remote && check_quoting(reader, item, path)) || check_unused(reader, list, path))
        return -EINVAL;
    list->paths = grow(config, list->paths, list->count, sizeof *list->paths);
    list->paths[list->count++] = path;
    return 0;
}

static int parse_devices(struct config_reader *reader, const struct config_key *key,
                         const char *value, void *field)
{
    struct path_list items;
    int result = value_split_list(value, &items, reader->error);
    if (!result && items.count > key->most)
        result = error_set(reader->error, EINVAL, "%u devices are listed; the limit is %u",
                           items.count, (unsigned)key->most);
    for (unsigned i = 0; !result && i < items.count; i++)
        result = add_device(reader, field, items.paths[i]);
    path_list_free(&items);
    return result;
}

static int parse_level(struct config_reader *reader, const struct config_key *key,
                       const char *value, void *field)
{
    (void)key;
    return raid_parse(value, field, reader->error);
}

static int parse_speed(struct config_reader *reader, const struct config_key *key,
                       const char *value, void *field)
{
    (void)key;
    return value_parse_speed(value, field, reader->error);
}

static int parse_interval(struct config_reader *reader, const struct config_key *key,
                          const char *value, void *field)
{
    uint64_t interval_ms = 0;
    int result = strcasecmp(value, "off") ? duration_parse(value, &interval_ms, reader->error) : 0;
    (void)key;
    *(uint64_t *)field = divide_up(interval_ms, 1000);
    return result;
}

static int parse_device_wait(struct config_reader *reader, const struct config_key *key,
                             const char *value, void *field)
{
    reader->config->has_device_wait = true;
    return config_parse_timeout(reader, key, value, field);
}

static int add_setting(struct config_reader *reader, enum setting_scope scope,
                       struct setting_list *list, struct setting setting)
{
    int result = setting_check(scope, &setting, reader->error);
    if (result)
        return result;
    struct setting *settings = grow(reader->config, list->settings, list->count, sizeof setting);
    settings[list->count++] = setting;
    list->settings = settings;
    return 0;
}

static const char *journal_key_at(size_t index)
{
    const struct setting_info *info = setting_info_at(SETTINGS_OF_JOURNAL, index);
    return info ? info->key : NULL;
}

static int set_journal_key(struct config_reader *reader, const char *key, const char *value)
{
    return add_setting(reader, SETTINGS_OF_JOURNAL, &reader->config->storage.journal_settings,
                       (struct setting){key, value});
}

static int end_journal(struct config_reader *reader)
{
    if (!reader->config->storage.pool.journal_devices.count)
        return error_set(reader->error, EINVAL, "name its SSD with \"devices = PATH\"");
    return 0;
}

static const char *cache_key_at(size_t index)
{
    const struct setting_info *info = setting_info_at(SETTINGS_OF_CACHE, index);
    return info ? info->key : NULL;
}

static int set_cache_key(struct config_reader *reader, const char *key, const char *value)
{
    struct storage_config *storage = &reader->config->storage;
    return add_setting(reader, SETTINGS_OF_CACHE,
                       &storage->caches[storage->cache_count - 1].settings,
                       (struct setting){key, value});
}

static int begin_cache(struct config_reader *reader, const char *name)
{
    struct storage_config *storage = &reader->config->storage;
    struct pool_config *pool = &storage->pool;
    if (storage->cache_count == STORAGE_CACHES_MAX)
        return error_set(reader->error, EINVAL, "a pool has at most %d cache instances",
                         STORAGE_CACHES_MAX);
    storage->caches =
        grow(reader->config, storage->caches, storage->cache_count, sizeof *storage->caches);
    snprintf(storage->caches[storage->cache_count++].name, NAME_BYTES, "%s", name);

    pool->logs = grow(reader->config, pool->logs, pool->log_count, sizeof *pool->logs);
    struct log_config *log = &pool->logs[pool->log_count++];
    snprintf(log->name, NAME_BYTES, "%s", name);
    log->level = RAID_0;
    reader->object = log;
    return 0;
}

static int end_cache(struct config_reader *reader)
{
    const struct log_config *log = reader->object;
    if (log->level == RAID_JBOD)
        return error_set(reader->error, EINVAL, "a stride log cannot be jbod; use raid0");
    if (!log->devices.count) {
        reader->config->storage.pool.log_count--;
        return 0;
    }
    return raid_check_members(log->level, log->devices.count, reader->error);
}

static int begin_rank(struct config_reader *reader, const char *name)
{
    struct pool_config *pool = &reader->config->storage.pool;
    if (pool->rank_count == POOL_RANKS_MAX)
        return error_set(reader->error, EINVAL, "a pool has at most %d ranks", POOL_RANKS_MAX);
    pool->ranks = grow(reader->config, pool->ranks, pool->rank_count, sizeof *pool->ranks);
    struct rank_config *rank = &pool->ranks[pool->rank_count++];
    snprintf(rank->name, NAME_BYTES, "%s", name);
    rank->level = LEVEL_UNSET;
    reader->object = rank;
    return 0;
}

/* With several disks, no level is a safe guess. */
static int end_rank(struct config_reader *reader)
{
    struct rank_config *rank = reader->object;
    if (!rank->devices.count)
        return error_set(reader->error, EINVAL, "list its disks with \"devices = PATH...\"");
    if (rank->level == LEVEL_UNSET && rank->devices.count > 1)
        return error_set(reader->error, EINVAL,
                         "set \"raid\" to jbod, raid0, raid1, raid10, raid5 or raid6");
    if (rank->level == LEVEL_UNSET)
        rank->level = RAID_JBOD;
    return raid_check_members(rank->level, rank->devices.count, reader->error);
}

#define IN_POOL(member) offsetof(struct config, storage.pool.member)

static const struct config_key pool_keys[] = {
    {"spares", parse_devices, IN_POOL(spares), .most = POOL_SPARES_MAX, .is_list = true},
    {"scrub-interval", parse_interval, .offset = IN_POOL(scrub_interval_s)},
    {"device-timeout", config_parse_timeout, IN_POOL(device_timeout_ms), .least = 100,
     .most = 3600000},
    {"device-wait", parse_device_wait, IN_POOL(device_wait_ms), .most = 3600000},
    {0},
};

static const struct config_key journal_keys[] = {
    {"devices", parse_devices, IN_POOL(journal_devices), .most = JOURNAL_MIRRORS_MAX,
     .is_list = true},
    {"size", config_parse_size, IN_POOL(journal_bytes), .least = JOURNAL_BYTES_MIN, .most = TIB},
    {0},
};

static const struct config_key cache_keys[] = {
    {"devices", parse_devices, offsetof(struct log_config, devices), .most = RAID_MEMBERS_MAX,
     .is_list = true},
    {"raid", parse_level, .offset = offsetof(struct log_config, level)},
    {0},
};

static const struct config_key rank_keys[] = {
    {"devices", parse_devices, offsetof(struct rank_config, devices), .most = RAID_MEMBERS_MAX,
     .is_list = true},
    {"raid", parse_level, .offset = offsetof(struct rank_config, level)},
    {"speed", parse_speed, .offset = offsetof(struct rank_config, speed)},
    {0},
};

static int finish(struct config_reader *reader)
{
    struct pool_config *pool = &reader->config->storage.pool;
    if (!pool->journal_devices.count)
        return error_set(reader->error, EINVAL,
                         "there is no [journal] section; add one with \"devices = PATH\"");
    if (!pool->rank_count)
        return error_set(reader->error, EINVAL,
                         "there is no [rank NAME] section; add one with \"raid\" and \"devices\"");
    if (!pool->journal_bytes)
        pool->journal_bytes = DEFAULT_JOURNAL_BYTES;
    if (!reader->config->has_device_wait)
        pool->device_wait_ms = DEFAULT_DEVICE_WAIT_MS;
    pool->watch_interval_ms = WATCH_INTERVAL_MS;
    pool->source = device_source_system();
    return config_finish_server(reader);
}

static const struct config_section pool_section = {.type = "pool", .keys = pool_keys};
static const struct config_section journal_section = {
    .type = "journal",
    .keys = journal_keys,
    .end = end_journal,
    .more_key_at = journal_key_at,
    .set_more = set_journal_key,
};
static const struct config_section cache_section = {
    .type = "cache",
    .example_name = "default",
    .keys = cache_keys,
    .begin = begin_cache,
    .end = end_cache,
    .more_key_at = cache_key_at,
    .set_more = set_cache_key,
};
static const struct config_section rank_section = {
    .type = "rank",
    .example_name = "r0",
    .keys = rank_keys,
    .begin = begin_rank,
    .end = end_rank,
};

static const struct config_section *const sections[] = {
    &config_server_section, &config_tls_section, &pool_section, &journal_section,
    &rank_section,          &cache_section,      NULL,
};
const struct config_grammar config_whole_grammar = {sections, false, finish};

int config_load(const char *path, struct config **config, struct error *error)
{
    return config_read_file(&config_whole_grammar, path, config, error);
}

int config_parse(const char *path, char *text, struct config **config, struct error *error)
{
    return config_read(&config_whole_grammar, path, text, config, error);
}
