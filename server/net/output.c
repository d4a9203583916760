/*
 * The output queue is a chain of recycled blocks. Each holds items, which say what to send and what
 * to let go of afterwards, and the copied bytes that some of them point at.
 */
#include <assert.h>
#include <limits.h>
#include <string.h>

#include "cache/volume.h"
#include "server/net/core.h"

/* Past this, a connection's turn ends: the client can start on it, and others are served. */
#define TURN_OUTPUT_BYTES (512 * KIB)
#define BLOCK_BYTES (8 * KIB)
#define BLOCK_ITEMS 320

enum item_action {
    ITEM_SEND = 1,
    ITEM_UNPIN = 2,
    ITEM_FREE = 4,
};

struct item {
    uint8_t *data;
    uint32_t length;
    uint32_t actions;
};

struct output_block {
    struct output_block *next;
    unsigned done_count, item_count;
    size_t copied_bytes;
    struct item items[BLOCK_ITEMS];
    uint8_t copies[];
};

#define BLOCK_COPY_BYTES (BLOCK_BYTES - sizeof(struct output_block))

static size_t pinned_bytes(size_t length)
{
    return round_up(length, SEGMENT_BYTES);
}

static void let_go(struct connection *connection, const struct item *item)
{
    if (item->actions & ITEM_UNPIN) {
        volume_unpin(item->data);
        connection_refund(connection, pinned_bytes(item->length));
    } else if (item->actions & ITEM_FREE) {
        connection_free(connection, item->data, item->length);
    }
}

static struct output_block *add_block(struct connection *connection)
{
    struct output *output = &connection->output;

    if (connection->state == CONNECTION_ABORTED || connection->session_closed)
        return NULL;
    struct output_block *block = buffer_take(&connection->thread->pool, BLOCK_BYTES);
    if (!block) {
        connection_fail(connection, -ENOMEM);
        return NULL;
    }
    connection->held_bytes += BLOCK_BYTES;
    block->next = NULL;
    block->done_count = block->item_count = 0;
    block->copied_bytes = 0;
    *(output->last ? &output->last->next : &output->first) = block;
    output->last = block;
    return block;
}

/* NULL if the output is being discarded. */
static struct output_block *open_block(struct connection *connection, bool for_copy)
{
    struct output_block *block = connection->output.last;

    if (!connection->in_turn)
        connection_wake(connection);
    if (block && block->item_count < BLOCK_ITEMS &&
        (!for_copy || block->copied_bytes < BLOCK_COPY_BYTES))
        return block;
    return add_block(connection);
}

static void enqueue(struct connection *connection, const void *data, size_t length,
                    unsigned actions)
{
    struct item item = {(uint8_t *)data, (uint32_t)length, actions};
    struct output_block *block = open_block(connection, false);

    assert(length <= UINT32_MAX);
    if (!block) {
        let_go(connection, &item);
        return;
    }
    block->items[block->item_count++] = item;
    if (actions & ITEM_SEND)
        connection->output.queued_bytes += length;
}

void connection_send(struct connection *connection, const void *data, size_t length)
{
    struct output_block *block;

    while (length && (block = open_block(connection, true))) {
        uint8_t *copy = block->copies + block->copied_bytes;
        size_t part = min_u64(length, BLOCK_COPY_BYTES - block->copied_bytes);
        struct item *end = block->items + block->item_count;

        if (block->item_count > block->done_count && end[-1].actions == ITEM_SEND &&
            end[-1].data + end[-1].length == copy)
            end[-1].length += part;
        else
            block->items[block->item_count++] = (struct item){copy, (uint32_t)part, ITEM_SEND};
        memcpy(copy, data, part);
        block->copied_bytes += part;
        connection->output.queued_bytes += part;
        data = (const uint8_t *)data + part;
        length -= part;
    }
}

void connection_send_borrowed(struct connection *connection, const void *data, size_t length)
{
    if (length)
        enqueue(connection, data, length, ITEM_SEND);
}

void connection_free_after_send(struct connection *connection, void *buffer, size_t bytes)
{
    if (buffer)
        enqueue(connection, buffer, bytes, ITEM_FREE);
}

static void enqueue_pinned(struct connection *connection, const struct iovec *parts, size_t count,
                           unsigned actions)
{
    for (size_t i = 0; i < count; i++) {
        connection_charge(connection, pinned_bytes(parts[i].iov_len));
        enqueue(connection, parts[i].iov_base, parts[i].iov_len, actions);
    }
}

void connection_unpin_after_send(struct connection *connection, const struct iovec *parts,
                                 size_t count)
{
    enqueue_pinned(connection, parts, count, ITEM_UNPIN);
}

void connection_send_pinned(struct connection *connection, const struct iovec *parts, size_t count)
{
    enqueue_pinned(connection, parts, count, ITEM_SEND | ITEM_UNPIN);
}

bool connection_is_congested(const struct connection *connection)
{
    size_t queued = connection->output.queued_bytes;
    return queued >= TURN_OUTPUT_BYTES || (queued && !connection_fits(connection, BLOCK_BYTES));
}

/* Points `parts` at the front of the queue, merging neighbours. Returns their number. */
static size_t gather(const struct output *output, struct iovec parts[IOV_MAX], size_t *bytes)
{
    size_t count = 0, skip = output->first_item_sent;
    const uint8_t *end = NULL;

    *bytes = 0;
    for (const struct output_block *block = output->first; block; block = block->next) {
        for (unsigned i = block->done_count; i < block->item_count; i++) {
            const struct item *item = &block->items[i];
            if (!(item->actions & ITEM_SEND))
                continue;
            if (count && item->data == end)
                parts[count - 1].iov_len += item->length;
            else if (count == IOV_MAX)
                return count;
            else
                parts[count++] = (struct iovec){item->data + skip, item->length - skip};
            end = item->data + item->length;
            *bytes += item->length - skip;
            skip = 0;
        }
    }
    return count;
}

/* Takes that many bytes off the front of the queue, with all that waited for them. */
static void consume(struct connection *connection, size_t bytes)
{
    struct output *output = &connection->output;

    output->queued_bytes -= bytes;
    bytes += output->first_item_sent;
    while (output->first) {
        struct output_block *block = output->first;
        for (; block->done_count < block->item_count; block->done_count++) {
            const struct item *item = &block->items[block->done_count];
            if (item->actions & ITEM_SEND) {
                if (bytes < item->length) {
                    output->first_item_sent = bytes;
                    return;
                }
                bytes -= item->length;
            }
            let_go(connection, item);
        }
        output->first = block->next;
        connection_free(connection, block, BLOCK_BYTES);
    }
    output->last = NULL;
    output->first_item_sent = 0;
}

void output_discard(struct connection *connection)
{
    consume(connection, connection->output.queued_bytes);
    connection->output.blocked = false;
}

static void await_socket(struct connection *connection)
{
    connection->output.blocked = true;
    if (event_add(connection->write_event, NULL))
        connection_fail(connection, -ENOMEM);
}

/* Sends once. Returns 0, -EAGAIN if the socket is now full, or another negative errno. */
static int send_front(struct connection *connection)
{
    struct iovec parts[IOV_MAX];
    size_t bytes, count = gather(&connection->output, parts, &bytes);
    ssize_t sent;

    if (connection->tls) {
        /* What the socket does not take stays behind as ciphertext, so little if memory is short.
         */
        bool roomy = buffer_pool_fits(&connection->thread->pool, 2 * TLS_BATCH_BYTES);
        sent = tls_stream_send(connection->tls, parts, count,
                               roomy ? TLS_BATCH_BYTES : TLS_RECORD_BYTES);
    } else {
        struct msghdr message = {.msg_iov = parts, .msg_iovlen = count};
        sent = sendmsg(connection->socket, &message, MSG_NOSIGNAL);
        sent = sent < 0 ? -errno : sent;
    }
    if (sent < 0)
        return sent == -EINTR ? 0 : (int)sent;
    own_counter_add(&connection->sent_bytes, (uint64_t)sent);
    consume(connection, (size_t)sent);
    return !connection->tls && (size_t)sent < bytes ? -EAGAIN : 0;
}

void output_flush(struct connection *connection)
{
    struct output *output = &connection->output;
    int result = 0;

    if (output->blocked || connection->state == CONNECTION_ABORTED)
        return;
    if (output->first && !output->queued_bytes)
        consume(connection, 0);
    while (output->queued_bytes && !result && connection->tls_phase != TLS_PHASE_HANDSHAKE)
        result = send_front(connection);
    if (!result && connection->tls)
        result = tls_stream_flush(connection->tls);

    if (result == -EAGAIN)
        await_socket(connection);
    else if (result)
        connection_fail(connection, result);
}
