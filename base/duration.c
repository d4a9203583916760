#include "base/duration.h"

#include <inttypes.h>
#include <stdio.h>
#include <stdlib.h>
#include <string.h>
#include <strings.h>

#define DIGITS_MAX 9

static const struct {
    const char *name;
    uint64_t ms;
} units[] = {
    {"", 1000},     {"ms", 1},      {"s", 1000},     {"m", 60000},
    {"min", 60000}, {"h", 3600000}, {"d", 86400000}, {"w", 604800000},
};

int duration_parse(const char *text, uint64_t *duration_ms, struct error *error)
{
    size_t digits = strspn(text, "0123456789");
    const char *unit = text + digits + strspn(text + digits, " \t");
    for (size_t i = 0; i < ARRAY_LENGTH(units); i++) {
        if (digits && digits <= DIGITS_MAX && !strcasecmp(unit, units[i].name)) {
            *duration_ms = strtoull(text, NULL, 10) * units[i].ms;
            return 0;
        }
    }
    return error_set(error, EINVAL,
                     "\"%s\" is not a length of time; write it as 500ms, 30s, 5m, 12h or 30d",
                     text);
}

struct duration_text duration_format(uint64_t duration_s)
{
    struct duration_text result;
    uint64_t minutes = duration_s / 60, hours = minutes / 60, days = hours / 24;
    size_t room = sizeof result.text;

    if (days)
        snprintf(result.text, room, "%" PRIu64 "d%02" PRIu64 "h", days, hours % 24);
    else if (hours)
        snprintf(result.text, room, "%" PRIu64 "h%02" PRIu64 "m", hours, minutes % 60);
    else if (minutes)
        snprintf(result.text, room, "%" PRIu64 "m%02" PRIu64 "s", minutes, duration_s % 60);
    else
        snprintf(result.text, room, "%" PRIu64 "s", duration_s);
    return result;
}
