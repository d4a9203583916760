/* Admits segments to the open stride, and writes each stride once it is full. */
#include <assert.h>
#include <string.h>

#include "base/clock.h"
#include "base/memory.h"
#include "cache/stride/log_state.h"

/* How far admissions may run ahead of the write-rate cap. */
#define CAP_BURST_NS NS_PER_S
#define ROOM_PATIENCE_NS (10 * NS_PER_S)

static uint8_t *slot_in_buffer(const struct stride_log *log, const struct stride_buffer *buffer,
                               uint32_t slot)
{
    const struct stride_layout *layout = &log->array.layout;
    return buffer->data + layout_buffer_offset(layout, layout_place(layout, slot));
}

const uint8_t *log_buffered_data(const struct stride_log *log, uint32_t slot)
{
    assert_locked(&log->lock);
    const struct stride_buffer *buffer = log->strides[slot / log_stride_slots(log)].buffer;
    return buffer ? slot_in_buffer(log, buffer, slot) : NULL;
}

static struct stride_buffer *buffer_of(struct stride_log *log, uint32_t stride)
{
    struct stride_io *record = &log->strides[stride];
    if (!record->buffer) {
        struct list *link = list_pop(&log->spare_buffers);
        assert(link); /* the policy opens no more strides than there are buffers */
        record->buffer = container_of(link, struct stride_buffer, link);
        record->buffer->stride = stride;
    }
    return record->buffer;
}

void log_fill_slot(struct stride_log *log, uint32_t slot, const void *data)
{
    assert_locked(&log->lock);
    struct stride_buffer *buffer = buffer_of(log, slot / log_stride_slots(log));
    memcpy(slot_in_buffer(log, buffer, slot), data, SEGMENT_BYTES);
}

void log_charge(struct stride_log *log, unsigned segments)
{
    assert_locked(&log->lock);
    if (!log->write_bytes_per_s)
        return;
    uint64_t bytes = segments * layout_written_bytes(&log->array.layout) / log_stride_slots(log);
    log->paid_until_ns =
        max_u64(log->paid_until_ns, clock_now_ns()) + bytes * NS_PER_S / log->write_bytes_per_s;
}

static bool is_over_cap(const struct stride_log *log)
{
    return log->write_bytes_per_s && log->paid_until_ns > clock_now_ns() + CAP_BURST_NS;
}

void stride_log_set_write_rate(struct stride_log *log, uint64_t bytes_per_s)
{
    SCOPED_LOCK(&log->lock);
    if (bytes_per_s != log->write_bytes_per_s)
        log->paid_until_ns = 0;
    log->write_bytes_per_s = bytes_per_s;
}

void log_wake(struct stride_log *log)
{
    assert_locked(&log->lock);
    if (stride_policy_has_ready(log->policy))
        condition_signal(&log->wake_writer);
    if (stride_policy_wants_plan(log->policy))
        condition_signal(&log->wake_cleaner);
}

void log_end_operation(struct stride_log *log)
{
    assert(log->operations > 0);
    log->operations--;
    log_wake(log);
    condition_broadcast(&log->progress);
}

uint16_t stride_log_admit(struct stride_log *log, uint64_t id, uint16_t mask, uint16_t used,
                          const void *const pages[TRACK_SEGMENTS], enum stride_claim claim)
{
    assert(id < STRIDE_ID_LIMIT);
    if (!log->in_service)
        return 0;
    SCOPED_LOCK(&log->lock);
    if (log->drops || !log->in_service)
        return 0;
    uint16_t held = mask & stride_policy_find(log->policy, id, NULL);
    if (claim != STRIDE_CLAIM_FORCED && is_over_cap(log)) {
        log->declined_by_cap += (unsigned)__builtin_popcount(mask & ~held);
        mask = held;
    }
    uint32_t slots[TRACK_SEGMENTS];
    uint16_t placed = stride_policy_admit(log->policy, id, mask, claim, slots);
    stride_policy_note_unused(log->policy, id, placed & ~used);
    segments_for_each (segment, placed)
        log_fill_slot(log, slots[segment], pages[segment]);
    if (placed && claim != STRIDE_CLAIM_FORCED)
        log_charge(log, (unsigned)__builtin_popcount(placed));
    log_wake(log);
    return held | placed;
}

bool stride_log_wait_for_room(struct stride_log *log)
{
    uint64_t deadline_ns = clock_now_ns() + ROOM_PATIENCE_NS;
    SCOPED_LOCK(&log->lock);
    while (log->in_service && (log->drops || !stride_policy_has_room(log->policy)))
        if (!condition_wait_until(&log->progress, &log->lock, deadline_ns))
            return false;
    return log->in_service;
}

/* Checksums a strip's segments and puts the summary before them. */
static void summarize_strip(struct stride_log *log, struct stride_buffer *buffer, uint64_t tag,
                            unsigned strip, const uint64_t *keys)
{
    const struct stride_layout *layout = &log->array.layout;
    struct summary summary = {
        .tag = tag,
        .stride = buffer->stride,
        .strip = (uint16_t)strip,
        .count = (uint16_t)layout->shape.strip_slots,
    };
    uint32_t first = buffer->stride * log_stride_slots(log) + strip * summary.count;
    for (unsigned i = 0; i < summary.count; i++) {
        uint8_t *data = slot_in_buffer(log, buffer, first + i);
        summary.keys[i] = keys[i];
        if (keys[i] == SUMMARY_NO_KEY)
            memset(data, 0, SEGMENT_BYTES);
        else
            summary.checksums[i] = segment_checksum(log->salt, keys[i], data);
        log->checksums[first + i] = summary.checksums[i];
    }
    summary_encode(&summary, log->salt, buffer->data + (size_t)strip * layout->strip_bytes);
}

/* A write that failed has dropped its device, and the cleaner forgets what is lost by that. */
static void finish_write(struct completion *completion)
{
    struct stride_buffer *buffer = completion->context;
    struct stride_log *log = buffer->log;
    free(array_batch_of(completion));
    SCOPED_LOCK(&log->lock);
    stride_policy_written(log->policy, buffer->stride);
    log->strides[buffer->stride].buffer = NULL;
    /* At the front, so that buffers which no burst has needed are never touched. */
    list_insert_after(&log->spare_buffers, &buffer->link);
    log_end_operation(log);
}

static void submit_stride(struct stride_log *log, struct stride_buffer *buffer)
{
    const struct stride_layout *layout = &log->array.layout;
    struct array_batch *batch = array_batch_new(&log->array, IO_DESTAGE, layout->devices);
    for (unsigned strip = 0; strip < layout->shape.strips + layout->parities; strip++)
        for (unsigned copy = 0; copy < layout->copies; copy++)
            array_batch_add(batch, layout_device(layout, buffer->stride, strip, copy), IO_WRITE,
                            layout_offset(layout, buffer->stride),
                            buffer->data + (size_t)strip * layout->strip_bytes,
                            layout->strip_bytes);
    batch->completion = (struct completion){.done = finish_write, .context = buffer};
    array_batch_submit(batch);
}

/* Lets go of the lock meanwhile. */
static void write_stride(struct stride_log *log, uint32_t stride)
{
    const struct stride_shape *shape = &log->array.layout.shape;
    uint64_t keys[STRIDE_SLOTS_MAX] = {0};
    for (uint32_t i = 0; i < log_stride_slots(log); i++)
        if (!stride_policy_key(log->policy, stride * log_stride_slots(log) + i, &keys[i]))
            keys[i] = SUMMARY_NO_KEY;
    struct stride_buffer *buffer = buffer_of(log, stride);
    uint64_t tag = log->strides[stride].tag = ++log->last_tag;
    log->operations++;
    mutex_unlock(&log->lock);

    for (unsigned strip = 0; strip < shape->strips; strip++)
        summarize_strip(log, buffer, tag, strip, &keys[strip * shape->strip_slots]);
    array_make_parity(&log->array, buffer->data);
    submit_stride(log, buffer);
    mutex_lock(&log->lock);
}

void *log_run_writer(void *argument)
{
    struct stride_log *log = argument;
    SCOPED_LOCK(&log->lock);
    while (!log->stop_writer) {
        uint32_t stride = stride_policy_take_ready(log->policy);
        if (stride == STRIDE_NONE)
            condition_wait(&log->wake_writer, &log->lock);
        else
            write_stride(log, stride);
    }
    return NULL;
}
