/* Where the parts of a stride log lie on its devices. Arithmetic only. */
#pragma once

#include "backend/rank/raid.h"

#define STRIP_BYTES_MIN (256 * KIB)
#define STRIP_BYTES_MAX MIB

/*
 * All that the policy knows of the layout. A slot holds one segment. Slots are numbered through
 * each data strip of a stride, and through the strides.
 */
struct stride_shape {
    uint32_t strides;
    uint32_t strips;      /* with data, in a stride */
    uint32_t strip_slots; /* a strip's segments, less the one for its summary */
    uint32_t reserve;     /* consolidation keeps this many strides free */
    uint32_t buffers;     /* this many strides may be in RAM, open or being written */
};

static inline uint32_t shape_stride_slots(const struct stride_shape *shape)
{
    return shape->strips * shape->strip_slots;
}

static inline uint32_t shape_slots(const struct stride_shape *shape)
{
    return shape->strides * shape_stride_slots(shape);
}

/* Each device has two ledger areas, then one strip of each stride. */
struct stride_layout {
    struct stride_shape shape;
    unsigned devices;
    unsigned copies;   /* of each data strip */
    unsigned parities; /* strips in a stride */
    uint32_t strip_bytes;
    uint64_t ledger_bytes; /* of one area */
};

/* False if the level cannot be made of these devices, or they are too small. */
bool stride_layout_init(struct stride_layout *layout, enum raid_level level, unsigned devices,
                        uint64_t device_bytes);

/* The device with a copy of a strip. Parity strips are numbered after the data strips. */
unsigned layout_device(const struct stride_layout *layout, uint32_t stride, unsigned strip,
                       unsigned copy);

/* Where a stride begins on each device. */
static inline uint64_t layout_offset(const struct stride_layout *layout, uint32_t stride)
{
    return 2 * layout->ledger_bytes + (uint64_t)stride * layout->strip_bytes;
}

/* A segment's place in a stride. Row 0 of a data strip is its summary. */
struct stride_place {
    uint32_t stride, strip, row;
};

static inline struct stride_place layout_place(const struct stride_layout *layout, uint32_t slot)
{
    const struct stride_shape *shape = &layout->shape;
    uint32_t strip = slot / shape->strip_slots;
    return (struct stride_place){strip / shape->strips, strip % shape->strips,
                                 slot % shape->strip_slots + 1};
}

/* Where that place lies on its device. */
static inline uint64_t layout_row_offset(const struct stride_layout *layout,
                                         struct stride_place place)
{
    return layout_offset(layout, place.stride) + (uint64_t)place.row * SEGMENT_BYTES;
}

/* The same place in a buffer that holds a stride's strips one after another. */
static inline size_t layout_buffer_offset(const struct stride_layout *layout,
                                          struct stride_place place)
{
    return (size_t)place.strip * layout->strip_bytes + (size_t)place.row * SEGMENT_BYTES;
}

static inline size_t layout_buffer_bytes(const struct stride_layout *layout)
{
    return (size_t)(layout->shape.strips + layout->parities) * layout->strip_bytes;
}

/* What one stride costs the devices together. */
static inline uint64_t layout_written_bytes(const struct stride_layout *layout)
{
    return (uint64_t)layout->devices * layout->strip_bytes;
}
