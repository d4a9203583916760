/* The whole storage on simulated disks, with tiers so small that every path runs. */
#pragma once

#include "cache/storage.h"
#include "sim/disks.h"
#include "tests/support/testing.h"

/* The members are "d0", "d1" and so on, through all ranks. The journal and the log share "ssd". */
struct storage_shape {
    enum raid_level level;
    unsigned members, ranks; /* 0 is 1 */
    uint64_t member_bytes;   /* 0 is 256 MiB */
    unsigned disk_flags;
    bool mirrored_journal; /* on "ssd2" as well */
    bool no_log;
};

struct storage_bench {
    struct storage_shape shape;
    uint64_t seed;
    struct sim_disks *disks;
    struct storage_config config;
    struct rank_config ranks[2];
    struct log_config log;
    struct cache_config caches[2]; /* "default" and "other", which has no log */
    struct setting cache_setting;
    struct storage *storage;
    struct error error;
};

#define SETTINGS(...)                                                                              \
    ((struct setting_list){(const struct setting[]){__VA_ARGS__},                                  \
                           ARRAY_LENGTH(((const struct setting[]){__VA_ARGS__}))})
#define NO_SETTINGS ((struct setting_list){NULL, 0})

/* Formatted and started. */
struct storage_bench *storage_bench_launch(struct storage_shape shape, uint64_t seed);
void storage_bench_destroy(struct storage_bench *bench);
int storage_bench_try_start(struct storage_bench *bench, unsigned flags);
void storage_bench_start(struct storage_bench *bench);
void storage_bench_stop(struct storage_bench *bench);
/* A power cut or a kill, unless the disks have had one already. The power is back afterwards. */
void storage_bench_crash(struct storage_bench *bench, bool power_lost);
/* The pool is stopped. */
void storage_bench_check(struct storage_bench *bench);
/* Stops, checks and starts. */
void storage_bench_restart(struct storage_bench *bench);
/* Stops, checks and destroys. */
void storage_bench_finish(struct storage_bench *bench);

/* Drains, and empties RAM and the stride log. */
void storage_bench_go_cold(struct storage_bench *bench);
/* A figure of the first object of that kind, such as ("journal", "commits"). */
uint64_t storage_bench_figure(struct storage_bench *bench, const char *kind, const char *name);
struct storage_status storage_bench_status(struct storage_bench *bench);

void storage_bench_expect(struct storage_bench *bench, int result, int expected, const char *words,
                          const char *file, int line);
#define assert_works(bench, result) storage_bench_expect(bench, result, 0, "", __FILE__, __LINE__)
/* The call gave that errno, and the bench's error has these words. */
#define assert_fails(bench, result, code, words)                                                   \
    storage_bench_expect(bench, result, -(code), words, __FILE__, __LINE__)

/* Submits and waits. */
int volume_perform(struct volume *volume, enum volume_operation operation, unsigned flags,
                   uint64_t offset, uint64_t length, void *data);
/* As the servers do: pinned if it can be. */
int volume_read_as_server(struct volume *volume, uint64_t offset, size_t length, uint8_t *data);

/* What the sectors of a pattern hold depends on where they are. Pattern 0 is zeros. */
enum texture {
    TEXTURE_NOISE,
    TEXTURE_PLAIN, /* shrinks to about a quarter */
};

void pattern_paint(uint8_t *data, uint64_t offset, size_t length, uint64_t pattern,
                   enum texture texture);

struct volume *named_open(struct storage_bench *bench, const char *name);
/* These open the volume for the call. Ranges are whole sectors. Odd patterns are plain. */
void named_create(struct storage_bench *bench, const char *name, uint64_t size_bytes,
                  struct setting_list settings);
int named_write(struct storage_bench *bench, const char *name, uint64_t offset, uint64_t length,
                uint64_t pattern);
int named_zero(struct storage_bench *bench, const char *name, uint64_t offset, uint64_t length,
               unsigned flags);
int named_flush(struct storage_bench *bench, const char *name);
/* 0, the read's error, or -EILSEQ if the range holds something else. */
int named_compare(struct storage_bench *bench, const char *name, uint64_t offset, uint64_t length,
                  uint64_t pattern);
int named_snapshot(struct storage_bench *bench, const char *name, const char *snapshot);
struct volume_status named_status(struct storage_bench *bench, const char *name);
