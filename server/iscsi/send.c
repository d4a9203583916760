/* A session's output. */
#include "base/checksum.h"
#include "server/iscsi/task.h"

static void send_head(struct iscsi_session *session, uint8_t head[ISCSI_HEAD_OUT_BYTES],
                      size_t data_length)
{
    iscsi_sequence_grant(&session->sequence, iscsi_tasks_room(session));
    iscsi_sequence_stamp(&session->sequence, head);
    connection_send(session->connection, head,
                    iscsi_seal_head(head, data_length, session->digests));
}

static void send_tail(struct iscsi_session *session, size_t data_length, uint32_t data_crc)
{
    uint8_t tail[ISCSI_TAIL_BYTES_MAX];
    connection_send(session->connection, tail,
                    iscsi_make_tail(tail, data_length, data_crc, session->digests));
}

void iscsi_send(struct iscsi_session *session, const uint8_t *header, const void *data,
                size_t length)
{
    uint8_t head[ISCSI_HEAD_OUT_BYTES];
    memcpy(head, header, ISCSI_HEADER_BYTES);
    send_head(session, head, length);
    if (length == 0)
        return;
    connection_send(session->connection, data, length);
    send_tail(session, length, session->digests.data ? crc32c(0, data, length) : 0);
}

void iscsi_send_reject(struct iscsi_session *session, const uint8_t *request,
                       enum iscsi_reject_reason reason)
{
    uint8_t header[ISCSI_HEADER_BYTES];
    iscsi_header_init(header, ISCSI_REJECT, ISCSI_NO_TAG);
    header[ISCSI_RESULT] = reason;
    counter_add(&session->service->rejected_pdus, 1);
    iscsi_send(session, header, request, ISCSI_HEADER_BYTES);
}

void iscsi_send_status(struct iscsi_session *session, const uint8_t *command, scsi_outcome outcome,
                       uint32_t needed_bytes, uint32_t mismatch_at)
{
    uint8_t header[ISCSI_HEADER_BYTES], sense[2 + SCSI_SENSE_BYTES_MAX];
    size_t length = 0;
    iscsi_make_response(command, outcome, ISCSI_WRITES, needed_bytes, header);
    if (scsi_status_of(outcome) == SCSI_STATUS_CODE_CHECK_CONDITION) {
        bool descriptors = session->nexus.modes & SCSI_MODE_DESCRIPTOR_SENSE;
        length = 2 + scsi_format_sense(sense + 2, outcome, mismatch_at, descriptors);
        store_be16(sense, length - 2);
    }
    iscsi_send(session, header, sense, length);
}

void iscsi_send_data(struct iscsi_session *session, const uint8_t *command,
                     const struct iovec *parts, uint32_t length,
                     void (*put)(struct connection *connection, const void *data, size_t length))
{
    struct iscsi_data_in transfer = {.produced = length};
    uint8_t head[ISCSI_HEAD_OUT_BYTES];
    size_t in_part = 0, pdu_bytes;

    while ((pdu_bytes = iscsi_data_in_next(&transfer, &session->login.parameters, command, head))) {
        uint32_t crc = 0;
        send_head(session, head, pdu_bytes);
        for (size_t left = pdu_bytes; left;) {
            const uint8_t *data = (const uint8_t *)parts->iov_base + in_part;
            size_t piece = min_u64(left, parts->iov_len - in_part);
            if (session->digests.data)
                crc = crc32c(crc, data, piece);
            put(session->connection, data, piece);
            left -= piece;
            in_part += piece;
            if (in_part == parts->iov_len) {
                parts++;
                in_part = 0;
            }
        }
        send_tail(session, pdu_bytes, crc);
    }
    if (transfer.sent == 0) {
        iscsi_make_response(command, SCSI_GOOD, ISCSI_READS, length, head);
        send_head(session, head, 0);
    }
}
