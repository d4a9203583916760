/* The numbering of commands and responses. All numbers wrap at 32 bits. */
#pragma once

#include "proto/iscsi/pdu.h"

struct iscsi_sequence {
    uint32_t stat_sn;
    uint32_t exp_cmd_sn, max_cmd_sn; /* the window; closed when the second is one below the first */
};

enum iscsi_order {
    ISCSI_IN_ORDER,
    ISCSI_OUTSIDE_WINDOW, /* to be ignored in silence */
    ISCSI_AFTER_GAP,      /* with one connection, the missing commands will never come */
};

static inline bool iscsi_sn_before(uint32_t a, uint32_t b)
{
    return (int32_t)(a - b) < 0;
}

static inline uint32_t iscsi_window_size(const struct iscsi_sequence *sequence)
{
    return sequence->max_cmd_sn + 1 - sequence->exp_cmd_sn;
}

/* From the first login request. The window starts closed. */
static inline void iscsi_sequence_init(struct iscsi_sequence *sequence, const uint8_t *login)
{
    sequence->stat_sn = load_be32(login + ISCSI_EXP_STAT_SN);
    sequence->exp_cmd_sn = load_be32(login + ISCSI_CMD_SN);
    sequence->max_cmd_sn = sequence->exp_cmd_sn - 1;
}

/* For every request that has a CmdSN. */
static inline enum iscsi_order iscsi_sequence_admit(struct iscsi_sequence *sequence,
                                                    const uint8_t *request)
{
    if (request[0] & ISCSI_IMMEDIATE)
        return ISCSI_IN_ORDER;
    uint32_t ahead = load_be32(request + ISCSI_CMD_SN) - sequence->exp_cmd_sn;
    if (ahead >= iscsi_window_size(sequence))
        return ISCSI_OUTSIDE_WINDOW;
    if (ahead)
        return ISCSI_AFTER_GAP;
    sequence->exp_cmd_sn++;
    return ISCSI_IN_ORDER;
}

/* Lets the initiator send that many more commands. What was granted is never taken back. */
static inline void iscsi_sequence_grant(struct iscsi_sequence *sequence, uint32_t commands)
{
    if (commands > iscsi_window_size(sequence))
        sequence->max_cmd_sn = sequence->exp_cmd_sn + commands - 1;
}

/* Fills in the three numbers of a PDU that is about to leave. */
static inline void iscsi_sequence_stamp(struct iscsi_sequence *sequence, uint8_t *header)
{
    enum iscsi_opcode opcode = iscsi_opcode_of(header);
    if (opcode == ISCSI_READY_TO_TRANSFER)
        store_be32(header + ISCSI_STAT_SN, sequence->stat_sn);
    else if (opcode != ISCSI_DATA_IN || header[ISCSI_FLAGS] & ISCSI_HAS_STATUS)
        store_be32(header + ISCSI_STAT_SN, sequence->stat_sn++);
    store_be32(header + ISCSI_EXP_CMD_SN, sequence->exp_cmd_sn);
    store_be32(header + ISCSI_MAX_CMD_SN, sequence->max_cmd_sn);
}
