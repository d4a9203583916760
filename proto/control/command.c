#include "proto/control/command.h"

#include <string.h>
#include <strings.h>

#include "base/text.h"

#define MANY SIZE_MAX
#define SUMMARY_COLUMN 34

static const struct command commands[] = {
#define COMMAND(handler, name, kind, fewest, most, syntax, help)                                   \
    {COMMAND_##handler, COMMAND_##kind, name, fewest, most, syntax, help},
#include "proto/control/command_table.h"
#undef COMMAND
};

static size_t first_word_length(const struct command *command)
{
    return strcspn(command->name, " ");
}

static bool begins_with(const struct command *command, const char *word)
{
    size_t length = first_word_length(command);
    return strlen(word) == length && !strncasecmp(command->name, word, length);
}

/* NULL for a command of one word. */
static const char *verb_of(const struct command *command)
{
    const char *space = strchr(command->name, ' ');
    return space ? space + 1 : NULL;
}

static enum reply_code refuse_word(const char *word, struct error *error)
{
    char known[COMMAND_COUNT][16];
    struct suggestion suggestion = {.word = word};
    for (size_t i = 0; i < COMMAND_COUNT; i++) {
        snprintf(known[i], sizeof known[i], "%.*s", (int)first_word_length(&commands[i]),
                 commands[i].name);
        suggestion_offer(&suggestion, known[i]);
    }
    if (suggestion_is_close(&suggestion))
        error_format(error, EINVAL, "unknown command \"%.64s\"; did you mean \"%s\"?", word,
                     suggestion.nearest);
    else
        error_format(error, EINVAL, "unknown command \"%.64s\"; `help` lists them all", word);
    return REPLY_UNKNOWN_COMMAND;
}

static enum reply_code refuse_verb(const char *group, const char *verb, struct error *error)
{
    char verbs[256] = "";
    size_t length = 0;
    for (size_t i = 0; i < COMMAND_COUNT; i++)
        if (begins_with(&commands[i], group))
            length += (size_t)snprintf(verbs + length, sizeof verbs - length, "%s%s",
                                       length ? ", " : "", verb_of(&commands[i]));
    if (!verb) {
        error_format(error, EINVAL, "\"%s\" needs one of: %s", group, verbs);
        return REPLY_USAGE;
    }
    error_format(error, EINVAL, "unknown command \"%s %.64s\"; \"%s\" takes: %s", group, verb,
                 group, verbs);
    return REPLY_UNKNOWN_COMMAND;
}

int command_misused(const struct command *command, struct error *error)
{
    return error_set(error, EINVAL, "usage: %s%s%s", command->name, *command->syntax ? " " : "",
                     command->syntax);
}

enum reply_code command_find(const char *const *words, size_t count, struct command_match *match,
                             struct error *error)
{
    bool is_group = false;
    *match = (struct command_match){0};

    for (const struct command *command = commands; command < commands + COMMAND_COUNT; command++) {
        const char *verb = verb_of(command);
        if (!begins_with(command, words[0]))
            continue;
        is_group = true;
        if (verb && (count < 2 || strcasecmp(verb, words[1]) != 0))
            continue;
        size_t used = verb ? 2 : 1;
        *match = (struct command_match){command, words + used, count - used};
        if (match->count >= command->fewest && match->count <= command->most)
            return REPLY_OK;
        command_misused(command, error);
        return REPLY_USAGE;
    }
    return is_group ? refuse_verb(words[0], count > 1 ? words[1] : NULL, error)
                    : refuse_word(words[0], error);
}

static void write_summary(FILE *to, const struct command *command)
{
    int width = fprintf(to, "  %s %s", command->name, command->syntax);
    if (width >= SUMMARY_COLUMN) {
        fputc('\n', to);
        width = 0;
    }
    fprintf(to, "%*s%.*s\n", SUMMARY_COLUMN - width, "", (int)strcspn(command->help, "\n"),
            command->help);
}

enum reply_code command_write_help(FILE *to, const char *const *words, size_t count,
                                   struct error *error)
{
    struct command_match match = {0};
    if (count && command_find(words, count, &match, error) == REPLY_UNKNOWN_COMMAND)
        return REPLY_UNKNOWN_COMMAND;

    if (match.command) {
        command_misused(match.command, error);
        fprintf(to, "%s\n\n%s\n", error->text, match.command->help);
        return REPLY_OK;
    }
    for (size_t i = 0; i < COMMAND_COUNT; i++)
        if (!count || begins_with(&commands[i], words[0]))
            write_summary(to, &commands[i]);
    return REPLY_OK;
}
