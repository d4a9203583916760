/*
 * An export of another NBD server. One thread owns the connection.
 *
 * After a lost connection the next request makes a new one. If the export still begins with the
 * same label, the writes that were not flushed are sent again and all goes on. A server that stays
 * away fails the device for good: soon if another can stand in, else only after a long wait. Its
 * rank then knows what to write again when it is resumed.
 */
#include <libnbd.h>
#include <netinet/in.h>
#include <netinet/tcp.h>
#include <poll.h>
#include <string.h>

#include "backend/device/drivers.h"
#include "backend/device/inbox.h"
#include "backend/device/nbd_trust.h"
#include "backend/device/unflushed.h"
#include "base/checksum.h"
#include "base/clock.h"
#include "base/log.h"
#include "base/memory.h"
#include "base/thread.h"

#define CONNECT_NS (10 * NS_PER_S)
/* How long requests wait for a server that is restarting, if another device can stand in. */
#define RECONNECT_NS (3 * NS_PER_S)
#define RECONNECT_PAUSE_MIN_MS 50
#define RECONNECT_PAUSE_MAX_MS 400
#define LOSSES_MAX 3
#define GOODBYE_NS (200 * NS_PER_MS)

/* With this much unflushed the driver flushes unasked. With twice as much, writes wait for that. */
#define UNFLUSHED_BYTES_HIGH (16 * MIB)

/* The protocol's limit for a server that states none. */
#define TRANSFER_BYTES_MAX (32 * MIB)

struct export_facts {
    uint64_t size_bytes, transfer_bytes;
    unsigned sector_bytes;
    bool can_flush, can_fua, can_trim, is_read_only;
};

struct remote {
    char *uri;
    struct device *device;
    struct export_facts facts;
    struct inbox inbox;
    struct thread thread;
    _Atomic bool abandoned, failed;
    _Atomic bool is_checked;  /* somebody wants to know whether the server is there */
    _Atomic uint64_t away_ns; /* since when it has not been reached, or 0 */

    /* The thread's own. */
    struct nbd_handle *nbd; /* NULL between connections */
    struct list waiting, sent;
    struct list held;   /* until the flush that is out has ended */
    bool told_to_leave; /* the server has answered that it is shutting down */
    unsigned losses;    /* of connections, since a request was last answered */
    struct unflushed unflushed;
    struct driver_request own_flush;
    struct driver_request *flush; /* the one that is out, or NULL */
    uint64_t flush_covers;        /* the number of the last write that was answered before it */
    bool knows_head;
    uint32_t head_checksum; /* of the first segment */
};

/* Runs the connection until `done`. False, with libnbd's error or none for a timeout, if not. */
static bool run_until(struct nbd_handle *nbd, int (*done)(struct nbd_handle *),
                      uint64_t deadline_ns)
{
    for (uint64_t now_ns; !done(nbd);)
        if ((now_ns = clock_now_ns()) >= deadline_ns ||
            nbd_poll(nbd, (int)divide_up(deadline_ns - now_ns, NS_PER_MS)) < 0)
            return false;
    return true;
}

static int has_settled(struct nbd_handle *nbd)
{
    return !nbd_aio_is_connecting(nbd);
}

static int is_idle(struct nbd_handle *nbd)
{
    return nbd_aio_in_flight(nbd) <= 0;
}

static struct export_facts facts_of(struct nbd_handle *nbd)
{
    int64_t least = nbd_get_block_size(nbd, LIBNBD_SIZE_MINIMUM);
    int64_t most = nbd_get_block_size(nbd, LIBNBD_SIZE_MAXIMUM);
    int64_t size = nbd_get_size(nbd);
    struct export_facts facts = {
        .size_bytes = size > 0 ? size : 0,
        .sector_bytes = least > SECTOR_BYTES ? max_u64(least, SEGMENT_BYTES) : SECTOR_BYTES,
        .can_flush = nbd_can_flush(nbd) == 1,
        .can_fua = nbd_can_fua(nbd) == 1,
        .can_trim = nbd_can_trim(nbd) == 1,
        .is_read_only = nbd_is_read_only(nbd) == 1,
    };
    facts.transfer_bytes = most > 0 ? min_u64(most, TRANSFER_BYTES_MAX) : TRANSFER_BYTES_MAX;
    facts.transfer_bytes = round_down(facts.transfer_bytes, SEGMENT_BYTES);
    return facts;
}

/*
 * A server that pauses is waited for, but a machine that has vanished must not be. This ends the
 * connection after two minutes without a sign of life. A Unix socket refuses it, and has no need.
 */
static void keep_alive(int socket)
{
    (void)setsockopt(socket, SOL_SOCKET, SO_KEEPALIVE, &(int){1}, sizeof(int));
    (void)setsockopt(socket, IPPROTO_TCP, TCP_KEEPIDLE, &(int){30}, sizeof(int));
    (void)setsockopt(socket, IPPROTO_TCP, TCP_KEEPINTVL, &(int){10}, sizeof(int));
    (void)setsockopt(socket, IPPROTO_TCP, TCP_KEEPCNT, &(int){9}, sizeof(int));
}

static struct nbd_handle *connect_to(const char *uri, uint64_t deadline_ns, struct error *error)
{
    if (nbd_trust_check(uri, error))
        return NULL;
    struct nbd_handle *nbd = nbd_create();
    if (nbd && nbd_set_uri_allow_local_file(nbd, true) == 0 &&
        nbd_set_pread_initialize(nbd, false) == 0 && nbd_aio_connect_uri(nbd, uri) == 0 &&
        run_until(nbd, has_settled, deadline_ns) && nbd_aio_is_ready(nbd)) {
        keep_alive(nbd_aio_get_fd(nbd));
        return nbd;
    }
    const char *cause = clock_now_ns() < deadline_ns ? nbd_get_error() : "no answer in time";
    error_format(error, EHOSTUNREACH, "cannot connect to %s: %s; check the URI and that server",
                 uri, cause ? cause : "the server hung up");
    nbd_close(nbd);
    return NULL;
}

static void disconnect(struct remote *remote)
{
    nbd_close(remote->nbd);
    remote->nbd = NULL;
    remote->told_to_leave = false;
}

/* Puts all of the device's unanswered requests back among those that wait. */
static void recall_requests(struct remote *remote)
{
    if (remote->flush == &remote->own_flush)
        list_remove(&remote->own_flush.link);
    remote->flush = NULL;
    list_splice(&remote->waiting, &remote->sent);
    list_splice(&remote->waiting, &remote->held);
}

static void fail_for_good(struct remote *remote, const char *why)
{
    if (!remote->failed && !remote->abandoned)
        log_limited(LOG_LEVEL_WARNING, "%s: %s", remote->uri, why);
    remote->failed = true;
    disconnect(remote);
    unflushed_forget(&remote->unflushed, UINT64_MAX);
    recall_requests(remote);
    for (struct list *link; (link = list_pop(&remote->waiting));)
        driver_complete(container_of(link, struct driver_request, link), -ENOTCONN);
}

/* Waits for the only command in flight. After a failure libnbd may still hold its buffer. */
static bool succeeds(struct remote *remote, int64_t cookie)
{
    return cookie > 0 && run_until(remote->nbd, is_idle, clock_now_ns() + CONNECT_NS) &&
           nbd_aio_command_completed(remote->nbd, cookie) == 1;
}

static bool is_same_export(struct remote *remote)
{
    struct export_facts now = facts_of(remote->nbd), was = remote->facts;
    if (now.size_bytes < was.size_bytes || now.sector_bytes > was.sector_bytes ||
        now.transfer_bytes < was.transfer_bytes || now.can_flush != was.can_flush ||
        now.can_fua != was.can_fua || !remote->knows_head)
        return false;
    AUTO_FREE void *head = must_calloc(1, SEGMENT_BYTES);
    int64_t cookie = nbd_aio_pread(remote->nbd, head, SEGMENT_BYTES, 0, NBD_NULL_COMPLETION, 0);
    bool same = succeeds(remote, cookie) && crc32c(0, head, SEGMENT_BYTES) == remote->head_checksum;
    if (!same)
        disconnect(remote); /* while the buffer lives */
    return same;
}

/* One at a time, since they may overlap. */
static bool repeat_unflushed_writes(struct remote *remote)
{
    list_for_each (link, &remote->unflushed.writes) {
        const struct unflushed_write *write = container_of(link, struct unflushed_write, link);
        for (size_t at = 0, length; at < write->length; at += length) {
            length = min_u64(remote->facts.transfer_bytes, write->length - at);
            if (!succeeds(remote, nbd_aio_pwrite(remote->nbd, write->data + at, length,
                                                 write->offset + at, NBD_NULL_COMPLETION, 0)))
                return false;
        }
    }
    return true;
}

static void examine_new_connection(struct remote *remote)
{
    remote->away_ns = 0;
    if (!is_same_export(remote))
        fail_for_good(remote, "the export is not what it was before the connection was lost");
    else if (!repeat_unflushed_writes(remote))
        fail_for_good(remote, "the server does not take again the writes that were not flushed");
    else
        log_limited(LOG_LEVEL_INFO, "%s: connected again", remote->uri);
}

/* No request waits for this, so a server that stays away loses nothing by it. */
static void try_to_reach(struct remote *remote)
{
    struct error error;
    uint64_t now_ns = clock_now_ns();
    remote->losses = 0;
    remote->nbd = connect_to(remote->uri, now_ns + RECONNECT_NS, &error);
    if (remote->nbd)
        examine_new_connection(remote);
    else if (!remote->away_ns)
        remote->away_ns = now_ns;
}

static void reconnect(struct remote *remote)
{
    uint64_t began_ns = clock_now_ns();
    struct error error;
    for (uint64_t pause_ms = RECONNECT_PAUSE_MIN_MS;
         !(remote->nbd = connect_to(remote->uri, clock_now_ns() + RECONNECT_NS, &error));
         pause_ms = min_u64(2 * pause_ms, RECONNECT_PAUSE_MAX_MS)) {
        uint64_t waited_ns = clock_now_ns() - began_ns;
        if (remote->abandoned ||
            (waited_ns >= RECONNECT_NS && waited_ns >= driver_ask_patience_ns(remote->device))) {
            fail_for_good(remote, error.text);
            return;
        }
        if (!remote->away_ns)
            remote->away_ns = began_ns;
        poll(NULL, 0, (int)pause_ms);
    }
    examine_new_connection(remote);
}

static int part_done(void *context, int *error)
{
    struct driver_request *request = context;
    struct remote *remote = request->owner;
    if (*error && !request->error)
        request->error = -*error;
    remote->told_to_leave |= *error == ESHUTDOWN;
    request->parts--;
    return 1;
}

static bool is_forced(const struct remote *remote, const struct driver_request *request)
{
    return remote->facts.can_fua && (request->durable || !remote->facts.can_flush);
}

static void send_part(struct remote *remote, struct driver_request *request, size_t at,
                      size_t length)
{
    nbd_completion_callback done = {.callback = part_done, .user_data = request};
    struct nbd_handle *nbd = remote->nbd;
    uint64_t offset = request->offset + at;
    uint32_t flags = is_forced(remote, request) ? LIBNBD_CMD_FLAG_FUA : 0;
    int64_t cookie;
    request->parts++;
    if (request->kind == IO_READ)
        cookie = nbd_aio_pread(nbd, (char *)request->data + at, length, offset, done, 0);
    else if (request->kind == IO_WRITE)
        cookie = nbd_aio_pwrite(nbd, (char *)request->data + at, length, offset, done, flags);
    else if (request->kind == IO_DISCARD)
        cookie = nbd_aio_trim(nbd, length, offset, done, 0);
    else
        cookie = nbd_aio_flush(nbd, done, 0);
    if (cookie < 0)
        part_done(request, &(int){EIO});
}

static void send_request(struct remote *remote, struct driver_request *request)
{
    request->owner = remote;
    request->parts = 0;
    request->error = 0;
    list_append(&remote->sent, &request->link);
    if (request->kind == IO_FLUSH) {
        remote->flush = request;
        remote->flush_covers = remote->unflushed.last_number;
        if (remote->facts.can_flush)
            send_part(remote, request, 0, 0);
    }
    for (size_t at = 0; at < request->length; at += remote->facts.transfer_bytes)
        send_part(remote, request, at, min_u64(remote->facts.transfer_bytes, request->length - at));
}

/* Flushes take turns, since a server may report a lost write to only one of those that it runs. */
static bool must_hold(const struct remote *remote, const struct driver_request *request)
{
    if (request->kind == IO_FLUSH)
        return remote->flush;
    return request->kind == IO_WRITE && remote->unflushed.bytes >= 2 * UNFLUSHED_BYTES_HIGH;
}

static void send_waiting(struct remote *remote)
{
    for (struct list *link; (link = list_pop(&remote->waiting));) {
        struct driver_request *request = container_of(link, struct driver_request, link);
        if (must_hold(remote, request))
            list_append(&remote->held, link);
        else
            send_request(remote, request);
    }
    if (remote->nbd && !remote->flush && remote->unflushed.bytes >= UNFLUSHED_BYTES_HIGH)
        send_request(remote, &remote->own_flush);
}

static void take_note(struct remote *remote, const struct driver_request *request)
{
    if (request->kind == IO_WRITE && !request->error) {
        if (is_forced(remote, request))
            unflushed_overlay(&remote->unflushed, request->offset, request->data, request->length);
        else
            unflushed_add(&remote->unflushed, request->offset, request->data, request->length);
    }
    if (request->kind == IO_FLUSH) {
        if (!request->error)
            unflushed_forget(&remote->unflushed, remote->flush_covers);
        remote->flush = NULL;
        list_splice(&remote->waiting, &remote->held);
    }
    if (request->data && request->offset == 0) {
        remote->knows_head = !request->error && request->length >= SEGMENT_BYTES;
        if (remote->knows_head)
            remote->head_checksum = crc32c(0, request->data, SEGMENT_BYTES);
    }
}

/* On a connection that is lost, what has failed is not yet an answer. */
static void answer(struct remote *remote, bool is_lost)
{
    list_for_each_safe (link, &remote->sent) {
        struct driver_request *request = container_of(link, struct driver_request, link);
        if (request->parts || (is_lost && request->error))
            continue;
        list_remove(link);
        remote->losses = 0;
        take_note(remote, request);
        if (request != &remote->own_flush) {
            driver_complete(request, request->error);
        } else if (request->error) {
            fail_for_good(remote, "the server has failed a flush");
            return;
        }
    }
}

/*
 * A write without an answer may yet land, and undo a later one. That takes a server which goes on
 * with it after it has hung up, so the risk is small, but only a last copy is worth it.
 */
static void survive_loss(struct remote *remote)
{
    bool was_writing = false;
    list_for_each (link, &remote->sent) {
        enum io_kind kind = container_of(link, struct driver_request, link)->kind;
        was_writing |= kind == IO_WRITE || kind == IO_DISCARD;
    }
    if (was_writing && !driver_ask_patience_ns(remote->device)) {
        fail_for_good(remote, "the connection is lost, with writes that were not answered");
    } else if (++remote->losses > LOSSES_MAX) {
        fail_for_good(remote, "the server keeps hanging up");
    } else {
        disconnect(remote);
        recall_requests(remote);
    }
}

static bool is_lost(const struct remote *remote)
{
    return remote->told_to_leave || nbd_aio_is_dead(remote->nbd) || nbd_aio_is_closed(remote->nbd);
}

static void settle(struct remote *remote)
{
    if (!remote->nbd)
        return;
    bool lost = is_lost(remote);
    answer(remote, lost);
    if (lost && !remote->failed)
        survive_loss(remote);
}

static void await_news(struct remote *remote)
{
    struct pollfd watched[2] = {{.fd = remote->inbox.bell, .events = POLLIN}, {.fd = -1}};
    if (remote->nbd) {
        unsigned direction = nbd_aio_get_direction(remote->nbd);
        watched[1].fd = nbd_aio_get_fd(remote->nbd);
        watched[1].events = (short)((direction & LIBNBD_AIO_DIRECTION_READ ? POLLIN : 0) |
                                    (direction & LIBNBD_AIO_DIRECTION_WRITE ? POLLOUT : 0));
    }
    if (poll(watched, ARRAY_LENGTH(watched), list_is_empty(&remote->waiting) ? -1 : 0) <= 0)
        return;
    if (watched[0].revents)
        inbox_silence_bell(&remote->inbox);
    /* A failure shows in the state of the connection. */
    if (watched[1].revents & ~POLLOUT && watched[1].events & POLLIN)
        (void)nbd_aio_notify_read(remote->nbd);
    else if (watched[1].revents)
        (void)nbd_aio_notify_write(remote->nbd);
}

static void *run_connection(void *argument)
{
    struct remote *remote = argument;
    while (inbox_take(&remote->inbox, &remote->waiting)) {
        if (remote->failed || remote->abandoned)
            fail_for_good(remote, "given up");
        if (!remote->nbd && !list_is_empty(&remote->waiting))
            reconnect(remote);
        if (atomic_exchange(&remote->is_checked, false) && !remote->nbd && !remote->failed)
            try_to_reach(remote);
        send_waiting(remote);
        settle(remote);
        await_news(remote);
        inbox_wake(&remote->inbox);
        settle(remote);
    }
    if (remote->nbd && nbd_aio_disconnect(remote->nbd, 0) == 0)
        run_until(remote->nbd, nbd_aio_is_closed, clock_now_ns() + GOODBYE_NS);
    disconnect(remote);
    return NULL;
}

static void start(void *state, struct driver_request *request)
{
    inbox_post(&((struct remote *)state)->inbox, request);
}

static void abandon(void *state)
{
    struct remote *remote = state;
    remote->abandoned = true;
    inbox_ring(&remote->inbox);
}

static enum device_fault check(void *state)
{
    struct remote *remote = state;
    if (remote->failed)
        return DEVICE_DISCONNECTED;
    remote->is_checked = true;
    inbox_ring(&remote->inbox);
    uint64_t away_ns = remote->away_ns;
    return away_ns && clock_now_ns() - away_ns > RECONNECT_NS ? DEVICE_UNREADABLE : DEVICE_SOUND;
}

static void close_remote(void *state)
{
    AUTO_FREE struct remote *remote = state;
    inbox_close(&remote->inbox);
    thread_join(remote->thread);
    inbox_destroy(&remote->inbox);
    unflushed_forget(&remote->unflushed, UINT64_MAX);
    free(remote->uri);
}

static int check_facts(const char *uri, const struct export_facts *facts, bool read_only,
                       struct error *error)
{
    if (facts->is_read_only && !read_only)
        return error_set(error, EROFS, "%s is read-only; export it for writing", uri);
    if (facts->sector_bytes > SEGMENT_BYTES || !facts->transfer_bytes)
        return error_set(error, EINVAL,
                         "%s does not take requests of %u bytes; change its block sizes", uri,
                         SEGMENT_BYTES);
    if (!facts->can_flush && !facts->can_fua && !read_only)
        log_limited(LOG_LEVEL_WARNING,
                    "%s offers neither FLUSH nor FUA: data is safe there only if that server has "
                    "no volatile cache",
                    uri);
    return 0;
}

int remote_nbd_open(const char *uri, bool read_only, struct device **device, struct error *error)
{
    static const struct driver driver = {
        .start = start, .close = close_remote, .abandon = abandon, .check = check};
    struct nbd_handle *nbd = connect_to(uri, clock_now_ns() + CONNECT_NS, error);
    if (!nbd)
        return -error->code;
    struct remote *remote = must_calloc(1, sizeof *remote);
    remote->nbd = nbd;
    remote->facts = facts_of(nbd);
    int code = check_facts(uri, &remote->facts, read_only, error);
    if (!code && (code = inbox_init(&remote->inbox)))
        error_format(error, -code, "cannot open %s: %s", uri, strerror(-code));
    if (code) {
        nbd_close(nbd);
        free(remote);
        return code;
    }

    struct device_traits traits = {
        .size_bytes = remote->facts.size_bytes,
        .sector_bytes = remote->facts.sector_bytes,
        .durable_writes = remote->facts.can_fua,
        .can_discard = remote->facts.can_trim,
        .is_remote = true,
    };
    remote->uri = must_strdup(uri);
    list_init(&remote->waiting);
    list_init(&remote->sent);
    list_init(&remote->held);
    unflushed_init(&remote->unflushed);
    remote->own_flush.kind = IO_FLUSH;
    *device = remote->device = device_create(uri, &traits, &driver, remote);
    remote->thread = thread_start("remote-nbd", run_connection, remote);
    return 0;
}
