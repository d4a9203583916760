/*
 * A node: what every version of a family maps in one 16 MiB. Both of its parts say where along the
 * row something changes, and hold from that version until the next change:
 *
 * - A *layer* says which tracks are present, and names a home slab.
 * - An *entry* gives one track an id, or with TRACK_ID_NONE the slot of its own number in the home
 *   slab. That is also the rule before the track's first entry.
 *
 * Before the first layer, no track is present. An id belongs to one track of one node, so the node
 * alone tells who holds it.
 */
#pragma once

#include "backend/map/family.h"

#define NODE_GROUPS 16U
#define GROUP_SLOTS (EXTENT_TRACKS / NODE_GROUPS)

struct layer {
    uint32_t handle;
    uint32_t home; /* 0 if no track is present */
    uint64_t present[SLAB_WORDS];
};

/* The entries of some neighbouring slots, in order of slot and then of version. */
struct group {
    uint32_t count, capacity;
    uint64_t entries[];
};

struct node {
    struct layer *layers;  /* in order of version; `first` while there is one */
    struct group **groups; /* `table`, but NULL while there is no entry */
    uint32_t layer_count : 31, has_table : 1;
    uint32_t image_stamp;
    struct layer first;
    /* The node moves to gain this with its first entry. Apart, it would cost a read a cache miss.
     */
    struct group *table[];
};

static inline uint64_t entry_of(uint64_t slot, uint64_t handle, uint64_t id)
{
    return (slot << VERSION_BITS | handle) << ID_BITS | id;
}

static inline unsigned entry_slot(uint64_t entry)
{
    return (unsigned)(entry >> (VERSION_BITS + ID_BITS));
}

static inline uint32_t entry_handle(uint64_t entry)
{
    return (uint32_t)(entry >> ID_BITS) % VERSIONS_MAX;
}

static inline uint64_t entry_id(uint64_t entry)
{
    return entry % (1ULL << ID_BITS);
}

static inline bool layer_is_empty(const struct layer *layer)
{
    return !(layer->present[0] | layer->present[1] | layer->present[2] | layer->present[3]);
}

/* A node in its place. */
struct view {
    struct family *family;
    struct node *node; /* NULL if there is none */
    uint64_t extent;
    /* The version that the sweep has taken out of this node but not yet of the row, if any. */
    uint32_t swept;
};

struct view view_of(const struct catalog *catalog, struct family *family, uint64_t extent);

/* The neighbours of a version, or NO_VERSION. */
static inline uint32_t view_before(const struct view *view, uint32_t index)
{
    return index - 1 == view->swept && index > 0 ? index - 2 : index - 1;
}

static inline uint32_t view_after(const struct view *view, uint32_t index)
{
    index += index + 1 == view->swept ? 2 : 1;
    return index < view->family->count ? index : NO_VERSION;
}

/* How many versions in [from, to) the node knows. */
static inline uint32_t view_count(const struct view *view, uint32_t from, uint32_t to)
{
    return to - from - (from <= view->swept && view->swept < to);
}

/* These two take NULL for a node. */
const struct layer *node_layer(const struct family *family, const struct node *node,
                               uint32_t index);
uint64_t node_id(const struct family *family, const struct node *node, uint32_t index,
                 unsigned slot);

/* Sets the bit of each slot that has an entry for a version in [first, last]. */
void node_find_entries(const struct view *view, uint32_t first, uint32_t last, uint64_t *slots);

/* A walk along the row, for one slot. */
struct column {
    const struct view *view;
    unsigned slot;
    uint32_t layers_passed;
    const uint64_t *entry, *entries_end;
    uint64_t entry_id;
    /* The versions in [from, to) hold `id`. The next run may go on with the same. */
    uint32_t from, to;
    uint64_t id;
};

struct column column_begin(const struct view *view, unsigned slot);
/* Finds the next run that is no hole. */
bool column_next(struct column *column);

/* These change one version and no other. They leave ids and accounts to the caller. */

/* Makes the node if need be. With the first track, the id's slab becomes the home. */
void node_map(struct catalog *catalog, struct view *view, uint32_t index, unsigned slot,
              uint64_t id);
/* The same for a version with no track here: those slots are all at home. */
void node_fill(struct catalog *catalog, struct view *view, uint32_t index, uint32_t home,
               const uint64_t *slots);
/* This one and the next free a node that is left with no tracks. */
void node_unmap(struct catalog *catalog, struct view *view, uint32_t index, const uint64_t *slots);
/* Afterwards the node does not name the version. */
void node_forget_version(struct catalog *catalog, struct view *view, uint32_t index);
/* Changes how the version's tracks are recorded, but not their ids. */
void node_rehome(struct catalog *catalog, struct view *view, uint32_t index, uint32_t home);

/* For loading: the caller fills in the layers, and adds the entries a group at a time. */
void node_create(struct catalog *catalog, struct view *view, uint32_t layer_count);
struct group *node_create_group(struct catalog *catalog, struct view *view, unsigned number,
                                uint32_t count);
void node_destroy(struct catalog *catalog, struct view *view);
