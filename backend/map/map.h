/* Changing the maps of volumes, and with them the ids that they hold and the accounts. */
#pragma once

#include "backend/map/node.h"

/* Gives a volume that has no map an empty one, in a family of its own. */
void map_create(struct catalog *catalog, struct catalog_volume *volume);
/* Leaves the volume with no map, and queues the old one for the sweep unless that is needless. */
void map_drop(struct catalog *catalog, struct catalog_volume *volume);
/* Gives a volume that has no map a share of another's. */
void map_copy(struct catalog *catalog, struct catalog_volume *volume,
              struct catalog_volume *source);
/* Notes whether the volume may have tracks past its end, which a shrink left for later. */
void map_set_overhang(struct catalog *catalog, struct catalog_volume *volume, bool has_overhang);

/* Brings the id to life. `rehome` makes its slab the home of the volume's layer. */
void map_set(struct catalog *catalog, struct catalog_volume *volume, uint64_t track, uint64_t id,
             bool rehome);
/* The same for some slots of an extent that is a hole: each gets the id of its number in the slab.
 */
void map_fill(struct catalog *catalog, struct catalog_volume *volume, uint64_t extent,
              uint32_t slab_number, const uint64_t *slots);
void map_clear(struct catalog *catalog, struct catalog_volume *volume, uint64_t track,
               uint64_t end);
/* Takes a dropped version out of one node. */
void map_sweep_node(struct catalog *catalog, struct version *version, uint64_t extent);
/* A packed id that took `old_bytes` has a new place. */
void map_note_repacked(struct catalog *catalog, uint64_t id, uint64_t old_bytes);

static inline const struct layer *map_layer(const struct catalog_volume *volume, uint64_t extent)
{
    return node_layer(volume->family, family_node(volume->family, extent),
                      version_index(volume->version));
}

/* sweep.c: sweeps the first dropped version up to that extent; with EXTENTS_END, to its end. */
void sweep_until(struct catalog *catalog, uint64_t end);
