#include "bench/load/load.h"

#include <assert.h>
#include <err.h>
#include <errno.h>
#include <inttypes.h>
#include <sys/epoll.h>
#include <unistd.h>

#include "base/bytes.h"
#include "base/clock.h"
#include "base/memory.h"
#include "base/random.h"
#include "bench/load/link.h"
#include "proto/nbd/wire.h"

#define PATIENCE_MS 120000
#define RECEIVE_BYTES (512 * KIB)
#define EVENTS_MAX 64

struct slot {
    uint8_t header[NBD_REQUEST_BYTES];
    enum nbd_command command;
    uint64_t sent_ns;
};

struct client {
    struct link link;
    struct slot *slots, **idle;
    size_t idle_count;
    struct iovec *parts; /* not yet sent */
    size_t part_count;
    uint64_t block_count, issued, unflushed;
    bool finished;

    uint8_t reply[NBD_SIMPLE_REPLY_BYTES];
    size_t reply_bytes, payload_left;
};

struct run {
    const struct workload *workload;
    struct measurement *measurement;
    struct prng prng;
    uint64_t now_ns, deadline_ns;
    uint8_t *payload, *received;
};

static void issue(struct run *run, struct client *client, enum nbd_command command, uint64_t offset)
{
    struct slot *slot = client->idle[--client->idle_count];
    uint32_t length = command == NBD_FLUSH ? 0 : (uint32_t)run->workload->block_bytes;
    bool writes = command == NBD_WRITE || command == NBD_WRITE_ZEROES;

    slot->command = command;
    slot->sent_ns = run->now_ns;
    store_be32(slot->header, NBD_REQUEST_MAGIC);
    store_be16(slot->header + 4, (writes && run->workload->fua ? NBD_FUA : 0) |
                                     (command == NBD_WRITE_ZEROES ? NBD_NO_HOLE : 0));
    store_be16(slot->header + 6, command);
    store_be64(slot->header + 8, (uint64_t)(slot - client->slots));
    store_be64(slot->header + 16, offset);
    store_be32(slot->header + 24, length);
    client->parts[client->part_count++] = (struct iovec){slot->header, sizeof slot->header};
    if (command == NBD_WRITE)
        client->parts[client->part_count++] = (struct iovec){run->payload, length};
    client->unflushed = command == NBD_FLUSH ? 0 : client->unflushed + writes;
}

static void refill(struct run *run, struct client *client)
{
    const struct workload *workload = run->workload;

    while (client->idle_count && !client->finished) {
        bool over = workload->once    ? client->issued == client->block_count
                    : workload->count ? client->issued == workload->count
                                      : run->now_ns >= run->deadline_ns;
        if (over && client->idle_count < workload->depth)
            return; /* a last flush covers only what has been answered */
        if (workload->flush_every && client->unflushed >= (over ? 1 : workload->flush_every)) {
            issue(run, client, NBD_FLUSH, 0);
        } else if (over) {
            client->finished = true;
        } else {
            uint64_t block = workload->sequential || workload->once
                                 ? client->issued % client->block_count
                                 : prng_below(&run->prng, client->block_count);
            bool writes = prng_below(&run->prng, 100) < workload->write_percent;
            issue(run, client,
                  !writes           ? NBD_READ
                  : workload->zeros ? NBD_WRITE_ZEROES
                                    : NBD_WRITE,
                  block * workload->block_bytes);
            client->issued++;
        }
    }
}

static void transmit(struct client *client)
{
    struct iovec *part = client->parts, *end = part + client->part_count;

    for (size_t sent;
         part < end && (sent = link_send(&client->link, part, (size_t)(end - part)));) {
        for (; part < end && sent >= part->iov_len; part++)
            sent -= part->iov_len;
        if (sent)
            *part = (struct iovec){(uint8_t *)part->iov_base + sent, part->iov_len - sent};
    }
    client->part_count = (size_t)(end - part);
    memmove(client->parts, part, client->part_count * sizeof *part);
}

static void record(struct measurement *measurement, uint64_t latency_ns)
{
    unsigned shift = 58 - (unsigned)__builtin_clzll(latency_ns | 32);

    measurement->latencies[shift * 32 + (latency_ns >> shift)]++;
    measurement->requests++;
}

double measurement_percentile_us(const struct measurement *measurement, double share)
{
    uint64_t seen = 0;
    unsigned bucket = 0;

    while ((double)(seen += measurement->latencies[bucket]) < share * (double)measurement->requests)
        bucket++;
    unsigned shift = bucket < 64 ? 0 : bucket / 32 - 1;
    return (bucket - shift * 32 + 0.5) * (double)(1ULL << shift) / NS_PER_US;
}

static struct slot *slot_of_reply(const struct run *run, const struct client *client)
{
    uint64_t cookie = load_be64(client->reply + 8);

    if (load_be32(client->reply) != NBD_SIMPLE_REPLY_MAGIC || cookie >= run->workload->depth ||
        client->idle_count == run->workload->depth)
        errx(1, "the server sent a malformed reply");
    if (load_be32(client->reply + 4))
        errx(1, "a request failed with error %u", load_be32(client->reply + 4));
    return &client->slots[cookie];
}

static void take_replies(struct run *run, struct client *client, size_t length)
{
    for (size_t at = 0, part; at < length; at += part) {
        if (client->reply_bytes < sizeof client->reply) {
            part = min_u64(length - at, sizeof client->reply - client->reply_bytes);
            memcpy(client->reply + client->reply_bytes, run->received + at, part);
            client->reply_bytes += part;
            if (client->reply_bytes < sizeof client->reply)
                return;
            if (slot_of_reply(run, client)->command == NBD_READ)
                client->payload_left = run->workload->block_bytes;
        } else {
            part = min_u64(length - at, client->payload_left);
            client->payload_left -= part;
        }
        if (client->payload_left)
            continue;
        struct slot *slot = slot_of_reply(run, client);
        if (slot->command != NBD_FLUSH)
            record(run->measurement, run->now_ns - slot->sent_ns);
        client->idle[client->idle_count++] = slot;
        client->reply_bytes = 0;
    }
}

/* Events are edge-triggered, so this reads until nothing is left. */
static void serve(struct run *run, struct client *client)
{
    size_t length;

    do {
        length = link_receive(&client->link, run->received, RECEIVE_BYTES);
        run->now_ns = clock_now_ns();
        take_replies(run, client, length);
        if (length && link_has_buffered(&client->link))
            continue;
        refill(run, client);
        transmit(client);
    } while (client->link.tls ? length > 0 : length == RECEIVE_BYTES);
}

static void open_client(const struct workload *workload, struct client *client, uint64_t number)
{
    int stem = (int)strcspn(workload->export, "#");
    AUTO_FREE char *numbered = must_asprintf("%.*s%" PRIu64, stem, workload->export, number);

    link_open(&client->link, workload->port, workload->export[stem] ? numbered : workload->export,
              workload->tls);
    client->block_count = (workload->span_bytes ?: client->link.size_bytes) / workload->block_bytes;
    if (client->block_count == 0)
        errx(1, "the span is smaller than a block");
    client->slots = must_calloc(workload->depth, sizeof *client->slots);
    client->idle = must_calloc(workload->depth, sizeof(struct slot *));
    client->parts = must_calloc(2 * workload->depth, sizeof *client->parts);
    for (; client->idle_count < workload->depth; client->idle_count++)
        client->idle[client->idle_count] = &client->slots[client->idle_count];
}

static void close_client(struct client *client)
{
    uint8_t request[NBD_REQUEST_BYTES] = {0};

    store_be32(request, NBD_REQUEST_MAGIC);
    store_be16(request + 6, NBD_DISCONNECT);
    link_send(&client->link, &(struct iovec){request, sizeof request}, 1);
    SSL_free(client->link.tls);
    close(client->link.socket);
    free(client->slots);
    free(client->idle);
    free(client->parts);
}

static uint64_t cpu_time_ns(uint64_t pid)
{
    clockid_t clock;
    struct timespec used;

    if (pid == 0)
        return 0;
    if (clock_getcpuclockid((pid_t)pid, &clock) || clock_gettime(clock, &used))
        errx(1, "cannot read the CPU time of process %" PRIu64, pid);
    return (uint64_t)used.tv_sec * NS_PER_S + (uint64_t)used.tv_nsec;
}

static void drive(struct run *run, struct client *clients)
{
    struct epoll_event events[EVENTS_MAX];
    uint64_t busy = run->workload->connections;
    int epoll = epoll_create1(0);

    for (uint64_t i = 0; i < busy; i++) {
        struct epoll_event event = {EPOLLIN | EPOLLOUT | EPOLLET, {.ptr = &clients[i]}};
        if (epoll_ctl(epoll, EPOLL_CTL_ADD, clients[i].link.socket, &event))
            err(1, "cannot watch a socket");
    }
    while (busy) {
        int count = epoll_wait(epoll, events, EVENTS_MAX, PATIENCE_MS);
        if (count == 0 || (count < 0 && errno != EINTR))
            errx(1, "the server gave no answer for two minutes");
        for (int i = 0; i < count; i++) {
            struct client *client = events[i].data.ptr;
            if (client->finished)
                continue;
            serve(run, client);
            busy -= client->finished;
        }
    }
    close(epoll);
}

void load_run(const struct workload *workload, struct measurement *measurement)
{
    AUTO_FREE struct client *clients = must_calloc(workload->connections, sizeof *clients);
    AUTO_FREE uint8_t *payload = must_alloc_aligned(round_up(workload->block_bytes, SEGMENT_BYTES));
    AUTO_FREE uint8_t *received = must_alloc_aligned(RECEIVE_BYTES);
    struct run run = {workload, measurement, {workload->seed}, 0, 0, payload, received};

    assert(workload->block_bytes > 0);
    for (size_t at = 0; at < workload->block_bytes; at += 8)
        store_le64(payload + at, prng_next(&run.prng));
    for (uint64_t i = 0; i < workload->connections; i++)
        open_client(workload, &clients[i], i);

    uint64_t cpu_before_ns = cpu_time_ns(workload->server_pid), start_ns = clock_now_ns();
    run.deadline_ns = start_ns + workload->duration_ms * NS_PER_MS;
    drive(&run, clients);
    measurement->elapsed_ns = clock_now_ns() - start_ns;
    measurement->server_cpu_ns = cpu_time_ns(workload->server_pid) - cpu_before_ns;

    usleep(workload->hold_ms * 1000);
    for (uint64_t i = 0; i < workload->connections; i++)
        close_client(&clients[i]);
}
