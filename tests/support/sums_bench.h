/* A filled rank with a keeper of sums, and ways to damage and to look at single blocks. */
#pragma once

#include "tests/support/rank_bench.h"
#include "tests/support/sum_keeper.h"
#include "tests/support/testing.h"

struct sums_bench {
    struct rank_bench *bench;
    struct sum_keeper *keeper;
    struct rank *rank;
    uint64_t size;
    uint8_t *expected; /* the whole rank */
};

/* All of the rank is written, and has sums. */
void sums_open(struct sums_bench *sums, struct bench_shape shape);
void sums_close(struct sums_bench *sums);
/* Cuts the power, and opens the rank again. */
void sums_restart(struct sums_bench *sums);

/* Writes a precious piece, and expects it from then on if that succeeds. */
int sums_write(struct sums_bench *sums, uint64_t offset, size_t length, uint32_t version);
/* Whether the blocks can be read, with healing, and are as expected. */
bool sums_hold(struct sums_bench *sums, uint64_t offset, size_t length);
/* The number of blocks that are lost. All others must be as expected. */
size_t sums_count_lost(struct sums_bench *sums);

/* A block on a member. */
struct disk_place {
    unsigned member;
    const char *disk;
    uint64_t offset;
};

/* The block at `offset` if `other` is 0. From 1 on: its further copies, or P and Q. */
struct disk_place sums_place(struct sums_bench *sums, uint64_t offset, unsigned other);
/* Changes its last bytes, in a way of its own. A second call undoes that. */
void sums_flip(struct sums_bench *sums, struct disk_place place);
void sums_spoil(struct sums_bench *sums, struct disk_place place);
/* The member dies, and the rank notices. */
void sums_kill(struct sums_bench *sums, unsigned member);

struct rank_status sums_status(struct sums_bench *sums);
/* The members that have returned wrong data. */
uint32_t sums_blamed(struct sums_bench *sums);
