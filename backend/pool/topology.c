#include "backend/pool/topology.h"

#include <assert.h>
#include <string.h>

#include "base/memory.h"
#include "base/random.h"

/* Row 0 is the journal; the ranks, logs, successors and spares follow. NULL past the end. */
static const struct seat *seats_of_row(const struct topology *topology, struct seat_cursor *cursor,
                                       unsigned *count)
{
    unsigned row = cursor->row;
    cursor->group = 0;
    if (row-- == 0) {
        cursor->role = ROLE_JOURNAL;
        *count = topology->mirror_count;
        return topology->mirrors;
    }
    if (row < topology->rank_count) {
        cursor->role = ROLE_MEMBER;
        cursor->group = row;
        *count = topology->ranks[row].count;
        return topology->ranks[row].seats;
    }
    row -= topology->rank_count;
    if (row < topology->log_count) {
        cursor->role = ROLE_LOG;
        cursor->group = row;
        *count = topology->logs[row].count;
        return topology->logs[row].seats;
    }
    row -= topology->log_count;
    if (row < topology->successor_count) {
        cursor->role = ROLE_SUCCESSOR;
        cursor->group = topology->successors[row].rank;
        *count = 1;
        return &topology->successors[row].seat;
    }
    cursor->role = ROLE_SPARE;
    *count = topology->spare_count;
    return row == topology->successor_count ? topology->spares : NULL;
}

bool topology_next_seat(const struct topology *topology, struct seat_cursor *cursor)
{
    if (cursor->seat)
        cursor->position++;
    unsigned count;
    for (const struct seat *seats; (seats = seats_of_row(topology, cursor, &count));
         cursor->row++, cursor->position = 0)
        if (cursor->position < count) {
            cursor->seat = (struct seat *)&seats[cursor->position];
            return true;
        }
    return false;
}

struct seat_cursor topology_find(const struct topology *topology, uint64_t id, unsigned roles)
{
    for (struct seat_cursor at = {0}; topology_next_seat(topology, &at);)
        if (at.seat->id == id && at.role & roles)
            return at;
    return (struct seat_cursor){0};
}

bool topology_is_current_member(const struct topology *topology, const struct seat_cursor *at)
{
    return at->role == ROLE_MEMBER &&
           topology->ranks[at->group].record.members[at->position].state != MEMBER_FAILED;
}

bool rank_entry_is_redundant(const struct rank_entry *rank)
{
    return rank->level != RAID_JBOD && rank->level != RAID_0;
}

struct successor *topology_successor(const struct topology *topology, unsigned rank,
                                     unsigned member)
{
    for (unsigned i = 0; i < topology->successor_count; i++)
        if (topology->successors[i].rank == rank && topology->successors[i].member == member)
            return (struct successor *)&topology->successors[i];
    return NULL;
}

void topology_unseat_spare(struct topology *topology, uint64_t id)
{
    struct seat *seat = topology_find(topology, id, ROLE_SPARE).seat;
    if (seat)
        *seat = topology->spares[--topology->spare_count];
}

static void *duplicate(const void *items, size_t count, size_t size)
{
    void *copy = must_realloc(NULL, count, size);
    return count ? memcpy(copy, items, count * size) : copy;
}

struct topology *topology_copy(const struct topology *topology)
{
    struct topology *copy = duplicate(topology, 1, sizeof *topology);
    copy->ranks = duplicate(topology->ranks, topology->rank_count, sizeof *topology->ranks);
    copy->logs = duplicate(topology->logs, topology->log_count, sizeof *topology->logs);
    copy->root = duplicate(topology->root, topology->root_bytes, 1);
    return copy;
}

void topology_set_root(struct topology *topology, const void *root, size_t length)
{
    assert(length <= POOL_ROOT_BYTES_MAX);
    free(topology->root);
    topology->root = duplicate(root, length, 1);
    topology->root_bytes = length;
}

void topology_free(struct topology *topology)
{
    if (!topology)
        return;
    free(topology->ranks);
    free(topology->logs);
    free(topology->root);
    free(topology);
}

struct rank_entry *topology_add_rank(struct topology *topology)
{
    size_t size = sizeof *topology->ranks;
    topology->ranks = must_realloc(topology->ranks, topology->rank_count + 1, size);
    return memset(&topology->ranks[topology->rank_count++], 0, size);
}

struct log_entry *topology_add_log(struct topology *topology)
{
    size_t size = sizeof *topology->logs;
    topology->logs = must_realloc(topology->logs, topology->log_count + 1, size);
    return memset(&topology->logs[topology->log_count++], 0, size);
}

struct rank_entry *topology_rank(const struct topology *topology, const char *name)
{
    for (unsigned i = 0; i < topology->rank_count; i++)
        if (strcmp(topology->ranks[i].name, name) == 0)
            return &topology->ranks[i];
    return NULL;
}

struct log_entry *topology_log(const struct topology *topology, const char *name)
{
    for (unsigned i = 0; i < topology->log_count; i++)
        if (strcmp(topology->logs[i].name, name) == 0)
            return &topology->logs[i];
    return NULL;
}

/* Nothing is done on the strength of a run's first generation. */
static bool never_got_going(const struct run *run)
{
    return run->generation % GENERATIONS_PER_RUN == 0;
}

/*
 * A run that never got going lends its number to the next. So starts that are cut short, however
 * many, cannot carry one device so far ahead that it would outrank a run that went on without it.
 */
void topology_begin_run(struct topology *topology)
{
    if (!never_got_going(&topology->run)) {
        if (topology->history_count == HISTORY_MAX)
            memmove(topology->history, topology->history + 1,
                    --topology->history_count * sizeof *topology->history);
        topology->history[topology->history_count++] = topology->run;
    }
    topology->run = (struct run){
        .id = new_identity(),
        .generation = round_up(topology->run.generation, GENERATIONS_PER_RUN),
    };
}

static bool knows_of_more_stale_members(const struct topology *truth, const struct topology *other)
{
    for (struct seat_cursor at = {0}; topology_next_seat(other, &at);) {
        if (at.role != ROLE_MEMBER || topology_is_current_member(other, &at))
            continue;
        struct seat_cursor same = topology_find(truth, at.seat->id, ROLE_MEMBER);
        if (topology_is_current_member(truth, &same))
            return true;
    }
    return false;
}

bool topology_has_diverged(const struct topology *truth, const struct topology *other)
{
    if (never_got_going(&other->run) || other->run.id == truth->run.id)
        return false;
    for (unsigned i = 0; i < truth->history_count; i++)
        if (truth->history[i].id == other->run.id)
            return other->run.generation > truth->history[i].generation &&
                   knows_of_more_stale_members(truth, other);
    bool forgotten =
        truth->history_count == HISTORY_MAX && other->run.generation < truth->history[0].generation;
    return !forgotten;
}

uint64_t new_identity(void)
{
    uint64_t identity = 0;
    while (!identity)
        random_bytes(&identity, sizeof identity);
    return identity;
}
