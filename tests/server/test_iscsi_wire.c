/* The real server under an initiator that breaks the rules, or uses their far corners. */
#include <stdio.h>

#include "base/memory.h"
#include "base/random.h"
#include "proto/iscsi/text.h"
#include "proto/scsi/reservations.h"
#include "tests/support/initiator.h"
#include "tests/support/nbd_client.h"
#include "tests/support/server.h"
#include "tests/support/testing.h"

#define DIGESTS "HeaderDigest=CRC32C DataDigest=CRC32C"
#define WRITE_FLAGS (ISCSI_FINAL | ISCSI_WRITES)

static struct test_server *server;
static uint8_t noise[128 * KIB];

static int launch(void **state)
{
    (void)state;
    random_bytes(noise, sizeof noise);
    server = server_launch(&(struct server_options){.iscsi = true});
    return 0;
}

static int destroy(void **state)
{
    (void)state;
    server_destroy(server);
    return 0;
}

static struct initiator *open_session(uint8_t isid, const char *keys)
{
    return initiator_open(server->iscsi_port, isid, TARGET_NAME("vol"), keys);
}

static void expect_reject(struct initiator *initiator, enum iscsi_reject_reason reason)
{
    initiator_expect(initiator, ISCSI_REJECT, ISCSI_NO_TAG);
    assert_int_equal(initiator->header[ISCSI_RESULT], reason);
    assert_int_equal(initiator->length, ISCSI_HEADER_BYTES);
}

static void expect_end(struct initiator *initiator)
{
    assert_false(initiator_receive(initiator));
    initiator_close(initiator);
}

static void assert_unwritten(struct initiator *initiator, unsigned lba)
{
    uint8_t block[SECTOR_BYTES];
    assert_int_equal(initiator_get(initiator, CDB_READ(lba, 1), block, sizeof block), SCSI_GOOD);
    assert_true(bytes_are_zero(block, sizeof block));
}

/* The second read is a hit, whose pages are cut across by PDUs of an odd size. */
static void digests_cover_hits_and_misses(void **state)
{
    (void)state;
    AUTO_FREE uint8_t *found = must_calloc(1, sizeof noise);
    struct initiator *initiator =
        open_session(1, DIGESTS " MaxRecvDataSegmentLength=1001 MaxBurstLength=8192");
    assert_true(initiator->digests.header && initiator->digests.data);
    assert_int_equal(initiator_put(initiator, CDB_WRITE(1003, 256), noise, sizeof noise),
                     SCSI_GOOD);
    server_ctl_ok(server, "drain");
    server_ctl_ok(server, "cache drop default");
    for (int i = 0; i < 2; i++) {
        memset(found, 0, sizeof noise);
        assert_int_equal(initiator_get(initiator, CDB_READ(1003, 256), found, sizeof noise),
                         SCSI_GOOD);
        assert_memory_equal(found, noise, sizeof noise);
    }
    initiator_ping(initiator);
    initiator_close(initiator);
}

static void damaged_data_is_never_written(void **state)
{
    (void)state;
    struct initiator *initiator = open_session(1, DIGESTS);
    initiator->damage = DAMAGE_DATA;
    uint32_t tag = initiator_command(initiator, CDB_WRITE(0, 2), ISCSI_WRITES, 1024, noise, 512);
    expect_reject(initiator, ISCSI_REJECT_DATA_DIGEST);
    initiator_ping(initiator);
    initiator_data_out(initiator, tag, ISCSI_NO_TAG, noise, 512, 512);
    assert_int_equal(initiator_complete(initiator, tag, NULL), SCSI_DATA_DAMAGED);

    tag = initiator_command(initiator, CDB_WRITE(0, 2), WRITE_FLAGS, 1024, noise, 512);
    initiator_expect(initiator, ISCSI_READY_TO_TRANSFER, tag);
    initiator->damage = DAMAGE_DATA;
    initiator_answer_r2t(initiator, noise);
    expect_reject(initiator, ISCSI_REJECT_DATA_DIGEST);
    assert_int_equal(initiator_complete(initiator, tag, NULL), SCSI_DATA_DAMAGED);
    assert_unwritten(initiator, 0);
    assert_unwritten(initiator, 1);

    initiator->damage = DAMAGE_HEADER;
    initiator_command(initiator, CDB_WRITE(0, 1), WRITE_FLAGS, 512, noise, 512);
    expect_end(initiator);
    assert_int_equal(server_stat(server, "iscsi.digest_errors"), 3);
}

static void misplaced_data_is_never_written(void **state)
{
    (void)state;
    struct initiator *initiator = open_session(1, "FirstBurstLength=512");
    uint32_t tag = initiator_command(initiator, CDB_WRITE(0, 2), WRITE_FLAGS, 1024, noise, 1024);
    assert_int_equal(initiator_complete(initiator, tag, NULL), SCSI_WRONG_AMOUNT_OF_DATA);
    tag = initiator_command(initiator, CDB_WRITE(0, 2), ISCSI_WRITES, 1024, NULL, 0);
    initiator_data_out(initiator, tag, ISCSI_NO_TAG, noise, 512, 512);
    assert_int_equal(initiator_complete(initiator, tag, NULL), SCSI_DATA_DAMAGED);
    assert_int_equal(initiator_get(initiator, CDB_WRITE(0, 1), NULL, 512),
                     SCSI_BAD_TRANSFER_LENGTH);
    assert_int_equal(initiator_put(initiator, CDB_WRITE(131071, 2), noise, 1024),
                     SCSI_OUT_OF_RANGE);
    initiator_data_out(initiator, 999, 999, noise, 0, 512);
    assert_unwritten(initiator, 0);
    assert_unwritten(initiator, 131071);
    initiator_close(initiator);
}

static void odd_pdus_are_rejected(void **state)
{
    (void)state;
    enum {
        SNACK = 0x10
    };
    uint8_t header[ISCSI_HEADER_BYTES];
    struct initiator *initiator = open_session(1, ""), *bystander = open_session(2, "");
    initiator_header(initiator, header, SNACK | ISCSI_IMMEDIATE);
    initiator_send(initiator, header, noise, 7);
    expect_reject(initiator, ISCSI_REJECT_NOT_SUPPORTED);
    initiator_send_login(initiator, 1, "InitiatorName=again");
    expect_reject(initiator, ISCSI_REJECT_PROTOCOL_ERROR);
    initiator_header(initiator, header, ISCSI_NOP_OUT | ISCSI_IMMEDIATE);
    initiator_send(initiator, header, noise, sizeof noise);
    expect_reject(initiator, ISCSI_REJECT_OUT_OF_RESOURCES);
    assert_int_equal(initiator_run(initiator, CDB(0xc7)), SCSI_BAD_OPCODE);

    initiator_header(initiator, header, ISCSI_COMMAND);
    store_be32(header + ISCSI_LENGTHS, ISCSI_SEGMENT_BYTES_MAX + 1);
    raw_send(initiator->socket, header, sizeof header);
    expect_end(initiator);
    assert_unwritten(bystander, 0);
    initiator_close(bystander);
}

static void commands_keep_to_the_window(void **state)
{
    (void)state;
    struct initiator *initiator = open_session(1, "");
    uint32_t next = initiator->cmd_sn;
    initiator->cmd_sn = next - 1;
    initiator_command(initiator, CDB_WRITE(0, 1), WRITE_FLAGS, 512, noise, 512);
    initiator->cmd_sn = load_be32(initiator->header + ISCSI_MAX_CMD_SN) + 1;
    initiator_command(initiator, CDB_WRITE(0, 1), WRITE_FLAGS, 512, noise, 512);
    initiator->cmd_sn = next;
    assert_unwritten(initiator, 0);
    initiator->cmd_sn++;
    initiator_command(initiator, CDB_TEST_READY, ISCSI_FINAL, 0, NULL, 0);
    expect_end(initiator);
}

static void bad_logins_are_turned_away(void **state)
{
    (void)state;
    struct initiator *initiator = initiator_connect(server->iscsi_port);
    initiator_send_login(initiator, 1, "InitiatorName=iqn.a TargetName=" TARGET_NAME("none"));
    assert_int_equal(initiator_await_login(initiator), 0x0203);
    expect_end(initiator);

    initiator = initiator_connect(server->iscsi_port);
    initiator_command(initiator, CDB_WRITE(0, 1), WRITE_FLAGS, 512, noise, 512);
    assert_int_equal(initiator_await_login(initiator), 0x020b);
    expect_end(initiator);
}

static void stalled_login_is_dropped_and_lets_go(void **state)
{
    (void)state;
    static const char keys[] = "InitiatorName=iqn.a\0TargetName=" TARGET_NAME("vol");
    uint8_t header[ISCSI_HEADER_BYTES];
    struct test_server *hasty = server_launch(
        &(struct server_options){.iscsi = true, .server_lines = "handshake-timeout = 2"});
    struct initiator *initiator = initiator_connect(hasty->iscsi_port);
    initiator_header(initiator, header, ISCSI_LOGIN | ISCSI_IMMEDIATE);
    header[ISCSI_FLAGS] = 0;
    initiator_send(initiator, header, keys, sizeof keys);
    assert_int_equal(initiator_await_login(initiator), 0);
    expect_end(initiator);
    server_ctl_ok(hasty, "volume delete vol");
    server_destroy(hasty);
}

static void create_volumes(unsigned count)
{
    AUTO_FREE char *secret = file_text(server_path(server, "admin.secret"));
    int socket = loopback_connect(server->control_port);
    assert_true(dprintf(socket, "auth %.*s\n", (int)strcspn(secret, "\n"), secret) > 0);
    for (unsigned i = 0; i < count; i++)
        assert_true(dprintf(socket, "volume create many-%03u 1M\n", i) > 0);
    assert_true(dprintf(socket, "quit\n") > 0);
    raw_await_close(socket);
}

static unsigned count_listed(const struct initiator *initiator, unsigned listed)
{
    struct decoder text = {.data = initiator->data, .left = initiator->length};
    AUTO_FREE char *portal = must_asprintf("127.0.0.1:%u,1", server->iscsi_port);
    for (struct iscsi_pair pair; iscsi_text_next(&text, &pair);) {
        AUTO_FREE char *next = must_asprintf(TARGET_NAME("many-%03u"), listed);
        if (strcmp(pair.key, "TargetAddress") == 0)
            assert_string_equal(pair.value, portal);
        else if (strstr(pair.value, ":many-") && ++listed)
            assert_string_equal(pair.value, next);
    }
    assert_false(text.failed);
    return listed;
}

static void discovery_lists_hundreds_in_pieces(void **state)
{
    (void)state;
    static const char request[] = "SendTargets=All";
    uint8_t header[ISCSI_HEADER_BYTES];
    create_volumes(300);
    struct initiator *initiator = initiator_connect(server->iscsi_port);
    initiator_send_login(initiator, 1,
                         "InitiatorName=iqn.a SessionType=Discovery MaxRecvDataSegmentLength=512");
    assert_int_equal(initiator_await_login(initiator), 0);

    unsigned listed = 0;
    uint32_t transfer_tag = ISCSI_NO_TAG;
    do {
        initiator_header(initiator, header, ISCSI_TEXT);
        store_be32(header + ISCSI_TASK_TAG, 1);
        store_be32(header + ISCSI_TRANSFER_TAG, transfer_tag);
        initiator_send(initiator, header, request,
                       transfer_tag == ISCSI_NO_TAG ? sizeof request : 0);
        initiator_expect(initiator, ISCSI_TEXT_RESPONSE, 1);
        assert_in_range(initiator->length, 1, 512);
        listed = count_listed(initiator, listed);
        transfer_tag = load_be32(initiator->header + ISCSI_TRANSFER_TAG);
    } while (!(initiator->header[ISCSI_FLAGS] & ISCSI_FINAL));
    assert_int_equal(listed, 300);
    assert_contains(program_ok("iscsi-ls iscsi://127.0.0.1:%u", server->iscsi_port), ":many-299 ");

    initiator_command(initiator, CDB_WRITE(0, 1), WRITE_FLAGS, 512, noise, 512);
    expect_reject(initiator, ISCSI_REJECT_PROTOCOL_ERROR);
    initiator_close(initiator);
}

static void assert_nbd_may(bool read, bool write)
{
    uint8_t block[SECTOR_BYTES] = {0};
    struct nbd_handle *nbd = client_connect("%s", server->uri);
    assert_nbd_fails(nbd_pread(nbd, block, sizeof block, 0, 0), read ? 0 : EPERM);
    assert_nbd_fails(nbd_pwrite(nbd, block, sizeof block, 0, 0), write ? 0 : EPERM);
    client_close(nbd);
}

static void reserve_ends_with_its_session(void **state)
{
    (void)state;
    uint8_t header[ISCSI_HEADER_BYTES];
    struct initiator *holder = open_session(1, ""), *other = open_session(2, "");
    assert_int_equal(initiator_run(holder, CDB(0x16)), SCSI_GOOD);
    assert_int_equal(initiator_run(other, CDB_TEST_READY), SCSI_CONFLICT);
    assert_int_equal(initiator_reserve(holder, SCSI_REGISTER, 0, 0, 1), SCSI_CONFLICT);
    assert_nbd_may(false, false);

    uint32_t tag = initiator_header(holder, header, ISCSI_LOGOUT);
    initiator_send(holder, header, NULL, 0);
    initiator_expect(holder, ISCSI_LOGOUT_RESPONSE, tag);
    assert_int_equal(initiator_run(other, CDB_TEST_READY), SCSI_GOOD);
    assert_nbd_may(true, true);
    expect_end(holder);
    initiator_close(other);
}

static void persistent_reservation_outlasts_a_crash(void **state)
{
    (void)state;
    struct initiator *holder = open_session(1, "");
    server_ctl_ok(server, "volume snapshot vol before");
    assert_int_equal(initiator_reserve(holder, SCSI_REGISTER, 0, 0, 0xabc), SCSI_GOOD);
    assert_int_equal(initiator_reserve(holder, SCSI_RESERVE, SCSI_WRITE_EXCLUSIVE, 0xabc, 0),
                     SCSI_GOOD);
    server_lose_memory(server);
    initiator_close(holder);
    server_start(server);
    assert_nbd_may(true, false);
    server_ctl_ok(server, "volume rollback vol@before");
    assert_nbd_may(true, false);
    assert_contains(server_ctl_ok(server, "volume reservations vol"),
                    INITIATOR_NAME ",i,0x000000000001");

    holder = open_session(1, "");
    struct initiator *other = open_session(2, "");
    assert_int_equal(initiator_put(other, CDB_WRITE(9000, 1), noise, 512), SCSI_CONFLICT);
    assert_int_equal(initiator_put(holder, CDB_WRITE(9000, 1), noise, 512), SCSI_GOOD);

    server_ctl_ok(server, "volume unreserve vol");
    assert_int_equal(initiator_run(holder, CDB_TEST_READY), 0x062a03);
    assert_int_equal(initiator_put(other, CDB_WRITE(9000, 1), noise, 512), SCSI_GOOD);
    server_stop(server);
    server_start(server);
    assert_nbd_may(true, true);
    initiator_close(holder);
    initiator_close(other);
}

int main(void)
{
    const struct CMUnitTest tests[] = {
        cmocka_unit_test(digests_cover_hits_and_misses),
        cmocka_unit_test(damaged_data_is_never_written),
        cmocka_unit_test(misplaced_data_is_never_written),
        cmocka_unit_test(odd_pdus_are_rejected),
        cmocka_unit_test(commands_keep_to_the_window),
        cmocka_unit_test(bad_logins_are_turned_away),
        cmocka_unit_test(stalled_login_is_dropped_and_lets_go),
        cmocka_unit_test(discovery_lists_hundreds_in_pieces),
        cmocka_unit_test(reserve_ends_with_its_session),
        cmocka_unit_test(persistent_reservation_outlasts_a_crash),
    };
    return cmocka_run_group_tests(tests, launch, destroy);
}
