/*
 * Keeps the server from waiting for the reader of its log. Lines pass through a bounded queue to a
 * thread that writes them. A full queue drops its oldest lines, so those before an exit or an abort
 * are always kept; the process waits a little for them to get out.
 */
#pragma once

#include "base/error.h"

#define LOG_QUEUE_BYTES (256 * KIB)

/* Once, and for the rest of the process. The thread inherits the caller's signal mask. */
int log_queue_start(struct error *error);
/* The lines that found no room, or could not be written. */
uint64_t log_queue_dropped(void);
