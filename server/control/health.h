/* What is wrong with the pool. `status`, `health`, the metrics and the alerts all ask here. */
#pragma once

#include <jansson.h>

#include "cache/storage.h"

/* The numbers are the exit statuses of monitoring plug-ins. */
enum health {
    HEALTH_OK,
    HEALTH_WARNING,
    HEALTH_CRITICAL,
};

/* Appends a record of "severity", "event", "object" and "message" for each; returns the worst. */
enum health health_examine(struct storage *storage, unsigned nearly_full_percent, json_t *problems);
const char *health_name(enum health health);
