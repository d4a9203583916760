#include "tests/support/pool_fixture.h"

#include <string.h>
#include <unistd.h>

#include "base/clock.h"
#include "base/memory.h"
#include "base/thread.h"

/* Past the slots of the stripe log. */
#define JOURNAL_OFFSET (8 * MIB)

static void count_event(void *context, enum pool_event event, const char *object)
{
    (void)object;
    ((struct pool_bench *)context)->events[event]++;
}

void pool_bench_list(struct path_list *list, const char *names)
{
    path_list_free(list);
    AUTO_FREE char *copy = must_strdup(names);
    for (char *rest = copy, *name; (name = strsep(&rest, " ")) && name[0];)
        path_list_add(list, name);
}

struct pool_bench *pool_bench_create(uint64_t seed, const char *journal, enum raid_level level,
                                     const char *members)
{
    struct pool_bench *bench = must_calloc(1, sizeof *bench);
    bench->disks = sim_disks_create(seed);
    for (char i = 0; i < 8; i++) {
        unsigned sectors = i % 2 ? SIM_DISK_4K : 0;
        sim_disk_add(bench->disks, (char[]){'d', '0' + i, 0}, BENCH_HDD_BYTES, sectors);
        for (const char *kind = "js"; *kind && i < 3; kind++)
            sim_disk_add(bench->disks, (char[]){*kind, '0' + i, 0}, BENCH_SSD_BYTES,
                         sectors | SIM_DISK_SSD);
    }
    bench->ranks[0] = (struct rank_config){.name = "r0", .level = level};
    bench->ranks[1] = (struct rank_config){.name = "r1", .level = level};
    bench->logs[0] = (struct log_config){.name = "default", .level = RAID_0};
    bench->logs[1] = (struct log_config){.name = "other", .level = RAID_0};
    bench->config = (struct pool_config){
        .source = sim_disks_source(bench->disks),
        .journal_bytes = JOURNAL_BYTES_MIN,
        .ranks = bench->ranks,
        .rank_count = 1,
        .logs = bench->logs,
        .log_count = ARRAY_LENGTH(bench->logs),
        .on_event = count_event,
        .event_context = bench,
    };
    pool_bench_list(&bench->config.journal_devices, journal);
    pool_bench_list(&bench->ranks[0].devices, members);
    return bench;
}

struct pool_bench *pool_bench_launch(const char *journal, enum raid_level level,
                                     const char *members)
{
    struct pool_bench *bench = pool_bench_create(1, journal, level, members);
    pool_bench_format(bench);
    pool_bench_start(bench);
    return bench;
}

void pool_bench_destroy(struct pool_bench *bench)
{
    if (bench->pool)
        pool_abandon(bench->pool);
    sim_disks_destroy(bench->disks);
    pool_bench_list(&bench->config.journal_devices, "");
    pool_bench_list(&bench->config.spares, "");
    for (unsigned i = 0; i < 2; i++) {
        pool_bench_list(&bench->ranks[i].devices, "");
        pool_bench_list(&bench->logs[i].devices, "");
    }
    free(bench);
}

void pool_bench_format(struct pool_bench *bench)
{
    assert_done(bench, pool_format(&bench->config, false, &bench->error));
}

int pool_bench_try_start(struct pool_bench *bench, unsigned flags)
{
    int code = pool_open(&bench->config, flags, &bench->pool, &bench->error);
    if (code)
        return code;
    if (pool_was_started(bench->pool))
        rank_mark_used(pool_rank(bench->pool, 0), 0, BENCH_DATA_BYTES);
    code = pool_start(bench->pool, &bench->error);
    if (code) {
        pool_abandon(bench->pool);
        bench->pool = NULL;
    }
    return code;
}

void pool_bench_start(struct pool_bench *bench)
{
    assert_done(bench, pool_bench_try_start(bench, 0));
}

void pool_bench_stop(struct pool_bench *bench, bool drained)
{
    struct pool *pool = bench->pool;
    bench->pool = NULL;
    assert_done(bench, pool_close(pool, drained, 0, &bench->error));
}

void pool_bench_crash(struct pool_bench *bench)
{
    sim_disks_cut_power(bench->disks);
    if (bench->pool)
        pool_abandon(bench->pool);
    bench->pool = NULL;
    sim_disks_power_on(bench->disks);
}

void pool_bench_wait(struct pool_bench *bench)
{
    AUTO_FREE struct pool_status *status = must_calloc(1, sizeof *status);
    for (uint64_t deadline_ns = clock_now_ns() + 60 * NS_PER_S;; usleep(500)) {
        pool_get_status(bench->pool, status);
        if (!status->busy)
            return;
        assert_true(clock_now_ns() < deadline_ns);
    }
}

static int one_byte(const uint8_t *data, size_t length)
{
    return memcmp(data, data + 1, length - 1) == 0 ? data[0] : -EBADMSG;
}

int pool_bench_write(struct pool_bench *bench, uint8_t byte)
{
    AUTO_FREE void *data = memset(must_alloc_aligned(BENCH_DATA_BYTES), byte, BENCH_DATA_BYTES);
    struct rank_piece piece = {0, BENCH_DATA_BYTES, data, RANK_PIECE_PRECIOUS};
    return rank_write(pool_rank(bench->pool, 0), &piece, 1, 0);
}

int pool_bench_read(struct pool_bench *bench)
{
    AUTO_FREE uint8_t *data = must_alloc_aligned(BENCH_DATA_BYTES);
    int code = rank_read_and_wait(pool_rank(bench->pool, 0), 0, data, BENCH_DATA_BYTES);
    return code ? code : one_byte(data, BENCH_DATA_BYTES);
}

int pool_bench_write_journal(struct pool_bench *bench, uint8_t byte)
{
    AUTO_FREE void *data = memset(must_alloc_aligned(SEGMENT_BYTES), byte, SEGMENT_BYTES);
    return journal_area_write(pool_journal_area(bench->pool), JOURNAL_OFFSET, data, SEGMENT_BYTES);
}

int pool_bench_read_journal(struct pool_bench *bench, unsigned mirror)
{
    AUTO_FREE uint8_t *data = must_alloc_aligned(SEGMENT_BYTES);
    int code = journal_area_read(pool_journal_area(bench->pool), mirror, JOURNAL_OFFSET, data,
                                 SEGMENT_BYTES);
    return code ? code : one_byte(data, SEGMENT_BYTES);
}

static const char *letters_of(const struct member_status *members, unsigned count)
{
    static char letters[RAID_MEMBERS_MAX + 1];
    for (unsigned i = 0; i < count; i++)
        letters[i] = "orx"[members[i].state];
    letters[count] = '\0';
    return letters;
}

const char *pool_bench_members(struct pool_bench *bench)
{
    AUTO_FREE struct rank_status *status = must_calloc(1, sizeof *status);
    rank_get_status(pool_rank(bench->pool, 0), status);
    return letters_of(status->members, status->member_count);
}

const char *pool_bench_mirrors(struct pool_bench *bench)
{
    AUTO_FREE struct pool_status *status = must_calloc(1, sizeof *status);
    pool_get_status(bench->pool, status);
    return letters_of(status->journal_mirrors, status->journal_mirror_count);
}

void pool_bench_check(struct pool_bench *bench, int code, const char *words, const char *file,
                      int line)
{
    if (words ? code && strstr(bench->error.text, words) : !code)
        return;
    print_error("expected %s, but got: %s\n", words ? words : "success",
                code ? bench->error.text : "success");
    _fail(file, line);
}
