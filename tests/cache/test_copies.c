/* Copies of a pool that share a runtime folder, and the buffers that killed runs leave there. */
#include <glob.h>
#include <stdio.h>
#include <string.h>
#include <unistd.h>

#include "backend/journal/format.h"
#include "base/memory.h"
#include "tests/support/storage_bench.h"

#define BYTES (2 * TRACK_BYTES)
#define ANCHOR_OFFSET (3 * MIB)

static const char *ssd_of(const struct storage_bench *bench)
{
    return bench->config.pool.journal_devices.paths[0];
}

static const char *member_of(const struct storage_bench *bench)
{
    return bench->ranks[0].devices.paths[0];
}

/* Volume "v" holds pattern 1, on the rank. */
static struct storage_bench *launch(void)
{
    struct storage_bench *bench =
        storage_bench_launch((struct storage_shape){.no_log = true}, test_seed());
    named_create(bench, "v", MIB, NO_SETTINGS);
    assert_int_equal(named_write(bench, "v", 0, BYTES, 1), 0);
    assert_works(bench, storage_drain(bench->storage, &bench->error));
    return bench;
}

static void copy_disk(struct sim_disks *disks, const char *from, const char *to)
{
    struct sim_image *image = sim_disk_save(disks, from);
    sim_disk_restore(disks, to, image);
    sim_image_free(image);
}

static void copy_pool(const struct storage_bench *from, const struct storage_bench *to)
{
    copy_disk(from->disks, ssd_of(from), ssd_of(to));
    copy_disk(from->disks, member_of(from), member_of(to));
}

/* The same configuration, but for the devices "NAME-ssd" and "NAME-d0". */
static struct storage_bench *view_as(const struct storage_bench *bench, const char *name)
{
    struct storage_bench *view = must_calloc(1, sizeof *view);
    AUTO_FREE char *ssd = must_asprintf("%s-ssd", name), *member = must_asprintf("%s-d0", name);

    *view = *bench;
    view->storage = NULL;
    view->config.pool.ranks = view->ranks;
    view->config.pool.journal_devices = view->ranks[0].devices = (struct path_list){0};
    path_list_add(&view->config.pool.journal_devices, ssd);
    path_list_add(&view->ranks[0].devices, member);
    return view;
}

static struct storage_bench *make_copy(const struct storage_bench *bench, const char *name)
{
    struct storage_bench *copy = view_as(bench, name);
    sim_disk_add(bench->disks, ssd_of(copy), 36 * MIB, SIM_DISK_SSD);
    sim_disk_add(bench->disks, member_of(copy), 256 * MIB, 0);
    copy_pool(bench, copy);
    return copy;
}

static void forget(struct storage_bench *view)
{
    if (view->storage)
        storage_bench_stop(view);
    path_list_free(&view->config.pool.journal_devices);
    path_list_free(&view->ranks[0].devices);
    free(view);
}

static void rename_devices(const struct storage_bench *from, const struct storage_bench *to)
{
    sim_disk_rename(from->disks, ssd_of(from), ssd_of(to));
    sim_disk_rename(from->disks, member_of(from), member_of(to));
}

/* The write is answered, and nothing but the buffer has it. */
static void write_to_buffer(struct storage_bench *bench, uint64_t pattern)
{
    sim_disk_stall(bench->disks, ssd_of(bench));
    sim_disk_stall(bench->disks, member_of(bench));
    assert_int_equal(named_write(bench, "v", 0, BYTES, pattern), 0);
}

static void kill_run(struct storage_bench *bench)
{
    storage_bench_crash(bench, false);
    sim_disk_heal(bench->disks, ssd_of(bench));
    sim_disk_heal(bench->disks, member_of(bench));
}

static void write_and_kill(struct storage_bench *bench, uint64_t pattern)
{
    write_to_buffer(bench, pattern);
    kill_run(bench);
}

#define assert_starts_with(bench, pattern)                                                         \
    do {                                                                                           \
        storage_bench_start(bench);                                                                \
        assert_int_equal(named_compare(bench, "v", 0, BYTES, pattern), 0);                         \
    } while (0)

/* Counts them, and hands over the path of the first if `first` is given. */
static size_t find_buffers(const struct storage_bench *bench, char **first)
{
    AUTO_FREE char *pattern = must_asprintf("%s/*", bench->config.runtime_dir);
    glob_t found = {0};
    size_t count = glob(pattern, 0, NULL, &found) ? 0 : found.gl_pathc;
    if (first)
        *first = must_strdup(count ? found.gl_pathv[0] : "");
    globfree(&found);
    return count;
}

static void a_copy_runs_beside_the_original(void **state)
{
    (void)state;
    struct storage_bench *bench = launch();
    storage_bench_stop(bench);
    struct storage_bench *copy = make_copy(bench, "copy");

    storage_bench_start(bench);
    storage_bench_start(copy);
    write_to_buffer(bench, 2);
    write_to_buffer(copy, 3);
    sim_disks_kill(bench->disks);
    storage_abandon(copy->storage);
    copy->storage = NULL;
    kill_run(bench);
    kill_run(copy);
    assert_starts_with(copy, 3);
    assert_starts_with(bench, 2);
    forget(copy);
    storage_bench_stop(bench);
    assert_int_equal(find_buffers(bench, NULL), 0);
    storage_bench_destroy(bench);
}

static void a_copy_of_a_running_pool_leaves_its_buffer_alone(void **state)
{
    (void)state;
    struct storage_bench *bench = launch();
    write_to_buffer(bench, 2);
    struct storage_bench *copy = make_copy(bench, "copy");

    assert_starts_with(copy, 1);
    forget(copy);
    kill_run(bench);
    assert_starts_with(bench, 2);
    storage_bench_finish(bench);
}

static void a_copy_of_a_killed_pool_leaves_its_buffer_alone(void **state)
{
    (void)state;
    struct storage_bench *bench = launch();
    write_and_kill(bench, 2);
    struct storage_bench *copy = make_copy(bench, "copy");

    assert_starts_with(copy, 1);
    assert_int_equal(named_write(copy, "v", 0, BYTES, 3), 0);
    forget(copy);
    assert_starts_with(bench, 2);
    storage_bench_finish(bench);
}

static void renamed_devices_keep_their_buffer(void **state)
{
    (void)state;
    struct storage_bench *bench = launch(), *renamed = view_as(bench, "new");
    write_and_kill(bench, 2);
    rename_devices(bench, renamed);

    assert_starts_with(renamed, 2);
    forget(renamed);
    assert_int_equal(find_buffers(bench, NULL), 0);
    storage_bench_destroy(bench);
}

/* Disks that were plugged in again look just so. */
static void other_devices_at_the_same_paths_do_not_use_the_buffer_up(void **state)
{
    (void)state;
    struct storage_bench *bench = launch(), *aside = view_as(bench, "aside");
    write_and_kill(bench, 2);
    struct storage_bench *copy = make_copy(bench, "copy");
    rename_devices(bench, aside);
    rename_devices(copy, bench);

    assert_starts_with(bench, 2);
    storage_bench_stop(bench);
    assert_starts_with(aside, 2);
    forget(aside);
    forget(copy);
    storage_bench_destroy(bench);
}

static void put_back_an_image(bool of_the_same_run)
{
    struct storage_bench *bench = launch();
    if (!of_the_same_run)
        storage_bench_stop(bench);
    struct storage_bench *older = make_copy(bench, "older");
    if (!of_the_same_run)
        storage_bench_start(bench);
    assert_int_equal(named_write(bench, "v", 0, BYTES, 2), 0);
    assert_works(bench, storage_drain(bench->storage, &bench->error));
    write_and_kill(bench, 3);
    struct storage_bench *newer = make_copy(bench, "newer");

    copy_pool(older, bench);
    assert_starts_with(bench, 1);
    storage_bench_stop(bench);
    copy_pool(newer, bench);
    assert_starts_with(bench, 3);
    forget(older);
    forget(newer);
    storage_bench_finish(bench);
}

static void an_older_image_gets_nothing_from_the_buffer(void **state)
{
    (void)state;
    put_back_an_image(false);
    put_back_an_image(true);
}

static void the_buffer_mends_a_damaged_journal(void **state)
{
    (void)state;
    struct storage_bench *bench = launch();
    assert_int_equal(named_write(bench, "v", 0, BYTES, 2), 0);
    assert_int_equal(named_flush(bench, "v"), 0);
    write_and_kill(bench, 3);
    /* Some of the flushed write's last record, with nothing after it on the SSD. */
    sim_disk_poke(bench->disks, "ssd",
                  ANCHOR_OFFSET + ANCHOR_AREA_BYTES + 2 * BYTES - SEGMENT_BYTES, "rot", 3);

    assert_starts_with(bench, 3);
    storage_bench_finish(bench);
}

static void a_kill_at_any_step_of_recovery_loses_nothing(void **state)
{
    (void)state;
    bool was_cut = true;
    for (uint64_t nth = 1; was_cut; nth++) {
        struct storage_bench *bench = launch();
        write_and_kill(bench, 2);
        sim_disks_kill_at(bench->disks, nth);
        was_cut = storage_bench_try_start(bench, 0);
        assert_true(was_cut || nth > 3);
        kill_run(bench);

        assert_starts_with(bench, 2);
        assert_int_equal(find_buffers(bench, NULL), 1);
        storage_bench_finish(bench);
    }
}

static void stale_buffers_do_not_pile_up(void **state)
{
    (void)state;
    struct storage_bench *bench = launch();
    storage_bench_stop(bench);
    struct storage_bench *image = make_copy(bench, "image");

    for (unsigned i = 0; i < 4; i++) {
        copy_pool(image, bench);
        assert_starts_with(bench, 1);
        write_and_kill(bench, 2);
    }
    assert_int_equal(find_buffers(bench, NULL), 2);

    for (unsigned i = 0; i < 12; i++) {
        AUTO_FREE char *name = must_asprintf("copy%u", i);
        struct storage_bench *copy = make_copy(image, name);
        storage_bench_start(copy);
        write_and_kill(copy, 10 + i);
        forget(copy);
    }
    assert_int_equal(find_buffers(bench, NULL), 9);
    struct storage_bench *oldest_kept = view_as(bench, "copy3");
    assert_starts_with(oldest_kept, 13);
    forget(oldest_kept);
    forget(image);
    storage_bench_destroy(bench);
}

/* The first release names no run in the anchor or the file, and its file holds only records. */
static void a_buffer_of_the_first_release_is_replayed(void **state)
{
    (void)state;
    struct storage_bench *bench = launch();
    AUTO_FREE char *path = NULL;
    write_and_kill(bench, 2);

    for (uint64_t at = 0; at < ANCHOR_AREA_BYTES; at += SEGMENT_BYTES)
        sim_disk_poke(bench->disks, "ssd", ANCHOR_OFFSET + at + 76, (uint8_t[52]){0}, 52);
    assert_int_equal(find_buffers(bench, &path), 1);
    AUTO_FREE char *released = must_strdup(path);
    *strrchr(released, '-') = '\0';
    assert_int_equal(rename(path, released), 0);
    assert_int_equal(truncate(released, 4 * MIB), 0);

    assert_starts_with(bench, 2);
    write_and_kill(bench, 3);
    assert_starts_with(bench, 3);
    storage_bench_finish(bench);
}

int main(void)
{
    const struct CMUnitTest tests[] = {
        cmocka_unit_test(a_copy_runs_beside_the_original),
        cmocka_unit_test(a_copy_of_a_running_pool_leaves_its_buffer_alone),
        cmocka_unit_test(a_copy_of_a_killed_pool_leaves_its_buffer_alone),
        cmocka_unit_test(renamed_devices_keep_their_buffer),
        cmocka_unit_test(other_devices_at_the_same_paths_do_not_use_the_buffer_up),
        cmocka_unit_test(an_older_image_gets_nothing_from_the_buffer),
        cmocka_unit_test(the_buffer_mends_a_damaged_journal),
        cmocka_unit_test(a_kill_at_any_step_of_recovery_loses_nothing),
        cmocka_unit_test(stale_buffers_do_not_pile_up),
        cmocka_unit_test(a_buffer_of_the_first_release_is_replayed),
    };
    return cmocka_run_group_tests(tests, NULL, NULL);
}
