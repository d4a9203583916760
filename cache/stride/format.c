#include "cache/stride/format.h"

#include <assert.h>

#include "base/bytes.h"
#include "base/checksum.h"
#include "cache/stride/policy.h"

#define FORMAT_VERSION 1
#define SUMMARY_MAGIC 0x4d555353U /* "SSUM" */
#define LEDGER_MAGIC 0x47444c53U  /* "SLDG" */

/* Offsets in a block. */
enum {
    AT_CHECKSUM = 0,
    AT_MAGIC = 8,
    AT_VERSION = 12,
    AT_COUNT = 14,

    AT_TAG = 16,
    AT_STRIDE = 24,
    AT_STRIP = 28,
    AT_SUMMARY_ENTRIES = 32,

    AT_CHAIN = 16,
    AT_COMMIT = 24,
    AT_MARK = 32,
    AT_POSITION = 40,
    AT_FLAGS = 44,
    AT_LEDGER_ENTRIES = 48,
};

#define SUMMARY_ENTRY_BYTES 12
#define LEDGER_ENTRY_HEAD_BYTES 12
#define LEDGER_ENDS_COMMIT 1U

static_assert(AT_SUMMARY_ENTRIES + STRIP_SLOTS_MAX * SUMMARY_ENTRY_BYTES <= SEGMENT_BYTES,
              "a summary takes one segment");

uint64_t format_salt(uint64_t identity, uint64_t history, const struct stride_layout *layout)
{
    const uint64_t parts[] = {history,
                              layout->devices,
                              layout->copies,
                              layout->parities,
                              layout->strip_bytes,
                              layout->ledger_bytes,
                              layout->shape.strides};
    uint64_t salt = identity;
    for (size_t i = 0; i < ARRAY_LENGTH(parts); i++)
        salt = hash_u64(salt) + parts[i];
    return hash_u64(salt);
}

/*
 * Not CRC32C: a block that ends in its own CRC32C, as file systems write them, has the same CRC32C
 * in every version, so an old one would pass for the new. Nobody embeds this polynomial.
 */
uint32_t segment_checksum(uint64_t salt, uint64_t key, const void *data)
{
    return (uint32_t)hash_u64(crc64(salt, data, SEGMENT_BYTES) + hash_u64(key));
}

static uint64_t block_checksum(const uint8_t *block, uint64_t salt)
{
    return crc64(salt, block + AT_MAGIC, SEGMENT_BYTES - AT_MAGIC);
}

void format_sign_block(void *block, uint64_t salt)
{
    store_le64((uint8_t *)block + AT_CHECKSUM, block_checksum(block, salt));
}

static void seal(uint8_t *block, uint64_t salt, uint32_t magic, uint16_t count)
{
    store_le32(block + AT_MAGIC, magic);
    store_le16(block + AT_VERSION, FORMAT_VERSION);
    store_le16(block + AT_COUNT, count);
    format_sign_block(block, salt);
}

static bool is_sealed(const uint8_t *block, uint64_t salt, uint32_t magic, unsigned most_entries)
{
    return load_le32(block + AT_MAGIC) == magic &&
           load_le16(block + AT_VERSION) == FORMAT_VERSION &&
           load_le16(block + AT_COUNT) <= most_entries &&
           load_le64(block + AT_CHECKSUM) == block_checksum(block, salt);
}

void summary_encode(const struct summary *summary, uint64_t salt, void *block)
{
    uint8_t *bytes = memset(block, 0, SEGMENT_BYTES);
    store_le64(bytes + AT_TAG, summary->tag);
    store_le32(bytes + AT_STRIDE, summary->stride);
    store_le16(bytes + AT_STRIP, summary->strip);
    for (unsigned i = 0; i < summary->count; i++) {
        uint8_t *entry = bytes + AT_SUMMARY_ENTRIES + i * SUMMARY_ENTRY_BYTES;
        store_le64(entry, summary->keys[i]);
        store_le32(entry + 8, summary->checksums[i]);
    }
    seal(bytes, salt, SUMMARY_MAGIC, summary->count);
}

bool summary_decode(const void *block, uint64_t salt, struct summary *summary)
{
    const uint8_t *bytes = block;
    if (!is_sealed(bytes, salt, SUMMARY_MAGIC, STRIP_SLOTS_MAX))
        return false;
    summary->tag = load_le64(bytes + AT_TAG);
    summary->stride = load_le32(bytes + AT_STRIDE);
    summary->strip = load_le16(bytes + AT_STRIP);
    summary->count = load_le16(bytes + AT_COUNT);
    for (unsigned i = 0; i < summary->count; i++) {
        const uint8_t *entry = bytes + AT_SUMMARY_ENTRIES + i * SUMMARY_ENTRY_BYTES;
        uint64_t key = load_le64(entry);
        if (key != SUMMARY_NO_KEY && key / TRACK_SEGMENTS >= STRIDE_ID_LIMIT)
            return false;
        summary->keys[i] = key;
        summary->checksums[i] = load_le32(entry + 8);
    }
    return true;
}

static size_t ledger_entry_bytes(uint32_t stride_slots)
{
    assert(stride_slots <= STRIDE_SLOTS_MAX);
    return LEDGER_ENTRY_HEAD_BYTES + BITS_WORDS(stride_slots) * sizeof(uint64_t);
}

unsigned ledger_block_capacity(uint32_t stride_slots)
{
    return (SEGMENT_BYTES - AT_LEDGER_ENTRIES) / ledger_entry_bytes(stride_slots);
}

void ledger_put_entry(void *block, uint32_t stride_slots, unsigned at,
                      const struct ledger_entry *entry)
{
    uint8_t *to = (uint8_t *)block + AT_LEDGER_ENTRIES + at * ledger_entry_bytes(stride_slots);
    store_le32(to, entry->stride);
    store_le64(to + 4, entry->tag);
    for (size_t i = 0; i < BITS_WORDS(stride_slots); i++)
        store_le64(to + LEDGER_ENTRY_HEAD_BYTES + 8 * i, entry->held[i]);
}

void ledger_get_entry(const void *block, uint32_t stride_slots, unsigned at,
                      struct ledger_entry *entry)
{
    const uint8_t *from =
        (const uint8_t *)block + AT_LEDGER_ENTRIES + at * ledger_entry_bytes(stride_slots);
    entry->stride = load_le32(from);
    entry->tag = load_le64(from + 4);
    for (size_t i = 0; i < BITS_WORDS(stride_slots); i++)
        entry->held[i] = load_le64(from + LEDGER_ENTRY_HEAD_BYTES + 8 * i);
}

void ledger_seal_block(void *block, uint64_t salt, const struct ledger_header *header)
{
    uint8_t *bytes = block;
    store_le64(bytes + AT_CHAIN, header->chain);
    store_le64(bytes + AT_COMMIT, header->commit);
    store_le64(bytes + AT_MARK, header->mark);
    store_le32(bytes + AT_POSITION, header->position);
    store_le32(bytes + AT_FLAGS, header->ends_commit ? LEDGER_ENDS_COMMIT : 0);
    seal(bytes, salt, LEDGER_MAGIC, header->count);
}

bool ledger_open_block(const void *block, uint64_t salt, uint32_t stride_slots,
                       struct ledger_header *header)
{
    const uint8_t *bytes = block;
    if (!is_sealed(bytes, salt, LEDGER_MAGIC, ledger_block_capacity(stride_slots)))
        return false;
    *header = (struct ledger_header){
        .chain = load_le64(bytes + AT_CHAIN),
        .commit = load_le64(bytes + AT_COMMIT),
        .mark = load_le64(bytes + AT_MARK),
        .position = load_le32(bytes + AT_POSITION),
        .count = load_le16(bytes + AT_COUNT),
        .ends_commit = load_le32(bytes + AT_FLAGS) & LEDGER_ENDS_COMMIT,
    };
    return true;
}
