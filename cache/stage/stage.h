/*
 * A stage brings tracks into RAM with one fetch. It marks each track in its shard, so that others
 * wait for it and writes can void it, and it serves its waiters as it installs.
 */
#pragma once

#include "base/waiter.h"
#include "cache/stage/fetch.h"

#define STAGE_TRACKS_MAX 128U

/* Completes with 0, -EIO, or -EAGAIN if the stage did not bring its range and it must ask again. */
struct stage_waiter {
    struct waiter waiter;
    const struct catalog_volume *map;
    uint64_t offset; /* in the volume; the range lies within one track */
    uint32_t length;
    uint8_t *data; /* gets a copy of the range; may be NULL */

    /* The stage's own. */
    struct stage *stage;
    bool narrow; /* a wider stage failed, so the next asks for nothing else */
};

struct stage_track {
    struct staging staging;
    struct stage *stage;
    struct list waiters; /* guarded by its shard's lock */
    sector_mask wanted;
    enum arrival arrival;
    uint16_t asked; /* the segments for which a client caused it */
    uint8_t guess;  /* for the rest, from stage_plan_guess(), or 0 */
};

/* Collects tracks into stages, which begin only when the caller has dropped its locks. */
struct stage_builder {
    struct instance *instance;
    enum io_class class;
    uint32_t stream;
    bool bypasses_log;
    size_t expected_tracks; /* still to be added, at most */
    struct list stages;
};

void stage_builder_init(struct stage_builder *builder, struct instance *instance,
                        enum io_class class, size_t expected_tracks);
/* Needs the catalog's and the shard's lock. The track is not being staged. */
struct stage_track *stage_add(struct stage_builder *builder, struct ram_shard *shard, uint64_t id,
                              sector_mask wanted, enum arrival arrival);
/* The same for a whole track that nobody waits for. Takes the lock; false if there is no need. */
bool stage_add_ahead(struct stage_builder *builder, uint64_t id, enum arrival arrival);
void stage_launch(struct stage_builder *builder);

/*
 * Joins the stage that is bringing the waiter's track, or adds the track to the builder. Gives
 * -EINPROGRESS, -ECANCELED, or 0 if the range needs no stage after all. The caller holds no lock.
 */
int stage_enlist(struct stage_builder *builder, struct stage_waiter *waiter, bool whole_track,
                 uint8_t guess, enum arrival arrival);
/* As waiter_cancel(). A client's stage that loses its last waiter before it begins is dropped. */
bool stage_withdraw(struct stage_waiter *waiter);
