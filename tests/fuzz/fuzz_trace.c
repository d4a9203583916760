/* The first byte picks the format, and the rest is a trace. Small ones are played too. */
#include <assert.h>

#include "replay/player.h"
#include "replay/reader.h"

#define PLAYED_BYTES_MAX (16 * MIB)

int LLVMFuzzerTestOneInput(const uint8_t *data, size_t size);

static void check_and_play(const struct trace *trace)
{
    uint64_t bytes = 0;
    for (size_t i = 0; i < trace->count; i++) {
        const struct trace_request *request = &trace->requests[i];
        assert(request->length && (request->offset | request->length) % SECTOR_BYTES == 0);
        assert(request->offset + request->length <= trace->span_bytes);
        bytes += request->length;
    }
    if (bytes > PLAYED_BYTES_MAX)
        return;
    struct play_setup setup = {4 * MIB, 0, 4 * MIB, GIB, .timed = true, .depth = 4};
    struct play_result result;
    struct progress progress = {0};
    struct error error;
    if (play(trace, &setup, &progress, "", &result, &error) == 0)
        assert(result.read_bytes + result.written_bytes == bytes);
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
        check_and_play(&trace);
    trace_free(&trace);
    return 0;
}
