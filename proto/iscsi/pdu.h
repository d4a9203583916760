/* The layout of iSCSI's protocol data units (RFC 7143, section 11), and their framing. */
#pragma once

#include "base/bytes.h"
#include "base/util.h"

#define ISCSI_HEADER_BYTES 48
#define ISCSI_DIGEST_BYTES 4
#define ISCSI_NO_TAG 0xffffffffU
/* The most data that this target takes in one PDU, and in one that is not SCSI data. */
#define ISCSI_SEGMENT_BYTES_MAX (256 * KIB)
#define ISCSI_TEXT_BYTES_MAX (8 * KIB)

enum iscsi_opcode {
    ISCSI_NOP_OUT = 0x00,
    ISCSI_COMMAND = 0x01,
    ISCSI_MANAGEMENT = 0x02,
    ISCSI_LOGIN = 0x03,
    ISCSI_TEXT = 0x04,
    ISCSI_DATA_OUT = 0x05,
    ISCSI_LOGOUT = 0x06,

    ISCSI_NOP_IN = 0x20,
    ISCSI_RESPONSE = 0x21,
    ISCSI_MANAGEMENT_RESPONSE = 0x22,
    ISCSI_LOGIN_RESPONSE = 0x23,
    ISCSI_TEXT_RESPONSE = 0x24,
    ISCSI_DATA_IN = 0x25,
    ISCSI_LOGOUT_RESPONSE = 0x26,
    ISCSI_READY_TO_TRANSFER = 0x31,
    ISCSI_REJECT = 0x3f,

    ISCSI_IMMEDIATE = 0x40, /* a flag beside the opcode */
};

/* Offsets in the header. Several share a place, in PDUs of different kinds. */
enum iscsi_field {
    ISCSI_FLAGS = 1,
    ISCSI_RESULT = 2,
    ISCSI_STATUS = 3,
    ISCSI_LENGTHS = 4,
    ISCSI_LUN = 8,
    ISCSI_ISID = 8,
    ISCSI_TSIH = 14,
    ISCSI_TASK_TAG = 16,
    ISCSI_TRANSFER_TAG = 20,
    ISCSI_EXPECTED_LENGTH = 20,
    ISCSI_REFERENCED_TAG = 20,
    ISCSI_CONNECTION_ID = 20,
    ISCSI_CMD_SN = 24,
    ISCSI_STAT_SN = 24,
    ISCSI_EXP_STAT_SN = 28,
    ISCSI_EXP_CMD_SN = 28,
    ISCSI_CDB = 32,
    ISCSI_MAX_CMD_SN = 32,
    ISCSI_REFERENCED_CMD_SN = 32,
    ISCSI_DATA_SN = 36,
    ISCSI_LOGIN_STATUS = 36,
    ISCSI_OFFSET = 40,
    ISCSI_RESIDUAL = 44,
    ISCSI_DESIRED_LENGTH = 44,
};

enum iscsi_flag {
    ISCSI_FINAL = 0x80,
    ISCSI_CONTINUES = 0x40, /* login and text */

    ISCSI_READS = 0x40, /* commands */
    ISCSI_WRITES = 0x20,
    ISCSI_ATTRIBUTE_MASK = 0x07,
    ISCSI_ORDERED = 0x02,

    ISCSI_OVERFLOW = 0x04, /* responses and Data-In */
    ISCSI_UNDERFLOW = 0x02,
    ISCSI_HAS_STATUS = 0x01,

    ISCSI_FUNCTION_MASK = 0x7f, /* task management and logout */
};

enum iscsi_reject_reason {
    ISCSI_REJECT_DATA_DIGEST = 0x02,
    ISCSI_REJECT_PROTOCOL_ERROR = 0x04,
    ISCSI_REJECT_NOT_SUPPORTED = 0x05,
    ISCSI_REJECT_TOO_MANY_IMMEDIATE = 0x06,
    ISCSI_REJECT_BAD_FIELD = 0x09,
    ISCSI_REJECT_OUT_OF_RESOURCES = 0x0a,
};

static inline enum iscsi_opcode iscsi_opcode_of(const uint8_t *header)
{
    return header[0] & 0x3f;
}

static inline uint32_t iscsi_data_length(const uint8_t *header)
{
    return load_be32(header + ISCSI_LENGTHS) & 0xffffff;
}

static inline size_t iscsi_padding(size_t data_length)
{
    return -data_length & 3;
}

/* A header with the final flag and the task's tag, and zeros elsewhere. */
static inline void iscsi_header_init(uint8_t *header, enum iscsi_opcode opcode, uint32_t task_tag)
{
    memset(header, 0, ISCSI_HEADER_BYTES);
    header[0] = opcode;
    header[ISCSI_FLAGS] = ISCSI_FINAL;
    store_be32(header + ISCSI_TASK_TAG, task_tag);
}

static inline void iscsi_header_answer(uint8_t *header, enum iscsi_opcode opcode,
                                       const uint8_t *request)
{
    iscsi_header_init(header, opcode, load_be32(request + ISCSI_TASK_TAG));
}

struct iscsi_digests {
    bool header, data;
};

/* A PDU is its head (the header, additional headers, digest), data, and tail (padding, digest). */
struct iscsi_frame {
    size_t head_bytes, data_bytes, tail_bytes;
};

#define ISCSI_HEAD_OUT_BYTES (ISCSI_HEADER_BYTES + ISCSI_DIGEST_BYTES)
#define ISCSI_TAIL_BYTES_MAX (3 + ISCSI_DIGEST_BYTES)

enum iscsi_framing {
    ISCSI_FRAME_READY,
    ISCSI_FRAME_INCOMPLETE,
    /* After these two the start of the next PDU is not known. */
    ISCSI_FRAME_BAD_DIGEST,
    ISCSI_FRAME_TOO_LONG,
};

/* Looks at the head alone. */
enum iscsi_framing iscsi_frame_parse(const uint8_t *bytes, size_t length,
                                     struct iscsi_digests digests, struct iscsi_frame *frame);
bool iscsi_data_is_intact(const struct iscsi_frame *frame, const uint8_t *data,
                          const uint8_t *tail);

/* Completes a header with its length and digest, and returns the size of the head. */
size_t iscsi_seal_head(uint8_t head[ISCSI_HEAD_OUT_BYTES], size_t data_length,
                       struct iscsi_digests digests);
/* Returns the size of the tail. `data_crc` counts only with data digests. */
size_t iscsi_make_tail(uint8_t tail[ISCSI_TAIL_BYTES_MAX], size_t data_length, uint32_t data_crc,
                       struct iscsi_digests digests);
