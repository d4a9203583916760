/*
 * Looks after the disks, going by the pool's status as a person would. It also chooses the victims
 * of each episode, since only it knows when the pool can bear them.
 */
#include <string.h>

#include "backend/pool/topology.h"
#include "base/memory.h"
#include "cache/admin/conditions.h"
#include "sim/scheduler.h"
#include "tests/simulator/actors.h"
#include "tests/simulator/harm.h"

/* Those that end by themselves and take no data. */
#define HARMS_OF_OUTAGES                                                                           \
    (HARM_BIT(HARM_FAILS) | HARM_BIT(HARM_FAILS_ONE_WRITE) | HARM_BIT(HARM_FAILS_ONE_FLUSH) |      \
     HARM_BIT(HARM_IS_UNPLUGGED) | HARM_BIT(HARM_STALLS) | HARM_BIT(HARM_FILLS_UP))
#define RESUMES_MAX 4

static struct {
    struct pool *pool;
    struct pool_status status;
    struct rank_status ranks[RANKS_MAX];
    unsigned rank_count;
    struct cache_status *caches;
    size_t cache_count;
} view;

static struct error error;
static uint64_t whole_since_ns; /* 0 if it was not whole at the last look */
static unsigned resumes[RANKS_MAX];
static bool config_is_stale;
/* After a disk has lied, its rank is whole only once a scrub has gone through. */
static enum {
    SCRUB_DUE,
    SCRUB_BEGUN,
    SCRUB_DONE
} scrubs[RANKS_MAX];

static void look(void)
{
    struct cache_status *caches, *old = view.caches;

    view.pool = storage_pool(world.storage);
    pool_get_status(view.pool, &view.status);
    view.rank_count = pool_rank_count(view.pool);
    for (unsigned i = 0; i < view.rank_count; i++)
        rank_get_status(pool_rank(view.pool, i), &view.ranks[i]);
    view.cache_count = storage_list_caches(world.storage, &caches);
    view.caches = caches;
    free(old);
}

/* Many things can be in the way of a command for disks. One that never works shows as a hang. */
static bool judge(int result)
{
    world.tally->commands++;
    sim_note((uint64_t)result);
    if (result)
        narrate("  refused: %s", error.text);
    return !result;
}

static bool is_lost(const struct member_status *device)
{
    const struct harm *harm = harm_of(device->path);
    return harm && harm_is_lasting(harm);
}

static bool is_broken(const struct member_status *device)
{
    return device->state == MEMBER_FAILED || device->health.fault || is_lost(device);
}

/* It may yet come back. */
static bool is_awaited(const struct member_status *device)
{
    const struct harm *harm = harm_of(device->path);
    return harm && harm->state == HARM_AT_WORK;
}

static void replace_member(const struct rank_status *rank, const struct member_status *member)
{
    const struct harm *harm = harm_of(member->path);
    bool takes_same_path =
        harm && harm->kind == HARM_COMES_BACK_BLANK && harm->state == HARM_OVER && chance(50);
    const char *path = takes_same_path ? member->path : hardware_new_member();

    narrate("rank replace %s %s %s", rank->name, member->path, path);
    if (judge(pool_replace_member(view.pool, rank->name, member->path, path, false, &error)) &&
        takes_same_path)
        harm_make_good(harm);
}

static void resume(const struct rank_status *rank)
{
    struct path_list paths = {0};
    const struct harm *harms;

    for (size_t i = 0, count = harms_list(&harms); i < count; i++)
        if (harms[i].kind == HARM_COMES_BACK_RENAMED && harms[i].state == HARM_OVER)
            path_list_add(&paths, harms[i].disk);
    narrate("rank resume %s", rank->name);
    judge(pool_resume_rank(view.pool, rank->name, &paths, &error));
    path_list_free(&paths);
}

static bool scrub(const struct rank_status *rank)
{
    narrate("rank scrub %s", rank->name);
    return judge(pool_scrub_rank(view.pool, rank->name, &error));
}

static bool is_scrubbed(unsigned number)
{
    const struct rank_status *rank = &view.ranks[number];

    if (!harms_have_been_silent())
        return true;
    if (scrubs[number] == SCRUB_DONE || !harms_are_over() || rank->task != RANK_TASK_NONE)
        return scrubs[number] == SCRUB_DONE;
    if (scrubs[number] == SCRUB_BEGUN || scrub(rank))
        scrubs[number]++;
    return false;
}

/* Each of these returns true if there is nothing to do. */
static bool mend_rank(unsigned number)
{
    const struct rank_status *rank = &view.ranks[number];
    bool is_whole = rank->state == RANK_OK && !rank->gave_up[0];

    for (const struct member_status *member = rank->members;
         member < rank->members + rank->member_count; member++) {
        is_whole &= !is_broken(member) && !member->successor[0];
        if (!is_broken(member) || member->successor[0] || (is_awaited(member) && chance(98)))
            continue;
        world.tally->repairs++;
        if (rank->state == RANK_FAILED || (!is_lost(member) && resumes[number]++ < RESUMES_MAX))
            resume(rank);
        else
            replace_member(rank, member);
        return false;
    }
    if (!is_whole && rank->task == RANK_TASK_NONE && harms_are_over() && chance(20)) {
        resume(rank);
        scrub(rank);
    }
    expect(!rank->scrub_mismatches || world.may_have_mismatches,
           "a scrub of %s found redundancy out of step", rank->name);
    return is_whole && is_scrubbed(number) &&
           (rank->task == RANK_TASK_NONE || rank->task == RANK_TASK_SCRUB);
}

static void replace_journal_device(const char *old_path)
{
    const char *path = hardware_new_ssd();
    narrate("journal replace %s %s", old_path ? old_path : "-", path);
    judge(pool_replace_journal_device(view.pool, old_path, path, false, &error));
}

static bool mend_journal(void)
{
    struct storage_status status;

    storage_get_status(world.storage, &status);
    if (status.journal_failed) {
        expect(is_excused(moment_now()), "the journal has failed");
        if (chance(30))
            life_crash();
        return false;
    }
    for (unsigned i = 0; i < view.status.journal_mirror_count; i++) {
        const struct member_status *mirror = &view.status.journal_mirrors[i];
        const struct harm *harm = harm_of(mirror->path);
        bool has_lied = harm && HARM_BIT(harm->kind) & HARMS_SILENT && harm->state == HARM_OVER;
        if (!is_broken(mirror) && !has_lied)
            continue;
        if (!is_awaited(mirror) || chance(5)) {
            world.tally->repairs++;
            replace_journal_device(mirror->path);
        }
        return false;
    }
    return true;
}

static void change_log(const char *cache)
{
    struct log_config log = hardware_new_log(cache);
    if (chance(15))
        log.devices.count = 0;
    narrate("cache set %s devices=%u", cache, log.devices.count);
    judge(storage_set_cache(world.storage, cache, (struct setting_list){0}, &log, false, &error));
}

static bool mend_logs(void)
{
    for (const struct cache_status *cache = view.caches; cache < view.caches + view.cache_count;
         cache++)
        for (unsigned i = 0; i < cache->log_device_count; i++)
            if (is_broken(&cache->log_devices[i]) || !cache->log_bytes) {
                if (!is_awaited(&cache->log_devices[i]))
                    change_log(cache->name);
                return false;
            }
    return true;
}

static void remove_spare(const char *path)
{
    narrate("spare remove %s", path);
    judge(pool_remove_spare(view.pool, path, &error));
}

static bool mend_spares(void)
{
    for (unsigned i = 0; i < view.status.spare_count; i++)
        if (is_broken(&view.status.spares[i])) {
            remove_spare(view.status.spares[i].path);
            return false;
        }
    return true;
}

/* None of these takes redundancy away, so each may come in the middle of an episode. */
static void do_chore(void)
{
    const struct rank_status *rank = &view.ranks[below(view.rank_count)];
    const struct pool_status *status = &view.status;

    switch (below(10)) {
    case 0:
    case 1:
        scrub(rank);
        break;
    case 2:
    case 3:
        if (rank->state == RANK_OK)
            replace_member(rank, &rank->members[below(rank->member_count)]);
        break;
    case 4:
        if (view.rank_count < RANKS_MAX && chance(40)) {
            struct rank_config config = hardware_new_rank(view.rank_count);
            judge(storage_add_rank(world.storage, &config, false, &error));
        }
        break;
    case 5:
        if (status->spare_count) {
            remove_spare(status->spares[0].path);
        } else {
            const char *path = hardware_new_member();
            narrate("spare add %s", path);
            judge(pool_add_spare(view.pool, path, false, &error));
        }
        break;
    case 6:
        replace_journal_device(
            status->journal_mirror_count < 2 && chance(50)
                ? NULL
                : status->journal_mirrors[below(status->journal_mirror_count)].path);
        break;
    case 7:
        change_log(view.caches[below(view.cache_count)].name);
        break;
    case 8:
        narrate("the calendar jumps");
        sim_shift_calendar((int64_t)any_scale(1ULL << 28) * (chance(50) ? 1 : -1) / 8);
        break;
    default: {
        AUTO_FREE_CONDITIONS struct condition_list ended = {0};
        narrate("acknowledge");
        judge(storage_acknowledge(world.storage, NULL, &ended, &error));
    }
    }
}

static unsigned tolerance_of(const struct rank_status *rank)
{
    return rank->level == RAID_1   ? rank->member_count - 1
           : rank->level == RAID_6 ? 2
                                   : rank->level == RAID_5 || rank->level == RAID_10;
}

static void plan_for_rank(const struct rank_status *rank)
{
    unsigned first = (unsigned)below(rank->member_count), tolerance = tolerance_of(rank);
    /* In a raid10, every second member is of another pair. */
    unsigned stride = rank->level == RAID_10 ? 2 : 1;
    uint64_t count = rank->level == RAID_10 ? between(1, 2) : tolerance ? between(1, tolerance) : 1;

    for (unsigned i = 0; i < count; i++)
        harm_plan(rank->members[(first + i * stride) % rank->member_count].path,
                  tolerance ? HARMS_ALL : HARM_BIT(HARM_IS_SLOW), DATA_OFFSET,
                  hardware_member_bytes() - DATA_OFFSET);
}

static bool is_journal_device(const char *path)
{
    for (unsigned i = 0; i < view.status.journal_mirror_count; i++)
        if (!strcmp(view.status.journal_mirrors[i].path, path))
            return true;
    return false;
}

/* A stride log is only a copy, so anything may happen to any part of it. */
static void plan_for_log(const struct cache_status *cache)
{
    AUTO_FREE struct log_space *space = must_calloc(1, sizeof *space);

    pool_get_log(view.pool, cache->name, space);
    for (unsigned i = 0; i < space->count; i++)
        if (chance(60) && !is_journal_device(space->paths[i]))
            harm_plan(space->paths[i], HARMS_ALL, space->regions[i].offset,
                      space->regions[i].length);
}

static bool plan_outage(void)
{
    const struct rank_status *rank = &view.ranks[below(view.rank_count)];
    bool of_journal = chance(30), is_planned = false;
    unsigned count = of_journal ? view.status.journal_mirror_count : rank->member_count;

    for (unsigned i = 0; i < count; i++)
        if (of_journal || chance(75))
            is_planned |=
                harm_plan((of_journal ? view.status.journal_mirrors : rank->members)[i].path,
                          HARMS_OF_OUTAGES, 0, 0);
    return is_planned;
}

static void plan_episode(void)
{
    const struct pool_status *status = &view.status;

    if (world.habits.has_outages && chance(40)) {
        if (plan_outage()) {
            narrate("an outage is coming");
            world.excused_until = MOMENT_NEVER;
        }
        return;
    }
    for (unsigned i = 0; i < view.rank_count; i++)
        if (chance(70))
            plan_for_rank(&view.ranks[i]);
    for (unsigned i = 0, spared = (unsigned)below(status->journal_mirror_count);
         i < status->journal_mirror_count; i++)
        if (i != spared && chance(40))
            harm_plan(status->journal_mirrors[i].path, HARMS_ALL, DATA_OFFSET,
                      world.config.pool.journal_bytes);
    if (chance(40))
        plan_for_log(&view.caches[below(view.cache_count)]);
}

/* By then the pool has looked at each device, and each command that hung has ended. */
static uint64_t time_to_notice_ns(void)
{
    return (3 * world.config.pool.watch_interval_ms + 1000) * NS_PER_MS;
}

static bool is_named(const struct condition_list *list, const char *path)
{
    for (size_t i = 0; i < list->count; i++)
        if (!strcmp(list->items[i].object, path))
            return true;
    return false;
}

/* An idle HDD is left to sleep, so only what the system knows of is sure to be noticed. */
static void expect_complaints(void)
{
    struct health_limits limits = {.nearly_full_percent = 90};
    uint64_t now_ns = clock_now_ns();
    AUTO_FREE_CONDITIONS struct condition_list list =
        storage_list_conditions(world.storage, limits);

    look();
    for (const struct rank_status *rank = view.ranks; rank < view.ranks + view.rank_count; rank++)
        for (unsigned i = 0; i < rank->member_count; i++) {
            const struct harm *harm = harm_of(rank->members[i].path);
            if (harm && harm->state == HARM_AT_WORK && !is_excused(moment_now()) &&
                (harm->kind == HARM_IS_UNPLUGGED || harm->kind == HARM_SHRINKS) &&
                now_ns > max_u64(harm->began_ns, world.started_ns) + 2 * time_to_notice_ns())
                expect(is_named(&list, harm->disk), "health says nothing of %s", harm->disk);
        }
}

bool technician_is_content(void)
{
    const struct harm *harms;
    return whole_since_ns >= world.started_ns && !harms_list(&harms);
}

static void end_episode(void)
{
    narrate("the pool is whole again");
    /* The labels know where the disks are, but only as long as one that is listed is alive. */
    config_is_stale = !config_is_stale && chance(50);
    if (!config_is_stale)
        hardware_list_anew();
    harms_forget();
    memset(scrubs, 0, sizeof scrubs);
    memset(resumes, 0, sizeof resumes);
    world.excused_until = min_u64(world.excused_until, moment_now());
}

static void make_round(void)
{
    bool is_whole = harms_are_over();
    const struct harm *harms;

    expect_complaints();
    is_whole &= mend_journal();
    is_whole &= mend_spares();
    for (unsigned i = 0; i < view.rank_count; i++)
        is_whole &= mend_rank(i);
    is_whole &= mend_logs();

    if (!is_whole)
        whole_since_ns = 0;
    else if (whole_since_ns < world.started_ns)
        whole_since_ns = clock_now_ns();
    if (is_whole && harms_list(&harms) && clock_now_ns() > whole_since_ns + time_to_notice_ns())
        end_episode();
    if (world.is_calm)
        return;
    if (technician_is_content() && !world.clients_are_done && chance(70)) {
        plan_episode();
    } else if (chance(world.clients_are_done ? 1 : 6)) {
        whole_since_ns = 0;
        do_chore();
    }
}

void *technician_run(void *unused)
{
    (void)unused;
    view.caches = NULL;
    for (size_t i = 0; i < RANKS_MAX; i++)
        scrubs[i] = scrubs[i] == SCRUB_DONE ? SCRUB_DONE : SCRUB_DUE; /* a restart forgets one */
    while (!world.is_ending) {
        make_round();
        thread_sleep(any_scale(500) * NS_PER_MS);
    }
    return NULL;
}
