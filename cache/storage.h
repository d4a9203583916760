/*
 * The pool with its caches, as the programs and the control port see it. Calls that change anything
 * may block, so they never run on an event loop. Calls that only look never wait for a device.
 */
#pragma once

#include "backend/pool/pool.h"
#include "backend/store/sums/limits.h"
#include "cache/instance_status.h"
#include "cache/volume.h"

#define STORAGE_VOLUMES_MAX 16384 /* volumes and snapshots together */

struct setting {
    const char *key, *value;
};

struct setting_list {
    const struct setting *settings;
    size_t count;
};

struct cache_config {
    char name[NAME_BYTES];
    struct setting_list settings; /* all but `devices` and `raid`, which are in `pool.logs` */
};

struct storage_config {
    struct pool_config pool;
    const char *runtime_dir; /* if NULL, only flushed writes outlive the process */
    struct cache_config *caches;
    unsigned cache_count;
    struct setting_list journal_settings; /* all but `devices` and `size` */
    struct sums_limits sums_limits;
};

enum setting_scope {
    SETTINGS_OF_VOLUME,
    SETTINGS_OF_CACHE,
    SETTINGS_OF_JOURNAL,
};

struct setting_info {
    const char *key;
    const char *syntax; /* such as "flush|always" or "SIZE" */
    const char *fallback;
    const char *help;
    bool secret; /* its value is never shown or logged */
};

/* The settings of a scope one by one, then NULL. */
const struct setting_info *setting_info_at(enum setting_scope scope, size_t index);
/* -ENOENT for an unknown key, -EINVAL for a bad value. */
int setting_check(enum setting_scope scope, const struct setting *setting, struct error *error);

int storage_format(const struct storage_config *config, bool force, struct error *error);
/* Recovers the pool. `flags` may hold POOL_OPEN_ACCEPT_JOURNAL_LOSS. `config` must outlive it. */
int storage_open(const struct storage_config *config, unsigned flags, struct storage **storage,
                 struct error *error);
/*
 * Opens it read-only, from the newest state that can be read, and writes to no device. Its
 * conditions say what is missing. Only calls that change nothing may follow.
 */
int storage_salvage(const struct storage_config *config, struct storage **opened,
                    struct error *error);
bool storage_is_salvaged(const struct storage *storage);
/* Makes calls that wait for room or for a drain fail with -ESHUTDOWN, now and later. */
void storage_interrupt(struct storage *storage);
/* Every volume must be closed. Makes all data durable, and frees the storage even if that fails. */
int storage_close(struct storage *storage, struct error *error);
/* The same, but it saves nothing, as in a crash. */
void storage_abandon(struct storage *storage);

/* Checks a stopped pool and changes nothing. Tells `say` each finding; 0 if it is consistent. */
int storage_check(const struct storage_config *config, void (*say)(void *context, const char *line),
                  void *context, struct error *error);

/* For the administration of ranks, spares and the journal's devices. */
struct pool *storage_pool(struct storage *storage);
/* Use this, not pool_add_rank(): it also puts the new space to use. */
int storage_add_rank(struct storage *storage, const struct rank_config *config, bool force,
                     struct error *error);

/* Returns once all that was written before it is durable on the ranks. */
int storage_drain(struct storage *storage, struct error *error);
/* Whether the space of a deleted, rolled back or shrunk volume is still being freed. */
bool storage_is_freeing(struct storage *storage);

struct storage_status {
    uint64_t size_bytes, used_bytes; /* the space for volumes */
    uint64_t journal_bytes;          /* its size on each mirror */
    uint64_t metadata_bytes, metadata_limit_bytes;
    uint64_t modified_bytes, modified_limit_bytes;
    bool journal_failed;
    bool drained; /* the ranks hold everything: after a stop the SSDs may be unplugged */
    unsigned volume_count, snapshot_count;
};

void storage_get_status(struct storage *storage, struct storage_status *status);
uint64_t storage_rank_used_bytes(struct storage *storage, unsigned rank_number);
/* The figures of the pool, the journal, and each volume, cache instance, rank and device. */
void storage_report(struct storage *storage, struct stats_sink *sink);

/*
 * Volumes. Errors are -ENOENT, -EEXIST, -EINVAL, -EBUSY (a client has it open; each call gives
 * clients that are leaving a moment first), -ENOSPC and -EIO. Sizes are rounded up to a sector.
 * Where it makes sense, a name may be a snapshot's, as in "NAME@SNAPSHOT".
 */
int storage_create_volume(struct storage *storage, const char *name, uint64_t size_bytes,
                          struct setting_list settings, struct error *error);
/* Changes all or none. An empty value restores the default. */
int storage_set_volume(struct storage *storage, const char *name, struct setting_list settings,
                       struct error *error);
int storage_resize_volume(struct storage *storage, const char *name, uint64_t size_bytes,
                          struct error *error);
int storage_rename_volume(struct storage *storage, const char *name, const char *new_name,
                          struct error *error);
/* A volume's snapshots outlive it, under their names, until they are deleted too. */
int storage_delete_volume(struct storage *storage, const char *name, struct error *error);
/* Takes the snapshot "NAME@snapshot" of each volume, all at one instant. */
int storage_snapshot_volumes(struct storage *storage, const char *const *names, size_t count,
                             const char *snapshot, struct error *error);
int storage_clone_volume(struct storage *storage, const char *snapshot, const char *new_name,
                         struct setting_list settings, struct error *error);
int storage_rollback_volume(struct storage *storage, const char *snapshot, struct error *error);
/* Reads a range into the volume's cache instance, its SSDs included, and returns when done. */
int storage_warm_volume(struct storage *storage, const char *name, uint64_t offset, uint64_t length,
                        struct error *error);

/*
 * For `replay`, whose disks begin as zeros and whose clients write only zeros. The first comes
 * before storage_open(): from then on the process's RAM caches take no memory for their data. The
 * second makes the whole extents of a new volume count as written, with what the ranks hold there.
 */
void storage_assume_only_zeros(void);
int storage_assume_written(struct storage *storage, const char *name, struct error *error);

struct volume_status {
    char name[EXPORT_NAME_BYTES];
    char cache[NAME_BYTES];
    uint8_t uuid[16];
    bool is_snapshot, read_only;
    unsigned open_count;
    uint64_t created_unix_s;
    uint64_t size_bytes;
    uint64_t mapped_bytes;    /* of its size, what is not a hole */
    uint64_t used_bytes;      /* what that takes on the ranks, shared or not */
    uint64_t exclusive_bytes; /* what deleting it would free */
    uint64_t garbage_bytes;   /* its share of the dead space in compressed extents */
};

int storage_get_volume(struct storage *storage, const char *name, struct volume_status *status,
                       struct error *error);
/* The value in force of a volume's, cache's or the journal's setting. The caller frees it. */
char *storage_get_setting(struct storage *storage, enum setting_scope scope, const char *name,
                          const char *key);

/*
 * Cache instances. A live change outlasts restarts, until the configuration's own value for that
 * key changes. `log` may be NULL, for no change to the stride log's devices.
 */
int storage_create_cache(struct storage *storage, const char *name, struct setting_list settings,
                         const struct log_config *log, bool force, struct error *error);
int storage_set_cache(struct storage *storage, const char *name, struct setting_list settings,
                      const struct log_config *log, bool force, struct error *error);
int storage_delete_cache(struct storage *storage, const char *name, struct error *error);
int storage_drop_cache(struct storage *storage, const char *name, struct error *error);
int storage_set_journal(struct storage *storage, struct setting_list settings, struct error *error);

/* The caller frees the array. */
size_t storage_list_caches(struct storage *storage, struct cache_status **statuses);
