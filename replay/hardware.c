#include "replay/hardware.h"

#include <inttypes.h>
#include <stdio.h>

#define LOG_NAME "log"
/* A pool's labels take this much of each device. */
#define LABELS_BYTES (2 * MIB)
/* Beside a sixteenth of the data: enough for a rank's metadata and for rounding to extents. */
#define MEMBER_SPARE_BYTES (64 * MIB)
/* A simulated disk may be slow and have a long queue, but it never hangs. */
#define DEVICE_TIMEOUT_MS (24U * 3600 * 1000)

static unsigned data_members(const struct play_setup *setup)
{
    switch (setup->level) {
    case RAID_1:
        return 1;
    case RAID_10:
        return setup->members / 2;
    case RAID_5:
        return setup->members - 1;
    case RAID_6:
        return setup->members - 2;
    default:
        return setup->members;
    }
}

static void add_disk(struct hardware *hardware, struct path_list *list, const char *name,
                     uint64_t bytes, const struct sim_timing *timing)
{
    sim_disk_add(hardware->disks, name, round_up(bytes, SEGMENT_BYTES),
                 SIM_DISK_THIN | (timing->rpm ? 0 : SIM_DISK_SSD));
    sim_disk_set_timing(hardware->disks, name, timing);
    path_list_add(list, name);
}

static void add_rank(struct hardware *hardware, const struct play_setup *setup, uint64_t span_bytes)
{
    uint64_t needed = span_bytes / data_members(setup);
    if (!hardware_is_bare(setup))
        needed += needed / 16 + MEMBER_SPARE_BYTES;

    hardware->rank = (struct rank_config){.name = "rank", .level = setup->level};
    for (unsigned i = 0; i < setup->members; i++) {
        char name[16];
        snprintf(name, sizeof name, "hdd%u", i);
        add_disk(hardware, &hardware->rank.devices, name, max_u64(setup->disk_bytes, needed),
                 &setup->hdd);
    }
    hardware->config.pool.ranks = &hardware->rank;
    hardware->config.pool.rank_count = 1;
}

static void add_ssds(struct hardware *hardware, const struct play_setup *setup)
{
    struct pool_config *pool = &hardware->config.pool;

    pool->journal_bytes =
        max_u64(round_down(setup->journal_bytes, SEGMENT_BYTES), JOURNAL_BYTES_MIN);
    add_disk(hardware, &pool->journal_devices, HARDWARE_JOURNAL_NAME,
             LABELS_BYTES + round_up(pool->journal_bytes, MIB), &SIM_TIMING_SSD);
    if (!setup->log_bytes)
        return;
    hardware->log = (struct log_config){.name = HARDWARE_CACHE_NAME, .level = RAID_0};
    add_disk(hardware, &hardware->log.devices, LOG_NAME,
             LABELS_BYTES + max_u64(setup->log_bytes, LOG_REGION_BYTES_MIN), &SIM_TIMING_SSD);
    pool->logs = &hardware->log;
    pool->log_count = 1;
}

static void add_settings(struct hardware *hardware, const struct play_setup *setup)
{
    struct setting *of_cache = hardware->cache_settings, *of_journal = hardware->journal_settings;

    snprintf(hardware->ram, sizeof hardware->ram, "%" PRIu64,
             clamp_u64(setup->ram_bytes, CACHE_RAM_BYTES_MIN, CACHE_RAM_BYTES_MAX));
    *of_cache++ = (struct setting){"ram", hardware->ram};
    *of_cache++ = (struct setting){"admit-sequential", setup->admit_sequential ? "yes" : "no"};
    /* A journal below the least size is played as that size, filled no more than it could be. */
    if (setup->journal_bytes && setup->journal_bytes < JOURNAL_BYTES_MIN) {
        snprintf(hardware->modified_limit, sizeof hardware->modified_limit, "%" PRIu64,
                 (uint64_t)(setup->journal_bytes - MIB) / 4 * 3);
        *of_journal++ = (struct setting){"modified-limit", hardware->modified_limit};
    }
    for (unsigned kind = 0; kind < POLICY_KIND_COUNT; kind++) {
        const struct policy_info *policy = &policy_infos[kind];
        *(policy->of_journal ? of_journal++ : of_cache++) =
            (struct setting){policy->key, policy->names[setup->policies.variants[kind]]};
    }

    hardware->cache = (struct cache_config){
        .name = HARDWARE_CACHE_NAME,
        .settings = {hardware->cache_settings, (size_t)(of_cache - hardware->cache_settings)}};
    hardware->config.caches = &hardware->cache;
    hardware->config.cache_count = 1;
    hardware->config.journal_settings = (struct setting_list){
        hardware->journal_settings, (size_t)(of_journal - hardware->journal_settings)};
}

void hardware_init(struct hardware *hardware, const struct play_setup *setup, uint64_t span_bytes)
{
    *hardware = (struct hardware){.disks = sim_disks_create(0)};
    hardware->config.pool.source = sim_disks_source(hardware->disks);
    hardware->config.pool.device_timeout_ms = DEVICE_TIMEOUT_MS;
    add_rank(hardware, setup, span_bytes);
    add_ssds(hardware, setup);
    add_settings(hardware, setup);
}

void hardware_destroy(struct hardware *hardware)
{
    path_list_free(&hardware->rank.devices);
    path_list_free(&hardware->log.devices);
    path_list_free(&hardware->config.pool.journal_devices);
    sim_disks_destroy(hardware->disks);
}

void hardware_get_work(const struct hardware *hardware, struct hdd_work *reads,
                       struct hdd_work *writes)
{
    *reads = *writes = (struct hdd_work){0};
    for (unsigned i = 0; i < hardware->rank.devices.count; i++) {
        struct sim_counters one =
            sim_disk_counters(hardware->disks, hardware->rank.devices.paths[i]);
        reads->commands += one.reads;
        reads->bytes += one.read_bytes;
        reads->busy_ns += one.read_busy_ns;
        writes->commands += one.writes;
        writes->bytes += one.write_bytes;
        writes->busy_ns += one.write_busy_ns;
    }
}
