/* Turns the bytes of a trace file into a trace, however its text was saved. */
#pragma once

#include "replay/formats.h"
#include "replay/progress.h"
#include "replay/trace.h"

#define VOLUME_SLOTS (2 * TRACE_VOLUMES_MAX)

enum text_encoding {
    ENCODING_UNKNOWN,
    ENCODING_BYTES,
    ENCODING_UTF16_LE,
    ENCODING_UTF16_BE,
};

struct trace_reader {
    struct trace *trace;
    uint64_t limit; /* of requests */
    struct format_state format;

    enum text_encoding encoding;
    uint8_t pair[2]; /* the first two bytes, then each unit of UTF-16 */
    unsigned pair_length;
    bool after_return;
    uint64_t line_number;
    size_t line_length;
    char line[LINE_BYTES_MAX + 1];

    unsigned volume_count;
    /* A hash table that is at most half full. Volumes are numbered as they first appear. */
    uint64_t volume_names[VOLUME_SLOTS];
    uint16_t volume_numbers[VOLUME_SLOTS]; /* from 1; 0 in a free slot */
};

void trace_reader_init(struct trace_reader *reader, struct trace *trace, enum trace_format format,
                       uint64_t limit);
/* The bytes may be cut anywhere. Errors name the line. */
int trace_reader_feed(struct trace_reader *reader, const uint8_t *bytes, size_t length,
                      struct error *error);
int trace_reader_finish(struct trace_reader *reader, struct error *error);

/* Reads a plain or gzipped file, or standard input for "-". The caller frees the trace anyhow. */
int trace_read_file(struct trace *trace, const char *path, enum trace_format format, uint64_t limit,
                    struct progress *progress, struct error *error);
