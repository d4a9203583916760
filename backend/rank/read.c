/* The usual read: one I/O for each member that it touches, with no lock and no change of thread. */
#include "backend/rank/read.h"

#include <assert.h>
#include <string.h>

#include "base/memory.h"
#include "base/scratch.h"
#include "base/workers.h"

/* Beyond this, large reads go strip by strip, straight to the caller's memory. */
#define BOUNCE_BYTES_MAX (32 * MIB)

struct read_part {
    struct member_io member_io;
    /* The member's strips are not adjacent in the caller's memory, so it has memory of its own. */
    bool bounces;
};

struct read_job {
    struct rank *rank;
    struct rank_read *read;
    struct job job;
    uint64_t reserved_bytes; /* of rank->bounce_bytes */
    uint32_t swapped;        /* the rank's, before the members were chosen */
    _Atomic size_t pending;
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

/* The member to read the fragment from, or -1. */
static int find_member(struct rank *rank, struct fragment fragment, unsigned copy)
{
    const struct layout *layout = &rank->layout;
    unsigned column = layout_column(layout, fragment.row, fragment.lane);
    for (unsigned i = 0; i < layout->copies; i++) {
        unsigned member = layout_member(layout, fragment.row, column + (copy + i) % layout->copies);
        if (member_holds(rank, member, fragment.row))
            return (int)member;
    }
    return -1;
}

static void finish(struct read_job *job, int error)
{
    struct rank_read *read = job->read;
    free(job);
    completion_finish(&read->completion, error);
}

static void run_carefully(struct job *base)
{
    struct read_job *job = container_of(base, struct read_job, job);
    const struct rank_read *read = job->read;
    int result =
        rank_read_carefully(job->rank, read->class, read->offset, read->data, read->length, 0);
    struct rank_counters *counters = &job->rank->counters;
    counter_add(result ? &counters->failed_reads : &counters->degraded_reads, 1);
    finish(job, result);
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
    if (job->reserved_bytes)
        job->rank->bounce_bytes -= job->reserved_bytes;
    /* A successor that took over meanwhile may have holes where the member had none. */
    if (job->troubled || job->swapped != job->rank->swapped)
        workers_post(job->rank->readers, &job->job, run_carefully);
    else
        finish(job, 0);
}

static void on_part_done(struct completion *completion)
{
    struct member_io *io = container_of(completion, struct member_io, completion);
    struct read_job *job = completion->context;
    if (completion->error)
        job->troubled = true;
    if (container_of(io, struct read_part, member_io)->bounces) {
        if (!completion->error)
            scatter(job, io);
        scratch_give(io->io.data, io->io.length);
    }
    count_down(job);
}

/* Bounced parts run through the parity between their strips: a disk passes over it anyway. */
static uint64_t reserve_bounce(struct rank *rank, size_t strips)
{
    const struct layout *layout = &rank->layout;
    /* Around a hole, a part would span a strip that its member does not hold. */
    if (layout->data_lanes == 1 || strips <= layout->data_lanes || rank->has_holes)
        return 0;
    uint64_t rows = strips / layout->data_lanes + 2;
    uint64_t bytes = rows * (layout->data_lanes + layout->parity_lanes) * STRIP_BYTES;
    if (atomic_fetch_add(&rank->bounce_bytes, bytes) + bytes <= BOUNCE_BYTES_MAX)
        return bytes;
    rank->bounce_bytes -= bytes;
    return 0;
}

static bool extend_part(const struct read_job *job, struct read_part *part,
                        const struct device_io *next)
{
    struct device_io *io = &part->member_io.io;
    bool adjacent =
        io->offset + io->length == next->offset && (uint8_t *)io->data + io->length == next->data;
    if (!adjacent && !job->reserved_bytes)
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
        int member = find_member(rank, fragment, copy);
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
    job->reserved_bytes = reserve_bounce(rank, strips);
    if (!plan_parts(job)) {
        job->troubled = true;
        job->count = 0;
    }
    job->pending = job->count + 1;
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
