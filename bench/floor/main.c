/*
 * A server that does no work: it reads from one array and throws writes away, with a thread for
 * each client. What it reaches is the limit of the machine's sockets.
 */
#include <err.h>
#include <netinet/in.h>
#include <netinet/tcp.h>
#include <signal.h>
#include <string.h>
#include <sys/mman.h>
#include <sys/uio.h>
#include <unistd.h>

#include "base/memory.h"
#include "base/size.h"
#include "base/thread.h"
#include "proto/nbd/handshake.h"
#include "proto/nbd/transmission.h"

#define BATCH_MAX 512

struct client {
    int socket;
    size_t length;    /* of the input */
    size_t unwritten; /* what is still to come of a write's payload */
    struct nbd_request request;
    uint8_t input[256 * KIB];
    uint8_t replies[BATCH_MAX][NBD_REPLY_BYTES_MAX];
    struct iovec parts[2 * BATCH_MAX];
};

static struct nbd_terms terms;
static uint8_t *disk;

static void send_bytes(void *context, const void *data, size_t length)
{
    const struct client *client = context;

    if (write(client->socket, data, length) < 0)
        warn("a client left in the handshake");
}

static bool find(void *context, const char *name, struct nbd_export *export)
{
    (void)context, (void)name;
    *export = (struct nbd_export){terms.size_bytes, false};
    return true;
}

static bool attach(void *context, const char *name, const struct nbd_contexts *contexts,
                   struct nbd_export *export)
{
    return contexts->count == 0 && find(context, name, export);
}

static size_t list(void *context, const char *prefix, const char *after, struct nbd_name *names,
                   size_t most)
{
    (void)context, (void)prefix, (void)after, (void)names, (void)most;
    return 0;
}

static bool read_more(struct client *client)
{
    ssize_t got =
        read(client->socket, client->input + client->length, sizeof client->input - client->length);

    client->length += got > 0 ? (size_t)got : 0;
    return got > 0;
}

static void consume(struct client *client, size_t used)
{
    client->length -= used;
    memmove(client->input, client->input + used, client->length);
}

static bool greet(struct client *client)
{
    static const struct nbd_host host = {send_bytes, find, attach, list};
    struct nbd_handshake handshake;
    enum nbd_step step;
    size_t used;

    nbd_handshake_start(&handshake, &host, client, NBD_TLS_OFF);
    do {
        step = nbd_handshake_step(&handshake, client->input, client->length, &used);
        consume(client, used);
    } while (step == NBD_STEP_CONTINUE || (step == NBD_STEP_NEED_BYTES && read_more(client)));
    return step == NBD_STEP_TRANSMIT && !handshake.structured;
}

/* Answers the requests at hand in one send. False when the client is done. */
static bool answer_batch(struct client *client)
{
    struct nbd_request *request = &client->request;
    size_t at = 0, count = 0, answered = 0;

    for (; answered < BATCH_MAX; answered++) {
        if (!client->unwritten) {
            if (client->length - at < NBD_REQUEST_BYTES)
                break;
            if (!nbd_request_parse(client->input + at, request) ||
                request->command == NBD_DISCONNECT || nbd_request_check(request, &terms).error)
                return false;
            at += NBD_REQUEST_BYTES;
            client->unwritten = request->command == NBD_WRITE ? request->length : 0;
        }
        size_t skipped = min_u64(client->unwritten, client->length - at);
        at += skipped;
        client->unwritten -= skipped;
        if (client->unwritten)
            break;
        uint8_t *reply = client->replies[answered];
        client->parts[count++] =
            (struct iovec){reply, nbd_encode_end(reply, request, false, nbd_verdict_of(0))};
        if (request->command == NBD_READ)
            client->parts[count++] = (struct iovec){disk + request->offset, request->length};
    }
    consume(client, at);
    if (count && writev(client->socket, client->parts, (int)count) < 0)
        return false;
    return answered == BATCH_MAX || read_more(client);
}

static void *serve(void *argument)
{
    struct client *client = argument;

    for (bool open = greet(client); open;)
        open = answer_batch(client);
    close(client->socket);
    free(client);
    return NULL;
}

int main(int argc, char **argv)
{
    uint64_t port;
    struct error error;

    if (argc != 3 || count_parse(argv[1], &port, &error) ||
        size_parse(argv[2], &terms.size_bytes, &error))
        errx(2, "usage: floor PORT SIZE");
    disk = must_alloc_aligned(terms.size_bytes);
    (void)madvise(disk, terms.size_bytes, MADV_HUGEPAGE); /* as the server's RAM has them */
    memset(disk, 1, terms.size_bytes);
    signal(SIGPIPE, SIG_IGN);

    struct sockaddr_in address = {AF_INET, htons(port), {htonl(INADDR_LOOPBACK)}, {0}};
    int on = 1, listener = socket(AF_INET, SOCK_STREAM, 0);
    if (listener < 0 || setsockopt(listener, IPPROTO_TCP, TCP_NODELAY, &on, sizeof on) ||
        bind(listener, (struct sockaddr *)&address, sizeof address) || listen(listener, SOMAXCONN))
        err(1, "cannot listen on port %s", argv[1]);
    for (int socket; (socket = accept(listener, NULL, NULL)) >= 0;) {
        struct client *client = must_calloc(1, sizeof *client);
        client->socket = socket;
        thread_detach(thread_start("floor", serve, client));
    }
    err(1, "cannot accept a connection");
}
