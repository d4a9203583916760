/* What reads and writes cost a healthy rank, counted at its disks. */
#include <setjmp.h>
#include <stdarg.h>
#include <stddef.h>

#include <cmocka.h>

#include "base/log.h"
#include "base/memory.h"
#include "tests/support/rank_bench.h"

#define ROWS 64

static struct rank_bench *bench;

/* Filled with version 1. */
static void open_filled(enum raid_level level, unsigned members, unsigned flags)
{
    bench = bench_create((struct bench_shape){level, members, ROWS, flags, 1}, 1);
    assert_int_equal(bench_open(bench), 0);
    assert_int_equal(bench_write(bench->rank, 0, rank_size(bench->rank), 1, RANK_PIECE_REPLAYABLE),
                     0);
    sim_disks_reset_counters(bench->disks);
}

static int destroy(void **state)
{
    (void)state;
    bench_destroy(bench);
    return 0;
}

static struct sim_counters of_member(unsigned member)
{
    return sim_disk_counters(bench->disks, bench_disk(bench, member));
}

static uint64_t logged_bytes(void)
{
    return sim_disk_counters(bench->disks, bench_mirror_names[0]).write_bytes;
}

static void assert_member_io(uint64_t reads, uint64_t writes)
{
    uint64_t seen_reads = 0, seen_writes = 0;
    for (unsigned i = 0; i < bench->shape.members; i++) {
        seen_reads += of_member(i).reads;
        seen_writes += of_member(i).writes;
    }
    assert_int_equal(seen_reads, reads);
    assert_int_equal(seen_writes, writes);
    sim_disks_reset_counters(bench->disks);
}

/* Changed pieces get version 2. */
static void write_pieces(struct rank_piece *pieces, size_t count)
{
    AUTO_FREE uint8_t *data = must_alloc_aligned(rank_size(bench->rank));
    for (struct rank_piece *piece = pieces; piece < pieces + count; piece++) {
        bench_pattern(data + piece->offset, piece->offset, piece->length,
                      piece->kind == RANK_PIECE_UNCHANGED ? 1 : 2);
        piece->data = data + piece->offset;
    }
    assert_int_equal(rank_write(bench->rank, pieces, count, 0), 0);
}

static void write_one(uint64_t offset, size_t length, enum rank_piece_kind kind)
{
    write_pieces(&(struct rank_piece){offset, length, NULL, kind}, 1);
}

static void test_full_stripes_take_one_write_for_each_member(void **state)
{
    (void)state;
    open_filled(RAID_5, 4, 0);
    write_one(0, 3 * MIB, RANK_PIECE_REPLAYABLE);
    assert_int_equal(logged_bytes(), 2 * BLOCK_BYTES); /* an intent, and its retirement */
    assert_member_io(0, 4);
    assert_true(bench_holds(bench->rank, 0, 3 * MIB, 2));
    assert_member_io(4, 0);
}

static void test_partial_stripes_take_the_cheaper_way(void **state)
{
    (void)state;
    open_filled(RAID_5, 7, 0);
    write_one(BLOCK_BYTES, SECTOR_BYTES, RANK_PIECE_PRECIOUS);
    assert_int_equal(logged_bytes(), 4 * BLOCK_BYTES); /* header, data, parity, retirement */
    assert_member_io(2, 2);
    write_one(6 * STRIP_BYTES, 5 * STRIP_BYTES, RANK_PIECE_PRECIOUS);
    assert_member_io(1, 6);
    struct rank_piece pieces[] = {
        {12 * STRIP_BYTES, STRIP_BYTES, NULL, RANK_PIECE_PRECIOUS},
        {13 * STRIP_BYTES, 5 * STRIP_BYTES, NULL, RANK_PIECE_UNCHANGED},
    };
    write_pieces(pieces, 2);
    assert_member_io(0, 2);
    assert_int_equal(bench_scrub(bench), 0);
}

static void test_unused_stripes_are_padded_without_a_read(void **state)
{
    (void)state;
    open_filled(RAID_6, 5, 0);
    rank_mark_unused(bench->rank, 1, 6 * STRIP_BYTES); /* only the second stripe lies inside */
    write_one(4 * STRIP_BYTES, SECTOR_BYTES, RANK_PIECE_PRECIOUS);
    assert_member_io(0, 5);
    assert_true(bench_holds(bench->rank, 0, 3 * STRIP_BYTES, 1));
    assert_true(bench_holds(bench->rank, 3 * STRIP_BYTES, STRIP_BYTES, 0));
    assert_true(bench_holds(bench->rank, 4 * STRIP_BYTES, SECTOR_BYTES, 2));
}

static void test_neighbours_and_bridged_pieces_merge(void **state)
{
    (void)state;
    open_filled(RAID_JBOD, 1, 0);
    struct rank_piece pieces[] = {
        {0, 512, NULL, RANK_PIECE_UNCHANGED},
        {512, 512, NULL, RANK_PIECE_PRECIOUS},
        {1024, 512, NULL, RANK_PIECE_REPLAYABLE},
        {1536, 2 * STRIP_BYTES, NULL, RANK_PIECE_UNCHANGED},
        {1536 + 2 * STRIP_BYTES, 512, NULL, RANK_PIECE_PRECIOUS},
        {2048 + 2 * STRIP_BYTES, STRIP_BYTES, NULL, RANK_PIECE_UNCHANGED},
    };
    write_pieces(pieces, ARRAY_LENGTH(pieces));
    assert_int_equal(of_member(0).write_bytes, 2 * STRIP_BYTES + 1536);
    assert_int_equal(of_member(0).flushes, 1);
    assert_int_equal(logged_bytes(), 0);
    assert_member_io(0, 1);
}

static void test_only_parts_of_large_sectors_need_a_read(void **state)
{
    (void)state;
    open_filled(RAID_1, 2, SIM_DISK_4K);
    write_one(0, BLOCK_BYTES, RANK_PIECE_PRECIOUS);
    assert_member_io(0, 2);
    write_one(BLOCK_BYTES + 512, 512, RANK_PIECE_PRECIOUS);
    assert_member_io(1, 2);
    assert_true(bench_holds(bench->rank, BLOCK_BYTES, 512, 1));
}

static void test_mirror_streams_stay_on_their_members(void **state)
{
    (void)state;
    open_filled(RAID_1, 2, 0);
    member_at(bench->rank, 0)->head = 0;
    for (uint64_t at = 0; at < 16 * STRIP_BYTES; at += STRIP_BYTES) {
        assert_true(bench_holds(bench->rank, at, STRIP_BYTES, 1));
        assert_true(bench_holds(bench->rank, 3 * MIB + at, STRIP_BYTES, 1));
        /* Even when the other member has come nearer. */
        member_at(bench->rank, 1)->head = at + STRIP_BYTES;
        member_at(bench->rank, 0)->head = 0;
    }
    assert_int_equal(of_member(0).reads, 16);
    assert_int_equal(of_member(1).reads, 16);
}

static void test_mirror_reads_avoid_a_busy_member(void **state)
{
    (void)state;
    open_filled(RAID_1, 2, 0);
    AUTO_FREE void *data = must_alloc_aligned(BLOCK_BYTES);
    struct latch latch;
    latch_init(&latch);
    struct rank_read read = {.length = BLOCK_BYTES, .data = data};
    latch_expect(&latch, &read.completion);
    sim_disk_stall(bench->disks, bench_disk(bench, 0));
    rank_read(bench->rank, &read);
    assert_true(bench_holds(bench->rank, 2 * BLOCK_BYTES, BLOCK_BYTES, 1));
    sim_disk_heal(bench->disks, bench_disk(bench, 0));
    assert_int_equal(latch_finish(&latch), 0);
}

static void test_a_read_too_large_to_bounce(void **state)
{
    (void)state;
    open_filled(RAID_6, 10, 0);
    assert_true(bench_holds(bench->rank, 0, rank_size(bench->rank), 1));
    assert_member_io(8 * ROWS, 0);
    assert_int_equal(bench->rank->bounce_bytes, 0);
}

static void test_more_scattered_rows_than_one_intent_names(void **state)
{
    (void)state;
    enum {
        COUNT = 600
    };
    bench = bench_create((struct bench_shape){RAID_1, 2, 2 * COUNT, 0, 1}, 1);
    assert_int_equal(bench_open(bench), 0);
    rank_mark_used(bench->rank, 0, rank_size(bench->rank));
    struct rank_piece pieces[COUNT];
    for (uint64_t i = 0; i < COUNT; i++)
        pieces[i] = (struct rank_piece){2 * i * STRIP_BYTES, 512, NULL, RANK_PIECE_PRECIOUS};
    write_pieces(pieces, COUNT);
    assert_int_equal(logged_bytes(), 4 * BLOCK_BYTES);
    for (size_t i = 0; i < COUNT; i++)
        assert_true(bench_holds(bench->rank, pieces[i].offset, 512, 2));
}

static void test_the_widest_rank(void **state)
{
    (void)state;
    bench = bench_create((struct bench_shape){RAID_6, RAID_MEMBERS_MAX, 3, 0, 1}, 1);
    assert_int_equal(bench_open(bench), 0);
    uint64_t size = rank_size(bench->rank);
    assert_int_equal(bench_write(bench->rank, 0, size, 1, RANK_PIECE_PRECIOUS), 0);
    sim_disk_fail(bench->disks, bench_disk(bench, 0));
    sim_disk_fail(bench->disks, bench_disk(bench, RAID_MEMBERS_MAX - 1));
    write_one(512, size - 512, RANK_PIECE_PRECIOUS);
    assert_true(bench_holds(bench->rank, 0, 512, 1));
    assert_true(bench_holds(bench->rank, 512, size - 512, 2));
}

int main(void)
{
    log_set_level(LOG_LEVEL_ERROR);
    const struct CMUnitTest tests[] = {
        cmocka_unit_test_teardown(test_full_stripes_take_one_write_for_each_member, destroy),
        cmocka_unit_test_teardown(test_partial_stripes_take_the_cheaper_way, destroy),
        cmocka_unit_test_teardown(test_unused_stripes_are_padded_without_a_read, destroy),
        cmocka_unit_test_teardown(test_neighbours_and_bridged_pieces_merge, destroy),
        cmocka_unit_test_teardown(test_only_parts_of_large_sectors_need_a_read, destroy),
        cmocka_unit_test_teardown(test_mirror_streams_stay_on_their_members, destroy),
        cmocka_unit_test_teardown(test_mirror_reads_avoid_a_busy_member, destroy),
        cmocka_unit_test_teardown(test_a_read_too_large_to_bounce, destroy),
        cmocka_unit_test_teardown(test_more_scattered_rows_than_one_intent_names, destroy),
        cmocka_unit_test_teardown(test_the_widest_rank, destroy),
    };
    return cmocka_run_group_tests(tests, NULL, NULL);
}
