/*
 * The pool's hardware: which devices belong to it, in which role, and whether they can be trusted.
 * The labels on the devices are the truth; the configuration only says where to look.
 */
#pragma once

#include "backend/pool/journal_area.h"
#include "backend/rank/rank.h"
#include "base/codec.h"

#define POOL_FORMAT 2
#define POOL_ROOT_BYTES_MAX (60 * KIB)
#define POOL_RANKS_MAX 256
#define POOL_SPARES_MAX 16
#define POOL_SUCCESSORS_MAX 16
#define POOL_LOGS_MAX 64
#define POOL_MEMBER_BYTES_MIN (16 * MIB)
#define POOL_DEVICE_TIMEOUT_MS 20000 /* the default: longer than a disk takes to spin up */

struct path_list {
    char **paths;
    unsigned count;
};

/* For a list that owns its paths. All zeros is an empty one. */
void path_list_add(struct path_list *list, const char *path);
void path_list_free(struct path_list *list);

enum rank_speed {
    RANK_SPEED_DETECT,
    RANK_SPEED_HDD,
    RANK_SPEED_SSD,
};

struct rank_config {
    char name[NAME_BYTES];
    enum raid_level level;
    enum rank_speed speed;
    struct path_list devices;
};

/* The SSDs of one cache instance's stride log. */
struct log_config {
    char name[NAME_BYTES];
    enum raid_level level;
    struct path_list devices;
};

enum pool_event {
    POOL_EVENT_DEVICE_FAILED,
    POOL_EVENT_RANK_FAILED,
    POOL_EVENT_REBUILD_FINISHED,
    POOL_EVENT_SCRUB_FINISHED,
};

struct pool_config {
    struct device_source *source;
    struct path_list journal_devices;
    uint64_t journal_bytes;
    struct rank_config *ranks;
    unsigned rank_count;
    struct log_config *logs;
    unsigned log_count;
    struct path_list spares;
    unsigned device_timeout_ms; /* 0: the default */
    unsigned device_wait_ms;    /* how long a start waits for devices that are not there yet */
    unsigned watch_interval_ms; /* between looks at all devices; 0: only for a scrub or a resume */
    uint64_t scrub_interval_s;  /* 0: only on request */
    /* Optional. Runs on any thread and must not block. `object` is a path or a rank's name. */
    void (*on_event)(void *context, enum pool_event event, const char *object);
    void *event_context;
};

struct pool;

/* Labels the devices as a new pool, or writes nothing. The journal area then counts as blank. */
int pool_format(const struct pool_config *config, bool force, struct error *error);

enum pool_open_flags {
    POOL_OPEN_READ_ONLY = 1, /* writes nothing, to any device */
    POOL_OPEN_ACCEPT_JOURNAL_LOSS = 2,
    POOL_OPEN_DISCARD_JOURNAL = 4, /* an accepted loss, though the journal's devices are there */
};

/*
 * Assembles the pool and completes the stripe writes that a crash cut off. The ranks can be read
 * afterwards. It changes no more than that needs, so a start that fails later can be tried again.
 */
int pool_open(const struct pool_config *config, unsigned flags, struct pool **pool,
              struct error *error);

/*
 * True if the journal area holds nothing of use: the pool is new, or was stopped drained, or the
 * journal's loss was accepted. The caller then starts an empty journal in it.
 */
bool pool_journal_is_blank(const struct pool *pool);
/* It is blank because its loss was accepted. */
bool pool_journal_was_given_up(const struct pool *pool);
/* False only for a pool that has never been started, whose ranks hold no checkpoint yet. */
bool pool_was_started(const struct pool *pool);
/* As given to the last pool_close(). */
uint64_t pool_checkpoint_mark(const struct pool *pool);
const uint8_t *pool_uuid(const struct pool *pool); /* 16 bytes */

/*
 * To be called once the journal is valid, and before a rank is written: until the labels name a new
 * journal, a crash voids its stripe log. Records that the journal may hold modified data.
 */
int pool_begin_run(struct pool *pool, struct error *error);
/* Of the labels. Its upper 32 bits count the runs that have begun. */
uint64_t pool_generation(struct pool *pool);

/* POOL_FORMAT, or an earlier one until the first pool_set_root(). */
unsigned pool_format_version(struct pool *pool);
/* The root tells the catalog where its checkpoints lie. Appends it; a new pool's is empty. */
void pool_get_root(struct pool *pool, struct encoder *root);
/*
 * Records it in the labels, which makes them of POOL_FORMAT for good. After a failure the next
 * start may find either root. It passes over members that are known to lag.
 */
int pool_set_root(struct pool *pool, const struct encoder *root, struct error *error);
/* How many scrubs have ended since the pool was opened. */
uint64_t pool_scrub_count(const struct pool *pool);

/*
 * To be called once the ranks hold a checkpoint and the units in use are marked, and before any
 * client writes. Begins the run if that is still to do, and starts rebuilds and resyncs.
 */
int pool_start(struct pool *pool, struct error *error);

/* rank_use_sums() for every rank, and for each that is added later. */
void pool_use_sums(struct pool *pool, const struct rank_sums *sums);
/* Ends the ranks' background work for good. Only reads and writes use the sums afterwards. */
void pool_stop_tasks(struct pool *pool);

/*
 * `drained` records that the ranks alone hold the pool. `checkpoint_mark` lets the next start tell
 * an old checkpoint from the last. Frees the pool even if it fails.
 */
int pool_close(struct pool *pool, bool drained, uint64_t checkpoint_mark, struct error *error);
/* From now on the log names each device that keeps the stop waiting. Any thread may call it. */
void pool_announce_stop(struct pool *pool);
/* Frees the pool and records nothing, as a crash would. */
void pool_abandon(struct pool *pool);

/* Ranks keep their numbers and live as long as the pool. These take no lock. */
unsigned pool_rank_count(const struct pool *pool);
struct rank *pool_rank(const struct pool *pool, unsigned number);
struct journal_area *pool_journal_area(const struct pool *pool);

/*
 * Administration. Each call may block, refuses before it writes anything, and leaves long work
 * running in the background. `force` takes a device that holds a file system or a partition table.
 */
int pool_add_rank(struct pool *pool, const struct rank_config *config, bool force,
                  struct error *error);
/*
 * A member that is whole stays in service until the new device is. While it does, giving the
 * member's own path as `new_path` calls the replacement off.
 */
int pool_replace_member(struct pool *pool, const char *rank, const char *old_path,
                        const char *new_path, bool force, struct error *error);
/* Opens the failed members afresh. It seeks them at `paths` too, which may be NULL. */
int pool_resume_rank(struct pool *pool, const char *rank, const struct path_list *paths,
                     struct error *error);
int pool_scrub_rank(struct pool *pool, const char *rank, struct error *error);
int pool_add_spare(struct pool *pool, const char *path, bool force, struct error *error);
int pool_remove_spare(struct pool *pool, const char *path, struct error *error);
/* `old_path` NULL adds a mirror. Returns once the new mirror is whole. */
int pool_replace_journal_device(struct pool *pool, const char *old_path, const char *new_path,
                                bool force, struct error *error);

struct pool_status {
    unsigned journal_mirror_count, spare_count;
    struct member_status journal_mirrors[JOURNAL_MIRRORS_MAX];
    struct member_status spares[POOL_SPARES_MAX];
    bool spare_left_out; /* at the start, a listed one was absent or unfit */
    bool busy;           /* background work is running or about to */
};

/* Neither waits for a device. */
void pool_get_status(struct pool *pool, struct pool_status *status);
void pool_report(struct pool *pool, struct stats_sink *sink);

#define LOG_REGION_BYTES_MIN (16 * MIB)

/* The space for one stride log: on a journal device what the journal leaves, else all of it. */
struct log_space {
    enum raid_level level;
    uint64_t identity; /* random, and new whenever the devices or the level change */
    unsigned count;    /* 0 if the instance has no log */
    bool left_out;     /* it has none because the listed devices were absent or unfit */
    struct device_region regions[RAID_MEMBERS_MAX]; /* `device` is NULL for one that is away */
    char paths[RAID_MEMBERS_MAX][PATH_BYTES];
};

/*
 * The log that the labels give the instance. A change of its devices in the configuration is taken
 * up at start. The devices stay open until the next pool_release_old_logs() after a change.
 */
void pool_get_log(struct pool *pool, const char *instance, struct log_space *space);
/* Gives the instance other devices, or none. Refuses unfit ones untouched, changing nothing. */
int pool_set_log(struct pool *pool, const struct log_config *config, bool force,
                 struct error *error);
/* To be called once nothing uses the regions that pool_set_log() replaced. */
void pool_release_old_logs(struct pool *pool);
