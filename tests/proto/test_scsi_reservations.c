#include <stdio.h>

#include "base/bytes.h"
#include "base/memory.h"
#include "proto/scsi/reservations.h"
#include "tests/support/testing.h"

static const uint8_t uuid[16] = {1, 2, 3};
static struct scsi_reservations before, now;
static enum scsi_reservation_action last_action;

static scsi_outcome change(const char *port, enum scsi_reservation_action action, unsigned type,
                           uint64_t key, uint64_t service_key)
{
    uint8_t cdb[SCSI_CDB_BYTES] = {0x5f, action, type}, list[24] = {0};
    store_be64(list, key);
    store_be64(list + 8, service_key);
    scsi_reservations_free(&before);
    scsi_reservations_copy(&before, &now);
    last_action = action;
    return scsi_reservations_change(&now, port, cdb, list, sizeof list);
}

static unsigned notice(const char *port)
{
    return scsi_reservations_notice(&before, &now, last_action, port);
}

static int set_up(void **state)
{
    (void)state;
    return (int)(change("a", SCSI_REGISTER, 0, 0, 0xa) | change("b", SCSI_REGISTER, 0, 0, 0xb) |
                 change("c", SCSI_REGISTER, 0, 0, 0xc));
}

static int tear_down(void **state)
{
    (void)state;
    scsi_reservations_free(&before);
    scsi_reservations_free(&now);
    return 0;
}

static void each_type_leaves_its_access(void **state)
{
    (void)state;
    static const struct {
        unsigned type;
        enum scsi_access registrant, stranger;
    } rows[] = {
        {SCSI_WRITE_EXCLUSIVE, SCSI_ACCESS_READ, SCSI_ACCESS_READ},
        {SCSI_EXCLUSIVE, SCSI_ACCESS_STATUS, SCSI_ACCESS_STATUS},
        {SCSI_WRITE_EXCLUSIVE_REGISTRANTS, SCSI_ACCESS_WRITE, SCSI_ACCESS_READ},
        {SCSI_EXCLUSIVE_REGISTRANTS, SCSI_ACCESS_WRITE, SCSI_ACCESS_STATUS},
        {SCSI_WRITE_EXCLUSIVE_ALL, SCSI_ACCESS_WRITE, SCSI_ACCESS_READ},
        {SCSI_EXCLUSIVE_ALL, SCSI_ACCESS_WRITE, SCSI_ACCESS_STATUS},
    };
    for (size_t i = 0; i < ARRAY_LENGTH(rows); i++) {
        assert_int_equal(change("a", SCSI_RESERVE, rows[i].type, 0xa, 0), SCSI_GOOD);
        assert_int_equal(scsi_reservations_leave(&now, "a"), SCSI_ACCESS_WRITE);
        assert_int_equal(scsi_reservations_leave(&now, "b"), rows[i].registrant);
        assert_int_equal(scsi_reservations_leave(&now, ""), rows[i].stranger);
        assert_int_equal(change("a", SCSI_RELEASE, rows[i].type, 0xa, 0), SCSI_GOOD);
        assert_int_equal(notice("b"), i < 2 ? 0 : SCSI_ATTENTION_RESERVATIONS_RELEASED);
    }
    assert_int_equal(now.generation, 3);
}

static void wrong_requests_change_nothing(void **state)
{
    (void)state;
    assert_int_equal(change("a", SCSI_RESERVE, SCSI_EXCLUSIVE, 0xa, 0), SCSI_GOOD);
    AUTO_FREE char *was = scsi_reservations_to_text(&now, uuid);
    assert_int_equal(change("b", SCSI_RESERVE, SCSI_EXCLUSIVE, 0xb, 0), SCSI_CONFLICT);
    assert_int_equal(change("b", SCSI_CLEAR, 0, 0xa, 0), SCSI_CONFLICT);
    assert_int_equal(change("d", SCSI_CLEAR, 0, 0, 0), SCSI_CONFLICT);
    assert_int_equal(change("b", SCSI_RELEASE, SCSI_EXCLUSIVE, 0xb, 0), SCSI_GOOD);
    assert_int_equal(change("a", SCSI_RELEASE, SCSI_WRITE_EXCLUSIVE, 0xa, 0), SCSI_BAD_RELEASE);
    assert_int_equal(change("b", SCSI_PREEMPT, SCSI_EXCLUSIVE, 0xb, 0xe), SCSI_CONFLICT);
    assert_int_equal(change("b", SCSI_PREEMPT, SCSI_EXCLUSIVE, 0xb, 0), SCSI_BAD_PARAMETER);
    assert_int_equal(change("b", SCSI_PREEMPT, 2, 0xb, 0xa), scsi_bad_cdb_byte(2));
    AUTO_FREE char *is = scsi_reservations_to_text(&now, uuid);
    assert_string_equal(is, was);
}

static void preempting_the_holder_takes_over(void **state)
{
    (void)state;
    assert_int_equal(change("a", SCSI_RESERVE, SCSI_EXCLUSIVE, 0xa, 0), SCSI_GOOD);
    assert_int_equal(change("b", SCSI_PREEMPT, SCSI_WRITE_EXCLUSIVE, 0xb, 0xa), SCSI_GOOD);
    assert_string_equal(scsi_sole_holder(&now)->port, "b");
    assert_int_equal(notice("a"), SCSI_ATTENTION_REGISTRATION_PREEMPTED);
    assert_int_equal(notice("c"), SCSI_ATTENTION_RESERVATIONS_RELEASED);
    assert_int_equal(change("b", SCSI_PREEMPT, SCSI_EXCLUSIVE, 0xb, 0xc), SCSI_GOOD);
    assert_int_equal(now.type, SCSI_WRITE_EXCLUSIVE);
    assert_int_equal(now.count, 1);
}

static void shared_reservation_ends_with_its_last_holder(void **state)
{
    (void)state;
    assert_int_equal(change("a", SCSI_RESERVE, SCSI_EXCLUSIVE_ALL, 0xa, 0), SCSI_GOOD);
    assert_int_equal(change("a", SCSI_REGISTER, 0, 0xa, 0), SCSI_GOOD);
    assert_int_equal(change("b", SCSI_PREEMPT, SCSI_EXCLUSIVE_ALL, 0xb, 0), SCSI_GOOD);
    assert_int_equal(now.count, 1);
    assert_int_equal(now.type, SCSI_EXCLUSIVE_ALL);
    assert_int_equal(change("b", SCSI_REGISTER_ANYWAY, 0, 7, 0), SCSI_GOOD);
    assert_int_equal(now.type, SCSI_NOT_RESERVED);
}

static void the_largest_state_is_stored_whole(void **state)
{
    (void)state;
    char port[SCSI_PORT_NAME_BYTES];
    scsi_outcome outcome = SCSI_GOOD;
    for (int i = 0; !outcome; i++) {
        snprintf(port, sizeof port, "%0*d", SCSI_PORT_NAME_BYTES - 1, i);
        outcome = change(port, SCSI_REGISTER, 0, 0, UINT64_MAX);
    }
    assert_int_equal(outcome, SCSI_TOO_MANY_REGISTRATIONS);
    assert_int_equal(change("b", SCSI_RESERVE, SCSI_EXCLUSIVE, 0xb, 0), SCSI_GOOD);

    AUTO_FREE char *text = scsi_reservations_to_text(&now, uuid);
    scsi_reservations_free(&now);
    assert_true(scsi_reservations_from_text(&now, uuid, text));
    assert_int_equal(now.count, SCSI_REGISTRATIONS_MAX);
    assert_string_equal(scsi_sole_holder(&now)->port, "b");
    scsi_reservations_free(&now);
    assert_true(scsi_reservations_from_text(&now, (const uint8_t[16]){9}, text));
    assert_int_equal(now.count, 0);
    text[strlen(text) - 1] = '\0';
    assert_false(scsi_reservations_from_text(&now, uuid, text));
}

static void the_stored_form_is_fixed(void **state)
{
    (void)state;
    assert_int_equal(change("b", SCSI_RESERVE, SCSI_EXCLUSIVE, 0xb, 0), SCSI_GOOD);
    AUTO_FREE char *text = scsi_reservations_to_text(&now, uuid);
    assert_string_equal(text, "1 0102030000000000 0000000000000000 3 3 0\na 0 a\nb 1 b\nc 0 c\n");
}

int main(void)
{
    const struct CMUnitTest tests[] = {
        cmocka_unit_test_setup_teardown(each_type_leaves_its_access, set_up, tear_down),
        cmocka_unit_test_setup_teardown(wrong_requests_change_nothing, set_up, tear_down),
        cmocka_unit_test_setup_teardown(preempting_the_holder_takes_over, set_up, tear_down),
        cmocka_unit_test_setup_teardown(shared_reservation_ends_with_its_last_holder, set_up,
                                        tear_down),
        cmocka_unit_test_setup_teardown(the_largest_state_is_stored_whole, set_up, tear_down),
        cmocka_unit_test_setup_teardown(the_stored_form_is_fixed, set_up, tear_down),
    };
    return cmocka_run_group_tests(tests, NULL, NULL);
}
