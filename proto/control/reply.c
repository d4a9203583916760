#include "proto/control/reply.h"

#include <errno.h>
#include <stdio.h>
#include <string.h>

#include "base/text.h"

static const char *const names[] = {
    [REPLY_OK] = "OK",
    [REPLY_SYNTAX] = "SYNTAX",
    [REPLY_UNKNOWN_COMMAND] = "UNKNOWN_COMMAND",
    [REPLY_USAGE] = "USAGE",
    [REPLY_AUTH] = "AUTH",
    [REPLY_LIMIT] = "LIMIT",
    [REPLY_INVALID] = "INVALID",
    [REPLY_NOT_FOUND] = "NOT_FOUND",
    [REPLY_EXISTS] = "EXISTS",
    [REPLY_BUSY] = "BUSY",
    [REPLY_NO_SPACE] = "NO_SPACE",
    [REPLY_DENIED] = "DENIED",
    [REPLY_IO] = "IO",
    [REPLY_STOPPING] = "STOPPING",
    [REPLY_FAILED] = "FAILED",
};

const char *reply_code_name(enum reply_code code)
{
    return names[code];
}

enum reply_code reply_code_of_errno(int code)
{
    switch (code) {
    case EINVAL:
    case ERANGE:
    case ENAMETOOLONG:
        return REPLY_INVALID;
    case E2BIG:
    case EMFILE:
    case ENOMEM:
    case EDQUOT:
        return REPLY_LIMIT;
    case ENOENT:
        return REPLY_NOT_FOUND;
    case EEXIST:
        return REPLY_EXISTS;
    case EBUSY:
        return REPLY_BUSY;
    case ENOSPC:
        return REPLY_NO_SPACE;
    case EPERM:
    case EACCES:
    case EROFS:
        return REPLY_DENIED;
    case EIO:
    case ENODEV:
    case ETIMEDOUT:
    case EBADMSG:
        return REPLY_IO;
    case ESHUTDOWN:
        return REPLY_STOPPING;
    default:
        return REPLY_FAILED;
    }
}

static void put_line(struct encoder *reply, const char *at, const char *end)
{
    while (at < end) {
        size_t step = text_character_bytes(at);
        if (step && !text_is_control(at)) {
            encode_bytes(reply, at, step);
            at += step;
        } else {
            char escape[5];
            snprintf(escape, sizeof escape, "\\x%02x", (uint8_t)*at++);
            encode_bytes(reply, escape, 4);
        }
    }
    encode_u8(reply, '\n');
}

void reply_put_body(struct encoder *reply, const char *text)
{
    while (*text) {
        const char *end = strchrnul(text, '\n');
        bool begins_with_escape =
            text < end && (!text_character_bytes(text) || text_is_control(text));
        if (*text == '\\' || begins_with_escape || !strncmp(text, "OK", 2) ||
            !strncmp(text, "ERR", 3))
            encode_u8(reply, '\\');
        put_line(reply, text, end);
        text = *end ? end + 1 : end;
    }
}

void reply_put_end(struct encoder *reply, enum reply_code code, const char *message)
{
    if (code == REPLY_OK) {
        encode_bytes(reply, "OK\n", 3);
        return;
    }
    encode_bytes(reply, "ERR ", 4);
    encode_bytes(reply, names[code], strlen(names[code]));
    encode_u8(reply, ' ');
    put_line(reply, message, message + strlen(message));
}

struct reply_line reply_parse_line(const char *line)
{
    if (!strcmp(line, "OK"))
        return (struct reply_line){.is_end = true, .code = REPLY_OK, .text = ""};
    if (strncmp(line, "ERR ", 4) != 0)
        return (struct reply_line){.text = line + (*line == '\\')};

    const char *name = line + 4, *end = strchrnul(name, ' ');
    struct reply_line result = {.is_end = true, .code = REPLY_FAILED, .text = *end ? end + 1 : end};
    for (enum reply_code code = REPLY_SYNTAX; code < ARRAY_LENGTH(names); code++)
        if (strlen(names[code]) == (size_t)(end - name) && !strncmp(names[code], name, end - name))
            result.code = code;
    return result;
}
