#include "base/log.h"
#include "server/nbd/session.h"

/* Small enough to stay in the CPU's cache from the socket to the journal and to RAM. */
#define WRITE_PIECE_BYTES (1 * MIB)
/* Requests that are cheap on the wire still take time, which other connections wait for. */
#define REQUESTS_PER_TURN 32

static struct nbd_verdict judge(const struct session *session, const struct nbd_request *request)
{
    struct nbd_terms terms = {
        .size_bytes = volume_size(session->volume),
        .read_only = session->read_only || volume_is_read_only(session->volume),
        .structured = session->structured,
        .has_contexts = session->context_count > 0,
    };
    enum volume_fence fence = volume_get_fence(session->volume);

    if (fence == VOLUME_FENCE_ALL ||
        (fence == VOLUME_FENCE_WRITES && nbd_request_modifies(request)))
        return (struct nbd_verdict){NBD_EPERM, "an iSCSI initiator has reserved the volume"};
    return nbd_request_check(request, &terms);
}

static enum volume_operation operation_without_data(const struct nbd_request *request)
{
    if (request->command == NBD_FLUSH)
        return VOLUME_FLUSH;
    return request->command == NBD_CACHE ? VOLUME_PREFETCH : VOLUME_ZERO;
}

static void begin_request(struct session *session, const struct nbd_request *request)
{
    struct nbd_verdict verdict = judge(session, request);

    connection_count_request(session->connection);
    if (verdict.error)
        log_limited(LOG_LEVEL_INFO, "nbd: refused a request of %s on %s: %s",
                    address_format(&connection_peer(session->connection)->address).text,
                    volume_name(session->volume), verdict.message);

    if (request->command == NBD_WRITE && request->length) {
        command_create(session, request, verdict); /* a refused one has its payload skipped */
    } else if (verdict.error || (request->length == 0 && request->command != NBD_FLUSH)) {
        command_reply(session, request, verdict);
    } else if (request->command == NBD_READ) {
        if (!read_from_ram(session, request))
            command_create(session, request, verdict);
    } else if (request->command == NBD_BLOCK_STATUS) {
        status_answer(session, request);
    } else {
        command_create(session, request, verdict);
        piece_submit(session,
                     piece_create(session, operation_without_data(request), request->length));
    }
}

/* Asks for the current write's next bytes. False if that has to wait. */
static bool await_payload(struct session *session)
{
    struct command *command = session->current;

    if (command->verdict.error) {
        connection_receive_into(session->connection, NULL,
                                command->request.length - command->started_bytes);
        return true;
    }
    uint32_t length = command_next_length(session, WRITE_PIECE_BYTES);
    session->receiving = length ? piece_create(session, VOLUME_WRITE, length) : NULL;
    if (session->receiving)
        connection_receive_into(session->connection, session->receiving->request.data, length);
    return session->receiving != NULL;
}

void requests_take_payload(struct session *session)
{
    struct piece *piece = session->receiving;

    session->receiving = NULL;
    if (piece) {
        piece_submit(session, piece);
    } else {
        session->current->started_bytes = session->current->request.length;
        command_settle(session, session->current);
    }
}

static void on_elders_caught_up(struct completion *completion)
{
    struct session *session = completion->context;
    session->elders = ELDERS_CAUGHT_UP;
}

static bool may_write(struct session *session)
{
    if (session->elders == ELDERS_NOT_ASKED) {
        session->elders = ELDERS_AWAITED;
        session->elders_completion =
            (struct completion){.done = on_elders_caught_up, .context = session};
        connection_await_elders(session->connection, &session->elders_completion);
    }
    return session->elders == ELDERS_CAUGHT_UP;
}

/* False if it has to wait. */
static bool take_request(struct session *session, const uint8_t *data)
{
    struct nbd_request request;

    if (!nbd_request_parse(data, &request)) {
        connection_abort(session->connection, "it sent garbage in place of a request");
    } else if (request.command == NBD_DISCONNECT) {
        session->disconnecting = true;
        connection_finish(session->connection);
    } else if (nbd_request_modifies(&request) && !may_write(session)) {
        return false;
    } else {
        begin_request(session, &request);
    }
    return true;
}

size_t requests_receive(struct session *session, const uint8_t *data, size_t length)
{
    struct connection *connection = session->connection;
    size_t at = 0;

    while (!connection_is_closing(connection)) {
        if (session->current && session->current->request.command == NBD_WRITE) {
            if (await_payload(session))
                return at;
            break;
        }
        if (session->current) {
            if (!read_advance(session))
                break;
        } else if (session->stopping) {
            connection_finish(connection);
        } else if (length - at < NBD_REQUEST_BYTES) {
            return at;
        } else if (session->command_count == COMMANDS_MAX || connection_is_congested(connection)) {
            break;
        } else if (at == REQUESTS_PER_TURN * NBD_REQUEST_BYTES) {
            connection_wake(connection);
            break;
        } else {
            if (!take_request(session, data + at))
                break;
            at += NBD_REQUEST_BYTES;
        }
    }
    connection_defer(connection);
    return at;
}
