/* Keeps one rank's sums in RAM, as the store does on disk. It outlives crashes of the rank. */
#pragma once

#include "backend/rank/rank.h"
#include "base/thread.h"

struct kept_block {
    uint32_t sum;
    bool is_dead;         /* nobody needs it */
    uint8_t changing;     /* the sectors that were announced since the last put() */
    uint32_t sum_of_rest; /* of the other sectors */
    bool lost, disputed;  /* as noted */
};

struct sum_keeper {
    struct mutex lock; /* guards the rest while the rank may call */
    struct kept_block *blocks;
    size_t count;
    uint64_t gets, announcements, puts, fills, damage_notes; /* calls */
    uint64_t filled_end;
    uint64_t refused_announcement; /* the call of this number gives -EAGAIN */
    unsigned fills_to_refuse;
    /* If set, each call that may block first searches this rank's first block, as for a table. */
    struct rank *table_rank;
};

struct sum_keeper *sum_keeper_create(uint64_t size_bytes);
void sum_keeper_destroy(struct sum_keeper *keeper);
struct rank_sums sum_keeper_callbacks(struct sum_keeper *keeper);

static inline struct kept_block *kept_block(struct sum_keeper *keeper, uint64_t offset)
{
    return &keeper->blocks[offset / SEGMENT_BYTES];
}

/* The blocks have no sums from now on, and are dead or not. */
void sum_keeper_forget(struct sum_keeper *keeper, uint64_t offset, uint64_t length, bool are_dead);
/* Gives the announced blocks the sums of `data`, which is the whole rank. */
void sum_keeper_settle(struct sum_keeper *keeper, const uint8_t *data);
/* Whether a reader may take these contents. */
bool sum_keeper_accepts(struct sum_keeper *keeper, uint64_t offset, const void *block);
/* Reads as the store does: plainly, and with healing if that fails or is not accepted. */
int sum_keeper_read(struct sum_keeper *keeper, struct rank *rank, uint64_t offset, void *data,
                    size_t length);
