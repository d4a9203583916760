/* The control port's sessions: logins, lines, limits, TLS, and commands that wait. */
#include <poll.h>
#include <signal.h>
#include <string.h>
#include <unistd.h>

#include "base/clock.h"
#include "base/memory.h"
#include "proto/control/request.h"
#include "server/control/control.h"
#include "server/control/login.h"
#include "server/daemon/pki.h"
#include "tests/support/control_client.h"
#include "tests/support/far_disk.h"
#include "tests/support/testing.h"

static struct test_server *server;

static int start(void **state)
{
    (void)state;
    server = server_launch(NULL);
    return 0;
}

static int stop(void **state)
{
    (void)state;
    server_destroy(server);
    return 0;
}

static void require_closed(int socket)
{
    char byte;
    assert_int_equal(recv(socket, &byte, 1, 0), 0);
    close(socket);
}

static void nothing_works_before_the_login(void **state)
{
    int socket = loopback_connect(server->control_port);
    (void)state;
    assert_contains(control_ask(socket, "volume delete vol"), "ERR AUTH ");
    assert_contains(control_ask(socket, "json status"), "ERR AUTH ");
    assert_contains(control_ask(socket, "auth"), "ERR AUTH ");
    assert_contains(control_ask(socket, "auth guess\nvolume delete vol"), "ERR AUTH wrong secret");
    require_closed(socket);
    assert_contains(server_ctl_ok(server, "volume list"), "vol ");

    server_await_log(server, "wrong secret");
    AUTO_FREE char *log = file_text(server->log);
    assert_lacks(log, "guess");
}

static void requests_may_come_in_any_pieces(void **state)
{
    int socket = control_connect(server);
    (void)state;
    control_send(socket, "\r\n\nvolume create \"p\" 1M\r\nvolume delete p\nwait\nvol");
    assert_string_equal(control_receive(socket), "created volume p of 1 MiB\nOK\n");
    assert_string_equal(control_receive(socket), "deleted volume p\nOK\n");
    assert_contains(control_receive(socket), "\nOK\n");
    assert_contains(control_ask(socket, "ume show p"), "ERR NOT_FOUND ");

    control_send(socket, "drain\nstatus\n");
    assert_int_equal(shutdown(socket, SHUT_WR), 0);
    assert_contains(control_receive(socket), "drained");
    assert_contains(control_receive(socket), "rank r0");
    require_closed(socket);
}

static void bad_lines_get_a_code_and_the_session_goes_on(void **state)
{
    int socket = control_connect(server);
    (void)state;
    assert_contains(control_ask(socket, "status \"x"), "ERR SYNTAX ");
    assert_contains(control_ask(socket, "\xff\xfe"), "ERR SYNTAX ");
    assert_contains(control_ask(socket, "frobnicate"), "ERR UNKNOWN_COMMAND ");
    assert_contains(control_ask(socket, "json"), "ERR UNKNOWN_COMMAND ");
    assert_contains(control_ask(socket, "volume resize vol"), "ERR USAGE ");
    assert_contains(control_ask(socket, "volume create vol 1M"), "ERR EXISTS ");
    assert_contains(control_ask(socket, "volume create x big"), "ERR INVALID ");
    assert_contains(control_ask(socket, "cd relative"), "ERR INVALID ");

    assert_contains(control_ask(socket, "%*s\r", REQUEST_BYTES_MAX, "wait"), "\nOK\n");
    assert_contains(control_ask(socket, "%*s", REQUEST_BYTES_MAX + 1, "wait"), "ERR LIMIT ");
    assert_contains(control_ask(socket, "%*s", 200000, "volume delete vol"), "ERR LIMIT ");
    assert_contains(control_ask(socket, "volume show vol"), "\nOK\n");
    assert_string_equal(control_ask(socket, "quit"), "OK\n");
    require_closed(socket);
}

static void a_volume_named_ok_ends_no_reply(void **state)
{
    int socket = control_connect(server);
    (void)state;
    server_ctl_ok(server, "volume create ERR 1M");
    server_ctl_ok(server, "volume create OK 1M");
    const char *reply = control_ask(socket, "volume list");
    assert_contains(reply, "\n\\ERR ");
    assert_contains(reply, "\n\\OK ");
    assert_contains(reply, "\nvol ");
    assert_contains(server_ctl_ok(server, "volume list"), "\nOK ");
    close(socket);
}

static void a_client_that_reads_late_loses_nothing(void **state)
{
    enum {
        REQUESTS = 40
    };
    int socket = control_connect(server), rude = control_connect(server);
    (void)state;
    for (unsigned i = 0; i < REQUESTS; i++) {
        control_send(socket, "metrics\n");
        control_send(rude, "metrics\n");
    }
    close(rude);
    server_ctl_ok(server, "status");

    control_send(socket, "quit\n");
    FILE *replies = fdopen(socket, "r");
    unsigned ends = 0;
    for (char line[512]; fgets(line, sizeof line, replies);)
        ends += !strcmp(line, "OK\n");
    assert_int_equal(ends, REQUESTS + 1);
    fclose(replies);
}

static void wrong_guesses_do_not_lock_this_machine_out(void **state)
{
    struct test_server *besieged = server_create(NULL);
    (void)state;
    server_start(besieged);
    for (unsigned i = 0; i < LOGIN_FAILURES_MAX; i++) {
        int socket = loopback_connect(besieged->control_port);
        assert_contains(control_ask(socket, "auth guess"), "ERR AUTH ");
        require_closed(socket);
    }
    uint64_t began_ns = clock_now_ns();
    close(control_connect(besieged));
    assert_true(clock_now_ns() - began_ns >= NS_PER_S);
    server_destroy(besieged);
}

static struct address address_of(const char *text)
{
    struct address address;
    struct error error;
    assert_int_equal(address_parse(text, NULL, &address, &error), 0);
    return address;
}

static void guesses_are_counted_for_each_host(void **state)
{
    AUTO_FREE char *folder = folder_make(), *path = must_asprintf("%s/secret", folder);
    struct address guesser = address_of("[2001:db8::1]:1"), twin = address_of("[2001:db8::2]:2");
    struct address other = address_of("192.0.2.1:1");
    struct login *login;
    struct error error;
    (void)state;

    file_put(path, "\xef\xbb\xbf open sesame \r\n");
    assert_int_equal(login_create(path, &login, &error), 0);
    for (unsigned i = 0; i < LOGIN_FAILURES_MAX; i++) {
        assert_false(login_is_limited(login, &guesser, i));
        assert_false(login_try(login, i ? "open" : "", &guesser, i));
    }
    assert_true(login_is_limited(login, &twin, 59 * NS_PER_S));
    assert_false(login_is_limited(login, &other, 59 * NS_PER_S));
    assert_false(login_is_limited(login, &guesser, 60 * NS_PER_S));

    file_put(path, "\n");
    assert_int_equal(login_reload(login, path, &error), -EINVAL);
    assert_true(login_try(login, "open sesame", &other, 0));
    login_destroy(login);
}

static void silence_and_crowds_are_turned_away(void **state)
{
    struct test_server *small = server_create(
        &(struct server_options){.server_lines = "max-connections = 2\nhandshake-timeout = 2s"});
    (void)state;
    server_start(small);
    int idle = control_connect(small), silent = loopback_connect(small->control_port);
    assert_contains(control_ask(silent, "status"), "ERR AUTH ");
    int surplus = loopback_connect(small->control_port);
    assert_contains(control_receive(surplus), "ERR LIMIT ");
    require_closed(surplus);
    require_closed(silent);
    assert_contains(control_ask(idle, "status"), "\nOK\n");
    close(idle);
    server_destroy(small);
}

/* Some of the modified data belongs on that disk. */
static struct test_server *launch_with_hung_disk(struct far_disk *disk)
{
    far_disk_create(disk, 256 * MIB);
    struct test_server *hung =
        server_launch(&(struct server_options){.sections = "[pool]\ndevice-timeout = 10m"});
    server_ctl_ok(hung, "rank add far jbod %s", disk->uri);
    assert_int_equal(kill(disk->pid, SIGSTOP), 0);
    program_ok("qemu-io -f raw -c 'write 0 64k' -c 'write 16M 64k' -c 'write 32M 64k' %s",
               hung->uri);
    return hung;
}

static void a_hung_disk_blocks_only_those_who_wait_for_it(void **state)
{
    struct far_disk disk;
    struct pollfd waiters[CONTROL_BLOCKING_MAX + 1];
    (void)state;
    struct test_server *hung = launch_with_hung_disk(&disk);

    /* One more than may wait: the refusal shows that all the others do. */
    for (size_t i = 0; i < ARRAY_LENGTH(waiters); i++) {
        waiters[i] = (struct pollfd){.fd = control_connect(hung), .events = POLLIN};
        control_send(waiters[i].fd, "drain\n");
    }
    assert_int_equal(poll(waiters, ARRAY_LENGTH(waiters), 60000), 1);
    const char *looks[] = {"status",          "stats",      "metrics",       "volume list",
                           "volume show vol", "wait",       "rank show far", "cache show default",
                           "journal show",    "client list"};
    for (size_t i = 0; i < ARRAY_LENGTH(looks); i++)
        server_ctl_ok(hung, "%s", looks[i]);

    assert_int_equal(kill(disk.pid, SIGCONT), 0);
    for (size_t i = 0; i < ARRAY_LENGTH(waiters); i++) {
        assert_contains(control_receive(waiters[i].fd),
                        waiters[i].revents ? "ERR LIMIT " : "drained");
        close(waiters[i].fd);
    }
    server_destroy(hung);
    far_disk_destroy(&disk);
}

static void a_waiting_drain_does_not_hold_up_changes_or_the_stop(void **state)
{
    struct far_disk disk;
    (void)state;
    struct test_server *hung = launch_with_hung_disk(&disk);

    int waiter = control_connect(hung);
    control_send(waiter, "drain\n");
    server_ctl_ok(hung, "volume create other 1G");
    server_ctl_ok(hung, "volume snapshot vol now");
    assert_int_equal(kill(hung->pid, SIGTERM), 0);
    assert_contains(control_receive(waiter), "ERR STOPPING ");
    close(waiter);
    assert_int_equal(kill(disk.pid, SIGCONT), 0);
    server_destroy(hung);
    far_disk_destroy(&disk);
}

/* The server picks this protocol only off loopback, so the test opens the port itself. */
static void tls_lets_in_only_those_with_credentials(void **state)
{
    AUTO_FREE char *folder = folder_make(), *pki = must_asprintf("%s/pki", folder);
    AUTO_FREE char *keys = must_asprintf("%s/keys.psk", pki),
                   *alien = must_asprintf("%s/x", folder);
    AUTO_FREE char *secret = must_asprintf("%s/secret", folder);
    struct config config = {.secret_file = secret};
    struct net_options options = {.threads = 1, .tls = {TLS_MODE_ON, pki, keys, true}};
    struct daemon daemon = {.config = &config};
    struct address address = {.ipv4 = {AF_INET, 0, {htonl(INADDR_LOOPBACK)}, {0}},
                              .length = sizeof address.ipv4};
    struct control *control;
    struct error error;
    (void)state;

    file_put(secret, "sesame\n");
    assert_int_equal(pki_create(pki, NULL, 0, &error), 0);
    assert_int_equal(pki_create(alien, NULL, 0, &error), 0);
    assert_int_equal(control_create(&daemon, &control, &error), 0);
    assert_int_equal(net_start(&options, &daemon.net, &error), 0);
    assert_int_equal(net_listen(daemon.net, &address, &control_tls_protocol, control, &error), 0);
    AUTO_FREE char *run = must_asprintf("stridectl client list all --secret-file %s --connect %s",
                                        secret, address_format(&address).text);

    assert_contains(program_ok("%s --tls-certificates %s", run, pki), "cert:client");
    assert_contains(program_ok("%s --tls-psk-file %s", run, keys), "psk:client");
    assert_contains(program_run("%s", run)->err, "did not answer the login");
    assert_contains(program_run("%s --tls-certificates %s", run, alien)->err, "TLS with");
    assert_contains(program_run("%s --tls-psk-file %s/keys.psk", run, alien)->err, "TLS with");
    assert_contains(program_run("%s --tls-certificates %s --tls-hostname other", run, pki)->err,
                    "hostname mismatch");
    program_ok("cp %s/ca-cert.pem %s", pki, folder);
    assert_int_equal(program_run("%s --tls-certificates %s", run, folder)->status, 1);
    net_stop(daemon.net);
    control_destroy(control);
}

int main(void)
{
    const struct CMUnitTest tests[] = {
        cmocka_unit_test(nothing_works_before_the_login),
        cmocka_unit_test(requests_may_come_in_any_pieces),
        cmocka_unit_test(bad_lines_get_a_code_and_the_session_goes_on),
        cmocka_unit_test(a_volume_named_ok_ends_no_reply),
        cmocka_unit_test(a_client_that_reads_late_loses_nothing),
        cmocka_unit_test(wrong_guesses_do_not_lock_this_machine_out),
        cmocka_unit_test(guesses_are_counted_for_each_host),
        cmocka_unit_test(silence_and_crowds_are_turned_away),
        cmocka_unit_test(a_hung_disk_blocks_only_those_who_wait_for_it),
        cmocka_unit_test(a_waiting_drain_does_not_hold_up_changes_or_the_stop),
        cmocka_unit_test(tls_lets_in_only_those_with_credentials),
    };
    signal(SIGPIPE, SIG_IGN);
    return cmocka_run_group_tests(tests, start, stop);
}
