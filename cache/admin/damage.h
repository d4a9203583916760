/* Data on the ranks that is beyond repair or in dispute: how much, and where in which volume. */
#pragma once

#include "cache/storage.h"

#define DAMAGE_RANGES_MAX 10000

struct damaged_range {
    char volume[EXPORT_NAME_BYTES]; /* or snapshot */
    uint64_t offset, length;
    bool is_lost; /* else disputed */
};

struct damage_list {
    struct damaged_range *ranges; /* by name, then by offset; the caller frees them */
    size_t count;
    bool is_cut_short;       /* there are more than DAMAGE_RANGES_MAX */
    uint64_t untried_blocks; /* lost ones that it could not read again this time */
};

/*
 * Of one volume or snapshot, or of all if `name` is NULL. It first reads what is lost again, for a
 * few seconds at most, and forgets what has become readable.
 */
int storage_list_damage(struct storage *storage, const char *name, struct damage_list *list,
                        struct error *error);

struct damage_census *damage_census_create(void);
void damage_census_destroy(struct damage_census *census);
/* Of the blocks in use. A long list is counted only every few seconds. Never waits for a device. */
void damage_report(struct storage *storage, unsigned rank, struct stats_sink *sink);
