/*
 * Notices devices that have gone, changed or hung, even while nothing uses them.
 *
 * Each round asks the system about every device, which reaches no medium. Only a read of the label
 * shows that a device still works and is still the same, but that would keep a disk from sleeping.
 * So a disk that spins is read only while it is at work anyway, and for a scrub.
 *
 * Nothing here takes `admin_lock` or `label_lock`, which may be held for as long as a disk hangs.
 */
#include <inttypes.h>

#include "backend/pool/internal.h"
#include "base/clock.h"
#include "base/log.h"
#include "base/memory.h"

#define SSD_LABEL_ROUNDS 5
#define HDD_LABEL_ROUNDS 60
#define SPIN_UP_MS 15000
#define STOP_PATIENCE_MS 1000
#define STOP_REMINDER_NS (10 * NS_PER_S)
#define HANG_REMINDER_NS (600 * NS_PER_S)

/* A pinned disk, and its seat at that moment. */
struct sighting {
    struct disk *disk;
    uint64_t id;
    enum role role;
    unsigned group;
    bool may_sleep;
};

struct sightings {
    struct sighting *all;
    size_t count;
};

static bool may_sleep(const struct topology *topology, const struct seat_cursor *at,
                      const struct device *device)
{
    /* The system cannot say what lies beneath these, so their role must. */
    if (device_is_file(device) || device_is_remote(device))
        return at->role == ROLE_SPARE ||
               (at->role & RANK_ROLES && topology->ranks[at->group].rotational);
    return device_seems_rotational(device);
}

static struct sightings pin_disks(struct pool *pool)
{
    struct sightings seen = {.all = must_calloc(1, sizeof *seen.all)};
    SCOPED_LOCK(&pool->view_lock);
    list_for_each (link, &pool->disks) {
        struct disk *disk = container_of(link, struct disk, link);
        struct seat_cursor at = topology_find(pool->topology, disk->id, ANY_ROLE);
        if (!at.seat)
            continue;
        disk->watch.pins++;
        seen.all = must_realloc(seen.all, seen.count + 1, sizeof *seen.all);
        seen.all[seen.count++] = (struct sighting){disk, disk->id, at.role, at.group,
                                                   may_sleep(pool->topology, &at, disk->device)};
    }
    return seen;
}

/* Tells the users of the broken devices, which might not find out for a long time, and unpins. */
static void conclude(struct pool *pool, struct sightings *seen)
{
    for (const struct sighting *one = seen->all; one < seen->all + seen->count; one++) {
        struct disk *disk = one->disk;
        if (device_is_broken(disk->device)) {
            if (one->role & RANK_ROLES && one->group < pool->rank_count)
                rank_drop_broken_members(pool->ranks[one->group]);
            else if (one->role == ROLE_JOURNAL)
                journal_area_drop_broken(pool->area);
            else if (!atomic_exchange(&disk->watch.has_notified, true))
                pool_notify(pool, POOL_EVENT_DEVICE_FAILED, disk->path);
        }
        disk->watch.pins--;
    }
    free(seen->all);
}

/* The last copy stays in use: the fault may pass, and the rest of it may still be read. */
static void note_unreadable(struct disk *disk)
{
    if (disk_try_to_dismiss(disk))
        device_give_up(disk->device, DEVICE_UNREADABLE);
    else if (device_mark_unreadable(disk->device, true))
        log_error("%s cannot be read, and nothing can stand in for it", disk->path);
}

struct label_probe {
    struct label_check check;
    struct disk *disk;
};

static void on_label_checked(struct completion *completion)
{
    AUTO_FREE struct label_probe *probe =
        container_of(completion, struct label_probe, check.completion);
    struct disk *disk = probe->disk;
    struct pool *pool = disk->pool;
    if (completion->error == -ESTALE)
        device_give_up(disk->device, DEVICE_CHANGED);
    else if (completion->error)
        note_unreadable(disk);
    else if (device_mark_unreadable(disk->device, false))
        log_info("%s can be read again", disk->path);

    disk->watch.own_requests += probe->check.reads;
    disk->watch.is_reading_label = false;
    mutex_lock(&pool->view_lock);
    pool->label_reads--;
    condition_broadcast(&pool->label_was_read);
    mutex_unlock(&pool->view_lock);
    disk->watch.pins--;
}

static void start_probe(struct pool *pool, const struct sighting *seen)
{
    struct disk *disk = seen->disk;
    if (device_is_broken(disk->device) || atomic_exchange(&disk->watch.is_reading_label, true))
        return;
    disk->watch.pins++;
    mutex_lock(&pool->view_lock);
    pool->label_reads++;
    mutex_unlock(&pool->view_lock);
    struct label_probe *probe = must_calloc(1, sizeof *probe);
    probe->disk = disk;
    probe->check = (struct label_check){.device = disk->device,
                                        .uuid = pool->uuid,
                                        .device_id = seen->id,
                                        .completion.done = on_label_checked};
    label_check_start(&probe->check);
}

/* False if a read could tell no more. */
static bool ask_system(struct disk *disk)
{
    enum device_fault fault = device_check(disk->device);
    if (fault == DEVICE_UNREADABLE && !device_is_broken(disk->device))
        note_unreadable(disk);
    return fault == DEVICE_SOUND;
}

void watch_check_devices(struct pool *pool)
{
    struct sightings seen = pin_disks(pool);
    for (size_t i = 0; i < seen.count; i++)
        ask_system(seen.all[i].disk);
    conclude(pool, &seen);
}

void watch_verify_labels(struct pool *pool, unsigned rank)
{
    struct sightings seen = pin_disks(pool);
    for (const struct sighting *one = seen.all; one < seen.all + seen.count; one++)
        if (ask_system(one->disk) && (!(one->role & RANK_ROLES) || one->group == rank))
            start_probe(pool, one);

    uint64_t deadline_ns = clock_now_ns() + min_u64(pool->timeout_ms, SPIN_UP_MS) * NS_PER_MS;
    mutex_lock(&pool->view_lock);
    for (bool in_time = true; in_time && pool->label_reads;)
        in_time = condition_wait_until(&pool->label_was_read, &pool->view_lock, deadline_ns);
    mutex_unlock(&pool->view_lock);
    conclude(pool, &seen);
}

static bool label_is_due(const struct sighting *seen, uint64_t round)
{
    struct disk_watch *watch = &seen->disk->watch;
    struct device *device = seen->disk->device;
    if (watch->is_reading_label)
        return false;
    uint64_t requests = device_request_count(device) - watch->own_requests;
    bool is_at_work = requests != watch->requests_seen && watch->label_round;
    watch->requests_seen = requests;
    if (!watch->label_round)
        watch->label_round = round; /* it has just been opened */

    uint64_t rounds = round - watch->label_round;
    bool spare_it = seen->may_sleep && device_get_health(device).fault != DEVICE_UNREADABLE;
    if (!atomic_exchange(&watch->refused_label, false) &&
        (spare_it ? !is_at_work || rounds < HDD_LABEL_ROUNDS : rounds < SSD_LABEL_ROUNDS))
        return false;
    watch->label_round = round;
    return true;
}

static void tell_of_hang(struct disk *disk, bool stopping)
{
    struct device_health health = device_get_health(disk->device);
    bool holds_up_stop =
        stopping && health.waiting_ms >= STOP_PATIENCE_MS && device_load(disk->device);
    uint64_t now_ns = clock_now_ns(), *told_ns = &disk->watch.told_ns;
    if (!health.hung && !holds_up_stop) {
        *told_ns = 0;
        return;
    }
    if (*told_ns && now_ns - *told_ns < (stopping ? STOP_REMINDER_NS : HANG_REMINDER_NS))
        return;
    *told_ns = now_ns;
    if (stopping)
        log_warning("the stop waits for %s, which has not answered for %" PRIu64
                    " s; `kill -9` loses no data",
                    disk->path, health.waiting_ms / 1000);
    else
        log_warning("%s has not answered for %" PRIu64 " s, and is still waited for", disk->path,
                    health.waiting_ms / 1000);
}

static void do_round(struct pool *pool, uint64_t round, bool stopping)
{
    struct sightings seen = pin_disks(pool);
    for (const struct sighting *one = seen.all; one < seen.all + seen.count; one++) {
        tell_of_hang(one->disk, stopping);
        if (ask_system(one->disk) && !stopping && label_is_due(one, round))
            start_probe(pool, one);
    }
    conclude(pool, &seen);
}

static void *watch(void *argument)
{
    struct pool *pool = argument;
    SCOPED_LOCK(&pool->view_lock);
    for (uint64_t round = 1; pool->watching; round++) {
        uint64_t next_ns = clock_now_ns() + pool->watch_interval_ms * NS_PER_MS;
        if (condition_wait_until(&pool->wake_watcher, &pool->view_lock, next_ns))
            continue;
        bool stopping = pool->stop_is_announced;
        mutex_unlock(&pool->view_lock);
        do_round(pool, round, stopping);
        mutex_lock(&pool->view_lock);
    }
    return NULL;
}

void watch_start(struct pool *pool)
{
    if (!pool->watch_interval_ms || pool->read_only)
        return;
    pool->watching = true;
    pool->watcher = thread_start("watch", watch, pool);
}

void watch_stop(struct pool *pool)
{
    mutex_lock(&pool->view_lock);
    bool was_watching = pool->watching;
    pool->watching = false;
    condition_signal(&pool->wake_watcher);
    mutex_unlock(&pool->view_lock);
    if (was_watching)
        thread_join(pool->watcher);
}

void pool_announce_stop(struct pool *pool)
{
    SCOPED_LOCK(&pool->view_lock);
    pool->stop_is_announced = true;
}
