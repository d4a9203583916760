/* Traces on the engine and its simulated disks, and what each mechanism gains there. */
#include <stdlib.h>
#include <string.h>

#include "base/clock.h"
#include "replay/runs.h"
#include "replay/workloads.h"
#include "tests/support/testing.h"

static struct trace trace;
static struct error error;
static struct play_setup setup;

static void start(void)
{
    trace_free(&trace);
    setup = PLAY_ON_ONE_HDD;
    setup.ram_bytes = setup.journal_bytes = 16 * MIB;
    setup.depth = 1;
}

static void add(uint64_t time_us, bool is_write, uint64_t offset, uint32_t length)
{
    struct trace_request request = {time_us, offset, length, is_write};
    assert_int_equal(trace_append(&trace, request, &error), 0);
}

static struct play_result run(void)
{
    struct play_result result;
    struct progress progress;
    progress_init(&progress, false);
    assert_int_equal(trace_pack(&trace, 16 * MIB, &error), 0);
    if (runs_play(&trace, &setup, 1, &progress, &result, &error))
        fail_msg("%s", error.text);
    assert_int_equal(result.reads + result.writes, trace.count);
    assert_int_equal(result.ram_bytes + result.journal_bytes + result.log_bytes + result.disk_bytes,
                     result.read_bytes);
    return result;
}

static void the_disk_streams_at_its_rate_and_pays_a_turn_to_go_back(void **state)
{
    (void)state;
    start();
    setup.uncached = true;
    for (uint64_t i = 0; i < 180; i++)
        add(0, false, i * MIB, MIB);
    assert_in_range(run().disk_reads.busy_ns, NS_PER_S - NS_PER_US, NS_PER_S);
    add(0, false, 179 * MIB + MIB / 2, MIB / 2);
    assert_in_range(run().disk_reads.busy_ns / NS_PER_US, 1008332, 1008333);
    setup.hdd = (struct sim_timing){.rpm = 15000, .bytes_per_s = 360 * MIB};
    assert_in_range(run().disk_reads.busy_ns / NS_PER_US, 503999, 504000);
}

static void an_idle_disk_begins_the_first_command_and_reorders_the_rest(void **state)
{
    (void)state;
    start();
    setup.uncached = true;
    add(0, false, 256 * KIB, 256 * KIB);
    add(0, false, 0, 256 * KIB);
    uint64_t in_order_ns = run().disk_reads.busy_ns;
    setup.depth = 3;
    assert_int_equal(run().disk_reads.busy_ns, in_order_ns);

    /* This one follows the first, and on the way to the second it costs nothing. */
    add(0, false, 512 * KIB, 256 * KIB);
    assert_in_range(run().disk_reads.busy_ns, in_order_ns - NS_PER_US, in_order_ns + NS_PER_US);
}

static void each_tier_gets_its_hits(void **state)
{
    (void)state;
    start();
    setup.ram_bytes = 4 * MIB;
    setup.log_bytes = 64 * MIB;
    setup.policies.variants[POLICY_STAGE_SIZE] = STAGE_SIZE_DEMAND;
    for (unsigned pass = 0; pass < 2; pass++)
        for (uint64_t i = 0; i < 256; i++)
            add(0, false, i * MIB, TRACK_BYTES);
    add(0, false, 255 * MIB, SECTOR_BYTES);
    struct play_result result = run();
    assert_int_equal(result.disk_reads.bytes, 16 * MIB);
    assert_int_equal(result.log_bytes, 16 * MIB);
    assert_int_equal(result.ram_bytes, SECTOR_BYTES);
    assert_in_range(result.log_written_bytes, 15 * MIB, 17 * MIB);
}

static void modified_data_that_has_left_ram_is_read_from_the_journal(void **state)
{
    (void)state;
    start();
    setup.ram_bytes = 4 * MIB;
    setup.journal_bytes = 64 * MIB;
    for (uint64_t i = 0; i < 128; i++)
        add(0, true, i * MIB, TRACK_BYTES);
    add(0, false, 0, SEGMENT_BYTES);
    struct play_result result = run();
    assert_int_equal(result.journal_bytes, SEGMENT_BYTES);
    assert_int_equal(result.disk_reads.commands, 0);
    assert_in_range(result.journal_written_bytes, 8 * MIB, 9 * MIB);
}

static void what_is_prestaged_past_the_end_of_a_stream_is_wasted(void **state)
{
    (void)state;
    start();
    setup.policies.variants[POLICY_STAGE_SIZE] = STAGE_SIZE_DEMAND;
    for (uint64_t i = 0; i < 64; i++)
        add(0, false, i * TRACK_BYTES, TRACK_BYTES);
    struct play_result result = run();
    assert_in_range(result.wasted_prestage_bytes, TRACK_BYTES, 2 * MIB);
    assert_int_equal(result.disk_reads.bytes, 4 * MIB + result.wasted_prestage_bytes);
    assert_in_range(result.prestaged_bytes - result.wasted_prestage_bytes, 2 * MIB, 3 * MIB);
}

static void small_writes_cost_each_level_its_price(void **state)
{
    static const struct {
        enum raid_level level;
        unsigned members, reads, writes;
    } prices[] = {{RAID_JBOD, 1, 0, 1}, {RAID_0, 3, 0, 1}, {RAID_1, 3, 0, 3},
                  {RAID_10, 4, 0, 2},   {RAID_5, 6, 2, 2}, {RAID_6, 8, 3, 3}};
    (void)state;
    start();
    for (uint64_t i = 0; i < 200; i++)
        add(0, true, i * MIB, SEGMENT_BYTES);
    setup.disk_bytes = MIB; /* so each is only as large as its share needs */
    for (size_t i = 0; i < 2 * ARRAY_LENGTH(prices); i++) {
        setup.level = prices[i / 2].level;
        setup.members = prices[i / 2].members;
        setup.uncached = i % 2;
        struct play_result result = run();
        uint64_t reads = 200ULL * prices[i / 2].reads, writes = 200ULL * prices[i / 2].writes;
        /* A checkpoint may add a little. */
        assert_in_range(result.disk_reads.commands, reads, reads + setup.members);
        assert_in_range(result.disk_writes.commands, writes, writes + 2ULL * setup.members);
    }
}

static void a_lull_of_years_takes_no_time_to_play(void **state)
{
    const uint64_t years_s = 10ULL * 365 * 24 * 3600;
    (void)state;
    start();
    setup.timed = true;
    add(0, true, 0, SEGMENT_BYTES);
    add(years_s * 1000000, false, 0, SEGMENT_BYTES);
    assert_int_equal(run().elapsed_ns / NS_PER_MS, years_s * 1000);
}

static void rewrites_are_absorbed_unless_the_cache_goes_idle_between(void **state)
{
    (void)state;
    start();
    for (uint64_t i = 0; i < 7; i++)
        add(i * 60000000, true, 1024, SECTOR_BYTES);
    /* Each destage reads the rest of the sector's block, and a checkpoint reads nothing. */
    assert_int_equal(run().disk_reads.commands, 1);
    setup.timed = true;
    assert_int_equal(run().disk_reads.commands, 7);
}

static void requests_larger_than_the_cache_get_through(void **state)
{
    (void)state;
    start();
    add(0, true, 512, 100 * MIB);
    add(0, false, 0, 200 * MIB);
    add(0, true, 200 * MIB, 100 * MIB);
    assert_in_range(run().disk_writes.bytes, 200 * MIB, 201 * MIB);
}

static void generate(const char *name, uint64_t requests, uint64_t seed)
{
    size_t index = 0;
    while (strcmp(workload_at(index)->name, name) != 0)
        index++;
    start();
    setup.depth = workload_at(index)->depth;
    assert_int_equal(workload_generate(workload_at(index), requests, seed, &trace, &error), 0);
}

/* Of the baseline's disk time over the default's. */
static double ratio_to(enum policy_kind kind, unsigned baseline)
{
    struct play_result ours = run();
    setup.policies.variants[kind] = baseline;
    struct play_result other = run();
    setup.policies.variants[kind] = 0;
    return (double)(other.disk_reads.busy_ns + other.disk_writes.busy_ns) /
           (double)(ours.disk_reads.busy_ns + ours.disk_writes.busy_ns);
}

static void each_mechanism_beats_its_baseline(void **state)
{
    (void)state;
    generate("scan", 40000, 1);
    setup.ram_bytes = 64 * MIB;
    assert_true(ratio_to(POLICY_READ_LISTS, READ_LISTS_LRU) > 1.05);
    generate("streams", 100000, 1);
    setup.ram_bytes = 512 * MIB;
    assert_true(ratio_to(POLICY_PRESTAGE, PRESTAGE_FIXED) > 1.1);
    setup.ram_bytes = 64 * MIB;
    assert_true(ratio_to(POLICY_PRESTAGE, PRESTAGE_AMP_PLAIN) > 1.5);
    generate("files", 20000, 1);
    assert_true(ratio_to(POLICY_STAGE_SIZE, STAGE_SIZE_TRACK) > 1.2);
    generate("random-writes", 20000, 1);
    assert_true(ratio_to(POLICY_WRITE_ORDER, WRITE_ORDER_LRW) > 1.2);
}

static void any_mix_of_variants_finishes_any_workload(void **state)
{
    (void)state;
    struct prng prng = {test_seed()};
    for (size_t i = 0; workload_at(i / 3); i++) {
        generate(workload_at(i / 3)->name, 4000, test_seed());
        setup.ram_bytes = setup.journal_bytes = 4 * MIB;
        setup.log_bytes = i % 3 * 32 * MIB;
        setup.level = i % 2 ? RAID_6 : RAID_0;
        setup.members = i % 2 ? 5 : 1;
        setup.timed = prng_below(&prng, 2);
        for (unsigned kind = 0; kind < POLICY_KIND_COUNT; kind++) {
            unsigned variant = prng_below(&prng, POLICY_VARIANTS_MAX);
            setup.policies.variants[kind] = policy_infos[kind].names[variant] ? variant : 0;
        }
        struct play_result result = run();
        assert_int_equal(result.disk_writes.bytes > 0, result.writes > 0);
    }
}

int main(void)
{
    const struct CMUnitTest tests[] = {
        cmocka_unit_test(the_disk_streams_at_its_rate_and_pays_a_turn_to_go_back),
        cmocka_unit_test(an_idle_disk_begins_the_first_command_and_reorders_the_rest),
        cmocka_unit_test(each_tier_gets_its_hits),
        cmocka_unit_test(modified_data_that_has_left_ram_is_read_from_the_journal),
        cmocka_unit_test(what_is_prestaged_past_the_end_of_a_stream_is_wasted),
        cmocka_unit_test(small_writes_cost_each_level_its_price),
        cmocka_unit_test(a_lull_of_years_takes_no_time_to_play),
        cmocka_unit_test(rewrites_are_absorbed_unless_the_cache_goes_idle_between),
        cmocka_unit_test(requests_larger_than_the_cache_get_through),
        cmocka_unit_test(each_mechanism_beats_its_baseline),
        cmocka_unit_test(any_mix_of_variants_finishes_any_workload),
    };
    return cmocka_run_group_tests(tests, NULL, NULL);
}
