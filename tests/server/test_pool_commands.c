/* The cache, journal, rank and spare commands, through stridectl, against the real server. */
#include <string.h>
#include <unistd.h>

#include "base/memory.h"
#include "tests/support/control_client.h"
#include "tests/support/testing.h"

#define MEMBER_BYTES (256 * MIB)

static int start(void **state)
{
    struct test_server *server = server_launch(
        &(struct server_options){.raid = "raid1", .members = 2, .member_bytes = MEMBER_BYTES});
    program_ok("qemu-io -f raw -c 'write -P 5 0 4M' %s", server->uri);
    *state = server;
    return 0;
}

static void restart(struct test_server *server)
{
    server_stop(server);
    server_start(server);
}

/* Whatever a test did, the data must be whole and the pool consistent. */
static int stop(void **state)
{
    struct test_server *server = *state;
    server_ctl_ok(server, "drain");
    server_ctl_ok(server, "cache drop default");
    program_ok("qemu-io -f raw -c 'read -P 5 0 4M' %s", server->uri);
    server_stop(server);
    program_ok("strided check -c %s", server->config);
    server_destroy(server);
    return 0;
}

static void make_images(const struct test_server *server, const char *names, uint64_t bytes)
{
    AUTO_FREE char *copy = must_strdup(names);
    for (char *rest = copy, *name; (name = strsep(&rest, ","));)
        file_make_image(server_path(server, name), bytes);
}

static void cache_instances_change_while_they_serve(void **state)
{
    struct test_server *server = *state;
    make_images(server, "s0,s1", 48 * MIB);
    make_images(server, "tiny", MIB);
    server_ctl_ok(server, "cache create fast ram=8M devices=s0 s1 raid=raid1");
    server_ctl_ok(server, "volume set vol cache=fast");
    server_ctl_fails(server, 1, "vol uses cache instance fast", "cache delete fast");
    server_ctl_fails(server, 1, "exists already", "cache create fast");
    server_ctl_fails(server, 1, "another raid=", "cache set fast devices=s0");
    server_ctl_fails(server, 1, "tiny", "cache set fast ram=32M devices=s0,tiny");
    server_ctl_fails(server, 1, "did you mean \"devices\"", "cache set fast device=s0");
    server_ctl_fails(server, 1, "cannot be jbod", "cache set fast raid=jbod");
    server_ctl_fails(server, 1, "needs devices=", "cache set default raid=raid1");
    server_ctl_fails(server, 1, "cache list", "cache show slow");
    server_ctl_fails(server, 1, "cache list", "cache drop slow");
    assert_int_equal(control_number(server, "cache show fast", "ram_bytes"), 8 * MIB);

    assert_string_equal(server_ctl_ok(server, "cache set fast ram=12M raid=raid0"),
                        "changed cache fast: ram=12M, a raid0 stride log on 2 devices\n");
    restart(server);
    assert_int_equal(control_number(server, "cache show fast", "ram_bytes"), 12 * MIB);
    assert_string_equal(control_text(server, "cache show fast", "raid"), "raid0");
    assert_contains(server_ctl_ok(server, "cache show fast"), server_path(server, "s1"));
    assert_contains(server_ctl_ok(server, "cache set fast devices="), "no stride log");
    assert_int_equal(control_number(server, "cache show fast", "log_bytes"), 0);
    server_ctl_ok(server, "volume set vol cache=");
    server_ctl_ok(server, "cache delete fast");
    assert_lacks(server_ctl_ok(server, "cache list"), "fast");
}

static void the_journal_takes_mirrors_and_settings(void **state)
{
    struct test_server *server = *state;
    make_images(server, "j1,j2", 40 * MIB);
    make_images(server, "tiny", 8 * MIB);
    server_ctl_fails(server, 1, "tiny", "journal add tiny");
    server_ctl_fails(server, 1, "not a device of the journal", "journal replace d0 j1");
    server_ctl_fails(server, 2, "usage:", "journal add j1 please");
    server_ctl_fails(server, 1, "cannot change", "journal set size=1G");
    server_ctl_ok(server, "journal add j1");
    server_ctl_ok(server, "journal replace j1 j2");
    server_ctl_ok(server, "journal set modified-limit=8M");
    restart(server);
    assert_string_equal(control_text(server, "journal show", "devices/1/device"),
                        server_path(server, "j2"));
    assert_int_equal(control_number(server, "journal show", "limit_bytes"), 8 * MIB);
    assert_contains(server_ctl_ok(server, "status"), "2 of 2 devices");
}

static void ranks_are_added_in_either_form(void **state)
{
    struct test_server *server = *state;
    make_images(server, "a,b,c,with space,e", MEMBER_BYTES);
    program_ok("/sbin/mkfs.ext4 -q %s", server_path(server, "e"));
    uint64_t before = control_number(server, "status", "pool/size_bytes");

    server_ctl_fails(server, 1, "at least 3", "rank add r1 raid5 a b");
    server_ctl_fails(server, 1, "not a RAID level", "rank add r1 a b");
    server_ctl_fails(server, 2, "usage:", "rank add r1 devices=a,b");
    server_ctl_fails(server, 1, "twice", "rank add r1 raid1 a a");
    server_ctl_fails(server, 1, "d0", "rank add r1 raid1 a d0");
    server_ctl_fails(server, 1, "r0", "rank add r0 raid1 a b");
    server_ctl_fails(server, 1, "no device", "rank add r1 raid1 a missing");
    server_ctl_fails(server, 1, "ext4", "rank add r1 raid1 a e");
    assert_int_equal(control_number(server, "status", "pool/size_bytes"), before);

    server_ctl_ok(server, "rank add r1 raid=raid5 devices=a,b,c speed=ssd");
    server_ctl_ok(server, "--force rank add r2 raid1 'with space' e");
    restart(server);
    assert_true(control_number(server, "status", "pool/size_bytes") > 3 * before);
    assert_string_equal(control_text(server, "rank list", "ranks/1/speed"), "ssd");
    assert_contains(server_ctl_ok(server, "stats device"), "with_space.size_bytes ");
}

static void relative_paths_start_where_the_user_is(void **state)
{
    struct test_server *server = *state;
    AUTO_FREE char *here = folder_make(), *near = must_asprintf("%s/new", here);
    file_make_image(near, MEMBER_BYTES);
    make_images(server, "new", MEMBER_BYTES);

    server_ctl_fails(server, 1, "those are: ", "rank replace r0 d7 new");
    server_ctl_fails(server, 1, "rank list", "rank replace r7 d1 new");
    program_ok("env -C %s %s -c %s rank replace r0 d1 new", here, program_path("stridectl"),
               server->config);
    assert_contains(server_ctl_ok(server, "wait"), "no rebuild");
    assert_string_equal(control_text(server, "rank show r0", "devices/1/device"), near);
    assert_string_equal(control_text(server, "rank show r0", "state"), "ok");

    assert_string_equal(control_text(server, "rank scrub r0", "message"),
                        "rank r0: scrubbing; `wait` follows it");
    server_ctl_ok(server, "wait");
    assert_true(control_number(server, "rank show r0", "scrubbed_unix_s") > 0);
    assert_int_equal(control_number(server, "rank show r0", "scrub_mismatches"), 0);
}

static void a_member_comes_back_or_a_spare_steps_in(void **state)
{
    struct test_server *server = *state;
    server_stop(server);
    assert_int_equal(rename(server_path(server, "d1"), server_path(server, "away")), 0);
    server_start(server);
    assert_contains(server_ctl_ok(server, "status"), "degraded, raid1, 1 of 2 members");
    assert_contains(server_ctl_ok(server, "wait"), "rank r0 is not whole");
    assert_int_equal(rename(server_path(server, "away"), server_path(server, "d1")), 0);
    assert_contains(server_ctl_ok(server, "rank resume r0"), "2 of 2 members");
    server_ctl_ok(server, "wait");
    assert_lacks(server_ctl_ok(server, "status"), "degraded");

    make_images(server, "spare,unwanted", MEMBER_BYTES);
    server_ctl_ok(server, "spare add unwanted");
    server_ctl_ok(server, "spare add spare");
    server_ctl_ok(server, "spare remove unwanted");
    server_ctl_fails(server, 1, "is not a spare", "spare remove d0");
    assert_lacks(server_ctl_ok(server, "spare list"), "unwanted");
    server_stop(server);
    assert_int_equal(unlink(server_path(server, "d0")), 0);
    server_start(server);
    server_ctl_ok(server, "wait");
    assert_string_equal(control_text(server, "rank show r0", "devices/0/device"),
                        server_path(server, "spare"));
    assert_int_equal(json_array_size(control_json(server, "spare list", "spares")), 0);
}

int main(void)
{
    const struct CMUnitTest tests[] = {
        cmocka_unit_test_setup_teardown(cache_instances_change_while_they_serve, start, stop),
        cmocka_unit_test_setup_teardown(the_journal_takes_mirrors_and_settings, start, stop),
        cmocka_unit_test_setup_teardown(ranks_are_added_in_either_form, start, stop),
        cmocka_unit_test_setup_teardown(relative_paths_start_where_the_user_is, start, stop),
        cmocka_unit_test_setup_teardown(a_member_comes_back_or_a_spare_steps_in, start, stop),
    };
    return cmocka_run_group_tests(tests, NULL, NULL);
}
