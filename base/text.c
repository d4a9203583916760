#include "base/text.h"

#include <ctype.h>
#include <iconv.h>
#include <stdio.h>
#include <string.h>

#include "base/memory.h"

#define FILE_BYTES_MAX MIB
#define COMPARED_BYTES_MAX 64

size_t text_character_bytes(const char *text)
{
    static const uint32_t least[] = {0, 0, 0x80, 0x800, 0x10000};
    const uint8_t *bytes = (const uint8_t *)text;
    if (bytes[0] < 0x80)
        return bytes[0] != 0;
    if (bytes[0] < 0xc0 || bytes[0] >= 0xf8)
        return 0;

    size_t length = 2 + (size_t)(bytes[0] >= 0xe0) + (size_t)(bytes[0] >= 0xf0);
    uint32_t code = bytes[0] & 0x7fU >> length;
    for (size_t i = 1; i < length; i++) {
        if ((bytes[i] & 0xc0) != 0x80)
            return 0;
        code = code << 6 | (bytes[i] & 0x3f);
    }
    bool surrogate = code >= 0xd800 && code < 0xe000;
    return code >= least[length] && code <= 0x10ffff && !surrogate ? length : 0;
}

bool text_is_control(const char *text)
{
    const uint8_t *bytes = (const uint8_t *)text;
    return bytes[0] < ' ' || bytes[0] == 0x7f || (bytes[0] == 0xc2 && bytes[1] < 0xa0);
}

bool text_is_utf8(const char *text)
{
    for (size_t step; (step = text_character_bytes(text));)
        text += step;
    return !*text;
}

char *text_trim(char *text)
{
    while (isspace((unsigned char)*text))
        text++;
    for (char *end = text + strlen(text); end > text && isspace((unsigned char)end[-1]);)
        *--end = '\0';
    return text;
}

/* By its mark, or by the zero byte that comes with a first character in ASCII. */
static const char *utf16_encoding(const uint8_t *bytes, size_t length)
{
    if (length < 2)
        return NULL;
    if ((bytes[0] == 0xff && bytes[1] == 0xfe) || (bytes[0] && !bytes[1]))
        return "UTF-16LE";
    if ((bytes[0] == 0xfe && bytes[1] == 0xff) || (!bytes[0] && bytes[1]))
        return "UTF-16BE";
    return NULL;
}

/* `to` has room for twice `*length`, which becomes the length of the result. */
static bool convert(const char *encoding, const void *from, size_t *length, char *to)
{
    iconv_t converter = iconv_open("UTF-8", encoding);
    if ((intptr_t)converter == -1)
        return false;
    char *input = (char *)from, *output = to;
    size_t room = 2 * *length;
    bool converted = iconv(converter, &input, length, &output, &room) != (size_t)-1;
    iconv_close(converter);
    *length = (size_t)(output - to);
    return converted;
}

/* Marks also occur inside files that were joined, and no-break spaces in pasted text. */
static void normalize(char *text)
{
    char *to = text;
    for (const char *at = text; *at;) {
        if (!strncmp(at, "\xef\xbb\xbf", 3)) {
            at += 3;
        } else if (!strncmp(at, "\xc2\xa0", 2)) {
            *to++ = ' ';
            at += 2;
        } else if (*at == '\r') {
            at += at[1] == '\n' ? 2 : 1;
            *to++ = '\n';
        } else {
            *to++ = *at++;
        }
    }
    *to = '\0';
}

int text_decode(const void *data, size_t length, char **text, struct error *error)
{
    const char *encoding = utf16_encoding(data, length);
    char *decoded = must_calloc(2 * length + 1, 1);
    if (!encoding)
        memcpy(decoded, data, length);
    if ((encoding && !convert(encoding, data, &length, decoded)) || strlen(decoded) != length) {
        free(decoded);
        return error_set(error, EILSEQ, "this is not text in UTF-8 or UTF-16; save it as UTF-8");
    }
    normalize(decoded);
    *text = decoded;
    return 0;
}

int text_read_file(const char *path, char **text, struct error *error)
{
    FILE *file = fopen(path, "re");
    if (!file)
        return error_set(error, errno, "cannot open %s: %s", path, strerror(errno));
    AUTO_FREE char *data = must_calloc(FILE_BYTES_MAX + 1, 1);
    size_t length = fread(data, 1, FILE_BYTES_MAX + 1, file);
    int failure = ferror(file) ? errno : 0;
    fclose(file);

    if (failure)
        return error_set(error, failure, "cannot read %s: %s", path, strerror(failure));
    if (length > FILE_BYTES_MAX)
        return error_set(error, EFBIG, "%s is larger than 1 MiB; is it the right file?", path);
    if (!text_decode(data, length, text, error))
        return 0;
    error_prefix(error, "%s", path);
    return -EILSEQ;
}

/* Edits that change one into the other, where swapping two neighbours is one. Ignores case. */
static unsigned edit_distance(const char *a, const char *b)
{
    size_t a_length = strnlen(a, COMPARED_BYTES_MAX), b_length = strnlen(b, COMPARED_BYTES_MAX);
    uint8_t edits[COMPARED_BYTES_MAX + 1][COMPARED_BYTES_MAX + 1] = {0};

    for (size_t i = 0; i <= a_length; i++) {
        for (size_t j = 0; j <= b_length; j++) {
            uint64_t best = i + j;
            if (i && j) {
                bool same = tolower((unsigned char)a[i - 1]) == tolower((unsigned char)b[j - 1]);
                best = min_u64(edits[i - 1][j], edits[i][j - 1]) + 1;
                best = min_u64(best, edits[i - 1][j - 1] + !same);
            }
            if (i > 1 && j > 1 && a[i - 1] == b[j - 2] && a[i - 2] == b[j - 1])
                best = min_u64(best, edits[i - 2][j - 2] + 1);
            edits[i][j] = (uint8_t)best;
        }
    }
    return edits[a_length][b_length];
}

void suggestion_offer(struct suggestion *suggestion, const char *known)
{
    bool abbreviates = strlen(suggestion->word) >= 3 && strcasestr(known, suggestion->word);
    unsigned distance = edit_distance(suggestion->word, known);
    if (abbreviates && distance > 2)
        distance = 2;
    if (!suggestion->nearest || distance < suggestion->distance) {
        suggestion->nearest = known;
        suggestion->distance = distance;
    }
}

bool suggestion_is_close(const struct suggestion *suggestion)
{
    size_t length = strlen(suggestion->word);
    return suggestion->nearest && suggestion->distance <= (length < 3 ? 1 : 2 + length / 8);
}
