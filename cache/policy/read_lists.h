/*
 * Which track leaves RAM next (SARC).
 *
 * Clean tracks are on one of two LRU lists, for low and for high reuse. A hit near the old end of a
 * list shows that the list would gain from more room, and the split between them drifts that way.
 * Modified tracks wait on a third list. The journal has their data, so they may leave at any time.
 *
 * Sizes are in segments. The caller serializes all calls on one `struct read_lists`.
 */
#pragma once

#include "base/list.h"
#include "base/stats.h"
#include "cache/policy/variants.h"

/* Why a track joins the lists. */
enum arrival {
    ARRIVAL_RANDOM,     /* a client asked for it, or its random writes were destaged */
    ARRIVAL_NEIGHBOUR,  /* staged beside a miss, on the advice of stage_size_plan() */
    ARRIVAL_SEQUENTIAL, /* a stream asked for it or wrote it, or it was read to make a copy */
    ARRIVAL_PRESTAGED,  /* read ahead of a stream, or on a client's hint */
    ARRIVAL_MODIFIED,
};

enum read_list_kind {
    LIST_LOW_REUSE,
    LIST_HIGH_REUSE,
    LIST_MODIFIED,
    LIST_KIND_COUNT,
};

/*
 * Zeroed when a track enters RAM. The caller sets `stream` and `guess`, adds what is written to
 * `used`, and may read all fields. They stay valid after a demotion.
 */
struct read_node {
    struct list link;
    uint64_t stamp;
    uint32_t stream; /* of a prestaged track: the reference that streams_read() gave, or 0 */
    uint16_t used;   /* the segments that clients have read or written */
    uint8_t guess;   /* stage_plan_guess(), or 0 */
    uint8_t segments;
    uint8_t list;        /* enum read_list_kind */
    bool sequential : 1; /* the stride log does not want it */
    bool unread : 1;     /* prestaged, and not hit since */
    bool candidate : 1;  /* unread, and on its second pass */
    bool reused : 1;     /* some read asked only for what was used before */
};

struct read_list {
    struct list nodes; /* the oldest first */
    uint64_t segments;
    uint64_t clock;
};

/* Sums over any number of `struct read_lists`. */
struct read_lists_figures {
    uint64_t segments[LIST_KIND_COUNT], target_segments;
    uint64_t bottom_hits[LIST_KIND_COUNT], demoted_segments[LIST_KIND_COUNT];
    uint64_t second_passes, unread_segments;
};

struct read_lists {
    enum read_lists_variant variant;
    uint64_t capacity, bottom;
    struct read_list lists[LIST_KIND_COUNT];
    bool adapting;               /* the first demotion is past */
    double target;               /* for the size of the low-reuse list */
    double direction;            /* -1 to 1 */
    uint64_t direction_segments; /* to be demoted before the direction lapses */
    uint64_t sequential_misses;  /* since the last bottom hit on the high-reuse list */
    double recent_bottom_hits, recent_demoted; /* on the high-reuse list; the latter in segments */
    struct read_lists_figures counts;
};

void read_lists_init(struct read_lists *lists, enum read_lists_variant variant, uint64_t capacity);
/* Either may change while tracks are listed. The caller demotes what no longer fits. */
void read_lists_configure(struct read_lists *lists, enum read_lists_variant variant,
                          uint64_t capacity);
/* Starts the adaptation afresh. Tracks stay listed. */
void read_lists_reset(struct read_lists *lists);

/* A track that is written, or becomes clean, is removed and inserted again. */
void read_lists_insert(struct read_lists *lists, struct read_node *node, unsigned segments,
                       enum arrival arrival);
void read_lists_resize(struct read_lists *lists, struct read_node *node, unsigned segments);
void read_lists_remove(struct read_lists *lists, struct read_node *node);
/* The same for a track that leaves RAM. If it was prestaged and never read, that was a waste. */
void read_lists_discard(struct read_lists *lists, struct read_node *node);

enum read_hit {
    READ_HIT_PLAIN,
    READ_HIT_PRESTAGED, /* the first read of a prestaged track */
    READ_HIT_CANDIDATE, /* the same, and it came only on the track's second pass */
};

/* A client reads these segments of a listed track. Call stage_size_note_read() afterwards. */
enum read_hit read_lists_hit(struct read_lists *lists, struct read_node *node, uint16_t segments);

/* A stream's read missed. Only the graded variant needs to know. */
void read_lists_note_sequential_miss(struct read_lists *lists);

/*
 * Removes and returns the track that should leave RAM, or NULL if none is listed. If it is
 * `unread`, tell streams_note_loss(). Offer it to the stride log if read_node_is_for_log().
 */
struct read_node *read_lists_demote(struct read_lists *lists);

static inline bool read_node_is_for_log(const struct read_node *node, bool admit_sequential)
{
    return node->list != LIST_MODIFIED && !node->unread && (admit_sequential || !node->sequential);
}

static inline uint64_t read_lists_segments(const struct read_lists *lists)
{
    return lists->lists[LIST_LOW_REUSE].segments + lists->lists[LIST_HIGH_REUSE].segments +
           lists->lists[LIST_MODIFIED].segments;
}

/* How many hits on other tracks it costs to let one more whole track pass through RAM. */
double read_lists_track_price(const struct read_lists *lists);

void read_lists_add_figures(const struct read_lists *lists, struct read_lists_figures *sum);
void read_lists_report(const struct read_lists_figures *figures, struct stats_sink *sink);
