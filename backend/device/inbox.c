#include "backend/device/inbox.h"

#include <string.h>
#include <sys/eventfd.h>
#include <unistd.h>

#include "base/log.h"
#include "base/thread.h"

int inbox_init(struct inbox *inbox)
{
    *inbox = (struct inbox){.bell = eventfd(0, EFD_CLOEXEC | EFD_NONBLOCK)};
    if (inbox->bell < 0)
        return -errno;
    mutex_init(&inbox->lock);
    list_init(&inbox->requests);
    return 0;
}

void inbox_destroy(struct inbox *inbox)
{
    /* Whoever posted the last request may not have let go yet. */
    mutex_lock(&inbox->lock);
    mutex_unlock(&inbox->lock);
    mutex_destroy(&inbox->lock);
    close(inbox->bell);
}

void inbox_ring(struct inbox *inbox)
{
    if (eventfd_write(inbox->bell, 1))
        log_fatal("cannot wake a device's thread: %s", strerror(errno));
}

static void ring_if_asleep(struct inbox *inbox)
{
    if (inbox->asleep)
        inbox_ring(inbox);
    inbox->asleep = false;
}

void inbox_post(struct inbox *inbox, struct driver_request *request)
{
    SCOPED_LOCK(&inbox->lock);
    list_append(&inbox->requests, &request->link);
    ring_if_asleep(inbox);
}

void inbox_close(struct inbox *inbox)
{
    SCOPED_LOCK(&inbox->lock);
    inbox->closing = true;
    ring_if_asleep(inbox);
}

bool inbox_take(struct inbox *inbox, struct list *to)
{
    SCOPED_LOCK(&inbox->lock);
    list_splice(to, &inbox->requests);
    inbox->asleep = true;
    return !inbox->closing;
}

void inbox_wake(struct inbox *inbox)
{
    SCOPED_LOCK(&inbox->lock);
    inbox->asleep = false;
}

void inbox_silence_bell(struct inbox *inbox)
{
    eventfd_t count;
    if (eventfd_read(inbox->bell, &count) && errno != EAGAIN)
        log_fatal("cannot read a device's eventfd: %s", strerror(errno));
}
