/*
 * A new connection waits for its elders. It sends a visit to each loop, which puts a watch on every
 * elder there that has unconsumed input. Only older connections are waited for, so no two can wait
 * for each other.
 */
#include <linux/sockios.h>
#include <string.h>
#include <sys/ioctl.h>

#include "base/memory.h"
#include "server/net/core.h"

struct visit {
    struct loop_task task;
    struct net_thread *thread;
    struct elders_wait *wait;
};

struct elders_wait {
    struct connection *newcomer;
    struct completion *completion;
    _Atomic unsigned unfinished; /* visits and watches */
    struct loop_task end;
    struct visit visits[];
};

struct watch {
    struct list link;
    struct elders_wait *wait;
    uint64_t mark_bytes; /* how much of its stream the elder has to consume */
};

static void end_wait(struct loop_task *end)
{
    struct elders_wait *wait = container_of(end, struct elders_wait, end);

    completion_finish(wait->completion, 0);
    connection_release(wait->newcomer);
    free(wait);
}

static void count_down(struct elders_wait *wait)
{
    if (--wait->unfinished == 0)
        loop_post(connection_loop(wait->newcomer), &wait->end, end_wait);
}

static size_t kept_bytes(const struct connection *elder)
{
    return elder->input.kept_to - elder->input.kept_from;
}

/* Exact in the clear. With TLS it is a bound, as that cannot tell how much it has read ahead. */
static size_t unread_bytes(const struct connection *elder)
{
    int in_socket = 0;

    if (ioctl(elder->socket, SIOCINQ, &in_socket))
        in_socket = 0;
    bool tls_may_hold_some = elder->tls && (in_socket || elder->input.readable);
    return (size_t)in_socket + (tls_may_hold_some ? TLS_READ_AHEAD_BYTES + TLS_RECORD_BYTES : 0);
}

static bool is_behind(const struct connection *elder)
{
    return elder->state == CONNECTION_OPEN && !elder->output.blocked &&
           ((elder->input.deferred && kept_bytes(elder)) || unread_bytes(elder));
}

void elders_check(struct connection *elder)
{
    if (list_is_empty(&elder->watches))
        return;

    uint64_t consumed_bytes = elder->received_bytes - kept_bytes(elder);
    bool behind = is_behind(elder);
    list_for_each_safe (link, &elder->watches) {
        struct watch *watch = container_of(link, struct watch, link);
        if (behind && consumed_bytes < watch->mark_bytes && !watch->wait->newcomer->abandoned)
            continue;
        list_remove(link);
        count_down(watch->wait);
        free(watch);
    }
}

/* Only a connection's own loop changes its `volume`, and the newcomer's is final. */
static bool is_elder_of(const struct connection *other, const struct connection *newcomer)
{
    return other->id < newcomer->id && other->protocol == newcomer->protocol && other->volume &&
           strcmp(other->volume, newcomer->volume) == 0;
}

static void watch_elders(struct loop_task *task)
{
    struct visit *visit = container_of(task, struct visit, task);
    struct elders_wait *wait = visit->wait;

    list_for_each (node, &visit->thread->connections) {
        struct connection *other = container_of(node, struct connection, thread_link);
        if (!is_elder_of(other, wait->newcomer) || !is_behind(other))
            continue;
        struct watch *watch = must_calloc(1, sizeof *watch);
        watch->wait = wait;
        watch->mark_bytes = other->received_bytes + unread_bytes(other);
        list_append(&other->watches, &watch->link);
        wait->unfinished++;
    }
    count_down(wait);
}

void connection_await_elders(struct connection *connection, struct completion *completion)
{
    struct net *net = connection_net(connection);
    struct elders_wait *wait =
        must_calloc(1, sizeof *wait + net->thread_count * sizeof *wait->visits);

    wait->newcomer = connection;
    wait->completion = completion;
    wait->unfinished = net->thread_count;
    connection_hold(connection);
    for (unsigned i = 0; i < net->thread_count; i++) {
        wait->visits[i] = (struct visit){.thread = &net->threads[i], .wait = wait};
        loop_post(net->threads[i].loop, &wait->visits[i].task, watch_elders);
    }
}
