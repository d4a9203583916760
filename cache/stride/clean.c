/* Carries out the policy's plans: moves what the victims hold, then discards and frees them. */
#include "base/clock.h"
#include "base/memory.h"
#include "cache/stride/log_state.h"

#define FORGET_SLOTS_AT_ONCE 2048
#define PAUSE_NS (20 * NS_PER_US)

/* A mutex is not fair: without a real pause, a long job would keep the event loops out. */
static void let_others_in(struct stride_log *log)
{
    mutex_unlock(&log->lock);
    thread_sleep(PAUSE_NS);
    mutex_lock(&log->lock);
}

void log_forget_strips(struct stride_log *log, uint32_t strips)
{
    assert_locked(&log->lock);
    const struct stride_layout *layout = &log->array.layout;
    for (uint32_t slot = 0; slot < shape_slots(&layout->shape); slot++) {
        if (strips >> layout_place(layout, slot).strip & 1)
            stride_policy_forget(log->policy, slot);
        if (slot % FORGET_SLOTS_AT_ONCE == FORGET_SLOTS_AT_ONCE - 1)
            let_others_in(log);
    }
    log_wake(log);
}

/* What one victim holds, in the order of its slots. */
struct cargo {
    unsigned count;
    struct cargo_item {
        struct segment_copy copy;
        struct stride_place place;
        uint8_t *data; /* in the cleaner's buffer; NULL if it could not be read */
    } items[];
};

static void list_cargo(struct stride_log *log, uint32_t stride, struct cargo *cargo)
{
    const struct stride_layout *layout = &log->array.layout;
    cargo->count = 0;
    for (uint32_t i = 0; i < log_stride_slots(log); i++) {
        struct cargo_item *item = &cargo->items[cargo->count];
        if (!log_describe_copy(log, stride * log_stride_slots(log) + i, &item->copy))
            continue;
        item->place = layout_place(layout, item->copy.slot);
        item->data = log_cleaner_buffer(log) + layout_buffer_offset(layout, item->place);
        cargo->count++;
    }
}

/* One read for each strip, from its first valid segment to its last. Without the lock. */
static void read_cargo(struct stride_log *log, struct cargo *cargo)
{
    struct stride_array *array = &log->array;
    AUTO_FREE struct array_batch *batch =
        array_batch_new(array, IO_DESTAGE, array->layout.shape.strips);
    const struct array_io *ios[RAID_MEMBERS_MAX];
    const struct cargo_item *first = cargo->items;
    for (unsigned i = 0; i < cargo->count; i++) {
        const struct cargo_item *item = &cargo->items[i];
        if (i + 1 < cargo->count && item[1].place.strip == item->place.strip)
            continue;
        ios[item->place.strip] = array_batch_read(
            batch, first->place, item->place.row - first->place.row + 1, first->data);
        first = item + 1;
    }
    array_batch_run(batch);
    for (unsigned i = 0; i < cargo->count; i++) {
        struct cargo_item *item = &cargo->items[i];
        const struct array_io *io = ios[item->place.strip];
        if (!log_check_copy(log, &item->copy, io, item->data) &&
            !array_recover(array, item->place, io->device, &item->copy.judge, item->data))
            item->data = NULL;
    }
}

/* The index decides at the moment of the move, so an invalidation during the read wins. */
static void move_cargo(struct stride_log *log, const struct stride_plan *plan,
                       const struct cargo *cargo)
{
    unsigned moved = 0;
    for (unsigned i = 0; i < cargo->count && !log->drops; i++) {
        const struct cargo_item *item = &cargo->items[i];
        if (!item->data || !log_still_holds(log, &item->copy))
            continue;
        uint32_t slot = stride_policy_move(log->policy, plan, item->copy.slot);
        if (slot == STRIDE_NONE)
            break;
        log_fill_slot(log, slot, item->data);
        if (++moved % TRACK_SEGMENTS == 0) { /* hold the lock no longer than an admission does */
            mutex_unlock(&log->lock);
            mutex_lock(&log->lock);
        }
    }
    log_charge(log, moved);
    log_wake(log);
}

struct discard {
    struct stride_log *log;
    uint32_t stride;
};

static void finish_discard(struct completion *completion)
{
    AUTO_FREE struct discard *discard = completion->context;
    free(array_batch_of(completion));
    SCOPED_LOCK(&discard->log->lock);
    stride_policy_release(discard->log->policy, discard->stride);
    log_end_operation(discard->log);
}

/* The stride is free only once its discard has ended, so that cannot overtake the next write. */
static void free_stride(struct stride_log *log, uint32_t stride)
{
    while (log->strides[stride].readers)
        condition_wait(&log->progress, &log->lock);
    log->operations++;
    mutex_unlock(&log->lock);

    struct stride_array *array = &log->array;
    struct array_batch *batch = array_batch_new(array, IO_DESTAGE, array->layout.devices);
    for (unsigned device = 0; device < array->layout.devices; device++)
        if (!array_has_failed(array, device) &&
            device_can_discard(array->space.regions[device].device))
            array_batch_add(batch, device, IO_DISCARD, layout_offset(&array->layout, stride), NULL,
                            array->layout.strip_bytes);
    struct discard *discard = must_calloc(1, sizeof *discard);
    *discard = (struct discard){log, stride};
    batch->completion = (struct completion){.done = finish_discard, .context = discard};
    array_batch_submit(batch);
    mutex_lock(&log->lock);
}

static void carry_out(struct stride_log *log, const struct stride_plan *plan, struct cargo *cargo)
{
    for (unsigned i = 0; i < plan->victim_count && plan->target != STRIDE_NONE; i++) {
        list_cargo(log, plan->victims[i], cargo);
        mutex_unlock(&log->lock);
        read_cargo(log, cargo);
        mutex_lock(&log->lock);
        move_cargo(log, plan, cargo);
    }
    stride_policy_finish(log->policy, plan);
    for (unsigned i = 0; i < plan->victim_count; i++)
        free_stride(log, plan->victims[i]);
}

void *log_run_cleaner(void *argument)
{
    struct stride_log *log = argument;
    AUTO_FREE struct cargo *cargo =
        must_calloc(1, sizeof *cargo + log_stride_slots(log) * sizeof *cargo->items);
    SCOPED_LOCK(&log->lock);
    while (!log->stop_cleaner) {
        if (log->forgotten_strips != log->lost_strips) {
            log->forgotten_strips = log->lost_strips;
            log_forget_strips(log, log->forgotten_strips);
            continue;
        }
        struct stride_plan plan;
        enum stride_planning planning = stride_policy_plan(log->policy, &plan);
        if (planning == STRIDE_PLAN_MADE)
            carry_out(log, &plan, cargo);
        else if (planning == STRIDE_PLAN_AGAIN)
            let_others_in(log);
        else
            condition_wait(&log->wake_cleaner, &log->lock);
    }
    return NULL;
}
