/* The keeper moves the journal's tail, and logs again the old records that stand in its way. */
#pragma once

#include "cache/stage/tiers.h"

/* A timeout of 0 stands for the default. */
struct tail_keeper *tail_keeper_create(struct tiers *tiers, unsigned device_timeout_ms);
void tail_keeper_start(struct tail_keeper *keeper);
void tail_keeper_stop(struct tail_keeper *keeper);
void tail_keeper_destroy(struct tail_keeper *keeper);

/* Takes no lock that anybody holds for long, so it may be called under any. */
void tail_keeper_wake(struct tail_keeper *keeper);
/* Once it has stopped: moves the tail as far as it can go, but not past `most`. */
int tail_keeper_release(struct tail_keeper *keeper, uint64_t most);
void tail_keeper_report(struct tail_keeper *keeper, struct stats_sink *sink);
