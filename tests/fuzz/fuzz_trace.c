/* The first byte picks the format, and the rest is a trace. */
#include <assert.h>

#include "replay/reader.h"

int LLVMFuzzerTestOneInput(const uint8_t *data, size_t size);

static void check(const struct trace *trace)
{
    for (size_t i = 0; i < trace->count; i++) {
        const struct trace_request *request = &trace->requests[i];
        assert(request->length && (request->offset | request->length) % SECTOR_BYTES == 0);
        assert(request->offset + request->length <= trace->span_bytes);
    }
}

int LLVMFuzzerTestOneInput(const uint8_t *data, size_t size)
{
    if (size == 0)
        return 0;
    struct trace trace = {0};
    struct trace_reader reader;
    struct error error;
    trace_reader_init(&reader, &trace, data[0] % FORMAT_COUNT, UINT64_MAX);
    if (trace_reader_feed(&reader, data + 1, size - 1, &error) == 0 &&
        trace_reader_finish(&reader, &error) == 0 && trace_pack(&trace, MIB, &error) == 0)
        check(&trace);
    trace_free(&trace);
    return 0;
}
