/*
 * The cache's central structures. docs/architecture.md follows a write and a read through them,
 * and lists the locks in their order. Three rules keep all copies of a track in agreement:
 *
 *  1. Whoever uses a track id holds the catalog's read lock from looking it up to the last touch,
 *     or else looks it up again. So the id cannot pass to another owner in between.
 *  2. A write changes the index, RAM and the stride logs under one write cache shard's lock.
 *  3. A birth voids all that is known of an id, including stages and destages under way.
 */
#pragma once

#include "backend/map/catalog.h"
#include "base/thread.h"
#include "base/workers.h"
#include "cache/policy/variants.h"
#include "cache/request/overlaps.h"
#include "cache/request/pace.h"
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
    struct write_cache *write_cache;
    struct workers *workers;
    struct scheduler *scheduler;
    struct tail_keeper *keeper;
    struct reclaimer *reclaimer;
    struct monitor *monitor;

    /* Guarded by the catalog's lock, and changed only under `logs_lock`. A slot may be NULL. */
    struct instance *instances[STORAGE_CACHES_MAX];
    unsigned instance_slots;

    struct mutex admin_lock;       /* one administrative change at a time; taken first of all */
    struct mutex logs_lock;        /* keeps stride logs open through a blocking call; taken next */
    struct list retired_instances; /* deleted, but pins and stages may still name them */

    struct mutex volumes_lock; /* guards the rest; taken before the catalog's */
    struct condition volume_closed;
    struct volume **volumes; /* sorted by name */
    size_t volume_count;
};

/* NOLINTBEGIN(bugprone-macro-parentheses): `instance` is being declared. */
#define instances_for_each(instance, storage)                                                      \
    for (struct instance *const *instance##_slot = (storage)->instances, *instance = NULL;         \
         instance##_slot < (storage)->instances + (storage)->instance_slots; instance##_slot++)    \
        if ((instance = *instance##_slot) == NULL) {                                               \
        } else
/* NOLINTEND(bugprone-macro-parentheses) */

struct volume_counters *volume_counters(struct volume *volume);
