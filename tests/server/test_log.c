/* The server's log: what it warns of, and what happens when nobody reads it. */
#include <fcntl.h>
#include <signal.h>
#include <string.h>
#include <sys/resource.h>
#include <sys/stat.h>
#include <sys/wait.h>
#include <unistd.h>

#include "base/log.h"
#include "base/memory.h"
#include "server/daemon/exposure.h"
#include "server/daemon/log_queue.h"
#include "tests/support/control_client.h"
#include "tests/support/nbd_client.h"
#include "tests/support/testing.h"

static struct test_server *server;
static char heard[2 * LOG_QUEUE_BYTES];
static size_t heard_bytes;

static int create(void **state)
{
    (void)state;
    server = server_create(NULL);
    heard[heard_bytes = 0] = '\0';
    return 0;
}

static int destroy(void **state)
{
    (void)state;
    server_destroy(server);
    return 0;
}

static bool has_heard(int pipe, const char *text)
{
    for (ssize_t got; (got = read(pipe, heard + heard_bytes, sizeof heard - 1 - heard_bytes)) > 0;)
        heard[heard_bytes += (size_t)got] = '\0';
    return strstr(heard, text);
}

/* Starts the server with a small pipe as its stderr, and returns the end to read. */
static int start_on_pipe(void)
{
    const char *path = server_path(server, "pipe");
    assert_int_equal(mkfifo(path, 0600), 0);
    int pipe = open(path, O_RDONLY | O_NONBLOCK | O_CLOEXEC);
    assert_true(pipe >= 0 && fcntl(pipe, F_SETPIPE_SZ, 4096) > 0);
    server->pid = program_start(path, "strided serve -c %s", server->config);
    await_that(has_heard(pipe, "ready"));
    server_ctl_ok(server, "volume create vol 1M");
    return pipe;
}

/* Each change is a line in the log. Together they are more than the pipe and the queue hold. */
static void flood(void)
{
    int socket = control_connect(server);
    for (unsigned i = 0; i < LOG_QUEUE_BYTES / 1000 + 80; i++)
        assert_contains(control_ask(socket, "volume set vol \"allow=unix,%1000s\"", "::1"), "OK");
    close(socket);
}

static void a_reader_that_stops_costs_lines_and_nothing_else(void **state)
{
    (void)state;
    int pipe = start_on_pipe();
    assert_int_equal(server_stat(server, "server.dropped_log_lines"), 0);
    flood();
    uint64_t dropped = server_stat(server, "server.dropped_log_lines");
    assert_true(dropped > 0);

    AUTO_FREE char *gap = must_asprintf("dropped %u log lines here", (unsigned)dropped);
    await_that(has_heard(pipe, gap));
    assert_int_equal(kill(server->pid, SIGTERM), 0);
    await_that(has_heard(pipe, "all data is durable"));
    server_stop(server);
    close(pipe);
}

static void a_reader_that_never_returns_does_not_hold_up_the_exit(void **state)
{
    (void)state;
    int pipe = start_on_pipe();
    flood();
    server_stop(server);
    close(pipe);
}

static void a_fatal_line_gets_out_behind_a_full_queue(void **state)
{
    struct error error;
    int ends[2];

    (void)state;
    assert_int_equal(pipe(ends), 0);
    pid_t child = fork();
    assert_true(child >= 0);
    if (!child) {
        if (setrlimit(RLIMIT_CORE, &(struct rlimit){0, 0}) || dup2(ends[1], STDERR_FILENO) < 0 ||
            log_queue_start(&error))
            _exit(1);
        while (!log_queue_dropped())
            log_error("%1000s", "filler");
        (void)raise(SIGSTOP);
        log_fatal("the last words");
    }
    close(ends[1]);
    assert_int_equal(waitpid(child, NULL, WUNTRACED), child);
    assert_int_equal(kill(child, SIGCONT), 0);
    assert_true(has_heard(ends[0], "error: the last words\n"));
    assert_int_equal(program_wait(child), 128 + SIGABRT);
    close(ends[0]);
}

static void closed_standard_descriptors_are_held(void **state)
{
    (void)state;
    server->pid =
        program_start(server->log, "sh -c 'exec \"$0\" serve -c \"$1\" <&- >&- 2>&-' %s %s",
                      program_path("strided"), server->config);
    await_that(server_ctl(server, "status")->status == 0);
    for (int descriptor = 0; descriptor <= 2; descriptor++)
        assert_string_equal(program_ok("readlink /proc/%d/fd/%d", server->pid, descriptor),
                            "/dev/null\n");
    /* Its own socket as stdin would leave it waiting for ever. */
    program_ok("sh -c 'exec \"$0\" -c \"$1\" - <&- >&-' %s %s", program_path("stridectl"),
               server->config);
}

static void hear(const char *line, size_t length)
{
    memcpy(heard + heard_bytes, line, length);
    heard[heard_bytes += length] = '\0';
}

static const char *warnings_for(const char *nbd, const char *iscsi, struct tls_options tls)
{
    struct error error;
    struct config config = {.secret_file = "", .net.tls = tls, .nbd.count = 1, .iscsi.count = 1};

    assert_int_equal(address_parse(nbd, NULL, config.nbd.addresses, &error), 0);
    assert_int_equal(address_parse(iscsi, NULL, config.iscsi.addresses, &error), 0);
    heard[heard_bytes = 0] = '\0';
    log_divert(hear);
    warn_of_exposure(&config);
    log_divert(NULL);
    return heard;
}

static void ports_that_strangers_can_use_are_named(void **state)
{
    struct tls_options off = {0}, strict = {TLS_MODE_REQUIRE, "pki", NULL, true};
    struct tls_options anonymous = {TLS_MODE_REQUIRE, "pki", NULL, false};

    (void)state;
    assert_string_equal(warnings_for(":1", ":2", off), "");
    assert_string_equal(warnings_for("0.0.0.0:1", ":2", strict), "");
    assert_contains(warnings_for("0.0.0.0:1", ":2", off), "0.0.0.0:1 takes NBD");
    assert_contains(warnings_for("0.0.0.0:1", ":2", anonymous), "prove no identity");
    assert_contains(warnings_for(":1", "[::]:2", strict), "[::]:2 takes iSCSI");
}

int main(void)
{
#define TEST(name) cmocka_unit_test_setup_teardown(name, create, destroy)
    const struct CMUnitTest tests[] = {
        TEST(a_reader_that_stops_costs_lines_and_nothing_else),
        TEST(a_reader_that_never_returns_does_not_hold_up_the_exit),
        TEST(a_fatal_line_gets_out_behind_a_full_queue),
        TEST(closed_standard_descriptors_are_held),
        cmocka_unit_test(ports_that_strangers_can_use_are_named),
    };
    return cmocka_run_group_tests(tests, NULL, NULL);
}
