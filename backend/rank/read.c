/*
 * The usual read: one I/O for each member that it touches, with no change of thread. A read that
 * meets an error, a missing member or a slow one takes a detour through the rank's readers.
 */
#include "backend/rank/read.h"

#include <assert.h>
#include <string.h>

#include "backend/rank/deadlines.h"
#include "backend/rank/stripe_log.h"
#include "base/clock.h"
#include "base/memory.h"
#include "base/scratch.h"
#include "base/workers.h"

/* Beyond this, reads go strip by strip, straight to the caller's memory, with no deadline. */
#define BOUNCE_BYTES_MAX (32 * MIB)

struct read_part {
    struct member_io member_io;
    /* It has memory of its own: it may be given up, or its strips lie apart in the caller's. */
    bool bounces;
};

struct read_job {
    struct rank *rank;
    struct rank_read *read; /* not to be touched once `watched` is given up */
    struct watched_read watched;
    bool is_watched, spans_rows;
    uint32_t avoided;        /* members that lag */
    uint64_t reserved_bytes; /* of rank->bounce_bytes */
    uint32_t swapped;        /* the rank's, before the members were chosen */
    _Atomic size_t pending;
    _Atomic uint16_t parts_out[RAID_MEMBERS_MAX]; /* if it is watched */
    _Atomic bool troubled;
    size_t count;
    struct read_part parts[];
};

static _Atomic uint64_t *stream_at(struct rank *rank, uint64_t offset)
{
    return &rank->streams[hash_u64(offset) % RANK_STREAMS];
}

/* The least busy copy, and of those the nearest. */
static unsigned best_copy(struct rank *rank, struct fragment fragment)
{
    unsigned first = layout_column(&rank->layout, fragment.row, fragment.lane), best = 0;
    uint64_t target = fragment.row * STRIP_BYTES, best_users = UINT64_MAX, best_distance = 0;
    for (unsigned copy = 0; copy < rank->layout.copies; copy++) {
        const struct member *member = member_at(rank, first + copy);
        uint64_t users = member->users, head = member->head;
        uint64_t distance = head > target ? head - target : target - head;
        if (member_holds(rank, first + copy, fragment.row) &&
            (users < best_users || (users == best_users && distance < best_distance))) {
            best = copy;
            best_users = users;
            best_distance = distance;
        }
    }
    return best;
}

/* A read that starts where another ended uses the same copy. The copy is kept in the low bits. */
static unsigned choose_copy(struct rank *rank, const struct rank_read *read)
{
    /* Until a resync has ended the copies may differ, and it will keep the first. */
    if (rank->layout.copies == 1 || rank->needs_resync)
        return 0;
    uint64_t end = read->offset + read->length;
    uint64_t stream = atomic_load_explicit(stream_at(rank, read->offset), memory_order_relaxed);
    unsigned copy = stream % BLOCK_BYTES;
    if (!stream || stream - copy != read->offset)
        copy = best_copy(rank, layout_fragment(&rank->layout, read->offset, end));
    atomic_store_explicit(stream_at(rank, end), end + copy, memory_order_relaxed);
    return copy;
}

struct probe {
    struct member_io member_io;
    struct watched_read watched;
    struct latency *latency;
};

static void on_probe_done(struct completion *completion)
{
    struct probe *probe = completion->context;
    const struct member_io *io = &probe->member_io;
    latency_end_probe(io->rank, io->member, probe->latency,
                      clock_now_ns() - probe->watched.began_ns);
    scratch_give(io->io.data, io->io.length);
    deadlines_end(io->rank->deadlines, &probe->watched);
    free(probe);
}

/* Now and then times a read that a lagging member was spared. Nobody waits for it. */
static void probe_member(struct rank *rank, unsigned member, struct fragment fragment)
{
    struct latency *latency = &member_at(rank, member)->latency;
    if (!latency_begin_probe(latency))
        return;
    struct probe *probe = must_calloc(1, sizeof *probe);
    probe->latency = latency;
    probe->watched.began_ns = clock_now_ns();
    probe->watched.given_up = true;
    probe->member_io = (struct member_io){
        .io = {.kind = IO_READ,
               .class = IO_CLIENT,
               .offset =
                   layout_member_offset(&rank->layout, fragment.row, member) + fragment.offset,
               .length = fragment.length,
               .data = scratch_take(fragment.length)},
        .rank = rank,
        .member = member,
        .completion = {.done = on_probe_done, .context = probe}};
    deadlines_watch(rank->deadlines, &probe->watched);
    member_submit(&probe->member_io);
}

/* The member to read the fragment from, or -1. */
static int find_member(const struct read_job *job, struct fragment fragment, unsigned copy)
{
    const struct layout *layout = &job->rank->layout;
    unsigned column = layout_column(layout, fragment.row, fragment.lane);
    int found = -1;
    for (unsigned i = 0; i < layout->copies && (found < 0 || job->avoided); i++) {
        unsigned member = layout_member(layout, fragment.row, column + (copy + i) % layout->copies);
        if (!member_holds(job->rank, member, fragment.row))
            continue;
        if (job->avoided >> member & 1)
            probe_member(job->rank, member, fragment);
        else if (found < 0)
            found = (int)member;
    }
    return found;
}

struct detour {
    struct job job;
    struct rank *rank;
    struct rank_read *read;
    uint32_t late;
};

static void run_detour(struct job *job)
{
    struct detour *detour = container_of(job, struct detour, job);
    struct rank *rank = detour->rank;
    struct rank_read *read = detour->read;
    uint32_t avoided = members_to_avoid(rank, detour->late);
    free(detour);
    /* Parity may be out of step while a write is unfinished. */
    bool is_diverted = avoided && rank_can_read_without(rank, avoided) &&
                       !stripe_log_has_kept(rank->log, rank->number) &&
                       rank_read_carefully(rank, read->class, read->offset, read->data,
                                           read->length, avoided) == 0;
    /* Failing that, a slow answer is better than none. */
    int result = is_diverted ? 0
                             : rank_read_carefully(rank, read->class, read->offset, read->data,
                                                   read->length, 0);
    struct rank_counters *counters = &rank->counters;
    if (result == 0)
        counter_add(is_diverted ? &counters->diverted_reads : &counters->degraded_reads, 1);
    else if (!rank->has_sums ||
             rank->failed) /* otherwise the search that follows has the last word */
        counter_add(&counters->failed_reads, 1);
    completion_finish(&read->completion, result);
}

static void take_detour(const struct read_job *job, uint32_t late)
{
    struct detour *detour = must_calloc(1, sizeof *detour);
    *detour = (struct detour){.rank = job->rank, .read = job->read, .late = late};
    workers_post(job->rank->readers, &detour->job, run_detour);
}

static void give_up(struct watched_read *watched, uint32_t late)
{
    take_detour(container_of(watched, struct read_job, watched), late);
}

static void scatter(const struct read_job *job, const struct member_io *part)
{
    const struct layout *layout = &job->rank->layout;
    const struct rank_read *read = job->read;
    struct fragment fragment;
    for (size_t done = 0; done < read->length; done += fragment.length) {
        fragment = layout_fragment(layout, read->offset + done, read->offset + read->length);
        unsigned column = layout_column(layout, fragment.row, fragment.lane);
        uint64_t skip = fragment.row * STRIP_BYTES + fragment.offset - part->io.offset;
        if (part->member - column < layout->copies && skip < part->io.length)
            memcpy((uint8_t *)read->data + done, (uint8_t *)part->io.data + skip, fragment.length);
    }
}

static void count_down(struct read_job *job)
{
    if (--job->pending > 0)
        return;
    struct rank *rank = job->rank;
    if (job->reserved_bytes)
        rank->bounce_bytes -= job->reserved_bytes;
    bool is_awaited = !job->is_watched || deadlines_end(rank->deadlines, &job->watched);
    /* A successor that took over meanwhile may have holes where the member had none. */
    bool is_done = is_awaited && !job->troubled && job->swapped == rank->swapped;
    for (const struct read_part *part = job->parts; part < job->parts + job->count; part++) {
        if (!part->bounces)
            continue;
        if (is_done)
            scatter(job, &part->member_io);
        scratch_give(part->member_io.io.data, part->member_io.io.length);
    }
    if (is_done)
        completion_finish(&job->read->completion, 0);
    else if (is_awaited)
        take_detour(job, 0);
    free(job);
}

static void on_part_done(struct completion *completion)
{
    struct member_io *io = container_of(completion, struct member_io, completion);
    struct read_job *job = completion->context;
    if (completion->error)
        job->troubled = true;
    if (job->is_watched && --job->parts_out[io->member] == 0)
        job->watched.awaited &= ~(1U << io->member);
    count_down(job);
}

/* Decides whether the read has a deadline, and whether its parts span rows. Both need memory. */
static void reserve_bounce(struct read_job *job, size_t strips)
{
    struct rank *rank = job->rank;
    const struct layout *layout = &rank->layout;
    /*
     * Such parts run through the parity between their strips: a disk passes over it anyway. Around
     * a hole, they would span a strip that the member does not hold.
     */
    bool spans_rows = layout->data_lanes > 1 && strips > layout->data_lanes && !rank->has_holes;
    bool is_watched = layout_is_redundant(layout);
    if (!spans_rows && !is_watched)
        return;
    uint64_t rows = strips / layout->data_lanes + 2;
    uint64_t bytes = spans_rows ? rows * (layout->data_lanes + layout->parity_lanes) * STRIP_BYTES
                                : job->read->length;
    if (atomic_fetch_add(&rank->bounce_bytes, bytes) + bytes > BOUNCE_BYTES_MAX) {
        rank->bounce_bytes -= bytes;
        return;
    }
    job->reserved_bytes = bytes;
    job->spans_rows = spans_rows;
    job->is_watched = is_watched;
}

static void watch_job(struct read_job *job)
{
    for (struct read_part *part = job->parts; part < job->parts + job->count; part++) {
        part->bounces = true;
        job->parts_out[part->member_io.member]++;
        job->watched.awaited |= 1U << part->member_io.member;
    }
    job->watched.began_ns = clock_now_ns();
    job->watched.is_urgent = job->read->class == IO_CLIENT;
    job->watched.give_up = give_up;
    deadlines_watch(job->rank->deadlines, &job->watched);
}

static bool extend_part(const struct read_job *job, struct read_part *part,
                        const struct device_io *next)
{
    struct device_io *io = &part->member_io.io;
    bool adjacent =
        io->offset + io->length == next->offset && (uint8_t *)io->data + io->length == next->data;
    if (!adjacent && !job->spans_rows)
        return false;
    part->bounces |= !adjacent;
    io->length = next->offset + next->length - io->offset;
    return true;
}

/* False if some strip has no member to give it. */
static bool plan_parts(struct read_job *job)
{
    struct rank *rank = job->rank;
    const struct rank_read *read = job->read;
    struct read_part *latest[RAID_MEMBERS_MAX] = {0};
    unsigned copy = choose_copy(rank, read);
    struct fragment fragment;
    for (size_t done = 0; done < read->length; done += fragment.length) {
        fragment = layout_fragment(&rank->layout, read->offset + done, read->offset + read->length);
        int member = find_member(job, fragment, copy);
        if (member < 0)
            return false;
        struct device_io io = {
            .kind = IO_READ,
            .class = read->class,
            .offset = layout_member_offset(&rank->layout, fragment.row, member) + fragment.offset,
            .length = fragment.length,
            .data = (uint8_t *)read->data + done,
        };
        if (latest[member] && extend_part(job, latest[member], &io))
            continue;
        latest[member] = &job->parts[job->count++];
        latest[member]->member_io =
            (struct member_io){.io = io,
                               .rank = rank,
                               .member = member,
                               .completion = {.done = on_part_done, .context = job}};
    }
    return true;
}

void rank_read(struct rank *rank, struct rank_read *read)
{
    assert(read->offset % BLOCK_BYTES == 0 && read->length % BLOCK_BYTES == 0);
    assert(read->offset + read->length <= rank_size(rank));
    counter_add(&rank->counters.read_bytes, read->length);
    size_t strips = divide_up(read->offset % STRIP_BYTES + read->length, STRIP_BYTES);
    struct read_job *job = must_calloc(1, sizeof *job + strips * sizeof *job->parts);
    job->rank = rank;
    job->read = read;
    job->swapped = rank->swapped;
    job->avoided = members_to_avoid(rank, 0);
    reserve_bounce(job, strips);
    if (!plan_parts(job)) {
        job->troubled = true;
        job->count = 0;
    }
    job->pending = job->count + 1;
    if (job->is_watched)
        watch_job(job);
    for (size_t i = 0; i < job->count; i++) {
        struct read_part *part = &job->parts[i];
        if (part->bounces)
            part->member_io.io.data = scratch_take(part->member_io.io.length);
        member_submit(&part->member_io);
    }
    count_down(job);
}

int rank_read_and_wait(struct rank *rank, uint64_t offset, void *data, size_t length)
{
    struct rank_read read = {.class = IO_CLIENT, .offset = offset, .length = length, .data = data};
    struct latch latch;
    latch_init(&latch);
    latch_expect(&latch, &read.completion);
    rank_read(rank, &read);
    return latch_finish(&latch);
}
