/*
 * Slows the guessing of CHAP secrets. Failures count for one host and one target together, so a
 * host with one wrong secret keeps its other volumes. Any thread may call these.
 */
#pragma once

#include "server/net/address.h"

#define LOCKOUT_FAILURES 10
#define LOCKOUT_PERIOD_S 60

struct lockout;

struct lockout *lockout_create(void);
void lockout_destroy(struct lockout *lockout);
void lockout_count_failure(struct lockout *lockout, const struct address *host, const char *target,
                           uint64_t now_ns);
/* From the last allowed failure until a period has passed since the first. */
bool lockout_bars(struct lockout *lockout, const struct address *host, const char *target,
                  uint64_t now_ns);
