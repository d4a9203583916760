#include "server/control/record.h"

#include <ctype.h>
#include <limits.h>
#include <math.h>
#include <string.h>
#include <time.h>

#include "base/duration.h"
#include "base/memory.h"
#include "base/size.h"
#include "base/text.h"

#define COLUMNS_MAX 16

static void *allocate(size_t size)
{
    return must_realloc(NULL, 1, size);
}

void record_setup(void)
{
    json_set_alloc_funcs(allocate, free);
    json_object_seed(0);
}

static char *clean_copy(const char *text)
{
    char *copy = must_strdup(text);
    for (char *at = copy; *at; at += text_character_bytes(at))
        if (!text_character_bytes(at))
            *at = '?';
    return copy;
}

static json_t *put(json_t *record, const char *key, json_t *value)
{
    AUTO_FREE char *clean = clean_copy(key);
    json_object_set_new(record, clean, value);
    return value;
}

void record_put_text(json_t *record, const char *key, const char *text)
{
    AUTO_FREE char *clean = text ? clean_copy(text) : NULL;
    put(record, key, clean ? json_string(clean) : json_null());
}

void record_put_number(json_t *record, const char *key, uint64_t number)
{
    put(record, key, json_integer((json_int_t)min_u64(number, INT64_MAX)));
}

void record_put_flag(json_t *record, const char *key, bool flag)
{
    put(record, key, json_boolean(flag));
}

void record_put_ratio(json_t *record, const char *key, uint64_t part, uint64_t whole, double scale)
{
    put(record, key,
        whole ? json_real(round(100 * scale * (double)part / (double)whole) / 100) : json_null());
}

json_t *record_put_list(json_t *record, const char *key)
{
    return put(record, key, json_array());
}

json_t *record_put_record(json_t *record, const char *key)
{
    return put(record, key, json_object());
}

json_t *record_append(json_t *list)
{
    json_t *record = json_object();
    json_array_append_new(list, record);
    return record;
}

const char *record_text(const json_t *record, const char *key)
{
    return json_string_value(json_object_get(record, key));
}

uint64_t record_number(const json_t *record, const char *key)
{
    return (uint64_t)json_integer_value(json_object_get(record, key));
}

enum unit {
    UNIT_BYTES,
    UNIT_DATE,
    UNIT_SECONDS,
    UNIT_MICROSECONDS,
    UNIT_PERCENT,
    UNIT_NONE,
};

static const char *const endings[] = {"_bytes", "_unix_s", "_s", "_us", "_percent", ""};

static enum unit unit_of(const char *key)
{
    size_t length = strlen(key);
    for (enum unit unit = 0; unit < UNIT_NONE; unit++)
        if (length > strlen(endings[unit]) &&
            !strcmp(key + length - strlen(endings[unit]), endings[unit]))
            return unit;
    return UNIT_NONE;
}

static char *title_of(const char *key, bool capitals)
{
    char *title = must_asprintf("%.*s", (int)(strlen(key) - strlen(endings[unit_of(key)])), key);
    for (char *at = title; *at; at++)
        *at = (char)(*at == '_' ? '-' : capitals ? toupper((unsigned char)*at) : *at);
    return title;
}

static char *date_text(time_t unix_s)
{
    char text[32];
    struct tm parts;
    if (!unix_s || !localtime_r(&unix_s, &parts) || !strftime(text, sizeof text, "%F %R", &parts))
        return must_strdup("never");
    return must_strdup(text);
}

static char *cell_text(const char *key, const json_t *value)
{
    uint64_t number = (uint64_t)json_integer_value(value);
    if (json_is_string(value) && json_string_length(value)) {
        char *text = must_strdup(json_string_value(value));
        for (char *at = text; (at = strchr(at, '\n'));)
            *at = '?'; /* or it would forge a row */
        return text;
    }
    if (json_is_boolean(value))
        return must_strdup(json_is_true(value) ? "yes" : "no");
    if (!json_is_number(value))
        return must_strdup("-");

    switch (unit_of(key)) {
    case UNIT_BYTES:
        return must_strdup(size_format(number).text);
    case UNIT_DATE:
        return date_text((time_t)number);
    case UNIT_SECONDS:
        return must_strdup(duration_format(number).text);
    case UNIT_MICROSECONDS:
        return number < 1000      ? must_asprintf("%u us", (unsigned)number)
               : number < 1000000 ? must_asprintf("%.1f ms", (double)number / 1e3)
                                  : must_asprintf("%.1f s", (double)number / 1e6);
    case UNIT_PERCENT:
        return must_asprintf("%.1f%%", json_number_value(value));
    default:
        return must_asprintf("%.*f", json_is_real(value) ? 2 : 0, json_number_value(value));
    }
}

static int width_of(const char *text)
{
    int width = 0;
    for (; *text; text++)
        width += (*text & 0xc0) != 0x80;
    return width;
}

struct column {
    const char *key;
    int width;
    bool to_the_right;
};

/* The headings if `row` is NULL. */
static char *column_text(const struct column *column, const json_t *row)
{
    return row ? cell_text(column->key, json_object_get(row, column->key))
               : title_of(column->key, true);
}

static void measure(struct column *column, const json_t *list)
{
    enum unit unit = unit_of(column->key);
    column->to_the_right = unit != UNIT_NONE && unit != UNIT_DATE;
    for (size_t i = 0; i <= json_array_size(list); i++) {
        const json_t *row = json_array_get(list, i);
        AUTO_FREE char *text = column_text(column, row);
        if (width_of(text) > column->width)
            column->width = width_of(text);
        if (unit == UNIT_NONE && json_is_number(json_object_get(row, column->key)))
            column->to_the_right = true;
    }
}

static void write_row(FILE *to, const struct column *columns, size_t count, const json_t *row)
{
    int owed = 0; /* spaces, which the end of a line does not get */
    for (size_t i = 0; i < count; i++) {
        AUTO_FREE char *text = column_text(&columns[i], row);
        int padding = columns[i].width - width_of(text);
        fprintf(to, "%*s%s", owed + (columns[i].to_the_right ? padding : 0), "", text);
        owed = 2 + (columns[i].to_the_right ? 0 : padding);
    }
    fputc('\n', to);
}

static void write_table(FILE *to, const json_t *list, struct column *columns, size_t count,
                        int width)
{
    for (size_t i = 0; i < count; i++) {
        measure(&columns[i], list);
        width -= columns[i].width + (i ? 2 : 0);
        if (width < 0 && i)
            count = i;
    }
    write_row(to, columns, count, NULL);
    for (size_t i = 0; i < json_array_size(list); i++)
        write_row(to, columns, count, json_array_get(list, i));
}

void record_write_table(FILE *to, const json_t *list, const char *columns)
{
    record_write_table_within(to, list, columns, INT_MAX);
}

void record_write_table_within(FILE *to, const json_t *list, const char *columns, int width)
{
    AUTO_FREE char *keys = must_strdup(columns);
    struct column table[COLUMNS_MAX];
    size_t count = 0;
    for (char *rest = keys; rest && count < COLUMNS_MAX;)
        table[count++] = (struct column){.key = strsep(&rest, " ")};
    write_table(to, list, table, count, width);
}

static void write_whole_table(FILE *to, const json_t *list)
{
    struct column table[COLUMNS_MAX];
    size_t count = 0;
    json_t *first = json_array_get(list, 0);
    for (void *at = json_object_iter(first); at && count < COLUMNS_MAX;
         at = json_object_iter_next(first, at))
        table[count++] = (struct column){.key = json_object_iter_key(at)};
    if (count) {
        fputc('\n', to);
        write_table(to, list, table, count, INT_MAX);
    }
}

void record_write(FILE *to, const json_t *record)
{
    json_t *fields = json_object(), *value;
    const char *key;
    int width = 0;

    json_object_foreach ((json_t *)record, key, value) {
        if (json_is_object(value))
            json_object_update(fields, value);
        else if (!json_is_array(value))
            json_object_set(fields, key, value);
    }
    json_object_foreach (fields, key, value) {
        AUTO_FREE char *title = title_of(key, false);
        if (width_of(title) > width)
            width = width_of(title);
    }
    json_object_foreach (fields, key, value) {
        AUTO_FREE char *title = title_of(key, false), *text = cell_text(key, value);
        AUTO_FREE char *as_size = must_asprintf("%s_bytes", key);
        if (!json_object_get(fields, as_size)) /* a setting that a figure shows already */
            fprintf(to, "%-*s  %s\n", width, title, text);
    }
    json_object_foreach ((json_t *)record, key, value)
        write_whole_table(to, value);
    json_decref(fields);
}
