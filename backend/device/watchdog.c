/* Gives up on a device that stalls. Each device that has ever had a timeout has one such thread. */
#include "backend/device/internal.h"

#include "base/clock.h"
#include "base/log.h"

#define COPY_WAIT_NS NS_PER_MS
#define IDLE_NS (3600 * NS_PER_S)

static uint64_t first_own_deadline_ns(const struct list *waiting, uint64_t first)
{
    list_for_each (link, waiting) {
        const struct device_io *io = container_of(link, struct device_io, link);
        if (io->timeout_ms)
            first = min_u64(first, io->submitted_ns + io->timeout_ms * NS_PER_MS);
    }
    return first;
}

static uint64_t first_deadline_ns(const struct device *device, uint64_t now_ns)
{
    uint64_t first = first_own_deadline_ns(&device->flushes, now_ns + IDLE_NS);
    for (unsigned i = 0; i < IO_CLASS_COUNT; i++)
        first = first_own_deadline_ns(&device->queue.waiting[i], first);
    list_for_each (link, &device->busy_slots) {
        const struct slot *slot = container_of(link, struct slot, link);
        if (slot->deadline_ns && !list_is_empty(&slot->callers))
            first = min_u64(first, device->timed_out ? now_ns + COPY_WAIT_NS : slot->deadline_ns);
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

static void *watch(void *argument)
{
    struct device *device = argument;
    SCOPED_LOCK(&device->lock);
    while (!device->closing) {
        struct list late;
        list_init(&late);
        uint64_t now_ns = clock_now_ns();
        bool expires = !device->timed_out && first_deadline_ns(device, now_ns) <= now_ns;
        if (expires)
            device->timed_out = true;
        if (device->timed_out)
            take_callers(device, &late);
        if (!expires && list_is_empty(&late)) {
            device->watchdog_wakes_ns = first_deadline_ns(device, now_ns);
            condition_wait_until(&device->watch, &device->lock, device->watchdog_wakes_ns);
            continue;
        }
        mutex_unlock(&device->lock);
        if (expires)
            log_warning("%s does not answer; giving up on it", device->path);
        device_answer(device, &late, -ETIMEDOUT);
        mutex_lock(&device->lock);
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

void watchdog_stop(struct device *device)
{
    mutex_lock(&device->lock);
    device->closing = true;
    condition_signal(&device->watch);
    bool running = device->has_watchdog;
    mutex_unlock(&device->lock);
    if (running)
        thread_join(device->watchdog);
}
