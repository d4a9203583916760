/* What is wrong with a device, and how it is given up. */
#include <assert.h>

#include "backend/device/internal.h"
#include "base/clock.h"
#include "base/log.h"

static const struct {
    const char *text;
    int error;
} faults[] = {
    [DEVICE_SOUND] = {"is sound", 0},
    [DEVICE_UNREADABLE] = {"cannot be read", -EIO},
    [DEVICE_TIMED_OUT] = {"does not answer", -ETIMEDOUT},
    [DEVICE_UNPLUGGED] = {"has been unplugged or deleted", -ENODEV},
    [DEVICE_DISCONNECTED] = {"has lost its connection", -ENOTCONN},
    [DEVICE_SHRUNK] = {"has shrunk", -EIO},
    [DEVICE_CHANGED] = {"has been overwritten or exchanged", -EIO},
};

const char *device_fault_text(enum device_fault fault)
{
    return faults[fault].text;
}

int device_fault_error(enum device_fault fault)
{
    return faults[fault].error;
}

static uint64_t oldest_start_ns(const struct device *device, uint64_t now_ns)
{
    uint64_t oldest_ns = now_ns;
    if (!list_is_empty(&device->busy_slots))
        oldest_ns = container_of(device->busy_slots.next, struct slot, link)->started_ns;
    if (!list_is_empty(&device->in_place))
        oldest_ns = min_u64(
            oldest_ns, container_of(device->in_place.next, struct device_io, link)->submitted_ns);
    return oldest_ns;
}

struct device_health device_get_health(struct device *device)
{
    if (!device)
        return (struct device_health){0};
    SCOPED_LOCK(&device->lock);
    uint64_t now_ns = clock_now_ns();
    unsigned hung_after_ms = device->supervision.hung_after_ms;
    struct device_health health = {
        .fault = device->fault,
        .identity = device_identity(device),
        .waiting_ms = (now_ns - oldest_start_ns(device, now_ns)) / NS_PER_MS,
    };
    health.hung = !health.fault && hung_after_ms && health.waiting_ms >= hung_after_ms;
    if (!health.fault && device->unreadable)
        health.fault = DEVICE_UNREADABLE;
    return health;
}

void device_give_up(struct device *device, enum device_fault fault)
{
    assert(fault != DEVICE_SOUND);
    SCOPED_LOCK(&device->lock);
    if (device->fault || device->closing)
        return;
    log_warning("%s %s; giving up on it", device->path, device_fault_text(fault));
    device->fault = fault;
    watchdog_expect(device, 0); /* which answers all that waits */
}

enum device_fault device_check(struct device *device)
{
    enum device_fault fault = device->fault;
    if (fault || !device->driver->check)
        return fault;
    fault = device->driver->check(device->state);
    if (fault > DEVICE_UNREADABLE)
        device_give_up(device, fault);
    return fault;
}

bool device_mark_unreadable(struct device *device, bool unreadable)
{
    return atomic_exchange(&device->unreadable, unreadable) != unreadable;
}
