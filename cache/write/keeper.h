/* The keeper moves the journal's tail, and logs again the old records that stand in its way. */
#pragma once

#include "cache/internal.h"

struct keeper *keeper_create(struct storage *storage);
void keeper_start(struct keeper *keeper);
void keeper_stop(struct keeper *keeper);
void keeper_destroy(struct keeper *keeper);

/* Takes no lock that anybody holds for long, so it may be called under any. */
void keeper_wake(struct keeper *keeper);
/* Once it has stopped: moves the tail as far as it can go, but not past `most`. */
int keeper_release(struct keeper *keeper, uint64_t most);
void keeper_report(struct keeper *keeper, struct stats_sink *sink);
