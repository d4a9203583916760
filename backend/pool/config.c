/* What can be said against a configuration before any device is opened. */
#include <string.h>

#include "backend/pool/internal.h"
#include "base/memory.h"
#include "base/size.h"

void path_list_add(struct path_list *list, const char *path)
{
    list->paths = must_realloc(list->paths, list->count + 1, sizeof *list->paths);
    list->paths[list->count++] = must_strdup(path);
}

bool path_list_has(const struct path_list *list, const char *path)
{
    for (unsigned i = 0; i < list->count; i++)
        if (device_paths_match(list->paths[i], path))
            return true;
    return false;
}

void path_list_free(struct path_list *list)
{
    for (unsigned i = 0; i < list->count; i++)
        free(list->paths[i]);
    free(list->paths);
    *list = (struct path_list){0};
}

static void add_all(struct path_list *to, const struct path_list *from)
{
    for (unsigned i = 0; i < from->count; i++)
        path_list_add(to, from->paths[i]);
}

/* Adds the devices that can have no second role. */
static void collect_unshared(const struct pool_config *config, struct path_list *paths)
{
    for (unsigned i = 0; i < config->rank_count; i++)
        add_all(paths, &config->ranks[i].devices);
    add_all(paths, &config->spares);
}

static void collect_logs(const struct pool_config *config, struct path_list *paths)
{
    for (unsigned i = 0; i < config->log_count; i++)
        add_all(paths, &config->logs[i].devices);
}

void config_collect_paths(const struct pool_config *config, struct path_list *paths)
{
    collect_unshared(config, paths);
    add_all(paths, &config->journal_devices);
    collect_logs(config, paths);
}

int config_check_path(const char *path, struct error *error)
{
    if (!path[0] || strlen(path) >= PATH_BYTES)
        return error_set(error, EINVAL,
                         "a device's path takes 1 to %d bytes; use a shorter link to \"%.80s\"",
                         PATH_BYTES - 1, path);
    return 0;
}

static int check_paths(const struct path_list *list, struct error *error)
{
    for (unsigned i = 0; i < list->count; i++) {
        const char *path = list->paths[i];
        if (config_check_path(path, error))
            return -EINVAL;
        for (unsigned earlier = 0; earlier < i; earlier++) {
            const char *other = list->paths[earlier];
            if (device_paths_match(other, path))
                return error_set(error, EINVAL,
                                 "%s is listed twice%s%s; list each device once (only the journal "
                                 "and one stride log may share one)",
                                 path, strcmp(other, path) ? ", also as " : "",
                                 strcmp(other, path) ? other : "");
        }
    }
    return 0;
}

int config_check_rank(const struct rank_config *config, struct error *error)
{
    static const char allowed[] =
        "abcdefghijklmnopqrstuvwxyzABCDEFGHIJKLMNOPQRSTUVWXYZ0123456789._-";
    if (!config->name[0] || config->name[strspn(config->name, allowed)])
        return error_set(error, EINVAL,
                         "\"%s\" cannot name a rank; use letters, digits, '.', '_' and '-'",
                         config->name);
    if (raid_check_members(config->level, config->devices.count, error))
        return error_prefix(error, "rank %s", config->name);
    return check_paths(&config->devices, error);
}

int config_check_log(const struct log_config *config, struct error *error)
{
    unsigned count = config->devices.count;
    bool is_plain = count == 1 && config->level == RAID_0;
    if (count && !is_plain && raid_check_members(config->level, count, error))
        return error_prefix(error, "the stride log of cache %s", config->name);
    return check_paths(&config->devices, error);
}

static int check_counts(const struct pool_config *config, struct error *error)
{
    if (config->journal_devices.count < 1 || config->journal_devices.count > JOURNAL_MIRRORS_MAX)
        return error_set(error, EINVAL, "the journal takes 1 to %d devices, not %u",
                         JOURNAL_MIRRORS_MAX, config->journal_devices.count);
    if (config->journal_bytes < JOURNAL_BYTES_MIN)
        return error_set(error, EINVAL, "a journal of %s is too small; give it at least %s",
                         size_format(config->journal_bytes).text,
                         size_format(JOURNAL_BYTES_MIN).text);
    if (config->rank_count < 1 || config->rank_count > POOL_RANKS_MAX)
        return error_set(error, EINVAL, "a pool takes 1 to %d ranks, not %u", POOL_RANKS_MAX,
                         config->rank_count);
    return 0;
}

int config_check(const struct pool_config *config, struct error *error)
{
    int code = check_counts(config, error);
    for (unsigned i = 0; !code && i < config->rank_count; i++)
        code = config_check_rank(&config->ranks[i], error);
    for (unsigned i = 0; !code && i < config->log_count; i++)
        code = config_check_log(&config->logs[i], error);

    struct path_list with_journal = {0}, with_logs = {0};
    collect_unshared(config, &with_journal);
    add_all(&with_journal, &config->journal_devices);
    collect_unshared(config, &with_logs);
    collect_logs(config, &with_logs);
    if (!code)
        code = check_paths(&with_journal, error);
    if (!code)
        code = check_paths(&with_logs, error);
    path_list_free(&with_journal);
    path_list_free(&with_logs);
    return code;
}
