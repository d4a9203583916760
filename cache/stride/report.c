/* A stride log's status and figures. */
#include <string.h>

#include "cache/stride/log_state.h"

static size_t index_bytes(const struct stride_log *log)
{
    const struct stride_shape *shape = &log->array.layout.shape;
    return stride_policy_memory_bytes(log->policy) + shape_slots(shape) * sizeof *log->checksums +
           shape->strides * sizeof *log->strides;
}

static void describe_device(const struct stride_array *array, unsigned device,
                            struct member_status *status)
{
    memcpy(status->path, array->space.paths[device], sizeof status->path);
    struct device *open = array->space.regions[device].device;
    bool failed = array_has_failed(array, device) || device_is_broken(open);
    status->state = failed ? MEMBER_FAILED : MEMBER_OK;
    status->health = device_get_health(open);
    status->size_bytes = array->space.regions[device].length;
    status->read_errors = array->members[device].read_errors;
    status->repaired_bytes = array->members[device].repaired_bytes;
}

void stride_log_get_status(struct stride_log *log, struct stride_log_status *status)
{
    const struct stride_array *array = &log->array;
    *status = (struct stride_log_status){
        .level = array->space.level,
        .in_service = log->in_service,
        .errors = array->io_errors + array->checksum_failures,
        .device_count = array->space.count,
    };
    for (unsigned device = 0; device < array->space.count; device++)
        describe_device(array, device, &status->devices[device]);
    if (!log->policy)
        return;
    const struct stride_shape *shape = &array->layout.shape;
    status->index_bytes = index_bytes(log);
    status->buffer_bytes = (shape->buffers + 1) * layout_buffer_bytes(&array->layout);
    SCOPED_LOCK(&log->lock);
    uint64_t strips = shape->strips - (uint32_t)__builtin_popcount(log->lost_strips);
    status->size_bytes = strips * shape->strides * shape->strip_slots * SEGMENT_BYTES;
    status->used_bytes =
        min_u64(stride_policy_counts(log->policy)->held * SEGMENT_BYTES, status->size_bytes);
}

static void report_contents(const struct stride_counts *counts, struct stats_sink *sink)
{
    stats_gauge(sink, "log_valid_bytes", counts->valid * SEGMENT_BYTES);
    stats_gauge(sink, "log_demotion_ready_bytes", counts->ready * SEGMENT_BYTES);
    stats_gauge(sink, "log_demotion_complete_bytes",
                (counts->held - counts->ready) * SEGMENT_BYTES);
    stats_gauge(sink, "log_free_strides", counts->free_strides);
    stats_counter(sink, "log_admitted_bytes", counts->admitted * SEGMENT_BYTES);
    stats_counter(sink, "log_already_held_bytes", counts->already_held * SEGMENT_BYTES);
    stats_counter(sink, "log_declined_one_time_bytes", counts->declined_one_time * SEGMENT_BYTES);
    stats_counter(sink, "log_declined_no_room_bytes", counts->declined_no_room * SEGMENT_BYTES);
    stats_counter(sink, "log_invalidated_bytes", counts->invalidated * SEGMENT_BYTES);
    stats_counter(sink, "log_demoted_bytes", counts->demoted * SEGMENT_BYTES);
    stats_counter(sink, "log_spared_bytes", counts->spared * SEGMENT_BYTES);
    stats_counter(sink, "log_revived_bytes", counts->revived * SEGMENT_BYTES);
    stats_counter(sink, "log_moved_bytes", counts->moved * SEGMENT_BYTES);
    stats_counter(sink, "log_written_strides", counts->written_strides);
    stats_counter(sink, "log_merged_strides", counts->merged_strides);
    stats_counter(sink, "log_freed_strides", counts->freed_strides);
}

static void report_devices(const struct stride_log *log, const struct stride_log_status *status,
                           struct stats_sink *sink)
{
    uint64_t repaired_bytes = 0, failed_devices = 0;
    for (unsigned device = 0; device < status->device_count; device++) {
        repaired_bytes += status->devices[device].repaired_bytes;
        failed_devices += status->devices[device].state == MEMBER_FAILED;
    }
    stats_counter(sink, "log_written_bytes", log->array.written_bytes);
    stats_counter(sink, "log_discarded_bytes", log->array.discarded_bytes);
    stats_counter(sink, "log_read_bytes", log->read_bytes);
    stats_counter(sink, "log_failed_reads", log->failed_reads);
    stats_counter(sink, "log_io_errors", log->array.io_errors);
    stats_counter(sink, "log_checksum_failures", log->array.checksum_failures);
    stats_counter(sink, "log_repaired_bytes", repaired_bytes);
    stats_counter(sink, "log_ledger_commits", log->ledger_commits);
    stats_gauge(sink, "log_failed_devices", failed_devices);
}

void stride_log_report(struct stride_log *log, struct stats_sink *sink)
{
    struct stride_log_status status;
    stride_log_get_status(log, &status);
    mutex_lock(&log->lock);
    struct stride_counts counts =
        log->policy ? *stride_policy_counts(log->policy) : (struct stride_counts){0};
    bool admits_strangers = log->in_service && stride_policy_admits_strangers(log->policy);
    uint64_t declined_by_cap = log->declined_by_cap, late_syncs = log->late_syncs;
    mutex_unlock(&log->lock);

    stats_gauge(sink, "log_size_bytes", status.size_bytes);
    stats_gauge(sink, "log_used_bytes", status.used_bytes);
    stats_gauge(sink, "log_index_bytes", status.index_bytes);
    stats_gauge(sink, "log_buffer_bytes", status.buffer_bytes);
    stats_gauge(sink, "log_admits_strangers", admits_strangers);
    report_contents(&counts, sink);
    stats_counter(sink, "log_declined_by_cap_bytes", declined_by_cap * SEGMENT_BYTES);
    stats_counter(sink, "log_no_demotion_bytes",
                  (counts.declined_one_time + counts.declined_no_room + declined_by_cap) *
                      SEGMENT_BYTES);
    report_devices(log, &status, sink);
    stats_counter(sink, "log_late_syncs", late_syncs);
}
