#include "cache/stride/array.h"

#include <assert.h>
#include <stdio.h>
#include <string.h>

#include "base/log.h"
#include "base/memory.h"
#include "base/thread.h"

/* A bad spot fails a few reads; this many with none between them is a dead device. */
#define READ_ERRORS_IN_A_ROW_MAX 64

bool array_init(struct stride_array *array, const char *name, const struct log_space *space,
                unsigned timeout_ms)
{
    snprintf(array->name, sizeof array->name, "%s", name);
    array->space = *space;
    uint64_t device_bytes = 0;
    for (unsigned i = 0; i < space->count; i++) {
        const struct device_region *region = &space->regions[i];
        if (region->length && (!device_bytes || region->length < device_bytes))
            device_bytes = region->length;
        if (!region->device || !region->length)
            array->failed |= 1U << i;
        else if (timeout_ms)
            device_set_timeout(region->device, timeout_ms);
    }
    struct stride_layout *layout = &array->layout;
    if (!stride_layout_init(layout, space->level, space->count, device_bytes))
        return false;
    if (layout->parities)
        parity_init(&array->code, layout->shape.strips, layout->parities);
    return true;
}

uint32_t array_lost_strips(const struct stride_array *array)
{
    const struct stride_layout *layout = &array->layout;
    uint32_t failed = atomic_load(&array->failed);
    if (layout->parities)
        return (unsigned)__builtin_popcount(failed) > layout->parities ? array_all_strips(array)
                                                                       : 0;
    uint32_t lost = array_all_strips(array);
    for (unsigned strip = 0; strip < layout->shape.strips; strip++)
        for (unsigned copy = 0; copy < layout->copies; copy++)
            if (!(failed >> layout_device(layout, 0, strip, copy) & 1))
                lost &= ~(1U << strip);
    return lost;
}

void array_note_bad_checksum(struct stride_array *array, unsigned device)
{
    counter_add(&array->checksum_failures, 1);
    counter_add(&array->members[device].read_errors, 1);
    log_limited(LOG_LEVEL_WARNING,
                "cache %s: a segment on %s failed its checksum; no data is lost. A few are normal "
                "after a power cut; if they go on, replace the SSD",
                array->name, array->space.paths[device]);
}

static void drop_device(struct stride_array *array, unsigned device, int error)
{
    if (atomic_fetch_or(&array->failed, 1U << device) >> device & 1)
        return;
    log_error("cache %s: the stride log no longer uses %s (%s); no data is lost. Replace it with "
              "`cache set %s devices=...`",
              array->name, array->space.paths[device], strerror(-error), array->name);
    array->on_failure(array);
}

static void note_result(struct stride_array *array, const struct array_io *io)
{
    struct array_member *member = &array->members[io->device];
    enum io_kind kind = io->io.kind;
    int error = io->io.completion.error;
    if (!error) {
        if (kind == IO_WRITE)
            counter_add(&array->written_bytes, io->io.length);
        else if (kind == IO_DISCARD)
            counter_add(&array->discarded_bytes, io->io.length);
        else if (kind == IO_READ && member->errors_in_a_row)
            member->errors_in_a_row = 0;
        return;
    }
    const struct device *device = array->space.regions[io->device].device;
    bool is_broken = !device || device_is_broken(device);
    if (kind == IO_DISCARD && !is_broken) /* only a hint */
        return;
    counter_add(&array->io_errors, 1);
    if (kind == IO_READ)
        counter_add(&member->read_errors, 1);
    if (kind != IO_READ || is_broken || ++member->errors_in_a_row >= READ_ERRORS_IN_A_ROW_MAX)
        drop_device(array, io->device, error);
}

struct array_batch *array_batch_new(struct stride_array *array, enum io_class class,
                                    unsigned capacity)
{
    struct array_batch *batch = must_calloc(1, sizeof *batch + capacity * sizeof *batch->ios);
    batch->array = array;
    batch->class = class;
    batch->capacity = capacity;
    return batch;
}

static void count_down(struct array_batch *batch)
{
    if (atomic_fetch_sub(&batch->pending, 1) == 1)
        completion_finish(&batch->completion, 0);
}

static void finish_io(struct completion *completion)
{
    struct array_batch *batch = completion->context;
    note_result(batch->array, container_of(completion, struct array_io, io.completion));
    count_down(batch);
}

struct array_io *array_batch_add(struct array_batch *batch, unsigned device, enum io_kind kind,
                                 uint64_t offset, void *data, size_t length)
{
    assert(batch->count < batch->capacity);
    struct array_io *io = &batch->ios[batch->count++];
    io->device = device;
    io->io = (struct device_io){
        .kind = kind,
        .class = batch->class,
        .offset = length ? batch->array->space.regions[device].offset + offset : 0,
        .length = length,
        .data = data,
        .completion = {.done = finish_io, .context = batch},
    };
    return io;
}

static unsigned choose_copy(const struct stride_array *array, struct stride_place place)
{
    const struct stride_layout *layout = &array->layout;
    unsigned best = layout_device(layout, place.stride, place.strip, 0), best_load = UINT32_MAX;
    if (layout->copies == 1)
        return best;
    for (unsigned i = 0; i < layout->copies; i++) {
        /* Starting with the stride's own copy spreads the reads over idle mirrors. */
        unsigned copy = (place.stride + i) % layout->copies;
        unsigned device = layout_device(layout, place.stride, place.strip, copy);
        if (array_has_failed(array, device))
            continue;
        unsigned load = device_load(array->space.regions[device].device);
        if (load < best_load) {
            best = device;
            best_load = load;
        }
    }
    return best;
}

struct array_io *array_batch_read(struct array_batch *batch, struct stride_place place,
                                  unsigned segments, void *data)
{
    return array_batch_add(batch, choose_copy(batch->array, place), IO_READ,
                           layout_row_offset(&batch->array->layout, place), data,
                           (size_t)segments * SEGMENT_BYTES);
}

void array_batch_submit(struct array_batch *batch)
{
    batch->pending = 1;
    for (unsigned i = 0; i < batch->count; i++) {
        struct array_io *io = &batch->ios[i];
        if (array_has_failed(batch->array, io->device)) {
            io->io.completion.error = -ENODEV;
            continue;
        }
        batch->pending++;
        device_submit(batch->array->space.regions[io->device].device, &io->io);
    }
    count_down(batch);
}

void array_batch_run(struct array_batch *batch)
{
    struct latch latch;
    latch_init(&latch);
    latch_expect(&latch, &batch->completion);
    array_batch_submit(batch);
    latch_finish(&latch);
}
