#include "server/nbd/session.h"

#include "base/log.h"
#include "base/memory.h"
#include "server/nbd/nbd.h"

/* For a client in the handshake to learn that the server stops. */
#define NOTICE_MS 200
/* A client may ask about each export that it was told of. libnbd takes 0.2 s over one. */
#define LISTED_EXPORT_MS 1000

_Static_assert(NBD_OPTION_BYTES_MAX < CONNECTION_INPUT_BYTES, "an option is seen in one piece");

static void on_open(struct connection *connection)
{
    static const enum nbd_tls tls_of_mode[] = {
        [TLS_MODE_OFF] = NBD_TLS_OFF,
        [TLS_MODE_ON] = NBD_TLS_OFFERED,
        [TLS_MODE_REQUIRE] = NBD_TLS_REQUIRED,
    };
    struct session *session = connection_session(connection);

    session->connection = connection;
    list_init(&session->commands);
    list_init(&session->submitted);
    session->handshake = must_calloc(1, sizeof *session->handshake);
    nbd_handshake_start(session->handshake, &exports_host, session,
                        tls_of_mode[connection_tls_mode(connection)]);
    if (connection_is_surplus(connection))
        nbd_handshake_refuse(session->handshake, NBD_REPLY_POLICY,
                             "the server has too many connections; try again later");
}

static void begin_transmission(struct session *session)
{
    session->structured = session->handshake->structured;
    free(session->handshake);
    session->handshake = NULL;
    connection_established(session->connection, volume_name(session->volume), NULL);
}

/* One step. The core calls again while bytes are consumed. */
static size_t negotiate(struct session *session, const uint8_t *data, size_t length)
{
    struct connection *connection = session->connection;
    size_t used = 0;

    if (connection_is_congested(connection)) {
        connection_defer(connection);
        return 0;
    }
    switch (nbd_handshake_step(session->handshake, data, length, &used)) {
    case NBD_STEP_NEED_BYTES:
        break;
    case NBD_STEP_CONTINUE:
    case NBD_STEP_PAUSE:
        connection_note_progress(connection, session->handshake->listed_count * LISTED_EXPORT_MS);
        /* An option can be much work for few bytes, so each gets a turn of its own. */
        connection_defer(connection);
        connection_wake(connection);
        break;
    case NBD_STEP_START_TLS:
        connection_note_progress(connection, 0);
        connection_start_tls(connection);
        break;
    case NBD_STEP_TRANSMIT:
        begin_transmission(session);
        break;
    case NBD_STEP_CLOSE:
        if (session->handshake->complaint)
            log_limited(LOG_LEVEL_WARNING, "nbd: closed the connection from %s: %s",
                        address_format(&connection_peer(connection)->address).text,
                        session->handshake->complaint);
        connection_finish(connection);
        break;
    }
    return used;
}

static size_t on_receive(struct connection *connection, const uint8_t *data, size_t length)
{
    struct session *session = connection_session(connection);

    return session->handshake ? negotiate(session, data, length)
                              : requests_receive(session, data, length);
}

static void on_payload(struct connection *connection)
{
    requests_take_payload(connection_session(connection));
}

static void on_timer(struct connection *connection)
{
    struct session *session = connection_session(connection);

    if (session->handshake)
        connection_finish(connection);
    else
        commands_free_spares(session);
}

static void on_stop(struct connection *connection)
{
    struct session *session = connection_session(connection);

    session->stopping = true;
    if (session->handshake) {
        nbd_handshake_refuse(session->handshake, NBD_REPLY_SHUTDOWN, "the server is stopping");
        connection_set_timer(connection, NOTICE_MS);
    }
    connection_wake(connection);
}

static void on_abandon(struct connection *connection, bool client_left)
{
    struct session *session = connection_session(connection);

    if (!(client_left && session->disconnecting))
        pieces_cancel(session);
}

static void on_close(struct connection *connection)
{
    struct session *session = connection_session(connection);

    commands_discard(session);
    exports_detach(session);
    free(session->handshake);
}

const struct net_protocol nbd_protocol = {
    .name = "nbd",
    .session_bytes = sizeof(struct session),
    .open = on_open,
    .receive = on_receive,
    .payload = on_payload,
    .timer = on_timer,
    .stop = on_stop,
    .abandon = on_abandon,
    .close = on_close,
};
