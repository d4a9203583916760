#include "base/log.h"

#include <stdarg.h>
#include <stdio.h>
#include <stdlib.h>

#include "base/clock.h"

#define LINES_PER_WINDOW 10U
#define WINDOW_NS (60 * NS_PER_S)

static _Atomic enum log_level threshold = LOG_LEVEL_INFO;
static log_outlet *_Atomic diverted;

void log_divert(log_outlet *outlet)
{
    diverted = outlet;
}

void log_set_level(enum log_level level)
{
    threshold = level;
}

PRINTF_LIKE(2, 0) static void write_line(enum log_level level, const char *format, va_list values)
{
    static const char *const prefixes[] = {"error: ", "warning: ", "", "debug: "};
    char text[1536], line[LOG_LINE_BYTES_MAX];
    _Static_assert(4 * sizeof text + 32 <= sizeof line, "a text fits however much is escaped");
    size_t length = (size_t)snprintf(line, sizeof line, "strided: %s", prefixes[level]);

    vsnprintf(text, sizeof text, format, values);
    for (const unsigned char *at = (unsigned char *)text; *at; at++) {
        if (*at < ' ' || *at == 0x7f)
            length += (size_t)snprintf(line + length, 5, "\\x%02x", *at);
        else
            line[length++] = (char)*at;
    }
    line[length++] = '\n';

    log_outlet *outlet = diverted;
    if (outlet)
        outlet(line, length);
    else
        fwrite(line, 1, length, stderr);
}

void log_write(enum log_level level, const char *format, ...)
{
    if (level > threshold)
        return;
    va_list values;
    va_start(values, format);
    write_line(level, format, values);
    va_end(values);
}

void log_fatal(const char *format, ...)
{
    va_list values;
    va_start(values, format);
    write_line(LOG_LEVEL_ERROR, format, values);
    va_end(values);
    abort();
}

bool log_limit_admit(struct log_limit *limit, enum log_level level)
{
    uint64_t window = clock_now_ns() / WINDOW_NS;
    if (atomic_exchange(&limit->window, window) != window)
        limit->lines = 0;
    unsigned earlier = limit->lines++;
    if (earlier == LINES_PER_WINDOW)
        log_write(level, "further lines of that kind are left out for up to a minute");
    return earlier < LINES_PER_WINDOW;
}
