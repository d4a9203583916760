/* Checks the rules that lock.h states. Each call aborts on a breach. */
#pragma once

#include "base/lock.h"

/* Before the calling thread takes the lock. `class` is NULL for a static mutex. */
void lock_rules_take(const void *lock, struct lock_class *class, bool shared);
void lock_rules_release(const void *lock);
