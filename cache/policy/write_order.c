#include "cache/policy/write_order.h"

#include <assert.h>
#include <math.h>

#define TURN_GROUPS_PER_MEMBER 128U
#define SHORT_RUN_GROUPS 16U
#define LONG_RUN_GROUPS 128U
#define RUN_HEAD_GROUPS 4U /* were written before their run was known to be one */
#define WRITES_REMEMBERED 65536U

void write_order_init(struct write_order *order, enum write_order_variant variant, unsigned members)
{
    *order = (struct write_order){.variant = variant, .members = members, .sequential_target = -1};
    list_init(&order->by_age);
}

void write_order_configure(struct write_order *order, enum write_order_variant variant)
{
    order->variant = variant;
}

static void enqueue(struct write_order *order, struct write_node *node)
{
    bool apart = order->variant == WRITE_ORDER_STOW && node->sequential;
    node->queue = apart ? QUEUE_SEQUENTIAL : QUEUE_RANDOM;
    node->picked = false;
    tree_insert(&order->queues[node->queue].groups, &node->place);
    order->queues[node->queue].count++;
    list_append(&order->by_age, &node->age);
}

static void dequeue(struct write_order *order, struct write_node *node)
{
    tree_remove(&order->queues[node->queue].groups, &node->place);
    order->queues[node->queue].count--;
    list_remove(&node->age);
}

static void count_write(struct write_order *order, bool sequential)
{
    if (++order->queues[sequential ? QUEUE_SEQUENTIAL : QUEUE_RANDOM].writes < WRITES_REMEMBERED)
        return;
    for (unsigned kind = 0; kind < QUEUE_KIND_COUNT; kind++)
        order->queues[kind].writes /= 2;
}

/* How long STOW stays with one queue, in groups. */
static uint64_t turn_length(const struct write_order *order)
{
    return clamp_u64(write_order_count(order) / 8, 1, TURN_GROUPS_PER_MEMBER * order->members);
}

void write_order_add(struct write_order *order, struct write_node *node, uint64_t unit,
                     bool sequential)
{
    node->place.key = unit;
    node->sequential = sequential;
    node->recent = order->variant == WRITE_ORDER_WOW_PATENT;
    count_write(order, sequential);
    enqueue(order, node);
}

/* A rewrite of a random group that was about to go shows that its queue would gain from room. */
static void favour_random(struct write_order *order)
{
    double excess = (double)order->queues[QUEUE_SEQUENTIAL].count - order->sequential_target;
    if (order->sequential_target >= 1 && excess < (double)turn_length(order))
        order->sequential_target--;
}

void write_order_rewrite(struct write_order *order, struct write_node *node, bool sequential,
                         bool overwrites)
{
    bool stow = order->variant == WRITE_ORDER_STOW;
    order->rewrites++;
    count_write(order, sequential);
    if (stow && !sequential && !node->recent && node->queue == QUEUE_RANDOM)
        favour_random(order);
    /* Filling a group piece by piece is no sign of coming back, and passing it over breaks a run.
     */
    bool plain =
        order->variant == WRITE_ORDER_WOW_PAPER || order->variant == WRITE_ORDER_WOW_PATENT;
    node->recent |= plain || (overwrites && !sequential);
    node->sequential = sequential;
    if (node->picked)
        return;
    if (stow && sequential != (node->queue == QUEUE_SEQUENTIAL)) {
        dequeue(order, node);
        enqueue(order, node);
    } else {
        list_remove(&node->age);
        list_append(&order->by_age, &node->age);
    }
}

void write_order_remove(struct write_order *order, struct write_node *node)
{
    if (!node->picked)
        dequeue(order, node);
}

void write_order_put_back(struct write_order *order, struct write_node *node)
{
    assert(node->picked);
    enqueue(order, node);
}

static struct write_node *group_from(const struct write_circle *queue, uint64_t unit)
{
    struct tree_node *place = tree_at_or_after(&queue->groups, unit);
    if (!place)
        place = tree_at_or_after(&queue->groups, 0);
    return place ? container_of(place, struct write_node, place) : NULL;
}

static bool is_turn_over(const struct write_order *order)
{
    if (order->turn_left == 0 || order->queues[order->current].count == 0)
        return true;
    for (unsigned kind = 0; kind < QUEUE_KIND_COUNT; kind++)
        if (order->queues[kind].count > order->queues[kind].count_when_chosen + turn_length(order))
            return true;
    return false;
}

static void choose_queue(struct write_order *order, bool draining)
{
    struct write_circle *random = &order->queues[QUEUE_RANDOM];
    struct write_circle *sequential = &order->queues[QUEUE_SEQUENTIAL];
    if (order->sequential_target < 0)
        order->sequential_target = (double)sequential->count;
    if (!is_turn_over(order))
        return;

    bool over_share = (double)sequential->count > order->sequential_target;
    if (draining) /* alternately, so that neither queue can hold up the other */
        over_share = order->current == QUEUE_RANDOM;
    if (order->variant != WRITE_ORDER_STOW) /* left from before a change of variant */
        over_share = true;
    enum write_queue_kind next =
        sequential->count && (over_share || !random->count) ? QUEUE_SEQUENTIAL : QUEUE_RANDOM;
    order->switches += next != order->current;
    order->current = next;
    order->turn_left = turn_length(order);
    random->count_when_chosen = random->count;
    sequential->count_when_chosen = sequential->count;
}

/* Runs that break off early show that the sequential queue would gain from room. */
static void note_sequential_pick(struct write_order *order, bool adjoins)
{
    const struct write_circle *random = &order->queues[QUEUE_RANDOM];
    const struct write_circle *sequential = &order->queues[QUEUE_SEQUENTIAL];
    if (!adjoins) {
        bool random_is_ahead =
            random->count * sequential->writes > sequential->count * random->writes;
        if (order->run_length < SHORT_RUN_GROUPS && random_is_ahead) {
            /* In groups, of which a sequential one takes the room of many random ones. */
            double step =
                order->members * (double)random->count / (double)sequential->count / TRACK_SEGMENTS;
            order->sequential_target =
                fmin(order->sequential_target + step, (double)sequential->count);
        }
        order->run_length = 0;
    }
    /* Without rewrites to say so, a long run shows that the queue has more room than it needs. */
    if (++order->run_length > LONG_RUN_GROUPS)
        order->sequential_target = fmax(order->sequential_target - 1, 0);
}

static struct write_node *advance_pointer(struct write_order *order, bool draining)
{
    struct write_circle *queue = &order->queues[order->current];
    uint64_t start = queue->pointer;
    for (;;) {
        struct write_node *node = group_from(queue, queue->pointer);
        order->laps += write_node_unit(node) < queue->pointer;
        queue->pointer = write_node_unit(node) + 1;
        if (!node->recent || draining || order->variant == WRITE_ORDER_CSCAN) {
            if (order->current == QUEUE_SEQUENTIAL)
                note_sequential_pick(order, write_node_unit(node) == start);
            return node;
        }
        node->recent = false;
        order->passes++;
    }
}

struct write_node *write_order_pick(struct write_order *order, bool draining)
{
    if (write_order_count(order) == 0)
        return NULL;
    struct write_node *node;
    if (order->variant == WRITE_ORDER_LRW) {
        node = container_of(order->by_age.next, struct write_node, age);
    } else {
        choose_queue(order, draining);
        order->turn_left--;
        node = advance_pointer(order, draining);
    }
    dequeue(order, node);
    node->picked = true;
    node->recent = false;
    order->picks++;
    return node;
}

unsigned write_order_sequential_run(const struct write_order *order, unsigned most)
{
    if (order->variant == WRITE_ORDER_LRW)
        return 0;
    const struct write_circle *queue = &order->queues[order->current];
    if (queue->count == 0)
        queue = &order->queues[order->current == QUEUE_RANDOM ? QUEUE_SEQUENTIAL : QUEUE_RANDOM];
    unsigned length = 0, head = 0;
    const struct write_node *node = group_from(queue, queue->pointer);
    while (node && length < most) {
        uint64_t next = write_node_unit(node) + 1;
        if (node->sequential)
            length++;
        else if (length || ++head > RUN_HEAD_GROUPS)
            break;
        node = group_from(queue, next);
        if (write_node_unit(node) != next)
            break;
    }
    return length;
}

void write_order_report(const struct write_order *order, struct stats_sink *sink)
{
    stats_gauge(sink, "queued_groups", write_order_count(order));
    stats_gauge(sink, "sequential_queue_groups", order->queues[QUEUE_SEQUENTIAL].count);
    stats_gauge(sink, "sequential_queue_target_groups",
                (uint64_t)fmax(order->sequential_target, 0));
    stats_counter(sink, "group_rewrites", order->rewrites);
    stats_counter(sink, "picked_groups", order->picks);
    stats_counter(sink, "passed_over_groups", order->passes);
    stats_counter(sink, "destage_laps", order->laps);
    stats_counter(sink, "queue_switches", order->switches);
}
