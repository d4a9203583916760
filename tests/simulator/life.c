/* The lives of the server, and what happens between them. */
#include <dirent.h>
#include <inttypes.h>
#include <string.h>
#include <unistd.h>

#include "base/memory.h"
#include "cache/admin/conditions.h"
#include "cache/internal.h"
#include "sim/scheduler.h"
#include "tests/simulator/actors.h"
#include "tests/simulator/harm.h"
#include "tests/simulator/inventory.h"
#include "tests/simulator/ruin.h"
#include "tests/simulator/transfer.h"

#define CLIENTS_MAX 4
#define LIFE_NS_MAX (900 * NS_PER_S) /* far longer than any harm lasts */

static struct {
    bool ends_in_power_cut; /* if it crashes */
    bool has_started, has_stopped, moves, loses_journal;
} life;

static bool power_was_cut;    /* and no client has written since */
static bool journal_was_lost; /* and no audit has seen what is left */
static struct error error;

void life_crash(void)
{
    sim_process_die();
}

static void *watch_for_hang(void *unused)
{
    (void)unused;
    thread_sleep(LIFE_NS_MAX);
    sim_describe_threads();
    broken("the server hangs");
}

static void *crash_later(void *unused)
{
    (void)unused;
    thread_sleep(any_scale(3000) * NS_PER_MS + below(NS_PER_MS));
    life_crash();
}

/* Somewhere in what comes next, which takes about that many steps and writes. */
static void arm_crash(uint64_t steps, uint64_t writes)
{
    void (*crash_at_write)(struct sim_disks *, uint64_t) =
        life.ends_in_power_cut ? sim_disks_cut_power_at : sim_disks_kill_at;
    uint64_t kind = below(10);

    if (kind < 3) {
        sim_process_kill_at(chance(50) ? between(1, steps) : any_scale(steps));
    } else if (kind < 5) {
        crash_at_write(world.disks, between(1, writes));
    } else if (kind < 9) {
        /* Most writes are the journal's, but most can go wrong in a destage. */
        sim_disks_aim_at_hdds(world.disks);
        crash_at_write(world.disks, between(1, min_u64(writes, 60)));
    } else {
        thread_detach(thread_start("crash", crash_later, NULL));
    }
}

static void ignore_line(void *context, const char *line)
{
    (void)context, (void)line;
}

static void check_stopped_pool(void)
{
    uint64_t began = moment_now(), writes = sim_disk_counters(world.disks, NULL).writes;
    expect(!storage_check(&world.config, ignore_line, NULL, &error) || is_excused(began),
           "the check fails: %s", error.text);
    expect(sim_disk_counters(world.disks, NULL).writes == writes, "the check wrote to a disk");
}

static void start(void)
{
    thread_detach(thread_start("patience", watch_for_hang, NULL));
    thread_detach(thread_start("harms", harms_run, NULL));
    if (chance(10) && harms_are_over() && !journal_was_lost)
        check_stopped_pool();
    if (!world.is_calm && chance(20))
        arm_crash(3000, 24);

    uint64_t began = moment_now();
    bool may_fail = !harms_are_over();
    if (storage_open(&world.config, journal_was_lost ? POOL_OPEN_ACCEPT_JOURNAL_LOSS : 0,
                     &world.storage, &error)) {
        expect(may_fail && is_excused(began), "the pool does not start: %s", error.text);
        narrate("the pool does not start: %s", error.text);
        harms_end_now();
        life_crash();
    }
    life.has_started = true;
    world.started_ns = clock_now_ns();
    narrate("it has started");
    inventory_recover();
    for (size_t i = 0; journal_was_lost && i < inventory_now()->count; i++)
        subject_audit(&inventory_now()->subjects[i], true);
    journal_was_lost = false;
}

static void audit(unsigned percent)
{
    for (size_t i = 0; i < inventory_now()->count; i++)
        if (chance(percent))
            subject_audit(&inventory_now()->subjects[i], power_was_cut);
}

static void stop(void)
{
    uint64_t began = moment_now();

    narrate("stop");
    if (storage_close(world.storage, &error)) {
        expect(is_excused(began), "the stop failed: %s", error.text);
        life_crash();
    }
    life.has_stopped = true;
}

static bool drain(void)
{
    struct storage_status status;
    uint64_t began = moment_now();

    narrate("drain");
    if (storage_drain(world.storage, &error)) {
        expect(is_excused(began), "the drain failed: %s", error.text);
        return false;
    }
    storage_get_status(world.storage, &status);
    return status.drained;
}

static void serve(bool with_commands)
{
    struct thread users[CLIENTS_MAX + 1];
    unsigned count = 0;

    while (with_commands && !inventory_pick(false) && inventory_now()->count < SUBJECTS_MAX &&
           chance(95))
        administrator_create_volume();
    power_was_cut = false;
    while (count < world.habits.client_count)
        users[count++] = thread_start("client", client_run, NULL);
    if (with_commands)
        users[count++] = thread_start("administrator", administrator_run, NULL);
    while (count)
        thread_join(users[--count]);
    world.clients_are_done = true;
}

static void live(void *unused)
{
    (void)unused;
    start();
    struct thread technician = thread_start("technician", technician_run, NULL);
    struct thread watcher = thread_start("watcher", watcher_run, NULL);
    audit(ONE_OF(unsigned, 0, 0, 30, 100));
    if (chance(60))
        arm_crash(100ULL * world.habits.requests_per_life * world.habits.client_count,
                  (uint64_t)world.habits.requests_per_life * world.habits.client_count);
    serve(true);

    thread_sleep(ONE_OF(uint64_t, 0, 0, 100, 3000, 10000) * NS_PER_MS);
    for (uint64_t patience = chance(50) ? 200 : 0; patience && !technician_is_content(); patience--)
        thread_sleep(100 * NS_PER_MS);
    if (chance(25))
        life_crash();
    if (chance(30)) {
        arm_crash(3000, 40);
        drain();
        life_crash();
    }
    world.is_ending = true;
    thread_join(technician);
    thread_join(watcher);
    if (chance(40))
        arm_crash(3000, 40);
    if (chance(40) && drain() && technician_is_content() && chance(50)) {
        hardware_list_anew();
        life.moves = true;
    }
    stop();
}

static void await_background_work(void)
{
    AUTO_FREE struct pool_status *status = must_calloc(1, sizeof *status);
    for (pool_get_status(storage_pool(world.storage), status); status->busy;
         pool_get_status(storage_pool(world.storage), status))
        thread_sleep(200 * NS_PER_MS);
}

static void expect_sound_redundancy(void)
{
    AUTO_FREE struct rank_status *rank = must_calloc(1, sizeof *rank);
    struct pool *pool = storage_pool(world.storage);

    for (unsigned i = 0; i < pool_rank_count(pool); i++) {
        await_background_work();
        (void)pool_scrub_rank(pool, rank_name(pool_rank(pool, i)), &error);
        await_background_work();
        rank_get_status(pool_rank(pool, i), rank);
        expect(rank->state == RANK_OK && !rank->scrub_mismatches && !rank->scrub_unreadable_bytes,
               "the last scrub of %s finds fault", rank->name);
    }
    AUTO_FREE struct damaged_place *places = NULL;
    expect(!sums_list_damage(world.storage->sums, &places), "damage is listed at %" PRIu64,
           places->offset);
}

static void await_empty_pool(void)
{
    struct storage_status status;
    for (storage_get_status(world.storage, &status); status.used_bytes || status.modified_bytes;
         storage_get_status(world.storage, &status))
        thread_sleep(200 * NS_PER_MS);
}

/* Not merely unused: all of it can be had again. */
static void take_all_space(void)
{
    struct storage_status status;
    struct volume *volume;

    storage_get_status(world.storage, &status);
    struct volume_request request = {
        .operation = VOLUME_ZERO, .flags = VOLUME_KEEP_SPACE, .length = status.size_bytes};
    expect(!storage_create_volume(world.storage, "all", status.size_bytes, (struct setting_list){0},
                                  &error) &&
               !volume_open(world.storage, "all", &volume),
           "an empty pool takes no volume: %s", error.text);
    expect(!transfer_perform(volume, &request), "an empty pool has no room");
    volume_close(volume);
}

static void start_and_mend(void)
{
    world.is_calm = true;
    harms_end_now();
    start();
    struct thread technician = thread_start("technician", technician_run, NULL);
    while (!technician_is_content())
        thread_sleep(200 * NS_PER_MS);
    world.is_ending = true;
    thread_join(technician);
}

/* Recent writes may go, but no volume may show another's data, or an error. */
static void live_and_lose_journal(void *unused)
{
    (void)unused;
    start_and_mend();
    audit(100);
    expect(drain(), "the pool is not drained");
    hardware_list_anew();
    life.ends_in_power_cut = life.loses_journal = true;
    arm_crash(100ULL * world.habits.requests_per_life, world.habits.requests_per_life);
    serve(false);
    if (chance(50))
        drain();
}

static void go_cold(void)
{
    expect(drain(), "the pool is not drained");
    for (size_t i = 0; i < ARRAY_LENGTH(configured_caches); i++)
        expect(!storage_drop_cache(world.storage, configured_caches[i], &error), "%s", error.text);
    (void)storage_drop_cache(world.storage, "extra", &error);
}

/* Once the faults have ended, all must come right: the data, the redundancy and the space. */
static void live_last(void *unused)
{
    (void)unused;
    start_and_mend();

    audit(100);
    go_cold();
    audit(100);
    expect_sound_redundancy();
    bool is_ruined = chance(50);
    if (is_ruined) {
        go_cold();
        ruin_and_read();
    }
    administrator_delete_all();
    drain();
    await_empty_pool();
    take_all_space();
    stop();
    if (!is_ruined)
        check_stopped_pool();
}

static void empty_runtime_folder(void)
{
    DIR *folder = opendir(world.config.runtime_dir);
    expect(folder, "cannot open the runtime folder: %s", strerror(errno));
    for (const struct dirent *entry; (entry = readdir(folder));)
        if (entry->d_type != DT_DIR)
            expect(!unlinkat(dirfd(folder), entry->d_name, 0), "cannot remove %s: %s",
                   entry->d_name, strerror(errno));
    closedir(folder);
}

static void count_end(bool was_in_command)
{
    struct tally *tally = world.tally;

    narrate("%s%s", life.has_stopped ? "it has stopped" : "CRASH",
            life.ends_in_power_cut ? ", and the power is gone" : "");
    (*(life.has_stopped         ? &tally->stops
       : life.ends_in_power_cut ? &tally->power_cuts
                                : &tally->kills))++;
    tally->crashes_in_recovery += !life.has_started;
    tally->crashes_in_commands += was_in_command;
}

static void cut_off_disks(void)
{
    (life.ends_in_power_cut ? sim_disks_cut_power : sim_disks_kill)(world.disks);
}

static void run_life(void (*run)(void *))
{
    memset(&life, 0, sizeof life);
    life.ends_in_power_cut = chance(60);
    world.storage = NULL;
    world.clients_are_done = world.is_ending = world.is_calm = false;
    hardware_load_config();
    sim_process_run(run, NULL);

    count_end(inventory_lose_process());
    clients_lose_process();
    images_lose_process();
    if (life.has_stopped)
        images_flush();
    if (life.ends_in_power_cut) {
        images_lose_power();
        empty_runtime_folder();
        harms_meet_power_cut();
        power_was_cut = true;
    }
    if (life.has_stopped && life.moves) {
        narrate("the ranks move to another machine");
        empty_runtime_folder();
        hardware_leave_ssds_behind();
        world.tally->moves++;
    }
    if (life.loses_journal) {
        narrate("the SSDs are lost");
        hardware_leave_ssds_behind();
        images_lose_journal();
        journal_was_lost = world.may_have_mismatches = true;
        world.tally->lost_journals++;
    }
    thread_sleep(any_scale(2000) * NS_PER_MS);
    sim_disks_power_on(world.disks);
}

static struct habits draw_habits(void)
{
    return (struct habits){
        .client_count = (unsigned)between(1, CLIENTS_MAX),
        .queue_depth = ONE_OF(unsigned, 1, 4, 8, 32),
        .requests_per_life = ONE_OF(unsigned, 30, 100, 100, 300),
        .write_percent = ONE_OF(unsigned, 20, 50, 50, 90),
        .flush_percent = ONE_OF(unsigned, 0, 2, 10, 30),
        .cancel_percent = ONE_OF(unsigned, 0, 10, 50),
        .think_ns = ONE_OF(uint64_t, 0, NS_PER_MS, 50 * NS_PER_MS, 500 * NS_PER_MS),
        .commands_per_life = ONE_OF(unsigned, 1, 6, 6, 20),
        .harm_kinds =
            chance(15) ? 0 : (unsigned)(below(HARMS_ALL + 1) | HARM_BIT(below(HARM_KIND_COUNT))),
        .has_outages = chance(30),
        .is_tight = chance(15),
    };
}

void world_run(uint64_t seed, const char *runtime_dir, struct tally *tally)
{
    world = (struct world){.prng = {hash_u64(seed)}, .tally = tally};
    struct sim_options options = {.seed = seed};
    options.cpu_count = ONE_OF(unsigned, 1, 2, 4);
    options.step_ns = ONE_OF(unsigned, 100, 1000, 5000);
    options.switches_per_1000 = ONE_OF(unsigned, 5, 50, 300);
    options.pauses_per_100000 = ONE_OF(unsigned, 0, 10, 100);
    sim_begin(&options);
    sim_process_on_end(cut_off_disks);

    world.disks = sim_disks_create(prng_next(&world.prng));
    world.habits = draw_habits();
    regions_draw();
    hardware_draw(runtime_dir);
    expect(!storage_format(&world.config, true, &error), "cannot format: %s", error.text);

    for (uint64_t lives = between(10, 40); lives; lives--)
        run_life(chance(3) ? live_and_lose_journal : live);
    do
        run_life(live_last);
    while (!life.has_stopped);
    tally->digest = sim_digest();
}
