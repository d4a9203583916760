/* The model's random requests. */
#include <inttypes.h>
#include <stdio.h>
#include <string.h>

#include "base/memory.h"
#include "base/thread.h"
#include "tests/support/model.h"

/* Writers own interleaved chunks, so they share tracks and stripes but no sectors. */
#define MODEL_CHUNK_BYTES (168 * KIB + SECTOR_BYTES)

struct worker {
    struct model *model;
    unsigned index, requests;
    struct prng prng;
    struct model_volume *volume;
    uint64_t offset, length;
    uint8_t data[2 * MODEL_CHUNK_BYTES], old[MODEL_CHUNK_BYTES];
    char fault[256]; /* cmocka may fail only on the main thread */
};

static bool goes_on(struct worker *worker, int result, const char *what)
{
    struct model *model = worker->model;
    if (!result)
        return true;
    snprintf(worker->fault, sizeof worker->fault, "%s of %s at %" PRIu64 "+%" PRIu64 ": %s", what,
             worker->volume->name, worker->offset, worker->length,
             result == -EILSEQ ? "wrong data" : strerror(-result));
    model->failed = true;
    return false;
}

static void choose_range(struct worker *worker)
{
    static const uint64_t units[] = {1, SECTOR_BYTES, SECTOR_BYTES, SEGMENT_BYTES};
    struct prng *prng = &worker->prng;
    uint64_t chunks = divide_up(worker->model->volume_bytes, MODEL_CHUNK_BYTES);
    uint64_t own_chunks = (chunks - worker->index + MODEL_THREADS - 1) / MODEL_THREADS;
    /* Half of the requests go to a few chunks, so that some data is rewritten and hit. */
    uint64_t chunk = prng_below(prng, prng_below(prng, 2) ? own_chunks : min_u64(own_chunks, 4));
    uint64_t start = (chunk * MODEL_THREADS + worker->index) * MODEL_CHUNK_BYTES;
    uint64_t room = min_u64(MODEL_CHUNK_BYTES, worker->model->volume_bytes - start);
    uint64_t unit = min_u64(units[prng_below(prng, ARRAY_LENGTH(units))], room);
    uint64_t most = prng_below(prng, 3) ? min_u64(room, 2 * SEGMENT_BYTES) : room;

    worker->length = prng_below(prng, 8) ? unit * (1 + prng_below(prng, most / unit)) : room;
    worker->offset = start + unit * prng_below(prng, (room - worker->length) / unit + 1);
}

static bool check_read(struct worker *worker)
{
    int result =
        volume_read_as_server(worker->volume->opened, worker->offset, worker->length, worker->data);
    if (!result &&
        memcmp(worker->data, worker->volume->bytes + worker->offset, worker->length) != 0)
        result = -EILSEQ;
    return goes_on(worker, result, "a read");
}

/* A refused write may have been done in part, but leaves each sector old or new. */
static bool learn_outcome(struct worker *worker)
{
    uint8_t *modelled = worker->volume->bytes + worker->offset;
    int result =
        volume_read_as_server(worker->volume->opened, worker->offset, worker->length, worker->data);

    worker->model->full_errors++;
    for (uint64_t at = 0, part; !result && at < worker->length; at += part) {
        part = min_u64(worker->length - at, SECTOR_BYTES - (worker->offset + at) % SECTOR_BYTES);
        if (memcmp(worker->data + at, modelled + at, part) != 0 &&
            memcmp(worker->data + at, worker->old + at, part) != 0)
            result = -EILSEQ;
    }
    if (!result)
        memcpy(modelled, worker->data, worker->length);
    return goes_on(worker, result, "a read after ENOSPC");
}

/* Makes the request's data, and changes the array as the request should. */
static void prepare(struct worker *worker, enum volume_operation operation)
{
    uint8_t *modelled = worker->volume->bytes + worker->offset;

    memcpy(worker->old, modelled, worker->length);
    pattern_paint(worker->data, 0, round_up(worker->length + SECTOR_BYTES, SECTOR_BYTES),
                  prng_below(&worker->prng, 16) ? prng_next(&worker->prng) : 0,
                  prng_below(&worker->prng, 3) ? TEXTURE_PLAIN : TEXTURE_NOISE);
    if (operation == VOLUME_ZERO) {
        memset(modelled, 0, worker->length);
    } else if (operation == VOLUME_OR) {
        for (size_t i = 0; i < worker->length; i++)
            modelled[i] |= worker->data[i];
    } else if (operation == VOLUME_COMPARE_AND_WRITE) {
        memcpy(worker->data, modelled, SECTOR_BYTES);
        memcpy(modelled, worker->data + SECTOR_BYTES, SECTOR_BYTES);
    } else {
        memcpy(modelled, worker->data, worker->length);
    }
}

static bool change(struct worker *worker, enum volume_operation operation, unsigned flags)
{
    struct model *model = worker->model;
    struct model_volume *volume = worker->volume;

    if (operation == VOLUME_COMPARE_AND_WRITE) {
        worker->offset = round_down(worker->offset, SECTOR_BYTES);
        worker->length = SECTOR_BYTES;
    }
    flags |= prng_below(&worker->prng, 20) ? 0 : VOLUME_FUA;
    prepare(worker, operation);
    int result = volume_perform(volume->opened, operation, flags, worker->offset, worker->length,
                                operation == VOLUME_ZERO ? NULL : worker->data);
    if (result != -ENOSPC || !model->may_be_full)
        return goes_on(worker, result, "a change");
    return learn_outcome(worker);
}

static bool flush(struct worker *worker)
{
    int result = volume_perform(worker->volume->opened, VOLUME_FLUSH, 0, 0, 0, NULL);
    return goes_on(worker, result, "a flush");
}

/* Enough small reads in a row to make a stream. */
static bool scan(struct worker *worker)
{
    uint64_t start = round_down(worker->offset, MODEL_CHUNK_BYTES);
    uint64_t end = min_u64(start + MODEL_CHUNK_BYTES, worker->model->volume_bytes);
    for (worker->offset = start; worker->offset < end; worker->offset += worker->length) {
        worker->length = min_u64(4 * SEGMENT_BYTES, end - worker->offset);
        if (!check_read(worker))
            return false;
    }
    return true;
}

static bool make_request(struct worker *worker)
{
    do
        worker->volume = &worker->model->volumes[prng_below(&worker->prng, MODEL_VOLUMES_MAX)];
    while (!worker->volume->opened ||
           (volume_is_read_only(worker->volume->opened) && prng_below(&worker->prng, 4)));
    choose_range(worker);

    uint64_t dice = prng_below(&worker->prng, 100);
    if (dice < 2)
        return scan(worker);
    if (dice < 3)
        return goes_on(worker,
                       volume_perform(worker->volume->opened, VOLUME_PREFETCH, 0, worker->offset,
                                      worker->model->volume_bytes - worker->offset, NULL),
                       "a prefetch");
    if (dice < 35 || volume_is_read_only(worker->volume->opened))
        return check_read(worker);
    if (dice < 37)
        return flush(worker);
    if (dice < 45)
        return change(worker, VOLUME_ZERO, dice < 40 ? VOLUME_KEEP_SPACE : 0);
    if (dice < 48)
        return change(worker, dice < 46 ? VOLUME_OR : VOLUME_COMPARE_AND_WRITE, 0);
    return change(worker, VOLUME_WRITE, 0);
}

static void *run_worker(void *argument)
{
    struct worker *worker = argument;
    for (unsigned i = 0; i < worker->requests && !worker->model->failed && make_request(worker);
         i++)
        continue;
    return NULL;
}

void model_work(struct model *model, unsigned requests)
{
    AUTO_FREE struct worker *workers = must_calloc(MODEL_THREADS, sizeof *workers);
    struct thread threads[MODEL_THREADS];

    for (struct model_volume *volume = model->volumes; volume < model->volumes + MODEL_VOLUMES_MAX;
         volume++)
        if (volume->name[0])
            assert_int_equal(volume_open(model->bench->storage, volume->name, &volume->opened), 0);
    for (unsigned i = 0; i < MODEL_THREADS; i++) {
        workers[i].model = model;
        workers[i].index = i;
        workers[i].requests = requests;
        workers[i].prng.state = prng_next(&model->prng);
        threads[i] = thread_start("model", run_worker, &workers[i]);
    }
    for (unsigned i = 0; i < MODEL_THREADS; i++)
        thread_join(threads[i]);
    for (unsigned i = 0; i < MODEL_VOLUMES_MAX; i++) {
        if (model->volumes[i].opened)
            volume_close(model->volumes[i].opened);
        model->volumes[i].opened = NULL;
    }
    for (unsigned i = 0; i < MODEL_THREADS; i++)
        if (workers[i].fault[0])
            fail_msg("seed %" PRIu64 ": %s", model->bench->seed, workers[i].fault);
}
