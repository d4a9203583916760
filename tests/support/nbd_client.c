#include "tests/support/nbd_client.h"

#include <errno.h>
#include <stdarg.h>
#include <stdio.h>
#include <sys/socket.h>
#include <unistd.h>

#include "base/bytes.h"
#include "tests/support/server.h"
#include "tests/support/testing.h"

#define PATIENCE_S 30
#define PAUSE_US 5000

void await_pause(unsigned count, const char *condition)
{
    if (count * (uint64_t)PAUSE_US > PATIENCE_S * 1000000ULL)
        fail_msg("waited in vain for %s", condition);
    usleep(PAUSE_US);
}

void check_client(int64_t result, int wanted_errno, const char *file, int line)
{
    if (wanted_errno ? result < 0 && nbd_get_errno() == wanted_errno : result >= 0)
        return;
    print_error("wanted %s; got %s\n", strerror(wanted_errno),
                result < 0 ? nbd_get_error() : "success");
    _fail(file, line);
}

struct nbd_handle *client_create(void)
{
    struct nbd_handle *client = nbd_create();

    assert_non_null(client);
    assert_nbd(nbd_set_strict_mode(client, 0));
    assert_nbd(nbd_set_uri_allow_local_file(client, true));
    return client;
}

struct nbd_handle *client_connect(const char *uri_format, ...)
{
    struct nbd_handle *client = client_create();
    char uri[1024];
    va_list arguments;

    va_start(arguments, uri_format);
    vsnprintf(uri, sizeof uri, uri_format, arguments);
    va_end(arguments);
    assert_nbd(nbd_add_meta_context(client, NBD_ALLOCATION_CONTEXT));
    assert_nbd(nbd_connect_uri(client, uri));
    return client;
}

void client_close(struct nbd_handle *client)
{
    assert_nbd(nbd_shutdown(client, 0));
    nbd_close(client);
}

void raw_send(int socket, const void *data, size_t length)
{
    assert_int_equal(send(socket, data, length, MSG_NOSIGNAL), length);
}

void raw_receive(int socket, void *data, size_t length)
{
    if (length)
        assert_int_equal(recv(socket, data, length, MSG_WAITALL), length);
}

void raw_await_close(int socket)
{
    char ignored[65536];
    ssize_t got;

    while ((got = recv(socket, ignored, sizeof ignored, 0)) > 0)
        continue;
    assert_true(got == 0 || errno == ECONNRESET);
    close(socket);
}

int raw_greet(unsigned port)
{
    uint8_t bytes[NBD_GREETING_BYTES];
    int socket = loopback_connect(port);

    assert_return_code(socket, errno);
    raw_receive(socket, bytes, sizeof bytes);
    assert_int_equal(load_be64(bytes), NBD_MAGIC);
    store_be32(bytes, NBD_FIXED_NEWSTYLE | NBD_NO_ZEROES);
    assert_int_equal(send(socket, bytes, 4, MSG_NOSIGNAL | MSG_MORE), 4);
    return socket;
}

void raw_option(int socket, uint32_t option, const void *data, uint32_t length)
{
    uint8_t header[NBD_OPTION_BYTES];

    store_be64(header, NBD_OPTION_MAGIC);
    store_be32(header + 8, option);
    store_be32(header + 12, length);
    assert_int_equal(send(socket, header, sizeof header, MSG_NOSIGNAL | (length ? MSG_MORE : 0)),
                     sizeof header);
    if (length)
        raw_send(socket, data, length);
}

uint32_t raw_option_reply(int socket)
{
    uint8_t header[NBD_OPTION_REPLY_BYTES], body[NBD_STRING_MAX];

    raw_receive(socket, header, sizeof header);
    assert_int_equal(load_be64(header), NBD_OPTION_REPLY_MAGIC);
    assert_in_range(load_be32(header + 16), 0, sizeof body);
    raw_receive(socket, body, load_be32(header + 16));
    return load_be32(header + 12);
}

uint32_t raw_go(int socket, const char *export)
{
    char data[256] = "";
    uint32_t type, length = (uint32_t)snprintf(data + 4, sizeof data - 6, "%s", export);

    store_be32(data, length);
    raw_option(socket, NBD_OPTION_GO, data, length + 6);
    while ((type = raw_option_reply(socket)) == NBD_REPLY_INFO)
        continue;
    return type;
}

int raw_open(unsigned port, const char *export)
{
    int socket = raw_greet(port);

    assert_int_equal(raw_go(socket, export), NBD_REPLY_ACK);
    return socket;
}

void raw_request(int socket, unsigned command, unsigned flags, uint64_t offset, uint32_t length)
{
    uint8_t request[NBD_REQUEST_BYTES];

    store_be32(request, NBD_REQUEST_MAGIC);
    store_be16(request + 4, flags);
    store_be16(request + 6, command);
    store_be64(request + 8, offset);
    store_be64(request + 16, offset);
    store_be32(request + 24, length);
    raw_send(socket, request, sizeof request);
}

uint32_t raw_reply(int socket)
{
    uint8_t reply[NBD_SIMPLE_REPLY_BYTES];

    raw_receive(socket, reply, sizeof reply);
    assert_int_equal(load_be32(reply), NBD_SIMPLE_REPLY_MAGIC);
    return load_be32(reply + 4);
}
