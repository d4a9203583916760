/* Disks that return wrong data, on every level: whoever meets it mends it, and nobody spreads it.
 */
#include <string.h>

#include "backend/rank/stripe_log.h"
#include "base/log.h"
#include "base/memory.h"
#include "tests/support/sums_bench.h"

#define ROWS 6

/* `degraded` shapes lose their last member, and still have redundancy. */
static const struct {
    struct bench_shape shape;
    bool degraded;
} redundant[] = {
    {{RAID_1, 2, ROWS, 0, 1}, false},  {{RAID_1, 3, ROWS, SIM_DISK_4K, 1}, true},
    {{RAID_10, 4, ROWS, 0, 1}, false}, {{RAID_5, 3, ROWS, SIM_DISK_4K, 1}, false},
    {{RAID_5, 6, ROWS, 0, 1}, false},  {{RAID_6, 4, ROWS, 0, 1}, false},
    {{RAID_6, 8, ROWS, 0, 1}, false},  {{RAID_6, 5, ROWS, 0, 1}, true},
};

static struct sums_bench the, *sums = &the;

static int close_sums(void **state)
{
    (void)state;
    sums_close(sums);
    return 0;
}

static void on_each_redundant_shape(void (*run)(void))
{
    for (size_t i = 0; i < ARRAY_LENGTH(redundant); i++) {
        sums_open(sums, redundant[i].shape);
        if (redundant[i].degraded)
            sums_kill(sums, redundant[i].shape.members - 1);
        run();
        assert_int_equal(sums->keeper->damage_notes, 0);
        sums_close(sums);
    }
}

#define ON_EACH_SHAPE(name)                                                                        \
    static void test_##name(void **state)                                                          \
    {                                                                                              \
        (void)state;                                                                               \
        on_each_redundant_shape(name);                                                             \
    }

static uint64_t rot(unsigned member, unsigned percent)
{
    uint64_t count = sim_disk_rot(sums->bench->disks, bench_disk(sums->bench, member),
                                  BENCH_DATA_OFFSET, ROWS * STRIP_BYTES, percent);
    assert_true(count > 0);
    return count;
}

/* With no more redundancy left, a plain read must rest on member 0. */
static void assert_member_0_is_mended(void)
{
    sums_kill(sums, 1);
    if (sums->bench->layout.parity_lanes == 2 &&
        sums_status(sums).members[sums->bench->shape.members - 1].state == MEMBER_OK)
        sums_kill(sums, 2);
    AUTO_FREE void *data = must_alloc_aligned(sums->size);
    assert_int_equal(rank_read_and_wait(sums->rank, 0, data, sums->size), 0);
    assert_int_equal(memcmp(data, sums->expected, sums->size), 0);
}

static void a_read_heals_rot(void)
{
    uint64_t rotten = rot(0, 30);
    assert_int_equal(sums_count_lost(sums), 0);
    assert_int_equal(sums_blamed(sums), 1);
    struct member_status member = sums_status(sums).members[0];
    assert_int_equal(member.wrong_bytes, rotten * BLOCK_BYTES);
    assert_int_equal(member.repaired_bytes, rotten * BLOCK_BYTES);
    assert_int_equal(member.read_errors, 0);
    assert_member_0_is_mended();
}
ON_EACH_SHAPE(a_read_heals_rot)

static void a_scrub_heals_rot(void)
{
    uint64_t rotten = rot(0, 30);
    sums->keeper->gets = 0;
    assert_int_equal(bench_scrub(sums->bench), rotten);
    assert_int_equal(sums->keeper->gets, 1);
    assert_int_equal(sums_status(sums).scrub_unreadable_bytes, 0);
    assert_int_equal(sums_blamed(sums), 1);
    assert_member_0_is_mended();
}
ON_EACH_SHAPE(a_scrub_heals_rot)

static void each_block_is_healed_by_itself(void)
{
    for (unsigned member = 0; member < 2; member++)
        for (uint64_t block = member; block < (uint64_t)ROWS * STRIP_BLOCKS; block += 2)
            sums_flip(sums, (struct disk_place){member, bench_disk(sums->bench, member),
                                                BENCH_DATA_OFFSET + block * BLOCK_BYTES});
    assert_true(sums_hold(sums, 0, sums->size));
    assert_int_equal(sums_count_lost(sums), 0);
    assert_int_equal(sums_blamed(sums), 3);
}
ON_EACH_SHAPE(each_block_is_healed_by_itself)

static void a_resync_does_not_trust_rot(void)
{
    struct error error;
    rot(0, 30);
    assert_int_equal(rank_resync(sums->rank, &error), 0);
    bench_settle(sums->bench);
    assert_int_equal(sums_blamed(sums), 0); /* a write that was cut off looks the same */
    assert_member_0_is_mended();
}
ON_EACH_SHAPE(a_resync_does_not_trust_rot)

static void a_successor_gets_no_rot(void)
{
    /* Wrong parity is copied as it is, so only data is damaged here. */
    for (uint64_t at = 0; at < sums->size; at += 3 * BLOCK_BYTES)
        if (sums_place(sums, at, 0).member == 0)
            sums_flip(sums, sums_place(sums, at, 0));
    assert_int_equal(bench_add_successor(sums->bench, 0), 0);
    bench_settle(sums->bench);
    assert_string_equal(bench_disk(sums->bench, 0), "successor");
    assert_int_equal(sums_blamed(sums), 0);
    assert_member_0_is_mended();
}
ON_EACH_SHAPE(a_successor_gets_no_rot)

static void partial_writes_do_not_spread_rot(void)
{
    rot(0, 100);
    /* One sector, one block, and most of a stripe: each way of making parity. */
    uint64_t row_bytes = layout_row_bytes(&sums->bench->layout);
    for (uint64_t at = 0; at < sums->size; at += STRIP_BYTES) {
        assert_int_equal(sums_write(sums, at + SECTOR_BYTES, SECTOR_BYTES, 2), 0);
        assert_int_equal(sums_write(sums, at + BLOCK_BYTES, BLOCK_BYTES, 3), 0);
    }
    for (uint64_t at = 0; at < sums->size; at += 2 * row_bytes)
        assert_int_equal(sums_write(sums, at + STRIP_BYTES - 3 * SECTOR_BYTES,
                                    row_bytes - STRIP_BYTES + SECTOR_BYTES, 4),
                         0);
    assert_int_equal(sums_count_lost(sums), 0);
    assert_int_equal(sums_blamed(sums), 1);
    assert_member_0_is_mended();
}
ON_EACH_SHAPE(partial_writes_do_not_spread_rot)

static void lost_and_misplaced_writes_are_healed(void)
{
    for (enum sim_lie lie = SIM_LOSES_WRITE; lie <= SIM_MISPLACES_WRITE; lie++) {
        sim_disk_lie(sums->bench->disks, bench_disk(sums->bench, 0), lie, BENCH_DATA_OFFSET,
                     ROWS * STRIP_BYTES);
        assert_int_equal(sums_write(sums, 0, 2 * BLOCK_BYTES, 2 + lie), 0);
        /* This one would take the stale block into the redundancy. */
        assert_int_equal(sums_write(sums, 0, SECTOR_BYTES, 4 + lie), 0);
        assert_true(sums_hold(sums, 0, sums->size));
        assert_int_equal(sums_count_lost(sums), 0);
    }
    assert_int_equal(sums_blamed(sums), 1);
    assert_member_0_is_mended();
}
ON_EACH_SHAPE(lost_and_misplaced_writes_are_healed)

static void rot_in_dead_blocks_is_no_error(void)
{
    sum_keeper_forget(sums->keeper, 0, sums->size, true);
    rot(0, 30);
    rot(1, 30);
    assert_int_equal(bench_scrub(sums->bench), 0);
    assert_int_equal(sums_status(sums).scrub_unreadable_bytes, 0);
    assert_int_equal(sums_blamed(sums), 0);
    /* The redundancy is in step again. */
    assert_int_equal(rank_read_and_wait(sums->rank, 0, sums->expected, sums->size), 0);
    assert_member_0_is_mended();
}
ON_EACH_SHAPE(rot_in_dead_blocks_is_no_error)

static void a_search_finds_the_data_and_changes_nothing(void)
{
    enum {
        COUNT = 4
    };
    AUTO_FREE uint8_t *data = must_alloc_aligned(COUNT * BLOCK_BYTES);
    uint32_t given[COUNT];
    uint64_t lost = 0;
    for (size_t i = 0; i < COUNT; i++)
        given[i] = sums->keeper->blocks[i].sum;
    sums->keeper->gets = 0;
    assert_int_equal(rank_read_searching(sums->rank, 0, data, COUNT, given, &lost), 0);
    sums_flip(sums, sums_place(sums, BLOCK_BYTES, 0));
    assert_int_equal(rank_read_searching(sums->rank, 0, data, COUNT, given, &lost), 1);
    assert_memory_equal(data, sums->expected, COUNT * BLOCK_BYTES);
    given[1] = SUM_UNKNOWN;
    assert_int_equal(rank_read_searching(sums->rank, 0, data, COUNT, given, &lost), 0);
    given[2]++;
    assert_int_equal(rank_read_searching(sums->rank, 0, data, COUNT, given, &lost), -EBADMSG);
    assert_int_equal(lost, 1 << 2);
    assert_int_equal(sums_blamed(sums), 1);
    assert_int_equal(sums->keeper->gets, 0);
    assert_int_equal(sim_disk_counters(sums->bench->disks, NULL).writes, 0);
}
ON_EACH_SHAPE(a_search_finds_the_data_and_changes_nothing)

static void test_a_rebuild_heals_the_members_that_it_reads(void **state)
{
    (void)state;
    const struct bench_shape shapes[] = {{RAID_1, 3, ROWS, 0, 1}, {RAID_6, 5, ROWS, 0, 1}};
    for (size_t i = 0; i < ARRAY_LENGTH(shapes); i++) {
        sums_open(sums, shapes[i]);
        rot(0, 30);
        assert_int_equal(bench_replace(sums->bench, shapes[i].members - 1), 0);
        bench_settle(sums->bench);
        assert_int_equal(sums_blamed(sums), 1);
        /* Parity that the rebuild had no use for may still be wrong, but only on that member. */
        sums_kill(sums, 0);
        sums_kill(sums, 1);
        assert_true(bench_holds(sums->rank, 0, sums->size, 1));
        sums_close(sums);
    }
}

static void test_raid6_heals_two_members_at_once(void **state)
{
    (void)state;
    sums_open(sums, (struct bench_shape){RAID_6, 6, ROWS, 0, 1});
    uint64_t rotten = rot(0, 100) + rot(3, 100);
    assert_int_equal(bench_scrub(sums->bench), rotten);
    assert_int_equal(sums_blamed(sums), 1 | 1 << 3);
    assert_member_0_is_mended();
}

static void test_a_bad_sector_is_not_rewritten_from_rot(void **state)
{
    (void)state;
    sums_open(sums, (struct bench_shape){RAID_5, 3, ROWS, 0, 1});
    sums_spoil(sums, sums_place(sums, 0, 0));
    sums_flip(sums, sums_place(sums, STRIP_BYTES, 0));
    sums_spoil(sums, sums_place(sums, 2 * BLOCK_BYTES, 0));
    assert_false(sums_hold(sums, 0, BLOCK_BYTES));
    assert_int_equal(sim_disk_counters(sums->bench->disks, NULL).writes, 0);
    assert_true(bench_holds(sums->rank, 2 * BLOCK_BYTES, BLOCK_BYTES, 1));
    assert_int_equal(sums_status(sums).members[0].repaired_bytes, BLOCK_BYTES);
    sim_disk_clear_bad_sectors(sums->bench->disks, bench_disk(sums->bench, 0));
    assert_int_equal(sums_count_lost(sums), 0);
    assert_int_equal(sums_blamed(sums), 2);
}

static void test_a_read_only_rank_heals_only_its_answers(void **state)
{
    (void)state;
    sums_open(sums, (struct bench_shape){RAID_5, 4, ROWS, 0, 1});
    rot(0, 30);
    sums->bench->read_only = true;
    sums_restart(sums);
    assert_int_equal(sums_count_lost(sums), 0);
    assert_int_equal(sim_disk_counters(sums->bench->disks, NULL).writes, 0);
}

/* The rot lies in the rows of the write, and on mirrors even in a block that it changes. */
static void test_recovery_does_not_spread_rot(void **state)
{
    (void)state;
    const struct bench_shape shapes[] = {
        {RAID_1, 2, ROWS, 0, 1}, {RAID_10, 4, ROWS, SIM_DISK_4K, 1}, {RAID_5, 6, ROWS, 0, 1}};
    for (size_t i = 0; i < ARRAY_LENGTH(shapes); i++) {
        for (uint64_t nth = 1, is_cut = true; is_cut; nth++) {
            sums_open(sums, shapes[i]);
            sums_flip(sums, sums_place(sums, 0, 0));
            sums_flip(sums, sums_place(sums, 5 * BLOCK_BYTES, 0));
            const struct rank_piece pieces[] = {
                {0, SECTOR_BYTES, sums->expected, RANK_PIECE_REPLAYABLE},
                {SECTOR_BYTES, BLOCK_BYTES - SECTOR_BYTES, sums->expected + SECTOR_BYTES,
                 RANK_PIECE_UNCHANGED}};
            sim_disks_cut_power_at(sums->bench->disks, nth);
            rank_write(sums->rank, pieces, ARRAY_LENGTH(pieces), 0);
            is_cut = !sim_disks_have_power(sums->bench->disks);
            sums_restart(sums);
            assert_int_equal(sums_count_lost(sums), 0);
            sums_close(sums);
        }
    }
}

static void test_an_intent_of_format_1_names_whole_rows(void **state)
{
    (void)state;
    sums_open(sums, (struct bench_shape){RAID_10, 4, ROWS, 0, 1});
    uint64_t row_bytes = layout_row_bytes(&sums->bench->layout);
    for (uint64_t row = 1; row <= ROWS; row++)
        sums_flip(sums, sums_place(sums, row * row_bytes - BLOCK_BYTES, 1));
    struct stripe_header header = {.entry_count = 1, .entries = {{.row = 1, .row_count = 2}}};
    struct stripe_slot *slot;
    AUTO_FREE uint8_t *record = must_alloc_aligned(STRIPE_HEADER_BYTES);
    struct stripe_log *log = sums->bench->log;
    assert_int_equal(stripe_slot_take(log, STRIPE_INTENT, 0, STRIPE_HEADER_BYTES, &slot), 0);
    assert_int_equal(stripe_slot_append(log, slot, &header, record), 0);
    stripe_slot_keep(log, slot);
    sums_restart(sums);
    assert_int_equal(bench_scrub(sums->bench), ROWS - 2);
}

int main(void)
{
    log_set_level(LOG_LEVEL_ERROR);
    const struct CMUnitTest tests[] = {
        cmocka_unit_test_teardown(test_a_read_heals_rot, close_sums),
        cmocka_unit_test_teardown(test_a_scrub_heals_rot, close_sums),
        cmocka_unit_test_teardown(test_each_block_is_healed_by_itself, close_sums),
        cmocka_unit_test_teardown(test_a_resync_does_not_trust_rot, close_sums),
        cmocka_unit_test_teardown(test_a_successor_gets_no_rot, close_sums),
        cmocka_unit_test_teardown(test_partial_writes_do_not_spread_rot, close_sums),
        cmocka_unit_test_teardown(test_lost_and_misplaced_writes_are_healed, close_sums),
        cmocka_unit_test_teardown(test_rot_in_dead_blocks_is_no_error, close_sums),
        cmocka_unit_test_teardown(test_a_search_finds_the_data_and_changes_nothing, close_sums),
        cmocka_unit_test_teardown(test_a_rebuild_heals_the_members_that_it_reads, close_sums),
        cmocka_unit_test_teardown(test_raid6_heals_two_members_at_once, close_sums),
        cmocka_unit_test_teardown(test_a_bad_sector_is_not_rewritten_from_rot, close_sums),
        cmocka_unit_test_teardown(test_a_read_only_rank_heals_only_its_answers, close_sums),
        cmocka_unit_test_teardown(test_recovery_does_not_spread_rot, close_sums),
        cmocka_unit_test_teardown(test_an_intent_of_format_1_names_whole_rows, close_sums),
    };
    return cmocka_run_group_tests(tests, NULL, NULL);
}
