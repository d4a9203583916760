#include "proto/iscsi/sequence.h"
#include "proto/iscsi/transfer.h"
#include "tests/support/testing.h"

static const struct iscsi_parameters parameters = {.immediate_data = true,
                                                   .first_burst_bytes = 1024,
                                                   .burst_bytes = 2048,
                                                   .peer_segment_bytes = 1536};
static struct iscsi_data_out transfer;
static uint8_t command[ISCSI_HEADER_BYTES];

static scsi_outcome begin(uint8_t flags, uint32_t expected, uint32_t immediate)
{
    command[ISCSI_FLAGS] = flags;
    store_be32(command + ISCSI_LENGTHS, immediate);
    store_be32(command + ISCSI_EXPECTED_LENGTH, expected);
    return iscsi_data_out_begin(&transfer, &parameters, command);
}

static scsi_outcome data_out(uint8_t flags, uint32_t tag, uint32_t sn, uint32_t offset,
                             uint32_t length)
{
    uint8_t header[ISCSI_HEADER_BYTES] = {ISCSI_DATA_OUT, flags};
    store_be32(header + ISCSI_LENGTHS, length);
    store_be32(header + ISCSI_TRANSFER_TAG, tag);
    store_be32(header + ISCSI_DATA_SN, sn);
    store_be32(header + ISCSI_OFFSET, offset);
    return iscsi_data_out_accept(&transfer, header);
}

static void write_arrives_in_three_ways(void **state)
{
    (void)state;
    uint8_t r2t[ISCSI_HEADER_BYTES];
    assert_int_equal(begin(ISCSI_WRITES, 4096, 512), SCSI_GOOD);
    assert_int_equal(data_out(ISCSI_FINAL, ISCSI_NO_TAG, 0, 512, 512), SCSI_GOOD);
    assert_false(transfer.in_burst);

    iscsi_data_out_solicit(&transfer, &parameters, command, 4096, 5, r2t);
    assert_int_equal(load_be32(r2t + ISCSI_OFFSET), 1024);
    assert_int_equal(load_be32(r2t + ISCSI_DESIRED_LENGTH), 2048);
    assert_int_equal(data_out(0, 5, 0, 1024, 1024), SCSI_GOOD);
    assert_true(transfer.in_burst);
    assert_int_equal(data_out(ISCSI_FINAL, 5, 1, 2048, 1024), SCSI_GOOD);
    iscsi_data_out_solicit(&transfer, &parameters, command, 4096, 6, r2t);
    assert_int_equal(load_be32(r2t + ISCSI_DATA_SN), 1);
    assert_int_equal(data_out(ISCSI_FINAL, 6, 0, 3072, 512), SCSI_WRONG_AMOUNT_OF_DATA);
}

static void misplaced_data_is_refused(void **state)
{
    (void)state;
    assert_int_equal(begin(ISCSI_FINAL | ISCSI_WRITES, 4096, 1536), SCSI_WRONG_AMOUNT_OF_DATA);
    assert_int_equal(begin(ISCSI_FINAL | ISCSI_READS, 4096, 512), SCSI_WRONG_AMOUNT_OF_DATA);
    assert_int_equal(begin(ISCSI_WRITES, 4096, 0), SCSI_GOOD);
    assert_int_equal(data_out(0, 3, 0, 0, 512), SCSI_UNEXPECTED_DATA);
    assert_int_equal(data_out(0, ISCSI_NO_TAG, 0, 512, 512), SCSI_DATA_DAMAGED);
    assert_int_equal(data_out(0, ISCSI_NO_TAG, 9, 0, 512), SCSI_DATA_DAMAGED);
    assert_int_equal(data_out(0, ISCSI_NO_TAG, 2, 0, 1025), SCSI_WRONG_AMOUNT_OF_DATA);
    assert_int_equal(transfer.received, 0);
}

static void read_is_cut_at_segments_and_bursts(void **state)
{
    (void)state;
    static const uint32_t pdus[][2] = {
        {1536, 0}, {512, ISCSI_FINAL}, {952, ISCSI_FINAL | ISCSI_HAS_STATUS | ISCSI_OVERFLOW}};
    struct iscsi_data_in in = {.produced = 4096};
    uint8_t header[ISCSI_HEADER_BYTES];
    assert_int_equal(begin(ISCSI_FINAL | ISCSI_READS, 3000, 0), SCSI_GOOD);
    for (size_t i = 0; i < ARRAY_LENGTH(pdus); i++) {
        assert_int_equal(iscsi_data_in_next(&in, &parameters, command, header), pdus[i][0]);
        assert_int_equal(header[ISCSI_FLAGS], pdus[i][1]);
        assert_int_equal(load_be32(header + ISCSI_DATA_SN), i);
    }
    assert_int_equal(load_be32(header + ISCSI_RESIDUAL), 1096);
    assert_int_equal(iscsi_data_in_next(&in, &parameters, command, header), 0);
}

static enum iscsi_order admit(struct iscsi_sequence *sequence, uint32_t cmd_sn)
{
    uint8_t header[ISCSI_HEADER_BYTES] = {ISCSI_COMMAND};
    store_be32(header + ISCSI_CMD_SN, cmd_sn);
    return iscsi_sequence_admit(sequence, header);
}

static void window_wraps_and_never_shrinks(void **state)
{
    (void)state;
    struct iscsi_sequence sequence = {.exp_cmd_sn = UINT32_MAX, .max_cmd_sn = UINT32_MAX - 1};
    assert_int_equal(admit(&sequence, UINT32_MAX), ISCSI_OUTSIDE_WINDOW);
    iscsi_sequence_grant(&sequence, 2);
    iscsi_sequence_grant(&sequence, 1);
    assert_int_equal(admit(&sequence, 0), ISCSI_AFTER_GAP);
    assert_int_equal(admit(&sequence, UINT32_MAX), ISCSI_IN_ORDER);
    assert_int_equal(admit(&sequence, UINT32_MAX), ISCSI_OUTSIDE_WINDOW);
    assert_int_equal(admit(&sequence, 0), ISCSI_IN_ORDER);
    assert_int_equal(admit(&sequence, 1), ISCSI_OUTSIDE_WINDOW);
}

/* The first example of RFC 7143, appendix A.4. */
static void digest_goes_low_byte_first(void **state)
{
    (void)state;
    static const uint8_t zeros[32];
    struct iscsi_frame frame = {.data_bytes = 32, .tail_bytes = 4};
    assert_true(iscsi_data_is_intact(&frame, zeros, (const uint8_t *)"\xaa\x36\x91\x8a"));
    assert_false(iscsi_data_is_intact(&frame, zeros, (const uint8_t *)"\x8a\x91\x36\xaa"));
}

int main(void)
{
    const struct CMUnitTest tests[] = {
        cmocka_unit_test(write_arrives_in_three_ways),
        cmocka_unit_test(misplaced_data_is_refused),
        cmocka_unit_test(read_is_cut_at_segments_and_bursts),
        cmocka_unit_test(window_wraps_and_never_shrinks),
        cmocka_unit_test(digest_goes_low_byte_first),
    };
    return cmocka_run_group_tests(tests, NULL, NULL);
}
