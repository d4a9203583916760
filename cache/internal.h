/*
 * The structures that requests and administration share. Nothing below them knows either.
 * docs/architecture.md follows a write and a read through the cache, and lists the locks.
 */
#pragma once

#include "backend/map/catalog.h"
#include "base/thread.h"
#include "base/workers.h"
#include "cache/policy/variants.h"
#include "cache/request/overlaps.h"
#include "cache/request/pace.h"
#include "cache/stage/tiers.h"
#include "cache/storage.h"

enum caching_mode {
    CACHING_WRITE_BACK,
    CACHING_WRITE_THROUGH,
    CACHING_NO_SSD, /* writes through, and stays out of the stride log */
};

/* A volume's figures, kept once for each thread slot that uses it. */
struct volume_counters {
    _Atomic uint64_t read_bytes, written_bytes, zeroed_bytes, errors;
    struct histogram reads, writes, flushes;
};

struct volume {
    struct storage *storage;
    struct catalog_volume *map;
    uint32_t number;
    char name[EXPORT_NAME_BYTES]; /* changes only while nobody has it open, under `volumes_lock` */

    /* These follow its settings. */
    _Atomic uint64_t size_bytes;
    _Atomic bool read_only, sync_always;
    _Atomic enum caching_mode caching;
    _Atomic enum codec codec;
    struct instance *_Atomic instance;
    struct pace pace;

    struct overlaps overlaps;
    /* The catalog's changes that lead to what was written through lie before this position. */
    _Atomic uint64_t unsaved_to;

    _Atomic enum volume_fence fence;
    struct volume_counters *_Atomic counters[THREAD_SLOTS_MAX];

    /* Guarded by `volumes_lock`. */
    unsigned open_count;
    unsigned look_count; /* those who only read its figures, and soon let go */
    bool closed_off;     /* it is being deleted, renamed, shrunk or rolled back */
};

struct storage {
    const struct storage_config *config;
    struct pool *pool;
    struct journal *journal;
    struct catalog *catalog;
    struct sums *sums;
    struct store *store;
    struct workers *workers;
    struct scheduler *scheduler;
    struct tiers tiers;
    struct tail_keeper *keeper;
    struct reclaimer *reclaimer;
    struct checkpointer *checkpointer;
    struct monitor *monitor;
    struct damage_census *census;
    struct salvage *salvage; /* NULL unless it is served for that, and so writes nothing */

    struct mutex admin_lock;       /* one administrative change at a time; taken first of all */
    struct list retired_instances; /* deleted, but pins and stages may still name them */

    struct mutex volumes_lock; /* guards the rest; taken before the catalog's */
    struct condition volume_closed;
    struct volume **volumes; /* sorted by name */
    size_t volume_count;
};

struct volume_counters *volume_counters(struct volume *volume);
/* If it writes through, its next flush waits until the ranks hold the catalog as it is now. */
void volume_note_unsaved(struct volume *volume);
