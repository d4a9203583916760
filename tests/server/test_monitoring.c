/* What an administrator sees: status, stats, metrics, health, top, wait and the alert program. */
#include <fcntl.h>
#include <regex.h>
#include <signal.h>
#include <string.h>
#include <sys/ioctl.h>
#include <sys/resource.h>
#include <sys/stat.h>
#include <unistd.h>

#include "base/clock.h"
#include "base/memory.h"
#include "server/client/top.h"
#include "server/control/recent.h"
#include "tests/support/control_client.h"
#include "tests/support/far_disk.h"
#include "tests/support/testing.h"

static void require_lines(const char *text, const char *pattern)
{
    AUTO_FREE char *copy = must_strdup(text);
    regex_t form;
    assert_int_equal(regcomp(&form, pattern, REG_EXTENDED | REG_NOSUB), 0);
    for (char *rest = copy, *line; *rest && (line = strsep(&rest, "\n"));)
        if (regexec(&form, line, 0, NULL, 0))
            fail_msg("this line is malformed: %s", line);
    regfree(&form);
}

static void require_no_name_twice(const char *text)
{
    AUTO_FREE char *copy = must_strdup(text);
    json_t *seen = json_object();
    for (char *rest = copy, *line; *rest && (line = strsep(&rest, "\n"));) {
        *strrchr(line, ' ') = '\0';
        if (json_object_get(seen, line))
            fail_msg("this stands twice: %s", line);
        json_object_set_new(seen, line, json_null());
    }
    json_decref(seen);
}

static void figures_are_right_in_every_form(void **state)
{
    struct test_server *server = server_launch(&(struct server_options){.log_bytes = 32 * MIB});
    (void)state;
    file_make_image(server_path(server, "a \"b\\"), 256 * MIB);
    server_ctl_ok(server, "spare add 'a \"b\\'");
    program_ok("qemu-io -f raw -c 'write 0 1M' -c 'read 0 64k' %s", server->uri);

    assert_int_equal(server_stat(server, "volume.vol.written_bytes"), MIB);
    assert_int_equal(control_number(server, "stats", "volume/vol/read_bytes"), 64 * KIB);
    assert_true(server_stat(server, "volume.vol.write_latency_p99_us") > 0);
    assert_contains(server_ctl_ok(server, "stats volume.vol."), ".write_latency_recent_p99_us ");
    server_ctl_fails(server, 1, "no figure", "stats nothing");
    const char *text = server_ctl_ok(server, "stats");
    require_lines(text, "^[a-z]+\\.[^ ]+ [0-9]+$");
    require_no_name_twice(text);

    text = server_ctl_ok(server, "metrics");
    require_lines(text, "^(# HELP strided_[a-z0-9_]+ .+|# TYPE strided_[a-z0-9_]+_total counter|"
                        "# TYPE strided_[a-z0-9_]+ gauge|"
                        "strided_[a-z0-9_]+(\\{[a-z]+=\"([^\"\\]|\\\\.)+\"\\})? [0-9.]+)$");
    require_no_name_twice(text);
    assert_contains(text, "\nstrided_volume_written_bytes_total{volume=\"vol\"} 1048576\n");
    assert_contains(text, "\nstrided_volume_read_latency_p50_seconds{volume=\"vol\"} ");
    assert_contains(text, "\nstrided_server_health 0\n");

    server_ctl_ok(server, "drain");
    assert_contains(server_ctl_ok(server, "status"), " safe to unplug once");
    assert_contains(server_ctl_ok(server, "top --interval 10ms --frames 2"), "\nvol ");
    server_destroy(server);
}

static uint64_t recent_median_us(struct recent *recent, const struct histogram *whole,
                                 unsigned at_s)
{
    struct histogram part;
    recent_take(recent, "name", whole, at_s * NS_PER_S, &part);
    return histogram_percentile_us(&part, 0.5);
}

static void recent_latencies_leave_the_past_out(void **state)
{
    struct recent *recent = recent_create();
    struct histogram whole = {0}, reopened = {0};
    (void)state;
    for (int i = 0; i < 1000; i++)
        histogram_record(&whole, 100 * NS_PER_US);
    assert_int_equal(recent_median_us(recent, &whole, 100), 112);
    histogram_record(&whole, 9 * NS_PER_MS);
    assert_int_equal(recent_median_us(recent, &whole, 101), 112);
    assert_int_equal(recent_median_us(recent, &whole, 105), 10240);
    assert_int_equal(recent_median_us(recent, &whole, 109), 10240);
    assert_int_equal(recent_median_us(recent, &whole, 110), 0);

    histogram_record(&reopened, 100 * NS_PER_US);
    assert_int_equal(recent_median_us(recent, &reopened, 111), 112);
    assert_int_equal(recent_median_us(recent, &reopened, 120), 112);
    assert_int_equal(recent_median_us(recent, &reopened, 130), 0);
    recent_prune(recent, 131 * NS_PER_S);
    assert_int_equal(recent_median_us(recent, &reopened, 140), 112);
    recent_destroy(recent);
}

static int health_of(const struct test_server *server, const char *part)
{
    const struct outcome *outcome = server_ctl(server, "health");
    assert_contains(outcome->out, part);
    assert_string_equal(strchr(outcome->out, '\n'), "\n");
    return outcome->status;
}

/* The program's name and its arguments would all be misread by a shell. */
static struct test_server *launch_with_alerts(const char *more, const char *devices)
{
    AUTO_FREE char *lines = must_asprintf("alert-program = \"tell $me;\"\n%s", more);
    struct test_server *server = server_create(
        &(struct server_options){.member_bytes = 256 * MIB,
                                 .devices = devices,
                                 .server_lines = lines,
                                 .sections = "[pool]\ndevice-timeout = 10m\ndevice-wait = 0"});
    assert_int_equal(server_try_start(server, NULL), 1);
    server_await_log(server, "is not a program that this user can run");
    file_put(server_path(server, "tell $me;"), "#!/bin/sh\necho \"ALERT $# <$1> <$2> <$3>\"\n");
    assert_int_equal(chmod(server_path(server, "tell $me;"), 0700), 0);
    server_start(server);
    server_ctl_ok(server, "volume create vol 1G");
    return server;
}

static void failing_disks_raise_health_and_alerts(void **state)
{
    struct test_server *server = launch_with_alerts("", NULL);
    struct far_disk disks[2];
    (void)state;
    for (size_t i = 0; i < ARRAY_LENGTH(disks); i++)
        far_disk_create(&disks[i], 256 * MIB);
    server_ctl_ok(server, "rank add far raid1 %s %s", disks[0].uri, disks[1].uri);
    server_ctl_ok(server, "drain");
    assert_int_equal(health_of(server, "STRIDED OK - "), 0);

    for (int i = 0; i < 2; i++) {
        server_stop(server);
        far_disk_kill(&disks[i]);
        server_start(server);
        AUTO_FREE char *alert = must_asprintf("ALERT 3 <device-failed> <%s> <", disks[i].uri);
        server_await_log(server, alert);
        assert_int_equal(health_of(server, i ? "CRITICAL - rank far has failed" : "WARNING - "),
                         1 + i);
    }
    server_await_log(server, "ALERT 3 <rank-failed> <far> <");
    assert_contains(server_ctl(server, "--json health")->out, "\"health\": \"critical\"");

    server_kill(server);
    assert_int_equal(health_of(server, "STRIDED CRITICAL - cannot connect"), 2);
    assert_int_equal(unlink(server->config), 0);
    assert_int_equal(health_of(server, "STRIDED UNKNOWN - "), 3);
    server_destroy(server);
    for (size_t i = 0; i < ARRAY_LENGTH(disks); i++)
        far_disk_destroy(&disks[i]);
}

static void a_stop_names_the_disk_that_it_waits_for(void **state)
{
    struct far_disk disk;
    (void)state;
    far_disk_create(&disk, 256 * MIB);
    struct test_server *server = launch_with_alerts("", disk.uri);
    AUTO_FREE char *words = must_asprintf("the stop waits for %s", disk.uri);

    assert_int_equal(kill(disk.pid, SIGSTOP), 0);
    assert_int_equal(kill(server->pid, SIGTERM), 0);
    server_await_log(server, words);
    assert_int_equal(kill(disk.pid, SIGCONT), 0);
    assert_int_equal(program_wait(server->pid), 0);
    server->pid = 0;
    server_destroy(server);
    far_disk_destroy(&disk);
}

/* Changes a byte of each sector on the image that the volume has filled with 0x5a. */
static void spoil(const char *image)
{
    uint8_t sector[SECTOR_BYTES], written[SECTOR_BYTES];
    int file = open(image, O_RDWR | O_CLOEXEC);
    unsigned found = 0;

    memset(written, 0x5a, sizeof written);
    for (off_t at = 0; pread(file, sector, sizeof sector, at) == sizeof sector; at += TRACK_BYTES)
        if (!memcmp(sector, written, sizeof sector))
            found += pwrite(file, "", 1, at) == 1;
    assert_true(found > 0);
    assert_int_equal(fsync(file), 0);
    close(file);
}

static void errors_show_everywhere_until_they_are_acknowledged(void **state)
{
    struct test_server *server =
        server_launch(&(struct server_options){.raid = "raid1",
                                               .members = 2,
                                               .member_bytes = 64 * MIB,
                                               .volume_bytes = MIB,
                                               .server_lines = "alert-program = /bin/echo"});
    (void)state;
    assert_contains(server_ctl_ok(server, "acknowledge"), "no errors");
    program_ok("qemu-io -f raw -c 'write -P 0x5a 0 1M' %s", server->uri);
    server_ctl_ok(server, "drain");

    for (unsigned round = 0; round < 2; round++) {
        spoil(server_path(server, "d1"));
        server_ctl_ok(server, "rank scrub r0");
        server_ctl_ok(server, "wait");
        server_stop(server);
        server_start(server);
        assert_int_equal(health_of(server, "run `acknowledge "), 1);
        AUTO_FREE char *event = must_strdup(control_text(server, "status", "problems/0/event"));
        AUTO_FREE char *object = must_strdup(control_text(server, "status", "problems/0/object"));
        AUTO_FREE char *alert = must_asprintf("\n%s %s ", event, object);
        AUTO_FREE char *metric = must_asprintf("{condition=\"%s\"} 1\n", event);
        server_await_log(server, alert);
        assert_contains(server_ctl_ok(server, "metrics"), metric);

        server_ctl_fails(server, 1, object, "acknowledge d0");
        assert_contains(server_ctl_ok(server, "acknowledge %s", round ? "" : object), event);
        assert_lacks(server_ctl_ok(server, "metrics"), metric);
        if (!round)
            server_ctl_ok(server, "acknowledge");
        server_lose_memory(server);
        server_start(server);
        assert_int_equal(health_of(server, "STRIDED OK - "), 0);
    }
    server_destroy(server);
}

static void a_member_is_resumed_under_a_new_name(void **state)
{
    struct test_server *server = server_launch(&(struct server_options){
        .raid = "raid1", .members = 2, .member_bytes = 64 * MIB, .volume_bytes = MIB});
    (void)state;
    program_ok("cp --sparse=always %s %s", server_path(server, "d1"), server_path(server, "new"));
    assert_int_equal(unlink(server_path(server, "d1")), 0);
    server_await_log(server, "d1, which has been unplugged");

    server_ctl_fails(server, 1, "typo", "rank resume r0 typo");
    assert_contains(server_ctl_ok(server, "rank resume r0 new"), "2 of 2 members");
    server_ctl_ok(server, "wait");
    assert_int_equal(health_of(server, "STRIDED OK - "), 0);
    server_destroy(server);
}

static void a_filling_pool_is_announced_once(void **state)
{
    struct test_server *server = launch_with_alerts("nearly-full-percent = 5", NULL);
    (void)state;
    program_ok("qemu-io -f raw -c 'write 0 20M' %s", server->uri);
    server_await_log(server, "ALERT 3 <pool-nearly-full> <pool> <the pool is ");
    assert_int_equal(health_of(server, "WARNING - the pool is "), 1);

    /* The end of a scrub makes the server look at its health again. */
    server_ctl_ok(server, "rank scrub r0");
    server_await_log(server, "ALERT 3 <scrub-finished> <r0> <");
    AUTO_FREE char *log = file_text(server->log);
    assert_lacks(strstr(log, "<pool-nearly-full>") + 1, "<pool-nearly-full>");
    server_destroy(server);
}

static void more_ram_than_the_machine_has_is_a_warning(void **state)
{
    struct test_server *server = launch_with_alerts("", NULL);
    (void)state;
    server_ctl_ok(server, "cache set default ram=4T");
    server_await_log(server, "ALERT 3 <ram-too-large> <server> <the caches may take 4 TiB of RAM");
    assert_int_equal(health_of(server, "lower `ram`"), 1);
    server_ctl_ok(server, "cache set default ram=");
    assert_int_equal(health_of(server, "STRIDED OK - "), 0);
    server_destroy(server);
}

/* Returns the terminal's far end, from which its output can be read. */
static int start_on_terminal(const struct test_server *server, const char *words, pid_t *pid)
{
    int terminal = posix_openpt(O_RDWR | O_NOCTTY | O_CLOEXEC);
    assert_int_equal(unlockpt(terminal), 0);
    assert_int_equal(ioctl(terminal, TIOCSWINSZ, &(struct winsize){24, 80, 0, 0}), 0);
    *pid = program_start(ptsname(terminal), "env TERM=xterm %s -c %s %s", program_path("stridectl"),
                         server->config, words);
    return terminal;
}

static void await_output(int terminal, const char *part)
{
    static char text[1 << 20];
    size_t length = 0;
    do {
        ssize_t got = read(terminal, text + length, sizeof text - 1 - length);
        length += got > 0 ? (size_t)got : 0;
        text[length] = '\0';
        if (got <= 0)
            assert_contains(text, part);
    } while (!strstr(text, part));
}

static void a_stalled_rank_shows_in_wait_top_and_the_journal(void **state)
{
    struct far_disk disk;
    pid_t waiter, top;
    (void)state;
    far_disk_create(&disk, 256 * MIB);
    struct test_server *server = launch_with_alerts("nearly-full-percent = 25", disk.uri);
    program_ok("qemu-io -f raw -c 'write 16M 1M' %s", server->uri);
    server_ctl_ok(server, "drain");
    assert_int_equal(kill(disk.pid, SIGSTOP), 0);
    program_ok("qemu-io -f raw -c 'write 0 8M' %s", server->uri);
    server_await_log(server, "ALERT 3 <journal-nearly-full> <journal> <");
    assert_contains(server_ctl_ok(server, "status"), "not safe to unplug");

    server_ctl_ok(server, "rank scrub r0");
    int wait_terminal = start_on_terminal(server, "wait", &waiter);
    await_output(wait_terminal, "\rscrub r0 [");
    int top_terminal = start_on_terminal(server, "top", &top);
    await_output(top_terminal, "scrub   [");
    assert_int_equal(kill(top, SIGINT), 0);
    await_output(top_terminal, "\033[?25h\033[?1049l");
    assert_int_equal(program_wait(top), 0);

    assert_int_equal(kill(disk.pid, SIGCONT), 0);
    await_output(wait_terminal, "no rebuild, resync or scrub is running");
    assert_int_equal(program_wait(waiter), 0);
    close(wait_terminal);
    close(top_terminal);
    server_destroy(server);
    far_disk_destroy(&disk);
}

static char *draw(unsigned columns, unsigned rows)
{
    json_t *status = json_loads("{\"health\": \"ok\", \"caches\": [{\"name\": \"c\"}]}", 0, NULL);
    struct top_sample before = {status,
                                json_loads("{\"volume\": {\"idle\": {}, \"busy\": {\"reads\": "
                                           "10}}, \"cache\": {\"c\": {}}}",
                                           0, NULL),
                                0};
    struct top_sample now = {
        status,
        json_loads(
            "{\"volume\": {\"idle\": {}, \"busy\": {\"reads\": 210, \"read_bytes\": 4194304, "
            "\"read_latency_recent_p99_us\": 1500}}, \"device\": {\"/dev/\\u001b[2J\": {}},"
            "\"cache\": {\"c\": {\"ram_hit_bytes\": 6000, \"miss_bytes\": 2000}}}",
            0, NULL),
        2 * NS_PER_S};
    char *text;
    size_t length;
    FILE *screen = open_memstream(&text, &length);
    top_draw(screen, &before, &now, columns, rows);
    assert_int_equal(fclose(screen), 0);
    json_decref(status);
    json_decref(before.stats);
    json_decref(now.stats);
    return text;
}

static void top_shows_rates_and_fits_any_window(void **state)
{
    (void)state;
    AUTO_FREE char *wide = draw(120, 40);
    assert_contains(wide, "SIZE\nbusy     100   2 MiB      0 B  1.5 ms");
    assert_contains(wide, "\nc        75.0%     0.0%  25.0%");
    assert_lacks(wide, "\033");

    for (unsigned columns = 1, rows = 1; columns < 100; columns += 7, rows++) {
        AUTO_FREE char *text = draw(columns, rows);
        unsigned lines = 0;
        for (const char *line = text; *line; line = strchr(line, '\n') + 1, lines++)
            assert_true(strcspn(line, "\n") <= columns);
        assert_in_range(lines, 1, rows);
    }
}

static void wait_fails_once_a_rebuild_has_given_up(void **state)
{
    struct test_server *server =
        server_launch(&(struct server_options){.raid = "raid1", .members = 2});
    struct far_disk disk;
    (void)state;

    program_ok("qemu-io -f raw -c 'write 0 1M' %s", server->uri);
    server_ctl_ok(server, "drain");
    /* The new disk takes its labels, and fails at the first write beyond them. */
    far_disk_create(&disk, 512 * MIB);
    assert_int_equal(prlimit(disk.pid, RLIMIT_CORE, &(struct rlimit){0, 0}, NULL), 0);
    assert_int_equal(prlimit(disk.pid, RLIMIT_FSIZE, &(struct rlimit){2 * MIB, 2 * MIB}, NULL), 0);
    server_ctl_ok(server, "rank replace r0 d1 %s", disk.uri);
    server_ctl_fails(server, 1, "the rebuild of rank r0 gave up", "wait");
    server_destroy(server);
    far_disk_destroy(&disk);
}

static void damage_shows_in_health_and_is_listed(void **state)
{
    struct test_server *server = server_launch(&(struct server_options){.member_bytes = 64 * MIB});
    uint8_t block[SEGMENT_BYTES], wanted[SEGMENT_BYTES];
    (void)state;

    assert_contains(server_ctl_ok(server, "pool damage"), "no damage is known");
    program_ok("qemu-io -f raw -c 'write -P 7 1036k 4k' %s", server->uri);
    server_ctl_ok(server, "volume snapshot vol monday");
    server_ctl_ok(server, "drain");
    int disk = open(server_path(server, "d0"), O_RDWR | O_CLOEXEC);
    off_t place = 0;
    memset(wanted, 7, sizeof wanted);
    do
        assert_int_equal(pread(disk, block, sizeof block, place += SEGMENT_BYTES), sizeof block);
    while (memcmp(block, wanted, sizeof block) != 0);
    assert_int_equal(pwrite(disk, "rot", 3, place), 3);
    close(disk);

    server_ctl_ok(server, "rank scrub r0");
    server_ctl_ok(server, "wait");
    assert_contains(server_ctl_ok(server, "pool damage"), "\nvol@monday  1060864");
    assert_contains(server_ctl_ok(server, "--json pool damage vol"), "\"lost\"");
    server_ctl_fails(server, 1, "there is no volume", "pool damage none");
    assert_contains(server_ctl_ok(server, "status"), "see `pool damage`");
    assert_int_equal(server_stat(server, "condition.data-unreadable.active"), 1);
    assert_int_equal(server_stat(server, "rank.r0.unreadable_bytes"), SEGMENT_BYTES);
    server_destroy(server);
}

int main(void)
{
    const struct CMUnitTest tests[] = {
        cmocka_unit_test(figures_are_right_in_every_form),
        cmocka_unit_test(recent_latencies_leave_the_past_out),
        cmocka_unit_test(failing_disks_raise_health_and_alerts),
        cmocka_unit_test(a_stop_names_the_disk_that_it_waits_for),
        cmocka_unit_test(errors_show_everywhere_until_they_are_acknowledged),
        cmocka_unit_test(a_member_is_resumed_under_a_new_name),
        cmocka_unit_test(a_filling_pool_is_announced_once),
        cmocka_unit_test(more_ram_than_the_machine_has_is_a_warning),
        cmocka_unit_test(a_stalled_rank_shows_in_wait_top_and_the_journal),
        cmocka_unit_test(wait_fails_once_a_rebuild_has_given_up),
        cmocka_unit_test(damage_shows_in_health_and_is_listed),
        cmocka_unit_test(top_shows_rates_and_fits_any_window),
    };
    return cmocka_run_group_tests(tests, NULL, NULL);
}
