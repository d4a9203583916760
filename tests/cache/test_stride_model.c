/*
 * Threads admit, read and overwrite tracks while a journal's tail advances, on a log so small that
 * it consolidates all the time. Between the rounds come crashes, and all that can befall an SSD.
 * Whatever the log serves must be current.
 */
#include <inttypes.h>

#include "base/log.h"
#include "base/memory.h"
#include "base/random.h"
#include "base/thread.h"
#include "cache/stride/index.h"
#include "tests/support/stride_fixture.h"
#include "tests/support/testing.h"

#define DEVICE_BYTES (5 * MIB)
#define CLIENTS 3
#define STEPS_PER_ROUND 250
#define RECORDS_MAX 65536
#define TRACKS_MAX 1024
#define FIRST_ID (STRIDE_ID_LIMIT - TRACKS_MAX)

struct track {
    struct mutex lock; /* stands for the RAM shard's, and guards the versions */
    uint32_t versions[TRACK_SEGMENTS];
};

struct record {
    uint32_t track;
    uint16_t mask;
};

struct model {
    struct stride_fixture *fixture;
    uint64_t seed;
    struct prng prng; /* the main thread's */
    unsigned track_count;
    struct track tracks[TRACKS_MAX];
    _Atomic uint64_t hits;
    uint64_t warm_starts, moved_bytes;

    struct mutex journal_lock; /* guards the rest */
    struct record records[RECORDS_MAX];
    uint64_t tail, head;
};

struct client {
    struct model *model;
    struct prng prng;
};

static uint16_t random_mask(struct prng *prng)
{
    switch (prng_below(prng, 4)) {
    case 0:
        return (uint16_t)(1U << prng_below(prng, TRACK_SEGMENTS));
    case 1:
        return (uint16_t)prng_next(prng) | 1;
    default:
        return WHOLE_TRACK;
    }
}

static void overwrite(struct model *model, unsigned number, uint16_t mask)
{
    struct track *track = &model->tracks[number];
    SCOPED_LOCK(&track->lock);
    SCOPED_LOCK(&model->journal_lock);
    model->records[model->head++ % RECORDS_MAX] = (struct record){number, mask};
    segments_for_each (segment, mask)
        track->versions[segment]++;
    stride_log_invalidate(model->fixture->log, FIRST_ID + number, mask);
}

static void demote(struct model *model, unsigned number, uint16_t mask, enum stride_claim claim)
{
    if (claim == STRIDE_CLAIM_FORCED)
        stride_log_wait_for_room(model->fixture->log);
    struct track *track = &model->tracks[number];
    SCOPED_LOCK(&track->lock);
    fixture_offer(model->fixture, FIRST_ID + number, mask, track->versions, claim);
}

static void copy_versions(struct track *track, uint32_t versions[TRACK_SEGMENTS])
{
    SCOPED_LOCK(&track->lock);
    for (unsigned i = 0; i < TRACK_SEGMENTS; i++)
        versions[i] = track->versions[i];
}

static void read_and_check(struct model *model, unsigned number, uint16_t mask)
{
    uint32_t before[TRACK_SEGMENTS], got[TRACK_SEGMENTS], after[TRACK_SEGMENTS];
    copy_versions(&model->tracks[number], before);
    mask &= stride_log_lookup(model->fixture->log, FIRST_ID + number);
    int error = mask ? fixture_read(model->fixture, FIRST_ID + number, mask, got) : -ENOENT;
    if (error == -ENOENT || error == -EIO)
        return;
    if (error)
        log_fatal("SEED=%" PRIu64 ": track %u has wrong bytes", model->seed, number);
    copy_versions(&model->tracks[number], after);
    segments_for_each (segment, mask)
        if (got[segment] < before[segment] || got[segment] > after[segment])
            log_fatal("SEED=%" PRIu64 ": segment %u of track %u is at version %u, not %u",
                      model->seed, segment, number, got[segment], before[segment]);
    model->hits++;
}

static void advance_tail(struct model *model, struct prng *prng)
{
    mutex_lock(&model->journal_lock);
    uint64_t mark = model->head - prng_below(prng, (model->head - model->tail) / 2 + 1);
    mutex_unlock(&model->journal_lock);
    stride_log_sync(model->fixture->log, mark);
    SCOPED_LOCK(&model->journal_lock);
    if (sim_disks_have_power(model->fixture->disks))
        model->tail = max_u64(model->tail, mark);
}

static void *run_client(void *argument)
{
    struct client *client = argument;
    struct model *model = client->model;
    struct prng *prng = &client->prng;
    for (unsigned step = 0; step < STEPS_PER_ROUND; step++) {
        /* Skewed, so that the threads meet on some tracks. */
        unsigned number = (unsigned)prng_below(prng, prng_below(prng, model->track_count) + 1);
        uint64_t dice = prng_below(prng, 100);
        if (dice < 45)
            demote(model, number, random_mask(prng), (enum stride_claim)prng_below(prng, 3));
        else if (dice < 75)
            read_and_check(model, number, random_mask(prng));
        else if (dice < 95)
            overwrite(model, number, random_mask(prng));
        else if (prng_below(prng, 300))
            advance_tail(model, prng);
        else
            stride_log_drop(model->fixture->log);
    }
    return NULL;
}

static void run_clients(struct model *model)
{
    struct client clients[CLIENTS];
    struct thread threads[CLIENTS];
    for (unsigned i = 0; i < CLIENTS; i++) {
        clients[i] = (struct client){model, {prng_next(&model->prng)}};
        threads[i] = thread_start("client", run_client, &clients[i]);
    }
    for (unsigned i = 0; i < CLIENTS; i++)
        thread_join(threads[i]);
    model->moved_bytes += fixture_figure(model->fixture, "log_moved_bytes");
}

static void start_and_check(struct model *model)
{
    model->fixture->options.rules.forget_demoted = prng_below(&model->prng, 4) == 0;
    fixture_open(model->fixture, model->tail);
    assert_true(model->head - model->tail < RECORDS_MAX);
    for (uint64_t at = model->tail; at < model->head; at++) {
        const struct record *record = &model->records[at % RECORDS_MAX];
        stride_log_invalidate(model->fixture->log, FIRST_ID + record->track, record->mask);
    }
    uint64_t hits = model->hits;
    for (unsigned number = 0; number < model->track_count; number++)
        read_and_check(model, number, WHOLE_TRACK);
    model->warm_starts += model->hits > hits;
}

static const char *random_disk(struct model *model)
{
    const struct log_space *space = &model->fixture->space;
    return space->paths[prng_below(&model->prng, space->count)];
}

static void arm_fault(struct model *model)
{
    struct sim_disks *disks = model->fixture->disks;
    uint64_t nth = 1 + prng_below(&model->prng, 60ULL * model->fixture->space.count);
    switch (prng_below(&model->prng, 10)) {
    case 0:
        sim_disks_fail_write(disks, NULL, nth, SIM_ONCE);
        break;
    case 1:
        sim_disks_fail_flush(disks, NULL, nth / 4 + 1, SIM_FOR_GOOD);
        break;
    case 2:
    case 3:
        sim_disks_kill_at(disks, nth);
        break;
    case 4:
        break;
    default:
        sim_disks_cut_power_at(disks, nth);
    }
}

static void stop(struct model *model)
{
    struct stride_fixture *fixture = model->fixture;
    if (!sim_disks_have_power(fixture->disks))
        fixture_abandon(fixture);
    else if (prng_below(&model->prng, 2))
        fixture_cut_power(fixture);
    else
        fixture_close(fixture); /* the crash may yet come during this */
    sim_disks_fail_write(fixture->disks, NULL, 0, SIM_ONCE);
    sim_disks_fail_flush(fixture->disks, NULL, 0, SIM_ONCE);
    for (unsigned i = 0; i < fixture->space.count; i++)
        sim_disk_heal(fixture->disks, fixture->space.paths[i]);
}

static void mistreat_disks(struct model *model, struct sim_image **images)
{
    struct stride_fixture *fixture = model->fixture;
    uint64_t dice = prng_below(&model->prng, 14), ledgers = layout_offset(&fixture->layout, 0);
    uint64_t one = prng_below(&model->prng, fixture->space.count);
    for (unsigned i = 0; i < fixture->space.count; i++) {
        const char *name = fixture->space.paths[i];
        if (dice == 0 || (dice == 1 && i == one))
            sim_disk_restore(fixture->disks, name, images[i]);
        if (dice == 2)
            sim_disk_rot(fixture->disks, name, FIXTURE_REGION_OFFSET, ledgers, 10);
        if (dice >= 3 && dice <= 7) {
            sim_image_free(images[i]);
            images[i] = sim_disk_save(fixture->disks, name);
        }
    }
    if (dice == 7)
        sim_disk_unplug(fixture->disks, random_disk(model));
    if (dice == 8)
        sim_disk_rot(fixture->disks, random_disk(model), FIXTURE_REGION_OFFSET, DEVICE_BYTES, 5);
}

static void run_model(enum raid_level level, unsigned devices, unsigned rounds, bool with_faults)
{
    AUTO_FREE struct model *model = must_calloc(1, sizeof *model);
    model->seed = test_seed();
    model->prng.state = hash_u64(model->seed) + 100ULL * level + devices;
    model->fixture = fixture_create(level, devices, DEVICE_BYTES, prng_next(&model->prng));
    model->track_count = 3 * shape_slots(&model->fixture->layout.shape) / TRACK_SEGMENTS;
    mutex_init(&model->journal_lock);
    for (unsigned i = 0; i < model->track_count; i++)
        mutex_init(&model->tracks[i].lock);
    struct sim_image *images[RAID_MEMBERS_MAX] = {0};
    for (unsigned i = 0; i < devices; i++)
        images[i] = sim_disk_save(model->fixture->disks, model->fixture->space.paths[i]);

    for (unsigned round = 0; round < rounds; round++) {
        start_and_check(model);
        if (with_faults) {
            arm_fault(model);
            run_clients(model);
            stop(model);
            mistreat_disks(model, images);
        } else {
            for (unsigned i = 0; i < 4; i++)
                run_clients(model);
            assert_int_equal(fixture_figure(model->fixture, "log_checksum_failures"), 0);
            assert_int_equal(fixture_figure(model->fixture, "log_failed_reads"), 0);
            fixture_close(model->fixture);
        }
    }
    /* A log that forgot everything would never be stale either. */
    assert_true(model->warm_starts >= rounds / 4);
    assert_true(model->moved_bytes > 0);
    for (unsigned i = 0; i < devices; i++)
        sim_image_free(images[i]);
    fixture_destroy(model->fixture);
}

static void without_faults_every_read_succeeds_and_is_current(void **state)
{
    (void)state;
    run_model(RAID_0, 1, 4, false);
    run_model(RAID_5, 3, 4, false);
}

static void one_ssd_is_never_stale(void **state)
{
    (void)state;
    run_model(RAID_0, 1, 60, true);
}

static void stripes_and_mirrors_are_never_stale(void **state)
{
    (void)state;
    run_model(RAID_0, 2, 20, true);
    run_model(RAID_1, 2, 20, true);
    run_model(RAID_10, 4, 20, true);
}

static void parity_is_never_stale(void **state)
{
    (void)state;
    run_model(RAID_5, 3, 20, true);
    run_model(RAID_6, 4, 20, true);
}

int main(void)
{
    log_set_level(LOG_LEVEL_ERROR);
    const struct CMUnitTest tests[] = {
        cmocka_unit_test(without_faults_every_read_succeeds_and_is_current),
        cmocka_unit_test(one_ssd_is_never_stale),
        cmocka_unit_test(stripes_and_mirrors_are_never_stale),
        cmocka_unit_test(parity_is_never_stale),
    };
    return cmocka_run_group_tests(tests, NULL, NULL);
}
