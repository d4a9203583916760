/*
 * A *family* is the maps that descend from one another: a volume, its snapshots and their clones.
 * Each map is a *version*, and the versions stand in a row. A copy is put next to its source.
 *
 * The family has one node for each 16 MiB (node.h), which records only where along the row a track
 * changes. So a new version is like its neighbour at no cost. A version whose volume has gone stays
 * in the row until the sweep (sweep.c) has taken it out of each node.
 */
#pragma once

#include "backend/map/internal.h"

#define LEAF_NODES 512U
#define VERSION_BITS 20
#define VERSIONS_MAX (1U << VERSION_BITS)
#define NO_VERSION UINT32_MAX
#define EXTENTS_END UINT64_MAX

struct version {
    struct family *family;
    struct catalog_volume *volume; /* NULL once it is dropped */
    uint32_t handle;               /* how nodes name it; its index changes as others come and go */
    uint32_t image_index;          /* its index when the last image was begun */
    struct catalog_usage usage;
    uint64_t node_count;  /* in which it has tracks */
    uint64_t trim_layers; /* its part of the catalog's figure */
    struct list dropped;
};

struct leaf {
    struct node *nodes[LEAF_NODES];
    unsigned count;
};

struct family {
    struct leaf **leaves; /* by extent number, in two levels */
    size_t leaf_count;
    uint32_t *indexes;         /* by handle; that of a free handle is the next free one */
    struct version **versions; /* by index */
    uint32_t count, capacity, free_handle;
    struct table_entry by_number;
    struct list link;
};

static inline uint32_t family_number(const struct family *family)
{
    return (uint32_t)family->by_number.key;
}

static inline uint32_t version_index(const struct version *version)
{
    return version->family->indexes[version->handle];
}

static inline struct node *family_node(const struct family *family, uint64_t extent)
{
    const struct leaf *leaf =
        extent / LEAF_NODES < family->leaf_count ? family->leaves[extent / LEAF_NODES] : NULL;
    return leaf ? leaf->nodes[extent % LEAF_NODES] : NULL;
}

/* The first extent in [extent, end) that has a node, or `end`. */
uint64_t family_next_node(const struct family *family, uint64_t extent, uint64_t end);
/* NOLINTBEGIN(bugprone-macro-parentheses): `extent` is being declared. */
#define nodes_for_each(extent, family)                                                             \
    for (uint64_t extent = family_next_node(family, 0, EXTENTS_END); extent != EXTENTS_END;        \
         extent = family_next_node(family, extent + 1, EXTENTS_END))
/* NOLINTEND(bugprone-macro-parentheses) */
/* Adds or replaces a node, or with NULL removes one. */
void family_link_node(struct family *family, uint64_t extent, struct node *node);

struct family *family_find(const struct catalog *catalog, uint64_t number);
/* With number 0, it gets a free one. */
struct family *family_create(struct catalog *catalog, uint32_t number);
/* It must have no nodes. */
void family_destroy(struct catalog *catalog, struct family *family);

/* Puts a version with no volume into the row. It holds what the one before it holds. */
struct version *version_insert(struct catalog *catalog, struct family *family, uint32_t index);
/* No node may name it. The family ends with its last version. */
void version_remove(struct catalog *catalog, struct version *version);
/* NULL leaves the version without a volume. */
void version_assign(struct catalog *catalog, struct version *version,
                    struct catalog_volume *volume);
/* Call this when `node_count` has changed. */
void version_reserve_for_trims(struct catalog *catalog, struct version *version);
