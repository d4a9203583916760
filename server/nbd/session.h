/*
 * An NBD client's session. Private to this folder; all of it belongs to the connection's loop.
 *
 * A read that is wholly in RAM, a block status and a refusal are answered on the spot. Every other
 * request becomes a command, which goes to the volume in one or more pieces. Pieces keep the memory
 * of a large request small, and shrink to fit the connection's allowance when the budget is used
 * up, so no client has to wait for another. One command at a time is `current`, and has pieces left
 * to start; the next request is parsed once it has none.
 */
#pragma once

#include "cache/volume.h"
#include "proto/nbd/handshake.h"
#include "proto/nbd/transmission.h"
#include "server/net/connection.h"

#define COMMANDS_MAX 256 /* in flight, for each connection */

struct command {
    struct list link; /* in the session's `commands` */
    struct nbd_request request;
    struct nbd_verdict verdict;
    uint32_t started_bytes;
    unsigned piece_count; /* not yet finished */
    bool streaming;       /* a read whose one reply goes out piece by piece, with nothing between */
    bool answered;
};

struct piece {
    struct volume_request request;
    struct loop_task task;
    struct list link; /* in the session's `submitted` */
    struct command *command;
};

struct session {
    struct connection *connection;
    struct nbd_handshake *handshake; /* NULL once transmission begins */
    struct volume *volume;
    /* For each metadata context, the snapshot that it compares with; NULL for allocation. */
    struct volume *context_snapshots[NBD_CONTEXTS_MAX];
    unsigned context_count;
    bool structured;
    bool read_only; /* as the client was told */
    bool stopping;
    bool disconnecting; /* the client has asked for it, so its requests are still to be carried out
                         */
    /* Its first write waits for older connections, which may hold writes that it repeats. */
    enum {
        ELDERS_NOT_ASKED,
        ELDERS_AWAITED,
        ELDERS_CAUGHT_UP
    } elders;
    struct completion elders_completion;

    struct list commands;
    unsigned command_count;
    struct command *current;
    struct piece *receiving; /* waits for its payload */
    struct list submitted;   /* pieces that are with the volume */
    unsigned piece_count;
    size_t piece_bytes; /* in their buffers */
    union slot *spare_slots;
};

/* exports.c: its context is the session. */
extern const struct nbd_host exports_host;
void exports_detach(struct session *session);

/* requests.c: `receive` during transmission, and `payload`. */
size_t requests_receive(struct session *session, const uint8_t *data, size_t length);
void requests_take_payload(struct session *session);

/* command.c */

/* Makes it the current one. */
void command_create(struct session *session, const struct nbd_request *request,
                    struct nbd_verdict verdict);
/* Call when it has made progress. Once all its pieces have finished, answers and frees it. */
void command_settle(struct session *session, struct command *command);
void command_reply(struct session *session, const struct nbd_request *request,
                   struct nbd_verdict verdict);
/* The length of the current command's next piece, at most `most`; 0 if it has to wait for room. */
uint32_t command_next_length(struct session *session, uint32_t most);
/* For the next `length` bytes of the current command. NULL if its buffer cannot be had. */
struct piece *piece_create(struct session *session, enum volume_operation operation,
                           uint32_t length);
void piece_submit(struct session *session, struct piece *piece);
void pieces_cancel(struct session *session);
void commands_free_spares(struct session *session);
/* The connection has gone, and no piece is with the volume. */
void commands_discard(struct session *session);

/* read.c */

/* False if it must become a command. */
bool read_from_ram(struct session *session, const struct nbd_request *request);
/* Starts the current command's next piece. False if that has to wait. */
bool read_advance(struct session *session);
/* Sends a finished piece's data, and frees its buffer. */
void read_deliver(struct session *session, struct piece *piece);

/* status.c */
void status_answer(struct session *session, const struct nbd_request *request);
