/*
 * The layers count latencies from the start, which after a week hides a slow minute. This keeps
 * earlier copies of their histograms, so that what has come since can be told apart. Copies are
 * made only when somebody looks, and cost a request nothing. Any thread may call these.
 */
#pragma once

#include "base/clock.h"
#include "base/stats.h"

#define RECENT_SPAN_NS (5 * NS_PER_S)

struct recent;

struct recent *recent_create(void);
void recent_destroy(struct recent *recent);

/* Gives the samples of `whole` that have come since a look at least RECENT_SPAN_NS ago. */
void recent_take(struct recent *recent, const char *name, const struct histogram *whole,
                 uint64_t now_ns, struct histogram *part);
/* Forgets the names that no look has met since then. */
void recent_prune(struct recent *recent, uint64_t since_ns);
