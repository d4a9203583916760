/* I/O to one member, which counts as its user meanwhile so that the device cannot be closed. */
#include "backend/rank/internal.h"

static void leave_member(struct rank *rank, struct member *member)
{
    if (--member->users == 0 && member->away) {
        SCOPED_LOCK(&rank->lock);
        condition_broadcast(&rank->changed);
    }
}

static void on_device_done(struct completion *completion)
{
    struct device_io *device_io = device_io_of(completion);
    struct member_io *io = container_of(device_io, struct member_io, io);
    struct member *member = member_at(io->rank, io->member);
    int error = completion->error;
    device_io->offset -= member->region.offset;
    if (error && device_io->kind == IO_READ)
        counter_add(&member->read_errors, 1);
    if (error && device_io->kind != IO_READ)
        member_drop(io->rank, io->member, device_io->kind == IO_WRITE ? "write" : "flush", error);
    else if (error && device_is_broken(member->region.device))
        member_drop(io->rank, io->member, "read", error);
    leave_member(io->rank, member);
    completion_finish(&io->completion, error);
}

void rank_drop_broken_members(struct rank *rank)
{
    for (unsigned i = 0; i < rank->layout.members; i++) {
        struct member *member = member_at(rank, i);
        member->users++;
        if (!member->away && device_is_broken(member->region.device))
            member_drop(rank, i, "check", -ENODEV);
        leave_member(rank, member);
    }
}

void member_submit(struct member_io *io)
{
    struct member *member = member_at(io->rank, io->member);
    uint64_t end = io->io.offset + io->io.length;
    member->users++;
    /* The second test is for a reader that chose this member just before it was replaced. */
    if (member->away ||
        (io->io.kind == IO_READ && (end - 1) / STRIP_BYTES >= member->current_rows)) {
        leave_member(io->rank, member);
        completion_finish(&io->completion, -ENODEV);
        return;
    }
    if (io->io.kind != IO_FLUSH)
        atomic_store_explicit(&member->head, end, memory_order_relaxed);
    io->io.offset += member->region.offset;
    io->io.completion.done = on_device_done;
    device_submit(member->region.device, &io->io);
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
