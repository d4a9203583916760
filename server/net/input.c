/*
 * Bytes are read into the loop's one buffer, which stays warm in the CPU's cache, and offered to
 * the protocol there. Only what it leaves is moved to a buffer of the connection's own.
 */
#include <assert.h>
#include <string.h>

#include "server/net/core.h"

/* A shorter rest of a payload is not worth a read of its own: it comes with the next requests. */
#define DIRECT_BYTES_MIN (32 * KIB)
/* Read beyond a long payload. Little, since another long one is likely to follow. */
#define LOOKAHEAD_BYTES 512

void connection_defer(struct connection *connection)
{
    connection->input.deferred = true;
}

void connection_receive_into(struct connection *connection, void *buffer, size_t length)
{
    assert(length > 0 && connection->input.payload_left == 0);
    connection->input.payload = buffer;
    connection->input.payload_left = length;
}

static void advance_payload(struct connection *connection, size_t length)
{
    struct input *input = &connection->input;

    if (input->payload)
        input->payload += length;
    input->payload_left -= length;
    if (input->payload_left == 0)
        connection->protocol->payload(connection);
}

static bool takes_input(const struct connection *connection)
{
    return connection->state == CONNECTION_OPEN && connection->tls_phase != TLS_PHASE_ASKED;
}

/* Returns how many bytes were consumed. */
static size_t offer(struct connection *connection, const uint8_t *data, size_t length)
{
    struct input *input = &connection->input;
    size_t at = 0;

    while (takes_input(connection)) {
        input->deferred = false;
        if (input->payload_left) {
            size_t part = min_u64(input->payload_left, length - at);
            if (part == 0)
                break;
            if (input->payload)
                memcpy(input->payload, data + at, part);
            at += part;
            advance_payload(connection, part);
            continue;
        }
        size_t used = connection->protocol->receive(connection, data + at, length - at);
        assert(used <= length - at);
        at += used;
        if (!input->payload_left && (input->deferred || used == 0 || at == length))
            break;
    }

    if (connection->state != CONNECTION_OPEN)
        return length;
    if (connection->tls_phase == TLS_PHASE_ASKED && at < length)
        connection_abort(connection, "it sent more in the clear after asking for TLS");
    else if (!input->deferred && length - at >= CONNECTION_INPUT_BYTES)
        connection_abort(connection, "a message is too long");
    return connection->state == CONNECTION_OPEN ? at : length;
}

void input_discard(struct connection *connection)
{
    struct input *input = &connection->input;

    if (input->kept)
        buffer_give(&connection->thread->pool, input->kept, input->kept_size);
    input->kept = NULL;
    input->kept_from = input->kept_to = 0;
}

/* Counts against the pool only: input that waits for memory must not be what uses it up. */
static void keep(struct connection *connection, const uint8_t *data, size_t length)
{
    struct input *input = &connection->input;

    input->kept = buffer_take(&connection->thread->pool, length);
    if (!input->kept) {
        connection_fail(connection, -ENOMEM);
        return;
    }
    memcpy(input->kept, data, length);
    input->kept_size = input->kept_to = length;
}

static void offer_kept(struct connection *connection)
{
    struct input *input = &connection->input;
    const uint8_t *data = input->kept ? input->kept + input->kept_from : connection->thread->input;

    input->kept_from += offer(connection, data, input->kept_to - input->kept_from);
    if (input->kept_from == input->kept_to)
        input_discard(connection);
}

/* A byte count, 0 at the end of the stream, or a negative errno. */
static ssize_t read_socket(struct connection *connection, struct iovec *parts, size_t count)
{
    ssize_t got;

    if (connection->tls) {
        got = tls_stream_receive(connection->tls, parts, count, &connection->input.readable);
        if (connection->input.readable)
            connection_wake(connection); /* no event tells of what TLS has buffered */
        return got;
    }
    connection->input.readable = false;
    if (count == 1)
        got = recv(connection->socket, parts->iov_base, parts->iov_len, 0);
    else
        got = recvmsg(connection->socket, &(struct msghdr){.msg_iov = parts, .msg_iovlen = 2}, 0);
    return got < 0 ? -errno : got;
}

static void read_and_offer(struct connection *connection)
{
    struct input *input = &connection->input;
    struct net_thread *thread = connection->thread;
    size_t length = input->kept_to - input->kept_from;
    size_t direct =
        input->payload && input->payload_left >= DIRECT_BYTES_MIN ? input->payload_left : 0;
    struct iovec parts[2] = {{input->payload, direct}, {thread->input + length, RECEIVE_BYTES}};

    if (input->kept)
        memcpy(thread->input, input->kept + input->kept_from, length);
    input_discard(connection);
    if (direct)
        parts[1].iov_len = LOOKAHEAD_BYTES;
    else if (!buffer_pool_fits(&thread->pool, 2 * RECEIVE_BYTES))
        parts[1].iov_len = CONNECTION_INPUT_BYTES - length; /* all of it may have to be kept */

    ssize_t got =
        direct ? read_socket(connection, parts, 2) : read_socket(connection, parts + 1, 1);
    if (got == 0) {
        connection->client_left = true;
        connection_finish(connection);
        return;
    }
    if (got < 0 && got != -EAGAIN && got != -EINTR) {
        connection_fail(connection, (int)got);
        return;
    }
    if (got > 0) {
        own_counter_add(&connection->received_bytes, (uint64_t)got);
        direct = min_u64(direct, (uint64_t)got);
        length += (size_t)got - direct;
        if (direct)
            advance_payload(connection, direct);
    }
    size_t used = offer(connection, thread->input, length);
    if (used < length)
        keep(connection, thread->input + used, length - used);
}

void input_take(struct connection *connection)
{
    struct input *input = &connection->input;

    if (input->deferred || !input->readable)
        offer_kept(connection);
    if (input->readable && !input->deferred && takes_input(connection))
        read_and_offer(connection);
}

bool input_drain(struct connection *connection)
{
    ssize_t got = recv(connection->socket, connection->thread->input, RECEIVE_BYTES, 0);

    connection->input.readable = false;
    return got == 0 || (got < 0 && errno != EAGAIN && errno != EINTR);
}
