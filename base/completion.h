/* How every asynchronous operation tells of its end. */
#pragma once

#include "base/lock.h"

/*
 * A member of the operation's own structure, which `done` finds with container_of(). The caller
 * sets `done` and `context`. `done` runs once, on any thread, with no brief lock held. It may start
 * more work, but must not wait. From that call on the structure is the caller's again.
 */
struct completion {
    void (*done)(struct completion *completion);
    void *context;
    int error; /* 0 or a negative errno */
};

static inline void completion_finish(struct completion *completion, int error)
{
    completion->error = error;
    completion->done(completion);
}

/* Lets one thread wait for several operations, and keeps the first error among them. */
struct latch {
    struct mutex lock;
    struct condition opened;
    unsigned pending;
    int error;
};

void latch_init(struct latch *latch);
/* Sets `done` and `context`, so that the latch stays shut until that operation has ended. */
void latch_expect(struct latch *latch, struct completion *completion);
/* Waits for all that it expects, destroys the latch, and returns the first error. */
int latch_finish(struct latch *latch);
