#include "bench/load/link.h"

#include <err.h>
#include <errno.h>
#include <fcntl.h>
#include <limits.h>
#include <netinet/in.h>
#include <netinet/tcp.h>
#include <stdio.h>

#include "base/bytes.h"
#include "proto/nbd/wire.h"

#define RECORD_BYTES (16 * KIB)

static size_t tls_result(struct link *link, int result)
{
    int code = result > 0 ? SSL_ERROR_NONE : SSL_get_error(link->tls, result);

    if (code != SSL_ERROR_NONE && code != SSL_ERROR_WANT_READ && code != SSL_ERROR_WANT_WRITE)
        errx(1, "the server hung up");
    return result > 0 ? (size_t)result : 0;
}

static size_t socket_result(ssize_t result)
{
    if (result == 0 || (result < 0 && errno != EAGAIN))
        errx(1, "the server hung up");
    return result > 0 ? (size_t)result : 0;
}

size_t link_send(struct link *link, const struct iovec *parts, size_t count)
{
    uint8_t record[RECORD_BYTES];
    size_t length = 0;

    if (!link->tls)
        return socket_result(writev(link->socket, parts, (int)min_u64(count, IOV_MAX)));
    for (size_t i = 0; i < count && length < sizeof record; i++) {
        size_t piece = min_u64(parts[i].iov_len, sizeof record - length);
        memcpy(record + length, parts[i].iov_base, piece);
        length += piece;
    }
    return tls_result(link, SSL_write(link->tls, record, (int)length));
}

size_t link_receive(struct link *link, void *to, size_t most)
{
    return link->tls ? tls_result(link, SSL_read(link->tls, to, (int)most))
                     : socket_result(recv(link->socket, to, most, 0));
}

bool link_has_buffered(const struct link *link)
{
    return link->tls && SSL_has_pending(link->tls);
}

/* The socket blocks until the handshake is over. */

static void put(struct link *link, void *data, size_t length)
{
    if (link_send(link, &(struct iovec){data, length}, 1) != length)
        errx(1, "the server takes no handshake");
}

static void get(struct link *link, uint8_t *to, size_t length)
{
    for (size_t at = 0; at < length;)
        at += link_receive(link, to + at, length - at);
}

static void negotiate(struct link *link, uint32_t option, const char *export)
{
    uint8_t bytes[NBD_STRING_MAX] = {0}, header[NBD_OPTION_REPLY_BYTES];
    uint32_t length = 0, type;

    if (export) {
        length = (uint32_t)snprintf((char *)bytes + 20, 256, "%.255s", export);
        store_be32(bytes + 16, length);
        length += 6;
    }
    store_be64(bytes, NBD_OPTION_MAGIC);
    store_be32(bytes + 8, option);
    store_be32(bytes + 12, length);
    put(link, bytes, NBD_OPTION_BYTES + length);
    do {
        get(link, header, sizeof header);
        type = load_be32(header + 12);
        length = min_u64(load_be32(header + 16), sizeof bytes);
        get(link, bytes, length);
        if (type >> 31)
            errx(1, "the server refused: %.*s", (int)length, bytes);
        if (type == NBD_REPLY_INFO && load_be16(bytes) == NBD_INFO_EXPORT)
            link->size_bytes = load_be64(bytes + 2);
    } while (type != NBD_REPLY_ACK);
}

/* One cipher for every server. Its certificate is not checked: it is ours, on loopback. */
static void start_tls(struct link *link)
{
    static SSL_CTX *context;

    if (!context) {
        context = SSL_CTX_new(TLS_client_method());
        if (!context || !SSL_CTX_set_min_proto_version(context, TLS1_3_VERSION) ||
            !SSL_CTX_set_ciphersuites(context, "TLS_AES_128_GCM_SHA256"))
            errx(1, "cannot set up OpenSSL");
        SSL_CTX_set_read_ahead(context, 1);
        SSL_CTX_set_default_read_buffer_len(context, 256 * KIB);
        SSL_CTX_set_mode(context, SSL_MODE_ACCEPT_MOVING_WRITE_BUFFER);
    }
    negotiate(link, NBD_OPTION_STARTTLS, NULL);
    link->tls = SSL_new(context);
    if (!link->tls || !SSL_set_fd(link->tls, link->socket) || SSL_connect(link->tls) != 1)
        errx(1, "the TLS handshake failed");
}

void link_open(struct link *link, unsigned port, const char *export, bool tls)
{
    struct sockaddr_in address = {AF_INET, htons(port), {htonl(INADDR_LOOPBACK)}, {0}};
    uint8_t greeting[NBD_GREETING_BYTES];
    int on = 1;

    *link = (struct link){.socket = socket(AF_INET, SOCK_STREAM, 0)};
    if (link->socket < 0 || setsockopt(link->socket, IPPROTO_TCP, TCP_NODELAY, &on, sizeof on) ||
        connect(link->socket, (struct sockaddr *)&address, sizeof address))
        err(1, "cannot connect to port %u", port);
    get(link, greeting, sizeof greeting);
    store_be32(greeting, NBD_FIXED_NEWSTYLE);
    put(link, greeting, 4);
    if (tls)
        start_tls(link);
    negotiate(link, NBD_OPTION_GO, export);
    if (fcntl(link->socket, F_SETFL, O_NONBLOCK))
        err(1, "cannot make the socket non-blocking");
}
