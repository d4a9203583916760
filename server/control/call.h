/* One request as a command's handler sees it. Handlers run on worker threads, never on a loop. */
#pragma once

#include "proto/control/command.h"
#include "server/config/config.h"
#include "server/control/recent.h"
#include "server/control/record.h"
#include "server/iscsi/iscsi.h"

/* What commands act on. */
struct daemon {
    const struct config *config;
    struct storage *storage;
    struct net *net;
    struct iscsi *iscsi;
    struct recent *recent;
    uint64_t started_ns;
};

struct call {
    const struct daemon *daemon;
    struct storage *storage;
    const struct command *command;
    const char *const *arguments;
    size_t count;
    const char *folder; /* as given to `cd`, or NULL */

    bool as_json; /* which of the two replies is sent; only a long one need heed it */
    json_t *data; /* the reply for programs: an object */
    FILE *text;   /* the reply for people */
    struct error error;
    enum reply_code code; /* if the error's errno does not tell it */
    bool unfinished;      /* discards the reply and runs the handler again a little later */
};

/* Each returns 0, or a negative errno with `error` set. */
#define COMMAND(handler, name, kind, ...) DECLARE_##kind(handler)
#define DECLARE_SESSION(handler)
#define DECLARE_LOOKS(handler) int command_##handler(struct call *call);
#define DECLARE_BLOCKS DECLARE_LOOKS
#define DECLARE_CHANGES DECLARE_LOOKS
#include "proto/control/command_table.h"
#undef COMMAND

/* Runs the handler and appends the whole reply. False, with nothing appended, if it is unfinished.
 */
bool call_run(const struct daemon *daemon, const struct command_match *match, const char *folder,
              bool as_json, struct encoder *reply);

/* Answers with one sentence, which JSON gets as "message". Returns 0. */
PRINTF_LIKE(2, 3) int call_say(struct call *call, const char *format, ...);
/* Answers with the command's syntax. */
int call_misused(struct call *call);
/* The optional last word `force`, expected as argument number `at`. */
int call_take_force(struct call *call, size_t at, bool *force);

/* The full path of a device that is to join the pool. The caller frees it. */
int call_find_new_device(struct call *call, const char *word, char **path);
/* The path of the member that `word` means; `role` reads "a member of rank r0". */
int call_find_member(struct call *call, const char *word, const struct member_status *members,
                     unsigned count, const char *role, const char **path);
/* Finds each device of a list such as "a,b" and appends it. */
int call_add_devices(struct call *call, const char *text, struct path_list *devices);

/* The arguments of `rank add`. The caller frees `rank->devices`, also after a failure. */
int call_take_rank(struct call *call, struct rank_config *rank, bool *force);

#define CALL_SETTINGS_MAX 32

struct call_settings {
    struct setting items[CALL_SETTINGS_MAX];
    struct setting_list list;
};

/* Checks one KEY=VALUE and appends it. `settings` starts as zeros. */
int call_add_setting(struct call *call, enum setting_scope scope, const char *word,
                     struct call_settings *settings);
/* The same for all arguments from `first` on. */
int call_take_settings(struct call *call, enum setting_scope scope, size_t first,
                       struct call_settings *settings);
/* " KEY=VALUE" for each, with secrets hidden. The caller frees it. */
char *call_settings_text(enum setting_scope scope, const struct call_settings *settings);
/* The text after "KEY=", or NULL if `word` is something else. */
const char *call_value_of(const char *word, const char *key);
/* Puts the values in force under "settings". Of a secret it tells only whether it is set. */
void call_put_settings(struct call *call, enum setting_scope scope, const char *name);

/* What several commands describe alike. */
void describe_members(json_t *list, const struct member_status *members, unsigned count);
void describe_ranks(struct storage *storage, json_t *list);
void describe_caches(struct storage *storage, json_t *list);
void describe_journal(struct storage *storage, json_t *record);
