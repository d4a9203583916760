/*
 * The control port. A connection runs one request at a time, on a worker thread. Commands that
 * only look have workers of their own, so they are answered while others wait for a hung disk.
 */
#pragma once

#include "server/control/call.h"
#include "server/net/connection.h"

#define CONTROL_BLOCKING_MAX 64 /* commands that wait for devices at one time */

struct control;

/* For net_listen(), whose context is the `struct control`. */
extern const struct net_protocol control_protocol, control_tls_protocol;

/* Reads the secret. `daemon` must be complete before a port opens. */
int control_create(const struct daemon *daemon, struct control **control, struct error *error);
int control_reload_secret(struct control *control, struct error *error);
/* After net_stop(). */
void control_destroy(struct control *control);
