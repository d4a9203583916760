/*
 * Which write group of a rank is destaged next (WOW and STOW).
 *
 * Groups wait in a circle, sorted by position, and a pointer moves over them in one direction so
 * that seeks stay short. A group that was written again since the pointer last came by is passed
 * over once, as it is likely to be written yet again. STOW keeps sequential groups in a second
 * circle, and adapts the share that each circle gets.
 *
 * The caller serializes all calls on one `struct write_order`, and finds a unit's group itself.
 */
#pragma once

#include "base/list.h"
#include "base/stats.h"
#include "cache/policy/tree.h"
#include "cache/policy/variants.h"

struct write_node {
    struct tree_node place; /* its key is the unit's number */
    struct list age;
    uint8_t queue;
    bool recent;
    bool sequential; /* its last write was */
    bool picked;     /* being destaged, and meanwhile in no queue */
};

enum write_queue_kind {
    QUEUE_RANDOM, /* the only one in use, except with STOW */
    QUEUE_SEQUENTIAL,
    QUEUE_KIND_COUNT,
};

struct write_circle {
    struct tree groups;
    uint64_t count;
    uint64_t pointer;           /* the next unit to look at */
    uint64_t count_when_chosen; /* `count` when STOW last chose between the queues */
    uint64_t writes;            /* lately */
};

struct write_order {
    enum write_order_variant variant;
    unsigned members;
    struct write_circle queues[QUEUE_KIND_COUNT];
    struct list by_age; /* least recently written first */

    enum write_queue_kind current;
    uint64_t turn_left;       /* picks before STOW chooses again */
    uint64_t run_length;      /* of adjoining groups, picked from the sequential queue */
    double sequential_target; /* for that queue's count; negative until the first pick */

    uint64_t rewrites, picks, passes, laps, switches;
};

/* `members` is the number of disks in the rank. */
void write_order_init(struct write_order *order, enum write_order_variant variant,
                      unsigned members);
/* May change while groups are queued. */
void write_order_configure(struct write_order *order, enum write_order_variant variant);

/* A write to a unit that has no group yet. */
void write_order_add(struct write_order *order, struct write_node *node, uint64_t unit,
                     bool sequential);
/* A write to a unit that has one, picked or not. It `overwrites` if it meets modified sectors. */
void write_order_rewrite(struct write_order *order, struct write_node *node, bool sequential,
                         bool overwrites);
/* The group has no modified data left, picked or not. */
void write_order_remove(struct write_order *order, struct write_node *node);

/*
 * The group to destage next, or NULL if all are picked. Units ascend, except where the pointer
 * wraps or changes queues, and under LRW: sort a batch before it is written. With `draining` no
 * group is passed over, so one lap takes all that were queued when it began.
 */
struct write_node *write_order_pick(struct write_order *order, bool draining);
/* Queues a picked group again: it was written meanwhile, or its destage failed. */
void write_order_put_back(struct write_order *order, struct write_node *node);
/* How many sequential groups in a row stand at the pointer or just past it, up to `most`. */
unsigned write_order_sequential_run(const struct write_order *order, unsigned most);

static inline uint64_t write_node_unit(const struct write_node *node)
{
    return node->place.key;
}

/* Not counting those that are picked. */
static inline uint64_t write_order_count(const struct write_order *order)
{
    return order->queues[QUEUE_RANDOM].count + order->queues[QUEUE_SEQUENTIAL].count;
}

void write_order_report(const struct write_order *order, struct stats_sink *sink);
