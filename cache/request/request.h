/*
 * A request on its way. It moves through fixed steps, each of which can be tried again, so one that
 * must wait is simply put aside and advanced later by the scheduler's thread.
 */
#pragma once

#include "cache/internal.h"

enum request_step {
    STEP_PACE,    /* wait for the volume's limits */
    STEP_WORK,    /* read, or put the data in the write cache */
    STEP_THROUGH, /* wait for the destage, on a write-through volume */
    STEP_SYNC,    /* wait for the journal */
    STEP_SLOW,    /* hold the answer back, while the write cache is nearly full */
    STEP_ANSWER,
};

struct request_state {
    struct journal_waiter waiter; /* its link also serves for every other wait */
    struct volume *volume;
    uint64_t cursor; /* the offset that the step has reached */
    uint64_t began_ns, due_ns;
    _Atomic unsigned pending; /* of a read: tracks that it waits for, and one while it starts */
    _Atomic int error;
    enum request_step step;
    bool waited_for_space; /* it has had its turn in the queue for space */
    bool last_chance;      /* no more space will come back */
};

_Static_assert(sizeof(struct request_state) <= sizeof((struct volume_request *)0)->state,
               "the state must fit");

static inline struct request_state *request_state(struct volume_request *request)
{
    return (struct request_state *)(void *)request->state;
}

static inline struct volume_request *request_of_link(struct list *link)
{
    return container_of(container_of(link, struct request_state, waiter.link),
                        struct volume_request, state);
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

/* Advances a request that waited, and answers it if that finishes it. The caller holds no lock. */
void request_resume(struct volume_request *request);
/* The same, for a step that has ended with `error` meanwhile. */
void request_end_step(struct volume_request *request, int error);

/* The work of each operation. */
int read_work(struct volume_request *request);
int prefetch_work(struct volume_request *request);
int write_work(struct volume_request *request);
int write_through_work(struct volume_request *request);

/* Submits a request of the cache's own and waits for it. It may reach past the volume's size. */
int request_perform(struct volume *volume, struct volume_request *request);
