/* `strided` and `stridectl` as programs: usage, init, format, start-up, signals and exit statuses.
 */
#include <signal.h>
#include <string.h>
#include <sys/socket.h>
#include <sys/stat.h>
#include <sys/un.h>
#include <unistd.h>

#include "base/memory.h"
#include "server/config/reader.h"
#include "tests/support/control_client.h"
#include "tests/support/testing.h"

PRINTF_LIKE(3, 4) static void require_failure(int status, const char *part, const char *format, ...)
{
    AUTO_FREE char *line = FORMAT_ARGUMENTS(format);
    const struct outcome *outcome = program_run("%s", line);
    assert_contains(outcome->err, part);
    assert_int_equal(outcome->status, status);
}

static unsigned mode_of(const char *path)
{
    struct stat status;
    assert_int_equal(stat(path, &status), 0);
    return status.st_mode & 0777;
}

static void help_needs_no_server_and_misuse_exits_with_2(void **state)
{
    static const char *const subcommands[] = {"init", "format", "serve", "check", "replay"};
    (void)state;
    assert_string_equal(program_ok("strided --version"), "strided " STRIDED_VERSION "\n");
    assert_string_equal(program_ok("stridectl --version"), "stridectl " STRIDED_VERSION "\n");
    for (size_t i = 0; i < ARRAY_LENGTH(subcommands); i++) {
        AUTO_FREE char *usage = must_asprintf("strided %s ", subcommands[i]);
        assert_contains(program_ok("strided --help"), subcommands[i]);
        assert_contains(program_ok("strided %s --help", subcommands[i]), usage);
        require_failure(2, "--bogus", "strided %s --bogus", subcommands[i]);
    }
    assert_contains(program_ok("stridectl --help"), "rank replace RANK OLD NEW");
    assert_contains(program_ok("stridectl rank --help"), "rank scrub RANK");
    assert_contains(program_ok("stridectl volume resize -h"), "usage: volume resize NAME");

    require_failure(2, "usage:", "strided");
    require_failure(2, "the nearest is \"serve\"", "strided sreve");
    require_failure(2, "-c needs a value", "strided serve -c");
    require_failure(2, "goes after -c", "strided check x.conf");
    require_failure(1, "cannot open /nowhere/x.conf", "strided serve -c /nowhere/x.conf");
    require_failure(2, "usage:", "stridectl");
    require_failure(2, "did you mean \"drain\"", "stridectl drian");
    require_failure(2, "not a length of time", "stridectl --timeout never status");
    require_failure(1, "cannot open /nowhere/x.conf", "stridectl -c /nowhere/x.conf status");
}

static void require_key(const char *page, const char *manual, const char *key)
{
    AUTO_FREE char *row = must_asprintf("| `%s` |", key), *item = must_asprintf(".It Cm %s ", key);
    assert_contains(page, row);
    assert_contains(manual, item);
}

static void every_command_and_key_is_in_the_manual(void **state)
{
    static const char *const names[] = {
#define COMMAND(handler, name, ...) name,
#include "proto/control/command_table.h"
#undef COMMAND
    };
    AUTO_FREE char *page = file_text("docs/control.md"), *manual = file_text("man/stridectl.1");
    (void)state;
    for (size_t i = 0; i < ARRAY_LENGTH(names); i++) {
        AUTO_FREE char *row = must_asprintf("| `%s", names[i]);
        assert_contains(page, row);
        assert_contains(manual, names[i]);
    }

    AUTO_FREE char *config_page = file_text("docs/config.md");
    AUTO_FREE char *config_manual = file_text("man/strided.conf.5");
    for (const struct config_section *const *at = config_whole_grammar.sections; *at; at++)
        for (const struct config_key *key = (*at)->keys; key->name; key++)
            require_key(config_page, config_manual, key->name);

    const struct setting_info *info;
    for (enum setting_scope scope = 0; scope <= SETTINGS_OF_JOURNAL; scope++) {
        for (size_t i = 0; (info = setting_info_at(scope, i)); i++) {
            if (scope == SETTINGS_OF_VOLUME)
                require_key(page, manual, info->key);
            else
                require_key(config_page, config_manual, info->key);
        }
    }
}

/* `piece` is the end of the line that bash would replace. */
static const char *complete(const struct test_server *server, const char *words, const char *piece)
{
    const char *program = program_path("stridectl");
    AUTO_FREE char *line = must_asprintf("stridectl -c %s %s", server->config, words);
    return program_ok("env 'COMP_LINE=%s' COMP_POINT=%zu bash -c 'source etc/completion.bash; "
                      "_stridectl %s \"%s\"; echo -n ${COMPREPLY[*]}'",
                      line, strlen(line), program, piece);
}

static const char *complete_replay(const char *words, const char *piece)
{
    AUTO_FREE char *line = must_asprintf("strided replay %s", words);
    return program_ok("env 'COMP_LINE=%s' COMP_POINT=%zu bash -c 'source etc/completion.bash; "
                      "_strided %s \"%s\"; echo -n ${COMPREPLY[*]}'",
                      line, strlen(line), program_path("strided"), piece);
}

static void bash_completes_commands_names_keys_and_values(void **state)
{
    struct test_server *server = server_launch(NULL);
    (void)state;
    server_ctl_ok(server, "volume snapshot vol monday");
    assert_string_equal(complete(server, "dr", "dr"), "drain");
    assert_string_equal(complete(server, "help rank re", "re"), "replace resume");
    assert_string_equal(complete(server, "--js", "--js"), "--json");
    assert_string_equal(complete(server, "volume show ", ""), "vol vol@monday");
    assert_string_equal(complete(server, "volume clone vol@m", "@m"), "@monday");
    assert_string_equal(complete(server, "volume set vol max", "max"), "max-iops= max-rate=");
    assert_string_equal(complete(server, "volume set vol compress=", ""), "off lz4 zstd");
    assert_string_equal(complete(server, "rank add r1 raid1", "raid1"), "raid1 raid10");
    assert_string_equal(complete_replay("--rp", "--rp"), "--rpm");
    assert_string_equal(complete_replay("--raid raid1", "raid1"), "raid1: raid10:");
    server_destroy(server);
}

static void init_makes_a_pool_that_serves_over_tls(void **state)
{
    AUTO_FREE char *folder = folder_make(), *ram = folder_make_in_ram();
    AUTO_FREE char *pool = must_asprintf("%s/new/my pool", folder);
    AUTO_FREE char *key = must_asprintf("%s/pki/server-key.pem", pool);
    struct test_server server = {.config = must_asprintf("%s/strided.conf", pool),
                                 .log = must_asprintf("%s/log", folder)};
    int holder;
    unsigned port = loopback_reserve(&holder);
    (void)state;

    program_ok(
        "strided init '%s' --raid raid6 --disk-size 256M --ssd-size 64M --ram 16M --volume v "
        "--volume-size 1T --host nas.example --nbd :%u --control unix:c --runtime-dir %s",
        pool, port, ram);
    require_failure(1, "exists already", "strided init '%s'", pool);
    assert_int_equal(mode_of(key), 0600);
    assert_contains(program_ok("openssl x509 -noout -text -in '%s/pki/server-cert.pem'", pool),
                    "DNS:nas.example");

    file_put(server.log, "%s", "");
    server_start(&server);
    assert_string_equal(control_text(&server, "rank show r0", "raid"), "raid6");
    assert_contains(
        program_ok("qemu-img info --object 'tls-creds-x509,id=t,endpoint=client,dir=%s/pki' "
                   "--image-opts driver=nbd,host=127.0.0.1,port=%u,export=v,tls-creds=t",
                   pool, port),
        "1 TiB");
    require_failure(1, "TLS", "qemu-img info nbd://127.0.0.1:%u/v", port);
    server_stop(&server);
    close(holder);
    free(server.config);
    free(server.log);
}

static void a_failed_init_leaves_nothing_behind(void **state)
{
    AUTO_FREE char *folder = folder_make(), *ram = folder_make_in_ram();
    AUTO_FREE char *mine = must_asprintf("%s/disk2.img", folder);
    (void)state;
    require_failure(2, "at least 4", "strided init %s/p --raid raid6 --disks 3", folder);
    require_failure(2, "--ram: ", "strided init %s/p --ram lots", folder);
    require_failure(2, "must exceed", "strided init %s/p --ssd-size 64M --journal-size 60M",
                    folder);
    require_failure(1, "disk0.img", "strided init %s/p --disk-size 1M --runtime-dir %s", folder,
                    ram);
    require_failure(1, "cannot name a volume",
                    "strided init %s --volume a/b --tls --ssd-size 64M --runtime-dir %s", folder,
                    ram);
    assert_string_equal(program_ok("ls -A %s", folder), "");

    file_put(mine, "precious");
    require_failure(1, "choose an empty folder", "strided init %s", folder);
    assert_string_equal(program_ok("cat %s", mine), "precious");
}

static void format_spares_what_is_in_use(void **state)
{
    struct test_server *server = server_launch(NULL);
    AUTO_FREE char *secret = file_text(server_path(server, "admin.secret"));
    (void)state;
    assert_int_equal(mode_of(server_path(server, "admin.secret")), 0600);
    require_failure(1, "in use", "strided format --force -c %s", server->config);
    require_failure(1, "in use", "strided check -c %s", server->config);
    server_stop(server);
    assert_contains(program_ok("strided check -c %s", server->config), "the pool is consistent\n");
    require_failure(1, "--force", "strided format -c %s", server->config);
    program_ok("sed -i s/jbod/raid0/ %s", server->config);
    server_start(server);
    server_await_log(server, "rank r0 stays jbod, though the configuration says raid0");
    server_ctl_ok(server, "volume show vol");
    server_stop(server);

    program_ok("strided format --force -c %s", server->config);
    assert_string_equal(program_ok("cat %s", server_path(server, "admin.secret")), secret);
    server_start(server);
    server_ctl_fails(server, 1, "no volume", "volume show vol");
    server_destroy(server);
}

static void a_port_in_use_is_found_before_the_pool_is_touched(void **state)
{
    struct test_server *server =
        server_launch(&(struct server_options){.member_bytes = 256 * MIB, .nbd = "unix:n.sock"});
    (void)state;
    program_ok("qemu-io -f raw -c 'write -P 3 0 1M' %s", server->uri);
    require_failure(1, "already in use", "strided serve -c %s", server->config);
    server_kill(server);

    const char *look = "stat -c %y";
    AUTO_FREE char *before =
        must_strdup(program_ok("%s %s/ssd %s/d0", look, server->folder, server->folder));
    assert_int_equal(listen(server->port_holders[1], 1), 0);
    AUTO_FREE char *complaint =
        must_asprintf("control on 127.0.0.1:%u: it is already in use", server->control_port);
    require_failure(1, complaint, "strided serve -c %s", server->config);
    assert_string_equal(program_ok("%s %s/ssd %s/d0", look, server->folder, server->folder),
                        before);
    assert_int_equal(shutdown(server->port_holders[1], SHUT_RD), 0);

    /* The killed server's socket file and locks are in nobody's way. */
    server_start(server);
    program_ok("qemu-io -f raw -c 'read -P 3 0 1M' nbd+unix:///vol?socket=%s/n.sock",
               server->folder);
    file_put(server_path(server, "second.conf"),
             "[server]\nnbd = unix:2n\ncontrol = unix:2c\nruntime-dir = %s\n"
             "[journal]\ndevices = ssd\n[rank r0]\ndevices = d0\n",
             server->runtime_dir);
    require_failure(1, "in use", "strided serve -c %s", server_path(server, "second.conf"));
    server_destroy(server);
}

static void a_lost_journal_needs_consent(void **state)
{
    struct test_server *server = server_launch(NULL);
    (void)state;
    server_ctl_ok(server, "drain");
    server_lose_memory(server);
    file_make_image(server_path(server, "ssd"), 64 * MIB);
    assert_int_equal(server_try_start(server, NULL), 1);
    server_await_log(server, "--accept-journal-loss");
    assert_int_equal(server_try_start(server, "--accept-journal-loss"), 0);
    server_ctl_ok(server, "volume show vol");
    server_destroy(server);
}

static void a_start_short_of_descriptors_drops_no_member(void **state)
{
    struct test_server *server =
        server_create(&(struct server_options){.raid = "raid1", .members = 2});
    (void)state;
    for (unsigned limit = 8; !server->pid; limit++) {
        AUTO_FREE char *wrapper = must_asprintf("prlimit --nofile=%u", limit);
        assert_true(limit < 100);
        server_try_start_under(server, wrapper, NULL);
    }
    server_await_log(server, "Too many open files; raise that limit");
    server_stop(server);
    server_start(server);
    assert_string_equal(control_text(server, "rank show r0", "state"), "ok");
    AUTO_FREE char *log = file_text(server->log);
    assert_lacks(log, "is missing");
    server_destroy(server);
}

static void await_notice(int channel, const char *part)
{
    char text[256];
    do {
        ssize_t length = recv(channel, text, sizeof text - 1, 0);
        assert_true(length > 0);
        text[length] = '\0';
    } while (!strstr(text, part));
}

static void signals_reload_and_stop_and_the_supervisor_is_told(void **state)
{
    struct test_server *server = server_create(NULL);
    struct sockaddr_un address = {.sun_family = AF_UNIX};
    int channel = socket(AF_UNIX, SOCK_DGRAM | SOCK_CLOEXEC, 0);
    (void)state;
    snprintf(address.sun_path, sizeof address.sun_path, "%s/notify", server->ram_folder);
    assert_int_equal(bind(channel, (struct sockaddr *)&address, sizeof address), 0);
    server->pid = program_start(server->log, "env NOTIFY_SOCKET=%s %s serve -c %s",
                                address.sun_path, program_path("strided"), server->config);
    await_notice(channel, "READY=1");
    int session = control_connect(server);
    assert_int_equal(mode_of(server->runtime_dir), 0700);

    file_put(server_path(server, "admin.secret"), "a new secret\r\n");
    server_ctl_fails(server, 1, "wrong secret", "status");
    assert_int_equal(kill(server->pid, SIGHUP), 0);
    server_await_log(server, "reloaded");
    program_ok("stridectl --connect 127.0.0.1:%u --secret-file %s status", server->control_port,
               server_path(server, "admin.secret"));
    file_put(server_path(server, "admin.secret"), "%s", "");
    assert_int_equal(kill(server->pid, SIGHUP), 0);
    server_await_log(server, "the old secret stays in force");
    assert_contains(control_ask(session, "status"), "\nOK\n");

    assert_int_equal(kill(server->pid, SIGINT), 0);
    await_notice(channel, "STOPPING=1");
    assert_int_equal(program_wait(server->pid), 0);
    server->pid = 0;
    close(session);
    close(channel);
    server_destroy(server);
}

int main(void)
{
    const struct CMUnitTest tests[] = {
        cmocka_unit_test(help_needs_no_server_and_misuse_exits_with_2),
        cmocka_unit_test(every_command_and_key_is_in_the_manual),
        cmocka_unit_test(bash_completes_commands_names_keys_and_values),
        cmocka_unit_test(init_makes_a_pool_that_serves_over_tls),
        cmocka_unit_test(a_failed_init_leaves_nothing_behind),
        cmocka_unit_test(format_spares_what_is_in_use),
        cmocka_unit_test(a_port_in_use_is_found_before_the_pool_is_touched),
        cmocka_unit_test(a_lost_journal_needs_consent),
        cmocka_unit_test(a_start_short_of_descriptors_drops_no_member),
        cmocka_unit_test(signals_reload_and_stop_and_the_supervisor_is_told),
    };
    return cmocka_run_group_tests(tests, NULL, NULL);
}
