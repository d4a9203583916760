/* The arguments that several commands take: devices and settings. */
#include <string.h>
#include <strings.h>
#include <sys/stat.h>

#include "base/memory.h"
#include "base/text.h"
#include "server/config/values.h"
#include "server/control/call.h"
#include "server/net/access.h"

/* A folder that may not be searched counts as holding it: a guess could pick the wrong disk. */
static bool is_absent(const char *path)
{
    struct stat status;
    return lstat(path, &status) && errno == ENOENT;
}

/* As a shell would read it, or as the config file would. */
static char *path_from(const struct call *call, const char *word, bool clients_folder)
{
    if (device_path_is_remote(word))
        return must_strdup(word);
    return value_join_path(
        clients_folder && call->folder ? call->folder : call->daemon->config->folder, word);
}

int call_find_new_device(struct call *call, const char *word, char **path)
{
    AUTO_FREE char *near = path_from(call, word, true), *far = path_from(call, word, false);
    const char *found = near;

    if (!*word)
        return call_misused(call);
    if (strcmp(near, far) != 0 && is_absent(near)) {
        if (is_absent(far))
            return error_set(&call->error, ENOENT,
                             "there is no device %s or %s; check the path, or make an image with "
                             "`truncate -s SIZE FILE`",
                             near, far);
        found = far;
    }
    if (strlen(found) >= PATH_BYTES)
        return error_set(&call->error, ENAMETOOLONG, "a device's path may be at most %d bytes long",
                         PATH_BYTES - 1);
    *path = must_strdup(found);
    return 0;
}

static bool ends_with_name(const char *path, const char *name)
{
    const char *slash = strrchr(path, '/');
    return slash && !strcmp(slash + 1, name);
}

int call_find_member(struct call *call, const char *word, const struct member_status *members,
                     unsigned count, const char *role, const char **path)
{
    AUTO_FREE char *near = path_from(call, word, true), *far = path_from(call, word, false);

    /* The texts come first: the device in question may be gone, or hang whoever looks at it. */
    for (unsigned way = 0; way < 5; way++) {
        unsigned matches = 0;
        for (unsigned i = 0; i < count; i++) {
            const char *member = members[i].path;
            if (way == 0   ? !strcmp(member, near)
                : way == 1 ? !strcmp(member, far)
                : way == 2 ? ends_with_name(member, word)
                           : device_paths_match(member, way == 3 ? near : far)) {
                *path = member;
                matches++;
            }
        }
        if (matches == 1 || (matches && way < 2))
            return 0;
    }

    char known[768] = "none";
    for (size_t i = 0, length = 0; i < count && length < sizeof known; i++)
        length += (size_t)snprintf(known + length, sizeof known - length, "%s%s", i ? ", " : "",
                                   members[i].path);
    return error_set(&call->error, ENOENT, "%.200s is not %s; those are: %s", word, role, known);
}

int call_add_devices(struct call *call, const char *text, struct path_list *devices)
{
    struct path_list items;
    int result = value_split_list(text, &items, &call->error);
    for (unsigned i = 0; !result && i < items.count; i++) {
        devices->paths = must_realloc(devices->paths, devices->count + 1, sizeof *devices->paths);
        result = call_find_new_device(call, items.paths[i], &devices->paths[devices->count]);
        devices->count += !result;
    }
    path_list_free(&items);
    return result;
}

const char *call_value_of(const char *word, const char *key)
{
    size_t length = strlen(key);
    return !strncasecmp(word, key, length) && word[length] == '=' ? word + length + 1 : NULL;
}

/* Never repeats what follows the key, nor a word without one: either may be a secret. */
static int refuse_setting(struct call *call, enum setting_scope scope, const char *word)
{
    AUTO_FREE char *key = must_asprintf("%.*s", (int)strcspn(word, "="), word);
    struct suggestion suggestion = {.word = key};
    const struct setting_info *info;

    for (size_t i = 0; (info = setting_info_at(scope, i)); i++)
        suggestion_offer(&suggestion, info->key);
    if (scope == SETTINGS_OF_CACHE) {
        suggestion_offer(&suggestion, "devices");
        suggestion_offer(&suggestion, "raid");
    }
    if (!strchr(word, '=')) {
        call->code = REPLY_USAGE;
        return error_set(&call->error, EINVAL,
                         "write each setting as %s=VALUE with no spaces; `help %s` lists the keys",
                         suggestion_is_close(&suggestion) ? suggestion.nearest : "KEY",
                         call->command->name);
    }
    if (suggestion_is_close(&suggestion))
        return error_set(&call->error, EINVAL, "unknown key \"%.64s\"; did you mean \"%s\"?", key,
                         suggestion.nearest);
    return error_set(&call->error, EINVAL, "unknown key \"%.64s\"; `help %s` lists the keys", key,
                     call->command->name);
}

int call_add_setting(struct call *call, enum setting_scope scope, const char *word,
                     struct call_settings *settings)
{
    struct setting setting = {0};
    const struct setting_info *info;

    if (!strcmp(word, "read-only"))
        word = "read-only=yes";
    for (size_t i = 0; !setting.value && (info = setting_info_at(scope, i)); i++)
        setting = (struct setting){info->key, call_value_of(word, info->key)};
    if (!setting.value)
        return refuse_setting(call, scope, word);

    for (size_t i = 0; i < settings->list.count; i++)
        if (settings->items[i].key == setting.key)
            return error_set(&call->error, EINVAL, "\"%s\" is given twice; remove one",
                             setting.key);
    if (settings->list.count == CALL_SETTINGS_MAX)
        return error_set(&call->error, E2BIG, "give at most %d settings at once",
                         CALL_SETTINGS_MAX);
    int result = *setting.value ? setting_check(scope, &setting, &call->error) : 0;
    if (!result && scope == SETTINGS_OF_VOLUME && !strcmp(setting.key, "allow"))
        result = access_check(setting.value, &call->error);
    settings->items[settings->list.count++] = setting;
    settings->list.settings = settings->items;
    return result;
}

int call_take_settings(struct call *call, enum setting_scope scope, size_t first,
                       struct call_settings *settings)
{
    int result = 0;
    *settings = (struct call_settings){0};
    for (size_t i = first; !result && i < call->count; i++)
        result = call_add_setting(call, scope, call->arguments[i], settings);
    return result;
}

static const char *shown(const struct setting_info *info, const char *value)
{
    return !value || !*value ? NULL : info->secret ? "(hidden)" : value;
}

char *call_settings_text(enum setting_scope scope, const struct call_settings *settings)
{
    char *text = must_strdup("");
    const struct setting_info *info;

    for (size_t i = 0; (info = setting_info_at(scope, i)); i++) {
        for (size_t j = 0; j < settings->list.count; j++) {
            if (settings->items[j].key != info->key)
                continue;
            const char *value = shown(info, settings->items[j].value);
            AUTO_FREE char *before = text;
            text = must_asprintf("%s %s=%s", before, info->key, value ? value : "(default)");
        }
    }
    return text;
}

void call_put_settings(struct call *call, enum setting_scope scope, const char *name)
{
    json_t *settings = record_put_record(call->data, "settings");
    const struct setting_info *info;

    for (size_t i = 0; (info = setting_info_at(scope, i)); i++) {
        AUTO_FREE char *value = storage_get_setting(call->storage, scope, name, info->key);
        record_put_text(settings, info->key, shown(info, value));
    }
}
