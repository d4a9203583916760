#include "replay/workloads.h"

#include <math.h>

#define CURSORS 100U
#define SPAN_BYTES (16 * GIB)
#define REQUEST_GAP_US 1000U

struct generator {
    struct prng prng;
    uint64_t index;
    struct cursor {
        uint64_t offset, left;
    } cursors[CURSORS];
};

static uint64_t below(struct generator *generator, uint64_t bound)
{
    return prng_below(&generator->prng, bound);
}

static bool chance(struct generator *generator, unsigned percent)
{
    return below(generator, 100) < percent;
}

/* One of `count` things, of which the first few are by far the most popular. */
static uint64_t skewed(struct generator *generator, uint64_t count)
{
    double uniform = (double)below(generator, 1U << 30) / (1U << 30);
    return (uint64_t)(pow(uniform, 4) * (double)count);
}

static struct trace_request request_at(uint64_t offset, uint64_t length, bool is_write)
{
    return (struct trace_request){.offset = offset, .length = length, .is_write = is_write};
}

/* A segment from a popular set of `bytes`, scattered over the span by the track. */
static uint64_t popular_segment(struct generator *generator, uint64_t bytes)
{
    uint64_t track = hash_u64(skewed(generator, bytes / TRACK_BYTES)) % (SPAN_BYTES / TRACK_BYTES);
    return track * TRACK_BYTES + below(generator, TRACK_SEGMENTS) * SEGMENT_BYTES;
}

/* The next piece of a run, which starts afresh at a random place after `run_bytes`. */
static struct trace_request run_on(struct generator *generator, unsigned number, uint64_t length,
                                   uint64_t run_bytes, bool is_write)
{
    struct cursor *cursor = &generator->cursors[number];
    if (cursor->left < length)
        *cursor = (struct cursor){below(generator, SPAN_BYTES / MIB) * MIB, run_bytes};
    cursor->left -= length;
    cursor->offset += length;
    return request_at(cursor->offset - length, length, is_write);
}

static struct trace_request next_oltp(struct generator *generator)
{
    if (chance(generator, 25))
        return run_on(generator, below(generator, 4), 32 * KIB, 64 * MIB, false);
    if (chance(generator, 35))
        return run_on(generator, 4, 16 * KIB, GIB, true);
    return request_at(popular_segment(generator, GIB), SEGMENT_BYTES, chance(generator, 50));
}

static struct trace_request next_scan(struct generator *generator)
{
    if (chance(generator, 50))
        return run_on(generator, 0, 128 * KIB, SPAN_BYTES, false);
    return request_at(popular_segment(generator, 512 * MIB), SEGMENT_BYTES, false);
}

static struct trace_request next_streams(struct generator *generator)
{
    return run_on(generator, generator->index % CURSORS, 32 * KIB, SPAN_BYTES, false);
}

static struct trace_request next_files(struct generator *generator)
{
    unsigned number = generator->index % 4;
    struct cursor *cursor = &generator->cursors[number];
    if (cursor->left == 0) {
        uint64_t file = hash_u64(skewed(generator, 30000));
        *cursor = (struct cursor){file % (SPAN_BYTES / TRACK_BYTES) * TRACK_BYTES,
                                  32 * KIB << (file >> 32) % 5};
    }
    return run_on(generator, number, 16 * KIB, 0, false);
}

static struct trace_request next_random_reads(struct generator *generator)
{
    uint64_t segment = hash_u64(skewed(generator, 128 * KIB)) % (SPAN_BYTES / SEGMENT_BYTES);
    return request_at(segment * SEGMENT_BYTES, SEGMENT_BYTES, false);
}

static struct trace_request next_random_writes(struct generator *generator)
{
    return request_at(below(generator, SPAN_BYTES / SEGMENT_BYTES) * SEGMENT_BYTES, SEGMENT_BYTES,
                      true);
}

static struct trace_request next_hot_writes(struct generator *generator)
{
    if (chance(generator, 25))
        return next_random_writes(generator);
    uint64_t segment = hash_u64(below(generator, 24 * MIB / SEGMENT_BYTES));
    return request_at(segment % (SPAN_BYTES / SEGMENT_BYTES) * SEGMENT_BYTES, SEGMENT_BYTES, true);
}

static struct trace_request next_mixed_writes(struct generator *generator)
{
    if (chance(generator, 20))
        return run_on(generator, below(generator, 4), 64 * KIB, GIB, true);
    return next_hot_writes(generator);
}

/* Half a minute of light load, then a second of writes at twenty-five times the pace. */
static struct trace_request next_bursts(struct generator *generator)
{
    bool in_burst = generator->index % 5500 >= 3000;
    struct trace_request request = next_random_writes(generator);
    request.is_write = in_burst || chance(generator, 30);
    request.time_us = in_burst ? 400 : 10000;
    return request;
}

static const struct workload workloads[] = {
    {"oltp", "skewed small reads and writes, table scans and a log", 400000, 16, next_oltp},
    {"scan", "skewed small reads beside one long scan", 200000, 8, next_scan},
    {"streams", "100 sequential readers", 400000, CURSORS, next_streams},
    {"files", "files of 32 to 512 KiB, each read whole", 400000, 8, next_files},
    {"random-reads", "skewed 4 KiB reads that have no neighbours", 400000, 8, next_random_reads},
    {"random-writes", "uniform 4 KiB writes", 400000, 32, next_random_writes},
    {"hot-writes", "4 KiB writes, 3 in 4 of them to a hot 24 MiB", 400000, 32, next_hot_writes},
    {"mixed-writes", "the same beside 4 sequential writers", 400000, 32, next_mixed_writes},
    {"bursts", "a light load with bursts of writes; for --timed", 300000, 64, next_bursts},
};

const struct workload *workload_at(size_t index)
{
    return index < ARRAY_LENGTH(workloads) ? &workloads[index] : NULL;
}

int workload_generate(const struct workload *workload, uint64_t requests, uint64_t seed,
                      struct trace *trace, struct error *error)
{
    struct generator generator = {.prng = {seed}};
    for (uint64_t time_us = 0; generator.index < requests; generator.index++) {
        /* A workload gives the time since the last request, if it cares. */
        struct trace_request request = workload->next(&generator);
        request.time_us = time_us += request.time_us ? request.time_us : REQUEST_GAP_US;
        int result = trace_append(trace, request, error);
        if (result)
            return result;
    }
    return 0;
}
