#include <assert.h>
#include <fcntl.h>
#include <netinet/tcp.h>
#include <string.h>
#include <sys/resource.h>
#include <sys/stat.h>
#include <unistd.h>

#include "base/log.h"
#include "base/memory.h"
#include "server/net/core.h"

/* Kept from clients, so that devices can be opened and an administrator can connect. */
#define RESERVED_DESCRIPTORS 128
#define ACCEPTS_PER_EVENT 64
#define ACCEPT_PAUSE_US 50000

/* A host that vanished without a word is noticed after two minutes of silence. */
#define KEEPALIVE_IDLE_S 60
#define KEEPALIVE_INTERVAL_S 10
#define KEEPALIVE_PROBES 6

struct listener {
    struct list link; /* guarded by the net's lock */
    struct net *net;
    struct service *service;
    void *context;
    struct address address;
    int socket;
    ino_t inode; /* of the socket file, which is removed only if it is still ours */
    struct loop_task start_task;
    struct event *event;
};

static int set_option(int socket, int level, int name, int value)
{
    return setsockopt(socket, level, name, &value, sizeof value);
}

/* Descriptors are handed out lowest first, so the number of this one tells how many are left. */
static enum admission admission_by_descriptors(const struct listener *listener, int socket)
{
    struct rlimit limit;

    if (listener->service->protocol->administrative || getrlimit(RLIMIT_NOFILE, &limit))
        return ADMISSION_GRANTED;
    uint64_t left = limit.rlim_cur - min_u64(limit.rlim_cur, (uint64_t)socket);
    uint64_t reserve = min_u64(RESERVED_DESCRIPTORS, limit.rlim_cur / 4);
    if (left > reserve)
        return ADMISSION_GRANTED;
    return left > reserve / 2 ? ADMISSION_SURPLUS : ADMISSION_DENIED;
}

static void admit(struct listener *listener, int socket, const struct address *from)
{
    const struct net_protocol *protocol = listener->service->protocol;
    struct connection *connection = calloc(1, sizeof *connection + protocol->session_bytes);
    enum admission best = admission_by_descriptors(listener, socket), admission = ADMISSION_DENIED;

    if (connection) {
        connection->service = listener->service;
        connection->protocol = protocol;
        connection->context = listener->context;
        connection->socket = socket;
        /* A Unix client has no address worth showing; the socket that it came through has. */
        connection->peer.address =
            listener->address.any.sa_family == AF_UNIX ? listener->address : *from;
        admission = registry_enter(listener->net, connection, best);
    }
    if (admission != ADMISSION_GRANTED)
        log_limited(LOG_LEVEL_WARNING, "%s: refused a connection: %s", protocol->name,
                    !connection                 ? "the server is out of memory"
                    : best != ADMISSION_GRANTED ? "few descriptors are left; raise ulimit -n"
                                                : "too many are open; raise max-connections");
    if (admission == ADMISSION_DENIED) {
        close(socket);
        free(connection);
    } else {
        net_thread_adopt(connection);
    }
}

/* A client that cannot be accepted would wait in the backlog, and keep the listener firing. */
static void shed_client(struct listener *listener, int code)
{
    struct net *net = listener->net;

    log_limited(LOG_LEVEL_WARNING, "%s: cannot accept a connection: %s%s",
                listener->service->protocol->name, strerror(code),
                code == EMFILE ? "; raise ulimit -n" : "");
    if (net->spare_descriptor >= 0)
        close(net->spare_descriptor);
    int socket = accept4(listener->socket, NULL, NULL, SOCK_CLOEXEC);
    if (socket >= 0)
        close(socket);
    else if (errno != EAGAIN)
        usleep(ACCEPT_PAUSE_US); /* this thread serves nobody */
    net->spare_descriptor = open("/dev/null", O_RDONLY | O_CLOEXEC);
}

static void on_acceptable(evutil_socket_t unused, short what, void *argument)
{
    struct listener *listener = argument;

    (void)unused, (void)what;
    for (unsigned i = 0; i < ACCEPTS_PER_EVENT; i++) {
        struct address from = {.length = sizeof from.local};
        int socket =
            accept4(listener->socket, &from.any, &from.length, SOCK_NONBLOCK | SOCK_CLOEXEC);
        if (socket >= 0) {
            admit(listener, socket, &from);
            continue;
        }
        /* These come whether or not a client waits, so only the first is sure to be about one. */
        if (i == 0 && (errno == EMFILE || errno == ENFILE || errno == ENOBUFS || errno == ENOMEM))
            shed_client(listener, errno);
        break;
    }
}

static void start_accepting(struct loop_task *task)
{
    struct listener *listener = container_of(task, struct listener, start_task);

    listener->event = event_new(loop_events(listener->net->acceptor), listener->socket,
                                EV_READ | EV_PERSIST, on_acceptable, listener);
    if (!listener->event || event_add(listener->event, NULL))
        log_fatal("cannot watch %s: out of memory", address_format(&listener->address).text);
}

static bool is_abandoned_socket_file(const struct address *address)
{
    struct stat status;

    if (lstat(address->local.sun_path, &status) || !S_ISSOCK(status.st_mode))
        return false;
    int probe = socket(AF_UNIX, SOCK_STREAM | SOCK_NONBLOCK | SOCK_CLOEXEC, 0);
    if (probe < 0)
        return false;
    bool abandoned = connect(probe, &address->any, address->length) && errno == ECONNREFUSED;
    close(probe);
    return abandoned;
}

static int bind_unix(struct listener *listener)
{
    const struct address *address = &listener->address;
    struct stat status;

    if (is_abandoned_socket_file(address) && unlink(address->local.sun_path))
        return -1;
    if (bind(listener->socket, &address->any, address->length) ||
        lstat(address->local.sun_path, &status))
        return -1;
    listener->inode = status.st_ino;
    return 0;
}

/* Accepted sockets inherit the options. */
static int bind_tcp(struct listener *listener)
{
    struct address *address = &listener->address;
    int socket = listener->socket;

    return set_option(socket, SOL_SOCKET, SO_REUSEADDR, 1) ||
           set_option(socket, IPPROTO_TCP, TCP_NODELAY, 1) ||
           set_option(socket, SOL_SOCKET, SO_KEEPALIVE, 1) ||
           set_option(socket, IPPROTO_TCP, TCP_KEEPIDLE, KEEPALIVE_IDLE_S) ||
           set_option(socket, IPPROTO_TCP, TCP_KEEPINTVL, KEEPALIVE_INTERVAL_S) ||
           set_option(socket, IPPROTO_TCP, TCP_KEEPCNT, KEEPALIVE_PROBES) ||
           (address->any.sa_family == AF_INET6 &&
            set_option(socket, IPPROTO_IPV6, IPV6_V6ONLY, 1)) ||
           bind(socket, &address->any, address->length) ||
           getsockname(socket, &address->any, &address->length);
}

static const char *explain(const struct address *address, int code)
{
    struct stat status;
    bool local = address->any.sa_family == AF_UNIX;

    switch (code) {
    case EADDRINUSE:
        if (local && lstat(address->local.sun_path, &status) == 0 && !S_ISSOCK(status.st_mode))
            return "a file that is no socket is in the way; move it, or choose another path";
        return "it is already in use; stop the server that has it, or choose another address";
    case EADDRNOTAVAIL:
    case EAFNOSUPPORT:
        return "this machine has no such address; choose one that `ip address` shows";
    case EACCES:
        return local ? "permission denied; choose a folder that this user may write"
                     : "permission denied; choose a port above 1023";
    case ENOENT:
        return "its folder does not exist; create it";
    default:
        return strerror(code);
    }
}

static void destroy(struct listener *listener)
{
    const char *path = listener->address.local.sun_path;
    struct stat status;

    if (listener->event)
        event_free(listener->event);
    if (listener->inode && lstat(path, &status) == 0 && status.st_ino == listener->inode)
        unlink(path);
    if (listener->socket >= 0)
        close(listener->socket);
    free(listener);
}

static struct service *service_of(struct net *net, const struct net_protocol *protocol)
{
    for (unsigned i = 0; i < net->service_count; i++)
        if (net->services[i].protocol == protocol)
            return &net->services[i];
    assert(net->service_count < SERVICES_MAX);
    net->services[net->service_count].protocol = protocol;
    return &net->services[net->service_count++];
}

static int bind_listener(struct listener *listener, const struct address *address, bool listens,
                         const struct net_protocol *protocol, struct error *error)
{
    int family = address->any.sa_family;

    listener->address = *address;
    listener->socket = socket(family, SOCK_STREAM | SOCK_NONBLOCK | SOCK_CLOEXEC, 0);
    if (listener->socket < 0 || (family == AF_UNIX ? bind_unix(listener) : bind_tcp(listener)) ||
        (listens && listen(listener->socket, SOMAXCONN))) {
        int code = errno;
        return error_set(error, code, "cannot listen for %s on %s: %s", protocol->name,
                         address_format(address).text, explain(address, code));
    }
    return 0;
}

int net_probe(const struct address *address, const struct net_protocol *protocol,
              struct error *error)
{
    struct listener *listener = must_calloc(1, sizeof *listener);
    int result = bind_listener(listener, address, false, protocol, error);

    destroy(listener);
    return result;
}

int net_listen(struct net *net, struct address *address, const struct net_protocol *protocol,
               void *context, struct error *error)
{
    struct listener *listener = must_calloc(1, sizeof *listener);
    int result = bind_listener(listener, address, true, protocol, error);

    if (result) {
        destroy(listener);
        return result;
    }
    listener->net = net;
    listener->context = context;
    *address = listener->address;

    mutex_lock(&net->lock);
    listener->service = service_of(net, protocol);
    list_append(&net->listeners, &listener->link);
    mutex_unlock(&net->lock);
    loop_post(net->acceptor, &listener->start_task, start_accepting);
    return 0;
}

void listeners_close(struct net *net)
{
    for (struct list *node; (node = list_pop(&net->listeners));)
        destroy(container_of(node, struct listener, link));
}
