/* A request of the control protocol: one line of words. */
#pragma once

#include "base/error.h"

#define REQUEST_BYTES_MAX 4096 /* without the line end */

struct request {
    size_t count;
    const char *words[REQUEST_BYTES_MAX / 2 + 1];
    char text[REQUEST_BYTES_MAX + 1];
};

/*
 * Splits a line, given without its LF, at spaces and tabs. Double quotes hold a word together, and
 * between them \" and \\ stand for a quote and a backslash. Errors never repeat the line, which may
 * hold a secret.
 */
int request_parse(struct request *request, const char *line, size_t length, struct error *error);

/* The line that request_parse() splits back into these words. The caller frees it. */
int request_format(const char *const *words, size_t count, char **line, struct error *error);
