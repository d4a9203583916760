/* The real server: what an ended connection left waiting harms nobody and holds nobody up. */
#include <linux/sockios.h>
#include <signal.h>
#include <string.h>
#include <sys/ioctl.h>
#include <sys/wait.h>
#include <unistd.h>

#include "proto/scsi/reservations.h"
#include "tests/support/initiator.h"
#include "tests/support/nbd_client.h"
#include "tests/support/server.h"
#include "tests/support/testing.h"

#define COMMANDS_IN_FLIGHT 256 /* the most that the server takes from one NBD connection */

enum {
    ABORT_TASK = 1,
    ABORT_TASK_SET = 2,
    UNIT_RESET = 5,
    WARM_RESET = 6,
};

static struct test_server *server;
static uint8_t data[2 * MIB];

static int launch(void **state)
{
    (void)state;
    server = server_launch(&(struct server_options){.iscsi = true});
    return 0;
}

static int launch_with_one_loop(void **state)
{
    (void)state;
    server = server_launch(&(struct server_options){.iscsi = true, .threads = 1});
    return 0;
}

static int destroy(void **state)
{
    (void)state;
    server_destroy(server);
    return 0;
}

/* For the next half minute and more, every request that carries data waits. */
static void exhaust_the_limit(void)
{
    server_ctl_ok(server, "volume set vol max-rate=64K");
    int socket = raw_open(server->nbd_port, "vol");
    raw_request(socket, NBD_READ, 0, 16 * MIB, 2 * MIB);
    assert_int_equal(raw_reply(socket), NBD_OK);
    raw_receive(socket, data, 2 * MIB);
    close(socket);
}

static void lift_the_limit(void)
{
    server_ctl_ok(server, "volume set vol max-rate=off");
}

static bool all_has_arrived(int socket)
{
    int unacknowledged = 0;
    assert_int_equal(ioctl(socket, SIOCOUTQ, &unacknowledged), 0);
    return unacknowledged == 0;
}

static void send_write(int socket, uint64_t offset, uint8_t byte)
{
    raw_request(socket, NBD_WRITE, 0, offset, SECTOR_BYTES);
    raw_send(socket, memset(data, byte, SECTOR_BYTES), SECTOR_BYTES);
    await_that(all_has_arrived(socket));
}

static uint8_t byte_at(uint64_t offset)
{
    int socket = raw_open(server->nbd_port, "vol");
    raw_request(socket, NBD_READ, 0, offset, 1);
    assert_int_equal(raw_reply(socket), NBD_OK);
    raw_receive(socket, data, 1);
    close(socket);
    return data[0];
}

static void await_no_clients(void)
{
    await_that(server_stat(server, "protocol.nbd.open_connections") +
                   server_stat(server, "protocol.iscsi.open_connections") ==
               0);
}

static struct initiator *log_in(uint8_t isid)
{
    return initiator_open(server->iscsi_port, isid, TARGET_NAME("vol"), "");
}

static uint32_t start_write(struct initiator *initiator, const uint8_t *cdb, unsigned flags,
                            uint8_t byte)
{
    uint32_t tag = initiator_command(initiator, cdb, ISCSI_FINAL | ISCSI_WRITES | flags,
                                     SECTOR_BYTES, memset(data, byte, SECTOR_BYTES), SECTOR_BYTES);
    initiator_ping(initiator);
    return tag;
}

static void writes_end_with_their_connection(void **state)
{
    (void)state;
    exhaust_the_limit();
    int socket = raw_open(server->nbd_port, "vol");
    struct initiator *initiator = log_in(1);
    send_write(socket, 0, 1);
    start_write(initiator, CDB_WRITE(1, 1), 0, 1);
    close(socket);
    initiator_close(initiator);

    await_no_clients();
    lift_the_limit();
    assert_int_equal(byte_at(0) | byte_at(SECTOR_BYTES), 0);
}

static void writes_before_a_disconnect_are_carried_out(void **state)
{
    (void)state;
    exhaust_the_limit();
    int socket = raw_open(server->nbd_port, "vol");
    send_write(socket, 0, 1);
    raw_request(socket, NBD_DISCONNECT, 0, 0, 0);
    close(socket);

    lift_the_limit();
    await_no_clients();
    assert_int_equal(byte_at(0), 1);
}

/* The old connection stays open, as when a cable is pulled, and its write is not even read yet. */
static void a_new_connection_waits_for_what_an_old_one_has_sent(void **state)
{
    (void)state;
    exhaust_the_limit();
    int old = raw_open(server->nbd_port, "vol");
    for (unsigned i = 0; i < COMMANDS_IN_FLIGHT; i++)
        raw_request(old, NBD_READ, 0, MIB, 1);
    send_write(old, 0, 1);

    int new = raw_open(server->nbd_port, "vol");
    raw_request(new, NBD_WRITE_ZEROES, 0, 0, SECTOR_BYTES); /* which the limit leaves alone */
    lift_the_limit();
    assert_int_equal(raw_reply(new), NBD_OK);
    await_that(server_stat(server, "volume.vol.writes") == 2);
    assert_int_equal(byte_at(0), 0);
    close(old);
    close(new);
}

static void all_steps_of_a_command_come_before_a_newer_write(void **state)
{
    struct initiator *old = log_in(1);
    (void)state;

    exhaust_the_limit();
    uint32_t tag = start_write(old, CDB_RANGE(0x41, 0, 0, 2 * MIB / SECTOR_BYTES), 0, 1);
    int new = raw_open(server->nbd_port, "vol");
    raw_request(new, NBD_WRITE_ZEROES, 0, MIB, SECTOR_BYTES);
    lift_the_limit();
    assert_int_equal(raw_reply(new), NBD_OK);
    assert_int_equal(initiator_complete(old, tag, NULL), SCSI_GOOD);
    assert_int_equal(byte_at(MIB), 0);
    assert_int_equal(byte_at(MIB + SECTOR_BYTES), 1);
    close(new);
    initiator_close(old);
}

static void a_write_that_a_login_has_overtaken_must_be_sent_again(void **state)
{
    struct initiator *old = log_in(1);
    (void)state;

    exhaust_the_limit();
    uint32_t first = start_write(old, CDB_WRITE(1, 1), 0, 1);
    uint32_t ordered = start_write(old, CDB_WRITE(0, 1), ISCSI_ORDERED, 1);
    initiator_close(log_in(2));
    lift_the_limit();
    assert_int_equal(initiator_complete(old, first, NULL), SCSI_GOOD);
    assert_int_equal(initiator_complete(old, ordered, NULL), SCSI_TASK_SET_FULL);
    assert_int_equal(byte_at(0), 0);
    initiator_close(old);
}

/* Both have arrived when the server looks, and it reads the login first. */
static void so_must_one_that_was_unread_at_the_login(void **state)
{
    struct initiator *new = initiator_connect(server->iscsi_port), *old = log_in(1);
    (void)state;

    exhaust_the_limit();
    uint32_t first = start_write(old, CDB_WRITE(1, 1), 0, 1);
    server_ctl_ok(server, "status"); /* so that the loop has put `old` aside */
    assert_int_equal(kill(server->pid, SIGSTOP), 0);
    assert_int_equal(waitpid(server->pid, NULL, WUNTRACED), server->pid);
    initiator_send_login(new, 2, "InitiatorName=" INITIATOR_NAME " TargetName=" TARGET_NAME("vol"));
    uint32_t ordered =
        initiator_command(old, CDB_WRITE(0, 1), ISCSI_FINAL | ISCSI_WRITES | ISCSI_ORDERED,
                          SECTOR_BYTES, data, SECTOR_BYTES);
    await_that(all_has_arrived(old->socket));
    assert_int_equal(kill(server->pid, SIGCONT), 0);
    assert_int_equal(initiator_await_login(new), 0);

    lift_the_limit();
    assert_int_equal(initiator_complete(old, first, NULL), SCSI_GOOD);
    assert_int_equal(initiator_complete(old, ordered, NULL), SCSI_TASK_SET_FULL);
    assert_int_equal(byte_at(0), 0);
    initiator_close(old);
    initiator_close(new);
}

static void aborts_do_not_wait_for_the_limit(void **state)
{
    static const unsigned functions[] = {ABORT_TASK, ABORT_TASK_SET, UNIT_RESET, WARM_RESET};
    (void)state;

    exhaust_the_limit();
    for (size_t i = 0; i < ARRAY_LENGTH(functions); i++) {
        struct initiator *initiator = log_in(1);
        uint32_t write = start_write(initiator, CDB_WRITE(0, 1), 0, 1);
        initiator_expect(initiator, ISCSI_MANAGEMENT_RESPONSE,
                         initiator_manage(initiator, functions[i], write));
        initiator_close(initiator);
    }

    struct initiator *replaced = log_in(1), *survivor = log_in(2);
    start_write(replaced, CDB_WRITE(0, 1), 0, 1);
    struct initiator *victim = log_in(1);
    assert_int_equal(initiator_reserve(victim, SCSI_REGISTER, 0, 0, 0xa), SCSI_GOOD);
    assert_int_equal(initiator_reserve(survivor, SCSI_REGISTER, 0, 0, 0xb), SCSI_GOOD);
    uint32_t write = start_write(victim, CDB_WRITE(0, 1), 0, 1);
    assert_int_equal(
        initiator_reserve(survivor, SCSI_PREEMPT_AND_ABORT, SCSI_WRITE_EXCLUSIVE, 0xb, 0xa),
        SCSI_GOOD);
    assert_int_equal(initiator_complete(victim, write, NULL), SCSI_TASK_ABORTED);

    lift_the_limit();
    assert_int_equal(byte_at(0), 0);
    initiator_close(replaced);
    initiator_close(victim);
    initiator_close(survivor);
}

#define TEST(function) cmocka_unit_test_setup_teardown(function, launch, destroy)

int main(void)
{
    const struct CMUnitTest tests[] = {
        TEST(writes_end_with_their_connection),
        TEST(writes_before_a_disconnect_are_carried_out),
        TEST(a_new_connection_waits_for_what_an_old_one_has_sent),
        TEST(all_steps_of_a_command_come_before_a_newer_write),
        TEST(a_write_that_a_login_has_overtaken_must_be_sent_again),
        cmocka_unit_test_setup_teardown(so_must_one_that_was_unread_at_the_login,
                                        launch_with_one_loop, destroy),
        TEST(aborts_do_not_wait_for_the_limit),
    };
    return cmocka_run_group_tests(tests, NULL, NULL);
}
