/* The simulated disks of one run, and the configuration of a pool on them. */
#pragma once

#include "cache/storage.h"
#include "replay/play.h"
#include "sim/disks.h"

#define HARDWARE_CACHE_NAME "default"
#define HARDWARE_JOURNAL_NAME "journal"

struct hardware {
    struct sim_disks *disks;
    struct storage_config config;

    /* What `config` points to. */
    struct rank_config rank;
    struct log_config log;
    struct cache_config cache;
    struct setting cache_settings[POLICY_KIND_COUNT + 2], journal_settings[POLICY_KIND_COUNT + 1];
    char ram[24], modified_limit[24];
};

/* `hardware` must stay where it is. */
void hardware_init(struct hardware *hardware, const struct play_setup *setup, uint64_t span_bytes);
void hardware_destroy(struct hardware *hardware);
/* What the members have done since the disks' counters were reset. */
void hardware_get_work(const struct hardware *hardware, struct hdd_work *reads,
                       struct hdd_work *writes);

/* One disk with no cache needs no pool. */
static inline bool hardware_is_bare(const struct play_setup *setup)
{
    return setup->uncached && setup->members == 1;
}
