/* MODE SENSE and MODE SELECT. */
#include "proto/scsi/internal.h"

#define PAGE_BYTES_MAX 20
#define PAGE_CODE_MASK 0x3f
#define ALL_PAGES 0x3f
#define ALL_SUBPAGES 0xff

enum page_control {
    CURRENT,
    CHANGEABLE,
    DEFAULT,
    SAVED,
};

/* With their default values. Each starts with its code and the length of the rest. */
static const uint8_t pages[][PAGE_BYTES_MAX] = {
    {0x01, 10},       /* error recovery */
    {0x08, 18, 0x04}, /* caching: the write cache is on */
    /* Control: simple commands run in any order; those that another initiator aborts say so. */
    {0x0a, 10, 0x00, 0x10, 0x00, 0x40, 0, 0, 0xff, 0xff},
    {0x1c, 10, 0x08}, /* informational exceptions: off */
};

/* The bits that can be changed. A mode that is set flips its bit from the default. */
static const struct mode_bit {
    unsigned mode;
    uint8_t page, at, mask;
} mode_bits[] = {
    {SCSI_MODE_WRITE_THROUGH, 0x08, 2, 0x04},
    {SCSI_MODE_DESCRIPTOR_SENSE, 0x0a, 2, 0x04},
    {SCSI_MODE_WRITE_PROTECT, 0x0a, 4, 0x08},
};

static size_t page_length(const uint8_t *page)
{
    return 2U + page[1];
}

static void flip_bits(uint8_t *page, unsigned modes)
{
    for (size_t i = 0; i < ARRAY_LENGTH(mode_bits); i++)
        if (mode_bits[i].page == page[0] && modes & mode_bits[i].mode)
            page[mode_bits[i].at] ^= mode_bits[i].mask;
}

static void add_page(const uint8_t *defaults, enum page_control control, unsigned modes,
                     struct encoder *reply)
{
    uint8_t *page = scsi_reply_grow(reply, page_length(defaults));
    memcpy(page, defaults, control == CHANGEABLE ? 2 : page_length(defaults));
    if (control != DEFAULT)
        flip_bits(page, control == CHANGEABLE ? ~0U : modes);
}

static void add_block_descriptor(uint64_t blocks, bool is_long, struct encoder *reply)
{
    uint8_t *descriptor = scsi_reply_grow(reply, is_long ? 16 : 8);
    if (is_long)
        store_be64(descriptor, blocks);
    else
        store_be32(descriptor, min_u64(blocks, UINT32_MAX));
    store_be32(descriptor + (is_long ? 12 : 4), SECTOR_BYTES);
}

static void finish_header(const struct scsi_disk *disk, bool is_short, size_t descriptor_bytes,
                          struct encoder *reply)
{
    enum {
        PROTECTED = 0x80,
        TAKES_DPO_AND_FUA = 0x10
    };
    bool is_protected = disk->read_only || disk->modes & SCSI_MODE_WRITE_PROTECT;
    uint8_t *header = reply->data;
    header[is_short ? 2 : 3] = TAKES_DPO_AND_FUA | (is_protected ? PROTECTED : 0);
    header[is_short ? 3 : 7] = descriptor_bytes;
    if (is_short) {
        header[0] = reply->length - 1;
    } else {
        store_be16(header, reply->length - 2);
        header[4] = descriptor_bytes == 16;
    }
}

scsi_outcome scsi_mode_sense(const uint8_t *cdb, const struct scsi_disk *disk,
                             struct encoder *reply)
{
    enum {
        NO_DESCRIPTOR = 0x08,
        LONG_DESCRIPTOR = 0x10
    };
    bool is_short = scsi_cdb_length(cdb[0]) == 6;
    enum page_control control = cdb[2] >> 6;
    unsigned code = cdb[2] & PAGE_CODE_MASK;
    if (control == SAVED)
        return SCSI_CANNOT_SAVE;
    if (cdb[3] != 0 && cdb[3] != ALL_SUBPAGES)
        return scsi_bad_cdb_byte(3);

    size_t header_bytes = is_short ? 4 : 8;
    scsi_reply_grow(reply, header_bytes);
    if (!(cdb[1] & NO_DESCRIPTOR))
        add_block_descriptor(disk->blocks, !is_short && cdb[1] & LONG_DESCRIPTOR, reply);
    size_t pages_at = reply->length;
    for (size_t i = 0; i < ARRAY_LENGTH(pages); i++)
        if (code == ALL_PAGES || code == pages[i][0])
            add_page(pages[i], control, disk->modes, reply);
    if (reply->length == pages_at)
        return scsi_bad_cdb_byte(2);
    finish_header(disk, is_short, pages_at - header_bytes, reply);
    return SCSI_GOOD;
}

/* True if the page is known and differs from the default only where it may. */
static bool select_page(const uint8_t *page, unsigned *modes)
{
    enum {
        SAVEABLE = 0x80
    };
    const uint8_t *defaults = NULL;
    for (size_t i = 0; i < ARRAY_LENGTH(pages); i++)
        if (pages[i][0] == (page[0] & ~SAVEABLE) && pages[i][1] == page[1])
            defaults = pages[i];
    if (!defaults)
        return false;

    for (const struct mode_bit *bit = mode_bits; bit < mode_bits + ARRAY_LENGTH(mode_bits); bit++) {
        if (bit->page != defaults[0])
            continue;
        bool flipped = (page[bit->at] ^ defaults[bit->at]) & bit->mask;
        *modes = flipped ? *modes | bit->mode : *modes & ~bit->mode;
    }
    uint8_t expected[PAGE_BYTES_MAX];
    memcpy(expected, defaults, sizeof expected);
    flip_bits(expected, *modes);
    return memcmp(page + 2, expected + 2, page[1]) == 0;
}

/* A block descriptor may come along, but cannot change the block size. */
static bool keeps_block_size(const uint8_t *descriptor, size_t length)
{
    return length == 0 ||
           ((length == 8 || length == 16) && load_be32(descriptor + length - 4) == SECTOR_BYTES);
}

scsi_outcome scsi_select_modes(const uint8_t *cdb, const uint8_t *list, size_t length,
                               unsigned *modes)
{
    enum {
        SAVE = 0x01,
        PAGE_FORMAT = 0x10
    };
    if (cdb[1] & SAVE)
        return scsi_bad_cdb_byte(1);
    if (length == 0)
        return SCSI_GOOD;

    bool is_short = scsi_cdb_length(cdb[0]) == 6;
    size_t at = is_short ? 4 : 8;
    if (length < at)
        return SCSI_BAD_PARAMETER_LENGTH;
    size_t descriptor_bytes = is_short ? list[3] : load_be16(list + 6);
    if (descriptor_bytes > length - at)
        return SCSI_BAD_PARAMETER_LENGTH;
    if (!keeps_block_size(list + at, descriptor_bytes))
        return SCSI_BAD_PARAMETER;

    unsigned selected = *modes;
    for (at += descriptor_bytes; at < length; at += page_length(list + at)) {
        if (!(cdb[1] & PAGE_FORMAT))
            return scsi_bad_cdb_byte(1);
        if (length - at < 2 || length - at < page_length(list + at))
            return SCSI_BAD_PARAMETER_LENGTH;
        if (!select_page(list + at, &selected))
            return SCSI_BAD_PARAMETER;
    }
    *modes = selected;
    return SCSI_GOOD;
}
