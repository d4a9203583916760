#include "replay/reader.h"

#include <fcntl.h>
#include <inttypes.h>
#include <string.h>
#include <sys/stat.h>
#include <unistd.h>
#include <zlib.h>

#define UTF8_MARK "\xef\xbb\xbf"
#define UTF16_MARK 0xfeffU
#define DOS_END_OF_FILE 0x1aU

void trace_reader_init(struct trace_reader *reader, struct trace *trace, enum trace_format format,
                       uint64_t limit)
{
    *reader = (struct trace_reader){
        .trace = trace, .limit = limit, .format.format = format, .line_number = 1};
}

static bool is_full(const struct trace_reader *reader)
{
    return reader->trace->count >= reader->limit;
}

static int add_request(struct trace_reader *reader, const struct trace_line *line,
                       struct error *error)
{
    if (line->length > TRACE_LENGTH_MAX)
        return error_set(error, EINVAL, "the length %" PRIu64 " is over 1 GiB", line->length);
    if (line->offset > TRACE_VOLUME_BYTES - line->length)
        return error_set(error, EINVAL, "the offset %" PRIu64 " is past 1 PiB", line->offset);

    size_t slot = hash_u64(line->volume) % VOLUME_SLOTS;
    while (reader->volume_numbers[slot] && reader->volume_names[slot] != line->volume)
        slot = (slot + 1) % VOLUME_SLOTS;
    if (!reader->volume_numbers[slot]) {
        if (reader->volume_count == TRACE_VOLUMES_MAX)
            return error_set(error, EINVAL, "more than %u devices or files; split the trace",
                             TRACE_VOLUMES_MAX);
        reader->volume_names[slot] = line->volume;
        reader->volume_numbers[slot] = (uint16_t)++reader->volume_count;
    }

    unsigned volume = reader->volume_numbers[slot] - 1U;
    struct trace_request request = {line->time_us, volume * TRACE_VOLUME_BYTES + line->offset,
                                    (uint32_t)line->length, line->kind == LINE_WRITE};
    return trace_append(reader->trace, request, error);
}

/* A row that begins with a spreadsheet's error, such as #REF! or #N/A, is none. */
static bool is_comment(const char *text)
{
    if (*text != '#')
        return false;
    size_t length = strspn(text + 1, "ABCDEFGHIJKLMNOPQRSTUVWXYZ/0!?");
    return length < 3 || !text[1 + length] || !strchr(",;\t", text[1 + length]) ||
           !strpbrk(text + 1 + length, "0123456789");
}

static int end_line(struct trace_reader *reader, struct error *error)
{
    reader->line[reader->line_length] = '\0';
    reader->line_length = 0;
    const char *text = reader->line;
    if (strncmp(text, UTF8_MARK, strlen(UTF8_MARK)) == 0)
        text += strlen(UTF8_MARK);
    text += strspn(text, " ");
    if (is_comment(text))
        return 0;

    struct trace_line line;
    int result = format_read_line(&reader->format, text, &line, error);
    if (result || line.kind == LINE_NOTHING)
        return result;
    if (line.voids_earlier)
        reader->trace->count = reader->trace->skipped = 0;
    if (line.kind != LINE_OTHER_REQUEST && line.length)
        return add_request(reader, &line, error);
    reader->trace->skipped++;
    return 0;
}

static int take_character(struct trace_reader *reader, unsigned character, struct error *error)
{
    bool second_of_pair = reader->after_return && character == '\n';
    reader->after_return = character == '\r';
    if (second_of_pair || character == UTF16_MARK || character == DOS_END_OF_FILE)
        return 0;
    if (character == '\n' || character == '\r') {
        int result = end_line(reader, error);
        reader->line_number += result == 0;
        return result;
    }
    if (character < ' ' && character != '\t')
        return error_set(error, EINVAL,
                         "this is not text; unpack anything but gzip first, and pass a binary "
                         "blktrace through blkparse");
    if (reader->line_length == LINE_BYTES_MAX)
        return error_set(error, EINVAL, "longer than %d characters; is this a trace?",
                         LINE_BYTES_MAX);
    /* Only names hold more than ASCII, and they need only differ from each other. */
    reader->line[reader->line_length++] =
        (char)(character > UINT8_MAX ? character | 0x80 : character);
    return 0;
}

static enum text_encoding detect_encoding(const uint8_t pair[2])
{
    if ((pair[0] == 0xff && pair[1] == 0xfe) || (pair[0] && !pair[1]))
        return ENCODING_UTF16_LE;
    if ((pair[0] == 0xfe && pair[1] == 0xff) || (!pair[0] && pair[1]))
        return ENCODING_UTF16_BE;
    return ENCODING_BYTES;
}

static int take_byte(struct trace_reader *reader, uint8_t byte, struct error *error)
{
    if (reader->encoding == ENCODING_BYTES)
        return take_character(reader, byte, error);
    const uint8_t *pair = reader->pair;
    reader->pair[reader->pair_length++] = byte;
    if (reader->pair_length < 2)
        return 0;
    reader->pair_length = 0;
    if (reader->encoding == ENCODING_UNKNOWN)
        reader->encoding = detect_encoding(pair);
    if (reader->encoding == ENCODING_BYTES) {
        int result = take_character(reader, pair[0], error);
        return result ? result : take_character(reader, pair[1], error);
    }
    bool big = reader->encoding == ENCODING_UTF16_BE;
    return take_character(reader, (unsigned)pair[!big] << 8 | pair[big], error);
}

int trace_reader_feed(struct trace_reader *reader, const uint8_t *bytes, size_t length,
                      struct error *error)
{
    for (size_t i = 0; i < length && !is_full(reader); i++)
        if (take_byte(reader, bytes[i], error))
            return error_prefix(error, "line %" PRIu64, reader->line_number);
    return 0;
}

int trace_reader_finish(struct trace_reader *reader, struct error *error)
{
    if (!is_full(reader) && end_line(reader, error))
        return error_prefix(error, "line %" PRIu64, reader->line_number);
    if (reader->trace->count == 0)
        return error_set(error, EINVAL,
                         "it holds no reads or writes; `strided replay --help` lists the formats");
    return 0;
}

static int read_stream(struct trace_reader *reader, gzFile file, uint64_t file_bytes,
                       struct progress *progress, struct error *error)
{
    uint8_t bytes[64 * KIB];
    for (int length; !is_full(reader) && (length = gzread(file, bytes, sizeof bytes)) > 0;) {
        int result = trace_reader_feed(reader, bytes, (size_t)length, error);
        if (result)
            return result;
        progress_show(progress, "reading", (uint64_t)gzoffset(file), file_bytes);
    }
    int code = Z_OK;
    gzerror(file, &code);
    if (code == Z_ERRNO)
        return error_set(error, errno, "cannot read it: %m");
    if (code != Z_OK && !is_full(reader))
        return error_set(error, EINVAL,
                         "the gzip data is damaged or cut short near line %" PRIu64
                         "; copy the file again",
                         reader->line_number);
    return trace_reader_finish(reader, error);
}

int trace_read_file(struct trace *trace, const char *path, enum trace_format format, uint64_t limit,
                    struct progress *progress, struct error *error)
{
    int descriptor = strcmp(path, "-") == 0 ? dup(STDIN_FILENO) : open(path, O_RDONLY | O_CLOEXEC);
    if (descriptor < 0)
        return error_set(error, errno, "cannot open %s: %m", path);
    struct stat status;
    uint64_t file_bytes = fstat(descriptor, &status) == 0 ? (uint64_t)status.st_size : 0;
    gzFile file = gzdopen(descriptor, "rb");
    if (!file) {
        close(descriptor);
        return error_set(error, ENOMEM, "no memory to read %s", path);
    }
    struct trace_reader reader;
    trace_reader_init(&reader, trace, format, limit);
    int result = read_stream(&reader, file, file_bytes, progress, error);
    gzclose(file);
    return result ? error_prefix(error, "%s", path) : 0;
}
