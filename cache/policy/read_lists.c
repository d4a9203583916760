#include "cache/policy/read_lists.h"

#include <assert.h>
#include <math.h>

#define BOTTOM_PERCENT 2
#define FULL_PERCENT 90
/* Modified tracks keep this much of RAM against clean ones. Beyond it they go first. */
#define MODIFIED_PERCENT 25

void read_lists_init(struct read_lists *lists, enum read_lists_variant variant, uint64_t capacity)
{
    *lists = (struct read_lists){0};
    for (unsigned kind = 0; kind < LIST_KIND_COUNT; kind++)
        list_init(&lists->lists[kind].nodes);
    read_lists_configure(lists, variant, capacity);
}

void read_lists_configure(struct read_lists *lists, enum read_lists_variant variant,
                          uint64_t capacity)
{
    if (lists->capacity)
        lists->target *= (double)capacity / (double)lists->capacity;
    lists->variant = variant;
    lists->capacity = capacity;
    lists->bottom = max_u64(capacity * BOTTOM_PERCENT / 100, 1);
}

void read_lists_reset(struct read_lists *lists)
{
    lists->adapting = false;
    lists->direction = 0;
    lists->direction_segments = 0;
    lists->recent_bottom_hits = lists->recent_demoted = 0;
    lists->sequential_misses = 0;
}

/* Each list's clock advances by segments, so that stamps are spread as the list's size is. */
static void make_newest(struct read_list *list, struct read_node *node)
{
    node->stamp = list->clock += max_u64(node->segments, 1);
    list_append(&list->nodes, &node->link);
}

static struct read_node *oldest_of(const struct read_list *list)
{
    return container_of(list->nodes.next, struct read_node, link);
}

void read_lists_insert(struct read_lists *lists, struct read_node *node, unsigned segments,
                       enum arrival arrival)
{
    assert(segments <= TRACK_SEGMENTS);
    node->segments = segments;
    node->unread = arrival == ARRIVAL_PRESTAGED;
    node->sequential = node->unread || arrival == ARRIVAL_SEQUENTIAL;
    node->candidate = false;
    if (arrival == ARRIVAL_MODIFIED)
        node->list = LIST_MODIFIED;
    else if (node->sequential && lists->variant != READ_LISTS_LRU)
        node->list = LIST_LOW_REUSE;
    else
        node->list = LIST_HIGH_REUSE;
    lists->lists[node->list].segments += segments;
    make_newest(&lists->lists[node->list], node);
}

void read_lists_discard(struct read_lists *lists, struct read_node *node)
{
    read_lists_remove(lists, node);
    if (node->unread)
        lists->counts.unread_segments += node->segments;
}

void read_lists_resize(struct read_lists *lists, struct read_node *node, unsigned segments)
{
    assert(segments <= TRACK_SEGMENTS);
    lists->lists[node->list].segments += (uint64_t)segments - node->segments;
    node->segments = segments;
}

void read_lists_remove(struct read_lists *lists, struct read_node *node)
{
    lists->lists[node->list].segments -= node->segments;
    list_remove(&node->link);
}

static bool is_in_bottom(const struct read_lists *lists, const struct read_node *node)
{
    const struct read_list *list = &lists->lists[node->list];
    uint64_t oldest = oldest_of(list)->stamp;
    return (double)(node->stamp - oldest) * (double)list->segments <=
           (double)lists->bottom * (double)(list->clock - oldest);
}

/* Weighs what the low-reuse list would gain from one more bottom against this one hit. */
static double graded_direction(const struct read_lists *lists)
{
    double size = (double)max_u64(lists->lists[LIST_LOW_REUSE].segments, 1);
    return fmin(2 * (double)lists->sequential_misses * (double)lists->bottom / size - 1, 1);
}

static void note_bottom_hit(struct read_lists *lists, enum read_list_kind kind)
{
    lists->counts.bottom_hits[kind]++;
    lists->direction_segments = lists->bottom;
    if (kind == LIST_LOW_REUSE) {
        lists->direction = 1;
    } else {
        lists->direction = lists->variant == READ_LISTS_SARC_GRADED ? graded_direction(lists) : -1;
        lists->sequential_misses = 0;
        lists->recent_bottom_hits++;
    }
}

enum read_hit read_lists_hit(struct read_lists *lists, struct read_node *node, uint16_t segments)
{
    enum read_hit hit = node->candidate ? READ_HIT_CANDIDATE
                        : node->unread  ? READ_HIT_PRESTAGED
                                        : READ_HIT_PLAIN;
    if (lists->adapting && node->list != LIST_MODIFIED && is_in_bottom(lists, node))
        note_bottom_hit(lists, node->list);
    node->unread = node->candidate = false;
    node->reused |= !(segments & ~node->used);
    /* What a stream has only passed through must not outlast what it has yet to read. */
    if (node->sequential && segments & ~node->used && lists->variant != READ_LISTS_LRU)
        return hit;
    list_remove(&node->link);
    make_newest(&lists->lists[node->list], node);
    return hit;
}

void read_lists_note_sequential_miss(struct read_lists *lists)
{
    lists->sequential_misses++;
}

static bool has_tracks(const struct read_lists *lists, enum read_list_kind kind)
{
    return !list_is_empty(&lists->lists[kind].nodes);
}

static enum read_list_kind choose_list(const struct read_lists *lists)
{
    uint64_t low = lists->lists[LIST_LOW_REUSE].segments;
    uint64_t high = lists->lists[LIST_HIGH_REUSE].segments;
    if (lists->lists[LIST_MODIFIED].segments * 100 > lists->capacity * MODIFIED_PERCENT)
        return LIST_MODIFIED;
    if (!has_tracks(lists, LIST_LOW_REUSE))
        return has_tracks(lists, LIST_HIGH_REUSE) ? LIST_HIGH_REUSE : LIST_MODIFIED;
    if (lists->variant == READ_LISTS_LRU || high <= lists->bottom)
        return LIST_LOW_REUSE;
    return low > lists->bottom && (double)low > lists->target ? LIST_LOW_REUSE : LIST_HIGH_REUSE;
}

static void move_target(struct read_lists *lists, unsigned demoted)
{
    double target = lists->target + lists->direction * demoted;
    target = fmin(target, (double)lists->capacity - (double)lists->bottom);
    lists->target = fmax(target, (double)lists->bottom);
    lists->direction_segments -= min_u64(demoted, lists->direction_segments);
    if (lists->direction_segments == 0)
        lists->direction = 0;
}

static void note_high_reuse_demotion(struct read_lists *lists, unsigned segments)
{
    lists->recent_demoted += segments;
    if (lists->recent_demoted > 2 * (double)lists->capacity) {
        lists->recent_demoted /= 2;
        lists->recent_bottom_hits /= 2;
    }
}

/* A track takes its share of the bottom's hits away until the whole list has been replaced. */
double read_lists_track_price(const struct read_lists *lists)
{
    double hits_per_segment =
        lists->recent_bottom_hits / (lists->recent_demoted + (double)lists->bottom);
    return TRACK_SEGMENTS * hits_per_segment * (double)lists->lists[LIST_HIGH_REUSE].segments /
           (double)lists->bottom;
}

struct read_node *read_lists_demote(struct read_lists *lists)
{
    if (!lists->adapting) {
        lists->target = (double)lists->lists[LIST_LOW_REUSE].segments;
        lists->adapting = read_lists_segments(lists) * 100 >= lists->capacity * FULL_PERCENT;
    }
    struct read_list *list = &lists->lists[choose_list(lists)];
    if (list_is_empty(&list->nodes))
        return NULL;

    struct read_node *node = oldest_of(list);
    for (; node->unread && !node->candidate; node = oldest_of(list)) {
        node->candidate = true;
        lists->counts.second_passes++;
        list_remove(&node->link);
        make_newest(list, node);
    }
    read_lists_discard(lists, node);
    lists->counts.demoted_segments[node->list] += node->segments;
    if (node->list == LIST_HIGH_REUSE)
        note_high_reuse_demotion(lists, node->segments);
    if (node->list != LIST_MODIFIED)
        move_target(lists, node->segments);
    return node;
}

void read_lists_add_figures(const struct read_lists *lists, struct read_lists_figures *sum)
{
    for (unsigned kind = 0; kind < LIST_KIND_COUNT; kind++) {
        sum->segments[kind] += lists->lists[kind].segments;
        sum->bottom_hits[kind] += lists->counts.bottom_hits[kind];
        sum->demoted_segments[kind] += lists->counts.demoted_segments[kind];
    }
    sum->target_segments +=
        lists->adapting ? (uint64_t)lists->target : lists->lists[LIST_LOW_REUSE].segments;
    sum->second_passes += lists->counts.second_passes;
    sum->unread_segments += lists->counts.unread_segments;
}

void read_lists_report(const struct read_lists_figures *figures, struct stats_sink *sink)
{
    const uint64_t *held = figures->segments, *demoted = figures->demoted_segments;
    stats_gauge(sink, "low_reuse_bytes", held[LIST_LOW_REUSE] * SEGMENT_BYTES);
    stats_gauge(sink, "low_reuse_target_bytes", figures->target_segments * SEGMENT_BYTES);
    stats_gauge(sink, "high_reuse_bytes", held[LIST_HIGH_REUSE] * SEGMENT_BYTES);
    stats_gauge(sink, "modified_in_ram_bytes", held[LIST_MODIFIED] * SEGMENT_BYTES);
    stats_counter(sink, "low_reuse_bottom_hits", figures->bottom_hits[LIST_LOW_REUSE]);
    stats_counter(sink, "high_reuse_bottom_hits", figures->bottom_hits[LIST_HIGH_REUSE]);
    stats_counter(sink, "low_reuse_demoted_bytes", demoted[LIST_LOW_REUSE] * SEGMENT_BYTES);
    stats_counter(sink, "high_reuse_demoted_bytes", demoted[LIST_HIGH_REUSE] * SEGMENT_BYTES);
    stats_counter(sink, "modified_demoted_bytes", demoted[LIST_MODIFIED] * SEGMENT_BYTES);
    stats_counter(sink, "prestage_second_passes", figures->second_passes);
    stats_counter(sink, "prestage_wasted_bytes", figures->unread_segments * SEGMENT_BYTES);
}
