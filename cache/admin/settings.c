#include "cache/admin/settings.h"

#include <stdio.h>
#include <strings.h>

#include "base/size.h"
#include "base/text.h"

#define SETTINGS_MAX 16
#define TEXT_BYTES_MAX 4000
#define CHAP_BYTES_MAX 255
#define CHAP_SECRET_BYTES_MIN 12 /* RFC 7143 asks for 96 bits */
#define RATE_BYTES_MIN (64 * KIB)

struct key {
    struct setting_info info;
    /* Sets the key's field from `text`. A choice gets its place in the syntax as `choice`. */
    int (*take)(union settings *to, const char *text, unsigned choice, struct error *error);
    bool is_choice;
    enum policy_kind policy; /* if `take` is NULL */
};

int name_check(const char *kind, const char *name, struct error *error)
{
    static const char allowed[] =
        "abcdefghijklmnopqrstuvwxyzABCDEFGHIJKLMNOPQRSTUVWXYZ0123456789._-";
    size_t length = strlen(name);
    if (length == 0 || length > VOLUME_NAME_MAX || strspn(name, allowed) != length)
        return error_set(error, EINVAL,
                         "\"%.80s\" cannot name a %s; use 1 to %d letters, digits, '.', '_' or '-'",
                         name, kind, VOLUME_NAME_MAX);
    return 0;
}

/* With `optional`, 0 and "off" mean none. */
static int parse_bounded(const char *text, uint64_t least, uint64_t most, bool optional,
                         uint64_t *bytes, struct error *error)
{
    uint64_t value = 0;
    if (!(optional && !strcasecmp(text, "off")) && size_parse(text, &value, error))
        return -EINVAL;
    if ((value || !optional) && (value < least || value > most))
        return error_set(error, EINVAL, "%s is out of range; use %s to %s", text,
                         size_format(least).text, size_format(most).text);
    *bytes = value;
    return 0;
}

#define TAKE(function, statement)                                                                  \
    static int function(union settings *to, const char *text, unsigned choice,                     \
                        struct error *error)                                                       \
    {                                                                                              \
        int result = 0;                                                                            \
        (void)to, (void)text, (void)choice, (void)error;                                           \
        statement;                                                                                 \
        return result;                                                                             \
    }

static int check_length(const char *text, size_t least, size_t most, struct error *error)
{
    if (*text && (strlen(text) < least || strlen(text) > most))
        return error_set(error, EINVAL, "it must have %zu to %zu characters", least, most);
    return 0;
}

static int parse_iops(const char *text, uint64_t *count, struct error *error)
{
    *count = 0;
    return strcasecmp(text, "off") != 0 && count_parse(text, count, error) ? -EINVAL : 0;
}

static int parse_cache_name(const char *text, char name[NAME_BYTES], struct error *error)
{
    snprintf(name, NAME_BYTES, "%s", text);
    return name_check("cache instance", text, error);
}

TAKE(take_cache, result = parse_cache_name(text, to->volume.cache, error))
TAKE(take_sync, to->volume.sync_always = choice)
TAKE(take_read_only, to->volume.read_only = choice)
TAKE(take_codec, to->volume.codec = (enum codec)choice)
TAKE(take_caching, to->volume.caching = (enum caching_mode)choice)
TAKE(take_iops, result = parse_iops(text, &to->volume.requests_per_s, error))
TAKE(take_rate,
     result = parse_bounded(text, RATE_BYTES_MIN, TIB, true, &to->volume.bytes_per_s, error))
TAKE(take_text, result = check_length(text, 1, TEXT_BYTES_MAX, error))
TAKE(take_chap_user, result = check_length(text, 1, CHAP_BYTES_MAX, error))
TAKE(take_chap_secret, result = check_length(text, CHAP_SECRET_BYTES_MIN, CHAP_BYTES_MAX, error))
TAKE(take_ram, result = parse_bounded(text, CACHE_RAM_BYTES_MIN, CACHE_RAM_BYTES_MAX, false,
                                      &to->instance.ram_bytes, error))
TAKE(take_admit_sequential, to->instance.admit_sequential = choice)
TAKE(take_ssd_rate, result = parse_bounded(text, RATE_BYTES_MIN, TIB, true,
                                           &to->instance.ssd_write_bytes_per_s, error))
TAKE(take_modified_limit,
     result = parse_bounded(text, MIB, 1024 * TIB, true, &to->journal.modified_limit_bytes, error))

#define VALUE(name, syntax, fallback, help, function)                                              \
    {                                                                                              \
        .info = {name, syntax, fallback, help, false}, .take = (function)                          \
    }
#define CHOICE(name, syntax, fallback, help, function)                                             \
    {                                                                                              \
        .info = {name, syntax, fallback, help, false}, .take = (function), .is_choice = true       \
    }
#define SECRET(name, help)                                                                         \
    {                                                                                              \
        .info = {name, "SECRET", "", help, true}, .take = take_chap_secret                         \
    }

/* The choices stand in the order of their enums. The policies' keys are added on first use. */
static struct key keys[][SETTINGS_MAX] = {
    [SETTINGS_OF_VOLUME] =
        {
            VALUE("cache", "NAME", "default", "the cache instance that serves it", take_cache),
            CHOICE("sync", "flush|always", "flush", "when writes become durable", take_sync),
            CHOICE("read-only", "no|yes", "no", "refuse writes", take_read_only),
            VALUE("allow", "LIST", "", "who may connect; anybody if empty", take_text),
            CHOICE("compress", "off|lz4|zstd", "off", "how new writes are stored", take_codec),
            CHOICE("caching", "write-back|write-through|no-ssd", "write-back",
                   "whether writes wait for the ranks, and reads are kept on SSD", take_caching),
            VALUE("max-iops", "COUNT", "off", "the most requests a second", take_iops),
            VALUE("max-rate", "SIZE", "off", "the most bytes a second", take_rate),
            VALUE("chap-user", "NAME", "", "the iSCSI initiators' CHAP name", take_chap_user),
            SECRET("chap-secret", "the iSCSI initiators' CHAP secret"),
            VALUE("chap-target-user", "NAME", "", "the target's name for mutual CHAP",
                  take_chap_user),
            SECRET("chap-target-secret", "the target's secret for mutual CHAP"),
        },
    [SETTINGS_OF_CACHE] =
        {
            VALUE("ram", "SIZE", "256M", "RAM for cached data", take_ram),
            CHOICE("admit-sequential", "no|yes", "no", "keep sequential data on SSD too",
                   take_admit_sequential),
            VALUE("ssd-write-rate", "SIZE", "off",
                  "the most bytes a second written to the stride log", take_ssd_rate),
        },
    [SETTINGS_OF_JOURNAL] =
        {
            VALUE("modified-limit", "SIZE", "off",
                  "the most modified data to hold; without it, three quarters of the journal",
                  take_modified_limit),
        },
};

static void add_policy_keys(void)
{
    static struct policy_syntax syntaxes[POLICY_KIND_COUNT];
    for (unsigned kind = 0; kind < POLICY_KIND_COUNT; kind++) {
        const struct policy_info *policy = &policy_infos[kind];
        struct key *key = keys[policy->of_journal ? SETTINGS_OF_JOURNAL : SETTINGS_OF_CACHE];
        while (key->info.key)
            key++;
        syntaxes[kind] = policy_syntax(kind);
        *key = (struct key){
            .info = {policy->key, syntaxes[kind].text, policy->names[0], policy->help, false},
            .is_choice = true,
            .policy = kind,
        };
    }
}

static const struct key *keys_of(enum setting_scope scope)
{
    static pthread_once_t once = PTHREAD_ONCE_INIT;
    pthread_once(&once, add_policy_keys);
    return keys[scope];
}

const struct setting_info *setting_info_at(enum setting_scope scope, size_t index)
{
    return index < SETTINGS_MAX && keys_of(scope)[index].info.key ? &keys_of(scope)[index].info
                                                                  : NULL;
}

static const struct key *find_key(enum setting_scope scope, const char *name)
{
    for (const struct key *key = keys_of(scope); key->info.key; key++)
        if (!strcmp(key->info.key, name))
            return key;
    return NULL;
}

const struct setting_info *setting_info_of(enum setting_scope scope, const char *key)
{
    const struct key *found = find_key(scope, key);
    return found ? &found->info : NULL;
}

static int find_word(const char *words, const char *text)
{
    for (int index = 0; *words; index++) {
        size_t length = strcspn(words, "|");
        if (strlen(text) == length && !strncasecmp(words, text, length))
            return index;
        words += length + (words[length] == '|');
    }
    return -1;
}

static int take(enum setting_scope scope, const struct key *key, const char *text,
                union settings *to, struct error *error)
{
    int choice = key->is_choice ? find_word(key->info.syntax, text) : 0;
    if (choice < 0 && !strcmp(key->info.syntax, "no|yes")) {
        int other = find_word("off|on|false|true|0|1", text);
        choice = other < 0 ? other : other % 2;
    }
    if (choice < 0)
        return error_set(error, EINVAL, "\"%s\" is not one of %s", text, key->info.syntax);
    if (key->take)
        return key->take(to, text, (unsigned)choice, error);
    (scope == SETTINGS_OF_JOURNAL ? &to->journal.policies : &to->instance.policies)
        ->variants[key->policy] = (unsigned)choice;
    return 0;
}

union settings settings_read(enum setting_scope scope, setting_source *source, void *context)
{
    union settings settings;
    struct error ignored;

    memset(&settings, 0, sizeof settings);
    for (const struct key *key = keys_of(scope); key->info.key; key++) {
        const char *text = source(context, key->info.key);
        if (!text || !*text || take(scope, key, text, &settings, &ignored))
            (void)take(scope, key, key->info.fallback, &settings, &ignored);
    }
    return settings;
}

int setting_check(enum setting_scope scope, const struct setting *setting, struct error *error)
{
    const struct key *key = find_key(scope, setting->key);
    union settings scratch;

    if (!key) {
        struct suggestion suggestion = {.word = setting->key};
        for (key = keys_of(scope); key->info.key; key++)
            suggestion_offer(&suggestion, key->info.key);
        return error_set(error, ENOENT, "there is no key \"%s\"; the nearest is \"%s\"",
                         setting->key, suggestion.nearest);
    }
    if (*setting->value && take(scope, key, setting->value, &scratch, error))
        return error_prefix(error, "%s", setting->key);
    return 0;
}

int settings_check(enum setting_scope scope, struct setting_list list, struct error *error)
{
    for (size_t i = 0; i < list.count; i++)
        if (setting_check(scope, &list.settings[i], error)) {
            error->code = EINVAL;
            return -EINVAL;
        }
    return 0;
}

const char *setting_find(struct setting_list list, const char *key)
{
    for (size_t i = list.count; i > 0; i--)
        if (!strcmp(list.settings[i - 1].key, key))
            return list.settings[i - 1].value;
    return NULL;
}
