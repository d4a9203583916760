/* How a SCSI command ends: a status byte, and sense data if that is CHECK CONDITION. */
#pragma once

#include "base/util.h"

enum scsi_status {
    SCSI_STATUS_CODE_GOOD = 0x00,
    SCSI_STATUS_CODE_CHECK_CONDITION = 0x02,
    SCSI_STATUS_CODE_CONFLICT = 0x18,
    SCSI_STATUS_CODE_TASK_SET_FULL = 0x28,
    SCSI_STATUS_CODE_TASK_ABORTED = 0x40,
};

/*
 * From the low byte up: ASCQ, ASC, sense key, and one more than the CDB byte at fault. Values below
 * 0x100 are a status without sense.
 */
typedef uint32_t scsi_outcome;

enum {
    SCSI_GOOD = SCSI_STATUS_CODE_GOOD,
    SCSI_CONFLICT = SCSI_STATUS_CODE_CONFLICT,
    SCSI_TASK_SET_FULL = SCSI_STATUS_CODE_TASK_SET_FULL,
    SCSI_TASK_ABORTED = SCSI_STATUS_CODE_TASK_ABORTED,

    SCSI_WRITE_ERROR = 0x030c00,
    SCSI_READ_ERROR = 0x031100,

    SCSI_BAD_TRANSFER_LENGTH = 0x050e03,
    SCSI_BAD_PARAMETER_LENGTH = 0x051a00,
    SCSI_BAD_OPCODE = 0x052000,
    SCSI_OUT_OF_RANGE = 0x052100,
    SCSI_BAD_CDB = 0x052400,
    SCSI_NO_SUCH_LUN = 0x052500,
    SCSI_BAD_PARAMETER = 0x052600,
    SCSI_BAD_RELEASE = 0x052604,
    SCSI_CANNOT_SAVE = 0x053900,
    SCSI_TOO_MANY_REGISTRATIONS = 0x055504,

    SCSI_WRITE_PROTECTED = 0x072700,
    SCSI_SOFTWARE_WRITE_PROTECTED = 0x072702,
    SCSI_OUT_OF_SPACE = 0x072707,

    SCSI_UNEXPECTED_DATA = 0x0b0c0c,
    SCSI_WRONG_AMOUNT_OF_DATA = 0x0b0c0d,
    SCSI_DATA_DAMAGED = 0x0b4705,

    SCSI_MISCOMPARE = 0x0e1d00,
};

static inline scsi_outcome scsi_bad_cdb_byte(unsigned at)
{
    return SCSI_BAD_CDB | (at + 1) << 24;
}

static inline uint8_t scsi_status_of(scsi_outcome outcome)
{
    return outcome < 0x100 ? (uint8_t)outcome : SCSI_STATUS_CODE_CHECK_CONDITION;
}

static inline bool scsi_is_attention(scsi_outcome outcome)
{
    return outcome >> 16 == 0x06;
}

/* Unit attentions, as bits of a set. The lowest is reported first. */
enum scsi_attention {
    SCSI_ATTENTION_NEW_NEXUS = 1 << 0,
    SCSI_ATTENTION_RESET = 1 << 1,
    SCSI_ATTENTION_RESERVATIONS_PREEMPTED = 1 << 2,
    SCSI_ATTENTION_RESERVATIONS_RELEASED = 1 << 3,
    SCSI_ATTENTION_REGISTRATION_PREEMPTED = 1 << 4,
    SCSI_ATTENTION_MODES_CHANGED = 1 << 5,
    SCSI_ATTENTION_RESIZED = 1 << 6,
};

/* Takes the most urgent one out of a set that is not empty. */
scsi_outcome scsi_take_attention(unsigned *attentions);

#define SCSI_SENSE_BYTES_MAX 20

/* Returns the length. `mismatch_at` counts only for SCSI_MISCOMPARE. */
size_t scsi_format_sense(uint8_t sense[SCSI_SENSE_BYTES_MAX], scsi_outcome outcome,
                         uint32_t mismatch_at, bool descriptor_format);
