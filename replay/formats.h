/* What one line means in each of the trace formats. */
#pragma once

#include "replay/fields.h"

enum trace_format {
    FORMAT_AUTO,
    FORMAT_CSV,
    FORMAT_MSR,
    FORMAT_SPC,
    FORMAT_ALIBABA,
    FORMAT_TENCENT,
    FORMAT_SYSTOR,
    FORMAT_FIO, /* from here on, lines are words and not columns */
    FORMAT_BLKPARSE,
    FORMAT_COUNT,
};

#define TRACE_FORMATS_TEXT "csv, msr, spc, alibaba, tencent, systor, fio or blkparse"

extern const char *const trace_format_names[FORMAT_COUNT];

enum line_kind {
    LINE_NOTHING,
    LINE_READ,
    LINE_WRITE,
    LINE_OTHER_REQUEST,
};

struct trace_line {
    enum line_kind kind;
    uint64_t time_us, offset, length;
    uint64_t volume;    /* a hash of its name */
    bool voids_earlier; /* the requests so far only stood in for the ones that begin here */
};

enum csv_column {
    COLUMN_TIME,
    COLUMN_OP,
    COLUMN_OFFSET,
    COLUMN_LENGTH,
    COLUMN_COUNT,
};

/* Where a table has what. */
struct table_shape {
    const struct layout *layout; /* NULL until a header or the first row tells */
    unsigned field_count;
    unsigned columns[COLUMN_COUNT]; /* FIELDS_MAX if absent */
    uint32_t device_columns;        /* a bit for each; together they name the volume */
};

_Static_assert(FIELDS_MAX <= 32, "each column has a bit");

/* What earlier lines have settled. Set `format`, and zero the rest. */
struct format_state {
    enum trace_format format;
    bool in_body;    /* titles and headers are past */
    bool is_guessed; /* neither the user nor a header named the format */

    struct table_shape table;
    unsigned fio_version;
    uint64_t fio_time_us;
    bool blkparse_saw_queue, blkparse_in_summary;
};

/* `text` is not blank. The error does not name the line. */
int format_read_line(struct format_state *state, const char *text, struct trace_line *line,
                     struct error *error);
