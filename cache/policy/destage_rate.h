/*
 * How hard a rank destages.
 *
 * Data that waits is cheaper to destage: rewrites are absorbed and neighbours gather. So nothing
 * goes below a low threshold of fill, and the number in flight rises in a straight line to its
 * most at a high one. The thresholds sit as high as bursts allow.
 *
 * There is one for each rank. The caller serializes all calls on it.
 */
#pragma once

#include "base/clock.h"
#include "base/stats.h"
#include "cache/policy/variants.h"

#define DESTAGE_DEPTH_MAX 32U /* on each member */
#define DESTAGE_BATCH_GROUPS_MAX 256U
#define DESTAGE_TRICKLE_GROUPS 64U /* sequential ones in a row start a trickle */
#define DESTAGE_IDLE_NS (5 * NS_PER_S)

struct destage_view {
    uint64_t now_ns;
    uint64_t last_write_ns;               /* by any host */
    uint64_t modified_bytes, limit_bytes; /* of the whole write cache */
    unsigned sequential_run; /* write_order_sequential_run(order, DESTAGE_TRICKLE_GROUPS) */
    bool urgent;             /* a drain, or somebody waits for room */
};

enum destage_reason {
    DESTAGE_NONE,
    DESTAGE_FILL,
    DESTAGE_TRICKLE,
    DESTAGE_IDLE,
    DESTAGE_URGENT,
    DESTAGE_REASON_COUNT,
};

/*
 * Pick up to `groups` for the next batch, and write them with `depth` in flight. With DESTAGE_NONE
 * both are 0: ask again after `wait_ns`, or sooner if the fill passes `wake_bytes`.
 */
struct destage_plan {
    enum destage_reason reason;
    unsigned depth, groups;
    uint64_t wait_ns, wake_bytes;
};

struct destage_rate {
    enum destage_rate_variant variant;
    double high;           /* threshold, as a share of the limit */
    double peak;           /* of the fill since `high` last moved */
    uint64_t groups_since; /* destaged since then */
    bool backed_off;       /* for the present peak */
    uint64_t group_ns;     /* what a group has lately taken to write */
    unsigned depth;        /* last planned */
    uint64_t batches[DESTAGE_REASON_COUNT];
};

void destage_rate_init(struct destage_rate *rate, enum destage_rate_variant variant);
void destage_rate_configure(struct destage_rate *rate, enum destage_rate_variant variant);
/* Call it only while the rank has groups to pick. */
struct destage_plan destage_rate_plan(struct destage_rate *rate, const struct destage_view *view);
/* `duration_ns` is what the rank took to write and flush, without its wait for the other lane. */
void destage_rate_note_batch(struct destage_rate *rate, unsigned groups, uint64_t duration_ns);
void destage_rate_report(const struct destage_rate *rate, struct stats_sink *sink);
