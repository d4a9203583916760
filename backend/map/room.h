/*
 * The room for the catalog's chunks. It is made of regions: the two areas of every rank, and
 * ordinary extents. Extents are taken well before the catalog needs them, so that data cannot fill
 * what the next image will need, and they go back once it has shrunk.
 *
 * "Bytes" are those of one copy. The room has a lock of its own, which comes after the catalog's.
 */
#pragma once

#include "backend/map/chunk.h"
#include "backend/map/internal.h"

/* How the copies of a chunk lie, from worst to best. */
enum spread {
    SPREAD_NONE,
    SPREAD_REGIONS, /* two, far apart on one rank */
    SPREAD_TWO_RANKS,
    SPREAD_THREE_RANKS,
};

struct room *room_create(struct catalog *catalog);
void room_destroy(struct room *room);
/* Needs the write lock. */
void room_add_rank(struct room *room, struct rank_space *space);

/* While loading. */

/* Whether a chunk may lie there. */
bool room_has_place(const struct room *room, struct chunk_place place, uint64_t bytes);
/* Takes the room of a chunk that exists. False if something else has it. */
bool room_occupy(struct room *room, const struct chunk *chunk);
/* Keeps chunks off what an earlier format has in an area, and describes that for room_release(). */
struct chunk room_fence_off(struct room *room, unsigned rank, unsigned area, uint64_t bytes);
/* Until room_settle(), leaves alone the extents in use now, though replay may free them. */
void room_remember_extents(struct room *room);

/* These three need the write lock. The first is quick unless the catalog has outgrown its room. */
void room_provide(struct room *room);
/* The same, after ranks may have failed. */
void room_review(struct room *room);
/* Once the labels have the root as it is: gives back extents, or marks them to be left. */
void room_settle(struct room *room);

/* The rest need `saving_lock`. They count only ranks that work and do not lag. */

bool room_rank_is_usable(const struct room *room, unsigned rank);
/* What an image would take, with its memos and padding, at the last review. */
uint64_t room_image_bytes(struct room *room);
/* The best that leaves room for two images. */
enum spread room_best_spread(struct room *room);
uint64_t room_free_bytes(struct room *room, enum spread spread);
/* Sets aside an open chunk of `bytes` or fewer, spread less well if it must be. False if full. */
bool room_take(struct room *room, uint64_t bytes, enum spread spread, struct chunk *chunk);
/* Frees each copy from that page on, which begins a granule. */
void room_release(struct room *room, const struct chunk *chunk, uint32_t first_page);
/* Extents would go back if an image took the chunks out of them. */
bool room_has_extents_to_leave(struct room *room);

/* These need any of the catalog's locks. */

/* The size of the catalog at which writes to new places are refused. */
uint64_t room_limit_bytes(const struct catalog *catalog);
/* The size that counts against that. */
uint64_t room_needed_bytes(const struct catalog *catalog);
