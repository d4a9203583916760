/* A pool's life, from open to close, and what can be seen of it. */
#include <string.h>

#include "backend/pool/internal.h"
#include "base/log.h"
#include "base/memory.h"

struct pool *pool_create(const struct pool_config *config, bool read_only)
{
    struct pool *pool = must_calloc(1, sizeof *pool);
    pool->source = config->source;
    pool->read_only = read_only;
    pool->timeout_ms =
        config->device_timeout_ms ? config->device_timeout_ms : POOL_DEVICE_TIMEOUT_MS;
    pool->watch_interval_ms = config->watch_interval_ms;
    pool->scrub_interval_s = config->scrub_interval_s;
    pool->on_event = config->on_event;
    pool->event_context = config->event_context;
    config_collect_paths(config, &pool->listed);
    mutex_init_long(&pool->admin_lock);
    mutex_init_long(&pool->label_lock);
    mutex_init(&pool->view_lock);
    condition_init(&pool->wake_keeper);
    condition_init(&pool->wake_watcher);
    condition_init(&pool->label_was_read);
    list_init(&pool->disks);
    return pool;
}

static int assemble(struct pool *pool, const struct pool_config *config, unsigned flags,
                    struct error *error)
{
    int code = pool_discover(pool, config, error);
    if (!code)
        code = journal_assemble(pool, config, flags, error);
    if (code)
        return code;
    if (!pool->read_only) {
        logs_assemble(pool, config);
        spares_assemble(pool, config);
        disks_claim_or_disown(pool, ROLE_LOG | ROLE_SPARE);
    }
    disks_close_unused(pool);
    mutex_lock(&pool->label_lock);
    disks_tune(pool);
    mutex_unlock(&pool->label_lock);
    pool->was_started = pool->topology->started;
    pool->checkpoint_mark = pool->topology->checkpoint_mark;

    pool->stripe_log = stripe_log_create(pool->area, pool->read_only);
    for (unsigned left = pool->topology->rank_count; left; left--)
        rank_assemble(pool);
    watch_start(pool);
    if (!journal_area_whole(pool->area))
        return 0; /* a drained pool that is only being looked at needs no journal device */
    return stripe_log_recover(pool->stripe_log, pool->ranks, pool->rank_count, error);
}

int pool_open(const struct pool_config *config, unsigned flags, struct pool **pool,
              struct error *error)
{
    int code = config_check(config, error);
    if (code)
        return code;
    struct pool *opened = pool_create(config, flags & POOL_OPEN_READ_ONLY);
    code = assemble(opened, config, flags, error);
    if (code)
        pool_abandon(opened);
    else
        *pool = opened;
    return code;
}

static int record_start(struct pool *pool, bool has_checkpoint, struct error *error)
{
    AUTO_FREE_TOPOLOGY struct topology *now = pool_snapshot(pool);
    if (pool->has_begun && now->started)
        return 0;
    struct topology *next = pool_edit(pool);
    next->journal_live = true;
    next->started |= has_checkpoint;
    int code = pool_commit(pool, next, error);
    pool->has_begun |= !code;
    return code;
}

int pool_begin_run(struct pool *pool, struct error *error)
{
    SCOPED_LOCK(&pool->admin_lock);
    return record_start(pool, false, error);
}

uint64_t pool_generation(struct pool *pool)
{
    SCOPED_LOCK(&pool->view_lock);
    return pool->topology->run.generation;
}

unsigned pool_format_version(struct pool *pool)
{
    SCOPED_LOCK(&pool->view_lock);
    return pool->topology->format;
}

void pool_get_root(struct pool *pool, struct encoder *root)
{
    SCOPED_LOCK(&pool->view_lock);
    if (pool->topology->root_bytes)
        encode_bytes(root, pool->topology->root, pool->topology->root_bytes);
}

int pool_set_root(struct pool *pool, const struct encoder *root, struct error *error)
{
    struct topology *next = pool_edit(pool);
    pool->passes_laggards = next->format == POOL_FORMAT;
    next->format = POOL_FORMAT;
    topology_set_root(next, root->data, root->length);
    int code = pool_commit_locked(pool, next, error);
    pool->passes_laggards = false;
    mutex_unlock(&pool->label_lock);
    return code;
}

uint64_t pool_scrub_count(const struct pool *pool)
{
    return pool->scrub_count;
}

int pool_start(struct pool *pool, struct error *error)
{
    SCOPED_LOCK(&pool->admin_lock);
    int code = record_start(pool, true, error);
    if (code)
        return code;
    disks_renew_first_labels(pool);
    for (unsigned i = 0; i < pool->rank_count; i++)
        rank_start(pool->ranks[i]);
    pool->running = true;
    pool_keeper_start(pool);
    return 0;
}

void pool_use_sums(struct pool *pool, const struct rank_sums *sums)
{
    SCOPED_LOCK(&pool->admin_lock);
    pool->sums = *sums;
    for (unsigned i = 0; i < pool->rank_count; i++)
        rank_use_sums(pool->ranks[i], sums);
}

void pool_stop_tasks(struct pool *pool)
{
    mutex_lock(&pool->admin_lock);
    pool->tasks_stopped = true;
    mutex_unlock(&pool->admin_lock);
    /* pool_close() records how far they came. */
    for (unsigned i = 0; i < pool->rank_count; i++)
        rank_stop(pool->ranks[i], false);
}

static void stop_work(struct pool *pool, bool save)
{
    if (!pool->running)
        return;
    pool_keeper_stop(pool);
    for (unsigned i = 0; i < pool->rank_count; i++)
        rank_stop(pool->ranks[i], save);
    pool->running = false;
}

static int record_stop(struct pool *pool, bool drained, uint64_t checkpoint_mark,
                       struct error *error)
{
    if (drained && stripe_log_unfinished(pool->stripe_log)) {
        log_warning("the journal holds writes for a failed rank, so its devices are still needed");
        drained = false;
    }
    /* The last label then proves an image older that was taken of a member during this run. */
    if (pool_commit(pool, pool_edit(pool), error))
        log_debug("%s", error->text);

    struct topology *next = pool_edit(pool);
    next->journal_live = !drained;
    next->checkpoint_mark = checkpoint_mark;
    int code = pool_commit(pool, next, error);
    if (!code || drained)
        return code;
    log_warning("the next start will find the pool as after a crash: %s", error->text);
    return 0;
}

int pool_close(struct pool *pool, bool drained, uint64_t checkpoint_mark, struct error *error)
{
    bool was_running = pool->running;
    stop_work(pool, true);
    int code = was_running ? record_stop(pool, drained, checkpoint_mark, error) : 0;
    pool_abandon(pool);
    return code;
}

void pool_abandon(struct pool *pool)
{
    stop_work(pool, false);
    watch_stop(pool);
    for (unsigned i = 0; i < pool->rank_count; i++)
        rank_destroy(pool->ranks[i]);
    if (pool->stripe_log)
        stripe_log_destroy(pool->stripe_log);
    mutex_lock(&pool->view_lock);
    topology_free(pool->topology);
    pool->topology = NULL;
    mutex_unlock(&pool->view_lock);
    disks_close_unused(pool);
    if (pool->area)
        journal_area_destroy(pool->area);
    path_list_free(&pool->listed);
    condition_destroy(&pool->label_was_read);
    condition_destroy(&pool->wake_watcher);
    condition_destroy(&pool->wake_keeper);
    mutex_destroy(&pool->view_lock);
    mutex_destroy(&pool->label_lock);
    mutex_destroy(&pool->admin_lock);
    free(pool);
}

bool pool_journal_is_blank(const struct pool *pool)
{
    return pool->journal_is_blank;
}

bool pool_journal_was_given_up(const struct pool *pool)
{
    return pool->journal_was_given_up;
}

bool pool_was_started(const struct pool *pool)
{
    return pool->was_started;
}

uint64_t pool_checkpoint_mark(const struct pool *pool)
{
    return pool->checkpoint_mark;
}

const uint8_t *pool_uuid(const struct pool *pool)
{
    return pool->uuid;
}

unsigned pool_rank_count(const struct pool *pool)
{
    return pool->rank_count;
}

struct rank *pool_rank(const struct pool *pool, unsigned number)
{
    return pool->ranks[number];
}

struct journal_area *pool_journal_area(const struct pool *pool)
{
    return pool->area;
}

static void describe(struct pool *pool, const struct seat *seat, bool sound,
                     struct member_status *status)
{
    const struct disk *disk = disk_of(pool, seat->id);
    *status = (struct member_status){
        .state = sound && disk && !device_is_broken(disk->device) ? MEMBER_OK : MEMBER_FAILED,
        .size_bytes = seat->length,
        .health = device_get_health(disk ? disk->device : NULL),
    };
    memcpy(status->path, disk ? disk->path : seat->path, PATH_BYTES);
}

static bool any_rank_is_busy(struct pool *pool)
{
    for (unsigned i = 0; i < pool->rank_count; i++)
        if (rank_is_busy(pool->ranks[i]))
            return true;
    return false;
}

void pool_get_status(struct pool *pool, struct pool_status *status)
{
    /* Work passes from the ranks to the keeper and back, so they are asked before and after. */
    bool was_busy = any_rank_is_busy(pool);
    unsigned whole = journal_area_whole(pool->area);
    mutex_lock(&pool->view_lock);
    const struct topology *topology = pool->topology;
    status->journal_mirror_count = topology->mirror_count;
    status->spare_left_out = pool->spare_left_out;
    status->spare_count = topology->spare_count;
    for (unsigned i = 0; i < topology->mirror_count; i++) {
        describe(pool, &topology->mirrors[i], whole >> i & 1, &status->journal_mirrors[i]);
        status->journal_mirrors[i].read_errors = journal_area_read_errors(pool->area, i);
    }
    for (unsigned i = 0; i < topology->spare_count; i++)
        describe(pool, &topology->spares[i], true, &status->spares[i]);
    status->busy = was_busy || pool->copying_journal || pool->deploying ||
                   (topology->spare_count && pool->alarms != pool->alarms_handled);
    /* So that a disk which was replaced can be taken away once nothing is busy. */
    list_for_each (link, &pool->disks)
        status->busy |= container_of(link, struct disk, link)->was_succeeded;
    mutex_unlock(&pool->view_lock);
    status->busy |= any_rank_is_busy(pool);
}

void pool_report(struct pool *pool, struct stats_sink *sink)
{
    for (unsigned i = 0; i < pool->rank_count; i++)
        rank_report(pool->ranks[i], sink);
    SCOPED_LOCK(&pool->view_lock);
    list_for_each (link, &pool->disks) {
        const struct disk *disk = container_of(link, struct disk, link);
        if (disk->id)
            device_report(disk->device, sink);
    }
}
