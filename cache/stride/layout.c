#include "cache/stride/layout.h"

#include "cache/stride/format.h"

#define STRIDES_MIN 16
/* Small strides are cheaper to consolidate; past this many, larger ones make a start quicker. */
#define STRIDES_PREFERRED 16384
#define STRIDE_BYTES_PREFERRED (4 * MIB)
#define SLOTS_MAX (UINT32_MAX - 1)
#define RESERVE_MIN 6
#define BUFFERS_MIN 5
#define BURST_BYTES_MAX (32 * MIB)
#define LEDGER_BYTES_MIN (128 * KIB)

static bool choose_redundancy(struct stride_layout *layout, enum raid_level level)
{
    unsigned devices = layout->devices;
    layout->copies = level == RAID_1 ? devices : level == RAID_10 ? 2 : 1;
    layout->parities = level == RAID_5 ? 1 : level == RAID_6 ? 2 : 0;
    if (devices <= layout->parities || devices > RAID_MEMBERS_MAX || devices % layout->copies)
        return false;
    layout->shape.strips = devices / layout->copies - layout->parities;
    return true;
}

static uint32_t choose_strip_bytes(unsigned strips, uint64_t device_bytes)
{
    uint64_t bytes = STRIP_BYTES_MIN;
    while (bytes < STRIP_BYTES_MAX && device_bytes / bytes > STRIDES_PREFERRED &&
           2 * bytes * strips <= STRIDE_BYTES_PREFERRED)
        bytes *= 2;
    return (uint32_t)bytes;
}

bool stride_layout_init(struct stride_layout *layout, enum raid_level level, unsigned devices,
                        uint64_t device_bytes)
{
    *layout = (struct stride_layout){.devices = devices};
    struct stride_shape *shape = &layout->shape;
    if (!choose_redundancy(layout, level))
        return false;
    layout->strip_bytes = choose_strip_bytes(shape->strips, device_bytes);
    shape->strip_slots = layout->strip_bytes / SEGMENT_BYTES - 1;

    uint32_t stride_slots = shape_stride_slots(shape);
    uint64_t strides = min_u64(device_bytes / layout->strip_bytes, SLOTS_MAX / stride_slots);
    /* With room for three pictures, starting anew costs less than the changes written since. */
    uint64_t picture_blocks = divide_up(strides, ledger_block_capacity(stride_slots));
    layout->ledger_bytes = round_up(3 * (picture_blocks + 1) * SEGMENT_BYTES,
                                    max_u64(layout->strip_bytes / 2, LEDGER_BYTES_MIN));
    if (device_bytes < layout_offset(layout, STRIDES_MIN))
        return false;
    strides = min_u64(strides, (device_bytes - layout_offset(layout, 0)) / layout->strip_bytes);

    uint64_t burst = BURST_BYTES_MAX / layout_buffer_bytes(layout);
    shape->strides = (uint32_t)strides;
    shape->reserve = (uint32_t)max_u64(min_u64(strides / 32, burst), RESERVE_MIN);
    shape->buffers = (uint32_t)max_u64(min_u64(strides / 16, burst), BUFFERS_MIN);
    return true;
}

unsigned layout_device(const struct stride_layout *layout, uint32_t stride, unsigned strip,
                       unsigned copy)
{
    /* Parity rotates, so that every device serves reads. */
    if (layout->parities)
        return (strip + stride % layout->devices) % layout->devices;
    return strip * layout->copies + copy;
}
