/* The catalog and its checkpoints, over a journal whose tail moves only when a test says so. */
#include <string.h>

#include "backend/map/change.h"
#include "backend/map/checkpoint.h"
#include "base/bytes.h"
#include "base/checksum.h"
#include "base/log.h"
#include "base/memory.h"
#include "base/random.h"
#include "tests/support/catalog_fixture.h"

#define LABELS_BYTES (2 * MIB)
#define AREA_BYTES (2 * MIB)
#define EXTENTS 8 /* of each rank */
#define VOLUMES 6
#define VOLUME_TRACKS (2 * EXTENT_TRACKS + 7)

static struct catalog_bench *launch(enum raid_level level, unsigned ranks)
{
    return catalog_bench_launch(level, ranks,
                                LABELS_BYTES + 2 * AREA_BYTES + EXTENTS * EXTENT_BYTES);
}

/* Of all that a reader of the catalog can see. */
static uint64_t digest(struct catalog *catalog)
{
    SCOPED_CATALOG_READ(catalog);
    uint64_t sum = 0;
    for (const struct catalog_volume *volume = catalog_next_volume(catalog, NULL); volume;
         volume = catalog_next_volume(catalog, volume)) {
        const char *note = catalog_get_property(volume, "note");
        uint64_t hash = hash_u64(volume->by_number.key ^ load_le64(volume->uuid)) +
                        volume->size_bytes + (note ? crc32c(0, note, strlen(note)) : 0);
        for (uint64_t track = 0; track < VOLUME_TRACKS; track++)
            for (uint64_t id = catalog_find_track(volume, track); id != TRACK_ID_NONE;) {
                struct track_place place = catalog_locate(catalog, id);
                hash = hash_u64(hash + id + (track << 40)) + place.offset + place.stored_bytes;
                hash = hash_u64(hash + place.checksum) + place.state + 4ULL * place.rank;
                id = place.base;
            }
        sum += hash;
    }
    return sum;
}

static void restart_and_expect(struct catalog_bench *bench, uint64_t expected)
{
    assert_done(bench->pool, catalog_bench_try_start(bench));
    assert_int_equal(digest(bench->catalog), expected);
}

static void crash_and_expect_the_same(struct catalog_bench *bench)
{
    uint64_t before = digest(bench->catalog);
    assert_done(bench->pool, catalog_verify(bench->catalog, &bench->pool->error));
    catalog_bench_crash(bench);
    restart_and_expect(bench, before);
}

static struct catalog_volume *set_volume(struct catalog_bench *bench, uint32_t number,
                                         uint64_t tracks)
{
    catalog_begin(bench->catalog);
    catalog_note_volume(bench->catalog, number, "name", tracks * TRACK_BYTES);
    assert_int_equal(catalog_commit(bench->catalog, JOURNAL_FOR_UPKEEP), 0);
    return catalog_find_volume(bench->catalog, number);
}

static int set_note(struct catalog_bench *bench, uint32_t number, size_t length)
{
    AUTO_FREE char *text = must_calloc(1, length + 1);
    memset(text, 'a' + (int)prng_below(&bench->prng, 26), length);
    catalog_begin(bench->catalog);
    catalog_note_property(bench->catalog, number, "note", text);
    return catalog_commit(bench->catalog, JOURNAL_FOR_UPKEEP);
}

static int change_map(struct catalog_bench *bench, struct catalog_volume *volume, unsigned choice)
{
    struct prng *prng = &bench->prng;
    uint64_t tracks = volume->size_bytes / TRACK_BYTES;
    uint64_t track = prng_below(prng, tracks) & (prng_below(prng, 2) ? UINT64_MAX : 0x103);
    uint64_t count = 1 + prng_below(prng, tracks - track);
    uint64_t id = catalog_find_track(volume, track);
    enum codec codec = prng_below(prng, 8) ? catalog_volume_number(volume) % 2 : CODEC_ZSTD;

    if (choice < 2)
        return catalog_unmap_tracks(bench->catalog, volume, track, &count);
    if (choice < 5)
        return catalog_zero_tracks(bench->catalog, volume, track, &count, codec);
    if (choice < 50 || id == TRACK_ID_NONE)
        return catalog_own_track(bench->catalog, volume, track, codec, false);
    return catalog_bench_destage(bench, id, (uint32_t)prng_below(prng, 17) * SEGMENT_BYTES)
               ? 0
               : -ENOSPC;
}

static void change_at_random(struct catalog_bench *bench, unsigned steps)
{
    struct catalog *catalog = bench->catalog;
    while (steps--) {
        uint32_t number = 1 + (uint32_t)prng_below(&bench->prng, VOLUMES);
        struct catalog_volume *volume = catalog_find_volume(catalog, number);
        const struct catalog_volume *other = catalog_find_volume(catalog, number % VOLUMES + 1);
        unsigned choice = (unsigned)prng_below(&bench->prng, 100);
        int result = 0;

        if (!volume || choice == 99) {
            set_volume(bench, number, VOLUME_TRACKS - prng_below(&bench->prng, 2) * 100);
        } else if (choice == 98) {
            result = set_note(bench, number, prng_below(&bench->prng, 3) * 100);
        } else if (choice >= 90 && choice < 95) {
            result = catalog_free_maps_slice(catalog);
        } else if (choice >= 95) {
            catalog_begin(catalog);
            if (choice > 95 && other && other->size_bytes <= volume->size_bytes)
                catalog_note_copy(catalog, number, catalog_volume_number(other));
            else
                catalog_note_delete(catalog, number);
            result = catalog_commit(catalog, JOURNAL_FOR_UPKEEP);
        } else {
            result = change_map(bench, volume, choice);
        }
        assert_true(result == 0 || result == -ENOSPC);
    }
}

static void replay_chain_and_image_all_give_the_same_state(void **state)
{
    struct catalog_bench *bench = launch(RAID_JBOD, 2);
    (void)state;

    for (unsigned round = 0; round < 24; round++) {
        for (unsigned part = 0; part < 6; part++) {
            change_at_random(bench, 400);
            if (prng_below(&bench->prng, 2))
                catalog_bench_checkpoint(bench);
            else if (prng_below(&bench->prng, 2))
                assert_int_equal(catalog_checkpoint(bench->catalog), 0);
        }
        crash_and_expect_the_same(bench);
    }
    catalog_bench_destroy(bench);
}

static void a_torn_checkpoint_costs_nothing(void **state)
{
    struct catalog_bench *bench = launch(RAID_1, 1);
    unsigned cuts = 0;
    (void)state;

    for (uint64_t nth = 1; nth <= 12; nth++) {
        change_at_random(bench, 300);
        catalog_bench_checkpoint(bench);
        change_at_random(bench, 1500);
        uint64_t expected = digest(bench->catalog);
        assert_int_equal(journal_sync(bench->journal, journal_get_state(bench->journal).head), 0);
        sim_disks_cut_power_at(bench->pool->disks, 1 + nth % 4);
        cuts += catalog_checkpoint(bench->catalog) != 0;
        catalog_bench_crash(bench);

        sim_disks_cut_power_at(bench->pool->disks, 16 + nth); /* about where a start's image is */
        (void)catalog_bench_try_start(bench);
        catalog_bench_crash(bench);
        restart_and_expect(bench, expected);
    }
    assert_true(cuts >= 9);
    catalog_bench_destroy(bench);
}

/* Of the last page that was written. */
static void damage_copy(struct catalog_bench *bench, const struct chunk *chunk, unsigned copy,
                        unsigned at)
{
    sim_disk_poke(bench->pool->disks, chunk->places[copy].rank ? "b" : "a",
                  LABELS_BYTES + chunk->places[copy].offset + (chunk->pages - 1ULL) * PAGE_BYTES +
                      at,
                  "rubbish", 7);
}

static void a_damaged_checkpoint_is_repaired_replaced_or_refused(void **state)
{
    enum {
        MIRRORED,
        STILL_IN_JOURNAL,
        ON_ANOTHER_RANK,
        ELSEWHERE_ON_THE_DISK,
        IN_NO_COPY,
        CASES
    };
    (void)state;

    for (unsigned which = 0; which < 2 * CASES; which++) {
        unsigned situation = which / 2;
        struct catalog_bench *bench = launch(situation == MIRRORED ? RAID_1 : RAID_JBOD,
                                             situation == ON_ANOTHER_RANK ? 2 : 1);
        change_at_random(bench, 200);
        catalog_bench_checkpoint(bench);
        change_at_random(bench, 200);
        if (situation == STILL_IN_JOURNAL)
            assert_int_equal(catalog_checkpoint(bench->catalog), 0);
        else
            catalog_bench_checkpoint(bench);
        uint64_t expected = digest(bench->catalog);
        const struct chunks *chunks = &bench->catalog->chain->chunks;
        struct chunk last = chunks->items[chunks->count - 1];
        assert_true(last.pages > 0 && last.copies == 2);
        catalog_bench_crash(bench);
        damage_copy(bench, &last, 0, which % 2 ? 100 : 32);
        if (situation != ON_ANOTHER_RANK && situation != ELSEWHERE_ON_THE_DISK)
            damage_copy(bench, &last, 1, which % 2 ? 100 : 32);
        if (situation == IN_NO_COPY)
            assert_refused(bench->pool, catalog_bench_try_start(bench),
                           "no rank holds the last checkpoint");
        else
            restart_and_expect(bench, expected);
        catalog_bench_destroy(bench);
    }
}

static void the_copies_follow_the_ranks_that_work(void **state)
{
    struct catalog_bench *bench = launch(RAID_JBOD, 2);
    struct sim_disks *disks = bench->pool->disks;
    (void)state;

    for (uint32_t round = 1; round <= 4; round++) {
        const char *away = round % 2 ? "b" : "a";
        sim_disk_unplug(disks, away);
        crash_and_expect_the_same(bench);
        set_volume(bench, round, 1);
        catalog_bench_checkpoint(bench);
        assert_int_equal(chain_spread(bench->catalog->chain), SPREAD_REGIONS);

        sim_disk_heal(disks, away);
        crash_and_expect_the_same(bench);
        catalog_bench_checkpoint(bench);
        assert_int_equal(chain_spread(bench->catalog->chain), SPREAD_TWO_RANKS);
    }
    catalog_bench_destroy(bench);
}

static void a_long_chain_gives_way_to_an_image(void **state)
{
    struct catalog_bench *bench = launch(RAID_JBOD, 1);
    uint64_t images = bench->catalog->images;
    (void)state;

    for (unsigned i = 0; i < 2 * AREA_BYTES / PAGE_BYTES; i++) {
        change_at_random(bench, 2);
        catalog_bench_checkpoint(bench);
    }
    assert_in_range(bench->catalog->images - images, 2, 5);
    crash_and_expect_the_same(bench);
    catalog_bench_destroy(bench);
}

static void freed_space_waits_for_a_checkpoint(void **state)
{
    struct catalog_bench *bench = launch(RAID_JBOD, 1);
    struct catalog_volume *first = set_volume(bench, 1, EXTENTS * EXTENT_TRACKS);
    struct catalog_volume *second = set_volume(bench, 2, EXTENT_TRACKS);
    uint64_t count;
    (void)state;

    for (uint64_t track = 0; track < EXTENTS * EXTENT_TRACKS; track += count) {
        count = EXTENT_TRACKS;
        assert_int_equal(catalog_zero_tracks(bench->catalog, first, track, &count, CODEC_NONE), 0);
    }
    count = EXTENT_TRACKS + 1; /* a whole extent, and a single slot */
    assert_int_equal(catalog_unmap_tracks(bench->catalog, first, 0, &count), 0);
    assert_int_equal(catalog_own_track(bench->catalog, second, 0, CODEC_NONE, false), -ENOSPC);
    assert_int_equal(catalog_own_track(bench->catalog, first, 0, CODEC_NONE, false), -ENOSPC);
    /* The old checkpoint gives this slot to the very same track. */
    assert_int_equal(catalog_own_track(bench->catalog, first, EXTENT_TRACKS, CODEC_NONE, false), 0);

    sim_disks_fail_write(bench->pool->disks, "a", 1, SIM_ONCE);
    assert_int_equal(catalog_checkpoint(bench->catalog), -EIO);
    assert_done(bench->pool, pool_resume_rank(bench->pool->pool, "r0", NULL, &bench->pool->error));
    assert_int_equal(catalog_own_track(bench->catalog, second, 0, CODEC_NONE, false), -ENOSPC);
    catalog_bench_checkpoint(bench);
    assert_int_equal(catalog_own_track(bench->catalog, second, 0, CODEC_NONE, false), 0);
    crash_and_expect_the_same(bench);
    catalog_bench_destroy(bench);
}

/* After the loss of the journal, the other volume would read what this one wrote. */
static uint64_t first_own_track(struct catalog *catalog, const struct catalog_volume *volume)
{
    SCOPED_CATALOG_READ(catalog);
    return catalog_find_own_track(catalog, volume, 0, CODEC_NONE);
}

static void a_track_stays_shared_until_a_checkpoint(void **state)
{
    (void)state;
    for (uint64_t unmapped = 1; unmapped <= 2; unmapped++) { /* part of a node, and all of it */
        struct catalog_bench *bench = launch(RAID_JBOD, 1);
        struct catalog *catalog = bench->catalog;
        struct catalog_volume *first = set_volume(bench, 1, 2), *second = set_volume(bench, 2, 2);

        assert_int_equal(catalog_zero_tracks(catalog, first, 0, &(uint64_t){2}, CODEC_NONE), 0);
        uint64_t id = catalog_find_track(first, 0);
        catalog_begin(catalog);
        catalog_note_copy(catalog, 2, 1);
        assert_int_equal(catalog_commit(catalog, JOURNAL_FOR_UPKEEP), 0);
        catalog_bench_checkpoint(bench);

        assert_int_equal(catalog_unmap_tracks(catalog, first, 0, &(uint64_t){unmapped}), 0);
        assert_int_equal(first_own_track(catalog, second), TRACK_ID_NONE);
        assert_int_equal(catalog_unmap_tracks(catalog, second, 1, &(uint64_t){1}), 0);
        assert_int_equal(catalog_own_track(catalog, second, 1, CODEC_NONE, false), 0);
        assert_int_not_equal(catalog_find_track(second, 1), id + 1);
        catalog_bench_checkpoint(bench);
        assert_int_equal(first_own_track(catalog, second), id);
        catalog_bench_destroy(bench);
    }
}

/* Gives volumes from `first` on a long note each, until that is refused or `end` is reached. */
static uint32_t add_notes(struct catalog_bench *bench, uint32_t first, uint32_t end)
{
    for (; first < end && !set_note(bench, first, 30000); first++)
        if (first % 8 == 0)
            catalog_bench_checkpoint(bench);
    return first;
}

static void the_state_never_outgrows_the_room_of_a_full_pool(void **state)
{
    struct catalog_bench *bench = launch(RAID_JBOD, 1);
    struct catalog_volume *packed = set_volume(bench, 1, VOLUME_TRACKS);
    struct catalog_volume *plain = set_volume(bench, 100, EXTENTS * EXTENT_TRACKS);
    uint64_t count = EXTENT_TRACKS;
    (void)state;

    assert_int_equal(catalog_zero_tracks(bench->catalog, packed, 0, &count, CODEC_LZ4), 0);
    assert_true(catalog_bench_destage(bench, catalog_find_track(packed, 0), 100));
    for (uint64_t extent = 0; extent < EXTENTS - 2; extent++)
        assert_int_equal(catalog_assume_written(bench->catalog, plain, extent), 0);
    for (uint32_t i = 2; i < 100; i++)
        set_volume(bench, i, 1);

    /* Changes that replace each other must not count. */
    for (uint64_t noted = 0; noted < 2 * AREA_BYTES; noted += 30000) {
        assert_int_equal(set_note(bench, 1, 30000), 0);
        assert_int_equal(journal_sync(bench->journal, journal_get_state(bench->journal).head), 0);
    }
    catalog_bench_checkpoint(bench);
    uint32_t number = add_notes(bench, 2, 100);
    assert_in_range(number * 30000ULL, AREA_BYTES / 5, AREA_BYTES);

    assert_int_equal(catalog_own_track(bench->catalog, packed, 300, CODEC_LZ4, false), -ENOSPC);
    assert_false(catalog_bench_destage(bench, catalog_find_track(packed, 1), 100));
    assert_true(catalog_bench_destage(bench, catalog_find_track(packed, 0), 200));
    catalog_bench_checkpoint(bench);
    crash_and_expect_the_same(bench);
    assert_int_equal(chain_spread(bench->catalog->chain), SPREAD_REGIONS);

    while (--number > 5)
        assert_int_equal(set_note(bench, number, 0), 0);
    catalog_bench_checkpoint(bench);
    packed = catalog_find_volume(bench->catalog, 1);
    assert_int_equal(catalog_own_track(bench->catalog, packed, 300, CODEC_LZ4, false), 0);
    catalog_bench_destroy(bench);
}

static void a_large_state_takes_extents_and_gives_them_back(void **state)
{
    (void)state;
    for (unsigned ranks = 1; ranks <= 2; ranks++) {
        struct catalog_bench *bench = launch(RAID_JBOD, ranks);
        for (uint32_t i = 1; i < 140; i++)
            set_volume(bench, i, 1);
        assert_int_equal(add_notes(bench, 1, 140), 140);
        catalog_bench_checkpoint(bench);
        assert_int_equal(catalog_get_space(bench->catalog).used_bytes, 2 * EXTENT_BYTES);
        crash_and_expect_the_same(bench);
        assert_int_equal(chain_spread(bench->catalog->chain),
                         ranks == 1 ? SPREAD_REGIONS : SPREAD_TWO_RANKS);

        for (uint32_t i = 1; i < 140; i++)
            assert_int_equal(set_note(bench, i, 0), 0);
        for (unsigned i = 0; i < 2; i++)
            catalog_bench_checkpoint(bench);
        assert_int_equal(catalog_get_space(bench->catalog).used_bytes, 0);
        crash_and_expect_the_same(bench);
        catalog_bench_destroy(bench);
    }
}

/* Changes, and then a checkpoint or the image's next step. False once the power has failed. */
static bool change_and_save(struct catalog_bench *bench, unsigned step, uint64_t cut_at,
                            uint64_t *expected)
{
    struct catalog *catalog = bench->catalog;
    change_at_random(bench, 100);
    assert_int_equal(journal_sync(bench->journal, journal_get_state(bench->journal).head), 0);
    *expected = digest(catalog);
    if (cut_at)
        sim_disks_cut_power_at(bench->pool->disks, cut_at);
    SCOPED_LOCK(&catalog->saving_lock);
    int result =
        step % 2 ? checkpoint_advance_image(catalog) : checkpoint_write(catalog, step == 0);
    return !result && sim_disks_have_power(bench->pool->disks);
}

static void changes_and_checkpoints_go_on_beside_an_image_that_may_be_cut_off(void **state)
{
    struct catalog_bench *bench = launch(RAID_JBOD, 1);
    unsigned cuts = 0;
    (void)state;

    for (uint32_t i = 100; i < 220; i++)
        set_volume(bench, i, 1);
    assert_int_equal(add_notes(bench, 100, 220), 220); /* an image of two blocks */
    for (unsigned cut_step = 0; cut_step < 4; cut_step++)
        for (uint64_t nth = 1, was_cut = 1; was_cut; nth += 2) {
            uint64_t expected, images;
            catalog_bench_checkpoint(bench);
            images = bench->catalog->images;
            for (unsigned step = 0; step <= cut_step; step++)
                was_cut = !change_and_save(bench, step, step == cut_step ? nth : 0, &expected);
            assert_true(was_cut || bench->catalog->images == images + (cut_step == 3));
            cuts += was_cut;
            catalog_bench_crash(bench);
            restart_and_expect(bench, expected);
        }
    assert_true(cuts >= 10);
    catalog_bench_destroy(bench);
}

int main(void)
{
    const struct CMUnitTest tests[] = {
        cmocka_unit_test(replay_chain_and_image_all_give_the_same_state),
        cmocka_unit_test(a_torn_checkpoint_costs_nothing),
        cmocka_unit_test(a_damaged_checkpoint_is_repaired_replaced_or_refused),
        cmocka_unit_test(the_copies_follow_the_ranks_that_work),
        cmocka_unit_test(a_long_chain_gives_way_to_an_image),
        cmocka_unit_test(freed_space_waits_for_a_checkpoint),
        cmocka_unit_test(a_track_stays_shared_until_a_checkpoint),
        cmocka_unit_test(the_state_never_outgrows_the_room_of_a_full_pool),
        cmocka_unit_test(a_large_state_takes_extents_and_gives_them_back),
        cmocka_unit_test(changes_and_checkpoints_go_on_beside_an_image_that_may_be_cut_off),
    };
    log_set_level(LOG_LEVEL_ERROR);
    return cmocka_run_group_tests(tests, NULL, NULL);
}
