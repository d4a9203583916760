#include "base/size.h"

#include <ctype.h>
#include <stdio.h>
#include <string.h>
#include <strings.h>

static const char units[] = "KMGTPE";

/* Returns false if `suffix` is no unit. */
static bool parse_unit(const char *suffix, unsigned *shift)
{
    const char *unit = *suffix ? strchr(units, toupper((unsigned char)*suffix)) : NULL;
    *shift = unit ? 10 * (unsigned)(unit - units + 1) : 0;
    suffix += unit != NULL;
    return !*suffix || !strcasecmp(suffix, "b") || (unit && !strcasecmp(suffix, "ib"));
}

/* Stops adding once past 64 bits, so the result is then merely too large. */
static unsigned __int128 parse_digits(const char **at)
{
    unsigned __int128 value = 0;
    for (; isdigit((unsigned char)**at); ++*at)
        if (value <= UINT64_MAX)
            value = value * 10 + (unsigned)(**at - '0');
    return value;
}

int size_parse(const char *text, uint64_t *bytes, struct error *error)
{
    const char *at = text;
    unsigned __int128 whole = parse_digits(&at), fraction = 0, scale = 1;
    bool has_digits = at > text;
    unsigned shift;

    if (*at == '.')
        for (at++; isdigit((unsigned char)*at) && scale < 1000000000; at++, scale *= 10)
            fraction = fraction * 10 + (unsigned)(*at - '0');
    at += strspn(at, " \t");
    if (!has_digits || !parse_unit(at, &shift) || (scale > 1 && shift == 0))
        return error_set(error, EINVAL, "\"%s\" is not a size; write it as 4096, 64M or 1.5T",
                         text);
    unsigned __int128 total = (whole << shift) + (fraction << shift) / scale;
    if (whole > UINT64_MAX || total > UINT64_MAX)
        return error_set(error, ERANGE, "the size \"%s\" is too large", text);
    *bytes = (uint64_t)total;
    return 0;
}

int count_parse(const char *text, uint64_t *count, struct error *error)
{
    const char *at = text;
    unsigned __int128 value = parse_digits(&at);
    if (at == text || *at)
        return error_set(error, EINVAL, "\"%s\" is not a whole number", text);
    if (value > UINT64_MAX)
        return error_set(error, ERANGE, "the number \"%s\" is too large", text);
    *count = (uint64_t)value;
    return 0;
}

struct size_text size_format(uint64_t bytes)
{
    struct size_text result;
    if (bytes < KIB) {
        snprintf(result.text, sizeof result.text, "%u B", (unsigned)bytes);
        return result;
    }
    unsigned unit = (63U - (unsigned)__builtin_clzll(bytes)) / 10;
    uint64_t unit_bytes = 1ULL << (10 * unit);
    snprintf(result.text, sizeof result.text, "%.*f %ciB", bytes % unit_bytes ? 1 : 0,
             (double)bytes / (double)unit_bytes, units[unit - 1]);
    return result;
}
