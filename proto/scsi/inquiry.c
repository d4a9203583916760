/* INQUIRY and the pages of vital product data. */
#include <stdio.h>

#include "proto/scsi/internal.h"

#define NO_DISK 0x7f
#define UUID_BYTES 16
#define VENDOR "STRIDED"

static void put_padded(uint8_t *to, size_t width, const char *text)
{
    memset(to, ' ', width);
    memcpy(to, text, strnlen(text, width));
}

static void standard_data(const struct scsi_disk *disk, struct encoder *reply)
{
    enum {
        LENGTH = 96,
        SPC4 = 6,
        HIERARCHICAL_FORMAT_2 = 0x12,
        COMMAND_QUEUE = 0x02
    };
    /* SAM-5, iSCSI, SPC-4 and SBC-3. */
    static const uint16_t standards[] = {0x00a0, 0x0960, 0x0460, 0x04c0};

    uint8_t *data = scsi_reply_grow(reply, LENGTH);
    data[0] = disk->present ? 0 : NO_DISK;
    data[2] = SPC4;
    data[3] = HIERARCHICAL_FORMAT_2;
    data[4] = LENGTH - 5;
    data[7] = COMMAND_QUEUE;
    put_padded(data + 8, 8, VENDOR);
    put_padded(data + 16, 16, "VOLUME");
    put_padded(data + 32, 4, "1");
    for (size_t i = 0; i < ARRAY_LENGTH(standards); i++)
        store_be16(data + 58 + 2 * i, standards[i]);
}

static void serial_number(const struct scsi_disk *disk, struct encoder *reply)
{
    for (unsigned i = 0; i < UUID_BYTES; i++) {
        char digits[3];
        snprintf(digits, sizeof digits, "%02x", disk->uuid[i]);
        encode_bytes(reply, digits, 2);
    }
}

enum designator {
    CODE_BINARY = 0x01,
    CODE_ASCII = 0x02,
    CODE_UTF8 = 0x03,
    OVER_ISCSI = 0x50,

    TYPE_VENDOR = 0x01,
    TYPE_NAA = 0x03,
    TYPE_RELATIVE_PORT = 0x04,
    TYPE_NAME = 0x08,
    OF_PORT = 0x90,
    OF_TARGET = 0xa0,
};

static uint8_t *add_designator(struct encoder *reply, uint8_t code, uint8_t type, size_t length)
{
    uint8_t *header = scsi_reply_grow(reply, 4 + length);
    header[0] = code;
    header[1] = type;
    header[3] = length;
    return header + 4;
}

static void add_name(struct encoder *reply, uint8_t of, const char *name, const char *suffix)
{
    size_t length = round_up(strlen(name) + strlen(suffix) + 1, 4);
    uint8_t *text = add_designator(reply, OVER_ISCSI | CODE_UTF8, of | TYPE_NAME, length);
    snprintf((char *)text, length, "%s%s", name, suffix);
}

static void identification(const struct scsi_disk *disk, struct encoder *reply)
{
    /*
     * NAA 6, the form that every initiator takes. The project has no IEEE company number, so that
     * field has the bit for local administration set, and the rest comes from the volume's UUID.
     */
    uint8_t *naa = add_designator(reply, CODE_BINARY, TYPE_NAA, UUID_BYTES);
    memcpy(naa, disk->uuid, UUID_BYTES);
    naa[0] = 0x60;
    naa[1] = 0x20 | (naa[1] & 0x0f);

    size_t vendor_at = reply->length;
    put_padded(add_designator(reply, CODE_ASCII, TYPE_VENDOR, 8), 8, VENDOR);
    serial_number(disk, reply);
    reply->data[vendor_at + 3] += 2 * UUID_BYTES;

    store_be32(add_designator(reply, OVER_ISCSI | CODE_BINARY, OF_PORT | TYPE_RELATIVE_PORT, 4), 1);
    add_name(reply, OF_PORT, disk->target_name, ",t,0x0001");
    add_name(reply, OF_TARGET, disk->target_name, "");
}

/* Returns the start of the page, so that offsets are the standard's. */
static uint8_t *grow_page_to(struct encoder *reply, size_t length)
{
    scsi_reply_grow(reply, length - reply->length);
    return reply->data;
}

static void block_limits(const struct scsi_disk *disk, struct encoder *reply)
{
    (void)disk;
    uint8_t *page = grow_page_to(reply, 64);
    page[5] = 1; /* blocks of a COMPARE AND WRITE */
    store_be16(page + 6, SEGMENT_SECTORS);
    store_be32(page + 8, SCSI_TRANSFER_BYTES_MAX / SECTOR_BYTES);
    store_be32(page + 12, MIB / SECTOR_BYTES); /* the best length of a transfer */
    store_be32(page + 20, UINT32_MAX);         /* UNMAP takes any number of blocks */
    store_be32(page + 24, (UINT16_MAX - UNMAP_HEADER_BYTES) / UNMAP_RANGE_BYTES);
    store_be32(page + 28, TRACK_SECTORS); /* space is freed by the track */
    store_be32(page + 32, 1U << 31);      /* and tracks start at block 0 */
    store_be64(page + 36, SCSI_WRITE_SAME_BYTES_MAX / SECTOR_BYTES);
}

/* It claims not to rotate: the cache orders the disks' work, so an initiator need not. */
static void characteristics(const struct scsi_disk *disk, struct encoder *reply)
{
    (void)disk;
    store_be16(grow_page_to(reply, 64) + 4, 1);
}

static void provisioning(const struct scsi_disk *disk, struct encoder *reply)
{
    enum {
        UNMAP = 0x80,
        WRITE_SAME_16 = 0x40,
        WRITE_SAME_10 = 0x20,
        READS_ZEROS = 0x04,
        THIN = 2
    };
    (void)disk;
    uint8_t *page = grow_page_to(reply, 8);
    page[5] = UNMAP | WRITE_SAME_16 | WRITE_SAME_10 | READS_ZEROS;
    page[6] = THIN;
}

static void page_list(const struct scsi_disk *disk, struct encoder *reply);

static const struct {
    uint8_t code;
    void (*fill)(const struct scsi_disk *disk, struct encoder *reply);
} pages[] = {
    {0x00, page_list},    {0x80, serial_number},   {0x83, identification},
    {0xb0, block_limits}, {0xb1, characteristics}, {0xb2, provisioning},
};

static void page_list(const struct scsi_disk *disk, struct encoder *reply)
{
    (void)disk;
    for (size_t i = 0; i < ARRAY_LENGTH(pages); i++)
        encode_u8(reply, pages[i].code);
}

scsi_outcome scsi_inquiry(const uint8_t *cdb, const struct scsi_disk *disk, struct encoder *reply)
{
    enum {
        VITAL_PRODUCT_DATA = 0x01
    };
    if (!(cdb[1] & VITAL_PRODUCT_DATA)) {
        if (cdb[2])
            return scsi_bad_cdb_byte(2);
        standard_data(disk, reply);
        return SCSI_GOOD;
    }
    if (!disk->present)
        return SCSI_NO_SUCH_LUN;

    for (size_t i = 0; i < ARRAY_LENGTH(pages); i++) {
        if (pages[i].code != cdb[2])
            continue;
        scsi_reply_grow(reply, 4)[1] = cdb[2];
        pages[i].fill(disk, reply);
        store_be16(reply->data + 2, reply->length - 4);
        return SCSI_GOOD;
    }
    return scsi_bad_cdb_byte(2);
}
