/* Sizes as people write and read them. All units are powers of 1024. */
#pragma once

#include "base/error.h"

/* Takes "4096", "64k", "1.5GiB", "2 TB". */
int size_parse(const char *text, uint64_t *bytes, struct error *error);
/* Takes decimal digits only. */
int count_parse(const char *text, uint64_t *count, struct error *error);

struct size_text {
    char text[16];
};

/* "512 B", "1.5 GiB". The text lives to the end of the calling expression. */
struct size_text size_format(uint64_t bytes);
