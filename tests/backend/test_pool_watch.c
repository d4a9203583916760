/* Devices that go, change, hang, return or come late. */
#include <string.h>
#include <sys/stat.h>
#include <unistd.h>

#include "backend/device/internal.h"
#include "base/clock.h"
#include "base/log.h"
#include "base/memory.h"
#include "tests/support/pool_fixture.h"
#include "tests/support/program.h"

#define await(condition)                                                                           \
    for (uint64_t deadline_ns = clock_now_ns() + 60 * NS_PER_S; !(condition);                      \
         thread_sleep(NS_PER_MS))                                                                  \
    assert_true(clock_now_ns() < deadline_ns)

static struct member_status member(struct pool_bench *bench, unsigned number)
{
    AUTO_FREE struct rank_status *status = must_calloc(1, sizeof *status);
    rank_get_status(pool_rank(bench->pool, 0), status);
    return status->members[number];
}

static struct pool_status status_of(struct pool_bench *bench)
{
    struct pool_status status;
    pool_get_status(bench->pool, &status);
    return status;
}

static void launch(struct pool_bench *bench)
{
    pool_bench_format(bench);
    pool_bench_start(bench);
    assert_done(bench, pool_bench_write(bench, 7));
}

static struct pool_bench *create_on_files(const char *journal, enum raid_level level,
                                          const char *members)
{
    struct pool_bench *bench = pool_bench_create(1, journal, level, members);
    AUTO_FREE char *folder = folder_make_in_ram();
    assert_int_equal(chdir(folder), 0);
    static const char *const names[] = {"j0", "j1", "s0", "d0", "d1", "d2"};
    for (size_t i = 0; i < ARRAY_LENGTH(names); i++)
        file_make_image(names[i], BENCH_HDD_BYTES);
    bench->config.source = device_source_system();
    return bench;
}

static void a_member_that_has_shrunk_is_dropped_and_not_grown_again(void **state)
{
    (void)state;
    for (unsigned cut = 0; cut < 2; cut++) {
        const char *path = cut ? "d1" : "d0";
        struct pool_bench *bench = create_on_files("j0", RAID_1, "d0 d1");
        struct stat status;
        launch(bench);
        assert_int_equal(truncate(path, 2 * MIB), 0);
        assert_int_equal(pool_bench_read(bench), 7);
        assert_done(bench, pool_bench_write(bench, 8));
        assert_string_equal(pool_bench_members(bench), cut ? "ox" : "xo");
        assert_int_equal(member(bench, cut).health.fault, DEVICE_SHRUNK);
        assert_int_equal(pool_bench_read(bench), 8);
        assert_int_equal(stat(path, &status), 0);
        assert_int_equal(status.st_size, 2 * MIB);
        assert_refused(bench, pool_resume_rank(bench->pool, "r0", NULL, &bench->error),
                       "too small");
        pool_bench_destroy(bench);
    }
}

static void idle_devices_of_every_role_are_missed(void **state)
{
    struct pool_bench *bench = create_on_files("j0 j1", RAID_1, "d0 d1");
    (void)state;
    pool_bench_list(&bench->config.spares, "d2");
    pool_bench_list(&bench->logs[0].devices, "s0");
    bench->config.watch_interval_ms = 2;
    launch(bench);

    assert_int_equal(unlink("d2"), 0);
    await(bench->events[POOL_EVENT_DEVICE_FAILED] == 1);
    assert_int_equal(status_of(bench).spares[0].state, MEMBER_FAILED);
    assert_int_equal(status_of(bench).spares[0].health.fault, DEVICE_UNPLUGGED);
    assert_int_equal(truncate("s0", MIB), 0);
    await(bench->events[POOL_EVENT_DEVICE_FAILED] == 2);
    assert_int_equal(truncate("j0", 17 * MIB), 0);
    await(strcmp(pool_bench_mirrors(bench), "xo") == 0);
    assert_int_equal(unlink("d1"), 0);
    await(strcmp(pool_bench_members(bench), "ox") == 0);

    assert_done(bench, pool_bench_write(bench, 8));
    assert_done(bench, pool_bench_write_journal(bench, 9));
    assert_int_equal(pool_bench_read(bench), 8);
    pool_bench_destroy(bench);
}

/* Each read of the journal's label stands for five rounds. */
static void await_rounds(struct pool_bench *bench, unsigned rounds)
{
    uint64_t reads = sim_disk_counters(bench->disks, "j0").reads + rounds / 5 + 1;
    await(sim_disk_counters(bench->disks, "j0").reads >= reads);
}

static void only_disks_that_are_awake_are_read(void **state)
{
    struct pool_bench *bench = pool_bench_create(1, "j0 j1", RAID_1, "d0 d1");
    (void)state;
    pool_bench_list(&bench->config.spares, "d2");
    bench->config.watch_interval_ms = 1;
    launch(bench);
    await_rounds(bench, 10);
    sim_disks_reset_counters(bench->disks);
    await_rounds(bench, 130);
    for (char name[] = "d0"; name[1] <= '2'; name[1]++) {
        struct sim_counters counters = sim_disk_counters(bench->disks, name);
        assert_int_equal(counters.reads + counters.writes + counters.flushes, 0);
    }

    sim_disk_fail(bench->disks, "j1");
    await(strcmp(pool_bench_mirrors(bench), "ox") == 0);
    sim_disk_wipe(bench->disks, "d1");
    await(pool_bench_write(bench, 8) == 0 && bench->events[POOL_EVENT_DEVICE_FAILED] == 2);
    pool_bench_destroy(bench);
}

static void a_disk_that_was_wiped_gets_no_new_label(void **state)
{
    struct pool_bench *bench = pool_bench_create(1, "j0", RAID_1, "d0 d1");
    (void)state;
    launch(bench);
    sim_disk_wipe(bench->disks, "d0");
    pool_bench_stop(bench, true);
    pool_bench_start(bench);
    assert_string_equal(pool_bench_members(bench), "xo");
    assert_int_equal(pool_bench_read(bench), 7);
    pool_bench_destroy(bench);
}

static void the_last_copy_outlasts_a_spell_of_errors(void **state)
{
    struct pool_bench *bench = pool_bench_create(1, "j0", RAID_JBOD, "d0");
    (void)state;
    bench->config.watch_interval_ms = 1;
    launch(bench);
    sim_disk_fail(bench->disks, "j0");
    await(status_of(bench).journal_mirrors[0].health.fault == DEVICE_UNREADABLE);
    sim_disk_heal(bench->disks, "j0");
    await(status_of(bench).journal_mirrors[0].health.fault == DEVICE_SOUND);
    assert_done(bench, pool_bench_write_journal(bench, 1));
    pool_bench_destroy(bench);
}

static void a_scrub_first_looks_at_every_label(void **state)
{
    struct pool_bench *bench = pool_bench_create(1, "j0", RAID_1, "d0 d1 d2");
    (void)state;
    pool_bench_list(&bench->config.spares, "d3");
    launch(bench);
    sim_disk_fail(bench->disks, "d3");
    sim_disk_add_bad_sectors(bench->disks, "d1", 0, SEGMENT_BYTES);
    assert_done(bench, pool_scrub_rank(bench->pool, "r0", &bench->error));
    assert_int_equal(status_of(bench).spares[0].state, MEMBER_FAILED);
    pool_bench_wait(bench);
    assert_string_equal(pool_bench_members(bench), "ooo");

    struct sim_image *other = sim_disk_save(bench->disks, "d2");
    sim_disk_restore(bench->disks, "d0", other);
    sim_image_free(other);
    assert_done(bench, pool_scrub_rank(bench->pool, "r0", &bench->error));
    assert_string_equal(pool_bench_members(bench), "xoo");
    assert_int_equal(member(bench, 0).health.fault, DEVICE_CHANGED);
    pool_bench_wait(bench);
    assert_int_equal(pool_bench_read(bench), 7);
    pool_bench_destroy(bench);
}

struct errand {
    struct pool_bench *bench;
    int result;
};

static void *write_rank(void *argument)
{
    struct errand *errand = argument;
    errand->result = pool_bench_write(errand->bench, 8);
    return NULL;
}

static void *write_journal(void *argument)
{
    struct errand *errand = argument;
    errand->result = pool_bench_write_journal(errand->bench, 9);
    return NULL;
}

static bool one_of_two_is_waited_for(struct member_status a, struct member_status b)
{
    return (a.health.hung && a.health.waiting_ms > 1500 && b.state == MEMBER_FAILED) ||
           (b.health.hung && b.health.waiting_ms > 1500 && a.state == MEMBER_FAILED);
}

static void of_copies_that_pause_together_the_last_is_waited_for(void **state)
{
    struct pool_bench *bench = pool_bench_create(1, "j0", RAID_1, "d0 d1");
    struct errand errand = {bench, 1};
    (void)state;
    bench->config.device_timeout_ms = 1000;
    launch(bench);
    sim_disk_stall(bench->disks, "d0");
    sim_disk_stall(bench->disks, "d1");
    struct thread writer = thread_start("rank", write_rank, &errand);
    await(one_of_two_is_waited_for(member(bench, 0), member(bench, 1)));
    sim_disk_heal(bench->disks, "d0");
    sim_disk_heal(bench->disks, "d1");
    thread_join(writer);
    assert_int_equal(errand.result, 0);
    assert_int_equal(pool_bench_read(bench), 8);

    /* The journal's only mirror is written on the caller's thread. */
    sim_disk_stall(bench->disks, "j0");
    writer = thread_start("journal", write_journal, &errand);
    await(status_of(bench).journal_mirrors[0].health.hung);
    sim_disk_heal(bench->disks, "j0");
    thread_join(writer);
    assert_int_equal(errand.result, 0);
    assert_false(status_of(bench).journal_mirrors[0].health.hung);
    pool_bench_destroy(bench);
}

static int resume_from(struct pool_bench *bench, const char *path)
{
    struct path_list paths = {(char *[]){(char *)path}, 1};
    return pool_resume_rank(bench->pool, "r0", &paths, &bench->error);
}

static void a_disk_is_taken_back_under_its_old_name_or_a_new_one(void **state)
{
    struct pool_bench *bench = create_on_files("j0", RAID_JBOD, "d0");
    (void)state;
    launch(bench);
    program_ok("cp d0 back");
    assert_int_equal(rename("back", "d0"), 0);
    assert_done(bench, pool_resume_rank(bench->pool, "r0", NULL, &bench->error));
    assert_done(bench, pool_bench_write(bench, 8));

    program_ok("cp d0 new");
    assert_int_equal(unlink("d0"), 0);
    assert_refused(bench, pool_resume_rank(bench->pool, "r0", NULL, &bench->error), "r0 DEVICE");
    assert_refused(bench, resume_from(bench, "d1"), "d1 does not carry the label");
    assert_refused(bench, resume_from(bench, "j0"), "j0 does not carry the label");
    assert_refused(bench, resume_from(bench, "absent"), "absent does not exist");
    assert_done(bench, resume_from(bench, "new"));
    assert_int_equal(pool_bench_read(bench), 8);

    pool_bench_stop(bench, true);
    pool_bench_start(bench);
    assert_string_equal(member(bench, 0).path, "new");
    pool_bench_destroy(bench);
}

/* Stands before the simulated disks. Those whose names begin with `odd` are late, or zoned. */
struct odd_source {
    struct device_source source, *real;
    const char *odd;
    _Atomic int refusals_left;
    bool zoned;
};

static int open_oddly(struct device_source *source, const char *path, bool read_only,
                      struct device **device, struct error *error)
{
    struct odd_source *odd = container_of(source, struct odd_source, source);
    bool is_odd = strncmp(path, odd->odd, strlen(odd->odd)) == 0;
    if (is_odd && odd->refusals_left-- > 0)
        return error_set(error, ENOENT, "%s does not exist", path);
    int code = odd->real->open(odd->real, path, read_only, device, error);
    if (!code)
        (*device)->traits.is_zoned = is_odd && odd->zoned;
    return code;
}

static void a_start_waits_for_late_disks_but_not_for_ever(void **state)
{
    static const char *const late[] = {"d1", "j1", "d2", ""};
    struct pool_bench *bench = pool_bench_create(1, "j0 j1", RAID_1, "d0 d1");
    struct odd_source odd = {.source.open = open_oddly, .real = bench->config.source};
    (void)state;
    pool_bench_list(&bench->config.spares, "d2");
    launch(bench);
    bench->config.source = &odd.source;
    bench->config.device_wait_ms = 3600000;
    for (size_t i = 0; i < ARRAY_LENGTH(late); i++) {
        pool_bench_stop(bench, false);
        odd.odd = late[i];
        odd.refusals_left = late[i][0] ? 2 : 10;
        pool_bench_start(bench);
        pool_bench_wait(bench);
        assert_string_equal(member(bench, 1).path, "d1");
        assert_string_equal(pool_bench_members(bench), "oo");
        assert_string_equal(pool_bench_mirrors(bench), "oo");
        assert_int_equal(status_of(bench).spares[0].state, MEMBER_OK);
    }

    pool_bench_stop(bench, false);
    sim_disk_unplug(bench->disks, "d1");
    sim_disk_unplug(bench->disks, "j1");
    bench->config.device_wait_ms = 150;
    pool_bench_start(bench);
    pool_bench_wait(bench);
    assert_string_equal(member(bench, 1).path, "d2");

    /* Both are still listed, but the pool has gone on without them. */
    pool_bench_stop(bench, false);
    bench->config.device_wait_ms = 3600000;
    pool_bench_start(bench);
    pool_bench_destroy(bench);
}

static void a_zoned_disk_is_refused_in_every_role(void **state)
{
    struct pool_bench *bench = pool_bench_create(1, "j0", RAID_1, "d0 s0");
    struct odd_source odd = {
        .source.open = open_oddly, .real = bench->config.source, .odd = "s0", .zoned = true};
    struct error *error = &bench->error;
    (void)state;
    bench->config.source = &odd.source;
    assert_refused(bench, pool_format(&bench->config, true, error), "zoned");
    pool_bench_list(&bench->ranks[0].devices, "d0 d1");
    launch(bench);

    pool_bench_list(&bench->ranks[1].devices, "d2 s0");
    pool_bench_list(&bench->logs[0].devices, "s0");
    assert_refused(bench, pool_add_rank(bench->pool, &bench->ranks[1], true, error), "zoned");
    assert_refused(bench, pool_set_log(bench->pool, &bench->logs[0], true, error), "zoned");
    assert_refused(bench, pool_add_spare(bench->pool, "s0", true, error), "zoned");
    assert_refused(bench, pool_replace_member(bench->pool, "r0", "d1", "s0", true, error), "zoned");
    assert_refused(bench, pool_replace_journal_device(bench->pool, NULL, "s0", true, error),
                   "zoned");
    assert_int_equal(sim_disk_counters(bench->disks, "s0").writes, 0);
    pool_bench_destroy(bench);
}

int main(void)
{
    log_set_level(LOG_LEVEL_ERROR);
    const struct CMUnitTest tests[] = {
        cmocka_unit_test(a_member_that_has_shrunk_is_dropped_and_not_grown_again),
        cmocka_unit_test(idle_devices_of_every_role_are_missed),
        cmocka_unit_test(only_disks_that_are_awake_are_read),
        cmocka_unit_test(a_disk_that_was_wiped_gets_no_new_label),
        cmocka_unit_test(the_last_copy_outlasts_a_spell_of_errors),
        cmocka_unit_test(a_scrub_first_looks_at_every_label),
        cmocka_unit_test(of_copies_that_pause_together_the_last_is_waited_for),
        cmocka_unit_test(a_disk_is_taken_back_under_its_old_name_or_a_new_one),
        cmocka_unit_test(a_start_waits_for_late_disks_but_not_for_ever),
        cmocka_unit_test(a_zoned_disk_is_refused_in_every_role),
    };
    return cmocka_run_group_tests(tests, NULL, NULL);
}
