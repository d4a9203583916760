/*
 * The catalog's state, which its own files share. The write lock guards all that is not marked.
 * Until catalog_start(), one thread has the catalog to itself and needs no lock.
 *
 * A file calls only those on the lines below its own:
 *
 *     load                                   read the last checkpoint
 *     catalog  allocate                      make and free; choose ids
 *     transaction  garbage  usage  verify
 *     saver                                  when to save
 *     checkpoint  apply                      save changes; make them happen
 *     chain
 *     room  copies
 *     image  regions  chunk
 *     volumes
 *     node
 *     slab
 *     packed
 *     space  change  lock
 */
#pragma once

#include "backend/map/catalog.h"
#include "base/bits.h"
#include "base/codec.h"
#include "base/thread.h"
#include "base/workers.h"

#define SLAB_WORDS BITS_WORDS(EXTENT_TRACKS)
#define EXTENT_SEGMENTS (EXTENT_TRACKS * TRACK_SEGMENTS)
#define LEAF_NODES 512U
#define READER_LOCKS_MAX 32
#define SLABS_MAX (1U << 28)
#define VOLUME_TRACKS_MAX (1024 * TIB / TRACK_BYTES)
/* The logical extents of a volume that share a head extent when they are packed. */
#define SET_EXTENTS 16U
/* What they add to a checkpoint's image, at most. */
#define NODE_IMAGE_BYTES 56
#define ENTRY_IMAGE_BYTES 18
#define PACKED_IMAGE_BYTES 22

static inline uint32_t slab_number_of(uint64_t id)
{
    return (uint32_t)(id / EXTENT_TRACKS);
}

static inline unsigned slot_of(uint64_t id_or_track)
{
    return id_or_track % EXTENT_TRACKS;
}

static inline uint64_t id_of(uint32_t slab_number, uint64_t slot)
{
    return (uint64_t)slab_number * EXTENT_TRACKS + slot;
}

struct packed_place {
    uint32_t extent, checksum;
    uint16_t segment;
    uint16_t stored_bytes_less_one;
};

struct slab {
    uint32_t number;
    uint16_t rank;
    uint8_t codec;
    /*
     * More than one node has had ids here. Until then, a slot that its node frees may be taken
     * again at once: the last checkpoint can only give it to the same track of the same volume.
     */
    bool shared;
    uint64_t home; /* plain: its extent; packed: its extent set */
    uint64_t live[SLAB_WORDS], written[SLAB_WORDS];
    /*
     * Slots that have lost a holder whom the last checkpoint may still name, so that nobody else
     * may write there. They wait for the next checkpoint, and for the one being written.
     */
    uint64_t freed[SLAB_WORDS], freed_saving[SLAB_WORDS];
    struct list freeing;
    uint16_t *references;        /* NULL while each live id has one */
    uint64_t *bases;             /* NULL while no id has one */
    struct packed_place *places; /* NULL unless packed */
    uint32_t last_extent;        /* a hint: where a track of this packed slab last went */
    uint16_t base_count;
};

struct node {
    uint32_t references;
    uint32_t home; /* the slab in which each track would like the slot of its own number */
    uint64_t present[SLAB_WORDS];
    uint64_t *ids; /* NULL while every track is at home */
};

/* An extent that holds packed tracks. A cell is an aligned track's worth of its segments. */
struct packed_extent {
    struct table_entry by_number;
    uint64_t set;
    uint64_t taken[BITS_WORDS(EXTENT_SEGMENTS)]; /* live, being written, or waiting to be freed */
    uint16_t free_cells, cursor;
    bool reclaiming; /* its tracks are moving out, so others should not move in */
};

struct packed_free {
    uint32_t extent;
    uint16_t rank, segment, segments;
};

struct packed_frees {
    struct packed_free *runs;
    size_t count, capacity;
};

struct rank_space {
    struct rank *rank;
    unsigned number;
    uint64_t area_bytes; /* of each checkpoint area; the extents follow them */
    uint32_t extent_count, free_extents, lowest_free;
    uint64_t *taken;
    uint32_t *slab_at;   /* for each extent, its plain slab or 0 */
    struct table packed; /* of struct packed_extent */
    uint32_t packed_slabs;
    uint64_t plain_tracks, packed_segments; /* live ones */
    /* Free cells, in free and in packed extents, less those reserved. Readers reserve, too. */
    _Atomic int64_t spare_cells;
    _Atomic uint64_t reserved_cells;
    uint32_t metadata_extents;  /* taken for the catalog itself */
    _Atomic bool chain_is_busy; /* a copier is at work on it */
};

/* How large the catalog may be for a change; room.c has the shares. The rest is for destages. */
enum growth {
    GROWTH_NONE,   /* it is never refused */
    GROWTH_SLIGHT, /* it may be a step on the way to freeing space */
    GROWTH_USUAL,
    GROWTH_VOLUME, /* a new volume, snapshot or clone, which is refused before any write */
};

/* What the saver keeps between its looks at the chain. */
struct upkeep {
    uint64_t ranks; /* a digest of their states */
    uint64_t mend_ns, mend_pause_ns;
    uint64_t scrubs, check_ns;
    bool is_checking;
    uint64_t checked_pages;
    uint32_t check_from; /* in the chunk that is being checked */
};

struct reader_lock {
    _Alignas(CACHE_LINE_BYTES) struct rwlock lock;
};

struct catalog {
    struct pool *pool;
    struct journal *journal; /* NULL until started: frees are then immediate */
    struct catalog_hooks hooks;
    struct reader_lock *readers;
    unsigned reader_count;

    /* The first step of the write lock. Held alone, it keeps the state still but lets readers in.
     */
    _Alignas(CACHE_LINE_BYTES) struct mutex changing_lock;
    struct table volumes;
    uint32_t next_volume_number;
    struct slab **slabs; /* by number; 0 is never used */
    uint32_t slab_capacity, lowest_free_slab;
    bool no_loose_slots[CODEC_ZSTD + 1]; /* a search for one failed, and none has come free since */
    uint64_t base_count;
    struct rank_space *ranks[POOL_RANKS_MAX];
    unsigned rank_count;
    struct list freeing_slabs;
    struct packed_frees packed_freed, packed_freed_saving;
    struct encoder image; /* the one being made; `changing_lock` */
    size_t image_given;
    struct encoder transaction;
    enum growth transaction_growth;
    uint64_t transaction_copied_bytes; /* what its copies of maps add to an image */
    _Atomic uint64_t image_bytes;      /* about what the whole state would take in a checkpoint */
    uint64_t measured_bytes;           /* the same when it was last exact; `changing_lock` */
    struct encoder unsaved; /* the changes since the last checkpoint was cut; `changing_lock` */
    uint64_t unsaved_from;  /* the position of their first; `changing_lock` */

    struct mutex saving_lock; /* one checkpoint at a time; taken before the others */
    uint64_t last_sequence;
    struct encoder unwritten; /* changes that were cut, and are not in the chain yet */
    struct chain *chain;
    struct room *room;
    struct upkeep upkeep;
    bool is_incomplete; /* it was salvaged, and later checkpoints could not be read */
    struct workers *copiers;

    struct mutex saved_lock; /* guards the rest; taken after the others */
    struct condition requested;
    struct catalog_saved saved;
    uint64_t checkpoints, checkpoint_bytes, checkpoint_failures;
    uint64_t images, checks, damaged_pages;
    unsigned copies; /* that the worst part of the chain has */
    int callers;     /* of catalog_checkpoint(), to whom the saver gives way */
    bool checkpoint_wanted, stopping;
    _Atomic bool has_saver;
    struct thread saver;
};

/* catalog.c */
struct catalog *catalog_create(struct pool *pool, const struct catalog_hooks *hooks);

/* lock.c */
static inline struct rwlock *catalog_own_lock(const struct catalog *catalog)
{
    return &catalog->readers[thread_slot() % READER_LOCKS_MAX].lock;
}
/* The second step of the write lock, for the holder of `changing_lock`. */
void catalog_exclude_readers(struct catalog *catalog);
void catalog_admit_readers(struct catalog *catalog);

#define CATALOG_CLAIM(catalog, claim)                                                              \
    (runtime_is_checked() && (catalog)->journal ? (claim) : (void)0)
/* The thread holds the read lock or the write lock. */
#define assert_readable(catalog) CATALOG_CLAIM(catalog, assert_locked(catalog_own_lock(catalog)))
/* It holds the write lock. */
#define assert_writable(catalog)                                                                   \
    CATALOG_CLAIM(catalog, assert_locked_alone(catalog_own_lock(catalog)))
/* It holds the write lock, or its first step. */
#define assert_still(catalog) CATALOG_CLAIM(catalog, assert_locked(&(catalog)->changing_lock))

/* volumes.c */
void catalog_free_volume(struct catalog *catalog, struct catalog_volume *volume);

/* space.c: the extents of each rank. */
struct rank_space *space_create(struct rank *rank, unsigned number);
void space_destroy(struct rank_space *space);
uint64_t space_extent_offset(const struct rank_space *space, uint64_t extent);
int64_t space_headroom_cells(const struct rank_space *space, enum reservation_kind kind);
/* A free extent at or after `near`, else any. There must be one. */
uint32_t space_find_extent(struct rank_space *space, uint32_t near);
/* These leave `spare_cells` to the caller. */
void space_take_extent(struct rank_space *space, uint32_t extent);
void space_release_extent(struct rank_space *space, uint32_t extent);
/* These need any of the catalog's locks. The first is in room.c. */
bool catalog_may_grow(const struct catalog *catalog, enum growth growth, uint64_t bytes);
/* Slab numbers lie below this. It never falls. */
uint32_t catalog_slab_limit(const struct catalog *catalog);

/* packed.c: the segments of packed extents. */
static inline unsigned packed_segments_of(const struct packed_place *place)
{
    return place->stored_bytes_less_one / SEGMENT_BYTES + 1;
}
struct packed_extent *packed_find(const struct rank_space *space, uint32_t extent);
/* Makes the place live. False if it is not free in replay, where nobody took it beforehand. */
bool packed_occupy(struct catalog *catalog, const struct slab *slab,
                   const struct packed_place *place);
void packed_vacate(struct catalog *catalog, const struct slab *slab,
                   const struct packed_place *place);
void packed_begin_saving(struct catalog *catalog);
void packed_finish_saving(struct catalog *catalog);

/* slab.c: ids and their references. */
static inline struct slab *slab_find(const struct catalog *catalog, uint64_t number)
{
    return number < catalog->slab_capacity ? catalog->slabs[number] : NULL;
}
static inline unsigned slab_references(const struct slab *slab, unsigned slot)
{
    return slab->references ? slab->references[slot] : bits_test(slab->live, slot);
}
uint32_t slab_find_free_number(struct catalog *catalog);
struct slab *slab_create(struct catalog *catalog, uint32_t number, unsigned rank, enum codec codec,
                         uint64_t home);
void slab_free(struct slab *slab);
static inline bool slab_slot_waits(const struct slab *slab, unsigned slot)
{
    return bits_test(slab->freed, slot) || bits_test(slab->freed_saving, slot);
}
/* Adds a reference, to a live id or a free slot. */
void id_hold(struct catalog *catalog, uint64_t id);
void id_release(struct catalog *catalog, uint64_t id);
/* The id has one holder left, who must not overwrite it before the next checkpoint. */
void id_note_unshared(struct catalog *catalog, uint64_t id);
void id_set_base(struct catalog *catalog, uint64_t id, uint64_t base);
/* The id no longer needs its base, nor its old packed place. */
void id_set_written(struct catalog *catalog, uint64_t id, bool written);
void slabs_begin_saving(struct catalog *catalog);
void slabs_finish_saving(struct catalog *catalog);

/* node.c: volume maps. */
static inline struct node *node_find(const struct catalog_volume *volume, uint64_t extent)
{
    struct node **leaf =
        extent / LEAF_NODES < volume->leaf_count ? volume->leaves[extent / LEAF_NODES] : NULL;
    return leaf ? leaf[extent % LEAF_NODES] : NULL;
}
/* For an extent that has a node. */
static inline struct node *node_at(const struct catalog_volume *volume, uint64_t extent)
{
    return volume->leaves[extent / LEAF_NODES][extent % LEAF_NODES];
}
static inline uint64_t node_id(const struct node *node, uint64_t slot)
{
    if (!node || !bits_test(node->present, slot))
        return TRACK_ID_NONE;
    return node->ids ? node->ids[slot] : id_of(node->home, slot);
}
/* The first extent in [extent, end) that has a node, or `end`. */
uint64_t node_next(const struct catalog_volume *volume, uint64_t extent, uint64_t end);
/* NOLINTBEGIN(bugprone-macro-parentheses): `extent` is being declared. */
#define nodes_for_each(extent, volume)                                                             \
    for (uint64_t extent = node_next(volume, 0, UINT64_MAX); extent != UINT64_MAX;                 \
         extent = node_next(volume, extent + 1, UINT64_MAX))
/* NOLINTEND(bugprone-macro-parentheses) */
/* `rehome` makes the id's slab the node's home. */
void map_set(struct catalog *catalog, struct catalog_volume *volume, uint64_t track, uint64_t id,
             bool rehome);
void map_clear(struct catalog *catalog, struct catalog_volume *volume, uint64_t track,
               uint64_t end);
void map_share_node(struct catalog *catalog, struct catalog_volume *volume, uint64_t extent,
                    struct node *node);
/* Frees the map's memory and leaves the ids alone. */
void map_free(struct catalog_volume *volume);

/* image.c: the changes that build the whole state from nothing. Needs `changing_lock`. */
void image_encode(const struct catalog *catalog, struct encoder *image);
