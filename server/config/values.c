#include "server/config/values.h"

#include <string.h>
#include <strings.h>

#include "base/memory.h"

#define SEPARATORS " \t,"
#define NAME_CHARACTERS "abcdefghijklmnopqrstuvwxyzABCDEFGHIJKLMNOPQRSTUVWXYZ0123456789._-"

int value_split_list(const char *text, struct path_list *list, struct error *error)
{
    *list = (struct path_list){0};
    while (*(text += strspn(text, SEPARATORS))) {
        bool quoted = *text == '"' || *text == '\'';
        const char *end = quoted ? strchr(text + 1, *text) : text + strcspn(text, SEPARATORS);
        if (!end)
            return error_set(error, EINVAL, "a quote is not closed");
        text += quoted;
        if (end == text)
            return error_set(error, EINVAL, "an item of the list is empty");
        list->paths = must_realloc(list->paths, list->count + 1, sizeof *list->paths);
        list->paths[list->count++] = must_asprintf("%.*s", (int)(end - text), text);
        text = end + quoted;
    }
    return 0;
}

int value_parse_choice(const char *text, const char *choices, unsigned *index, struct error *error)
{
    const char *at = choices;
    for (unsigned i = 0; *at; i++) {
        size_t length = strcspn(at, "|");
        if (strlen(text) == length && !strncasecmp(text, at, length)) {
            *index = i;
            return 0;
        }
        at += length + (at[length] == '|');
    }
    return error_set(error, EINVAL, "\"%s\" is not one of %s", text, choices);
}

int value_parse_switch(const char *text, bool *on, struct error *error)
{
    unsigned index;
    if (value_parse_choice(text, "no|yes|off|on|false|true|0|1", &index, error))
        return error_set(error, EINVAL, "\"%s\" is neither yes nor no", text);
    *on = index % 2;
    return 0;
}

int value_parse_speed(const char *text, enum rank_speed *speed, struct error *error)
{
    unsigned index;
    int result = value_parse_choice(text, "hdd|ssd", &index, error);
    if (!result)
        *speed = index ? RANK_SPEED_SSD : RANK_SPEED_HDD;
    return result;
}

int value_check_name(const char *name, struct error *error)
{
    size_t length = strspn(name, NAME_CHARACTERS);
    if (!length || name[length] || length >= NAME_BYTES)
        return error_set(error, EINVAL,
                         "\"%s\" is not a name; use 1 to %d letters, digits, '.', '_' and '-'",
                         name, NAME_BYTES - 1);
    return 0;
}

char *value_join_path(const char *folder, const char *path)
{
    char *joined = *path == '/' ? must_strdup(path) : must_asprintf("%s/%s", folder, path);
    char *to = joined;
    for (const char *at = joined; *at; at++) {
        if (at[0] == '/' && at[1] == '.' && at[2] == '/')
            at++;
        else if (at[0] != '/' || at[1] != '/')
            *to++ = *at;
    }
    *to = '\0';
    return joined;
}
