/*
 * The one list of what needs a person. `status`, `health`, `wait`, the metrics and the alerts all
 * come from it, so a state that is added here shows everywhere.
 */
#pragma once

#include "cache/storage.h"

/* The numbers are the exit statuses of monitoring plug-ins. */
enum health {
    HEALTH_OK,
    HEALTH_WARNING,
    HEALTH_CRITICAL,
};

/* Each has a row in conditions.c and in docs/monitoring.md. */
enum condition_kind {
    /* States, which end when they are mended. */
    CONDITION_DEVICE_FAILED,
    CONDITION_DEVICE_HUNG,
    CONDITION_DEVICE_UNREADABLE,
    CONDITION_DEVICE_SLOW,
    CONDITION_RANK_FAILED,
    CONDITION_RANK_REBUILDING,
    CONDITION_RANK_DEGRADED,
    CONDITION_REBUILD_STOPPED,
    CONDITION_REBUILD_INCOMPLETE,
    CONDITION_DATA_UNREADABLE,
    CONDITION_DATA_DISPUTED,
    CONDITION_DESTAGE_FAILING,
    CONDITION_JOURNAL_FAILED,
    CONDITION_JOURNAL_MIRROR_MISSING,
    CONDITION_JOURNAL_NEARLY_FULL,
    CONDITION_CHECKPOINT_FAILING,
    CONDITION_METADATA_FULL,
    CONDITION_METADATA_NEARLY_FULL,
    CONDITION_METADATA_UNPROTECTED,
    CONDITION_POOL_NEARLY_FULL,
    CONDITION_WRITES_REFUSED,
    CONDITION_SPARE_MISSING,
    CONDITION_STRIDE_LOG_UNUSED,
    CONDITION_CACHE_MISSING,
    CONDITION_RAM_TOO_LARGE,
    CONDITION_SALVAGING,
    CONDITION_SALVAGE_INCOMPLETE,

    /* Errors, which are counted through restarts until somebody acknowledges them. */
    CONDITION_DEVICE_READ_ERRORS,
    CONDITION_DEVICE_WRONG_DATA,
    CONDITION_STRIDE_LOG_ERRORS,
    CONDITION_SCRUB_MISMATCHES,
    CONDITION_RANK_READS_FAILED,
    CONDITION_CHECKSUMS_LOST,
    CONDITION_JOURNAL_WRONG_DATA,
    CONDITION_JOURNAL_READS_FAILED,
    CONDITION_JOURNAL_DATA_LOST,
    CONDITION_METADATA_DAMAGED,

    CONDITION_KIND_COUNT,
};

struct condition_info {
    const char *event; /* its name for scripts, and for errors on disk; it never changes */
    enum health severity;
    bool is_level;  /* it follows the load, so it may come and go for minutes */
    bool of_device; /* its object is a device's path */
};

const struct condition_info *condition_info(enum condition_kind kind);
const char *health_name(enum health health);

struct health_condition {
    enum condition_kind kind;
    enum health severity;
    char *object;
    char *message;        /* what is wrong, and what to do */
    uint64_t error_count; /* not 0 if it can be acknowledged; errors, blocks or bytes */
};

/* The critical ones come first. All zeros is an empty list. */
struct condition_list {
    struct health_condition *items;
    size_t count;
};

enum health conditions_health(const struct condition_list *list);
void conditions_free(struct condition_list *list);
#define AUTO_FREE_CONDITIONS __attribute__((cleanup(conditions_free)))

/* Adds one of its kind's severity. The result is valid until the list next changes. */
PRINTF_LIKE(4, 5)
struct health_condition *conditions_add(struct condition_list *list, enum condition_kind kind,
                                        const char *object, const char *format, ...);
void conditions_sort(struct condition_list *list);

/* Adds what is wrong with the rank's members and redundancy. */
void examine_redundancy(struct condition_list *list, const struct rank_status *rank,
                        uint64_t unrebuilt_strips);

struct health_limits {
    unsigned nearly_full_percent;
    uint64_t machine_ram_bytes; /* 0 if it is not known */
};

/* Never waits for a device. */
struct condition_list storage_list_conditions(struct storage *storage, struct health_limits limits);

/*
 * Durably forgets the errors counted so far: those of one object, or all if that is NULL. Adds the
 * conditions that this ends to `ended`.
 */
int storage_acknowledge(struct storage *storage, const char *object, struct condition_list *ended,
                        struct error *error);
