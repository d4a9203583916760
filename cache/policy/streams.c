#include "cache/policy/streams.h"

#include <string.h>

#include "base/memory.h"
#include "cache/policy/amp.h"

#define WAYS 4U        /* heads in a set, which is one cache line */
#define CELL_BYTES MIB /* runs that are due in the same cell share a set */
#define SETS_MIN 8U    /* in a part */
#define SETS_MAX 128U
#define DISORDER_REQUESTS 4U /* a stream's request may come this many places early or late */
#define DISORDER_BYTES_MAX (4 * MIB)
#define LOSS_SLOTS 4096U
#define RAM_SHARE 16U /* a stream's amount, and its trigger distance, stay under 1/16 of RAM */

struct part {
    _Alignas(CACHE_LINE_BYTES) uint16_t clock;
    uint32_t serial;
    struct streams_figures counts;
};

struct streams {
    _Atomic unsigned variant, tracks_max;
    size_t set_count; /* in each part; a power of two */
    struct stream_head *heads;
    struct stream_state *states; /* one for each head */
    struct part parts[STREAM_PARTS];
    /* A mailbox by reference, so that a loss finds its stream in whichever part that is now. */
    _Atomic uint32_t losses[LOSS_SLOTS];
};

struct streams *streams_create(enum prestage_variant variant, uint64_t ram_bytes)
{
    struct streams *streams = must_calloc_lines(1, sizeof *streams);
    streams->set_count = SETS_MIN;
    while (streams->set_count < SETS_MAX && streams->set_count * 16 * MIB < ram_bytes)
        streams->set_count *= 2;
    size_t slots = STREAM_PARTS * streams->set_count * WAYS;
    streams->heads = must_calloc_lines(slots, sizeof *streams->heads);
    streams->states = must_calloc(slots, sizeof *streams->states);
    streams_configure(streams, variant, ram_bytes);
    return streams;
}

void streams_destroy(struct streams *streams)
{
    free(streams->heads);
    free(streams->states);
    free(streams);
}

void streams_configure(struct streams *streams, enum prestage_variant variant, uint64_t ram_bytes)
{
    streams->variant = variant;
    streams->tracks_max = clamp_u64(ram_bytes / TRACK_BYTES / RAM_SHARE, 1, 2 * STREAM_AMOUNT_MAX);
}

void streams_reset(struct streams *streams, unsigned part)
{
    size_t slots = streams->set_count * WAYS;
    memset(&streams->heads[part * slots], 0, slots * sizeof *streams->heads);
}

/* Neighbouring cells get different sets. */
static struct stream_head *set_of(const struct streams *streams, unsigned part, uint32_t volume,
                                  uint64_t offset)
{
    uint64_t start = hash_u64((uint64_t)volume << 40 ^ offset / STREAM_ZONE_BYTES) / STREAM_PARTS;
    size_t set = (start + offset / CELL_BYTES) & (streams->set_count - 1);
    return &streams->heads[(part * streams->set_count + set) * WAYS];
}

static uint64_t distance(uint64_t a, uint64_t b)
{
    return a > b ? a - b : b - a;
}

/* The run that is due nearest to `offset`, within `slack` and within the zone. */
static struct stream_head *find_run(const struct streams *streams, unsigned part, uint32_t volume,
                                    uint64_t offset, uint64_t slack)
{
    uint64_t zone = round_down(offset, STREAM_ZONE_BYTES);
    uint64_t first = round_down(offset - min_u64(slack, offset - zone), CELL_BYTES);
    uint64_t last = min_u64(offset + slack, zone + STREAM_ZONE_BYTES - 1);
    struct stream_head *best = NULL;
    for (uint64_t cell = first; cell <= last; cell += CELL_BYTES) {
        struct stream_head *set = set_of(streams, part, volume, cell);
        for (struct stream_head *head = set; head < set + WAYS; head++) {
            if (distance(head->next_offset, offset) <= slack && head->requests &&
                head->volume == volume) {
                best = head;
                slack = distance(head->next_offset, offset);
            }
        }
    }
    return best;
}

/* Takes the slot that was unused for longest. Longer runs age more slowly. */
static struct stream_head *file_run(struct streams *streams, unsigned part, struct stream_head run)
{
    struct stream_head *set = set_of(streams, part, run.volume, run.next_offset), *slot = set;
    run.used = streams->parts[part].clock;
    unsigned greatest_age = 0;
    for (struct stream_head *head = set; head < set + WAYS; head++) {
        unsigned age = (unsigned)(uint16_t)(run.used - head->used) << 8 >> head->requests;
        if (!head->requests)
            age = UINT32_MAX;
        if (age > greatest_age) {
            greatest_age = age;
            slot = head;
        }
    }
    *slot = run;
    return slot;
}

static void file_advice(struct streams *streams, unsigned part, const struct stream_advice *advice)
{
    struct stream_head *slot = file_run(streams, part, advice->head);
    if (advice->sequential)
        streams->states[slot - streams->heads] = advice->state;
}

static uint32_t new_reference(struct streams *streams, unsigned part)
{
    uint32_t serial = ++streams->parts[part].serial;
    return (serial * STREAM_PARTS + part) | 1U << 31;
}

static _Atomic uint32_t *loss_slot(struct streams *streams, uint32_t reference)
{
    return &streams->losses[hash_u64(reference) % LOSS_SLOTS];
}

void streams_note_loss(struct streams *streams, uint32_t reference)
{
    if (reference)
        atomic_store_explicit(loss_slot(streams, reference), reference, memory_order_relaxed);
}

static bool take_loss(struct streams *streams, uint32_t reference)
{
    _Atomic uint32_t *slot = loss_slot(streams, reference);
    if (atomic_load_explicit(slot, memory_order_relaxed) != reference)
        return false;
    atomic_store_explicit(slot, 0, memory_order_relaxed);
    return true;
}

static void follow_stream(struct streams *streams, unsigned part, const struct stream_read *read,
                          const struct stream_state *known, struct stream_advice *advice)
{
    struct streams_figures *counts = &streams->parts[part].counts;
    struct amp_rules rules = {streams->variant, streams->tracks_max};
    if (known) {
        advice->state = *known;
    } else {
        amp_start(&advice->state, &rules, new_reference(streams, part));
        counts->streams++;
    }
    counts->sequential_reads++;
    advice->reference = advice->state.reference;
    if (rules.variant != PRESTAGE_NONE)
        amp_read(&advice->state, &rules, read, take_loss(streams, advice->reference), advice,
                 counts);
}

/* The run that a read begins, or makes of an earlier one. */
static struct stream_head extend_run(const struct stream_head *earlier,
                                     const struct stream_read *read)
{
    struct stream_head run = earlier ? *earlier
                                     : (struct stream_head){round_down(read->offset, SEGMENT_BYTES),
                                                            .volume = read->volume};
    uint64_t end = read->offset + read->length;
    /* Only progress counts, or reading one place again and again would make a stream. */
    if (end <= run.next_offset)
        return run;
    uint64_t gained = divide_up(end, SEGMENT_BYTES) - divide_up(run.next_offset, SEGMENT_BYTES);
    run.segments = min_u64(run.segments + gained, STREAM_RUN_SEGMENTS);
    run.requests = min_u64(run.requests + 1, STREAM_RUN_REQUESTS);
    run.next_offset = end;
    return run;
}

static bool makes_stream(const struct streams *streams, const struct stream_head *run)
{
    return run->requests == STREAM_RUN_REQUESTS &&
           (run->segments == STREAM_RUN_SEGMENTS || streams->variant == PRESTAGE_AMP_PLAIN);
}

void streams_read(struct streams *streams, const struct stream_read *read,
                  struct stream_advice *advice)
{
    unsigned part = streams_part(read->volume, read->offset);
    uint64_t slack = min_u64(DISORDER_REQUESTS * read->length, DISORDER_BYTES_MAX);
    struct stream_head *found = find_run(streams, part, read->volume, read->offset, slack);
    struct stream_head run = extend_run(found, read);
    const struct stream_state *known =
        found && found->is_stream ? &streams->states[found - streams->heads] : NULL;
    if (found)
        found->requests = 0;
    streams->parts[part].clock++;

    run.is_stream = known || makes_stream(streams, &run);
    advice->head = run;
    advice->sequential = run.is_stream;
    advice->reference = 0;
    advice->first_track = advice->track_count = 0;
    if (advice->sequential)
        follow_stream(streams, part, read, known, advice);

    advice->next_part = streams_part(run.volume, run.next_offset);
    advice->moving = advice->next_part != part;
    if (!advice->moving)
        file_advice(streams, part, advice);
}

void streams_arrive(struct streams *streams, const struct stream_advice *advice)
{
    /* A request that came early has begun a run of its own here, which would hide the stream. */
    if (advice->sequential) {
        struct stream_head *early = find_run(streams, advice->next_part, advice->head.volume,
                                             advice->head.next_offset, DISORDER_BYTES_MAX);
        if (early && early->requests <= DISORDER_REQUESTS)
            early->requests = 0;
    }
    file_advice(streams, advice->next_part, advice);
}

void streams_add_figures(const struct streams *streams, unsigned part, struct streams_figures *sum)
{
    const struct streams_figures *counts = &streams->parts[part].counts;
    sum->streams += counts->streams;
    sum->sequential_reads += counts->sequential_reads;
    sum->groups += counts->groups;
    sum->tracks += counts->tracks;
    sum->late_stages += counts->late_stages;
    sum->losses += counts->losses;
    sum->candidate_hits += counts->candidate_hits;
}

void streams_report(const struct streams_figures *figures, struct stats_sink *sink)
{
    stats_counter(sink, "streams", figures->streams);
    stats_counter(sink, "sequential_reads", figures->sequential_reads);
    stats_counter(sink, "prestage_groups", figures->groups);
    stats_counter(sink, "prestage_asked_bytes", figures->tracks * TRACK_BYTES);
    stats_counter(sink, "prestage_late_groups", figures->late_stages);
    stats_counter(sink, "prestage_losses", figures->losses);
    stats_counter(sink, "prestage_candidate_hits", figures->candidate_hits);
}
