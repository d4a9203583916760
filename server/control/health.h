/* The pool's conditions as the server sees them, for replies, figures and alerts. */
#pragma once

#include <jansson.h>

#include "cache/admin/conditions.h"
#include "server/config/config.h"

struct condition_list health_examine(struct storage *storage, const struct config *config);
/* Appends a record of "severity", "event", "object" and "message" for each. */
void health_describe(const struct condition_list *list, json_t *records);
/* How many conditions of each kind hold. */
void health_report(const struct condition_list *list, struct stats_sink *sink);
