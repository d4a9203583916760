/*
 * The three tiers as one. RAM, the write cache and the stride logs know nothing of each other, so
 * all that must change in several of them at once is here. Three rules keep the copies of a track
 * in agreement:
 *
 *  1. Whoever uses a track id holds the catalog's read lock from looking it up to the last touch,
 *     or else looks it up again. So the id cannot pass to another owner in between.
 *  2. A write changes the index, RAM and the stride logs under one write cache shard's lock.
 *  3. A birth voids all that is known of an id, including stages and destages under way.
 */
#pragma once

#include "backend/store/store.h"
#include "cache/instance_status.h"
#include "cache/modified/write_cache.h"
#include "cache/scheduler.h"

struct tiers {
    /* Borrowed. Each is set once, before any instance is made or the journal is replayed. */
    struct pool *pool;
    struct journal *journal;
    struct catalog *catalog;
    struct store *store;
    struct workers *workers;
    struct scheduler *scheduler;

    struct write_cache *write_cache;

    struct mutex logs_lock; /* keeps stride logs open through a blocking call */
    /* Guarded by the catalog's lock, and changed only under `logs_lock`. A slot may be NULL. */
    struct instance *instances[STORAGE_CACHES_MAX];
    unsigned instance_slots;
};

/* NOLINTBEGIN(bugprone-macro-parentheses): `instance` is being declared. */
#define instances_for_each(instance, tiers)                                                        \
    for (struct instance *const *instance##_slot = (tiers)->instances, *instance = NULL;           \
         instance##_slot < (tiers)->instances + (tiers)->instance_slots; instance##_slot++)        \
        if ((instance = *instance##_slot) == NULL) {                                               \
        } else
/* NOLINTEND(bugprone-macro-parentheses) */

/* The RAM that gets a copy of a client's write. */
struct write_copy {
    struct instance *instance;
    const uint8_t *data;
    bool bypasses_log;
};

/*
 * Makes a write that the journal has the newest contents of its sectors, live and in recovery: the
 * index names its record, and every older copy goes. `copy` may be NULL. Needs the catalog's lock
 * and the write cache shard's. The caller files the track in its rank's queue.
 */
struct modified_track *tiers_apply_write(struct tiers *tiers, const struct logged_write *write,
                                         const struct write_copy *copy);
/* The id is born. The caller holds the catalog's write lock, or is replaying. */
void tiers_forget(struct tiers *tiers, uint64_t id);

/* The rank that holds what the id or its bases have stored, if any. Needs the catalog's lock. */
unsigned tiers_source_rank(const struct tiers *tiers, uint64_t id, unsigned otherwise);

/* Applies a JOURNAL_DATA or JOURNAL_CLEAN record. False if it is malformed. */
bool tiers_replay(struct tiers *tiers, const struct journal_record *record);
/* Gives each rank of the pool that has none a write queue. Its destager starts separately. */
void tiers_add_queues(struct tiers *tiers);
/* After replay: drops the tracks that died, and queues the others on their ranks. */
void tiers_queue_replayed(struct tiers *tiers);
