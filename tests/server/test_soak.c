/*
 * Verified NBD and iSCSI load through snapshots, disk faults and crashes. Two pools take turns: one
 * is crashed again and again, and the other's server lives throughout, so that growth would show.
 * Each event happens once, or again until SOAK_SECONDS have passed.
 */
#include <fcntl.h>
#include <inttypes.h>
#include <signal.h>
#include <string.h>
#include <unistd.h>

#include "base/clock.h"
#include "base/memory.h"
#include "tests/support/far_disk.h"
#include "tests/support/nbd_client.h"
#include "tests/support/testing.h"
#include "tests/support/traffic.h"

#define MEMBER_BYTES (256 * MIB)
#define JOURNAL_BYTES (32 * MIB)
#define LOG_BYTES (32 * MIB)
#define VOLUMES 2
#define REQUESTS_PER_STEP 150
/* With fewer laps, memory is still on its way to its working size. */
#define LAPS_TO_JUDGE_MEMORY 20
#define GROWTH_PERCENT_MAX 5

struct site {
    struct test_server *server;
    struct far_disk far_disk;
    struct traffic *traffics[VOLUMES];
    struct prng prng;
    char *local_member; /* the one that is replaced */
    unsigned replacements;
    bool has_snapshots;
    uint32_t snapshot_checksums[VOLUMES];
};

static const char *const volume_names[VOLUMES] = {"plain", "packed"};

static void open_site(struct site *site, uint64_t seed)
{
    far_disk_create(&site->far_disk, MEMBER_BYTES);
    AUTO_FREE char *folder = folder_make();
    AUTO_FREE char *devices = must_asprintf("%s %s/a %s/b", site->far_disk.uri, folder, folder);
    for (const char *name = "ab"; *name; name++) {
        AUTO_FREE char *path = must_asprintf("%s/%c", folder, *name);
        file_make_image(path, MEMBER_BYTES);
    }
    site->local_member = must_asprintf("%s/a", folder);
    site->server = server_create(&(struct server_options){.raid = "raid5",
                                                          .devices = devices,
                                                          .journal_bytes = JOURNAL_BYTES,
                                                          .log_bytes = LOG_BYTES,
                                                          .iscsi = true});
    server_start(site->server);
    site->prng.state = seed;
    for (unsigned i = 0; i < VOLUMES; i++)
        site->traffics[i] = traffic_create(site->server, volume_names[i], i ? "compress=lz4" : "",
                                           prng_next(&site->prng));
}

static uint64_t close_site(struct site *site)
{
    uint64_t requests = 0;

    server_stop(site->server);
    program_ok("strided check -c '%s'", site->server->config);
    server_destroy(site->server);
    far_disk_destroy(&site->far_disk);
    free(site->local_member);
    for (unsigned i = 0; i < VOLUMES; i++) {
        for (unsigned worker = 0; worker < TRAFFIC_WORKERS; worker++)
            requests += site->traffics[i]->workers[worker].requests;
        free(site->traffics[i]);
    }
    return requests;
}

static void let_run(struct site *site)
{
    for (unsigned i = 0; i < VOLUMES; i++)
        traffic_await(site->traffics[i], 1 + prng_below(&site->prng, REQUESTS_PER_STEP));
}

static void start_load(struct site *site)
{
    for (unsigned i = 0; i < VOLUMES; i++)
        traffic_start(site->traffics[i]);
    let_run(site);
}

static void stop_load(struct site *site)
{
    for (unsigned i = 0; i < VOLUMES; i++)
        traffic_stop(site->traffics[i]);
}

static void audit(struct site *site, bool memory_lost)
{
    for (unsigned i = 0; i < VOLUMES; i++)
        traffic_audit(site->traffics[i], memory_lost);
}

/* The last ones have been through all the other events by now. */
static void renew_snapshots(struct site *site)
{
    for (unsigned i = 0; site->has_snapshots && i < VOLUMES; i++) {
        server_ctl_ok(site->server, "volume clone %s@last copy", volume_names[i]);
        server_ctl_ok(site->server, "volume delete %s@last", volume_names[i]);
        assert_int_equal(traffic_checksum(site->server, "copy"), site->snapshot_checksums[i]);
        server_ctl_ok(site->server, "volume delete copy");
    }
    start_load(site);
    server_ctl_ok(site->server, "volume snapshot %s %s last", volume_names[0], volume_names[1]);
    let_run(site);
    stop_load(site);
    for (unsigned i = 0; i < VOLUMES; i++) {
        AUTO_FREE char *name = must_asprintf("%s@last", volume_names[i]);
        site->snapshot_checksums[i] = traffic_audit_snapshot(site->traffics[i], name);
    }
    site->has_snapshots = true;
    audit(site, false);
}

static void take_member_back(struct site *site)
{
    far_disk_start(&site->far_disk);
    server_ctl_ok(site->server, "rank resume r0");
}

static void await_health(struct site *site)
{
    server_ctl_ok(site->server, "wait");
    assert_lacks(server_ctl_ok(site->server, "rank list"), "degraded");
}

static void lose_member_for_a_while(struct site *site)
{
    start_load(site);
    far_disk_kill(&site->far_disk);
    server_ctl_ok(site->server, "drain");
    let_run(site);
    take_member_back(site);
    await_health(site);
    stop_load(site);
    audit(site, false);
}

static void replace_member(struct site *site)
{
    AUTO_FREE char *old = site->local_member;

    site->local_member = must_asprintf("%s/disk%u", site->server->folder, site->replacements++ % 2);
    file_make_image(site->local_member, MEMBER_BYTES);
    start_load(site);
    server_ctl_ok(site->server, "rank replace r0 '%s' '%s'", old, site->local_member);
    await_health(site);
    assert_int_equal(unlink(old), 0);
    server_ctl_ok(site->server, "rank scrub r0");
    await_health(site);
    stop_load(site);
    audit(site, false);
}

static void rot_stride_log(struct site *site)
{
    int ssd = open(server_path(site->server, "ssd"), O_WRONLY | O_CLOEXEC);

    assert_true(ssd >= 0);
    start_load(site);
    for (unsigned i = 0; i < 100; i++) {
        uint64_t noise = prng_next(&site->prng);
        off_t at = (off_t)(JOURNAL_BYTES + 4 * MIB + noise % (LOG_BYTES - 4 * MIB));
        _Alignas(SEGMENT_BYTES) uint8_t block[SEGMENT_BYTES];
        memset(block, (int)noise, sizeof block);
        assert_int_equal(pwrite(ssd, block, sizeof block, at - at % SEGMENT_BYTES), sizeof block);
    }
    assert_int_equal(fsync(ssd), 0);
    close(ssd);
    let_run(site);
    stop_load(site);
    audit(site, false);
}

static void crash(struct site *site, bool memory_lost, bool member_lost)
{
    start_load(site);
    for (unsigned i = 0; i < VOLUMES; i++)
        site->traffics[i]->may_fail = true;
    (memory_lost ? server_lose_memory : server_kill)(site->server);
    stop_load(site);
    if (member_lost)
        far_disk_kill(&site->far_disk);
    server_start(site->server);
    audit(site, memory_lost);
    if (member_lost)
        take_member_back(site);
    await_health(site);
}

static void live_through_faults(struct site *site)
{
    renew_snapshots(site);
    lose_member_for_a_while(site);
    replace_member(site);
    rot_stride_log(site);
}

static void live_through_crashes(struct site *site)
{
    renew_snapshots(site);
    crash(site, false, false);
    crash(site, true, false);
    crash(site, prng_below(&site->prng, 2), true);
}

static uint64_t mean_of(const uint64_t *values, size_t first, size_t end)
{
    uint64_t sum = 0;
    for (size_t i = first; i < end; i++)
        sum += values[i];
    return sum / max_u64(end - first, 1);
}

static void no_byte_is_wrong_and_nothing_grows(void **state)
{
    const char *seconds = getenv("SOAK_SECONDS");
    uint64_t end_ns = clock_now_ns() + (seconds ? strtoull(seconds, NULL, 10) : 0) * NS_PER_S;
    struct site steady = {0}, crashing = {0};
    AUTO_FREE uint64_t *residents_kib = NULL;
    size_t laps = 0;
    (void)state;

    open_site(&steady, 2 * test_seed());
    open_site(&crashing, 2 * test_seed() + 1);
    unsigned descriptors = server_descriptors(steady.server);
    do {
        live_through_faults(&steady);
        live_through_crashes(&crashing);
        await_that(server_descriptors(steady.server) <= descriptors);
        residents_kib = must_realloc(residents_kib, laps + 1, sizeof *residents_kib);
        residents_kib[laps++] = server_memory_bytes(steady.server, "VmRSS:") / KIB;
        print_message("lap %zu: %" PRIu64 " KiB resident, %u descriptors\n", laps,
                      residents_kib[laps - 1], server_descriptors(steady.server));
    } while (clock_now_ns() < end_ns);

    uint64_t requests = close_site(&steady) + close_site(&crashing);
    print_message("%" PRIu64 " requests, %zu disk faults and %zu crashes; no wrong byte\n",
                  requests, 4 * laps, 3 * laps);
    if (laps < LAPS_TO_JUDGE_MEMORY)
        return;
    uint64_t early_kib = mean_of(residents_kib, laps / 4, laps / 2);
    uint64_t late_kib = mean_of(residents_kib, laps - laps / 4, laps);
    print_message("mean resident: %" PRIu64 " KiB in the second quarter, %" PRIu64 " in the last\n",
                  early_kib, late_kib);
    assert_true(late_kib * 100 <= early_kib * (100 + GROWTH_PERCENT_MAX));
}

int main(void)
{
    const struct CMUnitTest tests[] = {cmocka_unit_test(no_byte_is_wrong_and_nothing_grows)};
    if (signal(SIGPIPE, SIG_IGN) == SIG_ERR)
        return 1;
    return cmocka_run_group_tests(tests, NULL, NULL);
}
