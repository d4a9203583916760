/*
 * The chain: the chunks of an image, and then those of the checkpoints since. The root, which the
 * labels keep, lists them. A checkpoint is appended to the last chunk, which is open, so it costs
 * one write for each copy. The root is written only when the list changes. Nothing that the labels
 * rely on is overwritten, so a power cut costs only the checkpoint that was being written.
 *
 * All of this belongs to `saving_lock`.
 */
#pragma once

#include "backend/map/room.h"

#define CATALOG_LACKS_CHECKPOINT                                                                   \
    "no rank holds the last checkpoint of the pool's maps whole; reconnect the disks that are "    \
    "missing or failing and start again, or read what is left with `strided serve --salvage`"

struct chain {
    struct catalog *catalog;
    struct chunks chunks;
    size_t image_chunks; /* the first of them */
    struct stamp stamp;  /* of the last checkpoint */
    bool is_broken;      /* it lacks changes, and takes no more until it has a new image */
    bool root_is_behind;
    struct chunks retired; /* out of the list, but the labels may still name them */

    bool has_draft;
    struct chunks draft; /* an image that is being written */
    size_t draft_from;   /* the first of `chunks` that will follow it */
    struct stamp draft_stamp;
};

/* It is empty and broken. */
struct chain *chain_create(struct catalog *catalog);
void chain_destroy(struct chain *chain);
/* Takes the list from the labels. False if it makes no sense. */
bool chain_read_root(struct chain *chain);

/*
 * Appends a checkpoint whole or not at all. One durable copy will do. -ENOSPC if it does not fit,
 * or with `spares_image` if the next image then would not.
 */
int chain_append(struct chain *chain, struct stamp stamp, const struct encoder *changes,
                 bool spares_image);
/* Brings the labels up to date if they need it, and frees what they no longer name. */
int chain_commit(struct chain *chain);
/* Ends the open chunk. */
void chain_seal(struct chain *chain);

/* The checkpoints after this one will follow the draft. */
void chain_begin_draft(struct chain *chain, struct stamp stamp);
int chain_extend_draft(struct chain *chain, const struct encoder *changes);
/* No more of it will come. */
void chain_end_draft(struct chain *chain);
/* The draft takes the place of all that came before it. */
void chain_adopt_draft(struct chain *chain);
void chain_discard_draft(struct chain *chain);

/* Logs and counts pages that a copy should have had. */
void chain_note_damage(struct chain *chain, unsigned rank, uint64_t pages);
/* Of its worst chunk, on the ranks that work. A flawed one counts as having a single copy. */
enum spread chain_spread(const struct chain *chain);
/* A new image would be quicker to load, or the room for checkpoints is running out. */
bool chain_is_long(const struct chain *chain);
