/* The journal alone, on simulated disks. */
#include <string.h>
#include <unistd.h>

#include "backend/journal/format.h"
#include "base/bytes.h"
#include "base/checksum.h"
#include "base/log.h"
#include "base/memory.h"
#include "base/random.h"
#include "base/thread.h"
#include "tests/support/pool_fixture.h"
#include "tests/support/program.h"

#define RECORDS_MAX 4096
#define BLOCK_PAYLOAD_BYTES (SEGMENT_BYTES - JOURNAL_HEADER_BYTES)
/* On a device: after the labels, and after the stripe log of the smallest journal. */
#define ANCHOR_OFFSET (3 * MIB)
#define RING_OFFSET (ANCHOR_OFFSET + ANCHOR_AREA_BYTES)

/* Records are numbered. Each has its number as its subject, and a payload that follows from it. */
struct bench {
    struct pool_bench *pool;
    char *folder, *buffer_path;
    struct journal *journal;
    uint64_t ring_bytes;
    struct journal_record records[RECORDS_MAX];
    unsigned first, count; /* the last replay began with `first`; `count` is the next number */
    _Atomic unsigned rooms, fillings;
};

static const uint8_t *payload_of(const struct journal_record *record)
{
    static uint8_t noise[JOURNAL_PAYLOAD_BYTES_MAX + RECORDS_MAX];
    for (size_t at = load_le64(noise + 8) ? sizeof noise : 0; at < sizeof noise; at += 8)
        store_le64(noise + at, hash_u64(at));
    return noise + record->subject;
}

static void count_room(void *bench)
{
    ((struct bench *)bench)->rooms++;
}

static void count_filling(void *bench)
{
    ((struct bench *)bench)->fillings++;
}

static int take_record(void *context, const struct journal_record *record, struct error *error)
{
    struct bench *bench = context;
    (void)error;
    if (bench->count == 0)
        bench->first = bench->count = (unsigned)record->subject;
    assert_int_equal(record->subject, bench->count);
    const struct journal_record *expected = &bench->records[bench->count++];
    assert_int_equal(record->position, expected->position);
    assert_int_equal(record->length, expected->length);
    assert_memory_equal(record->payload, payload_of(record), record->length);
    return 0;
}

static int try_start(struct bench *bench)
{
    struct pool_bench *pool = bench->pool;
    int result = pool_open(&pool->config, 0, &pool->pool, &pool->error);
    if (result)
        return result;
    struct journal_options options = {.area = pool_journal_area(pool->pool),
                                      .buffer_path = bench->buffer_path,
                                      .on_room = count_room,
                                      .on_filling = count_filling,
                                      .context = bench,
                                      .site.identities = {1}};
    bench->journal = journal_open(&options);
    bench->ring_bytes = journal_ring_bytes(bench->journal);
    bench->first = bench->count = 0;
    if (pool_journal_is_blank(pool->pool))
        journal_reset(bench->journal, 0);
    else if (journal_load(bench->journal, &pool->error) ||
             journal_replay(bench->journal, take_record, bench, &pool->error))
        return -pool->error.code;
    result = journal_start(bench->journal, &pool->error);
    return result ? result : pool_start(pool->pool, &pool->error);
}

static void start(struct bench *bench)
{
    assert_done(bench->pool, try_start(bench));
}

static void crash(struct bench *bench, bool power_lost)
{
    (power_lost ? sim_disks_cut_power : sim_disks_kill)(bench->pool->disks);
    if (bench->journal)
        journal_close(bench->journal, !power_lost);
    if (bench->pool->pool)
        pool_abandon(bench->pool->pool);
    bench->journal = NULL;
    bench->pool->pool = NULL;
    sim_disks_power_on(bench->pool->disks);
}

static struct bench *launch(const char *mirrors)
{
    struct bench *bench = must_calloc(1, sizeof *bench);
    bench->pool = pool_bench_create(test_seed(), mirrors, RAID_JBOD, "d0");
    bench->folder = folder_make_in_ram();
    bench->buffer_path = must_asprintf("%s/buffer", bench->folder);
    pool_bench_format(bench->pool);
    start(bench);
    return bench;
}

static void destroy(struct bench *bench)
{
    crash(bench, true);
    pool_bench_destroy(bench->pool);
    folder_remove(bench->folder);
    free(bench->buffer_path);
    free(bench->folder);
    free(bench);
}

static int try_append(struct bench *bench, enum journal_claim claim, size_t length)
{
    assert_true(bench->count < RECORDS_MAX);
    struct journal_record *record = &bench->records[bench->count];
    *record = (struct journal_record){JOURNAL_DATA, bench->count, NULL, length, 0};
    record->payload = payload_of(record);
    int result = journal_append(bench->journal, claim, record);
    bench->count += !result;
    return result;
}

/* Unlike a client's, less than a MiB of these is never committed unasked. */
static void append(struct bench *bench, unsigned count, size_t length)
{
    while (count--)
        assert_int_equal(try_append(bench, JOURNAL_FOR_UPKEEP, length), 0);
}

static int sync_all(struct bench *bench)
{
    return journal_sync(bench->journal, journal_get_state(bench->journal).head);
}

static void commit(struct bench *bench, unsigned count, size_t length)
{
    append(bench, count, length);
    assert_int_equal(sync_all(bench), 0);
}

static uint64_t offset_of(const struct bench *bench, unsigned number)
{
    return RING_OFFSET + bench->records[number].position % bench->ring_bytes;
}

static void damage(struct bench *bench, const char *disk, uint64_t offset)
{
    uint8_t byte;
    sim_disk_peek(bench->pool->disks, disk, offset, &byte, 1);
    sim_disk_poke(bench->pool->disks, disk, offset, &(uint8_t){byte ^ 0x40}, 1);
}

struct reading {
    struct journal_read read;
    const uint8_t *expected;
    struct completion compared;
};

static void compare_read(struct completion *completion)
{
    struct reading *reading = container_of(completion, struct reading, read.completion);
    int error = completion->error;
    if (!error && memcmp(reading->read.payload, reading->expected, reading->read.length) != 0)
        error = -EILSEQ;
    completion_finish(&reading->compared, error);
}

static int read_back(struct bench *bench, unsigned number)
{
    const struct journal_record *record = &bench->records[number];
    struct reading reading = {.read = {.position = record->position,
                                       .length = record->length,
                                       .completion.done = compare_read},
                              .expected = payload_of(record)};
    struct latch latch;
    latch_init(&latch);
    latch_expect(&latch, &reading.compared);
    journal_read(bench->journal, &reading.read);
    return latch_finish(&latch);
}

static void appended_outlives_a_kill_and_synced_a_power_cut(void **state)
{
    struct bench *bench = launch("j0");
    (void)state;

    commit(bench, 3, 1000);
    append(bench, 2, 0);
    append(bench, 1, JOURNAL_PAYLOAD_BYTES_MAX);
    crash(bench, false);
    start(bench);
    assert_int_equal(bench->count, 6);

    append(bench, 2, 77);
    crash(bench, true); /* what the first start found in the buffer is durable by now */
    start(bench);
    assert_int_equal(bench->count, 6);
    for (unsigned number = 0; number < 6; number++)
        assert_int_equal(read_back(bench, number), 0);
    destroy(bench);
}

static void one_write_serves_all_who_wait(void **state)
{
    struct bench *bench = launch("j0");
    struct waiter waiters[100];
    struct latch latch;
    (void)state;

    sim_disks_reset_counters(bench->pool->disks);
    sim_disk_stall(bench->pool->disks, "j0");
    latch_init(&latch);
    for (size_t i = 0; i < ARRAY_LENGTH(waiters); i++) {
        append(bench, 1, SEGMENT_BYTES);
        waiters[i] = (struct waiter){.until = journal_get_state(bench->journal).head};
        latch_expect(&latch, &waiters[i].completion);
        assert_int_equal(journal_request_sync(bench->journal, &waiters[i]), -EINPROGRESS);
    }
    sim_disk_heal(bench->pool->disks, "j0");
    assert_int_equal(latch_finish(&latch), 0);
    assert_int_equal(sync_all(bench), 0);
    assert_in_range(sim_disk_counters(bench->pool->disks, "j0").writes, 1, 2);
    crash(bench, true);
    start(bench);
    assert_int_equal(bench->count, ARRAY_LENGTH(waiters));
    destroy(bench);
}

/* Appends, commits and releases until the crash comes. Gives the records that are promised. */
static void work_until_crash(struct bench *bench, struct prng *prng, unsigned *tail,
                             unsigned *durable)
{
    for (;;) {
        size_t length = prng_below(prng, prng_below(prng, 2) ? 3000 : JOURNAL_PAYLOAD_BYTES_MAX);
        int result = try_append(bench, JOURNAL_FOR_CLIENT, length);
        if (!result && prng_below(prng, 8))
            continue;
        if (sync_all(bench))
            return;
        *durable = bench->count;
        if (result || prng_below(prng, 8) == 0) {
            *tail += (unsigned)prng_below(prng, bench->count - *tail);
            if (journal_release(bench->journal, bench->records[*tail].position, 0))
                return;
        }
    }
}

static void laps_and_crashes_leave_exactly_the_current_records(void **state)
{
    struct bench *bench = launch("j0 j1");
    struct prng prng = {test_seed()};
    (void)state;

    commit(bench, 1, 0);
    while (journal_get_state(bench->journal).head < 4 * bench->ring_bytes) {
        unsigned tail = bench->first, durable = bench->count;
        bool power_lost = prng_below(&prng, 3) > 0;
        (power_lost ? sim_disks_cut_power_at : sim_disks_kill_at)(bench->pool->disks,
                                                                  1 + prng_below(&prng, 30));
        work_until_crash(bench, &prng, &tail, &durable);
        unsigned appended = bench->count;
        crash(bench, power_lost);
        start(bench);
        assert_true(bench->first <= tail);
        assert_in_range(bench->count, power_lost ? durable : appended, appended);
        assert_int_equal(read_back(bench, bench->first), 0);
    }
    assert_int_equal(read_back(bench, 0), -ESTALE);
    destroy(bench);
}

static void a_record_beyond_a_torn_one_never_comes_back(void **state)
{
    struct bench *bench = launch("j0");
    (void)state;

    commit(bench, 3, BLOCK_PAYLOAD_BYTES);
    crash(bench, true);
    damage(bench, "j0", offset_of(bench, 1) + 1000);
    start(bench);
    assert_int_equal(bench->count, 1);

    commit(bench, 1, BLOCK_PAYLOAD_BYTES); /* it ends just where the old third record begins */
    for (unsigned starts = 0; starts < 2; starts++) {
        crash(bench, true);
        start(bench);
        assert_int_equal(bench->count, 2);
    }
    destroy(bench);
}

static void damage_is_not_taken_for_the_end(void **state)
{
    enum {
        LATER_COMMIT,
        ANCHOR,
        BAD_SECTOR,
        WITNESSES
    };
    (void)state;

    for (unsigned witness = 0; witness < WITNESSES; witness++) {
        struct bench *bench = launch("j0");
        commit(bench, 3, 5000);
        if (witness == LATER_COMMIT)
            commit(bench, 1, 10);
        if (witness == ANCHOR)
            assert_int_equal(journal_release(bench->journal, 0, 0), 0);
        crash(bench, true);
        if (witness == BAD_SECTOR)
            sim_disk_add_bad_sectors(bench->pool->disks, "j0", RING_OFFSET + 2 * SEGMENT_BYTES,
                                     SECTOR_BYTES);
        else
            damage(bench, "j0", offset_of(bench, 1) + 8);
        assert_refused(bench->pool, try_start(bench), "damaged or unreadable at position 5056");
        assert_int_equal(bench->pool->error.code, EBADMSG);
        destroy(bench);
    }
}

static void mirrors_mend_each_other(void **state)
{
    (void)state;
    for (const char *const *lost = (const char *[]){"j0", "j1", NULL}; *lost; lost++) {
        struct bench *bench = launch("j0 j1");
        for (unsigned i = 0; i < 10; i++)
            commit(bench, 10, 60000);
        crash(bench, true);
        for (unsigned number = 0; number < 99; number += 7)
            damage(bench, number % 2 ? "j0" : "j1", offset_of(bench, number) + number);
        sim_disk_add_bad_sectors(bench->pool->disks, "j0",
                                 round_up(offset_of(bench, 99), SEGMENT_BYTES), SECTOR_BYTES);
        start(bench);
        crash(bench, true);
        sim_disk_fail(bench->pool->disks, *lost);
        start(bench);
        assert_int_equal(bench->first, 0);
        assert_int_equal(bench->count, 100);
        destroy(bench);
    }
}

static void a_read_takes_any_whole_copy(void **state)
{
    struct bench *bench = launch("j0 j1");
    (void)state;

    commit(bench, 2, 9000);
    crash(bench, true);
    start(bench);
    damage(bench, "j0", offset_of(bench, 0) + 8000);
    assert_int_equal(read_back(bench, 0), 0);
    damage(bench, "j1", offset_of(bench, 0));
    assert_int_equal(read_back(bench, 0), -EIO);
    assert_int_equal(read_back(bench, 1), 0);
    destroy(bench);
}

/* A kill came between the two mirrors' anchors. False if recovery ended before the Nth write. */
static bool cut_recovery_and_lose_a_mirror(uint64_t nth)
{
    struct bench *bench = launch("j0 j1");
    struct sim_disks *disks = bench->pool->disks;
    uint8_t anchors[ANCHOR_AREA_BYTES];

    commit(bench, 10, 100);
    sim_disk_peek(disks, "j1", ANCHOR_OFFSET, anchors, sizeof anchors);
    assert_int_equal(journal_release(bench->journal, bench->records[5].position, 0), 0);
    append(bench, 1, 100);
    crash(bench, false);
    sim_disk_poke(disks, "j1", ANCHOR_OFFSET, anchors, sizeof anchors);

    sim_disks_kill_at(disks, nth);
    bool was_cut = try_start(bench) != 0;
    crash(bench, false);
    program_ok("find %s -type f -delete", bench->folder); /* as if the power went a moment later */
    sim_disk_fail(disks, "j0");
    start(bench);
    assert_true(bench->first <= 5);
    assert_in_range(bench->count, was_cut ? 10 : 11, 11);
    destroy(bench);
    return was_cut;
}

static void recovery_leaves_each_mirror_whole_at_every_step(void **state)
{
    uint64_t nth = 1;
    (void)state;
    while (cut_recovery_and_lose_a_mirror(nth))
        nth++;
    assert_true(nth > 6);
}

static void one_copy_of_the_anchor_is_enough(void **state)
{
    struct bench *bench = launch("j0");
    uint8_t block[SEGMENT_BYTES];
    (void)state;

    commit(bench, 4, 100);
    assert_int_equal(journal_release(bench->journal, bench->records[2].position, 77), 0);
    crash(bench, true);
    for (uint64_t at = 0; at < ANCHOR_AREA_BYTES; at += ANCHOR_SLOT_BYTES)
        damage(bench, "j0", ANCHOR_OFFSET + at + 50);
    start(bench);
    assert_int_equal(bench->first, 2);
    assert_int_equal(journal_get_state(bench->journal).checkpoint, 77);

    crash(bench, true);
    sim_disk_peek(bench->pool->disks, "j0", ANCHOR_OFFSET, block, sizeof block);
    for (uint64_t at = 0; at < ANCHOR_AREA_BYTES; at += SEGMENT_BYTES)
        damage(bench, "j0", ANCHOR_OFFSET + at + 50);
    assert_refused(bench->pool, try_start(bench), "the start of the journal is damaged");

    crash(bench, true);
    store_le64(block + 8, 2);
    store_le32(block + 72, crc32c(0, block, 72));
    sim_disk_poke(bench->pool->disks, "j0", ANCHOR_OFFSET, block, sizeof block);
    assert_refused(bench->pool, try_start(bench), "a later version");
    assert_int_equal(bench->pool->error.code, EPROTONOSUPPORT);
    destroy(bench);
}

static uint64_t free_bytes(struct bench *bench)
{
    struct journal_state state = journal_get_state(bench->journal);
    return bench->ring_bytes - (state.head - state.tail);
}

static void each_claim_leaves_room_for_the_next(void **state)
{
    static const unsigned quarters_left[] = {[JOURNAL_FOR_CLIENT] = 4,
                                             [JOURNAL_FOR_UPKEEP] = 3,
                                             [JOURNAL_FOR_DESTAGE] = 2,
                                             [JOURNAL_FOR_RELOG] = 0};
    struct bench *bench = launch("j0");
    uint64_t quarter = journal_reserve_bytes(bench->journal) / 4;
    (void)state;

    for (unsigned claim = 0; claim < ARRAY_LENGTH(quarters_left); claim++) {
        do /* a full buffer refuses too */
            assert_int_equal(sync_all(bench), 0);
        while (!try_append(bench, claim, 4 * SEGMENT_BYTES - JOURNAL_HEADER_BYTES));
        assert_in_range(free_bytes(bench), quarters_left[claim] * quarter,
                        quarters_left[claim] * quarter + 4 * SEGMENT_BYTES);
    }
    unsigned count = bench->count;
    assert_true(bench->fillings > 0);
    crash(bench, true);
    start(bench);
    assert_int_equal(bench->first, 0);
    assert_int_equal(bench->count, count);

    bench->rooms = 0;
    assert_int_equal(try_append(bench, JOURNAL_FOR_CLIENT, 0), -EAGAIN);
    assert_int_equal(journal_release(bench->journal, bench->records[count / 2].position, 0), 0);
    assert_int_equal(bench->rooms, 1);
    assert_int_equal(try_append(bench, JOURNAL_FOR_CLIENT, 0), 0);
    destroy(bench);
}

static void a_failed_commit_is_final(void **state)
{
    struct bench *bench = launch("j0");
    (void)state;

    commit(bench, 1, 100);
    uint64_t durable = journal_get_state(bench->journal).head;
    append(bench, 1, 100);
    sim_disks_fail_write(bench->pool->disks, "j0", 1, SIM_ONCE);
    assert_int_equal(sync_all(bench), -EIO);
    assert_int_equal(sync_all(bench), -EIO); /* though the device works again */
    assert_int_equal(journal_sync(bench->journal, durable), 0);
    assert_int_equal(try_append(bench, JOURNAL_FOR_RELOG, 0), -EIO);
    assert_int_equal(journal_release(bench->journal, durable, 0), -EIO);
    assert_int_equal(read_back(bench, 1), 0);
    crash(bench, false);
    start(bench);
    assert_int_equal(bench->count, 2);
    destroy(bench);
}

int main(void)
{
    const struct CMUnitTest tests[] = {
        cmocka_unit_test(appended_outlives_a_kill_and_synced_a_power_cut),
        cmocka_unit_test(one_write_serves_all_who_wait),
        cmocka_unit_test(laps_and_crashes_leave_exactly_the_current_records),
        cmocka_unit_test(a_record_beyond_a_torn_one_never_comes_back),
        cmocka_unit_test(damage_is_not_taken_for_the_end),
        cmocka_unit_test(mirrors_mend_each_other),
        cmocka_unit_test(a_read_takes_any_whole_copy),
        cmocka_unit_test(recovery_leaves_each_mirror_whole_at_every_step),
        cmocka_unit_test(one_copy_of_the_anchor_is_enough),
        cmocka_unit_test(each_claim_leaves_room_for_the_next),
        cmocka_unit_test(a_failed_commit_is_final),
    };
    log_set_level(LOG_LEVEL_ERROR);
    return cmocka_run_group_tests(tests, NULL, NULL);
}
