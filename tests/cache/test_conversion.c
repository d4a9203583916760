/* Recorded pools of format 1 are converted, with a power cut at each write. In virtual time. */
#include <stdio.h>
#include <string.h>

#include "base/bytes.h"
#include "base/checksum.h"
#include "base/clock.h"
#include "base/memory.h"
#include "base/thread.h"
#include "cache/admin/conditions.h"
#include "sim/scheduler.h"
#include "tests/support/program.h"
#include "tests/support/storage_bench.h"

#define EXPORTS_MAX 8
#define AT_LABEL_VERSION 16

static const char *const disk_names[] = {"ssd", "d0", "d1", "d2"};

struct recording {
    const char *archive;
    struct storage_shape shape;
    const char *absent; /* a member that is away during the conversion */
    unsigned copies;    /* of the maps, once it is converted */
};

struct trial {
    const struct recording *recording;
    struct storage_bench *bench;
    char *folder;
    struct sim_image *images[ARRAY_LENGTH(disk_names)];
    char exports[EXPORTS_MAX][64];
    unsigned export_count;
    uint32_t digest;
};

static struct sim_image *load_disk(struct trial *trial, const char *name)
{
    AUTO_FREE char *path = must_asprintf("%s/%s", trial->folder, name);
    AUTO_FREE uint8_t *data = must_alloc_aligned(TRACK_BYTES);
    FILE *file = fopen(path, "rb");

    assert_non_null(file);
    sim_disk_wipe(trial->bench->disks, name);
    for (uint64_t at = 0; fread(data, TRACK_BYTES, 1, file) == 1; at += TRACK_BYTES)
        if (!bytes_are_zero(data, TRACK_BYTES))
            sim_disk_poke(trial->bench->disks, name, at, data, TRACK_BYTES);
    assert_int_equal(fclose(file), 0);
    return sim_disk_save(trial->bench->disks, name);
}

/* Continues `digest` over the export, and copies that to `file` unless it is NULL. */
static uint32_t read_export(struct trial *trial, const char *name, uint32_t digest, FILE *file)
{
    AUTO_FREE uint8_t *data = must_alloc_aligned(MIB);
    struct volume *volume = named_open(trial->bench, name);

    for (uint64_t at = 0; at < volume_size(volume); at += MIB) {
        assert_int_equal(volume_perform(volume, VOLUME_READ, 0, at, MIB, data), 0);
        digest = crc32c(digest, data, MIB);
        assert_true(!file || fwrite(data, MIB, 1, file) == 1);
    }
    volume_close(volume);
    return digest;
}

/* Compares each export with what the release gave, and keeps a digest of them for later. */
static void learn_contents(struct trial *trial)
{
    AUTO_FREE char *path = must_asprintf("%s/sums", trial->folder);
    AUTO_FREE char *copy = must_asprintf("%s/copy", trial->folder);
    AUTO_FREE char *sums = file_text(path);
    char sum[65];

    assert_works(trial->bench, storage_salvage(&trial->bench->config, &trial->bench->storage,
                                               &trial->bench->error));
    for (char *rest = sums, *line; (line = strsep(&rest, "\n")) && *line;) {
        char *name = trial->exports[trial->export_count++];
        FILE *file = fopen(copy, "wb");
        assert_int_equal(sscanf(line, "%64s ./%63[^.]", sum, name), 2);
        trial->digest = read_export(trial, name, trial->digest, file);
        assert_int_equal(fclose(file), 0);
        assert_contains(program_ok("sha256sum '%s'", copy), sum);
    }
    assert_true(trial->export_count > 0);
    storage_bench_stop(trial->bench);
}

static void assert_whole(struct trial *trial)
{
    uint32_t digest = 0;
    for (unsigned i = 0; i < trial->export_count; i++)
        digest = read_export(trial, trial->exports[i], digest, NULL);
    assert_int_equal(digest, trial->digest);
}

static void go_back_to_format_1(struct trial *trial)
{
    storage_bench_crash(trial->bench, true);
    for (size_t i = 0; i < ARRAY_LENGTH(disk_names) && trial->images[i]; i++)
        sim_disk_restore(trial->bench->disks, disk_names[i], trial->images[i]);
    if (trial->recording->absent)
        sim_disk_unplug(trial->bench->disks, trial->recording->absent);
}

static unsigned label_version(struct trial *trial, const char *disk)
{
    uint8_t version[4];
    sim_disk_peek(trial->bench->disks, disk, AT_LABEL_VERSION, version, sizeof version);
    return load_le32(version);
}

/* Returns whether the start was cut off. The check reads whichever format the labels name. */
static bool convert_with_a_cut(struct trial *trial, uint64_t nth_write)
{
    struct storage_bench *bench = trial->bench;

    go_back_to_format_1(trial);
    sim_disks_cut_power_at(bench->disks, nth_write);
    if (!storage_bench_try_start(bench, 0))
        thread_sleep(NS_PER_S / 2); /* for the image that adds a second copy */
    bool was_cut = !sim_disks_have_power(bench->disks);
    storage_bench_crash(bench, true);
    storage_bench_check(bench);
    storage_bench_start(bench);
    assert_whole(trial);
    assert_int_equal(label_version(trial, "d0"), POOL_FORMAT);
    return was_cut;
}

static void take_back_absent_member(struct trial *trial)
{
    struct storage_bench *bench = trial->bench;
    const char *name = trial->recording->absent;

    assert_int_equal(label_version(trial, name), 1);
    sim_disk_heal(bench->disks, name);
    storage_bench_restart(bench);
    assert_works(bench, pool_resume_rank(storage_pool(bench->storage), "r0", NULL, &bench->error));
    thread_sleep(60 * NS_PER_S);
    assert_int_equal(label_version(trial, name), POOL_FORMAT);
    storage_bench_stop(bench);
    sim_disk_unplug(bench->disks, "d0");
    storage_bench_start(bench);
    storage_bench_go_cold(bench);
    assert_whole(trial);
}

static bool lacks_second_copy(struct storage_bench *bench)
{
    thread_sleep(90 * NS_PER_S);
    AUTO_FREE_CONDITIONS struct condition_list list =
        storage_list_conditions(bench->storage, (struct health_limits){.nearly_full_percent = 90});
    for (size_t i = 0; i < list.count; i++)
        if (list.items[i].kind == CONDITION_METADATA_UNPROTECTED)
            return true;
    return false;
}

static void make_room_for_second_copy(struct storage_bench *bench)
{
    char name[32];
    assert_true(lacks_second_copy(bench));
    for (unsigned count = storage_bench_status(bench).volume_count; --count > 100;) {
        snprintf(name, sizeof name, "empty%u", count);
        assert_works(bench, storage_delete_volume(bench->storage, name, &bench->error));
    }
    assert_false(lacks_second_copy(bench));
    assert_int_equal(storage_bench_figure(bench, "pool", "metadata_copies"), 2);
}

static void a_cut_at_any_write_loses_nothing(void **state)
{
    const struct recording *recording = *state;
    struct trial trial = {.recording = recording, .folder = folder_make_in_ram()};
    struct storage_bench *bench = trial.bench = storage_bench_launch(recording->shape, test_seed());
    uint64_t cuts = 0;

    storage_bench_stop(bench);
    program_ok("tar -xzf 'tests/released/%s' -C '%s'", recording->archive, trial.folder);
    for (size_t i = 0; i < ARRAY_LENGTH(disk_names); i++)
        if (sim_disk_exists(bench->disks, disk_names[i]))
            trial.images[i] = load_disk(&trial, disk_names[i]);
    learn_contents(&trial);
    while (convert_with_a_cut(&trial, cuts + 1))
        cuts++;
    assert_true(cuts >= 15);

    thread_sleep(10 * NS_PER_S);
    assert_int_equal(storage_bench_figure(bench, "pool", "metadata_copies"), recording->copies);
    if (recording->copies == 1)
        make_room_for_second_copy(bench);
    if (recording->absent)
        take_back_absent_member(&trial);
    assert_works(bench, storage_delete_volume(bench->storage, trial.exports[1], &bench->error));
    storage_bench_finish(bench);
    for (size_t i = 0; i < ARRAY_LENGTH(disk_names) && trial.images[i]; i++)
        sim_image_free(trial.images[i]);
    folder_remove(trial.folder);
    free(trial.folder);
}

#define RAID                                                                                       \
    {                                                                                              \
        .level = RAID_5, .members = 3, .member_bytes = 64 * MIB                                    \
    }
#define SMALL(rank_count)                                                                          \
    {                                                                                              \
        .ranks = (rank_count), .member_bytes = 22 * MIB, .no_log = true                            \
    }
#define TEST(name, ...)                                                                            \
    {                                                                                              \
        name, a_cut_at_any_write_loses_nothing, NULL, NULL, &(struct recording)                    \
        {                                                                                          \
            __VA_ARGS__                                                                            \
        }                                                                                          \
    }

int main(void)
{
    const struct CMUnitTest tests[] = {
        TEST("a_crashed_pool", "format-1.tar.gz", RAID, NULL, 2),
        TEST("a_degraded_pool", "format-1.tar.gz", RAID, "d1", 2),
        TEST("a_full_pool_whose_chain_fills_its_area", "edges/full.tar.gz", SMALL(1), NULL, 2),
        TEST("a_pool_full_of_metadata", "edges/crowded.tar.gz", SMALL(1), NULL, 1),
        TEST("a_drained_pool_with_a_blank_ssd", "edges/drained.tar.gz", SMALL(2), NULL, 2),
    };
    sim_begin(&(struct sim_options){.seed = test_seed()});
    return cmocka_run_group_tests(tests, NULL, NULL);
}
