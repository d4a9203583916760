/* Ranks of one shape on simulated disks, with a mirrored stripe log and labels kept in memory. */
#pragma once

#include "backend/rank/internal.h"
#include "sim/disks.h"
#include "tests/support/sum_keeper.h"

#define BENCH_RANKS_MAX 4
#define BENCH_DATA_OFFSET MIB
#define BENCH_MIRRORS 2

struct bench_shape {
    enum raid_level level;
    unsigned members;
    uint64_t rows;  /* on each member */
    unsigned flags; /* of the members' disks, beside SIM_DISK_USED */
    unsigned ranks; /* 0 means 1 */
};

struct bench_rank {
    struct rank *rank; /* NULL while closed */
    char names[RAID_MEMBERS_MAX][16];
    struct device *devices[RAID_MEMBERS_MAX];
    /* One member at a time can have a successor. When that takes over, the two swap names. */
    char successor_name[16];
    struct device *successor;
    struct rank_record label; /* under the bench's lock while the rank is open */
};

struct rank_bench {
    struct bench_shape shape;
    struct layout layout;
    struct sim_disks *disks;
    uint64_t identity;
    bool read_only;
    struct sum_keeper *keeper; /* optional, for the first rank; destroyed with the bench */
    _Atomic bool labels_fail;
    struct mutex lock;

    struct device *mirrors[BENCH_MIRRORS];
    struct journal_area *area;
    struct stripe_log *log;
    struct bench_rank ranks[BENCH_RANKS_MAX];
    struct rank *rank; /* the first */
};

extern const char *const bench_mirror_names[BENCH_MIRRORS];

/* It is not yet open. */
struct rank_bench *bench_create(struct bench_shape shape, uint64_t seed);
void bench_destroy(struct rank_bench *bench);
/* Creates the ranks and recovers, but does not start them. Stays closed if that fails. */
int bench_open(struct rank_bench *bench);
/* Records nothing. */
void bench_close(struct rank_bench *bench);
/* Cuts the power, closes, and turns the power on again. */
void bench_crash(struct rank_bench *bench);

/* The calls below are about the first rank, unless they take a number. */
const char *bench_disk(struct rank_bench *bench, unsigned member);
struct rank_record bench_label(struct rank_bench *bench);
enum rank_state bench_state(struct rank_bench *bench);
/* Gives a whole member a successor, on the disk `successor_name`. */
int bench_add_successor(struct rank_bench *bench, unsigned member);
/* Has the member fail, if it has not yet, and puts a blank, healthy disk in its place. */
int bench_replace(struct rank_bench *bench, unsigned member);
/* Offers the rank each failed member whose disk opens. */
int bench_resume(struct rank_bench *bench, unsigned number);
/* Starts the rank and waits for its background work. Aborts if that takes a minute. */
void bench_settle(struct rank_bench *bench);
/* Returns the number of blocks that disagreed. */
uint64_t bench_scrub(struct rank_bench *bench);

/* Version 0 is zeros. Others differ from sector to sector and from each other. */
void bench_pattern(void *data, uint64_t offset, size_t length, uint32_t version);
int bench_write(struct rank *rank, uint64_t offset, size_t length, uint32_t version,
                enum rank_piece_kind kind);
/* Whether the range, in sectors, can be read and is in that version. */
bool bench_holds(struct rank *rank, uint64_t offset, size_t length, uint32_t version);
