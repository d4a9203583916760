/* A catalog on simulated disks, over a journal whose tail moves only when a test says so. */
#pragma once

#include "backend/map/catalog.h"
#include "base/random.h"
#include "tests/support/pool_fixture.h"

struct catalog_bench {
    struct pool_bench *pool;
    char *folder, *buffer_path;
    struct journal *journal;
    struct catalog *catalog;
    struct prng prng;
};

extern const struct catalog_hooks catalog_bench_hooks;

/* The members are "a" and "b", of `disk_bytes` each: one rank of both, or one of each. */
struct catalog_bench *catalog_bench_launch(enum raid_level level, unsigned ranks,
                                           uint64_t disk_bytes);
void catalog_bench_destroy(struct catalog_bench *bench);
/* Loads, replays, verifies and starts. Checkpoints then come only when the test asks. */
int catalog_bench_try_start(struct catalog_bench *bench);
/* The journal is durable first. */
void catalog_bench_crash(struct catalog_bench *bench);
/* Afterwards only the ranks know the state. */
void catalog_bench_checkpoint(struct catalog_bench *bench);
/* What a write and its destage do to a live id. False if there is no room. */
bool catalog_bench_destage(struct catalog_bench *bench, uint64_t id, uint32_t stored_bytes);
/* Frees all that deletions, rollbacks and shrinks have left. Returns the number of slices. */
unsigned catalog_bench_free_maps(struct catalog_bench *bench);
