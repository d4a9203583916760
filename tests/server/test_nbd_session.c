/* The network core and NBD sessions in this process, over a volume that the test scripts. */
#include <stdio.h>
#include <unistd.h>

#include "base/log.h"
#include "base/random.h"
#include "server/nbd/nbd.h"
#include "tests/server/scripted_volume.h"
#include "tests/support/nbd_client.h"
#include "tests/support/testing.h"

#define POOL_BYTES (8 * MIB)
#define LARGE_BYTES (32 * MIB)
#define STALLED_CLIENTS 40

static struct net *net;
static unsigned port;
static uint8_t *model, *buffer;
static struct prng prng;
static char psk_path[] = "/tmp/strided-test-psk-XXXXXX";

static void start_net(unsigned stall_timeout_ms)
{
    struct net_options options = {
        .threads = 1,
        .buffer_bytes = POOL_BYTES,
        .stall_timeout_ms = stall_timeout_ms,
        .tls = {.mode = TLS_MODE_ON, .psk_file = psk_path},
    };
    struct address address;
    struct error error;

    assert_int_equal(net_start(&options, &net, &error), 0);
    assert_int_equal(address_parse("127.0.0.1:0", NULL, &address, &error), 0);
    assert_int_equal(net_listen(net, &address, &nbd_protocol, NULL, &error), 0);
    port = address_port(&address);
}

static int set_up(void **state)
{
    (void)state;
    scripted.hit_percent = 50;
    scripted.cancel_count = 0;
    scripted.bad_offset = NOWHERE;
    scripted.bad_error = -EIO;
    scripted.fence = VOLUME_FENCE_NONE;
    memcpy(scripted.bytes, model, SCRIPTED_BYTES);
    start_net(0);
    return 0;
}

static int tear_down(void **state)
{
    (void)state;
    if (net)
        net_stop(net);
    assert_int_equal(scripted.pins, 0);
    assert_int_equal(scripted.open_count, 0);
    return 0;
}

static struct nbd_handle *connect_as(bool structured, bool tls)
{
    struct nbd_handle *client = client_create();
    AUTO_FREE char *uri =
        tls ? must_asprintf("nbds://me@127.0.0.1:%u/vol?tls-psk-file=%s", port, psk_path)
            : must_asprintf("nbd://127.0.0.1:%u/vol", port);

    assert_nbd(nbd_set_request_structured_replies(client, structured));
    assert_nbd(nbd_connect_uri(client, uri));
    return client;
}

static size_t count_clients(void)
{
    AUTO_FREE struct client_status *clients = NULL;
    return net_list_clients(net, &clients);
}

struct figure {
    struct stats_sink sink;
    const char *name;
    uint64_t value;
};

static void put_figure(struct stats_sink *sink, enum stats_type type, const char *name,
                       uint64_t value)
{
    struct figure *figure = container_of(sink, struct figure, sink);

    (void)type;
    if (strcmp(name, figure->name) == 0)
        figure->value = value;
}

static uint64_t net_figure(const char *name)
{
    struct figure figure = {{.put = put_figure}, name, UINT64_MAX};

    net_report(net, &figure.sink);
    return figure.value;
}

static void fill_randomly(uint8_t *to, size_t length)
{
    for (size_t at = 0; at < length; at += 8) {
        uint64_t word = prng_next(&prng);
        memcpy(to + at, &word, min_u64(8, length - at));
    }
}

static int take_chunk(void *unused, const void *data, size_t length, uint64_t offset,
                      unsigned status, int *error)
{
    (void)unused, (void)data, (void)length, (void)offset, (void)status, (void)error;
    return 0;
}

static const nbd_chunk_callback any_chunks = {.callback = take_chunk};

static int count_success(void *count, int *error)
{
    *(unsigned *)count += *error == 0;
    return 1;
}

/* Requests of any size and alignment, all in flight at once, on ranges that do not overlap. */
static void run_mixed_batch(struct nbd_handle *client, bool structured)
{
    static const uint64_t scales[] = {700, 9000, 9000, 300 * KIB, 300 * KIB, 5 * MIB};
    uint64_t start = prng_below(&prng, SCRIPTED_BYTES - 16 * MIB), end = start;
    unsigned issued = 0, succeeded = 0;
    nbd_completion_callback done = {.callback = count_success, .user_data = &succeeded};

    while (end - start < 10 * MIB) {
        uint64_t length = 1 + prng_below(&prng, scales[prng_below(&prng, ARRAY_LENGTH(scales))]);
        uint32_t flags = structured && prng_below(&prng, 2) ? LIBNBD_CMD_FLAG_DF : 0;
        if (prng_below(&prng, 2)) {
            assert_nbd(nbd_aio_pread_structured(client, buffer + end, length, end, any_chunks, done,
                                                flags));
        } else {
            fill_randomly(model + end, length);
            memcpy(buffer + end, model + end, length);
            assert_nbd(nbd_aio_pwrite(client, model + end, length, end, done, 0));
        }
        end += length;
        issued++;
    }
    while (nbd_aio_in_flight(client) > 0)
        assert_nbd(nbd_poll(client, -1));
    assert_int_equal(succeeded, issued);
    assert_true(memcmp(buffer + start, model + start, end - start) == 0);
}

static void run_every_kind_of_client(void)
{
    for (unsigned kind = 0; kind < 4; kind++) {
        struct nbd_handle *client = connect_as(kind & 1, kind & 2);
        for (unsigned batch = 0; batch < 2; batch++)
            run_mixed_batch(client, kind & 1);
        assert_nbd(nbd_pread(client, buffer, LARGE_BYTES, 12345, 0));
        assert_true(memcmp(buffer, model + 12345, LARGE_BYTES) == 0);
        client_close(client);
    }
}

static void data_survives_any_size_and_order(void **state)
{
    (void)state;
    run_every_kind_of_client();
}

static void stalled_clients_hold_bounded_memory_and_delay_nobody(void **state)
{
    int stalled[STALLED_CLIENTS];

    (void)state;
    for (unsigned i = 0; i < STALLED_CLIENTS; i++) {
        stalled[i] = raw_open(port, "vol");
        raw_request(stalled[i], i % 2 ? NBD_READ : NBD_WRITE, 0, 0, LARGE_BYTES);
        for (unsigned more = 0; more < 20 && i % 2; more++)
            raw_request(stalled[i], NBD_READ, 0, 0, MIB);
    }
    await_that(net_figure("buffer_used_bytes") > POOL_BYTES - MIB);
    assert_in_range(net_figure("buffer_used_bytes"), 0,
                    POOL_BYTES + STALLED_CLIENTS * 2 * CONNECTION_ALLOWANCE_BYTES);
    scripted.hit_percent = 0;
    struct nbd_handle *client = connect_as(false, false);
    assert_nbd(nbd_pread(client, buffer, LARGE_BYTES, 1, 0));
    assert_true(memcmp(buffer, model + 1, LARGE_BYTES) == 0);
    client_close(client);
    client = connect_as(true, true);
    assert_nbd(nbd_pwrite(client, model + LARGE_BYTES + 77, 9 * MIB, LARGE_BYTES + 77, 0));
    client_close(client);

    for (unsigned i = 0; i < STALLED_CLIENTS; i++)
        close(stalled[i]);
    await_that(count_clients() == 0 && net_figure("buffer_used_bytes") == 0);
}

static void stalled_clients_time_out_and_idle_ones_stay(void **state)
{
    (void)state;
    net_stop(net);
    start_net(300);
    int idle = raw_open(port, "vol"), reader = raw_open(port, "vol");
    int writer = raw_open(port, "vol"), mumbler = raw_open(port, "vol");

    raw_request(reader, NBD_READ, 0, 0, LARGE_BYTES);
    raw_request(writer, NBD_WRITE, 0, 0, 4096);
    raw_send(writer, model, 100);
    raw_send(mumbler, "\x25\x60", 2);
    await_that(count_clients() == 1);
    assert_int_equal(net_figure("client_timeouts"), 3);
    raw_request(idle, NBD_FLUSH, 0, 0, 0);
    assert_int_equal(raw_reply(idle), NBD_OK);
    close(idle), close(reader), close(writer), close(mumbler);
}

static void failed_reads_are_errors_in_every_form(void **state)
{
    struct nbd_handle *chunked = connect_as(true, false), *simple = connect_as(false, false);

    (void)state;
    for (uint64_t bad = 0; bad < 9 * MIB; bad += 4 * MIB + 100) {
        scripted.bad_offset = bad;
        assert_nbd_fails(nbd_pread(chunked, buffer, 9 * MIB, 0, 0), EIO);
        assert_nbd_fails(
            nbd_pread_structured(chunked, buffer, 9 * MIB, 0, any_chunks, LIBNBD_CMD_FLAG_DF), EIO);
        assert_nbd_fails(nbd_pread(simple, buffer, 4096, bad, 0), EIO);
        assert_nbd_fails(nbd_pread(simple, buffer, 9 * MIB, bad, 0), EIO);
    }
    assert_nbd(nbd_pread(chunked, buffer, 4096, 0, 0));
    client_close(chunked);

    /* Its header has promised success, so only a closed connection can tell the truth. */
    assert_int_equal(nbd_pread(simple, buffer, 9 * MIB, 0, 0), -1);
    assert_false(nbd_aio_is_ready(simple));
    nbd_close(simple);
}

static void a_failed_piece_fails_its_write_and_keeps_the_framing(void **state)
{
    struct nbd_handle *client = connect_as(true, false);

    (void)state;
    scripted.bad_error = -ENOSPC;
    for (uint64_t bad = 0; bad < 12 * MIB; bad += 4 * MIB - 1) {
        scripted.bad_offset = bad;
        assert_nbd_fails(nbd_pwrite(client, model, 12 * MIB, 0, 0), ENOSPC);
        assert_nbd(nbd_flush(client, 0));
    }
    client_close(client);
}

static void fua_reaches_whatever_modifies(void **state)
{
    struct nbd_handle *client = connect_as(true, false);

    (void)state;
    scripted.fua_count = 0;
    assert_nbd(nbd_pwrite(client, model, 512, 0, LIBNBD_CMD_FLAG_FUA));
    assert_nbd(nbd_trim(client, 512, 0, LIBNBD_CMD_FLAG_FUA));
    assert_nbd(nbd_zero(client, 512, 0, LIBNBD_CMD_FLAG_FUA));
    assert_nbd(nbd_pread(client, buffer, 512, 0, LIBNBD_CMD_FLAG_FUA));
    assert_int_equal(scripted.fua_count, 3);
    client_close(client);
}

static void a_reservation_fences_clients(void **state)
{
    struct nbd_handle *client = connect_as(true, false);

    (void)state;
    scripted.fence = VOLUME_FENCE_WRITES;
    assert_nbd(nbd_pread(client, buffer, 512, 0, 0));
    assert_nbd_fails(nbd_pwrite(client, buffer, 512, 0, 0), EPERM);
    assert_nbd_fails(nbd_trim(client, 512, 0, 0), EPERM);
    scripted.fence = VOLUME_FENCE_ALL;
    assert_nbd_fails(nbd_pread(client, buffer, 512, 0, 0), EPERM);
    scripted.fence = VOLUME_FENCE_NONE;
    assert_nbd(nbd_pwrite(client, buffer, 512, 0, 0));
    client_close(client);
}

/* Returns with the gate held. */
static int open_with_requests_in_flight(unsigned count)
{
    int socket = raw_open(port, "vol");

    scripted.hit_percent = 0;
    mutex_lock(&scripted.gate);
    for (unsigned i = 0; i < count; i++)
        raw_request(socket, NBD_READ, 0, i, 1);
    await_that(scripted.waiting_count == min_u64(count, 256));
    return socket;
}

static void take_replies(int socket, unsigned count)
{
    for (unsigned i = 0; i < count; i++) {
        assert_int_equal(raw_reply(socket), NBD_OK);
        raw_receive(socket, buffer, 1);
    }
}

static void requests_beyond_the_cap_wait_and_disconnect_finishes_all(void **state)
{
    int socket = open_with_requests_in_flight(1000);

    (void)state;
    raw_request(socket, NBD_DISCONNECT, 0, 0, 0);
    mutex_unlock(&scripted.gate);
    take_replies(socket, 1000);
    raw_await_close(socket);
}

static void a_dropped_client_outlives_its_requests(void **state)
{
    int socket = open_with_requests_in_flight(10);
    AUTO_FREE struct client_status *clients = NULL;

    (void)state;
    assert_int_equal(net_list_clients(net, &clients), 1);
    assert_string_equal(clients->volume, "vol");
    assert_int_equal(clients->requests, 10);
    assert_int_equal(net_drop_client(net, clients->id + 1), -ENOENT);
    assert_int_equal(net_drop_client(net, clients->id), 0);
    raw_await_close(socket);
    await_that(scripted.cancel_count == 10);
    assert_int_equal(scripted.open_count, 1);
    mutex_unlock(&scripted.gate);
    await_that(scripted.open_count == 0);
}

static void *stop_net(void *argument)
{
    net_stop(argument);
    return NULL;
}

static void a_stop_answers_what_is_in_flight(void **state)
{
    int idle = raw_open(port, "vol"), busy = open_with_requests_in_flight(10);
    struct thread stopper = thread_start("stopper", stop_net, net);

    (void)state;
    net = NULL;
    raw_await_close(idle);
    mutex_unlock(&scripted.gate);
    take_replies(busy, 10);
    raw_await_close(busy);
    thread_join(stopper);
}

int main(void)
{
#define TEST(name) cmocka_unit_test_setup_teardown(name, set_up, tear_down)
    const struct CMUnitTest tests[] = {
        TEST(data_survives_any_size_and_order),
        TEST(stalled_clients_hold_bounded_memory_and_delay_nobody),
        TEST(stalled_clients_time_out_and_idle_ones_stay),
        TEST(failed_reads_are_errors_in_every_form),
        TEST(a_failed_piece_fails_its_write_and_keeps_the_framing),
        TEST(fua_reaches_whatever_modifies),
        TEST(a_reservation_fences_clients),
        TEST(requests_beyond_the_cap_wait_and_disconnect_finishes_all),
        TEST(a_dropped_client_outlives_its_requests),
        TEST(a_stop_answers_what_is_in_flight),
    };
    int psk_file = mkstemp(psk_path);

    if (psk_file < 0 || dprintf(psk_file, "me:%032d\n", 7) < 0 || close(psk_file))
        return 1;
    prng.state = test_seed();
    log_set_level(LOG_LEVEL_ERROR);
    mutex_init(&scripted.gate);
    scripted.workers = workers_create("volume", 3);
    scripted.bytes = must_calloc(SCRIPTED_BYTES, 1);
    model = must_calloc(SCRIPTED_BYTES, 1);
    buffer = must_calloc(SCRIPTED_BYTES, 1);
    fill_randomly(model, SCRIPTED_BYTES);

    int failures = cmocka_run_group_tests(tests, NULL, NULL);
    workers_destroy(scripted.workers);
    unlink(psk_path);
    return failures;
}
