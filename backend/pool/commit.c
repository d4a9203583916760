/* Updates of the labels. internal.h gives the reason for their order. */
#include <string.h>

#include "backend/pool/internal.h"
#include "base/log.h"
#include "base/memory.h"

/* Left free by administration, for the root, the history, rebuilds' holes and longer paths. */
#define LABEL_RESERVE_BYTES (LABEL_COPY_BYTES / 8)
#define LAGGING_MS 2000

static int check_room(const struct topology *topology, size_t reserve, struct error *error)
{
    struct encoder body = {0};
    topology_encode(topology, &body);
    bool fits = body.length + reserve <= LABEL_BODY_BYTES_MAX;
    encoder_free(&body);
    return fits ? 0
                : error_set(error, E2BIG,
                            "the list of devices no longer fits in a label; use shorter paths");
}

int labels_check_room(const struct topology *topology, struct error *error)
{
    return check_room(topology, LABEL_RESERVE_BYTES, error);
}

/* A new label would make a disk that was wiped or exchanged pass for the member that it was. */
static void give_up_changed(const struct pool *pool, struct disk *const *disks, unsigned count)
{
    AUTO_FREE struct label_check *checks = must_calloc(count, sizeof *checks);
    struct latch latch;
    latch_init(&latch);
    for (unsigned i = 0; i < count; i++) {
        if (disks[i]->unlabelled)
            continue;
        checks[i] = (struct label_check){.device = disks[i]->device,
                                         .uuid = pool->uuid,
                                         .device_id = disks[i]->id,
                                         .timeout_ms = pool->timeout_ms};
        latch_expect(&latch, &checks[i].completion);
        label_check_start(&checks[i]);
    }
    latch_finish(&latch);
    for (unsigned i = 0; i < count; i++)
        if (checks[i].completion.error == -ESTALE)
            device_give_up(disks[i]->device, DEVICE_CHANGED);
}

void labels_write(const struct pool *pool, const struct topology *topology,
                  struct disk *const *disks, unsigned count, int *results)
{
    AUTO_FREE struct label_write *writes = must_calloc(count, sizeof *writes);
    struct encoder body = {0};
    struct latch latch;
    give_up_changed(pool, disks, count);
    topology_encode(topology, &body);
    latch_init(&latch);
    for (unsigned i = 0; i < count; i++) {
        size_t length;
        uint8_t *data = label_build(disks[i]->id, topology, &body, &length);
        writes[i].device = disks[i]->device;
        writes[i].best_copy = &disks[i]->label.best_copy;
        label_write_start(&writes[i], data, length, pool->timeout_ms, &latch);
    }
    latch_finish(&latch);
    encoder_free(&body);
    for (unsigned i = 0; i < count; i++)
        results[i] = writes[i].error;
}

/* A run stays at its first generation until that has been written whole. */
static void advance(struct pool *pool, struct topology *next, bool opens_run)
{
    pool->run.generation += !opens_run;
    next->run = pool->run;
}

/* Returns once every mirror that `next` calls whole holds it. */
static int write_to_mirrors(struct pool *pool, struct topology *next, bool opens_run,
                            struct error *error)
{
    assert_locked(&pool->label_lock);
    for (;;) {
        struct disk *disks[JOURNAL_MIRRORS_MAX];
        unsigned numbers[JOURNAL_MIRRORS_MAX], count = 0, failed = 0;
        unsigned whole = journal_area_whole(pool->area);
        for (unsigned i = 0; i < next->mirror_count; i++) {
            next->mirrors[i].failed = !(whole >> i & 1);
            if (!next->mirrors[i].failed) {
                numbers[count] = i;
                disks[count++] = disk_of(pool, next->mirrors[i].id);
            }
        }
        advance(pool, next, opens_run);

        int results[JOURNAL_MIRRORS_MAX], cause = count ? 0 : -ENODEV;
        labels_write(pool, next, disks, count, results);
        for (unsigned i = 0; i < count; i++)
            if (results[i]) {
                failed |= 1U << numbers[i];
                cause = results[i];
            }
        if (!cause)
            return 0;
        if (!journal_area_drop(pool->area, whole, failed, cause))
            return error_set(error, EIO, "cannot write the label of the journal device %s: %s",
                             next->mirrors[count ? numbers[0] : 0].path, strerror(-cause));
    }
}

static bool lags(const struct disk *disk)
{
    return device_get_health(disk->device).waiting_ms >= LAGGING_MS;
}

static bool has_prompt_member(struct pool *pool, const struct topology *topology)
{
    for (struct seat_cursor at = {0}; topology_next_seat(topology, &at);) {
        const struct disk *disk = disk_of(pool, at.seat->id);
        if (topology_is_current_member(topology, &at) && disk && !disk->has_failed && !lags(disk))
            return true;
    }
    return false;
}

/* A member that misses an update keeps its seat: its rank alone decides whether it is stale. */
static int write_to_members(struct pool *pool, struct topology *next, struct error *error)
{
    assert_locked(&pool->label_lock);
    size_t most = (size_t)next->rank_count * RAID_MEMBERS_MAX + next->successor_count;
    AUTO_FREE struct disk **disks = must_calloc(most, sizeof *disks);
    AUTO_FREE struct seat **seats = must_calloc(most, sizeof *seats);
    AUTO_FREE int *results = must_calloc(most, sizeof *results);
    unsigned count = 0, member_count = 0, written = 0;
    bool passes_laggards = pool->passes_laggards && has_prompt_member(pool, next);
    for (struct seat_cursor at = {0}; topology_next_seat(next, &at);) {
        bool is_current = topology_is_current_member(next, &at) ||
                          (at.role == ROLE_SUCCESSOR && !at.seat->failed);
        struct disk *disk = is_current ? disk_of(pool, at.seat->id) : NULL;
        if (!disk || disk->has_failed || (passes_laggards && lags(disk)))
            continue;
        disks[count] = disk;
        seats[count++] = at.seat;
        member_count += at.role == ROLE_MEMBER;
    }

    labels_write(pool, next, disks, count, results);
    for (unsigned i = 0; i < count; i++) {
        if (results[i]) {
            disks[i]->watch.refused_label = true;
            log_limited(LOG_LEVEL_WARNING, "cannot write the label of %s: %s", seats[i]->path,
                        strerror(-results[i]));
        } else {
            seats[i]->labelled = next->run.generation;
            written += i < member_count; /* successors come last */
        }
    }
    return written ? 0
                   : error_set(error, EIO,
                               "no member of any rank can be written; check the disks and cables");
}

static int write_everywhere(struct pool *pool, struct topology *next, bool opens_run,
                            struct error *error)
{
    int code = write_to_mirrors(pool, next, opens_run, error);
    /* That the journal is not needed can be said without it. */
    bool drains = pool->topology->journal_live && !next->journal_live;
    return code && !drains ? code : write_to_members(pool, next, error);
}

/*
 * A run's first update is written twice. A crash can leave the first generation on a device that
 * is away at the next start; the second, which that start then writes, outranks it.
 */
static int write_update(struct pool *pool, struct topology *next, struct error *error)
{
    if (pool->read_only)
        return error_set(error, EROFS, "the pool is open for reading only");
    int code = check_room(next, sizeof(struct run), error);
    if (!code && !pool->run.id) {
        topology_begin_run(next);
        pool->run = next->run;
        code = write_everywhere(pool, next, true, error);
        if (code)
            pool->run.id = 0;
    }
    return code ? code : write_everywhere(pool, next, false, error);
}

struct topology *pool_edit(struct pool *pool)
{
    mutex_lock(&pool->label_lock);
    return topology_copy(pool->topology);
}

int pool_commit_locked(struct pool *pool, struct topology *next, struct error *error)
{
    assert_locked(&pool->label_lock);
    for (struct seat_cursor at = {0}; topology_next_seat(next, &at);) {
        const struct disk *disk = disk_of(pool, at.seat->id);
        if (disk)
            memcpy(at.seat->path, disk->path, PATH_BYTES);
    }
    int code = write_update(pool, next, error);

    mutex_lock(&pool->view_lock);
    struct topology *spent = next;
    if (!code) {
        spent = pool->topology;
        pool->topology = next;
    } else if (pool->run.id) {
        pool->topology->history_count = next->history_count;
        memcpy(pool->topology->history, next->history, sizeof next->history);
    }
    mutex_unlock(&pool->view_lock);
    disks_tune(pool);
    topology_free(spent);
    return code;
}

int pool_commit(struct pool *pool, struct topology *next, struct error *error)
{
    int code = pool_commit_locked(pool, next, error);
    mutex_unlock(&pool->label_lock);
    return code;
}
