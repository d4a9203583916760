/* Real image files. With TEST_BLOCK_DEVICE set, that device too, whose contents are destroyed. */
#include <fcntl.h>
#include <signal.h>
#include <string.h>
#include <sys/file.h>
#include <sys/stat.h>
#include <unistd.h>

#include "backend/device/signature.h"
#include "base/log.h"
#include "base/memory.h"
#include "tests/support/device_exercise.h"
#include "tests/support/pool_fixture.h"
#include "tests/support/program.h"

static void exercise_both_ways(const char *path)
{
    static const char *const ways[] = {"uring", "threads"};
    for (size_t i = 0; i < ARRAY_LENGTH(ways); i++) {
        assert_int_equal(setenv("STRIDED_IO", ways[i], true), 0);
        struct device *device = exercise_open(path);
        exercise_device(device);
        struct device_io discard = {.kind = IO_DISCARD, .class = IO_REBUILD, .length = MIB};
        if (device_can_discard(device))
            assert_int_equal(device_perform(device, &discard), 0);
        device_close(device);
    }
    assert_int_equal(unsetenv("STRIDED_IO"), 0);
}

static void files_work_through_the_ring_and_through_threads(void **state)
{
    (void)state;
    AUTO_FREE char *in_ram = folder_make_in_ram();
    AUTO_FREE char *path = must_asprintf("%s/image", in_ram);
    file_make_image(path, 16 * MIB);
    exercise_both_ways(path);
    file_make_image("image", 16 * MIB + 100);
    exercise_both_ways("image");
    const char *block_device = getenv("TEST_BLOCK_DEVICE");
    if (block_device)
        exercise_both_ways(block_device);
}

static void a_file_that_is_cut_short_is_given_up_and_stays_short(void **state)
{
    (void)state;
    for (unsigned way = 0; way < 8; way++) {
        struct stat status;
        assert_int_equal(setenv("STRIDED_IO", way & 1 ? "threads" : "uring", true), 0);
        file_make_image("image", 16 * MIB);
        struct device *device = exercise_open("image");
        device_set_timeout(device, way & 2 ? 60000 : 0);
        assert_int_equal(truncate("image", MIB), 0);
        assert_int_equal(way & 4 ? exercise_read(device, 0) : exercise_write(device, 2 * MIB, 1),
                         -EIO);
        assert_int_equal(device_get_health(device).fault, DEVICE_SHRUNK);
        assert_int_equal(stat("image", &status), 0);
        assert_int_equal(status.st_size, MIB);
        assert_int_equal(truncate("image", 16 * MIB), 0);
        assert_int_equal(exercise_read(device, 2 * MIB), -EIO);
        device_close(device);
    }
    assert_int_equal(unsetenv("STRIDED_IO"), 0);
}

static void what_is_no_device_is_refused(void **state)
{
    (void)state;
    assert_int_equal(mkfifo("pipe", 0600), 0);
    exercise_refusal("absent", -ENOENT, "absent does not exist");
    exercise_refusal(".", -ENOTBLK, "neither an image file nor a block device");
    exercise_refusal("pipe", -ENOTBLK, "neither an image file nor a block device");
}

static bool is_locked(const char *path)
{
    int file = open(path, O_RDONLY | O_CLOEXEC);
    assert_true(file >= 0);
    bool locked = flock(file, LOCK_EX | LOCK_NB) != 0;
    close(file);
    return locked;
}

static void a_lock_keeps_others_out_and_dies_with_its_process(void **state)
{
    (void)state;
    file_make_image("image", MIB);
    struct device *device = exercise_open("image");
    exercise_refusal("./image", -EBUSY, "in use");
    device_close(device);

    pid_t holder = program_start("log", "flock --no-fork image sleep 100");
    while (!is_locked("image"))
        usleep(1000);
    assert_int_equal(kill(holder, SIGKILL), 0);
    device_close(exercise_open("image"));
    program_wait(holder);
}

static void a_block_device_is_left_to_udev_and_missed_when_pulled(void **state)
{
    (void)state;
    file_make_image("image", 16 * MIB);
    const char *made = program_ok("/sbin/losetup -f --show image");
    AUTO_FREE char *path = must_asprintf("%.*s", (int)strcspn(made, "\n"), made);
    struct device *device = exercise_open(path);
    program_ok("/sbin/losetup -d %s", path); /* which takes effect at the close */
    program_ok("flock --shared --timeout 60 %s true", path);
    assert_int_equal(open(path, O_RDONLY | O_EXCL | O_CLOEXEC), -1);
    assert_int_equal(device_check(device), DEVICE_SOUND);

    assert_int_equal(truncate("image", 0), 0);
    program_ok("/sbin/losetup --set-capacity %s", path);
    assert_int_equal(exercise_write(device, MIB, 1), -ENODEV);
    assert_int_equal(device_get_health(device).fault, DEVICE_UNPLUGGED);
    device_close(device);
}

static void assert_holds(const char *path, const char *words)
{
    char text[SIGNATURE_TEXT_BYTES];
    struct device *device = exercise_open(path);
    assert_int_equal(signature_find(device, 0, text), 0);
    assert_string_equal(text, words);
    device_close(device);
}

static void poke(const char *path, uint64_t offset, const void *data, size_t length)
{
    int file = open(path, O_WRONLY | O_CLOEXEC);
    assert_int_equal(pwrite(file, data, length, (off_t)offset), length);
    close(file);
}

static void signatures_far_from_the_ends_are_found_and_wiped(void **state)
{
    (void)state;
    struct pool_bench *bench = pool_bench_create(1, "ssd", RAID_JBOD, "a");
    bench->config.source = device_source_system();
    file_make_image("ssd", BENCH_SSD_BYTES);
    file_make_image("a", BENCH_HDD_BYTES);
    poke("a", MIB, "\x0d\xd0\x01\xc0", 4);
    assert_refused(bench, pool_format(&bench->config, false, &bench->error), "VMFS_volume_member");
    file_make_image("a", BENCH_HDD_BYTES);
    poke("a", 2 * MIB, "\x5e\xf1\xab\x2f", 4);
    assert_refused(bench, pool_format(&bench->config, false, &bench->error), "(VMFS)");
    assert_done(bench, pool_format(&bench->config, true, &bench->error));
    assert_holds("a", "a partition table (PMBR)"); /* the label's own */
    pool_bench_destroy(bench);
}

static void a_pool_on_files_displaces_a_file_system_only_by_force(void **state)
{
    (void)state;
    struct pool_bench *bench = pool_bench_create(1, "ssd", RAID_1, "a link");
    bench->config.source = device_source_system();
    file_make_image("ssd", BENCH_SSD_BYTES);
    file_make_image("a", BENCH_HDD_BYTES);
    file_make_image("b", BENCH_HDD_BYTES);
    assert_int_equal(symlink("a", "link"), 0);
    assert_refused(bench, pool_format(&bench->config, false, &bench->error), "twice, also as a");

    pool_bench_list(&bench->ranks[0].devices, "a b");
    program_ok("qemu-img create -q -f qcow2 guest 1G");
    assert_holds("guest", "a disk image (qcow2)");
    program_ok("/sbin/mkfs.ext4 -q b");
    assert_refused(bench, pool_format(&bench->config, false, &bench->error), "file system (ext4)");
    assert_done(bench, pool_format(&bench->config, true, &bench->error));
    assert_holds("b", "a partition table (PMBR)"); /* the label's own */

    pool_bench_start(bench);
    assert_done(bench, pool_bench_write(bench, 4));
    pool_bench_stop(bench, true);
    program_ok("/sbin/mkfs.ext4 -q -E nodiscard -O ^has_journal -N 16 a");
    pool_bench_start(bench);
    assert_string_equal(pool_bench_members(bench), "xo");
    assert_int_equal(pool_bench_read(bench), 4);
    pool_bench_destroy(bench);
}

static int enter_folder(void **state)
{
    (void)state;
    AUTO_FREE char *folder = folder_make();
    return chdir(folder);
}

int main(void)
{
    log_set_level(LOG_LEVEL_ERROR);
    const struct CMUnitTest tests[] = {
        cmocka_unit_test(files_work_through_the_ring_and_through_threads),
        cmocka_unit_test(a_file_that_is_cut_short_is_given_up_and_stays_short),
        cmocka_unit_test(what_is_no_device_is_refused),
        cmocka_unit_test(a_lock_keeps_others_out_and_dies_with_its_process),
        cmocka_unit_test(signatures_far_from_the_ends_are_found_and_wiped),
        cmocka_unit_test(a_pool_on_files_displaces_a_file_system_only_by_force),
    };
    const struct CMUnitTest tests_on_loop_devices[] = {
        cmocka_unit_test(a_block_device_is_left_to_udev_and_missed_when_pulled)};
    int failed = cmocka_run_group_tests(tests, enter_folder, NULL);

    if (access("/dev/loop-control", W_OK) == 0)
        return failed + cmocka_run_group_tests(tests_on_loop_devices, enter_folder, NULL);
    print_message("One more test needs the right to make a loop device.\n");
    return failed;
}
