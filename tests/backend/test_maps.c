/* Maps that share structure: against a naive model, and what they cost. */
#include <string.h>

#include "backend/format1/maps.h"
#include "backend/map/change.h"
#include "backend/map/image.h"
#include "base/log.h"
#include "base/memory.h"
#include "tests/support/catalog_fixture.h"

#define VOLUMES 10
#define TRACKS (3 * EXTENT_TRACKS + 7)

/* Every volume has a whole table of its own. */
struct naive_volume {
    uint32_t number; /* 0 if there is none */
    bool is_snapshot;
    uint64_t tracks, ids[TRACKS];
};

struct naive {
    struct naive_volume volumes[VOLUMES];
};

struct trial {
    struct catalog_bench *bench;
    struct naive now, saved;
};

static struct catalog_volume *volume_of(struct catalog *catalog, uint32_t number)
{
    SCOPED_CATALOG_READ(catalog);
    return catalog_find_volume(catalog, number);
}

static uint64_t id_at(struct catalog *catalog, uint32_t number, uint64_t track)
{
    SCOPED_CATALOG_READ(catalog);
    return catalog_find_track(catalog_find_volume(catalog, number), track);
}

static uint64_t own_id_at(struct catalog *catalog, uint32_t number, uint64_t track,
                          enum codec codec)
{
    SCOPED_CATALOG_READ(catalog);
    return catalog_find_own_track(catalog, catalog_find_volume(catalog, number), track, codec);
}

static struct track_place place_of(struct catalog *catalog, uint64_t id)
{
    SCOPED_CATALOG_READ(catalog);
    return catalog_locate(catalog, id);
}

static void verify(struct catalog *catalog)
{
    struct error error;
    if (catalog_verify(catalog, &error))
        fail_msg("%s", error.text);
}

/* With number 0 it makes a volume, and with source 0 it copies nothing. Returns 0 if refused. */
static uint32_t try_set_volume(struct catalog *catalog, uint32_t number, bool is_snapshot,
                               uint64_t tracks, uint32_t source)
{
    catalog_begin(catalog);
    if (!number)
        number = catalog_new_volume_number(catalog);
    catalog_note_volume(catalog, number, is_snapshot ? "v@s" : "v", tracks * TRACK_BYTES);
    if (source)
        catalog_note_copy(catalog, number, source);
    int result = catalog_commit(catalog, JOURNAL_FOR_UPKEEP);
    assert_true(result == 0 || result == -ENOSPC);
    return result ? 0 : number;
}

static uint32_t set_volume(struct catalog *catalog, uint32_t number, bool is_snapshot,
                           uint64_t tracks, uint32_t source)
{
    number = try_set_volume(catalog, number, is_snapshot, tracks, source);
    assert_int_not_equal(number, 0);
    return number;
}

static void delete_volume(struct catalog *catalog, uint32_t number)
{
    catalog_begin(catalog);
    catalog_note_delete(catalog, number);
    assert_int_equal(catalog_commit(catalog, JOURNAL_FOR_UPKEEP), 0);
}

static void zero(struct catalog *catalog, uint32_t number, uint64_t track, uint64_t end,
                 enum codec codec)
{
    for (uint64_t count; track < end; track += count) {
        count = end - track;
        assert_int_equal(
            catalog_zero_tracks(catalog, volume_of(catalog, number), track, &count, codec), 0);
    }
}

static void trim(struct catalog *catalog, uint32_t number, uint64_t track, uint64_t end)
{
    for (uint64_t count; track < end; track += count) {
        count = end - track;
        assert_int_equal(catalog_unmap_tracks(catalog, volume_of(catalog, number), track, &count),
                         0);
    }
}

static unsigned holders_apart_from(const struct naive *naive, uint32_t number, uint64_t track,
                                   uint64_t id)
{
    unsigned count = 0;
    for (const struct naive_volume *v = naive->volumes; v < naive->volumes + VOLUMES; v++)
        count += v->number && v->number != number && v->ids[track] == id;
    return count;
}

static void compare_differences(struct catalog *catalog, const struct naive_volume *ours,
                                const struct naive_volume *theirs)
{
    SCOPED_CATALOG_READ(catalog);
    const struct catalog_volume *volume = catalog_find_volume(catalog, ours->number);
    const struct catalog_volume *other =
        theirs->number ? catalog_find_volume(catalog, theirs->number) : NULL;
    uint64_t end = other ? min_u64(ours->tracks, theirs->tracks) : ours->tracks;

    for (uint64_t track = 0, next; track < end; track = next) {
        bool differs = ours->ids[track] != theirs->ids[track];
        for (next = track; next < end && (ours->ids[next] != theirs->ids[next]) == differs;)
            next++;
        assert_int_equal(catalog_find_difference(volume, other, track, end, !differs), next);
    }
}

static void compare_volume(struct catalog *catalog, const struct naive *naive,
                           const struct naive_volume *volume)
{
    struct catalog_usage expected = {0};

    for (uint64_t track = 0; track < volume->tracks; track++) {
        uint64_t id = volume->ids[track];
        assert_int_equal(id_at(catalog, volume->number, track), id);
        if (id == TRACK_ID_NONE)
            continue;
        struct track_place place = place_of(catalog, id);
        uint64_t bytes = place.codec == CODEC_NONE || place.state == TRACK_WRITTEN
                             ? round_up(place.stored_bytes, SEGMENT_BYTES)
                             : 0;
        assert_int_not_equal(place.state, TRACK_DEAD);
        expected.mapped_bytes += TRACK_BYTES;
        expected.used_bytes += bytes;
        expected.packed_bytes += place.codec == CODEC_NONE ? 0 : bytes;
        if (holders_apart_from(naive, volume->number, track, id))
            assert_int_equal(own_id_at(catalog, volume->number, track, place.codec), 0);
        else
            expected.exclusive_bytes += bytes;
    }
    if (list_is_empty(&catalog->maps.dropped) && list_is_empty(&catalog->maps.overhanging)) {
        struct catalog_usage usage = catalog_get_usage(catalog, volume_of(catalog, volume->number));
        assert_memory_equal(&usage, &expected, sizeof usage);
    }
}

static void compare(struct catalog *catalog, const struct naive *naive)
{
    verify(catalog);
    for (unsigned i = 0; i < VOLUMES; i++)
        if (naive->volumes[i].number) {
            compare_volume(catalog, naive, &naive->volumes[i]);
            compare_differences(catalog, &naive->volumes[i], &naive->volumes[(i + 1) % VOLUMES]);
        }
}

/* The volume may now write to the id. No other may have it, even if the journal is lost. */
static void note_own(struct trial *trial, struct naive_volume *volume, uint64_t track)
{
    uint64_t id = volume->ids[track] = id_at(trial->bench->catalog, volume->number, track);
    assert_int_not_equal(id, TRACK_ID_NONE);
    assert_int_equal(holders_apart_from(&trial->now, volume->number, track, id), 0);
    assert_int_equal(holders_apart_from(&trial->saved, volume->number, track, id), 0);
}

static void change_tracks(struct trial *trial, struct naive_volume *volume)
{
    struct catalog *catalog = trial->bench->catalog;
    struct prng *prng = &trial->bench->prng;
    uint64_t track = prng_below(prng, volume->tracks) & (prng_below(prng, 4) ? 0x303 : UINT64_MAX);
    uint64_t end = track + 1 + prng_below(prng, prng_below(prng, 8) ? 1 : volume->tracks - track);
    enum codec codec = prng_below(prng, 16) ? volume->number % 2 : CODEC_ZSTD;
    unsigned choice = (unsigned)prng_below(prng, 10);

    if (choice < 4) {
        if (volume->ids[track])
            catalog_bench_destage(trial->bench, volume->ids[track],
                                  (uint32_t)prng_below(prng, 17) * SEGMENT_BYTES);
    } else if (volume->is_snapshot) {
        return;
    } else if (choice < 6) {
        trim(catalog, volume->number, track, end);
        memset(volume->ids + track, 0, (end - track) * sizeof *volume->ids);
    } else if (choice < 7) {
        zero(catalog, volume->number, track, end, codec);
        for (; track < end; track++)
            note_own(trial, volume, track);
    } else {
        assert_int_equal(
            catalog_own_track(catalog, volume_of(catalog, volume->number), track, codec, false), 0);
        note_own(trial, volume, track);
        assert_int_equal(own_id_at(catalog, volume->number, track, codec), volume->ids[track]);
    }
}

static void change_volumes(struct trial *trial, struct naive_volume *volume)
{
    struct catalog *catalog = trial->bench->catalog;
    struct prng *prng = &trial->bench->prng;
    const struct naive_volume *source = &trial->now.volumes[prng_below(prng, VOLUMES)];
    unsigned choice = (unsigned)prng_below(prng, 4);

    if (source->number && source != volume &&
        (!volume->number || (choice == 0 && !volume->is_snapshot))) {
        bool is_snapshot = !volume->number && prng_below(prng, 2);
        uint32_t number =
            set_volume(catalog, volume->number, is_snapshot, source->tracks, source->number);
        *volume = *source;
        volume->number = number;
        volume->is_snapshot = is_snapshot;
    } else if (!volume->number || (choice == 1 && !volume->is_snapshot)) {
        volume->tracks = prng_below(prng, 2) ? TRACKS : 1 + prng_below(prng, TRACKS);
        volume->number = set_volume(catalog, volume->number, false, volume->tracks, 0);
        memset(volume->ids + volume->tracks, 0, (TRACKS - volume->tracks) * sizeof *volume->ids);
    } else if (choice == 2) {
        delete_volume(catalog, volume->number);
        *volume = (struct naive_volume){0};
    }
}

/* Slices are far larger than these volumes, so this sweeps a node at a time. */
static void sweep_a_little(struct catalog *catalog)
{
    catalog_begin(catalog);
    uint64_t end = catalog->maps.swept_until + 1;
    bool sweeps = !list_is_empty(&catalog->maps.dropped) && end <= TRACKS / EXTENT_TRACKS;
    if (sweeps)
        CHANGE(&catalog->transaction, CHANGE_SWEEP, end);
    assert_int_equal(catalog_commit(catalog, JOURNAL_FOR_UPKEEP), 0);
    if (!sweeps)
        assert_int_equal(catalog_free_maps_slice(catalog), 0);
}

static void change_at_random(struct trial *trial, unsigned steps)
{
    struct prng *prng = &trial->bench->prng;
    while (steps--) {
        struct naive_volume *volume = &trial->now.volumes[prng_below(prng, VOLUMES)];
        unsigned choice = (unsigned)prng_below(prng, 100);
        if (choice < 8)
            sweep_a_little(trial->bench->catalog);
        else if (!volume->number || choice < 14)
            change_volumes(trial, volume);
        else
            change_tracks(trial, volume);
    }
}

static struct trial *begin_trial(void)
{
    struct trial *trial = must_calloc(1, sizeof *trial);
    trial->bench = catalog_bench_launch(RAID_JBOD, 2, 16 * GIB);
    return trial;
}

static void end_trial(struct trial *trial)
{
    catalog_bench_destroy(trial->bench);
    free(trial);
}

static void restart(struct catalog_bench *bench)
{
    catalog_bench_crash(bench);
    assert_done(bench->pool, catalog_bench_try_start(bench));
}

static void maps_and_accounts_follow_the_model(void **state)
{
    struct trial *trial = begin_trial();
    struct catalog_bench *bench = trial->bench;
    (void)state;

    for (unsigned round = 0; round < 100; round++) {
        change_at_random(trial, 150);
        if (round % 2)
            catalog_bench_free_maps(bench);
        compare(bench->catalog, &trial->now);
        if (round % 10 == 8)
            restart(bench);
        else if (round % 3 == 0)
            catalog_bench_checkpoint(bench);
        else
            continue;
        trial->saved = trial->now;
        compare(bench->catalog, &trial->now);
    }

    for (unsigned i = 0; i < VOLUMES; i++)
        if (trial->now.volumes[i].number)
            delete_volume(bench->catalog, trial->now.volumes[i].number);
    catalog_bench_free_maps(bench);
    catalog_bench_checkpoint(bench);
    assert_int_equal(catalog_get_space(bench->catalog).used_bytes, 0);
    assert_int_equal(bench->catalog->image_bytes, EMPTY_IMAGE_BYTES + VOLUME_IMAGE_BYTES);
    end_trial(trial);
}

/* Returns the most that it may take. */
static uint64_t begin_image(struct catalog *catalog)
{
    SCOPED_LOCK(&catalog->changing_lock);
    image_begin(catalog);
    return image_bytes_max(catalog);
}

static bool load_slice(struct catalog *from, struct catalog *into, uint64_t *bytes)
{
    struct encoder slice = {0};
    bool has_more = image_next(from, &slice);
    assert_true(changes_apply(into, slice.data, slice.length));
    *bytes += slice.length;
    encoder_free(&slice);
    return has_more;
}

static void an_image_shows_its_moment_and_takes_the_changes_since(void **state)
{
    struct trial *trial = begin_trial();
    struct catalog *catalog = trial->bench->catalog;
    (void)state;

    for (unsigned round = 0; round < 20; round++) {
        change_at_random(trial, 200);
        catalog_bench_checkpoint(trial->bench);
        trial->saved = trial->now;

        struct catalog *copy = catalog_create(trial->bench->pool->pool, &catalog_bench_hooks);
        uint64_t most = begin_image(catalog), bytes = 0;
        do
            change_at_random(trial, 100);
        while (load_slice(catalog, copy, &bytes));
        image_end(catalog);
        assert_in_range(bytes, 1, most);
        compare(copy, &trial->saved);
        assert_true(changes_apply(copy, catalog->unsaved.data, catalog->unsaved.length));
        compare(copy, &trial->now);
        catalog_destroy(copy);
    }
    end_trial(trial);
}

static void encode_old_node(struct encoder *image, const struct naive *naive,
                            const struct naive_volume *volume, uint64_t extent)
{
    uint64_t first = extent * EXTENT_TRACKS, count = min_u64(EXTENT_TRACKS, TRACKS - first);
    uint64_t at_home[SLAB_WORDS] = {0}, any = 0;
    const uint64_t *ids = volume->ids + first;

    for (uint64_t slot = 0; slot < count; slot++)
        any = ids[slot] ? ids[slot] : any;
    for (const struct naive_volume *other = naive->volumes; any && other < volume; other++)
        if (other->number && !memcmp(other->ids + first, ids, count * sizeof *ids)) {
            CHANGE(image, CHANGE_SHARE, volume->number, extent, other->number);
            return;
        }
    for (uint64_t slot = 0; any && slot < count; slot++)
        if (ids[slot] == id_of(slab_number_of(any), slot))
            bits_set(at_home, slot);
    if (bits_count(at_home, SLAB_WORDS))
        CHANGE(image, CHANGE_FILL, volume->number, extent, slab_number_of(any), at_home[0],
               at_home[1], at_home[2], at_home[3]);
    for (uint64_t slot = 0; slot < count; slot++)
        if (ids[slot] && !bits_test(at_home, slot))
            CHANGE(image, CHANGE_MAP, volume->number, first + slot, ids[slot], 0);
}

static void encode_old_contents(struct encoder *image, const struct slab *slab)
{
    for (unsigned slot = 0; slab->bases && slot < EXTENT_TRACKS; slot++)
        if (slab->bases[slot])
            CHANGE(image, CHANGE_BASE, id_of(slab->number, slot), slab->bases[slot]);
    if (!slab->places) {
        CHANGE(image, CHANGE_WRITTEN, slab->number, slab->written[0], slab->written[1],
               slab->written[2], slab->written[3]);
        return;
    }
    bits_for_each (slot, slab->written, EXTENT_TRACKS) {
        const struct packed_place *place = &slab->places[slot];
        CHANGE(image, CHANGE_PACKED, id_of(slab->number, slot), place->stored_bytes_less_one + 1U,
               place->extent, place->segment, place->checksum);
    }
}

static void encode_old_image(struct encoder *image, const struct catalog *catalog,
                             const struct naive *naive)
{
    for (uint32_t number = 0; number < catalog->slab_capacity; number++) {
        const struct slab *slab = catalog->slabs[number];
        if (slab)
            CHANGE(image, CHANGE_SLAB, number, slab->rank, slab->codec, slab->home, 1);
    }
    for (const struct naive_volume *v = naive->volumes; v < naive->volumes + VOLUMES; v++) {
        if (!v->number)
            continue;
        change_encode_volume(image, v->number, catalog_find_volume(catalog, v->number));
        for (uint64_t extent = 0; extent * EXTENT_TRACKS < TRACKS; extent++)
            encode_old_node(image, naive, v, extent);
    }
    for (uint32_t number = 0; number < catalog->slab_capacity; number++)
        if (catalog->slabs[number])
            encode_old_contents(image, catalog->slabs[number]);
}

static void format_1_keeps_its_ids_places_and_sharing(void **state)
{
    struct trial *trial = begin_trial();
    struct catalog *catalog = trial->bench->catalog;
    (void)state;

    for (unsigned round = 0; round < 20; round++) {
        struct catalog *copy = catalog_create(trial->bench->pool->pool, &catalog_bench_hooks);
        struct encoder image = {0};

        change_at_random(trial, 300);
        catalog_bench_free_maps(trial->bench);
        catalog_bench_checkpoint(trial->bench);
        trial->saved = trial->now;
        encode_old_image(&image, catalog, &trial->now);
        assert_true(format1_load_image(copy, image.data, image.length));
        compare(copy, &trial->now);
        for (uint64_t id = 0; id < id_of(catalog->slab_capacity, 0); id++) {
            struct track_place ours = place_of(catalog, id), theirs = place_of(copy, id);
            assert_true(ours.state == theirs.state && ours.rank == theirs.rank &&
                        ours.offset == theirs.offset && ours.base == theirs.base &&
                        ours.checksum == theirs.checksum);
        }

        /* Its deletions free at once. */
        image.length = 0;
        for (unsigned i = 0; i < VOLUMES; i++)
            if (trial->now.volumes[i].number)
                CHANGE(&image, CHANGE_DELETE, trial->now.volumes[i].number);
        assert_true(changes_apply(copy, image.data, image.length));
        assert_int_equal(catalog_get_space(copy).used_bytes, 0);
        encoder_free(&image);
        catalog_destroy(copy);
    }
    end_trial(trial);
}

static void a_snapshot_costs_its_changes_and_is_freed_in_slices(void **state)
{
    const uint64_t extents = 512, tracks = extents * EXTENT_TRACKS, snapshots = 48, each = 2;
    struct catalog_bench *bench = catalog_bench_launch(RAID_JBOD, 1, 64 * GIB);
    struct catalog *catalog = bench->catalog;
    uint32_t volume = set_volume(catalog, 0, false, tracks, 0);
    (void)state;

    zero(catalog, volume, 0, tracks, CODEC_NONE);
    uint64_t fresh_bytes = catalog->image_bytes;
    for (uint64_t i = 0; i < snapshots; i++) {
        set_volume(catalog, 0, true, tracks, volume);
        for (uint64_t track = i * each; track < tracks; track += EXTENT_TRACKS)
            zero(catalog, volume, track, track + each, CODEC_NONE);
        if (i % 8 == 7)
            catalog_bench_checkpoint(bench);
    }
    assert_in_range(catalog->image_bytes - fresh_bytes, 1, 9 * snapshots * extents * each);

    /* An image of several slices, with a sweep and writes between them. */
    struct catalog *copy = catalog_create(bench->pool->pool, &catalog_bench_hooks);
    uint64_t most = begin_image(catalog), bytes = 0, slices = 0;
    delete_volume(catalog, volume + 1);
    while (load_slice(catalog, copy, &bytes)) {
        assert_int_equal(catalog_free_maps_slice(catalog), 0);
        zero(catalog, volume, tracks - ++slices * EXTENT_TRACKS, tracks, CODEC_NONE);
    }
    image_end(catalog);
    assert_true(slices > 1 && bytes <= most);
    assert_int_equal(catalog_get_usage(copy, volume_of(copy, volume + 1)).exclusive_bytes,
                     extents * each * TRACK_BYTES);
    assert_true(changes_apply(copy, catalog->unsaved.data, catalog->unsaved.length));
    verify(copy);
    assert_int_equal(catalog_get_space(copy).used_bytes, catalog_get_space(catalog).used_bytes);
    catalog_destroy(copy);

    uint64_t used_bytes = catalog_get_space(catalog).used_bytes;
    restart(bench);
    assert_int_equal(catalog_get_space(bench->catalog).used_bytes, used_bytes);
    assert_in_range(catalog_bench_free_maps(bench), 8, extents);
    assert_true(catalog_get_space(bench->catalog).used_bytes < used_bytes);
    verify(bench->catalog);
    catalog_bench_destroy(bench);
}

/* A sweep's record is tiny, so the length of the chain says nothing about it. */
static void much_sweeping_calls_for_an_image(void **state)
{
    const uint64_t tracks = 512 * EXTENT_TRACKS;
    struct catalog_bench *bench = catalog_bench_launch(RAID_JBOD, 1, 16 * GIB);
    struct catalog *catalog = bench->catalog;
    uint32_t volume = set_volume(catalog, 0, false, tracks, 0);
    (void)state;

    zero(catalog, volume, 0, tracks, CODEC_NONE);
    catalog_bench_checkpoint(bench);
    uint64_t images = catalog->images;
    for (unsigned i = 0; i < 40; i++) {
        delete_volume(catalog, set_volume(catalog, 0, true, tracks, volume));
        catalog_bench_free_maps(bench);
        catalog_bench_checkpoint(bench);
    }
    assert_int_equal(catalog->images, images + 1);
    catalog_bench_destroy(bench);
}

static void a_rewrite_in_order_costs_no_more_than_its_extents(void **state)
{
    const uint64_t tracks = 8 * EXTENT_TRACKS;
    struct catalog_bench *bench = catalog_bench_launch(RAID_JBOD, 1, GIB);
    struct catalog *catalog = bench->catalog;
    uint32_t volume = set_volume(catalog, 0, false, tracks, 0);
    (void)state;

    zero(catalog, volume, 0, tracks, CODEC_NONE);
    uint64_t fresh_bytes = catalog->image_bytes;
    uint32_t snapshot = set_volume(catalog, 0, true, tracks, volume);
    zero(catalog, volume, 0, tracks, CODEC_NONE);
    assert_in_range(catalog->image_bytes, fresh_bytes, 2 * fresh_bytes);
    delete_volume(catalog, snapshot);
    catalog_bench_free_maps(bench);
    catalog_bench_checkpoint(bench);
    assert_int_equal(catalog->image_bytes, fresh_bytes);
    catalog_bench_destroy(bench);
}

static void a_deep_chain_of_clones_keeps_each_level(void **state)
{
    enum {
        LEVELS = 500
    };
    struct catalog_bench *bench = catalog_bench_launch(RAID_JBOD, 1, 16 * GIB);
    uint32_t volumes[LEVELS], snapshot = 0;
    uint64_t ids[LEVELS];
    (void)state;

    for (unsigned level = 0; level < LEVELS; level++) {
        volumes[level] = set_volume(bench->catalog, 0, false, TRACKS, snapshot);
        zero(bench->catalog, volumes[level], 0, level ? 1 : TRACKS, CODEC_NONE);
        ids[level] = id_at(bench->catalog, volumes[level], 0);
        snapshot = set_volume(bench->catalog, 0, true, TRACKS, volumes[level]);
    }
    for (unsigned level = 0; level < LEVELS; level++)
        delete_volume(bench->catalog, volumes[level] + 1);
    catalog_bench_free_maps(bench);
    restart(bench);
    for (unsigned level = 0; level < LEVELS; level++) {
        const struct catalog_volume *volume = volume_of(bench->catalog, volumes[level]);
        assert_int_equal(own_id_at(bench->catalog, volumes[level], 0, CODEC_NONE), ids[level]);
        assert_int_equal(catalog_get_usage(bench->catalog, volume).exclusive_bytes, TRACK_BYTES);
    }
    catalog_bench_destroy(bench);
}

static void clones_are_refused_before_writes_and_all_can_be_shrunk(void **state)
{
    const uint64_t extents = 40, tracks = extents * EXTENT_TRACKS;
    struct catalog_bench *bench = catalog_bench_launch(RAID_JBOD, 1, (extents + 2) * EXTENT_BYTES);
    struct catalog *catalog = bench->catalog;
    uint32_t volume = set_volume(catalog, 0, false, tracks, 0), last = 0;
    (void)state;

    for (uint64_t track = 0; track < tracks; track += EXTENT_TRACKS)
        zero(catalog, volume, track, track + EXTENT_TRACKS - 1, CODEC_NONE);
    uint32_t snapshot = set_volume(catalog, 0, true, tracks, volume);
    for (uint32_t clone; (clone = try_set_volume(catalog, 0, false, tracks, snapshot));)
        last = clone;
    assert_in_range(last, 100, 10000);
    zero(catalog, volume, EXTENT_TRACKS - 1, EXTENT_TRACKS, CODEC_NONE);

    /* Each clone comes to differ from its neighbours in every node. */
    for (uint32_t clone = snapshot + 1; clone <= last; clone++) {
        for (uint64_t track = clone % 200; clone % 2 && track < tracks; track += EXTENT_TRACKS)
            trim(catalog, clone, track, track + 1);
        if (clone % 2 == 0)
            set_volume(catalog, clone, false, 1 + clone % 200, 0);
        catalog_bench_free_maps(bench);
        if (clone % 128 == 0)
            catalog_bench_checkpoint(bench);
    }
    catalog_bench_checkpoint(bench);
    restart(bench);
    catalog_bench_destroy(bench);
}

static void a_trimmed_slot_goes_to_no_clone_before_a_checkpoint(void **state)
{
    struct catalog_bench *bench = catalog_bench_launch(RAID_JBOD, 1, GIB);
    struct catalog *catalog = bench->catalog;
    uint32_t volume = set_volume(catalog, 0, false, 16, 0);
    (void)state;

    zero(catalog, volume, 0, 16, CODEC_NONE);
    catalog_bench_checkpoint(bench);
    uint64_t id = id_at(catalog, volume, 0);
    trim(catalog, volume, 0, 1);
    uint32_t clone = set_volume(catalog, 0, false, 16, set_volume(catalog, 0, true, 16, volume));
    zero(catalog, clone, 0, 1, CODEC_NONE);
    assert_int_not_equal(id_at(catalog, clone, 0), id);
    zero(catalog, volume, 0, 1, CODEC_NONE);
    assert_int_equal(id_at(catalog, volume, 0), id);
    catalog_bench_destroy(bench);
}

static bool is_used(struct catalog *catalog, struct track_place place, uint64_t segment)
{
    SCOPED_CATALOG_READ(catalog);
    return catalog_block_is_used(catalog, place.rank, place.offset + segment * SEGMENT_BYTES);
}

static void only_recorded_packed_tracks_use_their_blocks(void **state)
{
    struct catalog_bench *bench = catalog_bench_launch(RAID_JBOD, 1, GIB);
    struct catalog *catalog = bench->catalog;
    uint32_t volume = set_volume(catalog, 0, false, 16, 0);
    (void)state;

    zero(catalog, volume, 0, 2, CODEC_LZ4);
    uint64_t id = id_at(catalog, volume, 0);
    assert_true(catalog_bench_destage(bench, id, SEGMENT_BYTES + 1));
    struct track_place recorded = place_of(catalog, id), taken = recorded;
    catalog_write_lock(catalog);
    assert_int_equal(catalog_take_packed_room(catalog, id, &taken), 0);
    catalog_write_unlock(catalog);
    assert_true(is_used(catalog, recorded, 0) && is_used(catalog, recorded, 1));
    assert_false(is_used(catalog, taken, 0));

    trim(catalog, volume, 0, 1);
    assert_false(is_used(catalog, recorded, 0));
    catalog_bench_destroy(bench);
}

int main(void)
{
    const struct CMUnitTest tests[] = {
        cmocka_unit_test(maps_and_accounts_follow_the_model),
        cmocka_unit_test(an_image_shows_its_moment_and_takes_the_changes_since),
        cmocka_unit_test(format_1_keeps_its_ids_places_and_sharing),
        cmocka_unit_test(a_snapshot_costs_its_changes_and_is_freed_in_slices),
        cmocka_unit_test(much_sweeping_calls_for_an_image),
        cmocka_unit_test(a_rewrite_in_order_costs_no_more_than_its_extents),
        cmocka_unit_test(a_deep_chain_of_clones_keeps_each_level),
        cmocka_unit_test(clones_are_refused_before_writes_and_all_can_be_shrunk),
        cmocka_unit_test(a_trimmed_slot_goes_to_no_clone_before_a_checkpoint),
        cmocka_unit_test(only_recorded_packed_tracks_use_their_blocks),
    };
    log_set_level(LOG_LEVEL_ERROR);
    return cmocka_run_group_tests(tests, NULL, NULL);
}
