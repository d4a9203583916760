#include "base/completion.h"

#include <assert.h>

void latch_init(struct latch *latch)
{
    mutex_init(&latch->lock);
    condition_init(&latch->opened);
    latch->pending = 0;
    latch->error = 0;
}

static void count_down(struct completion *completion)
{
    struct latch *latch = completion->context;
    completion->context = NULL; /* the latch usually dies before the operation's structure */

    SCOPED_LOCK(&latch->lock);
    assert(latch->pending > 0);
    if (!latch->error)
        latch->error = completion->error;
    if (--latch->pending == 0)
        condition_signal(&latch->opened);
}

void latch_expect(struct latch *latch, struct completion *completion)
{
    *completion = (struct completion){.done = count_down, .context = latch};
    SCOPED_LOCK(&latch->lock);
    latch->pending++;
}

int latch_finish(struct latch *latch)
{
    assert_may_block();
    mutex_lock(&latch->lock);
    while (latch->pending)
        condition_wait(&latch->opened, &latch->lock);
    mutex_unlock(&latch->lock);
    condition_destroy(&latch->opened);
    mutex_destroy(&latch->lock);
    return latch->error;
}
