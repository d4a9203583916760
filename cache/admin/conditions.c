/* The kinds of condition, and lists of them. examine.c finds those that hold. */
#include "cache/admin/conditions.h"

#include <assert.h>
#include <stdarg.h>
#include <stdio.h>
#include <string.h>

#include "base/memory.h"

#define MESSAGE_BYTES (REASON_BYTES + 256)

static const struct condition_info infos[CONDITION_KIND_COUNT] = {
    [CONDITION_DEVICE_FAILED] = {"device-failed", HEALTH_WARNING, .of_device = true},
    [CONDITION_DEVICE_HUNG] = {"device-hung", HEALTH_CRITICAL, .of_device = true},
    [CONDITION_DEVICE_UNREADABLE] = {"device-unreadable", HEALTH_CRITICAL, .of_device = true},
    [CONDITION_DEVICE_SLOW] = {"device-slow", HEALTH_WARNING, .is_level = true, .of_device = true},
    [CONDITION_RANK_FAILED] = {"rank-failed", HEALTH_CRITICAL},
    [CONDITION_RANK_REBUILDING] = {"rank-rebuilding", HEALTH_WARNING},
    [CONDITION_RANK_DEGRADED] = {"rank-degraded", HEALTH_WARNING},
    [CONDITION_REBUILD_STOPPED] = {"rebuild-stopped", HEALTH_CRITICAL},
    [CONDITION_REBUILD_INCOMPLETE] = {"rebuild-incomplete", HEALTH_CRITICAL},
    [CONDITION_DATA_UNREADABLE] = {"data-unreadable", HEALTH_CRITICAL},
    [CONDITION_DATA_DISPUTED] = {"data-disputed", HEALTH_WARNING},
    [CONDITION_DESTAGE_FAILING] = {"destage-failing", HEALTH_CRITICAL},
    [CONDITION_JOURNAL_FAILED] = {"journal-failed", HEALTH_CRITICAL},
    [CONDITION_JOURNAL_MIRROR_MISSING] = {"journal-mirror-missing", HEALTH_WARNING},
    [CONDITION_JOURNAL_NEARLY_FULL] = {"journal-nearly-full", HEALTH_WARNING, .is_level = true},
    [CONDITION_CHECKPOINT_FAILING] = {"checkpoint-failing", HEALTH_CRITICAL},
    [CONDITION_METADATA_FULL] = {"metadata-full", HEALTH_CRITICAL, .is_level = true},
    [CONDITION_METADATA_NEARLY_FULL] = {"metadata-nearly-full", HEALTH_WARNING, .is_level = true},
    [CONDITION_METADATA_UNPROTECTED] = {"metadata-unprotected", HEALTH_WARNING},
    [CONDITION_POOL_NEARLY_FULL] = {"pool-nearly-full", HEALTH_WARNING, .is_level = true},
    [CONDITION_WRITES_REFUSED] = {"writes-refused", HEALTH_WARNING, .is_level = true},
    [CONDITION_SPARE_MISSING] = {"spare-missing", HEALTH_WARNING},
    [CONDITION_STRIDE_LOG_UNUSED] = {"stride-log-unused", HEALTH_WARNING},
    [CONDITION_CACHE_MISSING] = {"cache-missing", HEALTH_WARNING},
    [CONDITION_RAM_TOO_LARGE] = {"ram-too-large", HEALTH_WARNING},
    [CONDITION_SALVAGING] = {"salvaging", HEALTH_WARNING},
    [CONDITION_SALVAGE_INCOMPLETE] = {"salvage-incomplete", HEALTH_CRITICAL},
    [CONDITION_DEVICE_READ_ERRORS] = {"device-read-errors", HEALTH_WARNING, .of_device = true},
    [CONDITION_DEVICE_WRONG_DATA] = {"device-wrong-data", HEALTH_WARNING, .of_device = true},
    [CONDITION_STRIDE_LOG_ERRORS] = {"stride-log-errors", HEALTH_WARNING, .of_device = true},
    [CONDITION_SCRUB_MISMATCHES] = {"scrub-mismatches", HEALTH_WARNING},
    [CONDITION_RANK_READS_FAILED] = {"rank-reads-failed", HEALTH_CRITICAL},
    [CONDITION_CHECKSUMS_LOST] = {"checksums-lost", HEALTH_WARNING},
    [CONDITION_JOURNAL_WRONG_DATA] = {"journal-wrong-data", HEALTH_WARNING},
    [CONDITION_JOURNAL_READS_FAILED] = {"journal-reads-failed", HEALTH_CRITICAL},
    [CONDITION_METADATA_DAMAGED] = {"metadata-damaged", HEALTH_WARNING},
    [CONDITION_JOURNAL_DATA_LOST] = {"journal-data-lost", HEALTH_CRITICAL},
};

const struct condition_info *condition_info(enum condition_kind kind)
{
    assert(kind < CONDITION_KIND_COUNT && infos[kind].event);
    return &infos[kind];
}

const char *health_name(enum health health)
{
    static const char *const names[] = {"ok", "warning", "critical"};
    return names[health];
}

enum health conditions_health(const struct condition_list *list)
{
    enum health worst = HEALTH_OK;
    for (size_t i = 0; i < list->count; i++)
        if (list->items[i].severity > worst)
            worst = list->items[i].severity;
    return worst;
}

struct health_condition *conditions_add(struct condition_list *list, enum condition_kind kind,
                                        const char *object, const char *format, ...)
{
    char message[MESSAGE_BYTES];
    va_list values;
    va_start(values, format);
    vsnprintf(message, sizeof message, format, values);
    va_end(values);

    list->items = must_realloc(list->items, list->count + 1, sizeof *list->items);
    list->items[list->count] = (struct health_condition){
        .kind = kind,
        .severity = condition_info(kind)->severity,
        .object = must_strdup(object),
        .message = must_strdup(message),
    };
    return &list->items[list->count++];
}

/* Those of one severity keep their order, in which a cause comes before its effects. */
void conditions_sort(struct condition_list *list)
{
    for (size_t i = 0, critical = 0; i < list->count; i++) {
        struct health_condition item = list->items[i];
        if (item.severity != HEALTH_CRITICAL)
            continue;
        memmove(&list->items[critical + 1], &list->items[critical], (i - critical) * sizeof item);
        list->items[critical++] = item;
    }
}

void conditions_free(struct condition_list *list)
{
    for (size_t i = 0; i < list->count; i++) {
        free(list->items[i].object);
        free(list->items[i].message);
    }
    free(list->items);
    *list = (struct condition_list){0};
}
