/*
 * A request on its way. It moves through fixed steps, each of which can be tried again. One that
 * must wait puts its waiter in a queue, and goes on from that waiter's completion. So cancelling
 * is the same everywhere: take the waiter out, and complete it.
 */
#pragma once

#include "cache/internal.h"

enum request_step {
    STEP_ORDER,   /* wait for older writes that overlap it */
    STEP_PACE,    /* wait for the volume's limits */
    STEP_WORK,    /* read, or put the data in the write cache */
    STEP_THROUGH, /* wait for the destage, on a write-through volume */
    STEP_SYNC,    /* wait for the journal */
    STEP_SAVE,    /* wait for a checkpoint, on a write-through volume */
    STEP_SLOW,    /* hold the answer back, while the write cache is nearly full */
    STEP_ANSWER,
};

struct request_state {
    struct waiter waiter;
    struct volume *volume;
    struct volume_claim claim; /* of a write: listed from its first wait to the end of its work */
    uint64_t cursor;           /* the offset that the step has reached */
    uint64_t began_ns;
    uint64_t answer_ns;        /* the throttle holds the answer back until then */
    uint64_t through_position; /* of the journal, once its data was in */

    /* While it waits for stages. Its own waiter is in no queue then. */
    struct stage_waiter *misses; /* the context of each one's completion is the request */
    unsigned miss_count;
    _Atomic unsigned holds; /* on `misses`: one for each, and one for whoever walks them */
    _Atomic int miss_error;

    enum request_step step;
    uint8_t lacking_first,
        lacking_count; /* sectors of the cursor's track that a write must stage */
    bool is_own;       /* the cache's, so no limit applies */
    bool waited_for_limits;
    bool waited_for_space; /* it has been through the queue for space */
    bool last_chance;      /* no more space will come back */
};

_Static_assert(sizeof(struct request_state) <= sizeof((struct volume_request *)0)->state,
               "the state must fit");

static inline struct request_state *request_state(struct volume_request *request)
{
    return (struct request_state *)(void *)request->state;
}

static inline uint64_t request_end(const struct volume_request *request)
{
    return request->offset + request->length;
}

/*
 * A step returns 0, a failure, or this: the request is waiting somewhere and may already belong to
 * another thread, so it must not be touched.
 */
#define REQUEST_WAITS (-EINPROGRESS)

/* Readies the request for a wait, after which `then` runs. Its context is the request. */
struct waiter *request_prepare_wait(struct volume_request *request,
                                    void (*then)(struct completion *completion));
/* Has the step repeated once there may be room. `seen` is as for scheduler_wait_for_room(). */
int request_wait_for_room(struct volume_request *request, uint64_t seen);
/* Two ways to go on after a wait. If that ended with an error, both fail the request. */
void request_repeat_step(struct completion *completion);
void request_end_step(struct completion *completion);

/* The work of each operation. */
int read_work(struct volume_request *request);
int prefetch_work(struct volume_request *request);
int write_work(struct volume_request *request);
int write_through_work(struct volume_request *request);
int save_maps_work(struct volume_request *request);

/* Submits a request of the cache's own and waits for it. It may reach past the volume's size. */
int request_perform(struct volume *volume, struct volume_request *request);
