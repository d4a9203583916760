/* What the files of the SCSI disk share. */
#pragma once

#include "base/bytes.h"
#include "proto/scsi/disk.h"

#define SERVICE_ACTION_MASK 0x1f
#define UNMAP_HEADER_BYTES 8
#define UNMAP_RANGE_BYTES 16

enum opcode_flags {
    OPCODE_HAS_SERVICE_ACTION = 1,
    OPCODE_CHANGES_MEDIUM = 2,
    OPCODE_ALWAYS_ANSWERS = 4, /* on any LUN, and before a unit attention */
};

/* One row of the table that drives both decoding and REPORT SUPPORTED OPERATION CODES. */
struct scsi_opcode {
    /* The operation code, the service action if any, and the bits of the CDB that are looked at. */
    uint8_t usage[SCSI_CDB_BYTES];
    enum scsi_action action;
    enum scsi_access access;
    unsigned flags;
    /* Where the CDB has the length of its parameters or reply, and in how many bytes. */
    uint8_t size_at, size_width;
    scsi_outcome (*decode)(const uint8_t *cdb, const struct scsi_disk *disk,
                           struct scsi_command *command);
    scsi_outcome (*describe)(const uint8_t *cdb, const struct scsi_disk *disk,
                             struct encoder *reply);
};

static inline unsigned scsi_cdb_length(uint8_t opcode)
{
    static const uint8_t of_group[] = {6, 10, 10, 16, 16, 12, 16, 16};
    return of_group[opcode >> 5];
}

/* Adds `length` zeros. The result holds until the reply grows again. */
uint8_t *scsi_reply_grow(struct encoder *reply, size_t length);

typedef scsi_outcome scsi_decoder(const uint8_t *cdb, const struct scsi_disk *disk,
                                  struct scsi_command *command);
scsi_decoder scsi_decode_transfer, scsi_decode_verify, scsi_decode_write_and_verify,
    scsi_decode_compare_and_write, scsi_decode_write_same, scsi_decode_unmap, scsi_decode_range,
    scsi_decode_lba_status, scsi_decode_start_stop, scsi_decode_reserve;

typedef scsi_outcome scsi_describer(const uint8_t *cdb, const struct scsi_disk *disk,
                                    struct encoder *reply);
scsi_describer scsi_inquiry, scsi_report_luns, scsi_read_capacity10, scsi_read_capacity16,
    scsi_read_defect_data, scsi_mode_sense;
