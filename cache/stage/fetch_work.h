/* What the steps of a fetch share: fetch_plan.c chooses the sources, and fetch.c reads them. */
#pragma once

#include "cache/modified/write_cache.h"
#include "cache/stage/fetch.h"

/* The sectors to take from one journal record. */
struct record_part {
    sector_mask sectors;
    uint64_t position;
    struct sector_run record;
};

struct fetch_work {
    struct fetch *fetch;
    struct fetch_track *track;
    bool settled;

    /* From RAM and the journal. They wait in `overlay` if reads from below could hit them. */
    sector_mask upper;
    uint8_t *overlay;
    struct record_part *parts;
    unsigned part_count, parts_read;
    struct journal_read journal_read;
    int journal_error;

    /* From the first id down the chain of bases that is written. */
    uint64_t bottom_id;
    struct track_place bottom;
    uint16_t log_segments;
    bool distrusts_log;
    struct stride_read log_read;
    struct store_read_track stored; /* if the track is `from_rank` */
};

/* Takes what RAM has, and decides where the rest is. Needs the catalog's read lock. */
void fetch_plan_track(struct fetch_work *work);
/* True if the track still rests on the place that was planned. Needs the catalog's read lock. */
bool fetch_plan_holds(const struct fetch_work *work);
