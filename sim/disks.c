/* The set of disks, and all that a test can do to them. */
#include <assert.h>
#include <string.h>

#include "base/log.h"
#include "base/memory.h"
#include "sim/disk.h"
#include "sim/scheduler.h"

struct sim_image {
    struct sim_medium medium;
};

struct disk *sim_disks_find(struct sim_disks *disks, const char *name)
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
    struct disk *disk = sim_disks_find(disks, name);
    if (!disk)
        log_fatal("there is no simulated disk %s", name);
    return disk;
}

/* The devices that are open die. What they had been sent may still have reached the disk. */
static void cut_off(struct sim_disks *disks, struct disk *disk, bool loses_power)
{
    for (struct list *link; (link = list_pop(&disk->handles));) {
        struct handle *handle = container_of(link, struct handle, link);
        handle->was_unplugged = disk->unplugged;
        drive_cut_off(handle);
    }
    if (loses_power)
        sim_medium_lose_power(&disk->medium, &disks->prng);
    condition_broadcast(&disks->changed);
}

void sim_disks_crash(struct sim_disks *disks, bool cuts_power)
{
    assert_locked(&disks->lock);
    disks->down = true;
    disks->crash_countdown = 0;
    list_for_each (link, &disks->disks)
        cut_off(disks, container_of(link, struct disk, link), cuts_power);
    sim_process_kill_at(1);
}

struct sim_disks *sim_disks_create(uint64_t seed)
{
    struct sim_disks *disks = must_calloc(1, sizeof *disks);
    disks->source.open = sim_disks_open;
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
    sim_disks_crash(disks, false);
    while (disks->open_count)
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
    assert(!sim_disks_find(disks, name));
    struct disk *disk = must_calloc(1, sizeof *disk);
    disk->name = must_strdup(name);
    disk->size_bytes = size_bytes;
    disk->flags = flags;
    disk->identity = hash_u64(++disks->disks_made);
    list_init(&disk->handles);
    sim_medium_init(&disk->medium, flags & SIM_DISK_4K ? SEGMENT_BYTES : SECTOR_BYTES,
                    flags & SIM_DISK_USED ? prng_next(&disks->prng) | 1 : 0);
    assert(!(flags & SIM_DISK_THIN && flags & SIM_DISK_USED));
    disk->medium.is_thin = flags & SIM_DISK_THIN;
    list_append(&disks->disks, &disk->link);
}

bool sim_disk_exists(struct sim_disks *disks, const char *name)
{
    SCOPED_LOCK(&disks->lock);
    return sim_disks_find(disks, name);
}

void sim_disks_cut_power(struct sim_disks *disks)
{
    SCOPED_LOCK(&disks->lock);
    sim_disks_crash(disks, true);
}

void sim_disks_kill(struct sim_disks *disks)
{
    SCOPED_LOCK(&disks->lock);
    sim_disks_crash(disks, false);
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

void sim_disks_aim_at_hdds(struct sim_disks *disks)
{
    SCOPED_LOCK(&disks->lock);
    disks->crash_spares_ssds = true;
}

bool sim_disks_have_power(struct sim_disks *disks)
{
    SCOPED_LOCK(&disks->lock);
    return !disks->down;
}

void sim_disks_power_on(struct sim_disks *disks)
{
    SCOPED_LOCK(&disks->lock);
    disks->down = disks->crash_spares_ssds = false;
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
    cut_off(disks, disk, true);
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
    disk->extra_ns = 0;
    disk->lie.length = 0;
    list_for_each (link, &disk->handles)
        condition_signal(&container_of(link, struct handle, link)->drive.changed);
    condition_broadcast(&disks->changed);
}

void sim_disk_slow_down(struct sim_disks *disks, const char *name, uint64_t extra_ns)
{
    SCOPED_LOCK(&disks->lock);
    named(disks, name)->extra_ns = extra_ns;
}

void sim_disk_lie(struct sim_disks *disks, const char *name, enum sim_lie lie, uint64_t offset,
                  uint64_t length)
{
    SCOPED_LOCK(&disks->lock);
    named(disks, name)->lie = (struct lie){lie, offset, length};
}

void sim_disk_resize(struct sim_disks *disks, const char *name, uint64_t size_bytes)
{
    SCOPED_LOCK(&disks->lock);
    named(disks, name)->size_bytes = size_bytes;
}

void sim_disk_rename(struct sim_disks *disks, const char *name, const char *new_name)
{
    SCOPED_LOCK(&disks->lock);
    struct disk *disk = named(disks, name);
    assert(!sim_disks_find(disks, new_name));
    free(disk->name);
    disk->name = must_strdup(new_name);
}

void sim_disk_set_timing(struct sim_disks *disks, const char *name, const struct sim_timing *timing)
{
    SCOPED_LOCK(&disks->lock);
    struct disk *disk = named(disks, name);
    assert(list_is_empty(&disk->handles) && timing->bytes_per_s);
    disk->timing = *timing;
}

uint64_t sim_disk_recent_place(struct sim_disks *disks, const char *name)
{
    SCOPED_LOCK(&disks->lock);
    return named(disks, name)->recent_places[prng_below(&disks->prng, RECENT_PLACES)];
}

void sim_disk_clear_bad_sectors(struct sim_disks *disks, const char *name)
{
    SCOPED_LOCK(&disks->lock);
    sim_medium_clear_bad(&named(disks, name)->medium);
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
        sum.read_busy_ns += one->read_busy_ns;
        sum.write_busy_ns += one->write_busy_ns;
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
