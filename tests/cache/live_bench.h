/*
 * A cold volume "vol" full of PATTERN, in virtual time. The test's thread keeps the processor until
 * it waits, so each run is the same, and a sleep lets all others do what they can.
 */
#pragma once

#include <string.h>

#include "base/clock.h"
#include "base/memory.h"
#include "base/thread.h"
#include "sim/scheduler.h"
#include "tests/support/storage_bench.h"

#define VOLUME_BYTES (32 * MIB)
#define VOLUME_TRACKS (VOLUME_BYTES / TRACK_BYTES)
#define PATTERN 2
#define PATIENCE_NS (60 * NS_PER_S)

static struct storage_bench *bench;

static inline void launch_with(struct storage_shape shape)
{
    bench = storage_bench_launch(shape, test_seed());
    named_create(bench, "vol", VOLUME_BYTES, NO_SETTINGS);
    assert_int_equal(named_write(bench, "vol", 0, VOLUME_BYTES, PATTERN), 0);
    storage_bench_go_cold(bench);
    storage_bench_restart(bench);
}

/* Filling the volume is most of a test's time, so it is done once. */
static inline int launch(void **state)
{
    static struct sim_image *ssd, *member;
    const struct storage_shape shape = {.level = RAID_JBOD};

    (void)state;
    if (!ssd) {
        launch_with(shape);
        storage_bench_stop(bench);
        ssd = sim_disk_save(bench->disks, "ssd");
        member = sim_disk_save(bench->disks, "d0");
        storage_bench_destroy(bench);
    }
    bench = storage_bench_launch(shape, test_seed());
    storage_bench_stop(bench);
    storage_bench_crash(bench, true); /* for an empty runtime folder */
    sim_disk_restore(bench->disks, "ssd", ssd);
    sim_disk_restore(bench->disks, "d0", member);
    storage_bench_start(bench);
    return 0;
}

static inline int finish(void **state)
{
    (void)state;
    /* A test that failed may have left one stalled. */
    sim_disk_heal(bench->disks, "ssd");
    for (unsigned rank = 0; rank < bench->config.pool.rank_count; rank++)
        for (unsigned member = 0; member < bench->ranks[rank].devices.count; member++)
            sim_disk_heal(bench->disks, bench->ranks[rank].devices.paths[member]);
    storage_bench_finish(bench);
    return 0;
}

#define LIVE_TEST(test) cmocka_unit_test_setup_teardown(test, launch, finish)
/* For a test that calls launch_with(). */
#define SHAPED_TEST(test) cmocka_unit_test_teardown(test, finish)
#define run_in_virtual_time(tests)                                                                 \
    (sim_begin(&(struct sim_options){.seed = test_seed()}),                                        \
     cmocka_run_group_tests(tests, NULL, NULL))

static inline void settle(void)
{
    thread_sleep(NS_PER_MS);
}

static inline void give_timing(const char *disk, struct sim_timing timing)
{
    storage_bench_stop(bench);
    sim_disk_set_timing(bench->disks, disk, &timing);
    storage_bench_start(bench);
}

static inline void set_cache(const char *key, const char *value)
{
    assert_works(bench, storage_set_cache(bench->storage, "default", SETTINGS({key, value}), NULL,
                                          false, &bench->error));
}

static inline void drain(void)
{
    assert_works(bench, storage_drain(bench->storage, &bench->error));
}

static inline uint64_t cache_figure(const char *name)
{
    return storage_bench_figure(bench, "cache", name);
}

static inline uint64_t rank_figure(const char *name)
{
    return storage_bench_figure(bench, "rank", name);
}

static inline void await_figure(const char *kind, const char *name, uint64_t least)
{
    uint64_t deadline_ns = clock_now_ns() + PATIENCE_NS;
    while (storage_bench_figure(bench, kind, name) < least) {
        if (clock_now_ns() > deadline_ns)
            fail_msg("%s.%s stays too low", kind, name);
        settle();
    }
}

static inline void read_range(uint64_t offset, uint64_t length)
{
    assert_int_equal(named_compare(bench, "vol", offset, length, PATTERN), 0);
}

static inline void write_range(uint64_t offset, uint64_t length)
{
    assert_int_equal(named_write(bench, "vol", offset, length, PATTERN), 0);
}

/* Where on the disk the first sector of that track of a PATTERN lies. */
static inline uint64_t find_on_disk(const char *disk, uint64_t offset)
{
    uint8_t wanted[SECTOR_BYTES], found[SECTOR_BYTES];
    uint64_t at = 0;

    pattern_paint(wanted, offset, SECTOR_BYTES, PATTERN, TEXTURE_NOISE);
    do {
        assert_true((at += SEGMENT_BYTES) < 256 * MIB);
        sim_disk_peek(bench->disks, disk, at, found, SECTOR_BYTES);
    } while (memcmp(wanted, found, SECTOR_BYTES) != 0);
    return at;
}

/* A request that goes on while the test does something else. */
struct pending {
    struct volume_request request;
    struct volume *volume;
    bool is_done;
};

static inline void note_done(struct volume_request *request)
{
    container_of(request, struct pending, request)->is_done = true;
}

/* Returns once it has got as far as it can. A write writes zeros. */
static inline struct pending *start_request(enum volume_operation operation, unsigned flags,
                                            uint64_t offset, uint64_t length)
{
    struct pending *pending = must_calloc(1, sizeof *pending);
    pending->volume = named_open(bench, "vol");
    pending->request = (struct volume_request){
        operation,        flags, offset, length, memset(must_alloc_aligned(length + 1), 0, length),
        .done = note_done};
    pending->is_done = volume_submit(pending->volume, &pending->request);
    settle();
    return pending;
}

static inline void finish_request(struct pending *pending)
{
    for (uint64_t deadline_ns = clock_now_ns() + PATIENCE_NS; !pending->is_done; settle())
        assert_true(clock_now_ns() < deadline_ns);
    assert_int_equal(pending->request.error, 0);
    volume_close(pending->volume);
    free(pending->request.data);
    free(pending);
}
