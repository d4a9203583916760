#include "base/stats.h"

#include <stdio.h>

#include "base/clock.h"

static unsigned bucket_of(uint64_t duration_us)
{
    if (duration_us < 4)
        return (unsigned)duration_us;
    unsigned power = 63U - (unsigned)__builtin_clzll(duration_us);
    return (unsigned)min_u64(4 * (power - 1) + (duration_us >> (power - 2) & 3),
                             HISTOGRAM_BUCKETS - 1);
}

static uint64_t upper_edge_us(unsigned bucket)
{
    return bucket < 4 ? bucket + 1 : (uint64_t)(5 + bucket % 4) << (bucket / 4 - 1);
}

void histogram_record(struct histogram *histogram, uint64_t duration_ns)
{
    counter_add(&histogram->counts[bucket_of(duration_ns / NS_PER_US)], 1);
}

void histogram_merge(struct histogram *into, const struct histogram *from)
{
    for (unsigned i = 0; i < HISTOGRAM_BUCKETS; i++)
        counter_add(&into->counts[i], from->counts[i]);
}

uint64_t histogram_percentile_us(const struct histogram *histogram, double share)
{
    uint64_t total = 0, seen = 0;
    for (unsigned i = 0; i < HISTOGRAM_BUCKETS; i++)
        total += histogram->counts[i];
    for (unsigned i = 0; total && i < HISTOGRAM_BUCKETS; i++) {
        seen += histogram->counts[i];
        if ((double)seen >= share * (double)total)
            return upper_edge_us(i);
    }
    return 0;
}

void stats_latency(struct stats_sink *sink, const char *prefix, const struct histogram *histogram)
{
    static const struct {
        const char *name;
        double share;
    } percentiles[] = {{"p50", 0.5}, {"p99", 0.99}, {"p999", 0.999}};

    for (size_t i = 0; i < ARRAY_LENGTH(percentiles); i++) {
        char name[96];
        snprintf(name, sizeof name, "%s_%s_us", prefix, percentiles[i].name);
        stats_gauge(sink, name, histogram_percentile_us(histogram, percentiles[i].share));
    }
    if (sink->put_histogram)
        sink->put_histogram(sink, prefix, histogram);
}
