/* What one line means in each of the trace formats. */
#pragma once

#include "replay/fields.h"

enum trace_format {
    FORMAT_AUTO,
    FORMAT_CSV,
    FORMAT_MSR,
    FORMAT_SPC,
    FORMAT_FIO,
    FORMAT_BLKPARSE,
    FORMAT_COUNT,
};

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

/* What earlier lines have settled. Set `format`, and zero the rest. */
struct format_state {
    enum trace_format format;
    bool in_body; /* titles and headers are past */

    unsigned csv_fields;                /* in a row; 0 until a header or the first row tells */
    unsigned csv_columns[COLUMN_COUNT]; /* FIELDS_MAX if absent */
    unsigned fio_version;
    uint64_t fio_time_us;
    bool blkparse_saw_queue, blkparse_in_summary;
};

/* `text` is not blank. The error does not name the line. */
int format_read_line(struct format_state *state, const char *text, struct trace_line *line,
                     struct error *error);
