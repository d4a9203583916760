/* What each command does to a disk, with the faults that it may meet. */
#include <assert.h>

#include "sim/disk.h"

static bool strikes(struct fault *fault, struct disk *disk)
{
    if (!fault->countdown || (fault->disk && fault->disk != disk) || --fault->countdown)
        return false;
    disk->failed = fault->span == SIM_FOR_GOOD;
    return true;
}

static bool lies_about(struct sim_disks *disks, struct disk *disk,
                       const struct driver_request *request)
{
    struct lie lie = disk->lie;
    if (request->offset < lie.offset || request->offset + request->length > lie.offset + lie.length)
        return false;
    disk->lie.length = 0;
    if (lie.kind == SIM_MISPLACES_WRITE) {
        uint64_t places = (lie.length - request->length) / SEGMENT_BYTES + 1;
        sim_medium_write(&disk->medium,
                         lie.offset + prng_below(&disks->prng, places) * SEGMENT_BYTES,
                         request->data, request->length, request->durable);
    }
    return true;
}

static int write_disk(struct sim_disks *disks, struct disk *disk,
                      const struct driver_request *request)
{
    struct sim_medium *medium = &disk->medium;
    disk->counters.writes++;
    disk->counters.write_bytes += request->length;
    bool counts = !disks->crash_spares_ssds || !(disk->flags & SIM_DISK_SSD);
    if (counts && disks->crash_countdown && --disks->crash_countdown == 0) {
        sim_medium_write(medium, request->offset, request->data, request->length, false);
        sim_disks_crash(disks, disks->crash_cuts_power);
        return -EIO;
    }
    if (disk->full && !sim_medium_is_allocated(medium, request->offset, request->length))
        return -ENOSPC;
    if (strikes(&disks->write_fault, disk)) {
        uint64_t landed = prng_below(&disks->prng, request->length / medium->sector_bytes + 1);
        sim_medium_write(medium, request->offset, request->data, landed * medium->sector_bytes,
                         false);
        return -EIO;
    }
    if (!lies_about(disks, disk, request))
        sim_medium_write(medium, request->offset, request->data, request->length, request->durable);
    return 0;
}

static int flush_disk(struct sim_disks *disks, struct disk *disk, uint64_t write_serial)
{
    disk->counters.flushes++;
    if (strikes(&disks->flush_fault, disk)) {
        sim_medium_lose_power(&disk->medium, &disks->prng);
        return -EIO;
    }
    sim_medium_flush(&disk->medium, write_serial);
    return 0;
}

int disk_carry_out(struct handle *handle, const struct driver_request *request,
                   uint64_t write_serial)
{
    struct disk *disk = handle->disk;

    assert_locked(&handle->disks->lock);
    assert(request->kind == IO_READ || !handle->read_only);
    assert(request->kind > IO_WRITE || (uintptr_t)request->data % disk->medium.sector_bytes == 0);
    if (disk->failed || handle_is_dead(handle) ||
        request->offset + request->length > disk->size_bytes)
        return -EIO;

    if (request->kind == IO_READ || request->kind == IO_WRITE)
        disk->recent_places[(disk->counters.reads + disk->counters.writes) % RECENT_PLACES] =
            round_down(request->offset + request->length / 2, SEGMENT_BYTES);
    switch (request->kind) {
    case IO_READ:
        disk->counters.reads++;
        disk->counters.read_bytes += request->length;
        if (sim_medium_is_bad(&disk->medium, request->offset, request->length))
            return -EIO;
        sim_medium_read(&disk->medium, request->offset, request->data, request->length);
        return 0;
    case IO_WRITE:
        return write_disk(handle->disks, disk, request);
    case IO_FLUSH:
        return flush_disk(handle->disks, disk, write_serial);
    case IO_DISCARD:
        disk->counters.discards++;
        disk->counters.discard_bytes += request->length;
        sim_medium_write(&disk->medium, request->offset, NULL, request->length, false);
        return 0;
    }
    return -EINVAL;
}
