/* The parts of a simulated disk. One lock, that of `struct sim_disks`, guards all of them. */
#pragma once

#include "backend/device/driver.h"
#include "base/thread.h"
#include "sim/disks.h"
#include "sim/medium.h"

#define RECENT_PLACES 64

struct lie {
    enum sim_lie kind;
    uint64_t offset, length; /* no length, no lie */
};

struct disk {
    struct list link;
    char *name;
    uint64_t size_bytes, identity;
    unsigned flags;
    struct sim_timing timing; /* all zeros: none */
    uint64_t head;            /* the offset at which the last transfer ended */
    struct sim_medium medium;
    struct list handles; /* those that are alive */

    bool failed, stalled, unplugged, full;
    uint64_t extra_ns;
    struct lie lie;
    struct sim_counters counters;
    uint64_t recent_places[RECENT_PLACES];
};

struct fault {
    const struct disk *disk; /* NULL for any */
    uint64_t countdown;
    enum sim_fault_span span;
};

struct sim_disks {
    struct device_source source;
    struct mutex lock;
    struct condition changed;
    struct list disks;
    struct prng prng;
    unsigned disks_made, open_count;
    bool down, crash_cuts_power, crash_spares_ssds;
    uint64_t crash_countdown;
    struct fault write_fault, flush_fault;
};

/* The queue of a disk with timing, and the thread that serves it. */
struct drive {
    struct thread thread;
    struct condition changed;
    struct list commands;    /* the oldest first */
    struct command *current; /* under an HDD's head */
    bool closing;
};

/* A disk while it is open. */
struct handle {
    struct list link; /* on no list once it is dead */
    struct sim_disks *disks;
    struct disk *disk;
    uint64_t size_bytes;
    bool read_only, was_unplugged;
    struct drive drive;
};

static inline bool handle_is_dead(const struct handle *handle)
{
    return list_is_empty(&handle->link);
}

static inline bool handle_hangs(const struct handle *handle)
{
    return handle->disk->stalled && !handle_is_dead(handle);
}

/* These need the lock. */
struct disk *sim_disks_find(struct sim_disks *disks, const char *name);
void sim_disks_crash(struct sim_disks *disks, bool cuts_power);
/* Does to the medium what the request asks. A flush covers the writes up to `write_serial`. */
int disk_carry_out(struct handle *handle, const struct driver_request *request,
                   uint64_t write_serial);
void drive_cut_off(struct handle *handle);

/* These take it. */
int sim_disks_open(struct device_source *source, const char *path, bool read_only,
                   struct device **device, struct error *error);
void drive_begin(struct handle *handle);
void drive_start(void *state, struct driver_request *request);
int drive_perform(void *state, const struct driver_request *request);
void drive_end(struct handle *handle);
