#include <stdio.h>

#include "base/clock.h"
#include "base/memory.h"
#include "server/net/core.h"

/* So many clients over the limit are told why at a time; others find the connection closed. */
#define SURPLUS_MAX 64

static struct net_thread *least_loaded(struct net *net)
{
    struct net_thread *best = NULL;

    /* Starting from the id rotates among equally loaded threads. */
    for (unsigned i = 0; i < net->thread_count; i++) {
        struct net_thread *thread = &net->threads[(net->last_id + i) % net->thread_count];
        if (!best || thread->connection_count < best->connection_count)
            best = thread;
    }
    return best;
}

enum admission registry_enter(struct net *net, struct connection *connection, enum admission best)
{
    struct service *service = connection->service;
    SCOPED_LOCK(&net->lock);

    if (best == ADMISSION_GRANTED && service->open_count >= net->options.max_connections)
        best = ADMISSION_SURPLUS;
    if (best == ADMISSION_SURPLUS && service->surplus_count >= SURPLUS_MAX)
        best = ADMISSION_DENIED;
    if (best == ADMISSION_GRANTED)
        service->accepted++;
    else
        service->refused++;
    if (best == ADMISSION_DENIED)
        return best;

    connection->surplus = best == ADMISSION_SURPLUS;
    connection->listed = !connection->surplus;
    service->surplus_count += connection->surplus;
    service->open_count += connection->listed;
    connection->id = ++net->last_id;
    connection->connected_unix_s = clock_unix_s();
    connection->thread = least_loaded(net);
    connection->thread->connection_count++;
    list_append(&net->clients, &connection->client_link);
    return best;
}

void registry_unlist(struct connection *connection)
{
    SCOPED_LOCK(&connection->thread->net->lock);
    connection->service->open_count -= connection->listed;
    connection->listed = false;
}

void registry_leave(struct connection *connection)
{
    struct net *net = connection->thread->net;
    struct service *service = connection->service;
    SCOPED_LOCK(&net->lock);

    service->surplus_count -= connection->surplus;
    service->requests += connection->requests;
    service->received_bytes += connection->received_bytes;
    service->sent_bytes += connection->sent_bytes;
    connection->thread->connection_count--;
    free(connection->volume);
    free(connection->identity);
    list_remove(&connection->client_link);
    if (list_is_empty(&net->clients))
        condition_broadcast(&net->emptied);
}

static char *describe_identity(const struct peer *peer, const char *initiator)
{
    if (initiator)
        return must_strdup(initiator);
    if (peer->psk_identity)
        return must_asprintf("psk:%s", peer->psk_identity);
    if (peer->certificate_names && peer->certificate_names[0])
        return must_asprintf("cert:%s", peer->certificate_names[0]);
    return NULL;
}

void registry_describe(struct connection *connection, const char *volume, const char *initiator)
{
    SCOPED_LOCK(&connection->thread->net->lock);
    free(connection->volume);
    free(connection->identity);
    connection->volume = volume ? must_strdup(volume) : NULL;
    connection->identity = describe_identity(&connection->peer, initiator);
    if (connection_is_secure(connection))
        connection->tls_version = tls_stream_version(connection->tls);
}

static void fill_status(const struct connection *connection, struct client_status *status)
{
    status->id = connection->id;
    status->protocol = connection->protocol->name;
    status->address = address_format(&connection->peer.address);
    if (connection->volume)
        snprintf(status->volume, sizeof status->volume, "%s", connection->volume);
    if (connection->identity)
        snprintf(status->identity, sizeof status->identity, "%s", connection->identity);
    status->tls = connection->tls_version;
    status->connected_unix_s = connection->connected_unix_s;
    status->requests = connection->requests;
    status->received_bytes = connection->received_bytes;
    status->sent_bytes = connection->sent_bytes;
}

size_t net_list_clients(struct net *net, struct client_status **statuses)
{
    size_t count = 0;
    SCOPED_LOCK(&net->lock);

    for (unsigned i = 0; i < net->service_count; i++)
        count += net->services[i].open_count;
    struct client_status *next = *statuses = must_calloc(count + 1, sizeof **statuses);
    list_for_each (node, &net->clients) {
        const struct connection *connection = container_of(node, struct connection, client_link);
        if (connection->listed)
            fill_status(connection, next++);
    }
    return count;
}

/* Names its connection by id, since that may be gone when the task runs. */
struct drop {
    struct loop_task task;
    struct net_thread *thread;
    uint64_t id;
};

static void run_drop(struct loop_task *task)
{
    struct drop *drop = container_of(task, struct drop, task);

    list_for_each (node, &drop->thread->connections) {
        struct connection *connection = container_of(node, struct connection, thread_link);
        if (connection->id == drop->id)
            connection_abort(connection, "an administrator dropped it");
    }
    free(drop);
}

int net_drop_client(struct net *net, uint64_t id)
{
    SCOPED_LOCK(&net->lock);

    list_for_each (node, &net->clients) {
        struct connection *connection = container_of(node, struct connection, client_link);
        if (connection->id != id || !connection->listed)
            continue;
        struct drop *drop = must_calloc(1, sizeof *drop);
        drop->thread = connection->thread;
        drop->id = id;
        loop_post(connection->thread->loop, &drop->task, run_drop);
        return 0;
    }
    return -ENOENT;
}

/* Copies the services, with their open connections' counts added. */
static unsigned total_services(struct net *net, struct service totals[SERVICES_MAX])
{
    SCOPED_LOCK(&net->lock);

    for (unsigned i = 0; i < SERVICES_MAX; i++)
        totals[i] = net->services[i];
    list_for_each (node, &net->clients) {
        const struct connection *connection = container_of(node, struct connection, client_link);
        struct service *total = &totals[connection->service - net->services];
        total->requests += connection->requests;
        total->received_bytes += connection->received_bytes;
        total->sent_bytes += connection->sent_bytes;
    }
    return net->service_count;
}

void net_report(struct net *net, struct stats_sink *sink)
{
    struct service totals[SERVICES_MAX];
    unsigned count = total_services(net, totals);
    uint64_t used_bytes = 0;

    for (unsigned i = 0; i < net->thread_count; i++)
        used_bytes += net->threads[i].reported_used_bytes;
    stats_begin(sink, "server", NULL);
    stats_gauge(sink, "threads", net->thread_count);
    stats_gauge(sink, "buffer_limit_bytes", net->thread_count * net->threads[0].pool.limit_bytes);
    stats_gauge(sink, "buffer_used_bytes", used_bytes);
    stats_counter(sink, "client_timeouts", net->timeouts);
    stats_counter(sink, "tls_handshake_failures", net->tls_failures);

    for (unsigned i = 0; i < count; i++) {
        stats_begin(sink, "protocol", totals[i].protocol->name);
        stats_gauge(sink, "open_connections", totals[i].open_count);
        stats_counter(sink, "accepted_connections", totals[i].accepted);
        stats_counter(sink, "refused_connections", totals[i].refused);
        stats_counter(sink, "requests", totals[i].requests);
        stats_counter(sink, "received_bytes", totals[i].received_bytes);
        stats_counter(sink, "sent_bytes", totals[i].sent_bytes);
    }
}
