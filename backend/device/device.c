/* A device's life, its properties and its figures. */

#include <string.h>

#include "backend/device/internal.h"
#include "base/checksum.h"
#include "base/log.h"
#include "base/memory.h"

struct device *device_create(const char *path, const struct device_traits *traits,
                             const struct driver *driver, void *state)
{
    struct device *device = must_calloc(1, sizeof *device);
    device->path = must_strdup(path);
    device->traits = *traits;
    device->traits.size_bytes = round_down(traits->size_bytes, traits->sector_bytes);
    if (!traits->identity)
        device->traits.identity = hash_u64(crc32c(0, path, strlen(path))) | 1;
    device->driver = driver;
    device->state = state;
    if (!driver->start)
        device->workers = workers_create("device", traits->threads);
    mutex_init(&device->lock);
    condition_init(&device->watch);
    io_queue_init(&device->queue);
    list_init(&device->flushes);
    list_init(&device->free_slots);
    list_init(&device->busy_slots);
    list_init(&device->in_place);
    for (unsigned i = 0; i < DEVICE_DEPTH; i++) {
        device->slots[i].device = device;
        list_init(&device->slots[i].callers);
        list_append(&device->free_slots, &device->slots[i].link);
    }
    return device;
}

/* The driver keeps its lock until the last late write has landed, so nobody is overwritten. */
static void *destroy_when_idle(void *argument)
{
    struct device *device = argument;
    mutex_lock(&device->lock);
    while (!list_is_empty(&device->busy_slots))
        condition_wait(&device->watch, &device->lock);
    mutex_unlock(&device->lock);

    if (device->workers)
        workers_destroy(device->workers);
    device->driver->close(device->state);
    condition_destroy(&device->watch);
    mutex_destroy(&device->lock);
    free(device->path);
    free(device);
    return NULL;
}

void device_close(struct device *device)
{
    watchdog_stop(device);
    mutex_lock(&device->lock);
    bool hangs = !list_is_empty(&device->busy_slots);
    mutex_unlock(&device->lock);
    if (hangs && device->driver->abandon)
        device->driver->abandon(device->state);
    if (!hangs)
        destroy_when_idle(device);
    else
        thread_detach(thread_start("device-close", destroy_when_idle, device));
}

void device_set_timeout(struct device *device, unsigned timeout_ms)
{
    SCOPED_LOCK(&device->lock);
    device->timeout_ms = timeout_ms;
}

void device_supervise(struct device *device, const struct device_supervision *supervision)
{
    SCOPED_LOCK(&device->lock);
    device->supervision = *supervision;
}

void device_set_rotational(struct device *device, bool rotational)
{
    SCOPED_LOCK(&device->lock);
    device->queue.rotational = rotational;
}

const char *device_path(const struct device *device)
{
    return device->path;
}

uint64_t device_size(const struct device *device)
{
    return device->traits.size_bytes;
}

unsigned device_sector_size(const struct device *device)
{
    return device->traits.sector_bytes;
}

bool device_can_discard(const struct device *device)
{
    return device->traits.can_discard;
}

bool device_seems_rotational(const struct device *device)
{
    return !device->traits.solid_state;
}

bool device_is_file(const struct device *device)
{
    return device->traits.is_file;
}

bool device_is_remote(const struct device *device)
{
    return device->traits.is_remote;
}

bool device_is_zoned(const struct device *device)
{
    return device->traits.is_zoned;
}

uint64_t device_identity(const struct device *device)
{
    return device->traits.identity;
}

bool device_is_broken(const struct device *device)
{
    return device->fault || device->flush_error;
}

unsigned device_load(const struct device *device)
{
    return device->load;
}

uint64_t device_request_count(const struct device *device)
{
    uint64_t count = 0;
    for (size_t kind = 0; kind < ARRAY_LENGTH(device->counters); kind++)
        count += device->counters[kind].requests + device->counters[kind].errors;
    return count;
}

void device_report(struct device *device, struct stats_sink *sink)
{
    static const struct {
        const char *prefix, *requests, *bytes, *errors;
    } names[] = {
        [IO_READ] = {"read", "reads", "read_bytes", "read_errors"},
        [IO_WRITE] = {"write", "writes", "write_bytes", "write_errors"},
        [IO_FLUSH] = {"flush", "flushes", NULL, "flush_errors"},
        [IO_DISCARD] = {NULL, "discards", "discard_bytes", "discard_errors"},
    };
    stats_begin(sink, "device", device->path);
    stats_gauge(sink, "size_bytes", device->traits.size_bytes);
    stats_gauge(sink, "queued_requests", device->load);
    stats_gauge(sink, "oldest_request_ms", device_get_health(device).waiting_ms);
    for (size_t kind = 0; kind < ARRAY_LENGTH(names); kind++) {
        const struct io_counters *counters = &device->counters[kind];
        stats_counter(sink, names[kind].requests, counters->requests);
        if (names[kind].bytes)
            stats_counter(sink, names[kind].bytes, counters->bytes);
        stats_counter(sink, names[kind].errors, counters->errors);
        if (names[kind].prefix)
            stats_latency(sink, names[kind].prefix, &counters->latency);
    }
}
