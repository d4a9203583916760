#include "cache/admin/tally.h"

#include <assert.h>
#include <inttypes.h>
#include <stdio.h>

#include "backend/pool/device_ids.h"
#include "base/memory.h"
#include "base/size.h"
#include "cache/admin/admin.h"

#define KEY_PREFIX "errors/"
/* A power cut leaves a stride log with a few bad checksums, which say nothing of its SSD. */
#define STRIDE_LOG_ERRORS_MIN 256

struct sum {
    enum condition_kind kind;
    char subject[NAME_BYTES];
    uint64_t counter; /* as it was last observed */
    uint64_t count;   /* not acknowledged */
    uint64_t saved;   /* what the catalog has */
};

struct tally {
    struct storage *storage;
    struct mutex saving_lock; /* one change of the properties at a time; taken first */

    struct mutex lock; /* guards the rest; innermost */
    struct sum *sums;  /* only grows, so a sum keeps its index */
    size_t count;
};

static struct sum *find_or_add(struct tally *tally, enum condition_kind kind, const char *subject)
{
    assert_locked(&tally->lock);
    for (size_t i = 0; i < tally->count; i++)
        if (tally->sums[i].kind == kind && !strcmp(tally->sums[i].subject, subject))
            return &tally->sums[i];
    tally->sums = must_realloc(tally->sums, tally->count + 1, sizeof *tally->sums);
    struct sum *sum = &tally->sums[tally->count++];
    *sum = (struct sum){.kind = kind};
    snprintf(sum->subject, sizeof sum->subject, "%s", subject);
    return sum;
}

/* A property of a kind that only a later version knows is left alone. */
static void load(struct tally *tally, const struct property *property)
{
    for (enum condition_kind kind = 0; kind < CONDITION_KIND_COUNT; kind++) {
        AUTO_FREE char *prefix = must_asprintf(KEY_PREFIX "%s/", condition_info(kind)->event);
        if (strncmp(property->key, prefix, strlen(prefix)) != 0)
            continue;
        SCOPED_LOCK(&tally->lock);
        struct sum *sum = find_or_add(tally, kind, property->key + strlen(prefix));
        sum->count = sum->saved = strtoull(property->value, NULL, 10);
    }
}

struct tally *tally_create(struct storage *storage)
{
    struct tally *tally = must_calloc(1, sizeof *tally);
    tally->storage = storage;
    mutex_init_long(&tally->saving_lock);
    mutex_init(&tally->lock);

    SCOPED_CATALOG_READ(storage->catalog);
    const struct catalog_volume *pool = catalog_find_volume(storage->catalog, CATALOG_POOL_VOLUME);
    for (size_t i = 0; i < pool->property_count; i++)
        load(tally, &pool->properties[i]);
    return tally;
}

void tally_destroy(struct tally *tally)
{
    mutex_destroy(&tally->lock);
    mutex_destroy(&tally->saving_lock);
    free(tally->sums);
    free(tally);
}

void tally_observe(struct tally *tally, enum condition_kind kind, const char *object,
                   uint64_t counter, bool excused)
{
    char id[NAME_BYTES];
    if (counter < (kind == CONDITION_STRIDE_LOG_ERRORS ? STRIDE_LOG_ERRORS_MIN : 1))
        return;
    if (condition_info(kind)->of_device) {
        uint64_t number = pool_device_id(tally->storage->pool, object);
        if (!number)
            return; /* it has just been replaced */
        snprintf(id, sizeof id, "%016" PRIx64, number);
        object = id;
    }
    SCOPED_LOCK(&tally->lock);
    struct sum *sum = find_or_add(tally, kind, object);
    if (!excused) /* a counter that has fallen began again from zero */
        sum->count += counter >= sum->counter ? counter - sum->counter : counter;
    sum->counter = counter;
}

/* The caller frees the copy. */
static size_t copy_sums(struct tally *tally, struct sum **sums)
{
    SCOPED_LOCK(&tally->lock);
    *sums = must_calloc(tally->count + 1, sizeof **sums);
    for (size_t i = 0; i < tally->count; i++)
        (*sums)[i] = tally->sums[i];
    return tally->count;
}

/* False for a device that has left the pool. */
static bool name_object(struct tally *tally, const struct sum *sum, char object[PATH_BYTES])
{
    if (condition_info(sum->kind)->of_device)
        return pool_device_path(tally->storage->pool, strtoull(sum->subject, NULL, 16), object);
    snprintf(object, PATH_BYTES, "%s", sum->subject);
    return true;
}

static char *describe(enum condition_kind kind, const char *object, uint64_t count)
{
    const char *s = count == 1 ? "" : "s";
    switch (kind) {
    case CONDITION_DEVICE_READ_ERRORS:
        return must_asprintf("%s has had %" PRIu64 " read error%s; replace it, or check it", object,
                             count, s);
    case CONDITION_DEVICE_WRONG_DATA:
        return must_asprintf("%s has returned %s of wrong data; replace it, or scrub its rank",
                             object, size_format(count).text);
    case CONDITION_STRIDE_LOG_ERRORS:
        return must_asprintf("the stride log on %s has had %" PRIu64 " bad read%s, and no data is "
                             "lost; replace the SSD, or check it",
                             object, count, s);
    case CONDITION_SCRUB_MISMATCHES:
        return must_asprintf("a scrub of rank %s repaired %" PRIu64
                             " wrong block%s from redundancy; check its disks",
                             object, count, s);
    case CONDITION_RANK_READS_FAILED:
        return must_asprintf("rank %s could neither deliver nor reconstruct %" PRIu64 " read%s; "
                             "scrub it, restore from a backup what is lost",
                             object, count, s);
    case CONDITION_CHECKSUMS_LOST:
        return must_asprintf("%" PRIu64
                             " page%s of checksums had no sound copy, so up to 4 MiB of data for "
                             "each is taken as it is; check the disks that the server's log names",
                             count, s);
    case CONDITION_JOURNAL_WRONG_DATA:
        return must_asprintf("a journal device returned wrong data %" PRIu64 " time%s; check the "
                             "journal's SSDs",
                             count, s);
    case CONDITION_JOURNAL_READS_FAILED:
        return must_asprintf("no journal device could deliver modified data for %" PRIu64
                             " read%s; replace the journal's SSD, check the volumes",
                             count, s);
    case CONDITION_JOURNAL_DATA_LOST:
        return must_asprintf("the journal has lost %s of modified data, which gives I/O errors "
                             "until it is written again; replace the journal's SSD, restore from "
                             "a backup",
                             size_format(count).text);
    case CONDITION_METADATA_DAMAGED:
        return must_asprintf("%" PRIu64
                             " block%s of the pool's maps had to be taken from another copy, and "
                             "nothing is lost; check the disks that the server's log names",
                             count, s);
    default:
        return must_asprintf("%s has had %" PRIu64 " error%s; check it", object, count, s);
    }
}

static void add_condition(struct condition_list *list, const struct sum *sum, const char *object)
{
    AUTO_FREE char *text = describe(sum->kind, object, sum->count);
    conditions_add(list, sum->kind, object, "%s and run `acknowledge %s`", text, object)
        ->error_count = sum->count;
}

void tally_list(struct tally *tally, struct condition_list *list)
{
    AUTO_FREE struct sum *sums = NULL;
    size_t count = copy_sums(tally, &sums);
    char object[PATH_BYTES];

    for (const struct sum *sum = sums; sum < sums + count; sum++)
        if (sum->count && name_object(tally, sum, object))
            add_condition(list, sum, object);
}

bool tally_has_unsaved(struct tally *tally)
{
    SCOPED_LOCK(&tally->lock);
    for (size_t i = 0; i < tally->count; i++)
        if (tally->sums[i].count != tally->sums[i].saved)
            return true;
    return false;
}

/* `sum` is a copy of number `index`. Errors that came since it was made stay counted. */
static int store(struct tally *tally, size_t index, const struct sum *sum, bool forget,
                 struct error *error)
{
    struct catalog *catalog = tally->storage->catalog;
    AUTO_FREE char *key =
        must_asprintf(KEY_PREFIX "%s/%s", condition_info(sum->kind)->event, sum->subject);
    AUTO_FREE char *value = must_asprintf("%" PRIu64, sum->count);
    int result;

    assert_locked(&tally->saving_lock);
    do {
        catalog_begin(catalog);
        catalog_note_property(catalog, CATALOG_POOL_VOLUME, key, forget ? "" : value);
    } while (admin_commit(tally->storage, &result, error));
    if (result)
        return result;

    SCOPED_LOCK(&tally->lock);
    assert(tally->sums[index].count >= sum->count);
    tally->sums[index].count -= forget ? sum->count : 0;
    tally->sums[index].saved = forget ? 0 : sum->count;
    return 0;
}

int tally_save(struct tally *tally, struct error *error)
{
    SCOPED_LOCK(&tally->saving_lock);
    AUTO_FREE struct sum *sums = NULL;
    size_t count = copy_sums(tally, &sums);
    char object[PATH_BYTES];
    int result = 0;

    for (size_t i = 0; !result && i < count; i++) {
        bool is_gone = sums[i].count && !name_object(tally, &sums[i], object);
        if (is_gone || sums[i].count != sums[i].saved)
            result = store(tally, i, &sums[i], is_gone, error);
    }
    return result;
}

int tally_forget(struct tally *tally, const char *object, struct condition_list *ended,
                 struct error *error)
{
    SCOPED_LOCK(&tally->saving_lock);
    AUTO_FREE struct sum *sums = NULL;
    size_t count = copy_sums(tally, &sums);
    char name[PATH_BYTES];

    for (size_t i = 0; i < count; i++) {
        if (!sums[i].count || !name_object(tally, &sums[i], name) ||
            (object && strcmp(name, object) != 0))
            continue;
        if (store(tally, i, &sums[i], true, error))
            return -error->code;
        add_condition(ended, &sums[i], name);
    }
    return 0;
}
