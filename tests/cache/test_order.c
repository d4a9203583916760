/* Overlapping writes keep their order, and a request can be cancelled wherever it waits. */
#include <string.h>

#include "base/memory.h"
#include "base/random.h"
#include "base/thread.h"
#include "tests/support/nbd_client.h"
#include "tests/support/storage_bench.h"

#define VOLUME_BYTES (64 * MIB)
#define FAR_OFFSET (32 * MIB)

static struct storage_bench *bench;
static struct volume *volume;

struct call {
    struct volume_request request;
    struct completion ended;
    struct latch latch;
    _Atomic bool is_done;
};

static void on_done(struct volume_request *request)
{
    struct call *call = container_of(request, struct call, request);
    call->is_done = true;
    completion_finish(&call->ended, request->error);
}

/* Every byte of its data is `byte`. */
static struct call *submit(struct volume_request request, uint8_t byte)
{
    struct call *call = must_calloc(1, sizeof *call);

    call->request = request;
    call->request.done = on_done;
    call->request.data = memset(must_calloc(2, request.length + 1), byte, 2 * request.length);
    latch_init(&call->latch);
    latch_expect(&call->latch, &call->ended);
    if (volume_submit(volume, &call->request))
        on_done(&call->request);
    return call;
}

static struct call *start(enum volume_operation operation, uint64_t offset, uint64_t length,
                          uint8_t byte)
{
    return submit((struct volume_request){operation, .offset = offset, .length = length}, byte);
}

static int finish(struct call *call)
{
    int result = latch_finish(&call->latch);
    free(call->request.data);
    free(call);
    return result;
}

static void assert_cancels(struct call *call)
{
    assert_false(call->is_done);
    volume_cancel(&call->request);
    volume_cancel(&call->request);
    assert_int_equal(finish(call), -ECANCELED);
}

static uint8_t byte_at(uint64_t offset)
{
    uint8_t byte;
    assert_int_equal(volume_perform(volume, VOLUME_READ, 0, offset, 1, &byte), 0);
    return byte;
}

static void set(const char *key, const char *value)
{
    assert_works(bench,
                 storage_set_volume(bench->storage, "v", SETTINGS({key, value}), &bench->error));
}

/* For the next two minutes, every request that carries data waits. */
static void exhaust_the_limit(void)
{
    set("max-rate", "64K");
    assert_int_equal(finish(start(VOLUME_READ, FAR_OFFSET, 8 * MIB, 0)), 0);
}

static void make_cold_and_hang(uint64_t length)
{
    assert_int_equal(finish(start(VOLUME_WRITE, 0, length, 0x10)), 0);
    storage_bench_go_cold(bench);
    sim_disk_stall(bench->disks, "d0");
}

static int launch(void **state)
{
    (void)state;
    bench = storage_bench_launch((struct storage_shape){.level = RAID_JBOD, .no_log = true},
                                 test_seed());
    named_create(bench, "v", VOLUME_BYTES, NO_SETTINGS);
    volume = named_open(bench, "v");
    return 0;
}

static int stop(void **state)
{
    (void)state;
    sim_disk_heal(bench->disks, "d0");
    sim_disk_heal(bench->disks, "ssd");
    volume_close(volume);
    storage_bench_finish(bench);
    return 0;
}

static void writes_of_every_kind_wait_for_an_older_one(void **state)
{
    (void)state;
    make_cold_and_hang(2 * MIB);
    struct call *calls[] = {
        start(VOLUME_WRITE, MIB - 1, SECTOR_BYTES + 1, 1), /* it needs a sector's old contents */
        start(VOLUME_ZERO, 0, 4 * MIB, 0),
        start(VOLUME_WRITE, MIB, SECTOR_BYTES, 2),
        start(VOLUME_COMPARE_AND_WRITE, MIB, SECTOR_BYTES, 2),
        start(VOLUME_OR, MIB, SECTOR_BYTES, 4),
    };
    assert_int_equal(finish(start(VOLUME_WRITE, 4 * MIB, SECTOR_BYTES, 9)), 0);
    for (size_t i = 0; i < ARRAY_LENGTH(calls); i++)
        assert_false(calls[i]->is_done);

    sim_disk_heal(bench->disks, "d0");
    for (size_t i = 0; i < ARRAY_LENGTH(calls); i++)
        assert_int_equal(finish(calls[i]), 0);
    assert_int_equal(byte_at(MIB - 1), 0);
    assert_int_equal(byte_at(MIB), 6);
}

static void a_cancelled_write_lets_its_followers_go(void **state)
{
    (void)state;
    make_cold_and_hang(MIB);
    struct call *edit = start(VOLUME_OR, 0, SECTOR_BYTES, 1);
    struct call *second = start(VOLUME_WRITE, 0, SEGMENT_BYTES, 2);
    struct call *third = start(VOLUME_WRITE, 0, SECTOR_BYTES, 4);

    assert_cancels(second);
    assert_false(third->is_done);
    assert_cancels(edit);
    assert_int_equal(finish(third), 0);
    sim_disk_heal(bench->disks, "d0");
    assert_int_equal(byte_at(0), 4);
    assert_int_equal(byte_at(SECTOR_BYTES), 0x10);
}

static void a_claim_holds_the_place_of_its_later_requests(void **state)
{
    struct volume_claim claim = {.length = 2 * MIB};
    struct volume_request piece = {VOLUME_WRITE, .offset = MIB, .length = MIB, .claim = &claim};
    (void)state;

    volume_claim(volume, &claim);
    struct call *newer = start(VOLUME_WRITE, MIB, SECTOR_BYTES, 2);
    assert_int_equal(finish(submit(piece, 1)), 0);
    assert_false(newer->is_done);
    volume_release_claim(volume, &claim);
    assert_int_equal(finish(newer), 0);
    assert_int_equal(byte_at(MIB), 2);
}

static void a_new_limit_holds_for_what_waits(void **state)
{
    (void)state;
    exhaust_the_limit();
    struct call *older = start(VOLUME_WRITE, 0, MIB, 1), *other = start(VOLUME_READ, 0, MIB, 0);
    struct call *trim = start(VOLUME_ZERO, 0, SECTOR_BYTES, 0); /* which the limit leaves alone */

    assert_false(trim->is_done);
    set("max-rate", "1G");
    await_that(older->is_done && other->is_done);
    assert_int_equal(finish(older) | finish(other) | finish(trim), 0);
    assert_int_equal(byte_at(0), 0);
    assert_int_equal(byte_at(SECTOR_BYTES), 1);
}

static void cancelled_requests_cost_nothing_of_the_limit(void **state)
{
    struct call *calls[4];
    (void)state;

    set("max-rate", "64K");
    assert_int_equal(finish(start(VOLUME_READ, 0, 64 * KIB, 0)), 0);
    for (size_t i = 0; i < ARRAY_LENGTH(calls); i++)
        calls[i] = start(VOLUME_READ, 0, 8 * MIB, 0);
    struct call *last = start(VOLUME_WRITE, 0, SECTOR_BYTES, 1);
    for (size_t i = ARRAY_LENGTH(calls); i--;)
        volume_cancel(&calls[i]->request);

    /* On a machine so slow that the first had passed, it was rightly charged. */
    bool first_had_passed = finish(calls[0]) == 0;
    for (size_t i = 1; i < ARRAY_LENGTH(calls); i++)
        assert_int_equal(finish(calls[i]), -ECANCELED);
    if (first_had_passed)
        set("max-rate", "off");
    await_that(last->is_done);
    assert_int_equal(finish(last), 0);
}

static void reads_on_a_hung_disk_cancel_and_leave_no_stages_behind(void **state)
{
    (void)state;
    make_cold_and_hang(24 * MIB);
    struct call *wide = start(VOLUME_READ, 0, 24 * MIB, 0), *narrow = start(VOLUME_READ, 0, 1, 0);

    assert_cancels(wide);
    sim_disk_heal(bench->disks, "d0");
    await_that(narrow->is_done);
    assert_int_equal(*(uint8_t *)narrow->request.data, 0x10);
    assert_int_equal(finish(narrow), 0);
    assert_int_equal(byte_at(24 * MIB - 1), 0x10);
    assert_true(storage_bench_figure(bench, "cache", "staged_bytes") < 12 * MIB);
}

static void waits_for_room_and_for_a_destage_cancel(void **state)
{
    (void)state;
    make_cold_and_hang(VOLUME_BYTES / 2);
    set("caching", "write-through");
    assert_cancels(start(VOLUME_WRITE, 0, SECTOR_BYTES, 1));

    set("caching", "write-back");
    struct call *large = start(VOLUME_WRITE, 0, VOLUME_BYTES / 2, 2);
    await_that(storage_bench_status(bench).modified_bytes >=
               storage_bench_status(bench).modified_limit_bytes);
    assert_cancels(large);
    sim_disk_heal(bench->disks, "d0");
    storage_bench_go_cold(bench);
    assert_int_equal(byte_at(VOLUME_BYTES / 2 - 1), 0x10);
}

static void a_wait_for_the_journal_cancels(void **state)
{
    (void)state;
    sim_disk_stall(bench->disks, "ssd");
    assert_cancels(
        submit((struct volume_request){VOLUME_WRITE, VOLUME_FUA, .length = SECTOR_BYTES}, 1));
    assert_cancels(start(VOLUME_FLUSH, 0, 0, 0));
}

static void a_wait_for_space_cancels(void **state)
{
    uint64_t offset = 0;
    (void)state;

    assert_works(bench, storage_resize_volume(bench->storage, "v", GIB, &bench->error));
    while (named_zero(bench, "v", offset, 16 * MIB, VOLUME_KEEP_SPACE) == 0)
        offset += 16 * MIB;
    sim_disk_stall(bench->disks, "d0"); /* so no checkpoint can give back what this frees */
    assert_int_equal(named_zero(bench, "v", 0, 16 * MIB, 0), 0);
    assert_cancels(start(VOLUME_WRITE, GIB - MIB, SECTOR_BYTES, 1));
}

/* Each round overwrites one place many times, through waits of all kinds, and cancels some. */
static void the_last_write_wins_whatever_is_cancelled(void **state)
{
    struct prng prng = {test_seed()};
    struct call *calls[24];
    (void)state;

    assert_int_equal(finish(start(VOLUME_WRITE, 0, 32 * MIB, 0)), 0);
    for (unsigned round = 0; round < 150; round++) {
        uint64_t place = 2 * MIB + prng_below(&prng, 28 * MIB);
        set("max-iops", round % 2 ? "5000" : "off");
        for (size_t i = 0; i < ARRAY_LENGTH(calls); i++) {
            uint64_t before = prng_below(&prng, 256 * KIB);
            calls[i] = start(i % 3 ? VOLUME_WRITE : VOLUME_READ, place - before,
                             before + 1 + prng_below(&prng, TRACK_BYTES), (uint8_t)i);
            if (i && prng_below(&prng, 2))
                volume_cancel(&calls[prng_below(&prng, i)]->request);
        }
        for (size_t i = 0; i < ARRAY_LENGTH(calls); i++) {
            int result = finish(calls[i]);
            assert_true(result == 0 || result == -ECANCELED);
        }
        assert_int_equal(byte_at(place), ARRAY_LENGTH(calls) - 1);
    }
}

#define TEST(function) cmocka_unit_test_setup_teardown(function, launch, stop)

int main(void)
{
    const struct CMUnitTest tests[] = {
        TEST(writes_of_every_kind_wait_for_an_older_one),
        TEST(a_cancelled_write_lets_its_followers_go),
        TEST(a_claim_holds_the_place_of_its_later_requests),
        TEST(a_new_limit_holds_for_what_waits),
        TEST(cancelled_requests_cost_nothing_of_the_limit),
        TEST(reads_on_a_hung_disk_cancel_and_leave_no_stages_behind),
        TEST(waits_for_room_and_for_a_destage_cancel),
        TEST(a_wait_for_the_journal_cancels),
        TEST(a_wait_for_space_cancels),
        TEST(the_last_write_wins_whatever_is_cancelled),
    };
    return cmocka_run_group_tests(tests, NULL, NULL);
}
