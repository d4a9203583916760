/* Runs programs and keeps files for tests. Whatever goes wrong here fails the cmocka test. */
#pragma once

#include <stdarg.h>
#include <stdio.h>
#include <stdlib.h>
#include <sys/types.h>

#include "base/util.h"

struct outcome {
    int status; /* the exit status, or 128 plus the signal */
    char *out, *err;
};

/*
 * Runs a command line with no shell: words are split at spaces, except between single quotes.
 * "strided", "stridectl" and the project's other programs come from the test's own build folder,
 * and all others from PATH. A program is killed after two minutes. The outcome lives until this
 * thread runs the next one.
 */
PRINTF_LIKE(1, 2) const struct outcome *program_run(const char *format, ...);
/* Requires status 0, shows the program's output otherwise, and returns its stdout. */
PRINTF_LIKE(1, 2) const char *program_ok(const char *format, ...);
/* Starts it in the background, with both outputs appended to `log`. It dies with this thread. */
PRINTF_LIKE(2, 3) pid_t program_start(const char *log, const char *format, ...);
/* Where one of the project's programs is; else `name`. It lives until this thread's next call. */
const char *program_path(const char *name);
/* Waits, for two minutes at most, and returns the status as in struct outcome. */
int program_wait(pid_t pid);

/* A new folder under TMPDIR, removed by folder_remove() or at exit. The caller frees the path. */
char *folder_make(void);
/* The same in RAM. */
char *folder_make_in_ram(void);
void folder_remove(const char *path);

/* The caller frees it. */
char *file_text(const char *path);
PRINTF_LIKE(2, 3) void file_put(const char *path, const char *format, ...);
/* A sparse file of zeros, in place of any that was there. */
void file_make_image(const char *path, uint64_t size_bytes);

void check_text(const char *text, const char *part, bool wanted, const char *file, int line);
#define assert_contains(text, part) check_text(text, part, true, __FILE__, __LINE__)
#define assert_lacks(text, part) check_text(text, part, false, __FILE__, __LINE__)

/* In a function whose last named parameter is `format`: the text, which the caller frees. */
#define FORMAT_ARGUMENTS(format)                                                                   \
    ({                                                                                             \
        char *formatted;                                                                           \
        va_list values;                                                                            \
        va_start(values, format);                                                                  \
        if (vasprintf(&formatted, format, values) < 0)                                             \
            abort();                                                                               \
        va_end(values);                                                                            \
        formatted;                                                                                 \
    })
