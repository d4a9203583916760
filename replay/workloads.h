/* Made-up traces, each like the load on which one of the mechanisms was first measured. */
#pragma once

#include "base/random.h"
#include "replay/trace.h"

struct generator;

struct workload {
    const char *name, *help;
    uint64_t requests; /* unless told otherwise */
    unsigned depth;    /* likewise */
    struct trace_request (*next)(struct generator *generator);
};

/* The workloads in turn, then NULL. */
const struct workload *workload_at(size_t index);
/* The same seed gives the same trace. The caller frees it, even after a failure. */
int workload_generate(const struct workload *workload, uint64_t requests, uint64_t seed,
                      struct trace *trace, struct error *error);
