#include "tests/support/rank_bench.h"

#include <stdio.h>
#include <string.h>
#include <unistd.h>

#include "backend/pool/journal_mirrors.h"
#include "base/clock.h"
#include "base/log.h"
#include "base/memory.h"
#include "base/random.h"

const char *const bench_mirror_names[BENCH_MIRRORS] = {"log0", "log1"};

struct rank_bench *bench_create(struct bench_shape shape, uint64_t seed)
{
    struct rank_bench *bench = must_calloc(1, sizeof *bench);
    shape.ranks = shape.ranks ? shape.ranks : 1;
    bench->shape = shape;
    bench->disks = sim_disks_create(seed);
    bench->identity = hash_u64(seed + 1);
    mutex_init(&bench->lock);
    uint64_t lengths[RAID_MEMBERS_MAX];
    for (unsigned i = 0; i < RAID_MEMBERS_MAX; i++)
        lengths[i] = shape.rows * STRIP_BYTES;
    layout_init(&bench->layout, shape.level, shape.members, lengths);
    for (unsigned i = 0; i < BENCH_MIRRORS; i++)
        sim_disk_add(bench->disks, bench_mirror_names[i], JOURNAL_BYTES_MIN, SIM_DISK_SSD);
    for (unsigned number = 0; number < shape.ranks; number++) {
        for (unsigned i = 0; i < shape.members; i++) {
            char *name = bench->ranks[number].names[i];
            snprintf(name, sizeof bench->ranks[number].names[i], "r%hhud%hhu", (uint8_t)number,
                     (uint8_t)i);
            sim_disk_add(bench->disks, name, BENCH_DATA_OFFSET + lengths[i],
                         shape.flags | SIM_DISK_USED);
        }
    }
    snprintf(bench->ranks[0].successor_name, sizeof bench->ranks[0].successor_name, "successor");
    sim_disk_add(bench->disks, "successor", BENCH_DATA_OFFSET + lengths[0],
                 shape.flags | SIM_DISK_USED);
    return bench;
}

void bench_destroy(struct rank_bench *bench)
{
    bench_close(bench);
    sum_keeper_destroy(bench->keeper);
    sim_disks_destroy(bench->disks);
    mutex_destroy(&bench->lock);
    free(bench);
}

static struct device *open_disk(struct rank_bench *bench, const char *name)
{
    struct device_source *source = sim_disks_source(bench->disks);
    struct device *device;
    struct error error;
    return source->open(source, name, bench->read_only, &device, &error) ? NULL : device;
}

static void close_disk(struct device **device)
{
    if (*device)
        device_close(*device);
    *device = NULL;
}

static struct device_region open_member(struct rank_bench *bench, unsigned number, unsigned member)
{
    struct bench_rank *rank = &bench->ranks[number];
    rank->devices[member] = open_disk(bench, rank->names[member]);
    return (struct device_region){rank->devices[member], BENCH_DATA_OFFSET,
                                  bench->shape.rows * STRIP_BYTES};
}

static int write_labels(void *context)
{
    struct rank_bench *bench = context;
    return bench->labels_fail || !sim_disks_have_power(bench->disks) ? -EIO : 0;
}

static void seat_successor(struct bench_rank *rank, unsigned member)
{
    char old_name[sizeof rank->successor_name];
    memcpy(old_name, rank->names[member], sizeof old_name);
    memcpy(rank->names[member], rank->successor_name, sizeof old_name);
    memcpy(rank->successor_name, old_name, sizeof old_name);
    struct device *old = rank->devices[member];
    rank->devices[member] = rank->successor;
    rank->successor = old;
    rank->label.members[member].successor = SUCCESSOR_NONE;
}

static int record_rank(void *context, unsigned number, const struct rank_record *record)
{
    struct rank_bench *bench = context;
    int result = write_labels(bench);
    SCOPED_LOCK(&bench->lock);
    if (result)
        return result;
    bench->ranks[number].label = *record;
    for (unsigned i = 0; i < bench->shape.members; i++)
        if (record->members[i].successor == SUCCESSOR_TAKES_OVER)
            seat_successor(&bench->ranks[number], i);
    return 0;
}

static void ignore_drop(void *context, const char *path)
{
    (void)context;
    (void)path;
}

static void open_log(struct rank_bench *bench)
{
    struct journal_area_description area = {.size_bytes = JOURNAL_BYTES_MIN,
                                            .identity = bench->identity,
                                            .record = write_labels,
                                            .dropped = ignore_drop,
                                            .context = bench};
    for (unsigned i = 0; i < BENCH_MIRRORS; i++) {
        area.mirrors[i] = bench->mirrors[i] = open_disk(bench, bench_mirror_names[i]);
        if (area.mirrors[i] && !bench->read_only && device_flush(area.mirrors[i]))
            area.mirrors[i] = NULL;
    }
    bench->area = journal_area_create(&area);
    bench->log = stripe_log_create(bench->area, bench->read_only);
}

int bench_open(struct rank_bench *bench)
{
    open_log(bench);
    struct rank *ranks[BENCH_RANKS_MAX];
    for (unsigned number = 0; number < bench->shape.ranks; number++) {
        struct rank_description description = {
            .name = "test",
            .number = number,
            .level = bench->shape.level,
            .read_only = bench->read_only,
            .member_count = bench->shape.members,
            .record = bench->ranks[number].label,
            .hooks = {.record = record_rank, .context = bench},
            .log = bench->log,
        };
        for (unsigned i = 0; i < bench->shape.members; i++) {
            description.regions[i] = open_member(bench, number, i);
            description.paths[i] = bench->ranks[number].names[i];
            if (description.record.members[i].successor == SUCCESSOR_COPYING) {
                struct bench_rank *rank = &bench->ranks[number];
                rank->successor = open_disk(bench, rank->successor_name);
                description.successors[i].device = rank->successor;
                description.successors[i].path = rank->successor_name;
            }
        }
        ranks[number] = bench->ranks[number].rank = rank_create(&description);
    }
    bench->rank = bench->ranks[0].rank;
    struct error error;
    int result = stripe_log_recover(bench->log, ranks, bench->shape.ranks, &error);
    if (result) {
        bench_close(bench);
    } else if (bench->keeper) {
        struct rank_sums sums = sum_keeper_callbacks(bench->keeper);
        rank_use_sums(bench->rank, &sums);
    }
    return result;
}

void bench_close(struct rank_bench *bench)
{
    if (!bench->rank)
        return;
    for (unsigned number = 0; number < bench->shape.ranks; number++) {
        rank_destroy(bench->ranks[number].rank);
        bench->ranks[number].rank = NULL;
        for (unsigned i = 0; i < bench->shape.members; i++)
            close_disk(&bench->ranks[number].devices[i]);
        close_disk(&bench->ranks[number].successor);
    }
    stripe_log_destroy(bench->log);
    journal_area_destroy(bench->area);
    for (unsigned i = 0; i < BENCH_MIRRORS; i++)
        close_disk(&bench->mirrors[i]);
    bench->rank = NULL;
}

void bench_crash(struct rank_bench *bench)
{
    sim_disks_cut_power(bench->disks);
    bench_close(bench);
    sim_disks_power_on(bench->disks);
}

const char *bench_disk(struct rank_bench *bench, unsigned member)
{
    return bench->ranks[0].names[member];
}

struct rank_record bench_label(struct rank_bench *bench)
{
    SCOPED_LOCK(&bench->lock);
    return bench->ranks[0].label;
}

enum rank_state bench_state(struct rank_bench *bench)
{
    struct rank_status status;
    rank_get_status(bench->rank, &status);
    return status.state;
}

int bench_add_successor(struct rank_bench *bench, unsigned member)
{
    struct bench_rank *rank = &bench->ranks[0];
    struct error error;
    rank_release_former_devices(rank->rank);
    close_disk(&rank->successor);
    rank->successor = open_disk(bench, rank->successor_name);
    return rank->successor ? rank_add_successor(rank->rank, member, rank->successor,
                                                rank->successor_name, &error)
                           : -EIO;
}

int bench_replace(struct rank_bench *bench, unsigned member)
{
    struct member *old = member_at(bench->rank, member);
    old->users++;
    member_drop(bench->rank, old, "test", -EIO);
    old->users--;
    struct error error;
    int result = rank_remove_member(bench->rank, member, &error);
    if (result)
        return result;
    const char *name = bench_disk(bench, member);
    close_disk(&bench->ranks[0].devices[member]);
    sim_disk_heal(bench->disks, name);
    sim_disk_wipe(bench->disks, name);
    struct device_region region = open_member(bench, 0, member);
    return region.device ? rank_replace_member(bench->rank, member, &region, name, &error) : -EIO;
}

int bench_resume(struct rank_bench *bench, unsigned number)
{
    struct bench_rank *rank = &bench->ranks[number];
    struct device_region regions[RAID_MEMBERS_MAX] = {0};
    const char *paths[RAID_MEMBERS_MAX] = {0};
    struct rank_status status;
    rank_get_status(rank->rank, &status);
    for (unsigned i = 0; i < status.member_count; i++) {
        if (status.members[i].state != MEMBER_FAILED)
            continue;
        rank_release_member(rank->rank, i);
        close_disk(&rank->devices[i]);
        regions[i] = open_member(bench, number, i);
        paths[i] = rank->names[i];
    }
    struct error error;
    return rank_resume(rank->rank, regions, paths, &error);
}

void bench_settle(struct rank_bench *bench)
{
    rank_start(bench->rank);
    uint64_t deadline_ns = clock_now_ns() + 60 * NS_PER_S;
    while (rank_is_busy(bench->rank)) {
        if (clock_now_ns() > deadline_ns)
            log_fatal("the rank's background work does not end");
        usleep(500);
    }
}

uint64_t bench_scrub(struct rank_bench *bench)
{
    struct error error;
    if (rank_scrub(bench->rank, &error))
        log_fatal("%s", error.text);
    bench_settle(bench);
    return bench_label(bench).scrub_mismatches;
}

void bench_pattern(void *data, uint64_t offset, size_t length, uint32_t version)
{
    uint64_t *words = data;
    for (size_t at = 0; at < length; at += SECTOR_BYTES) {
        uint64_t word =
            version ? hash_u64((uint64_t)version << 32 | (offset + at) / SECTOR_BYTES) : 0;
        for (size_t i = 0; i < SECTOR_BYTES / sizeof *words; i++)
            *words++ = word * (2 * i + 1);
    }
}

int bench_write(struct rank *rank, uint64_t offset, size_t length, uint32_t version,
                enum rank_piece_kind kind)
{
    AUTO_FREE void *data = must_alloc_aligned(length);
    bench_pattern(data, offset, length, version);
    return rank_write(rank, &(struct rank_piece){offset, length, data, kind}, 1, 0);
}

bool bench_holds(struct rank *rank, uint64_t offset, size_t length, uint32_t version)
{
    uint64_t from = round_down(offset, SEGMENT_BYTES);
    size_t span = round_up(offset + length, SEGMENT_BYTES) - from;
    AUTO_FREE uint8_t *held = must_alloc_aligned(span);
    AUTO_FREE uint8_t *expected = must_alloc_aligned(length);
    bench_pattern(expected, offset, length, version);
    return rank_read_and_wait(rank, from, held, span) == 0 &&
           memcmp(held + (offset - from), expected, length) == 0;
}
