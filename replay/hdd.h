/*
 * A 7200 rpm disk in virtual time. It seeks, waits for the platter, and transfers 180 MiB/s. Of its
 * queued commands it serves the one that it can reach soonest, and it answers a write as soon as
 * that has a place in the queue. In front of it stands the server's own queue.
 */
#pragma once

#include "backend/device/queue.h"

#define HDD_QUEUE_DEPTH 32U
#define NEVER_NS UINT64_MAX

struct hdd_command {
    struct device_io io;                         /* its kind, class, offset, length and depth */
    void (*done)(struct hdd_command *command);   /* once the platter has been read or written */
    void (*answer)(struct hdd_command *command); /* if not NULL: once the drive has replied */
    void *context;

    struct io_ticket ticket;
    bool answered;
};

struct hdd_work {
    uint64_t commands, bytes, busy_ns;
};

struct hdd {
    uint64_t size_bytes;
    uint64_t now_ns;
    uint64_t head; /* the offset under it */
    struct io_queue waiting;
    struct list queue; /* sent to the drive, the oldest first */
    bool changed;      /* either queue, since commands were last sent */
    struct hdd_command *current;
    uint64_t current_end_ns;

    struct hdd_work reads, writes;
};

void hdd_init(struct hdd *hdd, uint64_t size_bytes);
/* From the end of one transfer to the start of the next. */
uint64_t hdd_positioning_ns(const struct hdd *hdd, uint64_t offset);
void hdd_submit(struct hdd *hdd, struct hdd_command *command);
/* Starts a command if none is under way, and tells when it will end; NEVER_NS if there is none. */
uint64_t hdd_next_event_ns(struct hdd *hdd);
/* Moves the clock, at most to the next event. */
void hdd_advance(struct hdd *hdd, uint64_t now_ns);
