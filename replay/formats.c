#include "replay/formats.h"

#include <ctype.h>
#include <stdlib.h>
#include <string.h>
#include <strings.h>

#include "base/checksum.h"

#define US_PER_S 1e6
#define MSR_TICK_US 0.1
#define COLUMN_NAME_BYTES 32

const char *const trace_format_names[FORMAT_COUNT] = {
    "auto", "csv", "msr", "spc", "alibaba", "tencent", "systor", "fio", "blkparse"};

/* The formats that differ only in their columns and units. */
static const struct layout {
    enum trace_format format;
    const char *names[COLUMN_COUNT]; /* in a header, each followed by a bar */
    const char *device_name;         /* that the header must have too, or NULL */
    unsigned columns[COLUMN_COUNT];  /* without a header */
    unsigned device_column, field_count;
    double time_unit_us;
} layouts[] = {
    {FORMAT_CSV,
     {"timeus|time|", "op|operation|", "offset|", "length|size|"},
     NULL,
     {0, 1, 2, 3},
     FIELDS_MAX,
     4,
     1},
    {FORMAT_ALIBABA,
     {"timestamp|", "opcode|", "offset|", "length|"},
     "deviceid|",
     {4, 1, 2, 3},
     0,
     5,
     1},
    {FORMAT_TENCENT,
     {"timestamp|", "iotype|", "offset|", "size|"},
     "volumeid|",
     {0, 3, 1, 2},
     4,
     5,
     US_PER_S},
    {FORMAT_SYSTOR,
     {"timestamp|", "iotype|", "offset|", "size|"},
     "lun|",
     {0, 2, 4, 5},
     3,
     6,
     US_PER_S},
};

/* `names` has a bar after each. */
static bool is_one_of(const char *word, const char *names)
{
    for (size_t length; *names; names += length + 1) {
        length = strcspn(names, "|");
        if (strlen(word) == length && strncasecmp(word, names, length) == 0)
            return true;
    }
    return false;
}

static enum line_kind kind_of(const char *operation)
{
    if (is_one_of(operation, "r|read|"))
        return LINE_READ;
    if (is_one_of(operation, "w|write|"))
        return LINE_WRITE;
    return is_one_of(operation, "trim|discard|flush|sync|datasync|") ? LINE_OTHER_REQUEST
                                                                     : LINE_NOTHING;
}

static uint64_t name_hash(const char *name)
{
    return crc32c(0, name, strlen(name));
}

static uint64_t host_hash(const char *name)
{
    uint64_t hash = 0;
    for (; *name; name++)
        hash = hash_u64(hash + (unsigned)tolower((unsigned char)*name));
    return hash;
}

static int read_request(const char *operation, const char *offset, const char *length,
                        struct trace_line *line, struct error *error)
{
    line->kind = kind_of(operation);
    if (line->kind == LINE_NOTHING)
        return error_set(error, EINVAL, "the operation is '%.40s'; use R or W", operation);
    int result = field_integer(offset, "offset", &line->offset, error);
    return result ? result : field_integer(length, "length", &line->length, error);
}

static uint64_t sectors_to_bytes(uint64_t sectors)
{
    return min_u64(sectors, UINT64_MAX / SECTOR_BYTES) * SECTOR_BYTES;
}

static int wrong_count(const struct fields *fields, const char *expected, struct error *error)
{
    return error_set(error, EINVAL, "found %u field%s; expected %s", fields->count,
                     fields->count == 1 ? "" : "s", expected);
}

/* Letter case, spaces, '_' and '-' make no difference to a column's name. */
static void simplify(const char *name, char simple[COLUMN_NAME_BYTES])
{
    size_t length = 0;
    for (; *name && length < COLUMN_NAME_BYTES - 1; name++)
        if (!strchr(" _-", *name))
            simple[length++] = *name;
    simple[length] = '\0';
}

/* The first column that has one of the names, or FIELDS_MAX. */
static unsigned find_column(const struct fields *header, const char *names)
{
    char name[COLUMN_NAME_BYTES];
    for (unsigned at = 0; at < header->count; at++) {
        simplify(header->at[at], name);
        if (is_one_of(name, names))
            return at;
    }
    return FIELDS_MAX;
}

static bool names_a_device(const char *heading)
{
    char name[COLUMN_NAME_BYTES], stem[COLUMN_NAME_BYTES] = "";
    simplify(heading, name);
    for (size_t length = 0; name[length]; length++) {
        stem[length] = name[length];
        if (is_one_of(stem, "device|dev|disk|drive|volume|vol|lun|unit|asu|namespace|ns|file|image|"
                            "host|server|vm|major|minor|") &&
            is_one_of(name + length + 1, "|id|name|number|num|no|index|path|#|"))
            return true;
    }
    return false;
}

static bool fits_header(const struct layout *layout, const struct fields *header,
                        struct table_shape *shape)
{
    *shape = (struct table_shape){.layout = layout, .field_count = header->count};
    for (unsigned column = 0; column < COLUMN_COUNT; column++) {
        shape->columns[column] = find_column(header, layout->names[column]);
        if (shape->columns[column] == FIELDS_MAX &&
            (column != COLUMN_TIME || layout->format != FORMAT_CSV))
            return false;
    }
    for (unsigned at = 0; at < header->count; at++)
        shape->device_columns |= (uint32_t)names_a_device(header->at[at]) << at;
    return !layout->device_name || find_column(header, layout->device_name) < FIELDS_MAX;
}

/* Takes the order of the columns from a header that names them. */
static bool read_header(struct format_state *state, const struct fields *fields)
{
    struct table_shape shape;
    for (const struct layout *layout = layouts; layout < layouts + ARRAY_LENGTH(layouts);
         layout++) {
        if ((state->format == FORMAT_AUTO || state->format == layout->format) &&
            fits_header(layout, fields, &shape)) {
            state->table = shape;
            return true;
        }
    }
    return false;
}

static struct table_shape shape_without_header(enum trace_format format, const struct fields *row)
{
    const struct layout *layout = layouts;
    while (layout->format != format)
        layout++;
    if (format == FORMAT_CSV && row->count == 3)
        return (struct table_shape){layout, 3, {FIELDS_MAX, 0, 1, 2}, 0};

    struct table_shape shape = {.layout = layout, .field_count = layout->field_count};
    memcpy(shape.columns, layout->columns, sizeof shape.columns);
    shape.device_columns = layout->device_column < FIELDS_MAX ? 1U << layout->device_column : 0;
    return shape;
}

/* A spreadsheet may write device 7 as "7" in one row and as "7.0" in another. */
static int read_device(const struct table_shape *shape, const struct fields *row, uint64_t *volume,
                       struct error *error)
{
    for (unsigned at = 0; at < shape->field_count; at++) {
        uint64_t number;
        if (!(shape->device_columns >> at & 1))
            continue;
        if (field_integer(row->at[at], "device", &number, error)) {
            if (shape->layout->format != FORMAT_CSV)
                return -EINVAL;
            number = host_hash(row->at[at]);
        }
        *volume = hash_u64(*volume + 1) ^ number;
    }
    return 0;
}

static int read_row(const struct table_shape *shape, const struct fields *row,
                    struct trace_line *line, struct error *error)
{
    const unsigned *columns = shape->columns;
    enum trace_format format = shape->layout->format;
    const char *operation = row->at[columns[COLUMN_OP]];

    if (row->count > shape->field_count)
        return error_set(error, EINVAL, "found %u fields; expected %u", row->count,
                         shape->field_count);
    if (format == FORMAT_TENCENT && !kind_of(operation)) {
        uint64_t code;
        if (field_integer(operation, "operation", &code, error) || code > 1)
            return error_set(error, EINVAL, "the operation is '%.40s'; use 0 or 1", operation);
        operation = code ? "W" : "R";
    }
    /* SYSTOR leaves the type blank where it saw no response. */
    bool is_untyped = format == FORMAT_SYSTOR && !*operation;
    int result = read_request(is_untyped ? "R" : operation, row->at[columns[COLUMN_OFFSET]],
                              row->at[columns[COLUMN_LENGTH]], line, error);
    if (is_untyped)
        line->kind = LINE_OTHER_REQUEST;
    if (format == FORMAT_TENCENT) {
        line->offset = sectors_to_bytes(line->offset);
        line->length = sectors_to_bytes(line->length);
    }
    if (!result)
        result = read_device(shape, row, &line->volume, error);
    if (result || columns[COLUMN_TIME] == FIELDS_MAX)
        return result;
    return field_time_us(row->at[columns[COLUMN_TIME]], shape->layout->time_unit_us, &line->time_us,
                         error);
}

static int read_table(struct format_state *state, const struct fields *row, struct trace_line *line,
                      struct error *error)
{
    struct table_shape *shape = &state->table;
    if (!shape->layout)
        *shape = shape_without_header(state->format, row);
    /* Files that were joined repeat their header. */
    if (!field_is_number(row->at[shape->columns[COLUMN_OFFSET]]) && read_header(state, row))
        return 0;
    int result = read_row(shape, row, line, error);
    /* A CSV with the time first and the device last looks like Alibaba's, the other way round. */
    if (!result && state->is_guessed && state->format == FORMAT_ALIBABA &&
        strtoull(row->at[0], NULL, 10) > line->time_us)
        return error_set(error, EINVAL,
                         "it is unclear which of the first and last columns is the time; add a "
                         "header such as time_us,op,offset,length,device, or use --format alibaba");
    return result;
}

static int read_msr(const struct fields *fields, struct trace_line *line, struct error *error)
{
    if (fields->count != 7)
        return wrong_count(fields, "time,host,disk,type,offset,size,response", error);
    uint64_t disk;
    int result = field_time_us(fields->at[0], MSR_TICK_US, &line->time_us, error);
    if (result || (result = field_integer(fields->at[2], "disk number", &disk, error)))
        return result;
    line->volume = host_hash(fields->at[1]) << 16 ^ disk;
    return read_request(fields->at[3], fields->at[4], fields->at[5], line, error);
}

static int read_spc(const struct fields *fields, struct trace_line *line, struct error *error)
{
    if (fields->count < 5)
        return wrong_count(fields, "unit,block,size,operation,time", error);
    int result = field_integer(fields->at[0], "unit", &line->volume, error);
    if (result || (result = read_request(fields->at[3], fields->at[1], fields->at[2], line, error)))
        return result;
    line->offset = sectors_to_bytes(line->offset);
    return field_time_us(fields->at[4], US_PER_S, &line->time_us, error);
}

static bool is_fio_header(const struct fields *words)
{
    return strcmp(words->at[0], "fio") == 0 && strcmp(words->at[1], "version") == 0;
}

/* Version 3 begins each line with its time. Version 2 has lines that wait instead. */
static int read_fio(struct format_state *state, const struct fields *words, struct trace_line *line,
                    struct error *error)
{
    if (is_fio_header(words)) {
        if (!is_one_of(words->at[2], "2|3|"))
            return error_set(error, EINVAL, "only versions 2 and 3 of fio's iolog are known");
        state->fio_version = (unsigned)(words->at[2][0] - '0');
        return 0;
    }
    if (!state->fio_version)
        state->fio_version = field_is_number(words->at[0]) ? 3 : 2;
    bool timed = state->fio_version == 3;
    int result = timed ? field_time_us(words->at[0], 1, &state->fio_time_us, error) : 0;
    const char *const *word = words->at + timed;
    if (result || is_one_of(word[1], "add|open|close|"))
        return result;
    if (is_one_of(word[1], "wait|")) {
        uint64_t wait_us = 0;
        result = field_time_us(word[2], 1, &wait_us, error);
        state->fio_time_us += wait_us;
        return result;
    }
    if (words->count != 4U + timed)
        return wrong_count(words, "a file, an action, an offset and a length", error);
    line->time_us = state->fio_time_us;
    line->volume = name_hash(word[0]);
    return read_request(word[1], word[2], word[3], line, error);
}

static bool is_blkparse_event(const struct fields *words)
{
    return words->count >= 7 && isdigit((unsigned char)*words->at[0]) &&
           strchr(words->at[0], ',') && field_is_number(words->at[1]) &&
           field_is_number(words->at[2]) && field_is_number(words->at[4]);
}

/* Each request shows as several events. Q is the host's view; D serves if Q was filtered out. */
static int read_blkparse(struct format_state *state, const struct fields *words,
                         struct trace_line *line, struct error *error)
{
    if (!is_blkparse_event(words)) {
        state->blkparse_in_summary |=
            strncmp(words->at[0], "CPU", 3) == 0 || is_one_of(words->at[0], "total|throughput|");
        if (state->blkparse_in_summary || is_one_of(words->at[0], "input|"))
            return 0;
        return wrong_count(words, "an event in blkparse's default layout", error);
    }
    state->blkparse_in_summary = false;
    bool queued = strcmp(words->at[5], "Q") == 0;
    if (!queued && (state->blkparse_saw_queue || strcmp(words->at[5], "D") != 0))
        return 0;
    line->voids_earlier = queued && !state->blkparse_saw_queue;
    state->blkparse_saw_queue |= queued;

    const char *flags = words->at[6];
    bool has_range = strcmp(words->at[8], "+") == 0;
    if (!has_range && words->count < 9 && words->at[7][0] != '[')
        return wrong_count(words, "SECTOR + COUNT after the flags", error);
    if (!has_range || strchr(flags, 'D') || !strpbrk(flags, "RW")) {
        line->kind = LINE_OTHER_REQUEST;
        return 0;
    }
    int result =
        read_request(strchr(flags, 'W') ? "W" : "R", words->at[7], words->at[9], line, error);
    line->offset = sectors_to_bytes(line->offset);
    line->length = sectors_to_bytes(line->length);
    line->volume = name_hash(words->at[0]);
    return result ? result : field_time_us(words->at[3], US_PER_S, &line->time_us, error);
}

static enum trace_format detect(const struct format_state *state, const struct fields *fields,
                                const struct fields *words)
{
    if (is_fio_header(words))
        return FORMAT_FIO;
    if (is_blkparse_event(words))
        return FORMAT_BLKPARSE;
    if (state->table.layout)
        return state->table.layout->format;
    if (fields->count >= 5 && kind_of(fields->at[3]))
        return fields->count == 7 && !field_is_number(fields->at[1]) ? FORMAT_MSR : FORMAT_SPC;
    if (fields->count == 5 && kind_of(fields->at[1]))
        return FORMAT_ALIBABA;
    if (fields->count == 5 && is_one_of(fields->at[3], "0|1|0.0|1.0|"))
        return FORMAT_TENCENT;
    if (fields->count == 6 && (kind_of(fields->at[2]) || !*fields->at[2]))
        return FORMAT_SYSTOR;
    if (fields->count == 3 || fields->count == 4)
        return FORMAT_CSV;
    return FORMAT_AUTO;
}

static unsigned number_count(const struct fields *fields)
{
    unsigned count = 0;
    for (unsigned i = 0; i < fields->count; i++)
        count += field_is_number(fields->at[i]);
    return count;
}

/* A title or a header, unlike a damaged first request, has no column that is a number. */
static bool is_heading(const char *text, const struct fields *fields, const struct fields *words)
{
    if (is_fio_header(words) || is_blkparse_event(words) || number_count(words) > 3)
        return false;
    if (fields->count == 1 || !strpbrk(text, ",;\t|"))
        return !isdigit((unsigned char)*words->at[0]) && !kind_of(words->at[0]) &&
               !kind_of(words->at[1]);
    return number_count(fields) == 0;
}

int format_read_line(struct format_state *state, const char *text, struct trace_line *line,
                     struct error *error)
{
    *line = (struct trace_line){.kind = LINE_NOTHING};
    struct fields fields, words;
    fields_split_columns(&fields, text);
    if (fields.count == 0)
        return 0;
    if (!state->in_body || state->format >= FORMAT_FIO)
        fields_split_words(&words, text);
    if (!state->in_body) {
        if (read_header(state, &fields) || is_heading(text, &fields, &words))
            return 0;
        state->in_body = true;
        state->is_guessed = state->format == FORMAT_AUTO && !state->table.layout;
        if (state->format == FORMAT_AUTO)
            state->format = detect(state, &fields, &words);
    }

    switch (state->format) {
    case FORMAT_CSV:
    case FORMAT_ALIBABA:
    case FORMAT_TENCENT:
    case FORMAT_SYSTOR:
        return read_table(state, &fields, line, error);
    case FORMAT_MSR:
        return read_msr(&fields, line, error);
    case FORMAT_SPC:
        return read_spc(&fields, line, error);
    case FORMAT_FIO:
        return read_fio(state, &words, line, error);
    case FORMAT_BLKPARSE:
        return read_blkparse(state, &words, line, error);
    default:
        return error_set(error, EINVAL,
                         "'%.60s' is in no known format; write time_us,op,offset,length or name "
                         "the format with --format",
                         text);
    }
}
