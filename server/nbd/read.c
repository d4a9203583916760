/*
 * With structured replies each piece of a read is a chunk of its own, in any order. A simple reply,
 * or one that must not be fragmented, is one run of bytes: if it takes several pieces it streams,
 * and has the connection to itself.
 */
#include <string.h>

#include "server/nbd/session.h"

/* Covers the largest requests that the kernel's client makes unless it is tuned. */
#define READ_PIECE_BYTES (2 * MIB)

struct pinned {
    size_t count;
    struct iovec parts[VOLUME_PARTS_FOR(READ_PIECE_BYTES)];
};

static void send_header(struct session *session, const struct nbd_request *request, uint64_t offset,
                        uint32_t length, bool last)
{
    uint8_t header[NBD_REPLY_BYTES_MAX];

    connection_send(session->connection, header,
                    nbd_encode_data(header, request, session->structured, offset, length, last));
}

bool read_from_ram(struct session *session, const struct nbd_request *request)
{
    struct pinned pinned;

    if (request->length > READ_PIECE_BYTES ||
        !connection_has_room(session->connection, request->length))
        return false;
    pinned.count =
        volume_read_pinned(session->volume, request->offset, request->length, pinned.parts);
    if (pinned.count == 0)
        return false;
    send_header(session, request, request->offset, request->length, true);
    connection_send_pinned(session->connection, pinned.parts, pinned.count);
    return true;
}

/* Sends what must come before a piece's data. `last`: no other piece is left to finish. */
static void introduce(struct session *session, struct command *command, uint64_t offset,
                      uint32_t length, bool last)
{
    const struct nbd_request *request = &command->request;

    if (!command->streaming) {
        command->answered = last && !command->verdict.error;
        send_header(session, request, offset, length, command->answered);
    } else if (offset == request->offset) {
        command->answered = !session->structured; /* else a last chunk gives the outcome */
        send_header(session, request, offset, request->length, false);
    }
}

void read_deliver(struct session *session, struct piece *piece)
{
    struct command *command = piece->command;
    struct volume_request *request = &piece->request;
    bool last = command->piece_count == 1 && command->started_bytes == command->request.length;

    if (request->error && (!command->streaming || request->offset == command->request.offset)) {
        command->started_bytes = command->request.length; /* the rest is of no use */
        return;
    }
    if (request->error && !session->structured) {
        connection_abort(session->connection,
                         "a long read failed midway, which a simple reply has no way to say");
        return;
    }
    if (request->error)
        memset(request->data, 0, request->length); /* the chunk's length is promised */
    introduce(session, command, request->offset, (uint32_t)request->length, last);
    connection_send_borrowed(session->connection, request->data, request->length);
    connection_free_after_send(session->connection, request->data, request->length);
    request->data = NULL;
}

static bool advance_from_ram(struct session *session, uint32_t length)
{
    struct command *command = session->current;
    uint64_t offset = command->request.offset + command->started_bytes;
    struct pinned pinned;

    pinned.count = volume_read_pinned(session->volume, offset, length, pinned.parts);
    if (pinned.count == 0)
        return false;
    command->started_bytes += length;
    introduce(session, command, offset, length,
              command->piece_count == 0 && command->started_bytes == command->request.length);
    connection_send_pinned(session->connection, pinned.parts, pinned.count);
    command_settle(session, command);
    return true;
}

bool read_advance(struct session *session)
{
    struct command *command = session->current;
    bool one_run = !session->structured || command->request.flags & NBD_DONT_FRAGMENT;

    if (connection_is_congested(session->connection) ||
        (command->streaming && command->piece_count))
        return false;
    uint32_t length = command_next_length(session, READ_PIECE_BYTES);
    if (length == 0)
        return false;

    bool whole = length == command->request.length;
    if (one_run && !whole) {
        if (session->command_count > 1)
            return false;
        command->streaming = true;
    }
    /* A whole one has just missed, in read_from_ram(). */
    if (!whole && advance_from_ram(session, length))
        return true;
    struct piece *piece = piece_create(session, VOLUME_READ, length);
    if (piece)
        piece_submit(session, piece);
    return piece != NULL;
}
