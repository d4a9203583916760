#include "backend/journal/format.h"

#include "base/bytes.h"
#include "base/checksum.h"

#define ANCHOR_MAGIC "STRDJRNL"
#define ANCHOR_VERSION 1
#define ANCHOR_SUMMED_BYTES 72
/* The first release leaves zeros here and does not read them, so the run has a checksum of its own.
 */
#define RUN_OFFSET 80

void anchor_encode(const struct anchor *anchor, uint8_t block[SEGMENT_BYTES])
{
    memset(block, 0, SEGMENT_BYTES);
    store_le64(block, load_le64(ANCHOR_MAGIC));
    store_le64(block + 8, ANCHOR_VERSION);
    store_le64(block + 16, anchor->identity);
    store_le64(block + 24, anchor->sequence);
    store_le32(block + 32, anchor->salt);
    store_le32(block + 36, anchor->epoch);
    store_le64(block + 40, anchor->epoch_start);
    store_le64(block + 48, anchor->tail);
    store_le64(block + 56, anchor->durable);
    store_le64(block + 64, anchor->checkpoint);
    store_le32(block + ANCHOR_SUMMED_BYTES, crc32c(0, block, ANCHOR_SUMMED_BYTES));
    if (anchor->run) {
        store_le64(block + RUN_OFFSET, anchor->run);
        store_le32(block + RUN_OFFSET + 8, crc32c(0, block + RUN_OFFSET, 8));
    }
}

int anchor_decode(const uint8_t block[SEGMENT_BYTES], struct anchor *anchor)
{
    if (memcmp(block, ANCHOR_MAGIC, 8) != 0 ||
        load_le32(block + ANCHOR_SUMMED_BYTES) != crc32c(0, block, ANCHOR_SUMMED_BYTES))
        return -EBADMSG;
    if (load_le64(block + 8) != ANCHOR_VERSION)
        return -EPROTONOSUPPORT;
    *anchor = (struct anchor){
        .identity = load_le64(block + 16),
        .sequence = load_le64(block + 24),
        .salt = load_le32(block + 32),
        .epoch = load_le32(block + 36),
        .epoch_start = load_le64(block + 40),
        .tail = load_le64(block + 48),
        .durable = load_le64(block + 56),
        .checkpoint = load_le64(block + 64),
        .run = load_le64(block + RUN_OFFSET),
    };
    if (load_le32(block + RUN_OFFSET + 8) != (anchor->run ? crc32c(0, block + RUN_OFFSET, 8) : 0))
        return -EBADMSG;
    bool makes_sense = anchor->tail % JOURNAL_RECORD_ALIGNMENT == 0 &&
                       anchor->tail <= anchor->durable && anchor->durable <= JOURNAL_POSITION_MAX;
    return makes_sense ? 0 : -EBADMSG;
}

uint32_t record_payload_checksum(uint32_t salt, const struct journal_record *record)
{
    return record->type == JOURNAL_PAD ? salt : crc32c(salt, record->payload, record->length);
}

static uint32_t header_checksum(uint32_t payload_checksum, const uint8_t *header)
{
    return crc32c(payload_checksum, header + 4, JOURNAL_HEADER_BYTES - 4);
}

void record_encode_header(const struct record_header *header, uint32_t payload_checksum,
                          uint8_t *to)
{
    store_le32(to + 4, (uint32_t)header->record.length | (uint32_t)header->record.type << 24);
    store_le64(to + 8, header->record.position);
    store_le64(to + 16, header->record.subject);
    store_le32(to + 24, header->epoch);
    store_le32(to + 28, header->lag);
    store_le32(to, header_checksum(payload_checksum, to));
}

bool record_claims_position(const uint8_t header[JOURNAL_HEADER_BYTES], uint64_t position)
{
    return header[7] && load_le64(header + 8) == position;
}

bool record_decode(const uint8_t *bytes, size_t available, uint32_t salt, uint64_t position,
                   struct record_header *header)
{
    if (available < JOURNAL_HEADER_BYTES || load_le64(bytes + 8) != position)
        return false;
    *header = (struct record_header){
        .record.type = (enum journal_record_type)bytes[7],
        .record.length = load_le32(bytes + 4) & 0xffffff,
        .record.position = position,
        .record.subject = load_le64(bytes + 16),
        .record.payload = bytes + JOURNAL_HEADER_BYTES,
        .epoch = load_le32(bytes + 24),
        .lag = load_le32(bytes + 28),
    };
    return header->record.length <= JOURNAL_PAYLOAD_BYTES_MAX &&
           record_bytes(header->record.length) <= available &&
           load_le32(bytes) ==
               header_checksum(record_payload_checksum(salt, &header->record), bytes);
}
