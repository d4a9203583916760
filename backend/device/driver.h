/*
 * What a kind of device must supply. A driver only moves bytes: the order of requests, timeouts
 * and counting are the device's. It sees at most DEVICE_DEPTH requests at a time, and one flush.
 */
#pragma once

#include "backend/device/device.h"

#define DEVICE_DEPTH 64

struct driver_request {
    enum io_kind kind;
    bool durable; /* only if the driver has `durable_writes` */
    uint64_t offset;
    size_t length;
    void *data;

    /* The driver's own, from `start` to driver_complete(). */
    struct list link;
    void *owner;
    size_t moved_bytes;
    unsigned parts;
    int error;
};

/* A driver has `start`, `perform` or both. Without `start`, a pool of threads calls `perform`. */
struct driver {
    /* Must not block, nor complete the request on the calling thread. */
    void (*start)(void *state, struct driver_request *request);
    /* Blocks, on any thread. Returns 0 or a negative errno. */
    int (*perform)(void *state, const struct driver_request *request);
    /* No request is outstanding. Waits for the driver's threads to leave driver_complete(). */
    void (*close)(void *state);
    /* Optional. Nobody waits for the requests that hang, so the driver may end them. */
    void (*abandon)(void *state);
    /* Optional, on any thread. What is known without waiting for the device or waking it. */
    enum device_fault (*check)(void *state);
    /* Optional. A new descriptor, without O_DIRECT, for a library to read; or a negative errno. */
    int (*open_view)(void *state);
};

struct device_traits {
    uint64_t size_bytes;
    uint64_t identity; /* 0: the path says which device it is */
    unsigned sector_bytes;
    unsigned threads; /* the most that call `perform` for want of `start` */
    bool durable_writes, can_discard, solid_state, is_file, is_remote, is_zoned;
};

struct device *device_create(const char *path, const struct device_traits *traits,
                             const struct driver *driver, void *state);

/* Ends a request that `start` took. No lock of the driver may be held: it may be called again. */
void driver_complete(struct driver_request *request, int error);

/*
 * For a driver that has lost touch with its device, and holds no lock: how long to go on trying.
 * With 0 another device stands in from now on, and the driver must give this one up.
 */
uint64_t driver_ask_patience_ns(struct device *device);
