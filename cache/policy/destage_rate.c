#include "cache/policy/destage_rate.h"

#include <math.h>

#include "cache/policy/write_throttle.h"

#define HIGH_FIRST 0.80
#define HIGH_MIN 0.50
#define HIGH_MAX 0.88
#define LOW_DISTANCE 0.10 /* below the high threshold */
#define HIGH_STEP 0.02
#define NEARLY_FULL (WRITE_THROTTLE_PERCENT / 100.0)
#define CALM_GROUPS 1024U /* destaged with room to spare before the thresholds advance */

#define BATCH_NS (120 * NS_PER_MS)
#define IDLE_BATCH_NS (50 * NS_PER_MS)
#define BATCH_GROUPS_MIN 8U
#define GROUP_FIRST_NS (4 * NS_PER_MS)
#define RECHECK_NS (100 * NS_PER_MS)

void destage_rate_init(struct destage_rate *rate, enum destage_rate_variant variant)
{
    *rate = (struct destage_rate){.group_ns = GROUP_FIRST_NS};
    destage_rate_configure(rate, variant);
}

void destage_rate_configure(struct destage_rate *rate, enum destage_rate_variant variant)
{
    if (variant != rate->variant || rate->high == 0)
        rate->high = HIGH_FIRST;
    rate->variant = variant;
}

static double low_threshold(const struct destage_rate *rate)
{
    return rate->variant == DESTAGE_RATE_FIXED ? rate->high : rate->high - LOW_DISTANCE;
}

static void move_high(struct destage_rate *rate, double step)
{
    rate->high = fmax(fmin(rate->high + step, HIGH_MAX), HIGH_MIN);
    rate->peak = 0;
    rate->groups_since = 0;
}

/* Backs off once for each peak: under a lasting overload no threshold would help. */
static void adapt_thresholds(struct destage_rate *rate, double fill)
{
    rate->peak = fmax(rate->peak, fill);
    if (fill >= NEARLY_FULL && !rate->backed_off) {
        rate->backed_off = true;
        move_high(rate, -HIGH_STEP);
    } else if (rate->groups_since >= CALM_GROUPS) {
        move_high(rate, rate->peak + HIGH_STEP < NEARLY_FULL ? HIGH_STEP : 0);
    }
    if (fill < rate->high)
        rate->backed_off = false;
}

static struct destage_plan batch(const struct destage_rate *rate, enum destage_reason reason,
                                 unsigned depth, uint64_t duration_ns)
{
    unsigned groups =
        clamp_u64(duration_ns / rate->group_ns, BATCH_GROUPS_MIN, DESTAGE_BATCH_GROUPS_MAX);
    return (struct destage_plan){.reason = reason, .depth = depth, .groups = groups};
}

static struct destage_plan choose(const struct destage_rate *rate, const struct destage_view *view,
                                  double fill)
{
    double low = low_threshold(rate);
    if (view->urgent)
        return batch(rate, DESTAGE_URGENT, DESTAGE_DEPTH_MAX, BATCH_NS);
    if (fill >= rate->high)
        return batch(rate, DESTAGE_FILL, DESTAGE_DEPTH_MAX, BATCH_NS);
    if (fill > low) {
        double depth = ceil(DESTAGE_DEPTH_MAX * (fill - low) / (rate->high - low));
        return batch(rate, DESTAGE_FILL, (unsigned)depth, BATCH_NS);
    }
    if (view->now_ns >= view->last_write_ns + DESTAGE_IDLE_NS)
        return batch(rate, DESTAGE_IDLE, DESTAGE_DEPTH_MAX / 4, IDLE_BATCH_NS);
    if (view->sequential_run >= DESTAGE_TRICKLE_GROUPS && rate->variant != DESTAGE_RATE_FIXED)
        return (struct destage_plan){DESTAGE_TRICKLE, .depth = 1, .groups = DESTAGE_TRICKLE_GROUPS};
    return (struct destage_plan){
        .wait_ns = RECHECK_NS,
        .wake_bytes = (uint64_t)(low * (double)view->limit_bytes) + 1,
    };
}

struct destage_plan destage_rate_plan(struct destage_rate *rate, const struct destage_view *view)
{
    double fill = (double)view->modified_bytes / (double)max_u64(view->limit_bytes, 1);
    if (rate->variant == DESTAGE_RATE_ADAPTIVE)
        adapt_thresholds(rate, fill);
    struct destage_plan plan = choose(rate, view, fill);
    rate->depth = plan.depth;
    rate->batches[plan.reason]++;
    return plan;
}

void destage_rate_note_batch(struct destage_rate *rate, unsigned groups, uint64_t duration_ns)
{
    if (groups == 0)
        return;
    rate->groups_since += groups;
    rate->group_ns = max_u64((rate->group_ns + duration_ns / groups) / 2, 1);
}

void destage_rate_report(const struct destage_rate *rate, struct stats_sink *sink)
{
    stats_gauge(sink, "destage_low_percent", (uint64_t)lround(100 * low_threshold(rate)));
    stats_gauge(sink, "destage_high_percent", (uint64_t)lround(100 * rate->high));
    stats_gauge(sink, "destage_depth", rate->depth);
    stats_counter(sink, "fill_batches", rate->batches[DESTAGE_FILL]);
    stats_counter(sink, "trickle_batches", rate->batches[DESTAGE_TRICKLE]);
    stats_counter(sink, "idle_batches", rate->batches[DESTAGE_IDLE]);
    stats_counter(sink, "urgent_batches", rate->batches[DESTAGE_URGENT]);
}
