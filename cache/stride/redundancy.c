/* Makes the parity of a stride, and gets a segment back from mirrors or parity. */
#include "base/memory.h"
#include "cache/stride/array.h"

void array_make_parity(struct stride_array *array, uint8_t *buffer)
{
    const struct stride_layout *layout = &array->layout;
    if (!layout->parities)
        return;
    uint8_t *strips[RAID_MEMBERS_MAX];
    for (unsigned i = 0; i < layout->devices; i++)
        strips[i] = buffer + (size_t)i * layout->strip_bytes;
    parity_compute(&array->code, strips, layout->strip_bytes);
}

static bool recover_from_mirror(struct stride_array *array, struct stride_place place,
                                unsigned bad_device, const struct array_judge *judge, void *data)
{
    for (unsigned copy = 0; copy < array->layout.copies; copy++) {
        unsigned device = layout_device(&array->layout, place.stride, place.strip, copy);
        if (device == bad_device)
            continue;
        AUTO_FREE struct array_batch *batch = array_batch_new(array, IO_CLIENT, 1);
        array_batch_add(batch, device, IO_READ, layout_row_offset(&array->layout, place), data,
                        SEGMENT_BYTES);
        array_batch_run(batch);
        if (!batch->ios[0].io.completion.error && judge->is_right(judge, data))
            return true;
    }
    return false;
}

/* Computes the segment of strip `wanted` from a row, using the first strips that are `usable`. */
static bool decode(const struct stride_array *array, uint8_t *row, uint32_t usable, unsigned wanted,
                   uint8_t *data)
{
    uint8_t *lanes[RAID_MEMBERS_MAX];
    uint32_t missing = 0;
    for (unsigned i = 0; i < array->layout.devices; i++) {
        lanes[i] = row + (size_t)i * SEGMENT_BYTES;
        missing |= ~usable & 1U << i;
    }
    if ((unsigned)__builtin_popcount(missing) > array->layout.parities)
        return false;
    parity_derive(&array->code, lanes, missing, wanted, data, SEGMENT_BYTES);
    return true;
}

/* Returns a bit for each other strip whose segment it could read. */
static uint32_t read_row(struct stride_array *array, struct stride_place place, uint8_t *row)
{
    const struct stride_layout *layout = &array->layout;
    AUTO_FREE struct array_batch *batch = array_batch_new(array, IO_CLIENT, layout->devices);
    struct array_io *ios[RAID_MEMBERS_MAX] = {0};
    for (unsigned i = 0; i < layout->devices; i++)
        if (i != place.strip)
            ios[i] = array_batch_add(batch, layout_device(layout, place.stride, i, 0), IO_READ,
                                     layout_row_offset(layout, place),
                                     row + (size_t)i * SEGMENT_BYTES, SEGMENT_BYTES);
    array_batch_run(batch);
    uint32_t usable = 0;
    for (unsigned i = 0; i < layout->devices; i++)
        if (ios[i] && !ios[i]->io.completion.error)
            usable |= 1U << i;
    return usable;
}

static bool recover_from_parity(struct stride_array *array, struct stride_place place,
                                const struct array_judge *judge, void *data)
{
    AUTO_FREE uint8_t *row = must_alloc_aligned((size_t)array->layout.devices * SEGMENT_BYTES);
    uint32_t usable = read_row(array, place, row);
    if (decode(array, row, usable, place.strip, data) && judge->is_right(judge, data))
        return true;
    /* With a strip to spare, a second one may be wrong without saying so. */
    for (unsigned suspect = 0; suspect < array->layout.devices; suspect++)
        if (usable >> suspect & 1 &&
            decode(array, row, usable & ~(1U << suspect), place.strip, data) &&
            judge->is_right(judge, data))
            return true;
    return false;
}

bool array_recover(struct stride_array *array, struct stride_place place, unsigned bad_device,
                   const struct array_judge *judge, void *data)
{
    bool recovered = array->layout.parities
                         ? recover_from_parity(array, place, judge, data)
                         : recover_from_mirror(array, place, bad_device, judge, data);
    if (recovered)
        counter_add(&array->members[bad_device].repaired_bytes, SEGMENT_BYTES);
    return recovered;
}
