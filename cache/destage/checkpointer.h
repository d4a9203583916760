/*
 * The checkpointer holds the requests that must be findable from the ranks alone, and has one
 * checkpoint written for all that wait together.
 */
#pragma once

#include "backend/map/catalog.h"

struct checkpointer *checkpointer_create(struct catalog *catalog);
/* No request may be waiting. */
void checkpointer_destroy(struct checkpointer *checkpointer);

/*
 * 0 if the ranks hold the catalog's changes before the journal position `waiter->until`. Otherwise
 * -ECANCELED, or -EINPROGRESS, and it completes with 0 or -EIO.
 */
int checkpointer_wait(struct checkpointer *checkpointer, struct waiter *waiter);
