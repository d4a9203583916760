/* The target's real loops and sockets over storage that stalls and fails on cue. */
#include <sys/socket.h>

#include "base/log.h"
#include "base/random.h"
#include "server/iscsi/task.h"
#include "tests/server/scripted_volume.h"
#include "tests/support/initiator.h"
#include "tests/support/nbd_client.h"
#include "tests/support/testing.h"

enum {
    ABORT_TASK = 1,
    UNIT_RESET = 5,
    COLD_RESET = 7
};
#define WRITE_FLAGS (ISCSI_FINAL | ISCSI_WRITES)

static struct net *net;
static struct iscsi *iscsi;
static unsigned port;
static struct initiator *a, *b; /* on different loops */
static uint8_t ones[SCSI_TRANSFER_BYTES_MAX];

static bool holding;

static void hold_requests(void)
{
    scripted.hit_percent = 0;
    mutex_lock(&scripted.gate);
    holding = true;
}

/* Later requests still pass through the gate, so overlapping writes do not race. */
static void release_requests(void)
{
    if (holding)
        mutex_unlock(&scripted.gate);
    holding = false;
}

static struct initiator *open_session(uint8_t isid)
{
    return initiator_open(port, isid, TARGET_NAME("vol"), "");
}

static void start(unsigned stall_timeout_ms)
{
    struct error error;
    struct address address;
    struct iscsi_options options = {.stall_timeout_ms = stall_timeout_ms};
    assert_int_equal(iscsi_start(NULL, &options, &iscsi, &error), 0);
    assert_int_equal(
        net_start(&(struct net_options){.threads = 2, .buffer_bytes = 1}, &net, &error), 0);
    assert_int_equal(address_parse("127.0.0.1:0", NULL, &address, &error), 0);
    assert_int_equal(net_listen(net, &address, &iscsi_protocol, iscsi, &error), 0);
    port = address_port(&address);
    a = open_session(1);
    b = open_session(2);
}

static void stop(void)
{
    release_requests();
    initiator_close(a);
    initiator_close(b);
    net_stop(net);
    assert_int_equal(iscsi->spilled_bytes, 0);
    iscsi_stop(iscsi);
    assert_int_equal(scripted.open_count, 0);
    assert_int_equal(scripted.pins, 0);
    assert_int_equal(scripted.claim_count, 0);
}

static int set_up(void **state)
{
    (void)state;
    log_set_level(LOG_LEVEL_ERROR);
    memset(ones, 1, sizeof ones);
    scripted = (struct volume){.bytes = must_calloc(1, SCRIPTED_BYTES),
                               .workers = workers_create("volume", 1),
                               .hit_percent = 100,
                               .bad_offset = NOWHERE};
    mutex_init(&scripted.gate);
    start(0);
    return 0;
}

static int tear_down(void **state)
{
    (void)state;
    stop();
    workers_destroy(scripted.workers);
    mutex_destroy(&scripted.gate);
    free(scripted.stored);
    free(scripted.stored_modes);
    free(scripted.bytes);
    return 0;
}

static uint32_t start_write(struct initiator *initiator, unsigned lba, unsigned flags)
{
    return initiator_command(initiator, CDB_WRITE(lba, 1), WRITE_FLAGS | flags, SECTOR_BYTES, ones,
                             SECTOR_BYTES);
}

static uint32_t start_held_write(struct initiator *initiator)
{
    hold_requests();
    uint32_t tag = start_write(initiator, 0, 0);
    await_that(scripted.waiting_count == 1);
    return tag;
}

/* Each ping takes a loop through all that was posted to it before, so an early answer would show.
 */
static void assert_nothing_is_answered(void)
{
    for (int round = 0; round < 3; round++) {
        initiator_ping(a);
        initiator_ping(b);
    }
}

static void expect_complete(struct initiator *initiator, uint32_t tag)
{
    initiator_expect(initiator, ISCSI_MANAGEMENT_RESPONSE, tag);
    assert_int_equal(initiator->header[ISCSI_RESULT], 0);
}

static uint8_t first_byte_of(struct initiator *initiator, unsigned lba)
{
    uint8_t block[SECTOR_BYTES];
    assert_int_equal(initiator_get(initiator, CDB_READ(lba, 1), block, sizeof block), SCSI_GOOD);
    return block[0];
}

static void abort_waits_for_its_write(void **state)
{
    (void)state;
    uint32_t tag = initiator_manage(a, ABORT_TASK, start_held_write(a));
    assert_nothing_is_answered();
    release_requests();
    expect_complete(a, tag);
    initiator_ping(a);
}

static void aborted_write_ignores_late_data(void **state)
{
    (void)state;
    uint32_t write = initiator_command(a, CDB_WRITE(0, 1), WRITE_FLAGS, SECTOR_BYTES, NULL, 0);
    initiator_expect(a, ISCSI_READY_TO_TRANSFER, write);
    uint32_t transfer_tag = load_be32(a->header + ISCSI_TRANSFER_TAG);
    expect_complete(a, initiator_manage(a, ABORT_TASK, write));
    initiator_data_out(a, write, transfer_tag, ones, 0, SECTOR_BYTES);
    assert_int_equal(first_byte_of(a, 0), 0);

    initiator_expect(a, ISCSI_MANAGEMENT_RESPONSE, initiator_manage(a, ABORT_TASK, write));
    assert_int_equal(a->header[ISCSI_RESULT], 1);
}

static void reset_waits_for_other_sessions(void **state)
{
    (void)state;
    assert_int_equal(initiator_run(b, CDB(0x16)), SCSI_GOOD);
    uint32_t write = start_held_write(b), reset = initiator_manage(a, UNIT_RESET, ISCSI_NO_TAG);
    assert_nothing_is_answered();
    release_requests();
    expect_complete(a, reset);
    assert_int_equal(initiator_complete(b, write, NULL), SCSI_TASK_ABORTED);
    assert_int_equal(initiator_run(b, CDB_TEST_READY), 0x062903);
    assert_int_equal(scripted.fence, VOLUME_FENCE_NONE);
}

static void reset_stops_write_that_lacks_data(void **state)
{
    (void)state;
    uint32_t write = initiator_command(b, CDB_WRITE(0, 1), WRITE_FLAGS, SECTOR_BYTES, NULL, 0);
    initiator_expect(b, ISCSI_READY_TO_TRANSFER, write);
    expect_complete(a, initiator_manage(a, UNIT_RESET, ISCSI_NO_TAG));
    initiator_answer_r2t(b, ones);
    assert_int_equal(initiator_complete(b, write, NULL), SCSI_TASK_ABORTED);
    assert_int_equal(initiator_run(b, CDB_TEST_READY), 0x062903);
    assert_int_equal(first_byte_of(b, 0), 0);
}

static void cold_reset_closes_every_session(void **state)
{
    (void)state;
    expect_complete(a, initiator_manage(a, COLD_RESET, ISCSI_NO_TAG));
    assert_false(initiator_receive(a));
    assert_false(initiator_receive(b));
}

static void new_login_waits_for_old_writes(void **state)
{
    (void)state;
    struct initiator *old = open_session(3), *again = initiator_connect(port);
    start_held_write(old);
    initiator_send_login(again, 3,
                         "InitiatorName=" INITIATOR_NAME " TargetName=" TARGET_NAME("vol"));
    assert_false(initiator_receive(old));
    assert_nothing_is_answered();
    assert_int_equal(recv(again->socket, again->data, 1, MSG_DONTWAIT), -1);
    release_requests();
    assert_int_equal(initiator_await_login(again), 0);
    initiator_close(old);
    initiator_close(again);
}

static void preempt_and_abort_waits_for_the_victim(void **state)
{
    (void)state;
    assert_int_equal(initiator_reserve(a, SCSI_REGISTER, 0, 0, 0xa), SCSI_GOOD);
    assert_int_equal(initiator_reserve(b, SCSI_REGISTER, 0, 0, 0xb), SCSI_GOOD);
    assert_int_equal(initiator_reserve(b, SCSI_RESERVE, SCSI_WRITE_EXCLUSIVE, 0xb, 0), SCSI_GOOD);
    assert_int_equal(scripted.fence, VOLUME_FENCE_WRITES);

    uint32_t write = start_held_write(b);
    uint32_t tag = initiator_start_reserve(a, SCSI_PREEMPT_AND_ABORT, SCSI_EXCLUSIVE, 0xa, 0xb);
    await_that(scripted.fence == VOLUME_FENCE_ALL);
    assert_int_equal(initiator_run(b, CDB(0x17)), 0x062a05);
    assert_int_equal(initiator_run(b, CDB(0x17)), SCSI_CONFLICT);
    assert_nothing_is_answered();
    release_requests();
    assert_int_equal(initiator_complete(a, tag, NULL), SCSI_GOOD);
    assert_int_equal(initiator_complete(b, write, NULL), SCSI_TASK_ABORTED);
    assert_int_equal(initiator_complete(b, start_write(b, 1, 0), NULL), SCSI_CONFLICT);
}

static void reservation_that_is_not_stored_does_not_count(void **state)
{
    (void)state;
    assert_int_equal(initiator_reserve(a, SCSI_REGISTER, 0, 0, 0xa), SCSI_GOOD);
    scripted.every_error = -EIO;
    assert_int_equal(initiator_reserve(a, SCSI_RESERVE, SCSI_EXCLUSIVE, 0xa, 0), SCSI_WRITE_ERROR);
    scripted.every_error = 0;
    assert_int_equal(first_byte_of(b, 0), 0);
}

static void unreadable_reservations_keep_all_out(void **state)
{
    (void)state;
    struct error error;
    struct iscsi *other;
    assert_int_equal(volume_store_property(&scripted, ".reservations", "9 from the future"), 0);
    assert_int_equal(iscsi_start(NULL, &(struct iscsi_options){0}, &other, &error), 0);
    assert_int_equal(scripted.fence, VOLUME_FENCE_ALL);
    assert_int_equal(iscsi_clear_reservations(other, "vol", &error), 0);
    assert_int_equal(scripted.fence, VOLUME_FENCE_NONE);
    iscsi_stop(other);
}

static void ordered_command_runs_alone(void **state)
{
    (void)state;
    uint32_t first = start_held_write(a), ordered = start_write(a, 1, ISCSI_ORDERED);
    uint32_t last = initiator_command(a, CDB_TEST_READY, ISCSI_FINAL, 0, NULL, 0);
    assert_nothing_is_answered();
    assert_int_equal(scripted.waiting_count, 1);
    release_requests();
    assert_int_equal(initiator_complete(a, first, NULL), SCSI_GOOD);
    assert_int_equal(initiator_complete(a, ordered, NULL), SCSI_GOOD);
    assert_int_equal(initiator_complete(a, last, NULL), SCSI_GOOD);
}

/* Its buffers pass the budget, so most of the window is spilled. */
static void fill_window(struct initiator *initiator)
{
    for (unsigned i = 0; i < ISCSI_WINDOW; i++)
        initiator_command(initiator, CDB_WRITE(i * TRACK_SECTORS, TRACK_SECTORS), WRITE_FLAGS,
                          TRACK_BYTES, ones, TRACK_BYTES);
}

static void overload_delays_no_ping_and_loses_no_write(void **state)
{
    (void)state;
    struct initiator *sessions[10];
    for (size_t i = 0; i < ARRAY_LENGTH(sessions); i++)
        sessions[i] = open_session(10 + i);
    hold_requests();
    fill_window(a);
    initiator_ping(a);
    assert_int_equal(load_be32(a->header + ISCSI_MAX_CMD_SN), a->cmd_sn - 1);
    assert_true(iscsi->spilled_bytes > 0);
    for (size_t i = 0; i < ARRAY_LENGTH(sessions); i++)
        fill_window(sessions[i]);
    await_that(iscsi->refused_commands > 0);
    assert_true(iscsi->spilled_bytes <= ISCSI_SPILL_BYTES_MAX + 2 * TRACK_BYTES);
    struct initiator *late = open_session(3);
    assert_int_equal(load_be32(late->header + ISCSI_MAX_CMD_SN),
                     late->cmd_sn + ISCSI_NARROW_WINDOW - 1);
    initiator_close(late);

    release_requests();
    for (size_t i = 0; i < ARRAY_LENGTH(sessions); i++)
        initiator_close(sessions[i]);
    for (unsigned i = 0; i < ISCSI_WINDOW; i++) {
        assert_true(initiator_receive(a));
        assert_int_equal(initiator_outcome(a), SCSI_GOOD);
    }
    for (unsigned i = 0; i < ISCSI_WINDOW; i++)
        assert_int_equal(first_byte_of(a, i * TRACK_SECTORS + TRACK_SECTORS - 1), 1);
}

static void spilled_data_joins_the_rest(void **state)
{
    (void)state;
    enum {
        BLOCKS = SCSI_TRANSFER_BYTES_MAX / SECTOR_BYTES
    };
    hold_requests();
    uint32_t first =
        initiator_command(a, CDB_READ(0, BLOCKS), ISCSI_FINAL | ISCSI_READS, sizeof ones, NULL, 0);
    uint32_t second =
        initiator_command(a, CDB_WRITE(0, BLOCKS), WRITE_FLAGS, sizeof ones, ones, 4096);
    initiator_ping(a);
    assert_int_equal(iscsi->spilled_bytes, 4096);
    release_requests();

    AUTO_FREE uint8_t *found = must_calloc(1, sizeof ones);
    assert_int_equal(initiator_complete(a, first, found), SCSI_GOOD);
    assert_int_equal(initiator_complete(a, second, ones), SCSI_GOOD);
    assert_int_equal(initiator_get(a, CDB_READ(0, BLOCKS), found, sizeof ones), SCSI_GOOD);
    assert_memory_equal(found, ones, sizeof ones);
}

static void durability_reaches_the_volume(void **state)
{
    (void)state;
    static const uint8_t write_through[24] = {[4] = 0x08, 18};
    assert_int_equal(initiator_put(a, CDB_WRITE(0, 1), ones, SECTOR_BYTES), SCSI_GOOD);
    assert_int_equal(initiator_put(a, CDB_RANGE(0x2a, 0x08, 0, 1), ones, SECTOR_BYTES), SCSI_GOOD);
    assert_int_equal(initiator_run(a, CDB(0x35)), SCSI_GOOD);
    assert_int_equal(initiator_put(b, CDB(0x15, 0x10, 0, 0, 24), write_through, 24), SCSI_GOOD);
    assert_int_equal(initiator_run(a, CDB_TEST_READY), 0x062a01);
    assert_int_equal(initiator_put(a, CDB_WRITE(0, 1), ones, SECTOR_BYTES), SCSI_GOOD);

    assert_int_equal(scripted.fua_count, 2);
    assert_int_equal(scripted.flush_count, 1);
}

static scsi_outcome select_modes(bool write_cache, bool write_protect)
{
    uint8_t list[36] = {[4] = 0x08, 18, [24] = 0x0a, 10, 0, 0x10, 0, 0x40, 0, 0, 0xff, 0xff};
    list[4 + 2] = write_cache ? 0x04 : 0;
    list[24 + 4] = write_protect ? 0x08 : 0;
    return initiator_put(a, CDB(0x15, 0x10, 0, 0, sizeof list), list, sizeof list);
}

static bool writes_through(void)
{
    unsigned before = scripted.fua_count;
    assert_int_equal(initiator_put(a, CDB_WRITE(0, 1), ones, SECTOR_BYTES), SCSI_GOOD);
    return scripted.fua_count > before;
}

static void modes_that_guard_data_are_kept(void **state)
{
    (void)state;
    scripted.every_error = -EIO;
    assert_int_equal(select_modes(false, false), SCSI_WRITE_ERROR);
    scripted.every_error = 0;
    assert_false(writes_through());

    assert_int_equal(select_modes(false, false), SCSI_GOOD);
    initiator_expect(a, ISCSI_MANAGEMENT_RESPONSE, initiator_manage(a, UNIT_RESET, 0));
    assert_int_not_equal(initiator_run(a, CDB_TEST_READY), SCSI_GOOD);
    assert_true(writes_through());
    stop();
    start(0);
    assert_true(writes_through());

    assert_int_equal(select_modes(true, true), SCSI_GOOD);
    stop();
    start(0);
    assert_int_equal(initiator_put(a, CDB_WRITE(0, 1), ones, SECTOR_BYTES),
                     SCSI_SOFTWARE_WRITE_PROTECTED);
    assert_int_equal(select_modes(true, false), SCSI_GOOD);
    stop();
    start(0);
    assert_false(writes_through());
}

static void failures_are_reported(void **state)
{
    (void)state;
    uint8_t block[SECTOR_BYTES];
    scripted.every_error = -EIO;
    assert_int_equal(initiator_get(a, CDB_READ(0, 1), block, sizeof block), SCSI_READ_ERROR);
    assert_int_equal(initiator_run(a, CDB(0x35)), SCSI_WRITE_ERROR);
    scripted.every_error = -ENOSPC;
    assert_int_equal(initiator_put(a, CDB_WRITE(0, 1), ones, SECTOR_BYTES), SCSI_OUT_OF_SPACE);
    scripted.every_error = -ESHUTDOWN;
    start_write(a, 0, 0);
    initiator_ping(a);
}

static void initiator_that_owes_data_is_dropped(void **state)
{
    (void)state;
    stop();
    start(50);
    initiator_expect(a, ISCSI_READY_TO_TRANSFER,
                     initiator_command(a, CDB_WRITE(0, 1), WRITE_FLAGS, SECTOR_BYTES, NULL, 0));
    assert_false(initiator_receive(a));
    initiator_ping(b);
}

static void send_random_pdu(struct initiator *initiator, struct prng *prng)
{
    static const uint8_t opcodes[] = {0x28, 0x2a, 0x2a, 0x2e, 0x2f, 0x41, 0x42, 0x35, 0x5f, 0x12};
    static const uint8_t kinds[] = {ISCSI_COMMAND,  ISCSI_COMMAND,    ISCSI_COMMAND, ISCSI_DATA_OUT,
                                    ISCSI_DATA_OUT, ISCSI_MANAGEMENT, ISCSI_TEXT,    ISCSI_NOP_OUT};
    uint8_t header[ISCSI_HEADER_BYTES], kind = kinds[prng_below(prng, sizeof kinds)];
    uint32_t tag = initiator_header(initiator, header, kind | ISCSI_IMMEDIATE);
    header[ISCSI_FLAGS] = prng_next(prng) & (kind == ISCSI_MANAGEMENT ? 0x85 : 0xe2);
    if (kind == ISCSI_COMMAND) {
        uint8_t blocks = prng_below(prng, 4);
        memcpy(header + ISCSI_CDB,
               CDB_RANGE(opcodes[prng_below(prng, sizeof opcodes)], prng_below(prng, 2) * 2, 0,
                         blocks),
               16);
        store_be32(header + ISCSI_EXPECTED_LENGTH, prng_below(prng, 4) * SECTOR_BYTES);
    } else {
        store_be32(header + ISCSI_TASK_TAG, tag - prng_below(prng, 3));
        store_be32(header + ISCSI_TRANSFER_TAG, prng_below(prng, 4) ? ISCSI_NO_TAG : tag - 1);
        store_be32(header + ISCSI_OFFSET, prng_below(prng, 2) * SECTOR_BYTES);
    }
    initiator_send(initiator, header, ones, prng_below(prng, 3) * SECTOR_BYTES);
}

/* The sanitizers and the checks at the end judge this: no crash, no leak, and no hang. */
static void random_pdus_leave_nothing_behind(void **state)
{
    (void)state;
    struct prng prng = {test_seed()};
    for (int round = 0; round < 100; round++) {
        struct initiator *pair[] = {open_session(3), open_session(4)};
        hold_requests();
        for (int i = 0; i < 100; i++) {
            send_random_pdu(pair[i % 2], &prng);
            if (prng_below(&prng, 50) == 0)
                release_requests();
        }
        for (int i = 0; i < 2; i++) {
            uint8_t header[ISCSI_HEADER_BYTES];
            initiator_header(pair[i], header, ISCSI_LOGOUT | ISCSI_IMMEDIATE);
            initiator_send(pair[i], header, NULL, 0);
        }
        release_requests();
        for (int i = 0; i < 2; i++) {
            while (initiator_receive(pair[i]) && pair[i]->header[0] != ISCSI_LOGOUT_RESPONSE)
                continue;
            assert_int_equal(pair[i]->header[0], ISCSI_LOGOUT_RESPONSE);
            initiator_close(pair[i]);
        }
    }
    initiator_ping(a);
}

int main(void)
{
    const struct CMUnitTest tests[] = {
        cmocka_unit_test_setup_teardown(abort_waits_for_its_write, set_up, tear_down),
        cmocka_unit_test_setup_teardown(aborted_write_ignores_late_data, set_up, tear_down),
        cmocka_unit_test_setup_teardown(reset_waits_for_other_sessions, set_up, tear_down),
        cmocka_unit_test_setup_teardown(reset_stops_write_that_lacks_data, set_up, tear_down),
        cmocka_unit_test_setup_teardown(cold_reset_closes_every_session, set_up, tear_down),
        cmocka_unit_test_setup_teardown(new_login_waits_for_old_writes, set_up, tear_down),
        cmocka_unit_test_setup_teardown(preempt_and_abort_waits_for_the_victim, set_up, tear_down),
        cmocka_unit_test_setup_teardown(reservation_that_is_not_stored_does_not_count, set_up,
                                        tear_down),
        cmocka_unit_test_setup_teardown(unreadable_reservations_keep_all_out, set_up, tear_down),
        cmocka_unit_test_setup_teardown(ordered_command_runs_alone, set_up, tear_down),
        cmocka_unit_test_setup_teardown(overload_delays_no_ping_and_loses_no_write, set_up,
                                        tear_down),
        cmocka_unit_test_setup_teardown(spilled_data_joins_the_rest, set_up, tear_down),
        cmocka_unit_test_setup_teardown(durability_reaches_the_volume, set_up, tear_down),
        cmocka_unit_test_setup_teardown(modes_that_guard_data_are_kept, set_up, tear_down),
        cmocka_unit_test_setup_teardown(failures_are_reported, set_up, tear_down),
        cmocka_unit_test_setup_teardown(initiator_that_owes_data_is_dropped, set_up, tear_down),
        cmocka_unit_test_setup_teardown(random_pdus_leave_nothing_behind, set_up, tear_down),
    };
    return cmocka_run_group_tests(tests, NULL, NULL);
}
