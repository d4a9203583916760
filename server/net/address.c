#include "server/net/address.h"

#include <arpa/inet.h>
#include <netdb.h>
#include <stdio.h>
#include <string.h>
#include <strings.h>

#include "base/memory.h"

#define UNIX_PREFIX "unix:"
#define FORMS "write HOST:PORT, [IPv6]:PORT or unix:PATH"

static int parse_unix(const char *path, const char *folder, struct address *address,
                      struct error *error)
{
    if (!*path)
        return error_set(error, EINVAL, "\"unix:\" lacks the socket's path");

    AUTO_FREE char *whole =
        folder && *path != '/' ? must_asprintf("%s/%s", folder, path) : must_strdup(path);
    size_t length = strlen(whole);
    if (length >= sizeof address->local.sun_path)
        return error_set(error, ENAMETOOLONG,
                         "the socket path %s is over the limit of %zu bytes; choose a shorter one",
                         whole, sizeof address->local.sun_path - 1);
    address->local.sun_family = AF_UNIX;
    memcpy(address->local.sun_path, whole, length + 1);
    address->length = offsetof(struct sockaddr_un, sun_path) + length + 1;
    return 0;
}

static bool is_port(const char *text)
{
    size_t digits = strspn(text, "0123456789");
    return digits >= 1 && digits <= 5 && !text[digits] && strtoul(text, NULL, 10) <= UINT16_MAX;
}

static int resolve(const char *host, const char *port, bool bracketed, struct address *address,
                   struct error *error)
{
    struct addrinfo *found, hints = {
                                .ai_family = bracketed ? AF_INET6 : AF_UNSPEC,
                                .ai_socktype = SOCK_STREAM,
                                .ai_flags = AI_NUMERICSERV | (bracketed ? AI_NUMERICHOST : 0),
                            };
    struct in_addr strict;

    /* The resolver would take "10.1" for 10.0.0.1, and "0" for every interface. */
    if (!host[strspn(host, "0123456789.")] && inet_pton(AF_INET, host, &strict) != 1)
        return error_set(error, EINVAL, "\"%s\" is not an IPv4 address such as 127.0.0.1", host);
    int code = getaddrinfo(host, port, &hints, &found);
    if (code)
        return error_set(error, EINVAL, "cannot resolve the host \"%s\": %s; " FORMS, host,
                         gai_strerror(code));

    const struct addrinfo *best = found;
    for (const struct addrinfo *each = found->ai_next; each; each = each->ai_next)
        if (each->ai_family == AF_INET && best->ai_family != AF_INET)
            best = each;
    memcpy(&address->any, best->ai_addr, best->ai_addrlen);
    address->length = best->ai_addrlen;
    freeaddrinfo(found);
    return 0;
}

int address_parse(const char *text, const char *folder, struct address *address,
                  struct error *error)
{
    memset(address, 0, sizeof *address);
    if (strncasecmp(text, UNIX_PREFIX, strlen(UNIX_PREFIX)) == 0)
        return parse_unix(text + strlen(UNIX_PREFIX), folder, address, error);

    const char *colon = strrchr(text, ':');
    const char *port = colon ? colon + 1 : text;
    size_t host_length = colon ? (size_t)(colon - text) : 0;
    bool bracketed = host_length > 2 && text[0] == '[' && text[host_length - 1] == ']';

    if (!is_port(port))
        return error_set(error, EINVAL, "\"%s\" does not end in a port up to 65535; " FORMS, text);
    if (host_length == 0)
        return resolve("127.0.0.1", port, false, address, error);
    AUTO_FREE char *host =
        must_asprintf("%.*s", (int)host_length - 2 * bracketed, bracketed ? text + 1 : text);
    if (!bracketed && strpbrk(host, ":[]/"))
        return error_set(error, EINVAL, "\"%s\" is not an address; " FORMS, text);
    return resolve(host, port, bracketed, address, error);
}

bool address_is_loopback(const struct address *address)
{
    switch (address->any.sa_family) {
    case AF_INET:
        return ntohl(address->ipv4.sin_addr.s_addr) >> 24 == IN_LOOPBACKNET;
    case AF_INET6:
        return IN6_IS_ADDR_LOOPBACK(&address->ipv6.sin6_addr);
    default:
        return address->any.sa_family == AF_UNIX;
    }
}

unsigned address_port(const struct address *address)
{
    switch (address->any.sa_family) {
    case AF_INET:
        return ntohs(address->ipv4.sin_port);
    case AF_INET6:
        return ntohs(address->ipv6.sin6_port);
    default:
        return 0;
    }
}

struct address_text address_format(const struct address *address)
{
    struct address_text result;
    char host[INET6_ADDRSTRLEN] = "";

    switch (address->any.sa_family) {
    case AF_INET:
        inet_ntop(AF_INET, &address->ipv4.sin_addr, host, sizeof host);
        snprintf(result.text, sizeof result.text, "%s:%u", host, address_port(address));
        break;
    case AF_INET6:
        inet_ntop(AF_INET6, &address->ipv6.sin6_addr, host, sizeof host);
        snprintf(result.text, sizeof result.text, "[%s]:%u", host, address_port(address));
        break;
    default:
        snprintf(result.text, sizeof result.text, UNIX_PREFIX "%.*s",
                 (int)sizeof address->local.sun_path, address->local.sun_path);
    }
    return result;
}
