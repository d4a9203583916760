/* The work that nobody asks for: spares, scheduled scrubs, and remote members that return. */
#include "backend/pool/internal.h"
#include "base/clock.h"
#include "base/log.h"
#include "base/memory.h"

#define ROUND_NS NS_PER_S
#define RETRY_PAUSE_MIN_NS NS_PER_S
#define RETRY_PAUSE_MAX_NS (60 * NS_PER_S)

static bool lacks_remote_member(const struct rank_status *status)
{
    for (unsigned i = 0; i < status->member_count; i++)
        if (status->members[i].state == MEMBER_FAILED &&
            device_path_is_remote(status->members[i].path))
            return true;
    return false;
}

/* The pause shrinks only after a quiet spell, so a member that keeps failing is tried seldom. */
static void reconnect_if_due(struct pool *pool, unsigned number, const struct rank_status *status)
{
    assert_locked(&pool->admin_lock);
    struct retry *retry = &pool->retries[number];
    uint64_t now_ns = clock_now_ns();
    if (!lacks_remote_member(status) || now_ns < retry->at_ns)
        return;
    if (now_ns > retry->at_ns + RETRY_PAUSE_MAX_NS)
        retry->pause_ns = 0;
    struct error error;
    if (members_reconnect(pool, number, &error))
        log_debug("%s", error.text);
    retry->pause_ns = clamp_u64(2 * retry->pause_ns, RETRY_PAUSE_MIN_NS, RETRY_PAUSE_MAX_NS);
    retry->at_ns = clock_now_ns() + retry->pause_ns;
}

static void scrub_if_due(struct pool *pool, unsigned number, const struct rank_status *status)
{
    if (!pool->scrub_interval_s || status->state != RANK_OK || status->task != RANK_TASK_NONE)
        return;
    mutex_lock(&pool->view_lock);
    uint64_t created_s = pool->topology->ranks[number].created_unix_s;
    mutex_unlock(&pool->view_lock);
    uint64_t last_s = status->scrubbed_unix_s ? status->scrubbed_unix_s : created_s;
    uint64_t now_s = clock_unix_s();
    /* A time far ahead was noted by a clock that was wrong, and says nothing of the last scrub. */
    uint64_t distance_s = now_s > last_s ? now_s - last_s : last_s - now_s;
    if (distance_s < pool->scrub_interval_s)
        return;
    struct error error;
    watch_verify_labels(pool, number);
    if (rank_scrub(pool->ranks[number], &error))
        log_debug("%s", error.text);
}

static void do_round(struct pool *pool, bool alarmed)
{
    SCOPED_LOCK(&pool->admin_lock);
    AUTO_FREE struct rank_status *status = must_calloc(1, sizeof *status);
    disks_close_succeeded(pool);
    for (unsigned i = 0; i < pool->rank_count; i++) {
        rank_get_status(pool->ranks[i], status);
        reconnect_if_due(pool, i, status);
        scrub_if_due(pool, i, status);
    }
    if (alarmed)
        spares_deploy(pool);
}

static void *keep(void *argument)
{
    struct pool *pool = argument;
    SCOPED_LOCK(&pool->view_lock);
    while (!pool->stopping) {
        uint64_t alarms = pool->alarms;
        bool alarmed = alarms != pool->alarms_handled && pool->topology->spare_count;
        pool->deploying = alarmed;
        mutex_unlock(&pool->view_lock);
        do_round(pool, alarmed);
        mutex_lock(&pool->view_lock);
        pool->deploying = false;
        pool->alarms_handled = alarms;
        if (!pool->stopping && pool->alarms == alarms)
            condition_wait_until(&pool->wake_keeper, &pool->view_lock, clock_now_ns() + ROUND_NS);
    }
    return NULL;
}

void pool_keeper_start(struct pool *pool)
{
    keeper_alarm(pool);
    pool->keeper = thread_start("pool", keep, pool);
}

void pool_keeper_stop(struct pool *pool)
{
    mutex_lock(&pool->view_lock);
    pool->stopping = true;
    condition_signal(&pool->wake_keeper);
    mutex_unlock(&pool->view_lock);
    thread_join(pool->keeper);
}
