/* Threads that run jobs in order of arrival. Jobs live in their callers' own, bounded structures.
 */
#pragma once

#include "base/list.h"

struct job {
    struct list link;
    void (*run)(struct job *job);
};

struct workers;

/* Threads are started as the load calls for them, up to `most_threads`. */
struct workers *workers_create(const char *name, unsigned most_threads);
void workers_post(struct workers *workers, struct job *job, void (*run)(struct job *job));
/* Runs what is still queued, and what that posts, first. */
void workers_destroy(struct workers *workers);
