/* Reads, writes and flushes of one file through io_uring. */
#pragma once

#include "backend/device/driver.h"
#include "backend/device/presence.h"

struct uring;

/* NULL where io_uring is forbidden, or too old. */
struct uring *uring_create(const struct presence *presence);
/* As `start` of a driver. Takes no discards. */
void uring_start(struct uring *uring, struct driver_request *request);
void uring_destroy(struct uring *uring);
