/*
 * The stride log's summaries and ledger, and the index that a start builds from them. The input is
 * cut into short blocks, each padded and given its right checksum so that the parsers look further.
 */
#include <assert.h>
#include <stdlib.h>
#include <string.h>

#include "cache/stride/picture.h"
#include "cache/stride/policy.h"

#define SALT 1
#define PIECE_BYTES 128
#define CHECKSUM_BYTES 8

int LLVMFuzzerTestOneInput(const uint8_t *data, size_t size);

static void restore(struct stride_policy *policy, const struct stride_layout *layout,
                    const struct ledger_entry *entry, const struct summary *summary)
{
    assert(entry->stride < layout->shape.strides);
    for (unsigned i = 0; i < summary->count && i < layout->shape.strip_slots; i++)
        if (bits_test(entry->held, i) && summary->keys[i] != SUMMARY_NO_KEY)
            stride_policy_restore(policy, entry->stride * layout->shape.strip_slots + i,
                                  summary->keys[i]);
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

int LLVMFuzzerTestOneInput(const uint8_t *data, size_t size)
{
    struct stride_layout layout;
    if (!stride_layout_init(&layout, RAID_0, 1, 5 * MIB))
        abort();
    /* A summary, then a ledger area. */
    size_t blocks = 1 + layout.ledger_bytes / SEGMENT_BYTES;
    uint8_t *disk = calloc(blocks, SEGMENT_BYTES);
    assert(disk);
    for (size_t i = 0; i < blocks && i * PIECE_BYTES < size; i++) {
        memcpy(disk + i * SEGMENT_BYTES + CHECKSUM_BYTES, data + i * PIECE_BYTES,
               min_u64(PIECE_BYTES, size - i * PIECE_BYTES));
        format_sign_block(disk + i * SEGMENT_BYTES, SALT);
    }
    struct summary summary;
    if (!summary_decode(disk, SALT, &summary))
        summary.count = 0;
    load(&layout, disk + SEGMENT_BYTES, &summary);
    free(disk);
    return 0;
}
