/* The volume and client commands, through stridectl, against the real server. */
#include <libnbd.h>
#include <string.h>

#include "base/memory.h"
#include "tests/support/control_client.h"
#include "tests/support/testing.h"

static struct test_server *server;

static int start(void **state)
{
    (void)state;
    server = server_launch(&(struct server_options){.log_bytes = 32 * MIB, .iscsi = true});
    return 0;
}

static int stop(void **state)
{
    (void)state;
    server_stop(server);
    program_ok("strided check -c %s", server->config);
    server_destroy(server);
    return 0;
}

static struct nbd_handle *connect_to(const char *name)
{
    AUTO_FREE char *uri = must_asprintf("nbd://127.0.0.1:%u/%s", server->nbd_port, name);
    struct nbd_handle *nbd = nbd_create();
    if (!nbd_connect_uri(nbd, uri))
        return nbd;
    nbd_close(nbd);
    return NULL;
}

static uint8_t data[MIB];

static void fill(const char *name, int byte)
{
    struct nbd_handle *nbd = connect_to(name);
    assert_non_null(nbd);
    memset(data, byte, sizeof data);
    assert_int_equal(nbd_pwrite(nbd, data, sizeof data, 0, 0), 0);
    nbd_close(nbd);
}

static int first_byte(const char *name)
{
    struct nbd_handle *nbd = connect_to(name);
    assert_non_null(nbd);
    assert_int_equal(nbd_pread(nbd, data, 512, 0, 0), 0);
    nbd_close(nbd);
    return data[0];
}

static void a_volume_is_made_changed_and_deleted(void **state)
{
    (void)state;
    assert_contains(server_ctl_ok(server, "volume create My_a 1000 sync=always read-only"),
                    "rounded up from 1000 to 1024 bytes");
    assert_int_equal(control_number(server, "volume show My_a", "size_bytes"), 1024);
    assert_string_equal(control_text(server, "volume show My_a", "settings/sync"), "always");
    assert_string_equal(control_text(server, "volume show My_a", "access"), "ro");
    assert_contains(control_text(server, "volume show My_a", "iscsi_target"), ":my-a");
    server_ctl_fails(server, 1, "same iSCSI name", "volume create my-A 1M");

    assert_string_equal(server_ctl_ok(server, "volume set My_a sync= read-only=no"),
                        "changed volume My_a: sync=(default) read-only=no\n");
    assert_string_equal(control_text(server, "volume show My_a", "settings/sync"), "flush");
    assert_int_equal(control_number(server, "volume resize My_a 1.5g", "size_bytes"), 1536 * MIB);
    assert_int_equal(control_number(server, "volume resize My_a +512M", "size_bytes"), 2 * GIB);
    assert_contains(server_ctl_ok(server, "volume resize My_a 1G"), "discarded");
    server_ctl_ok(server, "volume rename My_a b");
    assert_string_equal(server_ctl_ok(server, "volume list"),
                        "NAME    SIZE  USED  EXCLUSIVE  ACCESS  CACHE    CLIENTS\n"
                        "b      1 GiB   0 B        0 B  rw      default        0\n"
                        "vol   64 MiB   0 B        0 B  rw      default        0\n");
    server_ctl_ok(server, "volume delete b");
    assert_int_equal(json_array_size(control_json(server, "volume list", "volumes")), 1);
}

static void bad_input_is_explained_and_changes_nothing(void **state)
{
    static const struct {
        int status;
        const char *command, *complaint;
    } cases[] = {
        {1, "volume create vol 1M", "exists already"},
        {1, "volume create a/b 1M", "letters, digits"},
        {1, "volume create '' 1M", "letters, digits"},
        {1, "volume create a@b 1M", "letters, digits"},
        {1, "volume create x 0", "more than 0"},
        {1, "volume create x 1Q", "not a size"},
        {1, "-- volume create x -1", "not a size"},
        {1, "volume create x 15E", "at most"},
        {1, "volume create x 18446744073709551615", "at most"},
        {2, "volume create x", "usage: volume create NAME SIZE"},
        {2, "volume create x sync=always", "usage:"},
        {1, "volume create x 1M compres=lz4", "did you mean \"compress\""},
        {1, "volume create x 1M compress=gzip", "off|lz4|zstd"},
        {2, "volume create x 1M compress lz4", "compress=VALUE"},
        {1, "volume create x 1M cache=nowhere", "no cache instance"},
        {1, "volume create x 1M allow=10.0.0.0/99", "10.0.0.0/99"},
        {1, "volume set vol sync=always sync=flush", "given twice"},
        {1, "volume set vol sync=always max-iops=many", "not a whole number"},
        {1, "volume show nothing", "no volume"},
        {1, "volume resize vol +16E", "too large"},
        {1, "volume resize vol +15E", "at most"},
        {1, "volume rename vol a@b", "letters, digits"},
        {1, "volume delete vol@none", "no snapshot"},
        {2, "volume snapshot vol", "usage:"},
        {1, "volume snapshot vol nothing s", "no volume"},
        {1, "volume clone vol x", "NAME@SNAPSHOT"},
        {1, "volume rollback vol", "NAME@SNAPSHOT"},
        {1, "volume warm vol 63M 2M", "beyond the 64 MiB"},
        {1, "client drop 999999", "no client 999999"},
        {1, "client drop first", "not a whole number"},
        {2, "client list some", "usage:"},
        {2, "volume show 'a\nvolume delete vol'", "control character"},
    };
    (void)state;
    AUTO_FREE char *before = must_strdup(server_ctl_ok(server, "--json volume show vol"));
    for (size_t i = 0; i < ARRAY_LENGTH(cases); i++)
        server_ctl_fails(server, cases[i].status, cases[i].complaint, "%s", cases[i].command);
    assert_string_equal(server_ctl_ok(server, "--json volume show vol"), before);
    assert_int_equal(json_array_size(control_json(server, "volume list", "volumes")), 1);
    assert_contains(server_ctl(server, "--json volume show x")->out, "\"code\": \"NOT_FOUND\"");
}

static void snapshots_keep_their_moment(void **state)
{
    (void)state;
    server_ctl_ok(server, "volume create a 8M");
    server_ctl_ok(server, "volume create b 8M");
    fill("a", 1);
    fill("b", 2);
    assert_string_equal(control_text(server, "volume snapshot a b s", "snapshots/1"), "b@s");
    assert_int_equal(control_number(server, "volume show a@s", "exclusive_bytes"), 0);
    fill("a", 3);
    server_ctl_ok(server, "volume snapshot a@later");
    server_ctl_ok(server, "drain");
    assert_int_equal(control_number(server, "volume list", "volumes/2/exclusive_bytes"), MIB);
    assert_string_equal(control_text(server, "volume list", "volumes/2/name"), "a@s");

    server_ctl_ok(server, "volume clone b@s c sync=always");
    assert_int_equal(first_byte("c"), 2);
    server_ctl_ok(server, "volume rollback a@s");
    assert_int_equal(first_byte("a"), 1);
    assert_int_equal(first_byte("a@later"), 3);
    assert_contains(server_ctl_ok(server, "status"), "4 volumes, 3 snapshots");
}

static void show_tells_what_compression_gains(void **state)
{
    (void)state;
    server_ctl_ok(server, "volume create packed 8M compress=zstd");
    fill("packed", 7);
    server_ctl_ok(server, "drain");
    assert_int_equal(control_number(server, "volume show packed", "logical_bytes"), MIB);
    assert_in_range(control_number(server, "volume show packed", "used_bytes"), 1, MIB / 4);
    assert_true(json_real_value(control_json(server, "volume show packed", "ratio")) >= 4);
    assert_contains(server_ctl_ok(server, "volume show packed"), "\ngarbage ");
}

static void warming_brings_data_back_into_the_cache(void **state)
{
    (void)state;
    fill("vol", 9);
    server_ctl_ok(server, "drain");
    server_ctl_ok(server, "cache drop default");
    assert_contains(server_ctl_ok(server, "volume warm vol 0 1M"), "read 1 MiB of vol");
    uint64_t missed = server_stat(server, "cache.default.miss_bytes");
    assert_int_equal(first_byte("vol"), 9);
    assert_int_equal(server_stat(server, "cache.default.miss_bytes"), missed);
    assert_contains(server_ctl_ok(server, "volume warm vol"), "read 64 MiB of vol");
}

static void an_open_volume_is_protected_until_its_client_is_dropped(void **state)
{
    (void)state;
    server_ctl_ok(server, "volume create held 8M");
    struct nbd_handle *nbd = connect_to("held");
    assert_int_equal(nbd_pread(nbd, data, 512, 0, 0), 0);
    assert_string_equal(control_text(server, "client list", "clients/0/volume"), "held");
    assert_contains(server_ctl_ok(server, "client list all"), "control");
    assert_contains(server_ctl(server, "--json volume delete held")->out, "\"BUSY\"");
    server_ctl_fails(server, 1, "client has it open", "volume resize held 4M");
    server_ctl_ok(server, "volume resize held 16M");

    server_ctl_ok(server, "client drop %u",
                  (unsigned)control_number(server, "client list", "clients/0/id"));
    server_ctl_ok(server, "volume delete held");
    assert_int_equal(nbd_pread(nbd, data, 512, 0, 0), -1);
    nbd_close(nbd);
}

static void allow_takes_effect_at_once(void **state)
{
    (void)state;
    server_ctl_ok(server, "volume create guarded 1M 'allow=192.0.2.0/24, cert:web'");
    assert_null(connect_to("guarded"));
    server_ctl_ok(server, "volume set guarded allow=127.0.0.1");
    assert_int_equal(first_byte("guarded"), 0);
}

static void secrets_are_never_shown_or_logged(void **state)
{
    static const char *const commands[] = {
        "volume create chap 1M chap-user=u chap-secret=hunter2hunter2",
        "volume set chap chap-secret=hunter2hunter2hunter2",
        "volume set chap chap-secret=hunter2",
        "volume set chap chap-secrt=hunter2hunter2",
        "volume set chap chap-secret hunter2hunter2",
        "volume set chap chap-secret= hunter2hunter2",
        "volume set chap --chap-secret=hunter2hunter2",
        "volume create other chap-secret=hunter2hunter2",
        "volume snapshot chap s",
        "volume show chap@s",
        "--json volume show chap",
    };
    (void)state;
    for (size_t i = 0; i < ARRAY_LENGTH(commands); i++) {
        const struct outcome *outcome = server_ctl(server, "%s", commands[i]);
        assert_lacks(outcome->out, "hunter2");
        assert_lacks(outcome->err, "hunter2");
    }
    assert_string_equal(control_text(server, "volume show chap", "settings/chap-secret"),
                        "(hidden)");
    server_await_log(server, "changed volume chap: chap-secret=(hidden)");
    server_ctl_ok(server, "volume create last-in-the-log 1M");
    server_await_log(server, "last-in-the-log");
    AUTO_FREE char *log = file_text(server->log);
    assert_lacks(log, "hunter2");
}

static void a_script_stops_at_its_first_error(void **state)
{
    (void)state;
    file_put(
        server_path(server, "script"),
        "\xef\xbb\xbf# two\r\nvolume create s1 1M\r\n\r\nvolume create s1 1M\nvolume create s2 1M");
    const struct outcome *outcome =
        program_run("sh -c '\"$0\" -c %s - <%s' %s", server->config, server_path(server, "script"),
                    program_path("stridectl"));
    assert_int_equal(outcome->status, 1);
    assert_string_equal(outcome->out, "created volume s1 of 1 MiB\n");
    assert_contains(outcome->err, "line 4: s1 exists already");
    assert_lacks(server_ctl_ok(server, "volume list"), "s2");
}

int main(void)
{
    const struct CMUnitTest tests[] = {
        cmocka_unit_test(a_volume_is_made_changed_and_deleted),
        cmocka_unit_test(bad_input_is_explained_and_changes_nothing),
        cmocka_unit_test(snapshots_keep_their_moment),
        cmocka_unit_test(show_tells_what_compression_gains),
        cmocka_unit_test(warming_brings_data_back_into_the_cache),
        cmocka_unit_test(an_open_volume_is_protected_until_its_client_is_dropped),
        cmocka_unit_test(allow_takes_effect_at_once),
        cmocka_unit_test(secrets_are_never_shown_or_logged),
        cmocka_unit_test(a_script_stops_at_its_first_error),
    };
    return cmocka_run_group_tests(tests, start, stop);
}
