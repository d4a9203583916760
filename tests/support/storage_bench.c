#include "tests/support/storage_bench.h"

#include <inttypes.h>
#include <stdio.h>
#include <string.h>

#include "base/bytes.h"
#include "base/log.h"
#include "base/memory.h"
#include "base/thread.h"
#include "tests/support/program.h"

#define SSD_BYTES (36 * MIB)
#define STEP_BYTES MIB

static void add_disk(struct storage_bench *bench, struct path_list *list, const char *name,
                     uint64_t size_bytes, unsigned flags)
{
    if (size_bytes)
        sim_disk_add(bench->disks, name, size_bytes, flags);
    list->paths = must_realloc(list->paths, list->count + 1, sizeof *list->paths);
    list->paths[list->count++] = must_strdup(name);
}

static void configure_pool(struct storage_bench *bench)
{
    struct storage_shape shape = bench->shape;
    struct pool_config *pool = &bench->config.pool;
    unsigned ssd_flags = SIM_DISK_SSD | shape.disk_flags, disk = 0;

    pool->source = sim_disks_source(bench->disks);
    pool->journal_bytes = JOURNAL_BYTES_MIN;
    add_disk(bench, &pool->journal_devices, "ssd", SSD_BYTES, ssd_flags);
    if (shape.mirrored_journal)
        add_disk(bench, &pool->journal_devices, "ssd2", SSD_BYTES, ssd_flags);
    pool->logs = &bench->log;
    pool->log_count = !shape.no_log;
    bench->log = (struct log_config){.name = "default", .level = RAID_0};
    add_disk(bench, &bench->log.devices, "ssd", 0, 0);

    pool->ranks = bench->ranks;
    pool->rank_count = (unsigned)max_u64(shape.ranks, 1);
    for (unsigned i = 0; i < pool->rank_count; i++) {
        snprintf(bench->ranks[i].name, NAME_BYTES, "r%u", i);
        bench->ranks[i].level = shape.level;
        for (unsigned member = 0; member < max_u64(shape.members, 1); member++) {
            char name[16];
            snprintf(name, sizeof name, "d%u", disk++);
            add_disk(bench, &bench->ranks[i].devices, name,
                     shape.member_bytes ? shape.member_bytes : 256 * MIB,
                     SIM_DISK_USED | shape.disk_flags);
        }
    }
}

struct storage_bench *storage_bench_launch(struct storage_shape shape, uint64_t seed)
{
    struct storage_bench *bench = must_calloc(1, sizeof *bench);

    log_set_level(getenv("VERBOSE") ? LOG_LEVEL_DEBUG : LOG_LEVEL_ERROR);
    bench->shape = shape;
    bench->seed = seed;
    bench->disks = sim_disks_create(seed);
    configure_pool(bench);
    bench->cache_setting = (struct setting){"ram", "4M"};
    bench->caches[0] = (struct cache_config){"default", {&bench->cache_setting, 1}};
    bench->caches[1] = (struct cache_config){"other", {&bench->cache_setting, 1}};
    bench->config.caches = bench->caches;
    bench->config.cache_count = ARRAY_LENGTH(bench->caches);
    bench->config.runtime_dir = folder_make_in_ram();
    assert_works(bench, storage_format(&bench->config, true, &bench->error));
    storage_bench_start(bench);
    return bench;
}

static void remove_runtime_folder(struct storage_bench *bench)
{
    folder_remove(bench->config.runtime_dir);
    free((char *)bench->config.runtime_dir);
}

void storage_bench_destroy(struct storage_bench *bench)
{
    if (bench->storage)
        storage_abandon(bench->storage);
    remove_runtime_folder(bench);
    sim_disks_destroy(bench->disks);
    path_list_free(&bench->config.pool.journal_devices);
    path_list_free(&bench->log.devices);
    for (size_t i = 0; i < ARRAY_LENGTH(bench->ranks); i++)
        path_list_free(&bench->ranks[i].devices);
    free(bench);
}

int storage_bench_try_start(struct storage_bench *bench, unsigned flags)
{
    return storage_open(&bench->config, flags, &bench->storage, &bench->error);
}

void storage_bench_start(struct storage_bench *bench)
{
    assert_works(bench, storage_bench_try_start(bench, 0));
}

void storage_bench_stop(struct storage_bench *bench)
{
    struct storage *storage = bench->storage;
    bench->storage = NULL;
    assert_works(bench, storage_close(storage, &bench->error));
}

void storage_bench_crash(struct storage_bench *bench, bool power_lost)
{
    if (sim_disks_have_power(bench->disks))
        (power_lost ? sim_disks_cut_power : sim_disks_kill)(bench->disks);
    if (bench->storage)
        storage_abandon(bench->storage);
    bench->storage = NULL;
    if (power_lost) {
        remove_runtime_folder(bench);
        bench->config.runtime_dir = folder_make_in_ram();
    }
    sim_disks_power_on(bench->disks);
}

static void ignore_line(void *context, const char *line)
{
    (void)context, (void)line;
}

void storage_bench_check(struct storage_bench *bench)
{
    uint64_t writes = sim_disk_counters(bench->disks, NULL).writes;
    assert_works(bench, storage_check(&bench->config, ignore_line, NULL, &bench->error));
    assert_int_equal(sim_disk_counters(bench->disks, NULL).writes, writes);
}

void storage_bench_restart(struct storage_bench *bench)
{
    storage_bench_stop(bench);
    storage_bench_check(bench);
    storage_bench_start(bench);
}

void storage_bench_finish(struct storage_bench *bench)
{
    storage_bench_stop(bench);
    storage_bench_check(bench);
    storage_bench_destroy(bench);
}

void storage_bench_go_cold(struct storage_bench *bench)
{
    assert_works(bench, storage_drain(bench->storage, &bench->error));
    assert_works(bench, storage_drop_cache(bench->storage, "default", &bench->error));
}

struct finder {
    struct stats_sink sink;
    const char *kind, *name;
    uint64_t value;
    bool found;
};

static void find_figure(struct stats_sink *sink, enum stats_type type, const char *name,
                        uint64_t value)
{
    struct finder *finder = container_of(sink, struct finder, sink);
    (void)type;
    if (!finder->found && !strcmp(sink->kind, finder->kind) && !strcmp(name, finder->name)) {
        finder->value = value;
        finder->found = true;
    }
}

uint64_t storage_bench_figure(struct storage_bench *bench, const char *kind, const char *name)
{
    struct finder finder = {.sink.put = find_figure, .kind = kind, .name = name};
    storage_report(bench->storage, &finder.sink);
    if (!finder.found)
        fail_msg("there is no figure %s.%s", kind, name);
    return finder.value;
}

struct storage_status storage_bench_status(struct storage_bench *bench)
{
    struct storage_status status;
    storage_get_status(bench->storage, &status);
    return status;
}

void storage_bench_expect(struct storage_bench *bench, int result, int expected, const char *words,
                          const char *file, int line)
{
    if (result == expected && (!result || strstr(bench->error.text, words)))
        return;
    print_error("seed %" PRIu64 ": expected %d \"%s\", but got %d \"%s\"\n", bench->seed, expected,
                words, result, result ? bench->error.text : "");
    _fail(file, line);
}

static void open_latch(struct volume_request *request)
{
    completion_finish(request->context, request->error);
}

int volume_perform(struct volume *volume, enum volume_operation operation, unsigned flags,
                   uint64_t offset, uint64_t length, void *data)
{
    struct completion ended;
    struct latch latch;
    struct volume_request request = {.operation = operation,
                                     .flags = flags,
                                     .offset = offset,
                                     .length = length,
                                     .data = data,
                                     .done = open_latch,
                                     .context = &ended};
    latch_init(&latch);
    latch_expect(&latch, &ended);
    if (volume_submit(volume, &request))
        open_latch(&request);
    return latch_finish(&latch);
}

int volume_read_as_server(struct volume *volume, uint64_t offset, size_t length, uint8_t *data)
{
    AUTO_FREE struct iovec *parts = must_calloc(VOLUME_PARTS_FOR(length), sizeof *parts);
    size_t count = volume_read_pinned(volume, offset, length, parts);
    if (count == 0)
        return volume_perform(volume, VOLUME_READ, 0, offset, length, data);
    for (size_t i = 0; i < count; i++) {
        data = mempcpy(data, parts[i].iov_base, parts[i].iov_len);
        volume_unpin(parts[i].iov_base);
    }
    return 0;
}

void pattern_paint(uint8_t *data, uint64_t offset, size_t length, uint64_t pattern,
                   enum texture texture)
{
    size_t noisy = texture == TEXTURE_NOISE ? SECTOR_BYTES : SECTOR_BYTES / 4 - 16;
    memset(data, 0, length);
    for (size_t sector = 0; pattern && sector < length; sector += SECTOR_BYTES) {
        uint64_t seed = hash_u64(pattern) + offset + sector;
        for (size_t at = 0; at < noisy; at += 8)
            store_le64(data + sector + at, hash_u64(seed + at));
    }
}

void named_create(struct storage_bench *bench, const char *name, uint64_t size_bytes,
                  struct setting_list settings)
{
    assert_works(bench,
                 storage_create_volume(bench->storage, name, size_bytes, settings, &bench->error));
}

struct volume *named_open(struct storage_bench *bench, const char *name)
{
    struct volume *volume = NULL;
    assert_int_equal(volume_open(bench->storage, name, &volume), 0);
    return volume;
}

static int transfer(struct storage_bench *bench, const char *name, uint64_t offset, uint64_t length,
                    uint64_t pattern, bool writes)
{
    AUTO_FREE uint8_t *painted = must_alloc_aligned(STEP_BYTES);
    AUTO_FREE uint8_t *found = must_alloc_aligned(STEP_BYTES);
    struct volume *volume = named_open(bench, name);
    int result = 0;

    for (uint64_t end = offset + length; !result && offset < end; offset += STEP_BYTES) {
        size_t part = min_u64(STEP_BYTES, end - offset);
        pattern_paint(painted, offset, part, pattern, pattern % 2 ? TEXTURE_PLAIN : TEXTURE_NOISE);
        result = writes ? volume_perform(volume, VOLUME_WRITE, 0, offset, part, painted)
                        : volume_read_as_server(volume, offset, part, found);
        if (!result && !writes && memcmp(painted, found, part) != 0)
            result = -EILSEQ;
    }
    volume_close(volume);
    return result;
}

int named_write(struct storage_bench *bench, const char *name, uint64_t offset, uint64_t length,
                uint64_t pattern)
{
    return transfer(bench, name, offset, length, pattern, true);
}

int named_compare(struct storage_bench *bench, const char *name, uint64_t offset, uint64_t length,
                  uint64_t pattern)
{
    return transfer(bench, name, offset, length, pattern, false);
}

static int perform_on(struct storage_bench *bench, const char *name,
                      enum volume_operation operation, unsigned flags, uint64_t offset,
                      uint64_t length)
{
    struct volume *volume = named_open(bench, name);
    int result = volume_perform(volume, operation, flags, offset, length, NULL);
    volume_close(volume);
    return result;
}

int named_zero(struct storage_bench *bench, const char *name, uint64_t offset, uint64_t length,
               unsigned flags)
{
    return perform_on(bench, name, VOLUME_ZERO, flags, offset, length);
}

int named_flush(struct storage_bench *bench, const char *name)
{
    return perform_on(bench, name, VOLUME_FLUSH, 0, 0, 0);
}

int named_snapshot(struct storage_bench *bench, const char *name, const char *snapshot)
{
    return storage_snapshot_volumes(bench->storage, &name, 1, snapshot, &bench->error);
}

struct volume_status named_status(struct storage_bench *bench, const char *name)
{
    struct volume_status status;
    assert_works(bench, storage_get_volume(bench->storage, name, &status, &bench->error));
    return status;
}
