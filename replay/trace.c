#include "replay/trace.h"

#include <stdlib.h>

static int no_memory(const struct trace *trace, struct error *error)
{
    return error_set(error, ENOMEM, "no memory for %zu requests; play fewer with --limit",
                     trace->count);
}

int trace_append(struct trace *trace, struct trace_request request, struct error *error)
{
    if (trace->count == trace->capacity) {
        size_t capacity = max_u64(2 * trace->capacity, 1024);
        struct trace_request *grown = reallocarray(trace->requests, capacity, sizeof *grown);
        if (!grown)
            return no_memory(trace, error);
        trace->requests = grown;
        trace->capacity = capacity;
    }
    request.length = round_up(request.offset % SECTOR_BYTES + request.length, SECTOR_BYTES);
    request.offset = round_down(request.offset, SECTOR_BYTES);
    trace->requests[trace->count++] = request;
    return 0;
}

static int compare_offsets(const void *a, const void *b)
{
    uint64_t first = (*(const struct trace_request *const *)a)->offset;
    uint64_t second = (*(const struct trace_request *const *)b)->offset;
    return (first > second) - (first < second);
}

static void order_times(struct trace *trace)
{
    uint64_t start_us = trace->count ? trace->requests[0].time_us : 0, latest_us = start_us;
    for (size_t i = 0; i < trace->count; i++) {
        latest_us = max_u64(latest_us, trace->requests[i].time_us);
        trace->requests[i].time_us = latest_us - start_us;
    }
}

int trace_pack(struct trace *trace, uint64_t region_bytes, struct error *error)
{
    struct trace_request **sorted = calloc(trace->count + 1, sizeof *sorted);
    if (!sorted)
        return no_memory(trace, error);
    for (size_t i = 0; i < trace->count; i++)
        sorted[i] = &trace->requests[i];
    qsort(sorted, trace->count, sizeof *sorted, compare_offsets);

    uint64_t touched_end = 0, left_out = 0;
    for (size_t i = 0; i < trace->count; i++) {
        struct trace_request *request = sorted[i];
        left_out += max_u64(round_down(request->offset, region_bytes), touched_end) - touched_end;
        touched_end =
            max_u64(touched_end, round_up(request->offset + request->length, region_bytes));
        request->offset -= left_out;
    }
    trace->span_bytes = touched_end - left_out;
    free(sorted);
    order_times(trace);
    return 0;
}

void trace_free(struct trace *trace)
{
    free(trace->requests);
    *trace = (struct trace){0};
}
