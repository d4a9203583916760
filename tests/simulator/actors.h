/* The threads of one life. Each returns when its work is done, or once the life is ending. */
#pragma once

#include "tests/simulator/world.h"

/* Makes requests of every kind, and checks each answer. */
void *client_run(void *unused);
/* Forgets the requests that were under way. */
void clients_lose_process(void);

/* Runs the commands for volumes and caches. */
void *administrator_run(void *unused);
void administrator_create_volume(void);
void administrator_delete_all(void);

/* Runs the commands for disks: it plans their faults, repairs the pool, and does chores. */
void *technician_run(void *unused);
/* True if nothing is harmed, and the pool has been whole for long enough to be sure. */
bool technician_is_content(void);

/* Looks at the status and all figures, as monitoring would, and checks their bounds. */
void *watcher_run(void *unused);
