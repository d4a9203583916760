/*
 * The stride log's summaries and ledger, and the index that a start builds from them. The input
 * flips bits in the heads of sound blocks, which then get their right checksums, so that the
 * parsers look further.
 */
#include <assert.h>
#include <stdlib.h>

#include "cache/stride/picture.h"
#include "cache/stride/policy.h"

#define SALT 1
#define PIECE_BYTES 128
#define CHECKSUM_BYTES 8
#define LEDGER_BLOCKS 4

int LLVMFuzzerTestOneInput(const uint8_t *data, size_t size);

/* The one summary serves for every stride; the tag varies its keys. */
static void restore(struct stride_policy *policy, const struct stride_layout *layout,
                    const struct ledger_entry *entry, const struct summary *summary)
{
    assert(entry->stride < layout->shape.strides);
    for (unsigned i = 0; i < summary->count && i < layout->shape.strip_slots; i++)
        if (bits_test(entry->held, i) && summary->keys[i] != SUMMARY_NO_KEY)
            stride_policy_restore(policy, entry->stride * layout->shape.strip_slots + i,
                                  summary->keys[i] ^ (entry->tag & UINT8_MAX) << 8);
}

static void load(const struct stride_layout *layout, const uint8_t *area,
                 const struct summary *summary)
{
    struct picture picture;
    if (!picture_build(&picture, area, picture_find_end(area, layout, SALT).blocks, layout, SALT))
        return;
    struct stride_policy *policy = stride_policy_create(&layout->shape, &(struct stride_rules){0});
    assert(policy);
    for (uint32_t i = 0; i < picture.count; i++) {
        struct ledger_entry entry;
        picture_get_entry(&picture, i, &entry);
        restore(policy, layout, &entry, summary);
    }
    stride_policy_settle(policy);
    assert(stride_policy_has_room(policy));
    stride_policy_destroy(policy);
    free(picture.strides);
}

/* A summary, then a ledger that lists every stride. */
static void make_sound_blocks(const struct stride_layout *layout, uint8_t *disk)
{
    const struct stride_shape *shape = &layout->shape;
    struct summary summary = {.count = (uint16_t)shape->strip_slots};
    for (unsigned i = 0; i < summary.count; i++)
        summary.keys[i] = i;
    summary_encode(&summary, SALT, disk);
    for (uint32_t position = 0; position < LEDGER_BLOCKS; position++) {
        uint8_t *block = disk + (size_t)(position + 1) * SEGMENT_BYTES;
        struct ledger_header header = {.position = position, .ends_commit = true};
        for (uint32_t stride = position; stride < shape->strides; stride += LEDGER_BLOCKS)
            ledger_put_entry(block, shape->strip_slots, header.count++,
                             &(struct ledger_entry){stride, stride + 1, {UINT64_MAX}});
        ledger_seal_block(block, SALT, &header);
    }
}

int LLVMFuzzerTestOneInput(const uint8_t *data, size_t size)
{
    struct stride_layout layout;
    if (!stride_layout_init(&layout, RAID_0, 1, 5 * MIB))
        abort();
    uint8_t *disk = calloc(1, SEGMENT_BYTES + layout.ledger_bytes);
    assert(disk);
    make_sound_blocks(&layout, disk);
    for (size_t i = 0; i < size && i / PIECE_BYTES <= LEDGER_BLOCKS; i++)
        disk[i / PIECE_BYTES * SEGMENT_BYTES + CHECKSUM_BYTES + i % PIECE_BYTES] ^= data[i];
    for (size_t i = 0; i <= LEDGER_BLOCKS; i++)
        format_sign_block(disk + i * SEGMENT_BYTES, SALT);
    struct summary summary;
    if (!summary_decode(disk, SALT, &summary))
        summary.count = 0;
    load(&layout, disk + SEGMENT_BYTES, &summary);
    free(disk);
    return 0;
}
