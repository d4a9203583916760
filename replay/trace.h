/* A block trace, held in memory so that a sweep can play it many times. */
#pragma once

#include "base/error.h"

#define TRACE_VOLUMES_MAX 8192U
#define TRACE_VOLUME_BYTES (1024 * TIB) /* as large as the server's can be */
#define TRACE_LENGTH_MAX GIB

struct trace_request {
    uint64_t time_us;
    uint64_t offset; /* volume number * TRACE_VOLUME_BYTES + offset in it, until it is packed */
    uint32_t length;
    bool is_write;
};

/* All zeros is an empty one. */
struct trace {
    struct trace_request *requests;
    size_t count, capacity;
    uint64_t skipped;    /* trims, flushes and empty requests */
    uint64_t span_bytes; /* set by trace_pack() */
};

/* Widens the request to whole sectors. */
int trace_append(struct trace *trace, struct trace_request request, struct error *error);
/*
 * Places the regions that the trace touches side by side, in order, as a thin pool would, and makes
 * its times start at 0 and never fall. `region_bytes` is a power of two, at least a track.
 */
int trace_pack(struct trace *trace, uint64_t region_bytes, struct error *error);
void trace_free(struct trace *trace);
