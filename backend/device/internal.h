/* The inside of a device, shared by the files of its core. */
#pragma once

#include "backend/device/driver.h"
#include "backend/device/queue.h"
#include "base/thread.h"
#include "base/workers.h"

/* One request at the driver. */
struct slot {
    struct driver_request request;
    struct device *device;
    struct job job;
    struct list link;    /* on `free_slots` or `busy_slots` */
    struct list callers; /* whom it answers: one I/O, any number of flushes, or none once late */
    struct slot *next_to_start;
    struct io_ticket ticket;
    uint64_t started_ns;
    uint64_t deadline_ns; /* if not 0, the driver works on a copy of the data */
    bool has_own_timeout;
    _Atomic bool copied; /* the caller's buffer has been read, so the caller may be let go */
};

struct io_counters {
    _Atomic uint64_t requests, bytes, errors;
    struct histogram latency;
};

struct device {
    char *path;
    struct device_traits traits;
    const struct driver *driver;
    void *state;
    struct workers *workers; /* if the driver has no `start` */

    _Atomic unsigned load;
    _Atomic bool unreadable;
    _Atomic enum device_fault fault; /* why it was given up; set under `lock` */
    _Atomic int flush_error;         /* set under `lock` */
    struct io_counters counters[IO_DISCARD + 1];

    struct mutex lock; /* guards the rest */
    struct io_queue queue;
    struct list flushes; /* all are answered by the next flush that starts */
    bool flushing;
    struct list free_slots, busy_slots;
    struct list in_place; /* I/Os that their callers' threads perform, oldest first */
    unsigned timeout_ms;
    struct device_supervision supervision;
    uint64_t reprieve_ns; /* `timeout_ms` does not run out before this */

    struct condition watch; /* wakes the watchdog, and whoever waits to close */
    struct thread watchdog;
    uint64_t watchdog_wakes_ns;
    bool has_watchdog, closing;
    bool driver_is_asking; /* `supervision`, whose context must live meanwhile */

    struct slot slots[DEVICE_DEPTH];
};

/* Counts and answers each I/O on the list. No lock may be held. */
void device_answer(struct device *device, struct list *callers, int error);

/* The error that requests get from a device that was given up for this reason. */
int device_fault_error(enum device_fault fault);

/* With the lock held: makes sure that the watchdog looks at the device by then. */
void watchdog_expect(struct device *device, uint64_t deadline_ns);
void watchdog_stop(struct device *device);
