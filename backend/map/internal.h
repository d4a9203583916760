/*
 * The catalog's state, which its own files share. The write lock guards all that is not marked.
 * Until catalog_start(), one thread has the catalog to itself and needs no lock.
 *
 * A file calls only those on the lines below its own:
 *
 *     load                                   read the last checkpoint
 *     catalog  allocate  sweep               make and free; choose ids; free dropped maps
 *     transaction  garbage  usage  verify
 *     saver                                  when to save
 *     checkpoint  apply                      save changes; make them happen
 *     chain
 *     room  copies
 *     image_load  volumes
 *     image  regions  chunk
 *     map
 *     node  slab
 *     capture  family  packed
 *     space  change  lock
 */
#pragma once

#include <string.h>

#include "backend/map/catalog.h"
#include "base/bits.h"
#include "base/codec.h"
#include "base/thread.h"
#include "base/workers.h"

#define SLAB_WORDS BITS_WORDS(EXTENT_TRACKS)
#define EXTENT_SEGMENTS (EXTENT_TRACKS * TRACK_SEGMENTS)
#define READER_LOCKS_MAX 32
#define ID_BITS 36
#define SLABS_MAX (1U << (ID_BITS - 8))
_Static_assert(TRACK_ID_LIMIT >> ID_BITS > 0, "the cache uses the ids beyond that");
#define FAMILIES_MAX (1U << 30)
#define VOLUME_TRACKS_MAX (1024 * TIB / TRACK_BYTES)
#define VOLUME_EXTENTS_MAX (VOLUME_TRACKS_MAX / EXTENT_TRACKS)
/* The logical extents of a volume that share a head extent when they are packed. */
#define SET_EXTENTS 16U
/* What each adds to an image, at most. `image_bytes` is the sum of these, and of the texts. */
#define EMPTY_IMAGE_BYTES 2
#define VOLUME_IMAGE_BYTES 49
#define PROPERTY_IMAGE_BYTES 12
#define FAMILY_IMAGE_BYTES 10
#define VERSION_IMAGE_BYTES 14
#define NODE_IMAGE_BYTES 18
#define LAYER_IMAGE_BYTES 40
#define ENTRY_IMAGE_BYTES 8
#define SLAB_IMAGE_BYTES 59
#define PACKED_IMAGE_BYTES 12
#define BASE_IMAGE_BYTES 13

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

/* How often each id of a slab is another's base. */
struct base_holds {
    uint32_t counts[EXTENT_TRACKS], total;
    uint64_t unmapped[SLAB_WORDS]; /* these live for that reason alone */
};

struct slab {
    uint64_t live[SLAB_WORDS];
    struct packed_place *places; /* NULL unless packed */
    uint32_t number;
    uint16_t rank;
    uint8_t codec;
    /* The versions that hold one of its ids may not all be neighbours. */
    bool has_scattered_holders;
    uint32_t image_stamp;
    uint32_t last_extent; /* a hint: where a track of this packed slab last went */
    uint64_t home;        /* plain: its extent; packed: its extent set */
    uint64_t written[SLAB_WORDS];
    /*
     * Slots that have lost a holder whom the last checkpoint may still name, so that nobody else
     * may write there. They wait for the next checkpoint, and for the one being written. If that
     * one was cut after `freed_at_cut`, it also has all of `freed`.
     */
    uint64_t freed[SLAB_WORDS], freed_saving[SLAB_WORDS];
    /*
     * While slots wait: the one volume and extent that freed them all, each from the track of its
     * own number and as its sole holder. That volume may take them again at once, because the last
     * checkpoint can give them to no other.
     */
    uint64_t retaker;
    uint32_t freed_at_cut;
    uint16_t base_count;
    struct list freeing;
    struct list loose;             /* it may have a free slot */
    uint64_t *bases;               /* NULL while no id has one */
    struct base_holds *base_holds; /* NULL while no id is one */
    /* Of a packed slab: the track that has each id. With no array, they follow that of slot 0. */
    uint64_t first_owner, *owners;
};

/* The extents that the slabs of one home have opened. */
struct packed_set {
    struct table_entry by_home;
    struct list roomy; /* those that may have room */
    uint32_t extent_count, last_extent;
};

struct packed_tenant {
    uint32_t slab, tracks;
};

/* The stranded segments of an extent are counted in steps of this many. */
#define GARBAGE_STEP 64U
#define GARBAGE_STEPS (EXTENT_SEGMENTS / GARBAGE_STEP)
#define VICTIMS_MAX 8

/* An extent that holds packed tracks. A cell is an aligned track's worth of its segments. */
struct packed_extent {
    struct table_entry by_number;
    struct packed_set *set;
    struct list in_set, by_free_cells, by_garbage;
    uint64_t taken[BITS_WORDS(EXTENT_SEGMENTS)]; /* live, being written, or waiting to be freed */
    uint64_t live[BITS_WORDS(EXTENT_SEGMENTS)];
    struct packed_tenant *tenants; /* the slabs that have tracks here */
    uint16_t tenant_count, taken_segments, free_cells, cursor;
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

/* In the order in which an image has them. */
enum image_part {
    IMAGE_VOLUMES,
    IMAGE_SLABS,
    IMAGE_NODES,
    IMAGE_BASES,
    IMAGE_TAIL,
    IMAGE_MEMOS,
    IMAGE_PARTS,
};

/* The image that is being made. `changing_lock` guards it, and the stamps of slabs and nodes. */
struct image_progress {
    bool is_open;
    uint32_t stamp; /* a slab or node that has it is in the image already, or is younger */
    unsigned part;  /* the one that is being handed out */
    struct list pieces[IMAGE_PARTS];
    struct encoder body;
    uint32_t next_slab;
    struct list *next_family;
    uint64_t next_extent, next_memo;
    uint64_t replay_cost; /* that it will save */
};

struct maps {
    struct list families;
    struct table families_by_number;
    uint32_t last_family_number;
    struct list dropped;     /* versions that wait for the sweep, in order */
    uint64_t swept_until;    /* the first of those is gone from the nodes before this extent */
    struct list overhanging; /* volumes that may have tracks past their end */
    uint64_t trim_layers;    /* the most layers that trims and shrinks could add */
    bool is_loading;         /* between the first change of an image and its end */
    /* Of applying the changes since the last image: how many bytes of an image take as long. */
    uint64_t replay_cost;
    struct image_progress image;
};

struct rank_space {
    struct rank *rank;
    unsigned number;
    uint64_t area_bytes; /* of each checkpoint area; the extents follow them */
    uint32_t extent_count, free_extents, lowest_free;
    uint64_t *taken;
    uint32_t *slab_at;   /* for each extent, its plain slab or 0 */
    struct table packed; /* of struct packed_extent */
    struct table sets;   /* of struct packed_set */
    struct list by_free_cells[EXTENT_TRACKS], by_garbage[GARBAGE_STEPS]; /* the packed extents */
    uint64_t packed_free_cells;
    uint32_t victims[VICTIMS_MAX], victim_count; /* the extents last marked as `reclaiming` */
    struct list loose_slabs[CODEC_ZSTD + 1];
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
    GROWTH_TRIM,   /* it uses room that was kept for it, so only a converted pool may refuse it */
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
    uint64_t *slab_numbers; /* a bit for each that is taken */
    struct maps maps;
    uint64_t base_count;
    struct rank_space *ranks[POOL_RANKS_MAX];
    unsigned rank_count;
    struct list freeing_slabs, saved_slabs; /* the second, while a checkpoint is finished */
    uint32_t cuts;                          /* how many checkpoints have been begun */
    struct packed_frees packed_freed, packed_freed_saving;
    struct encoder transaction;
    enum growth transaction_growth;
    uint64_t transaction_copied_bytes; /* what its copies of maps add to the room that is needed */
    _Atomic uint64_t image_bytes;      /* the most that an image would take, without memos */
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
/* Between two slices of long work, with no lock held: those who wait for the lock get it. */
void catalog_give_way(const struct catalog *catalog);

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
/* These two make and free the volumes, maps and slabs of a catalog. Its ranks go afterwards. */
void volumes_init(struct catalog *catalog);
void volumes_destroy(struct catalog *catalog);
/* NULL for the pool's own, too. */
struct catalog_volume *volume_with_map(const struct catalog *catalog, uint64_t number);
/* The volume has no map yet. */
struct catalog_volume *volume_create(struct catalog *catalog, uint32_t number);
void volume_set_name(struct catalog *catalog, struct catalog_volume *volume, const char *name);
/* An empty value removes it. */
void volume_set_property(struct catalog *catalog, struct catalog_volume *volume, const char *key,
                         const char *value);
/* Its map must have been dropped. */
void volume_destroy(struct catalog *catalog, struct catalog_volume *volume);
static inline uint64_t volume_track_count(const struct catalog_volume *volume)
{
    return divide_up(volume->size_bytes, TRACK_BYTES);
}
static inline bool volume_is_a_snapshot(const struct catalog_volume *volume)
{
    return strchr(volume->name, '@') != NULL;
}

/* transaction.c */
void transaction_note_unmap(struct catalog *catalog, const struct catalog_volume *volume,
                            uint64_t track, uint64_t end);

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
/* Frees up to `most` runs. False if none are left. */
bool packed_finish_saving(struct catalog *catalog, size_t most);
/* The unused segments that share a cell with used ones. */
static inline unsigned packed_stranded(const struct packed_extent *extent)
{
    return EXTENT_SEGMENTS - extent->taken_segments - extent->free_cells * TRACK_SEGMENTS;
}
void packed_init(struct rank_space *space);
void packed_destroy(struct rank_space *space);

/* slab.c: the lives of ids. */
static inline struct slab *slab_find(const struct catalog *catalog, uint64_t number)
{
    return number < catalog->slab_capacity ? catalog->slabs[number] : NULL;
}
static inline uint32_t slab_base_holds(const struct slab *slab, unsigned slot)
{
    return slab->base_holds ? slab->base_holds->counts[slot] : 0;
}
static inline bool slab_is_mapped(const struct slab *slab, unsigned slot)
{
    return bits_test(slab->live, slot) &&
           !(slab->base_holds && bits_test(slab->base_holds->unmapped, slot));
}
static inline bool slab_slot_waits(const struct slab *slab, unsigned slot)
{
    return bits_test(slab->freed, slot) || bits_test(slab->freed_saving, slot);
}
/* What a live id counts for in the accounts. */
static inline uint64_t slab_stored_bytes(const struct slab *slab, unsigned slot)
{
    if (!slab->places)
        return TRACK_BYTES;
    return bits_test(slab->written, slot)
               ? (uint64_t)packed_segments_of(&slab->places[slot]) * SEGMENT_BYTES
               : 0;
}
static inline uint64_t owner_of(uint32_t family_number, uint64_t track)
{
    return family_number * VOLUME_TRACKS_MAX + track;
}
/* Of a mapped, packed id. */
static inline uint64_t slab_owner(const struct slab *slab, unsigned slot)
{
    return slab->owners ? slab->owners[slot] : slab->first_owner + slot;
}
#define NO_RETAKER 0
static inline uint64_t retaker_of(const struct catalog_volume *volume, uint64_t extent)
{
    return (uint64_t)catalog_volume_number(volume) << 32 | extent;
}
uint32_t slab_find_free_number(struct catalog *catalog);
void slab_create(struct catalog *catalog, uint32_t number, unsigned rank, enum codec codec,
                 uint64_t home);
/* TRACK_ID_NONE if every slot is live or waits. */
uint64_t slab_first_free_id(const struct slab *slab);
/* Brings an id to life, for that track of a family. */
void id_map(struct catalog *catalog, uint64_t id, uint64_t owner);
/* The same for many, whose owners follow that of slot 0. False if one is live already. */
bool slab_map_in_order(struct catalog *catalog, struct slab *slab, const uint64_t *slots,
                       uint64_t first_owner);
/* No map holds the id any more. `retaker` may have it back before the next checkpoint. */
void id_unmap(struct catalog *catalog, uint64_t id, uint64_t retaker);
/* The id has one holder left, who must not overwrite it before the next checkpoint. */
void id_note_unshared(struct catalog *catalog, uint64_t id);
void id_set_base(struct catalog *catalog, uint64_t id, uint64_t base);
/* The id no longer needs its base, nor its old packed place. */
void id_set_written(struct catalog *catalog, uint64_t id, bool written);
/* A checkpoint is cut: it has all that was freed so far. */
void slabs_begin_saving(struct catalog *catalog);
/* It is durable, so that can be used. Takes the write lock itself, a slice at a time. */
void slabs_finish_saving(struct catalog *catalog);
/* Before the start: both at once. A checkpoint follows recovery, before anything can use it. */
void slabs_free_at_once(struct catalog *catalog);
/* After an image: forgets what it said of ids that nothing holds. */
void slabs_drop_unheld(struct catalog *catalog);
void slabs_destroy(struct catalog *catalog);
