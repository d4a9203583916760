/* Disks with timing, in virtual time. */
#include <string.h>

#include "base/clock.h"
#include "base/memory.h"
#include "sim/disks.h"
#include "sim/scheduler.h"
#include "tests/support/testing.h"

#define DISK_BYTES (100 * GIB)
#define COMMANDS 16
#define REVOLUTION_NS (60 * NS_PER_S / SIM_TIMING_HDD.rpm)
/* Each reading moves the clock by a nanosecond. */
#define assert_about(duration_ns, least_ns)                                                        \
    assert_in_range(duration_ns, least_ns, (least_ns) + NS_PER_US)

static struct sim_disks *disks;
static struct device *device;
static uint8_t *data;

static void open_disk(struct sim_timing timing)
{
    struct error error;
    disks = sim_disks_create(test_seed());
    sim_disk_add(disks, "d", DISK_BYTES, 0);
    sim_disk_set_timing(disks, "d", &timing);
    struct device_source *source = sim_disks_source(disks);
    assert_int_equal(source->open(source, "d", false, &device, &error), 0);
    data = must_alloc_aligned(COMMANDS * MIB);
}

static int close_disk(void **state)
{
    (void)state;
    device_close(device);
    sim_disks_destroy(disks);
    free(data);
    return 0;
}

static uint64_t time_of(struct device_io io)
{
    uint64_t began_ns = clock_now_ns();
    assert_int_equal(device_perform(device, &io), 0);
    return clock_now_ns() - began_ns;
}

static uint64_t time_of_read(uint64_t offset, size_t length)
{
    return time_of(
        (struct device_io){.kind = IO_READ, .offset = offset, .length = length, .data = data});
}

/* From one end of the disk to the other and back, closing in on the middle. */
static uint64_t zigzag(unsigned i)
{
    return i % 2 ? DISK_BYTES - i * GIB : i * GIB;
}

static uint64_t time_of_zigzag_at_once(void)
{
    struct device_io ios[COMMANDS];
    struct latch latch;
    uint64_t began_ns = clock_now_ns();

    latch_init(&latch);
    for (unsigned i = 0; i < COMMANDS; i++) {
        ios[i] = (struct device_io){
            .kind = IO_READ, .offset = zigzag(i), .length = SEGMENT_BYTES, .data = data + i * MIB};
        latch_expect(&latch, &ios[i].completion);
        device_submit(device, &ios[i]);
    }
    assert_int_equal(latch_finish(&latch), 0);
    return clock_now_ns() - began_ns;
}

static void an_ssd_works_on_all_its_commands_at_once(void **state)
{
    (void)state;
    open_disk((struct sim_timing){.bytes_per_s = 1000 * SEGMENT_BYTES, .latency_ns = NS_PER_MS});
    assert_about(time_of_read(0, SEGMENT_BYTES), 2 * NS_PER_MS);
    assert_about(time_of_read(50 * GIB, 9 * SEGMENT_BYTES), 10 * NS_PER_MS);
    assert_about(time_of_zigzag_at_once(), 2 * NS_PER_MS);
    sim_disk_slow_down(disks, "d", NS_PER_S);
    assert_about(time_of_read(0, SEGMENT_BYTES), NS_PER_S + 2 * NS_PER_MS);
}

static void an_hdd_streams_at_its_rate_and_pays_for_a_seek(void **state)
{
    (void)state;
    open_disk(SIM_TIMING_HDD);
    uint64_t transfer_ns = NS_PER_S * MIB / SIM_TIMING_HDD.bytes_per_s;
    for (unsigned i = 0; i < COMMANDS; i++)
        assert_about(time_of_read(i * MIB, MIB), transfer_ns);
    assert_int_equal(sim_disk_counters(disks, "d").read_busy_ns, COMMANDS * transfer_ns);
    assert_in_range(time_of_read(DISK_BYTES - MIB, SEGMENT_BYTES), 14 * NS_PER_MS,
                    15 * NS_PER_MS + REVOLUTION_NS);
    assert_in_range(time_of_read(DISK_BYTES - MIB, SEGMENT_BYTES), REVOLUTION_NS - NS_PER_US,
                    REVOLUTION_NS + NS_PER_US);
}

static void an_hdd_takes_the_nearest_command_first(void **state)
{
    uint64_t one_by_one_ns = 0;
    (void)state;
    open_disk(SIM_TIMING_HDD);
    for (unsigned i = 0; i < COMMANDS; i++)
        one_by_one_ns += time_of_read(zigzag(i), SEGMENT_BYTES);
    assert_in_range(time_of_zigzag_at_once(), COMMANDS * NS_PER_MS, one_by_one_ns / 2);
}

static void an_hdd_answers_a_write_from_its_cache_and_a_flush_from_the_platter(void **state)
{
    struct device_io write = {.kind = IO_WRITE, .offset = DISK_BYTES - MIB, .length = MIB};
    (void)state;
    open_disk(SIM_TIMING_HDD);
    write.data = memset(data, 1, MIB);
    assert_about(time_of(write), 0);
    assert_true(time_of((struct device_io){.kind = IO_FLUSH}) > 14 * NS_PER_MS);
    assert_about(time_of((struct device_io){.kind = IO_FLUSH}), 0);
    write.offset = 0;
    write.durable = true;
    assert_true(time_of(write) > 14 * NS_PER_MS);
}

#define DRIVE_TEST(test) cmocka_unit_test_teardown(test, close_disk)

int main(void)
{
    const struct CMUnitTest tests[] = {
        DRIVE_TEST(an_ssd_works_on_all_its_commands_at_once),
        DRIVE_TEST(an_hdd_streams_at_its_rate_and_pays_for_a_seek),
        DRIVE_TEST(an_hdd_takes_the_nearest_command_first),
        DRIVE_TEST(an_hdd_answers_a_write_from_its_cache_and_a_flush_from_the_platter),
    };
    sim_begin(&(struct sim_options){.seed = test_seed()});
    return cmocka_run_group_tests(tests, NULL, NULL);
}
