/* The load generator's connection to an NBD server on loopback, with or without TLS. */
#pragma once

#include <openssl/ssl.h>
#include <sys/uio.h>

#include "base/util.h"

struct link {
    int socket;
    SSL *tls;
    uint64_t size_bytes;
};

/* Goes through the handshake, for simple replies. Exits if anything fails, as the others do. */
void link_open(struct link *link, unsigned port, const char *export, bool tls);
/* Both return 0 where they would have to wait. */
size_t link_send(struct link *link, const struct iovec *parts, size_t count);
size_t link_receive(struct link *link, void *to, size_t most);
/* Whether link_receive() may have more although the socket has none. */
bool link_has_buffered(const struct link *link);
