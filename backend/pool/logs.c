/* The space of the stride logs. A log is only a copy, so no trouble here stops a start. */
#include <stdio.h>
#include <string.h>

#include "backend/pool/internal.h"
#include "base/checksum.h"
#include "base/log.h"
#include "base/memory.h"

/* Matches no configuration, so the next start tries again. */
#define HASH_OF_FAILURE 1

uint64_t log_config_hash(const struct log_config *config)
{
    if (!config || !config->devices.count)
        return 0;
    uint64_t hash = hash_u64(config->level + 1);
    for (unsigned i = 0; i < config->devices.count; i++) {
        const char *path = config->devices.paths[i];
        hash = hash_u64(hash + crc32c(0, path, strlen(path)));
    }
    return hash | 2;
}

static uint64_t log_offset(const struct topology *topology, uint64_t id)
{
    bool has_journal = topology_find(topology, id, ROLE_JOURNAL).seat;
    return DATA_OFFSET + (has_journal ? round_up(topology->journal_bytes, MIB) : 0);
}

static int seat_device(struct pool *pool, const struct topology *topology, const char *path,
                       bool force, struct seat *seat, struct error *error)
{
    const struct disk *known = disk_at(pool, path);
    uint64_t offset = log_offset(topology, known ? known->id : 0);
    struct demand demand = {
        .purpose = offset > DATA_OFFSET ? "a stride log beside the journal" : "a stride log",
        .bytes = offset - DATA_OFFSET + LOG_REGION_BYTES_MIN,
        .shares = ROLE_JOURNAL,
        .force = force,
    };
    struct disk *disk;
    int code = disk_vet(pool, topology, path, &demand, &disk, error);
    if (!code)
        disk_seat(pool, disk, offset, round_down(device_size(disk->device) - offset, SEGMENT_BYTES),
                  seat);
    return code;
}

static bool has_same_space(const struct log_entry *a, const struct log_entry *b)
{
    unsigned matches = 0;
    for (const struct seat *one = a->seats; one < a->seats + a->count; one++)
        for (const struct seat *other = b->seats; other < b->seats + b->count; other++)
            matches += one->id == other->id && one->offset == other->offset &&
                       one->length == other->length;
    return a->level == b->level && a->count == b->count && matches == a->count;
}

/* `log` is left without devices on failure. If it gets the space of `old`, it stays as that was. */
static int fill_log(struct pool *pool, struct topology *topology, struct log_entry *log,
                    const struct log_entry *old, const struct log_config *config, bool force,
                    struct error *error)
{
    log->level = config->level;
    log->identity = new_identity();
    for (log->count = 0; log->count < config->devices.count; log->count++) {
        int code = seat_device(pool, topology, config->devices.paths[log->count], force,
                               &log->seats[log->count], error);
        if (code) {
            log->count = 0;
            return code;
        }
    }
    if (has_same_space(log, old)) {
        log->identity = old->identity;
        memcpy(log->seats, old->seats, sizeof log->seats);
    }
    return 0;
}

/* Entries that say nothing are used again. NULL if there is no room. */
static struct log_entry *entry_for(struct topology *topology, const char *name)
{
    struct log_entry *log = topology_log(topology, name);
    for (unsigned i = 0; !log && i < topology->log_count; i++)
        if (!topology->logs[i].count && !topology->logs[i].config_hash)
            log = &topology->logs[i];
    if (!log && topology->log_count < POOL_LOGS_MAX)
        log = topology_add_log(topology);
    if (log)
        snprintf(log->name, sizeof log->name, "%s", name);
    return log;
}

int log_plan(struct pool *pool, struct topology *topology, const struct log_config *config,
             bool force, struct error *error)
{
    struct log_entry *log = entry_for(topology, config->name);
    if (!log)
        return error_set(error, ENOSPC, "a pool takes at most %d stride logs", POOL_LOGS_MAX);
    AUTO_FREE struct log_entry *old = must_calloc(1, sizeof *old);
    *old = *log;
    return fill_log(pool, topology, log, old, config, force, error);
}

static const struct log_config *config_of(const struct pool_config *config, const char *name)
{
    for (unsigned i = 0; i < config->log_count; i++)
        if (strcmp(config->logs[i].name, name) == 0)
            return &config->logs[i];
    return NULL;
}

/* Seats a blank device where one is missing, and moves out of the way of a journal. */
static void mend(struct pool *pool, struct log_entry *log)
{
    struct topology *topology = pool->topology;
    for (struct seat *seat = log->seats; seat < log->seats + log->count; seat++) {
        const struct disk *disk = disk_of(pool, seat->id);
        if (disk && seat->offset >= log_offset(topology, seat->id))
            continue;
        struct seat old = *seat;
        struct error error;
        seat->id = new_identity(); /* nobody's, until a device is found fit */
        if (seat_device(pool, topology, disk ? disk->path : old.path, false, seat, &error) == 0) {
            log_info("%s is adopted for the stride log of cache %s", seat->path, log->name);
            log->identity = new_identity();
            continue;
        }
        log_warning("the stride log of cache %s runs without a device: %s", log->name, error.text);
        if (!disk)
            *seat = old;
    }
}

static void take_up(struct pool *pool, struct log_entry *log, const struct log_entry *old,
                    const struct log_config *config)
{
    struct error error;
    log->config_hash = log_config_hash(config);
    if (config && fill_log(pool, pool->topology, log, old, config, false, &error)) {
        log_error("cache %s runs without a stride log: %s", log->name, error.text);
        log->config_hash = HASH_OF_FAILURE;
    }
}

void logs_assemble(struct pool *pool, const struct pool_config *config)
{
    struct topology *topology = pool->topology;
    for (unsigned i = 0; i < config->log_count; i++) {
        const struct log_config *wanted = &config->logs[i];
        struct log_entry *log = wanted->devices.count ? entry_for(topology, wanted->name) : NULL;
        if (log && !log->config_hash)
            log->config_hash = HASH_OF_FAILURE;
    }

    /* All that change let go first, so that devices can pass from one log to another. */
    AUTO_FREE_TOPOLOGY struct topology *before = topology_copy(topology);
    bool changes[POOL_LOGS_MAX];
    for (unsigned i = 0; i < before->log_count; i++) {
        struct log_entry *log = &topology->logs[i];
        changes[i] = log->config_hash != log_config_hash(config_of(config, log->name));
        if (changes[i])
            log->count = 0;
    }
    for (unsigned i = 0; i < before->log_count; i++) {
        struct log_entry *log = &topology->logs[i];
        if (changes[i])
            take_up(pool, log, &before->logs[i], config_of(config, log->name));
        else
            mend(pool, log);
    }
}

void pool_get_log(struct pool *pool, const char *instance, struct log_space *space)
{
    SCOPED_LOCK(&pool->view_lock);
    const struct log_entry *log = topology_log(pool->topology, instance);
    *space = (struct log_space){.level = RAID_0};
    if (!log || pool->read_only)
        return;
    space->level = log->level;
    space->identity = log->identity;
    space->count = log->count;
    space->left_out = !log->count && log->config_hash == HASH_OF_FAILURE;
    for (unsigned i = 0; i < log->count; i++) {
        const struct seat *seat = &log->seats[i];
        const struct disk *disk = disk_of(pool, seat->id);
        space->regions[i] =
            (struct device_region){disk ? disk->device : NULL, seat->offset, seat->length};
        memcpy(space->paths[i], disk ? disk->path : seat->path, PATH_BYTES);
    }
}

static int set_log(struct pool *pool, const struct log_config *config, bool force,
                   struct error *error)
{
    AUTO_FREE_TOPOLOGY struct topology *plan = pool_snapshot(pool);
    int code = config_check_log(config, error);
    if (!code)
        code = log_plan(pool, plan, config, force, error);
    if (!code)
        code = disks_claim(pool, plan, ROLE_LOG, error);
    if (code)
        return code;

    struct topology *next = pool_edit(pool);
    struct log_entry *log = entry_for(next, config->name);
    for (unsigned i = 0; i < log->count; i++) {
        struct disk *disk = disk_of(pool, log->seats[i].id);
        if (disk)
            disk->in_old_log = true;
    }
    *log = *topology_log(plan, config->name);
    return pool_commit(pool, next, error);
}

int pool_set_log(struct pool *pool, const struct log_config *config, bool force,
                 struct error *error)
{
    SCOPED_LOCK(&pool->admin_lock);
    int code = set_log(pool, config, force, error);
    disks_close_unused(pool);
    return code;
}

void pool_release_old_logs(struct pool *pool)
{
    SCOPED_LOCK(&pool->admin_lock);
    list_for_each (link, &pool->disks)
        container_of(link, struct disk, link)->in_old_log = false;
    disks_close_unused(pool);
}
