#include "server/net/psk.h"

#include <ctype.h>
#include <openssl/crypto.h>
#include <string.h>

struct span {
    const char *start, *end;
};

static size_t span_length(struct span span)
{
    return (size_t)(span.end - span.start);
}

/* Without the blanks and the pair of quotes around it. */
static struct span trimmed(struct span span)
{
    while (span.start < span.end && isspace((unsigned char)*span.start))
        span.start++;
    while (span.start < span.end && isspace((unsigned char)span.end[-1]))
        span.end--;
    if (span_length(span) >= 2 && strchr("\"'", *span.start) && span.end[-1] == *span.start &&
        !memchr(span.start + 1, *span.start, span_length(span) - 2))
        span.start++, span.end--;
    return span;
}

/* A comment fills its line or follows a blank. */
static struct span without_comment(struct span line)
{
    for (const char *at = line.start; at < line.end; at++)
        if ((*at == '#' || *at == ';') && (at == line.start || isspace((unsigned char)at[-1])))
            return (struct span){line.start, at};
    return line;
}

static int parse_key(struct span hex, struct psk *psk, struct error *error)
{
    size_t digits = span_length(hex);

    for (const char *at = hex.start; at < hex.end; at++)
        if (!isxdigit((unsigned char)*at))
            return error_set(error, EINVAL, "the key is not hexadecimal");
    if (digits % 2)
        return error_set(error, EINVAL, "the key has an odd number of digits");
    if (digits / 2 < PSK_KEY_BYTES_MIN || digits / 2 > PSK_KEY_BYTES_MAX)
        return error_set(error, EINVAL, "the key has %zu digits, and must have %d to %d", digits,
                         2 * PSK_KEY_BYTES_MIN, 2 * PSK_KEY_BYTES_MAX);
    psk->key_bytes = digits / 2;
    for (size_t i = 0; i < psk->key_bytes; i++)
        psk->key[i] = (uint8_t)(OPENSSL_hexchar2int((unsigned char)hex.start[2 * i]) << 4 |
                                OPENSSL_hexchar2int((unsigned char)hex.start[2 * i + 1]));
    return 0;
}

static int parse_line(struct psk_table *table, struct span line, struct error *error)
{
    struct psk *psk = &table->keys[table->count];
    const char *colon = memrchr(line.start, ':', span_length(line));

    if (!colon)
        return error_set(error, EINVAL, "there is no colon");
    struct span identity = trimmed((struct span){line.start, colon});
    if (span_length(identity) == 0 || span_length(identity) > PSK_IDENTITY_MAX)
        return error_set(error, EINVAL, "the identity must have 1 to %d bytes", PSK_IDENTITY_MAX);
    memcpy(psk->identity, identity.start, span_length(identity));
    if (psk_table_find(table, psk->identity))
        return error_set(error, EINVAL, "\"%s\" already has a key; keep one", psk->identity);
    table->count++;
    return parse_key(trimmed((struct span){colon + 1, line.end}), psk, error);
}

int psk_table_parse(struct psk_table *table, const char *text, struct error *error)
{
    size_t most = 1;

    for (const char *at = text; (at = strchr(at, ':')); at++)
        most++;
    *table = (struct psk_table){.keys = OPENSSL_zalloc(most * sizeof *table->keys)};
    if (!table->keys)
        return error_set(error, ENOMEM, "it has too many lines");

    for (unsigned number = 1; *text; number++) {
        const char *end = strchrnul(text, '\n');
        struct span line = trimmed(without_comment((struct span){text, end}));
        if (span_length(line) && parse_line(table, line, error))
            return error_prefix(error, "line %u", number);
        text = *end ? end + 1 : end;
    }
    return table->count ? 0 : error_set(error, EINVAL, "it holds no key");
}

const struct psk *psk_table_find(const struct psk_table *table, const char *identity)
{
    for (size_t i = 0; i < table->count; i++)
        if (strcmp(table->keys[i].identity, identity) == 0)
            return &table->keys[i];
    return NULL;
}

void psk_table_clear(struct psk_table *table)
{
    OPENSSL_clear_free(table->keys, table->count * sizeof *table->keys);
    *table = (struct psk_table){0};
}
