/* The keys of volumes, cache instances and the journal: their syntax, and what their texts mean. */
#pragma once

#include "cache/internal.h"
#include "cache/stage/instance.h"

struct volume_settings {
    char cache[NAME_BYTES];
    bool sync_always, read_only;
    enum codec codec;
    enum caching_mode caching;
    uint64_t requests_per_s, bytes_per_s;
};

struct journal_settings {
    uint64_t modified_limit_bytes;
    struct policy_choice policies;
};

union settings {
    struct volume_settings volume;
    struct instance_settings instance;
    struct journal_settings journal;
};

/* Gives a key's text, or NULL for its default. */
typedef const char *setting_source(void *context, const char *key);

/* A text that does not parse, which only a later version can have stored, counts as the default. */
union settings settings_read(enum setting_scope scope, setting_source *source, void *context);
int settings_check(enum setting_scope scope, struct setting_list list, struct error *error);
const struct setting_info *setting_info_of(enum setting_scope scope, const char *key);
/* The last value of that key in the list, or NULL. */
const char *setting_find(struct setting_list list, const char *key);

/* Letters, digits, '.', '_' and '-'. `kind` is what it names, for the message. */
int name_check(const char *kind, const char *name, struct error *error);
