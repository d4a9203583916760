/* What `strided init` is asked to make. */
#pragma once

#include <stdio.h>

#include "backend/rank/raid.h"

#define INIT_HOSTS_MAX 16

struct init_plan {
    const char *folder;
    enum raid_level level;
    uint64_t disk_count, disk_bytes, ssd_bytes, journal_bytes, ram_bytes;
    const char *volume;
    uint64_t volume_bytes;
    const char *nbd, *control, *iscsi; /* `iscsi` may be NULL */
    const char *runtime_dir;           /* or NULL */
    bool tls;
    const char *hosts[INIT_HOSTS_MAX];
    size_t host_count;
};

/* Makes the pool, or leaves the folder as it was. */
int init_make_pool(const struct init_plan *plan, struct error *error);
