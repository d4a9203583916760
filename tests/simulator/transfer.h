/* Requests that a thread waits for, and the errors that any request may end with. */
#pragma once

#include "tests/simulator/world.h"

/* Ends the run if nothing explains that error of a request that began at that moment. */
void transfer_judge(const struct volume_request *request, const char *name, uint64_t began);
/* Sets `done` and `context`, submits it and waits. The caller judges the result. */
int transfer_perform(struct volume *volume, struct volume_request *request);
/* An error is one that an outage excuses. */
int transfer_read(struct volume *volume, uint64_t offset, uint64_t length, void *data);
