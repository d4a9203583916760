/* The model's volumes, its commands and its audit. */
#include "tests/support/model.h"

#include <inttypes.h>
#include <stdio.h>
#include <string.h>

#include "base/checksum.h"
#include "base/memory.h"

static uint32_t checksum_at(const uint8_t *bytes, uint64_t sector)
{
    return crc32c(0, bytes + sector * SECTOR_BYTES, SECTOR_BYTES);
}

void model_note_version(struct model_volume *volume, uint64_t offset, uint64_t length,
                        uint64_t answered, bool durable)
{
    for (uint64_t sector = offset / SECTOR_BYTES; sector * SECTOR_BYTES < offset + length;
         sector++) {
        struct history *history =
            &volume->histories[sector * SECTOR_BYTES / MODEL_CHUNK_BYTES % MODEL_THREADS];
        if (history->count == history->capacity) {
            history->capacity = 2 * history->capacity + 1024;
            history->versions =
                must_realloc(history->versions, history->capacity, sizeof *history->versions);
        }
        history->versions[history->count++] = (struct version){
            (uint32_t)sector, checksum_at(volume->bytes, sector), answered, durable};
    }
}

void model_settle(struct model *model, struct model_volume *volume)
{
    for (uint64_t sector = 0; sector < model->volume_bytes / SECTOR_BYTES; sector++)
        volume->durable_checksums[sector] = checksum_at(volume->bytes, sector);
    for (unsigned i = 0; i < MODEL_THREADS; i++)
        volume->histories[i].count = 0;
}

static void add_volume(struct model *model, struct model_volume *volume, const char *name,
                       const struct model_volume *source, int origin)
{
    snprintf(volume->name, sizeof volume->name, "%s", name);
    volume->origin = origin;
    volume->bytes = must_calloc(model->volume_bytes, 1);
    volume->durable_checksums = must_calloc(model->volume_bytes / SECTOR_BYTES, sizeof(uint32_t));
    if (source)
        memcpy(volume->bytes, source->bytes, model->volume_bytes);
    model_settle(model, volume);
}

static void orphan_snapshots(struct model *model, const struct model_volume *volume)
{
    for (unsigned i = 0; i < MODEL_VOLUMES_MAX; i++)
        if (model->volumes[i].origin == volume - model->volumes)
            model->volumes[i].origin = -1;
}

void model_forget_volume(struct model *model, struct model_volume *volume)
{
    orphan_snapshots(model, volume);
    free(volume->bytes);
    free(volume->durable_checksums);
    for (unsigned i = 0; i < MODEL_THREADS; i++)
        free(volume->histories[i].versions);
    *volume = (struct model_volume){.origin = -1};
}

struct model *model_create(struct storage_bench *bench, uint64_t volume_bytes,
                           struct setting_list settings)
{
    struct model *model = must_calloc(1, sizeof *model);
    model->bench = bench;
    model->prng.state = bench->seed;
    model->volume_bytes = volume_bytes;
    for (unsigned i = 0; i < MODEL_VOLUMES_MAX; i++)
        model->volumes[i].origin = -1;
    named_create(bench, "first", volume_bytes, settings);
    add_volume(model, &model->volumes[0], "first", NULL, -1);
    return model;
}

void model_destroy(struct model *model)
{
    for (unsigned i = 0; i < MODEL_VOLUMES_MAX; i++)
        model_forget_volume(model, &model->volumes[i]);
    free(model);
}

/* A command that succeeds has made everything before it durable. */
static bool succeeded(struct model *model, int result)
{
    if (!model->may_fail)
        assert_works(model->bench, result);
    if (result)
        model->failed = true;
    else
        model->flushed_at = ++model->clock;
    return !result;
}

static bool is_snapshot(const struct model_volume *volume)
{
    return strchr(volume->name, '@');
}

static void copy_volume(struct model *model, struct model_volume *source, struct model_volume *copy)
{
    struct storage_bench *bench = model->bench;
    char name[16], full_name[EXPORT_NAME_BYTES + sizeof name];
    int result;

    snprintf(name, sizeof name, "n%u", model->names_used++);
    snprintf(full_name, sizeof full_name, "%s@%s", source->name, name);
    if (is_snapshot(source)) {
        result =
            storage_clone_volume(bench->storage, source->name, name, NO_SETTINGS, &bench->error);
        add_volume(model, copy, name, source, -1);
    } else {
        result = named_snapshot(bench, source->name, name);
        add_volume(model, copy, full_name, source, (int)(source - model->volumes));
    }
    copy->uncertain = !succeeded(model, result);
}

static void roll_back(struct model *model, const struct model_volume *snapshot)
{
    struct storage_bench *bench = model->bench;
    struct model_volume *volume = &model->volumes[snapshot->origin];

    memcpy(volume->bytes, snapshot->bytes, model->volume_bytes);
    if (succeeded(model, storage_rollback_volume(bench->storage, snapshot->name, &bench->error)))
        model_settle(model, volume);
    else
        model_note_version(volume, 0, model->volume_bytes, UINT64_MAX, false);
}

static void delete_volume(struct model *model, struct model_volume *volume)
{
    struct storage_bench *bench = model->bench;
    if (succeeded(model, storage_delete_volume(bench->storage, volume->name, &bench->error)))
        model_forget_volume(model, volume);
    else
        volume->uncertain = true;
}

static void change_setting(struct model *model, const struct model_volume *volume)
{
    static const struct setting settings[] = {
        {"compress", "off"}, {"compress", "lz4"},          {"compress", "zstd"},
        {"cache", "other"},  {"cache", "default"},         {"cache", "default"},
        {"caching", ""},     {"caching", "write-through"}, {"caching", ""},
    };
    struct storage_bench *bench = model->bench;
    struct setting_list one = {&settings[prng_below(&model->prng, ARRAY_LENGTH(settings))], 1};
    succeeded(model, storage_set_volume(bench->storage, volume->name, one, &bench->error));
}

void model_administer(struct model *model)
{
    struct model_volume *volume, *free_slot = NULL;
    unsigned writable = 0;

    for (unsigned i = 0; i < MODEL_VOLUMES_MAX; i++) {
        free_slot = model->volumes[i].name[0] ? free_slot : &model->volumes[i];
        writable += model->volumes[i].name[0] && !is_snapshot(&model->volumes[i]);
    }
    do
        volume = &model->volumes[prng_below(&model->prng, MODEL_VOLUMES_MAX)];
    while (!volume->name[0]);

    uint64_t dice = prng_below(&model->prng, 10);
    if (dice < 4 && free_slot)
        copy_volume(model, volume, free_slot);
    else if (dice < 6 && (is_snapshot(volume) || writable > 1))
        delete_volume(model, volume);
    else if (dice < 9 && volume->origin >= 0)
        roll_back(model, volume);
    else if (dice < 9 && !is_snapshot(volume))
        change_setting(model, volume);
    else if (storage_drain(model->bench->storage, &model->bench->error))
        succeeded(model, -EIO);
}

/* A version that must have survived rules out all before it. */
static bool *find_allowed(struct model *model, const struct model_volume *volume,
                          const uint8_t *found, uint64_t durable_before)
{
    uint64_t sectors = model->volume_bytes / SECTOR_BYTES;
    AUTO_FREE uint32_t *checksums = must_calloc(sectors, sizeof *checksums);
    bool *allowed = must_calloc(sectors, sizeof *allowed);

    for (uint64_t sector = 0; sector < sectors; sector++) {
        checksums[sector] = checksum_at(found, sector);
        allowed[sector] = checksums[sector] == volume->durable_checksums[sector];
    }
    for (unsigned i = 0; i < MODEL_THREADS; i++)
        for (size_t at = 0; at < volume->histories[i].count; at++) {
            const struct version *version = &volume->histories[i].versions[at];
            if (version->answered < (version->durable ? UINT64_MAX : durable_before))
                allowed[version->sector] = false;
            allowed[version->sector] |= checksums[version->sector] == version->checksum;
        }
    return allowed;
}

static void audit_volume(struct model *model, struct model_volume *volume, uint64_t durable_before)
{
    struct storage_bench *bench = model->bench;
    struct volume *opened;

    if (volume_open(bench->storage, volume->name, &opened)) {
        if (!volume->uncertain)
            fail_msg("seed %" PRIu64 ": %s is gone", bench->seed, volume->name);
        model_forget_volume(model, volume);
        return;
    }
    volume->uncertain = false;
    for (uint64_t at = 0; at < model->volume_bytes; at += MIB)
        assert_works(bench,
                     volume_read_as_server(opened, at, min_u64(MIB, model->volume_bytes - at),
                                           volume->bytes + at));
    assert_works(bench, volume_perform(opened, VOLUME_FLUSH, 0, 0, 0, NULL));
    volume_close(opened);

    AUTO_FREE bool *allowed = find_allowed(model, volume, volume->bytes, durable_before);
    const bool *wrong = memchr(allowed, false, model->volume_bytes / SECTOR_BYTES);
    if (wrong)
        fail_msg("seed %" PRIu64 ": %s has wrong data at offset %zu", bench->seed, volume->name,
                 (size_t)(wrong - allowed) * SECTOR_BYTES);
    model_settle(model, volume);
}

void model_audit(struct model *model, bool power_lost)
{
    unsigned count = 0;
    for (unsigned i = 0; i < MODEL_VOLUMES_MAX; i++) {
        if (model->volumes[i].name[0])
            audit_volume(model, &model->volumes[i], power_lost ? model->flushed_at : UINT64_MAX);
        count += model->volumes[i].name[0] != '\0';
    }
    struct storage_status status = storage_bench_status(model->bench);
    assert_int_equal(status.volume_count + status.snapshot_count, count);
    model->failed = false;
}

void model_delete_all(struct model *model)
{
    struct storage_bench *bench = model->bench;

    model->may_fail = false;
    for (unsigned i = 0; i < MODEL_VOLUMES_MAX; i++)
        if (model->volumes[i].name[0])
            delete_volume(model, &model->volumes[i]);
    assert_works(bench, storage_drain(bench->storage, &bench->error));
    struct storage_status status = storage_bench_status(bench);
    assert_int_equal(status.used_bytes, 0);
    assert_int_equal(status.modified_bytes, 0);

    /* Not merely unused: every extent can be had again. */
    named_create(bench, "everything", status.size_bytes, NO_SETTINGS);
    assert_works(bench, named_zero(bench, "everything", 0, status.size_bytes, VOLUME_KEEP_SPACE));
}
