/*
 * Tells the administrator of trouble by running the configured program. A thread of its own looks
 * at the pool's health each second and runs one program at a time.
 */
#pragma once

#include "server/config/config.h"

struct alerts;

/* Fails if the program cannot be run. Events are kept from here on. */
int alerts_create(const struct config *config, struct alerts **alerts, struct error *error);
/* For `on_event` in struct pool_config, with the alerts as its context. */
void alerts_take_event(void *context, enum pool_event event, const char *object);
void alerts_start(struct alerts *alerts, struct storage *storage);
/* Before the storage closes. A program that is still running gets a second to finish. */
void alerts_stop(struct alerts *alerts);
/* After the storage has closed. */
void alerts_destroy(struct alerts *alerts);
