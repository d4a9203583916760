/* Reads segments, checks them, and repairs or drops the bad ones. */
#include <string.h>

#include "base/memory.h"
#include "cache/stride/log_state.h"

static bool copy_is_right(const struct array_judge *judge, const void *data)
{
    const struct segment_copy *copy = container_of(judge, struct segment_copy, judge);
    return segment_checksum(copy->salt, copy->key, data) == copy->checksum;
}

bool log_describe_copy(const struct stride_log *log, uint32_t slot, struct segment_copy *copy)
{
    assert_locked(&log->lock);
    *copy = (struct segment_copy){
        .judge.is_right = copy_is_right,
        .salt = log->salt,
        .slot = slot,
        .checksum = log->checksums[slot],
    };
    return stride_policy_key(log->policy, slot, &copy->key);
}

bool log_check_copy(struct stride_log *log, const struct segment_copy *copy,
                    const struct array_io *io, const void *data)
{
    if (io->io.completion.error)
        return false;
    if (copy_is_right(&copy->judge, data))
        return true;
    array_note_bad_checksum(&log->array, io->device);
    return false;
}

bool log_still_holds(const struct stride_log *log, const struct segment_copy *copy)
{
    assert_locked(&log->lock);
    uint64_t key;
    return stride_policy_key(log->policy, copy->slot, &key);
}

/* The part of a read that needs the SSDs. Each of its segments pins its stride. */
struct reading {
    struct job job;
    struct stride_log *log;
    struct stride_read *read;
    struct array_batch *batch;
    uint16_t stored, bad;
    struct segment_copy copies[TRACK_SEGMENTS];
    const struct array_io *ios[TRACK_SEGMENTS];
};

static uint8_t *segment_of(const struct stride_read *read, unsigned segment)
{
    return (uint8_t *)read->data + (size_t)segment * SEGMENT_BYTES;
}

static struct stride_io *stride_of(struct stride_log *log, uint32_t slot)
{
    return &log->strides[slot / log_stride_slots(log)];
}

static void answer(struct stride_log *log, struct stride_read *read, int error)
{
    if (error == -EIO)
        counter_add(&log->failed_reads, 1);
    if (!error)
        counter_add(&log->read_bytes, (uint64_t)__builtin_popcount(read->mask) * SEGMENT_BYTES);
    completion_finish(&read->completion, error);
}

static void drop_copies(struct reading *reading, uint16_t mask)
{
    struct stride_log *log = reading->log;
    SCOPED_LOCK(&log->lock);
    segments_for_each (segment, mask)
        stride_policy_forget(log->policy, reading->copies[segment].slot);
}

static void finish_reading(struct reading *reading)
{
    struct stride_log *log = reading->log;
    if (reading->bad)
        drop_copies(reading, reading->bad);
    answer(log, reading->read, reading->bad ? -EIO : 0);

    mutex_lock(&log->lock);
    segments_for_each (segment, reading->stored)
        stride_of(log, reading->copies[segment].slot)->readers--;
    log_end_operation(log);
    mutex_unlock(&log->lock);
    free(reading->batch);
    free(reading);
}

/* Strips are only ever written whole, so a repaired segment moves to the open stride. */
static void relocate(struct stride_log *log, const struct segment_copy *copy, const void *data)
{
    SCOPED_LOCK(&log->lock);
    if (log->drops || !log->in_service || !log_still_holds(log, copy))
        return;
    uint32_t slot = stride_policy_relocate(log->policy, copy->slot);
    if (slot == STRIDE_NONE)
        return;
    log_fill_slot(log, slot, data);
    log_charge(log, 1);
}

static void repair(struct job *job)
{
    struct reading *reading = container_of(job, struct reading, job);
    struct stride_array *array = &reading->log->array;
    segments_for_each (segment, reading->bad) {
        const struct segment_copy *copy = &reading->copies[segment];
        unsigned device = reading->ios[segment]->device;
        uint8_t *data = segment_of(reading->read, segment);
        if (!array_recover(array, layout_place(&array->layout, copy->slot), device, &copy->judge,
                           data))
            continue;
        reading->bad &= ~(1U << segment);
        /* Its new place would be as likely to lie on the failed device as the old. */
        if (!array_has_failed(array, device))
            relocate(reading->log, copy, data);
    }
    finish_reading(reading);
}

static void check_reading(struct completion *completion)
{
    struct reading *reading = completion->context;
    struct stride_log *log = reading->log;
    segments_for_each (segment, reading->stored)
        if (!log_check_copy(log, &reading->copies[segment], reading->ios[segment],
                            segment_of(reading->read, segment)))
            reading->bad |= 1U << segment;
    if (reading->bad && array_is_redundant(&log->array))
        workers_post(log->repairers, &reading->job, repair);
    else
        finish_reading(reading);
}

/* How many segments from `first` on lie side by side in one strip. */
static unsigned run_length(const struct reading *reading, unsigned first)
{
    uint32_t strip_slots = reading->log->array.layout.shape.strip_slots;
    uint32_t slot = reading->copies[first].slot;
    unsigned length = 1;
    while (reading->stored >> (first + length) & 1 &&
           reading->copies[first + length].slot == slot + length && (slot + length) % strip_slots)
        length++;
    return length;
}

static void submit_reading(struct reading *reading)
{
    struct stride_array *array = &reading->log->array;
    reading->batch =
        array_batch_new(array, reading->read->class, (unsigned)__builtin_popcount(reading->stored));
    segments_for_each (first, reading->stored) {
        if (reading->ios[first])
            continue;
        unsigned length = run_length(reading, first);
        struct stride_place place = layout_place(&array->layout, reading->copies[first].slot);
        const struct array_io *io =
            array_batch_read(reading->batch, place, length, segment_of(reading->read, first));
        for (unsigned i = 0; i < length; i++)
            reading->ios[first + i] = io;
    }
    reading->batch->completion = (struct completion){.done = check_reading, .context = reading};
    array_batch_submit(reading->batch);
}

/* Copies what is still in RAM and pins the rest. False if the log lacks a segment. */
static bool plan_reading(struct reading *reading)
{
    struct stride_log *log = reading->log;
    const struct stride_read *read = reading->read;
    SCOPED_LOCK(&log->lock);
    uint32_t slots[TRACK_SEGMENTS];
    if (!log->in_service || read->mask & ~stride_policy_find(log->policy, read->id, slots))
        return false;
    if (read->class == IO_CLIENT || read->class == IO_PRESTAGE)
        stride_policy_hit(log->policy, read->id);
    segments_for_each (segment, read->mask) {
        const uint8_t *buffered = log_buffered_data(log, slots[segment]);
        if (buffered) {
            memcpy(segment_of(read, segment), buffered, SEGMENT_BYTES);
        } else {
            log_describe_copy(log, slots[segment], &reading->copies[segment]);
            stride_of(log, slots[segment])->readers++;
            reading->stored |= 1U << segment;
        }
    }
    if (reading->stored)
        log->operations++;
    return true;
}

void stride_log_read(struct stride_log *log, struct stride_read *read)
{
    struct reading *reading = must_calloc(1, sizeof *reading);
    reading->log = log;
    reading->read = read;
    bool held = plan_reading(reading);
    if (reading->stored) {
        submit_reading(reading);
        return;
    }
    free(reading);
    answer(log, read, held ? 0 : -ENOENT);
}
