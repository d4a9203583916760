/* One line to stderr for each event. Control characters are escaped, so no text can forge a line.
 */
#pragma once

#include <stdatomic.h>

#include "base/util.h"

enum log_level {
    LOG_LEVEL_ERROR,
    LOG_LEVEL_WARNING,
    LOG_LEVEL_INFO,
    LOG_LEVEL_DEBUG,
};

#define LOG_LINE_BYTES_MAX 6400

/* Takes a line, whose only newline is its last byte. Runs on any thread. */
typedef void log_outlet(const char *line, size_t length);

/* Lines are written on the spot, unless this has given them another way. NULL undoes it. */
void log_divert(log_outlet *outlet);
/* Lines of a later level than this are dropped. */
void log_set_level(enum log_level level);
PRINTF_LIKE(2, 3) void log_write(enum log_level level, const char *format, ...);
PRINTF_LIKE(1, 2) _Noreturn void log_fatal(const char *format, ...);

#define log_error(...) log_write(LOG_LEVEL_ERROR, __VA_ARGS__)
#define log_warning(...) log_write(LOG_LEVEL_WARNING, __VA_ARGS__)
#define log_info(...) log_write(LOG_LEVEL_INFO, __VA_ARGS__)
#define log_debug(...) log_write(LOG_LEVEL_DEBUG, __VA_ARGS__)

struct log_limit {
    _Atomic uint64_t window;
    _Atomic unsigned lines;
};

bool log_limit_admit(struct log_limit *limit, enum log_level level);

/* For whatever a client or a bad disk can cause again and again: a few lines a minute per site. */
#define log_limited(level, ...)                                                                    \
    do {                                                                                           \
        static struct log_limit limit_of_site;                                                     \
        if (log_limit_admit(&limit_of_site, level))                                                \
            log_write(level, __VA_ARGS__);                                                         \
    } while (0)
