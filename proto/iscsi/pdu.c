#include "proto/iscsi/pdu.h"

#include "base/checksum.h"

enum iscsi_framing iscsi_frame_parse(const uint8_t *bytes, size_t length,
                                     struct iscsi_digests digests, struct iscsi_frame *frame)
{
    if (length < ISCSI_HEADER_BYTES)
        return ISCSI_FRAME_INCOMPLETE;
    size_t headers_bytes = ISCSI_HEADER_BYTES + 4 * (size_t)bytes[ISCSI_LENGTHS];
    frame->head_bytes = headers_bytes + (digests.header ? ISCSI_DIGEST_BYTES : 0);
    if (length < frame->head_bytes)
        return ISCSI_FRAME_INCOMPLETE;
    if (digests.header && load_le32(bytes + headers_bytes) != crc32c(0, bytes, headers_bytes))
        return ISCSI_FRAME_BAD_DIGEST;

    frame->data_bytes = iscsi_data_length(bytes);
    frame->tail_bytes = iscsi_padding(frame->data_bytes);
    if (digests.data && frame->data_bytes)
        frame->tail_bytes += ISCSI_DIGEST_BYTES;
    return frame->data_bytes > ISCSI_SEGMENT_BYTES_MAX ? ISCSI_FRAME_TOO_LONG : ISCSI_FRAME_READY;
}

bool iscsi_data_is_intact(const struct iscsi_frame *frame, const uint8_t *data, const uint8_t *tail)
{
    size_t padding = iscsi_padding(frame->data_bytes);
    if (frame->tail_bytes == padding)
        return true;
    return load_le32(tail + padding) == crc32c(crc32c(0, data, frame->data_bytes), tail, padding);
}

size_t iscsi_seal_head(uint8_t head[ISCSI_HEAD_OUT_BYTES], size_t data_length,
                       struct iscsi_digests digests)
{
    store_be32(head + ISCSI_LENGTHS, data_length);
    if (!digests.header)
        return ISCSI_HEADER_BYTES;
    store_le32(head + ISCSI_HEADER_BYTES, crc32c(0, head, ISCSI_HEADER_BYTES));
    return ISCSI_HEAD_OUT_BYTES;
}

size_t iscsi_make_tail(uint8_t tail[ISCSI_TAIL_BYTES_MAX], size_t data_length, uint32_t data_crc,
                       struct iscsi_digests digests)
{
    size_t padding = iscsi_padding(data_length);
    memset(tail, 0, 3);
    if (!digests.data || data_length == 0)
        return padding;
    store_le32(tail + padding, crc32c(data_crc, tail, padding));
    return padding + ISCSI_DIGEST_BYTES;
}
