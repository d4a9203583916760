/* One batch of destages. docs/architecture.md gives its steps, and the reason for their order. */
#pragma once

#include "backend/store/compress.h"
#include "cache/modified/write_queue.h"
#include "cache/stage/fetch.h"

/* Beside those that were picked: clean tracks of the same stripes, which may spare reads. */
#define BATCH_TRACKS_MAX (PICK_TRACKS_MAX + 64)

struct batch_track {
    uint64_t id;
    struct modified_track *modified; /* NULL for a clean one */
    struct instance *instance;
    struct track_place place;
    sector_mask dirty;
    uint64_t last_position; /* of its pieces */
    bool sequential;
    bool reserved; /* the batch holds its reservation */
    bool has_room; /* and packed room, at `place` */
    int error;     /* -ENOENT: it died, and needs no destage */
};

struct batch {
    struct write_queue *queue;
    struct pick pick;
    uint64_t head; /* of the journal, just before the tracks were claimed */
    struct batch_track tracks[BATCH_TRACKS_MAX];
    struct fetch_track fetches[BATCH_TRACKS_MAX];
    size_t count;
    bool has_packed;
    struct batch_result result;

    uint8_t *buffer;
    struct compressor *compressor;
    struct rank_piece *pieces;
    size_t piece_count, piece_capacity;
};

void batch_gather(struct batch *batch);
void batch_write(struct batch *batch);
void batch_finish(struct batch *batch);

/* Needs the catalog's lock. True if the track is still to be destaged. */
bool batch_track_goes_on(const struct batch *batch, struct batch_track *track);

/* Starts the destager of each queue that has none. */
void destagers_start(struct write_cache *cache);
/* Lets the batches under way end. */
void destagers_stop(struct write_cache *cache);
