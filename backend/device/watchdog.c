/*
 * Gives up on a device that stalls, and answers the requests of one that was given up. Each device
 * that has ever had a timeout or a fault has one such thread.
 */
#include "backend/device/internal.h"

#include "base/clock.h"

#define COPY_WAIT_NS NS_PER_MS
#define REPRIEVE_NS NS_PER_S
#define IDLE_NS (3600 * NS_PER_S)
/* A last copy that is out of reach is tried for this many times `hung_after_ms`. */
#define PATIENCE_FACTOR 6

static uint64_t first_own_deadline_ns(const struct list *waiting, uint64_t first)
{
    list_for_each (link, waiting) {
        const struct device_io *io = container_of(link, struct device_io, link);
        if (io->timeout_ms)
            first = min_u64(first, io->submitted_ns + io->timeout_ms * NS_PER_MS);
    }
    return first;
}

/* Of the requests' own timeouts alone if `own_only`. */
static uint64_t first_deadline_ns(const struct device *device, uint64_t now_ns, bool own_only)
{
    uint64_t first = first_own_deadline_ns(&device->flushes, now_ns + IDLE_NS);
    for (unsigned i = 0; i < IO_CLASS_COUNT; i++)
        first = first_own_deadline_ns(&device->queue.waiting[i], first);
    list_for_each (link, &device->busy_slots) {
        const struct slot *slot = container_of(link, struct slot, link);
        if (!slot->deadline_ns || list_is_empty(&slot->callers))
            continue;
        if (device->fault)
            first = min_u64(first, now_ns + COPY_WAIT_NS);
        else if (slot->has_own_timeout)
            first = min_u64(first, slot->deadline_ns);
        else if (!own_only)
            first = min_u64(first, max_u64(slot->deadline_ns, device->reprieve_ns));
    }
    return first;
}

/* Takes all callers whose buffers the hardware cannot reach. */
static void take_callers(struct device *device, struct list *to)
{
    list_for_each (link, &device->busy_slots) {
        struct slot *slot = container_of(link, struct slot, link);
        if (slot->deadline_ns && slot->copied)
            list_splice(to, &slot->callers);
    }
    io_queue_take_all(&device->queue, to);
    list_splice(to, &device->flushes);
}

/* A deadline has passed. Drops the lock meanwhile. */
static void expire(struct device *device, uint64_t now_ns)
{
    struct device_supervision supervision = device->supervision;
    bool must_ask = supervision.may_give_up && first_deadline_ns(device, now_ns, true) > now_ns;
    device->reprieve_ns = now_ns + REPRIEVE_NS;
    mutex_unlock(&device->lock);
    if (!must_ask || supervision.may_give_up(supervision.context))
        device_give_up(device, DEVICE_TIMED_OUT);
    mutex_lock(&device->lock);
}

static void *watch(void *argument)
{
    struct device *device = argument;
    SCOPED_LOCK(&device->lock);
    while (!device->closing) {
        struct list late;
        list_init(&late);
        if (device->fault)
            take_callers(device, &late);
        uint64_t now_ns = clock_now_ns();
        device->watchdog_wakes_ns = first_deadline_ns(device, now_ns, false);
        if (!list_is_empty(&late)) {
            mutex_unlock(&device->lock);
            device_answer(device, &late, device_fault_error(device->fault));
            mutex_lock(&device->lock);
        } else if (device->watchdog_wakes_ns <= now_ns) {
            expire(device, now_ns);
        } else {
            condition_wait_until(&device->watch, &device->lock, device->watchdog_wakes_ns);
        }
    }
    return NULL;
}

void watchdog_expect(struct device *device, uint64_t deadline_ns)
{
    if (!device->has_watchdog) {
        device->has_watchdog = true;
        device->watchdog = thread_start("watchdog", watch, device);
    } else if (deadline_ns < device->watchdog_wakes_ns) {
        device->watchdog_wakes_ns = deadline_ns;
        condition_signal(&device->watch);
    }
}

uint64_t driver_ask_patience_ns(struct device *device)
{
    SCOPED_LOCK(&device->lock);
    struct device_supervision supervision = device->supervision;
    if (!supervision.may_give_up || device->fault || device->closing)
        return 0;
    device->driver_is_asking = true;
    mutex_unlock(&device->lock);
    bool is_needed = !supervision.may_give_up(supervision.context);
    mutex_lock(&device->lock);
    device->driver_is_asking = false;
    condition_broadcast(&device->watch);
    return is_needed ? supervision.hung_after_ms * NS_PER_MS * PATIENCE_FACTOR : 0;
}

void watchdog_stop(struct device *device)
{
    mutex_lock(&device->lock);
    device->closing = true;
    condition_signal(&device->watch);
    while (device->driver_is_asking)
        condition_wait(&device->watch, &device->lock);
    bool running = device->has_watchdog;
    mutex_unlock(&device->lock);
    if (running)
        thread_join(device->watchdog);
}
