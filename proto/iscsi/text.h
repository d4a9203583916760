/* The key=value text of login and text PDUs. */
#pragma once

#include "base/codec.h"

#define ISCSI_KEY_MAX 63

struct iscsi_pair {
    char key[ISCSI_KEY_MAX + 1];
    const char *value; /* points into the text */
};

/* False at the end, and also, with `failed` set, if the text is malformed. */
bool iscsi_text_next(struct decoder *text, struct iscsi_pair *pair);
PRINTF_LIKE(3, 4)
void iscsi_text_add(struct encoder *text, const char *key, const char *format, ...);
void iscsi_text_add_binary(struct encoder *text, const char *key, const uint8_t *bytes,
                           size_t length);

/* Decimal, or hexadecimal after "0x". */
bool iscsi_parse_number(const char *value, uint32_t *number);
/* Hexadecimal after "0x", base 64 after "0b". Returns the length; 0 if it is bad or too long. */
size_t iscsi_parse_binary(const char *value, uint8_t *bytes, size_t most);
/* The index in `choices` of the first entry of a list of values that is among them, or -1. */
int iscsi_choose(const char *list, const char *const *choices, size_t count);
