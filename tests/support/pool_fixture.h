/* A pool on simulated disks, with no cache above it. Whatever goes wrong fails the cmocka test. */
#pragma once

#include "backend/pool/pool.h"
#include "sim/disks.h"
#include "tests/support/testing.h"

#define BENCH_SSD_BYTES (40 * MIB)
#define BENCH_HDD_BYTES (20 * MIB)
/* What pool_bench_write() fills at the start of a rank: whole stripes of any shape used here. */
#define BENCH_DATA_BYTES (6ULL * TRACK_BYTES)

/* Has the disks j0 to j2 and s0 to s2 (SSDs), and d0 to d7. */
struct pool_bench {
    struct sim_disks *disks;
    struct pool_config config;
    struct rank_config ranks[2];
    struct log_config logs[2];
    struct pool *pool;
    struct error error;
    _Atomic unsigned events[POOL_EVENT_SCRUB_FINISHED + 1];
};

/* Lists of devices are names between spaces. The rank is "r0". Nothing is formatted yet. */
struct pool_bench *pool_bench_create(uint64_t seed, const char *journal, enum raid_level level,
                                     const char *members);
/* The same, formatted and started. */
struct pool_bench *pool_bench_launch(const char *journal, enum raid_level level,
                                     const char *members);
void pool_bench_destroy(struct pool_bench *bench);
/* Empties `list` first. */
void pool_bench_list(struct path_list *list, const char *names);

void pool_bench_format(struct pool_bench *bench);
/* Opens the pool, marks the data of pool_bench_write() as in use, and starts it. */
int pool_bench_try_start(struct pool_bench *bench, unsigned flags);
void pool_bench_start(struct pool_bench *bench);
void pool_bench_stop(struct pool_bench *bench, bool drained);
/* Cuts the power, and brings it back. */
void pool_bench_crash(struct pool_bench *bench);
void pool_bench_wait(struct pool_bench *bench);

/* On the first rank. The read gives the one byte that fills the data, or a negative errno. */
int pool_bench_write(struct pool_bench *bench, uint8_t byte);
int pool_bench_read(struct pool_bench *bench);
/* The same for the one segment of the journal area. */
int pool_bench_write_journal(struct pool_bench *bench, uint8_t byte);
int pool_bench_read_journal(struct pool_bench *bench, unsigned mirror);

/* A letter for each: 'o' if sound, 'r' if being rebuilt, 'x' if failed. Good until the next call.
 */
const char *pool_bench_members(struct pool_bench *bench);
const char *pool_bench_mirrors(struct pool_bench *bench);

void pool_bench_check(struct pool_bench *bench, int code, const char *words, const char *file,
                      int line);
#define assert_done(bench, code) pool_bench_check(bench, code, NULL, __FILE__, __LINE__)
/* The call failed, and the bench's error has these words. */
#define assert_refused(bench, code, words) pool_bench_check(bench, code, words, __FILE__, __LINE__)
