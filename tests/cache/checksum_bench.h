/* The live bench on a bare disk, with the sums of its volume in the table's pages. */
#pragma once

#include "backend/map/geometry.h"
#include "backend/pool/topology.h"
#include "tests/cache/live_bench.h"

#define OLD PATTERN
#define NEW 4

static inline struct rank *the_rank(void)
{
    return pool_rank(storage_pool(bench->storage), 0);
}

static inline void write_pattern(uint64_t offset, uint64_t length, uint64_t pattern)
{
    assert_int_equal(named_write(bench, "vol", offset, length, pattern), 0);
}

static inline void expect(uint64_t offset, uint64_t length, uint64_t pattern, int result)
{
    assert_int_equal(named_compare(bench, "vol", offset, length, pattern), result);
}

static inline uint64_t figure(const char *name)
{
    return storage_bench_figure(bench, "pool", name);
}

/* Any write now folds all recent sums, so that they are in the table's pages. */
static inline int set_up(void **state)
{
    launch(state);
    bench->config.sums_limits.recent_bytes = 1;
    storage_bench_restart(bench);
    write_range(0, SEGMENT_BYTES);
    storage_bench_go_cold(bench);
    settle();
    storage_bench_restart(bench);
    return 0;
}

static inline uint64_t place_of(uint64_t offset)
{
    return find_on_disk("d0", offset);
}

static inline void flip_bit(uint64_t place)
{
    uint8_t byte;
    sim_disk_peek(bench->disks, "d0", place, &byte, 1);
    byte ^= 0x40;
    sim_disk_poke(bench->disks, "d0", place, &byte, 1);
}

static inline void await_background_work(void)
{
    AUTO_FREE struct pool_status *status = must_calloc(1, sizeof *status);
    for (status->busy = true; status->busy; settle())
        pool_get_status(storage_pool(bench->storage), status);
}

static inline uint64_t place_of_page(uint64_t offset, unsigned copy)
{
    uint64_t page = (place_of(offset) - DATA_OFFSET) / (4 * MIB);
    return DATA_OFFSET + geometry_table_offset(the_rank(), copy) + page * SEGMENT_BYTES;
}

#define TEST(function) cmocka_unit_test_setup_teardown(function, set_up, finish)
