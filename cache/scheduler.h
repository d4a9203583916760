/*
 * Holds the waiters that wait for time to pass or for room, and completes them on its own thread.
 * Its lock is the innermost, so any call may be made under any other. A waiter that is given to it
 * always completes: at once and with -ECANCELED if it is cancelled already.
 */
#pragma once

#include "base/waiter.h"

struct scheduler *scheduler_create(void);
/* Nothing may be waiting. */
void scheduler_destroy(struct scheduler *scheduler);
/* The server stops: every wait ends now, and so does each later one. */
void scheduler_interrupt(struct scheduler *scheduler);
bool scheduler_is_interrupted(const struct scheduler *scheduler);

/* For callers that hold locks, or have kept their thread long enough. It is in no queue. */
void scheduler_complete(struct scheduler *scheduler, struct waiter *waiter, int error);

void scheduler_wait_until(struct scheduler *scheduler, struct waiter *waiter, uint64_t due_ns);
/* Ends that wait early. Does nothing if it has ended. */
void scheduler_end_wait(struct scheduler *scheduler, struct waiter *waiter);

/*
 * Room is announced whenever some may have come: after a destage, a checkpoint, a commit or a
 * release of the journal. Take the count of announcements before trying, and pass it on as `seen`,
 * so that none can slip in between. Both waits may end early.
 */
uint64_t scheduler_announcements(const struct scheduler *scheduler);
void scheduler_announce_room(struct scheduler *scheduler);
void scheduler_wait_for_room(struct scheduler *scheduler, struct waiter *waiter, uint64_t seen);
void scheduler_block_for_room(struct scheduler *scheduler, uint64_t seen);
uint64_t scheduler_room_waits(struct scheduler *scheduler);
