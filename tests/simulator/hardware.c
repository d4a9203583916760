#include "tests/simulator/hardware.h"

#include <inttypes.h>
#include <stdio.h>
#include <string.h>

#include "base/memory.h"
#include "tests/simulator/draw.h"

const char *const configured_caches[2] = {"default", "other"};

static struct {
    uint64_t member_bytes, ssd_bytes;
    bool is_timed;
    unsigned percent_4k, percent_without_fua, percent_used, disks_made;
    struct pool_config listed; /* the configuration file; the server reads it as it starts */
} machine;

static const char *new_disk(const char *prefix, uint64_t size_bytes, bool is_ssd)
{
    char *name = must_asprintf("%s%u", prefix, machine.disks_made++);
    struct sim_timing timing = is_ssd ? SIM_TIMING_SSD : SIM_TIMING_HDD;

    sim_disk_add(world.disks, name, size_bytes,
                 (is_ssd ? SIM_DISK_SSD : 0) | (chance(machine.percent_4k) ? SIM_DISK_4K : 0) |
                     (chance(machine.percent_without_fua) ? SIM_DISK_NO_FUA : 0) |
                     (chance(machine.percent_used) ? SIM_DISK_USED : 0));
    timing.jitter_ns = any_scale(is_ssd ? 2 * NS_PER_MS : 10 * NS_PER_MS);
    if (machine.is_timed)
        sim_disk_set_timing(world.disks, name, &timing);
    return name;
}

uint64_t hardware_member_bytes(void)
{
    return machine.member_bytes;
}

const char *hardware_new_member(void)
{
    return new_disk("d", machine.member_bytes, chance(10));
}

const char *hardware_new_ssd(void)
{
    return new_disk("ssd", machine.ssd_bytes, true);
}

static unsigned draw_member_count(enum raid_level level)
{
    static const unsigned fewest[] = {
        [RAID_JBOD] = 1, [RAID_0] = 1, [RAID_1] = 2, [RAID_10] = 4, [RAID_5] = 3, [RAID_6] = 4};
    return fewest[level] + (unsigned)(level == RAID_10 ? 2 * chance(20) : any_scale(3) - 1);
}

struct rank_config hardware_new_rank(unsigned number)
{
    struct rank_config rank = {.level = ONE_OF(enum raid_level, RAID_JBOD, RAID_0, RAID_1, RAID_1,
                                               RAID_10, RAID_5, RAID_5, RAID_6, RAID_6)};
    snprintf(rank.name, sizeof rank.name, "r%u", number);
    for (unsigned count = draw_member_count(rank.level); count; count--)
        path_list_add(&rank.devices, hardware_new_member());
    narrate("rank %s is a %s of %u from %s on", rank.name, raid_name(rank.level),
            rank.devices.count, rank.devices.paths[0]);
    return rank;
}

struct log_config hardware_new_log(const char *cache)
{
    struct log_config log = {.level = ONE_OF(enum raid_level, RAID_0, RAID_0, RAID_1, RAID_5)};
    snprintf(log.name, sizeof log.name, "%s", cache);
    for (unsigned count = draw_member_count(log.level); count; count--)
        path_list_add(&log.devices, new_disk("log", between(19, 24) * MIB, true));
    narrate("the log of %s is a %s of %u from %s on", cache, raid_name(log.level),
            log.devices.count, log.devices.paths[0]);
    return log;
}

static void draw_ssds(void)
{
    struct pool_config *pool = &machine.listed;

    pool->journal_devices = (struct path_list){0};
    path_list_add(&pool->journal_devices, hardware_new_ssd());
    for (unsigned count = ONE_OF(unsigned, 0, 0, 1, 1, 2); count; count--)
        path_list_add(&pool->journal_devices, hardware_new_ssd());
    narrate("the journal has %u mirrors from %s on", pool->journal_devices.count,
            pool->journal_devices.paths[0]);

    pool->logs = must_calloc(ARRAY_LENGTH(configured_caches), sizeof *pool->logs);
    pool->log_count = 0;
    if (chance(50)) {
        struct log_config *log = &pool->logs[pool->log_count++];
        *log = (struct log_config){.name = "default", .level = RAID_0};
        path_list_add(&log->devices, pool->journal_devices.paths[0]);
    } else if (chance(70)) {
        pool->logs[pool->log_count++] = hardware_new_log("default");
    }
    if (chance(30))
        pool->logs[pool->log_count++] = hardware_new_log("other");
}

static struct setting_list draw_for_good(enum setting_scope scope)
{
    struct drawn_settings *drawn = must_calloc(1, sizeof *drawn);
    *drawn = settings_draw(scope, 40);
    if (scope == SETTINGS_OF_CACHE)
        drawn->items[drawn->count++] = (struct setting){"ram", "4M"};
    narrate("configured:%s", settings_text(settings_of(drawn)));
    return settings_of(drawn);
}

void hardware_draw(const char *runtime_dir)
{
    static struct cache_config caches[ARRAY_LENGTH(configured_caches)];
    struct pool_config *pool = &machine.listed;

    machine.is_timed = chance(80);
    machine.percent_4k = ONE_OF(unsigned, 0, 0, 50, 100);
    machine.percent_without_fua = ONE_OF(unsigned, 0, 50, 100);
    machine.percent_used = ONE_OF(unsigned, 0, 100);
    machine.member_bytes =
        world.habits.is_tight ? between(56, 100) * MIB : between(2048, 4096) * MIB;
    *pool = (struct pool_config){
        .source = sim_disks_source(world.disks),
        .journal_bytes = JOURNAL_BYTES_MIN + ONE_OF(uint64_t, 0, 0, 0, 1, 5) * MIB,
        .ranks = must_calloc(RANKS_MAX, sizeof *pool->ranks),
        .device_timeout_ms = ONE_OF(unsigned, 0, 6000),
        .device_wait_ms = ONE_OF(unsigned, 0, 2000),
        .watch_interval_ms = ONE_OF(unsigned, 300, 1000),
        .scrub_interval_s = ONE_OF(unsigned, 0, 0, 0, 60),
    };
    machine.ssd_bytes = pool->journal_bytes + between(20, 24) * MIB;
    for (unsigned count = chance(70) ? 1 : 2; pool->rank_count < count; pool->rank_count++)
        pool->ranks[pool->rank_count] = hardware_new_rank(pool->rank_count);
    if (chance(25))
        path_list_add(&pool->spares, hardware_new_member());
    draw_ssds();

    for (size_t i = 0; i < ARRAY_LENGTH(caches); i++) {
        snprintf(caches[i].name, sizeof caches[i].name, "%s", configured_caches[i]);
        caches[i].settings = draw_for_good(SETTINGS_OF_CACHE);
    }
    world.config = (struct storage_config){.pool = *pool,
                                           .runtime_dir = runtime_dir,
                                           .caches = caches,
                                           .cache_count = ARRAY_LENGTH(caches),
                                           .journal_settings = draw_for_good(SETTINGS_OF_JOURNAL)};
    world.config.sums_limits.recent_bytes = ONE_OF(uint64_t, 0, 1024, 8192);
    world.config.sums_limits.cached_pages = ONE_OF(unsigned, 0, 1, 4);
}

static struct path_list shuffled(const struct member_status *members, unsigned count)
{
    struct path_list list = {0};
    for (unsigned i = 0; i < count; i++) {
        path_list_add(&list, members[i].path);
        char **other = &list.paths[below(i + 1)], *last = list.paths[i];
        list.paths[i] = *other;
        *other = last;
    }
    return list;
}

void hardware_list_anew(void)
{
    AUTO_FREE struct pool_status *status = must_calloc(1, sizeof *status);
    AUTO_FREE struct rank_status *rank = must_calloc(1, sizeof *rank);
    struct pool *pool = storage_pool(world.storage);
    struct pool_config listed = machine.listed;

    pool_get_status(pool, status);
    listed.journal_devices = shuffled(status->journal_mirrors, status->journal_mirror_count);
    listed.spares = shuffled(status->spares, status->spare_count);
    listed.ranks = must_calloc(RANKS_MAX, sizeof *listed.ranks);
    listed.rank_count = pool_rank_count(pool);
    for (unsigned i = 0; i < listed.rank_count; i++) {
        struct rank_config *config = &listed.ranks[listed.rank_count - 1 - i];
        rank_get_status(pool_rank(pool, i), rank);
        memcpy(config->name, rank->name, sizeof config->name);
        config->level = rank->level;
        config->devices = shuffled(rank->members, rank->member_count);
    }
    machine.listed = listed;
    narrate("the configuration lists the disks anew");
}

void hardware_leave_ssds_behind(void)
{
    for (unsigned i = 0; i < machine.disks_made; i++)
        for (size_t kind = 0; kind < 2; kind++) {
            char name[DISK_NAME_BYTES];
            snprintf(name, sizeof name, "%s%u", kind ? "ssd" : "log", i);
            if (sim_disk_exists(world.disks, name))
                sim_disk_unplug(world.disks, name);
        }
    draw_ssds();
}

void hardware_load_config(void)
{
    world.config.pool = machine.listed;
}
