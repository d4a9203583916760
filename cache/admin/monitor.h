/*
 * Some trouble shows only in how the layers' figures change. The monitor reads them each second,
 * and whenever somebody asks for the conditions. It feeds the tally, and its thread saves that.
 */
#pragma once

#include "cache/admin/conditions.h"

struct monitor;

struct monitor_findings {
    bool checkpoint_failing, metadata_full, metadata_unprotected;
    bool writes_refused; /* lately, and no space has been freed since */
    struct {
        bool destage_failing;
        uint64_t unrebuilt_strips, unreadable_bytes, disputed_bytes;
    } ranks[POOL_RANKS_MAX];
};

/* Once all else runs. */
struct monitor *monitor_start(struct storage *storage);
/*
 * After storage_interrupt(), and while all else still runs. Frees the monitor. With `save`, the
 * last errors are appended to the journal.
 */
void monitor_stop(struct monitor *monitor, bool save);

/* Never waits for a device. */
void monitor_look(struct monitor *monitor, struct monitor_findings *findings);
struct tally *monitor_tally(struct monitor *monitor);
