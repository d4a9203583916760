/* Commands that destroy or weaken something: a question on a terminal, a warning elsewhere. */
#include <fcntl.h>
#include <string.h>
#include <unistd.h>

#include "tests/support/control_client.h"
#include "tests/support/initiator.h"
#include "tests/support/testing.h"

static struct test_server *server;

static int launch(void **state)
{
    (void)state;
    server = server_launch(&(struct server_options){
        .raid = "raid5", .members = 3, .member_bytes = 128 * MIB, .iscsi = true});
    program_ok("qemu-io -f raw -c 'write 0 1M' -c 'write 8M 2M' %s", server->uri);
    file_make_image(server_path(server, "a"), 64 * MIB);
    file_make_image(server_path(server, "b"), 64 * MIB);
    return 0;
}

static int destroy(void **state)
{
    (void)state;
    server_destroy(server);
    return 0;
}

/* Runs stridectl on a terminal at which `typed` has been typed, and returns what it shows. */
static const char *on_terminal(const char *typed, int status, const char *command)
{
    static char shown[4096];
    char path[64];
    size_t length = 0;
    int terminal = posix_openpt(O_RDWR | O_NOCTTY | O_CLOEXEC);

    assert_true(terminal >= 0 && !unlockpt(terminal) && !ptsname_r(terminal, path, sizeof path));
    assert_int_equal(write(terminal, typed, strlen(typed)), strlen(typed));
    assert_int_equal(program_run("sh -c 'exec \"$@\" <>$0 >&0 2>&0' %s %s -c %s %s", path,
                                 program_path("stridectl"), server->config, command)
                         ->status,
                     status);
    for (ssize_t got; (got = read(terminal, shown + length, sizeof shown - 1 - length)) > 0;)
        length += (size_t)got;
    shown[length] = '\0';
    close(terminal);
    return shown;
}

static uint64_t size_of_volume(void)
{
    return control_number(server, "volume show vol", "size_bytes");
}

static void a_terminal_is_asked_first(void **state)
{
    (void)state;
    assert_contains(on_terminal("n\n", 1, "volume resize vol 9M"), "holds 1 MiB of data");
    assert_contains(on_terminal("\n", 1, "--json volume resize vol 10"), "Go on?");
    assert_contains(on_terminal("\4", 1, "volume delete vol"), "3 MiB of data");
    assert_contains(on_terminal("json volume resize vol 10\nno\n", 1, "-"), "Go on?");
    assert_int_equal(size_of_volume(), 64 * MIB);

    assert_contains(on_terminal("Yes\n", 0, "volume resize vol 32M"), "Go on?");
    assert_lacks(on_terminal("", 0, "volume resize vol 16M --yes"), "Go on?");
    assert_lacks(on_terminal("", 0, "volume resize vol +1M"), "warning");
    assert_int_equal(size_of_volume(), 17 * MIB);
    assert_contains(on_terminal("", 1, "volume delete nothing"), "nothing");
}

static void a_script_is_only_warned(void **state)
{
    (void)state;
    assert_contains(server_ctl_ok(server, "volume resize vol 9M"), "\nwarning: shrinking vol");
    assert_contains(control_text(server, "volume resize vol 10", "warnings/0"), "512 B");
    assert_int_equal(size_of_volume(), 512);
    assert_lacks(server_ctl_ok(server, "--json volume resize vol 1M"), "warnings");
    assert_contains(server_ctl_ok(server, "rank add r1 jbod a"), "less redundancy");
}

static void each_hazard_is_told_and_nothing_else(void **state)
{
    static const struct {
        const char *command, *warning;
    } cases[] = {
        {"volume resize vol 67108353", NULL},
        {"volume resize vol 67108352", "shrinking"},
        {"volume rollback vol@old", "written to vol since vol@old"},
        {"volume delete vol@old", "the snapshot vol@old"},
        {"volume delete guarded", NULL},
        {"volume unreserve vol", "fenced"},
        {"volume unreserve guarded", NULL},
        {"volume set vol allow= chap-secret=", NULL},
        {"volume set guarded allow=", "any client"},
        {"volume set guarded chap-secret=", "no secret"},
        {"volume set vol allow=localhost,10.0.0.0/8", NULL},
        {"volume create new 1M allow=web1.example", "DNS"},
        {"rank add r1 raid0 a b", "less redundancy"},
        {"rank add r1 raid=raid1 devices=a,b", NULL},
        {"spare add a", NULL},
        {"spare add a --force", "overwrites"},
        {"cache create force", NULL},
    };

    (void)state;
    server_ctl_ok(server, "volume snapshot vol old");
    server_ctl_ok(server, "volume create guarded 1M allow=unix chap-secret=twelve-letters");
    struct initiator *host = initiator_open(server->iscsi_port, 1, TARGET_NAME("vol"), "");
    assert_int_equal(initiator_reserve(host, 0, 0, 0, 7), SCSI_GOOD);
    initiator_close(host);

    for (size_t i = 0; i < ARRAY_LENGTH(cases); i++) {
        const char *said = server_ctl_ok(server, "preview %s", cases[i].command);
        if (cases[i].warning)
            assert_contains(said, cases[i].warning);
        else
            assert_string_equal(said, "");
    }
    assert_int_equal(size_of_volume(), 64 * MIB);
    assert_lacks(server_ctl_ok(server, "rank list"), "r1");
}

int main(void)
{
#define TEST(name) cmocka_unit_test_setup_teardown(name, launch, destroy)
    const struct CMUnitTest tests[] = {
        TEST(a_terminal_is_asked_first),
        TEST(a_script_is_only_warned),
        TEST(each_hazard_is_told_and_nothing_else),
    };
    return cmocka_run_group_tests(tests, NULL, NULL);
}
