#include "server/net/access.h"

#include <arpa/inet.h>
#include <ctype.h>
#include <stdlib.h>
#include <string.h>
#include <strings.h>

#define ENTRY_BYTES 264
#define BLANKS " \t"

enum rule_kind {
    RULE_RANGE = 1,
    RULE_UNIX = 2,
    RULE_CERTIFICATE = 4,
    RULE_PSK = 8,
    RULE_INITIATOR = 16,
    RULE_LOCAL = 32,
};

struct rule {
    char text[ENTRY_BYTES];
    unsigned kinds;
    const char *name; /* points into `text` */
    int family;
    uint8_t network[16];
    unsigned prefix_bits;
};

static bool starts_with(const char *text, const char *prefix)
{
    return strncasecmp(text, prefix, strlen(prefix)) == 0;
}

/* Generous, so that a mistyped address is refused and does not quietly become a name. */
static bool looks_like_range(const char *text)
{
    return strpbrk(text, ":/") || (strchr(text, '.') && !text[strspn(text, "0123456789.-")]);
}

static bool parse_range(struct rule *rule)
{
    char host[ENTRY_BYTES];
    size_t length = strcspn(rule->text, "/");
    const char *bits = rule->text[length] ? rule->text + length + 1 : NULL;
    bool bracketed = length > 2 && rule->text[0] == '[' && rule->text[length - 1] == ']';

    length -= bracketed ? 2 : 0;
    memcpy(host, rule->text + bracketed, length);
    host[length] = '\0';
    rule->family = strchr(host, ':') ? AF_INET6 : AF_INET;
    rule->prefix_bits = rule->family == AF_INET6 ? 128 : 32;
    if (inet_pton(rule->family, host, rule->network) != 1)
        return false;
    if (!bits)
        return true;

    size_t digits = strspn(bits, "0123456789");
    if (digits < 1 || digits > 3 || bits[digits] || strtoul(bits, NULL, 10) > rule->prefix_bits)
        return false;
    rule->prefix_bits = strtoul(bits, NULL, 10);
    return true;
}

static int classify(struct rule *rule, struct error *error)
{
    const char *text = rule->name = rule->text;

    if (starts_with(text, "cert:") || starts_with(text, "psk:")) {
        rule->kinds = starts_with(text, "psk:") ? RULE_PSK : RULE_CERTIFICATE;
        rule->name = strchr(text, ':') + 1;
        rule->name += strspn(rule->name, BLANKS);
        if (!*rule->name)
            return error_set(error, EINVAL, "\"%s\" lacks a name after the colon", text);
    } else if (strchr(text, '*')) {
        return error_set(error, EINVAL,
                         "\"%s\": there are no wildcards; list each name, or give a range such as "
                         "10.0.0.0/8",
                         text);
    } else if (strpbrk(text, BLANKS ";")) {
        return error_set(error, EINVAL,
                         "\"%s\": separate entries with commas, and put cert: or psk: before a "
                         "name that has spaces",
                         text);
    } else if (strcasecmp(text, "unix") == 0) {
        rule->kinds = RULE_UNIX;
    } else if (strcasecmp(text, "localhost") == 0) {
        rule->kinds = RULE_LOCAL;
    } else if (starts_with(text, "iqn.") || starts_with(text, "eui.") ||
               starts_with(text, "naa.")) {
        rule->kinds = RULE_INITIATOR;
    } else if (looks_like_range(text)) {
        rule->kinds = RULE_RANGE;
        if (!parse_range(rule))
            return error_set(error, EINVAL,
                             "\"%s\" is not an address or a range such as 10.0.0.0/8 or fd00::/8; "
                             "if it is a name, put cert: or psk: before it",
                             text);
    } else {
        rule->kinds = RULE_CERTIFICATE | RULE_PSK;
    }
    return 0;
}

/* Parses the entry at `*cursor` and moves past it, to NULL after the last. */
static int next_rule(const char **cursor, struct rule *rule, struct error *error)
{
    const char *start = *cursor + strspn(*cursor, BLANKS);
    size_t length = strcspn(start, ",");

    *cursor = start[length] ? start + length + 1 : NULL;
    while (length && strchr(BLANKS, start[length - 1]))
        length--;
    if (length == 0)
        return error_set(error, EINVAL, "the list has an empty entry; remove the extra comma");
    if (length >= ENTRY_BYTES)
        return error_set(error, EINVAL, "the entry \"%.32s...\" is longer than %d bytes", start,
                         ENTRY_BYTES - 1);
    for (size_t i = 0; i < length; i++)
        if (iscntrl((unsigned char)start[i]) && start[i] != '\t')
            return error_set(error, EINVAL, "an entry holds a control character; type it again");
    memcpy(rule->text, start, length);
    rule->text[length] = '\0';
    return classify(rule, error);
}

static bool in_range(const struct rule *rule, const struct address *address)
{
    if (address->any.sa_family != rule->family)
        return false;

    const uint8_t *bytes = rule->family == AF_INET ? (const uint8_t *)&address->ipv4.sin_addr
                                                   : address->ipv6.sin6_addr.s6_addr;
    unsigned whole = rule->prefix_bits / 8, rest = rule->prefix_bits % 8;
    return memcmp(bytes, rule->network, whole) == 0 &&
           (rest == 0 || (bytes[whole] ^ rule->network[whole]) >> (8 - rest) == 0);
}

static bool has_name(char *const *names, const char *name)
{
    for (; names && *names; names++)
        if (strcmp(*names, name) == 0)
            return true;
    return false;
}

static bool matches(const struct rule *rule, const struct peer *peer, const char *initiator)
{
    unsigned kinds = rule->kinds;

    return (kinds & RULE_RANGE && in_range(rule, &peer->address)) ||
           (kinds & RULE_UNIX && peer->address.any.sa_family == AF_UNIX) ||
           (kinds & RULE_LOCAL && address_is_loopback(&peer->address)) ||
           (kinds & RULE_CERTIFICATE && has_name(peer->certificate_names, rule->name)) ||
           (kinds & RULE_PSK && peer->psk_identity && !strcmp(peer->psk_identity, rule->name)) ||
           (kinds & RULE_INITIATOR && initiator && !strcasecmp(initiator, rule->name));
}

static bool is_blank(const char *allow)
{
    return !allow || !allow[strspn(allow, BLANKS)];
}

int access_check(const char *allow, struct error *error)
{
    struct rule rule;
    int result = 0;

    for (const char *cursor = is_blank(allow) ? NULL : allow; cursor && !result;)
        result = next_rule(&cursor, &rule, error);
    return result;
}

bool access_needs_tls(const char *allow)
{
    struct rule rule;
    struct error unused;

    for (const char *cursor = is_blank(allow) ? NULL : allow; cursor;)
        if (next_rule(&cursor, &rule, &unused) == 0 && rule.kinds & (RULE_CERTIFICATE | RULE_PSK))
            return true;
    return false;
}

bool access_admits(const char *allow, const struct peer *peer, const char *initiator)
{
    struct rule rule;
    struct error unused;

    if (is_blank(allow))
        return true;
    for (const char *cursor = allow; cursor;)
        if (next_rule(&cursor, &rule, &unused) == 0 && matches(&rule, peer, initiator))
            return true;
    return false;
}
