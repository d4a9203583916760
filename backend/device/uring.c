/*
 * One thread owns each ring. Submitting can block on some file systems, and the kernel interrupts
 * the submitter to complete a request and cancels it if the submitter exits, so no caller's thread
 * may do it.
 */
#include "backend/device/uring.h"

#include <assert.h>
#include <liburing.h>
#include <poll.h>
#include <string.h>
#include <unistd.h>

#include "backend/device/inbox.h"
#include "base/log.h"
#include "base/memory.h"
#include "base/thread.h"

#define RING_ENTRIES (DEVICE_DEPTH + 1) /* and one to hear the bell */
#define TRANSFER_BYTES_MAX GIB
#define SHORTAGE_PAUSE_US 1000

struct uring {
    const struct presence *presence;
    struct io_uring ring;
    struct inbox inbox;
    struct thread thread;
};

static struct io_uring_sqe *next_entry(struct uring *uring)
{
    struct io_uring_sqe *entry = io_uring_get_sqe(&uring->ring);
    assert(entry);
    return entry;
}

static void listen_for_bell(struct uring *uring)
{
    struct io_uring_sqe *entry = next_entry(uring);
    io_uring_prep_poll_add(entry, uring->inbox.bell, POLLIN);
    io_uring_sqe_set_data(entry, NULL);
}

static void prepare(struct uring *uring, struct driver_request *request)
{
    int file = uring->presence->file;
    if (request->kind == IO_WRITE && presence_guard(uring->presence)) {
        driver_complete(request, -EIO);
        return;
    }
    struct io_uring_sqe *entry = next_entry(uring);
    if (request->kind == IO_FLUSH) {
        io_uring_prep_fsync(entry, file, IORING_FSYNC_DATASYNC);
    } else {
        size_t moved = request->moved_bytes;
        io_uring_prep_rw(request->kind == IO_READ ? IORING_OP_READ : IORING_OP_WRITE, entry, file,
                         (char *)request->data + moved,
                         min_u64(request->length - moved, TRANSFER_BYTES_MAX),
                         request->offset + moved);
        entry->rw_flags = request->durable ? RWF_DSYNC : 0;
    }
    io_uring_sqe_set_data(entry, request);
}

static void complete(struct uring *uring, struct driver_request *request, int result)
{
    if (request->kind != IO_FLUSH) {
        if (result > 0)
            request->moved_bytes += (size_t)result;
        if (result == 0 && request->length) {
            result = -EIO; /* the file has been cut short */
        } else if (result == -EINTR || result == -EAGAIN ||
                   (result > 0 && request->moved_bytes < request->length)) {
            prepare(uring, request);
            return;
        }
    }
    driver_complete(request, result < 0 ? result : presence_guard(uring->presence));
}

static void reap(struct uring *uring)
{
    for (struct io_uring_cqe *event; io_uring_peek_cqe(&uring->ring, &event) == 0;) {
        struct driver_request *request = io_uring_cqe_get_data(event);
        int result = event->res;
        io_uring_cqe_seen(&uring->ring, event);
        if (request) {
            complete(uring, request, result);
        } else {
            inbox_silence_bell(&uring->inbox);
            listen_for_bell(uring);
        }
    }
}

static void *run_ring(void *argument)
{
    struct uring *uring = argument;
    struct list requests;
    list_init(&requests);
    listen_for_bell(uring);
    while (inbox_take(&uring->inbox, &requests)) {
        for (struct list *link; (link = list_pop(&requests));)
            prepare(uring, container_of(link, struct driver_request, link));
        int result = io_uring_submit_and_wait(&uring->ring, 1);
        if (result == -EAGAIN || result == -ENOMEM || result == -EBUSY)
            usleep(SHORTAGE_PAUSE_US);
        else if (result < 0 && result != -EINTR)
            log_fatal("io_uring has failed: %s; start again with STRIDED_IO=threads",
                      strerror(-result));
        inbox_wake(&uring->inbox);
        reap(uring);
    }
    return NULL;
}

/* A filter may allow the ring to be made and forbid its use. */
static bool works(struct uring *uring)
{
    struct io_uring_cqe *event;
    if (!(uring->ring.features & IORING_FEAT_NATIVE_WORKERS))
        return false;
    io_uring_prep_nop(next_entry(uring));
    if (io_uring_submit(&uring->ring) != 1 || io_uring_wait_cqe(&uring->ring, &event))
        return false;
    io_uring_cqe_seen(&uring->ring, event);
    return true;
}

struct uring *uring_create(const struct presence *presence)
{
    struct uring *uring = must_calloc(1, sizeof *uring);
    uring->presence = presence;
    if (io_uring_queue_init(RING_ENTRIES, &uring->ring, 0) == 0) {
        if (works(uring) && inbox_init(&uring->inbox) == 0) {
            uring->thread = thread_start("uring", run_ring, uring);
            return uring;
        }
        io_uring_queue_exit(&uring->ring);
    }
    free(uring);
    return NULL;
}

void uring_start(struct uring *uring, struct driver_request *request)
{
    inbox_post(&uring->inbox, request);
}

void uring_destroy(struct uring *uring)
{
    inbox_close(&uring->inbox);
    thread_join(uring->thread);
    io_uring_queue_exit(&uring->ring);
    inbox_destroy(&uring->inbox);
    free(uring);
}
