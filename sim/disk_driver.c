/* A simulated disk as a `struct device`. */
#include "base/memory.h"
#include "sim/disk.h"

static int perform_untimed(void *state, const struct driver_request *request)
{
    struct handle *handle = state;
    struct sim_disks *disks = handle->disks;
    struct disk *disk = handle->disk;

    SCOPED_LOCK(&disks->lock);
    uint64_t extra_ns = disk->extra_ns;
    if (extra_ns) {
        mutex_unlock(&disks->lock);
        thread_sleep(extra_ns);
        mutex_lock(&disks->lock);
    }
    disk->counters.stalled++;
    while (handle_hangs(handle))
        condition_wait(&disks->changed, &disks->lock);
    disk->counters.stalled--;
    return disk_carry_out(handle, request, UINT64_MAX);
}

static enum device_fault check(void *state)
{
    struct handle *handle = state;
    SCOPED_LOCK(&handle->disks->lock);
    if (handle->was_unplugged)
        return DEVICE_UNPLUGGED;
    return handle->disk->size_bytes < handle->size_bytes ? DEVICE_SHRUNK : DEVICE_SOUND;
}

static void close_handle(void *state)
{
    AUTO_FREE struct handle *handle = state;
    drive_end(handle);
    SCOPED_LOCK(&handle->disks->lock);
    list_remove(&handle->link);
    handle->disks->open_count--;
    condition_broadcast(&handle->disks->changed);
}

static bool is_in_use(const struct disk *disk, bool read_only)
{
    list_for_each (link, &disk->handles)
        if (!read_only || !container_of(link, struct handle, link)->read_only)
            return true;
    return false;
}

int sim_disks_open(struct device_source *source, const char *path, bool read_only,
                   struct device **device, struct error *error)
{
    static const struct driver untimed = {
        .perform = perform_untimed, .close = close_handle, .check = check};
    static const struct driver timed = {
        .start = drive_start, .perform = drive_perform, .close = close_handle, .check = check};
    struct sim_disks *disks = container_of(source, struct sim_disks, source);

    mutex_lock(&disks->lock);
    struct disk *disk = sim_disks_find(disks, path);
    int result = 0;
    if (!disk || disk->unplugged || disks->down)
        result = error_set(error, ENOENT, "%s does not exist", path);
    else if (is_in_use(disk, read_only))
        result = error_set(error, EBUSY, "%s is in use", path);
    if (result) {
        mutex_unlock(&disks->lock);
        return result;
    }

    struct handle *handle = must_calloc(1, sizeof *handle);
    *handle = (struct handle){
        .disks = disks, .disk = disk, .size_bytes = disk->size_bytes, .read_only = read_only};
    condition_init(&handle->drive.changed);
    list_init(&handle->drive.commands);
    list_append(&disk->handles, &handle->link);
    disks->open_count++;
    struct device_traits traits = {
        .size_bytes = disk->size_bytes,
        .identity = disk->identity,
        .sector_bytes = disk->medium.sector_bytes,
        .threads = 1,
        .durable_writes = !(disk->flags & SIM_DISK_NO_FUA),
        .can_discard = disk->flags & SIM_DISK_SSD,
        .solid_state = disk->flags & SIM_DISK_SSD,
    };
    mutex_unlock(&disks->lock);

    drive_begin(handle);
    *device = device_create(path, &traits, disk->timing.bytes_per_s ? &timed : &untimed, handle);
    return 0;
}
