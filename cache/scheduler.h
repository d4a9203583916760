/* Holds the requests that wait for time to pass or for room, and advances them on its own thread.
 */
#pragma once

#include "cache/request/request.h"

struct scheduler *scheduler_create(struct storage *storage);
/* Nothing may be waiting. */
void scheduler_destroy(struct scheduler *scheduler);

/* For callers that hold locks, or have kept their thread long enough. */
void scheduler_resume_soon(struct scheduler *scheduler, struct volume_request *request);
void scheduler_wait_until_due(struct scheduler *scheduler, struct volume_request *request);

/*
 * A turn ends whenever room may have come: after a destage, a checkpoint, a commit or a release of
 * the journal. Take the turn before trying, and no wake-up can slip in between.
 */
uint64_t scheduler_turn(struct scheduler *scheduler);
void scheduler_end_turn(struct scheduler *scheduler);
void scheduler_wait_for_turn(struct scheduler *scheduler, struct volume_request *request,
                             uint64_t turn);
/* The same for a thread that may block. It may return early. */
void scheduler_block_for_turn(struct scheduler *scheduler, uint64_t turn);

uint64_t scheduler_waits(struct scheduler *scheduler);
