/*
 * The catalog: volumes, their maps from tracks to track ids, and the place of each id on a rank.
 *
 *     volume --> version in a family --> node (16 MiB of the whole family) --> id
 *     id --> slab (256 ids) --> extent, or packed places
 *
 * A volume, its snapshots and their clones share one set of nodes (family.h). A volume may write to
 * an id only while it is the sole holder, in the last checkpoint too. The state changes only by
 * small records (change.h), which go to the journal first and to a checkpoint on the ranks later.
 * Accounts and free space are never stored: they follow from applying the records.
 *
 * Readers take a lock of their own thread's, and a writer takes them all. Neither is recursive.
 */
#pragma once

#include "backend/journal/journal.h"
#include "backend/pool/pool.h"
#include "base/codec.h"
#include "base/list.h"
#include "base/table.h"

#define EXTENT_TRACKS 256U
#define EXTENT_BYTES ((uint64_t)EXTENT_TRACKS * TRACK_BYTES)
#define TRACK_ID_NONE 0
#define TRACK_ID_LIMIT (1ULL << 36) /* no id reaches it */
#define MEMO_BYTES_MAX (16 * KIB)

/* The numbers are kept on disk. */
enum codec {
    CODEC_NONE,
    CODEC_LZ4,
    CODEC_ZSTD,
};

struct catalog;

struct property {
    char *key, *value;
};

/* The holder of the pool's own properties. It has no map and is not listed. */
#define CATALOG_POOL_VOLUME 0

/* A volume or a snapshot. Others may read the first part under the read lock. */
struct catalog_volume {
    struct table_entry by_number;
    char *name;
    uint8_t uuid[16];
    uint64_t size_bytes, created_unix_s;
    struct property *properties;
    size_t property_count;
    bool has_overhang; /* a shrink has left tracks past its end */

    struct family *family;
    struct version *version;
    uint32_t spill_slab; /* a hint: where tracks go that cannot have their own place */
    uint64_t cut_until;  /* a hint: those before this track are gone */
    struct list overhanging;
};

static inline uint32_t catalog_volume_number(const struct catalog_volume *volume)
{
    return (uint32_t)volume->by_number.key;
}

struct catalog_hooks {
    /* Under the write lock, or in replay: whatever was known under this id is void. */
    void (*on_birth)(void *context, uint64_t id);
    /* With no lock held: a checkpoint has ended, so space and the journal's tail may have moved. */
    void (*on_checkpoint)(void *context);
    /*
     * The store keeps its own state in the catalog, as *memos* that only it can read. It applies
     * each itself as it notes it, so this is called only while loading and in replay. False if the
     * memo makes no sense.
     */
    bool (*apply_memo)(void *context, const void *memo, size_t length);
    /*
     * For an image: adds the next of the memos that build that state from nothing, of at most
     * MEMO_BYTES_MAX. `*cursor` begins at 0. False, adding nothing, after the last. The state may
     * change between calls, provided that the memos noted since the first call follow the image.
     */
    bool (*encode_memo)(void *context, uint64_t *cursor, struct encoder *memo);
    void *context;
};

/* Starting and stopping, in this order. */

/* For `at_least`: the newest checkpoint that can be read will do. The catalog cannot be started. If
 * its image breaks off, the sequence is 0. */
#define CATALOG_SALVAGE UINT64_MAX
/* Reads the last checkpoint, which must be number `at_least` or later; 0 allows for none. */
int catalog_load(struct pool *pool, uint64_t at_least, const struct catalog_hooks *hooks,
                 struct catalog **loaded, struct error *error);
int catalog_replay(struct catalog *catalog, const struct journal_record *record,
                   struct error *error);
/*
 * After pool_begin_run(): tells the ranks what is in use, writes a checkpoint, and keeps writing
 * them from then on.
 */
int catalog_start(struct catalog *catalog, struct journal *journal, struct error *error);
/* In place of that, for a catalog that is only read. Commits then fail with -EROFS. */
void catalog_start_reading(struct catalog *catalog);
/* Whether checkpoints may follow the one that was loaded, but could not be read. */
bool catalog_is_incomplete(const struct catalog *catalog);
/* Ends the background checkpoints. */
void catalog_stop(struct catalog *catalog);
void catalog_destroy(struct catalog *catalog);

/* Checkpoints. */

struct catalog_saved {
    uint64_t sequence;
    uint64_t position; /* it holds the changes before this journal position */
    uint64_t unsaved;  /* the position of the first change that it lacks, or UINT64_MAX */
};

struct catalog_saved catalog_get_saved(struct catalog *catalog);
/*
 * True if there are changes to save, or clients have written since the last checkpoint. Even with
 * no change in it, a checkpoint shows up an old image of the journal, which would end before it.
 */
bool catalog_is_behind(struct catalog *catalog);
/* Blocks until all changes so far are on the ranks, and the space that they freed can be used. */
int catalog_checkpoint(struct catalog *catalog);
void catalog_request_checkpoint(struct catalog *catalog);

/* Reading. All of these need the read lock or the write lock. */

void catalog_read_lock(struct catalog *catalog);
void catalog_read_unlock(struct catalog *catalog);
/* Also for those who keep state of their own under this lock. */
void catalog_write_lock(struct catalog *catalog);
void catalog_write_unlock(struct catalog *catalog);

/* Where locks are checked, and once the catalog has started: this thread holds either lock. */
#define catalog_assert_readable(catalog)                                                           \
    (runtime_is_checked() ? catalog_check_readable(catalog, __FILE__, __LINE__) : (void)0)
void catalog_check_readable(const struct catalog *catalog, const char *file, int line);

static inline void catalog_read_unlock_pointee(struct catalog **catalog)
{
    catalog_read_unlock(*catalog);
}

#define SCOPED_CATALOG_READ(catalog_to_read)                                                       \
    struct catalog *CONCATENATE(reading_, __LINE__)                                                \
        __attribute__((cleanup(catalog_read_unlock_pointee), unused)) = (catalog_to_read);         \
    catalog_read_lock(CONCATENATE(reading_, __LINE__))

struct catalog_volume *catalog_find_volume(const struct catalog *catalog, uint32_t number);
/* The volume after `volume` (the first after NULL), in no useful order. */
struct catalog_volume *catalog_next_volume(const struct catalog *catalog,
                                           const struct catalog_volume *volume);
const char *catalog_get_property(const struct catalog_volume *volume, const char *key);

uint64_t catalog_find_track(const struct catalog_volume *volume, uint64_t track);
/* TRACK_ID_NONE unless the volume may write to the id, and it is stored with `codec`. */
uint64_t catalog_find_own_track(const struct catalog *catalog, const struct catalog_volume *volume,
                                uint64_t track, enum codec codec);
/* The first track in [track, end) for which the two differ, or agree; NULL is an empty volume. */
uint64_t catalog_find_difference(const struct catalog_volume *volume,
                                 const struct catalog_volume *other, uint64_t track, uint64_t end,
                                 bool differing);

enum track_state {
    TRACK_DEAD,
    TRACK_UNWRITTEN, /* holds what its base holds, or zeros */
    TRACK_WRITTEN,
};

struct track_place {
    enum track_state state;
    enum codec codec;
    unsigned rank;
    uint64_t offset;       /* on the rank; a packed track has one only once it is written */
    uint32_t stored_bytes; /* TRACK_BYTES unless it is compressed */
    uint32_t checksum;     /* of a packed track's stored bytes */
    uint64_t base;
};

struct track_place catalog_locate(const struct catalog *catalog, uint64_t id);
/* A quicker way to the `rank` of a live id. */
unsigned catalog_rank_of(const struct catalog *catalog, uint64_t id);
/* The plain, written track at that offset of the rank, or TRACK_ID_NONE. */
uint64_t catalog_track_at(const struct catalog *catalog, unsigned rank, uint64_t offset);

/* Whether the 4 KiB at that offset belong to a live, written track, plain or packed. */
bool catalog_block_is_used(const struct catalog *catalog, unsigned rank, uint64_t offset);
/* Whether they belong to one of the catalog's own chunks. */
bool catalog_block_is_own(const struct catalog *catalog, unsigned rank, uint64_t offset);

/*
 * Changing maps. These take the write lock themselves. They fail with -EAGAIN while the journal has
 * no room, -ENOSPC while the pool has none, and -EIO.
 */

/* Makes catalog_find_own_track() succeed. `elsewhere` moves a packed track to a rank with room. */
int catalog_own_track(struct catalog *catalog, struct catalog_volume *volume, uint64_t track,
                      enum codec codec, bool elsewhere);
/* Gives the first `*count` tracks, or fewer but at least one, new ids that read as zeros. */
int catalog_zero_tracks(struct catalog *catalog, struct catalog_volume *volume, uint64_t track,
                        uint64_t *count, enum codec codec);
/* Maps an extent of a volume, so far a hole, as plain tracks that hold what the rank holds there.
 */
int catalog_assume_written(struct catalog *catalog, struct catalog_volume *volume, uint64_t extent);
/* Unmaps the first `*count` tracks, or as many as can be done without holding others up. */
int catalog_unmap_tracks(struct catalog *catalog, struct catalog_volume *volume, uint64_t track,
                         uint64_t *count);

/*
 * Transactions: catalog_begin() takes the write lock, the calls below note changes, and
 * catalog_commit() makes all of them happen or none, and unlocks.
 */

void catalog_begin(struct catalog *catalog);
int catalog_commit(struct catalog *catalog, enum journal_claim claim);

uint32_t catalog_new_volume_number(struct catalog *catalog);
/*
 * Creates the volume, or changes its name and size. A shrink, a copy over a map and a deletion
 * leave the freeing to catalog_free_maps_slice(). See that through before a volume grows again, or
 * the rest is done here, under the lock.
 */
void catalog_note_volume(struct catalog *catalog, uint32_t number, const char *name,
                         uint64_t size_bytes);
/* An empty value removes the property. */
void catalog_note_property(struct catalog *catalog, uint32_t number, const char *key,
                           const char *value);
/* Replaces a volume's map with a share of another's. */
void catalog_note_copy(struct catalog *catalog, uint32_t number, uint32_t source);
void catalog_note_delete(struct catalog *catalog, uint32_t number);
/* It is never refused for the size of the metadata. */
void catalog_note_memo(struct catalog *catalog, const void *memo, size_t length);
/*
 * These two end an id's need for its base, which may be the base's death. So a track that has a
 * base is the last of its transaction.
 */
/* A live plain track is now on its rank in full. */
void catalog_note_written(struct catalog *catalog, uint64_t id);
/* A live packed track is now at `place`, or is all zeros if that has no stored bytes. */
void catalog_note_packed(struct catalog *catalog, uint64_t id, const struct track_place *place);

/* Freeing what deletions, rollbacks and shrinks have left. These take the locks themselves. */

/* False in a catalog that is only read. */
bool catalog_has_maps_to_free(struct catalog *catalog);
/* Does a millisecond's worth or so, and may sleep for less. It fails as a change of a map does. */
int catalog_free_maps_slice(struct catalog *catalog);

/*
 * Space for packed tracks. A destage may need a whole track's room, so that much is reserved before
 * a write is answered. Later kinds may dig deeper into the headroom, and make room for earlier
 * ones.
 */
enum reservation_kind {
    RESERVE_FOR_NEW_DATA,
    RESERVE_FOR_OVERWRITE,
    RESERVE_FOR_RECLAIM,
    RESERVE_FOR_REPLAY, /* never refused: the write was answered already */
};

/* These two need the read lock or the write lock. */
bool catalog_reserve(struct catalog *catalog, unsigned rank, enum reservation_kind kind);
void catalog_unreserve(struct catalog *catalog, unsigned rank);
/*
 * In a transaction: finds room for `place->stored_bytes` near the track's set and fills in the
 * offset. The caller holds a reservation, and drops it once it has noted the place or given it
 * back.
 */
int catalog_take_packed_room(struct catalog *catalog, uint64_t id, struct track_place *place);
void catalog_give_back_packed_room(struct catalog *catalog, const struct track_place *place);

/*
 * Chooses packed extents whose garbage is worth moving their tracks for, and returns those tracks
 * in an array that the caller frees. With `pressed`, any gain is worth it. Takes the locks itself.
 */
size_t catalog_choose_reclaim(struct catalog *catalog, bool pressed, uint64_t **ids);

/* Accounts. These take the locks themselves. */

/* Takes up ranks that were added to the pool. */
void catalog_add_ranks(struct catalog *catalog);

struct catalog_space {
    uint64_t size_bytes, used_bytes, garbage_bytes, packed_bytes;
    uint64_t metadata_bytes, metadata_limit_bytes; /* at which writes to new places fail */
    bool has_pending_frees;                        /* a checkpoint would give space back */
    bool has_pending_moves;                        /* a destage might */
    bool has_packed_tracks;
};

struct catalog_space catalog_get_space(struct catalog *catalog);
uint64_t catalog_rank_used_bytes(struct catalog *catalog, unsigned rank);

struct catalog_usage {
    uint64_t mapped_bytes, used_bytes, exclusive_bytes, packed_bytes;
};

/*
 * The caller keeps the volume from being deleted. A track that is exclusive may still be the base
 * of another, until that is destaged.
 */
struct catalog_usage catalog_get_usage(struct catalog *catalog,
                                       const struct catalog_volume *volume);

/* Counts the accounts, the live ids and all free space afresh. -EBADMSG names the first that is
 * wrong. */
int catalog_verify(struct catalog *catalog, struct error *error);
void catalog_report(struct catalog *catalog, struct stats_sink *sink);
