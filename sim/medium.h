/* What one simulated disk stores, and what of it is still volatile. It has no lock. */
#pragma once

#include "base/random.h"
#include "base/table.h"

struct sim_medium {
    unsigned sector_bytes;
    uint64_t noise;       /* if not 0, the seed of what was there before */
    bool is_thin;         /* zeros on a page never written leave it so; only without noise */
    struct table places;  /* by page number */
    struct sim_undo *log; /* of volatile writes, oldest first */
    size_t log_count, log_capacity;
    uint64_t write_serial;
};

void sim_medium_init(struct sim_medium *medium, unsigned sector_bytes, uint64_t noise);
void sim_medium_destroy(struct sim_medium *medium);
/* `to` must be new. The copy has nothing volatile. */
void sim_medium_copy(struct sim_medium *to, const struct sim_medium *from);

void sim_medium_read(const struct sim_medium *medium, uint64_t offset, void *data, size_t length);
/* NULL `data` writes zeros. */
void sim_medium_write(struct sim_medium *medium, uint64_t offset, const void *data, size_t length,
                      bool durable);
bool sim_medium_is_allocated(const struct sim_medium *medium, uint64_t offset, uint64_t length);
/* Makes durable the writes whose `write_serial` was at most that. */
void sim_medium_flush(struct sim_medium *medium, uint64_t write_serial);
/* Keeps, loses or tears each volatile write. */
void sim_medium_lose_power(struct sim_medium *medium, struct prng *prng);

void sim_medium_add_bad(struct sim_medium *medium, uint64_t offset, uint64_t length);
void sim_medium_clear_bad(struct sim_medium *medium);
bool sim_medium_is_bad(const struct sim_medium *medium, uint64_t offset, uint64_t length);
uint64_t sim_medium_rot(struct sim_medium *medium, uint64_t offset, uint64_t length,
                        unsigned percent, struct prng *prng);
