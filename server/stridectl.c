#include <signal.h>
#include <string.h>
#include <unistd.h>

#include "base/file.h"
#include "base/memory.h"
#include "base/text.h"
#include "proto/control/command.h"
#include "proto/control/request.h"
#include "server/client/confirm.h"
#include "server/client/options.h"
#include "server/client/progress.h"
#include "server/client/top.h"
#include "server/control/record.h"

/* The exit statuses of monitoring plug-ins. */
enum {
    PLUGIN_OK,
    PLUGIN_WARNING,
    PLUGIN_CRITICAL,
    PLUGIN_UNKNOWN,
};

static const char own_commands[] =
    "  top                             Watch volumes, caches and ranks live; q quits.\n"
    "  -                               Run the requests on stdin, and stop at an error.\n";

static int fail(const struct client_options *options, enum reply_code code, const char *message)
{
    fprintf(stderr, "stridectl: %s\n", message);
    if (options->as_json) {
        json_t *reply = json_object(), *error = record_put_record(reply, "error");
        record_put_text(error, "code", reply_code_name(code));
        record_put_text(error, "message", message);
        json_dumpf(reply, stdout, JSON_INDENT(2) | JSON_ENSURE_ASCII);
        putchar('\n');
        json_decref(reply);
    }
    return code == REPLY_USAGE || code == REPLY_UNKNOWN_COMMAND || code == REPLY_SYNTAX
               ? EXIT_USAGE
               : EXIT_FAILURE;
}

static int print_help(const struct client_options *options, FILE *to, size_t first)
{
    const char *const *words = options->words + first;
    size_t count = options->count - first;
    struct command_match match;
    struct error error;

    if (!count || !strcmp(words[0], "top") || !strcmp(words[0], "-")) {
        fprintf(to, "usage: stridectl [OPTION...] COMMAND\n\nOptions:\n%s\nCommands:\n",
                client_options_help);
        if (!count)
            command_write_help(to, NULL, 0, &error);
        fprintf(to, "%s\n`stridectl COMMAND --help` tells more.\n", own_commands);
        return EXIT_SUCCESS;
    }
    enum reply_code code = command_write_help(to, words, count, &error);
    if (code)
        return fail(options, code, error.text);
    command_find(words, count, &match, &error);
    if (match.command && strstr(match.command->syntax, "KEY=VALUE"))
        fprintf(to, "\nstridectl(1) lists the keys, as does `stridectl help %s` with a server.\n",
                match.command->name);
    return EXIT_SUCCESS;
}

static int send_line(const struct client_options *options, struct link *link, const char *line,
                     struct error *error)
{
    AUTO_FREE char *request = must_asprintf("%s%s", options->as_json ? "json " : "", line);
    int result = options->yes || !confirm_is_possible() ? 0 : confirm_request(link, line, error);
    return result ? result : link_request(link, request, stdout, error);
}

/* This way a secret in a setting stays out of the list of processes and the shell's history. */
static int run_script(const struct client_options *options, struct link *link, struct error *error)
{
    AUTO_FREE char *buffer = NULL;
    size_t capacity = 0;

    for (unsigned number = 1; getline(&buffer, &capacity, stdin) >= 0; number++) {
        const char *line = text_trim(buffer + (strncmp(buffer, "\ufeff", 3) ? 0 : 3));
        if (!strcmp(line, "quit"))
            break;
        if (*line && *line != '#' && send_line(options, link, line, error))
            return error_prefix(error, "line %u", number);
        fflush(stdout);
    }
    return ferror(stdin) ? error_set(error, errno, "cannot read stdin: %s", strerror(errno)) : 0;
}

static int check_health(const struct client_options *options)
{
    struct link *link;
    struct error error;
    json_t *reply = NULL;

    int result = client_connect(options, &link, &error);
    if (!result) {
        link_set_timeout(link, options->link.timeout_ms);
        result = link_request_json(link, "health", &reply, &error);
        link_close(link);
    }
    if (result) {
        bool down = result == -ENOTCONN;
        AUTO_FREE char *line =
            must_asprintf("STRIDED %s - %s", down ? "CRITICAL" : "UNKNOWN", error.text);
        reply = json_object();
        record_put_text(reply, "health", down ? "critical" : "unknown");
        record_put_text(reply, "message", line);
    }

    const char *health = record_text(reply, "health") ?: "";
    int status = !strcmp(health, "ok")         ? PLUGIN_OK
                 : !strcmp(health, "warning")  ? PLUGIN_WARNING
                 : !strcmp(health, "critical") ? PLUGIN_CRITICAL
                                               : PLUGIN_UNKNOWN;
    if (options->as_json)
        json_dumpf(reply, stdout, JSON_INDENT(2) | JSON_ENSURE_ASCII | JSON_REAL_PRECISION(9));
    puts(options->as_json ? "" : record_text(reply, "message") ?: "");
    json_decref(reply);
    return status;
}

/* `line` is NULL for the commands that are stridectl's own. */
static int converse(const struct client_options *options, enum command_id id, const char *line)
{
    struct link *link;
    struct error error;

    int result = client_connect(options, &link, &error);
    if (result && id == COMMAND_help)
        return print_help(options, stdout, 1);
    if (result)
        return fail(options, result == -EDESTADDRREQ ? REPLY_USAGE : REPLY_FAILED, error.text);

    if (id == COMMAND_wait && isatty(STDERR_FILENO) && isatty(STDOUT_FILENO))
        result = progress_follow(link, &error);
    if (!result && line)
        result = send_line(options, link, line, &error);
    else if (!result && !strcmp(options->words[0], "top"))
        result = top_run(link, options, &error);
    else if (!result)
        result = run_script(options, link, &error);

    enum reply_code code = result == -EREMOTE ? link_refusal(link) : REPLY_FAILED;
    link_close(link);
    return result ? fail(options, code, error.text) : EXIT_SUCCESS;
}

static int run(struct client_options *options)
{
    struct command_match match, inner = {0};
    struct error error;

    if (options->wants_version) {
        puts("stridectl " STRIDED_VERSION);
        return EXIT_SUCCESS;
    }
    if (options->wants_help)
        return print_help(options, stdout, 0);
    if (!options->count) {
        print_help(options, stderr, 0);
        return EXIT_USAGE;
    }
    if (!strcmp(options->words[0], "top") || !strcmp(options->words[0], "-"))
        return options->count == 1 ? converse(options, COMMAND_COUNT, NULL)
                                   : fail(options, REPLY_USAGE, "that command takes only options");
    if (options->count == 2 && !strcmp(options->words[0], "help") &&
        !strcmp(options->words[1], "top"))
        return print_help(options, stdout, 1);

    enum reply_code code = command_find(options->words, options->count, &match, &error);
    if (code)
        return fail(options, code, error.text);
    if (match.command->id == COMMAND_preview) /* --force belongs to the command that follows */
        command_find(match.arguments, match.count, &inner, &error);
    if (options->force && strstr((inner.command ?: match.command)->syntax, "[force]"))
        options->words[options->count++] = "force";
    if (match.command->id == COMMAND_health)
        return check_health(options);
    AUTO_FREE char *line = NULL;
    if (request_format(options->words, options->count, &line, &error))
        return fail(options, REPLY_SYNTAX, error.text);
    return converse(options, match.command->id, line);
}

int main(int argc, char **argv)
{
    struct client_options options;
    struct error error;
    int status = EXIT_USAGE;

    if (standard_descriptors_hold(&error)) {
        fprintf(stderr, "stridectl: %s\n", error.text);
        return EXIT_FAILURE;
    }
    signal(SIGPIPE, SIG_IGN);
    record_setup();
    if (client_options_parse(argc, argv, &options, &error))
        fprintf(stderr, "stridectl: %s; see `stridectl --help`\n", error.text);
    else
        status = run(&options);
    free(options.words);

    /* A reader that has seen enough, such as `head`, is no failure. */
    if ((fflush(stdout) || ferror(stdout)) && errno != EPIPE) {
        fprintf(stderr, "stridectl: cannot write the output: %s\n", strerror(errno));
        return status ? status : EXIT_FAILURE;
    }
    return status;
}
