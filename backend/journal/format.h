/* The bytes of the journal's records and of its anchor, as docs/format/journal.md lists them. */
#pragma once

#include "backend/journal/journal.h"

#define JOURNAL_RECORD_ALIGNMENT JOURNAL_HEADER_BYTES
#define JOURNAL_RECORD_BYTES_MAX (JOURNAL_HEADER_BYTES + JOURNAL_PAYLOAD_BYTES_MAX)

/* The anchor is written to two slots in turn, and twice in each. */
#define ANCHOR_SLOT_BYTES (2 * SEGMENT_BYTES)
#define ANCHOR_AREA_BYTES (2 * ANCHOR_SLOT_BYTES)

/* Where replay begins, and what it may believe. */
struct anchor {
    uint64_t identity; /* of the journal area */
    uint64_t sequence;
    uint32_t salt;  /* of every record's checksum; keeps clients from forging one */
    uint32_t epoch; /* rises at each start */
    uint64_t epoch_start;
    uint64_t tail;
    uint64_t durable; /* an invalid record before this is damage, not the end */
    uint64_t checkpoint;
    uint64_t run; /* names the buffer; 0 if the first release wrote the anchor */
};

void anchor_encode(const struct anchor *anchor, uint8_t block[SEGMENT_BYTES]);
/* -EBADMSG, or -EPROTONOSUPPORT for a version from the future. */
int anchor_decode(const uint8_t block[SEGMENT_BYTES], struct anchor *anchor);

struct record_header {
    struct journal_record record;
    uint32_t epoch;
    uint32_t lag; /* how far before this record the durable part ended when it was appended */
};

static inline uint64_t record_bytes(size_t payload_length)
{
    return round_up(JOURNAL_HEADER_BYTES + payload_length, JOURNAL_RECORD_ALIGNMENT);
}

/* A pad's payload is not summed: it is whatever the buffer held. */
uint32_t record_payload_checksum(uint32_t salt, const struct journal_record *record);
void record_encode_header(const struct record_header *header, uint32_t payload_checksum,
                          uint8_t *to);
/* True if a record was begun here for `position`, though it may not be whole. */
bool record_claims_position(const uint8_t header[JOURNAL_HEADER_BYTES], uint64_t position);
/* True if the `available` bytes begin with a whole record that was written at `position`. */
bool record_decode(const uint8_t *bytes, size_t available, uint32_t salt, uint64_t position,
                   struct record_header *header);
