#include "base/text_file.h"

#include <fcntl.h>
#include <string.h>
#include <unistd.h>

#include "base/bytes.h"
#include "base/memory.h"

#define UTF8_MARK "\xef\xbb\xbf"

static char *put_utf8(char *to, uint32_t point)
{
    static const uint8_t leads[] = {0x00, 0xc0, 0xe0, 0xf0};
    unsigned trailing = (point >= 0x80) + (point >= 0x800) + (point >= 0x10000);

    *to++ = (char)(leads[trailing] | point >> (6 * trailing));
    while (trailing--)
        *to++ = (char)(0x80 | (point >> (6 * trailing) & 0x3f));
    return to;
}

/* Not iconv(), whose UTF-16 module is missing from small installations. */
static size_t from_utf16(const uint8_t *data, size_t length, bool big_endian, char *text)
{
    uint16_t (*load)(const void *) = big_endian ? load_be16 : load_le16;
    char *to = text;

    for (size_t at = 0; at + 2 <= length; at += 2) {
        uint32_t point = load(data + at);
        if (point >> 10 == 0x36 && at + 4 <= length && load(data + at + 2) >> 10 == 0x37) {
            at += 2;
            point = 0x10000 + ((point & 0x3ff) << 10 | (load(data + at) & 0x3ff));
        }
        to = put_utf8(to, point);
    }
    /* `echo >> file` leaves one byte more; any other odd byte makes it no text. */
    if (length % 2)
        *to++ = data[length - 1] == '\n' ? '\n' : '\0';
    return (size_t)(to - text);
}

/* Drops byte-order marks that open a line, as `cat` of two files leaves them. */
static void tidy_lines(char *text)
{
    char *to = text;

    for (const char *from = text; *from;) {
        if ((to == text || to[-1] == '\n') && strncmp(from, UTF8_MARK, strlen(UTF8_MARK)) == 0) {
            from += strlen(UTF8_MARK);
        } else if (*from == '\r') {
            from += from[1] == '\n' ? 2 : 1;
            *to++ = '\n';
        } else {
            *to++ = *from++;
        }
    }
    *to = '\0';
}

char *text_decode(const void *data, size_t length)
{
    const uint8_t *bytes = data;
    bool big = length >= 2 && (load_be16(bytes) == 0xfeff || bytes[0] == 0);
    bool little = length >= 2 && (load_le16(bytes) == 0xfeff || bytes[1] == 0);
    char *text = must_calloc(2 * length + 1, 1);

    if (big || little)
        length = from_utf16(bytes, length, big, text);
    else if (length)
        memcpy(text, bytes, length);
    if (strlen(text) != length) {
        free(text);
        return NULL;
    }
    tidy_lines(text);
    return text;
}

/* Reads up to one byte more than the limit. Returns the length or a negative errno. */
static ssize_t read_all(int file, uint8_t **data)
{
    size_t length = 0, capacity = 0;

    while (length <= TEXT_FILE_BYTES_MAX) {
        if (length == capacity) {
            capacity = min_u64(2 * capacity + 16 * KIB, TEXT_FILE_BYTES_MAX + 1);
            *data = must_realloc(*data, capacity, 1);
        }
        ssize_t got = read(file, *data + length, capacity - length);
        if (got == 0)
            break;
        if (got < 0 && errno != EINTR)
            return -errno;
        length += got > 0 ? (size_t)got : 0;
    }
    return (ssize_t)length;
}

int text_file_read(const char *path, char **text, struct error *error)
{
    AUTO_FREE uint8_t *data = NULL;
    int file = open(path, O_RDONLY | O_CLOEXEC);
    ssize_t length = file < 0 ? -errno : read_all(file, &data);

    if (file >= 0)
        close(file);
    if (length < 0)
        return error_set(error, (int)-length, "cannot read %s: %s", path, strerror((int)-length));
    if ((size_t)length > TEXT_FILE_BYTES_MAX)
        return error_set(error, EFBIG, "%s is over %llu MiB; is it the right file?", path,
                         TEXT_FILE_BYTES_MAX / MIB);
    *text = text_decode(data, (size_t)length);
    if (data)
        explicit_bzero(data, (size_t)length); /* it may hold keys */
    if (!*text)
        return error_set(error, EILSEQ, "%s is not text; save it as plain text in UTF-8", path);
    return 0;
}
