#include "proto/scsi/sense.h"

#include <assert.h>

#include "base/bytes.h"

#define FIELD_VALID 0x80
#define FIELD_IS_IN_CDB 0x40

scsi_outcome scsi_take_attention(unsigned *attentions)
{
    /* In the order of enum scsi_attention. */
    static const scsi_outcome codes[] = {0x062900, 0x062903, 0x062a03, 0x062a04,
                                         0x062a05, 0x062a01, 0x062a09};
    assert(*attentions && *attentions < 1U << ARRAY_LENGTH(codes));
    int first = __builtin_ctz(*attentions);
    *attentions &= *attentions - 1;
    return codes[first];
}

static void put_field_pointer(uint8_t *to, scsi_outcome outcome)
{
    to[0] = FIELD_VALID | FIELD_IS_IN_CDB;
    store_be16(to + 1, (outcome >> 24) - 1);
}

static size_t format_fixed(uint8_t *sense, scsi_outcome outcome, uint32_t mismatch_at)
{
    sense[0] = 0x70;
    sense[2] = (uint8_t)(outcome >> 16);
    store_be16(sense + 12, (uint16_t)outcome);
    if (outcome == SCSI_MISCOMPARE) {
        sense[0] |= FIELD_VALID;
        store_be32(sense + 3, mismatch_at);
    }
    if (outcome >> 24)
        put_field_pointer(sense + 15, outcome);
    return 18;
}

static size_t format_descriptors(uint8_t *sense, scsi_outcome outcome, uint32_t mismatch_at)
{
    uint8_t *descriptor = sense + 8;
    sense[0] = 0x72;
    sense[1] = (uint8_t)(outcome >> 16);
    store_be16(sense + 2, (uint16_t)outcome);
    if (outcome == SCSI_MISCOMPARE) {
        descriptor[1] = 10;
        descriptor[2] = FIELD_VALID;
        store_be64(descriptor + 4, mismatch_at);
        return 20;
    }
    if (outcome >> 24) {
        descriptor[0] = 2;
        descriptor[1] = 6;
        put_field_pointer(descriptor + 4, outcome);
        return 16;
    }
    return 8;
}

size_t scsi_format_sense(uint8_t sense[SCSI_SENSE_BYTES_MAX], scsi_outcome outcome,
                         uint32_t mismatch_at, bool descriptor_format)
{
    memset(sense, 0, SCSI_SENSE_BYTES_MAX);
    size_t length = descriptor_format ? format_descriptors(sense, outcome, mismatch_at)
                                      : format_fixed(sense, outcome, mismatch_at);
    sense[7] = (uint8_t)(length - 8);
    return length;
}
