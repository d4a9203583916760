/* Hands requests to a driver's own thread, which sleeps on a descriptor. */
#pragma once

#include "backend/device/driver.h"
#include "base/thread.h"

struct inbox {
    int bell; /* an eventfd, readable when there is news */

    struct mutex lock; /* guards the rest */
    struct list requests;
    bool asleep, closing;
};

int inbox_init(struct inbox *inbox);
void inbox_destroy(struct inbox *inbox);
void inbox_post(struct inbox *inbox, struct driver_request *request);
void inbox_close(struct inbox *inbox);
/* For news other than a request. */
void inbox_ring(struct inbox *inbox);

/* The thread calls this before each sleep, and inbox_wake() after. False once closed. */
bool inbox_take(struct inbox *inbox, struct list *to);
/* Spares the system call for requests that come while the thread is at work. */
void inbox_wake(struct inbox *inbox);
void inbox_silence_bell(struct inbox *inbox);
