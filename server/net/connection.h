/*
 * A client's connection, as a protocol sees it.
 *
 * The loop serves connections in turns. A turn is one receive from the socket, one call of the
 * protocol's `receive` with all the bytes at hand, and one send of all that was queued. A turn is
 * due when bytes arrive, when the socket takes output again, when memory comes free after a
 * refusal, and after each connection_release(), connection_wake() or connection_send*().
 *
 * Everything here runs on the connection's loop, and nothing calls back into the protocol before
 * it returns. A request that leaves the loop goes like this:
 *
 *     connection_hold(connection);                              before it leaves
 *     loop_post(connection_loop(connection), &task, finish);    in its `done`, on any thread
 *     connection_send(...); connection_release(connection);     in `finish`, on the loop
 *
 * A connection that is closing discards what is sent on it, so `finish` needs no special case.
 */
#pragma once

#include <sys/uio.h>

#include "base/completion.h"
#include "server/net/access.h"
#include "server/net/loop.h"
#include "server/net/net.h"

/* `receive` may leave bytes unconsumed in order to see this many in one piece, and no more. */
#define CONNECTION_INPUT_BYTES (16 * KIB)
/* A connection can always hold this much memory, whatever the others do. */
#define CONNECTION_ALLOWANCE_BYTES (64 * KIB)
/* The largest buffer. Larger transfers go in pieces. */
#define CONNECTION_BUFFER_BYTES_MAX (4 * MIB)

struct connection;

struct net_protocol {
    const char *name;
    size_t session_bytes; /* the size of connection_session(), which starts as zeros */
    bool administrative;  /* may use the descriptors that are kept in reserve */

    void (*open)(struct connection *connection);
    /*
     * Returns how many bytes it consumed; the rest is offered again. `data` is valid only during
     * the call. Called in every turn, so `length` may be 0: this is also the place to try again
     * what had to wait. Not called while a payload is incomplete, nor once the connection closes.
     */
    size_t (*receive)(struct connection *connection, const uint8_t *data, size_t length);
    /* The payload of connection_receive_into() is complete. May be NULL if that is never used. */
    void (*payload)(struct connection *connection);
    /* The time of connection_set_timer() has come. May be NULL. */
    void (*timer)(struct connection *connection);
    /* The server is stopping. If NULL, connection_finish() is called. */
    void (*stop)(struct connection *connection);
    /*
     * Nobody will take its replies, so it should cancel what it holds the connection for. Either
     * the client has left, or connection_abort() was called. Comes once at most. May be NULL.
     */
    void (*abandon)(struct connection *connection, bool client_left);
    /*
     * The last call: no hold is left and all output is sent or discarded, its pages unpinned.
     * Frees the buffers that the protocol still has, an incomplete payload's too.
     */
    void (*close)(struct connection *connection);
};

/* These four never change, so any thread may ask for them while the connection is held. */
void *connection_session(struct connection *connection);
void *connection_context(const struct connection *connection);
struct loop *connection_loop(const struct connection *connection);
uint64_t connection_id(const struct connection *connection);

struct net *connection_net(const struct connection *connection);
/* With the names that TLS has proven, once its handshake is over. */
const struct peer *connection_peer(const struct connection *connection);
/* The address that the client connected to. */
int connection_local_address(const struct connection *connection, struct address *address);

/* Life and death. */

/* Over the limit of connections: tell the client so, and finish. It has two seconds. */
bool connection_is_surplus(const struct connection *connection);
/*
 * The client has completed a step of the handshake, whose time limit starts afresh. So that no
 * client stays in it for ever, the whole may take only four times that limit, plus `extra_ms`.
 */
void connection_note_progress(struct connection *connection, uint64_t extra_ms);
/* Ends the handshake's time limit. The texts are for the registry, and may be NULL. */
void connection_established(struct connection *connection, const char *volume,
                            const char *initiator);
/*
 * A client that reconnects may have left requests unread in its old connection, whose end the
 * server may not have noticed. This completes, on the loop and never inside the call, once each
 * older connection of the same protocol and volume has been offered and has consumed all that had
 * reached it by now. One whose client does not take its replies is not waited for. It holds the
 * connection meanwhile, and ends early if that is abandoned. Once, after connection_established().
 */
void connection_await_elders(struct connection *connection, struct completion *completion);
/* Adds to the registry's count. */
void connection_count_request(struct connection *connection);
/*
 * Calls `timer` once, up to a quarter of a second late. Replaces the last one; 0 cancels. The wait
 * does not count against the handshake's time limit.
 */
void connection_set_timer(struct connection *connection, unsigned delay_ms);

/* The connection and its session outlive every hold. */
void connection_hold(struct connection *connection);
void connection_release(struct connection *connection);
void connection_wake(struct connection *connection);

/* Takes no more input, waits for the holds, sends what is queued, and closes. */
void connection_finish(struct connection *connection);
/* Closes now and discards the output. `reason` is logged with the client's address, unless NULL. */
void connection_abort(struct connection *connection, const char *reason);
/* After either of those, or when the client is gone. `receive` should return. */
bool connection_is_closing(const struct connection *connection);

/* TLS. */

enum tls_mode connection_tls_mode(const struct connection *connection);
bool connection_is_secure(const struct connection *connection);
/*
 * From `open`, or from `receive`, which then returns at once. What is queued leaves in the clear,
 * then the handshake runs, and all later bytes are protected. Unconsumed input ends the connection.
 * Send nothing more until `receive` is next called. The mode must not be TLS_MODE_OFF.
 */
void connection_start_tls(struct connection *connection);
/* From `open`, where the client speaks first: TLS starts if its first byte is that of a handshake.
 */
void connection_offer_tls(struct connection *connection);

/* Input. */

/*
 * From `receive`, which then returns at once, or from `payload`. The `length` bytes (at least one)
 * that follow those consumed go to `buffer`, straight from the socket as far as they are not here
 * yet; NULL discards them. Then `payload` is called.
 */
void connection_receive_into(struct connection *connection, void *buffer, size_t length);
/* Enough is queued for one turn, or the client is not taking it. Ask before each new request. */
bool connection_is_congested(const struct connection *connection);
/*
 * From `receive`, when it stops for another reason than a lack of bytes: congestion, no memory, or
 * too many requests in flight. Nothing is read from the socket until a later `receive` returns
 * without this call.
 */
void connection_defer(struct connection *connection);

/* Memory. Buffers, pinned pages and queued output all count against the connection and its loop. */

/* If false, a turn is due when that may have changed. */
bool connection_has_room(struct connection *connection, size_t bytes);
/* What a buffer of that many bytes counts as: the next power of two, from 4 KiB. */
size_t connection_buffer_size(size_t bytes);
/* A recycled buffer, not zeroed; NULL if there is no room, as above. */
void *connection_alloc(struct connection *connection, size_t bytes);
/* `bytes` as it was allocated. NULL is ignored. */
void connection_free(struct connection *connection, void *buffer, size_t bytes);

/* Output, in the order of the calls. None of these can fail. */

/* Copies. For headers and short replies; anything longer should respect congestion. */
void connection_send(struct connection *connection, const void *data, size_t length);
/* No copy: the bytes stay as they are until a later connection_*_after_send() takes effect. */
void connection_send_borrowed(struct connection *connection, const void *data, size_t length);
/* Frees a buffer of connection_alloc() once all that is queued now has left. */
void connection_free_after_send(struct connection *connection, void *buffer, size_t bytes);
/* Unpins the parts of volume_read_pinned() likewise. Ask connection_has_room() before pinning. */
void connection_unpin_after_send(struct connection *connection, const struct iovec *parts,
                                 size_t count);
/* Sends whole parts and unpins them: the two calls above in one. */
void connection_send_pinned(struct connection *connection, const struct iovec *parts, size_t count);
