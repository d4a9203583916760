#include "tests/support/sim_disk.h"

#include <assert.h>
#include <string.h>

#include "backend/device/driver.h"
#include "base/log.h"
#include "base/memory.h"
#include "base/thread.h"
#include "tests/support/sim_medium.h"

struct disk {
    struct list link;
    char *name;
    uint64_t size_bytes;
    unsigned flags;
    struct sim_medium medium;
    bool failed, stalled, unplugged, full;
    uint64_t epoch;            /* rises when the devices that are open die */
    unsigned readers, writers; /* of this epoch */
    struct sim_counters counters;
};

struct fault {
    const struct disk *disk; /* NULL for any */
    uint64_t countdown;
    enum sim_fault_span span;
};

struct sim_disks {
    struct device_source source;
    struct mutex lock; /* guards the rest, and every disk */
    struct condition changed;
    struct list disks;
    struct prng prng;
    unsigned handles;
    bool down, crash_cuts_power;
    uint64_t crash_countdown;
    struct fault write_fault, flush_fault;
};

struct handle {
    struct sim_disks *disks;
    struct disk *disk;
    uint64_t epoch;
    bool read_only;
};

struct sim_image {
    struct sim_medium medium;
};

static struct disk *find(struct sim_disks *disks, const char *name)
{
    list_for_each (link, &disks->disks) {
        struct disk *disk = container_of(link, struct disk, link);
        if (strcmp(disk->name, name) == 0)
            return disk;
    }
    return NULL;
}

static struct disk *named(struct sim_disks *disks, const char *name)
{
    struct disk *disk = find(disks, name);
    if (!disk)
        log_fatal("there is no simulated disk %s", name);
    return disk;
}

static void end_epoch(struct sim_disks *disks, struct disk *disk, bool loses_power)
{
    if (loses_power)
        sim_medium_lose_power(&disk->medium, &disks->prng);
    disk->epoch++;
    disk->readers = disk->writers = 0;
    condition_broadcast(&disks->changed);
}

static void crash(struct sim_disks *disks, bool cuts_power)
{
    disks->down = true;
    disks->crash_countdown = 0;
    list_for_each (link, &disks->disks)
        end_epoch(disks, container_of(link, struct disk, link), cuts_power);
}

static bool strikes(struct fault *fault, struct disk *disk)
{
    if (!fault->countdown || (fault->disk && fault->disk != disk) || --fault->countdown)
        return false;
    disk->failed = fault->span == SIM_FOR_GOOD;
    return true;
}

static int write_disk(struct sim_disks *disks, struct disk *disk,
                      const struct driver_request *request)
{
    struct sim_medium *medium = &disk->medium;
    disk->counters.writes++;
    disk->counters.write_bytes += request->length;
    if (disks->crash_countdown && --disks->crash_countdown == 0) {
        sim_medium_write(medium, request->offset, request->data, request->length, false);
        crash(disks, disks->crash_cuts_power);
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
    sim_medium_write(medium, request->offset, request->data, request->length, request->durable);
    return 0;
}

static int flush_disk(struct sim_disks *disks, struct disk *disk)
{
    disk->counters.flushes++;
    if (strikes(&disks->flush_fault, disk)) {
        sim_medium_lose_power(&disk->medium, &disks->prng);
        return -EIO;
    }
    sim_medium_flush(&disk->medium);
    return 0;
}

static int perform(void *state, const struct driver_request *request)
{
    struct handle *handle = state;
    struct sim_disks *disks = handle->disks;
    struct disk *disk = handle->disk;
    assert(request->kind == IO_READ || !handle->read_only);
    assert(request->kind > IO_WRITE || (uintptr_t)request->data % disk->medium.sector_bytes == 0);

    SCOPED_LOCK(&disks->lock);
    disk->counters.stalled++;
    while (disk->stalled && handle->epoch == disk->epoch)
        condition_wait(&disks->changed, &disks->lock);
    disk->counters.stalled--;
    if (disk->failed || handle->epoch != disk->epoch)
        return -EIO;

    switch (request->kind) {
    case IO_READ:
        disk->counters.reads++;
        disk->counters.read_bytes += request->length;
        if (sim_medium_is_bad(&disk->medium, request->offset, request->length))
            return -EIO;
        sim_medium_read(&disk->medium, request->offset, request->data, request->length);
        return 0;
    case IO_WRITE:
        return write_disk(disks, disk, request);
    case IO_FLUSH:
        return flush_disk(disks, disk);
    case IO_DISCARD:
        disk->counters.discards++;
        disk->counters.discard_bytes += request->length;
        sim_medium_write(&disk->medium, request->offset, NULL, request->length, false);
        return 0;
    }
    return -EINVAL;
}

static void close_handle(void *state)
{
    AUTO_FREE struct handle *handle = state;
    struct disk *disk = handle->disk;
    SCOPED_LOCK(&handle->disks->lock);
    if (handle->epoch == disk->epoch)
        --*(handle->read_only ? &disk->readers : &disk->writers);
    handle->disks->handles--;
    condition_broadcast(&handle->disks->changed);
}

static int open_disk(struct device_source *source, const char *path, bool read_only,
                     struct device **device, struct error *error)
{
    static const struct driver driver = {.perform = perform, .close = close_handle};
    struct sim_disks *disks = container_of(source, struct sim_disks, source);
    SCOPED_LOCK(&disks->lock);
    struct disk *disk = find(disks, path);
    if (!disk || disk->unplugged || disks->down)
        return error_set(error, ENOENT, "%s does not exist", path);
    if (disk->writers || (disk->readers && !read_only))
        return error_set(error, EBUSY, "%s is in use", path);

    struct handle *handle = must_calloc(1, sizeof *handle);
    *handle = (struct handle){disks, disk, disk->epoch, read_only};
    ++*(read_only ? &disk->readers : &disk->writers);
    disks->handles++;
    struct device_traits traits = {
        .size_bytes = disk->size_bytes,
        .sector_bytes = disk->medium.sector_bytes,
        .threads = 1,
        .durable_writes = true,
        .can_discard = disk->flags & SIM_DISK_SSD,
        .solid_state = disk->flags & SIM_DISK_SSD,
    };
    *device = device_create(path, &traits, &driver, handle);
    return 0;
}

struct sim_disks *sim_disks_create(uint64_t seed)
{
    struct sim_disks *disks = must_calloc(1, sizeof *disks);
    disks->source.open = open_disk;
    disks->prng.state = seed;
    mutex_init(&disks->lock);
    condition_init(&disks->changed);
    list_init(&disks->disks);
    return disks;
}

void sim_disks_destroy(struct sim_disks *disks)
{
    /* A device that was closed while it hung lets go once its commands have ended. */
    mutex_lock(&disks->lock);
    crash(disks, false);
    while (disks->handles)
        condition_wait(&disks->changed, &disks->lock);
    mutex_unlock(&disks->lock);

    list_for_each_safe (link, &disks->disks) {
        struct disk *disk = container_of(link, struct disk, link);
        sim_medium_destroy(&disk->medium);
        free(disk->name);
        free(disk);
    }
    condition_destroy(&disks->changed);
    mutex_destroy(&disks->lock);
    free(disks);
}

struct device_source *sim_disks_source(struct sim_disks *disks)
{
    return &disks->source;
}

void sim_disk_add(struct sim_disks *disks, const char *name, uint64_t size_bytes, unsigned flags)
{
    SCOPED_LOCK(&disks->lock);
    assert(!find(disks, name));
    struct disk *disk = must_calloc(1, sizeof *disk);
    disk->name = must_strdup(name);
    disk->size_bytes = size_bytes;
    disk->flags = flags;
    sim_medium_init(&disk->medium, flags & SIM_DISK_4K ? SEGMENT_BYTES : SECTOR_BYTES,
                    flags & SIM_DISK_USED ? prng_next(&disks->prng) | 1 : 0);
    list_append(&disks->disks, &disk->link);
}

void sim_disks_cut_power(struct sim_disks *disks)
{
    SCOPED_LOCK(&disks->lock);
    crash(disks, true);
}

void sim_disks_kill(struct sim_disks *disks)
{
    SCOPED_LOCK(&disks->lock);
    crash(disks, false);
}

static void arm_crash(struct sim_disks *disks, uint64_t nth_write, bool cuts_power)
{
    SCOPED_LOCK(&disks->lock);
    disks->crash_countdown = nth_write;
    disks->crash_cuts_power = cuts_power;
}

void sim_disks_cut_power_at(struct sim_disks *disks, uint64_t nth_write)
{
    arm_crash(disks, nth_write, true);
}

void sim_disks_kill_at(struct sim_disks *disks, uint64_t nth_write)
{
    arm_crash(disks, nth_write, false);
}

bool sim_disks_have_power(struct sim_disks *disks)
{
    SCOPED_LOCK(&disks->lock);
    return !disks->down;
}

void sim_disks_power_on(struct sim_disks *disks)
{
    SCOPED_LOCK(&disks->lock);
    disks->down = false;
    disks->crash_countdown = 0;
}

void sim_disks_fail_write(struct sim_disks *disks, const char *name, uint64_t nth,
                          enum sim_fault_span span)
{
    SCOPED_LOCK(&disks->lock);
    disks->write_fault = (struct fault){name ? named(disks, name) : NULL, nth, span};
}

void sim_disks_fail_flush(struct sim_disks *disks, const char *name, uint64_t nth,
                          enum sim_fault_span span)
{
    SCOPED_LOCK(&disks->lock);
    disks->flush_fault = (struct fault){name ? named(disks, name) : NULL, nth, span};
}

bool sim_disks_fault_is_pending(struct sim_disks *disks)
{
    SCOPED_LOCK(&disks->lock);
    return disks->write_fault.countdown || disks->flush_fault.countdown;
}

void sim_disk_fail(struct sim_disks *disks, const char *name)
{
    SCOPED_LOCK(&disks->lock);
    named(disks, name)->failed = true;
}

void sim_disk_stall(struct sim_disks *disks, const char *name)
{
    SCOPED_LOCK(&disks->lock);
    named(disks, name)->stalled = true;
}

void sim_disk_unplug(struct sim_disks *disks, const char *name)
{
    SCOPED_LOCK(&disks->lock);
    struct disk *disk = named(disks, name);
    disk->unplugged = true;
    end_epoch(disks, disk, true);
}

void sim_disk_fill_up(struct sim_disks *disks, const char *name)
{
    SCOPED_LOCK(&disks->lock);
    named(disks, name)->full = true;
}

void sim_disk_heal(struct sim_disks *disks, const char *name)
{
    SCOPED_LOCK(&disks->lock);
    struct disk *disk = named(disks, name);
    disk->failed = disk->stalled = disk->unplugged = disk->full = false;
    condition_broadcast(&disks->changed);
}

static void empty(struct sim_medium *medium)
{
    unsigned sector_bytes = medium->sector_bytes;
    sim_medium_destroy(medium);
    sim_medium_init(medium, sector_bytes, 0);
}

void sim_disk_wipe(struct sim_disks *disks, const char *name)
{
    SCOPED_LOCK(&disks->lock);
    empty(&named(disks, name)->medium);
}

void sim_disk_add_bad_sectors(struct sim_disks *disks, const char *name, uint64_t offset,
                              uint64_t length)
{
    SCOPED_LOCK(&disks->lock);
    sim_medium_add_bad(&named(disks, name)->medium, offset, length);
}

uint64_t sim_disk_rot(struct sim_disks *disks, const char *name, uint64_t offset, uint64_t length,
                      unsigned percent)
{
    SCOPED_LOCK(&disks->lock);
    return sim_medium_rot(&named(disks, name)->medium, offset, length, percent, &disks->prng);
}

void sim_disk_peek(struct sim_disks *disks, const char *name, uint64_t offset, void *data,
                   size_t length)
{
    SCOPED_LOCK(&disks->lock);
    sim_medium_read(&named(disks, name)->medium, offset, data, length);
}

void sim_disk_poke(struct sim_disks *disks, const char *name, uint64_t offset, const void *data,
                   size_t length)
{
    SCOPED_LOCK(&disks->lock);
    sim_medium_write(&named(disks, name)->medium, offset, data, length, true);
}

struct sim_image *sim_disk_save(struct sim_disks *disks, const char *name)
{
    struct sim_image *image = must_calloc(1, sizeof *image);
    sim_medium_init(&image->medium, SECTOR_BYTES, 0);
    SCOPED_LOCK(&disks->lock);
    sim_medium_copy(&image->medium, &named(disks, name)->medium);
    return image;
}

void sim_disk_restore(struct sim_disks *disks, const char *name, const struct sim_image *image)
{
    SCOPED_LOCK(&disks->lock);
    struct disk *disk = named(disks, name);
    empty(&disk->medium);
    sim_medium_copy(&disk->medium, &image->medium);
}

void sim_image_free(struct sim_image *image)
{
    sim_medium_destroy(&image->medium);
    free(image);
}

struct sim_counters sim_disk_counters(struct sim_disks *disks, const char *name)
{
    SCOPED_LOCK(&disks->lock);
    if (name)
        return named(disks, name)->counters;
    struct sim_counters sum = {0};
    list_for_each (link, &disks->disks) {
        const struct sim_counters *one = &container_of(link, struct disk, link)->counters;
        sum.reads += one->reads;
        sum.writes += one->writes;
        sum.flushes += one->flushes;
        sum.discards += one->discards;
        sum.read_bytes += one->read_bytes;
        sum.write_bytes += one->write_bytes;
        sum.discard_bytes += one->discard_bytes;
        sum.stalled += one->stalled;
    }
    return sum;
}

void sim_disks_reset_counters(struct sim_disks *disks)
{
    SCOPED_LOCK(&disks->lock);
    list_for_each (link, &disks->disks) {
        struct disk *disk = container_of(link, struct disk, link);
        disk->counters = (struct sim_counters){.stalled = disk->counters.stalled};
    }
}
