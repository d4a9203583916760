/*
 * Threads write and read a rank of each level, against a model of what each sector may hold.
 * Members die, return and are replaced; the power fails, also during recovery and rebuilds.
 * Each shape runs without sums, and with them; then members rot as well.
 */
#include <inttypes.h>
#include <string.h>

#include "base/log.h"
#include "base/memory.h"
#include "base/random.h"
#include "tests/support/rank_bench.h"
#include "tests/support/testing.h"

#define WRITERS 2
#define NOBODY WRITERS
#define ROUNDS 16
#define BATCHES_PER_ROUND 4
#define PIECES_MAX 256
#define ANYTHING UINT32_MAX

struct sector {
    uint32_t version, or_version; /* they differ after a write that failed */
};

struct model {
    struct rank_bench *bench;
    uint64_t seed, size, unit_bytes;
    struct prng prng; /* the main thread's */
    unsigned round;
    uint32_t dead; /* members whose disks the test has broken */
    _Atomic uint32_t last_version;
    bool is_rotten;
    _Atomic bool writers_ended;
    _Atomic unsigned wrong_reads, failed_calls;
    /* Each entry belongs to the owner of its track. */
    struct sector *sectors;
    bool *used;
};

struct worker {
    struct model *model;
    unsigned number;
    struct prng prng;
    struct rank_piece pieces[PIECES_MAX];
    size_t count;
    uint8_t *data; /* as large as the rank */
};

#define require(model, condition)                                                                  \
    do {                                                                                           \
        if (!(condition))                                                                          \
            fail_msg("SEED=%" PRIu64 ", round %u: %s", (model)->seed, (model)->round, #condition); \
    } while (0)

/* The first part is always in use, and its stripes are shared by writers and idle tracks. */
static uint64_t shared_bytes(const struct model *model)
{
    return round_down(model->size / 3, model->unit_bytes);
}

static unsigned owner_of(const struct model *model, uint64_t offset)
{
    if (offset < shared_bytes(model))
        return hash_u64(offset / TRACK_BYTES) % (WRITERS + 1);
    return offset < 2 * shared_bytes(model) ? 0 : 1;
}

static bool is_version(const uint8_t *data, uint64_t offset, uint32_t version)
{
    uint64_t expected[SECTOR_BYTES / sizeof(uint64_t)];
    bench_pattern(expected, offset, SECTOR_BYTES, version);
    return memcmp(data, expected, SECTOR_BYTES) == 0;
}

static void expect(struct model *model, uint64_t offset, uint64_t length, uint32_t version)
{
    for (uint64_t at = offset; at < offset + length; at += SECTOR_BYTES)
        model->sectors[at / SECTOR_BYTES] = (struct sector){version, version};
}

static void add_piece(struct worker *worker, uint64_t offset, size_t length,
                      enum rank_piece_kind kind, uint32_t version)
{
    for (uint64_t at = offset; kind == RANK_PIECE_UNCHANGED && at < offset + length;
         at += SECTOR_BYTES) {
        uint32_t held = worker->model->sectors[at / SECTOR_BYTES].version;
        if (held == ANYTHING)
            return;
        bench_pattern(worker->data + at, at, SECTOR_BYTES, held);
    }
    if (kind != RANK_PIECE_UNCHANGED)
        bench_pattern(worker->data + offset, offset, length, version);
    worker->pieces[worker->count++] =
        (struct rank_piece){offset, length, worker->data + offset, kind};
}

static void add_scraps(struct worker *worker, uint64_t track, uint32_t version)
{
    struct prng *prng = &worker->prng;
    uint64_t grain = prng_below(prng, 2) ? SECTOR_BYTES : SEGMENT_BYTES;
    for (uint64_t at = 0, length; at < TRACK_BYTES && worker->count < PIECES_MAX; at += length) {
        length = grain * (1 + prng_below(prng, prng_below(prng, 2) ? 4 : TRACK_BYTES / grain));
        length = min_u64(length, TRACK_BYTES - at);
        static const enum rank_piece_kind kinds[] = {RANK_PIECE_PRECIOUS, RANK_PIECE_PRECIOUS,
                                                     RANK_PIECE_REPLAYABLE, RANK_PIECE_UNCHANGED,
                                                     RANK_PIECE_UNCHANGED};
        uint64_t dice = prng_below(prng, ARRAY_LENGTH(kinds) + 3);
        if (dice < ARRAY_LENGTH(kinds))
            add_piece(worker, track + at, length, kinds[dice], version);
    }
}

/* Stretches of the rank are skipped, written whole, or written in scraps. */
static void make_batch(struct worker *worker, uint32_t version)
{
    struct model *model = worker->model;
    struct prng *prng = &worker->prng;
    worker->count = 0;
    uint64_t style = 0, tracks_left = 0;
    for (uint64_t at = 0; at < model->size && worker->count < PIECES_MAX; at += TRACK_BYTES) {
        if (tracks_left-- == 0) {
            style = prng_below(prng, 9);
            tracks_left = prng_below(prng, 3 * model->unit_bytes / TRACK_BYTES);
        }
        if (owner_of(model, at) != worker->number || style > 4)
            continue;
        if (style > 2)
            add_scraps(worker, at, version);
        else
            add_piece(worker, at, TRACK_BYTES, (enum rank_piece_kind)style, version);
    }
}

static void note_unit(struct model *model, uint64_t unit)
{
    if (model->used[unit])
        return;
    model->used[unit] = true;
    if (layout_is_redundant(&model->bench->layout))
        expect(model, unit * model->unit_bytes, model->unit_bytes, 0);
}

static void note_batch(struct worker *worker, uint32_t version, bool succeeded)
{
    struct model *model = worker->model;
    for (size_t i = 0; i < worker->count; i++) {
        const struct rank_piece *piece = &worker->pieces[i];
        if (piece->kind == RANK_PIECE_UNCHANGED)
            continue;
        if (succeeded) {
            note_unit(model, piece->offset / model->unit_bytes);
            expect(model, piece->offset, piece->length, version);
        } else if (piece->kind == RANK_PIECE_REPLAYABLE) {
            expect(model, piece->offset, piece->length, ANYTHING);
        } else {
            for (uint64_t at = 0; at < piece->length; at += SECTOR_BYTES)
                model->sectors[(piece->offset + at) / SECTOR_BYTES].or_version = version;
        }
    }
}

static void free_a_unit(struct worker *worker)
{
    struct model *model = worker->model;
    uint64_t offset = round_down(prng_below(&worker->prng, model->size), model->unit_bytes);
    if (offset < shared_bytes(model) || owner_of(model, offset) != worker->number)
        return;
    model->used[offset / model->unit_bytes] = false;
    expect(model, offset, model->unit_bytes, ANYTHING);
    rank_mark_unused(model->bench->rank, offset, model->unit_bytes);
    if (model->bench->keeper)
        sum_keeper_forget(model->bench->keeper, offset, model->unit_bytes, false);
}

static int read_rank(struct model *model, uint64_t offset, void *data, size_t length)
{
    struct rank_bench *bench = model->bench;
    return bench->keeper ? sum_keeper_read(bench->keeper, bench->rank, offset, data, length)
                         : rank_read_and_wait(bench->rank, offset, data, length);
}

static int write_batch(struct worker *worker)
{
    struct rank_bench *bench = worker->model->bench;
    if (bench->keeper && prng_below(&worker->prng, 4) == 0) {
        SCOPED_LOCK(&bench->keeper->lock);
        bench->keeper->refused_announcement =
            bench->keeper->announcements + 1 + prng_below(&worker->prng, 3);
    }
    int result;
    do
        result =
            rank_write(bench->rank, worker->pieces, worker->count, prng_below(&worker->prng, 4));
    while (result == -EAGAIN);
    return result;
}

/* Reads a random range, and checks the part that nobody else can be changing. */
static void read_some(struct worker *worker)
{
    struct model *model = worker->model;
    uint64_t span = worker->number == NOBODY ? shared_bytes(model) : model->size;
    uint64_t offset = round_down(prng_below(&worker->prng, span), SEGMENT_BYTES);
    uint64_t length = round_up(1 + prng_below(&worker->prng, 512 * KIB), SEGMENT_BYTES);
    length = min_u64(length, span - offset);
    if (read_rank(model, offset, worker->data + offset, length)) {
        model->failed_calls++;
        return;
    }
    for (uint64_t at = offset; at < offset + length; at += SECTOR_BYTES) {
        if (owner_of(model, at) != worker->number)
            continue;
        uint32_t version = model->sectors[at / SECTOR_BYTES].version;
        model->wrong_reads += version != ANYTHING && !is_version(worker->data + at, at, version);
    }
}

static void *work(void *argument)
{
    struct worker *worker = argument;
    struct model *model = worker->model;
    for (unsigned i = 0; worker->number == NOBODY && i < 40 && !model->writers_ended; i++)
        read_some(worker);
    for (unsigned i = 0; worker->number != NOBODY && i < BATCHES_PER_ROUND; i++) {
        uint32_t version = ++model->last_version;
        free_a_unit(worker);
        make_batch(worker, version);
        int result = write_batch(worker);
        note_batch(worker, version, result == 0);
        if (result) {
            model->failed_calls++;
            break;
        }
        read_some(worker);
    }
    return NULL;
}

static void run_workers(struct model *model)
{
    struct worker workers[WRITERS + 1];
    struct thread threads[WRITERS + 1];
    model->writers_ended = false;
    model->failed_calls = 0;
    for (unsigned i = 0; i <= WRITERS; i++) {
        workers[i] = (struct worker){.model = model,
                                     .number = i,
                                     .prng = {prng_next(&model->prng)},
                                     .data = must_alloc_aligned(model->size)};
        threads[i] = thread_start("worker", work, &workers[i]);
    }
    for (unsigned i = 0; i <= WRITERS; i++) {
        model->writers_ended = i == NOBODY;
        thread_join(threads[i]);
        free(workers[i].data);
    }
    require(model, model->wrong_reads == 0);
    for (unsigned i = 0; i < model->bench->shape.members && !model->is_rotten; i++)
        require(model, member_at(model->bench->rank, i)->wrong_bytes == 0);
}

/* Whatever a sector holds now, it must go on holding. */
static void audit(struct model *model)
{
    AUTO_FREE uint8_t *data = must_alloc_aligned(model->size);
    require(model, rank_read_and_wait(model->bench->rank, 0, data, model->size) == 0);
    for (uint64_t at = 0; at < model->size; at += SECTOR_BYTES) {
        struct sector *sector = &model->sectors[at / SECTOR_BYTES];
        if (sector->version != ANYTHING && !is_version(data + at, at, sector->version)) {
            require(model, is_version(data + at, at, sector->or_version));
            sector->version = sector->or_version;
        }
        sector->or_version = sector->version;
    }
    struct sum_keeper *keeper = model->bench->keeper;
    if (!keeper)
        return;
    for (uint64_t at = 0; at < model->size; at += BLOCK_BYTES)
        require(model,
                !model->used[at / model->unit_bytes] || sum_keeper_accepts(keeper, at, data + at));
    sum_keeper_settle(keeper, data);
    SCOPED_LOCK(&keeper->lock);
    require(model, keeper->damage_notes == 0);
}

/* A member that the rank could lose now, or -1. */
static int pick_victim(struct model *model)
{
    struct rank_record label = bench_label(model->bench);
    uint32_t lacking = model->dead;
    for (unsigned i = 0; i < model->bench->shape.members; i++)
        lacking |= (uint32_t)(label.members[i].state != MEMBER_OK) << i;
    unsigned victim = prng_below(&model->prng, model->bench->shape.members);
    return layout_survives(&model->bench->layout, lacking | 1U << victim) ? (int)victim : -1;
}

/* The disk dies now, or at its Nth write or flush. */
static void break_member(struct model *model, uint64_t nth)
{
    int victim = pick_victim(model);
    if (victim < 0)
        return;
    struct sim_disks *disks = model->bench->disks;
    const char *name = bench_disk(model->bench, victim);
    model->dead |= 1U << victim;
    if (nth == 0)
        (prng_below(&model->prng, 2) ? sim_disk_fail : sim_disk_unplug)(disks, name);
    else if (prng_below(&model->prng, 3))
        sim_disks_fail_write(disks, name, nth, SIM_FOR_GOOD);
    else
        sim_disks_fail_flush(disks, name, 1 + nth / 8, SIM_FOR_GOOD);
}

static void disarm(struct model *model)
{
    sim_disks_fail_write(model->bench->disks, NULL, 0, SIM_ONCE);
    sim_disks_fail_flush(model->bench->disks, NULL, 0, SIM_ONCE);
}

static void heal_all(struct model *model)
{
    disarm(model);
    for (unsigned i = 0; i < model->bench->shape.members; i++)
        sim_disk_heal(model->bench->disks, bench_disk(model->bench, i));
}

static void open_rank(struct model *model)
{
    require(model, bench_open(model->bench) == 0);
    require(model, !rank_is_failed(model->bench->rank));
    for (uint64_t unit = 0; unit < model->size / model->unit_bytes; unit++)
        if (model->used[unit])
            rank_mark_used(model->bench->rank, unit * model->unit_bytes, model->unit_bytes);
    /* Without its thread, a rank keeps a rebuild at the row that the labels give. */
    if (prng_below(&model->prng, 3))
        rank_start(model->bench->rank);
}

static void arm_crash(struct model *model, uint64_t most_writes)
{
    uint64_t nth = 1 + prng_below(&model->prng, most_writes);
    if (prng_below(&model->prng, 4))
        sim_disks_cut_power_at(model->bench->disks, nth);
    else
        sim_disks_kill_at(model->bench->disks, nth);
}

static void end_crash(struct model *model)
{
    if (sim_disks_have_power(model->bench->disks))
        sim_disks_cut_power(model->bench->disks);
    bench_close(model->bench);
    sim_disks_power_on(model->bench->disks);
    disarm(model);
    while (prng_below(&model->prng, 3) == 0)
        break_member(model, 0);
}

static void crash_round(struct model *model)
{
    arm_crash(model, 8 << prng_below(&model->prng, 6));
    int victim = pick_victim(model);
    if (victim >= 0 && prng_below(&model->prng, 4) == 0)
        bench_replace(model->bench, victim); /* the crash may cut it short */
    else if (prng_below(&model->prng, 3) == 0)
        break_member(model, prng_below(&model->prng, 16));
    run_workers(model);
    end_crash(model);
    while (prng_below(&model->prng, 3) == 0) {
        arm_crash(model, 12);
        bench_open(model->bench);
        end_crash(model);
    }
    open_rank(model);
}

/* The loss of a member that the level tolerates must not show. */
static void quiet_round(struct model *model)
{
    break_member(model, prng_below(&model->prng, 24));
    run_workers(model);
    require(model, model->failed_calls == 0);
    disarm(model);
}

/* Any members at all go away, one of them in the middle of a write, and come back. */
static void cable_round(struct model *model)
{
    struct rank_bench *bench = model->bench;
    unsigned members = bench->shape.members;
    for (uint64_t count = prng_below(&model->prng, 3); count > 0; count--)
        sim_disk_unplug(bench->disks, bench_disk(bench, prng_below(&model->prng, members)));
    sim_disks_fail_write(bench->disks, bench_disk(bench, prng_below(&model->prng, members)),
                         1 + prng_below(&model->prng, 20), SIM_FOR_GOOD);
    run_workers(model);
    rank_stop(bench->rank, false);
    heal_all(model);
    model->dead = 0;
    if (prng_below(&model->prng, 3) == 0) {
        bench_crash(bench);
        open_rank(model);
        return;
    }
    /* An unplugged disk that no I/O has touched is not yet known to be away. */
    members_flush(bench->rank, UINT32_MAX);
    require(model, bench_resume(bench, 0) == 0);
}

/* Makes the rank whole, by either way, and checks that its redundancy is. */
static void repair_round(struct model *model)
{
    struct rank_bench *bench = model->bench;
    rank_stop(bench->rank, true);
    members_flush(bench->rank, UINT32_MAX);
    heal_all(model);
    for (unsigned i = 0; i < bench->shape.members; i++)
        if (model->dead >> i & 1 && prng_below(&model->prng, 2))
            require(model, bench_replace(bench, i) == 0);
    model->dead = 0;
    require(model, bench_resume(bench, 0) == 0);
    rank_start(bench->rank);
    run_workers(model);
    require(model, model->failed_calls == 0);
    bench_settle(bench);
    require(model, bench_state(bench) == RANK_OK);
    require(model, bench_scrub(bench) == 0);
}

/* As after a stop in the middle of a rebuild: past some row, a member holds nothing of use. */
static void half_rebuilt_round(struct model *model)
{
    struct rank_bench *bench = model->bench;
    bench_close(bench);
    int victim = pick_victim(model);
    struct rank_record *label = &bench->ranks[0].label;
    if (victim >= 0 && label->members[victim].state == MEMBER_OK) {
        uint64_t rebuilt = prng_below(&model->prng, bench->shape.rows) * STRIP_BYTES;
        label->members[victim].state = MEMBER_REBUILDING;
        label->members[victim].rebuilt_bytes = rebuilt;
        sim_disk_rot(bench->disks, bench_disk(bench, victim), BENCH_DATA_OFFSET + rebuilt,
                     bench->shape.rows * STRIP_BYTES - rebuilt, 100);
    }
    open_rank(model);
    crash_round(model);
}

/* A member is copied to a successor under load, and perhaps through a crash. */
static void successor_round(struct model *model)
{
    struct rank_bench *bench = model->bench;
    repair_round(model);
    require(model, bench_add_successor(bench, prng_below(&model->prng, bench->shape.members)) == 0);
    bool crashes = prng_below(&model->prng, 3);
    if (crashes)
        arm_crash(model, 8 << prng_below(&model->prng, 6));
    run_workers(model);
    if (crashes) {
        bench_crash(bench);
        open_rank(model);
    }
    bench_settle(bench);
    require(model, bench_state(bench) == RANK_OK);
    require(model, bench_scrub(bench) == 0);
}

/* One member rots and loses a write. Nobody may notice, and a scrub leaves no trace of it. */
static void rot_round(struct model *model)
{
    struct rank_bench *bench = model->bench;
    if (!bench->keeper || !layout_is_redundant(&bench->layout))
        return;
    repair_round(model);
    unsigned victim = prng_below(&model->prng, bench->shape.members);
    uint64_t length = bench->shape.rows * STRIP_BYTES;
    const char *name = bench_disk(bench, victim);
    sim_disk_rot(bench->disks, name, BENCH_DATA_OFFSET, length, 10);
    sim_disk_lie(bench->disks, name,
                 prng_below(&model->prng, 2) ? SIM_LOSES_WRITE : SIM_MISPLACES_WRITE,
                 BENCH_DATA_OFFSET, length);
    model->is_rotten = true;
    run_workers(model);
    require(model, model->failed_calls == 0);
    sim_disk_heal(bench->disks, name);
    bench_scrub(bench);
    require(model, bench_scrub(bench) == 0);
    member_at(bench->rank, victim)->wrong_bytes = 0;
    model->is_rotten = false;
}

static void run_shape(const struct bench_shape *shape, bool has_sums)
{
    struct model model = {.seed = test_seed()};
    model.prng.state =
        hash_u64(model.seed + has_sums) + shape->level * 100 + shape->members + shape->flags;
    model.bench = bench_create(*shape, prng_next(&model.prng));
    const struct layout *layout = &model.bench->layout;
    if (has_sums)
        model.bench->keeper = sum_keeper_create(layout->rows * layout_row_bytes(layout));
    require(&model, bench_open(model.bench) == 0);
    model.size = rank_size(model.bench->rank);
    model.unit_bytes = rank_unit_bytes(model.bench->rank);
    model.sectors = must_calloc(model.size / SECTOR_BYTES, sizeof *model.sectors);
    model.used = must_calloc(model.size / model.unit_bytes, sizeof *model.used);
    expect(&model, 0, model.size, ANYTHING);
    uint32_t version = ++model.last_version;
    require(&model, bench_write(model.bench->rank, 0, shared_bytes(&model), version,
                                RANK_PIECE_REPLAYABLE) == 0);
    memset(model.used, true, shared_bytes(&model) / model.unit_bytes);
    expect(&model, 0, shared_bytes(&model), version);

    static void (*const rounds[])(struct model *) = {
        crash_round, crash_round,  crash_round,     half_rebuilt_round, quiet_round,
        cable_round, repair_round, successor_round, rot_round,
    };
    for (; model.round < ROUNDS; model.round++) {
        rounds[prng_below(&model.prng, ARRAY_LENGTH(rounds))](&model);
        audit(&model);
    }
    repair_round(&model);
    audit(&model);
    bench_destroy(model.bench);
    free(model.sectors);
    free(model.used);
}

static void test_shape(void **state)
{
    run_shape(*state, false);
    run_shape(*state, true);
}

#define SHAPE(title, ...)                                                                          \
    {                                                                                              \
        .name = (title), .test_func = test_shape,                                                  \
        .initial_state = &(struct bench_shape){__VA_ARGS__, 1},                                    \
    }

int main(void)
{
    log_set_level(LOG_LEVEL_ERROR);
    const struct CMUnitTest tests[] = {
        SHAPE("jbod", RAID_JBOD, 3, 12, 0),
        SHAPE("raid0 on 4K sectors", RAID_0, 3, 12, SIM_DISK_4K),
        SHAPE("raid1", RAID_1, 2, 40, 0),
        SHAPE("raid1 of three on 4K sectors", RAID_1, 3, 30, SIM_DISK_4K),
        SHAPE("raid10", RAID_10, 4, 24, 0),
        SHAPE("raid5 of three on 4K sectors", RAID_5, 3, 24, SIM_DISK_4K),
        SHAPE("raid5", RAID_5, 4, 36, 0),
        SHAPE("raid6", RAID_6, 4, 24, 0),
        SHAPE("raid6 with stripes larger than a slot", RAID_6, 12, 9, 0),
    };
    return cmocka_run_group_tests(tests, NULL, NULL);
}
