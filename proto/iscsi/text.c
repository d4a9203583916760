#include "proto/iscsi/text.h"

#include <assert.h>
#include <openssl/crypto.h>
#include <openssl/evp.h>
#include <stdarg.h>
#include <stdio.h>
#include <stdlib.h>
#include <string.h>
#include <strings.h>

#define HEX_DIGITS "0123456789abcdefABCDEF"

bool iscsi_text_next(struct decoder *text, struct iscsi_pair *pair)
{
    /* Some initiators count their padding as data. */
    for (; text->left && !*text->data; text->left--)
        text->data++;
    if (!text->left)
        return false;

    const char *start = (const char *)text->data;
    size_t length = strnlen(start, text->left);
    const char *equals = memchr(start, '=', length);
    if (length == text->left || !equals || equals == start || equals - start > ISCSI_KEY_MAX) {
        text->failed = true;
        return false;
    }
    memcpy(pair->key, start, equals - start);
    pair->key[equals - start] = '\0';
    pair->value = equals + 1;
    text->data += length + 1;
    text->left -= length + 1;
    return true;
}

void iscsi_text_add(struct encoder *text, const char *key, const char *format, ...)
{
    char value[256];
    va_list arguments;
    va_start(arguments, format);
    int length = vsnprintf(value, sizeof value, format, arguments);
    va_end(arguments);
    assert(length >= 0 && (size_t)length < sizeof value);

    encode_bytes(text, key, strlen(key));
    encode_u8(text, '=');
    encode_bytes(text, value, (size_t)length + 1);
}

void iscsi_text_add_binary(struct encoder *text, const char *key, const uint8_t *bytes,
                           size_t length)
{
    char digits[2 * EVP_MAX_MD_SIZE + 1] = "";
    assert(length <= EVP_MAX_MD_SIZE);
    for (size_t i = 0; i < length; i++)
        snprintf(digits + 2 * i, 3, "%02x", bytes[i]);
    iscsi_text_add(text, key, "0x%s", digits);
}

bool iscsi_parse_number(const char *value, uint32_t *number)
{
    bool is_hex = strncasecmp(value, "0x", 2) == 0;
    const char *digits = is_hex ? value + 2 : value;
    if (!*digits || digits[strspn(digits, is_hex ? HEX_DIGITS : "0123456789")])
        return false;
    unsigned long long parsed = strtoull(digits, NULL, is_hex ? 16 : 10);
    *number = (uint32_t)parsed;
    return parsed <= UINT32_MAX;
}

/* An odd number of digits has a zero implied in front. */
static size_t parse_hex(const char *digits, uint8_t *bytes, size_t most)
{
    size_t count = strlen(digits), length = (count + 1) / 2;
    if (length > most || strspn(digits, HEX_DIGITS) != count)
        return 0;
    memset(bytes, 0, length);
    for (size_t i = 0; i < count; i++) {
        uint8_t *byte = &bytes[(i + count % 2) / 2];
        *byte = *byte << 4 | OPENSSL_hexchar2int(digits[i]);
    }
    return length;
}

static size_t parse_base64(const char *digits, uint8_t *bytes, size_t most)
{
    size_t count = strlen(digits), length = 0;
    size_t padding = count - strcspn(digits, "=");
    if (count % 4 || padding > 2 || strspn(digits + count - padding, "=") != padding)
        return 0;
    for (size_t at = 0; at < count; at += 4) {
        uint8_t group[3];
        size_t part = at + 4 == count ? 3 - padding : 3;
        if (length + part > most || EVP_DecodeBlock(group, (const uint8_t *)digits + at, 4) != 3)
            return 0;
        memcpy(bytes + length, group, part);
        length += part;
    }
    return length;
}

size_t iscsi_parse_binary(const char *value, uint8_t *bytes, size_t most)
{
    if (strncasecmp(value, "0x", 2) == 0)
        return parse_hex(value + 2, bytes, most);
    if (strncasecmp(value, "0b", 2) == 0)
        return parse_base64(value + 2, bytes, most);
    return 0;
}

int iscsi_choose(const char *list, const char *const *choices, size_t count)
{
    for (;; list++) {
        size_t length = strcspn(list, ",");
        for (size_t i = 0; i < count; i++)
            if (strlen(choices[i]) == length && memcmp(choices[i], list, length) == 0)
                return (int)i;
        list += length;
        if (!*list)
            return -1;
    }
}
