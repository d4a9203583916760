#include "server/client/confirm.h"

#include <strings.h>
#include <unistd.h>

#include "base/memory.h"
#include "base/text.h"

bool confirm_is_possible(void)
{
    /* A background job that read from its terminal would be stopped. */
    pid_t foreground = tcgetpgrp(STDIN_FILENO);
    return isatty(STDIN_FILENO) && isatty(STDERR_FILENO) &&
           (foreground <= 0 || foreground == getpgrp());
}

static bool hears_yes(void)
{
    AUTO_FREE char *line = NULL;
    size_t capacity = 0;

    fputs("Go on? [y/N] ", stderr);
    if (getline(&line, &capacity, stdin) < 0) {
        fputc('\n', stderr);
        return false;
    }
    const char *answer = text_trim(line);
    return !strcasecmp(answer, "y") || !strcasecmp(answer, "yes");
}

/* The request is malformed, and will be refused itself; or the server has no `preview`. */
static bool was_not_understood(enum reply_code code)
{
    return code == REPLY_UNKNOWN_COMMAND || code == REPLY_USAGE || code == REPLY_SYNTAX;
}

int confirm_request(struct link *link, const char *line, struct error *error)
{
    AUTO_FREE char *request = must_asprintf("preview %s", line);
    json_t *reply;

    int result = link_request_json(link, request, &reply, error);
    if (result)
        return result == -EREMOTE && was_not_understood(link_refusal(link)) ? 0 : result;
    const json_t *warnings = json_object_get(reply, "warnings");
    size_t count = json_array_size(warnings);
    for (size_t i = 0; i < count; i++)
        fprintf(stderr, "warning: %s\n", json_string_value(json_array_get(warnings, i)) ?: "");
    json_decref(reply);
    if (count && !hears_yes())
        return error_set(error, ECANCELED, "nothing was changed; answer y, or pass --yes");
    return 0;
}
