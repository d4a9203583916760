/* The model's volumes, its commands and its audit. */
#include "tests/support/model.h"

#include <inttypes.h>
#include <stdio.h>
#include <string.h>

#include "base/memory.h"

static void add_volume(struct model *model, struct model_volume *volume, const char *name,
                       const struct model_volume *source, int origin)
{
    assert_true(snprintf(volume->name, sizeof volume->name, "%s", name) < (int)sizeof volume->name);
    volume->origin = origin;
    volume->bytes = must_calloc(model->volume_bytes, 1);
    if (source)
        memcpy(volume->bytes, source->bytes, model->volume_bytes);
}

static void orphan_snapshots(struct model *model, const struct model_volume *volume)
{
    for (unsigned i = 0; i < MODEL_VOLUMES_MAX; i++)
        if (model->volumes[i].origin == volume - model->volumes)
            model->volumes[i].origin = -1;
}

static void forget_volume(struct model *model, struct model_volume *volume)
{
    orphan_snapshots(model, volume);
    free(volume->bytes);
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
        forget_volume(model, &model->volumes[i]);
    free(model);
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
    assert_works(bench, result);
}

static void roll_back(struct model *model, const struct model_volume *snapshot)
{
    struct storage_bench *bench = model->bench;
    struct model_volume *volume = &model->volumes[snapshot->origin];

    memcpy(volume->bytes, snapshot->bytes, model->volume_bytes);
    assert_works(bench, storage_rollback_volume(bench->storage, snapshot->name, &bench->error));
}

static void delete_volume(struct model *model, struct model_volume *volume)
{
    struct storage_bench *bench = model->bench;
    assert_works(bench, storage_delete_volume(bench->storage, volume->name, &bench->error));
    forget_volume(model, volume);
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
    assert_works(bench, storage_set_volume(bench->storage, volume->name, one, &bench->error));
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
    else
        assert_works(model->bench, storage_drain(model->bench->storage, &model->bench->error));
}

static void audit_volume(struct model *model, const struct model_volume *volume)
{
    struct storage_bench *bench = model->bench;
    struct volume *opened = named_open(bench, volume->name);
    AUTO_FREE uint8_t *found = must_alloc_aligned(MIB);

    for (uint64_t at = 0; at < model->volume_bytes; at += MIB) {
        size_t length = min_u64(MIB, model->volume_bytes - at);
        assert_works(bench, volume_read_as_server(opened, at, length, found));
        if (memcmp(found, volume->bytes + at, length) != 0)
            fail_msg("seed %" PRIu64 ": %s has wrong data after offset %" PRIu64, bench->seed,
                     volume->name, at);
    }
    volume_close(opened);
}

void model_audit(struct model *model)
{
    unsigned count = 0;
    for (unsigned i = 0; i < MODEL_VOLUMES_MAX; i++) {
        if (model->volumes[i].name[0])
            audit_volume(model, &model->volumes[i]);
        count += model->volumes[i].name[0] != '\0';
    }
    struct storage_status status = storage_bench_status(model->bench);
    assert_int_equal(status.volume_count + status.snapshot_count, count);
}

void model_delete_all(struct model *model)
{
    struct storage_bench *bench = model->bench;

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
