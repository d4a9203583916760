#include "cache/stride/picture.h"

#include <stdlib.h>

static const uint8_t *block_at(const uint8_t *area, uint32_t position)
{
    return area + (size_t)position * SEGMENT_BYTES;
}

static bool entries_fit(const uint8_t *block, unsigned count, const struct stride_shape *shape)
{
    for (unsigned i = 0; i < count; i++) {
        struct ledger_entry entry;
        ledger_get_entry(block, shape_stride_slots(shape), i, &entry);
        if (entry.stride >= shape->strides)
            return false;
    }
    return true;
}

struct ledger_end picture_find_end(const uint8_t *area, const struct stride_layout *layout,
                                   uint64_t salt)
{
    struct ledger_end end = {0};
    uint64_t chain = 0;
    for (uint32_t position = 0; position < layout->ledger_bytes / SEGMENT_BYTES; position++) {
        const uint8_t *block = block_at(area, position);
        struct ledger_header header;
        if (!ledger_open_block(block, salt, shape_stride_slots(&layout->shape), &header))
            break;
        if (position == 0)
            chain = header.chain;
        if (header.chain != chain || header.position != position ||
            !entries_fit(block, header.count, &layout->shape))
            break;
        if (header.ends_commit)
            end = (struct ledger_end){position + 1, header.commit, header.mark};
    }
    return end;
}

static int compare_tags(const void *left, const void *right)
{
    uint64_t a = ((const struct picture_stride *)left)->tag;
    uint64_t b = ((const struct picture_stride *)right)->tag;
    return (a > b) - (a < b);
}

bool picture_build(struct picture *picture, const uint8_t *area, uint32_t blocks,
                   const struct stride_layout *layout, uint64_t salt)
{
    uint32_t stride_slots = shape_stride_slots(&layout->shape);
    struct picture_stride *strides = calloc(layout->shape.strides, sizeof *strides);
    *picture = (struct picture){area, stride_slots, strides, 0};
    if (!strides)
        return false;
    for (uint32_t position = 0; position < blocks; position++) {
        struct ledger_header header = {0};
        ledger_open_block(block_at(area, position), salt, stride_slots, &header);
        for (uint32_t i = 0; i < header.count; i++) {
            struct ledger_entry entry;
            ledger_get_entry(block_at(area, position), stride_slots, i, &entry);
            strides[entry.stride] = (struct picture_stride){entry.tag, entry.stride, position, i};
        }
    }
    for (uint32_t stride = 0; stride < layout->shape.strides; stride++)
        if (strides[stride].tag)
            strides[picture->count++] = strides[stride];
    qsort(strides, picture->count, sizeof *strides, compare_tags);
    return true;
}

void picture_get_entry(const struct picture *picture, uint32_t at, struct ledger_entry *entry)
{
    const struct picture_stride *stride = &picture->strides[at];
    ledger_get_entry(block_at(picture->area, stride->block), picture->stride_slots, stride->entry,
                     entry);
}
