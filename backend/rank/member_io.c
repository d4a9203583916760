/* I/O to one member, which counts as its user meanwhile so that the device cannot be closed. */
#include <assert.h>

#include "backend/rank/internal.h"
#include "base/clock.h"
#include "base/memory.h"

static void leave_member(struct rank *rank, struct member *member)
{
    if (--member->users == 0 && member->away) {
        SCOPED_LOCK(&rank->lock);
        condition_broadcast(&rank->changed);
    }
}

/* False if it is away. If not, its device stays open until leave_member(). */
static bool enter_member(struct rank *rank, struct member *member)
{
    member->users++;
    if (!member->away)
        return true;
    leave_member(rank, member);
    return false;
}

/* A write's time in the queue does not count: there it gives way to reads, which may be uneven. */
static void note_latency(const struct member_io *io)
{
    if (io->io.kind == IO_READ && io->io.class == IO_CLIENT)
        latency_note_read(io->rank, io->member, clock_now_ns() - io->began_ns, io->io.length);
    else if (io->io.kind == IO_WRITE && io->io.class != IO_REBUILD)
        latency_note_write(io->rank, io->member, clock_now_ns() - io->io.started_ns, io->io.length);
}

static void on_device_done(struct completion *completion)
{
    struct device_io *device_io = device_io_of(completion);
    struct member_io *io = container_of(device_io, struct member_io, io);
    struct member *member = io->target;
    int error = completion->error;
    device_io->offset -= member->region.offset;
    if (!error && member == member_at(io->rank, io->member))
        note_latency(io);
    if (error && device_io->kind == IO_READ)
        counter_add(&member->read_errors, 1);
    if (error && device_io->kind != IO_READ)
        member_drop(io->rank, member, device_io->kind == IO_WRITE ? "write" : "flush", error);
    else if (error && device_is_broken(member->region.device))
        member_drop(io->rank, member, "read", error);
    leave_member(io->rank, member);
    completion_finish(&io->completion, error);
}

void rank_drop_broken_members(struct rank *rank)
{
    for (unsigned i = 0; i < 2 * rank->layout.members; i++) {
        struct member *member = &rank->places[i / 2][i % 2];
        if (!enter_member(rank, member))
            continue;
        if (device_is_broken(member->region.device))
            member_drop(rank, member, "check", -ENODEV);
        leave_member(rank, member);
    }
}

uint64_t member_waiting_ns(struct rank *rank, unsigned number)
{
    struct member *member = member_at(rank, number);
    if (!enter_member(rank, member))
        return 0;
    uint64_t waiting_ms = device_get_health(member->region.device).waiting_ms;
    leave_member(rank, member);
    return waiting_ms * NS_PER_MS;
}

static void submit_to(struct member *member, struct member_io *io)
{
    /* NOLINTNEXTLINE(clang-analyzer-unix.Malloc): it cannot count a twin's two ends. */
    if (!enter_member(io->rank, member)) {
        completion_finish(&io->completion, -ENODEV);
        return;
    }
    uint64_t end = io->io.offset + io->io.length;
    uint64_t last_row = io->rank->layout.first_rows[io->member] + (end - 1) / STRIP_BYTES;
    /* The reader chose this member just before it was replaced. */
    if (io->io.kind == IO_READ && last_row >= member->current_rows) {
        leave_member(io->rank, member);
        completion_finish(&io->completion, -ENODEV);
        return;
    }
    if (io->io.kind != IO_FLUSH)
        atomic_store_explicit(&member->head, end, memory_order_relaxed);
    io->target = member;
    io->began_ns = clock_now_ns();
    io->io.offset += member->region.offset;
    io->io.completion.done = on_device_done;
    device_submit(member->region.device, &io->io);
}

/* A write or flush on its way to a member and to its successor. */
struct twin_io {
    struct member_io *caller;
    struct member_io to_member, to_successor;
    _Atomic unsigned pending;
};

static void on_twin_done(struct completion *completion)
{
    struct twin_io *twin = completion->context;
    if (--twin->pending > 0)
        return;
    struct member_io *caller = twin->caller;
    int error = twin->to_member.completion.error;
    free(twin);
    completion_finish(&caller->completion, error);
}

void member_submit(struct member_io *io)
{
    assert(io->member < io->rank->layout.members);
    assert(!io->skips_member || io->io.kind == IO_WRITE);
    /* The two may swap at any time, so which is which is read only once. */
    struct member *place = io->rank->places[io->member], *member = member_at(io->rank, io->member);
    struct member *successor = member == place ? place + 1 : place;
    if (io->skips_member) {
        submit_to(successor, io);
    } else if (io->io.kind == IO_READ || successor->away) {
        submit_to(member, io);
    } else {
        struct twin_io *twin = must_calloc(1, sizeof *twin);
        twin->caller = io;
        twin->pending = 2;
        twin->to_member = *io;
        twin->to_member.completion = (struct completion){.done = on_twin_done, .context = twin};
        twin->to_successor = twin->to_member;
        submit_to(member, &twin->to_member);
        submit_to(successor, &twin->to_successor);
    }
}

int member_transfer(struct rank *rank, unsigned member, enum io_kind kind, uint64_t offset,
                    void *data, size_t length)
{
    struct member_io io = {
        .io = {.kind = kind, .class = IO_CLIENT, .offset = offset, .length = length, .data = data},
        .rank = rank,
        .member = member,
    };
    struct latch latch;
    latch_init(&latch);
    latch_expect(&latch, &io.completion);
    member_submit(&io);
    return latch_finish(&latch);
}

void members_flush(struct rank *rank, uint32_t members)
{
    struct member_io ios[RAID_MEMBERS_MAX];
    struct latch latch;
    latch_init(&latch);
    for (unsigned i = 0; i < rank->layout.members; i++) {
        if (!(members >> i & 1))
            continue;
        ios[i] = (struct member_io){
            .io = {.kind = IO_FLUSH, .class = IO_CLIENT}, .rank = rank, .member = i};
        latch_expect(&latch, &ios[i].completion);
        member_submit(&ios[i]);
    }
    latch_finish(&latch);
}
