/* The device core over simulated disks, and those disks' own promises. */
#include <string.h>
#include <unistd.h>

#include "backend/device/driver.h"
#include "base/bytes.h"
#include "base/log.h"
#include "base/memory.h"
#include "base/thread.h"
#include "sim/disks.h"
#include "tests/support/device_exercise.h"
#include "tests/support/testing.h"

static struct sim_disks *disks;
static struct device *device;

static int try_open(void)
{
    struct error error;
    return sim_disks_source(disks)->open(sim_disks_source(disks), "d", false, &device, &error);
}

static int set_up(void **state)
{
    (void)state;
    disks = sim_disks_create(1);
    sim_disk_add(disks, "d", 16 * MIB, 0);
    return try_open();
}

static int tear_down(void **state)
{
    (void)state;
    device_close(device);
    sim_disks_destroy(disks);
    return 0;
}

static void submit(struct device_io *io, struct latch *latch)
{
    latch_expect(latch, &io->completion);
    device_submit(device, io);
}

static void wait_for_stall(void)
{
    while (!sim_disk_counters(disks, "d").stalled)
        usleep(500);
}

static void many_requests_at_once_keep_their_data(void **state)
{
    (void)state;
    exercise_device(device);
}

static void a_failed_flush_is_never_followed_by_a_good_one(void **state)
{
    (void)state;
    sim_disks_fail_flush(disks, "d", 1, SIM_ONCE);
    assert_int_equal(device_flush(device), -EIO);
    assert_int_equal(device_flush(device), -EIO);
    assert_true(device_is_broken(device));
}

static void flushes_that_wait_share_the_next_one(void **state)
{
    (void)state;
    struct device_io ios[10] = {0};
    struct latch latch;
    latch_init(&latch);
    sim_disk_stall(disks, "d");
    for (size_t i = 0; i < ARRAY_LENGTH(ios); i++) {
        ios[i].kind = IO_FLUSH;
        submit(&ios[i], &latch);
    }
    sim_disk_heal(disks, "d");
    assert_int_equal(latch_finish(&latch), 0);
    assert_int_equal(sim_disk_counters(disks, "d").flushes, 2);
}

static void a_late_read_leaves_the_buffer_alone_and_keeps_the_lock(void **state)
{
    (void)state;
    AUTO_FREE uint8_t *data = memset(must_alloc_aligned(SEGMENT_BYTES), 0, SEGMENT_BYTES);
    assert_int_equal(exercise_write(device, 0, 1), 0);
    device_set_timeout(device, 20);
    sim_disk_stall(disks, "d");
    assert_int_equal(device_read(device, 0, data, SEGMENT_BYTES), -ETIMEDOUT);
    assert_int_equal(device_flush(device), -ETIMEDOUT);
    device_close(device);
    assert_int_equal(try_open(), -EBUSY);

    sim_disk_heal(disks, "d");
    while (try_open())
        usleep(500);
    assert_int_equal(sim_disk_counters(disks, "d").reads, 1);
    assert_true(bytes_are_zero(data, SEGMENT_BYTES));
}

static void an_own_timeout_holds_behind_requests_that_have_none(void **state)
{
    (void)state;
    struct device_io patient = {.kind = IO_FLUSH}, hasty = {.kind = IO_FLUSH, .timeout_ms = 20};
    struct latch latch;
    latch_init(&latch);
    sim_disk_stall(disks, "d");
    submit(&patient, &latch);
    wait_for_stall();
    assert_int_equal(device_perform(device, &hasty), -ETIMEDOUT);
    assert_int_equal(device_load(device), 1);
    sim_disk_heal(disks, "d");
    assert_int_equal(latch_finish(&latch), 0);
}

static int note_kind(void *state, const struct driver_request *request)
{
    char *kinds = state;
    kinds[strlen(kinds)] = "rwfd"[request->kind];
    return 0;
}

static void close_nothing(void *state)
{
    (void)state;
}

static void a_durable_write_is_flushed_where_the_driver_has_none(void **state)
{
    (void)state;
    static const struct driver driver = {.perform = note_kind, .close = close_nothing};
    char kinds[8] = "";
    struct device_traits traits = {.size_bytes = MIB, .sector_bytes = SECTOR_BYTES, .threads = 1};
    struct device *plain = device_create("plain", &traits, &driver, kinds);
    struct device_io in_place = {.kind = IO_WRITE, .durable = true};
    struct device_io queued = {.kind = IO_WRITE, .class = IO_DESTAGE, .durable = true};
    assert_int_equal(device_perform(plain, &in_place), 0);
    assert_int_equal(device_perform(plain, &queued), 0);
    device_close(plain);
    assert_string_equal(kinds, "wfwf");
}

static void a_power_cut_keeps_loses_and_tears_only_unflushed_writes(void **state)
{
    (void)state;
    unsigned kept = 0, lost = 0, torn = 0;
    for (unsigned round = 0; round < 100; round++) {
        assert_int_equal(exercise_write(device, 0, 1), 0);
        assert_int_equal(exercise_write(device, MIB, round), 0);
        assert_int_equal(device_flush(device), 0);
        assert_int_equal(exercise_write(device, 0, 2), 0);
        sim_disks_cut_power(disks);
        sim_disks_power_on(disks);
        assert_int_equal(exercise_read(device, 0), -EIO);
        device_close(device);
        assert_int_equal(try_open(), 0);

        int found = exercise_read(device, 0);
        kept += found == 2;
        lost += found == 1;
        torn += found == -EBADMSG;
        assert_int_equal(exercise_read(device, MIB), round);
    }
    assert_true(kept && lost && torn && kept + lost + torn == 100);
}

static void a_bad_sector_heals_when_it_is_written(void **state)
{
    (void)state;
    sim_disk_add_bad_sectors(disks, "d", SECTOR_BYTES, SECTOR_BYTES);
    assert_int_equal(exercise_read(device, 0), -EIO);
    assert_int_equal(exercise_write(device, 0, 3), 0);
    assert_int_equal(exercise_read(device, 0), 3);
}

#define TEST(name) cmocka_unit_test_setup_teardown(name, set_up, tear_down)

int main(void)
{
    log_set_level(LOG_LEVEL_ERROR);
    const struct CMUnitTest tests[] = {
        TEST(many_requests_at_once_keep_their_data),
        TEST(a_failed_flush_is_never_followed_by_a_good_one),
        TEST(flushes_that_wait_share_the_next_one),
        TEST(a_late_read_leaves_the_buffer_alone_and_keeps_the_lock),
        TEST(an_own_timeout_holds_behind_requests_that_have_none),
        TEST(a_durable_write_is_flushed_where_the_driver_has_none),
        TEST(a_power_cut_keeps_loses_and_tears_only_unflushed_writes),
        TEST(a_bad_sector_heals_when_it_is_written),
    };
    return cmocka_run_group_tests(tests, NULL, NULL);
}
