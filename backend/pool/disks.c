/* The devices that the pool has open. */
#include <stdio.h>
#include <string.h>
#include <unistd.h>

#include "backend/device/signature.h"
#include "backend/pool/internal.h"
#include "base/clock.h"
#include "base/memory.h"
#include "base/size.h"
#include "base/workers.h"

#define PROBE_THREADS 32
#define IDLE_POLL_US 1000

struct probe {
    struct job job;
    struct pool *pool;
    struct disk *disk;
};

/* Making a file system on a device can leave the second copy of its label standing. */
static void discount_leftover(const struct pool *pool, struct disk *disk)
{
    char found[SIGNATURE_TEXT_BYTES];
    if (disk->label.verdict != LABEL_VALID || !disk->label.front_is_gone ||
        signature_find(disk->device, pool->timeout_ms, found) || !found[0])
        return;
    topology_free(disk->label.topology);
    disk->label = (struct label){.verdict = LABEL_NONE};
}

static void run_probe(struct job *job)
{
    AUTO_FREE struct probe *probe = container_of(job, struct probe, job);
    struct pool *pool = probe->pool;
    struct disk *disk = probe->disk;
    if (pool->source->open(pool->source, disk->path, pool->read_only, &disk->device,
                           &disk->problem)) {
        disk->device = NULL;
        return;
    }
    disk->problem.code = 0;
    disk->label = label_read(disk->device, pool->timeout_ms);
    discount_leftover(pool, disk);
    if (disk->label.verdict == LABEL_UNREADABLE)
        error_format(&disk->problem, EIO, "%s cannot be read: %s", disk->path,
                     strerror(-disk->label.error));

    /* What a killed server left in the device's cache is about to be read, and relied on. */
    struct device_io flush = {.kind = IO_FLUSH, .timeout_ms = pool->timeout_ms};
    if (disk->label.verdict == LABEL_VALID && !pool->read_only &&
        device_perform(disk->device, &flush))
        error_format(&disk->problem, EIO, "%s cannot be flushed: %s", disk->path,
                     strerror(-flush.completion.error));
}

static struct disk *find_path(struct list *disks, const char *path)
{
    for (struct list *link = disks->previous; link != disks; link = link->previous) {
        struct disk *disk = container_of(link, struct disk, link);
        /* The name of a device that has broken may have passed to its successor. */
        bool gone = disk->id && device_is_broken(disk->device);
        if (!gone && device_paths_match(disk->path, path))
            return disk;
    }
    return NULL;
}

void disks_probe(struct pool *pool, const struct path_list *paths)
{
    struct list found;
    list_init(&found);
    struct workers *workers = workers_create("probe", PROBE_THREADS);
    for (unsigned i = 0; i < paths->count; i++) {
        if (disk_at(pool, paths->paths[i]) || find_path(&found, paths->paths[i]))
            continue;
        struct probe *probe = must_calloc(1, sizeof *probe);
        probe->pool = pool;
        probe->disk = must_calloc(1, sizeof *probe->disk);
        probe->disk->pool = pool;
        snprintf(probe->disk->path, PATH_BYTES, "%s", paths->paths[i]);
        list_append(&found, &probe->disk->link);
        workers_post(workers, &probe->job, run_probe);
    }
    workers_destroy(workers);

    SCOPED_LOCK(&pool->label_lock);
    SCOPED_LOCK(&pool->view_lock);
    list_splice(&pool->disks, &found);
}

struct disk *disk_at(struct pool *pool, const char *path)
{
    return find_path(&pool->disks, path);
}

struct disk *disk_of(struct pool *pool, uint64_t id)
{
    list_for_each (link, &pool->disks) {
        struct disk *disk = container_of(link, struct disk, link);
        if (disk->id == id)
            return disk;
    }
    return NULL;
}

bool disk_is_of_pool(const struct pool *pool, const struct disk *disk)
{
    return disk->label.verdict == LABEL_VALID &&
           memcmp(disk->label.topology->uuid, pool->uuid, POOL_UUID_BYTES) == 0;
}

static void set_id(struct pool *pool, struct disk *disk, uint64_t id)
{
    SCOPED_LOCK(&pool->label_lock);
    SCOPED_LOCK(&pool->view_lock);
    disk->id = id;
}

static void find_fault(struct disk *disk, const struct topology *topology,
                       const struct seat_cursor *at)
{
    const struct topology *own = disk->label.topology;
    const struct seat *log_seat = topology_find(topology, at->seat->id, ROLE_LOG).seat;
    const struct seat *last = log_seat ? log_seat : at->seat;
    uint64_t needed = max_u64(at->seat->offset + at->seat->length, last->offset + last->length);
    const char *rank = at->role & RANK_ROLES ? topology->ranks[at->group].name : NULL;

    if (device_size(disk->device) < needed)
        error_format(&disk->problem, ENOSPC,
                     "%s is too small: it has %s, and had %s when it joined the pool", disk->path,
                     size_format(device_size(disk->device)).text, size_format(needed).text);
    else if (rank && topology_has_diverged(topology, own))
        error_format(&disk->problem, ESTALE,
                     "%s was used apart from the rest of the pool, and each side may hold data "
                     "that the other lacks. Disconnect the side to be given up and start; then "
                     "overwrite it with `stridectl rank replace %s OLD NEW`",
                     disk->path, rank);
    else if (rank && own->run.generation < at->seat->labelled)
        error_format(&disk->problem, EIO,
                     "%s is an older image of a member; bring the current one back, or rebuild on "
                     "it with `stridectl rank replace %s OLD NEW`",
                     disk->path, rank);
}

void disk_recognise(struct pool *pool, struct disk *disk, const struct topology *topology)
{
    if (disk->id || disk->problem.code || !disk_is_of_pool(pool, disk))
        return;
    struct seat_cursor at = topology_find(topology, disk->label.device_id, ANY_ROLE);
    if (!at.seat)
        return;
    find_fault(disk, topology, &at);
    const struct disk *twin = disk_of(pool, at.seat->id);
    if (twin && !disk->problem.code)
        error_format(&disk->problem, EEXIST,
                     "%s and %s are one device, or copies of one; list only one of them",
                     twin->path, disk->path);
    if (!disk->problem.code)
        set_id(pool, disk, at.seat->id);
}

void disk_disown(struct pool *pool, struct disk *disk)
{
    set_id(pool, disk, 0);
}

static void close_disk(struct disk *disk)
{
    if (disk->device) {
        /* Reads of a journal mirror may outlast its seat. They end, or time out. */
        while (device_load(disk->device) || disk->watch.pins)
            thread_sleep(IDLE_POLL_US * NS_PER_US);
        device_close(disk->device);
    }
    topology_free(disk->label.topology);
    free(disk);
}

bool disk_may_be_late(const struct disk *disk)
{
    if (disk->device)
        return device_size(disk->device) == 0;
    int code = disk->problem.code;
    /* udev makes a device before it gives it to its owner. */
    return code == ENOENT || code == ENXIO || code == ENODEV || code == ENOMEDIUM ||
           code == EACCES || code == EHOSTUNREACH;
}

static bool has_no_seat(const struct disk *disk)
{
    const struct topology *topology = disk->pool->topology;
    return !topology || (!disk->in_old_log && !disk->was_succeeded &&
                         !topology_find(topology, disk->id, ANY_ROLE).seat);
}

static void close_those(struct pool *pool, bool (*is_unused)(const struct disk *disk))
{
    struct list unused;
    list_init(&unused);
    mutex_lock(&pool->label_lock);
    mutex_lock(&pool->view_lock);
    list_for_each_safe (link, &pool->disks) {
        struct disk *disk = container_of(link, struct disk, link);
        if (!is_unused(disk))
            continue;
        list_remove(link);
        list_append(&unused, link);
    }
    mutex_unlock(&pool->view_lock);
    mutex_unlock(&pool->label_lock);

    for (struct list *link; (link = list_pop(&unused));)
        close_disk(container_of(link, struct disk, link));
}

void disks_forget_late(struct pool *pool)
{
    close_those(pool, disk_may_be_late);
}

void disks_close_unused(struct pool *pool)
{
    close_those(pool, has_no_seat);
}
