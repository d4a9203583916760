/* What the pool does to the journal area. Sets of mirrors are bit masks. */
#pragma once

#include "backend/pool/journal_area.h"

struct journal_area_description {
    uint64_t offset, size_bytes, identity;
    struct device *mirrors[JOURNAL_MIRRORS_MAX]; /* NULL unless whole */
    bool unrecorded;                             /* the labels count on more mirrors than these */
    /* Makes journal_area_whole() durable in the labels, or fails. Blocks. */
    int (*record)(void *context);
    /* Tells of a mirror that was dropped. Must not block. */
    void (*dropped)(void *context, const char *path);
    void *context;
};

struct journal_area *journal_area_create(const struct journal_area_description *description);
void journal_area_destroy(struct journal_area *area);

/* Neither waits. */
unsigned journal_area_whole(struct journal_area *area);
uint64_t journal_area_read_errors(struct journal_area *area, unsigned mirror);

/*
 * After a write to the mirrors in `tried`, drops those in `failed`. If that would leave no whole
 * mirror, it drops none and returns false: when all fail at once, none is staler than the others.
 */
bool journal_area_drop(struct journal_area *area, unsigned tried, unsigned failed, int cause);

/* The same for the mirrors whose devices are broken. */
void journal_area_drop_broken(struct journal_area *area);

/*
 * Copies the area to `device` while writes go on. It returns with writes held back, so that the
 * device can be given a place, until journal_area_quiesce(). One call at a time. It reads mirror
 * `source` where it can: the one to be replaced may have the only right copy of a record.
 */
int journal_area_fill(struct journal_area *area, unsigned source, struct device *device,
                      struct error *error);
/* Returns the device that had the place, or NULL. The next write records the mirrors again. */
struct device *journal_area_exchange(struct journal_area *area, unsigned mirror,
                                     struct device *device);
/* Lets writes go on. Afterwards no new I/O goes to a device that has lost its place. */
void journal_area_quiesce(struct journal_area *area);
