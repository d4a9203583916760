#include "proto/control/request.h"

#include <string.h>

#include "base/codec.h"
#include "base/memory.h"
#include "base/text.h"

static int check_length(size_t length, struct error *error)
{
    if (length > REQUEST_BYTES_MAX)
        return error_set(error, E2BIG, "a request may be at most %d bytes long", REQUEST_BYTES_MAX);
    return 0;
}

static int check_characters(const char *line, size_t length, struct error *error)
{
    for (size_t i = 0; i < length; i++) {
        unsigned char byte = (unsigned char)line[i];
        if ((byte < ' ' && byte != '\t') || byte == 0x7f)
            return error_set(error, EINVAL, "a request must not hold the control character 0x%02x",
                             byte);
    }
    return text_is_utf8(line) ? 0 : error_set(error, EINVAL, "a request must be text in UTF-8");
}

/* Unquotes the word at `*at` in place, and moves past it. False if a quote stays open. */
static bool take_word(char **at)
{
    char *from = *at, *to = *at;
    bool quoted = false;

    for (; *from && (quoted || (*from != ' ' && *from != '\t')); from++) {
        if (*from == '"')
            quoted = !quoted;
        else if (quoted && *from == '\\' && (from[1] == '"' || from[1] == '\\'))
            *to++ = *++from;
        else
            *to++ = *from;
    }
    *at = *from ? from + 1 : from;
    *to = '\0';
    return !quoted;
}

int request_parse(struct request *request, const char *line, size_t length, struct error *error)
{
    request->count = 0;
    length -= length && line[length - 1] == '\r';
    int result = check_length(length, error);
    if (result)
        return result;
    memcpy(request->text, line, length);
    request->text[length] = '\0';
    result = check_characters(request->text, length, error);
    if (result)
        return result;

    for (char *at = request->text; *(at += strspn(at, " \t"));) {
        request->words[request->count++] = at;
        if (!take_word(&at))
            return error_set(error, EINVAL, "a double quote is not closed");
    }
    return 0;
}

static void put_word(struct encoder *line, const char *word)
{
    if (*word && !strpbrk(word, " \t\"")) {
        encode_bytes(line, word, strlen(word));
        return;
    }
    encode_u8(line, '"');
    for (; *word; word++) {
        if (*word == '"' || *word == '\\')
            encode_u8(line, '\\');
        encode_u8(line, (uint8_t)*word);
    }
    encode_u8(line, '"');
}

int request_format(const char *const *words, size_t count, char **line, struct error *error)
{
    struct encoder text = {0};
    for (size_t i = 0; i < count; i++) {
        if (i)
            encode_u8(&text, ' ');
        put_word(&text, words[i]);
    }
    size_t length = text.length;
    encode_u8(&text, 0);

    int result = check_length(length, error);
    if (!result)
        result = check_characters((char *)text.data, length, error);
    if (result)
        encoder_free(&text);
    else
        *line = (char *)text.data;
    return result;
}
