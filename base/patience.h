/*
 * Waking a sleeping core takes longer than much of the work that it is woken for. So a thread whose
 * last pause was short spends the next one awake, up to a limit, giving way to any other thread.
 */
#pragma once

#include "base/util.h"

/* One thread's, for one kind of pause. */
struct patience {
    uint64_t limit_ns;
    uint64_t began_ns;
    bool last_was_short;
};

/* For the whole process. Until then every thread sleeps at once. */
void patience_allow(void);

void patience_begin(struct patience *patience, uint64_t now_ns);
/* If the thread should look for work again, yields the core first. False if it should sleep. */
bool patience_lasts(const struct patience *patience);
void patience_end(struct patience *patience, uint64_t now_ns);
