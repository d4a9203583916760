/* Members on another NBD server: nbdkit, on a Unix socket. */
#include <signal.h>
#include <string.h>
#include <sys/stat.h>
#include <sys/wait.h>
#include <unistd.h>

#include "base/clock.h"
#include "base/log.h"
#include "base/memory.h"
#include "server/daemon/pki.h"
#include "tests/support/device_exercise.h"
#include "tests/support/nbd_client.h"
#include "tests/support/pool_fixture.h"
#include "tests/support/server.h"

#define URI "nbd+unix:///?socket=socket"

static pid_t server;

static void start_nbdkit(const char *words)
{
    unlink("pid");
    server = program_start("log", "nbdkit -f -P pid %s", words);
    for (uint64_t deadline_ns = clock_now_ns() + 60 * NS_PER_S; access("pid", F_OK); usleep(2000))
        assert_true(clock_now_ns() < deadline_ns);
}

static void serve(const char *words)
{
    AUTO_FREE char *all = must_asprintf("-U socket %s", words);
    unlink("socket");
    start_nbdkit(all);
}

static void kill_server(void)
{
    assert_int_equal(kill(server, SIGKILL), 0);
    program_wait(server);
    server = 0;
}

static void block_sizes_are_honoured_and_fua_is_optional(void **state)
{
    (void)state;
    static const char *const servers[] = {
        "file image",
        ("--filter=blocksize-policy file image blocksize-minimum=4096 blocksize-preferred=4096 "
         "blocksize-maximum=8192 blocksize-error-policy=error"),
        "--filter=fua file image",
    };
    for (size_t i = 0; i < ARRAY_LENGTH(servers); i++) {
        serve(servers[i]);
        struct device *device = exercise_open(URI);
        assert_int_equal(device_sector_size(device), i == 1 ? SEGMENT_BYTES : SECTOR_BYTES);
        exercise_device(device);
        device_close(device);
        kill_server();
    }
}

static void a_server_without_flush_is_sent_none(void **state)
{
    (void)state;
    serve("eval 'get_size=echo 1M' 'pread=exit 1' 'pwrite=cat >/dev/null'");
    struct device *device = exercise_open(URI);
    assert_int_equal(exercise_write(device, 0, 1), 0);
    assert_int_equal(device_flush(device), 0);
    assert_int_equal(exercise_read(device, 0), -EIO);
    device_close(device);
}

static void tls_needs_the_right_key(void **state)
{
    (void)state;
    file_put("right.psk", "host:%064d\n", 1);
    file_put("wrong.psk", "host:%064d\n", 2);
    serve("--tls=require --tls-psk=right.psk file image");
    exercise_refusal(URI, -EHOSTUNREACH, "TLS");
    exercise_refusal("nbds+unix://host@/?socket=socket&tls-psk-file=wrong.psk", -EHOSTUNREACH,
                     "cannot connect");
    struct device *device =
        exercise_open("nbds+unix://host@/?socket=socket&tls-psk-file=right.psk");
    exercise_device(device);
    device_close(device);
}

static void tls_needs_an_authority_that_vouches_for_the_server(void **state)
{
    static const struct {
        const char *query;
        int code;
    } cases[] = {
        {"?tls-certificates=theirs", 0},
        {"?tls-certificates=%74heirs", 0},
        {"?tls-certificates=ours", -EHOSTUNREACH},
        {"?tls-certificates=garbled", -EHOSTUNREACH},
        {"", -ENOKEY},
        {"?tls-certificates=", -ENOKEY},
        {"?tls-certificate=theirs", -ENOKEY},
        {"?tls-certificates=thiers", -ENOKEY},
        {"?tls-certificates=.", -ENOKEY},
        {"?tls-certificates=theirs&tls-certificates=absent", -ENOKEY},
    };
    struct error error;
    int holder;
    (void)state;
    assert_int_equal(pki_create("theirs", NULL, 0, &error), 0);
    assert_int_equal(pki_create("ours", NULL, 0, &error), 0);
    assert_int_equal(mkdir("garbled", 0700), 0);
    file_put("garbled/ca-cert.pem", "no certificate\n");
    unsigned port = loopback_reserve(&holder);
    AUTO_FREE char *words = must_asprintf(
        "-i 127.0.0.1 -p %u --tls=require --tls-certificates=theirs file image", port);
    start_nbdkit(words);
    for (size_t i = 0; i < ARRAY_LENGTH(cases); i++) {
        AUTO_FREE char *uri = must_asprintf("nbds://127.0.0.1:%u/%s", port, cases[i].query);
        if (cases[i].code)
            exercise_refusal(uri, cases[i].code, uri);
        else
            device_close(exercise_open(uri));
    }
    close(holder);
    exercise_refusal("nbds+unix:///?socket=socket&tls-certificates=ours", -ENOKEY, "only over TCP");
}

static void unfit_exports_are_refused(void **state)
{
    (void)state;
    exercise_refusal("nbd+unix:///?socket=absent", -EHOSTUNREACH, "cannot connect");
    serve("-r file image");
    exercise_refusal(URI, -EROFS, "read-only");
    kill_server();
    serve("--filter=blocksize-policy file image blocksize-minimum=65536 blocksize-preferred=65536");
    exercise_refusal(URI, -EINVAL, "block sizes");
}

static struct device *open_and_flush(void)
{
    serve("file image");
    struct device *device = exercise_open(URI);
    assert_int_equal(exercise_write(device, 0, 1), 0);
    assert_int_equal(device_flush(device), 0);
    return device;
}

/* The server's cache dies with it. */
static void restart_and_lose_unflushed(void)
{
    kill_server();
    serve("--filter=cache file image cache=writeback");
}

static void a_restart_loses_no_write(void **state)
{
    (void)state;
    struct device *device = open_and_flush();
    restart_and_lose_unflushed();
    assert_int_equal(exercise_read(device, 0), 1);

    assert_int_equal(exercise_write(device, MIB, 2), 0);
    assert_int_equal(exercise_write(device, MIB, 3), 0);
    assert_int_equal(exercise_write(device, 2 * MIB, 4), 0);
    AUTO_FREE void *newer = memset(must_alloc_aligned(SEGMENT_BYTES), 5, SEGMENT_BYTES);
    struct device_io durable = {.kind = IO_WRITE,
                                .offset = 2 * MIB,
                                .length = SEGMENT_BYTES,
                                .data = newer,
                                .durable = true};
    assert_int_equal(device_perform(device, &durable), 0);
    assert_int_equal(exercise_write(device, 3 * MIB, 6), 0);
    restart_and_lose_unflushed();
    assert_int_equal(device_flush(device), 0);
    restart_and_lose_unflushed();
    assert_int_equal(exercise_read(device, MIB), 3);
    assert_int_equal(exercise_read(device, 2 * MIB), 5);
    assert_int_equal(exercise_read(device, 3 * MIB), 6);
    device_close(device);
}

static void a_long_run_of_writes_is_flushed_unasked(void **state)
{
    (void)state;
    struct device *device = open_and_flush();
    restart_and_lose_unflushed();
    AUTO_FREE void *data = must_alloc_aligned(8 * MIB);
    for (int byte = 2; byte <= 6; byte++)
        assert_int_equal(device_write(device, MIB, memset(data, byte, 8 * MIB), 8 * MIB), 0);
    program_ok("qemu-io -r -f raw -c 'read -P 1 0 512' image");
    assert_int_not_equal(program_run("qemu-io -r -f raw -c 'read -P 0 1M 512' image")->status, 0);
    restart_and_lose_unflushed();
    assert_int_equal(exercise_read(device, 8 * MIB), 6);
    device_close(device);
}

static void a_failure_of_a_flush_that_nobody_asked_for_is_not_lost(void **state)
{
    (void)state;
    serve("eval 'get_size=echo 16M' 'pread=exit 1' 'pwrite=cat >/dev/null' 'flush=exit 1'");
    struct device *device = exercise_open(URI);
    AUTO_FREE void *data = memset(must_alloc_aligned(8 * MIB), 1, 8 * MIB);
    int error = 0;
    for (unsigned i = 0; i < 5 && !error; i++)
        error = device_write(device, 0, data, 8 * MIB);
    assert_int_equal(error, -ENOTCONN);
    assert_int_equal(device_flush(device), -ENOTCONN);
    device_close(device);
}

static void another_export_at_the_same_address_is_not_taken_for_it(void **state)
{
    (void)state;
    struct device *device = open_and_flush();
    kill_server();
    file_make_image("image", BENCH_HDD_BYTES);
    serve("file image");
    assert_int_equal(exercise_read(device, MIB), -ENOTCONN);
    device_close(device);
}

static void a_server_that_hangs_times_out(void **state)
{
    (void)state;
    struct device *device = open_and_flush();
    device_set_timeout(device, 50);
    assert_int_equal(kill(server, SIGSTOP), 0);
    assert_int_equal(waitpid(server, NULL, WUNTRACED), server);
    assert_int_equal(exercise_read(device, 0), -ETIMEDOUT);
    device_close(device);
}

static void await_check(struct device *device, enum device_fault fault)
{
    for (uint64_t deadline_ns = clock_now_ns() + 60 * NS_PER_S; device_check(device) != fault;
         usleep(20000))
        assert_true(clock_now_ns() < deadline_ns);
}

static void an_idle_server_is_missed_and_found_again(void **state)
{
    (void)state;
    struct device *device = open_and_flush();
    kill_server();
    await_check(device, DEVICE_UNREADABLE);
    serve("file image");
    await_check(device, DEVICE_SOUND);
    assert_int_equal(exercise_read(device, 0), 1);
    device_close(device);
}

static bool never(void *asked)
{
    ++*(_Atomic unsigned *)asked;
    return false;
}

static int write_during_a_kill(struct device *device, _Atomic unsigned *asked, bool returns)
{
    AUTO_FREE void *data = memset(must_alloc_aligned(SEGMENT_BYTES), 2, SEGMENT_BYTES);
    struct device_io io = {.kind = IO_WRITE, .offset = MIB, .length = SEGMENT_BYTES, .data = data};
    struct latch latch;

    assert_int_equal(kill(server, SIGSTOP), 0);
    assert_int_equal(waitpid(server, NULL, WUNTRACED), server);
    latch_init(&latch);
    latch_expect(&latch, &io.completion);
    device_submit(device, &io);
    kill_server();
    if (returns) {
        await_that(*asked >= 2); /* so it has been away for longer than others are waited for */
        assert_int_equal(device_check(device), DEVICE_UNREADABLE);
        serve("file image");
    }
    return latch_finish(&latch);
}

static void a_last_copy_is_waited_for_but_not_for_ever(void **state)
{
    (void)state;
    _Atomic unsigned asked = 0;
    struct device *device = open_and_flush();
    device_supervise(device, &(struct device_supervision){60000, never, &asked});
    assert_int_equal(write_during_a_kill(device, &asked, true), 0);
    assert_int_equal(exercise_read(device, MIB), 2);
    assert_int_equal(device_check(device), DEVICE_SOUND);

    device_supervise(device, &(struct device_supervision){1, never, &asked});
    assert_int_equal(write_during_a_kill(device, &asked, false), -ENOTCONN);
    device_close(device);
}

static void a_member_that_returns_catches_up_unasked(void **state)
{
    (void)state;
    struct pool_bench *bench = pool_bench_create(1, "ssd", RAID_1, "near " URI);
    bench->config.source = device_source_system();
    file_make_image("ssd", BENCH_SSD_BYTES);
    file_make_image("near", BENCH_HDD_BYTES);
    serve("file image");
    pool_bench_format(bench);
    pool_bench_start(bench);
    kill_server();
    assert_done(bench, pool_bench_write(bench, 7));
    assert_string_equal(pool_bench_members(bench), "ox");

    serve("file image");
    for (uint64_t deadline_ns = clock_now_ns() + 100 * NS_PER_S;
         strcmp(pool_bench_members(bench), "oo") != 0; usleep(10000))
        assert_true(clock_now_ns() < deadline_ns);
    pool_bench_stop(bench, true);
    assert_int_equal(unlink("near"), 0);
    pool_bench_start(bench);
    assert_int_equal(pool_bench_read(bench), 7);
    pool_bench_destroy(bench);
}

static void a_malformed_ceph_name_is_refused(void **state)
{
    (void)state;
    static const char *const names[] = {"rbd:", "rbd:pool", "rbd:pool/image@snapshot",
                                        "rbd:a/b/c/d", "rbd:pool/image:colour=red"};
    for (size_t i = 0; i < ARRAY_LENGTH(names); i++)
#ifdef HAVE_RBD
        exercise_refusal(names[i], -EINVAL, "rbd:POOL");
#else
        exercise_refusal(names[i], -ENOTSUP, "librbd-dev");
#endif
}

static int set_up(void **state)
{
    (void)state;
    AUTO_FREE char *folder = folder_make_in_ram();
    assert_int_equal(chdir(folder), 0);
    file_make_image("image", BENCH_HDD_BYTES);
    return 0;
}

static int tear_down(void **state)
{
    (void)state;
    if (server)
        kill_server();
    return 0;
}

#define TEST(name) cmocka_unit_test_setup_teardown(name, set_up, tear_down)

int main(void)
{
    log_set_level(LOG_LEVEL_ERROR);
    const struct CMUnitTest tests[] = {
        TEST(block_sizes_are_honoured_and_fua_is_optional),
        TEST(a_server_without_flush_is_sent_none),
        TEST(tls_needs_the_right_key),
        TEST(tls_needs_an_authority_that_vouches_for_the_server),
        TEST(unfit_exports_are_refused),
        TEST(a_restart_loses_no_write),
        TEST(a_long_run_of_writes_is_flushed_unasked),
        TEST(a_failure_of_a_flush_that_nobody_asked_for_is_not_lost),
        TEST(a_last_copy_is_waited_for_but_not_for_ever),
        TEST(another_export_at_the_same_address_is_not_taken_for_it),
        TEST(a_server_that_hangs_times_out),
        TEST(an_idle_server_is_missed_and_found_again),
        TEST(a_member_that_returns_catches_up_unasked),
        TEST(a_malformed_ceph_name_is_refused),
    };
    return cmocka_run_group_tests(tests, NULL, NULL);
}
