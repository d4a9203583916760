#include "server/control/call.h"

#include <stdarg.h>
#include <string.h>

#include "base/memory.h"
#include "server/control/hazards.h"

static int (*const handlers[COMMAND_COUNT])(struct call *call) = {
#define COMMAND(handler, name, kind, ...) ROW_##kind(handler)
#define ROW_SESSION(handler)
#define ROW_LOOKS(handler) [COMMAND_##handler] = command_##handler,
#define ROW_BLOCKS ROW_LOOKS
#define ROW_CHANGES ROW_LOOKS
#include "proto/control/command_table.h"
#undef COMMAND
};

static void put_success(const struct call *call, const char *text, struct encoder *reply)
{
    AUTO_FREE char *json =
        call->as_json
            ? json_dumps(call->data, JSON_INDENT(2) | JSON_ENSURE_ASCII | JSON_REAL_PRECISION(9))
            : NULL;
    const char *message = record_text(call->data, "message");

    /* The log gets the answer, which names no secret, and never the request. */
    if (call->command->kind == COMMAND_CHANGES && message)
        log_info("control: %s", message);
    reply_put_body(reply, json ? json : text);
    reply_put_end(reply, REPLY_OK, NULL);
}

static bool writes_to_pool(const struct command *command)
{
    return command->id == COMMAND_drain ||
           (command->kind == COMMAND_CHANGES && command->id != COMMAND_client_drop &&
            command->id != COMMAND_cache_drop);
}

bool call_run(const struct daemon *daemon, const struct command_match *match, const char *folder,
              bool as_json, struct encoder *reply)
{
    char *text = NULL;
    size_t length;
    struct call call = {
        .daemon = daemon,
        .storage = daemon->storage,
        .command = match->command,
        .arguments = match->arguments,
        .count = match->count,
        .folder = folder,
        .as_json = as_json,
        .text = open_memstream(&text, &length),
    };
    if (!call.text) {
        reply_put_end(reply, REPLY_LIMIT, "the server is out of memory; try again");
        return true;
    }

    call.data = json_object();
    json_t *hazards = hazards_find(&call);
    int result =
        writes_to_pool(match->command) && storage_is_salvaged(call.storage)
            ? error_set(&call.error, EROFS,
                        "the pool is served read-only; restart without --salvage to change it")
            : handlers[match->command->id](&call);
    if (json_array_size(hazards))
        hazards_tell(&call, hazards);
    json_decref(hazards);
    if (fclose(call.text) && !result)
        result = error_set(&call.error, ENOMEM, "the server has no memory for the reply");
    if (result)
        reply_put_end(reply, call.code ? call.code : reply_code_of_errno(-result), call.error.text);
    else if (!call.unfinished)
        put_success(&call, text, reply);
    json_decref(call.data);
    free(text);
    return result || !call.unfinished;
}

int call_say(struct call *call, const char *format, ...)
{
    char message[2048];
    va_list values;
    va_start(values, format);
    vsnprintf(message, sizeof message, format, values);
    va_end(values);
    fprintf(call->text, "%s\n", message);
    record_put_text(call->data, "message", message);
    return 0;
}

int call_misused(struct call *call)
{
    call->code = REPLY_USAGE;
    command_misused(call->command, &call->error);
    return -EINVAL;
}

int call_take_force(struct call *call, size_t at, bool *force)
{
    *force = call->count > at;
    return *force && strcmp(call->arguments[at], "force") != 0 ? call_misused(call) : 0;
}

static bool scope_of(const struct command *command, enum setting_scope *scope)
{
    *scope = !strncmp(command->name, "volume", 6)  ? SETTINGS_OF_VOLUME
             : !strncmp(command->name, "cache", 5) ? SETTINGS_OF_CACHE
                                                   : SETTINGS_OF_JOURNAL;
    return strstr(command->syntax, "KEY=VALUE") != NULL;
}

static void write_keys(FILE *to, enum setting_scope scope)
{
    const struct setting_info *info;
    fputs("\nKeys:\n", to);
    for (size_t i = 0; (info = setting_info_at(scope, i)); i++) {
        bool has_default = info->fallback && *info->fallback;
        fprintf(to, "  %s=%s%s%s%s\n      %s\n", info->key, info->syntax,
                has_default ? "  (default: " : "", has_default ? info->fallback : "",
                has_default ? ")" : "", info->help);
    }
}

int command_help(struct call *call)
{
    AUTO_FREE char *text = NULL;
    size_t length;
    FILE *page = open_memstream(&text, &length);
    if (!page)
        return error_set(&call->error, ENOMEM, "the server is out of memory; try again");

    struct command_match match = {0};
    enum setting_scope scope;
    if (call->count)
        command_find(call->arguments, call->count, &match, &call->error);
    call->code = command_write_help(page, call->arguments, call->count, &call->error);
    if (match.command && scope_of(match.command, &scope))
        write_keys(page, scope);
    if (!call->count)
        fputs("\n`help COMMAND` tells more. `json COMMAND` answers in JSON.\n", page);
    if (fclose(page))
        return error_set(&call->error, ENOMEM, "the server has no memory for the reply");

    fputs(text, call->text);
    record_put_text(call->data, "help", text);
    return call->code ? -EINVAL : 0;
}
