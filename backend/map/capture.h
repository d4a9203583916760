/*
 * Slabs and nodes as an image records them. While an image is being made, each is *captured* once:
 * when the image reaches it, or just before its first change.
 */
#pragma once

#include "backend/map/node.h"

void capture_slab_now(struct catalog *catalog, struct slab *slab);
void capture_node_now(struct catalog *catalog, const struct view *view);

static inline void capture_slab(struct catalog *catalog, struct slab *slab)
{
    if (catalog->maps.image.is_open && slab->image_stamp != catalog->maps.image.stamp)
        capture_slab_now(catalog, slab);
}

static inline void capture_node(struct catalog *catalog, const struct view *view)
{
    if (catalog->maps.image.is_open && view->node->image_stamp != catalog->maps.image.stamp)
        capture_node_now(catalog, view);
}

/* Whole changes that wait to be handed out. */
struct image_piece {
    struct list link;
    struct encoder changes;
};

/* Where the next change of that part goes. */
struct encoder *capture_room(struct catalog *catalog, enum image_part part);

/* The first byte says whether none, all or some of a slab's worth of bits are set. */
void encode_bitmap(struct encoder *encoder, const uint64_t *bitmap);
void decode_bitmap(struct decoder *decoder, uint64_t *bitmap);
/* A node's record has the number of its layers, each layer, and then its entries. */
void encode_layer(struct encoder *encoder, uint32_t index, const struct layer *layer);
