/* The commands that name blocks. */
#include "proto/scsi/internal.h"

#define PROTECT_MASK 0xe0 /* the disk has no protection information */
#define FUA_BIT 0x08

enum byte_check {
    COMPARE_NOTHING,
    COMPARE_ALL,
    COMPARE_RESERVED,
    COMPARE_ONE_BLOCK,
};

struct blocks {
    uint64_t lba, count;
    unsigned count_at;
};

static struct blocks blocks_of(const uint8_t *cdb)
{
    switch (scsi_cdb_length(cdb[0])) {
    case 6:
        return (struct blocks){load_be32(cdb) & 0x1fffff, cdb[4] ? cdb[4] : 256, 4};
    case 10:
        return (struct blocks){load_be32(cdb + 2), load_be16(cdb + 7), 7};
    case 12:
        return (struct blocks){load_be32(cdb + 2), load_be32(cdb + 6), 6};
    default:
        return (struct blocks){load_be64(cdb + 2), load_be32(cdb + 10), 10};
    }
}

static bool is_inside(struct blocks blocks, uint64_t disk_blocks)
{
    return blocks.lba <= disk_blocks && blocks.count <= disk_blocks - blocks.lba;
}

static scsi_outcome set_range(struct blocks blocks, uint64_t most_bytes,
                              const struct scsi_disk *disk, struct scsi_command *command)
{
    if (!is_inside(blocks, disk->blocks))
        return SCSI_OUT_OF_RANGE;
    if (blocks.count > most_bytes / SECTOR_BYTES)
        return scsi_bad_cdb_byte(blocks.count_at);
    command->offset = blocks.lba * SECTOR_BYTES;
    command->length = blocks.count * SECTOR_BYTES;
    return SCSI_GOOD;
}

/* For the commands in which a count of 0 means all up to the end. */
static scsi_outcome set_open_range(struct blocks blocks, uint64_t most_bytes,
                                   const struct scsi_disk *disk, struct scsi_command *command)
{
    if (blocks.lba >= disk->blocks)
        return SCSI_OUT_OF_RANGE;
    if (blocks.count == 0)
        blocks.count = disk->blocks - blocks.lba;
    return set_range(blocks, most_bytes, disk, command);
}

static enum byte_check byte_check_of(const uint8_t *cdb)
{
    return cdb[1] >> 1 & 3;
}

scsi_outcome scsi_decode_transfer(const uint8_t *cdb, const struct scsi_disk *disk,
                                  struct scsi_command *command)
{
    if (scsi_cdb_length(cdb[0]) > 6) {
        if (cdb[1] & PROTECT_MASK)
            return scsi_bad_cdb_byte(1);
        command->fua |= cdb[1] & FUA_BIT;
    }
    scsi_outcome outcome = set_range(blocks_of(cdb), SCSI_TRANSFER_BYTES_MAX, disk, command);
    if (command->action == SCSI_DO_READ)
        command->data_in_bytes = command->length;
    else
        command->data_out_bytes = command->length;
    return outcome;
}

scsi_outcome scsi_decode_verify(const uint8_t *cdb, const struct scsi_disk *disk,
                                struct scsi_command *command)
{
    enum byte_check check = byte_check_of(cdb);
    if (cdb[1] & PROTECT_MASK || check == COMPARE_RESERVED)
        return scsi_bad_cdb_byte(1);
    uint64_t most_bytes = check == COMPARE_ALL ? SCSI_TRANSFER_BYTES_MAX : UINT64_MAX;
    scsi_outcome outcome = set_range(blocks_of(cdb), most_bytes, disk, command);
    command->compares = check != COMPARE_NOTHING;
    if (command->compares && command->length)
        command->data_out_bytes = check == COMPARE_ALL ? command->length : SECTOR_BYTES;
    return outcome;
}

scsi_outcome scsi_decode_write_and_verify(const uint8_t *cdb, const struct scsi_disk *disk,
                                          struct scsi_command *command)
{
    if (byte_check_of(cdb) > COMPARE_ALL)
        return scsi_bad_cdb_byte(1);
    command->fua = true;
    command->compares = byte_check_of(cdb) == COMPARE_ALL;
    return scsi_decode_transfer(cdb, disk, command);
}

scsi_outcome scsi_decode_compare_and_write(const uint8_t *cdb, const struct scsi_disk *disk,
                                           struct scsi_command *command)
{
    if (cdb[1] & PROTECT_MASK)
        return scsi_bad_cdb_byte(1);
    struct blocks blocks = {load_be64(cdb + 2), cdb[13], 13};
    scsi_outcome outcome = set_range(blocks, SECTOR_BYTES, disk, command);
    command->fua |= cdb[1] & FUA_BIT;
    command->data_out_bytes = 2 * command->length;
    return outcome;
}

scsi_outcome scsi_decode_write_same(const uint8_t *cdb, const struct scsi_disk *disk,
                                    struct scsi_command *command)
{
    enum {
        NO_DATA = 0x01,
        UNMAP = 0x08
    };
    unsigned supported = scsi_cdb_length(cdb[0]) == 16 ? UNMAP | NO_DATA : UNMAP;
    if (cdb[1] & ~supported)
        return scsi_bad_cdb_byte(1);
    command->unmap = cdb[1] & UNMAP;
    command->data_out_bytes = cdb[1] & NO_DATA ? 0 : SECTOR_BYTES;
    return set_open_range(blocks_of(cdb), SCSI_WRITE_SAME_BYTES_MAX, disk, command);
}

scsi_outcome scsi_decode_unmap(const uint8_t *cdb, const struct scsi_disk *disk,
                               struct scsi_command *command)
{
    enum {
        ANCHOR = 0x01
    };
    (void)disk;
    (void)command;
    return cdb[1] & ANCHOR ? scsi_bad_cdb_byte(1) : SCSI_GOOD;
}

scsi_outcome scsi_decode_range(const uint8_t *cdb, const struct scsi_disk *disk,
                               struct scsi_command *command)
{
    return set_open_range(blocks_of(cdb), UINT64_MAX, disk, command);
}

scsi_outcome scsi_decode_lba_status(const uint8_t *cdb, const struct scsi_disk *disk,
                                    struct scsi_command *command)
{
    struct blocks to_the_end = {.lba = load_be64(cdb + 2)};
    return set_open_range(to_the_end, UINT64_MAX, disk, command);
}

/* The disk never stops, but an initiator that stops it counts on a flush. */
scsi_outcome scsi_decode_start_stop(const uint8_t *cdb, const struct scsi_disk *disk,
                                    struct scsi_command *command)
{
    enum {
        START = 0x01,
        EJECT = 0x02,
        NO_FLUSH = 0x04,
        POWER_CONDITION = 0xf0
    };
    (void)disk;
    bool plain = !(cdb[4] & POWER_CONDITION);
    if (plain && cdb[4] & EJECT)
        return scsi_bad_cdb_byte(4);
    if (plain && cdb[4] & START)
        command->access = SCSI_ACCESS_STATUS;
    if (cdb[4] & NO_FLUSH || (plain && cdb[4] & START))
        command->action = SCSI_DO_NOTHING;
    return SCSI_GOOD;
}

/* Neither extents nor third parties. */
scsi_outcome scsi_decode_reserve(const uint8_t *cdb, const struct scsi_disk *disk,
                                 struct scsi_command *command)
{
    (void)disk;
    (void)command;
    return cdb[1] & 0x1f ? scsi_bad_cdb_byte(1) : SCSI_GOOD;
}

scsi_outcome scsi_fit_data_out(struct scsi_command *command, uint32_t offered_bytes)
{
    if (offered_bytes == command->data_out_bytes)
        return SCSI_GOOD;
    if (command->action == SCSI_DO_WRITE_SAME || command->action == SCSI_DO_COMPARE_AND_WRITE)
        return SCSI_BAD_CDB;
    if (offered_bytes > command->data_out_bytes)
        return SCSI_GOOD;

    bool is_write = command->action == SCSI_DO_WRITE || command->action == SCSI_DO_OR ||
                    command->action == SCSI_DO_WRITE_AND_VERIFY;
    if (!is_write || offered_bytes % SECTOR_BYTES)
        return SCSI_BAD_TRANSFER_LENGTH;
    command->length = command->data_out_bytes = offered_bytes;
    return SCSI_GOOD;
}

static struct blocks unmap_blocks(const uint8_t *list, size_t index)
{
    const uint8_t *range = list + UNMAP_HEADER_BYTES + index * UNMAP_RANGE_BYTES;
    return (struct blocks){.lba = load_be64(range), .count = load_be32(range + 8)};
}

scsi_outcome scsi_check_unmap(const uint8_t *list, size_t length, uint64_t disk_blocks,
                              size_t *count)
{
    *count = 0;
    if (length == 0)
        return SCSI_GOOD;
    if (length < UNMAP_HEADER_BYTES)
        return SCSI_BAD_PARAMETER_LENGTH;

    /* SBC-3 has a last range that is cut short ignored. */
    size_t whole = min_u64(load_be16(list + 2), length - UNMAP_HEADER_BYTES) / UNMAP_RANGE_BYTES;
    for (size_t i = 0; i < whole; i++)
        if (!is_inside(unmap_blocks(list, i), disk_blocks))
            return SCSI_OUT_OF_RANGE;
    *count = whole;
    return SCSI_GOOD;
}

void scsi_unmap_range(const uint8_t *list, size_t index, uint64_t *offset, uint64_t *length)
{
    struct blocks blocks = unmap_blocks(list, index);
    *offset = blocks.lba * SECTOR_BYTES;
    *length = blocks.count * SECTOR_BYTES;
}
