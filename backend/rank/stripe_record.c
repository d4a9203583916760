#include "backend/rank/stripe_record.h"

#include "base/bytes.h"
#include "base/checksum.h"

#define MAGIC 0x474f4c5049525453ULL /* "STRIPLOG" */
#define VERSION_OF_ROWS 1
#define VERSION_OF_SECTORS 2 /* only for intents */
#define SECTOR_BITS 48
#define ROW_BITS 40

enum {
    AT_MAGIC = 0,
    AT_CHECKSUM = 8,
    AT_VERSION = 12,
    AT_KIND = 14,
    AT_IDENTITY = 16,
    AT_SERIES = 24,
    AT_POSITION = 32,
    AT_RANK = 36,
    AT_ENTRY_COUNT = 40,
    AT_ENTRIES = 48,
    ENTRY_BYTES = 8,
};

_Static_assert(AT_ENTRIES + STRIPE_ENTRIES_MAX * ENTRY_BYTES == STRIPE_HEADER_BYTES,
               "the entries fill the header");

size_t stripe_record_bytes(const struct stripe_header *header)
{
    size_t bytes = STRIPE_HEADER_BYTES;
    for (uint32_t i = 0; header->kind == STRIPE_REDO && i < header->entry_count; i++)
        bytes += (size_t)__builtin_popcount(header->entries[i].blocks) * BLOCK_BYTES;
    return bytes;
}

static uint32_t checksum_of(const uint8_t *record, size_t length, uint64_t identity)
{
    return crc32c((uint32_t)identity, record + AT_VERSION, length - AT_VERSION);
}

void stripe_record_seal(uint8_t *record, const struct stripe_header *header, uint64_t identity)
{
    memset(record, 0, STRIPE_HEADER_BYTES);
    store_le64(record + AT_MAGIC, MAGIC);
    store_le16(record + AT_VERSION, header->names_sectors ? VERSION_OF_SECTORS : VERSION_OF_ROWS);
    store_le16(record + AT_KIND, header->kind);
    store_le64(record + AT_IDENTITY, identity);
    store_le64(record + AT_SERIES, header->series);
    store_le32(record + AT_POSITION, header->position);
    store_le32(record + AT_RANK, header->rank_number);
    store_le32(record + AT_ENTRY_COUNT, header->entry_count);
    for (uint32_t i = 0; i < header->entry_count; i++) {
        const struct stripe_entry *entry = &header->entries[i];
        store_le64(record + AT_ENTRIES + i * ENTRY_BYTES, entry->row |
                                                              (uint64_t)entry->member << ROW_BITS |
                                                              (uint64_t)entry->blocks << 48);
    }
    store_le32(record + AT_CHECKSUM, checksum_of(record, stripe_record_bytes(header), identity));
}

bool stripe_header_decode(const uint8_t *block, uint64_t identity, struct stripe_header *header)
{
    bool names_sectors = load_le16(block + AT_VERSION) == VERSION_OF_SECTORS &&
                         load_le16(block + AT_KIND) == STRIPE_INTENT;
    if (load_le64(block + AT_MAGIC) != MAGIC ||
        (load_le16(block + AT_VERSION) != VERSION_OF_ROWS && !names_sectors) ||
        load_le64(block + AT_IDENTITY) != identity ||
        load_le16(block + AT_KIND) >= STRIPE_KIND_COUNT ||
        load_le32(block + AT_ENTRY_COUNT) > STRIPE_ENTRIES_MAX)
        return false;
    header->kind = load_le16(block + AT_KIND);
    header->names_sectors = names_sectors;
    header->series = load_le64(block + AT_SERIES);
    header->position = load_le32(block + AT_POSITION);
    header->rank_number = load_le32(block + AT_RANK);
    header->entry_count = load_le32(block + AT_ENTRY_COUNT);
    for (uint32_t i = 0; i < header->entry_count; i++) {
        uint64_t word = load_le64(block + AT_ENTRIES + i * ENTRY_BYTES);
        struct stripe_entry *entry = &header->entries[i];
        *entry = (struct stripe_entry){.blocks = word >> 48};
        if (names_sectors) {
            entry->sector = word & ((1ULL << SECTOR_BITS) - 1);
        } else {
            entry->row = word & ((1ULL << ROW_BITS) - 1);
            entry->member = (uint8_t)(word >> ROW_BITS);
        }
    }
    return stripe_record_bytes(header) <= STRIPE_RECORD_BYTES_MAX;
}

bool stripe_record_is_intact(const uint8_t *record, size_t length, uint64_t identity)
{
    return load_le32(record + AT_CHECKSUM) == checksum_of(record, length, identity);
}
