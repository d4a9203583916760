/* The kinds of condition, and lists of them. examine.c finds those that hold. */
#include "cache/admin/conditions.h"

#include <assert.h>
#include <stdarg.h>
#include <stdio.h>
#include <string.h>

#include "base/memory.h"

#define MESSAGE_BYTES (REASON_BYTES + 256)

static const struct condition_info infos[CONDITION_KIND_COUNT] = {
    [CONDITION_DEVICE_FAILED] = {"device-failed", .severity = HEALTH_WARNING, .of_device = true},
    [CONDITION_DEVICE_HUNG] = {"device-hung", .severity = HEALTH_CRITICAL, .of_device = true},
    [CONDITION_DEVICE_UNREADABLE] = {"device-unreadable", .severity = HEALTH_CRITICAL,
                                     .of_device = true},
    [CONDITION_DEVICE_SLOW] = {"device-slow", .severity = HEALTH_WARNING, .is_level = true,
                               .of_device = true},
    [CONDITION_RANK_FAILED] = {"rank-failed", .severity = HEALTH_CRITICAL},
    [CONDITION_RANK_REBUILDING] = {"rank-rebuilding", .severity = HEALTH_WARNING},
    [CONDITION_RANK_DEGRADED] = {"rank-degraded", .severity = HEALTH_WARNING},
    [CONDITION_REBUILD_STOPPED] = {"rebuild-stopped", .severity = HEALTH_CRITICAL},
    [CONDITION_REBUILD_INCOMPLETE] = {"rebuild-incomplete", .severity = HEALTH_CRITICAL},
    [CONDITION_DATA_UNREADABLE] = {"data-unreadable", .severity = HEALTH_CRITICAL},
    [CONDITION_DATA_DISPUTED] = {"data-disputed", .severity = HEALTH_WARNING},
    [CONDITION_DESTAGE_FAILING] = {"destage-failing", .severity = HEALTH_CRITICAL},
    [CONDITION_JOURNAL_FAILED] = {"journal-failed", .severity = HEALTH_CRITICAL},
    [CONDITION_JOURNAL_MIRROR_MISSING] = {"journal-mirror-missing", .severity = HEALTH_WARNING},
    [CONDITION_JOURNAL_NEARLY_FULL] = {"journal-nearly-full", .severity = HEALTH_WARNING,
                                       .is_level = true},
    [CONDITION_CHECKPOINT_FAILING] = {"checkpoint-failing", .severity = HEALTH_CRITICAL},
    [CONDITION_METADATA_FULL] = {"metadata-full", .severity = HEALTH_CRITICAL, .is_level = true},
    [CONDITION_METADATA_NEARLY_FULL] = {"metadata-nearly-full", .severity = HEALTH_WARNING,
                                        .is_level = true},
    [CONDITION_METADATA_UNPROTECTED] = {"metadata-unprotected", .severity = HEALTH_WARNING},
    [CONDITION_POOL_NEARLY_FULL] = {"pool-nearly-full", .severity = HEALTH_WARNING,
                                    .is_level = true},
    [CONDITION_WRITES_REFUSED] = {"writes-refused", .severity = HEALTH_WARNING, .is_level = true},
    [CONDITION_SPARE_MISSING] = {"spare-missing", .severity = HEALTH_WARNING},
    [CONDITION_STRIDE_LOG_UNUSED] = {"stride-log-unused", .severity = HEALTH_WARNING},
    [CONDITION_CACHE_MISSING] = {"cache-missing", .severity = HEALTH_WARNING},
    [CONDITION_RAM_TOO_LARGE] = {"ram-too-large", .severity = HEALTH_WARNING},
    [CONDITION_SALVAGING] = {"salvaging", .severity = HEALTH_WARNING},
    [CONDITION_SALVAGE_INCOMPLETE] = {"salvage-incomplete", .severity = HEALTH_CRITICAL},
    [CONDITION_DEVICE_READ_ERRORS] = {"device-read-errors", .severity = HEALTH_WARNING,
                                      .of_device = true},
    [CONDITION_DEVICE_WRONG_DATA] = {"device-wrong-data", .severity = HEALTH_WARNING,
                                     .of_device = true},
    [CONDITION_STRIDE_LOG_ERRORS] = {"stride-log-errors", .severity = HEALTH_WARNING,
                                     .of_device = true},
    [CONDITION_SCRUB_MISMATCHES] = {"scrub-mismatches", .severity = HEALTH_WARNING},
    [CONDITION_RANK_READS_FAILED] = {"rank-reads-failed", .severity = HEALTH_CRITICAL},
    [CONDITION_CHECKSUMS_LOST] = {"checksums-lost", .severity = HEALTH_WARNING},
    [CONDITION_JOURNAL_WRONG_DATA] = {"journal-wrong-data", .severity = HEALTH_WARNING},
    [CONDITION_JOURNAL_READS_FAILED] = {"journal-reads-failed", .severity = HEALTH_CRITICAL},
    [CONDITION_METADATA_DAMAGED] = {"metadata-damaged", .severity = HEALTH_WARNING},
    [CONDITION_JOURNAL_DATA_LOST] = {"journal-data-lost", .severity = HEALTH_CRITICAL},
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
