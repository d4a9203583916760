/*
 * A reply of the control protocol: body lines, then "OK" or "ERR CODE MESSAGE". A body line that
 * begins with "OK", "ERR" or a backslash travels with one more backslash before it.
 */
#pragma once

#include "base/codec.h"

/* Scripts rely on the names: add to them, but change none. */
enum reply_code {
    REPLY_OK,
    REPLY_SYNTAX,
    REPLY_UNKNOWN_COMMAND,
    REPLY_USAGE,
    REPLY_AUTH,
    REPLY_LIMIT,
    REPLY_INVALID,
    REPLY_NOT_FOUND,
    REPLY_EXISTS,
    REPLY_BUSY,
    REPLY_NO_SPACE,
    REPLY_DENIED,
    REPLY_IO,
    REPLY_STOPPING,
    REPLY_FAILED,
};

const char *reply_code_name(enum reply_code code);
enum reply_code reply_code_of_errno(int code);

/* Appends each line of `text`. Control characters and stray bytes are written as \xNN. */
void reply_put_body(struct encoder *reply, const char *text);
/* Appends the last line. `message` is ignored with REPLY_OK. */
void reply_put_end(struct encoder *reply, enum reply_code code, const char *message);

struct reply_line {
    bool is_end;
    enum reply_code code; /* REPLY_FAILED for one that this version does not know */
    const char *text;     /* the body line or the message, inside the line that was given */
};

struct reply_line reply_parse_line(const char *line);
