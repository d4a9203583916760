/* The short replies: capacity, LUNs, defects, sense and allocation. */
#include "proto/scsi/internal.h"

uint8_t *scsi_reply_grow(struct encoder *reply, size_t length)
{
    for (size_t i = 0; i < length; i++)
        encode_u8(reply, 0);
    return reply->data + reply->length - length;
}

scsi_outcome scsi_report_luns(const uint8_t *cdb, const struct scsi_disk *disk,
                              struct encoder *reply)
{
    enum {
        ORDINARY,
        WELL_KNOWN,
        ALL
    };
    (void)disk;
    if (cdb[2] > ALL)
        return scsi_bad_cdb_byte(2);
    uint32_t list_bytes = cdb[2] == WELL_KNOWN ? 0 : 8; /* LUN 0 is all zeros */
    store_be32(scsi_reply_grow(reply, 8 + list_bytes), list_bytes);
    return SCSI_GOOD;
}

scsi_outcome scsi_read_capacity10(const uint8_t *cdb, const struct scsi_disk *disk,
                                  struct encoder *reply)
{
    (void)cdb;
    uint8_t *data = scsi_reply_grow(reply, 8);
    store_be32(data, min_u64(disk->blocks - 1, UINT32_MAX));
    store_be32(data + 4, SECTOR_BYTES);
    return SCSI_GOOD;
}

scsi_outcome scsi_read_capacity16(const uint8_t *cdb, const struct scsi_disk *disk,
                                  struct encoder *reply)
{
    enum {
        THIN = 0x80,
        UNMAPPED_READS_ZEROS = 0x40
    };
    (void)cdb;
    uint8_t *data = scsi_reply_grow(reply, 32);
    store_be64(data, disk->blocks - 1);
    store_be32(data + 8, SECTOR_BYTES);
    data[13] = __builtin_ctz(SEGMENT_SECTORS);
    data[14] = THIN | UNMAPPED_READS_ZEROS;
    return SCSI_GOOD;
}

/* The lists that were asked for, in the format that was asked for, and empty. */
scsi_outcome scsi_read_defect_data(const uint8_t *cdb, const struct scsi_disk *disk,
                                   struct encoder *reply)
{
    (void)disk;
    bool is_short = scsi_cdb_length(cdb[0]) == 10;
    scsi_reply_grow(reply, is_short ? 4 : 8)[1] = cdb[is_short ? 2 : 1] & 0x1f;
    return SCSI_GOOD;
}

void scsi_report_sense(const uint8_t *cdb, scsi_outcome outcome, struct encoder *reply)
{
    uint8_t sense[SCSI_SENSE_BYTES_MAX];
    encode_bytes(reply, sense, scsi_format_sense(sense, outcome, 0, cdb[1] & 1));
}

void scsi_report_extent(struct encoder *reply, uint64_t lba, uint32_t blocks, bool mapped)
{
    if (reply->length == 0)
        scsi_reply_grow(reply, 8);
    uint8_t *extent = scsi_reply_grow(reply, 16);
    store_be64(extent, lba);
    store_be32(extent + 8, blocks);
    extent[12] = !mapped;
    store_be32(reply->data, reply->length - 4);
}
