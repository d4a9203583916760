#include "proto/iscsi/transfer.h"

scsi_outcome iscsi_data_out_begin(struct iscsi_data_out *transfer,
                                  const struct iscsi_parameters *parameters, const uint8_t *command)
{
    uint32_t immediate = iscsi_data_length(command);
    uint32_t most =
        min_u64(iscsi_expected_bytes(command, ISCSI_WRITES), parameters->first_burst_bytes);
    bool more_follows = !(command[ISCSI_FLAGS] & ISCSI_FINAL) && immediate < most;
    *transfer = (struct iscsi_data_out){
        .received = immediate,
        .burst_end = more_follows ? most : immediate,
        .transfer_tag = ISCSI_NO_TAG,
        .in_burst = more_follows,
    };
    if ((immediate && !parameters->immediate_data) || (more_follows && parameters->initial_r2t))
        return SCSI_UNEXPECTED_DATA;
    return immediate > most ? SCSI_WRONG_AMOUNT_OF_DATA : SCSI_GOOD;
}

scsi_outcome iscsi_data_out_accept(struct iscsi_data_out *transfer, const uint8_t *header)
{
    uint32_t length = iscsi_data_length(header);
    bool is_final = header[ISCSI_FLAGS] & ISCSI_FINAL;
    transfer->in_burst = !is_final;
    if (load_be32(header + ISCSI_TRANSFER_TAG) != transfer->transfer_tag)
        return SCSI_UNEXPECTED_DATA;
    /* A PDU out of sequence means that an earlier one was lost to damage (section 7.9). */
    if (load_be32(header + ISCSI_DATA_SN) != transfer->data_sn++ ||
        load_be32(header + ISCSI_OFFSET) != transfer->received)
        return SCSI_DATA_DAMAGED;

    uint32_t room = transfer->burst_end - transfer->received;
    bool is_solicited = transfer->transfer_tag != ISCSI_NO_TAG;
    if (length > room || (is_final && is_solicited && length < room))
        return SCSI_WRONG_AMOUNT_OF_DATA;
    transfer->received += length;
    if (length == room)
        transfer->in_burst = false;
    return SCSI_GOOD;
}

void iscsi_data_out_solicit(struct iscsi_data_out *transfer,
                            const struct iscsi_parameters *parameters, const uint8_t *command,
                            uint32_t total_bytes, uint32_t transfer_tag, uint8_t *r2t)
{
    uint32_t length = min_u64(total_bytes - transfer->received, parameters->burst_bytes);
    transfer->burst_end = transfer->received + length;
    transfer->transfer_tag = transfer_tag;
    transfer->data_sn = 0;
    transfer->in_burst = true;

    iscsi_header_answer(r2t, ISCSI_READY_TO_TRANSFER, command);
    memcpy(r2t + ISCSI_LUN, command + ISCSI_LUN, 8);
    store_be32(r2t + ISCSI_TRANSFER_TAG, transfer_tag);
    store_be32(r2t + ISCSI_DATA_SN, transfer->r2t_count++);
    store_be32(r2t + ISCSI_OFFSET, transfer->received);
    store_be32(r2t + ISCSI_DESIRED_LENGTH, length);
}

static void put_residual(const uint8_t *command, enum iscsi_flag direction, uint32_t needed,
                         uint8_t *header)
{
    uint32_t expected =
        iscsi_expected_bytes(command, needed ? direction : ISCSI_READS | ISCSI_WRITES);
    if (needed == expected)
        return;
    header[ISCSI_FLAGS] |= needed > expected ? ISCSI_OVERFLOW : ISCSI_UNDERFLOW;
    store_be32(header + ISCSI_RESIDUAL, needed > expected ? needed - expected : expected - needed);
}

uint32_t iscsi_data_in_next(struct iscsi_data_in *transfer,
                            const struct iscsi_parameters *parameters, const uint8_t *command,
                            uint8_t *header)
{
    uint32_t left =
        min_u64(transfer->produced, iscsi_expected_bytes(command, ISCSI_READS)) - transfer->sent;
    if (left == 0)
        return 0;
    uint32_t left_in_burst = parameters->burst_bytes - transfer->sent % parameters->burst_bytes;
    uint32_t length = min_u64(min_u64(left, left_in_burst), parameters->peer_segment_bytes);

    iscsi_header_answer(header, ISCSI_DATA_IN, command);
    store_be32(header + ISCSI_TRANSFER_TAG, ISCSI_NO_TAG);
    store_be32(header + ISCSI_DATA_SN, transfer->data_sn++);
    store_be32(header + ISCSI_OFFSET, transfer->sent);
    if (length == left) {
        header[ISCSI_FLAGS] |= ISCSI_HAS_STATUS;
        put_residual(command, ISCSI_READS, transfer->produced, header);
    } else if (length < left_in_burst) {
        header[ISCSI_FLAGS] = 0;
    }
    transfer->sent += length;
    return length;
}

void iscsi_make_response(const uint8_t *command, scsi_outcome outcome, enum iscsi_flag direction,
                         uint32_t needed_bytes, uint8_t *header)
{
    iscsi_header_answer(header, ISCSI_RESPONSE, command);
    header[ISCSI_STATUS] = scsi_status_of(outcome);
    put_residual(command, direction, needed_bytes, header);
}
