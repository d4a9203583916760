/* Lengths of time as people write and read them. */
#pragma once

#include "base/error.h"

/* Takes "500ms", "30s", "5m", "12h", "30d" and "2w". A bare number is seconds. */
int duration_parse(const char *text, uint64_t *duration_ms, struct error *error);

struct duration_text {
    char text[32];
};

/* "45s", "3m05s", "2h10m", "4d03h". The text lives to the end of the calling expression. */
struct duration_text duration_format(uint64_t duration_s);
