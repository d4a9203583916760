/* How each layer reports its figures without knowing where they go. */
#pragma once

#include <stdatomic.h>

#include "base/util.h"

enum stats_type {
    STATS_COUNTER, /* only rises */
    STATS_GAUGE,
};

struct histogram;

/*
 * A figure belongs to an object of some kind ("volume", "cache", "rank", "device") or to the one
 * "pool" or "journal", whose `object` is NULL. Names are snake_case and end in their unit.
 */
struct stats_sink {
    void (*put)(struct stats_sink *sink, enum stats_type type, const char *name, uint64_t value);
    /* Optional: also gets the histogram behind each set of latency figures. */
    void (*put_histogram)(struct stats_sink *sink, const char *prefix,
                          const struct histogram *histogram);
    const char *kind, *object;
};

static inline void stats_begin(struct stats_sink *sink, const char *kind, const char *object)
{
    sink->kind = kind;
    sink->object = object;
}

static inline void stats_counter(struct stats_sink *sink, const char *name, uint64_t value)
{
    sink->put(sink, STATS_COUNTER, name, value);
}

static inline void stats_gauge(struct stats_sink *sink, const char *name, uint64_t value)
{
    sink->put(sink, STATS_GAUGE, name, value);
}

static inline void counter_add(_Atomic uint64_t *counter, uint64_t amount)
{
    atomic_fetch_add_explicit(counter, amount, memory_order_relaxed);
}

/* Four buckets for each power of two of microseconds, up to about two minutes. */
#define HISTOGRAM_BUCKETS 104

struct histogram {
    _Atomic uint64_t counts[HISTOGRAM_BUCKETS];
};

void histogram_record(struct histogram *histogram, uint64_t duration_ns);
void histogram_merge(struct histogram *into, const struct histogram *from);
/* The upper edge of the bucket that holds that share of the samples; 0 if there are none. */
uint64_t histogram_percentile_us(const struct histogram *histogram, double share);
/* Puts the gauges PREFIX_p50_us, PREFIX_p99_us and PREFIX_p999_us. */
void stats_latency(struct stats_sink *sink, const char *prefix, const struct histogram *histogram);
