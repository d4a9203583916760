#include <assert.h>
#include <linux/sockios.h>
#include <string.h>
#include <sys/ioctl.h>
#include <unistd.h>

#include "base/clock.h"
#include "base/log.h"
#include "base/memory.h"
#include "server/net/core.h"

#define LINGER_MS 1000
/* How many times its time limit a handshake may take, if it keeps making progress. */
#define HANDSHAKE_LIMITS_MAX 4

void *connection_session(struct connection *connection)
{
    return connection->session;
}

void *connection_context(const struct connection *connection)
{
    return connection->context;
}

struct loop *connection_loop(const struct connection *connection)
{
    return connection->thread->loop;
}

uint64_t connection_id(const struct connection *connection)
{
    return connection->id;
}

struct net *connection_net(const struct connection *connection)
{
    return connection->thread->net;
}

const struct peer *connection_peer(const struct connection *connection)
{
    return &connection->peer;
}

int connection_local_address(const struct connection *connection, struct address *address)
{
    memset(address, 0, sizeof *address);
    address->length = sizeof address->local;
    return getsockname(connection->socket, &address->any, &address->length) ? -errno : 0;
}

bool connection_is_surplus(const struct connection *connection)
{
    return connection->surplus;
}

/* Otherwise the deadline is that of a farewell, or there is none. */
static bool has_handshake_deadline(const struct connection *connection)
{
    return connection->deadline_ns && connection->state == CONNECTION_OPEN &&
           !connection->surplus && !connection->thread->stopping;
}

void connection_note_progress(struct connection *connection, uint64_t extra_ms)
{
    if (!has_handshake_deadline(connection))
        return;
    uint64_t limit_ns = connection->thread->net->options.handshake_timeout_ms * NS_PER_MS;
    uint64_t latest_ns =
        connection->opened_ns + HANDSHAKE_LIMITS_MAX * limit_ns + extra_ms * NS_PER_MS;
    connection->deadline_ns =
        max_u64(connection->deadline_ns, min_u64(clock_now_ns() + limit_ns, latest_ns));
}

void connection_established(struct connection *connection, const char *volume,
                            const char *initiator)
{
    if (!connection->surplus && !connection->thread->stopping)
        connection->deadline_ns = 0;
    registry_describe(connection, volume, initiator);
}

void connection_count_request(struct connection *connection)
{
    own_counter_add(&connection->requests, 1);
}

void connection_set_timer(struct connection *connection, unsigned delay_ms)
{
    connection->timer_ns = delay_ms ? clock_now_ns() + delay_ms * NS_PER_MS : 0;
    if (delay_ms && has_handshake_deadline(connection))
        connection->deadline_ns += (delay_ms + TICK_MS) * NS_PER_MS;
}

void connection_wake(struct connection *connection)
{
    if (list_is_empty(&connection->due_link))
        list_append(&connection->thread->due, &connection->due_link);
}

void connection_hold(struct connection *connection)
{
    connection->holds++;
    connection->thread->holds++;
}

void connection_release(struct connection *connection)
{
    assert(connection->holds > 0);
    connection->holds--;
    connection->thread->holds--;
    connection_wake(connection);
}

/* Memory. */

bool connection_fits(const struct connection *connection, size_t bytes)
{
    const struct buffer_pool *pool = &connection->thread->pool;
    size_t held = connection->held_bytes + bytes;

    /* Beyond its allowance a connection draws on the pool, and leaves at least a quarter. */
    return held <= CONNECTION_ALLOWANCE_BYTES ||
           (held <= pool->limit_bytes / 4 * 3 && buffer_pool_fits(pool, bytes));
}

bool connection_has_room(struct connection *connection, size_t bytes)
{
    if (connection_fits(connection, bytes))
        return true;

    struct net_thread *thread = connection->thread;
    connection->wants_room = true;
    if (!buffer_pool_fits(&thread->pool, bytes)) {
        connection->wanted_bytes = bytes;
        if (list_is_empty(&connection->starved_link))
            list_append(&thread->starved, &connection->starved_link);
    }
    return false;
}

static void shed(struct connection *connection, size_t bytes)
{
    assert(connection->held_bytes >= bytes);
    connection->held_bytes -= bytes;
    if (connection->wants_room) {
        connection->wants_room = false;
        connection_wake(connection);
    }
}

void connection_charge(struct connection *connection, size_t bytes)
{
    connection->held_bytes += bytes;
    connection->thread->pool.used_bytes += bytes;
}

void connection_refund(struct connection *connection, size_t bytes)
{
    connection->thread->pool.used_bytes -= bytes;
    shed(connection, bytes);
}

size_t connection_buffer_size(size_t bytes)
{
    return buffer_size(bytes);
}

void *connection_alloc(struct connection *connection, size_t bytes)
{
    assert(bytes <= CONNECTION_BUFFER_BYTES_MAX);
    if (!connection_has_room(connection, buffer_size(bytes)))
        return NULL;

    void *buffer = buffer_take(&connection->thread->pool, bytes);
    if (buffer)
        connection->held_bytes += buffer_size(bytes);
    else
        connection_fail(connection, -ENOMEM);
    return buffer;
}

void connection_free(struct connection *connection, void *buffer, size_t bytes)
{
    if (!buffer)
        return;
    buffer_give(&connection->thread->pool, buffer, bytes);
    shed(connection, buffer_size(bytes));
}

/* TLS. */

enum tls_mode connection_tls_mode(const struct connection *connection)
{
    return connection->thread->net->options.tls.mode;
}

bool connection_is_secure(const struct connection *connection)
{
    return connection->tls_phase == TLS_PHASE_SECURE;
}

void connection_start_tls(struct connection *connection)
{
    assert(connection_tls_mode(connection) != TLS_MODE_OFF);
    assert(connection->tls_phase == TLS_PHASE_NONE);
    connection->tls_phase = TLS_PHASE_ASKED;
    connection->input.deferred = true; /* until the clear output has left */
    connection_wake(connection);
}

static void begin_handshake(struct connection *connection)
{
    struct net *net = connection->thread->net;

    mutex_lock(&net->lock);
    connection->tls =
        tls_stream_create(net->tls, connection->socket, connection->thread->tls_scratch);
    mutex_unlock(&net->lock);
    connection->tls_phase = TLS_PHASE_HANDSHAKE;
    connection->input.deferred = false;
    if (!connection->tls)
        connection_fail(connection, -ENOMEM);
}

void connection_offer_tls(struct connection *connection)
{
    connection->tls_is_offered = true;
}

static void look_for_tls(struct connection *connection)
{
    uint8_t first;
    ssize_t got = recv(connection->socket, &first, 1, MSG_PEEK);

    if (got < 0 && (errno == EAGAIN || errno == EINTR)) {
        connection->input.readable = false;
        return;
    }
    connection->tls_is_offered = false;
    if (got != 1 || first != SSL3_RT_HANDSHAKE)
        return;
    if (connection_tls_mode(connection) == TLS_MODE_OFF)
        connection_abort(connection, "it speaks TLS, which [tls] does not set up");
    else
        begin_handshake(connection);
}

static void continue_handshake(struct connection *connection)
{
    struct error error;
    int result = tls_stream_handshake(connection->tls, &connection->peer, &error);

    connection->input.readable = result == 0; /* data may have come with its last flight */
    if (result == 0) {
        connection->tls_phase = TLS_PHASE_SECURE;
        registry_describe(connection, NULL, NULL);
        connection_note_progress(connection, 0);
    } else if (result != -EAGAIN) {
        counter_add(&connection->thread->net->tls_failures, 1);
        connection_abort(connection, error.text);
    }
}

/* The end. */

bool connection_is_closing(const struct connection *connection)
{
    return connection->state != CONNECTION_OPEN;
}

void connection_finish(struct connection *connection)
{
    if (connection->state != CONNECTION_OPEN)
        return;
    connection->state = CONNECTION_FINISHING;
    connection_wake(connection);
}

static void close_socket(struct connection *connection)
{
    if (connection->read_event)
        event_free(connection->read_event);
    if (connection->write_event)
        event_free(connection->write_event);
    connection->read_event = connection->write_event = NULL;
    close(connection->socket);
    connection->socket = -1;
    connection->state = CONNECTION_ABORTED;
}

void connection_abort(struct connection *connection, const char *reason)
{
    if (connection->state == CONNECTION_ABORTED)
        return;
    if (reason)
        log_limited(LOG_LEVEL_WARNING, "%s: closed the connection from %s: %s",
                    connection->protocol->name, address_format(&connection->peer.address).text,
                    reason);
    close_socket(connection);
    output_discard(connection);
    connection_wake(connection);
}

void connection_fail(struct connection *connection, int code)
{
    connection->client_left |= code == -ECONNRESET || code == -EPIPE;
    if (code == -EPROTO)
        connection_abort(connection, "a TLS record was damaged or out of place");
    else
        connection_abort(connection,
                         code == -ECONNRESET || code == -EPIPE ? NULL : strerror(-code));
}

static void close_session(struct connection *connection)
{
    connection->session_closed = true;
    if (connection->protocol->close)
        connection->protocol->close(connection);
    input_discard(connection);
    registry_unlist(connection);
}

static void destroy(struct connection *connection)
{
    assert(connection->held_bytes == 0 && list_is_empty(&connection->watches));
    list_remove(&connection->thread_link);
    list_remove(&connection->due_link);
    list_remove(&connection->starved_link);
    tls_stream_destroy(connection->tls);
    tls_forget_peer(&connection->peer);
    registry_leave(connection);
    free(connection);
}

/* Closing while the client still sends would reset the connection, and could cost it replies. */
static void start_lingering(struct connection *connection)
{
    int unacknowledged = 0;

    if (ioctl(connection->socket, SIOCOUTQ, &unacknowledged))
        unacknowledged = 0;
    if (connection_is_secure(connection))
        tls_stream_close(connection->tls);
    if (input_drain(connection) || !unacknowledged || shutdown(connection->socket, SHUT_WR)) {
        close_socket(connection);
        return;
    }
    connection->state = CONNECTION_LINGERING;
    connection->deadline_ns = clock_now_ns() + LINGER_MS * NS_PER_MS;
}

/* Turns. */

/* Reading is level-triggered. The event goes only once it fires in vain, which saves two calls. */
static void update_read_event(struct connection *connection)
{
    bool wanted = connection->state == CONNECTION_LINGERING ||
                  (connection->state == CONNECTION_OPEN && !connection->input.deferred);

    if (wanted == connection->reading || (!wanted && !connection->input.readable))
        return;
    connection->reading = wanted;
    if (wanted ? event_add(connection->read_event, NULL) : event_del(connection->read_event))
        connection_fail(connection, -ENOMEM);
}

static void exchange(struct connection *connection)
{
    if (connection->state == CONNECTION_OPEN && connection->tls_is_offered)
        look_for_tls(connection);
    if (connection->state == CONNECTION_OPEN && connection->tls_phase == TLS_PHASE_HANDSHAKE)
        continue_handshake(connection);
    if (connection->state == CONNECTION_OPEN &&
        (connection->tls_phase == TLS_PHASE_NONE || connection->tls_phase == TLS_PHASE_SECURE))
        input_take(connection);

    bool held_back = connection->input.deferred && connection_is_congested(connection);
    output_flush(connection);
    if (connection->state != CONNECTION_OPEN)
        return;
    if (connection->tls_phase == TLS_PHASE_ASKED && !connection->output.first)
        begin_handshake(connection);
    else if (held_back && !connection_is_congested(connection))
        connection_wake(connection);
}

static void abandon_if_ended(struct connection *connection)
{
    if (connection->abandoned || connection->session_closed ||
        (!connection->client_left && connection->state != CONNECTION_ABORTED))
        return;
    connection->abandoned = true;
    if (connection->protocol->abandon)
        connection->protocol->abandon(connection, connection->client_left);
}

void connection_take_turn(struct connection *connection)
{
    connection->in_turn = true;
    if (connection->state == CONNECTION_LINGERING && input_drain(connection))
        close_socket(connection);
    if (connection->state == CONNECTION_OPEN || connection->state == CONNECTION_FINISHING)
        exchange(connection);
    connection->in_turn = false;
    abandon_if_ended(connection);
    elders_check(connection);

    if (connection->state == CONNECTION_FINISHING && !connection->holds &&
        !connection->output.first && !connection->output.blocked) {
        close_session(connection);
        if (connection->state == CONNECTION_FINISHING)
            start_lingering(connection);
    }
    if (connection->state != CONNECTION_ABORTED) {
        update_read_event(connection);
    } else if (!connection->holds) {
        if (!connection->session_closed)
            close_session(connection);
        if (!connection->holds)
            destroy(connection);
    }
}

static void on_socket_event(evutil_socket_t socket, short what, void *argument)
{
    struct connection *connection = argument;

    (void)socket;
    if (what & EV_READ)
        connection->input.readable = true;
    if (what & EV_WRITE)
        connection->output.blocked = false;
    connection_wake(connection);
}

void connection_open(struct connection *connection)
{
    struct net_thread *thread = connection->thread;
    struct event_base *events = loop_events(thread->loop);
    unsigned limit_ms = thread->net->options.handshake_timeout_ms;

    if (connection->surplus)
        limit_ms = min_u64(limit_ms, FAREWELL_MS);
    connection->opened_ns = connection->progress_ns = clock_now_ns();
    connection->deadline_ns = connection->opened_ns + limit_ms * NS_PER_MS;
    list_init(&connection->due_link);
    list_init(&connection->starved_link);
    list_init(&connection->watches);
    list_append(&thread->connections, &connection->thread_link);
    connection->read_event =
        event_new(events, connection->socket, EV_READ | EV_PERSIST, on_socket_event, connection);
    connection->write_event =
        event_new(events, connection->socket, EV_WRITE, on_socket_event, connection);

    if (connection->protocol->open)
        connection->protocol->open(connection);
    if (!connection->read_event || !connection->write_event)
        connection_fail(connection, -ENOMEM);
    connection_wake(connection);
}
