/* Keeps a set number of requests in flight on each connection, and times them. */
#pragma once

#include "base/util.h"

#define LOAD_BLOCK_BYTES_MAX (32 * MIB)

struct workload {
    const char *export; /* a '#' at its end stands for the connection's number */
    uint64_t port, tls, connections, depth;
    uint64_t block_bytes, span_bytes, write_percent;
    uint64_t fua, flush_every, sequential;
    uint64_t once;  /* each connection goes through the span one time, whatever it takes */
    uint64_t zeros; /* writes allocate zeros, which changes the maps and moves no data */
    uint64_t count; /* requests on each connection, in place of a duration */
    uint64_t duration_ms, seed;
    uint64_t hold_ms;    /* the connections stay open and idle for so long afterwards */
    uint64_t server_pid; /* whose CPU time to measure */
};

/* 32 buckets for each power of two of nanoseconds. */
#define LATENCY_BUCKETS (64 * 32)

struct measurement {
    uint64_t requests, elapsed_ns, server_cpu_ns;
    uint64_t latencies[LATENCY_BUCKETS];
};

/* Exits if a request fails. */
void load_run(const struct workload *workload, struct measurement *measurement);
double measurement_percentile_us(const struct measurement *measurement, double share);
