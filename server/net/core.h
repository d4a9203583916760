/*
 * What the files of the network core share. Protocols do not include this.
 *
 *   net.c          starts and stops it all
 *   listener.c     ports, and the limits on new connections
 *   registry.c     the list of clients and the figures
 *   net_thread.c   one loop's connections: whose turn it is, and their time limits
 *   connection.c   a connection's life, and its memory
 *   elders.c       waiting for older connections to take in their input
 *   input.c        from the socket to the protocol
 *   output.c       from the protocol to the socket
 */
#pragma once

#include <event2/event.h>

#include "base/list.h"
#include "base/thread.h"
#include "server/net/buffers.h"
#include "server/net/connection.h"
#include "server/net/tls_stream.h"

#define RECEIVE_BYTES (256 * KIB) /* the most that one turn reads into the loop's buffer */
#define FAREWELL_MS 2000          /* for a client that is being dismissed to take its replies */
#define TICK_MS 200               /* between two looks at the time limits */
#define SERVICES_MAX 8

/* All listeners of one protocol. Guarded by the net's lock. */
struct service {
    const struct net_protocol *protocol;
    unsigned open_count, surplus_count;
    uint64_t accepted, refused;
    uint64_t requests, received_bytes, sent_bytes; /* of connections that have gone */
};

struct net_thread {
    struct net *net;
    struct loop *loop;
    unsigned connection_count; /* guarded by the net's lock */
    _Atomic uint64_t reported_used_bytes;
    struct loop_task stop_task;

    /* The loop's own. */
    _Alignas(CACHE_LINE_BYTES) struct list connections;
    struct list due;     /* connections that get a turn in this round */
    struct list starved; /* connections that wait for the pool, oldest first */
    struct buffer_pool pool;
    struct event *tick;
    unsigned tick_count;
    unsigned holds; /* of all its connections */
    bool stopping;
    uint8_t *input; /* CONNECTION_INPUT_BYTES left over, and RECEIVE_BYTES more */
    struct tls_scratch *tls_scratch;
};

struct net {
    struct net_options options;
    struct loop *acceptor;
    struct net_thread *threads;
    unsigned thread_count;
    int spare_descriptor; /* the acceptor's: given up to refuse a client when none is left */
    _Atomic uint64_t timeouts, tls_failures;

    struct mutex lock;
    struct condition emptied;
    struct tls_context *tls;
    struct list listeners;
    struct list clients;
    uint64_t last_id;
    struct service services[SERVICES_MAX];
    unsigned service_count;
};

enum connection_state {
    CONNECTION_OPEN,
    CONNECTION_FINISHING, /* takes no input; waits for holds and output */
    CONNECTION_LINGERING, /* the protocol is done; waits for the client to close its side */
    CONNECTION_ABORTED,   /* the socket is closed; waits for holds */
};

enum tls_phase {
    TLS_PHASE_NONE,
    TLS_PHASE_ASKED, /* the last clear bytes are leaving */
    TLS_PHASE_HANDSHAKE,
    TLS_PHASE_SECURE,
};

struct input {
    /* What the protocol has not consumed. An idle connection has no buffer at all. */
    uint8_t *kept;
    size_t kept_size, kept_from, kept_to;
    uint8_t *payload; /* where its next byte goes; NULL discards */
    size_t payload_left;
    bool deferred;
    bool readable;
};

struct output {
    struct output_block *first, *last;
    size_t queued_bytes;
    size_t first_item_sent; /* bytes */
    bool blocked;           /* until the socket is writable */
};

struct connection {
    /* Fixed. */
    struct net_thread *thread;
    struct service *service;
    const struct net_protocol *protocol;
    void *context;
    uint64_t id, connected_unix_s;
    bool surplus;

    /* The loop's own. */
    int socket;
    enum connection_state state;
    enum tls_phase tls_phase;
    bool tls_is_offered; /* until the first byte has come */
    bool in_turn, session_closed, reading, wants_room, client_left;
    struct list watches; /* of newer connections that wait for its input */
    unsigned holds;
    size_t held_bytes, wanted_bytes;
    struct input input;
    struct output output;
    struct tls_stream *tls;
    struct event *read_event, *write_event;
    struct list thread_link, due_link, starved_link;
    struct loop_task adopt_task;
    uint64_t deadline_ns, timer_ns; /* 0 for none */
    uint64_t opened_ns, progress_ns, progress_bytes;
    struct peer peer; /* its address is fixed */

    /* Written by the loop alone, read by the registry. */
    _Atomic uint64_t requests, received_bytes, sent_bytes;

    _Atomic bool abandoned;

    /* Guarded by the net's lock. */
    struct list client_link;
    char *volume, *identity;
    const char *tls_version;
    bool listed;

    _Alignas(max_align_t) unsigned char session[];
};

/* For counters with one writer, which need no locked instruction. */
static inline void own_counter_add(_Atomic uint64_t *counter, uint64_t amount)
{
    atomic_store_explicit(counter, atomic_load_explicit(counter, memory_order_relaxed) + amount,
                          memory_order_relaxed);
}

/* listener.c. The acceptor has stopped. */
void listeners_close(struct net *net);

/* registry.c */
enum admission {
    ADMISSION_GRANTED,
    ADMISSION_SURPLUS,
    ADMISSION_DENIED,
};

/* Gives the connection an id and a thread, unless the limit makes `best` a denial. */
enum admission registry_enter(struct net *net, struct connection *connection, enum admission best);
/* The connection leaves the list, and no longer counts toward the limit. */
void registry_unlist(struct connection *connection);
void registry_leave(struct connection *connection);
void registry_describe(struct connection *connection, const char *volume, const char *initiator);

/* net_thread.c */
int net_thread_start(struct net_thread *thread, struct net *net, struct error *error);
/* Any thread. The loop starts to serve the connection. */
void net_thread_adopt(struct connection *connection);
/* Any thread. Tells each of its connections that the server stops. */
void net_thread_wind_down(struct net_thread *thread);
void net_thread_stop(struct net_thread *thread);

/* connection.c */
void connection_open(struct connection *connection);
/* May free the connection. */
void connection_take_turn(struct connection *connection);
/* Counts pinned pages. */
void connection_charge(struct connection *connection, size_t bytes);
void connection_refund(struct connection *connection, size_t bytes);
/* connection_has_room() without the turn that follows a refusal. */
bool connection_fits(const struct connection *connection, size_t bytes);
/* Aborts after a failed system call or TLS operation. A client that just went is not logged. */
void connection_fail(struct connection *connection, int code);

/* elders.c. Tells those who wait for its input, if they need not any longer. */
void elders_check(struct connection *elder);

/* input.c */
void input_take(struct connection *connection);
/* Reads and discards. True once the client has closed its side. */
bool input_drain(struct connection *connection);
void input_discard(struct connection *connection);

/* output.c */
void output_flush(struct connection *connection);
void output_discard(struct connection *connection);
