/* Finds the pool's devices, wherever they are now, and the label that is the truth. */
#include <string.h>

#include "backend/pool/internal.h"
#include "base/clock.h"
#include "base/log.h"

#define LATE_PAUSE_NS (100 * NS_PER_MS)

static struct disk *disk_in(struct list *link)
{
    return container_of(link, struct disk, link);
}

/* The configuration names the path for the journal or a rank. */
static bool is_essential(const struct pool_config *config, const struct disk *disk)
{
    for (unsigned i = 0; i < config->rank_count; i++)
        if (path_list_has(&config->ranks[i].devices, disk->path))
            return true;
    return path_list_has(&config->journal_devices, disk->path);
}

static int refuse_unknown_labels(struct pool *pool, const struct pool_config *config,
                                 struct error *error)
{
    list_for_each (link, &pool->disks) {
        const struct disk *disk = disk_in(link);
        if (disk->label.verdict == LABEL_TOO_NEW &&
            (is_essential(config, disk) || !path_list_has(&pool->listed, disk->path)))
            return error_set(error, EPROTONOSUPPORT,
                             "%s has a label of format version %u, or with features, that this "
                             "strided (format version %d) does not know; use a later strided",
                             disk->path, disk->label.version, POOL_FORMAT);
    }
    return 0;
}

/* The pool meant is the one that most of the listed devices belong to. */
static bool choose_pool(struct pool *pool)
{
    unsigned most = 0;
    list_for_each (link, &pool->disks) {
        const struct topology *candidate = disk_in(link)->label.topology;
        unsigned votes = 0;
        list_for_each (other_link, &pool->disks) {
            const struct topology *other = disk_in(other_link)->label.topology;
            votes += candidate && other && !memcmp(candidate->uuid, other->uuid, POOL_UUID_BYTES);
        }
        if (votes > most) {
            most = votes;
            memcpy(pool->uuid, candidate->uuid, POOL_UUID_BYTES);
        }
    }
    return most;
}

static const struct topology *newest_topology(struct pool *pool)
{
    const struct topology *newest = NULL;
    list_for_each (link, &pool->disks) {
        const struct topology *topology = disk_in(link)->label.topology;
        if (disk_is_of_pool(pool, disk_in(link)) &&
            (!newest || topology->run.generation > newest->run.generation))
            newest = topology;
    }
    return newest;
}

static bool was_seen(struct pool *pool, uint64_t id)
{
    list_for_each (link, &pool->disks)
        if (disk_is_of_pool(pool, disk_in(link)) && disk_in(link)->label.device_id == id)
            return true;
    return false;
}

/* Only devices still missing are sought, so a copy of a pool does not reach for the original. */
static const struct topology *follow_last_known_paths(struct pool *pool)
{
    for (const struct topology *followed = NULL;;) {
        const struct topology *newest = newest_topology(pool);
        if (newest == followed)
            return newest;
        struct path_list paths = {0};
        for (struct seat_cursor at = {0}; newest && topology_next_seat(newest, &at);)
            if (!was_seen(pool, at.seat->id))
                path_list_add(&paths, at.seat->path);
        disks_probe(pool, &paths);
        path_list_free(&paths);
        followed = newest;
    }
}

/* A device that the pool has gone on without is not waited for again. */
static bool lacks_device(struct pool *pool, const struct topology *topology)
{
    for (struct seat_cursor at = {0}; topology_next_seat(topology, &at);) {
        bool is_stale =
            at.role == ROLE_MEMBER ? !topology_is_current_member(topology, &at) : at.seat->failed;
        if (!is_stale && !was_seen(pool, at.seat->id))
            return true;
    }
    return false;
}

/* A path at which a device that is needed may yet appear, or NULL. */
static const struct disk *awaited_disk(struct pool *pool, const struct topology *newest)
{
    if (newest && !lacks_device(pool, newest))
        return NULL;
    list_for_each (link, &pool->disks)
        if (disk_may_be_late(disk_in(link)))
            return disk_in(link);
    return NULL;
}

/* At boot, disks appear one by one. To start without one would cost a rebuild, and a spare. */
static const struct topology *gather_disks(struct pool *pool, unsigned wait_ms)
{
    uint64_t deadline_ns = clock_now_ns() + wait_ms * NS_PER_MS;
    for (bool has_told = false;; has_told = true) {
        disks_probe(pool, &pool->listed);
        const struct topology *newest = choose_pool(pool) ? follow_last_known_paths(pool) : NULL;
        const struct disk *awaited = awaited_disk(pool, newest);
        if (!awaited || clock_now_ns() >= deadline_ns)
            return newest;
        if (!has_told)
            log_warning("waiting up to %u s (device-wait) for devices that are missing, such as %s",
                        (unsigned)divide_up(wait_ms, 1000), awaited->path);
        disks_forget_late(pool);
        thread_sleep(LATE_PAUSE_NS);
    }
}

static int refuse_no_pool(struct pool *pool, struct error *error)
{
    list_for_each (link, &pool->disks) {
        const struct disk *disk = disk_in(link);
        if (disk->problem.code)
            return error_set(error, disk->problem.code, "%s", disk->problem.text);
        if (disk->label.verdict == LABEL_DAMAGED)
            return error_set(error, EBADMSG,
                             "both labels of %s are damaged, and no other device has one",
                             disk->path);
    }
    return error_set(error, ENODEV,
                     "%s and the other devices hold no pool; check the paths, or make a new pool "
                     "with `strided format`",
                     pool->listed.paths[0]);
}

const char *seat_absence(struct pool *pool, const struct seat *seat)
{
    list_for_each (link, &pool->disks) {
        const struct disk *disk = disk_in(link);
        if (disk->problem.code && disk_is_of_pool(pool, disk) && disk->label.device_id == seat->id)
            return disk->problem.text;
    }
    const struct disk *disk = disk_at(pool, seat->path);
    if (!disk)
        return "it is not there";
    if (disk->problem.code)
        return disk->problem.text;
    if (disk->label.verdict == LABEL_NONE)
        return "the device at that path has no label";
    if (disk->label.verdict == LABEL_DAMAGED)
        return "both of its labels are damaged";
    return disk_is_of_pool(pool, disk) ? "another device of the pool is at that path now"
                                       : "the device at that path belongs to another pool";
}

static bool is_complete(struct pool *pool)
{
    for (struct seat_cursor at = {0}; topology_next_seat(pool->topology, &at);)
        if (at.role & (ROLE_MEMBER | ROLE_JOURNAL) && !disk_of(pool, at.seat->id))
            return false;
    return true;
}

/*
 * A listed device that is someone else's is a mistake if the pool lacks one. Otherwise it is one
 * that was replaced, and the configuration need not be edited for that.
 */
static int refuse_mistakes(struct pool *pool, const struct pool_config *config, struct error *error)
{
    bool complete = is_complete(pool);
    list_for_each (link, &pool->disks) {
        struct disk *disk = disk_in(link);
        int code = disk->problem.code;
        /* No fault of the device's, and starting without it would make it stale. */
        if (!complete && (code == EMFILE || code == ENFILE || code == ENOMEM))
            return error_set(error, code, "%s; raise that limit, and start again",
                             disk->problem.text);
        if (disk_is_of_pool(pool, disk) && (code == ESTALE || code == EEXIST))
            return error_set(error, code, "%s", disk->problem.text);
        if (disk->id || !is_essential(config, disk))
            continue;
        if (!complete && code == EBUSY)
            return error_set(error, code, "%s", disk->problem.text);
        if (!complete && disk->label.verdict == LABEL_VALID && !disk_is_of_pool(pool, disk))
            return error_set(error, EXDEV,
                             "%s belongs to another pool than the other devices; correct the "
                             "path, or take it out of the configuration",
                             disk->path);
        if (complete && !path_list_has(&config->journal_devices, disk->path))
            log_info("%s is listed in the configuration, but is not part of the pool", disk->path);
    }
    return 0;
}

static int report_members(struct pool *pool, const struct pool_config *config, struct error *error)
{
    const struct topology *topology = pool->topology;
    const struct seat *missing = NULL;
    bool any_present = false;
    for (struct seat_cursor at = {0}; topology_next_seat(topology, &at);) {
        if (!topology_is_current_member(topology, &at))
            continue;
        if (disk_of(pool, at.seat->id))
            any_present = true;
        else if (!missing)
            missing = at.seat;
    }
    if (!any_present && missing)
        return error_set(error, ENODEV,
                         "every member of every rank is missing or stale. %s: %s. Bring them back, "
                         "or correct their paths",
                         missing->path, seat_absence(pool, missing));

    for (struct seat_cursor at = {0}; topology_next_seat(topology, &at);)
        if (at.role == ROLE_MEMBER && !disk_of(pool, at.seat->id))
            log_warning("rank %s: its member %s is missing: %s", topology->ranks[at.group].name,
                        at.seat->path, seat_absence(pool, at.seat));
    for (unsigned i = 0; i < config->rank_count; i++) {
        const struct rank_config *listed = &config->ranks[i];
        const struct rank_entry *rank = topology_rank(topology, listed->name);
        if (!rank)
            log_warning("the pool has no rank %s; `stridectl rank add` adds one", listed->name);
        else if (rank->level != listed->level)
            log_warning("rank %s stays %s, though the configuration says %s: a level cannot change",
                        listed->name, raid_name(rank->level), raid_name(listed->level));
    }
    return 0;
}

int pool_discover(struct pool *pool, const struct pool_config *config, struct error *error)
{
    const struct topology *newest =
        gather_disks(pool, pool->read_only ? 0 : config->device_wait_ms);
    int code = refuse_unknown_labels(pool, config, error);
    if (code)
        return code;
    if (!newest)
        return refuse_no_pool(pool, error);

    pool->topology = topology_copy(newest);
    list_for_each (link, &pool->disks)
        disk_recognise(pool, disk_in(link), pool->topology);
    code = refuse_mistakes(pool, config, error);
    if (!code && !newest->run.generation)
        code = error_set(error, ENODEV,
                         "no device with a complete label was found; bring back the journal and "
                         "the ranks, or if `strided format` was cut short, repeat it with --force");
    return code ? code : report_members(pool, config, error);
}
