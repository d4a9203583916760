/*
 * The store: all that lies between a track id and the ranks.
 *
 * The cache above it names tracks by id, and sees each as TRACK_BYTES of plain data. The store
 * alone knows where an id's bytes lie and how they are encoded, and it alone reads and writes them.
 * It answers three questions:
 *
 *   Where does this id lie?             store_locate(), for ordering and batching
 *   What do these segments hold?        store_plan_read(), then store_read()
 *   Make these tracks hold this.        a store_batch, in the steps given below
 *
 * All that it reads is verified, and healed from redundancy if need be; sums/sums.h says how.
 *
 * The store keeps no data and no places. Places are the catalog's, so a call that looks at one
 * needs the catalog's lock, and no lock of the catalog is held during I/O. A place may therefore
 * change while it is in use. Each operation notes the place first and looks again afterwards: a
 * read of a track that moved ends with -EAGAIN, and a write to an id that died ends with -ENOENT.
 *
 * Two things are left to the caller. An id that is born again may get its old place, so the caller
 * follows births through the catalog's hook. And an unwritten id holds what its base holds, of
 * which the cache may have newer sectors, so the caller walks the bases and reads only written ids.
 */
#pragma once

#include "backend/map/catalog.h"
#include "backend/store/sums/sums.h"
#include "base/sectors.h"
#include "base/workers.h"

/* An HDD reads over this much that is not needed, as a second command might cost a rotation. */
#define STORE_GAP_TRACKS_MAX 6U

struct store;

/* `workers` decode. All four outlive the store's last operation. */
struct store *store_create(struct pool *pool, struct catalog *catalog, struct sums *sums,
                           struct workers *workers);
void store_destroy(struct store *store);

/* Where ids lie. The calls that take an id need the catalog's lock. */

struct track_site {
    enum track_state state; /* of a dead id, the rest says nothing */
    unsigned rank;
    uint64_t offset;  /* where it lies now, which tells whether it has moved */
    uint64_t address; /* in bytes: writes at ascending addresses are sequential on the rank */
    bool moves;       /* each write gives it a new place, and needs catalog_reserve() first */
};

struct track_site store_locate(const struct store *store, uint64_t id);
/* Ascends with the address. The tracks of one group are best written together. */
uint64_t store_group_of(const struct store *store, const struct track_site *site);
/* Whether the live id lies on disks that seek. */
bool store_is_rotational(const struct store *store, uint64_t id);
/* How many ids after `id` (direction 1) or before it (-1) follow it on the rank with no gap. */
unsigned store_count_neighbours(const struct store *store, uint64_t id, int direction,
                                unsigned most);
/* What to write the id's track with when the pool has no room for it with `wanted`. */
enum codec store_fallback_codec(const struct store *store, uint64_t id, enum codec wanted);
/* The other sectors whose old contents a write of `changed` to the live id will need. */
sector_mask store_sectors_to_read(const struct store *store, uint64_t id, sector_mask changed);
/* The most live tracks that one group of that rank can have. */
unsigned store_group_tracks_max(const struct store *store, unsigned rank);

/* Reading. */

struct store_read_track {
    struct list link;
    uint64_t id;
    uint8_t *data;      /* TRACK_BYTES, aligned */
    bool shares_buffer; /* others fill segments of `data` meanwhile; else any may be overwritten */
    uint16_t needed;    /* the segments whose damage is an error; the caller may add to them */
    int error;          /* 0, -EIO, or -EAGAIN: it has moved, so plan again */

    /* The store's own. */
    struct track_place place;
    struct sector_run span;
    struct rank_run *run;
    bool is_sound;
};

struct store_read {
    enum io_class class;
    struct list tracks;           /* those that adjoin on a rank should follow each other */
    struct completion completion; /* may end at once; each track has its own error */

    /* The store's own. */
    struct store *store;
    struct list runs;
    _Atomic unsigned pending;
    struct job job;
};

/*
 * Sets `track` up to read those segments of a written id. Returns the segments that it will fill,
 * which may be more. Needs the catalog's lock.
 */
uint16_t store_plan_read(const struct store *store, struct store_read_track *track, uint64_t id,
                         uint16_t segments, uint8_t *data);
/* Never blocks. Joins neighbours into one read, decodes, and repairs what fails its checksum. */
void store_read(struct store *store, struct store_read *read);
/* True if the id has that place still. Needs the catalog's lock. */
bool store_place_holds(const struct store *store, uint64_t id, const struct track_place *place);

/* Damage. `places` are from sums_list_damage(). */

struct track_damage {
    sector_mask lost, disputed;
};

/* Of what is stored under the id itself. Needs the catalog's lock. */
struct track_damage store_damage_of(const struct store *store, uint64_t id,
                                    const struct damaged_place *places, size_t count);
/* Blocks. Those that can be read or repaired now are no longer listed. */
void store_read_lost_again(struct store *store, const struct damaged_place *place);

/*
 * Writing. A batch belongs to one rank and one thread, and goes through these steps:
 *
 *  1. store_batch_add() for each track that has changed.
 *  2. store_batch_arrange() sorts them, and says which sectors of each it needs.
 *  3. The caller puts those in each track's `data`.
 *  4. store_batch_write() encodes and places the tracks, and returns once they are durable.
 *  5. store_batch_record() tells the catalog. Until then, readers are sent to the old places.
 *  6. store_batch_end(), and once the caller has let go of what it can, store_batch_tidy().
 *
 * A track with an error takes no part in later steps, and the others go on. A crash in step 4 may
 * leave the changed sectors in any state, so the journal must hold them durably by then. Batches
 * that are under way together share no group.
 */

struct store_write {
    uint64_t id;
    void *owner; /* the caller's */
    int error;   /* -EIO, -ENOSPC, or -ENOENT: the id died, and needs no write */

    /* From step 2. */
    uint8_t *data;      /* TRACK_BYTES, aligned; step 4 may overwrite it */
    sector_mask needed; /* all of these must be supplied */
    sector_mask useful; /* these may spare reads or commands, if they are at hand */

    /* From the caller, in step 3: further sectors in `data`, which are as the rank has them. */
    sector_mask unchanged;

    /* The store's own. */
    const bool *reborn; /* NULL for a bystander */
    sector_mask changed;
    struct track_place place;
    bool has_room;   /* packed room was taken, at `place` */
    bool overwrites; /* the checksums have been told that it changes in place */
    bool arrives;    /* or that it comes to a place that nobody needs so far */
    bool recorded;
};

struct store_batch {
    struct store_write *tracks;
    size_t count;
    uint64_t written_bytes, began_ns; /* from step 4: what went to the rank, and when */

    /* The store's own. */
    struct store *store;
    unsigned rank_number;
    struct rank *rank;
    size_t capacity;
    bool has_packed, has_saved_sums;
    uint8_t *buffer;
    struct compressor *compressor;
    struct rank_piece *pieces;
    size_t piece_count, piece_capacity;
};

/* `capacity` counts tracks, bystanders included. A batch can be used again after step 6. */
void store_batch_init(struct store_batch *batch, struct store *store, unsigned rank,
                      size_t capacity);
void store_batch_destroy(struct store_batch *batch);

/*
 * Needs the catalog's lock. The caller sets `*reborn`, under the catalog's write lock, if the id is
 * born again. It holds a reservation through step 6 for a track that `moves`.
 */
void store_batch_add(struct store_batch *batch, uint64_t id, sector_mask changed,
                     const bool *reborn, void *owner);
/*
 * A bystander is an unchanged track that shares parity with a changed one, whose owner is `beside`.
 * `adopt` runs under the catalog's read lock. If the caller has some of the bystander at hand, it
 * returns an owner for it, and the bystander joins the batch. Otherwise it returns NULL.
 */
void store_batch_arrange(struct store_batch *batch,
                         void *(*adopt)(void *context, void *beside, uint64_t id), void *context);
/* `depth`, if not 0, bounds the writes in flight on each disk. */
void store_batch_write(struct store_batch *batch, unsigned depth);
/* False if the journal has no room: wait for some and call it again, or give up. */
bool store_batch_record(struct store_batch *batch);
/* Fails the tracks that are not recorded. `tracks` can be read until store_batch_clear(). */
void store_batch_end(struct store_batch *batch);
/* May write checksums to the rank. */
void store_batch_tidy(struct store_batch *batch);
void store_batch_clear(struct store_batch *batch);

/* True if the track has no error, after a look at whether its id lives. Needs the catalog's lock.
 */
bool store_write_goes_on(const struct store_batch *batch, struct store_write *track);
