#include <string.h>

#include "base/clock.h"
#include "base/memory.h"
#include "server/net/core.h"

#define TICKS_PER_TRIM 10
#define POOL_BYTES_MIN (8 * MIB)
/* While others wait for memory, a client that stalls on more than its allowance has less time. */
#define PRESSURE_DIVISOR 8

static void wake_starved(struct net_thread *thread)
{
    size_t promised = 0;

    list_for_each_safe (node, &thread->starved) {
        struct connection *connection = container_of(node, struct connection, starved_link);
        promised += connection->wanted_bytes;
        if (!buffer_pool_fits(&thread->pool, promised))
            break;
        list_remove(node);
        connection_wake(connection);
    }
}

/* One turn for each connection that is due. Those that want another wait for the next round. */
static enum loop_outcome run_round(void *context)
{
    struct net_thread *thread = context;
    struct list round;

    list_init(&round);
    list_splice(&round, &thread->due);
    enum loop_outcome outcome = list_is_empty(&round) ? LOOP_FOUND_NOTHING : LOOP_WORKED;
    for (struct list *node; (node = list_pop(&round));)
        connection_take_turn(container_of(node, struct connection, due_link));
    wake_starved(thread);
    if (!list_is_empty(&thread->due))
        return LOOP_HAS_MORE;
    return outcome == LOOP_WORKED && thread->holds ? LOOP_AWAITS_STORAGE : outcome;
}

static bool waits_for_client(const struct connection *connection)
{
    const struct input *input = &connection->input;

    return connection->output.blocked || (connection->state == CONNECTION_OPEN &&
                                          !input->deferred && (input->payload_left || input->kept));
}

static bool has_stalled(struct connection *connection, uint64_t now_ns)
{
    struct net_thread *thread = connection->thread;
    uint64_t bytes = connection->received_bytes + connection->sent_bytes;
    uint64_t limit_ns = thread->net->options.stall_timeout_ms * NS_PER_MS;

    if (bytes != connection->progress_bytes || !waits_for_client(connection)) {
        connection->progress_bytes = bytes;
        connection->progress_ns = now_ns;
    }
    if (!list_is_empty(&thread->starved) && connection->held_bytes > CONNECTION_ALLOWANCE_BYTES)
        limit_ns /= PRESSURE_DIVISOR;
    return now_ns - connection->progress_ns > limit_ns;
}

static void time_out(struct connection *connection, const char *reason)
{
    counter_add(&connection->thread->net->timeouts, 1);
    connection_abort(connection, reason);
}

static void check_times(struct connection *connection, uint64_t now_ns)
{
    bool stopping = connection->thread->stopping;

    if (connection->deadline_ns && now_ns >= connection->deadline_ns) {
        if (!stopping && !connection->surplus && !connection->session_closed)
            time_out(connection, "it did not finish the handshake in time");
        else if (!stopping || !connection->holds || connection->output.blocked)
            connection_abort(connection, NULL);
    } else if (has_stalled(connection, now_ns)) {
        time_out(connection, connection->output.blocked ? "it stopped taking replies"
                                                        : "it stopped in the middle of a request");
    } else if (connection->timer_ns && now_ns >= connection->timer_ns) {
        connection->timer_ns = 0;
        if (connection->state == CONNECTION_OPEN && connection->protocol->timer)
            connection->protocol->timer(connection);
    }
}

/* One walk for all time limits: no timer is moved on the path of a request. */
static void on_tick(evutil_socket_t unused, short what, void *argument)
{
    struct net_thread *thread = argument;
    uint64_t now_ns = clock_now_ns();

    (void)unused, (void)what;
    list_for_each (node, &thread->connections) {
        struct connection *connection = container_of(node, struct connection, thread_link);
        if (connection->state != CONNECTION_ABORTED)
            check_times(connection, now_ns);
        elders_check(connection);
    }
    if (++thread->tick_count % TICKS_PER_TRIM == 0)
        buffer_pool_trim(&thread->pool);
    thread->reported_used_bytes = thread->pool.used_bytes;
    if (list_is_empty(&thread->connections) && thread->pool.spare_bytes == 0)
        event_del(thread->tick);
}

static bool start_ticking(struct net_thread *thread)
{
    const struct timeval period = {.tv_usec = TICK_MS * 1000L};

    if (!thread->tick)
        thread->tick = event_new(loop_events(thread->loop), -1, EV_PERSIST, on_tick, thread);
    return thread->tick &&
           (event_pending(thread->tick, EV_TIMEOUT, NULL) || !event_add(thread->tick, &period));
}

static void adopt(struct loop_task *task)
{
    struct connection *connection = container_of(task, struct connection, adopt_task);

    connection_open(connection);
    if (!start_ticking(connection->thread))
        connection_fail(connection, -ENOMEM);
}

void net_thread_adopt(struct connection *connection)
{
    loop_post(connection->thread->loop, &connection->adopt_task, adopt);
}

static void wind_down(struct loop_task *task)
{
    struct net_thread *thread = container_of(task, struct net_thread, stop_task);

    thread->stopping = true;
    list_for_each (node, &thread->connections) {
        struct connection *connection = container_of(node, struct connection, thread_link);
        connection->deadline_ns = clock_now_ns() + FAREWELL_MS * NS_PER_MS;
        if (connection->state != CONNECTION_OPEN)
            continue;
        if (connection->tls_phase == TLS_PHASE_ASKED ||
            connection->tls_phase == TLS_PHASE_HANDSHAKE)
            connection_abort(connection, NULL);
        else if (connection->protocol->stop)
            connection->protocol->stop(connection);
        else
            connection_finish(connection);
    }
}

void net_thread_wind_down(struct net_thread *thread)
{
    loop_post(thread->loop, &thread->stop_task, wind_down);
}

int net_thread_start(struct net_thread *thread, struct net *net, struct error *error)
{
    thread->net = net;
    list_init(&thread->connections);
    list_init(&thread->due);
    list_init(&thread->starved);
    thread->pool.limit_bytes =
        max_u64(net->options.buffer_bytes / net->options.threads, POOL_BYTES_MIN);

    struct loop_options options = {"net", run_round, thread};
    int result = loop_start(&options, &thread->loop, error);
    if (result)
        return result;
    thread->input = must_alloc_aligned(CONNECTION_INPUT_BYTES + RECEIVE_BYTES);
    if (net->tls)
        thread->tls_scratch = tls_scratch_create(&thread->pool.used_bytes);
    return 0;
}

void net_thread_stop(struct net_thread *thread)
{
    loop_stop(thread->loop);
    if (thread->tick)
        event_free(thread->tick);
    loop_destroy(thread->loop);
    while (thread->pool.spare_bytes)
        buffer_pool_trim(&thread->pool);
    free(thread->input);
    free(thread->tls_scratch);
}
