/* Socket addresses as people write them: HOST:PORT, [::1]:PORT and unix:PATH. */
#pragma once

#include <netinet/in.h>
#include <sys/socket.h>
#include <sys/un.h>

#include "base/error.h"

struct address {
    union {
        struct sockaddr any;
        struct sockaddr_in ipv4;
        struct sockaddr_in6 ipv6;
        struct sockaddr_un local;
    };
    socklen_t length;
};

/*
 * A host name is resolved here, which may block; its first IPv4 address is preferred. A bare PORT
 * or :PORT means loopback. A relative PATH starts at `folder`, unless that is NULL.
 */
int address_parse(const char *text, const char *folder, struct address *address,
                  struct error *error);

/* True for Unix sockets too: whatever only this machine can reach. */
bool address_is_loopback(const struct address *address);
/* 0 for a Unix socket. */
unsigned address_port(const struct address *address);

struct address_text {
    char text[120];
};

/* In the form that address_parse() takes. The text lives to the end of the calling expression. */
struct address_text address_format(const struct address *address);
