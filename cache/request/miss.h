/*
 * The parts of a request that wait for stages. The request goes on when the last has ended:
 *
 *     misses_begin(request, count, then);
 *     miss_stage(...);                      `count` times, each with its own index
 *     stage_launch(&builder);
 *     return misses_await(request);
 */
#pragma once

#include "cache/request/hit.h"
#include "cache/request/request.h"
#include "cache/stage/stage.h"

/* How a stage that a miss causes should go about it. */
struct miss_plan {
    bool whole_track;
    uint8_t guess;
    enum arrival arrival;
};

/* `then` is as for request_prepare_wait(). */
void misses_begin(struct volume_request *request, unsigned count,
                  void (*then)(struct completion *completion));
/* Brings the part into RAM, and into the buffer of a read. The caller holds no lock. */
void miss_stage(struct volume_request *request, unsigned index, struct track_part part,
                struct stage_builder *builder, struct miss_plan plan);
/* REQUEST_WAITS, or the result if all have ended already; `then` does not run in that case. */
int misses_await(struct volume_request *request);
/* From any thread, at any point of a request's life. Its own waiter is cancelled. */
void misses_cancel(struct volume_request *request);

/* For stages of that volume's tracks. */
void stage_builder_init_for(struct stage_builder *builder, struct volume *volume,
                            enum io_class class, size_t expected_tracks);
