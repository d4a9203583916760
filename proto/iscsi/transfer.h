/* How a command's data crosses the wire: the rules for Data-Out and R2T, and Data-In's cuts. */
#pragma once

#include "proto/iscsi/parameters.h"
#include "proto/iscsi/pdu.h"
#include "proto/scsi/sense.h"

/* Data comes strictly in order, in bursts: first the unsolicited one, then one for each R2T. */
struct iscsi_data_out {
    uint32_t received;
    uint32_t burst_end;
    uint32_t transfer_tag, data_sn; /* what the next PDU must carry */
    uint32_t r2t_count;
    bool in_burst; /* more Data-Out is owed, so the command must not be answered yet */
};

/*
 * Takes the header of a command, with its immediate data. If it is valid, all unsolicited data ends
 * at or before `burst_end`.
 */
scsi_outcome iscsi_data_out_begin(struct iscsi_data_out *transfer,
                                  const struct iscsi_parameters *parameters,
                                  const uint8_t *command);
/* Takes a Data-Out header during a burst. If it is valid, its data ends at `received`. */
scsi_outcome iscsi_data_out_accept(struct iscsi_data_out *transfer, const uint8_t *header);
/* Opens the next burst toward `total_bytes`, and makes its R2T. */
void iscsi_data_out_solicit(struct iscsi_data_out *transfer,
                            const struct iscsi_parameters *parameters, const uint8_t *command,
                            uint32_t total_bytes, uint32_t transfer_tag, uint8_t *r2t);

/* What the initiator expects to move in one direction, ISCSI_READS or ISCSI_WRITES. */
static inline uint32_t iscsi_expected_bytes(const uint8_t *command, enum iscsi_flag direction)
{
    return command[ISCSI_FLAGS] & direction ? load_be32(command + ISCSI_EXPECTED_LENGTH) : 0;
}

/* Of a command that succeeded. The last PDU carries the status. */
struct iscsi_data_in {
    uint32_t produced;      /* by the command; no more than the initiator expects is sent */
    uint32_t sent, data_sn; /* start at 0 */
};

/* Makes the header of the next PDU and returns the length of its data; 0 if none is left. */
uint32_t iscsi_data_in_next(struct iscsi_data_in *transfer,
                            const struct iscsi_parameters *parameters, const uint8_t *command,
                            uint8_t *header);

/* Makes a SCSI Response. `needed_bytes` is what the command moved, or would have given the room. */
void iscsi_make_response(const uint8_t *command, scsi_outcome outcome, enum iscsi_flag direction,
                         uint32_t needed_bytes, uint8_t *header);
