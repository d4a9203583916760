/*
 * The network core, shared by NBD, iSCSI and the control port.
 *
 * One thread accepts connections and hands each to the loop that has the fewest (loop.h), where it
 * stays. A protocol sees only its connection (connection.h): bytes in, bytes out, with TLS,
 * batching, back-pressure and time limits done for it. Each loop has its own share of the buffer
 * budget, so loops share no lock and no counter while they serve.
 */
#pragma once

#include "base/stats.h"
#include "server/net/address.h"

enum tls_mode {
    TLS_MODE_OFF,
    TLS_MODE_ON, /* the client chooses */
    TLS_MODE_REQUIRE,
};

struct tls_options {
    enum tls_mode mode;
    const char *certificates; /* a folder, or NULL */
    const char *psk_file;     /* or NULL */
    bool verify_peer;         /* a client without a key from `psk_file` needs a certificate */
};

#define NET_THREADS_MAX 256
#define NET_DEFAULT_CONNECTIONS 2048
#define NET_DEFAULT_BUFFER_BYTES (64 * MIB)
#define NET_DEFAULT_HANDSHAKE_TIMEOUT_MS 10000
#define NET_DEFAULT_STALL_TIMEOUT_MS 60000

/* Zero stands for the default in each field. */
struct net_options {
    unsigned threads;              /* default: one for each core */
    unsigned max_connections;      /* for each protocol */
    uint64_t buffer_bytes;         /* split among the threads, with at least 8 MiB for each */
    unsigned handshake_timeout_ms; /* for each step until connection_established() */
    unsigned stall_timeout_ms;     /* for a client that stops in mid-request, or takes no replies */
    struct tls_options tls;
};

struct net;
struct net_protocol;

/* Loads the TLS files and starts the threads. Opens no port. `options` is copied, texts too. */
int net_start(const struct net_options *options, struct net **started, struct error *error);

/*
 * Serves `protocol` on `address` from now on; connection_context() gives `context` back. A socket
 * file that no server answers on is replaced. If the port is 0, `address` receives the real one.
 */
int net_listen(struct net *net, struct address *address, const struct net_protocol *protocol,
               void *context, struct error *error);

/* Fails as net_listen() would, but lets no client connect. */
int net_probe(const struct address *address, const struct net_protocol *protocol,
              struct error *error);

/* Reads the TLS files again, for new connections. After a failure the old ones stay in force. */
int net_reload_tls(struct net *net, struct error *error);

/*
 * Closes the ports, lets requests in flight finish and their replies go out (a client gets two
 * seconds to take them), and frees everything once the last connection is released. Call
 * storage_interrupt() first, or a request that waits for room holds this up. Not from a loop.
 */
void net_stop(struct net *net);

/* The registry of clients. Any thread may call these, and they never wait for a loop. */

#define CLIENT_TEXT_BYTES 256

struct client_status {
    uint64_t id;
    const char *protocol;
    struct address_text address;
    char volume[CLIENT_TEXT_BYTES];   /* empty during the handshake */
    char identity[CLIENT_TEXT_BYTES]; /* "cert:NAME", "psk:NAME", an initiator's name, or empty */
    const char *tls;                  /* such as "TLSv1.3", or NULL */
    uint64_t connected_unix_s;
    uint64_t requests, received_bytes, sent_bytes;
};

/* In order of arrival, control connections too. The caller frees the array. */
size_t net_list_clients(struct net *net, struct client_status **statuses);
/* Starts to close that connection. -ENOENT if there is none. */
int net_drop_client(struct net *net, uint64_t id);
/* The figures of the kind "server", and of the kind "protocol" for each one that listens. */
void net_report(struct net *net, struct stats_sink *sink);
