/*
 * The inside of a pool.
 *
 * Every label holds the whole topology, and the label of the highest generation is the truth. An
 * update goes to the journal's mirrors first, and to the ranks' members only once every mirror that
 * it calls whole has it. A start needs the journal, so it cannot miss an update that was relied on,
 * whichever members are away; and a mirror that is behind a member can only be an old image.
 * docs/format/labels.md has the rules in full.
 *
 * Locks, in order: `admin_lock`, those of the ranks, `label_lock`, `view_lock`. The first and the
 * third are held across I/O, but are on no path of a request unless a device has just failed.
 */
#pragma once

#include "backend/pool/journal_mirrors.h"
#include "backend/pool/label.h"
#include "base/thread.h"

/* What watch.c keeps for a disk. */
struct disk_watch {
    _Atomic unsigned pins; /* the disk is not closed while it has any */
    _Atomic bool is_reading_label, has_notified;
    _Atomic bool refused_label; /* so it is read in the next round */
    _Atomic uint64_t own_requests;

    /* The watcher's own. */
    uint64_t requests_seen, label_round, told_ns;
};

/* A path that was looked at, and what was found there. */
struct disk {
    struct list link;
    struct pool *pool;
    struct disk_watch watch;
    char path[PATH_BYTES];
    struct device *device;   /* NULL if it could not be opened */
    struct label label;      /* as it was read; `best_copy` is kept current under `label_lock` */
    struct error problem;    /* why it cannot be used, if `problem.code` is set */
    uint64_t id;             /* 0 unless it has a seat in this pool, or is about to */
    bool unlabelled;         /* `id` is not on it yet */
    bool has_signature;      /* of something else, to be wiped when it is labelled */
    bool in_old_log;         /* a stride log that was replaced may still use it */
    bool was_succeeded;      /* it has no seat, but its rank may not have let go of it yet */
    _Atomic bool has_failed; /* it may come back blank, so it gets no label until opened again */
};

/* When a rank next looks for remote members that are away. */
struct retry {
    uint64_t at_ns, pause_ns;
};

struct pool {
    struct device_source *source;
    bool read_only;
    unsigned timeout_ms, watch_interval_ms;
    uint64_t scrub_interval_s;
    void (*on_event)(void *context, enum pool_event event, const char *object);
    void *event_context;
    struct path_list listed; /* all paths of the configuration */
    uint8_t uuid[POOL_UUID_BYTES];
    bool journal_is_blank, journal_was_given_up, was_started, spare_left_out;
    uint64_t checkpoint_mark;
    struct journal_area *area;
    struct stripe_log *stripe_log;
    struct rank *ranks[POOL_RANKS_MAX];
    _Atomic unsigned rank_count;
    _Atomic uint64_t scrub_count;

    /* Only its holder adds or removes disks and seats, so it may read `disks` freely. */
    struct mutex admin_lock;
    bool has_begun; /* the labels know of this run and its journal */
    bool running;   /* pool_start() has succeeded */
    bool tasks_stopped;
    struct rank_sums sums; /* all zeros until pool_use_sums() */
    struct retry retries[POOL_RANKS_MAX];

    struct mutex label_lock;
    bool passes_laggards;      /* this update need not wait for members that are slow to answer */
    struct successor newcomer; /* set under `admin_lock` too, for the record that begins its copy */
    struct run run; /* with the last generation that was tried; `id` is 0 until one was */

    /* To change these takes `label_lock` too; to read them, either lock will do. */
    struct mutex view_lock;
    struct topology *topology;
    struct list disks;

    /* Under `view_lock` alone. */
    struct condition wake_keeper;
    struct thread keeper;
    bool stopping, copying_journal, deploying;
    uint64_t alarms, alarms_handled; /* each is a reason to see whether a spare is due */
    struct condition wake_watcher, label_was_read;
    struct thread watcher;
    bool watching, stop_is_announced;
    unsigned label_reads; /* under way */
};

/* pool.c */
struct pool *pool_create(const struct pool_config *config, bool read_only);

/* view.c */
/* Has the keeper look at once whether it has work. */
void keeper_alarm(struct pool *pool);
void pool_notify(struct pool *pool, enum pool_event event, const char *object);
/* A copy of the topology, which the caller frees. Never waits for a device. */
struct topology *pool_snapshot(struct pool *pool);

/* config.c */
int config_check(const struct pool_config *config, struct error *error);
int config_check_rank(const struct rank_config *config, struct error *error);
int config_check_log(const struct log_config *config, struct error *error);
int config_check_path(const char *path, struct error *error);
void config_collect_paths(const struct pool_config *config, struct path_list *paths);
bool path_list_has(const struct path_list *list, const char *path);

/* disks.c: all need `admin_lock`, or a pool that is not yet running. */
/* Opens, all at once, those of the paths that have no disk yet, and reads their labels. */
void disks_probe(struct pool *pool, const struct path_list *paths);
struct disk *disk_at(struct pool *pool, const char *path);
/* NULL if the device is away. Any of the pool's locks will do. */
struct disk *disk_of(struct pool *pool, uint64_t id);
bool disk_is_of_pool(const struct pool *pool, const struct disk *disk);
/* Gives the disk the id on its label if it is fit for that seat, else a problem. */
void disk_recognise(struct pool *pool, struct disk *disk, const struct topology *topology);
/* Takes the disk's id away. Nothing but the labels may be using it. */
void disk_disown(struct pool *pool, struct disk *disk);
/* The path led to no device, for a reason that may pass by itself while a machine boots. */
bool disk_may_be_late(const struct disk *disk);
/* Forgets those, so that disks_probe() tries their paths again. */
void disks_forget_late(struct pool *pool);
/* Closes the disks that have no seat. */
void disks_close_unused(struct pool *pool);

/* claim.c: how a device gets a seat. The same locks as for disks.c. */
struct demand {
    const char *purpose; /* such as "a member of rank r0" */
    uint64_t bytes;      /* beyond the labels */
    unsigned shares;     /* the roles that the device may have already */
    uint64_t succeeds;   /* the id of a device that it replaces, and may be */
    bool force;
};
/* Finds the disk at `path` fit, or says why not. Writes nothing. */
int disk_vet(struct pool *pool, const struct topology *topology, const char *path,
             const struct demand *demand, struct disk **disk, struct error *error);
/* Gives a vetted disk an id, unless it has one, and describes it in `seat`. Writes nothing. */
void disk_seat(struct pool *pool, struct disk *disk, uint64_t offset, uint64_t length,
               struct seat *seat);
/* Puts a label that outranks no other on each unlabelled disk with a seat in one of `roles`. */
int disks_claim(struct pool *pool, const struct topology *topology, unsigned roles,
                struct error *error);
/* The same at a start, for devices that the pool can do without: one that fails counts as away. */
void disks_claim_or_disown(struct pool *pool, unsigned roles);
/* Gives a label of the pool's format to the devices that no update of the labels reaches. */
void disks_renew_first_labels(struct pool *pool);
/* Allocates the blocks of an image file's journal area. */
int disk_prepare_journal(struct disk *disk, uint64_t bytes, struct error *error);

/* commit.c */
/* Takes `label_lock`, and returns a copy of the topology for pool_commit(). */
struct topology *pool_edit(struct pool *pool);
/* Makes `next` durable and current, or fails. Either way it takes it over and drops the lock. */
int pool_commit(struct pool *pool, struct topology *next, struct error *error);
/* The same, but keeps the lock. */
int pool_commit_locked(struct pool *pool, struct topology *next, struct error *error);
/* Fails if the topology has outgrown a label. */
int labels_check_room(const struct topology *topology, struct error *error);
/* Writes the labels of several disks at once, and puts each one's result in `results`. */
void labels_write(const struct pool *pool, const struct topology *topology,
                  struct disk *const *disks, unsigned count, int *results);

/* tune.c */
/* Sets each device's timeout and scheduling to suit its role. Needs `label_lock`. */
void disks_tune(struct pool *pool);
/* False if nothing could stand in for the disk. After true, the caller must give its device up. */
bool disk_try_to_dismiss(struct disk *disk);

/* discover.c: opens the devices and sets the topology from their labels. */
int pool_discover(struct pool *pool, const struct pool_config *config, struct error *error);
/* Why no disk has that seat, for a message. */
const char *seat_absence(struct pool *pool, const struct seat *seat);

/* journal_devices.c */
struct demand journal_demand(const struct topology *topology, bool force);
int journal_plan(struct pool *pool, struct topology *topology, const struct pool_config *config,
                 bool force, struct error *error);
/* Decides which mirrors to trust or adopt, and creates the area. */
int journal_assemble(struct pool *pool, const struct pool_config *config, unsigned flags,
                     struct error *error);

/* ranks.c */
int rank_plan(struct pool *pool, struct topology *topology, const struct rank_config *config,
              bool force, struct error *error);
/* Creates the next rank of the topology. */
void rank_assemble(struct pool *pool);

/* successors.c: sound members that are being replaced. */
/* The ranks' `record` hook: commits the record, with the changes of seats that it implies. */
int pool_commit_record(struct pool *pool, unsigned rank, const struct rank_record *record,
                       struct error *error);
/* The rest need `admin_lock`. This one gives the member a vetted disk as its successor. */
int successor_add(struct pool *pool, unsigned rank, unsigned member, struct disk *disk,
                  struct error *error);
/* Begins again with the rank's successors that failed and have returned. */
int successors_resume(struct pool *pool, unsigned rank, const struct path_list *given,
                      struct error *error);
/* Closes the disks whose successors have taken over. */
void disks_close_succeeded(struct pool *pool);

/* members.c: all need `admin_lock`. */
/* The rank's number, or a negative errno. */
int pool_find_rank(struct pool *pool, const char *name, struct error *error);
/* Closes the device of a failed member, so that its path can be opened afresh. */
void member_release(struct pool *pool, struct rank *rank, unsigned member, uint64_t id);
int member_replace(struct pool *pool, unsigned rank, unsigned member, const char *path,
                   unsigned shares, bool force, struct error *error);

/* resume.c: takes back the remote members that answer again. Needs `admin_lock`. */
int members_reconnect(struct pool *pool, unsigned rank, struct error *error);

/* watch.c: notices devices that have gone, changed or hung, whether they are in use or not. */
void watch_start(struct pool *pool);
void watch_stop(struct pool *pool);
/* Drops the devices that the system knows to be gone. Waits for none. */
void watch_check_devices(struct pool *pool);
/*
 * Also reads the labels of the rank's members and of all devices outside ranks, and drops those
 * that are not what they were. It waits a bounded time for them.
 */
void watch_verify_labels(struct pool *pool, unsigned rank);

/* logs.c */
int log_plan(struct pool *pool, struct topology *topology, const struct log_config *config,
             bool force, struct error *error);
uint64_t log_config_hash(const struct log_config *config);
/* Takes up changes of the configuration and blank replacements. It cannot fail a start. */
void logs_assemble(struct pool *pool, const struct pool_config *config);

/* spares.c */
int spare_plan(struct pool *pool, struct topology *topology, const char *path, bool force,
               struct error *error);
void spares_assemble(struct pool *pool, const struct pool_config *config);
/* Gives each failed member that can be rebuilt a spare. Needs `admin_lock`. */
void spares_deploy(struct pool *pool);

/* keeper.c: the thread that deploys spares, starts scrubs and looks for remote members. */
void pool_keeper_start(struct pool *pool);
void pool_keeper_stop(struct pool *pool);
