/* The way of an I/O through a device: into the queue, to the driver, and back to its caller. */
#include <assert.h>
#include <string.h>

#include "backend/device/internal.h"
#include "base/clock.h"
#include "base/memory.h"
#include "base/scratch.h"

static struct device_io *first_of(const struct list *callers)
{
    return container_of(callers->next, struct device_io, link);
}

static bool moves_data(enum io_kind kind)
{
    return kind == IO_READ || kind == IO_WRITE;
}

static void count(struct device *device, const struct device_io *io)
{
    struct io_counters *counters = &device->counters[io->kind];
    counter_add(io->completion.error ? &counters->errors : &counters->requests, 1);
    if (!io->completion.error && io->kind != IO_FLUSH)
        counter_add(&counters->bytes, io->length);
    histogram_record(&counters->latency, clock_now_ns() - io->submitted_ns);
    device->load--;
}

void device_answer(struct device *device, struct list *callers, int error)
{
    for (struct list *link; (link = list_pop(callers));) {
        struct device_io *io = container_of(link, struct device_io, link);
        io->completion.error = error;
        count(device, io);
        completion_finish(&io->completion, error);
    }
}

static struct driver_request request_for(const struct device *device, const struct device_io *io)
{
    return (struct driver_request){
        .kind = io->kind,
        .durable = io->kind == IO_WRITE && io->durable && device->traits.durable_writes,
        .offset = io->offset,
        .length = io->length,
        .data = io->data,
    };
}

/*
 * Flushes take turns, because the kernel reports a lost write to only one of those that run at
 * once. All that are waiting share the next.
 */
static bool fill_slot(struct device *device, struct slot *slot, uint64_t now_ns)
{
    if (!device->flushing && !list_is_empty(&device->flushes)) {
        device->flushing = true;
        slot->request = (struct driver_request){.kind = IO_FLUSH};
        list_splice(&slot->callers, &device->flushes);
        return true;
    }
    struct device_io *io = io_queue_next(&device->queue, now_ns, &slot->ticket);
    if (!io)
        return false;
    slot->request = request_for(device, io);
    list_append(&slot->callers, &io->link);
    return true;
}

static void set_deadline(struct device *device, struct slot *slot, uint64_t now_ns)
{
    unsigned timeout_ms = device->timeout_ms;
    slot->has_own_timeout = false;
    list_for_each (link, &slot->callers) {
        const struct device_io *io = container_of(link, struct device_io, link);
        if (io->timeout_ms) {
            timeout_ms = io->timeout_ms;
            slot->has_own_timeout = true;
        }
    }
    slot->started_ns = now_ns;
    slot->deadline_ns = timeout_ms ? now_ns + timeout_ms * NS_PER_MS : 0;
    slot->copied = false;
    if (timeout_ms)
        watchdog_expect(device, slot->deadline_ns);
}

/* With the lock held. Returns the slots that must be started once it is released. */
static struct slot *dispatch(struct device *device, uint64_t now_ns)
{
    struct slot *first = NULL, **last = &first;
    if (device->fault) {
        condition_signal(&device->watch);
        return NULL;
    }
    while (!list_is_empty(&device->free_slots)) {
        struct slot *slot = container_of(device->free_slots.next, struct slot, link);
        if (!fill_slot(device, slot, now_ns))
            break;
        set_deadline(device, slot, now_ns);
        list_remove(&slot->link);
        list_append(&device->busy_slots, &slot->link);
        slot->next_to_start = NULL;
        *last = slot;
        last = &slot->next_to_start;
    }
    return first;
}

static void perform_job(struct job *job)
{
    struct slot *slot = container_of(job, struct slot, job);
    struct device *device = slot->device;
    driver_complete(&slot->request, device->driver->perform(device->state, &slot->request));
}

static void start_slots(struct device *device, struct slot *slot)
{
    for (struct slot *next; slot; slot = next) {
        struct driver_request *request = &slot->request;
        next = slot->next_to_start;
        if (slot->deadline_ns && moves_data(request->kind)) {
            void *copy = scratch_take(request->length);
            if (request->kind == IO_WRITE)
                memcpy(copy, request->data, request->length);
            request->data = copy;
        }
        slot->copied = true;
        if (device->driver->start)
            device->driver->start(device->state, request);
        else
            workers_post(device->workers, &slot->job, perform_job);
    }
}

/* With the lock held. Returns the error that the callers get. */
static int finish(struct device *device, const struct driver_request *request,
                  const struct io_ticket *ticket, int error)
{
    if (request->kind != IO_FLUSH) {
        io_queue_finish(&device->queue, ticket);
        return error;
    }
    device->flushing = false;
    if (!device->flush_error)
        device->flush_error = error;
    return device->flush_error;
}

static bool needs_flush(const struct device *device, const struct device_io *io)
{
    return io->kind == IO_WRITE && io->durable && !device->traits.durable_writes;
}

/* The system's own error can mislead: Linux says that a disk which is gone has no space left. */
static int diagnose(struct device *device, int error)
{
    enum device_fault fault = error ? device_check(device) : DEVICE_SOUND;
    return fault > DEVICE_UNREADABLE ? device_fault_error(fault) : error;
}

void driver_complete(struct driver_request *request, int error)
{
    struct slot *slot = container_of(request, struct slot, request);
    struct device *device = slot->device;
    enum io_kind kind = request->kind;
    size_t length = request->length;
    void *copy = slot->deadline_ns && moves_data(kind) ? request->data : NULL;
    struct list callers;
    list_init(&callers);
    error = diagnose(device, error);

    mutex_lock(&device->lock);
    error = finish(device, request, &slot->ticket, error);
    list_splice(&callers, &slot->callers);
    if (kind == IO_WRITE && !error && !list_is_empty(&callers) &&
        needs_flush(device, first_of(&callers)))
        list_splice(&device->flushes, &callers);
    list_remove(&slot->link);
    list_insert_after(&device->free_slots, &slot->link);
    struct slot *to_start = dispatch(device, clock_now_ns());
    mutex_unlock(&device->lock);

    start_slots(device, to_start);
    if (copy && kind == IO_READ && !error && !list_is_empty(&callers))
        memcpy(first_of(&callers)->data, copy, first_of(&callers)->length);
    scratch_give(copy, length);
    device_answer(device, &callers, error);
}

static void admit(struct device *device, struct device_io *io)
{
    assert(io->class < IO_CLASS_COUNT);
    assert(io->kind == IO_FLUSH || ((io->offset | io->length) % device->traits.sector_bytes == 0 &&
                                    io->offset <= device->traits.size_bytes &&
                                    io->length <= device->traits.size_bytes - io->offset));
    io->submitted_ns = clock_now_ns();
    device->load++;
}

void device_submit(struct device *device, struct device_io *io)
{
    admit(device, io);
    mutex_lock(&device->lock);
    if (io->kind == IO_FLUSH)
        list_append(&device->flushes, &io->link);
    else
        io_queue_add(&device->queue, io);
    if (io->timeout_ms)
        watchdog_expect(device, io->submitted_ns + io->timeout_ms * NS_PER_MS);
    struct slot *to_start = dispatch(device, io->submitted_ns);
    mutex_unlock(&device->lock);
    start_slots(device, to_start);
}

/* Without a timeout, and with nothing to wait for, no other thread need be woken. */
static bool begin_in_place(struct device *device, struct device_io *io, struct io_ticket *ticket)
{
    if (!device->driver->perform || io->class != IO_CLIENT || io->timeout_ms)
        return false;
    SCOPED_LOCK(&device->lock);
    if (device->timeout_ms || device->fault || (io->kind == IO_FLUSH && device->flushing))
        return false;
    admit(device, io);
    list_append(&device->in_place, &io->link);
    if (io->kind == IO_FLUSH)
        device->flushing = true;
    else
        *ticket = io_queue_bypass(&device->queue, io, io->submitted_ns);
    return true;
}

static void perform_in_place(struct device *device, struct device_io *io,
                             const struct io_ticket *ticket)
{
    struct driver_request request = request_for(device, io);
    int error = diagnose(device, device->driver->perform(device->state, &request));
    mutex_lock(&device->lock);
    list_remove(&io->link);
    io->completion.error = finish(device, &request, ticket, error);
    struct slot *to_start = dispatch(device, clock_now_ns());
    mutex_unlock(&device->lock);
    start_slots(device, to_start);
    count(device, io);
}

int device_perform(struct device *device, struct device_io *io)
{
    struct io_ticket ticket = {0};
    assert_may_block();
    if (begin_in_place(device, io, &ticket)) {
        perform_in_place(device, io, &ticket);
        if (!io->completion.error && needs_flush(device, io))
            io->completion.error = device_flush(device);
        return io->completion.error;
    }
    struct latch latch;
    latch_init(&latch);
    latch_expect(&latch, &io->completion);
    device_submit(device, io);
    return latch_finish(&latch);
}

int device_read(struct device *device, uint64_t offset, void *data, size_t length)
{
    struct device_io io = {.kind = IO_READ, .offset = offset, .length = length, .data = data};
    return device_perform(device, &io);
}

int device_write(struct device *device, uint64_t offset, const void *data, size_t length)
{
    struct device_io io = {
        .kind = IO_WRITE, .offset = offset, .length = length, .data = (void *)data};
    return device_perform(device, &io);
}

int device_flush(struct device *device)
{
    struct device_io io = {.kind = IO_FLUSH};
    return device_perform(device, &io);
}
