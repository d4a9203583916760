/* What every label says of the whole pool. Plain data: no devices, no locks. */
#pragma once

#include "backend/pool/pool.h"
#include "backend/rank/admin.h"
#include "base/codec.h"

#define POOL_UUID_BYTES 16
#define HISTORY_MAX 64

/* A device's data begins after the two copies of its label. */
#define LABEL_COPY_BYTES MIB
#define DATA_OFFSET (2 * LABEL_COPY_BYTES)

/* A generation counts runs of the pool in its upper half, and their updates in the lower. */
#define GENERATIONS_PER_RUN (1ULL << 32)

/* A device's place in the pool. */
struct seat {
    uint64_t id; /* random; names the device in its own label too */
    uint64_t offset, length;
    uint64_t labelled; /* a generation that the device is known to have taken */
    bool failed;       /* a stale mirror or successor; members' states are in their rank's record */
    char path[PATH_BYTES];
};

struct rank_entry {
    char name[NAME_BYTES];
    enum raid_level level;
    bool rotational;
    uint64_t created_unix_s;
    struct rank_record record;
    unsigned count;
    struct seat seats[RAID_MEMBERS_MAX];
};

/* A device that is to take a member's seat. How far it has come is in the rank's record. */
struct successor {
    struct seat seat;
    unsigned rank, member;
};

struct log_entry {
    char name[NAME_BYTES];
    enum raid_level level;
    uint64_t identity;
    uint64_t config_hash; /* of what the configuration said when last taken up; 0 for nothing */
    unsigned count;
    struct seat seats[RAID_MEMBERS_MAX];
};

/* One run of the pool, from a start to a stop or a crash. */
struct run {
    uint64_t id, generation; /* the last one known */
};

struct topology {
    unsigned format; /* the version of its labels */
    uint8_t uuid[POOL_UUID_BYTES];
    struct run run;
    unsigned history_count;
    struct run history[HISTORY_MAX]; /* the runs that led here, oldest first */

    bool started;      /* ever */
    bool journal_live; /* it may hold what the ranks do not */
    uint64_t checkpoint_mark, journal_identity, journal_bytes;

    unsigned mirror_count, spare_count, successor_count, rank_count, log_count;
    struct seat mirrors[JOURNAL_MIRRORS_MAX];
    struct seat spares[POOL_SPARES_MAX];
    struct successor successors[POOL_SUCCESSORS_MAX];
    struct rank_entry *ranks;
    struct log_entry *logs;
    uint8_t *root; /* of the catalog */
    size_t root_bytes;
};

/* The numbers are kept on disk. */
enum role {
    ROLE_MEMBER = 1,
    ROLE_JOURNAL = 2,
    ROLE_LOG = 4, /* may go with ROLE_JOURNAL */
    ROLE_SPARE = 8,
    ROLE_SUCCESSOR = 16,
};

/* Walks all seats: of the journal, ranks, logs, successors and spares. Starts as all zeros. */
struct seat_cursor {
    struct seat *seat;
    enum role role;
    unsigned group, position; /* the number of the rank or log, and the place in it */
    unsigned row;
};

bool topology_next_seat(const struct topology *topology, struct seat_cursor *cursor);
/* The first seat of the device in one of `roles`. Its `seat` is NULL if there is none. */
struct seat_cursor topology_find(const struct topology *topology, uint64_t id, unsigned roles);
#define RANK_ROLES (ROLE_MEMBER | ROLE_SUCCESSOR) /* `group` is then the number of a rank */
#define ANY_ROLE (RANK_ROLES | ROLE_JOURNAL | ROLE_LOG | ROLE_SPARE)
/* The seat is in a rank, and is not recorded as stale. */
bool topology_is_current_member(const struct topology *topology, const struct seat_cursor *at);
bool rank_entry_is_redundant(const struct rank_entry *rank);
/* NULL if the member has none. */
struct successor *topology_successor(const struct topology *topology, unsigned rank,
                                     unsigned member);
/* Does nothing if the device is not a spare. */
void topology_unseat_spare(struct topology *topology, uint64_t id);

struct topology *topology_copy(const struct topology *topology);
void topology_free(struct topology *topology);
static inline void topology_free_pointee(struct topology **topology)
{
    topology_free(*topology);
}
#define AUTO_FREE_TOPOLOGY __attribute__((cleanup(topology_free_pointee)))

void topology_set_root(struct topology *topology, const void *root, size_t length);

/* Both return a zeroed entry. */
struct rank_entry *topology_add_rank(struct topology *topology);
struct log_entry *topology_add_log(struct topology *topology);
/* NULL if there is none. */
struct rank_entry *topology_rank(const struct topology *topology, const char *name);
struct log_entry *topology_log(const struct topology *topology, const char *name);

/* Moves on to the first generation of a new run. */
void topology_begin_run(struct topology *topology);
/* Whether the pool went on in `other` in a way that `truth` knows nothing of. */
bool topology_has_diverged(const struct topology *truth, const struct topology *other);

void topology_encode(const struct topology *topology, struct encoder *encoder);
/* NULL unless the bytes describe a pool that could exist. */
struct topology *topology_decode(struct decoder *decoder, unsigned format);

/* Random and never 0. */
uint64_t new_identity(void);
