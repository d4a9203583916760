/*
 * The order in which a device starts its reads and writes. It has no lock, clock or I/O of its own.
 *
 * Clients go first. The other classes share a window of bytes in flight, which is all that a
 * client's read can find ahead of it, and take places in it by precedence and age.
 *
 * A disk that seeks serves what is near its head first and acknowledges writes from its cache, so
 * a steady flow of background work could keep a far read waiting whatever the window. Such a disk
 * therefore gets no background work while a client's read is in flight, except in turns: a class
 * that has been held back for long gets one window, and no read is overtaken by two.
 */
#pragma once

#include "backend/device/device.h"

struct io_queue {
    bool rotational;
    struct list waiting[IO_CLASS_COUNT];
    unsigned in_flight[IO_CLASS_COUNT];
    uint64_t served_ns[IO_CLASS_COUNT]; /* when the class last started one */
    uint64_t bytes_in_flight, background_cost;

    unsigned client_reads; /* in flight */
    uint64_t client_read_ns;

    enum io_class turn_class;
    uint64_t turn_cost_left, turn_ns;
    unsigned overtaken_reads; /* in flight since before the last turn */
};

/* What the queue must be told again when an I/O ends. */
struct io_ticket {
    enum io_class class;
    bool is_client_read;
    uint64_t bytes, started_ns;
};

void io_queue_init(struct io_queue *queue);
/* `io->submitted_ns` must be set. */
void io_queue_add(struct io_queue *queue, struct device_io *io);
/* Removes and returns what should start now, or NULL. */
struct device_io *io_queue_next(struct io_queue *queue, uint64_t now_ns, struct io_ticket *ticket);
/* Counts an I/O that starts without having been queued. */
struct io_ticket io_queue_bypass(struct io_queue *queue, const struct device_io *io,
                                 uint64_t now_ns);
void io_queue_finish(struct io_queue *queue, const struct io_ticket *ticket);
/* Moves all that waits to the end of `to`. */
void io_queue_take_all(struct io_queue *queue, struct list *to);
