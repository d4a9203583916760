/* The table of commands, and what reads it. */
#include <assert.h>

#include "proto/scsi/internal.h"

#define CONTROL_NACA 0x04

/* clang-format off */
/* NOLINTBEGIN(bugprone-macro-parentheses): the arguments are initializers. */
#define FF2 0xff, 0xff
#define FF4 FF2, FF2
#define FF8 FF4, FF4
#define CDB10(opcode, byte1) {opcode, byte1, FF4, 0, FF2, CONTROL_NACA}
#define CDB12(opcode, byte1) {opcode, byte1, FF4, FF4, 0, CONTROL_NACA}
#define CDB16(opcode, byte1) {opcode, byte1, FF8, FF4, 0, CONTROL_NACA}

#define READS(cdb, what, decoder)                                                                  \
    {cdb, what, SCSI_ACCESS_READ, .decode = (decoder)}
#define WRITES(cdb, what, decoder)                                                                 \
    {cdb, what, SCSI_ACCESS_WRITE, OPCODE_CHANGES_MEDIUM, .decode = (decoder)}
#define FLUSHES(cdb) {cdb, SCSI_DO_FLUSH, SCSI_ACCESS_WRITE, .decode = scsi_decode_range}
#define RESERVES(opcode, what)                                                                     \
    {{opcode}, what, SCSI_ACCESS_IDENTIFY, .decode = scsi_decode_reserve}
#define RESERVATION_IN(service)                                                                    \
    {{0x5e, service, 0, 0, 0, 0, 0, FF2, CONTROL_NACA},                                            \
     SCSI_DO_RESERVATION_IN, SCSI_ACCESS_STATUS, OPCODE_HAS_SERVICE_ACTION, 7, 2, .decode = NULL}
#define RESERVATION_OUT(service)                                                                   \
    {{0x5f, service, 0xff, 0, 0, FF4, CONTROL_NACA},                                               \
     SCSI_DO_RESERVATION_OUT, SCSI_ACCESS_STATUS, OPCODE_HAS_SERVICE_ACTION, 5, 4, .decode = NULL}
/* NOLINTEND(bugprone-macro-parentheses) */

static scsi_describer report_opcodes;

/* Searched from the top, so the commands that carry the load come first. */
static const struct scsi_opcode opcodes[] = {
    READS(CDB10(0x28, 0xf8), SCSI_DO_READ, scsi_decode_transfer),
    READS(CDB16(0x88, 0xf8), SCSI_DO_READ, scsi_decode_transfer),
    WRITES(CDB10(0x2a, 0xf8), SCSI_DO_WRITE, scsi_decode_transfer),
    WRITES(CDB16(0x8a, 0xf8), SCSI_DO_WRITE, scsi_decode_transfer),
    FLUSHES(CDB10(0x35, 0)),
    FLUSHES(CDB16(0x91, 0)),
    READS(CDB12(0xa8, 0xf8), SCSI_DO_READ, scsi_decode_transfer),
    WRITES(CDB12(0xaa, 0xf8), SCSI_DO_WRITE, scsi_decode_transfer),
    WRITES(CDB16(0x8b, 0xf8), SCSI_DO_OR, scsi_decode_transfer),
    READS(CDB10(0x2f, 0xf6), SCSI_DO_VERIFY, scsi_decode_verify),
    READS(CDB12(0xaf, 0xf6), SCSI_DO_VERIFY, scsi_decode_verify),
    READS(CDB16(0x8f, 0xf6), SCSI_DO_VERIFY, scsi_decode_verify),
    WRITES(CDB10(0x2e, 0xf6), SCSI_DO_WRITE_AND_VERIFY, scsi_decode_write_and_verify),
    WRITES(CDB12(0xae, 0xf6), SCSI_DO_WRITE_AND_VERIFY, scsi_decode_write_and_verify),
    WRITES(CDB16(0x8e, 0xf6), SCSI_DO_WRITE_AND_VERIFY, scsi_decode_write_and_verify),
    WRITES(CDB10(0x41, 0xf8), SCSI_DO_WRITE_SAME, scsi_decode_write_same),
    WRITES(CDB16(0x93, 0xf9), SCSI_DO_WRITE_SAME, scsi_decode_write_same),
    READS(CDB10(0x34, 0), SCSI_DO_PREFETCH, scsi_decode_range),
    READS(CDB16(0x90, 0), SCSI_DO_PREFETCH, scsi_decode_range),
    {{0x08, 0x1f, FF2, 0xff, CONTROL_NACA}, /* READ(6) */
     SCSI_DO_READ, SCSI_ACCESS_READ, .decode = scsi_decode_transfer},
    {{0x0a, 0x1f, FF2, 0xff, CONTROL_NACA}, /* WRITE(6) */
     SCSI_DO_WRITE, SCSI_ACCESS_WRITE, OPCODE_CHANGES_MEDIUM, .decode = scsi_decode_transfer},
    {{0x89, 0xf8, FF8, 0, 0, 0, 0xff, 0, CONTROL_NACA},
     SCSI_DO_COMPARE_AND_WRITE, SCSI_ACCESS_WRITE, OPCODE_CHANGES_MEDIUM,
     .decode = scsi_decode_compare_and_write},
    {{0x42, 0x01, 0, 0, 0, 0, 0, FF2, CONTROL_NACA},
     SCSI_DO_UNMAP, SCSI_ACCESS_WRITE, OPCODE_CHANGES_MEDIUM, 7, 2, .decode = scsi_decode_unmap},
    {CDB16(0x9e, 0x12),
     SCSI_DO_LBA_STATUS, SCSI_ACCESS_READ, OPCODE_HAS_SERVICE_ACTION, 10, 4,
     .decode = scsi_decode_lba_status},

    {{0x00, 0, 0, 0, 0, CONTROL_NACA}, /* TEST UNIT READY */
     SCSI_DO_NOTHING, SCSI_ACCESS_STATUS, .flags = 0},
    {{0x1e, 0, 0, 0, 0, CONTROL_NACA}, /* PREVENT ALLOW MEDIUM REMOVAL */
     SCSI_DO_NOTHING, SCSI_ACCESS_STATUS, .flags = 0},
    {{0x1b, 0, 0, 0, 0xf7, CONTROL_NACA},
     SCSI_DO_FLUSH, SCSI_ACCESS_WRITE, .decode = scsi_decode_start_stop},
    {{0x03, 0x01, 0, 0, 0xff, CONTROL_NACA},
     SCSI_DO_REQUEST_SENSE, SCSI_ACCESS_IDENTIFY, OPCODE_ALWAYS_ANSWERS, 4, 1, .decode = NULL},
    {{0x12, 0x01, 0xff, FF2, CONTROL_NACA},
     SCSI_DO_DESCRIBE, SCSI_ACCESS_IDENTIFY, OPCODE_ALWAYS_ANSWERS, 3, 2, .describe = scsi_inquiry},
    {{0xa0, 0, 0xff, 0, 0, 0, FF4, 0, CONTROL_NACA},
     SCSI_DO_DESCRIBE, SCSI_ACCESS_IDENTIFY, OPCODE_ALWAYS_ANSWERS, 6, 4,
     .describe = scsi_report_luns},
    {{0x25, 0, 0, 0, 0, 0, 0, 0, 0, CONTROL_NACA},
     SCSI_DO_DESCRIBE, SCSI_ACCESS_IDENTIFY, .describe = scsi_read_capacity10},
    {{0x9e, 0x10, 0, 0, 0, 0, 0, 0, 0, 0, FF4, 0, CONTROL_NACA},
     SCSI_DO_DESCRIBE, SCSI_ACCESS_IDENTIFY, OPCODE_HAS_SERVICE_ACTION, 10, 4,
     .describe = scsi_read_capacity16},
    {{0x37, 0, 0x1f, 0, 0, 0, 0, FF2, CONTROL_NACA},
     SCSI_DO_DESCRIBE, SCSI_ACCESS_READ, 0, 7, 2, .describe = scsi_read_defect_data},
    {{0xb7, 0x1f, 0, 0, 0, 0, FF4, 0, CONTROL_NACA},
     SCSI_DO_DESCRIBE, SCSI_ACCESS_READ, 0, 6, 4, .describe = scsi_read_defect_data},
    {{0xa3, 0x0c, 0x87, 0xff, FF2, FF4, 0, CONTROL_NACA},
     SCSI_DO_DESCRIBE, SCSI_ACCESS_READ, OPCODE_HAS_SERVICE_ACTION, 6, 4,
     .describe = report_opcodes},
    {{0x1a, 0x08, FF2, 0xff, CONTROL_NACA},
     SCSI_DO_DESCRIBE, SCSI_ACCESS_READ, 0, 4, 1, .describe = scsi_mode_sense},
    {{0x5a, 0x18, FF2, 0, 0, 0, FF2, CONTROL_NACA},
     SCSI_DO_DESCRIBE, SCSI_ACCESS_READ, 0, 7, 2, .describe = scsi_mode_sense},
    {{0x15, 0x11, 0, 0, 0xff, CONTROL_NACA},
     SCSI_DO_MODE_SELECT, SCSI_ACCESS_WRITE, 0, 4, 1, .decode = NULL},
    {{0x55, 0x11, 0, 0, 0, 0, 0, FF2, CONTROL_NACA},
     SCSI_DO_MODE_SELECT, SCSI_ACCESS_WRITE, 0, 7, 2, .decode = NULL},

    RESERVES(0x16, SCSI_DO_RESERVE), RESERVES(0x56, SCSI_DO_RESERVE),
    RESERVES(0x17, SCSI_DO_RELEASE), RESERVES(0x57, SCSI_DO_RELEASE),
    RESERVATION_IN(0), RESERVATION_IN(1), RESERVATION_IN(2), RESERVATION_IN(3),
    RESERVATION_OUT(0), RESERVATION_OUT(1), RESERVATION_OUT(2), RESERVATION_OUT(3),
    RESERVATION_OUT(4), RESERVATION_OUT(5), RESERVATION_OUT(6),
};
/* clang-format on */

/* `*known` is some row with that operation code, whatever its service action, or NULL. */
static const struct scsi_opcode *find(uint8_t code, unsigned service,
                                      const struct scsi_opcode **known)
{
    *known = NULL;
    for (const struct scsi_opcode *row = opcodes; row < opcodes + ARRAY_LENGTH(opcodes); row++) {
        if (row->usage[0] != code)
            continue;
        *known = row;
        if (!(row->flags & OPCODE_HAS_SERVICE_ACTION) || row->usage[1] == service)
            return row;
    }
    return NULL;
}

static scsi_outcome decode_size(const struct scsi_opcode *row, const uint8_t *cdb,
                                struct scsi_command *command)
{
    uint32_t size = 0;
    for (unsigned i = 0; i < row->size_width; i++)
        size = size << 8 | cdb[row->size_at + i];

    switch (row->action) {
    case SCSI_DO_MODE_SELECT:
    case SCSI_DO_UNMAP:
    case SCSI_DO_RESERVATION_OUT:
        command->data_out_bytes = size;
        return size > UINT16_MAX ? SCSI_BAD_PARAMETER_LENGTH : SCSI_GOOD;
    default:
        command->data_in_bytes = row->describe == scsi_read_capacity10 ? 8 : size;
        return SCSI_GOOD;
    }
}

scsi_outcome scsi_decode(const uint8_t *cdb, const struct scsi_disk *disk,
                         struct scsi_command *command)
{
    const struct scsi_opcode *known, *row = find(cdb[0], cdb[1] & SERVICE_ACTION_MASK, &known);
    *command = (struct scsi_command){.action = SCSI_DO_NOTHING};
    if (!disk->present && !(row && row->flags & OPCODE_ALWAYS_ANSWERS))
        return SCSI_NO_SUCH_LUN;
    if (!row)
        return known ? scsi_bad_cdb_byte(1) : SCSI_BAD_OPCODE;

    command->action = row->action;
    command->access = row->access;
    command->ignores_attention = row->flags & OPCODE_ALWAYS_ANSWERS;
    unsigned control_at = scsi_cdb_length(cdb[0]) - 1;
    if (cdb[control_at] & CONTROL_NACA)
        return scsi_bad_cdb_byte(control_at);
    if (row->flags & OPCODE_CHANGES_MEDIUM) {
        if (disk->read_only)
            return SCSI_WRITE_PROTECTED;
        if (disk->modes & SCSI_MODE_WRITE_PROTECT)
            return SCSI_SOFTWARE_WRITE_PROTECTED;
        command->fua = disk->modes & SCSI_MODE_WRITE_THROUGH;
    }
    scsi_outcome outcome = decode_size(row, cdb, command);
    return outcome || !row->decode ? outcome : row->decode(cdb, disk, command);
}

scsi_outcome scsi_describe(const uint8_t *cdb, const struct scsi_disk *disk, struct encoder *reply)
{
    const struct scsi_opcode *known, *row = find(cdb[0], cdb[1] & SERVICE_ACTION_MASK, &known);
    assert(row && row->describe);
    return row->describe(cdb, disk, reply);
}

/* Its time-outs are 0, which says that none is recommended. */
static void add_timeouts(struct encoder *reply)
{
    store_be16(scsi_reply_grow(reply, 12), 10);
}

static void report_all(bool with_timeouts, struct encoder *reply)
{
    scsi_reply_grow(reply, 4);
    for (const struct scsi_opcode *row = opcodes; row < opcodes + ARRAY_LENGTH(opcodes); row++) {
        bool has_service = row->flags & OPCODE_HAS_SERVICE_ACTION;
        uint8_t *entry = scsi_reply_grow(reply, 8);
        entry[0] = row->usage[0];
        entry[3] = has_service ? row->usage[1] : 0;
        entry[5] = (with_timeouts ? 2 : 0) | (has_service ? 1 : 0);
        entry[7] = scsi_cdb_length(row->usage[0]);
        if (with_timeouts)
            add_timeouts(reply);
    }
    store_be32(reply->data, reply->length - 4);
}

static void report_one(const struct scsi_opcode *row, bool with_timeouts, struct encoder *reply)
{
    enum {
        NOT_SUPPORTED = 1,
        SUPPORTED = 3,
        HAS_TIMEOUTS = 0x80
    };
    uint8_t *header = scsi_reply_grow(reply, 4);
    if (!row) {
        header[1] = NOT_SUPPORTED;
        return;
    }
    header[1] = SUPPORTED | (with_timeouts ? HAS_TIMEOUTS : 0);
    header[3] = scsi_cdb_length(row->usage[0]);
    encode_bytes(reply, row->usage, header[3]);
    if (with_timeouts)
        add_timeouts(reply);
}

static scsi_outcome report_opcodes(const uint8_t *cdb, const struct scsi_disk *disk,
                                   struct encoder *reply)
{
    enum {
        ALL,
        BY_OPCODE,
        BY_SERVICE_ACTION,
        BY_EITHER
    };
    (void)disk;
    bool with_timeouts = cdb[2] & 0x80;
    unsigned option = cdb[2] & 7;
    if (option == ALL) {
        report_all(with_timeouts, reply);
        return SCSI_GOOD;
    }

    const struct scsi_opcode *known, *row = find(cdb[3], load_be16(cdb + 4), &known);
    bool has_service = known && known->flags & OPCODE_HAS_SERVICE_ACTION;
    if (option > BY_EITHER || (option == BY_OPCODE && has_service) ||
        (option == BY_SERVICE_ACTION && known && !has_service))
        return scsi_bad_cdb_byte(2);
    report_one(row, with_timeouts, reply);
    return SCSI_GOOD;
}
