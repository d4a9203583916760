#include "replay/formats.h"

#include <ctype.h>
#include <string.h>
#include <strings.h>

#include "base/checksum.h"

#define US_PER_S 1e6
#define MSR_TICK_US 0.1

const char *const trace_format_names[FORMAT_COUNT] = {"auto", "csv", "msr",
                                                      "spc",  "fio", "blkparse"};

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

/* Takes the order of the columns from a header that names them. */
static bool read_csv_header(struct format_state *state, const struct fields *fields)
{
    static const char *const names[COLUMN_COUNT] = {"time_us|time us|time-us|timeus|time|",
                                                    "op|operation|", "offset|", "length|size|"};
    unsigned columns[COLUMN_COUNT];
    for (unsigned column = 0; column < COLUMN_COUNT; column++) {
        unsigned at = 0;
        while (at < FIELDS_MAX && !is_one_of(fields->at[at], names[column]))
            at++;
        if (at == FIELDS_MAX && column != COLUMN_TIME)
            return false;
        columns[column] = at;
    }
    memcpy(state->csv_columns, columns, sizeof columns);
    state->csv_fields = fields->count;
    return true;
}

static int read_csv(struct format_state *state, const struct fields *fields,
                    struct trace_line *line, struct error *error)
{
    unsigned *columns = state->csv_columns;
    if (!state->csv_fields) {
        bool timed = fields->count != 3;
        state->csv_fields = 3 + timed;
        columns[COLUMN_TIME] = timed ? 0 : FIELDS_MAX;
        for (unsigned column = COLUMN_OP; column < COLUMN_COUNT; column++)
            columns[column] = column - !timed;
    }
    if (fields->count > state->csv_fields)
        return error_set(error, EINVAL, "found %u fields; expected %u", fields->count,
                         state->csv_fields);
    int result = read_request(fields->at[columns[COLUMN_OP]], fields->at[columns[COLUMN_OFFSET]],
                              fields->at[columns[COLUMN_LENGTH]], line, error);
    if (result || columns[COLUMN_TIME] == FIELDS_MAX)
        return result;
    return field_time_us(fields->at[columns[COLUMN_TIME]], 1, &line->time_us, error);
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
    if (state->csv_fields)
        return FORMAT_CSV;
    if (fields->count >= 5 && kind_of(fields->at[3]))
        return fields->count == 7 && !field_is_number(fields->at[1]) ? FORMAT_MSR : FORMAT_SPC;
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
        if (read_csv_header(state, &fields) || is_heading(text, &fields, &words))
            return 0;
        state->in_body = true;
        if (state->format == FORMAT_AUTO)
            state->format = detect(state, &fields, &words);
    }

    switch (state->format) {
    case FORMAT_CSV:
        /* Files that were joined repeat their header. */
        if (!field_is_number(fields.at[state->csv_columns[COLUMN_OFFSET]]) &&
            read_csv_header(state, &fields))
            return 0;
        return read_csv(state, &fields, line, error);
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
