/*
 * A fetch assembles the present contents of tracks. Each sector comes from the first source that
 * has it: RAM, the journal, the id's base, the stride log, the store. It changes none of them.
 */
#pragma once

#include "cache/stage/instance.h"

struct fetch_track {
    uint64_t id;
    sector_mask wanted;
    sector_mask optional;      /* taken only if RAM has them */
    uint8_t *data;             /* TRACK_BYTES, aligned; sectors that are not `found` hold rubbish */
    struct instance *instance; /* whose RAM and log to use; may be NULL */

    int error; /* 0, -EIO, or -ENOENT for an id that is dead */
    sector_mask found;
    sector_mask modified; /* what the journal held of this id when RAM was looked at */
    bool from_rank, from_log;
};

struct fetch_work;

struct fetch {
    struct tiers *tiers;
    enum io_class class;
    struct fetch_track *tracks; /* those that adjoin on a rank should follow each other */
    size_t count;
    struct completion completion; /* may end at once; each track has its own error */

    /* The fetch's own. */
    struct fetch_work *work;
    struct store_read store_read;
    _Atomic unsigned pending;
    struct job job;
};

/* The caller holds no lock. */
void fetch_start(struct fetch *fetch);
void fetch_and_wait(struct tiers *tiers, enum io_class class, struct fetch_track *tracks,
                    size_t count);
