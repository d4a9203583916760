/* Opens and closes a stride log, and the calls that only touch its index. */
#include "base/log.h"
#include "base/memory.h"
#include "cache/stride/log_state.h"

#define REPAIR_THREADS_MAX 8

/* The others go on without the strips that are lost, unless those are all. */
static void adjust_to_failures(struct stride_array *array)
{
    struct stride_log *log = container_of(array, struct stride_log, array);
    SCOPED_LOCK(&log->lock);
    uint32_t lost = array_lost_strips(array);
    if (lost == log->lost_strips)
        return;
    log->lost_strips = lost;
    if (lost == array_all_strips(array)) {
        log->in_service = false;
        log_error("cache %s: too few SSDs are left for the stride log; reads that miss RAM go to "
                  "the ranks until `cache set %s devices=...` gives it others",
                  array->name, array->name);
    } else {
        for (unsigned strip = 0; strip < array->layout.shape.strips; strip++)
            if (lost >> strip & 1)
                stride_policy_lose_strip(log->policy, strip);
    }
    condition_signal(&log->wake_cleaner);
    condition_broadcast(&log->progress);
}

static bool allocate(struct stride_log *log, const struct stride_rules *rules)
{
    const struct stride_layout *layout = &log->array.layout;
    const struct stride_shape *shape = &layout->shape;
    log->checksums = calloc(shape_slots(shape), sizeof *log->checksums);
    log->strides = calloc(shape->strides, sizeof *log->strides);
    log->buffer_memory = try_alloc_aligned((shape->buffers + 1) * layout_buffer_bytes(layout));
    if (!log->checksums || !log->strides || !log->buffer_memory)
        return false;
    log->buffers = must_calloc(shape->buffers, sizeof *log->buffers);
    for (uint32_t i = 0; i < shape->buffers; i++) {
        log->buffers[i].log = log;
        log->buffers[i].data = log->buffer_memory + i * layout_buffer_bytes(layout);
        list_append(&log->spare_buffers, &log->buffers[i].link);
    }
    log->policy = stride_policy_create(shape, rules);
    return log->policy;
}

static void start(struct stride_log *log, uint64_t journal_tail, bool start_empty)
{
    log->in_service = true;
    log->array.on_failure = adjust_to_failures;
    adjust_to_failures(&log->array);
    log_load(log, journal_tail, start_empty);
    log->repairers = workers_create("log-repair", REPAIR_THREADS_MAX);
    log->writer = thread_start("log-write", log_run_writer, log);
    log->cleaner = thread_start("log-clean", log_run_cleaner, log);
    log->committer = thread_start("log-commit", log_run_committer, log);
    SCOPED_LOCK(&log->lock);
    if (start_empty)
        log_commit(log);
}

struct stride_log *stride_log_open(const struct log_space *space, uint64_t journal_tail,
                                   const struct stride_log_options *options)
{
    struct stride_log *log = must_calloc(1, sizeof *log);
    mutex_init(&log->lock);
    condition_init(&log->wake_writer);
    condition_init(&log->wake_cleaner);
    condition_init(&log->wake_committer);
    condition_init(&log->progress);
    list_init(&log->spare_buffers);
    log->write_bytes_per_s = options->write_bytes_per_s;
    if (!array_init(&log->array, options->name, space, options->device_timeout_ms)) {
        if (space->count)
            log_error("cache %s: the stride log's SSDs are away or too small, so it is not used",
                      options->name);
    } else if (!allocate(log, &options->rules)) {
        log_error("cache %s: there is no memory for the stride log's index, so it is not used; "
                  "raise the memory limit or give it smaller SSDs",
                  options->name);
    } else {
        log->salt = format_salt(space->identity, options->history, &log->array.layout);
        start(log, journal_tail, options->start_empty);
    }
    return log;
}

/* Lets go of the lock meanwhile. */
static void stop_thread(struct stride_log *log, struct thread thread, bool *stop,
                        struct condition *wake)
{
    *stop = true;
    condition_signal(wake);
    mutex_unlock(&log->lock);
    thread_join(thread);
    mutex_lock(&log->lock);
}

static void stop(struct stride_log *log, bool cleanly)
{
    SCOPED_LOCK(&log->lock);
    log->stop_writer = log->stop_committer = !cleanly;
    stop_thread(log, log->cleaner, &log->stop_cleaner, &log->wake_cleaner);
    while (log->operations) /* a repair may still add to the open stride */
        condition_wait(&log->progress, &log->lock);
    if (cleanly) {
        stride_policy_seal(log->policy);
        log_wake(log);
        while (log->operations || stride_policy_has_ready(log->policy))
            condition_wait(&log->progress, &log->lock);
        log_commit(log);
    }
    stop_thread(log, log->writer, &log->stop_writer, &log->wake_writer);
    stop_thread(log, log->committer, &log->stop_committer, &log->wake_committer);
}

static void destroy(struct stride_log *log, bool cleanly)
{
    if (log->policy) {
        stop(log, cleanly);
        workers_destroy(log->repairers);
    }
    stride_policy_destroy(log->policy);
    free(log->buffers);
    free(log->buffer_memory);
    free(log->strides);
    free(log->checksums);
    condition_destroy(&log->progress);
    condition_destroy(&log->wake_committer);
    condition_destroy(&log->wake_cleaner);
    condition_destroy(&log->wake_writer);
    mutex_destroy(&log->lock);
    free(log);
}

void stride_log_close(struct stride_log *log)
{
    destroy(log, true);
}

void stride_log_abandon(struct stride_log *log)
{
    destroy(log, false);
}

void stride_log_invalidate(struct stride_log *log, uint64_t id, uint16_t mask)
{
    /* Even out of service: the devices that are left may still get a ledger. */
    if (!log->policy || !stride_policy_may_hold(log->policy, id))
        return;
    SCOPED_LOCK(&log->lock);
    stride_policy_invalidate(log->policy, id, mask);
    log_wake(log);
}

bool stride_log_is_in_service(const struct stride_log *log)
{
    return log->in_service;
}

uint16_t stride_log_lookup(struct stride_log *log, uint64_t id)
{
    if (!log->in_service || !stride_policy_may_hold(log->policy, id))
        return 0;
    SCOPED_LOCK(&log->lock);
    return stride_policy_find(log->policy, id, NULL);
}

void stride_log_drop(struct stride_log *log)
{
    if (!log->policy)
        return;
    SCOPED_LOCK(&log->lock);
    log->drops++;
    log_forget_strips(log, array_all_strips(&log->array));
    stride_policy_reset_adaptation(log->policy);
    log->drops--;
    log->wipe_ledger = true;
    log_commit(log);
}

void stride_log_set_rules(struct stride_log *log, const struct stride_rules *rules)
{
    SCOPED_LOCK(&log->lock);
    if (log->policy)
        stride_policy_set_rules(log->policy, rules);
}
