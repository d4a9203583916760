#include "replay/fields.h"

#include <ctype.h>
#include <stdio.h>
#include <stdlib.h>
#include <string.h>

#define BLANKS " \t"
#define DIGITS "0123456789"

static char *trim(char *text, const char *unwanted)
{
    text += strspn(text, unwanted);
    size_t length = strlen(text);
    while (length && strchr(unwanted, text[length - 1]))
        text[--length] = '\0';
    return text;
}

static void start(struct fields *fields, const char *line)
{
    snprintf(fields->text, sizeof fields->text, "%s", line);
    fields->count = 0;
    for (unsigned i = 0; i < FIELDS_MAX; i++)
        fields->at[i] = "";
}

void fields_split_words(struct fields *fields, const char *line)
{
    start(fields, line);
    char *rest = fields->text;
    for (char *word; fields->count < FIELDS_MAX && (word = strsep(&rest, BLANKS));)
        if (*word)
            fields->at[fields->count++] = word;
}

/* Ends the field at the first separator outside quotes, and returns what follows or NULL. */
static char *cut_field(char *field, char separator)
{
    for (bool quoted = false; *field; field++) {
        quoted ^= *field == '"';
        if (*field == separator && !quoted) {
            *field = '\0';
            return field + 1;
        }
    }
    return NULL;
}

/* In "1,5;R;0;512" the comma is a decimal one, and the error should say so of the time. */
static char find_separator(const char *line)
{
    const char *first = line + strcspn(line, ",;\t|");
    if (*first != ',' || !isdigit((unsigned char)first[1]))
        return *first;
    const char *next = first + 1 + strspn(first + 1, DIGITS);
    return *(*next == ';' ? next : first);
}

void fields_split_columns(struct fields *fields, const char *line)
{
    char separator = find_separator(line);
    if (!separator) {
        fields_split_words(fields, line);
        return;
    }
    start(fields, line);
    char *rest = fields->text;
    for (unsigned i = 0; rest && i < FIELDS_MAX; i++) {
        char *field = rest;
        rest = cut_field(field, separator);
        fields->at[i] = trim(field, BLANKS "\"");
        if (*fields->at[i])
            fields->count = i + 1;
    }
}

bool field_is_number(const char *field)
{
    return isdigit((unsigned char)*field) && !field[strspn(field, DIGITS ".eE+-")];
}

int field_integer(const char *field, const char *what, uint64_t *value, struct error *error)
{
    if (!*field)
        return error_set(error, EINVAL, "the %s is missing", what);
    const char *rest = field + strspn(field, DIGITS);
    /* Not three zeros: "4.000" may be four thousand. */
    bool is_whole = !*rest || strcmp(rest, ".0") == 0 || strcmp(rest, ".00") == 0;
    if (rest == field || !is_whole)
        return error_set(error, EINVAL, "the %s is '%.40s'; write it in plain digits", what, field);
    errno = 0;
    *value = strtoull(field, NULL, 10);
    return errno ? error_set(error, EINVAL, "the %s '%.40s' is too large", what, field) : 0;
}

int field_time_us(const char *field, double unit_us, uint64_t *time_us, struct error *error)
{
    char *end;
    long double value = strtold(field, &end) * unit_us + 0.5L;
    if (!field_is_number(field) || *end || value >= 0x1p63L)
        return error_set(error, EINVAL, "the time is '%.40s'; write it as a plain number", field);
    *time_us = (uint64_t)value;
    return 0;
}
