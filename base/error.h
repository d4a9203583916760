/*
 * Functions that can fail return 0 or a negative errno. Where a person will read of the failure,
 * they also fill a `struct error` with a sentence that names the cause and the way out.
 */
#pragma once

#include <errno.h>

#include "base/util.h"

struct error {
    int code; /* a positive errno */
    char text[1024];
};

PRINTF_LIKE(3, 4) void error_format(struct error *error, int code, const char *format, ...);

/* Fills `error` and yields -code. A macro, so that static analysis sees the result. */
#define error_set(error, code, ...)                                                                \
    ({                                                                                             \
        int error_set_code = (code);                                                               \
        error_format(error, error_set_code, __VA_ARGS__);                                          \
        error_set_code > 0 ? -error_set_code : -EIO;                                               \
    })

/* Puts "CONTEXT: " before the text and returns the negative code. */
PRINTF_LIKE(2, 3) int error_prefix(struct error *error, const char *format, ...);
