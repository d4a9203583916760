/* The real server under clients that are broken, silent, greedy or too many. */
#include <errno.h>
#include <string.h>
#include <sys/resource.h>
#include <sys/socket.h>
#include <unistd.h>

#include "base/bytes.h"
#include "base/clock.h"
#include "base/memory.h"
#include "server/nbd/nbd.h"
#include "tests/support/nbd_client.h"
#include "tests/support/server.h"
#include "tests/support/testing.h"

#if defined(__SANITIZE_ADDRESS__) || defined(__SANITIZE_THREAD__)
#define MEMORY_IS_INFLATED 1
#elif defined(__has_feature)
#define MEMORY_IS_INFLATED (__has_feature(address_sanitizer) || __has_feature(thread_sanitizer))
#else
#define MEMORY_IS_INFLATED 0
#endif

static struct test_server *server;
static uint8_t data[32 * MIB];

static int destroy(void **state)
{
    (void)state;
    server_destroy(server);
    return 0;
}

static void assert_is_served(int socket)
{
    raw_request(socket, NBD_WRITE, NBD_FUA, 0, 512);
    raw_send(socket, data, 512);
    assert_int_equal(raw_reply(socket), NBD_OK);
}

static void garbage_and_silence_disturb_nobody_else(void **state)
{
    (void)state;
    server = server_launch(&(struct server_options){.server_lines = "handshake-timeout = 1s"});
    int good = raw_open(server->nbd_port, "vol"), silent = loopback_connect(server->nbd_port);
    int browser = loopback_connect(server->nbd_port), babbler = raw_open(server->nbd_port, "vol");

    raw_send(browser, "GET / HTTP/1.1\r\n\r\n", 18);
    raw_await_close(browser);
    raw_request(babbler, 99, 0, 0, 0);
    assert_int_equal(raw_reply(babbler), NBD_EINVAL);
    raw_send(babbler, data, NBD_REQUEST_BYTES);
    raw_await_close(babbler);
    raw_await_close(silent);
    server_await_log(server, "did not finish the handshake in time");
    assert_is_served(good);
    close(good);
}

/* False once the server has closed the connection. */
static bool takes_an_option(int socket)
{
    uint8_t reply[20];
    return send(socket, "IHAVEOPT\0\0\0\10\0\0\0\0", 16, MSG_NOSIGNAL) == 16 &&
           recv(socket, reply, sizeof reply, MSG_WAITALL) == sizeof reply;
}

static void a_handshake_lasts_while_it_progresses_but_not_for_ever(void **state)
{
    (void)state;
    server = server_launch(&(struct server_options){.server_lines = "handshake-timeout = 1s"});
    for (unsigned i = 0; i < 30; i++)
        server_ctl_ok(server, "volume snapshot vol s%u", i);
    int lister = raw_greet(server->nbd_port);
    raw_option(lister, NBD_OPTION_LIST, NULL, 0);
    while (raw_option_reply(lister) != NBD_REPLY_ACK)
        continue;

    uint64_t began_ns = clock_now_ns();
    int chatterer = raw_greet(server->nbd_port);
    await_that(!takes_an_option(lister) || !takes_an_option(chatterer));
    assert_true(clock_now_ns() - began_ns >= 4 * NS_PER_S);
    await_that(!takes_an_option(lister) || clock_now_ns() - began_ns > 5 * NS_PER_S);
    assert_int_equal(raw_go(lister, "vol"), NBD_REPLY_ACK);
    close(lister), close(chatterer);
}

static void a_client_may_vanish_after_any_byte(void **state)
{
    static const char talk[] = "\0\0\0\3"
                               "IHAVEOPT\0\0\0\7\0\0\0\11\0\0\0\3vol\0\0"
                               "\x25\x60\x95\x13\0\0\0\0COOKIE-1\0\0\0\0\0\0\0\0\0\x50\0\0"
                               "\x25\x60\x95\x13\0\1\0\1COOKIE-2\0\0\0\0\0\0\0\0\0\0\0\4DATA";
    struct linger reset = {.l_onoff = 1};

    (void)state;
    server = server_launch(NULL);
    unsigned before = server_descriptors(server);
    for (size_t length = 0; length < 2 * sizeof talk; length++) {
        int socket = loopback_connect(server->nbd_port);
        raw_receive(socket, data, NBD_GREETING_BYTES);
        raw_send(socket, talk, length / 2);
        if (length % 2)
            assert_int_equal(setsockopt(socket, SOL_SOCKET, SO_LINGER, &reset, sizeof reset), 0);
        close(socket);
    }
    await_that(server_stat(server, "protocol.nbd.open_connections") == 0);
    await_that(server_descriptors(server) <= before);
    await_that(server_stat(server, "server.buffer_used_bytes") <= CONNECTION_ALLOWANCE_BYTES);
    server_ctl_ok(server, "volume delete vol");
}

static void clients_over_the_limit_are_told_so(void **state)
{
    (void)state;
    server = server_launch(&(struct server_options){.server_lines = "max-connections = 2"});
    int first = raw_open(server->nbd_port, "vol"), second = raw_open(server->nbd_port, "vol");

    assert_contains(program_run("qemu-img info %s", server->uri)->err, "too many connections");
    assert_is_served(first);
    raw_request(second, NBD_DISCONNECT, 0, 0, 0);
    raw_await_close(second);
    close(raw_open(server->nbd_port, "vol"));
    close(first);
}

static void running_out_of_descriptors_is_survived(void **state)
{
    struct rlimit normal, tight;
    int crowd[200];

    (void)state;
    server = server_launch(NULL);
    int good = raw_open(server->nbd_port, "vol");
    assert_int_equal(prlimit(server->pid, RLIMIT_NOFILE, NULL, &normal), 0);
    tight = (struct rlimit){server_descriptors(server) + 62, normal.rlim_max};
    assert_int_equal(prlimit(server->pid, RLIMIT_NOFILE, &tight, NULL), 0);
    for (size_t i = 0; i < ARRAY_LENGTH(crowd); i++)
        crowd[i] = loopback_connect(server->nbd_port);
    raw_await_close(loopback_connect(server->nbd_port));
    assert_true(server_stat(server, "protocol.nbd.refused_connections") > 0);
    assert_is_served(good);
    for (size_t i = 0; i < ARRAY_LENGTH(crowd); i++)
        close(crowd[i]);

    tight.rlim_cur = 3;
    assert_int_equal(prlimit(server->pid, RLIMIT_NOFILE, &tight, NULL), 0);
    int late = loopback_connect(server->nbd_port);
    server_await_log(server, "cannot accept a connection");
    assert_is_served(good);
    assert_int_equal(prlimit(server->pid, RLIMIT_NOFILE, &normal, NULL), 0);
    close(raw_open(server->nbd_port, "vol"));
    close(late), close(good);
}

static void memory_stays_bounded_whatever_clients_do(void **state)
{
    int idle[900], greedy[60];

    (void)state;
    server = server_launch(&(struct server_options){.ram_bytes = 64 * MIB});
    uint64_t before = server_memory_bytes(server, "VmRSS:");
    for (size_t i = 0; i < ARRAY_LENGTH(idle); i++)
        idle[i] = raw_open(server->nbd_port, "vol");
    if (!MEMORY_IS_INFLATED)
        assert_in_range(server_memory_bytes(server, "VmRSS:"), 0,
                        before + ARRAY_LENGTH(idle) * 8 * KIB);

    struct nbd_handle *client = client_connect("%s", server->uri);
    memset(data, 7, sizeof data);
    assert_nbd(nbd_pwrite(client, data, sizeof data, 0, 0));
    for (size_t i = 0; i < ARRAY_LENGTH(greedy); i++) {
        greedy[i] = raw_open(server->nbd_port, "vol");
        for (unsigned count = 0; count < (i % 2 ? 100 : 1); count++)
            raw_request(greedy[i], i % 2 ? NBD_READ : NBD_WRITE, 0, 0, sizeof data);
        if (i % 2 == 0)
            raw_send(greedy[i], data, MIB - 1);
    }
    assert_nbd(nbd_pwrite(client, data, sizeof data, 0, 0));
    assert_nbd(nbd_pread(client, data, sizeof data, 0, 0));
    assert_true(data[0] == 7 && memcmp(data, data + 1, sizeof data - 1) == 0);
    if (!MEMORY_IS_INFLATED)
        assert_in_range(server_memory_bytes(server, "VmHWM:"), 0, 200 * MIB);

    client_close(client);
    for (size_t i = 0; i < ARRAY_LENGTH(idle); i++)
        close(idle[i]);
    server_stop(server); /* which the greedy ones must not hold up */
    for (size_t i = 0; i < ARRAY_LENGTH(greedy); i++)
        close(greedy[i]);
}

static void assert_cannot_listen(struct net *net, const char *text, const char *reason)
{
    struct address address;
    struct error error;

    assert_int_equal(address_parse(text, server->folder, &address, &error), 0);
    assert_int_equal(net_listen(net, &address, &nbd_protocol, NULL, &error), -EADDRINUSE);
    assert_contains(error.text, reason);
}

static void only_a_dead_servers_socket_file_is_replaced(void **state)
{
    struct error error;
    struct net *net;

    (void)state;
    server = server_launch(&(struct server_options){.nbd = "unix:nbd.sock"});
    AUTO_FREE char *port = must_asprintf("127.0.0.1:%u", server->nbd_port);
    assert_int_equal(net_start(&(struct net_options){.threads = 1}, &net, &error), 0);
    assert_cannot_listen(net, "unix:nbd.sock", "already in use");
    assert_cannot_listen(net, port, "already in use");
    assert_cannot_listen(net, "unix:strided.conf", "no socket");
    net_stop(net);

    server_kill(server);
    server_start(server);
    client_close(client_connect("nbd+unix:///vol?socket=%s/nbd.sock", server->folder));
    server_stop(server);
    assert_int_equal(access(server_path(server, "nbd.sock"), F_OK), -1);
}

int main(void)
{
    const struct CMUnitTest tests[] = {
        cmocka_unit_test_teardown(garbage_and_silence_disturb_nobody_else, destroy),
        cmocka_unit_test_teardown(a_handshake_lasts_while_it_progresses_but_not_for_ever, destroy),
        cmocka_unit_test_teardown(a_client_may_vanish_after_any_byte, destroy),
        cmocka_unit_test_teardown(clients_over_the_limit_are_told_so, destroy),
        cmocka_unit_test_teardown(running_out_of_descriptors_is_survived, destroy),
        cmocka_unit_test_teardown(memory_stays_bounded_whatever_clients_do, destroy),
        cmocka_unit_test_teardown(only_a_dead_servers_socket_file_is_replaced, destroy),
    };
    return cmocka_run_group_tests(tests, NULL, NULL);
}
