#include "base/bytes.h"
#include "proto/scsi/disk.h"
#include "tests/support/testing.h"

#define CDB(...) ((const uint8_t[SCSI_CDB_BYTES]){__VA_ARGS__})
#define BLOCKS (1ULL << 33)

static struct scsi_disk disk;
static struct scsi_command command;
static struct encoder reply;

static int set_up(void **state)
{
    (void)state;
    disk = (struct scsi_disk){.present = true,
                              .blocks = BLOCKS,
                              .uuid = (const uint8_t *)"0123456789abcdef",
                              .target_name = "iqn.t"};
    return 0;
}

static int tear_down(void **state)
{
    (void)state;
    encoder_free(&reply);
    return 0;
}

static scsi_outcome decode(const uint8_t *cdb)
{
    return scsi_decode(cdb, &disk, &command);
}

static scsi_outcome decode16(uint8_t opcode, uint8_t flags, uint64_t lba, uint32_t blocks)
{
    uint8_t cdb[SCSI_CDB_BYTES] = {opcode, flags};
    store_be64(cdb + 2, lba);
    store_be32(cdb + 10, blocks);
    return decode(cdb);
}

static const uint8_t *describe(const uint8_t *cdb)
{
    reply.length = 0;
    assert_int_equal(decode(cdb), SCSI_GOOD);
    assert_int_equal(scsi_describe(cdb, &disk, &reply), SCSI_GOOD);
    return reply.data;
}

static void ranges_stay_inside_the_disk(void **state)
{
    (void)state;
    assert_int_equal(decode16(0x88, 0, BLOCKS - 8, 8), SCSI_GOOD);
    assert_int_equal(command.offset, (BLOCKS - 8) * SECTOR_BYTES);
    assert_int_equal(command.data_in_bytes, 4096);
    assert_int_equal(decode16(0x88, 0, BLOCKS - 8, 9), SCSI_OUT_OF_RANGE);
    assert_int_equal(decode16(0x8a, 0, UINT64_MAX, 2), SCSI_OUT_OF_RANGE);
    assert_int_equal(decode16(0x8a, 0, 1ULL << 55, 1), SCSI_OUT_OF_RANGE);
    assert_int_equal(decode16(0x8a, 0, 0, 8193), scsi_bad_cdb_byte(10));
    assert_int_equal(decode16(0x89, 0, 0, 2), scsi_bad_cdb_byte(13));
}

static void zero_blocks_means_three_things(void **state)
{
    (void)state;
    assert_int_equal(decode(CDB(0x08, 0x01, 0, 0, 0)), SCSI_GOOD);
    assert_int_equal(command.offset, 65536 * SECTOR_BYTES);
    assert_int_equal(command.length, 256 * SECTOR_BYTES);
    assert_int_equal(decode16(0x88, 0, 5, 0), SCSI_GOOD);
    assert_int_equal(command.length, 0);
    assert_int_equal(decode16(0x93, 0, BLOCKS - 3, 0), SCSI_GOOD);
    assert_int_equal(command.length, 3 * SECTOR_BYTES);
    assert_int_equal(decode16(0x93, 0, 0, 0), scsi_bad_cdb_byte(10));
}

static void bad_commands_get_their_sense(void **state)
{
    (void)state;
    assert_int_equal(decode(CDB(0xff)), SCSI_BAD_OPCODE);
    assert_int_equal(decode(CDB(0x9e, 0x1f)), scsi_bad_cdb_byte(1));
    assert_int_equal(decode16(0x88, 0x20, 0, 1), scsi_bad_cdb_byte(1));
    assert_int_equal(decode(CDB(0x00, 0, 0, 0, 0, 0x04)), scsi_bad_cdb_byte(5));
    disk.read_only = true;
    static const uint8_t writers[] = {0x0a, 0x2a, 0xaa, 0x8a, 0x8b, 0x2e,
                                      0xae, 0x8e, 0x41, 0x93, 0x89, 0x42};
    for (size_t i = 0; i < sizeof writers; i++)
        assert_int_equal(decode(CDB(writers[i])), SCSI_WRITE_PROTECTED);
}

static void missing_lun_can_be_scanned(void **state)
{
    (void)state;
    disk.present = false;
    assert_int_equal(decode(CDB(0x00)), SCSI_NO_SUCH_LUN);
    assert_int_equal(describe(CDB(0x12, 0, 0, 0, 36))[0], 0x7f);
    assert_int_equal(load_be32(describe(CDB(0xa0, 0, 0, 0, 0, 0, 0, 0, 0, 16))), 8);
}

static void short_data_writes_only_whole_blocks(void **state)
{
    (void)state;
    assert_int_equal(decode16(0x8a, 0, 0, 4), SCSI_GOOD);
    assert_int_equal(scsi_fit_data_out(&command, 700), SCSI_BAD_TRANSFER_LENGTH);
    assert_int_equal(scsi_fit_data_out(&command, 1024), SCSI_GOOD);
    assert_int_equal(command.length, 1024);
    assert_int_equal(decode16(0x89, 0, 0, 1), SCSI_GOOD);
    assert_int_equal(scsi_fit_data_out(&command, 512), SCSI_BAD_CDB);
}

static void capacity_is_the_last_block(void **state)
{
    (void)state;
    assert_int_equal(load_be32(describe(CDB(0x25))), UINT32_MAX);
    const uint8_t *data = describe(CDB(0x9e, 0x10, [13] = 32));
    assert_int_equal(load_be64(data), BLOCKS - 1);
    assert_memory_equal(data + 8, "\0\0\2\0\0\3\xc0", 7);
}

static void identity_follows_the_uuid(void **state)
{
    (void)state;
    assert_memory_equal(describe(CDB(0x12, 1, 0x80, 0, 255)) + 4, "30313233", 8);
    const uint8_t *page = describe(CDB(0x12, 1, 0x83, 0, 255));
    assert_memory_equal(page + 4,
                        "\1\3\0\x10\x60\x21"
                        "23456789abcdef",
                        20);
    size_t at = 4;
    while (at < reply.length)
        at += 4 + page[at + 3];
    assert_int_equal(at, 4 + load_be16(page + 2));
}

static void every_reported_command_is_known(void **state)
{
    (void)state;
    const uint8_t *list = describe(CDB(0xa3, 0x0c, [8] = 0xff));
    assert_int_equal(load_be32(list), reply.length - 4);
    for (size_t at = 4; at < reply.length; at += 8) {
        scsi_outcome outcome = decode(CDB(list[at], list[at + 3]));
        assert_int_not_equal(outcome, SCSI_BAD_OPCODE);
        assert_int_not_equal(outcome, scsi_bad_cdb_byte(1));
    }
}

static void modes_change_only_where_they_may(void **state)
{
    (void)state;
    const uint8_t *select = CDB(0x15, 0x10);
    uint8_t list[255];
    unsigned modes = 0;
    describe(CDB(0x1a, 0, 0x3f, 0, 255));
    size_t length = reply.length, caching = 4 + 8 + 12;
    memcpy(list, reply.data, length);
    assert_int_equal(list[caching + 2], 0x04);

    list[caching + 2] = 0;
    assert_int_equal(scsi_select_modes(select, list, length - 1, &modes),
                     SCSI_BAD_PARAMETER_LENGTH);
    assert_int_equal(modes, 0);
    assert_int_equal(scsi_select_modes(select, list, length, &modes), SCSI_GOOD);
    assert_int_equal(modes, SCSI_MODE_WRITE_THROUGH);
    list[caching + 2] = 0x01;
    assert_int_equal(scsi_select_modes(select, list, length, &modes), SCSI_BAD_PARAMETER);
}

static void unmap_checks_every_range_first(void **state)
{
    (void)state;
    uint8_t list[8 + 32] = {[3] = 32};
    size_t count;
    store_be64(list + 24, BLOCKS - 1);
    store_be32(list + 32, 2);
    assert_int_equal(scsi_check_unmap(list, sizeof list, BLOCKS, &count), SCSI_OUT_OF_RANGE);
    assert_int_equal(count, 0);
    assert_int_equal(scsi_check_unmap(list, sizeof list - 1, BLOCKS, &count), SCSI_GOOD);
    assert_int_equal(count, 1);
    assert_int_equal(scsi_check_unmap(list, 7, BLOCKS, &count), SCSI_BAD_PARAMETER_LENGTH);
}

static void sense_has_both_formats(void **state)
{
    (void)state;
    uint8_t sense[SCSI_SENSE_BYTES_MAX];
    assert_int_equal(scsi_format_sense(sense, SCSI_MISCOMPARE, 0x102, false), 18);
    assert_memory_equal(sense, "\xf0\0\x0e\0\0\1\2\x0a\0\0\0\0\x1d\0\0\0\0", 18);
    assert_int_equal(scsi_format_sense(sense, scsi_bad_cdb_byte(2), 0, true), 16);
    assert_memory_equal(sense, "\x72\5\x24\0\0\0\0\x08\2\6\0\0\xc0\0\2", 16);
}

int main(void)
{
    const struct CMUnitTest tests[] = {
        cmocka_unit_test_setup_teardown(ranges_stay_inside_the_disk, set_up, tear_down),
        cmocka_unit_test_setup_teardown(zero_blocks_means_three_things, set_up, tear_down),
        cmocka_unit_test_setup_teardown(bad_commands_get_their_sense, set_up, tear_down),
        cmocka_unit_test_setup_teardown(missing_lun_can_be_scanned, set_up, tear_down),
        cmocka_unit_test_setup_teardown(short_data_writes_only_whole_blocks, set_up, tear_down),
        cmocka_unit_test_setup_teardown(capacity_is_the_last_block, set_up, tear_down),
        cmocka_unit_test_setup_teardown(identity_follows_the_uuid, set_up, tear_down),
        cmocka_unit_test_setup_teardown(every_reported_command_is_known, set_up, tear_down),
        cmocka_unit_test_setup_teardown(modes_change_only_where_they_may, set_up, tear_down),
        cmocka_unit_test_setup_teardown(unmap_checks_every_range_first, set_up, tear_down),
        cmocka_unit_test_setup_teardown(sense_has_both_formats, set_up, tear_down),
    };
    return cmocka_run_group_tests(tests, NULL, NULL);
}
