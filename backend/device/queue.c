#include "backend/device/queue.h"

#include "base/clock.h"

/* Bounds the copies that a timeout calls for. One larger I/O may be in flight alone. */
#define BYTES_IN_FLIGHT_MAX (32 * MIB)

/* A small I/O counts as this much: about what a disk streams during a short seek. */
#define COST_MIN (256 * KIB)

/* 32 small I/Os for the drive to reorder, or some 50 ms of streaming. */
#define WINDOW (8 * MIB)
/* The window of a disk that has lately read for a client, and the size of a turn. */
#define SHARED_WINDOW (4 * MIB)
#define SHARED_FOR_NS (500 * NS_PER_MS)

/* How long a class gives way to those before it. */
static const uint64_t patience_ns[IO_CLASS_COUNT] = {
    [IO_PRESTAGE] = 10 * NS_PER_MS,
    [IO_DESTAGE] = 60 * NS_PER_MS,
    [IO_REBUILD] = 250 * NS_PER_MS,
};

void io_queue_init(struct io_queue *queue)
{
    *queue = (struct io_queue){0};
    for (unsigned i = 0; i < IO_CLASS_COUNT; i++)
        list_init(&queue->waiting[i]);
}

void io_queue_add(struct io_queue *queue, struct device_io *io)
{
    list_append(&queue->waiting[io->class], &io->link);
}

static uint64_t bytes_of(const struct device_io *io)
{
    return io->kind == IO_DISCARD ? 0 : io->length;
}

static uint64_t cost_of(uint64_t bytes)
{
    return max_u64(bytes, COST_MIN);
}

/* The first of its class, unless its own bound on depth holds it back. */
static struct device_io *head_of(const struct io_queue *queue, enum io_class class)
{
    if (list_is_empty(&queue->waiting[class]))
        return NULL;
    struct device_io *io = container_of(queue->waiting[class].next, struct device_io, link);
    return io->depth && queue->in_flight[class] >= io->depth ? NULL : io;
}

static uint64_t due_ns(const struct io_queue *queue, const struct device_io *io)
{
    return max_u64(io->submitted_ns, queue->served_ns[io->class]) + patience_ns[io->class];
}

/* The one that is longest overdue, else the first by precedence. */
static struct device_io *best_background(const struct io_queue *queue, uint64_t now_ns)
{
    struct device_io *best = NULL;
    for (unsigned i = IO_PRESTAGE; i < IO_CLASS_COUNT; i++) {
        struct device_io *io = head_of(queue, i);
        if (io && (!best || due_ns(queue, io) < min_u64(now_ns, due_ns(queue, best))))
            best = io;
    }
    return best;
}

static struct device_io *next_in_turn(struct io_queue *queue, uint64_t now_ns)
{
    struct device_io *io = queue->turn_cost_left ? head_of(queue, queue->turn_class) : NULL;
    if (io || queue->overtaken_reads)
        return io;
    io = best_background(queue, now_ns);
    if (!io || due_ns(queue, io) > now_ns)
        return NULL;
    queue->turn_class = io->class;
    queue->turn_cost_left = SHARED_WINDOW;
    queue->turn_ns = now_ns;
    queue->overtaken_reads = queue->client_reads;
    return io;
}

static struct device_io *next_background(struct io_queue *queue, uint64_t now_ns)
{
    bool shared = queue->rotational && queue->client_read_ns &&
                  (queue->client_reads || now_ns < queue->client_read_ns + SHARED_FOR_NS);
    if (queue->background_cost >= (shared ? SHARED_WINDOW : WINDOW))
        return NULL;
    if (queue->rotational && queue->client_reads)
        return next_in_turn(queue, now_ns);
    return best_background(queue, now_ns);
}

struct io_ticket io_queue_bypass(struct io_queue *queue, const struct device_io *io,
                                 uint64_t now_ns)
{
    struct io_ticket ticket = {
        .class = io->class,
        .is_client_read = io->class == IO_CLIENT && io->kind == IO_READ,
        .bytes = bytes_of(io),
        .started_ns = max_u64(now_ns, queue->turn_ns + 1),
    };
    queue->in_flight[io->class]++;
    queue->served_ns[io->class] = now_ns;
    queue->bytes_in_flight += ticket.bytes;
    if (ticket.is_client_read) {
        queue->client_reads++;
        queue->client_read_ns = now_ns;
    } else if (io->class != IO_CLIENT) {
        queue->background_cost += cost_of(ticket.bytes);
        queue->turn_cost_left -= min_u64(queue->turn_cost_left, cost_of(ticket.bytes));
    }
    return ticket;
}

/* Clients that fill every slot of the device must not starve the rest. */
static bool background_starves(const struct io_queue *queue, uint64_t now_ns)
{
    const struct device_io *io = queue->background_cost ? NULL : best_background(queue, now_ns);
    return io && due_ns(queue, io) + patience_ns[IO_REBUILD] < now_ns;
}

struct device_io *io_queue_next(struct io_queue *queue, uint64_t now_ns, struct io_ticket *ticket)
{
    struct device_io *client =
        queue->bytes_in_flight < BYTES_IN_FLIGHT_MAX ? head_of(queue, IO_CLIENT) : NULL;
    struct device_io *io =
        !client || background_starves(queue, now_ns) ? next_background(queue, now_ns) : NULL;
    if (!io)
        io = client;
    if (io) {
        list_remove(&io->link);
        io->started_ns = now_ns;
        *ticket = io_queue_bypass(queue, io, now_ns);
    }
    return io;
}

void io_queue_finish(struct io_queue *queue, const struct io_ticket *ticket)
{
    queue->in_flight[ticket->class]--;
    queue->bytes_in_flight -= ticket->bytes;
    if (ticket->class != IO_CLIENT)
        queue->background_cost -= cost_of(ticket->bytes);
    if (!ticket->is_client_read)
        return;
    if (queue->overtaken_reads && ticket->started_ns <= queue->turn_ns)
        queue->overtaken_reads--;
    if (--queue->client_reads == 0)
        queue->turn_cost_left = queue->overtaken_reads = 0;
}

void io_queue_take_all(struct io_queue *queue, struct list *to)
{
    for (unsigned i = 0; i < IO_CLASS_COUNT; i++)
        list_splice(to, &queue->waiting[i]);
}
